"""A design matrix X, and the sums ΣX·U and ΣX·J·Xᵀ over its rows.

X is held by its nonzeros, so that a row costs those and not the columns. A factor gives a row one
nonzero, and a cubic spline a run of four. JAX scatters those, and NumPy leaves them to
`sparse_design.py`.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from ..backend.arrays import xp
from ..backend.linalg import diagonal
from ..backend.reductions import stack_few, stored, total, totals
from ..backend.xla.control import fold
from ..backend.xla.scatter import LARGEST_WINDOW
from ..rows.rows import Rows
from .sums import RegressionSums

_INSIDE = "promise_in_bounds"


class Runs(NamedTuple):
    """Stretches of equally many adjacent nonzeros."""

    start: Array
    """runs × rows: the column of each one's first entry."""
    values: Array
    """runs × rows × width"""

    def pick(self, index: Any) -> "Runs":
        """Returns one of the runs."""
        start, values = (
            lax.dynamic_index_in_dim(a, index, 0, False, allow_negative_indices=False)
            for a in self[:2]
        )
        return Runs(start, values)


@dataclass
class Design:
    """`dense` (rows × width) fills the columns from `first` on, and the runs the others."""

    dense: Array
    runs: tuple[Runs, ...] = ()
    first: int = 0
    columns: int | None = None
    alias: Any = None
    """If the runs count some columns twice, the true column of each that they count."""

    @staticmethod
    def of(dense: Array, runs: Iterable[Runs], first: int, columns: int) -> "Design":
        """Returns a design in which all the runs of one width are stacked as one array, so that the
        number of kernels does not grow with the number of terms."""
        by_width: dict[int, list[Runs]] = {}
        for run in runs:
            by_width.setdefault(run.values.shape[2], []).append(run)
        joined = (jax.tree.map(lambda *a: xp.concatenate(a), *v) for v in by_width.values())
        return Design(dense, tuple(joined), first, columns)

    @property
    def width(self) -> int:
        return self.columns or self.dense.shape[1]

    @property
    def _span(self) -> int:
        return self.width if self.alias is None else len(self.alias)

    def _unalias(self, sums: Any, axis: int) -> Array:
        if self.alias is None:
            return sums
        folded = xp.segment_sum(xp.moveaxis(sums, axis, 0), self.alias, self.width)
        return xp.moveaxis(folded, 0, axis)

    @property
    def _own(self) -> slice:
        return slice(self.first, self.first + self.dense.shape[1])

    def times(self, coefficients: Array) -> Array:
        """Returns X·coefficients, from columns × k to rows × k."""
        product = (coefficients[self._own].T @ self.dense.T).T
        coefficients = coefficients if self.alias is None else coefficients[self.alias]
        for runs in self.runs:

            def add(product: Array, run: Runs) -> Array:
                numbers = lax.GatherDimensionNumbers((1, 2), (), (0,))
                window = (run.values.shape[1], coefficients.shape[1])
                found = lax.gather(coefficients, run.start[:, None], numbers, window, mode=_INSIDE)
                return product + total(found * run.values[..., None], 1)

            product = _for_each(add, product, runs)
        return product

    def full(self) -> Array:
        """Returns the whole matrix, with its zeros."""
        if not self.runs:
            return self.dense
        rows = xp.arange(len(self.dense), dtype=xp.int32)
        return self.cross_product(xp.ones((len(rows), 1)), rows, len(rows))[..., 0]

    def cross_product(self, values: Array, group: Array | None = None, groups: int = 1) -> Array:
        """Returns ΣX·v over each group's rows, for each column v: groups × columns × k."""
        if group is None and not self.runs:
            return (self.dense.T @ values)[None]
        ones = Runs(xp.zeros(len(values), xp.int32), xp.ones((len(values), 1)))
        sums = xp.zeros((groups * self._span, 1, values.shape[1]))
        for runs in self._every_run(with_dense=group is not None):
            add = partial(_add_products, right=ones, values=values)
            sums = _for_each(add, sums, self._by_group(runs, group))
        if group is None:
            sums = xp.at(sums)[self._own].add((self.dense.T @ values)[:, None])
        return self._unalias(sums.reshape(groups, self._span, -1), 1)

    def add_by_group(self, table: Array, values: Array, group: Array) -> Array:
        """Returns a table of groups × columns with each row's X·v added to its group's row. NumPy
        adds them in place."""
        return table.at[group].add(values[:, None] * self.full(), mode=_INSIDE)

    def gram(self, values: Array, group: Array | None = None, groups: int = 1) -> Array:
        """Returns Σv·XXᵀ over each group's rows, for each of the k columns v of `values`, as
        groups × k × columns × columns."""
        own = None
        if group is None:
            columns = self.dense.T
            weighted = (stored(values.T)[:, None] * columns[None]).reshape(-1, len(values))
            own = (weighted @ self.dense).reshape(1, values.shape[1], len(columns), len(columns))
            if not self.runs:
                return own
        # Each pair of runs is added once, to either triangle.
        values = stored(values)
        half = xp.zeros((groups * self._span, self._span, values.shape[1]))
        every = self._every_run(with_dense=True)
        for a, b in itertools.combinations_with_replacement(range(len(every)), 2):
            if a < len(self.runs) or own is None:
                left = self._by_group(every[a], group)
                half = _add_pairs(half, left, every[b], values, same=a == b)
        half = self._unalias(self._unalias(half.reshape(groups, self._span, self._span, -1), 1), 2)
        half = xp.moveaxis(half, 3, 1)
        whole = half + half.mT
        return whole if own is None else xp.at(whole)[..., self._own, self._own].add(own)

    def _every_run(self, *, with_dense: bool) -> tuple[Runs, ...]:
        """Returns the runs, and if `with_dense` the dense columns as one more set of them."""
        if not (with_dense and self.dense.shape[1]):
            return self.runs
        start = xp.full((1, len(self.dense)), self.first, xp.int32)
        return (*self.runs, Runs(start, self.dense[None]))

    def _by_group(self, runs: Runs, group: Array | None) -> Runs:
        """Shifts the runs into a table in which the groups' matrices stand one above another."""
        if group is None:
            return runs
        return runs._replace(start=runs.start + self._span * group[None])


def _loop(step: Callable[[Array, Any], Array], start: Array, times: int) -> Array:
    """Applies `step` for each index below `times`. It is one loop, so that the kernels do not grow
    with the terms."""
    return step(start, 0) if times == 1 else fold(step, start, np.arange(times, dtype=np.int32))


def _for_each(step: Callable[[Array, Runs], Array], start: Array, runs: Runs) -> Array:
    return _loop(lambda carry, k: step(carry, runs.pick(k)), start, len(runs.start))


def _add_pairs(table: Array, left: Runs, right: Runs, values: Array, *, same: bool) -> Array:
    """Adds the products of each left run with each right one. If they are the `same`, it adds each
    pair once, and half of each run with itself."""
    triangle = np.array(np.tril_indices(len(left.start)), np.int32)

    def add(table: Array, k: Any) -> Array:
        i, j = xp.asarray(triangle)[:, k] if same else divmod(k, len(right.start))
        share = xp.where(same & (i == j), 0.5, 1).astype(values.dtype)
        return _add_products(table, left.pick(i), right.pick(j), values * share)

    return _loop(add, table, triangle.shape[1] if same else len(left.start) * len(right.start))


def _add_products(table: Array, left: Runs, right: Runs, values: Array) -> Array:
    """Adds the outer product of two single runs, times each of the row's k values, to a table of
    columns × columns × k."""
    rows, k = values.shape
    windows = left.values[:, :, None, None] * (
        right.values[:, None, :, None] * values[:, None, None]
    )
    add, height = partial(lax.scatter_add, mode=_INSIDE), left.values.shape[1]
    fitting = LARGEST_WINDOW // (right.values.shape[1] * k)
    if 0 < fitting < height and table.shape[1] > 1:
        part = math.gcd(height, 1 << fitting.bit_length() - 1)
        tops = left.start[:, None] + np.arange(0, height, part, dtype=np.int32)
        left = Runs(tops.ravel(), left.values.reshape(-1, part))
        right = right._replace(start=xp.repeat(right.start, height // part))
        rows, windows = tops.size, windows.reshape(-1, part, *windows.shape[2:])
    if left.values.shape[1] > 1 and table.shape[1] > 1:
        corners = stack_few([left.start, right.start], 1)
        return add(table, corners, windows, lax.ScatterDimensionNumbers((1, 2, 3), (), (0, 1)))
    # This window is one stretch of the flat table, which is quicker to find.
    first = ((left.start * table.shape[1] + right.start) * k)[:, None]
    numbers = lax.ScatterDimensionNumbers((1,), (), (0,))
    return add(table.ravel(), first, windows.reshape(rows, -1), numbers).reshape(table.shape)


def design_sums(
    like: RegressionSums, design: Design, rows: Rows, score: Array, slope: Array, nuisance: int = 0
) -> RegressionSums:
    """Returns the rows' score, information and meat, and their ΣwU² and ΣwJ, from each U and J."""
    weight, own = rows.weight, rows.own_weight[:, None] * score
    squares, curvature = totals(*(weight[None] * v.T for v in (score**2, diagonal(slope))))
    score = weight[:, None] * score
    each = stack_few([weight[:, None, None] * slope, score[:, :, None] * own[:, None]], 1)
    information, meat = sum_matrices(design, each, nuisance)[0]
    return like.only(
        score=sum_vectors(design, score, nuisance)[0],
        information=information,
        meat=meat,
        residual_squares=squares,
        curvature=curvature,
    )


def sum_vectors(
    design: Design, each: Array, nuisance: int, group: Array | None = None, groups: int = 1
) -> Array:
    """Returns ΣX ⊗ v over each group's rows, from rows × dimension to groups × coefficients."""
    varying = each.shape[1] - nuisance
    sums = design.cross_product(each[:, :varying], group, groups)
    if nuisance:
        constant = _constant(design).cross_product(each[:, varying:], group, groups)
        sums = xp.concatenate([sums, _first_of(design.width, constant, 1)], 2)
    return sums.reshape(groups, -1)


def sum_matrices(
    design: Design, each: Array, nuisance: int, group: Array | None = None, groups: int = 1
) -> Array:
    """Returns ΣXXᵀ ⊗ M over each group's rows, from rows × k × dimension × dimension to
    groups × k × coefficients × coefficients."""
    (rows, k, dimension, _), columns = each.shape, design.width
    varying = dimension - nuisance
    sums = design.gram(each[..., :varying, :varying].reshape(rows, -1), group, groups)
    sums = sums.reshape(groups, k, varying, varying, columns, columns)
    sums = sums.transpose(0, 1, 4, 2, 5, 3)
    if nuisance:
        # A nuisance's design is 1 in the first column, and its equation has a symmetric J.
        def summed_by(design: Design, part: Array) -> Array:
            found = design.cross_product(part.reshape(rows, -1), group, groups)
            found = xp.moveaxis(found.reshape(groups, -1, *part.shape[1:]), 1, 2)
            return _first_of(columns, found[..., None, :], 4)

        side = summed_by(design, each[..., :varying, varying:])
        corner = _first_of(columns, summed_by(_constant(design), each[..., varying:, varying:]), 2)
        top, bottom = [sums, side], [side.transpose(0, 1, 4, 5, 2, 3), corner]
        sums = xp.concatenate([xp.concatenate(top, 5), xp.concatenate(bottom, 5)], 3)
    return sums.reshape(groups, k, columns * dimension, -1)


def _constant(design: Design) -> Design:
    return type(design)(xp.ones((len(design.dense), 1)))


def _first_of(length: int, values: Array, axis: int) -> Array:
    """Pads an axis of one entry with zeros, to `length` entries."""
    return xp.pad(values, [(0, (length - 1) * (k == axis)) for k in range(values.ndim)])
