"""What a level is: the name of each value that a factor or a cluster may have.

Two values are one level if they have the same name. Text is its own name, and a number or a time is
named by its shortest exact spelling. Files hold names and their hashes, so a change of these rules
needs a new `NAMING`. A label whose name has changed carries its `earlier` one.
"""

import datetime
import math
import numbers
import re
import unicodedata
from decimal import Decimal
from typing import Any

import numpy as np

from ..rows.numbers import MISSING_TYPES
from .times import as_dates, in_days

NAMING = 2
"""Under the first rules, some long or odd IDs had the same name."""

NUMBER = r"[+-]?((\d++(\.\d*+)?|\.\d++)(e[+-]?\d++)?|inf(inity)?)"
DATE = r"\d{4}-\d\d-\d\d"

_NUMBER, _DATE = re.compile(NUMBER, re.ASCII), re.compile(DATE, re.ASCII)
_TRUTH = {"false": 0, "true": 1}

_MISSING_TEXT = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "nat"})
"""The strings that CSV files use for a missing number, in lower case."""

_DAYS_IN_A_MONTH = 30
"""The length of a month in an SQL interval, as DuckDB and PostgreSQL take it."""


class Renamed(str):
    """Bytes, or text with a zero character, with escapes that keep it apart from any other."""

    earlier: Any


class Date(str):
    """The ISO text of a date, or of a time in UTC. The type tells it apart from ordinary text."""

    time: datetime.date
    earlier: str


class LongInteger(int):
    """A whole decimal that a float may not hold."""

    earlier: float


class LongFraction(str):
    """The digits of any other decimal that a float cannot hold."""

    earlier: float


def _renamed(label: Any, earlier: Any) -> Any:
    label.earlier = earlier
    return label


def to_label(cell: Any) -> Any:
    """Returns a Python object as a string or a number, or None if it is missing. A date becomes its
    ISO text, and a duration a number of days. A collection raises a TypeError."""
    if isinstance(cell, np.datetime64 | np.timedelta64):
        cell = cell.astype(f"{cell.dtype.kind}8[us]")
    cell = cell.item() if isinstance(cell, np.generic) else cell
    if type(cell).__name__ in (*MISSING_TYPES, "NaTType"):
        return None
    if isinstance(cell, bytes):
        earlier = cell.decode(errors="backslashreplace")
        text = cell.replace(b"\\", b"\\\\").decode(errors="backslashreplace").replace("\0", "\\x00")
        return text if text == earlier else _renamed(Renamed(text), earlier)
    if isinstance(cell, str) and "\0" in cell:
        return _renamed(Renamed(cell.replace("\0", "\\x00")), cell)
    if isinstance(cell, datetime.timedelta):
        return cell / datetime.timedelta(1)
    if isinstance(cell, datetime.date):
        exact = cell.to_datetime64() if hasattr(cell, "to_datetime64") else _in_utc(cell)  # pandas
        label = Date(np.datetime_as_string(exact, "auto"))
        label.time = cell
        return _renamed(label, str(as_dates(np.array(as_days(cell)))))
    if type(cell).__name__ == "MonthDayNano":
        return _DAYS_IN_A_MONTH * cell.months + cell.days + cell.nanoseconds / 86_400e9
    if isinstance(cell, bool | int):
        return cell
    if isinstance(cell, Decimal) and cell.is_finite():
        return _from_decimal(cell)
    if isinstance(cell, numbers.Real | Decimal):
        return None if math.isnan(cell) else float(cell)
    if isinstance(cell, tuple | frozenset | complex):
        raise TypeError(type(cell).__name__)
    return str(cell)


def _from_decimal(cell: Decimal) -> Any:
    """Returns a float if that is spelt as the decimal is, and else a label with all its digits."""
    nearest = float(cell)
    if abs(nearest) < 2**53 and Decimal(repr(nearest)) == cell:
        return nearest
    whole = cell == cell.to_integral_value()
    return _renamed(LongInteger(cell) if whole else LongFraction(f"{cell:f}".rstrip("0")), nearest)


def is_missing_text(label: Any) -> bool:
    """Tells whether `label` is text such as "NA", which stands for a missing number."""
    return isinstance(label, str) and label.strip().lower() in _MISSING_TEXT


def name_of(label: Any) -> str:
    """Returns the text under which a level is stored. The float 1.0 is stored as "1"."""
    whole = isinstance(label, float) and label.is_integer()
    return str(int(label) if whole else label)


def fold(text: str) -> str:
    """Returns `text` without its case, its spare spaces and its choice of Unicode form."""
    # Normalising takes quadratic time on a long run of accents.
    text = unicodedata.normalize("NFKC", text) if len(text) < 1000 else text
    return " ".join(text.split()).casefold()


def as_number(label: Any) -> Any:
    """Returns the number that `label` is or spells, or None if there is none.

    "true" and "false" give 1 and 0. Integers are returned as int, so that long IDs stay exact.
    """
    if not isinstance(label, str):
        return label if isinstance(label, int | float) else None
    text = label.strip().lower()
    if not _NUMBER.fullmatch(text):
        return _TRUTH.get(text)
    return int(text) if text.lstrip("+-").isdigit() and len(text) < 100 else float(text)


def as_time(label: Any) -> datetime.date | None:
    """Returns the date or time that `label` is or spells in ISO 8601, or else None."""
    if isinstance(label, Date):
        return label.time
    if isinstance(label, str) and _DATE.match(label.strip()):
        try:
            return datetime.datetime.fromisoformat(label.strip())
        except ValueError:
            return None
    return label if isinstance(label, datetime.date) else None


def _in_utc(time: datetime.date) -> np.datetime64:
    if isinstance(time, datetime.datetime) and (offset := time.utcoffset()) is not None:
        return np.datetime64(time.replace(tzinfo=None), "us") - np.timedelta64(offset)
    return np.datetime64(time, "us")


def as_days(label: Any) -> float | None:
    """Returns a date or its ISO 8601 text as days since 1970 in UTC, and anything else as None."""
    return None if (time := as_time(label)) is None else float(in_days(np.asarray(_in_utc(time))))


def is_own_name(text: str) -> bool:
    """Tells whether text that spells a number or a time is the name that this value has itself, as
    "17" is and "017" is not."""
    if (number := as_number(text)) is not None:
        return text in (name_of(number), "True", "False")
    return (days := as_days(text)) is None or text == as_dates(np.array(days))
