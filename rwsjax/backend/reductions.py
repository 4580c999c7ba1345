"""Sums, maxima and stacks. `xla/reductions.py` has versions that compile to fewer kernels."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from .arrays import compiled_as
from .xla import reductions as xla

_SHORT_AXIS = 4
"""NumPy is slow along a last axis as short as this, so its entries are added as whole arrays."""


@compiled_as(xla.total)
def total(array: Any, axis: int = -1) -> Array:
    """Sums an array over one axis."""
    if axis == -1 and array.ndim > 1 and 0 < array.shape[-1] <= _SHORT_AXIS:
        return sum((array[..., k] for k in range(1, array.shape[-1])), array[..., 0])
    return np.add.reduce(array, axis)


@compiled_as(xla.totals)
def totals(*arrays: Array) -> tuple[Array, ...]:
    """Sums each array over its last axis. The arrays must have one shape."""
    return tuple([np.add.reduce(array, -1) for array in arrays])


@compiled_as(xla.dot)
def dot(a: Any, b: Any) -> Array:
    """Returns the inner product along the last axis, broadcast over the others."""
    return np.einsum("...i,...i->...", a, b) if a.shape[-1] > _SHORT_AXIS else total(a * b)


@compiled_as(xla.weigh)
def weigh(weight: Array, values: Array) -> Array:
    """Returns weight @ values."""
    return weight @ values


@compiled_as(xla.count)
def count(*masks: Array) -> tuple[Any, ...]:
    """Counts the true entries of each vector."""
    return tuple([np.int32(np.count_nonzero(mask)) for mask in masks])


@compiled_as(xla.largest)
def largest(array: Array) -> Array:
    """Returns the maximum over the last axis, with no gradient. For a mask, that is `any`."""
    return np.maximum.reduce(array, -1)


@compiled_as(xla.every)
def every(mask: Array) -> Array:
    """Tells whether every entry along the last axis is true."""
    return np.logical_and.reduce(mask, -1)


@compiled_as(xla.extremes)
def extremes(values: Any, where: Any) -> tuple[Array, ...]:
    """Returns the least and the greatest of the marked values along the first axis, with no
    gradient. They are ∞ and −∞ if none is marked."""
    values = values if where.all() else values[where.ravel()]
    return values.min(0, initial=np.inf), values.max(0, initial=-np.inf)


@compiled_as(xla.accumulate)
def accumulate(vector: Any) -> Array:
    """Returns the running totals of a vector, in its own type."""
    return vector.cumsum(dtype=vector.dtype)


@compiled_as(xla.all_finite)
def all_finite(tree: Any) -> Any:
    """Tells whether every number in a pytree is finite."""
    return np.bool_(all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)))


@compiled_as(xla.stack_few)
def stack_few(arrays: Sequence[Any], axis: int = 0) -> Any:
    """Stacks a few arrays of one shape along a new axis. Each stays contiguous."""
    return np.moveaxis(np.array(arrays), 0, axis) if axis else np.array(arrays)


@compiled_as(xla.stored)
def stored(array: Array) -> Array:
    """Returns the array, and makes XLA compute it once and store it."""
    return array
