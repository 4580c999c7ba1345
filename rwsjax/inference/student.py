"""Student's t, in forms that compile quickly.

The functions take `inverse_df`, which is 1/df. The normal distribution is then the case
`inverse_df` = 0.
"""

from typing import Any

import numpy as np
from jax import Array
from scipy.special import stdtr

from ..backend.arrays import compiled_as, xp

_STEP, _NODES = 0.2, np.arange(96) + 0.5
"""The midpoint rule for a tail, which is good to about nine digits."""

_PEAKED = 3
"""The step shrinks where the integrand falls more than this many times as fast as 1/cosh s."""

_LARGEST = 1e15
"""A statistic is capped here, so that its square is finite."""

_TERMS, _NEWTON_STEPS = 16, 7

_ANGLES = np.pi * (np.arange(_TERMS) + 0.5) / _TERMS
_INVERSE_DFS = (1 + np.cos(_ANGLES)) / 2
"""The Chebyshev points between 0 and 1."""


def _tail_and_slope(t: Any, inverse_df: Any, library: Any) -> tuple[Any, Any]:
    """Returns P(|T| > t), and its derivative in log t. `inverse_df` must be positive.

    With ν = 1/inverse_df, the tail is (2/π)·∫(1 + t²·cosh²s/ν)^(−ν/2)/cosh s ds over s > 0.
    """
    square, inverse_df = library.minimum(t, _LARGEST)[..., None] ** 2, inverse_df[..., None]
    step = _STEP / library.sqrt(library.maximum(square / (1 + square * inverse_df) / _PEAKED**2, 1))
    cosh = library.cosh(step * _NODES.astype(step.dtype))
    reach = library.minimum(square * cosh**2, _LARGEST**2)
    terms = (
        library.exp(-library.log1p(reach * inverse_df) / (2 * inverse_df))
        * step
        / cosh
        * (2 / np.pi)
    )
    return terms.sum(-1), -(terms * reach / (1 + reach * inverse_df)).sum(-1)


def _two_sided_p_by_quadrature(t: Array, inverse_df: Array) -> Array:
    t, student = xp.abs(t), inverse_df > 0
    tail, _ = _tail_and_slope(t, xp.where(student, inverse_df, 1), xp)
    return xp.where(student, xp.minimum(tail, 1), xp.erfc(t / 2**0.5))


@compiled_as(_two_sided_p_by_quadrature)
def two_sided_p(t: Array, inverse_df: Array) -> Array:
    """Returns P(|T| > |t|), for Student's T on 1/`inverse_df` degrees of freedom."""
    return 2 * stdtr(1 / inverse_df, -np.abs(t))


def quantile_series(miss: Any, normal: Any, library: Any) -> Any:
    """Returns the Chebyshev series in `inverse_df` of log(t/`normal`)/`inverse_df`, where
    P(|T| > t) is `miss`. `normal` is the same quantile of the normal distribution, and `library` is
    NumPy or JAX's."""
    dtype = library.asarray(normal).dtype
    inverse_dfs = library.asarray(_INVERSE_DFS.astype(dtype))
    excess = library.zeros_like(inverse_dfs)
    for _ in range(_NEWTON_STEPS):
        tail, slope = _tail_and_slope(normal * library.exp(excess), inverse_dfs, library)
        excess = excess - library.log(tail / miss) * tail / slope
    transform = np.cos(np.outer(np.arange(_TERMS), _ANGLES)) * 2 / _TERMS
    transform[0] /= 2
    return (library.asarray(transform.astype(dtype)) * (excess / inverse_dfs)[None]).sum(1)


def quantile_ratio(series: Array, inverse_df: Array) -> Array:
    """Returns t's quantile over the normal one, from `quantile_series`, by Clenshaw's rule."""
    place = 2 * inverse_df - 1
    last = before = xp.zeros_like(inverse_df)
    for k in range(_TERMS - 1, 0, -1):
        last, before = series[k] + 2 * place * last - before, last
    return xp.exp(inverse_df * (series[0] + place * last - before))
