"""`update` and `stream` outside a transformation.

One compiled loop takes batches for as long as one pass will do. Python then runs the refit, whose
stages serve batches of any length, and goes back to the loop.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data.chunks import Run
from ..data.tables import Layout
from ..data.transfer import from_table
from ..estimation.model import Model
from ..numerics.xla.control import repeat_while
from ..numerics.xla.stacks import stack_few
from ..numerics.xla.stages import stage
from .fit import Fit
from .one_pass import Attempt, attempt
from .refit import refit_length
from .updating import for_these_shapes, solved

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
    fit, index = for_these_shapes(model, fit, from_table(first, layout)), 0
    while index < len(tables):
        refused, due = True, False
        # An empty state's first rows are solved for, so the loop can wait to be compiled.
        if model.accumulates and not (np.asarray(fit.warming) and np.asarray(fit.size.rows) == 0):
            fit, report = _in_turn(model, fit, stack, index, len(tables), layout)
            index, refused, due = np.asarray(report).tolist()
        index += refused
        if refused or due:
            table = tables[index - 1]
            if spare := refit_length(model, table.shape[1]) - table.shape[1]:
                table = np.pad(table, ((0, 0), (0, spare)))
            fit = solved(model, fit, from_table(table, layout), np.bool_(refused))
    return fit


@stage(static=("layout",))
def _in_turn(
    model: Model, fit: Fit, stack: Any, first: Any, last: Any, layout: Layout
) -> tuple[Fit, Array]:
    """The state, and a report: the first batch not in it, whether that was refused, and whether
    a refit is due."""

    def going(carry: tuple[Attempt, Array]) -> Array:
        return (carry[1] < last) & ~carry[0].refused & ~carry[0].due

    def next_one(carry: tuple[Attempt, Array]) -> tuple[Attempt, Array]:
        batch = from_table(stack[0 if len(stack) == 1 else carry[1]], layout)
        done = attempt(model, carry[0].fit, batch, Run(0, len(batch.y)))
        return done, carry[1] + ~done.refused

    no = jnp.asarray(False)
    (fit, refused, due), index = repeat_while(going, next_one, (Attempt(fit, no, no), first))
    return fit, stack_few([index, refused.astype(index.dtype), due.astype(index.dtype)])
