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


def split_columns(columns: Any, shapes: Shapes) -> dict[str, Any]:
    """Returns `split_table(columns.T, shapes)`. Each field is cut out before it is transposed, so
    that XLA can cancel this against a later transpose."""
    fields, first = {}, 0
    for name, shape in shapes:
        own = columns[first : (first := first + math.prod(shape))]
        fields[name] = own.T.reshape(own.shape[1], *shape) if shape else own[0]
    return fields
