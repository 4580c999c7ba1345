"""Local scoring: the reference curve of cells whose sums depend on it.

Each round linearises the rows at the curve, smooths, and moves the curve. A smoother
has no loss to search along, so steps are kept safe in two other ways: each cell's is bounded,
and all are damped. Both tighten when a step turns back.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.floats import ratio
from ..backend.linalg import diagonal
from ..backend.xla.control import iterate, rarely
from ..backend.xla.reductions import largest, total, weigh
from ..engine.layout import Outcome, Phase, Remainder, Statistics, sum_rows
from ..engine.pool import Pool
from ..engine.remainder import combine_remainders, shrinkage
from ..engine.renewal import RIDGE_PRIOR
from ..engine.sums import SampleSize
from ..equations.base import CURVE_COMPLEXITY, Equation
from ..equations.scale import least_scale
from ..rows.batch import unchecked
from .cell_layout import CellLayout
from .cell_reading import cap_information, choose_bandwidth, linearise
from .cell_sums import CellSums
from .local import fill_between
from .pooling import scales
from .profile import Profile

_MAX_ROUNDS = 60
"""A curve that is still moving after this many rounds is reported as unconverged."""
_FIRST_ROUNDS = 3
"""A fit from scratch takes at least this many rounds, and one more if it has a scale to find."""
_SETTLED = 0.02
"""The root mean square step, in units of one row's noise, that reading can take linearly."""
_CONVERGED = 0.2
"""A longer step than this, left over at the end, is reported."""
_SETTLED_ANYWHERE = 0.2
"""The longest step, in standard errors, where J is too rough to trust with a longer one."""
_TUNING_ROUNDS, _FAR = 12, 0.1
"""The bandwidth follows the curve for at most the first number of rounds, while its steps are
longer than the second."""
_DAMPING = (0.1, 8.0)
"""The range of the damping, which starts at 1 from scratch and else at its least."""
_GROWTH, _WIDEST = 1.5, 2
"""A cell's bound grows by this factor while its steps keep their sign, up to this multiple."""
_WINDOW_SHARE, _FREE_ROWS = 0.25, 3
"""A cell may take this share of its window's weight, and this many rows, before the next refit."""
_NOISE_IN_SCALES = 2
"""One row's noise, over the geometric mean of the absolute residuals."""
_BOUNDS = {"scaled": 2, "custom": 3, "other": 100}
"""The bound on a step, in units of one row's noise, where the equation has no trust radius."""
_ROUNDINGS = 1e3
"""The noise counts as at least this many roundings of θ."""


class _Round(NamedTuple):
    """The sums at one curve, and the curve and scale that they ask for."""

    outcome: Outcome
    centre: Array
    scale: Array | None
    bandwidth: Array
    damping: Array
    radius: Array
    step: Array
    distance: Array
    """The root mean square of the step, in units of one row's noise."""
    worst: Array
    """The longest step anywhere, in standard errors."""


class _Units(NamedTuple):
    """For each cell: the change in θ that matters, the bound on a step, and a stand-in for the
    information that is of its average size but does not vanish where U is flat."""

    unit: Array
    bound: Array
    damper: Array


def local_scoring(
    layout: CellLayout, parts: Sequence[Remainder], pool: Pool, size: SampleSize, phase: Phase
) -> Outcome:
    """Returns the sums of the remainders and the pool about a reference curve that has settled."""
    equation, lead, rows = layout.equation, parts[0].stats, pool.rows()
    free, whole = np.array(layout.partition.free), parts[0].whole.total
    # In the length of a step, each row at hand counts once, so that a new stretch of x is not lost
    # among the old.
    mass = jax.ops.segment_sum(rows.own_weight, layout.cell_of(lead, rows)[0], layout.cells)
    mass = jnp.where(rows.count > 0, mass, whole.weight)
    variance = rows.average((rows.y - rows.average(rows.y)) ** 2) if equation.custom else 0.0
    mass, deviation = lax.stop_gradient((ratio(mass, total(mass)), variance))
    prior = RIDGE_PRIOR * size.mean_weight if equation.saturates else None

    def improve(k: Any, last: _Round) -> _Round:
        """Sums the pool about the last round's curve, and smooths those sums to get the next."""
        stats, shrinkages = _move_to_curve(layout, parts, last, size)
        stats = combine_remainders(layout, parts, stats, shrinkages)
        stats = stats.add(sum_rows(layout, stats, pool, size, True).unpack())
        sums, scale = linearise(layout, stats.sums, stats.centre), None
        if equation.scaled:
            floor = least_scale(
                layout.theta(stats, rows)[0][..., 0], rows, stats.tuning.least_scale
            )
            stats, scale = (
                stats.with_tuning(least_scale=floor),
                scales(sums, size.mean_weight, floor),
            )
            units = _units_of_scale(layout, sums, stats, scale)
        else:
            units = _units(equation, sums, stats.centre, jnp.sqrt(deviation))
        damped = sums
        if equation.scaled or equation.custom:
            damped = replace(sums, information=sums.information + last.damping * units.damper)

        # An overstated J makes a rough curve look like signal. A custom J may be 0 without it.
        judged = cap_information(layout, sums if equation.scaled else damped, stats)
        first = (k == 0) & ~(phase.held & (last.bandwidth > 0))
        bandwidth = rarely(
            first | (phase.fresh & (last.distance > _FAR) & (k < _TUNING_ROUNDS)),
            lambda: choose_bandwidth(layout, judged, stats, size, layout.degree, None, True),
            last.bandwidth,
        )
        smoothed, widen = cap_information(layout, damped, stats), layout.schedule is None
        fit = layout.partition.fit(
            smoothed, stats.centre, bandwidth, layout.degree, prior, widen=widen
        )
        tried = last._replace(
            outcome=Outcome(stats, phase.held, shrinkages), scale=scale, bandwidth=bandwidth
        )
        return _take_step(layout, tried, fit, units, mass, size)

    def going(k: Any, last: _Round) -> Any:
        early = phase.fresh & (k < _FIRST_ROUNDS + equation.scaled)
        moving = (last.distance > _SETTLED) | (equation.scaled & (last.worst > _SETTLED_ANYWHERE))
        return (k == 0) | ((moving | early) & ~phase.held)

    centre = lead.centre
    for part in parts[1:]:
        alone = (~whole.occupied & part.whole.total.occupied)[:, None]
        centre = centre.at[:, free].set(jnp.where(alone, part.stats.centre, centre)[:, free])
    start = _Round(
        outcome=Outcome(lead, jnp.asarray(False), [jnp.ones(layout.cells)] * len(parts)),
        centre=centre,
        scale=lead.tuning.scale,
        bandwidth=ratio(lead.tuning.bandwidth, lead.tuning.width),
        damping=jnp.where(phase.fresh, jnp.ones(()), _DAMPING[0]),
        radius=jnp.ones((layout.cells, len(free))),
        step=jnp.zeros((layout.cells, len(free))),
        distance=jnp.ones(()),
        worst=jnp.ones(()),
    )
    return iterate(going, improve, start, _MAX_ROUNDS).outcome


def _move_to_curve(
    layout: CellLayout, parts: Sequence[Remainder], last: _Round, size: SampleSize
) -> tuple[Statistics, list[Array]]:
    """Returns the first part with the round's curve and scale, and each part's shrinkage there."""
    equation, stats = layout.equation, replace(parts[0].stats, centre=last.centre)
    if equation.scaled:
        # U must be smooth over the estimate's own noise, or every refit moves rows across its
        # bend. So its width follows the rows that a typical curve needs to be as noisy as this.
        tuning = stats.tuning
        windows = ratio(tuning.locate(tuning.high) - tuning.locate(tuning.low), last.bandwidth)
        rows = size.final / jnp.maximum(2 * lax.stop_gradient(windows) / CURVE_COMPLEXITY, 1)
        stats = stats.with_tuning(scale=last.scale, rows=rows)

    def factor(part: Remainder) -> Array:
        old = part.stats
        radius = _trust_radii(equation, old.centre)[:, 0]
        if equation.scaled:
            width, broad = layout.widths(old, old.tuning.scale)
            radius = width if broad is None else broad
        step = (stats.centre - old.centre).reshape(layout.cells, -1, equation.dimension)[..., 0]
        distance = jnp.sqrt(lax.stop_gradient(total(step**2))) / radius
        return shrinkage(part, distance, stats.tuning.scale)

    return stats, [factor(part) if layout.keep else jnp.ones(layout.cells) for part in parts]


def _take_step(
    layout: CellLayout, last: _Round, fit: Profile, units: _Units, mass: Array, size: SampleSize
) -> _Round:
    """Moves the curve toward the fit, as far as is safe, and sets the bounds for the next round."""
    (stats, held, shrinkages), free = last.outcome, np.array(layout.partition.free)
    occupied, unit, bound = stats.sums.occupied, units.unit[:, free], units.bound[:, free]
    wanted = jnp.where(occupied[:, None], fit.step[:, free], 0)
    turn = ratio(wanted, unit) * ratio(last.step, unit)
    radius = jnp.where(turn < 0, last.radius / 2, jnp.minimum(_GROWTH * last.radius, _WIDEST))
    taken = wanted.clip(-radius * bound, radius * bound)
    steps = ratio(fit.step.at[:, free].set(taken), jnp.tile(units.unit, (1, 1 + layout.features)))
    squared = largest(weigh(mass, steps**2))
    if last.scale is not None:
        squared += weigh(mass, (jnp.log(last.scale / stats.tuning.scale) / _NOISE_IN_SCALES) ** 2)
    distance = jnp.sqrt(lax.stop_gradient(squared))
    common = fit.step / jnp.maximum(distance if layout.equation.linked else 0, 1)

    support = fill_between(fit.support[:, None], occupied, beyond=0)[:, 0]
    stats = stats.with_tuning(
        allowance=stats.sums.weight + _WINDOW_SHARE * support + _FREE_ROWS * size.mean_weight,
        settled_score=lax.stop_gradient(layout.by_stretch(stats.sums.score)),
        bandwidth=lax.stop_gradient(last.bandwidth) * stats.tuning.width,
    )
    turned = weigh(mass, turn).sum() < 0
    return last._replace(
        outcome=Outcome(stats, held | (distance <= _CONVERGED), shrinkages),
        centre=fill_between(stats.centre + common.at[:, free].set(taken), occupied),
        damping=jnp.where(turned, 2 * last.damping, last.damping / 2).clip(*_DAMPING),
        radius=radius,
        step=wanted,
        distance=distance,
        worst=largest(steps[:, 0] ** 2 * fit.support / size.mean_weight) ** 0.5,
    )


def _units_of_scale(layout: CellLayout, sums: CellSums, stats: Statistics, scale: Array) -> _Units:
    """Returns the units from each cell's own scale, which ties can make vary a thousandfold."""
    layout, meat, stats, scale = lax.stop_gradient((layout, sums.meat, stats, scale))
    noise, (width, _) = _NOISE_IN_SCALES * scale, layout.widths(stats, scale)
    # U's typical size, from a row that far out on each side.
    above, below = (
        jax.vmap(layout.equation.score)(
            jnp.zeros_like(noise), unchecked({"y": side * noise}), width
        )
        for side in (1, -1)
    )
    damper = meat * ratio(1.0, noise * jnp.sqrt(-above * below))[:, None, None]
    return _Units(noise[:, None], _BOUNDS["scaled"] * noise[:, None], damper)


def _units(equation: Equation, sums: CellSums, centre: Array, deviation: Array) -> _Units:
    """Returns the units for an equation with no scale, from one row's noise over all the cells."""
    dimension = equation.dimension
    sums, theta = lax.stop_gradient((sums, centre[:, :dimension]))
    meat, information = (
        total(diagonal(m)[:, :dimension], 0) for m in (sums.meat, sums.information)
    )
    spread = jnp.sqrt(ratio(jnp.abs(meat), total(sums.weight_squared))) * total(sums.weight)
    noise = ratio(spread, jnp.abs(information), jnp.inf)
    noise = jnp.where(deviation > 0, jnp.minimum(noise, 2 * deviation), noise)
    noise = jnp.where(jnp.isinf(noise), 1, noise)
    root = jnp.tile(jnp.sqrt(ratio(spread, noise * jnp.abs(meat))), centre.shape[1] // dimension)
    sign = jnp.tile(jnp.where(information < 0, -1, 1), centre.shape[1] // dimension)
    damper = sums.meat * jnp.outer(sign * root, root)[None]

    noise = jnp.maximum(noise[None], _ROUNDINGS * jnp.finfo(theta.dtype).eps * jnp.abs(theta))
    radius = _trust_radii(equation, theta)
    far = _BOUNDS["custom" if equation.custom else "other"] * noise
    return _Units(jnp.minimum(noise, radius), jnp.where(jnp.isinf(radius), far, radius), damper)


def _trust_radii(equation: Equation, centre: Array) -> Array:
    """Returns the trust radii of an equation that has no scale, as cells × components."""
    theta = centre[:, : equation.dimension]
    return jnp.broadcast_to(equation.trust_radius(theta, jnp.ones(())), theta.shape)
