"""Update, merge and forget, for every model.

Most batches need one pass (`Model.advance`). The rest, and the warm-up's refits, share one
costly branch (`Model.absorb`), so the solver is compiled once.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import counts
from .batch import Batch
from .control import fold, rarely
from .model import Memory, Model, Phase
from .reductions import all_finite
from .rows import Rows
from .screen import screen
from .state import Learned
from .sums import Size
from .tree import select
from .warmup import layout_for, signature

_BLOCK_BATCHES = 64
_BLOCK_ROWS = 16384

_FORGOTTEN = 1e-12
"""With fewer rows than this left, a state starts again, before its squares underflow."""


def update(model: Model, old: Learned, batch: Batch) -> Learned:
    if len(batch.y) == 0:
        return replace(old, counts=counts.add(old.counts, counts.of(batches=1)))
    return _learn(model, *_screened(model, old, batch, 1))


def replay(model: Model, learned: Learned, batches: Batch, total: Array) -> Learned:
    """`update` with each of the first `total` batches in turn.

    Between full solves the centre stands still and the sums only add. So a block of small
    batches goes in as one, unless it comes near to needing a solve; then it goes in singly.
    """
    length, size = batches.y.shape[:2]

    def single(old: Learned, index: Array) -> Learned:
        batch = jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, keepdims=False), batches)
        return rarely(index < total, lambda: update(model, old, batch), old)

    def together(old: Learned, first: Array) -> Learned:
        part = jax.tree.map(
            lambda a: lax.collapse(lax.dynamic_slice_in_dim(a, first, block), 0, 2), batches
        )
        quick, strain = _one_pass(model, *_screened(model, old, part, block))
        doubtful = (
            ~(strain <= 0.5) | _stale(model, quick) | old.warmup.open | (first + block > total)
        )
        return rarely(doubtful, lambda: fold(single, old, first + jnp.arange(block)), quick)

    block = block_length(size)
    if not (model.additive and size and 4 <= block <= length // 4):
        return fold(single, learned, jnp.arange(length)) if length else learned
    return fold(together, learned, jnp.arange(0, length, block))


def block_length(size: int) -> int:
    """How many batches of this size `replay` tries to take together."""
    return max(1, min(_BLOCK_BATCHES, _BLOCK_ROWS // max(size, 1)))


def _screened(model: Model, old: Learned, batch: Batch, batches: int) -> tuple[Learned, Rows]:
    rows, tally = screen(model, batch)
    return replace(old, counts=counts.add(old.counts, tally + counts.of(batches=batches))), rows


def _one_pass(model: Model, old: Learned, rows: Rows) -> tuple[Learned, Array]:
    """The state with the rows' sums added, and its strain: above 1, it needs a full solve."""
    size, unchecked = old.size.add(rows), old.unchecked + rows.count.astype(old.unchecked.dtype)
    memory, strain = model.advance(old.memory, rows, size)
    failed = old.failed & (rows.count == 0)
    return replace(old, memory=memory, size=size, unchecked=unchecked, failed=failed), strain


def _stale(model: Model, learned: Learned) -> Array:
    return (learned.unchecked >= model.patience * learned.size.rows) & ~learned.warmup.open


def _learn(model: Model, old: Learned, rows: Rows) -> Learned:
    quick, strain = _one_pass(model, old, rows)
    held, arrived, size, strained = old.warmup, rows.count, quick.size, ~(strain <= 1)

    wanted = strained | _stale(model, quick)

    def careful() -> Learned:
        usable = (held.filled == 0) | (held.signature == signature(rows))
        closing = held.open & ((held.filled + arrived >= model.warmup) | ~usable)
        due = quick.unchecked >= jnp.minimum(model.refit_rows, size.rows / 2)
        phase = Phase(held.open & usable & (closing | due), held.open & ~closing)
        longer, sample = held.append(rows)

        def thorough() -> tuple[Memory, Array, Array]:
            # A state that is only stale keeps the one pass, and is solved and tuned with no rows.
            again = strained | phase.fresh
            start = rarely(again, lambda: old.memory, quick.memory)
            start = rarely(phase.fresh, lambda: model.begin(sample, size), start)
            pool = held.before(rows.keep(again), phase.fresh)
            memory, converged, strays = model.absorb(start, pool, size, phase)
            return memory, converged, strays - jnp.where(phase.fresh, held.strays, 0)

        untouched = (quick.memory, jnp.asarray(True), jnp.zeros_like(held.strays))
        memory, converged, strays = rarely(phase.fresh | closing | wanted, thorough, untouched)
        tally = counts.of(rows=-strays, outside=strays, unconverged=~converged & ~phase.warming)
        new = Learned(
            memory=memory,
            size=size,
            warmup=select(
                phase.warming, replace(longer, strays=held.strays + strays), held.closed()
            ),
            counts=counts.add(old.counts, tally),
            unchecked=jnp.where(phase.warming & ~phase.fresh, quick.unchecked, 0),
            failed=~converged,
        )
        # Rows that overflow the sums only together: the batch goes, and the past stays.
        lost = counts.add(old.counts, counts.of(rows=-arrived, invalid=arrived))
        finite = all_finite((memory.ledger.sums, memory.centre, size))
        return rarely(~finite, lambda: replace(old, counts=lost), new)

    return rarely((arrived > 0) & (wanted | held.open), careful, quick)


def merge(model: Model, a: Learned, b: Learned) -> Learned:
    """Rows still in a warm-up buffer are replayed; otherwise the sums are added."""
    b_leads = jnp.where(a.warmup.open == b.warmup.open, b.size.rows > a.size.rows, a.warmup.open)
    a, b = select(b_leads, b, a), select(b_leads, a, b)
    a = replace(
        a, counts=counts.combine(a.counts, b.counts), failed=a.failed | (b.failed & ~b.warmup.open)
    )

    def added() -> Learned:
        size = a.size.join(b.size.ledger.sums)
        memory = model.combine(a.memory, b.memory, size)
        unchecked = a.unchecked + b.size.rows
        return replace(a, memory=memory, size=size, unchecked=unchecked, warmup=a.warmup.closed())

    def replayed() -> Learned:
        back = counts.of(rows=b.warmup.strays, outside=-b.warmup.strays)
        # Marking the rows as overdue makes the result exact if both are still warming up.
        due = replace(a, counts=counts.add(a.counts, back), unchecked=a.unchecked + a.size.rows)
        return _learn(model, due, b.warmup.rows(layout_for(model)))

    occupied = b.size.rows > 0
    if model.free_form or not model.warmup:
        return rarely(occupied, added, a)
    return rarely(occupied & b.warmup.open, replayed, rarely(~b.warmup.open, added, a))


def forget(model: Model, old: Learned, factor: Array) -> Learned:
    # A traced factor cannot be refused, so one out of range is counted and changes nothing.
    allowed = (factor >= 0) & (factor <= 1)
    factor = jnp.where(allowed, factor, 1)
    tally = counts.add(old.counts, counts.of(unconverged=~allowed))
    faded = replace(
        old,
        memory=replace(old.memory, ledger=old.memory.ledger.scale(factor)),
        size=Size(ledger=old.size.ledger.scale(factor)),
        warmup=old.warmup.faded(factor),
        counts=tally,
        failed=old.failed | ~allowed,
    )
    anew = replace(jax.tree.map(jnp.asarray, Learned.none(model)), counts=tally)
    return select(faded.size.rows < _FORGOTTEN, anew, faded)
