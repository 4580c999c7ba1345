"""Several reductions in one loop.

On a CPU, XLA compiles each plain `sum` or `max` to about three kernels, and at the size of
a batch the kernels' overhead is most of the cost. Nothing here has a gradient.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_SHORT = 4096
"""The loop is not vectorised, so beyond this length the plain reductions win."""


def count(*masks: Array) -> tuple[Array, ...]:
    """How many entries of each mask hold."""
    if masks[0].size > _SHORT:
        return tuple(jnp.sum(mask, dtype=jnp.int32) for mask in masks)
    ones = tuple(mask.astype(jnp.int32).ravel() for mask in masks)
    zeros = (jnp.zeros((), jnp.int32),) * len(ones)
    return lax.reduce(ones, zeros, lambda a, b: tuple(map(lax.add, a, b)), (0,))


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
    finite = jnp.concatenate([jnp.isfinite(leaf).ravel() for leaf in jax.tree.leaves(tree)])
    return finite.all()
