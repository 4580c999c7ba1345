"""θ = α(x) + zᵀβ(x), by the paper's (3.2) at each point of a grid."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arguments import interval, one_of, whole
from ..core.design import blank_memory, solve_sums, with_pseudo_event
from ..core.equation import Equation
from ..core.findings import FEW_ROWS
from ..core.frame import Frame
from ..core.linalg import diagonal
from ..core.model import Curve, Findings, Jet, Memory, Model, Query
from ..core.reductions import extremes, totals
from ..core.renewable import Pull, Renewable
from ..core.renewable_check import approximation
from ..core.rows import Rows
from ..core.state import constructor
from ..core.sums import Size, Sums
from ..core.tree import pytree, ratio, static, widen
from ..smoothing.schedules import Fixed, Power, Schedule, as_argument, as_schedule, evaluate
from ..smoothing.selection import cross_validated
from ..smoothing.twicing import twicing
from ..smoothing.windows import VISIBLE, WINDOWS, derivative_units, is_supported, powers
from .kernel_sums import kernel_sums
from .options import checked_pull, common

_FIRST_ROWS = 1000
"""An automatic bandwidth is cross-validated on at least so many."""

_UNEVEN_BANDWIDTHS = 1.4
"""On shuffled rows, the grid points' root mean square bandwidths are well within this ratio."""
_UNEVEN = (
    "The rows came in the order of x, so parts of the curve were smoothed with different "
    "bandwidths, and it is not the full-data fit. Cures: use binned; give a fixed bandwidth; "
    "or shuffle the rows."
)


@pytree
class Kernel(Renewable):
    """Each grid point has coefficients for (distance/unit)ᵏ·[1, z], `unit` being the first
    bandwidth. Rows weigh K(distance/h)·unit/h, so that unequal bandwidths mix as in (3.2)."""

    domain: tuple[float, float] = static()
    degree: int = static()
    window: str = static()
    points: int = static()
    schedule: Schedule | None

    name = "kernel"
    uses_outside = True
    exact_with_all_rows = False

    @property
    def chunk(self) -> int:
        return 2**16  # `kernel_sums` cuts finer

    @property
    def domains(self) -> tuple[tuple[float, float]]:
        return (self.domain,)

    @property
    def side(self) -> int:
        """The length of [1, z]."""
        return 1 + self.features

    @property
    def terms(self) -> int:
        return self.side

    @property
    def complexity(self) -> int:
        return 20 * self.side

    @property
    def additive(self) -> bool:
        return super().additive and isinstance(self.schedule, Fixed)

    @property
    def spacing(self) -> float:
        return (self.domain[1] - self.domain[0]) / (self.points - 1)

    def arguments(self) -> dict[str, Any]:
        names = ("domain", "degree", "window", "points", "features", "warmup", "pull", "keep")
        return {name: getattr(self, name) for name in names} | {
            "bandwidth": as_argument(self.schedule)
        }

    def sizes(self) -> dict[str, int]:
        return {"points": self.points} | super().sizes()

    def empty(self) -> Memory:
        sites = (self.points,)
        sums = dict.fromkeys(("weight", "weight_squared", "bandwidth_squared"), sites)
        setup = {"unit": (), "constant": ()}
        columns = (self.degree + 1) * self.side
        return blank_memory(self, columns, sites=sites, scales=sites, sums=sums, setup=setup)

    def level(self) -> Array:
        return jnp.zeros((self.degree + 1) * self.side).at[0].set(1)

    def lift(self, matrix: Array) -> Array:
        return jnp.kron(jnp.eye(self.degree + 1), matrix)

    def _by_order(self, factor: Array) -> Array:
        return jnp.repeat(jnp.stack(powers(factor, jnp.ones(()), self.degree + 1)), self.side)

    def to_user(self, memory: Memory) -> Array:
        per_unit = self._by_order(ratio(1.0, memory.setup["unit"], 1.0))
        return per_unit[:, None] * super().to_user(memory)

    def bandwidth(self, memory: Memory, size: Size) -> Array:
        return evaluate(self.schedule or Power(constant=memory.setup["constant"]), size.final)

    @property
    def _stamps(self) -> bool:
        """Whether the kept rows differ in bandwidth."""
        return self.keep > 0 and not isinstance(self.schedule, Fixed)

    def stamped(self, memory: Memory, rows: Rows, size: Size, new: Any) -> Rows:
        if not self._stamps:
            return rows
        now = jnp.full(len(rows), self.bandwidth(memory, size))
        old = now if rows.bandwidth is None else rows.bandwidth
        return replace(rows, bandwidth=jnp.where(new | ~rows.live, now, old))

    def fitted(self, memory: Memory, rows: Rows) -> tuple[Array, Array, Array | None]:
        (site, _), _ = self.neighbours(rows.place)
        design = memory.frame.design(rows.z, len(rows))
        level = memory.centre[site].reshape(len(rows), -1, self.equation.size)[:, : self.side]
        scale = memory.setup["scale"][site] if self.equation.scaled else jnp.ones(())
        return (design[..., None] * level).sum(1), *self.widths(memory, scale)

    def mass(self, sums: Sums) -> Array:
        return diagonal(sums["information"])[:, : self.equation.size]

    def judged(self, memory: Memory) -> Array:
        return jnp.eye(self.side * self.equation.size, memory.centre.shape[1])

    def check(self, memory: Memory, size: Size, bandwidth: Array | None) -> Findings:
        none = jnp.zeros(0, bool)
        return Findings(approximation(self, memory, size, self.solution(memory, size)), none, none)

    def begin(self, sample: Rows, size: Size, frame: Frame) -> Memory:
        memory = super().begin(sample, size, frame)
        if self.schedule is None:
            # The first rows; or, from a large first batch that may be sorted, evenly spaced ones.
            most, number = max(self.warmup, _FIRST_ROWS), jnp.cumsum(sample.live) - 1
            stride = jnp.maximum(sample.count // most, 1)
            chosen = (number % stride == 0) & (number < most * stride)
            window, rows = WINDOWS[self.window], sample.keep(chosen & self.inside(sample.place))
            found = cross_validated(self.equation, rows, most, memory.frame, self.degree, window)
            # A weak signal can look flat in the first rows, and the constant is kept for good.
            widest = (
                0.6 * (self.domain[1] - self.domain[0]) * (1 + self.degree // 2) / window.deviation
            )
            constant = found * jnp.maximum(rows.count, 1).astype(found.dtype) ** 0.2
            memory.setup["constant"] = jnp.where(
                found > 0, jnp.minimum(constant, widest), widest / 4
            )
        memory.setup["unit"] = self.bandwidth(memory, size)
        return memory

    def evidence(self, sums: Sums, size: Size) -> tuple[Array, Array]:
        rows = ratio(sums["weight"], sums["weight_squared"]) * sums["weight"]
        meat, information = (
            diagonal(sums[k])[:, : self.equation.size] for k in ("meat", "information")
        )
        return rows, ratio(jnp.sqrt(jnp.abs(meat * rows[:, None])), jnp.abs(information))

    def informed(self, sums: Sums, size: Size) -> Array:
        return sums["weight"] > VISIBLE * size.mean_weight

    def row_sums(self, memory: Memory, point: Array, rows: Rows, size: Size, stored: bool) -> Sums:
        own = self._stamps and rows.bandwidth is not None
        return kernel_sums(
            self, memory, point, rows, None if own else self.bandwidth(memory, size), stored
        )

    def aligned(self, memory: Memory, target: Memory) -> Memory:
        memory = super().aligned(memory, target)
        shrink = memory.setup["unit"] / target.setup["unit"]
        change = jnp.repeat(self._by_order(shrink), self.equation.size)
        memory = memory.rebase(jnp.diag(change), jnp.diag(1 / change)).scale(1 / shrink)
        ledger = memory.ledger.times({"bandwidth_squared": shrink**2})
        return replace(memory, ledger=ledger, setup=memory.setup | {"unit": target.setup["unit"]})

    def neighbours(self, x: Array) -> tuple[Array, Array]:
        """The grid points on each side of x, and the weight of the second."""
        place = ((x - self.domain[0]) / self.spacing).clip(0, self.points - 1)
        # On a grid point, a neighbour with no estimate must not spoil the answer.
        rounding = (
            8 * jnp.finfo(x.dtype).eps * (self.points + max(map(abs, self.domain)) / self.spacing)
        )
        left, right = jnp.floor(place + rounding), jnp.ceil(place - rounding)
        sides = (
            jnp.stack([left, jnp.maximum(right, left)]).astype(jnp.int32).clip(0, self.points - 1)
        )
        return sides, place - left

    def _functionals(self, frame: Frame, query: Query) -> Array:
        """What each point asks of the working coefficients of [1, z]."""
        if query.term is None:
            return frame.design(query.z, query.points)
        return jnp.tile(frame.to_user()[query.term][None], (query.points, 1))

    def curve(self, memory: Memory, size: Size, query: Query) -> Curve:
        if query.derivative > self.degree:
            raise ValueError(
                f"derivative={query.derivative} needs a model with degree={query.derivative} or "
                f"more; this one has degree={self.degree}."
            )
        sums, orders, comps = memory.ledger.sums, query.derivative + 1, self.equation.size
        fits = solve_sums(self.equation, memory)
        unit = jnp.where(memory.setup["unit"] > 0, memory.setup["unit"], 1)
        squares, weight = totals(sums["bandwidth_squared"], sums["weight"])
        mixed = unit * jnp.sqrt(ratio(squares, weight, 1.0))
        freedom = self.evidence(sums, size)[0] - fits.inverse.kept.sum(1) / comps
        informed = is_supported(sums["weight"] / size.mean_weight, freedom, self.degree)
        density = jnp.where(informed & (freedom > 0), jnp.abs(sums["information"][:, 0, 0]), 0)
        correction = twicing(
            density, self.spacing, mixed, WINDOWS[self.window], self.degree, query.derivative
        )
        levels = fits.value[:, : self.side * comps]
        levels = jnp.where(
            density[:, None] > 0, levels - self.anchor(memory)[:, : levels.shape[1]], 0
        )
        bias = (correction.bias @ levels).reshape(orders, self.points, self.side, comps)
        units = jnp.eye(orders, self.degree + 1) * derivative_units(unit, orders)[:, None]

        def read(site: Array, functional: Array) -> tuple[Jet, Jet, Array, Array]:
            fit = jax.tree.map(lambda leaf: leaf[site], fits)
            jet, known = fit.through(jnp.kron(units, functional[None])[None])
            jet, inflation = Jet(jet.value[0], jet.covariance[0]), correction.inflation[:, site]
            corrected = Jet(
                jet.value - jnp.einsum("kfs,f->sk", bias[:, site], functional),
                jet.covariance * jnp.outer(inflation, inflation)[None],
            )
            jet, corrected = with_pseudo_event(
                self.equation, jet, corrected, fit.inverse.matrix[0, 0], size
            )
            return jet, corrected, freedom[site], known[0] & informed[site]

        sides, share = self.neighbours(query.x)
        *ends, known = jax.vmap(jax.vmap(read), (0, None))(
            sides, self._functionals(memory.frame, query)
        )
        jet, corrected, spare = jax.tree.map(
            lambda v: v[0] + widen(share, v.ndim - 1) * (v[1] - v[0]), ends
        )
        own = jnp.where(informed & (freedom > FEW_ROWS), sums["weight"], 0)
        low, high = extremes(ratio(sums["bandwidth_squared"], own), own > 0)
        concerns = {_UNEVEN: high > _UNEVEN_BANDWIDTHS**2 * low}
        return Curve(jet, corrected, known.all(0), spare, correction.length, concerns)

    def smoothing(self, memory: Memory, size: Size) -> dict[str, Array]:
        return {"bandwidth": self.bandwidth(memory, size)}


@constructor
def kernel(
    equation: Equation,
    *,
    domain: Any,
    bandwidth: Any = "auto",
    degree: int = 1,
    window: str = "gaussian",
    points: int = 401,
    features: int = 0,
    warmup: int | None = None,
    pull: Pull | None = None,
    keep: int | None = None,
) -> Model:
    """The empty state of the paper's kernel estimator (3.2) of θ = α(x), or α(x) + zᵀβ(x).

    Each row is smoothed as it arrives, with the bandwidth of that moment, onto
    `linspace(*domain, points)`. Predictions between those points are interpolated.

    Args:
        equation: one of `rwsjax.equations`.
        domain: (low, high). Rows beyond it are counted, and still get their kernel weight.
        bandwidth: a number; a function of the rows seen so far; or "auto", c·n^(−1/5) with c
            cross-validated on the first rows.
        degree: of the local polynomial, from 0 (the paper's) to 3.
        window: "gaussian", "epanechnikov" or "tricube".
        points: the size of the grid.
        features: the number of columns of z, each with a coefficient that varies with x.
        warmup, pull, keep: as for `parametric`.

    >>> x = np.linspace(0, 1, 200)
    >>> state = rws.kernel(rws.equations.mean(), domain=(0, 1), bandwidth=0.05)
    >>> fit = rws.predict(rws.update(state, rws.Batch(x=x, y=3 * x)), [0.5], derivative=1)
    >>> print(f"{fit.value[0]:.3f}")
    3.000
    """
    return Kernel(
        **common(equation, features, warmup, keep, sums_suffice=pull is not None),
        domain=interval(domain),
        degree=whole("degree", degree, 0, 3),
        window=one_of("window", window, WINDOWS),
        points=whole("points", points, 2),
        schedule=as_schedule(bandwidth),
        pull=checked_pull(pull, keep),
    )
