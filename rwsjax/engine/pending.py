"""A regression between refits: rows are summed at a fixed centre, and their score is *pending*.

A refit is due when the step that this score asks for is too long to take linearly.
"""

from typing import Any

from jax import Array

from ..backend.arrays import xp
from ..backend.floats import ratio
from ..backend.linalg import apply, diagonal
from ..backend.reductions import largest
from ..backend.trees import replace
from .layout import Phase, Statistics
from .renewal import Regression, Renewal
from .sums import SampleSize

_SLACK, _SLACK_WHILE_EXACT = 0.3, 0.15
"""Rows linearised a step away miss about step²/2 each. So a pending step of 0.3·n^(−1/4) trust
radii leaves an error of 0.05 standard errors. While every row is kept, it is held to a quarter of
that."""

_LINEAR_SLACK, _LINEAR_SLACK_OF_A_CURVE = 0.1, 0.25
"""Where U is linear, only the meat minds a pending step: by 1% at the first share of the noise. A
curve's longest step is at one sparse end, where the meat is far rougher than that."""

_ANY_STEP, _FINITE = 1e10, 1e30
"""The sensitivity of a column that has not varied, and a bound on any that float32 can hold."""


def add(
    layout: Regression, stats: Statistics, more: Any, size: SampleSize
) -> tuple[Statistics, Array]:
    """Implements `Layout.add`. Returns the statistics with the rows' sums added at the centre, and
    their `refit_ratio`."""
    stats = stats.add(replace(more, pending_score=more.score))
    return stats, refit_ratio(layout, stats, size)


def refit_ratio(layout: Regression, stats: Statistics, size: SampleSize) -> Array:
    """Returns the largest entry of the pending step divided by its tolerance. It is infinite if a
    sum has overflowed."""
    sums = stats.sums
    step = xp.abs(apply(stats.tuning.sensitivity, sums.pending_score))
    finite = xp.isfinite(step + diagonal(sums.meat))
    step = xp.where(layout.evidence(sums, size).informed[..., None], step, 0)
    return largest(xp.where(finite, step, xp.inf).ravel())


def reset_pending(
    layout: Regression, stats: Statistics, solved_with: Array | None, size: SampleSize, phase: Phase
) -> Statistics:
    """Returns the statistics after a solve, with a new pending score and a new `sensitivity`.

    The pending score is what the equation has gained by the change from the penalties that it was
    `solved_with` to those of `stats`, and is 0 if it has none. The sensitivity turns a pending
    score into its Newton step, divided by the step that calls for a refit.
    """
    stats = stats.map_sums(lambda sums: replace(sums, pending_score=xp.zeros_like(sums.score)))
    if layout.solves_each_batch and solved_with is None:
        return stats
    sums, problem = stats.sums, Renewal(layout=layout, stats=stats, size=size)
    if solved_with is not None:
        each = (stats.with_tuning(penalty=solved_with), stats)
        old, new = (layout.restraint(own, size, sums).penalty for own in each)
        assert old is not None and new is not None
        stats = stats.add(sums.only(pending_score=xp.stop_gradient((old - new) @ stats.centre)))
    _, slope, free = problem.restrain(stats.centre, sums.score, sums.information, sums)
    inverse = problem.divide(slope, None)
    inverse = inverse if free is None else xp.where(free[None], inverse, 0)
    (rows, noise, mass, _), extent = layout.evidence(sums, size), problem.extent
    rows = rows[..., None]
    if layout.keep:
        # Kept rows mend a longer step later, so only the rows behind each coefficient count.
        inflation = xp.abs(diagonal(inverse) * problem._each(mass)) * extent**2
        rows = rows / xp.maximum(xp.nan_to_num(inflation), 1)
    radius = xp.minimum(noise, problem.trust_radius)
    exact = phase.exact & phase.has_room & (not layout.equation.spiky)
    if layout.equation.linked:
        # The error in standard errors goes as step²/(trust radius · noise).
        radius = xp.where(exact, xp.sqrt(noise * problem.trust_radius).clip(max=2 * radius), radius)
    slack: Any = xp.where(exact, _SLACK_WHILE_EXACT, _SLACK) * xp.rsqrt(xp.sqrt(rows + 1))
    if layout.equation.linear:
        curve = stats.tuning.penalty is not None or stats.centre.ndim > 1
        slack = _LINEAR_SLACK_OF_A_CURVE if curve else _LINEAR_SLACK
    allowed = slack * problem._each(radius)
    per_step = ratio(xp.where(extent > 0, extent, _ANY_STEP), allowed, _ANY_STEP)
    sensitivity = xp.nan_to_num(xp.stop_gradient(per_step[..., None] * inverse), nan=_ANY_STEP**2)
    return stats.with_tuning(sensitivity=sensitivity.clip(-_FINITE, _FINITE))
