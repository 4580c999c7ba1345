"""Compares columns with one another and with constants.

A row's result depends on that row alone, so it is the same however the rows are cut into batches.
"""

from dataclasses import dataclass

import numpy as np

from ...rows.warning import warn
from ..columns import Column
from ..labels import as_days, as_number, fold, is_missing_text


@dataclass(frozen=True)
class Constant(Column):
    """A number or a text that the formula spells out. Its one row broadcasts."""


def compare(operation: np.ufunc, a: Column, b: Column) -> np.ndarray:
    """Compares two columns row by row, and returns 1, 0, or NaN where either is missing.

    A date with no time zone is taken to be in the zone of the column that it is compared with.
    """
    a, b = _on_own_clock(a, b), _on_own_clock(b, a)
    if operation in (np.equal, np.not_equal) and (_has_text(a) or _has_text(b)):
        equal = _are_equal(a, b)
        return equal if operation is np.equal else 1 - equal
    for side in (a, b):
        if isinstance(side, Constant) and side.labels and _value(side.labels[0]) is None:
            raise ValueError(
                f"{side.name:.60} is neither a number nor a date, and text has no order. Write a "
                "date as in '2024-01-31', or compare text with == or !=."
            )
    left, right = a.numeric(), b.numeric()
    return np.where(left.missing | right.missing, np.nan, operation(left.values, right.values))


def _on_own_clock(column: Column, other: Column) -> Column:
    """Returns `column` with its times as its own clocks show them, if `other` has plain times."""
    if isinstance(column, Constant) or not other.has_times() or other.has_zone():
        return column
    return column.without_zone()


def _has_text(column: Column) -> bool:
    return column.labels is not None and column.kind in ("text", "category")


def _value(label: object) -> float | None:
    """Returns the number or the time that a label spells, or None if it is just text."""
    return as_days(label) if (number := as_number(label)) is None else number


def _are_equal(a: Column, b: Column) -> np.ndarray:
    """Returns 1 where two rows spell the same number or time, or else are the same text."""
    words: dict[str, int] = {}
    (left, left_word), (right, right_word) = _spell(a, b, words), _spell(b, a, words)
    equal = np.where((left_word >= 0) & (right_word >= 0), left_word == right_word, left == right)
    missing = (np.isnan(left) & (left_word < 0)) | (np.isnan(right) & (right_word < 0))
    return np.where(missing, np.nan, equal)


def _spell(column: Column, other: Column, words: dict[str, int]) -> tuple[np.ndarray, np.ndarray]:
    """Returns each row's number or NaN, and its code in `words` or −1. A missing row has neither.

    An integer too long for a float has both. Text such as "NA" is missing only in a comparison
    with numbers or times.
    """
    constant = isinstance(column, Constant)
    if not _has_text(column) or (isinstance(other, Constant) and not _has_text(other)):
        return column.numeric().values, np.full(1, -1)
    assert column.labels is not None
    dated = isinstance(other, Constant) and other.has_times()
    measured = not constant and (dated or not _has_text(other))
    numbers, codes = np.full(len(column.labels) + 1, np.nan), np.full(len(column.labels) + 1, -1)
    for code in column.present():
        value = _value(label := column.labels[code])
        if value is None and not (measured and is_missing_text(label)):
            codes[code] = words.setdefault(str(label), len(words))
        elif value is not None:
            numbers[code] = value
            if isinstance(value, int) and abs(value) > 2**53:
                codes[code] = words.setdefault(str(value), len(words))
    return numbers[column.values], codes[column.values]


def occurs(text: str, column: Column) -> bool:
    """Tells whether some row of `column` equals `text`."""
    return bool((compare(np.equal, column, text_constant(text)) == 1).any())


def text_constant(text: str) -> Constant:
    return Constant(repr(text), "text", np.zeros(1, int), [text])


def warn_of_numbers(text: str, column: Column) -> None:
    """Warns if `text` is a date, and `column` holds plain numbers, such as a spreadsheet's days."""
    if column.kind == "number" and as_days(text) is not None and not column.missing.all():
        warn(
            f"{column.name} holds numbers, but is compared with the date {text!r:.60}, so they are "
            "taken as days since 1970. If they are anything else, convert the column to dates."
        )


def warn_of_near_misses(text: str, column: Column) -> None:
    """Warns if `column` holds text that differs from `text` only by case, spaces or encoding."""
    if not _has_text(column) or _value(text) is not None:
        return
    assert column.labels is not None
    wanted = fold(text)
    for code in column.present():
        label = column.labels[code]
        if isinstance(label, str) and label != text and fold(label) == wanted:
            warn(
                f"{column.name} is compared with {text!r:.60}, but holds {label!r:.60}, which "
                "differs from it only by case, spaces or encoding. They count as unequal: clean "
                "the column if they are one."
            )
            return
