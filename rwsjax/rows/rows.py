"""Screened rows: finite, in the shapes that a model expects, with weight 0 where left out."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..backend.floats import ratio
from ..backend.trees import pytree, static
from ..backend.xla.reductions import count, total, totals
from .batch import Batch, unchecked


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
    frequency: Array | None = None
    """How many identical rows the user said that each is."""
    copies: Array | None = None
    """How many rows each stands for, in a sample."""
    bandwidth: Array | None = None
    """The bandwidth with which each arrived, for models that smooth rows as they come."""
    plain: bool = static(default=False)
    """Every weight is 0 or 1."""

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
        return self.weight / self.multiplicity

    @property
    def multiplicity(self) -> Array | int:
        return math.prod(n for n in (self.frequency, self.copies) if n is not None)  # type: ignore

    @property
    def number(self) -> Array:
        """The number of rows, each counted as often as its frequency says."""
        if self.frequency is None:
            return self.count.astype(self.weight.dtype)
        return total(jnp.where(self.live, self.frequency, 0))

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
        return jnp.where(self.live, jnp.arange(1, len(self) + 1, dtype=jnp.int32), 0).max()

    def section(self, first: Any, length: int) -> "Rows":
        """Returns `length` rows from the index `first`."""
        if length == len(self):
            return self
        return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, length), self)

    def keep(self, wanted: Array) -> "Rows":
        """Gives weight 0 to the rows that are not wanted."""
        weight, share = jnp.where(wanted, self.weight, 0), jnp.where(wanted, self.share, 0)
        return replace(self, weight=weight, share=share)

    def with_copies(self, copies: Array) -> "Rows":
        """Returns the same rows, each standing for `copies` rows. With 0 a row is left out."""
        assert self.copies is not None
        rows = replace(self, weight=self.weight / self.copies * copies, plain=False)
        return replace(rows, copies=jnp.where(copies > 0, copies, 1))

    @property
    def half_a_row(self) -> Array:
        """Half a row as a share of all the rows, which stands in for a mean of 0."""
        return 0.5 / (1 + self.count.astype(self.share.dtype))

    def average(self, values: Array) -> Array:
        """Returns the weighted mean of one value for each row."""
        return ratio(*totals(self.weight * jnp.where(self.live, values, 0), self.weight))
