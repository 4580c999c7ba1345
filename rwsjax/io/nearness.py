"""How near a fit is to that of all its rows, and so whether another pass is worth making."""

import math
from typing import Any

import numpy as np

from ..backend.floats import ratio
from ..inference.reading import Reading
from ..regression.covariance import Trials
from ..regression.tabled import Tabled

NEAR_ENOUGH = 0.005
"""The approximation, in standard errors, at which no further pass is made."""

_SAME_DEVIANCE = 0.03
"""Nor is one made for a deviance with this standard deviation."""

_SAME_VARIANCE = 0.01
"""Nor for variances that may be off by this share."""

_SAME_THETA = 0.003
"""Nor for a large term whose rows' θ have moved by this much, as a root mean square."""

_ROWS_OF_A_MOVE = 20
"""The meat of a column of n rows that came in several batches may be off by this number over n."""

_STILL = 1e-9
"""Moves that change the squared residuals by under this share are rounding."""


def error_of(reading: Reading) -> float:
    """Returns the fit's error divided by the error that calls for another pass."""
    layout, stats, encoder = reading.layout, reading.fit.stats, reading.model.encoder
    grouped = encoder and encoder.clustered and encoder.book.clusters is not None
    if encoder and wants_a_meat(reading.model) and (layout.large or layout.equation.linear):
        return 0.0 if layout.equation.linear else error_of_effects(reading)
    if stats.effects is not None:
        # Clusters that each have a group of their own have exact errors after one pass.
        if not (grouped or stats.effects.reread):
            return math.inf
        staleness = 0 if grouped else float(reading.large.staleness)
        return max(error_of_effects(reading), 2 * staleness)
    if reading.moved_share is not None:
        return 2 * _error_of_meat(reading) / _SAME_VARIANCE  # That guess can be half the truth.
    if layout.equation.linear:
        return 0.0
    error = max(reading.approximation / NEAR_ENOUGH, reading.deviance_error / _SAME_DEVIANCE)
    step = _last_step(reading) / _SAME_VARIANCE if encoder and layout.equation.linked else 0
    # Toward a root at infinity the steps never shorten.
    return step if step > max(error, 1) and not reading.separated.any() else error


def error_of_effects(reading: Reading) -> float:
    """Does the same as `error_of`, for a large term. J is stale by about as much as θ has moved."""
    if reading.layout.equation.linear:
        return 0.0
    moved = reading.large.travel / reading.fit.stats.sums.curvature[0]
    return max(reading.approximation / NEAR_ENOUGH, math.sqrt(abs(moved)) / _SAME_THETA)


def _error_of_meat(reading: Reading) -> float:
    """Returns the share by which the sandwich of least squares may be off."""
    sums, stats = reading.sums, reading.fit.stats
    moved = reading.moved_share or 0.0
    if not reading.model.encoder or not (moved or sums.pending_score.any()):
        return moved
    at_fit = reading.estimate.sums_at_fit(stats).residual_squares[0]
    moved += abs(float(1 - ratio(at_fit, sums.residual_squares[0], 1.0)))
    if moved < _STILL:
        return 0.0
    plain = (sums.presence > 0) & ~reading.layout.penalties.members.any(0)
    # Where the model misfits, the meat also changes with the first power of a move.
    return (
        moved
        + math.sqrt(moved) / 3
        + _ROWS_OF_A_MOVE / reading.arguments_with(True)[3].errors.guard.rows[plain].min()
    )


def _last_step(reading: Reading) -> float:
    """Returns the largest change in θ that the step from the centre to the estimate makes through a
    column with no penalty. J and the meat are stale by about that share."""
    layout, stats = reading.layout, reading.fit.stats
    step = (reading.estimate.solution.value - stats.centre) * layout.coordinates(stats).extent
    plain = np.repeat(~layout.penalties.members.any(0), layout.equation.dimension)
    return float(np.abs(np.nan_to_num(step[plain])).max())


def wants_a_meat(model: Any) -> bool:
    """Tells whether a formula's errors are to come from a last pass, and not from its sums."""
    layout, encoder = model.layout, model.encoder
    if layout.needs_a_pass or isinstance(layout, Tabled):
        return layout.needs_a_pass
    if isinstance(layout.covariance, Trials):
        return True
    if not encoder.clustered:
        return bool(layout.instruments)
    # Only that pass tells which of several terms lie within the clusters.
    return encoder.book.clusters is None or len(layout.fixed) > 1
