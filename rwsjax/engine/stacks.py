"""Stacks of states, such as `vmap` makes. Each state of a stack is one of its *lanes*."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from .state import State, model_of


def stack_shape(state: State) -> tuple[int, ...]:
    """Returns a stack's leading axes, which for one state are none. Refuses anything else."""
    model_of(state)
    return state._stack_shape


def lanes_of(stack: State) -> Iterator[State]:
    """Yields the states of a concrete stack, the last axis varying fastest, or else one state."""
    if not stack_shape(stack):
        yield stack
        return
    leaves, structure = jax.tree.flatten(jax.device_get(stack))
    for index in np.ndindex(stack._stack_shape):
        yield jax.tree.unflatten(structure, [leaf[(*index, ...)] for leaf in leaves])


def stacked(lanes: Sequence[Any], shape: tuple[int, ...]) -> Any:
    """Returns pytrees of one structure as one whose leaves have these leading axes."""
    return jax.tree.map(lambda *each: np.stack(each).reshape(*shape, *np.shape(each[0])), *lanes)
