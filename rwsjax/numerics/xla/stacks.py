"""Stacks that XLA fuses with the code that makes their parts."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

_FEW = 8
"""With more parts, selecting costs more than the copies that it saves."""


def join_table(fields: Sequence[Array]) -> Array:
    """The fields side by side."""
    parts = [field.reshape(len(field), -1) for field in fields]
    if len(parts) > _FEW or any(part.shape[1] > 1 for part in parts):
        return jnp.concatenate(parts, 1)
    return stack_few([part[:, 0] for part in parts], 1)


def stack_few(arrays: Sequence[Array], axis: int = 0) -> Array:
    """`jnp.stack`, by selects."""
    stack, *rest = (jnp.expand_dims(array, axis) for array in arrays)
    place = np.arange(len(arrays)).reshape([-1 if k == axis else 1 for k in range(stack.ndim)])
    for k, array in enumerate(rest, 1):
        stack = jnp.where(place == k, array, stack)
    return stack
