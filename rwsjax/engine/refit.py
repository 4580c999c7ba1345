"""A refit: the one costly step of both `update` and `merge`.

1. Put every part in the same coordinates.
2. Take each part's kept rows out of its sums.
3. Solve the remainders together with the kept rows and the new ones.
4. Thin all those rows to the next sample.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data.rows import Rows
from ..estimation.model import Model, Phase
from ..estimation.remainder import Kept, audited, remainder
from ..estimation.sample import layout_of_rows
from ..estimation.sample_size import SampleSize
from ..estimation.statistics import Statistics
from ..estimation.whitening import Whitening
from ..numerics.trees import select
from ..numerics.xla.control import either, rarely
from ..numerics.xla.reductions import count
from ..numerics.xla.stages import fetched, stage
from . import counts
from .fit import Fit
from .resampling import resampled, room

_LEAST_ROOM = 4096
"""Outside a transformation, the new rows are padded to at least so many."""


class Pool(NamedTuple):
    """The rows at hand: the kept ones, and then the new ones or another state's."""

    rows: Rows
    unbound: Array
    """Which are not yet bound to a bandwidth or a range: the new ones, and those of a warm-up."""
    any_new: Array
    phase: Phase
    weights: tuple[Array, ...]
    """Of the rows in each part's sums, or 0 for a part that starts from scratch."""


def refit_length(model: Model, rows: int) -> int:
    """A length for the new rows at which small batches and merges share their compiled stages."""
    return max(rows, _LEAST_ROOM, model.keep, model.warmup)


def pooled(model: Model, old: Fit, rows: Rows, weight: Array, other: Fit | None) -> Pool:
    """The pool of a state whose size and counts already include `rows`.

    Args:
        rows: a new batch; or, in a merge, the kept rows of the `other` state.
        weight: of the rows in the old sums.
    """
    complete = warming = jnp.asarray(False)
    if old.sample is not None:
        complete = old.sample.complete
        if other is not None and other.sample is not None:
            complete &= other.sample.complete
        warming = old.warming & complete & (old.sample.filled + rows.count < model.warmup)
    weights = (jnp.where(old.warming, 0, weight),)
    if other is None:
        rows = replace(rows, bandwidth=jnp.zeros(len(rows)))
    else:
        weights += (jnp.where(other.warming, 0, other.size.weight),)  # type: ignore[assignment]
    both = rows if old.sample is None else old.sample.rows(layout_of_rows(rows)).followed_by(rows)
    phase = Phase(
        fresh=old.warming,
        warming=warming,
        complete=complete,
        exact=warming | (complete & bool(model.keep)),
        roomy=old.importance is None or both.count <= room(model, old.importance),
        # With sums only, the last batch of a pass is held too, so that reading is one Newton step.
        held=old.is_rewound(0 if model.keep else rows.count),
        shifted=np.False_,
    )
    kept = jnp.arange(len(both)) < len(both) - len(rows)
    unbound = jnp.where(kept, phase.fresh, other is None or other.warming)
    return Pool(both, unbound, rows.count > 0, phase, weights)


def refit(model: Model, old: Fit, pool: Pool, other: Fit | None, *, shifted: bool) -> Fit:
    """`old`, whose size and counts include the pool's rows, with them in its sums. A driver.

    Args:
        shifted: whether the rows may have offsets.
    """
    size, phase = old.size, fetched(pool.phase)._replace(shifted=shifted)
    aligned = _aligned(model, old, other, pool, phase)
    rows = model.stamped(aligned[0], pool.rows, size, pool.unbound)
    aligned, used = model.admit(aligned, rows, pool.unbound, phase.fresh)

    parts, kept = [], []
    for k, (fit, stats) in enumerate(zip((old, other), aligned, strict=False)):
        assert fit is not None
        sample = fit.sample
        kept.append(Kept(sample, rows, k * len(sample)) if sample and model.keep else None)
        complete = fetched(fit.warming if sample is None else sample.complete)
        parts.append(remainder(model, stats, kept[-1], complete, size))
    outcome = model.refit(parts, used, size, phase)

    new = replace(old, stats=audited(model, outcome, parts, kept, size))
    new = resampled(model, new, select(phase.warming, rows, used), phase, fetched(pool.any_new))
    return _recorded(new, rows.weight, used.weight, phase, outcome.converged)


def _aligned(
    model: Model, old: Fit, other: Fit | None, pool: Pool, phase: Phase
) -> list[Statistics]:
    """Each part's statistics, in a whitening that suits all the rows."""
    own = rarely(phase.fresh, lambda: model.first_whitening(pool.rows), old.stats.whitening)
    earlier = [own] if other is None else [own, other.stats.whitening]
    whitening = model.whitening_for(pool.rows, list(zip(earlier, pool.weights, strict=True)))

    def begun() -> Statistics:
        centre, tuning = _begin(model, pool.rows, old.size, whitening)
        return replace(model.empty(), centre=centre, tuning=tuning, whitening=whitening)

    def carried() -> Statistics:
        return rarely(
            model.features > 0 and ~phase.fresh & fetched(own.differs_from(whitening)),
            lambda: _rewhitened(model, old.stats, whitening),
            replace(old.stats, whitening=whitening),
        )

    first = either(phase.fresh, begun, carried)
    if other is None:
        return [first]
    return [first, rarely(~fetched(other.warming), lambda: _like(model, other.stats, first), first)]


@stage
def _begin(model: Model, rows: Rows, size: SampleSize, whitening: Whitening) -> tuple[Array, Any]:
    return model.begin(rows, size, whitening)


@stage(light=True)
def _rewhitened(model: Model, stats: Statistics, whitening: Whitening) -> Statistics:
    return model.rewhitened(stats, whitening)


@stage(light=True)
def _like(model: Model, stats: Statistics, target: Statistics) -> Statistics:
    return model.aligned(stats, target)


@stage
def _recorded(fit: Fit, weight: Array, used: Array, phase: Phase, converged: Array) -> Fit:
    """With the strays counted, and the solver's report."""
    strays = count((weight > 0) & (used == 0))[0]
    returned = jnp.where(phase.fresh, fit.strays, 0)
    tally = counts.of(
        rows=returned - strays, outside=strays - returned, unconverged=~converged & ~phase.warming
    )
    return replace(
        fit,
        counts=counts.add(fit.counts, tally),
        warming=phase.warming,
        strays=jnp.where(phase.warming, strays, 0),
        unchecked=jnp.zeros_like(fit.unchecked),
        failed=~converged,
    ).released()
