"""The kernel model, and its constructor."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...data.arguments import interval, one_of, whole
from ...data.rows import Rows
from ...engine.state import constructor
from ...estimation.answers import Curve, Jet, Query
from ...estimation.design import Pull
from ...estimation.equation import Equation
from ...estimation.findings import FEW_ROWS
from ...estimation.model import Model
from ...estimation.sample_size import SampleSize
from ...estimation.solution import Solution, solve_sums, with_pseudo_event
from ...estimation.statistics import Statistics
from ...estimation.whitening import Whitening
from ...numerics.floats import ratio
from ...numerics.linalg import diagonal
from ...numerics.trees import pytree, widen
from ...numerics.xla.reductions import extremes, totals
from ...numerics.xla.stages import stage
from ...smoothing.schedules import Power, as_argument, as_schedule
from ...smoothing.selection import cross_validated
from ...smoothing.twicing import twicing
from ...smoothing.windows import (
    MAX_DEGREE,
    VISIBLE,
    WINDOWS,
    derivative_units,
    is_supported,
    powers,
)
from ..options import checked_pull, common
from .grid import Grid, KernelTuning, LocalSums, unit_of
from .sums import kernel_sums

_FIRST_ROWS = 1000
"""An automatic bandwidth is cross-validated on at least so many."""

_UNEVEN_BANDWIDTHS = 1.4
"""On shuffled rows, the grid points' root mean square bandwidths are well within this ratio."""
_UNEVEN = (
    "The rows came in the order of x, so parts of the curve were smoothed with different "
    "bandwidths, and it is not the full-data fit. Cures: use binned; give a fixed bandwidth; "
    "or shuffle the rows."
)
_CHUNK = 2**16
"""`kernel_sums` cuts finer, but each call has a cost that goes by the grid."""
_WIDEST = 0.6
"""The largest c, over the domain's length. A weak signal can look flat in the first rows, and the
constant is kept for good."""
_BLIND = 0.25
"""The c, as a share of the largest, if the first rows have one x."""


class _Estimate(NamedTuple):
    """At each grid point. `bias` is by order of derivative, and so is `inflation`."""

    fits: Solution
    df: Array
    informed: Array
    bias: Array
    inflation: Array
    length: Array


@pytree
class Kernel(Grid):
    name = "kernel"
    uses_outside = True
    exact_with_all_rows = False
    refit_rows = math.inf

    @property
    def chunk(self) -> int:
        return _CHUNK

    def arguments(self) -> dict[str, Any]:
        names = ("domain", "degree", "window", "points", "features", "warmup", "pull", "keep")
        return {name: getattr(self, name) for name in names} | {
            "bandwidth": as_argument(self.schedule)
        }

    def sizes(self) -> dict[str, int]:
        return {"points": self.points} | super().sizes()

    def lift(self, matrix: Array) -> Array:
        return jnp.kron(jnp.eye(self.degree + 1), matrix)

    def _by_order(self, factor: Array) -> Array:
        return jnp.repeat(jnp.stack(powers(factor, jnp.ones(()), self.degree + 1)), self.side)

    def to_user(self, stats: Statistics) -> Array:
        per_unit = self._by_order(ratio(1.0, stats.tuning.unit, 1.0))
        return per_unit[:, None] * super().to_user(stats)

    def stamped(self, stats: Statistics, rows: Rows, size: SampleSize, new: Any) -> Rows:
        if not self.stamps:
            return rows
        stamps = self._stamps(stats.tuning, size, rows.weight, rows.bandwidth, new)
        return replace(rows, bandwidth=stamps)

    @stage
    def _stamps(
        self, tuning: KernelTuning, size: SampleSize, weight: Array, old: Array | None, new: Any
    ) -> Array:
        now = jnp.full(len(weight), self.bandwidth(tuning, size))
        return now if old is None else jnp.where(new | (weight == 0), now, old)

    def fitted(self, stats: Statistics, rows: Rows) -> tuple[Array, Array, Array | None]:
        (site, _), _ = self.neighbours(rows.place)
        design = stats.whitening.design(rows.z, len(rows))
        level = stats.centre[site].reshape(len(rows), -1, self.equation.dimension)[:, : self.side]
        scale = stats.tuning.scale[site] if self.equation.scaled else None
        return (design[..., None] * level).sum(1), *self.widths(stats, scale)

    def mass(self, sums: LocalSums) -> Array:
        return diagonal(sums.information)[:, : self.equation.dimension]

    def judged(self, stats: Statistics) -> Array:
        return jnp.eye(self.side * self.equation.dimension, stats.centre.shape[1])

    def suspects(self, stats: Statistics, size: SampleSize, estimate: Any) -> None:
        return None

    def begin(self, rows: Rows, size: SampleSize, whitening: Whitening) -> tuple[Array, Any]:
        centre, tuning = super().begin(rows, size, whitening)
        if self.schedule is None:
            tuning = replace(tuning, constant=self._constant(rows, whitening))
        return centre, replace(tuning, unit=self.bandwidth(tuning, size))

    def _constant(self, rows: Rows, whitening: Whitening) -> Array:
        """The c of h = c·n^(−1/5), by cross-validation."""
        # The first rows; or, from a large first batch that may be sorted, evenly spaced ones.
        most, number = max(self.warmup, _FIRST_ROWS), jnp.cumsum(rows.live) - 1
        stride = jnp.maximum(rows.count // most, 1)
        chosen = (number % stride == 0) & (number < most * stride)
        window, rows = WINDOWS[self.window], rows.keep(chosen & self.inside(rows.place))
        found = cross_validated(self.equation, rows, most, whitening, self.degree, window)
        length = self.domain[1] - self.domain[0]
        widest = _WIDEST * length * (1 + self.degree // 2) / window.deviation
        constant = found / Power(constant=jnp.ones(()))(rows.count.astype(found.dtype))
        return jnp.where(found > 0, jnp.minimum(constant, widest), _BLIND * widest)

    def evidence(self, sums: LocalSums, size: SampleSize) -> tuple[Array, Array]:
        rows = ratio(sums.weight, sums.weight_squared) * sums.weight
        meat, information = (
            diagonal(m)[:, : self.equation.dimension] for m in (sums.meat, sums.information)
        )
        return rows, ratio(jnp.sqrt(jnp.abs(meat * rows[:, None])), jnp.abs(information))

    def informed(self, sums: LocalSums, size: SampleSize) -> Array:
        return sums.weight > VISIBLE * size.mean_weight

    def sums_at(
        self, stats: Statistics, point: Array, rows: Rows, size: SampleSize, stored: bool
    ) -> LocalSums:
        return kernel_sums(self, stats, point, rows, size, stored and self.equation.spiky)

    def aligned(self, stats: Statistics, target: Statistics) -> Statistics:
        stats = super().aligned(stats, target)
        shrink = stats.tuning.unit / target.tuning.unit
        change = jnp.repeat(self._by_order(shrink), self.equation.dimension)
        stats = stats.rebase(jnp.diag(change), jnp.diag(1 / change)).scale(1 / shrink)
        sums = replace(stats.sums, bandwidth_squared=stats.sums.bandwidth_squared * shrink**2)
        return stats.with_sums(sums).tuned(unit=target.tuning.unit)

    def estimate(
        self, stats: Statistics, size: SampleSize, derivative: int = 0, bandwidth: Any = None
    ) -> _Estimate:
        if derivative > self.degree:
            raise ValueError(
                f"derivative={derivative} needs a model with degree={derivative} or "
                f"more; this one has degree={self.degree}."
            )
        return self._at_the_grid(stats, size, derivative)

    def solution(self, estimate: _Estimate) -> Solution:
        return estimate.fits

    @stage(static=("derivative",))
    def _at_the_grid(self, stats: Statistics, size: SampleSize, derivative: int) -> _Estimate:
        sums, dimension = stats.sums, self.equation.dimension
        fits = solve_sums(sums, stats.centre, pivot=self.equation.needs_pivoting)
        squares, weight = totals(sums.bandwidth_squared, sums.weight)
        mixed = unit_of(stats) * jnp.sqrt(ratio(squares, weight, 1.0))
        df = self.evidence(sums, size)[0] - fits.inverse.kept.sum(1) / dimension
        informed = is_supported(sums.weight / size.mean_weight, df, self.degree)
        density = jnp.where(informed & (df > 0), jnp.abs(sums.information[:, 0, 0]), 0)
        window = WINDOWS[self.window]
        correction = twicing(density, self.spacing, mixed, window, self.degree, derivative)
        levels = (fits.value - self.prior_mean(stats))[:, : self.side * dimension]
        bias = correction.bias @ jnp.where(density[:, None] > 0, levels, 0)
        bias = bias.reshape(derivative + 1, self.points, self.side, dimension)
        return _Estimate(fits, df, informed, bias, correction.inflation, correction.length)

    def _functionals(self, whitening: Whitening, query: Query) -> Array:
        """What each point asks of the working coefficients of [1, z]."""
        if query.term is None:
            return whitening.design(query.z, query.points)
        return jnp.tile(whitening.to_user()[query.term][None], (query.points, 1))

    def curve(self, stats: Statistics, size: SampleSize, estimate: Any, query: Query) -> Curve:
        (fits, df, informed, bias, inflations, length), sums = estimate, stats.sums
        orders = query.derivative + 1
        units = jnp.eye(orders, self.degree + 1) * derivative_units(unit_of(stats), orders)[:, None]

        def read(site: Array, functional: Array) -> tuple[Jet, Jet, Array, Array]:
            fit = jax.tree.map(lambda leaf: leaf[site], fits)
            jet, known = fit.through(jnp.kron(units, functional[None])[None])
            jet, inflation = Jet(jet.value[0], jet.covariance[0]), inflations[:, site]
            corrected = Jet(
                jet.value - jnp.einsum("kfs,f->sk", bias[:, site], functional),
                jet.covariance * jnp.outer(inflation, inflation)[None],
            )
            jet, corrected = with_pseudo_event(
                self.equation, jet, corrected, fit.inverse.matrix[0, 0], size
            )
            return jet, corrected, df[site], known[0] & informed[site]

        sides, share = self.neighbours(query.x)
        *ends, known = jax.vmap(jax.vmap(read), (0, None))(
            sides, self._functionals(stats.whitening, query)
        )
        jet, corrected, spare = jax.tree.map(
            lambda v: v[0] + widen(share, v.ndim - 1) * (v[1] - v[0]), ends
        )
        own = jnp.where(informed & (df > FEW_ROWS), sums.weight, 0)
        low, high = extremes(ratio(sums.bandwidth_squared, own), own > 0)
        concerns = {_UNEVEN: high > _UNEVEN_BANDWIDTHS**2 * low}
        return Curve(jet, corrected, known.all(0), spare, length, concerns)

    def labels(self, names: list[str]) -> list[str]:
        return []

    def smoothing(self, stats: Statistics, size: SampleSize, estimate: Any) -> dict[str, Array]:
        return {"bandwidth": self.bandwidth(stats.tuning, size)}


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
        degree=whole("degree", degree, 0, MAX_DEGREE),
        window=one_of("window", window, WINDOWS),
        points=whole("points", points, 2),
        schedule=as_schedule(bandwidth),
        pull=checked_pull(pull, keep),
    )
