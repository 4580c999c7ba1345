"""Reductions that compile to one kernel.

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
from jax import Array, lax

from ..trees import widen

_TINY = 4
"""So few terms are added one by one."""
_SHORT = 2048
"""Up to this length, one unvectorised loop is the faster."""


def _is_middling(array: Array, axis: int) -> bool:
    return 32 < array.shape[axis] <= _SHORT and array.size <= 16 * _SHORT


def _one_loop(
    arrays: Sequence[Array], starts: Sequence[Any], steps: Sequence[Callable[..., Array]]
) -> tuple[Array, ...]:
    """Reduce each array's last axis."""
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
    """Each array's sum over its last axis. They must have one shape."""
    if arrays[0].shape[-1] > _SHORT:
        return tuple(array.sum(-1, array.dtype) for array in arrays)
    return _one_loop(arrays, [0] * len(arrays), [lax.add] * len(arrays))


@totals.defjvp
def _linear(primals: Any, tangents: Any) -> tuple[Any, Any]:
    return totals(*primals), tuple(tangent.sum(-1) for tangent in tangents)


def total(array: Array, axis: int = -1) -> Array:
    if 0 < array.shape[axis] <= _TINY:
        return reduce(lax.add, jnp.unstack(array, axis=axis))
    return (
        totals(jnp.moveaxis(array, axis, -1))[0] if _is_middling(array, axis) else array.sum(axis)
    )


def weigh(weight: Array, values: Array) -> Array:
    """weight @ values."""
    if values.size > _TINY * len(values):
        return weight @ values
    return total(widen(weight, values.ndim) * values, 0)


def count(*masks: Array) -> tuple[Array, ...]:
    """How many entries of each vector hold."""
    if len(masks[0]) > _SHORT:
        return tuple(jnp.sum(mask, dtype=jnp.int32) for mask in masks)
    ones = [mask.astype(jnp.int32) for mask in masks]
    return _one_loop(ones, [0] * len(ones), [lax.add] * len(ones))


def largest(array: Array) -> Array:
    """The maximum over the last axis, with no gradient; of a mask, whether any entry holds."""
    array = lax.stop_gradient(array)
    if not _is_middling(array, -1):
        return array.max(-1)
    return _one_loop([array], [False if array.dtype == bool else -jnp.inf], [lax.max])[0]


def every(mask: Array) -> Array:
    """`all`, over the last axis."""
    return ~largest(~mask)


def extremes(values: Array, where: Array) -> tuple[Array, ...]:
    """The least and the greatest along the first axis, with no gradient; ±∞ if there are none."""
    values = lax.stop_gradient(values)
    low, high = jnp.where(where, values, jnp.inf), jnp.where(where, values, -jnp.inf)
    if len(values) > _SHORT:
        return low.min(0), high.max(0)
    return _one_loop([low.T, high.T], [jnp.inf, -jnp.inf], [lax.min, lax.max])


def all_finite(tree: Any) -> Array:
    finite = jnp.isfinite(jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)]))
    return _one_loop([finite], [True], [lax.min])[0]
