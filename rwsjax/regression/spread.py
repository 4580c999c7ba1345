"""How the spread of y varies with a formula's terms, which a quantile's smoothing follows.

The log of each row's absolute residual is regressed on the design. One width for all the rows would
smooth a quiet group far too much. This runs on the host, and a traced fit keeps what it was given.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..backend.trees import replace
from ..engine.design import Design
from ..engine.layout import Outcome, Remainder
from ..equations.scale import log_residuals
from ..rows.rows import Rows
from .basis import Basis

_PRIOR_ROWS = 10
"""A column's spread is drawn toward that of all the rows by so many of them."""

_CLEAR = 6
"""The spread counts as even unless its test is this many standard deviations above its mean."""

_MOST_ROUNDS, _SAME = 3, 0.15
"""A change of the log scales by under the second number is not worth another solve."""

WIDEST = 6
"""No row's log scale is further than this from the mean."""


def follow_the_spread(
    layout: Basis,
    parts: Sequence[Remainder],
    rows: Rows,
    outcome: Outcome,
    solve: Callable[[Sequence[Remainder]], Outcome],
) -> Outcome:
    """Returns the outcome of solving again, until the spread of the pool's rows has settled."""
    for _ in range(_MOST_ROUNDS if rows.count else 0):
        stats = outcome.stats
        design, theta, scale = layout.evaluate(stats, rows)
        assert scale is not None
        # Rows that tie with the fit would take their scale to 0.
        logs = np.maximum(log_residuals(theta[:, 0], rows, scale), np.log(stats.tuning.least_scale))
        found = _fit_log_spread(design, rows, logs)
        change = design.times((found - stats.tuning.log_spread)[:, None])[:, 0]
        if not rows.average(change**2) > _SAME**2:
            break
        lead = replace(parts[0].stats, tuning=replace(stats.tuning, log_spread=found))
        outcome = solve([parts[0]._replace(stats=lead), *parts[1:]])
    return outcome


def _fit_log_spread(design: Design, rows: Rows, logs: Any) -> Any:
    """Returns the coefficients that give each row's log scale less the mean, from the `logs` of the
    absolute residuals. They are 0 unless the spread is clearly uneven."""
    # A sample with uneven weights tells as much as Kish's effective number of rows.
    weight = (
        rows.weight
        * rows.total
        / (rows.weight**2 / (1 if rows.frequency is None else rows.frequency)).sum()
    )
    logs = logs - rows.average(logs)
    gram = design.gram(weight[:, None])[0, 0]
    right = design.cross_product((weight * logs)[:, None])[0, :, 0]
    inverse = np.linalg.inv(gram + np.diag(_PRIOR_ROWS * (np.arange(len(gram)) > 0)))
    coefficients, df = inverse @ right, np.sum(inverse * gram) - 1
    explained = coefficients @ right
    noise = (weight @ logs**2 - explained) / max(weight.sum() - df - 1, 1)
    if not explained > noise * (df + _CLEAR * np.sqrt(2 * max(df, 1))):
        return np.zeros_like(coefficients)
    return coefficients * (1 - noise * df / explained)
