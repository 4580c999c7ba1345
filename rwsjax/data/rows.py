"""Screened rows: finite, in the shapes that a model expects, with weight 0 where left out."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.floats import ratio
from ..numerics.trees import pytree, static
from ..numerics.xla.reductions import count, total, totals
from .batch import Batch, unchecked


@pytree
class Rows:
    """`share` is how much of a row remains: 1 when new, less once forgotten, 0 if left out.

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
    position: Array | None = None
    """Each row's batch, and its index there."""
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
        """How many rows these are, with their frequencies."""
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

    def keep(self, wanted: Array) -> "Rows":
        weight, share = jnp.where(wanted, self.weight, 0), jnp.where(wanted, self.share, 0)
        return replace(self, weight=weight, share=share)

    def standing_for(self, copies: Array) -> "Rows":
        """The same rows, each standing for so many. With 0 a row is left out."""
        assert self.copies is not None
        rows = replace(self, weight=self.weight / self.copies * copies, plain=False)
        return replace(rows, copies=jnp.where(copies > 0, copies, 1))

    def followed_by(self, other: "Rows") -> "Rows":
        """Both sets of rows. `other` may lack an offset, frequencies and copies."""
        if other.offset is None:
            other = replace(other, offset=jnp.zeros(len(other)))
        for name in ("frequency", "copies"):
            if getattr(other, name) is None:
                other = replace(other, **{name: jnp.ones(len(other))})  # type: ignore[arg-type]
        return jax.tree.map(lambda *a: jnp.concatenate(a), self, replace(other, plain=False))

    @property
    def half_a_row(self) -> Array:
        """The share that stands in for a mean of 0."""
        return 0.5 / (1 + self.count.astype(self.share.dtype))

    def average(self, values: Array) -> Array:
        return ratio(*totals(self.weight * jnp.where(self.live, values, 0), self.weight))
