"""`update` and `replay` as one program each, and the driver that takes a batch to a refit."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..data.batch import Batch
from ..data.chunks import Run
from ..estimation.family import GOODNESS
from ..estimation.model import Model
from ..estimation.sample import signature
from ..estimation.sample_size import SampleSize
from ..estimation.statistics import Statistics
from ..estimation.whitening import Whitening
from ..numerics.trees import typed_like
from ..numerics.xla.control import either, fold, rarely
from ..numerics.xla.reductions import all_finite
from ..numerics.xla.stages import fetched, stage
from . import counts
from .fit import Fit, materialised
from .one_pass import Attempt, attempt, attempt_block, block_length, numbered
from .refit import Pool, pooled, refit
from .screen import screen

_LEAST_BLOCK = 4
"""Fewer batches than this are not worth compiling a pass of their own for."""


def update(model: Model, old: Fit, batch: Batch, run: Run | None = None) -> Fit:
    """The state after the batch, or after one run of its rows."""
    run = run or Run(0, len(batch.y))
    if not run.length:
        return replace(old, counts=counts.add(old.counts, counts.of(batches=1)))
    old = for_these_shapes(model, old, batch)
    if not model.accumulates:
        return typed_like(solved(model, old, run.of(batch), np.True_), old)
    fit, refused, due = attempt(model, old, batch, run)
    return rarely(
        refused | due, lambda: typed_like(solved(model, fit, run.of(batch), refused), old), fit
    )


def replay(model: Model, fit: Fit, batches: Batch, skip: Any) -> Fit:
    """`update` with each batch after the first `skip`, or with a block where no refit is near."""
    length, size = batches.y.shape[:2]
    if length * size > jnp.iinfo(jnp.arange(1).dtype).max:
        raise ValueError("batches has more rows than JAX can index. Replay it in parts.")
    rows, block = jax.tree.map(lambda a: lax.collapse(a, 0, 2), batches), block_length(model, size)

    def single(old: Fit, index: Array) -> Fit:
        return rarely(
            index < length, lambda: update(model, old, rows, Run(index * size, size)), old
        )

    def together(old: Fit, first: Array) -> Fit:
        whole = ~old.warming & (first + block <= length)
        if model.free_form:
            whole &= first > skip  # `update` has seen the shapes of the rows
        fit, refused, _ = rarely(
            whole,
            lambda: attempt_block(model, old, rows, Run(first * size, block * size), block),
            Attempt(old, jnp.asarray(True), jnp.asarray(False)),
        )
        singly = partial(fold, single, fit, first + jnp.arange(block))
        return rarely(refused & (first < length), singly, fit)

    if not (model.additive and size and _LEAST_BLOCK <= block <= length // 2):
        return fold(single, fit, skip + jnp.arange(length)) if length else fit
    return fold(together, fit, skip + jnp.arange(0, length, block))


def for_these_shapes(model: Model, fit: Fit, batch: Batch) -> Fit:
    """Free-form rows of other shapes cannot share the table, so the old ones go. A driver."""
    if not model.free_form or fit.sample is None:
        return fit
    filled, held = fetched((fit.sample.filled, fit.sample.signature))
    return rarely((filled > 0) & (held != signature(batch)), fit.without_rows, fit)


def solved(model: Model, old: Fit, batch: Batch, new: Any) -> Fit:
    """The state after a refit, which takes in the batch if it is `new`. A driver."""
    size, tally, pool, dropped = _arrival(model, old, batch, new)
    start = replace(old, size=size, counts=tally)

    def refitted() -> Fit:
        fit = refit(model, start, pool, None, shifted=batch.offset is not None)
        # Rows that overflow the sums only together: the batch goes, and the past stays.
        lost = ~fetched(_is_sound(fit.stats, fit.size, old.stats.whitening, old.warming))
        return rarely(lost, lambda: materialised(replace(old, counts=dropped)), fit)

    return either(fetched(pool.any_new) | ~new, refitted, lambda: materialised(start))


@stage(seldom=True)
def _arrival(model: Model, old: Fit, batch: Batch, new: Array) -> tuple[Any, Array, Pool, Array]:
    """The size and counts with the batch, the pool, and the counts if the batch is dropped."""
    rows, tally = screen(model, batch)
    rows = numbered(rows, old, 0).keep(new)
    tally = counts.add(old.counts, jnp.where(new, tally + counts.of(batches=1), 0))
    start = replace(old, size=old.size.add(rows), counts=tally)
    dropped = counts.add(tally, counts.of(rows=-rows.count, invalid=rows.count))
    return start.size, tally, pooled(model, start, rows, old.size.weight, None), dropped


@stage(light=True)
def _is_sound(stats: Statistics, size: SampleSize, before: Whitening, fresh: Array) -> Array:
    sums = [values for name, values in vars(stats.sums).items() if name not in (*GOODNESS, "_kind")]
    finite = all_finite((sums, stats.centre, size))
    return finite & (fresh | ~before.dwarfed_by(stats.whitening))
