"""Screened rows: finite, in the shapes that a model expects, with weight 0 where left out."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .batch import Batch, unchecked
from .control import fold, rarely
from .reductions import count
from .tree import pytree, ratio, static

T = TypeVar("T")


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
        return self.weight @ self.live.astype(self.weight.dtype)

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
        return ratio(self.weight @ jnp.where(self.live, values, 0), self.total)


def sum_in_chunks(add_up: Callable[[Rows], T], rows: Rows, chunk: int) -> T:
    """`add_up(rows)`, a chunk at a time, so that work arrays stay small for any batch."""
    if len(rows) <= chunk:
        return add_up(rows)
    pieces = -(-len(rows) // chunk)
    chunk = -(-len(rows) // pieces)

    def piece(index: Array) -> Rows:
        first = jnp.minimum(index * chunk, len(rows) - chunk)
        part = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, chunk), rows)
        return part.keep(first + jnp.arange(chunk) >= index * chunk)

    @jax.checkpoint
    def add(total: T, index: Array) -> T:
        part = piece(index)
        more = rarely(part.count > 0, lambda: jax.tree.map(jnp.add, total, add_up(part)), total)
        return more

    add_up = jax.jit(add_up, inline=True)  # traced once, for its shapes and for its use
    shapes = jax.eval_shape(lambda: add_up(piece(jnp.asarray(0))))
    nothing = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
    return fold(add, nothing, jnp.arange(pieces))
