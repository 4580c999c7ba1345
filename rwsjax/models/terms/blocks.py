"""The columns of a sum of terms, and a row's nonzeros among them.

The design is [1, z], and then one *block* for each term that is not a plain slope. A block is the
product of some *axes*, each of which reads one column of x. Every level has a column, so the
blocks overlap; contrasts are applied only when the fit is read.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...estimation.sparse import Design, Runs

DEGREE = 3
"""Smooths are cubic."""

_CUBIC = np.array(
    [
        [0, 1, 0, 1],  # whether u is t, or else 1 − t
        [0, 2 / 3, 2 / 3, 0],  # the coefficients of 1, u² and u³
        [0, -1, -1, 0],
        [1 / 6, 1 / 2, 1 / 2, 1 / 6],
        [-1 / 2, 0, 1 / 2, 0],  # the slopes at t = 0 and t = 1
        [0, -1 / 2, 0, 1 / 2],
    ]
)
"""A column for each of the B-splines on a piece."""

Kind = Literal["number", "factor", "random", "curve", "cycle"]


class Axis(NamedTuple):
    kind: Kind
    room: int
    """Its columns: levels or B-splines, some of them spare. A number has 1."""

    @property
    def smooth(self) -> bool:
        return self.kind in ("curve", "cycle")


class Block(NamedTuple):
    axes: tuple[int, ...]
    """Numbers and factors, and then any curves. The last varies fastest."""
    label: str = ""
    """Of a penalised term; else empty."""
    centred: bool = False
    """Whether other terms hold its curves' constants."""


class Lattices(NamedTuple):
    """Where each axis stands now."""

    start: Array
    """The x at a curve's first knot."""
    spacing: Array
    used: Array
    """Its pieces or levels."""
    unit: Array
    """How much of the user's variable one unit of x is."""


@dataclass(frozen=True)
class Columns:
    dense: int
    axes: tuple[Axis, ...]
    blocks: tuple[Block, ...]

    def shape(self, block: Block) -> tuple[int, ...]:
        return tuple(self.axes[a].room for a in block.axes)

    @cached_property
    def places(self) -> tuple[slice, ...]:
        """Each block's columns."""
        ends = np.cumsum([self.dense, *(math.prod(self.shape(b)) for b in self.blocks)]).tolist()
        return tuple(map(slice, ends, ends[1:]))

    @property
    def count(self) -> int:
        return self.places[-1].stop if self.blocks else self.dense

    def curves(self, block: Block) -> tuple[int, ...]:
        return tuple(a for a in block.axes if self.axes[a].smooth)

    def by_curve(self, block: Block) -> tuple[int, int]:
        """How many curves a penalised block has, one for each level of `by`, and their columns."""
        size = math.prod(self.shape(block))
        each = (
            math.prod(self.axes[a].room for a in self.curves(block)) if self.curves(block) else size
        )
        return size // each, each

    @cached_property
    def _unwrapped(self) -> tuple[list[int], np.ndarray | None]:
        """A cycle's first B-splines are repeated after its last, so that a row's are adjacent.

        This is where each block then starts, and the true column of each such column.
        """
        parts = [np.arange(self.dense)]
        for block, own in zip(self.blocks, self.places, strict=True):
            index = np.arange(own.start, own.stop).reshape(-1, self.shape(block)[-1])
            if self.axes[block.axes[-1]].kind == "cycle":
                index = np.concatenate([index, index[:, :DEGREE]], 1)
            parts.append(index.ravel())
        alias = np.concatenate(parts).astype(np.int32)
        return np.cumsum([len(p) for p in parts]).tolist(), alias if len(
            alias
        ) > self.count else None

    def design(self, dense: Array, x: Any, lattices: Lattices, *, numbers: bool = True) -> Design:
        """Without `numbers`, each of those counts as 1."""
        starts, alias = self._unwrapped
        found = [_on_axis(axis, x[:, a], a, lattices, numbers) for a, axis in enumerate(self.axes)]
        runs = []
        for block, first in zip(self.blocks, starts, strict=False):
            start, values = found[block.axes[0]]
            start, values = start[None], values[None]
            for a in block.axes[1:]:
                (own, factor), axis = found[a], self.axes[a]
                room = axis.room + DEGREE * (axis.kind == "cycle")
                entries = start[:, None] + np.arange(values.shape[2], dtype=np.int32)[:, None]
                start = entries.reshape(-1, len(x)) * room + own[None]
                values = values.mT.reshape(-1, len(x), 1) * factor[None]
            runs.append(Runs(first + start, values))
        return Design.of(dense, runs, 0, self.count)._replace(alias=alias)

    def inside(self, x: Array, lattices: Lattices, slack: Any, axes: Iterable[int]) -> Array:
        """Whether these axes have a place for each row, within `slack` pieces of a curve."""
        inside = jnp.ones(len(x), bool)
        for a in axes:
            axis, used = self.axes[a], lattices.used[a]
            if axis.smooth:
                place = (x[:, a] - lattices.start[a]) / lattices.spacing[a]
                inside &= (place >= -slack) & (place <= used + slack)
            elif axis.kind != "number":
                inside &= (x[:, a] < used) & ((x[:, a] >= 0) | (axis.kind == "random"))
        return inside


def _on_axis(
    axis: Axis, x: Array, a: int, lattices: Lattices, numbers: bool
) -> tuple[Array, Array]:
    """Each row's first nonzero, and the nonzeros. A random level of −1 has none."""
    if axis.kind == "number":
        return jnp.zeros(len(x), jnp.int32), (x if numbers else jnp.ones_like(x))[:, None]
    if not axis.smooth:
        values = (
            jnp.where(x < 0, 0, jnp.ones_like(x)) if axis.kind == "random" else jnp.ones_like(x)
        )
        return x.clip(0, axis.room - 1).astype(jnp.int32), values[:, None]
    start, spacing, pieces, _ = (lax.stop_gradient(field[a]) for field in lattices)
    # Rows that are left out have any x, and must stay finite.
    place = ((x - start) / spacing).clip(-axis.room, 2 * axis.room)
    piece = jnp.floor(place).clip(0, pieces - 1)
    return piece.astype(jnp.int32), uniform_cubic(place - piece)


def uniform_cubic(t: Array) -> Array:
    """The four B-splines on a piece from 0 to 1, and their tangents beyond it: rows × 4."""
    t = t[:, None]
    within = jnp.where(t < 0, 0, jnp.where(t > 1, 1, t))
    before, after = jnp.where(t < 0, t, 0), jnp.where(t > 1, t - 1, 0)
    rising, one, square, cube, left, right = _CUBIC.astype(t.dtype)[:, None]
    u = jnp.where(rising > 0, within, 1 - within)
    return one + u**2 * (square + cube * u) + left * before + right * after
