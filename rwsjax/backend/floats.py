"""The working precision, and arithmetic that is safe in it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_ZERO = bytes(8)


def real() -> np.dtype:
    """Returns the working float type: float64 if JAX has 64-bit mode on, and otherwise float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def by_precision(*, single: float, double: float) -> float:
    """Returns `single` or `double`, whichever matches the working precision."""
    return double if real() == np.float64 else single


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
    return jnp.where(zero, otherwise, top / jnp.where(zero, 1, bottom))
