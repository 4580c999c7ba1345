"""Says which value has made a row invalid."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..equations.base import Equation
from ..rows.batch import unchecked
from .columns import Column
from .language.expressions import Expression
from .language.parsing import Specification

LARGEST = 1e150
"""The square of a larger number would soon overflow a sum."""


def describe_invalid(
    specification: Specification,
    equation: Equation,
    values: Any,
    unused: np.ndarray,
    columns: Mapping[str, Column],
    roles: Mapping[str, Column],
) -> str:
    """Returns a clause that names the column and the value of an invalid row, such as "log(w) is
    not finite where w is 0", or "" if the rows that are `unused` are only missing."""
    if specification.failures:  # Each row has become two.
        unused = unused[::2] & unused[1::2]
    rows = np.flatnonzero(unused)
    values = values.take(rows)
    complete = ~np.isnan(values.y)
    for column in values.columns:
        complete &= ~column.missing
    for source, wrong, fault in _faults(specification, equation, values, rows, columns, roles):
        if len(found := rows[wrong & complete]):
            if isinstance(source, Column):
                return f"{source.name} is {_show(source, found[0])}"
            each = (name for name in source.columns if name in columns)
            given = " and ".join(f"{name} is {_show(columns[name], found[0])}" for name in each)
            return (given if source.text in columns else f"{source.text} {fault} where {given}")[
                :300
            ]
    return ""


def _faults(
    specification: Specification,
    equation: Equation,
    values: Any,
    rows: np.ndarray,
    columns: Mapping[str, Column],
    roles: Mapping[str, Column],
) -> Iterator[tuple[Expression | Column, Any, str]]:
    """Yields each input, the rows in which it is wrong, and what is then wrong with it."""

    def numbers(expression: Expression) -> np.ndarray:
        return (
            expression.evaluate({k: column[rows] for k, column in columns.items()}).numeric().values
        )

    response, huge = specification.response, "is not finite, or is too large,"
    yield response, np.abs(values.y) >= LARGEST, huge
    for variable, column in zip(specification.variables, values.variables, strict=True):
        yield variable.expression, np.abs(column.values) >= LARGEST, huge
    for offset in specification.offsets:
        yield offset, np.abs(numbers(offset)) >= LARGEST, huge
    for role in ("weight", "frequency"):
        if (own := getattr(values, role)) is not None:
            yield roles[role], (own < 0) | (own >= LARGEST), ""
    if values.time is not None:
        yield roles["time"], np.abs(values.time.values) >= LARGEST, ""
    if survival := specification.survival:
        times = [own for own in survival[:2] if own]
        yield from (
            (own, ((t := numbers(own)) < 0) | (t >= LARGEST), "is no time") for own in times
        )
        if survival.start:
            both = Expression(
                "the start is",
                survival.start.tree,
                (*survival.start.columns, *survival.stop.columns),
            )
            yield both, numbers(survival.start) >= numbers(survival.stop), "not before the stop"
    if failures := specification.failures:
        yield response, values.y < 0, "is negative"
        yield failures, ((own := numbers(failures)) < 0) | (own >= LARGEST), "is no count"
    elif not equation.custom:
        yield response, ~equation.allows(unchecked({"y": values.y})), f"is no y for {equation.name}"


def _show(column: Column, row: int) -> str:
    value = column.values[row]
    return f"{value:.15g}" if column.labels is None else f"{column.labels[value]!r:.60}"
