"""A Cox model's last passes, and its chances of survival. It runs on the host."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..backend.floats import ratio
from ..backend.trees import replace
from ..engine.chunks import sum_in_chunks
from ..engine.keyed import Whole, last_before
from ..engine.risk import at_places
from ..engine.sums import SampleSize
from ..rows.rows import Rows
from .estimate import Estimate
from .hazard import STILL, Exposure, Hazard
from .large_term import AddUp
from .last_pass import Sandwich

_MOST_PASSES = 15

_FAR = 0.2
"""A one-pass fit is no start if a coefficient's part of θ may be off by this."""

_EXACT = 1e-4
"""Sums that are within this many standard errors of the rows' own are not made again."""


def _sum_up(
    layout: Hazard, stats: Any, exposure: Exposure, sandwich: Sandwich, anew: bool, rows: Rows
) -> Any:
    def of_a_piece(own: Rows) -> Any:
        sums = Whole(layout.risk_sets(stats, own)) if anew else None
        return sums, layout.exposed(stats, exposure, own), sandwich.add_up(own)

    return sum_in_chunks(of_a_piece, rows, layout.chunk)


def _step(layout: Hazard, read: Any, size: SampleSize) -> Any:
    """Returns Newton's step toward the estimate, which keeps to any constraint."""
    if layout.is_constrained:
        return layout.shortened(
            read, layout.estimate(read, size, 0, None).solution.value - read.centre
        )
    return layout.newton_step(read, size, roughly=False)[1]


def _with_a_pass(layout: Hazard, read: Any, size: SampleSize, step: Any, add_up: AddUp) -> Any:
    """Returns the statistics of all the rows after a step, and the cumulative hazard from
    before the pass, with which that has found J and the meat."""
    estimate = layout.estimate(read, size, 0, None)
    anew = read.review.current or not (
        layout.is_still(read, step) and layout.lag_of(read, size, estimate) < _EXACT
    )
    centre, risk = (
        (read.centre + step, read.tables.follow(step)) if anew else (read.centre, read.tables)
    )
    exposure, stats = Exposure.of(risk.baseline()), replace(read, centre=centre, tables=None)
    estimate = estimate._replace(solution=estimate.solution._replace(value=centre))
    sandwich = Sandwich(layout, stats, size, estimate, exposure)
    whole, exposed, scores = add_up(partial(_sum_up, layout, stats, exposure, sandwich, anew))
    risk = whole.sums.settled() if anew else risk
    risk = replace(risk, correction=exposed - risk.exposed(risk.hazards(exposure.baseline)))
    findings = {k: np.asarray(v, float) for k, v in sandwich.findings(scores).items()}
    review = replace(stats.review, current=np.True_, **findings)
    return replace(stats, tables=risk, review=review), exposure.hazard if anew else None


def _is_near(layout: Hazard, read: Any, size: SampleSize) -> bool:
    """Says whether the one-pass fit is near enough to the answer for plain Newton steps."""
    if not layout.is_sound(read):
        return False
    inverse = layout.estimate(read, size, 0, None).solution.inverse.matrix
    return bool(np.abs(inverse @ read.tables.lag * layout.coordinates(read).extent).max() < _FAR)


def _from_nothing(layout: Hazard, stats: Any, size: SampleSize, add_up: AddUp) -> Any:
    """Returns the statistics near the estimate, by a search from 0 that reads the rows at each
    step."""
    start = replace(stats, centre=0 * stats.centre, tables=None)

    def tables_at(centre: Any) -> Any:
        return add_up(partial(_risk_sets, layout, replace(start, centre=centre))).sums.settled()

    return layout.search(start, size, tables_at, 1.0, 0)


def _risk_sets(layout: Hazard, stats: Any, rows: Rows) -> Whole:
    return Whole(layout.risk_sets(stats, rows))


def of_all_rows(layout: Hazard, stats: Any, size: SampleSize, add_up: AddUp) -> tuple[Any, bool]:
    """Returns the statistics of all the rows about their estimate, and whether that was found.

    The passes end when the last has changed neither θ nor the cumulative hazard.
    """
    read = layout.for_reading(stats, size)
    if not _is_near(layout, read, size):
        read = _from_nothing(layout, stats, size, add_up)
    step, share = _step(layout, read, size), 1.0
    for _ in range(_MOST_PASSES):
        found, before = _with_a_pass(layout, read, size, share * step, add_up)
        stats = replace(stats, centre=found.centre, tables=found.tables, review=found.review)
        if before is None:
            return stats, True
        read, baseline = layout.for_reading(stats, size), found.tables.baseline()
        drift = (
            np.abs(baseline.running(baseline.jump) - before).sum()
            if len(before) == len(baseline.jump)
            else np.inf
        )
        last, step = step, _step(layout, read, size)
        if drift <= STILL * before.sum() and layout.is_still(read, step):
            return stats, True
        # Penalties that are chosen at each centre can swing to and fro, and shorter steps end that.
        share /= 2 if (2 * step + last) @ read.sums.information @ last < 0 else 1
    return stats, False


class LogHazard(NamedTuple):
    """The log of the cumulative hazard at some points."""

    value: Any
    variance: Any
    inverse_df: Any
    late: Any
    """Marks the points whose time is after the last of their stratum's rows."""


def log_hazard(layout: Hazard, stats: Any, estimate: Estimate, design: Any, keys: Any) -> LogHazard:
    """Returns the log of the cumulative hazard at a design, for these pairs of a stratum and a
    time. It is NaN for a stratum with no rows."""
    risk, fit = stats.tables, estimate.solution
    exposure = Exposure.of(found := risk.baseline())
    places = last_before(found.keys, keys)
    hazard, mean, noise = (
        at_places(a, places) for a in (*exposure[1:], found.running(found.squared))
    )
    mean = ratio(mean, hazard[:, None])
    gradient = (design - mean) * (hazard > 0)[:, None]
    value = np.log(hazard) + design @ fit.value - mean @ (fit.value - stats.centre)
    variance = np.einsum("ij,ij->i", gradient @ estimate.errors.covariance, gradient)
    extra, inverse_df = estimate.errors.allowance(gradient, variance)
    ends = np.column_stack([keys[:, 0], np.full(len(keys), np.inf)])
    each = (
        at_places(own.keys[:, 1] + 1, last_before(own.keys, ends)) - 1 for own in risk.kinds[:2]
    )
    last = np.maximum(*each)
    known = (last >= 0) & (keys[:, 1] >= 0) & fit.inverse.identifies(gradient)
    noise = ratio(noise, hazard**2) * stats.sums.meat[0, 0] / stats.sums.curvature[0]
    return LogHazard(
        np.where(known, value, np.nan),
        variance + extra + noise,
        inverse_df,
        known & (keys[:, 1] > last),
    )
