"""Reading the cells: a bandwidth, a local polynomial over them, and the check of that fit.

Bandwidths are in units of one cell. A refit's local scoring uses the first few functions too.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.floats import blank, ratio
from ..backend.linalg import diagonal
from ..backend.xla.control import rarely, repeat
from ..backend.xla.reductions import count, largest, total
from ..engine import checks
from ..engine.layout import Check, Curve, Linear, Query, Statistics, by_component
from ..engine.renewal import RIDGE_PRIOR
from ..engine.solution import Jet, with_pseudo_event
from ..engine.sums import SampleSize
from .cell_layout import CellLayout
from .cell_sums import CellSums
from .likelihood import at_the_local_fit, exact_sums, overall_level
from .local import Cells, nodes_near
from .pooling import per_row, shrink_information
from .profile import Profile
from .schedules import evaluate
from .selection import risk, search, trim_tails
from .widening import in_a_gap, widen_bandwidths
from .windows import MAX_DEGREE, derivative_units, is_supported, roughness

_GAMMA = 1.4
"""GCV's γ. Cross-validation now and then undersmooths badly; where it does not, this costs 1%."""

_FEW_CELLS = 2
"""A bandwidth of fewer cells is limited by them."""

_ROUNDINGS = 100
"""The noise in y counts as at least this many roundings of the curve's level."""

_DENSEST = 1.5
"""The cap on a quantile's J, in units of U's deviation over the scale. Normal noise has 0.4."""

_OUTER_QUANTILE = 0.25
"""How far a quantile's J is drawn to its neighbours', since a window may have no row near it."""

_POINTS_AT_ONCE = 2048
"""More points than this are read in turn, to bound the memory."""

_MARGIN = 1 / 20
"""The curve is read up to a bandwidth beyond the rows, but at most this share of their range."""

_FEW_VALUES = 1024
"""A range with fewer floating-point values than this is barely resolved."""

_ALREADY_THE_WORST = 0.7
"""The largest of many windows' noisy estimates overstates the largest error, and this undoes it."""

_IN_NARROW_WINDOWS = 1.5
"""This takes its place for an equation with a scale, if the bandwidth is within two cells. J then
rests on a few rows of each window, and the root can jump in a way that the audit does not see."""

_COARSE = (
    "The bandwidth is within two cells, so the cells limit the fit. Raise cells=, narrow "
    "domain=, or transform a skewed x (by its logarithm, say)."
)
_BLURRED = (
    "The floating-point type barely resolves the range of x. Subtract a fixed origin from x, "
    'or call jax.config.update("jax_enable_x64", True) at start-up.'
)


class Estimate(NamedTuple):
    near: Statistics
    """The statistics about a curve that is near the fit."""
    sums: CellSums
    """The sums that were smoothed."""
    bandwidth: Array
    profile: Profile


def linearise(layout: CellLayout, sums: CellSums, centre: Array) -> CellSums:
    """Returns `sums` plus the score, information and meat that each cell's sufficient statistics
    give at its `centre`. If the layout keeps no such statistics, `sums` comes back unchanged."""
    return sums + exact_sums(layout.equation, sums, centre[:, 0]) if layout.sufficient else sums


def cap_information(layout: CellLayout, sums: CellSums, stats: Statistics) -> CellSums:
    """Gives less weight to cells whose J is far above what the residuals' mean scale implies.

    Rows that tie have a huge J, and a linear fit would follow them from far away, as a true
    quantile would not.
    """
    if layout.equation.scaled and layout.columns == 1:
        # A few kept rows can take one cell's sum below what it could be.
        sums = replace(sums, information=sums.information.clip(0), meat=sums.meat.clip(0))
    if not layout.equation.spiky:
        return sums
    fixed, scale = lax.stop_gradient((sums, stats.tuning.scale))
    spread = jnp.sqrt(jnp.abs(ratio(total(fixed.meat[:, 0, 0]), total(fixed.weight_squared))))
    most = _DENSEST * ratio(spread * total(fixed.weight), total(scale * fixed.weight))
    density = per_row(fixed.information[:, 0, 0], fixed.weight)
    return sums.times(ratio(most, jnp.maximum(density, most), 1.0))


def choose_bandwidth(
    layout: CellLayout,
    sums: CellSums,
    stats: Statistics,
    size: SampleSize,
    degree: int,
    given: Any,
    rough: bool,
) -> Array:
    """Returns the `given` bandwidth, or else the schedule's, or else the cross-validated one."""
    if given is None and layout.schedule is not None:
        given = evaluate(layout.schedule, size.final)
    if given is not None:
        return jnp.where(given > 0, given, jnp.nan) * ratio(
            1.0, lax.stop_gradient(stats.tuning.width), 1.0
        )
    sums, centre, size = lax.stop_gradient((sums, stats.centre, size))
    if layout.equation.erratic:
        sums = shrink_information(sums, size.mean_weight).with_equal_slopes()
    evidence, level = layout.partition.evidence(sums, centre)
    cells, rounding = evidence.cells, (_ROUNDINGS * jnp.finfo(centre.dtype).eps * level) ** 2
    floor = rounding * ratio(jnp.abs(total(diagonal(cells.information), 0)), size.rows)
    risks = partial(risk, evidence, degree=degree, gamma=_GAMMA, counted=trim_tails(cells))
    return search(risks, cells, floor, rough=rough)


def _degree_for(layout: CellLayout, derivative: int, automatic: bool) -> int:
    if derivative > MAX_DEGREE:
        raise ValueError(
            f"derivative must be at most {MAX_DEGREE} for a {layout.name} model; got {derivative}."
        )
    return max(layout.degree, derivative + (automatic and derivative > 0))


def _local_equations(layout: CellLayout, sums: CellSums, centre: Array) -> tuple[Cells, Array]:
    cells, level = layout.partition.cells(sums, centre)
    return cells._replace(sufficient=sums.sufficient), level


def estimate(
    layout: CellLayout, stats: Statistics, size: SampleSize, derivative: int, bandwidth: Any
) -> Estimate:
    """Implements `Layout.estimate`."""
    equation, automatic = layout.equation, layout.schedule is None and bandwidth is None
    degree = _degree_for(layout, derivative, automatic)

    def smooth(sums: CellSums, centre: Array, used: Array) -> Profile:
        prior = jnp.zeros(()) if equation.saturates else None
        return layout.partition.fit(sums, centre, used, degree, prior, widen=automatic)

    if not layout.sufficient:
        sums = cap_information(layout, stats.sums, stats)
        used = choose_bandwidth(layout, sums, stats, size, degree, bandwidth, False)
        if equation.spiky and layout.columns == 1:
            sums = shrink_information(sums, size.mean_weight, _OUTER_QUANTILE)
        return Estimate(stats, sums, used, smooth(sums, stats.centre, used))

    def about(centre: Array) -> tuple[Statistics, CellSums]:
        sums = stats.sums.move(centre - stats.centre)
        return replace(stats.with_sums(sums), centre=centre), linearise(layout, sums, centre)

    def refine(_: Any, last: tuple[Array, Array]) -> tuple[Array, Array]:
        """Chooses a bandwidth about the last curve. Returns the local likelihood fit at that
        bandwidth, and the bandwidth."""
        near, sums = about(last[0])
        used = choose_bandwidth(layout, sums, near, size, degree, bandwidth, False)
        cells, level = lax.stop_gradient(_local_equations(layout, near.sums, near.centre))
        own = widen_bandwidths(cells, used) if automatic else None
        nodes = nodes_near(cells, cells.place, used, exact=False, widened=own)
        _, fitted = at_the_local_fit(
            equation, nodes, level[0], degree, size.mean_weight, RIDGE_PRIOR
        )
        curve = jnp.where(near.sums.occupied, lax.stop_gradient(fitted), constant)[:, None]
        return jnp.where(largest(near.sums.sufficient[:, 1] > 0), curve, stats.centre), used

    # Sufficient statistics have no reference curve until they are read. Theirs is the local
    # likelihood at a first bandwidth, which is chosen about a constant.
    constant = lax.stop_gradient(overall_level(equation, stats.sums.sufficient, size.effective))
    linearised = False if equation.absorbs_offsets else largest(stats.sums.square != 0)
    centre, used = repeat(
        refine, (jnp.where(linearised, stats.centre, constant), blank()), 1 + automatic
    )
    near, sums = about(centre)
    # With no linearised rows, the reference curve is the fit already.
    there = Profile(blank(layout.cells, 1), blank(layout.cells), None, blank(0))
    return Estimate(near, sums, used, rarely(linearised, lambda: smooth(sums, centre, used), there))


def predict(layout: CellLayout, size: SampleSize, estimate: Estimate, query: Query) -> Curve:
    """Implements `Layout.predict`. The interval is that of a polynomial two degrees higher."""
    (stats, sums, bandwidth, fit), order, equation = estimate, query.derivative, layout.equation
    automatic, tuning = layout.schedule is None and query.automatic, lax.stop_gradient(stats.tuning)
    degree = _degree_for(layout, order, automatic)
    meat = sums.move(jnp.where(sums.occupied[:, None], fit.step, 0)).meat
    sums = replace(stats.sums if layout.sufficient else sums, meat=meat)
    cells, level = _local_equations(layout, sums, stats.centre)

    def read(at: Array, own: Array, design: Array) -> tuple[Jet, Jet, Array, Array]:
        """Fits the local polynomials of both degrees at one point, whose bandwidth is `own`."""
        nodes = nodes_near(
            cells, at[None], bandwidth, exact=True, widened=own[None] if automatic else None
        )
        if layout.sufficient:
            nodes, _ = at_the_local_fit(
                equation, nodes, level[0], degree, size.mean_weight, RIDGE_PRIOR
            )
        local, units = nodes.moments(degree + 2), derivative_units(own * tuning.width, order + 1)
        jets, kept = [], []
        for used in (degree, degree + 2):
            coefficients, inverse = local.fit(used)
            covariance = nodes.covariance(used, inverse)[0]
            jet, known = layout.partition.jet(
                fit, level, coefficients[0], covariance, design, order
            )
            jets.append(
                Jet(jet.value * units[None], jet.covariance * jnp.outer(units, units)[None])
            )
            kept.append((known & inverse.kept[0, order * len(level)], inverse))
        known, inverse = kept[0]
        jet, corrected = with_pseudo_event(
            equation, jets[0], jets[1], inverse.matrix[0, 0, 0], size
        )
        rows = ratio(local.weight[0], local.weight_squared[0]) * local.weight[0]
        df = jnp.minimum(rows, size.effective - layout.partition.common.size)
        df -= inverse.kept.sum() / len(level)
        return (
            jet,
            corrected,
            known & is_supported(local.weight[0] / size.mean_weight, df, degree),
            df,
        )

    at, design = tuning.locate(query.x), stats.whitening.design(query.z, query.points)
    own = widen_bandwidths(cells, bandwidth, at) if automatic else jnp.full(len(at), bandwidth)
    if query.points <= _POINTS_AT_ONCE:
        jet, corrected, known, df = jax.vmap(read)(at, own, design)
    else:
        jet, corrected, known, df = lax.map(
            lambda a: read(*a), (at, own, design), batch_size=_POINTS_AT_ONCE
        )
    low, high = tuning.locate(tuning.low), tuning.locate(tuning.high)
    margin = jnp.maximum(jnp.minimum(bandwidth, _MARGIN * (high - low)), 1)
    known &= ((at >= low - margin) & (at <= high + margin))[:, None]
    if automatic:
        known &= ~((own > bandwidth) & in_a_gap(cells, at, own))[:, None]
    # The standardised error turns faster near each end, by about one radian a degree.
    length = roughness(degree + 2, order) * (high - low) / bandwidth + degree + 2
    return Curve(jet, corrected, known, df, length, _concerns(stats, bandwidth))


def _concerns(stats: Statistics, bandwidth: Array) -> dict[str, Array]:
    """Returns the warnings that the cells, or the type of float, limit the fit."""
    low, high, _ = stats.tuning.span
    rounding = jnp.finfo(low.dtype).eps * jnp.maximum(jnp.abs(low), jnp.abs(high))
    return {
        _COARSE: (bandwidth < _FEW_CELLS) & (count(stats.sums.occupied)[0] > 1),
        _BLURRED: (high > low) & (high - low < _FEW_VALUES * rounding),
    }


def _to_user(layout: CellLayout, stats: Statistics) -> Array:
    """Returns the matrix that takes the common working coefficients to the user's."""
    common = layout.partition.common
    return by_component(stats.whitening.to_user(), layout)[np.ix_(common, common)]


def coefficients(layout: CellLayout, stats: Statistics, estimate: Estimate) -> Linear:
    """Implements `Layout.coefficients`."""
    assert estimate.profile.common is not None
    found = estimate.profile.common.transform(_to_user(layout, stats))
    return Linear(*found, _concerns(stats, estimate.bandwidth))


def check(layout: CellLayout, stats: Statistics, size: SampleSize, estimate: Estimate) -> Check:
    """Implements `Layout.check`."""
    distance = (
        jnp.zeros(()) if stats.audit is None else _approximation(layout, stats, size, estimate)
    )
    if (fit := estimate.profile.common) is None:
        return Check(distance)
    to_user, sums = _to_user(layout, stats), stats.sums
    peak = jnp.repeat(stats.whitening.at_peaks().extent, layout.equation.dimension)[
        layout.partition.common
    ]
    peaks = peak, (jnp.abs(jnp.linalg.inv(to_user)) * peak[:, None]).sum(0)
    meat = sums.meat[:, 0, 0].sum()
    dispersion = ratio(meat, sums.information[:, 0, 0].sum() * size.mean_weight)
    step = estimate.profile.common_step
    separated = checks.find_separated(fit, step, to_user, peaks, dispersion, size.mean_weight, meat)
    return Check(
        distance, separated, checks.find_imprecise(fit, to_user, jnp.zeros(len(peak), bool))
    )


def _approximation(
    layout: CellLayout, stats: Statistics, size: SampleSize, estimate: Estimate
) -> Array:
    """Estimates the largest distance from the full-data fit over windows of x, in standard
    errors."""
    equation, sums, bandwidth = layout.equation, stats.sums, estimate.bandwidth
    step = jnp.where(
        sums.occupied[:, None], estimate.near.centre - stats.centre + estimate.profile.step, 0
    )
    audit = checks.with_pending_step(stats.audit, sums.information, step)  # type: ignore[arg-type]
    both, event = (
        linearise(layout, sums, stats.centre),
        equation.saturates * size.mean_weight**2 / 2,
    )
    meat, own = diagonal(both.meat), slice(equation.dimension)
    noise = jnp.zeros_like(meat) if audit.replicates is None else (audit.replicates.score**2).sum(1)

    cells = Cells(
        place=sums.places,
        weight=sums.weight,
        weight_squared=sums.weight_squared,
        information=diagonal(both.information)[:, own, None],
        target=audit.travel[..., None],
        meat=jnp.stack([meat[:, own], noise[:, own]], 1),
    )
    local = nodes_near(cells, cells.place, bandwidth, exact=True).moments(0)
    mass, travel = local.information[:, 0, :, 0], local.target[:, 0, :, 0]
    variance, sampling = jnp.abs(local.meat).swapaxes(0, 1)
    rows = ratio(local.weight, local.weight_squared) * local.weight
    row_noise = ratio(jnp.sqrt(variance * rows[:, None]), jnp.abs(mass))
    radius = checks.curvature_radius(equation, stats.centre[:, own].mean(0)[None], row_noise)
    distance = jnp.hypot(
        checks.second_order(travel, variance + event, radius),
        checks.worst_of_many(equation) * jnp.sqrt(ratio(sampling, variance + event)),
    )
    near = (rows >= checks.FEW_ROWS) & (local.weight >= size.mean_weight)
    worst, common = jnp.where(near[:, None], distance, 0).max(), layout.partition.common
    narrow = equation.scaled & (bandwidth < _FEW_CELLS)
    worst *= jnp.where(narrow, _IN_NARROW_WINDOWS, _ALREADY_THE_WORST)
    if not common.size:
        return worst
    shares = ratio(noise.sum(0), jnp.abs(meat.sum(0)) + event)
    return jnp.maximum(worst, checks.worst_of_many(equation) * jnp.sqrt(shares[common].max()))
