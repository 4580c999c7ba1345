"""Fast sums against a Gaussian kernel, by replacing many rows with a few nodes.

x is cut into stretches two bandwidths wide. Over one stretch, the kernel matches a polynomial of
degree 15 to about eleven digits. So each row's value can be spread onto the stretch's 16 Chebyshev
nodes, and the kernel evaluated once for each node instead of once for each row.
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
"""The matrix that turns sums of Chebyshev polynomials into weights at the nodes."""
PLACES = (1 + np.cos(_ANGLES)) / 2
"""Where the nodes lie in a stretch, from 0 to 1."""


def spread(place: Array, values: list[Array], stretches: int) -> Array:
    """Spreads the rows' `values` onto the nodes, and returns values × stretches × nodes.

    For a smooth K, Σ value·K(place) over the rows is then about Σ result·K(node) over the nodes.
    `place` is each row's position in stretch widths, and lies in [0, stretches).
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
    return (moments @ _TO_NODES.astype(moments.dtype)).swapaxes(0, 1)
