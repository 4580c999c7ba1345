"""The path of one batch, which `update`, `replay` and `stream` all take:

rows = screen(batch)
add their sums at the centre, and offer them to the sample
if a refit is due: go back, and solve for them with the kept rows instead (`refit.py`)

Outside a transformation, `feed.py` takes these steps, with the branch in Python.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.floats import blank
from ..backend.packing import Packed, pack
from ..backend.programs import program
from ..backend.trees import select
from ..backend.xla.control import iterate, rarely, when
from ..backend.xla.reductions import stack_few, total
from ..rows.batch import Batch
from ..rows.rows import Rows
from . import counts
from .layout import Layout
from .refit import Refit, gather, refit
from .sample import Pool, as_table, shapes_of, signature
from .screen import screen
from .state import Fit
from .sums import SampleSize

_WHILE_WARMING = 0.5
"""Among the first `warmup` rows, a refit comes when this share of them is new."""

_BLOCK_BATCHES, _BLOCK_ROWS = (4, 64), 4096
"""`replay` tries to add this many batches as one, with at most this many rows. Fewer are not worth
compiling a pass for, and more would too often span a refit."""

_CALM = 0.5
"""A block's pending step must end under this share of its tolerance, which it may have passed
midway."""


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
    fit, arrival = receive(layout, fit, batch, 1)
    fit, due = add_rows(layout, fit, arrival, 1)
    return when(due, lambda fit: refit(layout, begin_refit(layout, fit, arrival)), fit)


def receive(
    layout: Layout, fit: Packed[Fit], batch: Batch, batches: int
) -> tuple[Packed[Fit], Arrival]:
    """Screens the rows of one batch, or of several `batches` that are to be added as one. Returns
    the fit and the screened rows. The fit changes only if free-form rows come in a new shape."""
    old, (rows, tally) = fit.unpack(), screen(layout, batch)
    if layout.free_form and old.sample is not None:
        # Rows of other shapes cannot share the table, so the old ones go.
        differs = (old.sample.filled > 0) & (old.sample.signature != signature(rows))
        fit = rarely(differs, lambda: pack(old.without_rows()), fit)
    fixed = pack(layout.fixed_sums(old.stats, rows))
    return fit, Arrival(rows, tally + counts.of(batches=batches), fixed)


def add_rows(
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
    if stats.effects is not None:
        new = new.release()  # Least squares has nothing to solve for at the end of a pass.
    due = _is_due(layout, old, new, rows, refit_ratio / (1 if batches == 1 else _CALM), chance)
    due = (due & any_rows) | refused

    if old.sample is not None and chance is not None:
        if (stamp := layout.stamp(old.stats, size)) is not None:
            rows = replace(rows, bandwidth=jnp.full(len(rows), stamp))
        position = _positions(old, len(rows), batches)
        sample = old.sample.offer(rows, position, jnp.where(due, jnp.zeros_like(chance), chance))
        old, new = replace(old, sample=sample), replace(new, sample=sample)
    if old.stats.effects is not None:
        effects = layout.add_to_levels(old.stats, rows.keep(~due))
        old, new = (replace(f, stats=replace(f.stats, effects=effects)) for f in (old, new))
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
    ended = (new.size.expected > 0) & ~new.is_rewound()
    due = jnp.where(old.size.expected > 0, ~jnp.isfinite(refit_ratio) | ended, due)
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


def begin_refit(layout: Layout, fit: Packed[Fit], arrival: Arrival) -> Refit:
    """Returns the `Refit` of a pool that holds the kept rows and then the new ones."""
    old, rows = fit.unpack(), arrival.rows
    width = None if old.sample is None else old.sample.table.shape[1]
    table = as_table(rows, jnp.ones(len(rows)), width)
    if old.sample is None:
        pool = Pool(table=table[:0], position=blank(0, 2, dtype=np.int32), filled=jnp.int32(0))
    else:
        pool = old.sample.pool(())
    pool = replace(pool, shapes=shapes_of(rows), offsets=rows.offset is not None)
    pool = pool.widen(len(rows)).append(table, _positions(old, len(rows), 1), rows.live)
    gain = Gain(old.size.add(rows), arrival.tally, arrival.fixed)
    return gather_pool(layout, old, pool, gain, signature(rows))


class Gain(NamedTuple):
    """What new rows bring to a fit, whatever its centre: the `size` with them counted, and the
    `tally` and the `fixed` sums of an `Arrival`."""

    size: SampleSize
    tally: Array
    fixed: Packed[Any]


def gather_pool(layout: Layout, old: Fit, pool: Pool, gain: Gain, signed: Any) -> Refit:
    """Returns the `Refit` of a pool that holds the kept rows and then some new ones. `gain` is what
    the new rows add to the fit whatever its centre, and `signed` is their `signature`."""
    kept = jnp.int32(0) if old.sample is None else old.sample.filled
    new, settled = pool.filled - kept, jnp.where(old.warming, 0, kept)
    recent = settled - jnp.minimum(old.unchecked, settled).astype(jnp.int32)
    pool = replace(pool, settled=settled, recent=recent)
    tally = counts.add(old.counts, gain.tally)
    both = replace(old, size=gain.size, counts=tally, stats=old.stats.add(gain.fixed.unpack()))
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
        fit, due = add_rows(
            layout, *receive(layout, fit, rows, block), block, first + block > length
        )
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
