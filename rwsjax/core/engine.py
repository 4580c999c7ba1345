"""Update, merge and forget, for every model.

Most batches need one pass (`Model.advance`). The rest, and the warm-up's refits, share one
costly branch (`Model.absorb`), so the solver is compiled once.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from . import counts
from .batch import Batch
from .model import Model, Phase
from .rows import Rows
from .screen import screen
from .state import Learned
from .sums import Size
from .tree import all_finite, rarely, select
from .warmup import layout_for, signature

_FORGOTTEN = 1e-12
"""With fewer rows than this left, a state starts again, before its squares underflow."""


def update(model: Model, old: Learned, batch: Batch) -> Learned:
    if len(batch.y) == 0:
        return replace(old, counts=counts.add(old.counts, counts.of(batches=1)))
    rows, tally = screen(model, batch)
    return _learn(model, replace(old, counts=counts.add(old.counts, tally)), rows)


def _learn(model: Model, old: Learned, rows: Rows) -> Learned:
    arrived = rows.live.sum(dtype=jnp.int32)
    size, unchecked = old.size.add(rows), old.unchecked + arrived.astype(old.unchecked.dtype)
    memory, enough = model.advance(old.memory, rows, size)

    held = old.warmup
    warming = held.open & (arrived > 0)
    usable = (held.filled == 0) | (held.signature == signature(rows))
    closing = warming & ((held.filled + arrived >= model.warmup) | ~usable)
    due = unchecked >= jnp.minimum(model.refit_rows, size.rows / 8)
    fresh = warming & usable & (closing | due | (held.filled == 0))
    stale = unchecked >= model.patience * size.rows
    costly = (arrived > 0) & (~enough | stale | warming)

    def thorough() -> Learned:
        start = rarely(fresh, lambda: model.begin(held.sample(rows), size), old.memory)
        phase = Phase(fresh=fresh, warming=warming & ~closing)
        learned, converged, strays = model.absorb(start, held.before(rows, fresh), size, phase)
        strays = strays - jnp.where(fresh, held.strays, 0)
        tally = counts.of(rows=-strays, outside=strays, unconverged=~converged & ~phase.warming)
        return replace(
            quick,
            memory=learned,
            warmup=replace(held, strays=held.strays + strays),
            counts=counts.add(old.counts, tally),
            unchecked=jnp.where(phase.warming & ~fresh, unchecked, 0),
            failed=~converged,
        )

    def careful() -> Learned:
        new = rarely(fresh | closing | ~enough | stale, thorough, quick)
        warmup = select(phase_open, new.warmup.append(rows), held.closed())
        # Rows that overflow the sums only together: the batch goes, and the past stays.
        lost = counts.add(old.counts, counts.of(rows=-arrived, invalid=arrived))
        fine = all_finite((new.memory.ledger, new.memory.centre, new.size))
        return select(fine, replace(new, warmup=warmup), replace(old, counts=lost))

    phase_open = warming & ~closing
    failed = old.failed & (arrived == 0)
    quick = replace(old, memory=memory, size=size, unchecked=unchecked, failed=failed)
    return rarely(costly, careful, quick)


def merge(model: Model, a: Learned, b: Learned) -> Learned:
    """Rows still in a warm-up buffer are replayed; otherwise the sums are added."""
    b_leads = jnp.where(a.warmup.open == b.warmup.open, b.size.rows > a.size.rows, a.warmup.open)
    a, b = select(b_leads, b, a), select(b_leads, a, b)
    a = replace(a, counts=counts.combine(a.counts, b.counts), failed=a.failed | (b.failed & ~b.warmup.open))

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
