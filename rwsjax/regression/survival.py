"""A Cox model's last passes, and its chances of survival. It runs on the host."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..backend.floats import ratio
from ..backend.trees import replace
from ..engine.keyed import Whole, last_before
from ..engine.risk import at_places
from ..engine.sums import SampleSize
from ..rows.rows import Rows
from .estimate import Estimate
from .hazard import Exposure, Hazard
from .last_pass import Sandwich

_MOST_PASSES, _STILL = 15, 2e-3
"""The passes end when the last has changed no coefficient's part of θ, and the cumulative hazard,
by the second number."""


def _sum_up(layout: Hazard, stats: Any, exposure: Exposure, sandwich: Sandwich, rows: Rows) -> Any:
    return (
        Whole(layout.risk_sets(stats, rows)),
        layout.exposed(stats, exposure, rows),
        sandwich.add_up(rows),
    )


def of_all_rows(
    layout: Hazard, stats: Any, size: SampleSize, add_up: Callable[[Any], Any]
) -> tuple[Any, bool]:
    """Returns the statistics of all the rows about their estimate, and whether that was found.

    Each pass is an exact Newton step. It finds J and the meat with the baseline from before it.
    """
    read: Any = layout.for_reading(stats, size)
    for _ in range(_MOST_PASSES):
        step = layout.newton_step(read, size, roughly=False)[1]
        estimate, centre = layout.estimate(read, size, 0, None), read.centre + step
        exposure = Exposure.of(read.tables.follow(step).baseline())
        stats = replace(stats, centre=centre, tables=None)
        estimate = estimate._replace(solution=estimate.solution._replace(value=centre))
        sandwich, read = Sandwich(layout, stats, estimate, exposure), None
        whole, exposed, scores = add_up(partial(_sum_up, layout, stats, exposure, sandwich))
        risk, whole = whole.sums.settled(), None
        risk = replace(risk, correction=exposed - risk.exposed(risk.hazards(exposure.baseline)))
        findings = {k: np.asarray(v, float) for k, v in sandwich.findings(scores).items()}
        stats = replace(
            stats, tables=risk, review=replace(stats.review, current=np.True_, **findings)
        )
        before, exposure, sandwich = exposure.hazard, None, None  # type: ignore[assignment]
        read, baseline = layout.for_reading(stats, size), risk.baseline()
        step = layout.newton_step(read, size, roughly=False)[1] * layout.coordinates(stats).extent
        drift = (
            np.abs(baseline.running(baseline.jump) - before).sum()
            if len(before) == len(baseline.jump)
            else np.inf
        )
        if np.abs(step).max() < _STILL and drift <= _STILL * before.sum():
            return stats, True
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
