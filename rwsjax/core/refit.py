"""A refit: the one costly step of both `update` and `merge`.

1. Put every part in the same coordinates.
2. Take each part's kept rows out of its sums.
3. Solve the remainders together with the kept rows and the new ones.
4. Thin all those rows to the next sample.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import counts
from .control import rarely
from .importance import Importance
from .learned import Learned
from .model import Memory, Model, Phase
from .remainder import audit_at, remainder
from .rows import Rows
from .sample import layout_of_rows
from .tree import select

T = TypeVar("T")

THINNED = 0.7
"""The share of `keep` that a thinning leaves."""

CROWDED = 0.94
"""The share of `keep` at which the next one is due, so that few batches find no room."""


class _Part(NamedTuple):
    memory: Memory
    kept: Rows | None
    groups: Array | None
    complete: Array


def refit(model: Model, old: Learned, rows: Rows, weight: Array, other: Learned | None) -> Learned:
    """`old`, whose size and counts already include `rows`, with those rows in its sums.

    Args:
        rows: a new batch; or, in a merge, the kept rows of the `other` state.
        weight: of the rows in the old sums.
    """
    size, sample = old.size, old.sample
    kept = None if sample is None else sample.rows(layout_of_rows(rows))
    phase = phase_of(model, old, rows, other)
    pool = _pool(kept, replace(rows, bandwidth=jnp.zeros(len(rows))) if other is None else rows)
    # Rows of a warm-up, like new ones, are not yet bound to a bandwidth or a range.
    unbound = jnp.where(
        jnp.arange(len(pool)) < len(pool) - len(rows), phase.fresh, other is None or other.warming
    )

    memories = _aligned(model, old, other, pool, weight, phase.fresh)
    pool = model.stamped(memories[0], pool, size, unbound)
    memories, used = model.admit(memories, pool, unbound, phase)
    strays = pool.count - used.count

    parts = [
        _part(model, memory, learned, None if kept is None else _cut(pool, first, len(kept)))
        for memory, learned, first in zip(memories, (old, other), (0, len(rows)), strict=False)
    ]
    rests = _each(
        lambda part: remainder(model, part.memory, part.kept, part.groups, part.complete, size),
        parts,
    )
    memory, converged, trusts = model.absorb(rests, used, size, phase)
    if memory.audit is not None:
        audits = _each(
            lambda a: audit_at(model, memory, a[0], a[1], a[2].kept, a[2].groups, size),
            list(zip(rests, trusts, parts, strict=True)),
        )
        memory = replace(memory, audit=reduce(add, audits))

    returned = jnp.where(phase.fresh, old.strays, 0)
    tally = counts.of(
        rows=returned - strays, outside=strays - returned, unconverged=~converged & ~phase.warming
    )
    new = replace(
        old,
        memory=memory,
        counts=counts.add(old.counts, tally),
        warming=phase.warming,
        strays=jnp.where(phase.warming, strays, 0),
        unchecked=jnp.zeros_like(old.unchecked),
        failed=~converged,
    )
    return _resampled(model, new, select(phase.warming, pool, used), phase)


def phase_of(model: Model, old: Learned, rows: Rows, other: Learned | None) -> Phase:
    complete = jnp.asarray(False)
    if old.sample is not None:
        complete = old.sample.complete
        if other is not None and other.sample is not None:
            complete &= other.sample.complete
    warming = old.warming & complete
    if old.sample is not None:
        warming &= old.sample.filled + rows.count < model.warmup
    # With sums only, the last batch of a pass is held too, so that reading is one Newton step.
    held = is_rewound(old, 0 if model.keep else rows.count)
    return Phase(
        fresh=old.warming,
        warming=warming,
        exact=warming | (complete & bool(model.keep)),
        held=held,
        shifted=other is not None or rows.offset is not None,
    )


def is_rewound(learned: Learned, ignoring: Any = 0) -> Array:
    """Whether a rewound state still waits for some of its rows."""
    expected = learned.size.expected
    return (expected > 0) & (counts.as_float(learned.counts, "rows") - ignoring < expected)


def _pool(kept: Rows | None, rows: Rows) -> Rows:
    return rows if kept is None else kept.followed_by(rows)


def _cut(rows: Rows, first: int, length: int) -> Rows:
    return jax.tree.map(lambda a: a[first : first + length], rows)


def _aligned(
    model: Model, old: Learned, other: Learned | None, pool: Rows, weight: Array, fresh: Array
) -> list[Memory]:
    """Each part's memory, in a frame that suits all the rows."""
    own = select(fresh, model.first_frame(pool), old.memory.frame)
    earlier = [(own, jnp.where(fresh, 0, weight))]
    if other is not None:
        earlier.append((other.memory.frame, jnp.where(other.warming, 0, other.size.weight)))
    frame = model.frame_for(pool, earlier)
    first = rarely(
        ~fresh & own.differs_from(frame),
        lambda: model.in_frame(old.memory, frame),
        replace(old.memory, frame=frame),
    )
    first = rarely(fresh, lambda: model.begin(pool, old.size, frame), first)
    if other is None:
        return [first]
    return [first, rarely(~other.warming, lambda: model.aligned(other.memory, first), first)]


def _part(model: Model, memory: Memory, learned: Learned | None, kept: Rows | None) -> _Part:
    assert learned is not None
    if learned.sample is None:
        return _Part(memory, None, None, learned.warming)
    groups = learned.sample.groups(2 * model.replicates) if model.keep else None
    return _Part(memory, kept, groups, learned.sample.complete)


def _each(fn: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """`map`, compiled once."""
    if len(items) == 1:
        return [fn(items[0])]
    found = lax.map(fn, jax.tree.map(lambda *leaves: jnp.stack(leaves), *items))
    return [jax.tree.map(lambda leaf, k=k: leaf[k], found) for k in range(len(items))]


def _resampled(model: Model, new: Learned, pool: Rows, phase: Phase) -> Learned:
    sample, importance = new.sample, new.importance
    if sample is None:
        return new
    own, chance = len(sample), jnp.ones(len(pool))
    kept, rows = _cut(pool, 0, own), _cut(pool, own, len(pool) - own)
    if importance is None:
        longer = rarely(phase.warming, lambda: sample.offered(rows, chance[own:]), sample.emptied())
        return replace(new, sample=longer)
    thin = ~phase.warming & (pool.count > room(model, importance))
    wanted = max(int(THINNED * model.keep), 1)
    importance, chance = rarely(
        thin, lambda: Importance.tuned(model, new.memory, pool, wanted), (importance, chance)
    )
    # When the warm-up ends, its strays go, and its rows keep the bandwidth of that moment.
    rewritten = thin | (phase.fresh & ~phase.warming)
    fewer = rarely(rewritten, lambda: sample.thinned(kept, chance[:own]), sample)
    longer = fewer.offered(rows, chance[own:])
    # Rounding can choose one row more than a very small table holds.
    longer = replace(longer, filled=jnp.minimum(longer.filled, own), complete=phase.exact & ~thin)
    return replace(new, sample=longer, importance=importance)


def room(model: Model, importance: Importance) -> Array:
    """How many rows the sample may hold before it is thinned."""
    return jnp.where(importance.threshold > 0, int(CROWDED * model.keep), model.keep)


def without_rows(learned: Learned) -> Learned:
    """The same sums with no kept rows. Those that come later are kept as usual."""
    if learned.sample is None:
        return learned
    memory = learned.memory
    if memory.audit is not None and learned.importance is not None:
        audit = replace(memory.audit, unkept=lax.stop_gradient(memory.ledger["information"]))
        memory = replace(memory, audit=audit)
    return replace(
        learned,
        memory=memory,
        sample=learned.sample.emptied(),
        importance=jax.tree.map(jnp.zeros_like, learned.importance),
        warming=jnp.zeros_like(learned.warming),
    )
