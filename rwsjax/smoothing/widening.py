"""Wider windows where rows are few.

One bandwidth suits the bulk of a skewed x, and leaves a line through two or three rows in its
tail. So each point's window is widened until it weighs k rows.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics.floats import ratio
from ..numerics.linalg import dot
from ..numerics.xla.control import repeat
from ..numerics.xla.reductions import totals
from .local import Cells

_ENOUGH_ROWS, _IN_A_SHORT_STREAM, _GROWING = 20, 12, 0.05
"""k, and k while this share of the usual window is fewer rows. In a short stream, a tail's
20 rows lie so far apart that the bias would outweigh the gain."""
_OF_THE_USUAL = 0.2
"""k is at most this share of the average row's window. So an even x keeps its one bandwidth,
even at the ends, where half of the window is empty."""
_BISECTIONS = 16
"""Enough to find a width to one cell in 65,536."""
_CAP = 50 * _ENOUGH_ROWS
"""A cell counts as at most so many rows, to keep the digits of a tail's few in a running total."""
_GAP = 2.5
"""A widened window with no row within so many bandwidths lies in a gap, not in a tail."""

# A Gaussian window is a mixture of flat ones: these radii, in bandwidths, with these shares.
_RADII = np.arange(0.25, 4.5, 0.5)
_SHARES = -np.diff(np.exp(-0.5 * np.arange(0, 5, 0.5) ** 2))


def widened(cells: Cells, at: Array, bandwidth: Array) -> Array:
    """The bandwidth at each place, in cells."""
    cells, place, common = lax.stop_gradient((cells, at, bandwidth))
    rows = ratio(cells.weight, cells.weight_squared) * cells.weight
    count = len(rows)

    def in_window(running: Array, at: Array, width: Array) -> Array:
        radius = width[:, None] * _RADII[None]
        ends = jnp.stack([at[:, None] - radius, at[:, None] + radius]).clip(0, count)
        cell = jnp.minimum(ends.astype(jnp.int32), count - 1)
        below = running[cell] + (ends - cell) * (running[cell + 1] - running[cell])
        return dot(below[1] - below[0], jnp.asarray(_SHARES)[None])

    def running_total(rows: Array) -> Array:
        return jnp.pad(jnp.cumsum(rows), (1, 0))

    each = in_window(running_total(rows), cells.place, common[None])
    usual = ratio(*totals(rows * each, rows))
    enough = (_GROWING * usual).clip(_IN_A_SHORT_STREAM, _ENOUGH_ROWS)
    wanted = jnp.minimum(_OF_THE_USUAL * usual, enough)
    running = running_total(jnp.minimum(rows, _CAP))

    def bisect(k: Array, width: Array) -> Array:
        trial = width + count * 0.5 ** (k + 1).astype(width.dtype)
        return jnp.where(in_window(running, place, trial) < wanted, trial, width)

    return jnp.maximum(bandwidth, repeat(bisect, jnp.zeros(len(at)), _BISECTIONS))


def in_a_gap(cells: Cells, at: Array, bandwidth: Array) -> Array:
    places, occupied = cells.place, cells.weight > 0
    cell = at.clip(0, len(places) - 1).astype(jnp.int32)
    before = lax.cummax(jnp.where(occupied, places, -len(places)))[cell]
    after = lax.cummin(jnp.where(occupied, places, 2 * len(places)), reverse=True)[cell]
    return jnp.minimum(jnp.abs(at - before), jnp.abs(after - at)) > _GAP * bandwidth
