"""The path of one batch, which `update`, `replay` and `stream` all take:

rows = screen(batch)
add their sums at the centre, and offer them to the sample
if a refit is due: go back, and solve for them with the kept rows instead (`refit.py`)
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..data.batch import Batch
from ..data.rows import Rows
from ..data.tables import Shapes
from ..data.transfer import from_table
from ..estimation.layout import Layout
from ..estimation.sample import LONG, Pool, as_table, shapes_of, signature
from ..estimation.sums import SampleSize
from ..numerics.floats import blank, blank_like
from ..numerics.trees import select
from ..numerics.xla.control import iterate, rarely, repeat_while, when
from ..numerics.xla.packing import Packed, pack
from ..numerics.xla.programs import program
from ..numerics.xla.reductions import stack_few, total
from . import counts
from .pilot import with_pilot_start
from .refit import Refit, gather, refit
from .screen import screen
from .state import Fit

_WHILE_WARMING = 0.5
"""Among the first `warmup` rows, a refit comes when this share of them is new."""

_BLOCK_BATCHES, _BLOCK_ROWS = (4, 64), 4096
"""`replay` tries to add this many batches as one, with at most this many rows. Fewer are not worth
compiling a pass for, and more would too often span a refit."""

_CALM = 0.5
"""A block's pending step must end under this share of its tolerance, which it may have passed
midway."""

_GROUP_BYTES, _GROUP_BATCHES = 2**18, 32
"""Calling compiled code costs more than the arithmetic of a hundred rows, so `stream` hands over
small batches in groups. No bit of the result depends on where a group ends."""

_REFIT_ROWS = 4096
"""On the host, a batch is padded to at least this length for a refit, so that one program serves
all."""

_PIECES = (1024, 4096)
"""A formula's rows are screened this many at a time: in a short batch, and in a long one."""

_EARLY_BATCHES = 48
"""Among a formula's first batches, a long one always gets a refit. Half of them would call for it,
and the others cost less than compiling the attempt."""


class Arrival(NamedTuple):
    """A batch that has been screened."""

    rows: Rows
    tally: Array
    """What it adds to the counts."""
    fixed: Packed[Any]
    """Its `Layout.fixed_sums`."""


@program
def update(layout: Layout, fit: Packed[Fit], batch: Batch) -> Packed[Fit]:
    """Returns the fit after one more batch."""
    if not len(batch.y):
        old = fit.unpack()
        return pack(replace(old, counts=counts.add(old.counts, counts.of(batches=1))))
    fit, arrival = _receive(layout, fit, batch, 1)
    fit, due = _add(layout, fit, arrival, 1)
    return when(due, lambda fit: refit(layout, _begin_refit(layout, fit, arrival)), fit)


def _receive(
    layout: Layout, fit: Packed[Fit], batch: Batch, batches: int
) -> tuple[Packed[Fit], Arrival]:
    """Screens the rows of one batch, or of several that are to be added as one."""
    old, (rows, tally) = fit.unpack(), screen(layout, batch)
    if layout.free_form and old.sample is not None:
        # Rows of other shapes cannot share the table, so the old ones go.
        differs = (old.sample.filled > 0) & (old.sample.signature != signature(rows))
        fit = rarely(differs, lambda: pack(old.without_rows()), fit)
    fixed = pack(layout.fixed_sums(old.stats, rows))
    return fit, Arrival(rows, tally + counts.of(batches=batches), fixed)


def _add(
    layout: Layout, fit: Packed[Fit], arrival: Arrival, batches: int, refused: Any = False
) -> tuple[Packed[Fit], Array]:
    """Adds the rows at the centre, and offers them to the sample.

    Returns the new fit and False; or, if these rows call for a refit, the old fit and True.
    """
    old, rows = fit.unpack(), arrival.rows
    any_rows = rows.count > 0
    size, tally = old.size.add(rows), counts.add(old.counts, arrival.tally)
    if layout.solves_each_batch:
        return pack(replace(old, counts=jnp.where(any_rows, old.counts, tally))), any_rows

    stats, refit_ratio = layout.add(old.stats, rows, size)
    stats, unchecked = stats.add(arrival.fixed.unpack()), old.unchecked + rows.number
    new = replace(
        old, stats=stats, size=size, unchecked=unchecked, counts=tally, failed=jnp.asarray(False)
    )
    chance = _chance_of_staying(layout, old, rows)
    due = _is_due(layout, old, new, rows, refit_ratio / (1 if batches == 1 else _CALM), chance)
    due = (due & any_rows) | refused

    if old.sample is not None and chance is not None:
        if (stamp := layout.stamp(old.stats, size)) is not None:
            rows = replace(rows, bandwidth=jnp.full(len(rows), stamp))
        position = _positions(old, len(rows), batches)
        sample = old.sample.offer(rows, position, jnp.where(due, jnp.zeros_like(chance), chance))
        old, new = replace(old, sample=sample), replace(new, sample=sample)
    old = replace(old, counts=jnp.where(due, old.counts, tally))
    return select(due | ~any_rows, pack(old), pack(new)), due


def _chance_of_staying(layout: Layout, old: Fit, rows: Rows) -> Array | None:
    """Returns each row's chance of being kept, or None if no row of such a batch can be."""
    if old.importance is not None:
        return old.importance.chance(layout, old.stats, rows)
    return rows.live & old.warming if len(rows) <= layout.warmup else None


def _is_due(
    layout: Layout, old: Fit, new: Fit, rows: Rows, refit_ratio: Array, chance: Array | None
) -> Array:
    """Tells whether the rows that took the old fit to the new one call for a refit."""
    share = jnp.where(old.warming, _WHILE_WARMING, layout.refit_share)
    due = ~(refit_ratio <= 1) | (new.unchecked >= share * new.size.rows)
    # A rewound state stays where it is until its last row, however long the pending step.
    due = jnp.where(old.size.expected > 0, ~jnp.isfinite(refit_ratio) | ~new.is_rewound(), due)
    due |= old.stats.whitening.hides(rows)
    if old.sample is None or chance is None:
        return due | old.warming
    filled = old.sample.filled + (total(chance) if layout.keep else rows.count * old.warming)
    return due | jnp.where(old.warming, filled >= layout.warmup, filled > layout.keep)


def _positions(old: Fit, rows: int, batches: int) -> Array:
    """Returns each row's batch and its index there, for rows that make equal batches."""
    index, size = jnp.arange(rows, dtype=jnp.int32), np.int32(rows // batches)
    return stack_few(
        [counts.low_word(old.counts, "batches") + lax.div(index, size), lax.rem(index, size)], 1
    )


class _Intake(NamedTuple):
    """The kept rows with some new ones after them, and what those have added to the fit."""

    pool: Pool
    size: SampleSize
    tally: Array
    fixed: Packed[Any]

    @staticmethod
    def before(old: Fit, like: Arrival, room: int) -> "_Intake":
        """Returns the kept rows alone, with room for more that are shaped like these."""
        shapes = shapes_of(like.rows)
        if old.sample is None:
            table = blank(0, sum(math.prod(shape) for _, shape in shapes))
            pool = Pool(table=table, position=blank(0, 2, dtype=np.int32), filled=jnp.int32(0))
        else:
            pool = old.sample.pool(())
        pool = replace(pool, shapes=shapes, offsets=like.rows.offset is not None)
        settled = jnp.where(old.warming, 0, pool.filled)
        recent = settled - jnp.minimum(old.unchecked, settled).astype(jnp.int32)
        pool = replace(pool, settled=settled, recent=recent).widen(room)
        return _Intake(pool, old.size, old.counts, blank_like(like.fixed))

    def add(self, arrival: Arrival, position: Array) -> "_Intake":
        rows = arrival.rows
        table = as_table(rows, jnp.ones(len(rows)), self.pool.table.shape[1])
        return _Intake(
            self.pool.append(table, position, rows.live),
            self.size.add(rows),
            counts.add(self.tally, arrival.tally),
            jax.tree.map(jnp.add, self.fixed, arrival.fixed),
        )


def _begin_refit(layout: Layout, fit: Packed[Fit], arrival: Arrival) -> Refit:
    """Pools the new rows with the kept ones."""
    old, rows = fit.unpack(), arrival.rows
    intake = _Intake.before(old, arrival, len(rows)).add(arrival, _positions(old, len(rows), 1))
    return _gather(layout, old, intake, signature(rows))


def _gather(layout: Layout, old: Fit, intake: _Intake, signed: Any) -> Refit:
    """Readies the refit of an intake, whose new rows have the signature `signed`."""
    pool, size, tally, fixed = intake
    new = pool.filled - (0 if old.sample is None else old.sample.filled)
    both = replace(old, size=size, counts=tally, stats=old.stats.add(fixed.unpack()))
    both = replace(both, sample=both.sample and replace(both.sample, signature=signed))
    # With sums only, the last batch of a pass is held too, so that reading is one Newton step.
    held = both.is_rewound(0 if layout.keep else new)
    dropped = replace(old, counts=counts.add(tally, counts.of(rows=-new, invalid=new)))
    return gather(layout, [replace(old, stats=both.stats)], both, pool, held, dropped, new > 0)


@program
def replay(layout: Layout, fit: Packed[Fit], batches: Batch, skip: Any) -> Packed[Fit]:
    """Returns the fit after each of the stacked batches in turn, leaving out the first `skip`."""
    length, size = batches.y.shape[:2]

    def one_by_one(fit: Packed[Fit], first: Any, most: int) -> Packed[Fit]:
        def step(k: Array, fit: Packed[Fit]) -> Packed[Fit]:
            return update(layout, fit, jax.tree.map(lambda a: a[first + k], batches))

        return iterate(lambda k, _: first + k < length, step, fit, most)

    def as_block(k: Array, fit: Packed[Fit]) -> Packed[Fit]:
        # Between refits the centre stands still and the sums only add, so batches can go together.
        first = skip + k * block
        rows = jax.tree.map(
            lambda a: lax.collapse(lax.dynamic_slice_in_dim(a, first, block), 0, 2), batches
        )
        fit, due = _add(layout, *_receive(layout, fit, rows, block), block, first + block > length)
        return when(due, lambda fit: one_by_one(fit, first, block), fit)

    if not length:
        return fit
    if (block := block_length(layout, size)) == 1 or 4 * block > length:
        return one_by_one(fit, skip, length)
    return iterate(lambda k, _: skip + k * block < length, as_block, fit, -(-length // block))


def block_length(layout: Layout, size: int) -> int:
    """Returns how many batches of this size `replay` tries to add as one."""
    block = min(_BLOCK_BATCHES[1], _BLOCK_ROWS // max(size, 1))
    return block if size and layout.additive and block >= _BLOCK_BATCHES[0] else 1


# On the host, `update` is cut in two at its branch. The refit is then compiled only when it is
# needed, and only once for batches of all lengths.


def group_size(table: np.ndarray) -> int:
    """Returns how many padded batches like this one `stream` hands over in one call."""
    return max(1, min(_GROUP_BATCHES, _GROUP_BYTES // table.nbytes))


def feed(
    layout: Layout, fit: Packed[Fit], tables: Sequence[np.ndarray], shapes: Shapes, group: int
) -> Packed[Fit]:
    """Returns the fit after padded batches of one shape, of which there are at most `group`."""
    stack, index = tables[0][None], 0
    if group > 1:
        stack = np.zeros((group, *tables[0].shape), tables[0].dtype)
        stack[: len(tables)] = tables
    while index < len(tables):
        if not _is_surely_due(layout, fit, stack.shape[2]):
            fit, reached = _add_until_due(
                layout, fit, stack, np.array([index, len(tables)], np.int32), shapes
            )
            index = int(np.asarray(reached))
        if index < len(tables):
            work = _pool(layout, fit, tables[index], shapes)
            fit, index = refit(layout, work), index + 1
    return fit


def _is_surely_due(layout: Layout, fit: Packed[Fit], rows: int) -> bool:
    """Tells whether a batch of this length is to be solved for, with no attempt to just add it."""
    if layout.solves_each_batch or not np.asarray(fit.floats).any():
        return True
    long = bool(layout.refit_lengths) and rows > LONG
    return long and counts.by_name(fit.unpack().counts)["batches"] < _EARLY_BATCHES


def _pool(layout: Layout, fit: Packed[Fit], table: np.ndarray, shapes: Shapes) -> Refit:
    """Readies the refit for a padded batch, which is first padded further to share a program."""
    rows, least = table.shape[1], max(_REFIT_ROWS, layout.keep, layout.warmup)
    length = max(rows, least)
    if layout.refit_lengths:
        length = next(
            (n for n in layout.refit_lengths if n >= length), length + -length % _PIECES[1]
        )
    if length > rows:
        table = np.concatenate([table, blank(len(table), length - rows)], 1)
    if not layout.refit_lengths:
        return _pool_table(layout, fit, table, shapes).unpack()
    return with_pilot_start(
        layout, _pool_pieces(layout, fit, table, np.int32(rows), shapes).unpack()
    )


@program(static=("shapes",))
def _add_until_due(
    layout: Layout, fit: Packed[Fit], stack: Any, ends: Any, shapes: Shapes
) -> tuple[Packed[Fit], Array]:
    """Adds the batches between two indices. Returns the fit, and the first that calls for a
    refit."""

    def add_next(carry: tuple[Packed[Fit], Array, Array]) -> tuple[Packed[Fit], Array, Array]:
        fit, index, _ = carry
        batch = from_table(stack[index if len(stack) > 1 else 0], shapes)
        fit, due = _add(layout, *_receive(layout, fit, batch, 1), 1)
        return fit, index + ~due, due

    start = fit, ends[0], jnp.asarray(False)
    if len(stack) == 1:
        return add_next(start)[:2]
    return repeat_while(lambda carry: (carry[1] < ends[1]) & ~carry[2], add_next, start)[:2]


@program(static=("shapes",), light=True)
def _pool_table(layout: Layout, fit: Packed[Fit], table: Any, shapes: Shapes) -> Packed[Refit]:
    return pack(_begin_refit(layout, *_receive(layout, fit, from_table(table, shapes), 1)))


@program(static=("shapes",))
def _pool_pieces(
    layout: Layout, fit: Packed[Fit], table: Any, used: Any, shapes: Shapes
) -> Packed[Refit]:
    """Does the work of `_pool_table` a piece at a time, as far as the first `used` rows."""
    old, length = fit.unpack(), table.shape[1]
    piece = _PIECES[length > LONG]

    @jax.jit
    def receive(first: Any) -> Arrival:
        part = lax.dynamic_slice_in_dim(table, first, piece, 1)
        return _receive(layout, fit, from_table(part, shapes), 0)[1]

    def add_next(k: Array, intake: _Intake) -> _Intake:
        position = _positions(old, piece, 1).at[:, 1].add(k * piece)
        return intake.add(receive(k * piece), position)

    like = jax.eval_shape(receive, np.int32(0))
    intake = _Intake.before(old, like, length)
    intake = intake._replace(tally=counts.add(intake.tally, counts.of(batches=1)))
    intake = iterate(lambda k, _: k * piece < used, add_next, intake, length // piece)
    return pack(_gather(layout, old, intake, signature(like.rows)))
