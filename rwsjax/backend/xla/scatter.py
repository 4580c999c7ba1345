"""Scattering wide rows.

Where XLA turns a scatter into a loop, it compiles that loop as one kernel only if each step moves
few numbers. Otherwise it runs five kernels for each row, and takes ten times as long. So a wide row
is scattered in several windows.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .reductions import stack_few

LARGEST_WINDOW = 32


def put_rows(table: Array, index: Array, rows: Array) -> Array:
    """Returns the table with each of the rows at its index. A row whose index lies beyond the end
    of the table is left out."""
    if (width := rows.shape[1]) <= LARGEST_WINDOW:
        return table.at[index].set(rows, mode="drop")
    windows, length = _cut(width)
    # The last window overlaps the one before it, and writes the same numbers there.
    first = np.minimum(length * np.arange(windows, dtype=np.int32), width - length)
    parts = jnp.stack([rows[:, k : k + length] for k in first], 1).reshape(-1, length)
    corners = stack_few([jnp.repeat(index, windows), jnp.tile(first, len(index))], 1)
    numbers = lax.ScatterDimensionNumbers((1,), (0,), (0, 1))
    return lax.scatter(table, corners, parts, numbers, mode="drop")


def sum_by_index(rows: Array, index: Array, count: int) -> Array:
    """Returns the sum of the rows that have each index, all of which must be below `count`."""
    windows, length = _cut(width := rows.shape[1])
    parts = jnp.pad(rows, ((0, 0), (0, windows * length - width))).reshape(-1, length)
    index = (windows * index[:, None] + np.arange(windows, dtype=np.int32)[None]).ravel()
    sums = jnp.zeros((count * windows, length), rows.dtype)
    return sums.at[index].add(parts, mode="promise_in_bounds").reshape(count, -1)[:, :width]


def _cut(width: int) -> tuple[int, int]:
    """Returns the number and the length of the equal windows that cover a row."""
    windows = math.ceil(width / LARGEST_WINDOW)
    return windows, math.ceil(width / windows)
