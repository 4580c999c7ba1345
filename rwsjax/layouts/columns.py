"""The columns of a `Basis`, and a row's nonzeros among them.

The design is [1, z], and then one *block* for each term that is not a plain slope. If it has no
column of ones, the blocks come first and z follows. A block is the product of some *axes*, each of
which reads one column of x. Every level has a column, so the blocks overlap; contrasts are applied
only when the fit is read.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..estimation.design import Design, Runs
from ..numerics.floats import real
from ..smoothing.bsplines import BSplines, evaluate_pieces

DEGREE = 3
"""A formula's smooths are cubic."""

_UNIFORM = BSplines((0, 1), 0, DEGREE).table

Kind = Literal["number", "factor", "random", "curve", "cycle"]


class Axis(NamedTuple):
    kind: Kind
    room: int
    """The number of its columns: levels or B-splines, some of them spare. A number has 1."""
    functions: Any = None
    """For a curve that never changes, its basis functions, such as `BSplines`. They have a
    `domain`, a `size` and `nonzeros(x)`. Other axes are placed by their `Lattices`."""

    @property
    def smooth(self) -> bool:
        return self.kind in ("curve", "cycle")


class Block(NamedTuple):
    axes: tuple[int, ...]
    """Numbers and factors, and then any curves. The last varies fastest."""
    label: str = ""
    """The term's label if it is penalised, and else empty."""
    centred: bool = False
    """Whether other terms hold its curves' constants."""


class Lattices(NamedTuple):
    """Where each axis of a formula stands now."""

    start: Array
    """The x at a curve's first knot."""
    spacing: Array
    used: Array
    """The number of its pieces or levels."""
    unit: Array
    """How much of the user's variable one unit of x is."""


@dataclass(frozen=True)
class Columns:
    """`dense` counts the columns of [1, z], or of z alone if there is no column of `ones`."""

    dense: int
    axes: tuple[Axis, ...] = ()
    blocks: tuple[Block, ...] = ()
    ones: bool = True

    def shape(self, block: Block) -> tuple[int, ...]:
        return tuple(self.axes[a].room for a in block.axes)

    @cached_property
    def places(self) -> tuple[slice, ...]:
        """Each block's columns."""
        sizes = (math.prod(self.shape(block)) for block in self.blocks)
        ends = list(accumulate(sizes, initial=self.dense * self.ones))
        return tuple(map(slice, ends, ends[1:]))

    @property
    def count(self) -> int:
        return self.dense + sum(own.stop - own.start for own in self.places)

    @property
    def dense_place(self) -> slice:
        return slice(0, self.dense) if self.ones else slice(self.count - self.dense, self.count)

    @property
    def level(self) -> np.ndarray:
        """The coefficients that give the constant 1: the column of ones, or else the first block,
        whose columns add up to 1."""
        level = np.zeros(self.count, real())
        level[0 if self.ones else self.places[0] if self.blocks else slice(0)] = 1
        return level

    def curves(self, block: Block) -> tuple[int, ...]:
        return tuple(a for a in block.axes if self.axes[a].smooth)

    def by_curve(self, block: Block) -> tuple[int, int]:
        """Returns the number of a penalised block's curves, one for each level of `by`, and the
        number of columns that each has."""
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
        parts = [np.arange(self.dense * self.ones)]
        for block, own in zip(self.blocks, self.places, strict=True):
            index = np.arange(own.start, own.stop).reshape(-1, self.shape(block)[-1])
            if self.axes[block.axes[-1]].kind == "cycle":
                index = np.concatenate([index, index[:, :DEGREE]], 1)
            parts.append(index.ravel())
        alias = np.concatenate(parts).astype(np.int32)
        starts = np.cumsum([len(part) for part in parts]).tolist()
        return starts, alias if len(alias) > self.count else None

    def design(self, dense: Array, x: Any, lattices: Any, *, numbers: bool = True) -> Design:
        """Returns the design of some rows. Unless `numbers`, each number in x counts as 1."""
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
        return Design.of(dense, runs, self.dense_place.start, self.count)._replace(alias=alias)

    def inside(self, x: Array, lattices: Lattices, slack: Any, axes: Iterable[int]) -> Array:
        """Marks the rows that have a place on these axes, within `slack` pieces of a curve."""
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
    """Returns each row's first nonzero column, and the nonzeros. A random level of −1 has none."""
    if axis.functions is not None:
        # Rows that are left out have any x, and must stay finite.
        low, high = axis.functions.domain
        return axis.functions.nonzeros(jnp.where((x < low) | (x > high), low, x))
    if axis.kind == "number":
        return jnp.zeros(len(x), jnp.int32), (x if numbers else jnp.ones_like(x))[:, None]
    if not axis.smooth:
        values = (
            jnp.where(x < 0, 0, jnp.ones_like(x)) if axis.kind == "random" else jnp.ones_like(x)
        )
        return x.clip(0, axis.room - 1).astype(jnp.int32), values[:, None]
    start, spacing, pieces, _ = (lax.stop_gradient(field[a]) for field in lattices)
    place = ((x - start) / spacing).clip(-axis.room, 2 * axis.room)
    piece = jnp.floor(place).clip(0, pieces - 1)
    return piece.astype(jnp.int32), evaluate_pieces(_UNIFORM.astype(x.dtype), place - piece)
