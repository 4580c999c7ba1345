"""What most batches need: their sums added at the centre, and a few of their rows kept."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..data.batch import Batch
from ..data.chunks import Run, fold_chunks
from ..data.rows import Rows
from ..estimation.model import Model
from ..estimation.sample import Sample
from ..estimation.sample_size import SampleSize
from ..numerics.trees import typed_like
from ..numerics.xla.control import choose, rarely
from ..numerics.xla.stacks import stack_few
from . import counts
from .fit import Fit
from .resampling import room
from .screen import screen

_GROWTH_WHILE_EXACT = 1 / 16
"""While every row is kept, a refit comes whenever this share of the rows is new."""
_BLOCK_BATCHES, _BLOCK_ROWS = 64, 16384
"""The most that go in as one block. A longer one would too often span a refit."""
_CALM = 0.5
"""A block must end this far under the refit threshold, since it may have passed it midway."""


class Attempt(NamedTuple):
    """The state after one pass, and whether a refit is due; or, if `refused`, as it was."""

    fit: Fit
    refused: Array
    due: Array


class _Pass(NamedTuple):
    """A state with rows added, how many, and whether its whitening hid part of any."""

    fit: Fit
    arrived: Array
    outgrown: Array


def attempt(model: Model, old: Fit, batch: Batch, run: Run) -> Attempt:
    """For one batch, which is a run of the rows."""
    done = _passed(model, old, batch, run, 1)
    any_rows, due = done.arrived > 0, _is_due(model, done.fit)
    # A warm-up is fitted from scratch, so its one pass is of no use to a refit.
    refused = any_rows & (_needs_refit(model, old, done, 1) | (due & old.warming))
    return Attempt(_unless(refused, old, done.fit), refused, any_rows & due)


def attempt_block(model: Model, old: Fit, rows: Batch, run: Run, batches: int) -> Attempt:
    """For several batches as one. Between refits the centre stands still and the sums only add."""
    done = _passed(model, old, rows, run, batches)
    refused = _needs_refit(model, old, done, _CALM) | _is_due(model, done.fit)
    return Attempt(_unless(refused, old, done.fit), refused, jnp.asarray(False))


def block_length(model: Model, size: int) -> int:
    """How many batches of this size to try together."""
    return max(1, min(_BLOCK_BATCHES, min(2 * model.chunk, _BLOCK_ROWS) // max(size, 1)))


def numbered(rows: Rows, old: Fit, first: Array | int, batch_size: int | None = None) -> Rows:
    """With each row's position, the first being so many rows into the next batch."""
    index = jnp.arange(len(rows), dtype=jnp.int32) + jnp.asarray(first, jnp.int32)
    batch = jnp.zeros_like(index) if batch_size is None else lax.div(index, jnp.int32(batch_size))
    index -= batch * (batch_size or 0)
    return replace(
        rows, position=stack_few([counts.low_word(old.counts, "batches") + batch, index], 1)
    )


def _unless(refused: Array, old: Fit, new: Fit) -> Fit:
    def small(fit: Fit) -> Fit:
        return _with_entries(fit, None, None)

    # The table only gained entries beyond the old count, so the old one need not be kept.
    chosen = choose(refused, small(old), small(new))
    if new.sample is not None:
        chosen = _with_entries(chosen, new.sample.table, new.sample.position)
    return typed_like(chosen, old)


def _with_entries(fit: Fit, table: Any, position: Any) -> Fit:
    if fit.sample is None:
        return fit
    return replace(fit, sample=replace(fit.sample, table=table, position=position))


def _passed(model: Model, old: Fit, batch: Batch, run: Run, batches: int) -> _Pass:
    def add(so_far: _Pass, part: Run, own: Array | None) -> _Pass:
        rows, tally = screen(model, part.of(batch), own)
        each = None if batches == 1 else run.length // batches
        fit, size = so_far.fit, so_far.fit.size.add(rows)
        fit = replace(
            fit,
            stats=model.accumulate(fit.stats, rows, size),
            size=size,
            sample=_offered(model, fit, size, numbered(rows, old, part.first - run.first, each)),
            counts=counts.add(fit.counts, tally),
            unchecked=fit.unchecked + rows.number,
            failed=fit.failed & (rows.count == 0),
        )
        outgrown = so_far.outgrown | old.stats.whitening.hides(rows)
        return _Pass(fit, so_far.arrived + rows.count, outgrown)

    start = replace(old, counts=counts.add(old.counts, counts.of(batches=batches)))
    most = model.chunk if model.additive else run.length
    return fold_chunks(add, _Pass(start, jnp.zeros((), jnp.int32), jnp.asarray(False)), run, most)


def _offered(model: Model, fit: Fit, size: SampleSize, rows: Rows) -> Sample | None:
    sample, importance = fit.sample, fit.importance
    if sample is None:
        return None
    if importance is None:
        return rarely(fit.warming, lambda: sample.offered(rows, jnp.ones(())), sample)
    rows = model.stamped(fit.stats, rows, size, True)
    return sample.offered(rows, importance.chance(model, fit.stats, rows))


def _needs_refit(model: Model, old: Fit, done: _Pass, threshold: float) -> Array:
    """Whether one pass will not do for these rows."""
    fit = done.fit
    # A rewound state stays where it is, however long the step that the rows ask for.
    most = jnp.where(old.is_rewound(), jnp.finfo(fit.unchecked.dtype).max, threshold)
    overflows = fit.sample is not None and fit.sample.filled > len(fit.sample)
    return ~(model.pending_step(fit.stats, fit.size) <= most) | done.outgrown | overflows


def _is_due(model: Model, fit: Fit) -> Array:
    """Whether it is time for a refit, though one pass would do for these rows."""
    sample, rows, waited = fit.sample, fit.size.rows, fit.unchecked
    due = waited >= model.refit_share * rows
    if sample is None:
        return jnp.where(fit.size.expected > 0, ~fit.is_rewound(), due | fit.warming)
    due |= sample.complete & (waited >= _GROWTH_WHILE_EXACT * rows)
    warming = (sample.filled >= model.warmup) | (waited >= jnp.minimum(model.refit_rows, rows / 2))
    due = jnp.where(fit.size.expected > 0, ~fit.is_rewound(), due)
    if fit.importance is not None:
        due |= sample.filled > room(model, fit.importance)
    return jnp.where(fit.warming, warming, due)
