"""The chance of surviving to a time, under Cox's model."""

from typing import Any

import numpy as np

from ..engine.errors import Robust, check_robust
from ..formulas.columns import read_column
from ..formulas.points import points_of
from ..regression.hazard import Hazard
from ..regression.survival import log_hazard
from ..rows.warning import warn
from .alerts import warn_reader
from .critical import Level
from .reading import Reading


def predict_survival(reading: Reading, data: Any, time: Any, level: Level, robust: Robust) -> Any:
    """Returns the fields of a `Prediction` for a frame's rows, at one time or at one for each. One
    row serves any number of times."""
    encoder, layout = reading.model.encoder, reading.layout
    if not (encoder and encoder.specification.survival):
        raise ValueError("time is for a formula whose response is Surv(...). Leave it out.")
    times = read_column("time", time if np.ndim(time) else [time]).numeric().values
    risk: Any = reading.fit.stats.tables
    seen = np.concatenate([own.keys[:, 0] for own in risk.kinds]) if risk else np.zeros(0)
    with encoder.locate_mistakes():
        points = points_of(encoder, data, None, strata=seen)[0]
    rows = len(offset := points["offset"])
    if len({rows, len(times)} - {1}) > 1:
        raise ValueError(
            f"time has {len(times)} entries. Give one, or one for each of the {rows} rows."
        )
    count = len(times) if rows == 1 else rows
    if not isinstance(layout, Hazard):  # No row has come yet.
        return np.full((4, count), np.nan)
    x, usable = points["x"], np.isfinite(np.column_stack(list(points.values()))).all(1)
    usable &= layout.is_known_at(np.nan_to_num(x))
    z = np.nan_to_num(points["z"]) if "z" in points else None
    design = layout.design_at(reading.fit.stats, np.nan_to_num(x), z, None)
    design = np.broadcast_to(
        design + layout.mean_design(reading.fit.stats), (count, design.shape[1])
    )
    keys = np.column_stack(
        np.broadcast_arrays(np.where(usable, x[:, -1], -1), np.nan_to_num(times, nan=-1))
    )
    found = survival_at(reading, design, keys, offset, level, robust)
    warn_reader(reading, {}, found[0])
    return found


def survival_at(
    reading: Reading, design: Any, keys: Any, offset: Any, level: Level, robust: Robust
) -> Any:
    """Does the work of `predict_survival`, for a working design and pairs of a stratum and a time.
    The interval is made for the log of the cumulative hazard, so it lies between 0 and 1."""
    layout, stats, _, estimate = reading.arguments_with(check_robust(robust))
    found = log_hazard(layout, stats, estimate, design, keys)
    if found.late.any():
        warn(
            f"{found.late.sum():,} of the times are after the last that the fit has seen, so their "
            "chance of survival is that at the last."
        )
    hazard, spread = np.exp(found.value + offset), np.sqrt(found.variance)
    reach = np.exp(level.student(found.inverse_df) * spread)
    return np.array(
        [
            np.exp(-hazard),
            np.exp(-hazard) * hazard * spread,
            np.exp(-hazard * reach),
            np.exp(-hazard / reach),
        ]
    )
