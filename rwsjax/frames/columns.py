"""One column of any frame, as numbers or as labels."""

import datetime
import math
import numbers
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, Literal

import numpy as np

from ..data.columns import MISSING_TYPES
from ..extras import require

_MISSING_TEXT = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "nat"})
"""What CSV files have in place of a missing number."""

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_TRUTH = {"false": 0, "true": 1}
_DAY = np.timedelta64(1, "D")

_Kind = Literal["number", "time", "boolean", "text", "category"]


@dataclass(frozen=True)
class Column:
    """Numbers, with NaN for what is missing; or codes into `labels`, with −1.

    A time is a number of days since 1970, in UTC.
    """

    name: str
    kind: _Kind
    values: np.ndarray
    labels: Sequence[Any] | None = None
    declared: bool = False
    """Whether the labels stand in an order that the user gave."""

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Column":
        return replace(self, values=self.values[rows])

    @property
    def missing(self) -> np.ndarray:
        return np.isnan(self.values) if self.labels is None else self.values < 0

    def numeric(self) -> "Column":
        """As float64. Text is read where its meaning is plain."""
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

    def labelled(self) -> "Column":
        if self.labels is not None:
            return self
        there = ~self.missing
        distinct, found = _distinct(self.values[there])
        codes = np.full(len(self), -1)
        codes[there] = found
        labels = as_dates(distinct) if self.kind == "time" else distinct
        return replace(self, values=codes, labels=labels.tolist())

    def present(self) -> np.ndarray:
        """The codes that occur."""
        assert self.labels is not None
        seen = np.zeros(len(self.labels) + 1, bool)
        seen[self.values] = True
        return np.flatnonzero(seen[:-1])


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique`, with no sort where the values are whole and close together."""
    if (
        values.dtype.kind != "i"
        or not len(values)
        or int(values.max()) - int(values.min()) > len(values)
    ):
        return np.unique(values, return_inverse=True)
    low = values.min()
    return np.arange(low, int(values.max()) + 1), np.subtract(values, low, dtype=np.int64)


def as_number(label: Any) -> Any:
    """The number that a label plainly is, or None. Whole ones stay exact."""
    if not isinstance(label, str):
        return label if isinstance(label, int | float) else None
    text = label.strip().lower()
    if not _NUMBER.fullmatch(text):
        return _TRUTH.get(text)
    return int(text) if text.lstrip("+-").isdigit() and len(text) < 100 else float(text)


def as_days(label: Any) -> float | None:
    """The time that a date, or its text in ISO 8601, stands for; or None."""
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
    if values.dtype.kind == "M":
        values = values.astype("datetime64[us]") - np.datetime64(0, "us")
    return values / _DAY


def as_times(days: np.ndarray) -> np.ndarray:
    return np.round(days * 86_400_000).astype("datetime64[ms]")


def as_dates(days: np.ndarray) -> np.ndarray:
    """As the shortest ISO text."""
    return np.datetime_as_string(as_times(days), "auto")


def read_column(name: str, values: Any) -> Column:
    """From a pandas, polars or pyarrow column, an array or a list."""
    library = type(values).__module__.partition(".")[0]
    if library in _FACTORISERS and hasattr(values, "to_numpy") and not hasattr(values, "columns"):
        return _from_series(name, values, library)
    if np.ma.isMaskedArray(values):
        values = values.tolist()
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
        found = [codes.setdefault(cell, len(codes)) for cell in array.tolist()]
    except TypeError:
        raise _unusable(name, "lists or other collections") from None
    return _from_objects(name, np.array(found, int), list(codes))


def _from_series(name: str, values: Any, library: str) -> Column:
    nw = require("narwhals.stable.v2", "formula")
    if library == "pandas" and not hasattr(values, "iloc"):
        values = sys.modules["pandas"].Series(values)
    elif library == "pyarrow" and not hasattr(values, "chunks"):
        values = sys.modules["pyarrow"].chunked_array([values])
    if library == "pandas" and isinstance(values.dtype, np.dtype) and values.dtype != object:
        return read_column(name, values.to_numpy())
    series = nw.from_native(values, series_only=True)
    kind = series.dtype
    if kind.is_integer() and not series.null_count():
        return read_column(name, series.to_numpy())
    if kind.is_float() or kind.is_decimal():
        return read_column(name, series.cast(nw.Float64).to_numpy().astype(float, copy=False))
    if kind in (nw.Datetime, nw.Date):
        ticks = series.cast(nw.Datetime("us")) if kind == nw.Date else series
        ticks = ticks.dt.timestamp("us").cast(nw.Float64).to_numpy().astype(float)
        return Column(name, "time", ticks / (_DAY / np.timedelta64(1, "us")))
    if kind.is_nested():
        raise _unusable(name, kind)
    try:
        codes, labels, declared = _FACTORISERS[library](values)
    except TypeError:
        raise _unusable(name, "lists or other collections") from None
    if kind == nw.String:
        return Column(name, "text", codes, labels)
    column = _from_objects(name, codes, labels)
    if declared or kind in (nw.Categorical, nw.Enum):
        return replace(column, kind="category", declared=declared)
    return column


def _pandas_codes(values: Any) -> tuple[np.ndarray, list[Any], bool]:
    if hasattr(values.dtype, "categories"):
        return values.array.codes, values.dtype.categories.tolist(), True
    if hasattr(values.dtype, "pyarrow_dtype"):
        return _arrow_codes(values.array.__arrow_array__())
    codes, labels = values.array.factorize()
    return codes, labels.tolist(), False


def _polars_codes(values: Any) -> tuple[np.ndarray, list[Any], bool]:
    polars = sys.modules["polars"]
    declared = values.dtype == polars.Enum
    if values.dtype in (polars.String, polars.Categorical):
        values = values.cast(polars.Enum(values.drop_nulls().unique().cast(str).sort()))
    if values.dtype == polars.Enum:
        codes = values.to_physical().cast(polars.Int32).fill_null(-1).to_numpy()
        return codes, values.dtype.categories.to_list(), declared
    cells = values.to_list()
    labels = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
    return np.array([labels[cell] for cell in cells], int), list(labels), False


def _arrow_codes(values: Any) -> tuple[np.ndarray, list[Any], bool]:
    """A dictionary's order is that of arrival, unless it is marked as ordered."""
    if values.null_count == len(values):
        return np.full(len(values), -1), [], False
    found = values.dictionary_encode().unify_dictionaries().combine_chunks()
    codes = found.indices.cast("int32").fill_null(-1).to_numpy()
    return codes, found.dictionary.to_pylist(), found.type.ordered


_FACTORISERS = {"pandas": _pandas_codes, "polars": _polars_codes, "pyarrow": _arrow_codes}


def _from_objects(name: str, codes: np.ndarray, cells: list[Any]) -> Column:
    """The kind that all the values have, or else text."""
    labels = [_plain(name, cell) for cell in cells]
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
    """A date or time, as its ISO text."""

    __slots__ = ()


def _plain(name: str, cell: Any) -> Any:
    """As text, a Python number or None."""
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
        raise _unusable(name, type(cell).__name__)
    return str(cell)


def _unusable(name: str, found: Any) -> TypeError:
    return TypeError(
        f"{name} holds {found}. A formula reads numbers, booleans, text, categories and times."
    )
