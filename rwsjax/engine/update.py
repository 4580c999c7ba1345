"""The path of one batch, which `update`, `replay` and `stream` all take:

rows = screen(batch)
add their sums at the centre, and offer them to the sample
if a refit is due: go back, and solve for them with the kept rows instead (`refit.py`)

For a model of arrays outside a transformation, `feed.py` takes these steps, with the branch in
Python.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from ..backend.arrays import compiled_as, xp
from ..backend.control import is_known, iterate, rarely, when
from ..backend.packing import Packed, pack
from ..backend.programs import program
from ..backend.reductions import stack_few, total
from ..backend.trees import replace, select
from ..rows.batch import Batch
from ..rows.rows import Rows
from . import counts
from .chunks import map_chunks, sum_and_map
from .layout import Layout, sum_rows
from .pool import pool_with, signature
from .refit import Refit, gather, refit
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
    the fit and the screened rows. The fit loses its review, and its kept rows if these have
    another shape."""
    old, (rows, tally) = fit.unpack(), screen(layout, batch)
    if layout.equation.custom:
        differs = old.has_other_rows(layout, signature(rows, layout.equation.form))
        fit = rarely(differs, lambda: pack(old.without_rows()), fit)
    if old.stats.review:
        now = fit.unpack()
        fit = pack(replace(now, stats=now.stats.reviewed_if(rows.count == 0)))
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
        return pack(replace(old, counts=xp.where(any_rows, old.counts, tally))), any_rows

    unchecked = old.unchecked + rows.number
    new = replace(old, size=size, unchecked=unchecked, counts=tally, failed=xp.asarray(False))
    if old.stats.effects is not None:
        new = new.release()  # Least squares has nothing to solve for at the end of a pass.
    # NumPy stops as soon as it knows of a refit, and so tries the cheapest rules first.
    if is_known(due := (_is_due_by_count(layout, old, new, rows) & any_rows) | refused):
        return fit, due
    chance, add_up = _survey(layout, old, rows, size)
    if is_known(due := due | (_overflows_sample(layout, old, chance) & any_rows)):
        return fit, due
    sums, hidden = add_up()
    stats, refit_ratio = layout.add(old.stats, rows, sums.unpack(), size)
    new = replace(new, stats=stats.add(arrival.fixed.unpack()))
    refit_ratio = refit_ratio / (1 if batches == 1 else _CALM)
    if is_known(due := due | ((_is_due_by_step(old, refit_ratio) | hidden) & any_rows)):
        return fit, due

    if old.sample is not None and chance is not None:
        if (stamp := layout.stamp(old.stats, size)) is not None:
            rows = replace(rows, bandwidth=xp.full(len(rows), stamp))
        position = _positions(old, len(rows), batches)
        sample = old.sample.offer(rows, position, xp.where(due, xp.zeros_like(chance), chance))
        old, new = replace(old, sample=sample), replace(new, sample=sample)
    if old.stats.effects is not None:
        effects = layout.add_to_levels(old.stats, rows if is_known(~due) else rows.keep(~due))
        old, new = (replace(f, stats=replace(f.stats, effects=effects)) for f in (old, new))
    old = replace(old, counts=xp.where(due, old.counts, tally))
    return select(due | ~any_rows, pack(old), pack(new)), due


def _survey_in_one_pass(layout: Layout, old: Fit, rows: Rows, size: SampleSize) -> Any:
    def of_chunk(part: Rows) -> Any:
        sums = sum_rows(layout, old.stats, part, size, True)
        chance = old.importance and old.importance.chance(layout, old.stats, part)
        return (sums, old.stats.whitening.hides(part)), chance

    found, chance = sum_and_map(of_chunk, rows, layout.chunk)
    return _certain_to_stay(layout, old, rows) if chance is None else chance, lambda: found


@compiled_as(_survey_in_one_pass)
def _survey(layout: Layout, old: Fit, rows: Rows, size: SampleSize) -> tuple[Any, Any]:
    """Returns each row's chance of being kept, or None if no row of such a batch can be. It also
    returns a function, which gives the rows' sums, and whether they call for another whitening."""

    def add_up() -> Any:
        return sum_rows(layout, old.stats, rows, size, True), old.stats.whitening.hides(rows)

    if old.importance is None:
        return _certain_to_stay(layout, old, rows), add_up
    return map_chunks(partial(old.importance.chance, layout, old.stats), rows, layout.chunk), add_up


def _certain_to_stay(layout: Layout, old: Fit, rows: Rows) -> Array | None:
    """Marks the rows that a model with no sample keeps for its warm-up."""
    return rows.live & old.warming if len(rows) <= layout.warmup else None


def _is_due_by_count(layout: Layout, old: Fit, new: Fit, rows: Rows) -> Array:
    """Tells whether enough rows have come for a refit: a share of all, the last of a rewound
    state's, or the last of the warm-up."""
    share = xp.where(old.warming, _WHILE_WARMING, layout.refit_share)
    ended = (new.size.expected > 0) & ~new.is_rewound()
    due = xp.where(old.size.expected > 0, ended, new.unchecked >= share * new.size.rows)
    if old.sample is None or (old.importance is None and len(rows) > layout.warmup):
        return due | old.warming
    return due | (old.warming & (old.sample.filled + rows.count >= layout.warmup))


def _overflows_sample(layout: Layout, old: Fit, chance: Array | None) -> Any:
    """Tells whether more rows would stay than the sample has room for."""
    if old.sample is None or chance is None or not layout.keep:
        return False
    return ~old.warming & (old.sample.filled + total(chance) > layout.keep)


def _is_due_by_step(old: Fit, refit_ratio: Array) -> Array:
    """Tells whether the rows ask for too long a step. A rewound state stays where it is, however
    long the step."""
    return xp.where(old.size.expected > 0, ~xp.isfinite(refit_ratio), ~(refit_ratio <= 1))


def _positions(old: Fit, rows: int, batches: int) -> Array:
    """Returns each row's batch and its index there, for rows that make equal batches."""
    batch, index = _divide(xp.arange(rows, dtype=xp.int32), np.int32(rows // batches))
    return stack_few([counts.low_word(old.counts, "batches") + batch, index], 1)


@compiled_as(lambda index, size: (lax.div(index, size), lax.rem(index, size)))
def _divide(index: Array, size: Any) -> tuple[Array, Array]:
    """Returns the quotients and the remainders of indices, none of which is negative."""
    quotient = index // size
    return quotient, index - quotient * size


def begin_refit(layout: Layout, fit: Packed[Fit], arrival: Arrival) -> Refit:
    """Returns the `Refit` of a pool that holds the kept rows and then the new ones."""
    old, rows = fit.unpack(), arrival.rows
    kept = xp.int32(0) if old.sample is None else old.sample.filled
    pool = pool_with(
        None if old.sample is None else old.sample.pool(()), rows, _positions(old, len(rows), 1)
    )
    new, settled = pool.filled - kept, xp.where(old.warming, 0, kept)
    recent = settled - xp.minimum(old.unchecked, settled).astype(xp.int32)
    pool = replace(pool, settled=settled, recent=recent)
    tally, stats = counts.add(old.counts, arrival.tally), old.stats.add(arrival.fixed.unpack())
    both = replace(old, size=old.size.add(rows), counts=tally, stats=stats)
    both = replace(
        both,
        sample=both.sample
        and replace(both.sample, signature=signature(rows, layout.equation.form)),
    )
    # With sums only, the last batch of a pass is held too, so that reading is one Newton step.
    held = both.is_rewound(0 if layout.keep else new)
    dropped = replace(old, counts=counts.add(tally, counts.of(rows=-new, invalid=new)))
    return gather(layout, [replace(old, stats=stats)], both, pool, held, dropped, new > 0)


def _slice_of_batches(batches: Array, first: Any, count: int) -> Array:
    return lax.collapse(lax.dynamic_slice_in_dim(batches, first, count), 0, 2)


@compiled_as(_slice_of_batches)
def _as_one(batches: Array, first: Any, count: int) -> Array:
    """Joins `count` stacked batches from the index `first`, or the last ones if fewer are left."""
    first = min(first, len(batches) - count)
    return batches[first : first + count].reshape(-1, *batches.shape[2:])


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
        rows = jax.tree.map(lambda a: _as_one(a, first, block), batches)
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
