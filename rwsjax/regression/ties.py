"""Taking a formula's quantile back onto a value of y that many rows share.

Smoothing the check loss with the width h moves the fit off such a value in proportion to h. So
θ − h·∂θ/∂h lies on it again. This runs on the host, and a traced fit keeps what it was given.
"""

from typing import Any

import numpy as np

from ..engine.layout import Statistics
from ..engine.renewal import Renewal
from ..engine.sums import SampleSize
from ..equations.base import net_response, row_terms
from ..rows.rows import Rows
from .basis import Basis

_LEAST_ROWS, _OF_A_WIDTH = 3, 0.5
"""A value is a tie if it has the first number of rows, and a share of the weight of the second
number times h over the scale. A continuous y has less than that within a whole width."""

_CLEAR = 9
"""The step counts only if its square is this many times what sampling the rows would give."""

_TRACE = 1e-6
"""This share of the stored J is added, since between two ties there is no density at all."""


def width_of(layout: Basis, stats: Statistics) -> Any:
    """Returns the width for a row of typical spread."""
    return layout.equation.width(stats.tuning.scale, stats.tuning.rows, layout.complexity)


def step_to_ties(layout: Basis, stats: Statistics, rows: Rows, size: SampleSize) -> Any:
    """Returns −∂β/∂h for the coefficients β at the centre, as far as tied rows cause it."""
    typical = width_of(layout, stats)
    none: Any = np.zeros_like(stats.centre)
    _, value, count = np.unique(rows.y, return_inverse=True, return_counts=True)
    if rows.frequency is not None:
        count = np.bincount(value, rows.frequency)
    share = np.bincount(value, rows.weight) / rows.total
    tied = (count >= _LEAST_ROWS) & (share > _OF_A_WIDTH * typical / stats.tuning.scale)
    if not tied.any():
        return none
    design, (theta, width, _) = layout.design(stats.whitening, rows), layout.theta(stats, rows)
    density = rows.weight * row_terms(layout.equation, theta, rows, width)[1].ravel()
    pull = density * tied[value] * rows.only(net_response(rows) - theta[:, 0])
    slope = design.gram(density[:, None])[0, 0] + _TRACE * stats.sums.information
    right = design.cross_product(pull[:, None])[0, :, 0]
    problem = Renewal(layout=layout, stats=stats, size=size)
    right, slope, _ = problem.restrain(none, right, slope, stats.sums)
    inverse = problem.divide(slope, None)
    step = inverse @ right
    left = pull - density * design.times(step[:, None])[:, 0]
    noise = design.gram((left**2 * (0 if rows.copies is None else 1 - 1 / rows.copies))[:, None])
    return step / typical if step @ right > _CLEAR * np.sum(inverse * noise[0, 0]) else none
