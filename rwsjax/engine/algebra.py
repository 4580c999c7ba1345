"""Merging two fits, and letting rows go: in part by `forget`, or all of them by `rewind`."""

from typing import Any

import numpy as np
from jax import Array

from ..backend.arrays import xp
from ..backend.control import rarely
from ..backend.floats import blank_like
from ..backend.packing import Packed, pack
from ..backend.programs import program
from ..backend.trees import replace, select
from . import counts
from .layout import Layout
from .pool import for_passes
from .refit import Refit, gather, refit
from .state import Fit, kept_shapes

_FORGOTTEN = 1e-12
"""With fewer rows than this left, a state starts again, before its squares underflow."""


def merge(layout: Layout, a: Packed[Fit], b: Packed[Fit]) -> Packed[Fit]:
    """Returns the fit of the rows of both. The leading one takes the other's sums and rows."""
    a, b, alone, any_rows = _choose_lead(a, b)
    return rarely(any_rows, lambda: refit(layout, _pool_fits(layout, a, b)), alone)


@program(light=True)
def _choose_lead(first: Packed[Fit], second: Packed[Fit]) -> tuple[Any, Any, Packed[Fit], Array]:
    """Returns the leading fit, the other, the leader with the counts of both, and whether the other
    has any rows. A rewound fit leads, then one that is past its warm-up, and then the larger."""
    a, b = first.unpack(), second.unpack()
    rank_a, rank_b = (2 * (fit.size.expected > 0) + ~fit.warming for fit in (a, b))
    swap = xp.where(rank_a == rank_b, b.size.rows > a.size.rows, rank_b > rank_a)
    lead, other = select(swap, (second, first), (first, second))
    alone = replace(lead.unpack(), counts=counts.combine(a.counts, b.counts))
    return lead, other, pack(alone), other.unpack().size.rows > 0


@program
def _pool_fits(layout: Layout, lead: Packed[Fit], other: Packed[Fit]) -> Refit:
    """Pools the kept rows of two fits. Free-form rows with no extra are dropped, since their
    shapes are known only in `update`."""
    a, b, pool = lead.unpack(), other.unpack(), None
    fallback = replace(a, counts=counts.combine(a.counts, counts.all_invalid(b.counts)))
    a = replace(a, stats=a.stats.reviewed_if(False))
    if layout.free_form and not layout.equation.form:
        a, b = (replace(fit.without_rows(), warming=xp.asarray(False)) for fit in (a, b))
    else:
        own = np.int32(form.signature if (form := layout.equation.form) else 0)
        a, b = (rarely(f.has_other_rows(layout, own), f.without_rows, f) for f in (a, b))
        a = replace(a, sample=a.sample and replace(a.sample, signature=own)) if form else a
        ours, theirs = (fit.sample or Fit.none(replace(layout, warmup=1)).sample for fit in (a, b))
        assert ours is not None and theirs is not None
        later = theirs.position + xp.array([counts.low_word(a.counts, "batches"), 0], xp.int32)
        pool = ours.pool(kept_shapes(layout)).widen(len(theirs))
        pool = pool.append(theirs.table, later, xp.arange(len(theirs)) < theirs.filled)
        settled = xp.where(a.warming, 0, xp.where(b.warming, ours.filled, pool.filled))
        pool = replace(for_passes(pool), settled=settled, recent=xp.int32(0))
    tally, strays = counts.combine(a.counts, b.counts), a.strays + b.strays
    both = replace(a, size=a.size.join(b.size), counts=tally, strays=strays)
    # With a large term, the last merge of a pass is held too, as its last batch would be.
    held = both.is_rewound(0 if a.stats.effects is None else b.size.rows)
    return gather(layout, [a, b], both, pool, held, fallback, xp.asarray(True))


@program
def forget(layout: Layout, fit: Packed[Fit], factor: Array) -> Packed[Fit]:
    """Returns the fit with every row's weight multiplied by the factor."""
    # A traced factor cannot be refused, so one out of range is counted and changes nothing.
    old, allowed = fit.unpack(), (factor >= 0) & (factor <= 1)
    factor = xp.where(allowed, factor, 1)
    tally = counts.add(old.counts, counts.of(unconverged=~allowed))
    importance = old.importance and replace(
        old.importance, threshold=xp.stop_gradient(old.importance.threshold * factor)
    )
    faded = replace(
        old,
        stats=old.stats.scale(factor),
        size=old.size.scale(factor),
        sample=old.sample and old.sample.scale(factor),
        importance=importance,
        counts=tally,
        failed=old.failed | ~allowed,
    )
    gone = (faded.size.rows < _FORGOTTEN) & (old.size.rows > 0)
    return select(gone, pack(replace(Fit.none(layout), counts=tally)), pack(faded))


@program
def rewind(layout: Layout, fit: Packed[Fit], estimate: Any) -> Packed[Fit]:
    """Returns a fit with no rows that stays at the estimate until as many rows have come again.

    With no estimate, it only takes the rows away: a fit that is rewound already stays so.
    """
    old, empty = fit.unpack(), Fit.none(layout)
    stats, expected = old.stats, old.size.expected
    if estimate is not None:
        seen = old.size.rows > 0
        stats = select(seen, layout.recentre(stats, old.size, estimate), stats)
        expected = xp.maximum(seen * counts.as_float(old.counts, "rows"), expected)
    effects, stats = stats.effects and stats.effects.without_rows(), stats.reviewed_if(False)
    stats = replace(stats, tables=stats.tables and stats.tables.without_rows())
    waiting = replace(
        empty,
        stats=replace(stats, running=empty.stats.running, audit=empty.stats.audit, effects=effects),
        size=replace(empty.size, expected=expected),
        sample=empty.sample if layout.keep else blank_like(empty.sample),
        warming=xp.asarray(False),
    )
    return select(expected > 0, pack(waiting), pack(empty))
