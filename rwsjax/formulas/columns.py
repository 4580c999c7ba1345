"""One column of a frame as a formula sees it: numbers, times or labels."""

import datetime
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ..extras import require
from ..rows.libraries import Coded, Unreadable, unwrap, zone_of
from .labels import (
    Date,
    LongFraction,
    LongInteger,
    as_days,
    as_number,
    as_time,
    is_missing_text,
    to_label,
)
from .times import as_dates, clock_times, in_days

_MOST_CATEGORIES = 100_000
"""Of a longer list of categories, only those in use are read. Such a list is of IDs, so its order
is ignored."""

_PERIOD = re.compile(r"\d{4}(-(0\d|1[0-2])|Q[1-4]|-\d\d-\d\d/\d{4}-\d\d-\d\d)")
"""Matches a month, a quarter or a week, as pandas writes it."""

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
    ordered: bool = False
    """Whether that order is a ranking."""
    zone: Any = None
    """The tzinfo of the times in `values`, if they have one."""
    ticks: np.ndarray | None = None
    """Those times as the library gave them, since a count of days cannot tell all apart."""

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Column":
        ticks = None if self.ticks is None else self.ticks[rows]
        return replace(self, values=self.values[rows], ticks=ticks)

    @property
    def missing(self) -> np.ndarray:
        return np.isnan(self.values) if self.labels is None else self.values < 0

    def numeric(self) -> "Column":
        """Returns the column as float64 numbers or times.

        Labels are parsed. Apart from missing values, they must be all numbers or all dates.
        """
        if self.labels is None:
            return replace(self, values=self.values.astype(float, copy=False), ticks=None)
        table, times = np.full(len(self.labels) + 1, np.nan), []
        for code in self.present():
            label = self.labels[code]
            if is_missing_text(label):
                continue
            number, days = as_number(label), as_days(label)
            times.append(number is None and days is not None)
            if (number is None and days is None) or times[-1] != times[0]:
                cure = (
                    "Mend that value, or convert the column to numbers or dates. "
                    f"If its values are categories, write C({self.name}) in the formula."
                )
                if _PERIOD.fullmatch(str(label)):
                    cure = "Give each period as its first day, as pandas' .dt.to_timestamp() does."
                raise ValueError(
                    f"{self.name} is used as a number, but holds {label!r:.60}. {cure}"
                )
            table[code] = days if times[-1] else number
        return Column(self.name, "time" if any(times) else "number", table[self.values])

    def as_labels(self) -> "Column":
        """Returns the column as codes into its distinct values. Times get ISO text as labels."""
        if self.labels is not None:
            return self
        codes, labels = _factorise(self.values if self.ticks is None else self.ticks, self.missing)
        if self.kind == "time":
            labels = (
                as_dates(labels) if self.ticks is None else np.datetime_as_string(labels, "auto")
            )
        return replace(self, values=codes, labels=_as_written(labels).tolist(), ticks=None)

    def as_written(self) -> "Column":
        """Returns the column with any float32 as the decimal that it stands for, such as 0.3."""
        return self if self.labels is not None else replace(self, values=_as_written(self.values))

    def as_earlier(self) -> "Column":
        """Returns the column as the first rules of naming read it."""
        if self.labels is not None:
            return replace(self, labels=[getattr(own, "earlier", own) for own in self.labels])
        return self.numeric() if self.values.dtype.kind == "f" else self

    def present(self) -> np.ndarray:
        """Returns the codes that occur in at least one row, in increasing order."""
        assert self.labels is not None
        seen = np.zeros(len(self.labels) + 1, bool)
        seen[self.values] = True
        return np.flatnonzero(seen[:-1])

    def _times(self) -> Iterator[datetime.date]:
        """Yields the dates and times among the labels that occur."""
        labels = () if self.labels is None else (self.labels[code] for code in self.present())
        return (time for time in map(as_time, labels) if time is not None)

    def has_times(self) -> bool:
        return self.kind == "time" or any(self._times())

    def has_zone(self) -> bool:
        return self.zone is not None or any(getattr(t, "tzinfo", None) for t in self._times())

    def without_zone(self) -> "Column":
        """Returns the column with each time as the clocks of its own zone show it."""
        if self.zone is datetime.UTC or not self.has_zone():
            return self
        if self.labels is None:
            return replace(self, values=clock_times(self.values, self.zone), zone=None, ticks=None)
        labels = list(self.labels)
        for code in self.present():
            if isinstance(time := as_time(labels[code]), datetime.datetime):
                labels[code] = time.replace(tzinfo=None).isoformat()
        return replace(self, labels=labels)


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


def _as_written(values: np.ndarray) -> np.ndarray:
    """Returns short floats as float64, each rounded to the fewest of the usual digits that give it.
    Other values are returned as they are."""
    if values.dtype.kind != "f" or values.dtype.itemsize >= 8:
        return values
    found = wide = values.astype(float)
    with np.errstate(all="ignore"):
        first = np.floor(np.log10(np.abs(wide)))
        for more in (0, -1):
            scale = 10 ** (np.finfo(values.dtype).precision + more - first).clip(0, 22)
            rounded = np.round(wide * scale) / scale
            found = np.where(rounded.astype(values.dtype) == values, rounded, found)
    return found


def read_column(name: str, values: Any) -> Column:
    """Makes a `Column` from a pandas, polars or pyarrow column, a NumPy array or a list."""
    if isinstance(values, Column):
        return values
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
        return replace(
            column,
            kind=kind,
            declared=found.declared and not many,
            ordered=found.ordered and not many,
        )
    zone = zone_of(values)
    if np.ma.isMaskedArray(found) and found.dtype.kind == "f":
        found = found.filled(np.nan)
    values = found.tolist() if np.ma.isMaskedArray(found) else found
    array = np.array(values, object) if isinstance(values, list | tuple) else np.asarray(values)
    if array.ndim != 1:
        raise ValueError(f"{name} has shape {array.shape}, but a column has one value a row.")
    if array.dtype.kind in "Mm":
        kind = "time" if array.dtype.kind == "M" else "number"
        return Column(
            name, kind, in_days(array), zone=zone, ticks=array if kind == "time" else None
        )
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
    if set(map(type, cells)) <= {str} and "\0" not in "".join(cells):
        return Column(name, "text", codes, cells)
    try:
        labels = list(map(to_label, cells))
    except TypeError as error:
        raise _unusable_type_error(name, error) from None
    if None in labels:
        table = [-1 if label is None else code for code, label in enumerate(labels)]
        codes, labels = np.array([*table, -1])[codes], ["" if v is None else v for v in labels]
    column = Column(name, "text", codes, labels)
    if len(types := set(map(type, labels))) > 1:
        types = {type(labels[code]) for code in column.present()}
    numbers = {bool, int, float, LongInteger, LongFraction}
    for kind, own in (("boolean", {bool}), ("number", numbers), ("time", {Date})):
        if types and types <= own:
            return replace(column, kind=kind)  # type: ignore[arg-type]
    return column


def _unusable_type_error(name: str, found: Any) -> TypeError:
    return TypeError(
        f"{name} holds {found}. A formula reads numbers, booleans, text, categories and times."
    )
