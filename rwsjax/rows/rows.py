"""Screened rows: finite, in the shapes that a model expects, with weight 0 where left out."""

import itertools
import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

from ..backend.arrays import is_on_host, xp
from ..backend.floats import ratio
from ..backend.reductions import count, total, totals
from ..backend.trees import pytree, replace, static, widen
from .batch import Batch, unchecked

T = TypeVar("T")


@pytree
class Rows:
    """Rows that are ready to be summed.

    `share` is how much of a row remains: 1 when new, less once forgotten, and 0 if left out.

    `weight` is the user's weight, times that share, times `frequency` and `copies`.
    """

    y: Array
    x: Array | None
    z: Array | None
    offset: Array | None
    weight: Array
    share: Array
    extra: Array | None = None
    """The user's, as one matrix."""
    frequency: Array | None = None
    """How many identical rows the user said that each is."""
    copies: Array | None = None
    """How many rows each stands for, in a sample."""
    bandwidth: Array | None = None
    """The bandwidth with which each arrived, for models that smooth rows as they come."""
    plain: bool = static(default=False)
    """Every weight is 0 or 1."""
    all_live: bool = static(default=False)
    """No row is left out. That is known only on the host."""
    memo: dict[Any, Any] | None = static(default=None)
    """On the host, what has been derived from x and z, so that it is built once for all passes."""

    def __len__(self) -> int:
        return len(self.weight)

    @property
    def live(self) -> Array:
        return self.weight > 0

    @property
    def count(self) -> Array:
        return count(self.live)[0]

    @property
    def total(self) -> Array:
        """The sum of the weights."""
        return total(self.weight)

    @property
    def own_weight(self) -> Array:
        """The weight of one copy. A sum that is quadratic in weights has weight·own_weight."""
        if self.frequency is None and self.copies is None:
            return self.weight
        return self.weight / self.multiplicity

    @property
    def multiplicity(self) -> Array | int:
        return math.prod(n for n in (self.frequency, self.copies) if n is not None)  # type: ignore

    @property
    def number(self) -> Array:
        """The number of rows, each counted as often as its frequency says."""
        if self.frequency is None:
            return self.count.astype(self.weight.dtype)
        return total(xp.where(self.live, self.frequency, 0))

    @property
    def place(self) -> Array:
        """x, for models that have one."""
        assert self.x is not None
        return self.x

    def as_batch(self) -> Batch:
        return unchecked(vars(self) | {"frequency": None})

    @property
    def filled(self) -> Array:
        """The index after the last row that is used."""
        return xp.where(self.live, xp.arange(1, len(self) + 1, dtype=xp.int32), 0).max()

    def section(self, first: Any, length: int) -> "Rows":
        """Returns `length` rows from the index `first`."""
        if length == len(self):
            return self
        if not is_on_host():
            return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, length), self)
        memo = None if self.memo is None else self.memo.setdefault((first, length), {})
        return replace(self.take(slice(first, first + length)), memo=memo)

    def take(self, index: Any) -> "Rows":
        """Returns the rows at a slice or at some indices."""
        arrays = {k: v[index] for k, v in vars(self).items() if hasattr(v, "shape")}
        return replace(self, **arrays, memo=None)

    def pieces(self, chunk: int, since: int = 0) -> list["Rows"]:
        """Cuts the rows from the index `since` on into pieces of at most `chunk`, on the host."""
        return [self.section(first, length) for first, length in even_cuts(since, len(self), chunk)]

    def remember(self, name: str, sources: tuple[Any, ...], derive: Callable[[], T]) -> T:
        """Returns `derive()`, which on the host is kept while its `sources` are the same
        objects."""
        if self.memo is None:
            return derive()
        known = self.memo.get(name)
        if known is None or any(map(operator.is_not, known[0], sources)):
            known = self.memo[name] = sources, derive()
        return known[1]

    def only(self, values: Array, otherwise: float = 0) -> Array:
        """Returns the rows' values, with `otherwise` for the rows that are left out."""
        if self.all_live:
            return values
        return xp.where(widen(self.live, values.ndim), values, otherwise)

    def keep(self, wanted: Array) -> "Rows":
        """Gives weight 0 to the rows that are not wanted."""
        weight, share = xp.where(wanted, self.weight, 0), xp.where(wanted, self.share, 0)
        return replace(self, weight=weight, share=share, all_live=False)

    def with_copies(self, copies: Array) -> "Rows":
        """Returns the same rows, each standing for `copies` rows. With 0 a row is left out."""
        assert self.copies is not None
        rows = replace(self, weight=self.weight / self.copies * copies, plain=False, all_live=False)
        return replace(rows, copies=xp.where(copies > 0, copies, 1))

    @property
    def half_a_row(self) -> Array:
        """Half a row as a share of all the rows, which stands in for a mean of 0."""
        return 0.5 / (1 + self.count.astype(self.share.dtype))

    def average(self, values: Array) -> Array:
        """Returns the weighted mean of one value for each row."""
        return ratio(*totals(self.weight * self.only(values), self.weight))


def even_cuts(start: int, end: int, most: int) -> list[tuple[int, int]]:
    """Returns the first index and the length of about equal stretches of at most `most` rows. Rows
    that would fill a quarter of one are cut in two at least, for the sake of a second core."""
    count = max(-(-(end - start) // most), 2 * (4 * (end - start) > most))
    ends = [int(start + (end - start) * k // max(count, 1)) for k in range(count + 1)]
    return [(first, last - first) for first, last in itertools.pairwise(ends)]
