"""Decides whether text is a factor, and notices text that looks like numbers or dates."""

import re
from collections.abc import Sequence
from typing import Any

from ..rows.warning import warn
from .columns import Column
from .labels import as_days, as_number, is_missing_text
from .language.parsing import MAX_COEFFICIENTS
from .levels import Levels

_MANY_LEVELS, _MOSTLY = 20, 0.9
"""Text is a measurement if it has at least `_MANY_LEVELS` distinct values, and at least the share
`_MOSTLY` of those look like numbers."""

_LONGEST_VALUE = 64
"""Longer text looks like neither a number nor a date."""

_MONEY = r"(?:[A-Z]{0,2}[$€£¥₹₽₩]|USD|EUR|GBP|CHF)"
_AMOUNT = re.compile(
    rf"[-+−–(]?(?:{_MONEY}\s?)?[-−]?(?:\d+(?:[,\s'’]\d{{3}}|,\d\d(?=,)|\.\d{{3}}(?=[.,]))*"
    rf"(?:[.,]\d+)?|[.,]\d+)(?:[eE][-+−]?\d+)?\s?(?:{_MONEY}|%|-)?\)?"
)
"""Matches a number formatted as in a spreadsheet, such as $1,045.20, which is not parsed."""

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_YEAR, _DAY = r"(?:1[6-9]|2[01])\d\d", r"(?:0?[1-9]|[12]\d|3[01])"
_DATE = re.compile(
    rf"(?:[a-z]{{3,9}},? )?(?:{_YEAR}([-/.]){_DAY}\1{_DAY}|{_YEAR}[-/](?:0[1-9]|1[0-2])"
    rf"|{_DAY}([-/.]) ?{_DAY}\2 ?(?:{_YEAR}|\d\d)|{_DAY}\.?[- ]?{_MONTH}[- ,]*(?:{_YEAR}|\d\d)"
    rf"|{_MONTH} {_DAY}(?:st|nd|rd|th)?,? {_YEAR})(?:(?:T|,? )\d\d?:\d\d.*)?",
    re.I,
)
"""Matches a date in one of the usual spellings, with or without a time."""


def _is_amount(label: Any) -> bool:
    text = str(label).strip()
    return len(text) < _LONGEST_VALUE and as_number(label) is None and bool(_AMOUNT.fullmatch(text))


def _is_date(label: Any) -> bool:
    text = str(label).strip()
    return len(text) < _LONGEST_VALUE and bool(_DATE.fullmatch(text))


def _is_measurement(labels: Sequence[Any]) -> bool:
    """Tells whether there are many labels, mostly numbers, of which some are fractions or
    formatted."""
    values = [value for value in map(as_number, labels) if value is not None]
    amounts = sum(map(_is_amount, labels))
    many = len(labels) >= _MANY_LEVELS and len(values) + amounts >= _MOSTLY * len(labels)
    return many and bool(amounts or any(value % 1 for value in values))


def is_factor(column: Column) -> bool:
    """Decides from the first rows whether a variable is a factor, if the formula does not say.

    Booleans, categories and most text are factors. But one bad cell makes a CSV reader take
    measurements for text, and a list of numbers may mark its gaps with "NA".
    """
    if column.kind != "text":
        return column.kind in ("boolean", "category")
    assert column.labels is not None
    labels = [column.labels[code] for code in column.present()[:MAX_COEFFICIENTS]]
    numbers = any(type(label) in (int, float) for label in labels) and all(
        as_number(label) is not None or is_missing_text(label) for label in labels
    )
    return not (numbers or _is_measurement(labels))


def check_factor(before: Levels, after: Levels, column: Column) -> None:
    """Checks the new levels of a variable that is a factor only because its first rows were.

    It raises if those rows would have made a number of it, had they held all the levels so far.
    It warns when the levels first look like dates or numbers.
    """
    if len(after) == len(before):
        return
    if column.kind == "number" and len(before):
        truths = before.numeric and set(before.names) <= {"False", "True"}
        for value in map(as_number, after.names[len(before) :]):
            if value % 1 or (truths and value not in (0, 1)):
                raise _now_a_number(column.name, before, f"the number {value}")
    if column.kind not in ("text", "time"):
        return
    if _is_measurement(after.names) and not _is_measurement(before.names):
        odd = next((name for name in after.names if _is_amount(name)), after.names[-1])
        raise _now_a_number(column.name, before, f"many numbers, such as {odd!r:.60}")
    if (doubt := _doubt(column.name, after.names)) and not _doubt(column.name, before.names):
        warn(f"{column.name} is text, so it is a factor, though {doubt}")


def _now_a_number(name: str, levels: Levels, found: str) -> ValueError:
    """Returns the error for a column that began as a factor, and now holds numbers."""
    odd = [level for level in levels.names if as_number(level) is None] or levels.names or [""]
    return ValueError(
        f"{name} began as a factor, with levels such as {odd[0]!r:.60}, but now holds {found}. If "
        "it is a measurement, convert the column to numbers and start again. If not, write "
        f"C({name}) in the formula."
    )


def _doubt(name: str, levels: Sequence[str]) -> str:
    """Says what the levels look like and what to do about it, or returns "" for plain text."""
    values = [level for level in levels if not is_missing_text(level)]
    meant = f"Write C({name}) if that is meant"
    dates, amounts = list(filter(_is_date, values)), list(filter(_is_amount, values))
    numbers = [value for value in values if as_number(value) is not None]
    # One odd cell among a few values is no sign that the others are categories.
    enough = min(_MOSTLY * len(values), max(len(values) - 1, 3))
    if dates and len(dates) >= enough:
        cure = "convert the column to dates, as with pandas.to_datetime"
        if as_days(dates[0]) is not None:
            cure += f", or write I(+{name}) for a slope per day"
        return f"its values look like dates, such as {dates[0]!r}. {meant}. If not, {cure}."
    if amounts and len(amounts) + len(numbers) >= enough:
        return (
            f"its values look like formatted numbers, such as {amounts[0]!r}. {meant}. If not, "
            "convert the column to numbers, as with decimal= and thousands= in pandas.read_csv."
        )
    if len(levels) >= _MANY_LEVELS and len(numbers) >= _MOSTLY * len(levels):
        odd = [level for level in levels if as_number(level) is None]
        but = f" but for a few such as {odd[0]!r:.60}" if odd else ""
        return f"its values are numbers{but}. {meant}, or I(+{name}) for a slope."
    return ""
