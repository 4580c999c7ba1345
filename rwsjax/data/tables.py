"""Several named fields as the columns of one array."""

import math
from collections.abc import Mapping
from typing import Any

Shapes = tuple[tuple[str, tuple[int, ...]], ...]
"""The fields of a table, in order, each with its shape in one row."""


def shapes_in(fields: Mapping[str, Any]) -> Shapes:
    """Returns the shapes of arrays that have their rows on the first axis."""
    return tuple((name, values.shape[1:]) for name, values in fields.items())


def split_table(table: Any, shapes: Shapes) -> dict[str, Any]:
    """Cuts a table into its fields. Any axes after its columns stay as they are."""
    fields, first = {}, 0
    for name, shape in shapes:
        width = math.prod(shape)
        fields[name] = table[:, first : first + width].reshape(len(table), *shape, *table.shape[2:])
        first += width
    return fields
