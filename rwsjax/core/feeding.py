"""Padded host batches, several to a call.

Calling compiled code costs more than the arithmetic of a hundred rows, so `stream` hands over
small batches in groups. `update` uses the same loop, so no bit depends on the grouping.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from . import engine
from .batch import unchecked
from .control import compiled, repeat
from .learned import Learned
from .model import Model
from .tables import Layout, split_table

_BYTES = 2**18
_BATCHES = 32


def group_size(table: np.ndarray) -> int:
    """How many batches like this one go in a call."""
    return max(1, min(_BATCHES, _BYTES // table.nbytes))


def feed(model: Model, learned: Learned, tables: Sequence[np.ndarray], layout: Layout) -> Learned:
    """What is learned once these batches, all of one shape, are in."""
    first = tables[0]
    if group_size(first) == 1:
        stack = first[None]
    else:
        stack = np.zeros((group_size(first), *first.shape), first.dtype)
        np.stack(tables, out=stack[: len(tables)])
    return _in_turn(model, learned, stack, len(tables), layout)


@partial(compiled, static=("layout",))
def _in_turn(model: Model, learned: Learned, stack: Any, total: Any, layout: Layout) -> Learned:
    def step(index: Any, old: Learned) -> Learned:
        return engine.update(model, old, unchecked(split_table(stack[index].T, layout)))

    return step(0, learned) if len(stack) == 1 else repeat(step, learned, total)
