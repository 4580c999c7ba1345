"""Several named fields as the columns of one array."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

Layout = tuple[tuple[str, tuple[int, ...]], ...]
"""The fields of a table, in order, each with its shape in one row."""

_FEW = 8


def layout_of(fields: Mapping[str, Any]) -> Layout:
    return tuple((name, values.shape[1:]) for name, values in fields.items())


def join_table(fields: Sequence[Array]) -> Array:
    """The fields side by side."""
    parts = [field.reshape(len(field), -1) for field in fields]
    if len(parts) > _FEW or any(part.shape[1] > 1 for part in parts):
        return jnp.concatenate(parts, 1)
    return stack_few([part[:, 0] for part in parts], 1)


def stack_few(arrays: Sequence[Array], axis: int = 0) -> Array:
    """`jnp.stack` by selects, which XLA fuses with the code that makes the arrays."""
    stack, *rest = (jnp.expand_dims(array, axis) for array in arrays)
    place = np.arange(len(arrays)).reshape([-1 if k == axis else 1 for k in range(stack.ndim)])
    for k, array in enumerate(rest, 1):
        stack = jnp.where(place == k, array, stack)
    return stack


def split_table(table: Any, layout: Layout) -> dict[str, Any]:
    fields, first = {}, 0
    for name, shape in layout:
        width = math.prod(shape)
        fields[name] = table[:, first : first + width].reshape(len(table), *shape, *table.shape[2:])
        first += width
    return fields
