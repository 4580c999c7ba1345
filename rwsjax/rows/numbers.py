"""Converts users' columns and frames to the float arrays that a `Batch` holds."""

import math
import numbers
from collections.abc import Iterable
from decimal import Decimal
from itertools import chain
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.floats import real
from ..backend.programs import standard_promotion
from ..backend.trees import is_traced
from .arguments import is_unresolvable, precision_cure
from .libraries import Coded, Parts, Unreadable, unwrap

MISSING_TYPES = ("NoneType", "NAType", "MaskedConstant")
"""The types of None, pandas.NA and numpy.ma.masked, by name so that pandas is not imported."""


def as_floats(name: str, values: Any) -> Any:
    """Returns `values` as a float array with NaN for missing values, or raises if not numeric.

    `name` is used in error messages. A JAX float array is returned as it is. Other data become a
    NumPy array unless they are traced, so that a new length causes no compilation.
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
    return _to_working_precision(name, _to_numpy(name, values))


def _holds_tracer(values: Any) -> bool:
    """Tells whether JAX is tracing `values`. In a long list, only the first item is checked."""
    is_long_list = isinstance(values, list | tuple) and len(values) > 1000
    return is_traced(values[:1] if is_long_list else values)


def _to_working_precision(name: str, array: np.ndarray) -> np.ndarray:
    """Casts `array` to the working precision, or raises if float32 would blur a column."""
    if real() == np.float32 and array.dtype.itemsize >= 4 and array.dtype != np.float32:
        _refuse_unresolvable(name, array)
    with np.errstate(over="ignore"):
        return array.astype(real(), copy=False)


def _to_numpy(name: str, values: Any) -> np.ndarray:
    """Returns `values` as a NumPy array of any real or boolean type, with NaN where missing.

    A frame is converted one column at a time. A library's own conversion would find one type for
    all the columns, and on the way turn dates and missing values into numbers.
    """
    match found := unwrap(values, numbers_only=True):
        case Unreadable(_, dtype):
            _refuse(name, dtype)
        case Coded(codes, labels):
            return np.append(_to_numpy(name, labels).astype(float), np.nan)[codes]
        case Parts(columns, None):
            return np.stack([_to_numpy(name, column) for column in columns], 1)
        case Parts(columns, names) if names is not None:
            return _stack_columns(name, len(values), zip(names, columns, strict=True))
    values = found
    if np.ma.isMaskedArray(values):
        hidden = np.ma.getmaskarray(values)
        data = np.where(hidden, 0, values.data) if values.dtype == object else values.data
        return np.where(hidden, np.nan, _to_numpy(name, data))
    try:
        if isinstance(values, list | tuple) and not _is_plain(values):
            return np.array([_to_numpy(name, item) for item in values])
        array = np.asarray(values)
    except ValueError as error:
        if "inhomogeneous" not in str(error):
            raise
        raise ValueError(f"{name} is ragged. Give every row the same length.") from None
    if array.dtype == object:
        return np.array([_cell_to_float(name, cell) for cell in array.flat], float).reshape(
            array.shape
        )
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        _refuse(name, array.dtype)
    return array


def _is_plain(items: Iterable[Any]) -> bool:
    """Tells whether `np.asarray` reads these nested lists correctly. It would drop a row's mask."""
    items = list(items)
    kinds = set(map(type, items))
    if kinds and kinds <= {list, tuple}:
        return _is_plain(chain.from_iterable(items))
    return all(kind is np.ndarray or not hasattr(kind, "__len__") or kind is str for kind in kinds)


def _cell_to_float(name: str, cell: Any) -> float:
    """Returns one Python object as a float, or NaN if it marks a missing value."""
    if isinstance(cell, numbers.Real | Decimal | np.bool_) and not isinstance(cell, np.timedelta64):
        return float(cell)
    if type(cell).__name__ in MISSING_TYPES:
        return np.nan
    _refuse(name, f"{type(cell).__name__}, such as {cell!r:.40}")


def _stack_columns(name: str, rows: int, columns: Iterable[tuple[Any, Any]]) -> np.ndarray:
    """Converts each (label, column) pair to floats, and joins them into one matrix."""
    parts = [np.zeros((0, rows), real())]
    for label, column in columns:
        own = f"{name}[{label!r}]"
        array = _to_working_precision(own, _to_numpy(own, column))
        parts.append(array.reshape(rows, math.prod(array.shape[1:])).T)
    return np.concatenate(parts).T


def _refuse(name: str, found: Any) -> NoReturn:
    field, _, label = name.partition("[")
    raise TypeError(
        f"{field} must hold real numbers or booleans, but {name if label else 'it'} holds {found}. "
        "Parse text, encode categories as 0/1 columns, and turn dates into numbers such as days "
        "since a start."
    )


def _refuse_unresolvable(name: str, array: np.ndarray) -> None:
    """Raises if float32 would merge distinct values of a column, such as raw timestamps."""
    if array.ndim == 0 or not (np.abs(array) > 2**24).any():
        return
    for column in array.reshape(len(array), -1).T.astype(float):
        column = column[np.abs(column) < np.finfo(np.float32).max]
        if column.size == 0 or np.abs(column).min() <= 2**24:
            continue
        low, high = column.min(), column.max()
        # A handful of ordinary large values can fall close together by chance.
        telling = column.size >= 8 or np.float32(low) == np.float32(high)
        if telling and is_unresolvable(low, high):
            raise ValueError(
                f"float32 cannot resolve {name}, which runs from {low:.15g} to {high:.15g}. "
                + precision_cure(name)
            )
