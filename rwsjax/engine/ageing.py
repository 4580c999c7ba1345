"""Letting rows go: in part, by `forget`, or all of them, by `rewind`."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..estimation.model import Model
from ..numerics.trees import typed_like
from ..numerics.xla.control import choose, rarely
from ..numerics.xla.stages import fetched, stage
from . import counts
from .fit import Fit

_FORGOTTEN = 1e-12
"""With fewer rows than this left, a state starts again, before its squares underflow."""


@stage
def forget(model: Model, old: Fit, factor: Array) -> Fit:
    # A traced factor cannot be refused, so one out of range is counted and changes nothing.
    allowed = (factor >= 0) & (factor <= 1)
    factor = jnp.where(allowed, factor, 1)
    tally = counts.add(old.counts, counts.of(unconverged=~allowed))
    faded = replace(
        old,
        stats=old.stats.scale(factor),
        size=old.size.scale(factor),
        sample=None if old.sample is None else old.sample.faded(factor),
        importance=None if old.importance is None else old.importance.faded(factor),
        counts=tally,
        failed=old.failed | ~allowed,
    )
    gone = (faded.size.rows < _FORGOTTEN) & (old.size.rows > 0)
    return rarely(gone, lambda: replace(Fit.none(model), counts=tally), typed_like(faded, old))


def rewind(model: Model, old: Fit) -> Fit:
    """A driver."""
    seen = fetched(old.size.rows) > 0
    stats = rarely(seen, lambda: model.recentred(old.stats, old.size), old.stats)
    return restarted(model, replace(old, stats=stats), seen)


@stage
def restarted(model: Model, old: Fit, again: Any) -> Fit:
    """With no rows. If its own are to come `again`, or it was rewound already, it stays at the
    old centre until they have."""
    expected = jnp.maximum(again * counts.as_float(old.counts, "rows"), old.size.expected)
    empty = Fit.none(model)
    waiting = replace(
        empty,
        stats=replace(old.stats, running=empty.stats.running, audit=empty.stats.audit),
        size=replace(empty.size, expected=expected),
        warming=jnp.asarray(False),
    )
    if waiting.sample is not None and not model.keep:
        waiting = replace(waiting, sample=waiting.sample.emptied())
    return typed_like(choose(expected > 0, waiting, empty), old)
