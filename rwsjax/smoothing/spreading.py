"""Many rows as a few nodes, for sums against a Gaussian kernel.

Over two bandwidths, the kernel is a polynomial of degree 15 to about eleven digits. So each
row's value can be spread onto 16 Chebyshev nodes of its stretch of x, and the kernel then
evaluated once a node instead of once a row.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

NODES = 16
WIDTH = 2
"""A stretch's width, in bandwidths."""

_ANGLES = np.pi * (np.arange(NODES) + 0.5) / NODES
_TO_NODES = (
    np.cos(np.arange(NODES)[:, None] * _ANGLES) * np.r_[1, [2] * (NODES - 1)][:, None] / NODES
)
PLACES = (1 + np.cos(_ANGLES)) / 2
"""Where the nodes lie in a stretch, from 0 to 1."""


def spread(place: Array, values: list[Array], stretches: int) -> Array:
    """Each value's share at each node (values × stretches × nodes).

    `place` lies in [0, stretches).
    """
    stretch = jnp.floor(place)
    t = 2 * (place - stretch) - 1
    chebyshev = [jnp.ones_like(t), t]
    while len(chebyshev) < NODES:
        chebyshev.append(2 * t * chebyshev[-1] - chebyshev[-2])
    terms = jnp.stack(values, 1)[:, :, None] * jnp.stack(chebyshev, 1)[:, None]
    moments = jax.ops.segment_sum(
        terms, stretch.astype(jnp.int32), stretches, mode="promise_in_bounds"
    )
    return (moments @ _TO_NODES).swapaxes(0, 1)
