"""A design matrix held by its nonzeros, so that a row costs those and not the columns.

A factor gives a row one nonzero, and a cubic spline a run of four.
"""

import itertools
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics.xla.control import fold
from ..numerics.xla.reductions import total
from ..numerics.xla.stacks import stack_few

_INSIDE = "promise_in_bounds"


class Runs(NamedTuple):
    """Stretches of equally many adjacent nonzeros."""

    start: Array
    """runs × rows: the column of each one's first entry."""
    values: Array
    """runs × rows × width"""


class Design(NamedTuple):
    """`dense` (rows × width) fills the columns from `first` on, and the runs the others."""

    dense: Array
    runs: tuple[Runs, ...] = ()
    first: int = 0
    columns: int | None = None
    alias: np.ndarray | None = None
    """If the runs count some columns twice, the true column of each that they count."""

    @staticmethod
    def of(dense: Array, runs: Iterable[Runs], first: int, columns: int) -> "Design":
        """Runs of one width are joined, so that the kernels do not grow with the terms."""
        by_width: dict[int, list[Runs]] = {}
        for run in runs:
            by_width.setdefault(run.values.shape[2], []).append(run)
        joined = (jax.tree.map(lambda *a: jnp.concatenate(a), *v) for v in by_width.values())
        return Design(dense, tuple(joined), first, columns)

    @property
    def width(self) -> int:
        return self.columns or self.dense.shape[1]

    @property
    def _span(self) -> int:
        return self.width if self.alias is None else len(self.alias)

    def _folded(self, sums: Array, axis: int) -> Array:
        if self.alias is None:
            return sums
        folded = jax.ops.segment_sum(jnp.moveaxis(sums, axis, 0), self.alias, self.width)
        return jnp.moveaxis(folded, 0, axis)

    @property
    def _own(self) -> slice:
        return slice(self.first, self.first + self.dense.shape[1])

    def times(self, coefficients: Array) -> Array:
        """X·coefficients, from columns × k to rows × k."""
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
        """With its zeros."""
        if not self.runs:
            return self.dense
        rows = jnp.arange(len(self.dense), dtype=jnp.int32)
        return self.transposed(jnp.ones((len(rows), 1)), rows, len(rows))[..., 0]

    def transposed(self, values: Array, group: Array | None = None, groups: int = 1) -> Array:
        """Σ X·v over each group's rows, for each column v: groups × columns × k."""
        if group is None and not self.runs:
            return (self.dense.T @ values)[None]
        ones = Runs(jnp.zeros(len(values), jnp.int32), jnp.ones((len(values), 1)))
        sums = jnp.zeros((groups * self._span, 1, values.shape[1]))
        for runs in self._all(with_dense=group is not None):
            add = partial(_add_products, right=ones, values=values)
            sums = _for_each(add, sums, self._shifted(runs, group))
        if group is None:
            sums = sums.at[self._own].add((self.dense.T @ values)[:, None])
        return self._folded(sums.reshape(groups, self._span, -1), 1)

    def gram(self, values: Array, group: Array | None = None, groups: int = 1) -> Array:
        """Σ v·XXᵀ over each group's rows, for each column v: groups × k × columns × columns."""
        own = None
        if group is None:
            own = jnp.stack([self.dense.T @ (v[:, None] * self.dense) for v in values.T])[None]
            if not self.runs:
                return own
        # Each pair of runs is added once, to either triangle.
        half = jnp.zeros((groups * self._span, self._span, values.shape[1]))
        every = self._all(with_dense=True)
        for a, b in itertools.combinations_with_replacement(range(len(every)), 2):
            if a < len(self.runs) or own is None:
                left = self._shifted(every[a], group)
                half = _add_pairs(half, left, every[b], values, same=a == b)
        half = self._folded(self._folded(half.reshape(groups, self._span, self._span, -1), 1), 2)
        half = jnp.moveaxis(half, 3, 1)
        whole = half + half.mT
        return whole if own is None else whole.at[..., self._own, self._own].add(own)

    def _all(self, *, with_dense: bool) -> tuple[Runs, ...]:
        if not (with_dense and self.dense.shape[1]):
            return self.runs
        start = jnp.full((1, len(self.dense)), self.first, jnp.int32)
        return (*self.runs, Runs(start, self.dense[None]))

    def _shifted(self, runs: Runs, group: Array | None) -> Runs:
        """For a table in which the groups' matrices stand one above another."""
        if group is None:
            return runs
        return runs._replace(start=runs.start + self._span * group[None])


def _for_each(step: Callable[[Array, Any], Array], start: Array, items: Any) -> Array:
    """One loop over the first axis, so that the kernels do not grow with the terms."""
    if len(jax.tree.leaves(items)[0]) == 1:
        return step(start, jax.tree.map(lambda leaf: leaf[0], items))
    return fold(step, start, items)


def _add_pairs(table: Array, left: Runs, right: Runs, values: Array, *, same: bool) -> Array:
    """Each of the left runs with each of the right. If they are the `same`, then each pair once,
    and half of each run with itself."""
    counts = len(left.start), len(right.start)
    i, j = np.triu_indices(counts[0]) if same else np.indices(counts).reshape(2, -1)
    shares = np.where(same & (i == j), 0.5, 1).astype(values.dtype)

    def add(table: Array, pair: Any) -> Array:
        a, b = (Runs(*(v[k] for v in runs)) for runs, k in zip((left, right), pair, strict=False))
        return _add_products(table, a, b, values * pair[2])

    return _for_each(add, table, (i.astype(np.int32), j.astype(np.int32), shares))


def _add_products(table: Array, left: Runs, right: Runs, values: Array) -> Array:
    """Add the outer product of two single runs, times each of the row's k values, to a table of
    columns × columns × k."""
    rows, k = values.shape
    windows = left.values[:, :, None, None] * (
        right.values[:, None, :, None] * values[:, None, None]
    )
    add = partial(lax.scatter_add, mode=_INSIDE)
    if left.values.shape[1] > 1 and table.shape[1] > 1:
        corners = stack_few([left.start, right.start], 1)
        return add(table, corners, windows, lax.ScatterDimensionNumbers((1, 2, 3), (), (0, 1)))
    # This window is one stretch of the flat table, which is quicker to find.
    first = ((left.start * table.shape[1] + right.start) * k)[:, None]
    numbers = lax.ScatterDimensionNumbers((1,), (), (0,))
    return add(table.ravel(), first, windows.reshape(rows, -1), numbers).reshape(table.shape)
