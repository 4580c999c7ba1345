"""Reductions that compile to one kernel, and stacks that fuse with the code that makes their parts.

On a CPU, XLA turns a plain reduction of more than 32 numbers into three or four kernels. At
the size of a batch, their overhead is most of the time, both to compile and to run. A reduction
of several operands stays one loop, with its inputs fused in. That loop is not vectorised, so
long arrays take the plain way.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..trees import widen
from .meshes import varying

_TINY = 4
"""Up to this many terms are added one by one."""
_FEW = 8
"""With more parts, selecting costs more than the copies that it saves."""

_SHORT = 16384
"""Up to this length, one unvectorised loop is the faster."""


def _is_middling(array: Array, axis: int) -> bool:
    return 32 < array.shape[axis] <= _SHORT and array.size <= 2 * _SHORT


def _one_loop(
    arrays: Sequence[Array], starts: Sequence[Any], steps: Sequence[Callable[..., Array]]
) -> tuple[Array, ...]:
    """Reduces the last axis of each array, from its start and by its step, in one loop."""
    if len(arrays) == 1:
        # XLA drops a second operand unless its result is read.
        blank = jnp.zeros_like(arrays[0], bool)
        found, never = _one_loop([*arrays, blank], [*starts, False], [*steps, lax.max])
        return (jnp.where(never, starts[0], found),)
    return lax.reduce(
        tuple(arrays),
        tuple(jnp.asarray(start, a.dtype) for start, a in zip(starts, arrays, strict=True)),
        lambda a, b: tuple(step(u, v) for step, u, v in zip(steps, a, b, strict=True)),
        (arrays[0].ndim - 1,),
    )


@jax.custom_jvp
def totals(*arrays: Array) -> tuple[Array, ...]:
    """Sums each array over its last axis. The arrays must have one shape."""
    if arrays[0].shape[-1] > _SHORT:
        return tuple(array.sum(-1, array.dtype) for array in arrays)
    return _one_loop(arrays, [0] * len(arrays), [lax.add] * len(arrays))


@totals.defjvp
def _linear(primals: Any, tangents: Any) -> tuple[Any, Any]:
    return totals(*primals), tuple(tangent.sum(-1) for tangent in tangents)


def total(array: Array, axis: int = -1) -> Array:
    """Sums an array over one axis."""
    if 0 < array.shape[axis] <= _TINY:
        return reduce(lax.add, jnp.unstack(array, axis=axis))
    return (
        totals(jnp.moveaxis(array, axis, -1))[0] if _is_middling(array, axis) else array.sum(axis)
    )


def dot(a: ArrayLike, b: ArrayLike) -> Array:
    """Returns the inner product along the last axis, broadcast over the others."""
    return total(jnp.multiply(a, b))


def weigh(weight: Array, values: Array) -> Array:
    """Returns weight @ values."""
    if values.size > _TINY * len(values):
        return weight @ values
    return total(widen(weight, values.ndim) * values, 0)


def count(*masks: Array) -> tuple[Array, ...]:
    """Counts the true entries of each vector."""
    if len(masks[0]) > _SHORT:
        return tuple(jnp.sum(mask, dtype=jnp.int32) for mask in masks)
    ones = [mask.astype(jnp.int32) for mask in masks]
    return _one_loop(ones, [0] * len(ones), [lax.add] * len(ones))


def largest(array: Array) -> Array:
    """Returns the maximum over the last axis, with no gradient. For a mask, that is `any`."""
    array = lax.stop_gradient(array)
    if not _is_middling(array, -1):
        return array.max(-1)
    return _one_loop([array], [False if array.dtype == bool else -jnp.inf], [lax.max])[0]


def every(mask: Array) -> Array:
    """Tells whether every entry along the last axis is true."""
    return ~largest(~mask)


def extremes(values: Array, where: Array) -> tuple[Array, ...]:
    """Returns the least and the greatest of the marked values along the first axis, with no
    gradient. They are ∞ and −∞ if none is marked."""
    values = lax.stop_gradient(values)
    low, high = jnp.where(where, values, jnp.inf), jnp.where(where, values, -jnp.inf)
    if len(values) > _SHORT:
        return low.min(0), high.max(0)
    return _one_loop([low.T, high.T], [jnp.inf, -jnp.inf], [lax.min, lax.max])


def accumulate(
    vector: Array, step: Callable[[Array, Array], Array] = lax.add, *, reverse: bool = False
) -> Array:
    """Returns the running totals of a vector, or with `step=lax.max` its running maxima.

    On a CPU, XLA makes five or six kernels of `jnp.cumsum`. One plain loop is the faster there.
    """
    if jax.default_backend() != "cpu":
        return lax.associative_scan(step, vector, reverse)
    start = jnp.zeros((), vector.dtype) if step is lax.add else vector[-1 if reverse else 0]

    def advance(so_far: Array, value: Array) -> tuple[Array, Array]:
        so_far = varying(step(so_far, value))
        return so_far, so_far

    return lax.scan(advance, varying(start), vector, reverse=reverse)[1]


def all_finite(tree: Any) -> Array:
    """Tells whether every number in a pytree is finite."""
    return every(jnp.isfinite(jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])))


def join_table(fields: Sequence[Array]) -> Array:
    """Sets the fields side by side, as the columns of one table."""
    parts = [field.reshape(len(field), -1) for field in fields]
    if len(parts) > _FEW or any(part.shape[1] > 1 for part in parts):
        return jnp.concatenate(parts, 1)
    return stack_few([part[:, 0] for part in parts], 1)


def stack_few(arrays: Sequence[Array], axis: int = 0) -> Array:
    """Returns `jnp.stack(arrays, axis)`, built from selects, which XLA can fuse."""
    stack, *rest = (jnp.expand_dims(array, axis) for array in arrays)
    place = np.arange(len(arrays)).reshape([-1 if k == axis else 1 for k in range(stack.ndim)])
    for k, array in enumerate(rest, 1):
        stack = jnp.where(place == k, array, stack)
    return stack


def stored(array: Array) -> Array:
    """Returns the array, and makes XLA compute it once and store it.

    XLA fuses arithmetic into each kernel that reads it. It then repeats it for every entry of an
    outer product, or runs it unvectorised inside `totals`. From jax 0.12, a barrier prevents that.
    In 0.10 only a division does, so this divides by 1, in a form that XLA cannot simplify.
    """
    if jax.__version_info__ >= (0, 12):
        return lax.optimization_barrier(array)
    return array / jnp.where(jnp.isnan(array), 2, 1).astype(array.dtype)
