"""How the columns of levels have been spelt, which tells whether two batches name them alike.

A CSV reader may give a column as numbers in one chunk, and as text in another. A factor that has
its levels by name matches "017" with 17. Clusters, crossed levels and those of a large term have
only hashes of their names, so for them that is an error.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from .columns import Column
from .labels import DATE, NUMBER, Date, as_number, is_own_name
from .language.parsing import Specification
from .levels import mixed_types

Spellings = tuple[tuple[str, str], ...]
"""Pairs of a column and one of the `KINDS` of value that it has held."""

KINDS = ("number", "number as text", "time", "time as text", "renamed")
"""Text counts only if it is not the value's own name. A renamed value had another name under the
first rules of naming."""

_VALUE = re.compile(
    rf"^(?!-?[1-9]\d*+$)[^\S\n]*+({NUMBER}|true|false|{DATE}.*)[^\S\n]*+$", re.I | re.M | re.ASCII
)
"""Finds each line that spells a number or a time, and is no plain integer."""


def kinds_in(column: Column) -> Iterator[str]:
    """Yields the kinds of value that a column holds."""
    if column.labels is None:
        if not column.missing.all():
            yield column.kind
        exact = column.ticks is not None or column.values.dtype.str[1:] in ("f2", "f4")
        if exact and column.as_labels().labels != column.as_earlier().as_labels().labels:
            yield "renamed"
        return
    labels: Any = column.labels
    if set(map(type, labels)) != {str}:
        labels = [labels[code] for code in column.present()]
        yield from {
            "time" if isinstance(v, Date) else "number"
            for v in labels
            if isinstance(v, Date | int | float)
        }
        if any(getattr(label, "earlier", label) != label for label in labels):
            yield "renamed"
        labels = [label for label in labels if type(label) is str]
    odd = (found[0] for found in _VALUE.finditer("\n".join(labels)) if not is_own_name(found[0]))
    if text := next(odd, None):
        yield "time as text" if as_number(text) is None else "number as text"


def check_digits(column: Column) -> None:
    """Raises if floats that are to be levels are so long that different IDs may have become one."""
    levels = column.values
    if column.labels is not None and column.kind != "text":
        levels = np.array([label for label in column.labels if type(label) is float])
    for value in (
        np.unique(levels[np.abs(levels) >= 2**53]).tolist() if levels.dtype == float else ()
    ):
        if float(f"{value:.15g}") != value:
            raise ValueError(
                f"{column.name} holds floats such as {value:.0f}, which have lost their last "
                "digits, so different IDs may have become one. Read the column as text, or as "
                "integers."
            )


def check_spellings(book: Any, specification: Specification, clusters: set[str]) -> None:
    """Raises if a codebook's levels may have been split between two types."""
    hashed = set(clusters)
    for variable, coding in zip(specification.variables, book.codings, strict=True):
        names = variable.expression.level_columns
        hashed.update(names if len(names) > 1 or getattr(coding, "named", True) is None else ())
    for name, kind in book.spellings:
        if (name, f"{kind} as text") in book.spellings and (kind == "time" or name in hashed):
            example = "'017' or '1.10'" if kind == "number" else "'2024-01-31 09:30:00'"
            raise mixed_types(name, f"text like {example}", f"{kind}s")


def check_namings(newer: Any, clusters: set[str]) -> None:
    """Raises if a codebook has levels that one under the first rules of naming would not match."""
    for name, kind in newer.spellings:
        if kind == "renamed" or (name in clusters and kind.endswith("text")):
            raise ValueError(
                "One of these states was begun by rwsjax 0.3 or earlier, which told the levels of "
                f"{name} apart in another way. So they cannot be merged: fit its rows again."
            )
