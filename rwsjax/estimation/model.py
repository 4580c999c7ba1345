"""What a model provides. The engine and the verbs know models only through this.

The methods marked as drivers may run outside a transformation, so their arithmetic belongs in
stages (see `numerics.xla.stages`). The engine compiles the others.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data.rows import Rows
from ..numerics.linalg import dot
from ..numerics.trees import is_traced, pytree, static
from .answers import Curve, Linear, Query
from .audit import Audit
from .equation import Equation
from .findings import Suspects
from .sample_size import SampleSize
from .statistics import Statistics, Tuning
from .whitening import Whitening

GROWTH_BETWEEN_REFITS = 0.5
"""A refit comes whenever this share of the rows is new."""
GROWTH_WHILE_FRAGILE = 0.2
"""The same where no kept rows mend the sums, or where U follows a scale."""
CHUNK = 2048
"""The rows whose products fit in the processor's cache."""


class Remainder(NamedTuple):
    """Statistics less their kept rows, the sums with them, and where what is left is only noise."""

    stats: Statistics
    whole: Any
    noisy: Array


class Phase(NamedTuple):
    """The circumstances of a refit. Outside a transformation these are NumPy's booleans."""

    fresh: Any
    """It starts from scratch, with all the rows that there have been."""
    warming: Any
    """The next one will, too."""
    complete: Any
    """Every row is at hand."""
    exact: Any
    """They will all be kept, too, while there is room."""
    roomy: Any
    """There is room for all the rows at hand, with no thinning."""
    held: Any
    """The state is rewound, and the centre must not move."""
    shifted: Any
    """The rows may have offsets."""


class Outcome(NamedTuple):
    """A refit's statistics, whether it found the root, and its trust in each remainder's noise."""

    stats: Statistics
    converged: Any
    trusts: Sequence[Array]


@pytree
class Model:
    """How θ varies between rows. Leaves are tuning numbers; the rest is static."""

    equation: Equation
    features: int = static()
    warmup: int = static()
    keep: int = static()

    name: ClassVar[str]
    uses_outside: ClassVar[bool] = False
    smooths_when_read: ClassVar[bool] = False
    only_robust: ClassVar[bool] = False
    refit_rows: ClassVar[float] = math.inf
    """In the warm-up, the rows are fitted again after this many more, or when they double."""
    replicates: ClassVar[int] = 8
    """How many independent copies of the sampling error the audit follows."""

    # What the model is.

    @property
    def domains(self) -> tuple[tuple[float, float] | None, ...]:
        """One for each column of x; None where it is learned."""
        return ()

    @property
    def curves(self) -> int:
        return len(self.domains)

    @property
    def x_shape(self) -> tuple[int, ...] | None:
        """Of one row's x, if it has one."""
        return {0: None, 1: ()}.get(self.curves, (self.curves,))

    @property
    def row_columns(self) -> int:
        """The numbers in a row's y, x and z."""
        return 1 + (0 if self.x_shape is None else math.prod(self.x_shape)) + self.features

    @property
    def nuisance(self) -> int:
        """How many of θ's last components have one coefficient, the first, for all the rows."""
        return 0

    @property
    def terms(self) -> int:
        """How many curves `predict(term=...)` can read."""
        return 0

    @property
    def free_form(self) -> bool:
        """Whether rows reach the equation in whatever shapes they come."""
        return False

    def inside(self, x: Array, term: int | None = None) -> Array:
        domains = (
            self.domains if term is None or self.curves == 1 else self.domains[term : term + 1]
        )
        ends = jnp.asarray([domain or (-jnp.inf, jnp.inf) for domain in domains])
        x = x.reshape(len(x), len(domains))
        return ((x >= ends[None, :, 0]) & (x <= ends[None, :, 1])).all(1)

    def arguments(self) -> dict[str, Any]:
        """The constructor's keyword arguments that make this model. By default, its fields."""
        return {k: v for k, v in vars(self).items() if k not in ("equation", "_kind")}

    def sizes(self) -> dict[str, int]:
        """The arguments that have limits."""
        return {"features": self.features, "warmup": self.warmup, "keep": self.keep}

    def learned(self) -> Any:
        """What the model itself has learned from frames, as plain data for JSON."""
        return None

    def having_learned(self, learned: Any) -> Self:
        """The model that `learned` came from. With None, the one that the constructor made."""
        return self

    def empty(self) -> Statistics:
        """Blank arrays, which take no memory."""
        raise NotImplementedError

    def new_audit(self, sites: tuple[int, ...], columns: int) -> Audit | None:
        if self.equation.linear:
            return None
        replicates = self.replicates if self.keep else 0
        return Audit.none(sites, columns, self.equation.dimension, replicates)

    # One pass over a batch.

    @property
    def accumulates(self) -> bool:
        """Whether a batch may go in with one pass, and no refit."""
        return True

    @property
    def additive(self) -> bool:
        """Whether `accumulate` gives the same sums however the rows are split."""
        return self.accumulates

    @property
    def chunk(self) -> int:
        """How many rows to sum at a time."""
        return CHUNK

    def fitted(self, stats: Statistics, rows: Rows) -> tuple[Array, Array, Array | None]:
        """Each row's θ at the centre, and the widths for its U and J (see `row_terms`)."""
        raise NotImplementedError

    def sums(self, stats: Statistics, rows: Rows, size: SampleSize) -> Any:
        """The rows' sums at the centre. A driver."""
        raise NotImplementedError

    def accumulate(self, stats: Statistics, rows: Rows, size: SampleSize) -> Statistics:
        """Add the rows' sums at the centre. `size` counts the rows already."""
        raise NotImplementedError

    def pending_step(self, stats: Statistics, size: SampleSize) -> Array:
        """The step that the rows since the last refit ask for, over the step that would matter.

        Above 1, or NaN, the last `accumulate` will not do, and a refit must take its rows.
        """
        raise NotImplementedError

    def stamped(self, stats: Statistics, rows: Rows, size: SampleSize, new: Any) -> Rows:
        """With the bandwidth of this moment on the `new` rows, if it must be kept. A driver."""
        return rows

    def unit_places(self, stats: Statistics, rows: Rows) -> list[Array]:
        """Each column of x, scaled to run from 0 to 1."""
        if not self.curves:
            return []
        x = rows.place.reshape(len(rows), -1)
        return [(x[:, j] - d[0]) / (d[1] - d[0]) for j, d in enumerate(self.domains) if d]

    def leverage(self, stats: Statistics, rows: Rows) -> Array:
        """About how far out each row lies, apart from its place on any curve."""
        design = stats.whitening.design(rows.z if self.features else None, len(rows))
        return dot(design, design)

    # A refit.

    @property
    def can_keep(self) -> bool:
        """Whether kept rows would correct this model's sums."""
        return True

    @property
    def refit_share(self) -> float:
        """A refit comes whenever this share of the rows has come since the last."""
        sturdy = self.equation.linear or (self.keep and not self.equation.scaled)
        return GROWTH_BETWEEN_REFITS if sturdy else GROWTH_WHILE_FRAGILE

    def first_whitening(self, rows: Rows) -> Whitening:
        """A driver."""
        return Whitening.about(rows, self.features, True)

    def whitening_for(self, rows: Rows, earlier: Sequence[tuple[Whitening, Array]]) -> Whitening:
        """The first of the earlier ones, changed to suit them all and the rows. A driver."""
        return earlier[0][0].covering(rows, earlier, intercept=True)

    def lift(self, matrix: Array) -> Array:
        """A linear map of the coefficients of [1, z], as one of all the design's."""
        return matrix

    def components(self, matrix: Array) -> Array:
        """A map of the design's coefficients, applied to each component of θ."""
        return by_component(matrix, self.equation.dimension, self.nuisance)

    def rewhitened(self, stats: Statistics, whitening: Whitening) -> Statistics:
        if not self.features:
            return stats
        maps = (self.components(self.lift(m)) for m in stats.whitening.carried_to(whitening))
        return replace(stats.rebase(*maps), whitening=whitening)

    def aligned(self, stats: Statistics, target: Statistics) -> Statistics:
        """The statistics in the target's coordinates."""
        return self.rewhitened(stats, target.whitening)

    def begin(self, rows: Rows, size: SampleSize, whitening: Whitening) -> tuple[Array, Tuning]:
        """A first centre and tuning, from the first rows."""
        raise NotImplementedError

    def admit(
        self, parts: list[Statistics], rows: Rows, new: Array, fresh: Any
    ) -> tuple[list[Statistics], Rows]:
        """The parts with room for the `new` rows, and the rows without any strays. A driver."""
        return parts, rows

    def refit(
        self, parts: Sequence[Remainder], rows: Rows | None, size: SampleSize, phase: Phase
    ) -> Outcome:
        """Solve the remainders and the rows together, and tune. A driver."""
        raise NotImplementedError

    def recentred(self, stats: Statistics, size: SampleSize) -> Statistics:
        """With the centre at the estimate. The sums are about to be dropped. A driver."""
        raise NotImplementedError

    # Reading.

    def estimate(
        self, stats: Statistics, size: SampleSize, derivative: int = 0, bandwidth: Any = None
    ) -> Any:
        """The search and the solve, as a pytree that all the methods below share. A driver."""
        raise NotImplementedError

    def curve(self, stats: Statistics, size: SampleSize, estimate: Any, query: Query) -> Curve:
        raise NotImplementedError

    def labels(self, names: list[str]) -> list[str]:
        """A name for each coefficient, given one for each feature."""
        return []

    def per_component(self, names: list[str]) -> list[str]:
        parts = self.equation.component_names[: self.equation.dimension - self.nuisance]
        return [f"{name}[{part}]" for name in names for part in parts] if parts[1:] else names

    def linear(self, stats: Statistics, size: SampleSize, estimate: Any, robust: bool) -> Linear:
        raise NotImplementedError

    def smoothing(self, stats: Statistics, size: SampleSize, estimate: Any) -> dict[str, Array]:
        """The smoothing in use, by its name in `Diagnostics`."""
        return {}

    def dispersion(self, stats: Statistics, size: SampleSize, estimate: Any) -> Array:
        """φ in Var U = φ·J, for a row of weight 1 and θ's first component."""
        raise NotImplementedError

    def is_approximate(self, stats: Statistics) -> bool:
        """Whether concrete statistics may be short of exact."""
        return stats.audit is not None

    def approximation(self, stats: Statistics, size: SampleSize, estimate: Any) -> Array:
        """The largest distance from the full-data fit, in standard errors."""
        raise NotImplementedError

    def suspects(self, stats: Statistics, size: SampleSize, estimate: Any) -> Suspects | None:
        """The coefficients that may have no finite estimate, or be lost to rounding."""
        return None

    def density(self, stats: Statistics, curve: int) -> tuple[np.ndarray, np.ndarray]:
        """Some values of one column of x, in order, and the weight of the rows about each."""
        return np.zeros(1), np.zeros(1)

    def remarks(self) -> list[str]:
        """What else a reader of a concrete state is warned of."""
        return []

    def caveat(self) -> str:
        """Why this model's intervals cannot be trusted, if they cannot."""
        return ""

    def own_cure(self) -> str:
        """Where the method itself can stray from the full-data fit: why, and what to do."""
        return ""


def by_component(matrix: Any, dimension: int, nuisance: int) -> Any:
    """See `Model.components`. A NumPy matrix stays on the host."""
    if dimension == 1:
        return matrix
    xp: Any = np if isinstance(matrix, np.ndarray) else jnp
    varies = np.diag(np.arange(dimension) < dimension - nuisance).astype(matrix.dtype)
    spread = xp.kron(matrix, varies)
    if not nuisance:
        return spread
    return spread + xp.kron(xp.eye(*matrix.shape), np.eye(dimension) - varies)


def check_alike(a: Model, b: Model, rule: str) -> None:
    def differs(a: Any, b: Any) -> bool:
        (left, shape), (right, other_shape) = jax.tree.flatten(a), jax.tree.flatten(b)
        pairs = zip(left, right, strict=True)
        return shape != other_shape or any(  # type: ignore[operator]
            not is_traced((u, v)) and not np.array_equal(u, v) for u, v in pairs
        )

    if not differs(a, b):
        return
    first, second = ({"model": m.name, "equation": m.equation} | m.arguments() for m in (a, b))
    name = next((k for k in first if differs(first[k], second.get(k))), "model")
    if name == "model" and a.name == b.name:
        raise ValueError(
            f"{rule}, and under a transformation with the same levels and ranges. Start every "
            "part from one state that has encoded all the frames."
        )
    raise ValueError(
        f"{rule}, but these differ in {name}: {first[name]} and {second.get(name)}. "
        "Start every part from one empty state."
    )
