"""Small host batches, taken several to a call.

Calling compiled code costs more than the arithmetic of a hundred rows. So outside any
transformation, a state may hold copies of its last few batches until it is read. They go
through one loop of `update`, so no bit of the result depends on when that happens.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from . import engine
from .batch import unchecked
from .control import compiled, repeat
from .learned import Learned
from .model import Model
from .tables import Layout, split_table

_BYTES = 2**18
_BATCHES = 32


def capacity(table: np.ndarray) -> int:
    """How many batches like this one go in a call."""
    return max(1, min(_BATCHES, _BYTES // table.nbytes))


def clear(model: Model, learned: Learned, tables: Sequence[np.ndarray], layout: Layout) -> Learned:
    """What is learned once these padded batches are in."""
    first = tables[0]
    if capacity(first) == 1:
        stack = first[None]
    else:
        stack = np.zeros((capacity(first), *first.shape), first.dtype)
        np.stack(tables, out=stack[: len(tables)])
    with jax.enable_x64(first.dtype == np.float64):  # it may have changed since they came
        return _in_turn(model, learned, stack, len(tables), layout)


@partial(compiled, static=("layout",))
def _in_turn(model: Model, learned: Learned, stack: Any, total: Any, layout: Layout) -> Learned:
    def step(index: Any, old: Learned) -> Learned:
        return engine.update(model, old, unchecked(split_table(stack[index].T, layout)))

    return step(0, learned) if len(stack) == 1 else repeat(step, learned, total)
