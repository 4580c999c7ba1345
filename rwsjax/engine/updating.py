"""`update` and `replay` as one program each, for use under a transformation."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..data.batch import Batch
from ..data.chunks import Run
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


def replay(model: Model, fit: Fit, batches: Batch) -> Fit:
    """`update` with each batch in turn, or with a block of them where no refit comes near."""
    length, size = batches.y.shape[:2]
    rows, block = flattened(batches), block_length(model, size)

    def single(old: Fit, index: Array) -> Fit:
        return rarely(
            index < length, lambda: update(model, old, rows, Run(index * size, size)), old
        )

    def together(old: Fit, first: Array) -> Fit:
        fit, refused, _ = rarely(
            may_go_together(model, old, first, block, length),
            lambda: attempt_block(model, old, rows, Run(first * size, block * size), block),
            Attempt(old, jnp.asarray(True), jnp.asarray(False)),
        )
        return rarely(refused, lambda: fold(single, fit, first + jnp.arange(block)), fit)

    if not has_blocks(model, length, size):
        return fold(single, fit, jnp.arange(length)) if length else fit
    return fold(together, fit, jnp.arange(0, length, block))


def flattened(batches: Batch) -> Batch:
    if math.prod(batches.y.shape[:2]) > jnp.iinfo(jnp.arange(1).dtype).max:
        raise ValueError("batches has more rows than JAX can index. Replay it in parts.")
    return jax.tree.map(lambda a: lax.collapse(a, 0, 2), batches)


def has_blocks(model: Model, length: int, size: int) -> bool:
    return bool(
        model.additive and size and _LEAST_BLOCK <= block_length(model, size) <= length // 2
    )


def may_go_together(model: Model, fit: Fit, first: Any, block: int, length: int) -> Any:
    # Only a single batch checks the shapes of free-form rows.
    return ~fit.warming & (first + block <= length) & ((first > 0) | (not model.free_form))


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


@stage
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
    finite = all_finite((stats.sums, stats.centre, size))
    return finite & (fresh | ~before.dwarfed_by(stats.whitening))
