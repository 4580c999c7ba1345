"""The columns of a `Basis`, and a row's nonzeros among them.

The design is [1, z], and then one *block* for each term that is not a plain slope. If it has no
column of ones, the blocks come first and z follows. A block is the product of some *axes*, each of
which reads one column of x. Every level has a column, so the blocks overlap; contrasts are applied
only when the fit is read.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax import Array

from ..backend.arrays import xp
from ..backend.floats import real
from ..engine.design import Design, Runs
from ..equations.base import CURVE_COMPLEXITY

DEGREE = 3
"""A formula's smooths are cubic."""

_USED_SHARE = 0.7
"""About how much of its room a factor uses."""

Kind = Literal["number", "factor", "random", "curve", "cycle"]


class Axis(NamedTuple):
    kind: Kind
    room: int
    """The number of its columns: levels or B-splines, some of them spare. A number has 1."""
    functions: Any = None
    """For a curve that never changes, its basis functions, such as `BSplines`. They have a
    `domain`, a `size` and `nonzeros(x)`. A formula places its other axes by a `Lattice`."""

    @property
    def smooth(self) -> bool:
        return self.kind in ("curve", "cycle")

    @property
    def span(self) -> int:
        """The room, with the B-splines that a cycle repeats."""
        return self.room + DEGREE * (self.kind == "cycle")


class Block(NamedTuple):
    axes: tuple[int, ...]
    """Numbers and factors, and then any curves. The last varies fastest."""
    label: str = ""
    """The term's label if it is penalised, and else empty."""
    centred: bool = False
    """Whether other terms hold its curves' constants."""
    part: int = 0
    """If each component of θ has its own formula, the one that it belongs to."""
    monotone: int = 0
    """1 for a curve that may only rise, and −1 for one that may only fall."""


class Roles(NamedTuple):
    """The part that each column plays."""

    curves: np.ndarray
    """curves × columns: 1 for the columns of each curve."""
    rivals: np.ndarray
    """sets × columns: marks each set of which one column must be pinned. Those are the levels of a
    factor, and a centred curve."""
    levels: np.ndarray
    """A column is pinned if any of these is. They are its level of each of its factors, or else
    itself, as factors × columns."""
    centred: np.ndarray
    largest: np.ndarray
    """Whether it is in the largest penalised block."""

    def over_curves(self, values: Any) -> Any:
        """Returns, for each column, the sum of the values over its curve, or 0 if it has none."""
        members = self.curves.astype(values.dtype)
        return values @ members.T @ members


class Focus(NamedTuple):
    """The part of the design that a prediction reads."""

    columns: range = range(0)
    axes: tuple[int, ...] = ()
    curves: tuple[int, ...] = ()
    """Those of its axes that are curves."""
    constant: bool = False
    """Whether it is a term of fixed effects that holds the intercept."""
    component: int | None = None
    """The component of θ that it belongs to, if not to all."""

    @property
    def alone(self) -> bool:
        """Whether one curve is its only axis, so that its points lie on one path."""
        return len(self.axes) == len(self.curves) == 1


@jax.tree_util.register_static
@dataclass(frozen=True)
class Columns:
    """`dense` counts the columns of [1, z], or of z alone if there is no column of `ones`."""

    dense: int
    axes: tuple[Axis, ...] = ()
    blocks: tuple[Block, ...] = ()
    ones: bool = True
    parted: bool = False
    """Whether each component of θ has its own formula. The dense columns are then the first's."""

    def belong(self, dimension: int) -> np.ndarray:
        """Marks the components of θ that each column has a coefficient for."""
        parts = np.zeros(self.count, int)
        for block, own in zip(self.blocks, self.places, strict=True):
            parts[own] = block.part
        return (parts[:, None] == np.arange(dimension)) | (not self.parted)

    def shape(self, block: Block) -> tuple[int, ...]:
        return tuple(self.axes[a].room for a in block.axes)

    @cached_property
    def places(self) -> tuple[slice, ...]:
        """Each block's columns."""
        sizes = (math.prod(self.shape(block)) for block in self.blocks)
        ends = list(accumulate(sizes, initial=self.dense * self.ones))
        return tuple(map(slice, ends, ends[1:]))

    @cached_property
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
    def penalised(self) -> list[Block]:
        """Each penalty's block. There is one for each curve and direction, and one for each random
        intercept."""
        each = ((b, self.by_curve(b)[0] * max(len(self.curves(b)), 1)) for b in self.blocks)
        return [block for block, count in each if block.label for _ in range(count)]

    @property
    def penalty_count(self) -> int:
        return len(self.penalised)

    @cached_property
    def random_penalties(self) -> dict[Block, int]:
        """Each random term's place among the penalties."""
        return {block: k for k, block in enumerate(self.penalised) if not self.curves(block)}

    @cached_property
    def is_random(self) -> np.ndarray:
        """Marks the penalties of the random terms."""
        return np.array([not self.curves(block) for block in self.penalised], bool)

    @cached_property
    def complexity(self) -> int:
        """Roughly the number of free coefficients, which sets a quantile's width."""
        count = self.dense + (not (self.ones or self.blocks))
        for block in self.blocks:
            curves, size = self.by_curve(block)
            levels = max(int(_USED_SHARE * size) - 1, 1)
            count += curves * min(size, CURVE_COMPLEXITY) if self.curves(block) else levels
        return count

    @cached_property
    def roles(self) -> Roles:
        """The part that each column plays in pinning and centring. See `Roles`."""
        index = np.arange(self.count, dtype=np.int32)
        curve, rivals = np.full((2, self.count), -1, np.int32)
        levels = np.tile(index, (max((len(b.axes) for b in self.blocks), default=1), 1))
        centred, largest = np.zeros((2, self.count), bool)
        blocks = list(zip(self.blocks, self.places, strict=True))
        plain = {frozenset(block.axes): own.start for block, own in blocks if not block.label}
        for block, own in blocks:
            if self.curves(block):
                each = self.by_curve(block)[1]
                curve[own], centred[own] = np.repeat(index[own][::each], each), block.centred
                rivals[own] = curve[own] if block.centred else -1
            elif not block.label:
                factors = {a for a in block.axes if self.axes[a].kind == "factor"}
                rivals[own] = own.start if len(factors) == 1 else -1
                for k, (a, code) in enumerate(
                    zip(block.axes, np.indices(self.shape(block)), strict=True)
                ):
                    if a in factors:
                        levels[k, own] = plain[frozenset(block.axes) - factors | {a}] + code.ravel()
        if penalised := [own for block, own in blocks if block.label]:
            largest[max(penalised, key=lambda own: own.stop - own.start)] = True
        curves, sets = (np.unique(own[own >= 0])[:, None] == own for own in (curve, rivals))
        return Roles(curves, sets, levels, centred, largest)

    def focus_on(self, block: int | None) -> Focus:
        """Returns the focus on the block with this index, or with None on the whole design."""
        axes = tuple(range(len(self.axes))) if block is None else self.blocks[block].axes
        columns = range(self.count)[slice(None) if block is None else self.places[block]]
        return Focus(columns, axes, tuple(a for a in axes if self.axes[a].smooth))

    def with_dense(self, values: Array, dense: Array) -> Array:
        """Returns a vector or a matrix over all the columns, with the part for [1, z] replaced."""
        return xp.at(values)[(self.dense_place,) * dense.ndim].set(dense)

    @cached_property
    def unwrapped(self) -> tuple[list[int], np.ndarray | None]:
        """Describes the design in which each cyclic smooth's first B-splines are repeated after its
        last, so that a row's nonzeros are adjacent.

        It holds the column at which each block starts there, and then the end; and the true column
        of each of its columns, or None if no smooth is cyclic.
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

    def design(self, dense: Array, x: Any) -> Design:
        """Returns the design of some rows, if every axis has `functions`."""
        found = [nonzeros_at(axis.functions, x[:, a]) for a, axis in enumerate(self.axes)]
        return Design.of(dense, self.runs(found), self.dense_place.start, self.count)

    def runs(self, found: Sequence[tuple[Array, Array]]) -> list[Runs]:
        """Returns each block's nonzeros. `found` has, for each axis, each row's first nonzero
        column and the values from there on."""
        runs = []
        for block, first in zip(self.blocks, self.unwrapped[0], strict=False):
            start, values = found[block.axes[0]]
            start, values, rows = start[None], values[None], len(start)
            for a in block.axes[1:]:
                own, factor = found[a]
                entries = start[:, None] + np.arange(values.shape[2], dtype=np.int32)[:, None]
                start = entries.reshape(-1, rows) * self.axes[a].span + own[None]
                values = (values.mT.reshape(-1, 1, rows) * factor.T[None]).mT
            runs.append(Runs(first + start, values))
        return runs


def nonzeros_at(functions: Any, x: Array, *derivative: int) -> tuple[Array, Array]:
    """Returns `functions.nonzeros`. Rows that are left out have any x, and must stay finite."""
    low, high = functions.domain
    return functions.nonzeros(xp.where((x < low) | (x > high), low, x), *derivative)
