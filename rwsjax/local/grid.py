"""θ = α(x) + zᵀβ(x), by the paper's (3.2): a local polynomial at each point of a grid."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..backend.floats import blank, by_precision, ratio
from ..backend.linalg import diagonal
from ..backend.trees import pytree, widen
from ..backend.xla.reductions import accumulate, extremes, largest, totals
from ..engine import checks, pending, renewal, rounds
from ..engine.layout import (
    Check,
    Curve,
    Outcome,
    Phase,
    Query,
    Remainder,
    Statistics,
    align_whitening,
)
from ..engine.pool import Pool
from ..engine.renewal import Coordinates, RegressionTuning, Restraint
from ..engine.solution import Jet, Solution, solve_sums, with_pseudo_event
from ..engine.sums import SampleSize
from ..engine.whitening import Whitening
from ..equations.scale import widths
from ..rows.rows import Rows
from .grid_layout import GridLayout
from .grid_sums import GridSums, sum_at_grid, unit_of
from .schedules import Fixed, Power, as_argument
from .selection import cross_validate_rows
from .twicing import twicing
from .windows import VISIBLE, WINDOWS, derivative_units, is_supported, powers

_ROUNDINGS = 8
"""An x within this many roundings of a grid point is on it."""

_FIRST_ROWS = 1000
"""An automatic bandwidth is cross-validated on at least this many rows, if there are as many."""

_WIDEST = 0.6
"""The largest c in h = c·n^(−1/5), as a share of the domain's length. A weak signal can look flat
in the first rows, and the constant is kept for good."""

_BLIND = 0.25
"""If the first rows all have one x, c is this share of the largest."""

_UNEVEN_BANDWIDTHS = 1.4
"""On shuffled rows, the grid points' root mean square bandwidths are well within this ratio."""

_MOST_INFLATION = {"single": 300, "double": 3e4}
"""A sandwich multiplies the error of its sums by the square of the level's variance inflation
factor. The sums have 7 digits, or 11 if they come through nodes, so beyond this it is 1% off."""

_UNEVEN = (
    "The rows came in the order of x, so parts of the curve were smoothed with different "
    "bandwidths, and it is not the full-data fit. Cures: use binned; give a fixed bandwidth; "
    "or shuffle the rows."
)
_GAPS = (
    "In a gap between values of x, a window's rows lie almost at one point, so rounding can spoil "
    "the fit and its errors there. Cures: use binned or spline; or give a wider bandwidth."
)


class Estimate(NamedTuple):
    """The fit at each grid point. `bias` and `inflation` have a first axis for derivatives."""

    solution: Solution
    df: Array
    informed: Array
    bias: Array
    inflation: Array
    length: Array


@pytree
class Grid(GridLayout):
    """Each grid point has coefficients for (distance/unit)ᵏ·[1, z], where the unit is the first
    bandwidth. A row weighs K(distance/h)·unit/h there, so that unequal bandwidths mix as in
    (3.2)."""

    longest_batch = 2.0**20

    def neighbours(self, x: Array) -> tuple[Array, Array]:
        """Returns the grid points on each side of x, and the weight of the second."""
        place = ((x - self.domain[0]) / self.spacing).clip(0, self.points - 1)
        # On a grid point, a neighbour with no estimate must not spoil the answer.
        steps = self.points + max(map(abs, self.domain)) / self.spacing
        rounding = _ROUNDINGS * jnp.finfo(x.dtype).eps * steps
        left, right = jnp.floor(place + rounding), jnp.ceil(place - rounding)
        sides = jnp.stack([left, jnp.maximum(right, left)]).astype(jnp.int32)
        return sides.clip(0, self.points - 1), place - left

    def _lift(self, matrix: Array) -> Array:
        return jnp.kron(jnp.eye(self.degree + 1), matrix)

    def _by_order(self, factor: Array) -> Array:
        """Returns factorᵏ for each column, where k is its power of the distance."""
        return jnp.repeat(jnp.stack(powers(factor, jnp.ones(()), self.degree + 1)), self.side)

    def to_user(self, stats: Statistics) -> Array:
        return self._by_order(1 / unit_of(stats))[:, None] * self._lift(stats.whitening.to_user())

    # Learning.

    def empty(self) -> Statistics:
        return self.blank_statistics(GridSums(), RegressionTuning())

    def leaf_arguments(self) -> dict[str, Any]:
        return {"bandwidth": as_argument(self.schedule)}

    def blank_statistics(self, sums: GridSums, tuning: RegressionTuning) -> Statistics:
        """Returns the statistics of no rows, with the grid's fields added to these blank ones."""
        sites, each = (self.points,), blank(self.points)
        sums = replace(sums, weight=each, weight_squared=each, bandwidth_squared=each)
        tuning = replace(tuning, unit=blank(), constant=blank(), latest=blank())
        return renewal.blank_statistics(
            self, (self.degree + 1) * self.side, sums, tuning, sites, sites
        )

    def theta(self, stats: Statistics, rows: Rows) -> tuple[Array, Array, Array | None]:
        """Returns each row's θ at the grid point on its left, and its widths there."""
        (site, _), _ = self.neighbours(rows.place)
        design = stats.whitening.design(rows.z, len(rows))
        level = stats.centre[site].reshape(len(rows), -1, self.equation.dimension)[:, : self.side]
        scale = stats.tuning.scale[site] if self.equation.scaled else None
        theta = (design[..., None] * level).sum(1)
        return theta, *widths(self.equation, scale, stats.tuning.rows, self.complexity)

    def stamp(self, stats: Statistics, size: SampleSize) -> Array | None:
        differ = self.keep and not isinstance(self.schedule, Fixed)
        return self.bandwidth(stats, size) if differ else None

    def sums(self, stats: Statistics, rows: Rows, size: SampleSize, stored: bool) -> GridSums:
        return sum_at_grid(self, stats, rows, size, stored)

    def add(
        self, stats: Statistics, rows: Rows, sums: Any, size: SampleSize
    ) -> tuple[Statistics, Array]:
        stats = stats.with_tuning(latest=self.bandwidth(stats, size))
        return pending.add(self, stats, sums, size)

    def align(
        self,
        parts: list[Statistics],
        weights: list[Array],
        pool: Pool,
        size: SampleSize,
        fresh: Array,
    ) -> tuple[list[Statistics], None]:
        """Gives the parts one whitening and one unit of distance."""
        begin = partial(self.begin, size=size)
        lead, *others = align_whitening(self, parts, weights, pool, fresh, begin, self._lift)
        latest = now = self.bandwidth(lead, size)
        for part, weight in zip(parts, weights, strict=True) if others else ():
            # The rows of a warm-up have no weight here, and are smoothed again now.
            latest = latest + ratio(weight, size.weight) * (self._latest(part, now) - now)
        lead = lead.with_tuning(latest=latest)
        return [lead, *(self.change_unit(part, lead.tuning.unit) for part in others)], None

    def _latest(self, stats: Statistics, otherwise: Array) -> Array:
        """Returns the bandwidth of the latest rows, if there have been any and it was recorded."""
        return jnp.where(stats.tuning.latest == 0, otherwise, stats.tuning.latest)

    def begin(self, stats: Statistics, rows: Rows, size: SampleSize) -> Statistics:
        """Gives the statistics a constant curve, and the tuning that the first rows suggest."""
        stats = replace(stats, tuning=renewal.first_tuning(self, rows, size))
        if self.schedule is None:
            stats = stats.with_tuning(constant=self._choose_constant(rows, stats.whitening))
        centre = jnp.broadcast_to(self.coordinates(stats).start, stats.centre.shape)
        return replace(stats, centre=centre).with_tuning(unit=self.bandwidth(stats, size))

    def _choose_constant(self, rows: Rows, whitening: Whitening) -> Array:
        """Returns the c of h = c·n^(−1/5), by cross-validation."""
        # It takes the first rows or, since a large batch may be sorted, evenly spaced ones.
        most, number = max(self.warmup, _FIRST_ROWS), accumulate(rows.live.astype(jnp.int32)) - 1
        stride = jnp.maximum(rows.count // most, 1)
        chosen = (number % stride == 0) & (number < most * stride)
        window, rows = WINDOWS[self.window], rows.keep(chosen & self.inside(rows.place))
        found = cross_validate_rows(self.equation, rows, most, whitening, self.degree, window)
        length = self.domain[1] - self.domain[0]
        widest = _WIDEST * length * (1 + self.degree // 2) / window.deviation
        constant = found / Power(constant=jnp.ones(()))(rows.count.astype(found.dtype))
        return jnp.where(found > 0, jnp.minimum(constant, widest), _BLIND * widest)

    def change_unit(self, stats: Statistics, unit: Array) -> Statistics:
        """Returns the same statistics with distances measured in another unit."""
        shrink = stats.tuning.unit / unit
        change = jnp.repeat(self._by_order(shrink), self.equation.dimension)
        stats = stats.rebase(jnp.diag(change), jnp.diag(1 / change)).scale(1 / shrink)
        sums = replace(stats.sums, bandwidth_squared=stats.sums.bandwidth_squared * shrink**2)
        return stats.with_sums(sums).with_tuning(unit=unit)

    def solve(
        self, parts: Sequence[Remainder], pool: Pool | None, size: SampleSize, phase: Phase
    ) -> Outcome:
        return rounds.solve(self, parts, pool, size, phase)

    def recentre(self, stats: Statistics, size: SampleSize, estimate: Estimate) -> Statistics:
        return rounds.recentre(self, stats, size, estimate.solution.value)

    # What the renewable rule asks for.

    def _extent(self, whitening: Whitening) -> Array:
        return jnp.repeat(jnp.tile(whitening.extent, self.degree + 1), self.equation.dimension)

    def coordinates(self, stats: Statistics) -> Coordinates:
        start = jnp.pad(stats.tuning.start, (0, stats.centre.shape[1] - self.equation.dimension))
        return Coordinates(self._extent(stats.whitening), start)

    def evidence(self, sums: GridSums, size: SampleSize) -> checks.Evidence:
        """Returns each grid point's effective rows, one row's noise, ΣwJ, and whether it has any
        rows near it."""
        rows = ratio(sums.weight, sums.weight_squared) * sums.weight
        meat, mass = (
            diagonal(m)[:, : self.equation.dimension] for m in (sums.meat, sums.information)
        )
        noise = ratio(jnp.sqrt(jnp.abs(meat * rows[:, None])), jnp.abs(mass))
        return checks.Evidence(rows, noise, mass, sums.weight > VISIBLE * size.mean_weight)

    def residual_squares(self, sums: Any) -> Array:
        squared = sums.weight_squared
        return sums.meat[:, 0, 0] * sums.weight / (squared + (squared == 0))

    def restraint(self, stats: Statistics, size: SampleSize, sums: Any) -> Restraint:
        return Restraint()

    # Reading.

    def estimate(
        self, stats: Statistics, size: SampleSize, derivative: int, bandwidth: Any
    ) -> Estimate:
        """Solves each grid point's sums, and estimates the bias by smoothing the fits again."""
        if derivative > self.degree:
            raise ValueError(
                f"derivative={derivative} needs a model with degree={derivative} or "
                f"more; this one has degree={self.degree}."
            )
        sums, dimension = stats.sums, self.equation.dimension
        fits = solve_sums(sums, stats.centre, pivot=self.equation.needs_pivoting)
        squares, weight = totals(sums.bandwidth_squared, sums.weight)
        mixed = unit_of(stats) * jnp.sqrt(ratio(squares, weight, 1.0))
        df = self.evidence(sums, size).rows - fits.inverse.kept.sum(1) / dimension
        informed = is_supported(sums.weight / size.mean_weight, df, self.degree)
        density = jnp.where(informed & (df > 0), jnp.abs(sums.information[:, 0, 0]), 0)
        window = WINDOWS[self.window]
        correction = twicing(density, self.spacing, mixed, window, self.degree, derivative)
        levels = (fits.value - self.coordinates(stats).start[None])[:, : self.side * dimension]
        bias = correction.bias @ jnp.where(density[:, None] > 0, levels, 0)
        bias = bias.reshape(derivative + 1, self.points, self.side, dimension)
        return Estimate(fits, df, informed, bias, correction.inflation, correction.length)

    def predict(
        self, stats: Statistics, size: SampleSize, estimate: Estimate, query: Query
    ) -> Curve:
        """Reads the two grid points beside each x, and interpolates between them."""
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

        if query.term is None:
            functionals = stats.whitening.design(query.z, query.points)
        else:
            functionals = jnp.tile(stats.whitening.to_user()[query.term][None], (query.points, 1))
        sides, share = self.neighbours(query.x)
        *ends, known = jax.vmap(jax.vmap(read), (0, None))(sides, functionals)
        jet, corrected, spare = jax.tree.map(
            lambda v: v[0] + widen(share, v.ndim - 1) * (v[1] - v[0]), ends
        )
        own = jnp.where(informed & (df > checks.FEW_ROWS), sums.weight, 0)
        low, high = extremes(ratio(sums.bandwidth_squared, own), own > 0)
        concerns = {
            _UNEVEN: high > _UNEVEN_BANDWIDTHS**2 * low,
            _GAPS: _loses_its_digits(sums, fits, own),
        }
        return Curve(jet, corrected, known.all(0), spare, length, concerns)

    def describe(self, stats: Statistics, size: SampleSize, estimate: Estimate) -> dict[str, Array]:
        """Returns the bandwidth of the latest rows, and the dispersion pooled over the grid."""
        sums = stats.sums
        variance = ratio(sums.meat[:, 0, 0].sum(), sums.weight_squared.sum())
        dispersion = ratio(variance * sums.weight.sum(), sums.information[:, 0, 0].sum())
        return {
            "bandwidth": self._latest(stats, self.bandwidth(stats, size)),
            "dispersion": size.mean_weight * dispersion,
        }

    def check(self, stats: Statistics, size: SampleSize, estimate: Estimate) -> Check:
        judged = jnp.eye(self.side * self.equation.dimension, stats.centre.shape[1])
        evidence, peak = self.evidence(stats.sums, size), self._extent(stats.whitening.at_peaks())
        fit = estimate.solution
        return Check(
            checks.regression_approximation(self.equation, stats, size, fit, evidence, judged, peak)
        )


def _loses_its_digits(sums: GridSums, fits: Solution, weight: Array) -> Array:
    """Tells whether, at some grid point amid the rows, the polynomial is so nearly collinear that
    rounding spoils its sandwich. `weight` is 0 at the points that have few rows."""
    inflation = jnp.abs(fits.inverse.matrix[:, 0, 0] * sums.information[:, 0, 0])
    spoilt = (weight > 0) & (inflation > by_precision(**_MOST_INFLATION))
    site = jnp.arange(len(weight), dtype=weight.dtype)
    first, last = extremes(site, weight > weight.mean())
    return largest(spoilt & (site > first) & (site < last))
