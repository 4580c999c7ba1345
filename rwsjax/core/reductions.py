"""Several reductions in one loop.

On a CPU, XLA compiles each plain `sum` or `max` to about three kernels, and at the size of
a batch the kernels' overhead is most of the cost.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .tables import stack_few

_SHORT = 4096
"""The loop is not vectorised, so beyond this length the plain reductions win."""


@jax.custom_jvp
def totals(*arrays: Array) -> tuple[Array, ...]:
    """Each array's sum over its last axis. They must have one shape, and are never stored."""
    zeros = tuple(jnp.zeros((), array.dtype) for array in arrays)
    return lax.reduce(arrays, zeros, lambda a, b: tuple(map(lax.add, a, b)), (arrays[0].ndim - 1,))


@totals.defjvp
def _linear(primals: Any, tangents: Any) -> tuple[Any, Any]:
    return totals(*primals), tuple(tangent.sum(-1) for tangent in tangents)


def count(*masks: Array) -> tuple[Array, ...]:
    """How many entries of each mask hold."""
    length = masks[0].size
    if length > 2**24:  # beyond float32's whole numbers
        return tuple(jnp.sum(mask, dtype=jnp.int32) for mask in masks)
    table = stack_few([mask.ravel() for mask in masks]).astype(jnp.float32)
    return tuple((table @ jnp.ones(length, jnp.float32)).astype(jnp.int32))


def extremes(values: Array, where: Array) -> tuple[Array, Array]:
    """The least and the greatest, along the first axis; ±∞ if there are none."""
    values, endless = lax.stop_gradient(values), jnp.asarray(jnp.inf, values.dtype)
    both = (jnp.where(where, values, endless), jnp.where(where, values, -endless))
    if len(values) > _SHORT:
        return both[0].min(0), both[1].max(0)
    return lax.reduce(
        both, (endless, -endless), lambda a, b: (lax.min(a[0], b[0]), lax.max(a[1], b[1])), (0,)
    )


def all_finite(tree: Any) -> Array:
    leaves = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(lax.stop_gradient(tree))])
    # A product compiles to fewer kernels than `all`. Scaled down, its terms cannot overflow.
    return jnp.isfinite(leaves @ jnp.full(len(leaves), 1e-9))
