"""The working precision, and arithmetic that is safe in it."""

from typing import Any

import jax
import numpy as np
from jax import Array

from .arrays import is_on_host, xp

_ZERO, _DOUBLE = bytes(8), np.dtype(np.float64)


def real() -> np.dtype:
    """Returns the working float type: float64 on the host or in JAX's 64-bit mode, and otherwise
    float32."""
    return _DOUBLE if is_on_host() else np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def by_precision(*, single: float, double: float) -> float:
    """Returns `single` or `double`, whichever matches the working precision."""
    return double if real() == _DOUBLE else single


def negligible() -> float:
    """Returns the size below which a number is treated as 0, because its reciprocal or the gradient
    of that could overflow."""
    return by_precision(single=1e-30, double=1e-140)


def afresh(leaf: Any) -> Any:
    """Returns a new view of a NumPy array, or any other leaf as it is.

    Once a float32 program has closed over a float64 array, JAX takes that very object for float32,
    in 64-bit mode too.
    """
    return leaf.view() if isinstance(leaf, np.ndarray) else leaf


def blank(*shape: int, dtype: Any = None) -> Any:
    """Returns a read-only NumPy array of zeros, which takes no memory and needs no compilation."""
    return np.ndarray(shape, dtype or real(), _ZERO, strides=(0,) * len(shape))


def blank_like(tree: Any) -> Any:
    """Returns a pytree like `tree`, with `blank` zeros for each leaf."""
    return jax.tree.map(lambda leaf: blank(*leaf.shape, dtype=leaf.dtype), tree)


def ratio(top: Any, bottom: Any, otherwise: Any = 0.0) -> Array:
    """Returns top/bottom, or `otherwise` where `bottom` is 0, with no NaN in the gradient there."""
    zero = bottom == 0
    if is_on_host() and not np.count_nonzero(zero):
        return np.divide(top, bottom)
    return xp.where(zero, otherwise, top / xp.where(zero, 1, bottom))


def safe_root(variance: Array) -> Array:
    """Returns a square root whose gradient is finite at 0. A variance that rounding has left
    negative gives NaN."""
    flat = variance <= 0
    root = xp.sqrt(xp.where(flat, 1, variance))
    return xp.where(flat, xp.where(variance < 0, xp.nan, 0), root)
