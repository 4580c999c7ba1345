"""Intervals for a new observation: quantiles of y's distribution, mixed over the error in θ."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..estimation.answers import Jet
from ..estimation.equation import Equation
from ..estimation.family import Family
from ..numerics.xla.control import repeat
from .critical import Level

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
"""Gauss-Hermite's, for the error in θ."""

_HALVINGS = 26
"""Of the bracket around a quantile."""

_LEAST_SHARE = 1e-12
"""A positive y's quantile is sought down to this share of its bracket."""


def check_observable(equation: Equation, *, alone: bool) -> None:
    if not (isinstance(equation, Family) and equation.has_cdf):
        raise ValueError(
            f'interval="observation" needs a distribution for a number y, and {equation!r} gives '
            "none. Fit equations.quantile(0.025) and equations.quantile(0.975) in its place."
        )
    if not alone:
        raise ValueError('interval="observation" takes no term, derivative or simultaneous.')


def observation_interval(
    equation: Family, jet: Jet, phi: Array, level: Level, rows: Array
) -> Array:
    """2 × points. For counts, the narrowest that leaves at most its share in each tail."""
    theta, variance = lax.stop_gradient((jet.value[..., 0], jet.covariance[:, 0, 0, 0]))
    phi, miss = lax.stop_gradient(phi), level.miss
    if equation.linear:
        # Student's t by Wallace's approximation, with the degrees of freedom that a line leaves.
        spare = jnp.maximum(rows - 2, 1)
        critical = jnp.sqrt(spare * jnp.expm1(level.normal**2 / (spare - 0.5)))
        margin = critical * jnp.sqrt(phi + jet.covariance[:, 0, 0, 0])
        return jnp.stack([jet.value[:, 0, 0] - margin, jet.value[:, 0, 0] + margin])
    weights = jnp.asarray(_WEIGHTS / _WEIGHTS.sum(), theta.dtype)
    least, most = equation.support

    def quantile(theta: Array, variance: Array, share: Array) -> Array:
        nodes = jnp.tile(theta[None], (len(_NODES), 1))
        nodes = nodes.at[:, 0].add(
            jnp.sqrt(jnp.nan_to_num(variance).clip(0)) * _NODES.astype(theta.dtype)
        )

        def reached(y: Array) -> Array:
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

        def halved(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            if equation.discrete:
                middle = jnp.ceil(middle)
            elif least == 0:
                middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
            there = reached(middle)
            return jnp.where(there, ends[0], middle), jnp.where(there, middle, ends[1])

        below, found = repeat(halved, (low, high), _HALVINGS)
        at_zero = not equation.discrete and least == 0
        return jnp.where(
            at_zero & (below <= _LEAST_SHARE * high), 0, jnp.abs(found) if least == 0 else found
        )

    at_points = jax.vmap(quantile, (0, 0, None))
    return jax.vmap(at_points, (None, None, 0))(
        theta, variance, jnp.stack([miss / 2, 1 - miss / 2])
    )
