"""Users' columns and frames, as float arrays."""

import numbers
from decimal import Decimal
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .arguments import blur_cure, is_blurred
from .tree import is_traced, real

_MISSING_TYPES = ("NoneType", "NAType")


def as_floats(name: str, values: Any) -> Any:
    """A float array with NaN for None and NA.

    Host data stay on the host, where a new length costs no compilation.
    """
    if type(values) is np.ndarray and values.dtype == real():
        return values
    if isinstance(values, jax.Array) and jnp.issubdtype(values.dtype, jnp.floating):
        return values
    if isinstance(values, jax.Array | list | tuple) and _holds_tracer(values):
        traced = jnp.asarray(values)
        if jnp.iscomplexobj(traced):
            raise _not_numeric(name, traced.dtype)
        return traced.astype(real())
    array = _on_host(name, values)
    if real() == np.float32 and array.dtype.itemsize >= 4 and array.dtype != np.float32:
        _refuse_blur(name, array)
    with np.errstate(over="ignore"):
        return array.astype(real(), copy=False)


def _holds_tracer(values: Any) -> bool:
    is_long_list = isinstance(values, list | tuple) and len(values) > 1000
    return is_traced(values[:1] if is_long_list else values)


def _on_host(name: str, values: Any) -> np.ndarray:
    if np.ma.isMaskedArray(values):
        return np.where(np.ma.getmaskarray(values), np.nan, _on_host(name, values.data))
    for kind in getattr(values, "dtypes", ()) if hasattr(values, "columns") else ():
        # polars turns dates into numbers without a word when it stacks a frame.
        if getattr(kind, "is_temporal", bool)():
            raise _not_numeric(name, kind)
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} is ragged. Give every row the same length.") from None
    if array.dtype == object:
        return np.array([_cell(name, cell) for cell in array.flat], float).reshape(array.shape)
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise _not_numeric(name, array.dtype)
    return array


def _cell(name: str, cell: Any) -> float:
    if isinstance(cell, numbers.Real | Decimal | np.bool_):
        return float(cell)
    if type(cell).__name__ in _MISSING_TYPES:
        return np.nan
    raise _not_numeric(name, f"{type(cell).__name__}, such as {cell!r:.40}")


def _not_numeric(name: str, found: Any) -> TypeError:
    return TypeError(
        f"{name} must hold real numbers or booleans, but holds {found}. Parse text, encode "
        "categories as 0/1 columns, and turn dates into numbers such as days since a start."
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
