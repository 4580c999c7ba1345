"""`update` outside a transformation, where it is cut in two at its branch.

The refit is then compiled only when it is needed, and only once for batches of many lengths.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend.packing import Packed, pack
from ..backend.programs import program
from ..backend.xla.control import repeat_while
from ..regression.pilot import with_pilot_start
from ..rows.tables import Shapes
from ..rows.transfer import aligned_zeros, from_table
from . import counts
from .layout import Layout
from .refit import Refit, refit
from .sample import LONG, Pool, Sample, signature, table_fields
from .state import Fit, kept_shapes
from .sums import SampleSize
from .update import Gain, add_rows, begin_refit, gather_pool, receive

_GROUP_BYTES, _GROUP_BATCHES = 2**18, 32
"""Calling compiled code costs more than the arithmetic of a hundred rows, so `stream` hands over
small batches in groups. No bit of the result depends on where a group ends."""

_REFIT_ROWS = 4096
"""On the host, a batch is padded to at least this length for a refit, so that one program serves
all."""

FRAME_LENGTHS = (2**13, 2**15, 2**16, 2**17, 2**18, 3 * 2**17, 2**19)
"""A formula's batch is padded to the first of these that holds it. They are closer where padding
costs more time."""

_PIECES = (1024, 8192)
"""A formula's rows are screened this many at a time: in a short batch, and in a long one."""

_EARLY_BATCHES = 48
"""Among a formula's first batches, a long one always gets a refit. Half of them would call for it,
and the others cost less than compiling the attempt."""


def group_size(layout: Layout, fit: Packed[Fit], table: np.ndarray, *, small: bool) -> int:
    """Returns how many padded batches like this one `stream` hands over in one call. They go
    together if they may be `small`, or if each call must copy the sums of a large term."""
    room = _GROUP_BYTES * small
    if layout.large and not layout.solves_each_batch:
        room = max(room, sum(leaf.nbytes for leaf in fit.large))
    return max(1, min(_GROUP_BATCHES, room // table.nbytes))


def stack_tables(tables: Sequence[np.ndarray], group: int) -> np.ndarray:
    """Stacks padded batches of one shape, with empty ones after them up to `group`."""
    if group == 1:
        return tables[0][None]
    stack = aligned_zeros((group, *tables[0].shape), tables[0].dtype)
    np.stack(tables, out=stack[: len(tables)])
    return stack


def feed(
    layout: Layout, fit: Packed[Fit], stack: np.ndarray, count: int, shapes: Shapes
) -> Callable[[], Packed[Fit]]:
    """Sets XLA to work on the first `count` of some stacked batches. Returns a function that
    finishes that work, and gives the fit after them. In between, the host can read more rows."""

    def attempt(fit: Packed[Fit], index: int) -> tuple[Packed[Fit], Any]:
        if index == count or _is_surely_due(layout, fit, stack.shape[2]):
            return fit, index
        add = _add_to_levels if layout.large else _add
        return add(layout, fit, stack, np.array([index, count], np.int32), shapes)

    def finish(fit: Packed[Fit], reached: Any) -> Packed[Fit]:
        while (index := int(np.asarray(reached))) < count:
            later = refit(layout, _pool(layout, fit, stack[index], shapes))
            fit, reached = attempt(later, index + 1)
        return fit

    return partial(finish, *attempt(fit, 0))


def _is_surely_due(layout: Layout, fit: Packed[Fit], rows: int) -> bool:
    """Tells whether a batch of this length is to be solved for, with no attempt to just add it."""
    if layout.solves_each_batch or not np.asarray(fit.floats).any():
        return True
    if not (layout.from_frames and rows > LONG):
        return False
    old = fit.unpack()
    return old.stats.effects is None and counts.by_name(old.counts)["batches"] < _EARLY_BATCHES


def _pool(layout: Layout, fit: Packed[Fit], table: np.ndarray, shapes: Shapes) -> Refit:
    """Returns the `Refit` for a padded batch. The batch is padded further, to one of a few lengths,
    so that batches of many lengths share one compiled refit."""
    length = max(table.shape[1], _REFIT_ROWS, layout.keep, layout.warmup)
    if layout.from_frames:
        length = next((n for n in FRAME_LENGTHS if n >= length), length)
        return with_pilot_start(layout, _pool_in_pieces(layout, fit, table, shapes, length))
    table = np.pad(table, ((0, 0), (0, spare))) if (spare := length - table.shape[1]) else table
    return _pool_table(layout, fit, table, shapes).unpack()


def _add_until_due(
    layout: Layout, fit: Packed[Fit], stack: Any, ends: Any, shapes: Shapes
) -> tuple[Packed[Fit], Array]:
    """Adds the stacked batches from the index `ends[0]` up to `ends[1]`, and stops before the first
    that calls for a refit. Returns the fit, and the index of the first batch that was not added."""

    def add_next(carry: tuple[Packed[Fit], Array, Array]) -> tuple[Packed[Fit], Array, Array]:
        fit, index, _ = carry
        batch = from_table(stack[index if len(stack) > 1 else 0], shapes)
        fit, due = add_rows(layout, *receive(layout, fit, batch, 1), 1)
        return fit, index + ~due, due

    start = fit, ends[0], jnp.asarray(False)
    if len(stack) == 1:
        return add_next(start)[:2]
    return repeat_while(lambda carry: (carry[1] < ends[1]) & ~carry[2], add_next, start)[:2]


_add = program(_add_until_due, static=("shapes",))
_add_to_levels = program(_add_until_due, static=("shapes",), scatters=True)


@program(static=("shapes",), light=True)
def _pool_table(layout: Layout, fit: Packed[Fit], table: Any, shapes: Shapes) -> Packed[Refit]:
    return pack(begin_refit(layout, *receive(layout, fit, from_table(table, shapes), 1)))


def _pool_in_pieces(
    layout: Layout, fit: Packed[Fit], table: np.ndarray, shapes: Shapes, length: int
) -> Refit:
    """Does the work of `_pool_table` for a formula, with room for `length` new rows. NumPy holds
    the pool, since it gets a large array many times as fast as XLA does."""
    old, fields, step = fit.unpack(), kept_shapes(layout), _PIECES[length >= LONG]
    kept = old.sample or Sample.none(0, 1 + layout.features + sum(layout.x_shape or ()))
    columns = aligned_zeros((kept.table.shape[1], len(kept) + length), table.dtype)
    position, filled = aligned_zeros((columns.shape[1], 2), np.int32), int(kept.filled)
    columns[:, :filled] = np.asarray(kept.table)[:filled].T
    position[:filled] = np.asarray(kept.position)[:filled]

    def screen_from(first: int) -> Any:
        piece = aligned_zeros((len(table), step), table.dtype)
        piece[:, : table.shape[1] - first] = table[:, first : first + step]
        return _screen_piece(layout, fit, piece, shapes)

    # The rows after the last that has a weight are padding.
    end = 1 + np.flatnonzero(from_table(table, shapes).weight).max(initial=0)
    gains, batch, ahead = [], counts.low_word(old.counts, "batches"), screen_from(0)
    for first in range(0, end, step):
        screened, live, gain = ahead
        if first + step < end:
            ahead = screen_from(first + step)  # XLA works on it while this piece is copied.
        index = np.flatnonzero(np.asarray(live))
        own = slice(filled, filled + len(index))
        gaps = index.max(initial=-1) >= len(index)
        columns[:, own] = np.asarray(screened)[:, index if gaps else slice(len(index))]
        position[own, 0], position[own, 1], filled = batch, first + index, own.stop
        gains.append(gain)
    gain = jax.tree.map(lambda *parts: sum(map(np.asarray, parts)), *gains)
    arrays: Any = {"table": columns, "position": position}
    pool = Pool(**arrays, filled=np.int32(filled), shapes=fields, by_column=True)  # type: ignore[arg-type]
    work = _gather_pieces(layout, fit, pool, gain).unpack()
    return work._replace(pool=replace(work.pool, **arrays))  # type: ignore[type-var]


@program(static=("shapes",))
def _screen_piece(
    layout: Layout, fit: Packed[Fit], piece: Any, shapes: Shapes
) -> tuple[Array, Array, Packed[Gain]]:
    """Returns some rows as columns × rows, which of them are used, and their gain from no rows."""
    rows, tally, fixed = receive(layout, fit, from_table(piece, shapes), 0)[1]
    gain = Gain(SampleSize.none().add(rows), tally, fixed)
    columns = jnp.concatenate([field.T for field in table_fields(rows, jnp.ones(len(rows)))])
    return columns, rows.live, pack(gain)


@program
def _gather_pieces(
    layout: Layout, fit: Packed[Fit], pool: Pool, gain: Packed[Gain]
) -> Packed[Refit]:
    """Returns `gather_pool` without the pool's large arrays, which it leaves as they are."""
    old, (size, tally, fixed) = fit.unpack(), gain.unpack()
    whole = Gain(old.size.join(size), tally + counts.of(batches=1), fixed)
    work = gather_pool(layout, old, pool, whole, signature(pool.rows()))
    return pack(work._replace(pool=replace(work.pool, table=None, position=None)))  # type: ignore[arg-type, type-var]
