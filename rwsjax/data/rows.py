"""Screened rows: finite, in the shapes that a model expects, with weight 0 where left out."""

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

    `weight` is the user's weight, times that share, times `copies`.
    """

    y: Array
    x: Array | None
    z: Array | None
    offset: Array | None
    weight: Array
    share: Array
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
        return self.weight if self.copies is None else self.weight / self.copies

    @property
    def place(self) -> Array:
        """x, for models that have one."""
        assert self.x is not None
        return self.x

    def as_batch(self) -> Batch:
        return unchecked(vars(self))

    def keep(self, wanted: Array) -> "Rows":
        weight, share = jnp.where(wanted, self.weight, 0), jnp.where(wanted, self.share, 0)
        return replace(self, weight=weight, share=share)

    def standing_for(self, copies: Array) -> "Rows":
        """The same rows, each standing for so many. With 0 a row is left out."""
        rows = replace(self, weight=self.own_weight * copies, plain=False)
        return replace(rows, copies=jnp.where(copies > 0, copies, 1))

    def followed_by(self, other: "Rows") -> "Rows":
        """Both sets of rows. `other` may lack an offset and copies."""
        if other.offset is None:
            other = replace(other, offset=jnp.zeros(len(other)))
        if other.copies is None:
            other = replace(other, copies=jnp.ones(len(other)))
        return jax.tree.map(lambda *a: jnp.concatenate(a), self, replace(other, plain=False))

    def average(self, values: Array) -> Array:
        return ratio(*totals(self.weight * jnp.where(self.live, values, 0), self.weight))
