"""Allows a fitted spread for what the fitted mean has taken of the residuals. It runs on the host.

Cox and Reid's adjustment adds −½ Σ h·∂log J/∂θ·x to the spread's score, where h is a row's leverage
and J its information about the mean. For a normal y it is REML. Without it, the spread shrinks
toward 0 wherever a smooth mean can pass through a few rows.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..backend.trees import replace
from ..engine.layout import Outcome, Remainder
from ..engine.sums import SampleSize
from ..equations.base import with_offset
from ..rows.rows import Rows
from .basis import Basis

_MOST_ROUNDS, _SAME = 4, 0.1
"""A change of the score by under the second number of rows is not worth another solve."""

_MANY_ROWS = 50
"""With more rows than this for each column, the adjustment is too small to be worth its time."""

_STEP = 1e-4


def adjust(
    layout: Basis,
    parts: Sequence[Remainder],
    rows: Rows,
    size: SampleSize,
    outcome: Outcome,
    solve: Callable[[Sequence[Remainder]], Outcome],
) -> Outcome:
    """Returns the outcome of solving again, until the adjustment has settled."""
    for _ in range(_MOST_ROUNDS * (0 < size.rows < _MANY_ROWS * layout.columns.count)):
        change = _tilt(layout, outcome.stats, rows, size) - outcome.stats.sums.tilt
        if not np.abs(change).max() > _SAME * size.mean_weight:
            break
        lead = parts[0].stats
        lead = lead.with_sums(replace(lead.sums, tilt=lead.sums.tilt + change))
        parts = [parts[0]._replace(stats=lead), *parts[1:]]
        outcome = solve(parts)
    return outcome


def _tilt(layout: Basis, stats: Any, rows: Rows, size: SampleSize) -> Any:
    design, theta, _ = layout.evaluate(stats, rows)
    strengths = stats.tuning.penalty.ravel() * size.mean_weight
    inverse, x = layout.penalised_fit(stats, size).step(strengths)[0][::2, ::2], design.full()

    def information(step: float) -> Any:
        slope: Any = layout.equation.expected_slope(with_offset(theta, rows) + np.array([0, step]))
        return slope.reshape(len(x), -1)[:, 0]

    slope = (information(_STEP) - information(-_STEP)) / (2 * _STEP)
    each = rows.only(rows.own_weight * rows.weight * slope * np.einsum("ij,ij->i", x @ inverse, x))
    return np.outer(-each @ x / 2, [0, 1]).ravel()
