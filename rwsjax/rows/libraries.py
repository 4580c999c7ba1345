"""Converts the columns of pandas, polars and pyarrow to NumPy.

Each library is recognised by its types, so none of them needs to be installed.
"""

import importlib
import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np


class Coded(NamedTuple):
    """A column whose row i is `labels[codes[i]]`, or missing where the code is −1."""

    codes: np.ndarray
    labels: Any
    categorical: bool = False
    """Whether the column has its library's categorical type."""
    declared: bool = False
    """Whether the user chose the order of the labels."""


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


def zone_of(values: Any) -> Any:
    """Returns the time zone of a library's column of times, as a tzinfo or its name, or None."""
    dtype = getattr(values, "dtype", None)
    arrow = (
        getattr(values, "type", None) if dtype is None else getattr(dtype, "pyarrow_dtype", None)
    )
    dtype = dtype if arrow is None else getattr(arrow, "value_type", arrow)
    return getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None)


def _from_pandas(values: Any, numbers_only: bool) -> Any:
    """Implements `unwrap` for a DataFrame, Series, Index or extension array."""
    if hasattr(values, "columns"):
        return Parts((column for _, column in values.items()), values.columns)
    dtype = getattr(values, "dtype", np.dtype(float))
    if isinstance(dtype, np.dtype) and (numbers_only or dtype.kind != "O"):
        return values
    array = getattr(values, "array", values)
    if hasattr(dtype, "categories"):
        return Coded(array.codes, dtype.categories, categorical=True, declared=True)
    if hasattr(dtype, "pyarrow_dtype"):
        return _from_arrow(array.__arrow_array__(), numbers_only)
    if hasattr(dtype, "fill_value"):
        return np.asarray(array) if numbers_only else Coded(*array.factorize())
    if dtype.kind == "f":
        return array.to_numpy(np.float64, na_value=np.nan)
    if dtype.kind in "biu":
        return _mask(array.to_numpy(dtype.numpy_dtype, na_value=0), array.isna())
    if numbers_only:
        return values if hasattr(dtype, "numpy_dtype") else Unreadable(values, dtype)
    return array.to_numpy("datetime64[us]") if dtype.kind == "M" else Coded(*array.factorize())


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
    if dtype.is_numeric():
        return (values if kind == "Float32" else values.cast(float)).to_numpy()
    if numbers_only and kind == "Struct":
        return _from_polars(values.struct.unnest(), numbers_only)
    if numbers_only and kind == "Array":
        return Parts(values.arr.get(k) for k in range(dtype.size))
    if numbers_only or dtype.is_nested():
        return Unreadable(values, dtype)
    if kind in ("String", "Categorical"):
        values = values.cast(polars.Enum(values.drop_nulls().unique().cast(str).sort()))
    elif kind != "Enum":
        return values.to_numpy() if kind in ("Date", "Datetime") else values.to_list()
    codes = values.to_physical().cast(polars.Int32).fill_null(-1).to_numpy()
    return Coded(codes, values.dtype.categories.to_list(), kind != "String", kind == "Enum")


def _from_arrow(values: Any, numbers_only: bool) -> Any:
    """Implements `unwrap` for a Table, RecordBatch, Array or ChunkedArray."""
    if hasattr(values, "column_names"):
        return Parts(values.columns, values.column_names)
    if not hasattr(values, "null_count"):
        return values
    arrow, dtype = sys.modules["pyarrow"], values.type
    types, chunks = arrow.types, getattr(values, "chunks", [values]) or [arrow.nulls(0, dtype)]
    values = arrow.chunked_array(chunks)
    if types.is_run_end_encoded(dtype):
        decoded = importlib.import_module("pyarrow.compute").run_end_decode(values)
        return _from_arrow(decoded, numbers_only)
    if numbers_only and types.is_dictionary(dtype):
        return _from_arrow(arrow.chunked_array([c.dictionary_decode() for c in chunks]), True)
    if numbers_only and types.is_struct(dtype):
        return Parts(values.flatten(), [field.name for field in dtype])
    if getattr(dtype, "extension_name", "") == "arrow.bool8":
        return _from_arrow(values.cast("int8").cast("bool"), numbers_only)
    if types.is_null(dtype):
        return np.ma.masked_all(len(values), bool)
    if types.is_integer(dtype) or types.is_boolean(dtype):
        filled = values.fill_null(arrow.scalar(0).cast(dtype))
        return _mask(filled.to_numpy(), values.is_null().to_numpy())
    if types.is_floating(dtype) or types.is_decimal(dtype):
        return (
            values.cast("float64", safe=False) if types.is_decimal(dtype) else values
        ).to_numpy()
    if numbers_only or types.is_nested(dtype):
        return Unreadable(values, dtype)
    if types.is_timestamp(dtype) or types.is_date(dtype):
        # Whole columns are converted by way of pandas' nanoseconds, which end in the year 2262.
        return np.concatenate([chunk.to_numpy(zero_copy_only=False) for chunk in chunks])
    if values.null_count == len(values):
        return Coded(np.full(len(values), -1), [], types.is_dictionary(dtype))
    # A dictionary lists its labels in order of arrival, unless it is marked as ordered.
    found = values.dictionary_encode().unify_dictionaries().combine_chunks()
    codes = found.indices.cast("int32").fill_null(-1).to_numpy()
    return Coded(
        codes, found.dictionary.to_pylist(), types.is_dictionary(dtype), found.type.ordered
    )


_READERS = {"pandas": _from_pandas, "polars": _from_polars, "pyarrow": _from_arrow}


def _mask(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    return np.ma.array(values, mask=missing) if missing.any() else values
