"""What a model provides. The engine and the verbs know models only through this."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .equation import Equation
from .frame import Frame
from .rows import Rows
from .sums import Ledger, Size
from .tree import is_traced, pytree, static


@pytree
class Memory:
    """What a model has learned: sums about a centre, and the settings found from the data."""

    centre: Array
    ledger: Ledger
    frame: Frame
    setup: dict[str, Array]


class Phase(NamedTuple):
    """`fresh`: the rows are all there have been. `warming`: they will be fitted again."""

    fresh: Array
    warming: Array


class Outcome(NamedTuple):
    memory: Memory
    converged: Array
    strays: Array | int = 0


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

    name: ClassVar[str]
    uses_outside: ClassVar[bool] = False
    smooths_when_read: ClassVar[bool] = False
    only_robust: ClassVar[bool] = False
    refit_rows: ClassVar[float] = math.inf
    """In the warm-up, the buffer is fitted again after this many rows, or when it doubles."""

    @property
    def patience(self) -> float:
        """`absorb` runs whenever this share of the rows has come since it last did."""
        return 0.5 if self.equation.linear else 0.2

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

    def empty(self) -> Memory:
        raise NotImplementedError

    def begin(self, sample: Rows, size: Size) -> Memory:
        """A memory with no rows, set up from the first ones."""
        raise NotImplementedError

    def advance(self, memory: Memory, rows: Rows, size: Size) -> Memory:
        """Add the rows' sums at the centre. `size` counts the rows already."""
        raise NotImplementedError

    def strain(self, memory: Memory, size: Size) -> Array:
        """Above 1, or NaN, the last `advance` will not do, and `absorb` must take its rows."""
        raise NotImplementedError

    def absorb(self, memory: Memory, rows: Rows, size: Size, phase: Phase) -> Outcome:
        """Take rows with as many passes as they need, and tune again."""
        raise NotImplementedError

    def combine(self, larger: Memory, smaller: Memory, size: Size) -> Memory:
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
