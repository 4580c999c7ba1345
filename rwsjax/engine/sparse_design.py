"""A design matrix in NumPy, whose products are SciPy's sparse ones.

Those release Python's lock, so chunks of rows run side by side. They add each outer product
straight into its table, and take about as long as XLA's scatter, with nothing to compile.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array

from .design import Design, Runs

_SMALL = 2**20
"""Up to this many rows × columns², the whole matrix is the quicker, with its zeros."""


class _Block(NamedTuple):
    """The columns of one term, and its place among a row's nonzeros."""

    columns: slice
    slots: slice
    width: int
    """The length of each of its runs."""


@dataclass
class Nonzeros:
    """The nonzeros of some rows' blocks. `columns` and `values` are nonzeros × rows."""

    columns: np.ndarray
    values: np.ndarray
    blocks: list[_Block]

    @staticmethod
    def of(runs: Sequence[Runs], ends: Sequence[int], rows: int) -> "Nonzeros":
        """Lays out each block's runs. A block's columns lie between two of the `ends`."""
        count = sum(len(own.start) * own.values.shape[2] for own in runs)
        columns, values = np.empty((count, rows), np.int32), np.empty((count, rows))
        blocks, slot = [], 0
        for own, first, end in zip(runs, ends, ends[1:], strict=False):
            shape = len(own.start), own.values.shape[2], rows
            slots = slice(slot, slot := slot + shape[0] * shape[1])
            within = np.arange(shape[1], dtype=np.int32)[:, None]
            np.add(own.start[:, None], within, out=columns[slots].reshape(shape))
            values[slots].reshape(shape)[:] = own.values.mT
            blocks.append(_Block(slice(first, end), slots, shape[1]))
        return Nonzeros(columns, values, blocks)

    def after(self, dense: np.ndarray) -> "Nonzeros":
        """Returns these nonzeros with the dense columns before them, as one more block."""
        width = dense.shape[1]
        columns = np.broadcast_to(np.arange(width, dtype=np.int32)[:, None], dense.T.shape)
        later = (
            b._replace(slots=slice(width + b.slots.start, width + b.slots.stop))
            for b in self.blocks
        )
        return Nonzeros(
            np.concatenate([columns, self.columns]),
            np.concatenate([dense.T, self.values]),
            [_Block(slice(0, width), slice(0, width), width), *later],
        )

    @cached_property
    def span(self) -> int:
        return self.blocks[-1].columns.stop

    @cached_property
    def matrix(self) -> coo_array:
        """The blocks' part of X."""
        return self.transposed.T

    @cached_property
    def transposed(self) -> coo_array:
        return _as_sparse(self.values, self.columns, self.span)

    def sum_by(self, slot: int, cell: np.ndarray, cells: int, values: np.ndarray) -> np.ndarray:
        """Returns ΣX·v over the rows of each cell, as cells × columns × k. X has the nonzeros from
        this slot on, which begins a block, and the columns from that block's on."""
        first = next(block.columns.start for block in self.blocks if block.slots.start == slot)
        span = self.span - first
        index = self.columns[slot:] + (cell * np.int32(span) - np.int32(first))
        return (_as_sparse(self.values[slot:], index, cells * span) @ values).reshape(
            cells, span, -1
        )


def _as_sparse(values: np.ndarray, index: np.ndarray, height: int) -> coo_array:
    """Returns the matrix whose column i has the `values` of row i at that row's `index`."""
    rows = _row_of_each(*values.shape)
    return coo_array((values.ravel(), (index.ravel(), rows)), shape=(height, values.shape[1]))


@lru_cache(16)
def _row_of_each(nonzeros: int, rows: int) -> np.ndarray:
    return np.tile(np.arange(rows, dtype=np.int32), nonzeros)


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Returns each row's outer product, as rows × (a·k), from a × rows and rows × k."""
    product = np.empty((len(right), len(left), right.shape[1]))
    for j, factor in enumerate(right.T):
        np.multiply(left, factor, out=product[..., j].T)
    return product.reshape(len(right), -1)


@dataclass
class SparseDesign(Design):
    """A `Design` whose dense columns come first, and whose others are given by their `nonzeros`."""

    nonzeros: Nonzeros | None = None

    @property
    def _is_small(self) -> bool:
        return self.nonzeros is None or len(self.dense) * self.width**2 <= _SMALL

    @cached_property
    def _all_nonzeros(self) -> Nonzeros:
        return (self.nonzeros or Nonzeros.of((), (), len(self.dense))).after(self.dense)

    @cached_property
    def _whole(self) -> Any:
        if self.nonzeros is None:
            return self.dense
        whole = np.zeros((self._span, len(self.dense)))
        whole[self._own] = self.dense.T
        whole[self.nonzeros.columns, np.arange(len(self.dense))] = self.nonzeros.values
        return self._unalias(whole, 0).T

    def full(self) -> Any:
        return self._whole

    def times(self, coefficients: Any) -> Any:
        if self.nonzeros is None or self._is_small:
            return self._whole @ coefficients[: self._whole.shape[1]]
        spread = coefficients if self.alias is None else coefficients[self.alias]
        each = [self.nonzeros.matrix @ own + self.dense @ own[self._own] for own in spread.T]
        return each[0].reshape(-1, 1) if len(each) == 1 else np.array(each).T

    def cross_product(self, values: Any, group: Any = None, groups: int = 1) -> Any:
        if group is not None:
            return self._unalias(self._all_nonzeros.sum_by(0, group, groups, values), 1)
        if self.nonzeros is None or self._is_small:
            return (self._whole.T @ values)[None]
        sums = np.array([self.nonzeros.transposed @ own for own in values.T]).T
        sums[self._own] = self.dense.T @ values
        return self._unalias(sums, 0)[None]

    def gram(self, values: Any, group: Any = None, groups: int = 1) -> Any:
        if group is None and self._is_small:
            return _dense_gram(self._whole, values)[None]
        span, k, own = self._span, values.shape[1], self._own
        nonzeros = self._all_nonzeros if group is not None or not self.nonzeros else self.nonzeros
        # Each block is multiplied by itself and by the later ones. The rest is the transpose.
        sums = np.zeros((groups, k, span, span))
        for block in nonzeros.blocks:
            _add_products(sums, nonzeros, block, values, group)
        if group is None:
            cross = nonzeros.transposed @ _outer(self.dense.T, values)
            sums[0, :, own] = cross.reshape(span, -1, k).T
            sums[0, :, own, own] = _dense_gram(self.dense, values)
        for columns in (own, *(block.columns for block in nonzeros.blocks)):
            sums[..., columns.stop :, columns] = sums[..., columns, columns.stop :].mT
        return self._unalias(self._unalias(sums, 2), 3)


def _dense_gram(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.array([(design.T * own) @ design for own in values.T])


def _add_products(
    sums: np.ndarray, nonzeros: Nonzeros, block: _Block, values: np.ndarray, group: Any
) -> None:
    """Adds a block's products with itself and with the later ones to its rows of the `sums`, which
    are groups × k × columns × columns."""
    first, width = block.columns.start, block.width
    places = block.columns.stop - first - width + 1
    for slot in range(block.slots.start, block.slots.stop, width):
        cell = nonzeros.columns[slot] - np.int32(first)
        cell = cell if group is None else cell + group * np.int32(places)
        weighted = _outer(nonzeros.values[slot : slot + width], values)
        found = nonzeros.sum_by(block.slots.start, cell, len(sums) * places, weighted)
        found = found.reshape(len(sums), places, -1, width, values.shape[1])
        for j, part in enumerate(found.transpose(3, 0, 4, 1, 2)):
            sums[..., first + j : first + j + places, first:] += part
