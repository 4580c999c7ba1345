"""Local scoring: the reference curve of a cell model whose sums depend on it.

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

from ...data.batch import unchecked
from ...data.rows import Rows
from ...estimation.design import RIDGE_PRIOR
from ...estimation.equation import CURVE_COMPLEXITY, Equation
from ...estimation.model import Outcome, Phase, Remainder
from ...estimation.remainder import gathered, least_scale_at, trust_after
from ...estimation.sample_size import SampleSize
from ...estimation.statistics import Statistics
from ...numerics.floats import ratio
from ...numerics.linalg import diagonal
from ...numerics.xla.control import iterate, rarely
from ...numerics.xla.reductions import largest, total, weigh
from ...numerics.xla.stages import fetched, stage
from ...smoothing.cell_sums import CellSums
from ...smoothing.local import fill_between
from ...smoothing.pooling import scales
from ...smoothing.profile import Profile
from .smoother import Smoother

_MAX_ROUNDS = 60
"""A curve that is still moving after so many is reported as unconverged."""
_FIRST_ROUNDS = 3
"""A fit from scratch takes at least so many, and one more if it has a scale to find."""
_SETTLED = 0.02
"""The root mean square step, in units of one row's noise, that reading can take linearly."""
_CONVERGED = 0.2
"""A longer step than this, left over at the end, is reported."""
_SETTLED_ANYWHERE = 0.2
"""The longest step, in standard errors, where J is too rough to trust with a longer one."""
_TUNING_ROUNDS, _FAR = 12, 0.1
"""The bandwidth follows the curve for at most so many rounds, while its steps are this long."""
_DAMPING = (0.1, 8.0)
"""The range of the damping, which starts at 1 from scratch and else at its least."""
_GROWTH, _WIDEST = 1.5, 2
"""A cell's bound grows by this factor while its steps keep their sign, up to this multiple."""
_WINDOW_SHARE, _FREE_ROWS = 0.25, 3
"""A cell may take this share of its window's weight, and so many rows, before the next refit."""
_NOISE_IN_SCALES = 2
"""One row's noise, over the geometric mean of the absolute residuals."""
_BOUNDS = {"scaled": 2, "custom": 3, "other": 100}
"""The bound on a step, in units of one row's noise, where the equation has no trust radius."""
_ROUNDINGS = 1e3
"""The noise counts as at least so many roundings of θ."""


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
    worst: Array


class _Units(NamedTuple):
    """For each cell: the change in θ that matters, the bound on a step, and a stand-in for the
    information that is of its average size but does not vanish where U is flat."""

    unit: Array
    bound: Array
    damper: Array


def local_scoring(
    model: Smoother, parts: Sequence[Remainder], rows: Rows, size: SampleSize, phase: Phase
) -> Outcome:
    """The remainders' and the rows' sums about a settled curve. A driver."""
    start, mass, deviation, ridge = _first_round(model, parts, rows, size, phase.fresh)
    scaled = model.equation.scaled

    def improve(last: _Round, k: Any) -> _Round:
        stats, trusts = _at_the_curve(model, parts, last, size)
        stats = rarely(~phase.complete, lambda: gathered(model, parts, stats, trusts), stats)
        more = model.sums(stats, rows, size)
        if scaled:
            stats = stats.tuned(least_scale=least_scale_at(model, stats, rows))
        stats, judged, sums, scale, units = _damped(
            model, stats, more, size, last.damping, deviation
        )

        bandwidth, distance = fetched((last.bandwidth, last.distance))
        first = (k == 0) & ~(phase.held & (bandwidth > 0))
        bandwidth = rarely(
            first | (phase.fresh & (distance > _FAR) & (k < _TUNING_ROUNDS)),
            lambda: model.bandwidth(judged, stats, size, model.degree, None, True),
            last.bandwidth,
        )
        fit = model.profile(
            sums, stats.centre, bandwidth, ridge, model.degree, model.schedule is None
        )
        tried = last._replace(outcome=Outcome(stats, phase.held, trusts), scale=scale)
        return _stepped(model, tried._replace(bandwidth=bandwidth), fit, units, mass, size)

    def going(last: _Round, k: Any) -> Any:
        distance, worst = fetched((last.distance, last.worst))
        early = phase.fresh & (k < _FIRST_ROUNDS + scaled)
        moving = (distance > _SETTLED) | (scaled & (worst > _SETTLED_ANYWHERE))
        return (k == 0) | ((moving | early) & ~phase.held)

    return iterate(going, improve, start, _MAX_ROUNDS).outcome


@stage
def _first_round(
    model: Smoother, parts: Sequence[Remainder], rows: Rows, size: SampleSize, fresh: Array
) -> tuple[_Round, Array, Array, Array]:
    """The start; each cell's share in the length of a step; y's deviation; and the ridge prior."""
    lead, free = parts[0].stats, np.array(model.partition.free)
    # Each row at hand counts once, so that a new stretch of x is not lost among the old.
    mass = jax.ops.segment_sum(rows.own_weight, model.cell_of(lead, rows)[0], model.cells)
    mass = jnp.where(rows.count > 0, mass, parts[0].whole.weight)
    deviation = jnp.zeros(())
    if model.equation.custom:
        deviation = jnp.sqrt(rows.average((rows.y - rows.average(rows.y)) ** 2))
    centre = lead.centre
    for part in parts[1:]:
        alone = (~parts[0].whole.occupied & part.whole.occupied)[:, None]
        centre = centre.at[:, free].set(jnp.where(alone, part.stats.centre, centre)[:, free])
    start = _Round(
        outcome=Outcome(lead, jnp.asarray(False), [jnp.ones(model.cells)] * len(parts)),
        centre=centre,
        scale=lead.tuning.scale,
        bandwidth=ratio(lead.tuning.bandwidth, lead.tuning.width),
        damping=jnp.where(fresh, 1.0, _DAMPING[0]),
        radius=jnp.ones((model.cells, len(free))),
        step=jnp.zeros((model.cells, len(free))),
        distance=jnp.ones(()),
        worst=jnp.ones(()),
    )
    mass, deviation = lax.stop_gradient((ratio(mass, total(mass)), deviation))
    return start, mass, deviation, RIDGE_PRIOR * size.mean_weight


@stage
def _at_the_curve(
    model: Smoother, parts: Sequence[Remainder], last: _Round, size: SampleSize
) -> tuple[Statistics, list[Array]]:
    """The leading part at the round's curve and scale, and the trust in each part there."""
    equation, stats = model.equation, replace(parts[0].stats, centre=last.centre)
    if equation.scaled:
        # U must be smooth over the estimate's own noise, or every refit moves rows across its
        # bend. So its width follows the rows that a typical curve needs to be as noisy as this.
        tuning = stats.tuning
        windows = ratio(tuning.locate(tuning.high) - tuning.locate(tuning.low), last.bandwidth)
        rows = size.final / jnp.maximum(2 * lax.stop_gradient(windows) / CURVE_COMPLEXITY, 1)
        stats = stats.tuned(scale=last.scale, rows=rows)

    def trust(part: Remainder) -> Array:
        old = part.stats
        radius = _trust_radii(equation, old.centre)[:, 0]
        if equation.scaled:
            width, broad = model.widths(old, old.tuning.scale)
            radius = width if broad is None else broad
        step = (stats.centre - old.centre).reshape(model.cells, -1, equation.dimension)[..., 0]
        distance = jnp.sqrt(lax.stop_gradient(total(step**2))) / radius
        return trust_after(part, distance, stats.tuning.scale)

    return stats, [trust(part) if model.keep else jnp.ones(model.cells) for part in parts]


@stage
def _damped(
    model: Smoother,
    stats: Statistics,
    more: Any,
    size: SampleSize,
    damping: Array,
    deviation: Array,
) -> tuple[Statistics, Any, Any, Array | None, _Units]:
    """With the rows' sums; those to choose a bandwidth by, and to smooth; the scale; the units."""
    equation, stats = model.equation, stats.add(more)
    sums, scale = model.linearised(stats.sums, stats.centre), None
    if equation.scaled:
        scale = scales(sums, size.mean_weight, stats.tuning.least_scale)
        units = _units_of_scale(model, sums, stats, scale)
    else:
        units = _units(equation, sums, stats.centre, deviation)
    damped = sums
    if equation.scaled or equation.custom:
        damped = replace(sums, information=sums.information + damping * units.damper)
    # An overstated J makes a rough curve look like signal. A custom J may be 0 without it.
    judged = model.levelled(sums if equation.scaled else damped, stats)
    return stats, judged, model.levelled(damped, stats), scale, units


@stage
def _stepped(
    model: Smoother, last: _Round, fit: Profile, units: _Units, mass: Array, size: SampleSize
) -> _Round:
    """With the curve moved toward the fit, as far as is safe."""
    (stats, held, trusts), free = last.outcome, np.array(model.partition.free)
    occupied, unit, bound = stats.sums.occupied, units.unit[:, free], units.bound[:, free]
    wanted = jnp.where(occupied[:, None], fit.step[:, free], 0)
    turn = ratio(wanted, unit) * ratio(last.step, unit)
    radius = jnp.where(turn < 0, last.radius / 2, jnp.minimum(_GROWTH * last.radius, _WIDEST))
    taken = wanted.clip(-radius * bound, radius * bound)
    steps = ratio(fit.step.at[:, free].set(taken), jnp.tile(units.unit, (1, 1 + model.features)))
    squared = largest(weigh(mass, steps**2))
    if last.scale is not None:
        squared += weigh(mass, (jnp.log(last.scale / stats.tuning.scale) / _NOISE_IN_SCALES) ** 2)
    distance = jnp.sqrt(lax.stop_gradient(squared))
    common = fit.step / jnp.maximum(distance if model.equation.linked else 0, 1)

    support = fill_between(fit.support[:, None], occupied, beyond=0)[:, 0]
    stats = stats.tuned(
        allowance=stats.sums.weight + _WINDOW_SHARE * support + _FREE_ROWS * size.mean_weight,
        settled_score=lax.stop_gradient(model.by_stretch(stats.sums.score)),
        bandwidth=lax.stop_gradient(last.bandwidth) * stats.tuning.width,
    )
    turned = weigh(mass, turn).sum() < 0
    return last._replace(
        outcome=Outcome(stats, held | (distance <= _CONVERGED), trusts),
        centre=fill_between(stats.centre + common.at[:, free].set(taken), occupied),
        damping=jnp.where(turned, 2 * last.damping, last.damping / 2).clip(*_DAMPING),
        radius=radius,
        step=wanted,
        distance=distance,
        worst=largest(steps[:, 0] ** 2 * fit.support / size.mean_weight) ** 0.5,
    )


def _units_of_scale(model: Smoother, sums: CellSums, stats: Statistics, scale: Array) -> _Units:
    """From each cell's own scale: ties can make it vary by orders of magnitude."""
    model, meat, stats, scale = lax.stop_gradient((model, sums.meat, stats, scale))
    noise, (width, _) = _NOISE_IN_SCALES * scale, model.widths(stats, scale)
    # U's typical size, from a row that far out on each side.
    above, below = (
        jax.vmap(model.equation.score)(jnp.zeros_like(noise), unchecked({"y": side * noise}), width)
        for side in (1, -1)
    )
    damper = meat * ratio(1.0, noise * jnp.sqrt(-above * below))[:, None, None]
    return _Units(noise[:, None], _BOUNDS["scaled"] * noise[:, None], damper)


def _units(equation: Equation, sums: CellSums, centre: Array, deviation: Array) -> _Units:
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
    """cells × components, for an equation that has no scale."""
    theta = centre[:, : equation.dimension]
    return jnp.broadcast_to(equation.trust_radius(theta, jnp.ones(())), theta.shape)
