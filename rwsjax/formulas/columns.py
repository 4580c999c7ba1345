"""One column of a frame as a formula sees it: numbers, times or labels."""

import datetime
import math
import numbers
import re
import unicodedata
import zoneinfo
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, Literal

import numpy as np

from ..extras import require
from ..rows.libraries import Coded, Unreadable, unwrap, zone_of
from ..rows.numbers import MISSING_TYPES

_MISSING_TEXT = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "nat"})
"""The strings that CSV files use for a missing number, in lower case."""

_NUMBER = re.compile(r"[+-]?((\d++(\.\d*+)?|\.\d++)(e[+-]?\d++)?|inf(inity)?)", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_TRUTH = {"false": 0, "true": 1}
_DAY = np.timedelta64(1, "D")

_DAYS_IN_A_MONTH = 30
"""The length of a month in an SQL interval, as DuckDB and PostgreSQL take it."""

_MOST_CATEGORIES = 100_000
"""Of a longer list of categories, only those in use are read. Such a list is of IDs, so its order
is ignored."""

_Kind = Literal["number", "time", "boolean", "text", "category", "key"]
"""A column of the last kind is a factor whose integers have not been made into labels."""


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
    zone: Any = None
    """The time zone of the times in `values`, as a tzinfo or its name, if they have one."""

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
            if is_missing_text(label):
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

    def _times(self) -> Iterator[datetime.date]:
        """Yields the dates and times among the labels that occur."""
        labels = () if self.labels is None else (self.labels[code] for code in self.present())
        return (time for time in map(_as_time, labels) if time is not None)

    def has_times(self) -> bool:
        return self.kind == "time" or any(self._times())

    def has_zone(self) -> bool:
        return self.zone is not None or any(getattr(t, "tzinfo", None) for t in self._times())

    def without_zone(self) -> "Column":
        """Returns the column with each time as the clocks of its own zone show it."""
        if self.zone is datetime.UTC or not self.has_zone():
            return self
        if self.labels is None:
            return replace(self, values=_clock_times(self.values, self.zone), zone=None)
        labels = list(self.labels)
        for code in self.present():
            if isinstance(time := _as_time(labels[code]), datetime.datetime):
                labels[code] = time.replace(tzinfo=None).isoformat()
        return replace(self, labels=labels)


def _clock_times(days: np.ndarray, zone: Any) -> np.ndarray:
    """Converts days since 1970 in UTC to the same count on the clocks of `zone`."""
    if isinstance(zone, str):
        fixed = zone == "UTC" or zone[0] in "+-"
        offset = zone.replace("UTC", "Z")
        zone = (
            datetime.time.fromisoformat(f"00:00{offset}").tzinfo
            if fixed
            else zoneinfo.ZoneInfo(zone)
        )

    def offsets(seconds: np.ndarray) -> np.ndarray:
        distinct, index = np.unique(seconds.clip(-6e10, 2.5e11), return_inverse=True)
        start = datetime.datetime.fromtimestamp(0, datetime.UTC)
        times = ((start + datetime.timedelta(0, s)).astimezone(zone) for s in distinct.tolist())
        return np.array([time.utcoffset() for time in times], "timedelta64[us]")[index]

    known, found = np.isfinite(days), days.astype(float)
    ticks, midnights = np.round(days[known] * 86_400e6), np.floor(days[known]) * 86_400
    # The offset is looked up for each day, and for each row only on the days when it changes.
    shift = offsets(midnights)
    changes = shift != offsets(midnights + 86_400)
    shift[changes] = offsets(np.floor(ticks[changes] / 1e6))
    found[known] = _in_days(ticks.astype("timedelta64[us]") + shift)
    return found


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


def _as_time(label: Any) -> datetime.date | None:
    """Returns the date or time that `label` is or spells in ISO 8601, or else None."""
    if isinstance(label, _Date):
        return label.time
    if isinstance(label, str) and _DATE.match(label.strip()):
        try:
            return datetime.datetime.fromisoformat(label.strip())
        except ValueError:
            return None
    return label if isinstance(label, datetime.date) else None


def as_days(label: Any) -> float | None:
    """Returns a date or its ISO 8601 text as days since 1970 in UTC, and anything else as None."""
    if (time := _as_time(label)) is None:
        return None
    if isinstance(time, datetime.datetime) and (offset := time.utcoffset()) is not None:
        return float(
            _in_days(np.datetime64(time.replace(tzinfo=None), "us") - np.timedelta64(offset))
        )
    return float(_in_days(np.datetime64(time, "us")))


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
        codes, labels = found.codes, found.labels
        if many := len(labels) > _MOST_CATEGORIES:
            codes, used = _factorise(codes, codes < 0)
            labels = [labels[k] for k in used] if isinstance(labels, list) else labels.take(used)
        column = _from_objects(name, codes, labels if isinstance(labels, list) else labels.tolist())
        kind = "category" if found.categorical else column.kind
        return replace(column, kind=kind, declared=found.declared and not many)
    zone = zone_of(values)
    values = found.tolist() if np.ma.isMaskedArray(found) else found
    array = np.array(values, object) if isinstance(values, list | tuple) else np.asarray(values)
    if array.ndim != 1:
        raise ValueError(f"{name} has shape {array.shape}, but a column has one value a row.")
    if array.dtype.kind in "Mm":
        kind = "time" if array.dtype.kind == "M" else "number"
        return Column(name, kind, _in_days(array), zone=zone)
    if array.dtype.kind in "iuf":
        return Column(name, "number", array)
    if array.dtype.kind == "b":
        return Column(name, "boolean", array.astype(np.int8), [False, True])
    cells: dict[Any, int] = {}
    try:
        rows = [cells.setdefault(cell, len(cells)) for cell in array.tolist()]
    except TypeError:
        raise _unusable_type_error(name, "lists or other collections") from None
    return _from_objects(name, np.array(rows, int), list(cells))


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
    """The ISO text of a date, or of a time in UTC. The type tells it apart from ordinary text."""

    time: datetime.date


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
        return cell.decode(errors="backslashreplace")
    if isinstance(cell, datetime.timedelta):
        return cell / datetime.timedelta(1)
    if isinstance(cell, datetime.date):
        label = _Date(as_dates(np.array([as_days(cell)]))[0])
        label.time = cell
        return label
    if type(cell).__name__ == "MonthDayNano":
        return _DAYS_IN_A_MONTH * cell.months + cell.days + cell.nanoseconds / 86_400e9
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
