"""NumPy's versions of what JAX has and it lacks, and of a few functions whose own checks cost more
than a small fit's arithmetic."""

import math
from typing import Any

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.sparse import csc_array

_LARGEST = float(np.finfo(float).max)


class At:
    """`At(array)[index].set(values)` returns a changed copy, as JAX's `array.at` does."""

    def __init__(self, array: Any, index: Any = None) -> None:
        self._array, self._index = array, index

    def __getitem__(self, index: Any) -> "At":
        return At(self._array, index)

    def set(self, values: Any, mode: str | None = None) -> np.ndarray:
        """With the mode "drop", the index is a vector, whose entries beyond the end are skipped."""
        array, index = np.array(self._array), self._index
        if mode == "drop":
            inside = index < len(array)
            index, values = index[inside], values[inside]
        array[index] = values
        return array

    def add(self, values: Any) -> np.ndarray:
        """The index must name no entry twice."""
        return self.set(self._array[self._index] + values)


def add_rows(table: np.ndarray, index: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Adds each of the rows to the table's row at its index, in place, and returns the table."""
    # NumPy is quick only for one column at a time.
    for column in np.ndindex(table.shape[1:]):
        np.add.at(table[:, *column], index, rows[:, *column])
    return table


def segment_sum(rows: np.ndarray, index: np.ndarray, count: int) -> np.ndarray:
    """Returns the sum of the rows that have each index below `count`."""
    length, flat = len(index), rows.reshape(len(rows), math.prod(rows.shape[1:]))
    members = csc_array((np.ones(length), index, np.arange(length + 1)), shape=(count, length))
    return (members @ flat).reshape(count, *rows.shape[1:])


def segment_gram(rows: Any, weight: Any, index: np.ndarray, count: int) -> np.ndarray:
    """Returns Σ weight·xxᵀ over the rows x that have each index below `count`, which is small."""
    order = np.argsort(index.astype(np.min_scalar_type(count)), kind="stable")
    order = order[weight[order] != 0]
    sums = np.zeros((count, rows.shape[1], rows.shape[1]))
    ends = np.cumsum(np.bincount(index[order], minlength=count))
    for total, own in zip(sums, np.split(order, ends), strict=False):
        chosen = rows.T.take(own, 1) if rows.flags.f_contiguous else rows[own].T
        total += (chosen * weight[own]) @ chosen.T
    return sums


def solve_triangular(upper: np.ndarray, right: np.ndarray, trans: int = 0) -> np.ndarray:
    """Returns upper⁻¹·right, or with `trans=1` upper⁻ᵀ·right."""
    return dtrsm(1.0, upper, right, trans_a=trans)


def nan_to_num(x: Any, nan: float = 0.0, posinf: Any = _LARGEST, neginf: Any = -_LARGEST) -> Any:
    if np.isfinite(x).all():
        return x
    return np.nan_to_num(x, nan=nan, posinf=posinf, neginf=neginf)


def pad(array: np.ndarray, widths: Any) -> np.ndarray:
    """Pads with zeros. `widths` has (before, after) for each axis, or is that for a vector."""
    widths = widths if isinstance(widths[0], tuple) else [widths]
    ends = [
        (before, before + n, after) for (before, after), n in zip(widths, array.shape, strict=True)
    ]
    padded = np.zeros([end + after for _, end, after in ends], array.dtype)
    padded[tuple(slice(start, end) for start, end, _ in ends)] = array
    return padded
