"""Host batches, in the shapes in which they cross to the device."""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from ..backend.floats import afresh, real
from ..backend.trees import is_traced
from .batch import Batch, given, unchecked
from .tables import Shapes, shapes_in, split_columns

T = TypeVar("T")

_LENGTHS = (128, 1024, 4096, 8192, 16384)
"""Host batches are padded to the first of these that holds them, so that few shapes compile."""
_SLAB_BYTES = 2**22
_ALIGNMENT, _WORTH_ALIGNING = 64, 2**18
"""JAX copies an array unless it starts at a multiple of the first number. That matters from the
second number of bytes."""


def padded_length(rows: int) -> int:
    """Returns the length to which this many rows are padded."""
    if rows <= _LENGTHS[-1]:
        return next(length for length in _LENGTHS if length >= rows)
    grain = 1 << ((rows - 1).bit_length() - 2)
    return -(-rows // grain) * grain


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Returns zeros that JAX can read in place on a CPU. It copies most other NumPy arrays."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _WORTH_ALIGNING:
        return np.zeros(shape, dtype)
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def padded_table(batch: Batch) -> tuple[np.ndarray, Shapes]:
    """Copies a concrete batch into one padded array of columns × rows, which is one transfer."""
    rows = len(batch.y)
    fields = {name: np.asarray(values) for name, values in given(batch).items()}
    fields["weight"] = fields.pop("weight") if "weight" in fields else np.ones(rows, np.int8)
    columns = [a.reshape(rows, math.prod(a.shape[1:])).T for a in fields.values()]
    table = aligned_zeros((sum(map(len, columns)), padded_length(rows)), real())
    np.concatenate(columns, out=table[:, :rows], casting="unsafe")
    return table, shapes_in(fields)


def from_table(table: Any, shapes: Shapes) -> Batch:
    return unchecked(split_columns(table, shapes))


def slabs(batches: Batch, multiple: int) -> Iterator[tuple[Batch, int]]:
    """Cuts stacked host batches into equal slabs, each with how many of its first batches are
    repeats.

    A few megabytes at a time cross to the device several times faster than one large copy,
    which must fault in new memory, and they cross while the last slab is being computed.
    """
    total, fields = len(batches.y), given(batches)
    each = sum(values[:1].nbytes for values in fields.values())
    length = multiple * max(1, _SLAB_BYTES // max(each * multiple, 1))
    if total <= length or not all(isinstance(values, np.ndarray) for values in fields.values()):
        yield jax.tree.map(afresh, batches), 0
        return
    for begin in range(0, total, length):
        first = min(begin, total - length)
        yield unchecked({k: v[first : first + length] for k, v in fields.items()}), begin - first


def before_refilling(fn: Callable[[Batch], T], batch: Batch, *others: Any) -> T:
    """Returns `fn(batch)`, after which the caller may change the batch's NumPy arrays.

    JAX reads them in place, and later. So this waits for the result or, where that is traced
    through the batch or the `others`, hands over copies.
    """
    if not any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(batch)):
        return fn(batch)
    if is_traced((batch, others)):
        batch = jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, batch)
    return jax.block_until_ready(fn(batch))
