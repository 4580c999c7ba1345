"""Converts the columns of pandas, polars and pyarrow to NumPy.

Each library is recognised by its types, so none of them needs to be installed.
"""

import datetime
import importlib
import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

_DIGITS = 15
"""A float64 holds any decimal of up to this many digits."""


class Coded(NamedTuple):
    """A column whose row i is `labels[codes[i]]`, or missing where the code is −1."""

    codes: np.ndarray
    labels: Any
    categorical: bool = False
    """Whether the column has its library's categorical type."""
    declared: bool = False
    """Whether the user chose the order of the labels."""
    ordered: bool = False
    """Whether that order is a ranking."""


class Parts(NamedTuple):
    """The columns of a frame or struct, or, with no `names`, of a fixed-length array type."""

    columns: Iterable[Any]
    names: Iterable[Any] | None = None


class Unreadable(NamedTuple):
    """A column of a type that the caller should refuse."""

    column: Any
    dtype: Any


def unwrap(values: Any, *, numbers_only: bool) -> Any:
    """Converts a library's column to a NumPy array, a list, `Coded`, `Parts` or `Unreadable`.

    Anything else is returned as it is. Integers and booleans keep their type, and are masked
    where missing. With `numbers_only`, text and times are unreadable, and a column that holds
    several numbers a row is split into `Parts`. Without it, text is `Coded`, times are datetime64
    in UTC, and nested types are unreadable.
    """
    libraries = {kind.__module__.partition(".")[0] for kind in type(values).__mro__}
    readers = (read for library, read in _READERS.items() if library in libraries)
    return read(values, numbers_only) if (read := next(readers, None)) else values


def zone_of(values: Any) -> datetime.tzinfo | None:
    """Returns the time zone of a library's column of times, or None."""
    dtype = getattr(values, "dtype", None)
    arrow = (
        getattr(values, "type", None) if dtype is None else getattr(dtype, "pyarrow_dtype", None)
    )
    if zone := getattr(arrow, "tz", None):
        # Some writers spell UTC as "Z", which pyarrow holds but cannot convert.
        return (
            datetime.UTC if zone == "Z" else sys.modules["pyarrow"].scalar(0, arrow).as_py().tzinfo
        )
    if getattr(dtype, "time_zone", None):
        return sys.modules["polars"].Series([0]).cast(dtype).item().tzinfo
    return getattr(dtype, "tz", None)


def _from_pandas(values: Any, numbers_only: bool) -> Any:
    """Implements `unwrap` for a DataFrame, Series, Index or extension array."""
    if hasattr(values, "columns"):
        return Parts((column for _, column in values.items()), values.columns)
    dtype = getattr(values, "dtype", np.dtype(float))
    if isinstance(dtype, np.dtype) and (numbers_only or dtype.kind != "O"):
        return values
    array = getattr(values, "array", values)
    if hasattr(dtype, "categories"):
        return Coded(array.codes, dtype.categories, True, True, bool(dtype.ordered))
    if hasattr(dtype, "pyarrow_dtype"):
        return _from_arrow(array.__arrow_array__(), numbers_only)
    if hasattr(dtype, "fill_value"):
        return np.asarray(array) if numbers_only else Coded(*array.factorize())
    if dtype.kind == "f":
        return array.to_numpy(dtype.numpy_dtype, na_value=np.nan)
    if dtype.kind in "biu":
        return _mask(array.to_numpy(dtype.numpy_dtype, na_value=0), array.isna())
    if numbers_only:
        return values if hasattr(dtype, "numpy_dtype") else Unreadable(values, dtype)
    return array.to_numpy(dtype.base) if dtype.kind == "M" else Coded(*array.factorize())


def _from_polars(values: Any, numbers_only: bool) -> Any:
    """Implements `unwrap` for a DataFrame or Series."""
    if hasattr(values, "get_columns"):
        return Parts(values.get_columns(), values.columns)
    if not hasattr(values, "dtype"):
        return values
    polars, dtype = sys.modules["polars"], values.dtype
    kind = dtype.base_type().__name__
    if kind in ("Object", "Null", "Int128", "UInt128"):
        return values.to_list() if numbers_only else np.fromiter(values.to_list(), object)
    if dtype.is_integer() or kind == "Boolean":
        return _mask(values.fill_null(strategy="zero").to_numpy(), values.is_null().to_numpy())
    if kind == "Decimal":
        text = values.cast(str)
        floats, digits = text.cast(float).to_numpy(), text.str.strip_chars("-0.").str.len_bytes()
        return floats if numbers_only or _are_exact(floats, digits.max()) else values.to_list()
    if dtype.is_numeric():
        return values.to_numpy()
    if numbers_only and kind == "Struct":
        return _from_polars(values.struct.unnest(), numbers_only)
    if numbers_only and kind == "Array":
        return Parts(values.arr.get(k) for k in range(dtype.size))
    if numbers_only or dtype.is_nested():
        return Unreadable(values, dtype)
    if kind in ("String", "Categorical"):
        values = values.cast(polars.Enum(values.drop_nulls().unique().cast(str).sort()))
    elif kind != "Enum":
        return values.to_numpy() if kind in ("Date", "Datetime", "Duration") else values.to_list()
    codes = values.to_physical().cast(polars.Int32).fill_null(-1).to_numpy()
    return Coded(
        codes, values.dtype.categories.to_list(), kind != "String", kind == "Enum", kind == "Enum"
    )


def _from_arrow(values: Any, numbers_only: bool) -> Any:
    """Implements `unwrap` for a Table, RecordBatch, Array or ChunkedArray."""
    if hasattr(values, "column_names"):
        return Parts(values.columns, values.column_names)
    if not hasattr(values, "null_count"):
        return values
    arrow, dtype = sys.modules["pyarrow"], values.type
    types, chunks = arrow.types, getattr(values, "chunks", [values]) or [arrow.nulls(0, dtype)]
    values = arrow.chunked_array(chunks)
    compute = importlib.import_module("pyarrow.compute")
    if types.is_run_end_encoded(dtype):
        return _from_arrow(compute.run_end_decode(values), numbers_only)
    if isinstance(dtype, arrow.BaseExtensionType):
        return _from_extension(
            arrow.chunked_array([c.storage for c in chunks]), dtype, numbers_only
        )
    if types.is_dictionary(dtype) and numbers_only:
        return _from_arrow(arrow.chunked_array([c.dictionary_decode() for c in chunks]), True)
    if types.is_dictionary(dtype):
        plain = not (types.is_nested(own := dtype.value_type) or hasattr(own, "storage_type"))
        return _from_dictionaries(chunks, dtype.ordered) if plain else Unreadable(values, dtype)
    if numbers_only and types.is_struct(dtype):
        return Parts(values.flatten(), [field.name for field in dtype])
    if types.is_null(dtype):
        return np.ma.masked_all(len(values), bool)
    if types.is_integer(dtype) or types.is_boolean(dtype):
        filled = values.fill_null(arrow.scalar(0).cast(dtype))
        return _mask(filled.to_numpy(), values.is_null().to_numpy())
    if types.is_floating(dtype):
        return values.to_numpy()
    if types.is_decimal(dtype):
        text = values.cast("string")  # A direct cast does not give the nearest float.
        floats, digits = text.cast("float64").to_numpy(), compute.utf8_trim(text, "-0.")
        longest = compute.max(compute.binary_length(digits)).as_py()
        return floats if numbers_only or _are_exact(floats, longest) else values.to_pylist()
    if numbers_only or types.is_nested(dtype):
        return Unreadable(values, dtype)
    if types.is_timestamp(dtype) or types.is_date(dtype) or types.is_duration(dtype):
        # Whole columns are converted by way of pandas' nanoseconds, which end in the year 2262.
        return np.concatenate([chunk.to_numpy(zero_copy_only=False) for chunk in chunks])
    codes, labels = _encode(values)
    return Coded(codes, labels.to_pylist())


def _are_exact(floats: np.ndarray, digits: int | None) -> bool:
    """Tells whether floats hold the decimals that they came from, which had at most these
    digits."""
    return (digits or 0) <= _DIGITS and not (np.abs(floats) >= 10**_DIGITS).any()


def _encode(values: Any) -> tuple[np.ndarray, Any]:
    """Returns the code of each row of a ChunkedArray, with −1 for a null, and the distinct
    values."""
    found = values.dictionary_encode().combine_chunks()
    return found.indices.fill_null(-1).to_numpy(), found.dictionary


def _from_dictionaries(chunks: list[Any], ordered: bool) -> Coded:
    """Reads chunks that may each have a dictionary of their own, and nulls in it."""
    codes, labels = _encode(sys.modules["pyarrow"].chunked_array([c.dictionary for c in chunks]))
    tables = np.split(codes, np.cumsum([len(chunk.dictionary) for chunk in chunks]))
    indices = (chunk.indices.cast("int64").fill_null(-1).to_numpy() for chunk in chunks)
    rows = [np.append(table, -1)[own] for table, own in zip(tables, indices, strict=False)]
    return Coded(
        np.concatenate(rows),
        labels.to_pylist(),
        categorical=True,
        declared=ordered,
        ordered=ordered,
    )


def _from_extension(storage: Any, dtype: Any, numbers_only: bool) -> Any:
    """Reads an extension type. A formula takes its values as the type itself gives them."""
    if dtype.extension_name == "arrow.bool8":
        return _from_arrow(storage.cast("bool"), numbers_only)
    if numbers_only or sys.modules["pyarrow"].types.is_nested(storage.type):
        return _from_arrow(storage, numbers_only)
    codes, labels = _encode(storage)
    return Coded(codes, dtype.wrap_array(labels).to_pylist())


_READERS = {"pandas": _from_pandas, "polars": _from_polars, "pyarrow": _from_arrow}


def _mask(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    return np.ma.array(values, mask=missing) if missing.any() else values
