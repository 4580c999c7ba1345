"""Screened rows: finite, in the shapes that a model expects, with weight 0 where left out."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from .batch import Batch, unchecked
from .reductions import count, total, totals
from .tree import pytree, ratio, static


@pytree
class Rows:
    """`share` is how much of a row remains: 1 when new, less once forgotten, 0 if left out.

    `weight` is the user's weight times that share.
    """

    y: Array
    x: Array | None
    z: Array | None
    offset: Array | None
    weight: Array
    share: Array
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
    def place(self) -> Array:
        """x, for models that have one."""
        assert self.x is not None
        return self.x

    def as_batch(self) -> Batch:
        return unchecked(vars(self))

    def keep(self, wanted: Array) -> "Rows":
        weight, share = jnp.where(wanted, self.weight, 0), jnp.where(wanted, self.share, 0)
        return replace(self, weight=weight, share=share)

    def average(self, values: Array) -> Array:
        return ratio(*totals(self.weight * jnp.where(self.live, values, 0), self.weight))
