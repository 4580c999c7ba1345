"""`update` and `replay` outside a transformation.

One compiled loop takes batches for as long as one pass will do. Python then runs the refit, whose
stages do not depend on the batches' length, and goes back to the loop.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data.batch import Batch
from ..data.chunks import Run
from ..data.tables import Layout
from ..data.transfer import from_table, padded_table
from ..estimation.model import Model
from ..numerics.xla.control import repeat_while
from ..numerics.xla.stacks import stack_few
from ..numerics.xla.stages import fetched, stage
from . import counts
from .fit import Fit
from .one_pass import Attempt, attempt, attempt_block, block_length
from .refit import refit_length
from .updating import flattened, for_these_shapes, has_blocks, may_go_together, solved

_GROUP_BYTES, _GROUP_BATCHES = 2**18, 32
"""Calling compiled code costs more than the arithmetic of a hundred rows, so `stream` hands over
small batches in groups. `update` uses the same loop, so no bit depends on the grouping."""


def group_size(table: np.ndarray) -> int:
    """How many batches like this one go in a call."""
    return max(1, min(_GROUP_BATCHES, _GROUP_BYTES // table.nbytes))


def feed(model: Model, fit: Fit, tables: Sequence[np.ndarray], layout: Layout) -> Fit:
    """The state after these padded batches, all of one shape."""
    first = tables[0]
    if group_size(first) == 1:
        stack = first[None]
    else:
        stack = np.zeros((group_size(first), *first.shape), first.dtype)
        stack[: len(tables)] = tables
    return _singly(
        model,
        fit,
        range(len(tables)),
        lambda fit, first, last: _tables_in_turn(model, fit, stack, first, last, layout),
        lambda index: from_table(tables[index], layout),
    )


def replay_slab(model: Model, fit: Fit, batches: Batch, first: int) -> Fit:
    """The state after the stacked batches from the `first` on, as `updating.replay` gives it."""
    (length, size), host = batches.y.shape[:2], batches
    block = block_length(model, size)
    batches = jax.device_put(host)

    def batch(index: int) -> Batch:
        return jax.tree.map(lambda values: np.asarray(values[index]), host)

    def singly(fit: Fit, first: int, last: int) -> Fit:
        passes = lambda fit, a, b: _batches_in_turn(model, fit, batches, a, b, 1)  # noqa: E731
        return _singly(model, fit, range(first, min(last, length)), passes, batch)

    if not size:
        return reduce(lambda fit, _: _counted(fit), range(first, length), fit)
    if not has_blocks(model, length, size):
        return singly(fit, first, length)
    while first < length:
        if may_go_together(model, replace(fit, warming=fetched(fit.warming)), first, block, length):
            fit, report = _batches_in_turn(model, fit, batches, first, length - block + 1, block)
            first = int(np.asarray(report)[0])
        fit, first = singly(fit, first, first + block), first + block
    return fit


def _singly(
    model: Model,
    fit: Fit,
    indices: range,
    passes: Callable[[Fit, int, int], tuple[Fit, Array]],
    batch: Callable[[int], Batch],
) -> Fit:
    index = indices.start
    if indices and model.free_form:
        fit = for_these_shapes(model, fit, batch(index))
    while index < indices.stop:
        refused, due = True, False
        # An empty state's first rows are solved for, so the loop can wait to be compiled.
        if model.accumulates and not (np.asarray(fit.warming) and np.asarray(fit.size.rows) == 0):
            fit, report = passes(fit, index, indices.stop)
            index, refused, due = np.asarray(report).tolist()
        index += refused
        if refused or due:
            fit = solved(model, fit, _for_a_refit(model, batch(index - 1)), np.bool_(refused))
    return fit


def _for_a_refit(model: Model, batch: Batch) -> Batch:
    return from_table(*padded_table(batch, refit_length(model, len(batch.y))))


def _in_turn(
    step: Callable[[Fit, Array], Attempt], fit: Fit, first: Array, last: Array, stride: int
) -> tuple[Fit, Array]:
    """The state, and a report: the first batch not in it, whether that was refused, and whether
    a refit is due."""

    def going(carry: tuple[Attempt, Array]) -> Array:
        return (carry[1] < last) & ~carry[0].refused & ~carry[0].due

    def next_one(carry: tuple[Attempt, Array]) -> tuple[Attempt, Array]:
        done = step(carry[0].fit, carry[1])
        return done, carry[1] + jnp.where(done.refused, 0, stride)

    no = jnp.asarray(False)
    (fit, refused, due), index = repeat_while(going, next_one, (Attempt(fit, no, no), first))
    return fit, stack_few([index, refused.astype(index.dtype), due.astype(index.dtype)])


@stage(static=("layout",))
def _tables_in_turn(
    model: Model, fit: Fit, stack: Any, first: Any, last: Any, layout: Layout
) -> tuple[Fit, Array]:
    def step(fit: Fit, index: Array) -> Attempt:
        table = stack[0 if len(stack) == 1 else index]
        return attempt(model, fit, from_table(table, layout), Run(0, stack.shape[2]))

    return _in_turn(step, fit, first, last, 1)


@stage(static=("block",))
def _batches_in_turn(
    model: Model, fit: Fit, batches: Batch, first: Any, last: Any, block: int
) -> tuple[Fit, Array]:
    rows, size = flattened(batches), batches.y.shape[1]

    def step(fit: Fit, index: Array) -> Attempt:
        run = Run(index * size, block * size)
        if block == 1:
            return attempt(model, fit, rows, run)
        return attempt_block(model, fit, rows, run, block)

    return _in_turn(step, fit, first, last, block)


@stage
def _counted(fit: Fit) -> Fit:
    return replace(fit, counts=counts.add(fit.counts, counts.of(batches=1)))
