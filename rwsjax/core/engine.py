"""Update, merge and forget, for every model.

Most batches need one pass (`Model.advance`). The rest, and the warm-up's refits, share one
costly branch (`Model.absorb`), so the solver is compiled once.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import counts
from .batch import Batch
from .chunks import Run, fold_chunks
from .control import fold, rarely
from .learned import Learned
from .model import Memory, Model, Phase
from .reductions import all_finite
from .rows import Rows
from .screen import screen
from .sums import Size
from .tree import select
from .warmup import layout_for, signature

_BLOCK_BATCHES = 64
_BLOCK_ROWS = 16384

_FORGOTTEN = 1e-12
"""With fewer rows than this left, a state starts again, before its squares underflow."""


def update(model: Model, old: Learned, batch: Batch, run: Run | None = None) -> Learned:
    """The state after the batch, or after one run of its rows."""
    run = run or Run(0, len(batch.y))
    if not run.length:
        return replace(old, counts=counts.add(old.counts, counts.of(batches=1)))
    if model.additive and run.length > model.chunk:
        quick, arrived = _one_pass(model, old, batch, run, 1)
        new = _learn(model, old, quick, arrived, lambda: screen(model, run.of(batch))[0])
    else:
        rows, tally = screen(model, run.of(batch))
        quick = _added(model, old, rows, tally + counts.of(batches=1))
        new = _learn(model, old, quick, rows.count, lambda: rows)
    return new.typed_like(old)


def replay(model: Model, learned: Learned, batches: Batch, skip: Array) -> Learned:
    """`update` with each batch in turn, after the first `skip`.

    Between full solves the centre stands still and the sums only add. So a block of small
    batches goes in as one, unless it comes near to needing a solve; then it goes in singly.
    """
    length, size = batches.y.shape[:2]
    if length * size > jnp.iinfo(jnp.arange(1).dtype).max:
        raise ValueError("batches has more rows than JAX can index. Replay it in parts.")
    rows, block = jax.tree.map(lambda a: lax.collapse(a, 0, 2), batches), block_length(model, size)

    def single(old: Learned, index: Array) -> Learned:
        run = Run(index * size, size)
        return rarely(index < length, lambda: update(model, old, rows, run), old)

    def together(old: Learned, first: Array) -> Learned:
        def attempt() -> tuple[Learned, Array]:
            quick, _ = _one_pass(model, old, rows, Run(first * size, block * size), block)
            return quick, (model.strain(quick.memory, quick.size) <= 0.5) & ~_stale(model, quick)

        whole = ~old.warmup.open & (first + block <= length)
        quick, calm = rarely(whole, attempt, (old, jnp.asarray(False)))
        singly = lambda: fold(single, old, first + jnp.arange(block))  # noqa: E731
        return rarely(~calm & (first < length), singly, quick)

    if not (model.additive and size and 4 <= block <= length // 2):
        return fold(single, learned, skip + jnp.arange(length)) if length else learned
    return fold(together, learned, skip + jnp.arange(0, length, block))


def block_length(model: Model, size: int) -> int:
    """How many batches of this size `replay` tries to take together."""
    return max(1, min(_BLOCK_BATCHES, min(2 * model.chunk, _BLOCK_ROWS) // max(size, 1)))


def _one_pass(
    model: Model, old: Learned, batch: Batch, run: Run, batches: int
) -> tuple[Learned, Array]:
    """The state with the run's sums added, and how many of its rows were used."""

    def add(so_far: tuple[Learned, Array], part: Run, own: Array | None) -> tuple[Learned, Array]:
        rows, tally = screen(model, part.of(batch), own)
        return _added(model, so_far[0], rows, tally), so_far[1] + rows.count

    start = replace(old, counts=counts.add(old.counts, counts.of(batches=batches)))
    return fold_chunks(add, (start, jnp.zeros((), jnp.int32)), run, model.chunk)


def _added(model: Model, old: Learned, rows: Rows, tally: Array) -> Learned:
    size = old.size.add(rows)
    return replace(
        old,
        memory=model.advance(old.memory, rows, size),
        size=size,
        counts=counts.add(old.counts, tally),
        unchecked=old.unchecked + rows.count.astype(old.unchecked.dtype),
        failed=old.failed & (rows.count == 0),
    )


def _stale(model: Model, learned: Learned) -> Array:
    return (learned.unchecked >= model.patience * learned.size.rows) & ~learned.warmup.open


def _learn(
    model: Model, old: Learned, quick: Learned, arrived: Array, screened: Callable[[], Rows]
) -> Learned:
    """`quick`, which has the rows' sums added, unless the rows need a full solve."""
    held, size = old.warmup, quick.size
    strained = ~(model.strain(quick.memory, size) <= 1)
    wanted = strained | _stale(model, quick)

    def careful() -> Learned:
        rows = screened()
        usable = (held.filled == 0) | (held.signature == signature(rows))
        closing = held.open & ((held.filled + arrived >= model.warmup) | ~usable)
        due = quick.unchecked >= jnp.minimum(model.refit_rows, size.rows / 2)
        phase = Phase(held.open & usable & (closing | due), held.open & ~closing)
        longer, sample = held.append(rows)

        def thorough() -> tuple[Memory, Array, Array]:
            # A state that is only stale keeps the one pass, and is solved and tuned with no rows.
            again = strained | phase.fresh
            start = rarely(again, lambda: old.memory, quick.memory)
            start = rarely(phase.fresh, lambda: model.begin(sample(), size), start)
            pool = held.before(rows.keep(again), phase.fresh)
            memory, converged, strays = model.absorb(start, pool, size, phase)
            return memory, converged, strays - jnp.where(phase.fresh, held.strays, 0)

        untouched = (quick.memory, jnp.asarray(True), jnp.zeros_like(held.strays))
        memory, converged, strays = rarely(phase.fresh | closing | wanted, thorough, untouched)
        tally = counts.of(rows=-strays, outside=strays, unconverged=~converged & ~phase.warming)
        longer = replace(longer, strays=held.strays + strays)
        new = Learned(
            memory=memory,
            size=size,
            warmup=rarely(~phase.warming, held.closed, longer),
            counts=quick.counts,
            unchecked=jnp.where(phase.warming & ~phase.fresh, quick.unchecked, 0),
            failed=~converged,
        )
        # Rows that overflow the sums only together: the batch goes, and the past stays.
        finite = all_finite((memory.ledger.sums, memory.centre, size))
        tally = jnp.where(finite, tally, counts.of(rows=-arrived, invalid=arrived))
        return replace(rarely(~finite, lambda: old, new), counts=counts.add(quick.counts, tally))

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
        due = replace(a, unchecked=a.unchecked + a.size.rows)
        rows = b.warmup.rows(layout_for(model))
        return _learn(model, due, _added(model, due, rows, back), rows.count, lambda: rows)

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
