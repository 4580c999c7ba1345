"""Update, merge, forget and rewind, for every model.

Most batches need one pass: their sums are added at the centre, and a few of their rows are kept.
The rest share one costly branch with merges (`refit`), so the solver is compiled once.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import counts
from .batch import Batch
from .chunks import Run, fold_chunks
from .control import fold, rarely
from .learned import Learned, layout_for
from .model import Model, Phase
from .reductions import all_finite
from .refit import is_rewound, refit, room, without_rows
from .remainder import audit_at, remainder
from .rows import Rows
from .sample import Sample, signature
from .screen import screen
from .sums import Size
from .tables import stack_few
from .tree import select

_BLOCK_BATCHES = 64
_BLOCK_ROWS = 16384

_FORGOTTEN = 1e-12
"""With fewer rows than this left, a state starts again, before its squares underflow."""

_PATIENCE_WHILE_EXACT = 1 / 16
"""While every row is kept, a refit comes whenever this share of the rows is new."""


class _Pass(NamedTuple):
    """A state with rows added at its centre, how many, and whether its frame hid part of any."""

    learned: Learned
    arrived: Array
    outgrown: Array


def update(model: Model, old: Learned, batch: Batch, run: Run | None = None) -> Learned:
    """The state after the batch, or after one run of its rows."""
    run = run or Run(0, len(batch.y))
    if not run.length:
        return replace(old, counts=counts.add(old.counts, counts.of(batches=1)))

    def screened() -> Rows:
        return _numbered(screen(model, run.of(batch))[0], old, 0)

    if model.free_form and old.sample is not None:
        # Rows of other shapes cannot share the table.
        changed = (old.sample.filled > 0) & (old.sample.signature != signature(screened()))
        old = rarely(changed, lambda: without_rows(old), old)
    quick = _one_pass(model, old, batch, run, 1)
    return _learn(model, old, quick, screened).typed_like(old)


def replay(model: Model, learned: Learned, batches: Batch, skip: Array) -> Learned:
    """`update` with each batch in turn, after the first `skip`.

    Between refits the centre stands still and the sums only add. So a block of small
    batches goes in as one, unless it comes near to needing a refit; then it goes in singly.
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
            quick = _one_pass(model, old, rows, Run(first * size, block * size), block)
            return quick.learned, ~_strained(model, old, quick, 0.5) & ~_due(model, quick.learned)

        whole = ~old.warming & (first + block <= length)
        if model.free_form:
            whole &= first > skip  # `update` has seen the shapes of the rows
        quick, calm = rarely(whole, attempt, (old, jnp.asarray(False)))
        singly = lambda: fold(single, old, first + jnp.arange(block))  # noqa: E731
        return rarely(~calm & (first < length), singly, quick)

    if not (model.additive and size and 4 <= block <= length // 2):
        return fold(single, learned, skip + jnp.arange(length)) if length else learned
    return fold(together, learned, skip + jnp.arange(0, length, block))


def block_length(model: Model, size: int) -> int:
    """How many batches of this size `replay` tries to take together."""
    return max(1, min(_BLOCK_BATCHES, min(2 * model.chunk, _BLOCK_ROWS) // max(size, 1)))


def _numbered(rows: Rows, old: Learned, first: Array | int, batch_size: int | None = None) -> Rows:
    """With each row's position, the first being so many rows into the next batch."""
    index = jnp.arange(len(rows), dtype=jnp.int32) + jnp.asarray(first, jnp.int32)
    batch = jnp.zeros_like(index) if batch_size is None else lax.div(index, jnp.int32(batch_size))
    index -= batch * (batch_size or 0)
    return replace(
        rows, position=stack_few([counts.low_word(old.counts, "batches") + batch, index], 1)
    )


def _one_pass(model: Model, old: Learned, batch: Batch, run: Run, batches: int) -> _Pass:
    def add(so_far: _Pass, part: Run, own: Array | None) -> _Pass:
        rows, tally = screen(model, part.of(batch), own)
        each = None if batches == 1 else run.length // batches
        numbered = partial(_numbered, rows, old, part.first - run.first, each)
        learned, frame = so_far.learned, old.memory.frame
        size = learned.size.add(rows)
        learned = replace(
            learned,
            memory=model.advance(learned.memory, rows, size),
            size=size,
            sample=_offered(model, learned, size, numbered),
            counts=counts.add(learned.counts, tally),
            unchecked=learned.unchecked + rows.count.astype(learned.unchecked.dtype),
            failed=learned.failed & (rows.count == 0),
        )
        return _Pass(learned, so_far.arrived + rows.count, so_far.outgrown | frame.hides(rows))

    start = replace(old, counts=counts.add(old.counts, counts.of(batches=batches)))
    most = model.chunk if model.additive else run.length
    return fold_chunks(add, _Pass(start, jnp.zeros((), jnp.int32), jnp.asarray(False)), run, most)


def _offered(
    model: Model, learned: Learned, size: Size, numbered: Callable[[], Rows]
) -> Sample | None:
    sample, importance = learned.sample, learned.importance
    if sample is None:
        return None
    if importance is None:
        return rarely(learned.warming, lambda: sample.offered(numbered(), jnp.ones(())), sample)
    rows = model.stamped(learned.memory, numbered(), size, True)
    return sample.offered(rows, importance.chance(model, learned.memory, rows))


def _strained(model: Model, old: Learned, quick: _Pass, limit: float) -> Array:
    """Whether one pass will not do, so that a refit must take the rows."""
    learned = quick.learned
    # A rewound state stays where it is, however long the step that the rows ask for.
    most = jnp.where(is_rewound(old), jnp.finfo(learned.unchecked.dtype).max, limit)
    strained = ~(model.strain(learned.memory, learned.size) <= most) | quick.outgrown
    return strained | (
        False if learned.sample is None else learned.sample.filled > len(learned.sample)
    )


def _due(model: Model, learned: Learned) -> Array:
    """Whether it is time for a refit, though one pass would do for these rows."""
    sample, rows, waited = learned.sample, learned.size.rows, learned.unchecked
    due = waited >= model.patience * rows
    if sample is None:
        return jnp.where(learned.size.expected > 0, ~is_rewound(learned), due | learned.warming)
    due |= sample.complete & (waited >= _PATIENCE_WHILE_EXACT * rows)
    warming = (sample.filled >= model.warmup) | (waited >= jnp.minimum(model.refit_rows, rows / 2))
    due = jnp.where(learned.size.expected > 0, ~is_rewound(learned), due)
    if learned.importance is not None:
        due |= sample.filled > room(model, learned.importance)
    return jnp.where(learned.warming, warming, due)


def _learn(model: Model, old: Learned, quick: _Pass, screened: Callable[[], Rows]) -> Learned:
    """The state after one pass, unless the rows need a refit."""
    new, strained = quick.learned, _strained(model, old, quick, 1)

    def careful() -> Learned:
        before = old
        if old.sample is not None and new.sample is not None:
            # The table only gained entries, so the old one need not be copied.
            sample = replace(old.sample, table=new.sample.table, position=new.sample.position)
            before = replace(old, sample=sample)
        # A state that is only due keeps the one pass, and is refitted with no new rows.
        again = strained | old.warming
        start = rarely(again, lambda: replace(new, memory=old.memory, sample=before.sample), new)
        weight = jnp.where(again, old.size.weight, new.size.weight)
        fitted = _released(refit(model, start, screened().keep(again), weight, None))
        # Rows that overflow the sums only together: the batch goes, and the past stays.
        lost = counts.add(new.counts, counts.of(rows=-quick.arrived, invalid=quick.arrived))
        finite = all_finite((fitted.memory.ledger.sums, fitted.memory.centre, fitted.size))
        finite &= old.warming | ~old.memory.frame.dwarfed_by(fitted.memory.frame)
        return rarely(~finite, lambda: replace(before, counts=lost), fitted)

    return rarely((quick.arrived > 0) & (strained | _due(model, new)), careful, new)


def _released(learned: Learned) -> Learned:
    """No longer rewound, if all the rows have come again."""
    expected = jnp.where(is_rewound(learned), learned.size.expected, 0)
    return replace(learned, size=replace(learned.size, expected=expected))


def merge(model: Model, a: Learned, b: Learned) -> Learned:
    """The leading state takes in the other's sums and kept rows."""

    def rank(learned: Learned) -> Array:
        return 2 * (learned.size.expected > 0) + ~learned.warming

    b_leads = jnp.where(rank(a) == rank(b), b.size.rows > a.size.rows, rank(b) > rank(a))
    a, b = select(b_leads, b, a), select(b_leads, a, b)
    # The refit judges the strays of a warm-up again.
    tally = counts.add(
        counts.combine(a.counts, b.counts), counts.of(rows=b.strays, outside=-b.strays)
    )
    both = replace(a, counts=tally, size=a.size.join(b.size))

    def refitted() -> Learned:
        if model.free_form:
            return _released(_merged_sums(model, without_rows(both), without_rows(b)))
        sample = b.sample or jax.tree.map(
            jnp.asarray, Sample.none(1, 1 + model.curves + model.features)
        )
        rows = sample.rows(layout_for(model))
        assert rows.position is not None
        later = rows.position.at[:, 0].add(counts.low_word(a.counts, "batches"))
        return _released(refit(model, both, replace(rows, position=later), a.size.weight, b))

    return rarely(b.size.rows > 0, refitted, replace(a, counts=tally))


def _merged_sums(model: Model, both: Learned, other: Learned) -> Learned:
    """A merge with no kept rows: the shapes of free-form rows are known only in `update`."""
    no, size = jnp.asarray(False), both.size
    parts = [remainder(model, part.memory, None, None, no, size) for part in (both, other)]
    phase = Phase(fresh=no, warming=no, exact=no, held=is_rewound(both), shifted=False)
    memory, converged, trusts = model.absorb(parts, None, size, phase)
    first, second = (
        audit_at(model, memory, part, trust, None, None, size)
        for part, trust in zip(parts, trusts, strict=True)
    )
    assert first is not None and second is not None
    memory = replace(memory, audit=first + second)
    return replace(both, memory=memory, failed=~converged, unchecked=jnp.zeros_like(both.unchecked))


def forget(model: Model, old: Learned, factor: Array) -> Learned:
    # A traced factor cannot be refused, so one out of range is counted and changes nothing.
    allowed = (factor >= 0) & (factor <= 1)
    factor = jnp.where(allowed, factor, 1)
    tally = counts.add(old.counts, counts.of(unconverged=~allowed))
    faded = replace(
        old,
        memory=old.memory.scale(factor),
        size=replace(old.size, ledger=old.size.ledger.scale(factor)),
        sample=None if old.sample is None else old.sample.faded(factor),
        importance=None if old.importance is None else old.importance.faded(factor),
        counts=tally,
        failed=old.failed | ~allowed,
    )
    gone = (faded.size.rows < _FORGOTTEN) & (old.size.rows > 0)
    return rarely(gone, lambda: replace(_empty(model), counts=tally), faded.typed_like(old))


def _empty(model: Model) -> Learned:
    def filled(blank: Array) -> Array:
        return jnp.full(blank.shape, blank[(0,) * blank.ndim], blank.dtype)

    return jax.tree.map(filled, Learned.none(model))


def rewind(model: Model, old: Learned) -> Learned:
    seen = old.size.rows > 0
    memory = rarely(seen, lambda: model.recentred(old.memory, old.size), old.memory)
    expected = jnp.maximum(counts.as_float(old.counts, "rows"), old.size.expected)
    return restarted(
        model, replace(old, memory=memory), jnp.where(seen, expected, old.size.expected)
    )


def restarted(model: Model, old: Learned, expected: Array) -> Learned:
    """With no rows. If it expects some, it stays at the old centre until they have come."""
    empty = _empty(model)
    waiting = replace(
        empty,
        memory=replace(old.memory, ledger=empty.memory.ledger, audit=empty.memory.audit),
        size=replace(empty.size, expected=expected),
        warming=jnp.asarray(False),
    )
    if waiting.sample is not None and not model.keep:
        waiting = replace(waiting, sample=waiting.sample.emptied())
    return select(expected > 0, waiting, empty)
