"""What a model provides. The engine and the verbs know models only through this."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .audit import Audit
from .equation import Equation
from .frame import Frame
from .rows import Rows
from .sums import Ledger, Size, Sums, rebase
from .tree import is_traced, pytree, static


@pytree
class Memory:
    """What a model has learned: sums about a centre, and the settings found from the data."""

    centre: Array
    ledger: Ledger
    frame: Frame
    setup: dict[str, Array]
    audit: Audit | None
    """None where the sums are exact at any centre."""

    def scale(self, factor: Array) -> "Memory":
        audit = self.audit and self.audit.scale(jax.lax.stop_gradient(factor))
        return replace(self, ledger=self.ledger.scale(factor), audit=audit)

    def rebase(self, forward: Array, back: Array) -> "Memory":
        """For the design X·forward, whose coefficients are back·coefficients."""
        return replace(
            self,
            centre=self.centre @ back.T,
            ledger=Ledger.of(rebase(self.ledger.sums, forward)),
            audit=self.audit and self.audit.rebase(*jax.lax.stop_gradient((forward, back))),
        )


class Remainder(NamedTuple):
    """A memory less its kept rows, the sums with them, and where what is left is only noise."""

    memory: Memory
    whole: Sums
    noisy: Array


class Phase(NamedTuple):
    """The circumstances of a refit."""

    fresh: Array
    """It starts from scratch, with all the rows that there have been."""
    warming: Array
    """The next one will, too."""
    exact: Array
    """Every row is at hand, and will be kept while there is room."""
    held: Array
    """The state is rewound, and the centre must not move."""
    shifted: bool
    """The new rows may have offsets."""


class Outcome(NamedTuple):
    """A refit's memory, whether it found the root, and its trust in each remainder's noise."""

    memory: Memory
    converged: Array
    trusts: Sequence[Array]


class Findings(NamedTuple):
    """A model's check of itself.

    `separated` and `blurred` mark coefficients: those with no finite estimate, and those that
    the precision cannot tell apart. `separated` may have one more entry, for a curve.
    """

    approximation: Array
    separated: Array
    blurred: Array


class Query(NamedTuple):
    """Finite points to predict at. `z` is None when it does not enter."""

    x: Any
    z: Array | None
    points: int
    derivative: int
    term: int | None
    bandwidth: Array | None


class Jet(NamedTuple):
    """θ and its derivatives in x (points × size × orders), with their covariance by order."""

    value: Array
    covariance: Array


class Curve(NamedTuple):
    """A model's answer to a query, on the scale of the link.

    Intervals come from `corrected`, which allows for smoothing bias, with `freedom` degrees
    of freedom. `length` is the length of the standardised error's path over the domain,
    which sets a simultaneous band; it is None where the points lie on no one path.
    `concerns` are warnings for the reader, each with whether it applies.
    """

    estimate: Jet
    corrected: Jet
    known: Array
    freedom: Array
    length: Array | None
    concerns: dict[str, Array]


class Linear(NamedTuple):
    """The parametric part."""

    value: Array
    covariance: Array
    known: Array
    concerns: dict[str, Array]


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
    """In the warm-up, the buffer is fitted again after this many rows, or when it doubles."""
    replicates: ClassVar[int] = 8
    """How many independent copies of the sampling error the audit follows."""

    @property
    def patience(self) -> float:
        """`absorb` runs whenever this share of the rows has come since it last did."""
        return 0.5 if self.equation.linear or (self.keep and not self.equation.scaled) else 0.2

    @property
    def can_keep(self) -> bool:
        """Whether kept rows would correct this model's sums."""
        return True

    @property
    def chunk(self) -> int:
        """How many rows to sum at a time."""
        return 1024

    @property
    def additive(self) -> bool:
        """Whether `advance` gives the same sums however the rows are split."""
        return True

    @property
    def domains(self) -> tuple[tuple[float, float] | None, ...]:
        """One for each column of x; None where it is learned."""
        return ()

    @property
    def curves(self) -> int:
        return len(self.domains)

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
        """The constructor's keyword arguments that make this model."""
        raise NotImplementedError

    def sizes(self) -> dict[str, int]:
        """The arguments that have limits."""
        return {"features": self.features, "warmup": self.warmup, "keep": self.keep}

    def empty(self) -> Memory:
        raise NotImplementedError

    def new_audit(self, sites: tuple[int, ...], columns: int) -> Audit | None:
        if self.equation.linear:
            return None
        return Audit.none(sites, columns, self.equation.size, self.replicates if self.keep else 0)

    def first_frame(self, rows: Rows) -> Frame:
        return Frame.about(rows, self.features)

    def frame_for(self, rows: Rows, earlier: Sequence[tuple[Frame, Array]]) -> Frame:
        """The first of the earlier frames, changed if need be to suit them all and the rows."""
        return earlier[0][0].covering(rows, earlier)

    def lift(self, matrix: Array) -> Array:
        """A linear map of the coefficients of [1, z], as one of all the design's."""
        return matrix

    def components(self, matrix: Array) -> Array:
        """A map of the design's coefficients, applied to each component of θ."""
        size = self.equation.size
        return matrix if size == 1 else jnp.kron(matrix, jnp.eye(size))

    def in_frame(self, memory: Memory, frame: Frame) -> Memory:
        if not self.features:
            return memory
        maps = (self.components(self.lift(m)) for m in memory.frame.carried_to(frame))
        return replace(memory.rebase(*maps), frame=frame)

    def aligned(self, memory: Memory, target: Memory) -> Memory:
        """The memory in the target's coordinates."""
        return self.in_frame(memory, target.frame)

    def begin(self, rows: Rows, size: Size, frame: Frame) -> Memory:
        """A memory with no rows, set up from the first ones."""
        raise NotImplementedError

    def stamped(self, memory: Memory, rows: Rows, size: Size, new: Any) -> Rows:
        """The rows, with the bandwidth of this moment on the `new` ones, if it must be kept."""
        return rows

    def admit(
        self, memories: list[Memory], rows: Rows, new: Array, phase: Phase
    ) -> tuple[list[Memory], Rows]:
        """The memories with room for the `new` rows, and the rows without any strays."""
        return memories, rows

    def sums(self, memory: Memory, rows: Rows, size: Size) -> Sums:
        """The rows' sums at the centre."""
        raise NotImplementedError

    def fitted(self, memory: Memory, rows: Rows) -> tuple[Array, Array, Array | None]:
        """Each row's θ at the centre, and the widths for its U and J (see `row_terms`)."""
        raise NotImplementedError

    def unit_places(self, memory: Memory, rows: Rows) -> list[Array]:
        """Each column of x, scaled to run from 0 to 1."""
        if not self.curves:
            return []
        x = rows.place.reshape(len(rows), -1)
        return [(x[:, j] - d[0]) / (d[1] - d[0]) for j, d in enumerate(self.domains) if d]

    def advance(self, memory: Memory, rows: Rows, size: Size) -> Memory:
        """Add the rows' sums at the centre. `size` counts the rows already."""
        raise NotImplementedError

    def strain(self, memory: Memory, size: Size) -> Array:
        """Above 1, or NaN, the last `advance` will not do, and `absorb` must take its rows."""
        raise NotImplementedError

    def absorb(
        self, parts: Sequence[Remainder], rows: Rows | None, size: Size, phase: Phase
    ) -> Outcome:
        """Solve the remainders and the rows together, with as many passes as needed, and tune."""
        raise NotImplementedError

    def recentred(self, memory: Memory, size: Size) -> Memory:
        """With the centre at the estimate. The sums are about to be dropped."""
        raise NotImplementedError

    def needs_check(self, memory: Memory) -> bool:
        """Whether a concrete memory's sums may be short of exact."""
        return memory.audit is not None

    def check(self, memory: Memory, size: Size, bandwidth: Array | None) -> Findings:
        raise NotImplementedError

    def curve(self, memory: Memory, size: Size, query: Query) -> Curve:
        raise NotImplementedError

    def labels(self, names: list[str]) -> list[str]:
        """A name for each coefficient, given one for each feature."""
        return []

    def linear(self, memory: Memory, size: Size, robust: bool) -> Linear:
        raise NotImplementedError

    def smoothing(self, memory: Memory, size: Size) -> dict[str, Array]:
        """The smoothing in use, by its name in `Diagnostics`."""
        return {}

    def caveat(self) -> str:
        """Why this model's intervals cannot be trusted, if they cannot."""
        return ""

    def per_component(self, names: list[str]) -> list[str]:
        size = self.equation.size
        return names if size == 1 else [f"{name}[{k}]" for name in names for k in range(size)]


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
    raise ValueError(
        f"{rule}, but these differ in {name}: {first[name]} and {second.get(name)}. "
        "Start every part from one empty state."
    )
