"""Prediction intervals: quantiles of y's distribution, averaged over the uncertainty in θ."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.xla.control import repeat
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
    theta, variance = lax.stop_gradient((jet.value[..., 0], jet.covariance[:, 0, 0, 0]))
    phi, miss = lax.stop_gradient(phi), level.miss
    if equation.linear:
        critical = level.student(1 / jnp.maximum(lax.stop_gradient(spare), 1))
        margin = critical * jnp.sqrt(phi + jet.covariance[:, 0, 0, 0])
        return jnp.stack([jet.value[:, 0, 0] - margin, jet.value[:, 0, 0] + margin])
    weights = jnp.asarray(_WEIGHTS / _WEIGHTS.sum(), theta.dtype)
    least, most = equation.support

    def quantile(theta: Array, variance: Array, share: Array) -> Array:
        """Returns the `share` quantile of a new y at one point, by bisection. For a positive
        continuous y, the bisection is on the log scale."""
        nodes = jnp.tile(theta[None], (len(_NODES), 1))
        nodes = nodes.at[:, 0].add(
            jnp.sqrt(jnp.nan_to_num(variance).clip(0)) * _NODES.astype(theta.dtype)
        )

        def reaches_share(y: Array) -> Array:
            return weights @ jax.vmap(equation.cdf, (0, None, None))(nodes, y, phi) >= share

        # By Chebyshev's inequality, the quantile lies within this bracket.
        means, variances = jax.vmap(equation.moments, (0, None))(nodes, phi)
        mean = weights @ means
        reach = jnp.sqrt(weights @ (variances + (means - mean) ** 2) * 2 / miss)
        low, high = jnp.maximum(mean - reach, least), jnp.minimum(mean + reach, most)
        if equation.discrete:
            low, high = jnp.floor(low) - 1, jnp.ceil(high)
        elif least == 0:
            low = jnp.maximum(low, _LEAST_SHARE * high)

        def bisect(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            if equation.discrete:
                middle = jnp.ceil(middle)
            elif least == 0:
                middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
            there = reaches_share(middle)
            return jnp.where(there, ends[0], middle), jnp.where(there, middle, ends[1])

        below, found = repeat(bisect, (low, high), _BISECTIONS)
        at_zero = not equation.discrete and least == 0
        return jnp.where(
            at_zero & (below <= _LEAST_SHARE * high), 0, jnp.abs(found) if least == 0 else found
        )

    at_points = jax.vmap(quantile, (0, 0, None))
    return jax.vmap(at_points, (None, None, 0))(
        theta, variance, jnp.stack([miss / 2, 1 - miss / 2])
    )
