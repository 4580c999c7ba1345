"""What each group's own intercept and slopes add to θ, in a term (x | g)."""

from typing import Any

import numpy as np

from ..backend.arrays import xp
from ..engine.errors import Robust, check_robust
from ..formulas.points import points_of
from ..regression.slopes import Slopes
from .alerts import warn_reader
from .critical import Level
from .reading import Reading


def predict_group_effects(reading: Reading, data: Any, level: Level, robust: Robust) -> Any:
    """Returns the fields of a `Prediction` for a frame's rows. The errors are those of predicting
    the true effects, so they allow for the error of the coefficients."""
    encoder = reading.model.encoder
    with encoder.locate_mistakes():
        points = points_of(encoder, data, encoder.specification.correlated)[0]
    if not isinstance(reading.layout, Slopes) or reading.is_empty:
        return np.full((4, len(points["offset"])), np.nan)
    layout, stats, _, estimate = reading.arguments_with(check_robust(robust))
    x = np.nan_to_num(points["x"])
    known = np.isfinite(points["x"]).all(1) & layout.is_known_at(x)
    means, variance = layout.given_coefficients(stats, estimate, x)
    variance = variance + np.einsum("ij,ij->i", means @ estimate.errors.covariance, means)
    value, spread = layout.effects_of(stats, estimate.solution.value, x), np.sqrt(variance)
    reach = level.student(xp.zeros(())) * spread
    found = np.where(known, [value, spread, value - reach, value + reach], np.nan)
    warn_reader(reading, {}, found[0])
    return found
