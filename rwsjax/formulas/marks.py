"""The columns with which a row's x ends, for a response of times or for correlated slopes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .columns import Column
from .keys import row_keys
from .language.expressions import Expression
from .language.parsing import Specification

MOST_NAMED = 12
"""This many strata are known by name, for plots."""

Strata = tuple[tuple[float, str], ...]
"""The keys and the names of some strata."""


def keys_in(specification: Specification, columns: Mapping[str, Column], rows: int) -> np.ndarray:
    """Returns the key of each row's stratum, or of its group of correlated slopes."""
    return row_keys([own.evaluate(columns) for own in specification.keyed], rows)


def marks_of(
    specification: Specification, columns: Mapping[str, Column], rows: int
) -> list[np.ndarray]:
    """Returns `Specification.marks`. A row with no start has −1. One with a negative time, or whose
    start is not before its stop, gets an infinite stop, and so is invalid."""
    if not (survival := specification.survival):
        return [keys_in(specification, columns, rows)] if specification.correlated else []
    stop = _times(survival.stop, columns)
    start = _times(survival.start, columns) if survival.start else np.full(rows, -1.0)
    wrong = (stop < 0) | (start >= stop) | (bool(survival.start) & (start < 0))
    return [start, np.where(wrong, np.inf, stop), keys_in(specification, columns, rows)]


def _times(expression: Expression, columns: Mapping[str, Column]) -> np.ndarray:
    if (column := expression.evaluate(columns).numeric()).kind == "time":
        raise ValueError(
            f"{expression.text} holds dates, and Surv needs the time since an origin, as in "
            "Surv(end - entry, event)."
        )
    return column.values + 0.0


def named_strata(
    specification: Specification, columns: Mapping[str, Column], keys: np.ndarray
) -> Strata:
    """Returns the names of the first few strata among some rows, which have these keys."""
    if not (specification.survival and specification.keyed):
        return ()
    found, first = np.unique(keys, return_index=True)
    first = first[~np.isnan(found)][:MOST_NAMED]
    each: Any = [own.evaluate(columns)[first].as_labels() for own in specification.keyed]
    names = zip(
        *([f"{own.labels[code]!s:.40}" for code in own.values] for own in each), strict=True
    )
    return tuple(zip(keys[first].tolist(), map(", ".join, names), strict=True))
