"""Wider windows where rows are few.

If x is skewed, a bandwidth that suits the bulk fits a line through two or three rows in the tail.
So each point's window is widened until its kernel-weighted number of rows reaches a target, k.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.floats import ratio
from ..backend.reductions import dot
from ..backend.xla.control import iterate
from ..backend.xla.reductions import accumulate, largest, totals
from .local import Cells

_ENOUGH_ROWS, _SHORT_STREAM_ROWS, _TARGET_SHARE = 20, 12, 0.05
"""k is `_TARGET_SHARE` of the rows in the average window, clipped to lie between
`_SHORT_STREAM_ROWS` and `_ENOUGH_ROWS`. In a short stream, 20 rows of a tail lie so far apart that
the bias would outweigh the gain."""
_MAX_SHARE = 0.2
"""k is also at most this share of the rows in the average window. An evenly spread x therefore
keeps one bandwidth, even at the ends, where half of the window is empty."""
_BISECTIONS = 16
"""This many bisection steps find a bandwidth to 1/65,536 of the range of the cells."""
_MAX_CELL_ROWS = 50 * _ENOUGH_ROWS
"""A cell counts as at most this many rows, so that a tail's few rows are not lost to rounding in
the cumulative sum."""
_GAP = 2.5
"""A point with no row within this many of its widened bandwidths lies in a gap, not in a tail."""

# A Gaussian window is a mixture of flat ones: these radii, in bandwidths, with these shares.
_RADII = np.arange(0.25, 4.5, 0.5)
_SHARES = -np.diff(np.exp(-0.5 * np.arange(0, 5, 0.5) ** 2))


def widen_bandwidths(cells: Cells, bandwidth: Array, at: Array | None = None) -> Array:
    """Returns the bandwidth, in cells, at each position in `at`, or by default at each cell that
    has rows. It is `bandwidth`, or more if the window needs more to hold k rows."""
    cells, place, common = lax.stop_gradient((cells, cells.place if at is None else at, bandwidth))
    rows = ratio(cells.weight, cells.weight_squared) * cells.weight
    count = len(rows)

    def in_window(rows: Array, at: Array, width: Array) -> Array:
        """Returns the kernel-weighted number of rows around `at`, given each cell's `rows`."""
        radius, running = width[:, None] * _RADII[None], accumulate(rows)

        def rows_below(end: Array) -> Array:
            end = end.clip(0, count)
            cell = jnp.minimum(end.astype(jnp.int32), count - 1)
            upto, own = (a.at[cell].get(mode="promise_in_bounds") for a in (running, rows))
            return upto - (cell + 1 - end) * own

        inside = rows_below(at[:, None] + radius) - rows_below(at[:, None] - radius)
        return dot(inside, jnp.asarray(_SHARES[None]))

    each = in_window(rows, cells.place, common[None])
    usual = ratio(*totals(rows * each, rows))
    enough = (_TARGET_SHARE * usual).clip(_SHORT_STREAM_ROWS, _ENOUGH_ROWS)
    wanted = jnp.minimum(_MAX_SHARE * usual, enough)
    capped = jnp.minimum(rows, _MAX_CELL_ROWS)

    def bisect(k: Array, width: Array) -> Array:
        trial = width + count * 0.5 ** (k + 1).astype(width.dtype)
        return jnp.where(in_window(capped, place, trial) < wanted, trial, width)

    # Unless x is skewed, no cell's window is short of rows, and there is nothing to search for.
    short = largest((each < wanted) & (rows > 0)) if at is None else True
    found = iterate(lambda *_: short, bisect, jnp.zeros(len(place)), _BISECTIONS)
    return jnp.maximum(bandwidth, found)


def in_a_gap(cells: Cells, at: Array, bandwidth: Array) -> Array:
    """Tells whether each position in `at` is more than `_GAP` bandwidths from every occupied
    cell."""
    places, occupied = cells.place, cells.weight > 0
    cell = at.clip(0, len(places) - 1).astype(jnp.int32)
    before = accumulate(jnp.where(occupied, places, -len(places)), lax.max)[cell]
    after = accumulate(jnp.where(occupied, places, 2 * len(places)), lax.min, reverse=True)[cell]
    return jnp.minimum(jnp.abs(at - before), jnp.abs(after - at)) > _GAP * bandwidth
