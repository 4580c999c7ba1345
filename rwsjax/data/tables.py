"""Several named fields as the columns of one array."""

import math
from collections.abc import Mapping
from typing import Any

Layout = tuple[tuple[str, tuple[int, ...]], ...]
"""The fields of a table, in order, each with its shape in one row."""


def layout_of(fields: Mapping[str, Any]) -> Layout:
    return tuple((name, values.shape[1:]) for name, values in fields.items())


def split_table(table: Any, layout: Layout) -> dict[str, Any]:
    fields, first = {}, 0
    for name, shape in layout:
        width = math.prod(shape)
        fields[name] = table[:, first : first + width].reshape(len(table), *shape, *table.shape[2:])
        first += width
    return fields
