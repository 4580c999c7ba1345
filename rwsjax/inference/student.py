"""Student's t, in forms that compile quickly.

The functions take `doubt`, which is 1/df. The normal distribution is then the case `doubt` = 0.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_STEP, _NODES = 0.2, np.arange(96) + 0.5
"""The midpoint rule for a tail, which is good to about nine digits."""

_PEAKED = 3
"""The step shrinks where the integrand falls more than this many times as fast as 1/cosh s."""

_LARGEST = 1e15
"""A statistic is capped here, so that its square is finite."""

_TERMS, _NEWTON_STEPS = 16, 7

_ANGLES = np.pi * (np.arange(_TERMS) + 0.5) / _TERMS
_DOUBTS = (1 + np.cos(_ANGLES)) / 2
"""The Chebyshev points between 0 and 1."""


def _tail_and_slope(t: Any, doubt: Any, xp: Any) -> tuple[Any, Any]:
    """Returns P(|T| > t), and its derivative in log t. `doubt` must be positive.

    With ν = 1/doubt, the tail is (2/π)·∫(1 + t²·cosh²s/ν)^(−ν/2)/cosh s ds over s > 0.
    """
    square, doubt = xp.minimum(t, _LARGEST)[..., None] ** 2, doubt[..., None]
    step = _STEP / xp.sqrt(xp.maximum(square / (1 + square * doubt) / _PEAKED**2, 1))
    cosh = xp.cosh(step * _NODES.astype(step.dtype))
    reach = xp.minimum(square * cosh**2, _LARGEST**2)
    terms = xp.exp(-xp.log1p(reach * doubt) / (2 * doubt)) * step / cosh * (2 / np.pi)
    return terms.sum(-1), -(terms * reach / (1 + reach * doubt)).sum(-1)


def two_sided_p(t: Array, doubt: Array) -> Array:
    """Returns P(|T| > |t|), for Student's T on 1/`doubt` degrees of freedom."""
    t, student = jnp.abs(t), doubt > 0
    tail, _ = _tail_and_slope(t, jnp.where(student, doubt, 1), jnp)
    return jnp.where(student, jnp.minimum(tail, 1), lax.erfc(t / 2**0.5))


def quantile_series(miss: Any, normal: Any, xp: Any) -> Any:
    """Returns the Chebyshev series in `doubt` of log(t/`normal`)/`doubt`, where P(|T| > t) is
    `miss`. `normal` is the same quantile of the normal distribution, and `xp` is NumPy or JAX's."""
    dtype = xp.asarray(normal).dtype
    doubts = xp.asarray(_DOUBTS.astype(dtype))
    excess = xp.zeros_like(doubts)
    for _ in range(_NEWTON_STEPS):
        tail, slope = _tail_and_slope(normal * xp.exp(excess), doubts, xp)
        excess = excess - xp.log(tail / miss) * tail / slope
    transform = np.cos(np.outer(np.arange(_TERMS), _ANGLES)) * 2 / _TERMS
    transform[0] /= 2
    return (xp.asarray(transform.astype(dtype)) * (excess / doubts)[None]).sum(1)


def quantile_ratio(series: Array, doubt: Array) -> Array:
    """Returns t's quantile over the normal one, from `quantile_series`, by Clenshaw's rule."""
    place = 2 * doubt - 1
    last = before = jnp.zeros_like(doubt)
    for k in range(_TERMS - 1, 0, -1):
        last, before = series[k] + 2 * place * last - before, last
    return jnp.exp(doubt * (series[0] + place * last - before))
