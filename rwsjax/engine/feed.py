"""`update` for a model of arrays outside a transformation, where it is cut in two at its branch.

The refit is then compiled only when it is needed, and only once for batches of many lengths.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend.packing import Packed, pack
from ..backend.programs import program
from ..backend.xla.control import repeat_while
from ..rows.tables import Shapes
from ..rows.transfer import from_table
from .layout import Layout
from .refit import Refit, refit
from .state import Fit
from .update import add_rows, begin_refit, receive

_REFIT_ROWS = 4096
"""On the host, a batch is padded to at least this length for a refit, so that one program serves
all."""


def feed(
    layout: Layout, fit: Packed[Fit], stack: np.ndarray, count: int, shapes: Shapes
) -> Callable[[], Packed[Fit]]:
    """Sets XLA to work on the first `count` of some stacked batches. Returns a function that
    finishes that work, and gives the fit after them. In between, the host can read more rows."""

    def attempt(fit: Packed[Fit], index: int) -> tuple[Packed[Fit], Any]:
        # An empty state, or one that solves each batch, makes no attempt to just add it.
        if index == count or layout.solves_each_batch or not np.asarray(fit.floats).any():
            return fit, index
        return _add_until_due(layout, fit, stack, np.array([index, count], np.int32), shapes)

    def finish(fit: Packed[Fit], reached: Any) -> Packed[Fit]:
        while (index := int(np.asarray(reached))) < count:
            later = refit(layout, _pool(layout, fit, stack[index], shapes))
            fit, reached = attempt(later, index + 1)
        return fit

    return partial(finish, *attempt(fit, 0))


def _pool(layout: Layout, fit: Packed[Fit], table: np.ndarray, shapes: Shapes) -> Refit:
    """Returns the `Refit` for a padded batch. The batch is padded further, to one of a few lengths,
    so that batches of many lengths share one compiled refit."""
    length = max(table.shape[1], _REFIT_ROWS, layout.keep, layout.warmup)
    table = np.pad(table, ((0, 0), (0, spare))) if (spare := length - table.shape[1]) else table
    return _pool_table(layout, fit, table, shapes).unpack()


@program(static=("shapes",))
def _add_until_due(
    layout: Layout, fit: Packed[Fit], stack: Any, ends: Any, shapes: Shapes
) -> tuple[Packed[Fit], Array]:
    """Adds the stacked batches from the index `ends[0]` up to `ends[1]`, and stops before the first
    that calls for a refit. Returns the fit, and the index of the first batch that was not added."""

    def add_next(carry: tuple[Packed[Fit], Array, Array]) -> tuple[Packed[Fit], Array, Array]:
        fit, index, _ = carry
        batch = from_table(stack[index if len(stack) > 1 else 0], shapes)
        fit, due = add_rows(layout, *receive(layout, fit, batch, 1), 1)
        return fit, index + ~due, due

    start = fit, ends[0], jnp.asarray(False)
    if len(stack) == 1:
        return add_next(start)[:2]
    return repeat_while(lambda carry: (carry[1] < ends[1]) & ~carry[2], add_next, start)[:2]


@program(static=("shapes",), light=True)
def _pool_table(layout: Layout, fit: Packed[Fit], table: Any, shapes: Shapes) -> Packed[Refit]:
    return pack(begin_refit(layout, *receive(layout, fit, from_table(table, shapes), 1)))
