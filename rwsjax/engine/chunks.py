"""Passes over rows, a chunk at a time, so that their work arrays stay small.

JAX loops over chunks of one length. NumPy hands longer ones to all the cores.
"""

import operator
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from ..backend.arrays import compiled_as, xp
from ..backend.control import iterate
from ..backend.floats import blank_like
from ..backend.threads import in_parallel
from ..backend.trees import is_traced
from ..rows.rows import Rows
from .pool import Pool

T = TypeVar("T")

LONG = 2**15
"""More rows than this are never all worked on at once, since fresh memory is slow to touch."""

_HOST_CHUNK = 3 * 2**14
"""NumPy takes at least this many rows at a time, which outweigh the cost of its calls."""


def _fold_compiled(
    step: Callable[[T, Rows], T], start: T, source: Pool | Rows, chunk: int, since: Any = 0
) -> T:
    if len(source) <= chunk:
        return step(start, _rows_since(source, since))

    def next_chunk(k: Array, carry: T) -> T:
        # The last chunk overlaps the one before it, whose rows must not count twice.
        first = xp.minimum(since + k * chunk, len(source) - chunk)
        own = first + xp.arange(chunk, dtype=xp.int32) >= since + k * chunk
        rows = source.section(first, chunk)
        return step(carry, rows.keep(own))

    def going(k: Array, _: T) -> Array:
        return (k == 0) | (since + k * chunk < filled)

    # `since` is made a variable, so that all the passes over the rows share their kernels.
    filled = source.filled
    since = xp.minimum(since, filled)
    return iterate(going, next_chunk, start, -(-len(source) // chunk))


def _sum_compiled(
    add_up: Callable[[Rows], T], source: Pool | Rows, chunk: int, since: Any = 0
) -> T:
    if len(source) <= chunk:
        return add_up(_rows_since(source, since))
    add_up = jax.jit(add_up)  # It is traced once, for its shapes and for its use.
    zeros = blank_like(jax.eval_shape(lambda: add_up(source.section(0, chunk))))
    return _fold_compiled(
        lambda total, rows: jax.tree.map(xp.add, total, add_up(rows)), zeros, source, chunk, since
    )


def _map_compiled(
    of_rows: Callable[[Rows], T], source: Pool | Rows, chunk: int, at_once: int = LONG
) -> T:
    if len(source) <= max(at_once, chunk):
        return of_rows(source.section(0, len(source)))
    of_rows, filled = jax.jit(of_rows), source.filled

    def next_chunk(k: Array, found: T) -> T:
        first = xp.minimum(k * chunk, len(source) - chunk)
        put = partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(put, found, of_rows(source.section(first, chunk)))

    like = jax.eval_shape(lambda: of_rows(source.section(0, chunk)))
    zeros = jax.tree.map(lambda a: xp.zeros_like(a, shape=(len(source), *a.shape[1:])), like)
    return iterate(lambda k, _: k * chunk < filled, next_chunk, zeros, -(-len(source) // chunk))


def sum_and_map(of_rows: Callable[[Rows], tuple[T, Any]], rows: Rows, chunk: int) -> tuple[T, Any]:
    """Does `sum_in_chunks` and `map_chunks` in one loop of JAX's, so that they share their work.
    `of_rows` gives the sums, and a number for each row, which is 0 for one that is left out."""
    if len(rows) <= chunk:
        return of_rows(rows)
    of_rows = jax.jit(of_rows)

    def next_chunk(carry: Any, part: Rows) -> Any:
        (k, sums, each), (more, own) = carry, of_rows(part)
        first = xp.minimum(k * chunk, len(rows) - chunk)

        def put(whole: Array, own: Array) -> Array:
            before = lax.dynamic_slice_in_dim(whole, first, chunk)
            return lax.dynamic_update_slice_in_dim(whole, before + own, first, 0)

        return k + 1, jax.tree.map(xp.add, sums, more), jax.tree.map(put, each, own)

    sums, each = jax.eval_shape(lambda: of_rows(rows.section(0, chunk)))
    each = jax.tree.map(lambda like: xp.zeros_like(rows.weight, like.dtype), each)
    return _fold_compiled(next_chunk, (np.int32(0), blank_like(sums), each), rows, chunk)[1:]


def _rows_since(source: Pool | Rows, since: Any) -> Rows:
    rows = source.section(0, len(source))
    return rows.keep(xp.arange(len(rows)) >= since) if is_traced(since) or since else rows


def _pieces(source: Any, chunk: int, since: Any = 0) -> list[Rows]:
    """Returns the rows from the index `since` on, as at least one piece."""
    pieces = source.pieces(max(chunk, _HOST_CHUNK), since)
    return pieces or [source.section(0, 1).keep(np.False_)]


def _each(fn: Callable[[Rows], T], pieces: list[Rows]) -> Iterator[T]:
    """Yields `fn` of each piece, on all the cores if the rows are worth starting threads for."""
    return (in_parallel if 4 * sum(map(len, pieces)) > _HOST_CHUNK else map)(fn, pieces)


@compiled_as(_fold_compiled)
def fold_chunks(
    step: Callable[[T, Rows], T], start: T, source: Pool | Rows, chunk: int, since: Any = 0
) -> T:
    """Applies `step` to the rows, `chunk` at a time, and stops after the last one that is used.

    It leaves out the rows before the index `since`, and takes one chunk even if no row is used.
    """
    return reduce(step, _pieces(source, chunk, since), start)


@compiled_as(_sum_compiled)
def sum_in_chunks(
    add_up: Callable[[Rows], T], source: Pool | Rows, chunk: int, since: Any = 0
) -> T:
    """Returns `add_up(rows)` for the rows from the index `since` on, as a sum over their chunks."""
    parts = _each(add_up, _pieces(source, chunk, since))
    return reduce(partial(jax.tree.map, operator.add), parts)


@compiled_as(_map_compiled)
def map_chunks(
    of_rows: Callable[[Rows], T], source: Pool | Rows, chunk: int, at_once: int = LONG
) -> T:
    """Returns `of_rows(rows)`, whose arrays have an entry for each row. Those are 0 after the last
    chunk that is used. JAX takes up to `at_once` rows as one chunk."""

    def join(*parts: Any) -> Any:
        rest = len(source) - sum(map(len, parts))
        return np.concatenate([*parts, np.zeros((rest, *parts[0].shape[1:]), parts[0].dtype)])

    return jax.tree.map(join, *_each(of_rows, _pieces(source, chunk)))
