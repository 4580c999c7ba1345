"""Long runs of rows, a chunk at a time, so that work arrays stay in the processor's cache."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics.xla.control import fold, rarely
from .rows import Rows

T = TypeVar("T")


class Run(NamedTuple):
    """`length` rows of a pytree, from `first`. Nothing is copied until it is taken."""

    first: Any
    length: int

    def of(self, tree: T) -> T:
        def cut(a: Array) -> Array:
            whole = len(a) == self.length
            return a if whole else lax.dynamic_slice_in_dim(a, self.first, self.length)

        return jax.tree.map(cut, tree)


def _chunk_length(total: int, most: int) -> int:
    pieces = -(-total // most)
    return -(-total // pieces)


def fold_chunks(step: Callable[[T, Run, Array | None], T], start: T, run: Run, most: int) -> T:
    """`fold` over equal parts of the run.

    The last may overlap the one before, so `step` may also get a mask of the part's own rows.
    """
    if run.length <= most:
        return step(start, run, None)
    length = _chunk_length(run.length, most)

    def part(carry: T, begin: Array) -> T:
        first = jnp.minimum(begin, run.length - length)
        own = first + jnp.arange(length) >= begin if run.length % length else None
        return step(carry, Run(run.first + first, length), own)

    return fold(part, start, jnp.arange(0, run.length, length))


def sum_in_chunks(add_up: Callable[[Rows], T], rows: Rows, most: int) -> T:
    """`add_up(rows)`. Chunks with no live row cost nothing."""
    if len(rows) <= most:
        return add_up(rows)
    add_up = jax.jit(add_up, inline=True)  # traced once, for its shapes and for its use

    def add(total: T, run: Run, own: Array | None) -> T:
        @jax.checkpoint
        def more() -> T:
            part = run.of(rows)
            return jax.tree.map(jnp.add, total, add_up(part if own is None else part.keep(own)))

        return rarely(run.of(rows).count > 0, more, total)

    shapes = jax.eval_shape(lambda: add_up(Run(0, _chunk_length(len(rows), most)).of(rows)))
    nothing = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
    return fold_chunks(add, nothing, Run(0, len(rows)), most)


def fold_live(step: Callable[[T, Rows], T], start: T, rows: Rows, most: int) -> T:
    """`fold` over the first chunk of the rows, and every other that has a live row."""

    def part(carry: T, run: Run, own: Array | None) -> T:
        chunk = run.of(rows) if own is None else run.of(rows).keep(own)
        return rarely((run.first == 0) | (chunk.count > 0), lambda: step(carry, chunk), carry)

    return fold_chunks(part, start, Run(0, len(rows)), most)
