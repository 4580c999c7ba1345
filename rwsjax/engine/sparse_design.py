"""A design matrix in NumPy, whose products are SciPy's sparse ones.

Those release Python's lock, so chunks of rows run side by side. They add each outer product
straight into its table, and take about as long as XLA's scatter, with nothing to compile.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array

from ..backend import host
from ..backend.arrays import xp
from .design import Design, Runs

_SMALL = 2**20
"""Up to this many rows × columns², the whole matrix is the quicker, with its zeros."""

_LONG_GROUP = 100
"""Groups of more rows than this are summed one by one."""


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

    @staticmethod
    def of_dense(dense: Any) -> "Nonzeros":
        """Returns the first columns of a design as one block, with its zeros."""
        width = dense.shape[1]
        run = Runs(xp.zeros((1, 1), np.int32), dense[None])
        return Nonzeros.of([run], [0, width], len(dense))

    @cached_property
    def span(self) -> int:
        return self.blocks[-1].columns.stop

    @cached_property
    def matrix(self) -> coo_array:
        """The blocks' part of X."""
        return _as_sparse(self.values, self.columns, self.span, by_row=True)

    @cached_property
    def transposed(self) -> coo_array:
        return _as_sparse(self.values, self.columns, self.span)

    def sum_by(self, cell: Any, cells: int, values: np.ndarray, last: _Block | None = None) -> Any:
        """Returns ΣX·v over the rows of each cell, as cells × columns × k. X has the blocks up to
        the `last`, or all."""
        last = last or self.blocks[-1]
        own, span = slice(last.slots.stop), last.columns.stop
        matrix = _as_sparse(
            self.values[own], self.columns[own] + cell * np.int32(span), cells * span
        )
        return (matrix @ values).reshape(cells, span, -1)


def _as_sparse(
    values: np.ndarray, index: np.ndarray, height: int, *, by_row: bool = False
) -> coo_array:
    """Returns the matrix whose column i has the `values` of row i at that row's `index`, or with
    `by_row` its transpose."""
    order = slice(None, None, -1 if by_row else 1)
    # The constructor would search the indices for their range, which takes as long as a product.
    matrix = copy.copy(_empty((height, values.shape[1])[order]))
    matrix.data, matrix.coords = values.ravel(), (index.ravel(), _row_of_each(*values.shape))[order]
    return matrix


_empty = lru_cache(256)(coo_array)


@lru_cache(16)
def _row_of_each(nonzeros: int, rows: int) -> np.ndarray:
    return np.tile(np.arange(rows, dtype=np.int32), nonzeros)


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Returns each row's outer product, as rows × (a·k), from a × rows and rows × k."""
    return np.ascontiguousarray((left[:, None] * right.T).reshape(-1, len(right)).T)


@dataclass
class SparseDesign(Design):
    """A `Design` whose dense columns come first, and whose others are given by their `nonzeros`."""

    nonzeros: Nonzeros | None = None

    @property
    def _is_small(self) -> bool:
        return self.nonzeros is None or len(self.dense) * self.width**2 <= _SMALL

    @cached_property
    def _dense_nonzeros(self) -> Nonzeros:
        return Nonzeros.of_dense(self.dense)

    def _sum_by(self, cell: Any, cells: int, values: Any, last: _Block | None = None) -> Any:
        """Does as `Nonzeros.sum_by`, with the dense columns too."""
        dense = self._dense_nonzeros.sum_by(cell, cells, values)
        if self.nonzeros is None or (last and last.columns == self._own):
            return dense
        sums = self.nonzeros.sum_by(cell, cells, values, last)
        sums[:, self._own] = dense
        return sums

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
        if group is not None and self.nonzeros is None:
            each = np.einsum("ij,ik->ijk", self.dense, values, order="C")
            return host.segment_sum(each, group, groups)
        if group is not None:
            return self._unalias(self._sum_by(group, groups, values), 1)
        if self.nonzeros is None or self._is_small:
            return (self._whole.T @ values)[None]
        sums = np.array([self.nonzeros.transposed @ own for own in values.T]).T
        sums[self._own] = self.dense.T @ values
        return self._unalias(sums, 0)[None]

    def add_by_group(self, table: Any, values: Any, group: Any) -> Any:
        host.add_rows(table[:, self._own], group, values[:, None] * self.dense)
        if self.nonzeros is not None:
            columns = (
                self.nonzeros.columns if self.alias is None else self.alias[self.nonzeros.columns]
            )
            index = (columns + group * np.intp(table.shape[1])).ravel()
            np.add.at(table.reshape(-1, copy=False), index, (self.nonzeros.values * values).ravel())
        return table

    def gram(self, values: Any, group: Any = None, groups: int = 1) -> Any:
        if group is None and self._is_small:
            return _dense_gram(self._whole, values)[None]
        if group is not None and self.nonzeros is None and len(values) > _LONG_GROUP * groups:
            each = [host.segment_gram(self.dense, own, group, groups) for own in values.T]
            return np.stack(each, 1)
        sums = np.zeros((groups, values.shape[1], self._span, self._span))
        if group is None:
            sums[0, :, self._own, self._own] = _dense_gram(self.dense, values)
        for nonzeros in filter(
            None, [None if group is None else self._dense_nonzeros, self.nonzeros]
        ):
            for block in nonzeros.blocks:
                self._add_products(sums, nonzeros, block, values, group)
        return self._unalias(self._unalias(sums, 2), 3)

    def _add_products(
        self, sums: np.ndarray, nonzeros: Nonzeros, block: _Block, values: Any, group: Any
    ) -> None:
        """Adds a block's products with itself and with the earlier columns to the `sums`, which are
        groups × k × columns × columns."""
        first, end, width = block.columns.start, block.columns.stop, block.width
        places = end - first - width + 1
        for slot in range(block.slots.start, block.slots.stop, width):
            cell = nonzeros.columns[slot] - np.int32(first)
            cell = cell if group is None else cell + group * np.int32(places)
            weighted = _outer(nonzeros.values[slot : slot + width], values)
            found = self._sum_by(cell, len(sums) * places, weighted, block)
            found = found.reshape(len(sums), places, end, width, -1)
            for j, part in enumerate(found.transpose(3, 0, 4, 1, 2)):
                sums[..., first + j : first + j + places, :end] += part
        sums[..., :first, first:end] = sums[..., first:end, :first].mT


def _dense_gram(design: Any, values: np.ndarray) -> np.ndarray:
    return np.array([(design.T * own) @ design for own in values.T])
