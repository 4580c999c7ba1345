"""The working precision, and arithmetic that is safe in it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def real() -> np.dtype:
    """The float type that JAX is set to."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def by_precision(*, single: float, double: float) -> float:
    return double if real() == np.float64 else single


def negligible() -> float:
    """Reciprocals of smaller numbers overflow, or their gradients do."""
    return by_precision(single=1e-30, double=1e-140)


def blank(*shape: int, dtype: Any = None) -> Any:
    """Zeros that take no memory and compile nothing."""
    return np.broadcast_to(np.zeros((), dtype or real()), shape)


def blank_like(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: blank(*leaf.shape, dtype=leaf.dtype), tree)


def ratio(top: Any, bottom: Any, otherwise: Any = 0.0) -> Array:
    """top / bottom, with no NaN in the value or the gradient where bottom is 0."""
    zero = bottom == 0
    return jnp.where(zero, otherwise, top / jnp.where(zero, 1, bottom))
