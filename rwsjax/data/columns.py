"""Users' columns and frames, as float arrays."""

import importlib
import math
import numbers
import sys
from collections.abc import Iterable
from decimal import Decimal
from itertools import chain
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from ..numerics.floats import real
from ..numerics.trees import is_traced
from ..numerics.xla.stages import standard_promotion
from .arguments import blur_cure, is_blurred

MISSING_TYPES = ("NoneType", "NAType", "MaskedConstant")


def as_floats(name: str, values: Any) -> Any:
    """A float array with NaN for what is missing.

    Host data stay on the host, where a new length costs no compilation.
    """
    if type(values) is np.ndarray and values.dtype == real():
        return values
    if isinstance(values, jax.Array) and jnp.issubdtype(values.dtype, jnp.floating):
        return values
    if isinstance(values, jax.Array | list | tuple) and _holds_tracer(values):
        with standard_promotion():
            traced = jnp.asarray(values)
        if jnp.iscomplexobj(traced):
            _refuse(name, traced.dtype)
        return traced.astype(real())
    if isinstance(label := getattr(values, "name", None), str) and label:
        name = f"{name}[{label!r}]"
    return _rounded(name, _on_host(name, values))


def _holds_tracer(values: Any) -> bool:
    is_long_list = isinstance(values, list | tuple) and len(values) > 1000
    return is_traced(values[:1] if is_long_list else values)


def _rounded(name: str, array: np.ndarray) -> np.ndarray:
    if real() == np.float32 and array.dtype.itemsize >= 4 and array.dtype != np.float32:
        _refuse_blur(name, array)
    with np.errstate(over="ignore"):
        return array.astype(real(), copy=False)


def _on_host(name: str, values: Any) -> np.ndarray:
    """Numbers of any type.

    Each library's own conversion of a whole frame finds one type for all the columns, and on the
    way turns dates and missing values into numbers. So each column is converted alone.
    """
    libraries = {kind.__module__.partition(".")[0] for kind in type(values).__mro__}
    for library, convert in _CONVERTERS.items():
        if library in libraries and (array := convert(name, values)) is not None:
            return array
    if np.ma.isMaskedArray(values):
        hidden = np.ma.getmaskarray(values)
        data = np.where(hidden, 0, values.data) if values.dtype == object else values.data
        return np.where(hidden, np.nan, _on_host(name, data))
    try:
        if isinstance(values, list | tuple) and not _is_plain(values):
            return np.array([_on_host(name, item) for item in values])
        array = np.asarray(values)
    except ValueError as error:
        if "inhomogeneous" not in str(error):
            raise
        raise ValueError(f"{name} is ragged. Give every row the same length.") from None
    if array.dtype == object:
        return np.array([_cell(name, cell) for cell in array.flat], float).reshape(array.shape)
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        _refuse(name, array.dtype)
    return array


def _is_plain(items: Iterable[Any]) -> bool:
    """Whether nested lists hold nothing that NumPy would misread, such as a masked row."""
    items = list(items)
    kinds = set(map(type, items))
    if kinds and kinds <= {list, tuple}:
        return _is_plain(chain.from_iterable(items))
    return all(kind is np.ndarray or not hasattr(kind, "__len__") or kind is str for kind in kinds)


def _cell(name: str, cell: Any) -> float:
    if isinstance(cell, numbers.Real | Decimal | np.bool_) and not isinstance(cell, np.timedelta64):
        return float(cell)
    if type(cell).__name__ in MISSING_TYPES:
        return np.nan
    _refuse(name, f"{type(cell).__name__}, such as {cell!r:.40}")


def _side_by_side(name: str, rows: int, columns: Iterable[tuple[Any, Any]]) -> np.ndarray:
    parts = [np.zeros((0, rows), real())]
    for label, column in columns:
        own = f"{name}[{label!r}]"
        array = _rounded(own, _on_host(own, column))
        parts.append(array.reshape(rows, math.prod(array.shape[1:])).T)
    return np.concatenate(parts).T


def _from_pandas(name: str, values: Any) -> np.ndarray | None:
    if hasattr(values, "columns"):
        return _side_by_side(name, len(values), values.items())
    dtype = getattr(values, "dtype", None)
    if dtype is None or isinstance(dtype, np.dtype):
        return None
    array = getattr(values, "array", values)
    if hasattr(dtype, "categories"):
        # The code of a missing value is −1.
        return np.append(_on_host(name, dtype.categories).astype(float), np.nan)[array.codes]
    if hasattr(dtype, "pyarrow_dtype"):
        return _on_host(name, array.__arrow_array__())
    if hasattr(dtype, "fill_value"):
        dense = np.full(len(array), _cell(name, dtype.fill_value))
        dense[array.sp_index.to_int_index().indices] = _on_host(name, array.sp_values)
        return dense
    if dtype.kind not in "biuf":
        return None if hasattr(dtype, "numpy_dtype") else _refuse(name, dtype)
    return array.to_numpy(np.float64, na_value=np.nan)


def _from_polars(name: str, values: Any) -> np.ndarray | None:
    if hasattr(values, "get_columns"):
        return _side_by_side(name, len(values), ((c.name, c) for c in values.get_columns()))
    if not hasattr(values, "dtype"):
        return None
    kind = values.dtype.base_type().__name__
    if values.dtype.is_numeric() or kind in ("Boolean", "Null"):
        return (values if kind == "Float32" else values.cast(float)).to_numpy()
    if kind == "Object":
        return _on_host(name, values.to_list())
    if kind == "Struct":
        return _on_host(name, values.struct.unnest())
    if kind != "Array":
        _refuse(name, values.dtype)
    entries = [_on_host(name, values.arr.get(k)) for k in range(values.dtype.size)]
    return np.stack(entries, 1)


def _from_arrow(name: str, values: Any) -> np.ndarray | None:
    if hasattr(values, "column_names"):
        return _side_by_side(
            name, len(values), zip(values.column_names, values.columns, strict=True)
        )
    if not hasattr(values, "null_count"):
        return None
    kind, types = values.type, sys.modules["pyarrow"].types
    if hasattr(values, "chunks"):
        chunks = values.chunks or [sys.modules["pyarrow"].nulls(0, kind)]
        return np.concatenate([_on_host(name, chunk) for chunk in chunks])
    if types.is_dictionary(kind):
        return _on_host(name, values.dictionary_decode())
    if types.is_run_end_encoded(kind):
        return _on_host(name, importlib.import_module("pyarrow.compute").run_end_decode(values))
    if types.is_struct(kind):
        return _side_by_side(
            name, len(values), zip([f.name for f in kind], values.flatten(), strict=True)
        )
    if getattr(kind, "extension_name", "") == "arrow.bool8":
        return np.sign(np.abs(_on_host(name, values.storage)))
    if types.is_floating(kind):
        return values.to_numpy(zero_copy_only=False)
    if not any(
        test(kind) for test in (types.is_integer, types.is_boolean, types.is_decimal, types.is_null)
    ):
        _refuse(name, kind)
    return values.cast("float64", safe=False).to_numpy(zero_copy_only=False)


_CONVERTERS = {"pandas": _from_pandas, "polars": _from_polars, "pyarrow": _from_arrow}


def _refuse(name: str, found: Any) -> NoReturn:
    field, _, label = name.partition("[")
    raise TypeError(
        f"{field} must hold real numbers or booleans, but {name if label else 'it'} holds {found}. "
        "Parse text, encode categories as 0/1 columns, and turn dates into numbers such as days "
        "since a start."
    )


def _refuse_blur(name: str, array: np.ndarray) -> None:
    """Refuse columns, such as raw timestamps, whose values float32 would run together."""
    if array.ndim == 0 or not (np.abs(array) > 2**24).any():
        return
    for column in array.reshape(len(array), -1).T.astype(float):
        column = column[np.abs(column) < np.finfo(np.float32).max]
        if column.size == 0 or np.abs(column).min() <= 2**24:
            continue
        low, high = column.min(), column.max()
        # A handful of ordinary large values can fall close together by chance.
        telling = column.size >= 8 or np.float32(low) == np.float32(high)
        if telling and is_blurred(low, high):
            raise ValueError(
                f"float32 cannot resolve {name}, which runs from {low:.15g} to {high:.15g}. "
                + blur_cure(name)
            )
