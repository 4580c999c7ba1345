"""Prediction intervals: quantiles of y's distribution, averaged over the uncertainty in θ."""

from typing import Any

import numpy as np
from jax import Array

from ..backend.arrays import xp
from ..backend.control import repeat
from ..engine.solution import Jet
from ..equations.base import Equation
from ..equations.family import Family
from .critical import Level

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
"""The Gauss-Hermite rule that averages over the normal error in θ's first component."""

_BISECTIONS = 26
"""The number of bisection steps that find a quantile."""

_LEAST_SHARE = 1e-12
"""A continuous, non-negative y's quantile is reported as 0 if it is below about this fraction of
the top of its bracket."""


def check_observable(equation: Equation, *, alone: bool) -> None:
    """Raises ValueError unless a prediction interval can be given. `alone` says that the caller
    asked for no term, derivative or simultaneous band."""
    if not (isinstance(equation, Family) and equation.has_cdf):
        raise ValueError(
            f'interval="observation" needs a distribution for a number y, and {equation!r} gives '
            "none. Fit equations.quantile(0.025) and equations.quantile(0.975) in its place."
        )
    if not alone:
        raise ValueError('interval="observation" takes no term, derivative or simultaneous.')


def observation_interval(
    equation: Family, jet: Jet, phi: Array, level: Level, spare: Array
) -> Array:
    """Returns the lower and upper ends (2 × points) of the prediction interval for a new y.

    `jet` holds θ and its variance, `phi` is the dispersion, and `spare` is its degrees of
    freedom. For counts, it is the narrowest interval that leaves at most `level.miss`/2 in each
    tail.
    """
    theta, variance = xp.stop_gradient((jet.value[..., 0], jet.covariance[:, 0, 0, 0]))
    phi, miss = xp.stop_gradient(phi), level.miss
    if equation.linear:
        critical = level.student(1 / xp.maximum(xp.stop_gradient(spare), 1))
        margin = critical * xp.sqrt(phi + jet.covariance[:, 0, 0, 0])
        return xp.stack([jet.value[:, 0, 0] - margin, jet.value[:, 0, 0] + margin])
    # The axes are θ's components, the two ends, the points, and the nodes of the rule.
    weights, share = (
        xp.asarray(_WEIGHTS / _WEIGHTS.sum(), theta.dtype),
        xp.stack([miss / 2, 1 - miss / 2]),
    )
    spread = xp.sqrt(xp.nan_to_num(variance).clip(0))[:, None] * _NODES.astype(theta.dtype)
    first = np.arange(theta.shape[1]) == 0
    nodes = theta.T[:, None, :, None] + xp.where(first[:, None, None, None], spread, 0)
    least, most = equation.support

    # By Chebyshev's inequality, each quantile lies within this bracket.
    means, variances = equation.moments(nodes, phi)
    mean = means @ weights
    reach = xp.sqrt((variances + (means - mean[..., None]) ** 2) @ weights * 2 / miss)
    low, high = xp.maximum(mean - reach, least), xp.minimum(mean + reach, most)
    if equation.discrete:
        low, high = xp.floor(low) - 1, xp.ceil(high)
    elif least == 0:
        low = xp.maximum(low, _LEAST_SHARE * high)

    def bisect(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        """Halves the brackets. For a positive continuous y, that is on the log scale."""
        middle = (ends[0] + ends[1]) / 2
        if equation.discrete:
            middle = xp.ceil(middle)
        elif least == 0:
            middle = xp.sqrt(ends[0]) * xp.sqrt(ends[1])
        there = equation.cdf(nodes, middle[..., None], phi) @ weights >= share[:, None]
        return xp.where(there, ends[0], middle), xp.where(there, middle, ends[1])

    below, found = repeat(bisect, (xp.tile(low, (2, 1)), xp.tile(high, (2, 1))), _BISECTIONS)
    at_zero = (not equation.discrete and least == 0) & (below <= _LEAST_SHARE * high)
    return xp.where(at_zero, 0, xp.abs(found) if least == 0 else found)
