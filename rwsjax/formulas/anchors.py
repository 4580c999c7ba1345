"""Counting a number from each level's own first row, beside a large term of fixed effects.

The effects take up any constant of a level, so the model stays the same. But the sums keep their
digits where one origin cannot serve all the levels, as for visits of a minute over three years.
A level's *anchor* is the value from which its rows are counted.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .codebook import Coding
from .columns import Column
from .keys import Keys, keys_of
from .structure import Shape, Structure

_NARROW = 1e-3
"""A number is anchored if its first rows vary within levels by under this share of its unit."""


def twins(shape: Shape) -> frozenset[int]:
    """Returns the factors that are the same column as the large term's, as C(g) is beside fe(g)."""
    variables = shape.specification.variables
    text = variables[shape.large].expression.text  # type: ignore[index]
    return frozenset(v for v in shape.factors if variables[v].expression.text == text)


def may_be_anchored(shape: Shape, v: int) -> bool:
    """Tells whether variable v is a number that is crossed with nothing but the large term's own
    column, so that the fixed effects take up a shift of it."""
    if len(shape.absorbed) != 1 or shape.specification.variables[shape.absorbed[0]].use != "fixed":
        return False
    terms = [term for term in shape.terms if v in term.variables]
    others = {u for term in terms for u in term.variables} - {v}
    return v not in shape.factors and others <= twins(shape) and not any(t.penalised for t in terms)


def with_first_anchors(shape: Shape, codings: list[Any], columns: list[Column]) -> list[Coding]:
    """Returns the first codings, with these variables anchored: times, trends by level, and numbers
    that hardly vary within a level."""

    def is_wanted(v: int) -> bool:
        if codings[v].time or not shape.can_centre(v):
            return True
        some = slice(2**14)
        _, first, level = np.unique(keys_of(columns[large][some]), True, True)
        values = columns[v].values[some]
        return 0 < np.abs(values - values[first][level]).max() < _NARROW * codings[v].unit

    large: Any = shape.large
    anchored = tuple(v for v in range(len(codings)) if may_be_anchored(shape, v) and is_wanted(v))
    codings = [replace(c, origin=0.0) if v in anchored else c for v, c in enumerate(codings)]
    if anchored:
        codings[large] = codings[large].with_anchors(anchored, np.zeros((0, len(anchored))))
    return codings


def from_anchors(keys: Keys, codes: np.ndarray, columns: Sequence[Column | None]) -> list[Any]:
    """Returns the variables' columns, with the anchored ones counted from the anchors of the levels
    that have these codes. An unseen or missing level takes any anchor."""
    counted, level = list(columns), np.nan_to_num(codes).astype(int)
    for v, anchors in zip(keys.anchored, keys.table.anchors.T, strict=True):
        if (column := columns[v]) is not None:
            counted[v] = replace(column, values=column.values - anchors[level])
    return counted


def of_levels(structure: Structure, codes: np.ndarray, numbers: np.ndarray) -> dict[int, Any]:
    """Returns the variables of a row for each of these levels of the large term: the codes of its
    twins, and for the anchored ones the columns of `numbers`."""
    keys = structure.coding(large := structure.book.large)  # type: ignore[arg-type]
    found: dict[Any, Any] = dict(zip(keys.anchored, numbers.T, strict=True)) | {large: codes}
    for v in twins(structure.shape) - {large}:
        found[v] = np.array([structure.coding(v).code(name) for name in keys.named.names])[codes]
    return found
