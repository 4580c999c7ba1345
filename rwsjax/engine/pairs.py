"""The information between the levels of several large terms, and the solution of its equations.

For each two terms there is a sparse table of ΣwJ, over the pairs of levels that occur. All of this
runs on the host.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dpstrf
from scipy.sparse import coo_array, csr_array, diags_array
from scipy.sparse.csgraph import connected_components

from ..backend.threads import in_parallel
from ..backend.trees import pytree

MAX_PAIRS = 2**27
"""The most pairs of levels that the tables may have between them. Each takes 16 bytes."""

_LEAST_WAITING = 2**22
"""New entries wait until they are this many, and as many as those that are summed already."""

_MOST_WORK = 32
"""The largest term's Schur complement is formed if that takes under this many steps an entry."""

CLOSE, ROUGHLY_CLOSE = 1e-18, 1e-7
"""The search ends when the squared residual is the first share of the right-hand side's, or the
second in a step that others will follow. A damped step is all but singular, and so is slow to find
exactly."""

_ISOLATED = 1e-10
"""A level of which the largest term leaves under this share is one with that term's levels."""

_MOST_STEPS = 30_000

_MOST_DENSE, _AT_A_TIME = 2048, 16
"""Up to the first number of levels are solved directly, if they take more steps than they are many.
Their matrix is formed the second number of columns at a time."""


class Entries(NamedTuple):
    """The codes of some pairs of levels, and a weight for each. A pair may come several times."""

    first: Any
    second: Any
    weight: Any

    def as_matrix(self, shape: tuple[int, int] | None = None) -> coo_array:
        shape = shape or (self.first.max(initial=0) + 1, self.second.max(initial=0) + 1)
        return coo_array((self.weight, (self.first, self.second)), shape=shape)


@pytree
class Pairs:
    """One table. Summing its repeated pairs takes a sort, so new entries wait for many more."""

    summed: Entries
    waiting: tuple[Entries, ...] = ()

    @staticmethod
    def none() -> "Pairs":
        return Pairs(summed=Entries(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0)))

    @property
    def parts(self) -> tuple[Entries, ...]:
        return self.summed, *self.waiting

    def add(self, *more: Entries) -> "Pairs":
        both = Pairs(summed=self.summed, waiting=(*self.waiting, *more))
        waiting = sum(len(own.weight) for own in both.waiting)
        return both.settled if waiting > max(len(self.summed.weight), _LEAST_WAITING) else both

    @cached_property
    def settled(self) -> "Pairs":
        """The same table, with each pair once."""
        if not self.waiting:
            return self
        new = Entries(*map(np.concatenate, zip(*self.waiting, strict=True))).as_matrix().tocsr()
        old = self.summed.as_matrix().tocsr()
        for own in (old, new):
            own.resize(np.maximum(old.shape, new.shape))
        table = (old + new).tocoo(copy=False)
        first, second = (codes.astype(np.int32, copy=False) for codes in table.coords)
        return Pairs(summed=Entries(first, second, table.data))

    def map(self, change: Callable[[Entries], Entries]) -> "Pairs":
        summed, *waiting = map(change, self.parts)
        return Pairs(summed=summed, waiting=tuple(waiting))

    @cached_property
    def memo(self) -> dict[Any, Any]:
        return {}

    @cached_property
    def connected_sets(self) -> tuple[Any, Any]:
        """A label for each level of each of the two terms, up to the last that has a row. Two have
        the same label if a chain of rows links them."""
        first, second, weight = self.settled.summed
        shift = first.max(initial=0) + 1
        size = shift + second.max(initial=0) + 1
        graph = Entries(first, second + shift, weight).as_matrix((size, size))
        labels = connected_components(graph, directed=False)[1]
        return labels[:shift], labels[shift:]


def by_pair(terms: Sequence[Any], tables: Sequence[Pairs]) -> Iterator[tuple[Any, Any, Pairs]]:
    """Yields each table after the items of `terms` that stand for its two terms."""
    for (first, second), table in zip(combinations(terms, 2), tables, strict=True):
        yield first, second, table


def times(tables: Sequence[Pairs], places: Sequence[slice], vector: Any) -> Any:
    """Returns the tables' part of J times a vector, which has each term's levels at its place."""
    product = np.zeros_like(vector)
    for a, b, table in by_pair(places, tables):
        matrix = table.settled.summed.as_matrix((a.stop - a.start, b.stop - b.start))
        product[a] += matrix @ vector[b]
        product[b] += matrix.T @ vector[a]
    return product


def solve(
    tables: Sequence[Pairs],
    places: Sequence[slice],
    inverse: Any,
    right: Any,
    share: float = CLOSE,
    rounding: Any = 0,
) -> tuple[Any, Any]:
    """Solves A·x = right for each of its columns, and returns x and rightᵀA⁻¹·right.

    A has the tables off its diagonal, and 1/`inverse` on it. Where that is 0, x is held at 0. The
    term with most levels is eliminated exactly, and the rest are found by conjugate gradients.
    A is singular, so they could never remove `rounding`, the squares of each column's own error.
    """
    lead = max(places, key=lambda own: np.count_nonzero(inverse[own]))
    rest = np.r_[: lead.start, lead.stop : len(inverse)]
    between, among = _blocks(tables, places, lead, len(rest))
    own, pivots = inverse[lead], 1 / np.where(inverse[rest] > 0, inverse[rest], np.inf)
    apply, diagonal = _schur_complement(between, own, among + diags_array(pivots))
    scale = np.where((pivots > 0) & (diagonal > _ISOLATED * pivots), 1 / diagonal, 0)

    found = right * inverse[:, None]
    close = share * np.einsum("ij,ij->j", found, right) + rounding
    others, residual = _conjugate_gradients(
        apply, scale[:, None], right[rest] - between.T @ found[lead], close
    )
    found[rest] = others
    found[lead] -= own[:, None] * (between @ others)
    # With the residual's term, the error here is of the second order.
    quadratic = right.T @ found + others.T @ residual
    return found, (quadratic + quadratic.T) / 2


def _blocks(
    tables: Sequence[Pairs], places: Sequence[slice], lead: slice, others: int
) -> tuple[csr_array, csr_array]:
    """Returns the part of A between the leading term and the others, and that among the others."""
    size, between, among = lead.stop - lead.start, [], [csr_array((others, others))]

    def index(place: slice, codes: Any) -> Any:
        return codes + np.int32(place.start - size * (place.start > lead.start))

    for a, b, table in by_pair(places, tables):
        first, second, weight = table.settled.summed
        if b == lead:
            a, b, first, second = b, a, second, first
        if a == lead:
            between.append(
                Entries(first, index(b, second), weight).as_matrix((size, others)).tocsr()
            )
        else:
            half = Entries(index(a, first), index(b, second), weight).as_matrix((others, others))
            among += [half.tocsr(), half.T.tocsr()]
    return reduce(operator.add, between), reduce(operator.add, among)


def _schur_complement(between: csr_array, inverse: Any, among: csr_array) -> tuple[Any, Any]:
    """Returns a function that multiplies by among − betweenᵀ·diag(inverse)·between, and that
    matrix's diagonal."""
    lengths = np.diff(between.indptr).astype(float)
    if lengths @ lengths > _MOST_WORK * between.nnz:
        diagonal = among.diagonal() - between.power(2).T @ inverse
        return lambda x: among @ x - between.T @ (inverse[:, None] * (between @ x)), diagonal

    def taken(rows: slice) -> csr_array:
        part = between[rows]
        part.data *= np.repeat(np.sqrt(inverse[rows]), np.diff(part.indptr))
        return part.T.tocsr() @ part

    step = -(-len(inverse) // 4)
    parts = in_parallel(taken, [slice(k, k + step) for k in range(0, len(inverse), step)])
    whole = reduce(operator.sub, parts, among)
    return whole.__matmul__, whole.diagonal()


def _conjugate_gradients(apply: Any, scale: Any, right: Any, close: Any) -> tuple[Any, Any]:
    """Solves apply(x) = right for each column, with the diagonal preconditioner `scale`, until the
    scaled squares of its residual are under `close`. Returns x and the residual."""
    found, residual = np.zeros_like(right), right.copy()
    direction, last = np.zeros_like(right), np.ones(len(close))
    for step in range(_MOST_STEPS):
        if step == len(right) <= _MOST_DENSE:
            found = _directly(apply, np.sqrt(scale), right)
            return found, right - apply(found)
        scaled = scale * residual
        squares = np.einsum("ij,ij->j", scaled, residual)
        if not (going := squares > close).any():
            return found, residual
        direction = going * (scaled + squares / last * direction)
        product = apply(direction)
        bend = np.einsum("ij,ij->j", direction, product)
        length, last = np.where(going, squares / bend, 0), np.where(going, squares, 1)
        found += length * direction
        residual -= length * product
    raise RuntimeError(
        f"The fixed effects did not converge in {_MOST_STEPS:,} steps, since few rows link their "
        "levels. Pool the rare levels, or fit the largest set of them that is well connected."
    )


def _directly(apply: Any, unit: Any, right: Any) -> Any:
    """Solves apply(x) = right by Cholesky's method with pivots. `unit` scales it to a diagonal of
    1. The levels that the others determine are held at 0."""
    parts = np.array_split(np.diag(unit[:, 0]), -(-len(right) // _AT_A_TIME), 1)
    upper, order, rank, _ = dpstrf(unit * np.hstack(list(map(apply, parts))), tol=_ISOLATED)
    found, kept = np.zeros_like(right), order[:rank] - 1
    found[kept] = cho_solve((upper[:rank, :rank], False), (unit * right)[kept], check_finite=False)
    return unit * found
