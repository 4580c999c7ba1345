"""What a checkpoint records of its source, so as to know the same rows again in any batches."""

import math
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..formulas.hashes import hash_integers
from ..formulas.keys import keys_of
from ..formulas.parts import Part
from ..rows.batch import Batch, arrays_of


def split(item: Part | Batch, rows: int) -> tuple[Any, Any]:
    """Returns the first `rows` rows of a source's item, and the rest."""
    if isinstance(item, Part):
        return item.split(rows)
    return jax.tree.map(lambda a: a[:rows], item), jax.tree.map(lambda a: a[rows:], item)


def _columns(item: Part | Batch) -> Iterator[np.ndarray]:
    """Yields an item's numbers as floats, and its factors as keys. A missing value is NaN."""
    if isinstance(item, Batch):
        for _, values in arrays_of(item):
            yield np.asarray(values, float).reshape(len(values), math.prod(values.shape[1:]))
        return
    y, _, *others, _, _ = item.values
    yield from (values for values in (y, *others) if values is not None)
    for column in item.values.columns:
        if column.labels is None and column.kind != "key":
            yield column.values
        else:
            yield np.where(column.missing, np.array(np.nan).view(np.int64), keys_of(column))


def _bits(values: np.ndarray, precision: Any) -> np.ndarray:
    """Returns keys as they are, and the bits of floats that have been rounded to this precision."""
    if values.dtype.kind == "i":
        return values
    with np.errstate(over="ignore"):  # Adding 0 makes one value of 0 and −0.
        values = values.astype(precision, copy=False) + np.float64(0)
    values[np.isnan(values)] = np.nan
    return values.view(np.int64)


def as_bits(item: Part | Batch, precision: Any) -> np.ndarray:
    """Returns a table with 64 bits for each value, whatever a formula's codebook holds."""
    return np.ascontiguousarray(np.column_stack([_bits(a, precision) for a in _columns(item)]))


class Trail(NamedTuple):
    """How many of a source's rows and batches a state holds, and a running checksum of the rows.

    `marks` has that checksum as it stood after 1, 2, 4, ... rows, so that another source is found
    out early.
    """

    precision: str
    length: int = 0
    batches: int = 0
    checksum: int = 0
    marks: tuple[int, ...] = ()

    def after(self, table: Any) -> "Trail":
        """Returns the trail with one more batch, whose rows are given by `as_bits`."""
        checksum, marks, first = self.checksum, self.marks, 0
        while (end := 2 ** len(marks) - self.length) <= len(table):
            checksum, first = zlib.crc32(table[first:end], checksum), end
            marks = (*marks, checksum)
        checksum = zlib.crc32(table[first:], checksum)
        return Trail(self.precision, self.length + len(table), self.batches + 1, checksum, marks)

    def next_piece(self, seen: "Trail", item: Any) -> tuple[Any, Any]:
        """Returns as much of an item as this trail has after the rows `seen`, and the rest or
        None."""
        left = self.length - seen.length
        return split(item, left) if len(item.y) > left else (item, None)

    def is_reached_by(self, seen: "Trail") -> bool:
        return seen.length == self.length

    def agrees(self, before: "Trail", seen: "Trail") -> bool | None:
        """Tells whether the rows seen begin this trail, or None if the last piece, which came after
        those `before`, does not show that."""
        if self.is_reached_by(seen):
            return seen.checksum == self.checksum
        return None if seen.marks == before.marks else seen.marks == self.marks[: len(seen.marks)]


class Contents:
    """A checksum of a source's rows that ignores their order, and how they are cut into batches.

    Values are rounded to float32, since a query's own sums may differ in their last digits.
    """

    def __init__(self) -> None:
        self.checksum = 0

    def add(self, item: Part | Batch) -> None:
        mixed = np.zeros(len(item.y), np.uint64)
        for values in _columns(item):
            for bits in np.atleast_2d(_bits(values, np.float32).T):
                mixed *= np.uint64(0x9E3779B97F4A7C15)
                mixed += bits.view(np.uint64)
        self.checksum += int(hash_integers(mixed).sum())
