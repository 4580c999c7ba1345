"""One column of a frame as a formula sees it: numbers, times or labels."""

import datetime
import math
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, Literal

import numpy as np

from ..data.columns import MISSING_TYPES
from ..data.libraries import Coded, Unreadable, unwrap
from ..extras import require

_MISSING_TEXT = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "nat"})
"""The strings that CSV files use for a missing number, in lower case."""

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_TRUTH = {"false": 0, "true": 1}
_DAY = np.timedelta64(1, "D")

_Kind = Literal["number", "time", "boolean", "text", "category"]


@dataclass(frozen=True)
class Column:
    """A named column, stored either as numbers or as codes.

    If `labels` is None, `values` holds numbers, with NaN where missing. A time is a number of days
    since 1970 in UTC. Otherwise row i is `labels[values[i]]`, and the code −1 means missing.
    """

    name: str
    kind: _Kind
    values: np.ndarray
    labels: Sequence[Any] | None = None
    declared: bool = False
    """Whether the user chose the order of the labels, as in a pandas Categorical."""

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Column":
        return replace(self, values=self.values[rows])

    @property
    def missing(self) -> np.ndarray:
        return np.isnan(self.values) if self.labels is None else self.values < 0

    def numeric(self) -> "Column":
        """Returns the column as float64 numbers or times.

        Labels are parsed. Apart from missing values, they must be all numbers or all dates.
        """
        if self.labels is None:
            return replace(self, values=self.values.astype(float, copy=False))
        table, times = np.full(len(self.labels) + 1, np.nan), []
        for code in self.present():
            label = self.labels[code]
            if isinstance(label, str) and label.strip().lower() in _MISSING_TEXT:
                continue
            number, days = as_number(label), as_days(label)
            times.append(number is None and days is not None)
            if (number is None and days is None) or times[-1] != times[0]:
                raise ValueError(
                    f"{self.name} is used as a number, but holds {label!r:.60}. Mend that value, "
                    "or convert the column to numbers or dates. "
                    f"If its values are categories, write C({self.name}) in the formula."
                )
            table[code] = days if times[-1] else number
        return Column(self.name, "time" if any(times) else "number", table[self.values])

    def as_labels(self) -> "Column":
        """Returns the column as codes into its distinct values. Times get ISO text as labels."""
        if self.labels is not None:
            return self
        codes, distinct = _factorise(self.values, self.missing)
        labels = as_dates(distinct) if self.kind == "time" else distinct
        return replace(self, values=codes, labels=labels.tolist())

    def present(self) -> np.ndarray:
        """Returns the codes that occur in at least one row, in increasing order."""
        assert self.labels is not None
        seen = np.zeros(len(self.labels) + 1, bool)
        seen[self.values] = True
        return np.flatnonzero(seen[:-1])


def _factorise(values: np.ndarray, missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each row's code, with −1 where `missing`, and the sorted values that they index.

    Integers that lie close together need no sort: every integer in their range gets a code.
    """
    codes, values = np.full(len(values), -1), values[~missing]
    if values.dtype.kind == "i" and len(values):
        low, high = int(values.min()), int(values.max())
        if high - low <= len(values):
            codes[~missing] = np.subtract(values, low, dtype=np.int64)
            return codes, np.arange(low, high + 1)
    distinct, codes[~missing] = np.unique(values, return_inverse=True)
    return codes, distinct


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


def as_days(label: Any) -> float | None:
    """Returns a date or its ISO 8601 text as days since 1970 in UTC, and anything else as None."""
    if isinstance(label, str) and _DATE.match(label.strip()):
        try:
            label = datetime.datetime.fromisoformat(label.strip())
        except ValueError:
            return None
    if not isinstance(label, datetime.date):
        return None
    if isinstance(label, datetime.datetime) and label.tzinfo is not None:
        label = label.astimezone(datetime.UTC).replace(tzinfo=None)
    return float(_in_days(np.datetime64(label, "us")))


def _in_days(values: Any) -> Any:
    """Converts datetime64 to days since 1970, and timedelta64 to a length in days."""
    if values.dtype.kind == "M":
        values = values.astype("datetime64[us]") - np.datetime64(0, "us")
    return values / _DAY


def as_times(days: np.ndarray) -> np.ndarray:
    """Converts days since 1970 to datetime64, rounded to the millisecond."""
    return np.round(days * 86_400_000).astype("datetime64[ms]")


def as_dates(days: np.ndarray) -> np.ndarray:
    """Converts days since 1970 to the shortest ISO 8601 text that keeps the milliseconds."""
    return np.datetime_as_string(as_times(days), "auto")


def read_column(name: str, values: Any) -> Column:
    """Makes a `Column` from a pandas, polars or pyarrow column, a NumPy array or a list."""
    try:
        found = values if hasattr(values, "columns") else unwrap(values, numbers_only=False)
    except TypeError:
        raise _unusable_type_error(name, "lists or other collections") from None
    if isinstance(found, Unreadable):
        nw = require("narwhals.stable.v2", "formula")  # It names a type alike in every library.
        raise _unusable_type_error(name, nw.from_native(found.column, series_only=True).dtype)
    if np.ma.isMaskedArray(found) and found.dtype.kind in "biu" and found.ndim == 1:
        found = Coded(*_factorise(found.data, np.ma.getmaskarray(found)))
    if isinstance(found, Coded):
        labels = found.labels if isinstance(found.labels, list) else found.labels.tolist()
        column = _from_objects(name, found.codes, labels)
        kind = "category" if found.categorical else column.kind
        return replace(column, kind=kind, declared=found.declared)
    values = found.tolist() if np.ma.isMaskedArray(found) else found
    array = np.array(values, object) if isinstance(values, list | tuple) else np.asarray(values)
    if array.ndim != 1:
        raise ValueError(f"{name} has shape {array.shape}, but a column has one value a row.")
    if array.dtype.kind in "Mm":
        return Column(name, "time" if array.dtype.kind == "M" else "number", _in_days(array))
    if array.dtype.kind in "iuf":
        return Column(name, "number", array)
    if array.dtype.kind == "b":
        return Column(name, "boolean", array.astype(np.int8), [False, True])
    codes: dict[Any, int] = {}
    try:
        rows = [codes.setdefault(cell, len(codes)) for cell in array.tolist()]
    except TypeError:
        raise _unusable_type_error(name, "lists or other collections") from None
    return _from_objects(name, np.array(rows, int), list(codes))


def _from_objects(name: str, codes: np.ndarray, cells: list[Any]) -> Column:
    """Makes a `Column` whose row i is the Python object `cells[codes[i]]`.

    Its kind is boolean, number or time if every value that occurs is of that kind, and otherwise
    text.
    """
    if set(map(type, cells)) <= {str}:
        return Column(name, "text", codes, cells)
    labels = [_to_label(name, cell) for cell in cells]
    if None in labels:
        table = [-1 if label is None else code for code, label in enumerate(labels)]
        codes, labels = np.array([*table, -1])[codes], ["" if v is None else v for v in labels]
    column = Column(name, "text", codes, labels)
    if len(types := set(map(type, labels))) > 1:
        types = {type(labels[code]) for code in column.present()}
    for kind, own in (("boolean", {bool}), ("number", {bool, int, float}), ("time", {_Date})):
        if types and types <= own:
            return replace(column, kind=kind)  # type: ignore[arg-type]
    return column


class _Date(str):
    """The ISO text of a date or time. The type tells it apart from ordinary text."""

    __slots__ = ()


def _to_label(name: str, cell: Any) -> Any:
    """Returns `cell` as a string or a Python number, or None if it is missing.

    A date becomes its ISO text, and a duration becomes a number of days.
    """
    if isinstance(cell, np.datetime64 | np.timedelta64):
        cell = cell.astype(f"{cell.dtype.kind}8[us]")
    cell = cell.item() if isinstance(cell, np.generic) else cell
    if type(cell).__name__ in (*MISSING_TYPES, "NaTType"):
        return None
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    if isinstance(cell, datetime.timedelta):
        return cell / datetime.timedelta(1)
    if isinstance(cell, datetime.date):
        return _Date(as_dates(np.array([as_days(cell)]))[0])
    if isinstance(cell, bool | int):
        return cell
    if isinstance(cell, numbers.Real | Decimal):
        return None if math.isnan(cell) else float(cell)
    if isinstance(cell, tuple | frozenset | complex):
        raise _unusable_type_error(name, type(cell).__name__)
    return str(cell)


def _unusable_type_error(name: str, found: Any) -> TypeError:
    return TypeError(
        f"{name} holds {found}. A formula reads numbers, booleans, text, categories and times."
    )
