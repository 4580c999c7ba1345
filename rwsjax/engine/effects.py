"""The sums of a *large term*: a factor that has an effect for each of very many levels.

A row's θ is xᵀβ + a, where a is the effect of its level. No row has two levels, so J is an arrow:

    J = | ΣJxxᵀ   Bᵀ      |      where row g of the border B is ΣJx over the rows of level g.
        | B       diag(d) |

The corner is in the ordinary sums. The first entry of x is 1, so d is the first column of B.
"""

from typing import Any, Self

import jax
import numpy as np
from jax import Array

from ..backend.arrays import xp
from ..backend.floats import blank, blank_like
from ..backend.trees import pytree, replace, static, widen
from ..rows.rows import Rows
from .sums import RegressionSums, Sums, summed


@pytree
class LevelSums(Sums):
    """Sums over the rows of each level. `score` is ΣwU, and `information` is the border of J.

    `meat` is the border of the meat, Σw²U²x. With clusters, `scores` takes its place.
    """

    scores: Array = summed()
    """ΣwUx, with each U as it was when its row came."""
    rows: Array = summed()
    rows_squared: Array = summed(power=2)
    """As in `RowSums`."""
    off_bounds: Array = summed()
    """The weight of the rows whose y is above its lower bound, and of those below its upper one."""
    lag: Array = summed()
    """Σw·J·m, where m is how far the row's θ has moved since it came."""

    @property
    def diagonal(self) -> Array:
        return self.information[:, 0]


@pytree
class LargeTerm:
    """The one term of a formula whose levels have no columns in the design."""

    room: int = static()
    """The number of levels, with the spare ones."""
    random: bool = static()
    clustered: bool = static()
    """Whether the user named a column of clusters. If not, each level is a cluster of its own."""
    axis: int = static()
    """The column of x that holds each row's level, or −1 for a level that the fit has not seen."""
    clusters: Array
    """The hash of each level's cluster."""

    def codes(self, rows: Rows) -> Array:
        """Returns each row's level. For a row that is left out, that is any level."""
        return rows.remember("codes", (), lambda: self._codes(rows.place))

    def _codes(self, x: Array) -> Array:
        return x[:, self.axis].clip(0, self.room - 1).astype(np.int32)

    def at(self, values: Array, x: Array) -> Array:
        """Returns the values of each point's level, with zeros for one that has none."""
        found, code = xp.asarray(values)[self._codes(x)], x[:, self.axis]
        return xp.where(
            widen((code >= 0) & (code < self.room), found.ndim), found, xp.zeros_like(found)
        )

    def sum_by_level(self, values: Array, x: Array) -> Array:
        """Returns the sum of the points' values for each level. It is the transpose of `at`."""
        values = xp.where(self.at(xp.ones(self.room, bool), x)[:, None], values, 0)
        return xp.segment_sum(values, self._codes(x), self.room)


@pytree
class Effects:
    """A large term's part of the statistics."""

    centre: Array
    """The effect of each level, about which its rows are linearised."""
    sums: LevelSums
    lag: Array
    """Σw·J·m·x over all the rows."""
    travel: Array
    """Σw·J·m² over all the rows. It measures how stale the sums are."""
    penalty: Array
    """The λ of a random term, for rows of weight 1, as REML last chose it."""
    reread: Array
    """Whether the rows came to a rewound state."""

    @staticmethod
    def none(levels: int, columns: int, *, clustered: bool, bounded: bool) -> "Effects":
        """Returns the effects of no rows. `bounded` says that an effect may be infinite."""
        each, border = blank(levels), blank(levels, columns)
        sums = LevelSums(score=each, information=border, rows=each, rows_squared=each, lag=each)
        sums = replace(sums, **{"scores" if clustered else "meat": border})
        return Effects(
            centre=each,
            sums=replace(sums, off_bounds=blank(levels, 2)) if bounded else sums,
            lag=blank(columns),
            travel=blank(),
            penalty=blank(),
            reread=blank(dtype=bool),
        )

    def without_rows(self) -> Self:
        sums, lag, travel = blank_like((self.sums, self.lag, self.travel))
        return replace(self, sums=sums, lag=lag, travel=travel)

    def placed(self, codes: Any, count: int, room: int) -> Self:
        """Returns the first `count` levels at these codes, in room for this many, on the host."""

        def place(values: Array) -> np.ndarray:
            placed = np.zeros((room, *values.shape[1:]), values.dtype)
            placed[codes] = values[:count]
            return placed

        return replace(self, centre=place(self.centre), sums=jax.tree.map(place, self.sums))

    def join(self, other: Self) -> Self:
        """Returns the effects with the rows of both, which must have the same centres."""
        lag, travel = self.lag + other.lag, self.travel + other.travel
        reread = self.reread & other.reread
        return replace(self, sums=self.sums + other.sums, lag=lag, travel=travel, reread=reread)

    def scale(self, factor: Array) -> Self:
        lag, travel = factor * self.lag, factor * self.travel
        return replace(self, sums=self.sums.scale(factor), lag=lag, travel=travel)

    def rebase(self, change: Array) -> Self:
        """Returns the effects beside the design X·change, whose first column is still 1."""
        sums = jax.tree.map(lambda border: border @ change, self.borders())
        return replace(self, sums=replace(self.sums, **sums), lag=self.lag @ change)

    def borders(self) -> dict[str, Array]:
        return {name: getattr(self.sums, name) for name in ("information", "meat", "scores")}

    def follow(self, step: Array, corner: Array) -> Self:
        """Returns the effects after β's centre has taken a step. `corner` is ΣJxxᵀ."""
        pull = corner @ step
        return self._record_step(pull, self.sums.information @ step, step @ (2 * self.lag + pull))

    def move(
        self, step: Array, sums: RegressionSums, groups: Array | None = None
    ) -> tuple[Self, RegressionSums]:
        """Returns the effects about their centre plus `step`, and what the ordinary `sums` gain by
        that. If the levels' `groups` of clusters are given, those gain too."""
        own, border = self.sums, self.sums.information
        pull, each = step @ border, own.diagonal * step
        quadratic = step @ (each - 2 * own.score)
        gain = sums.only(score=-pull, loss=quadratic)
        if sums.least_squares:
            gain = replace(gain, residual_squares=quadratic[None])
        if groups is not None:
            lost = xp.segment_sum(border * step[:, None], groups, len(sums.group_score))
            gain = replace(gain, group_score=-lost)
        moved = self._record_step(pull, each, step @ (2 * own.lag + each))
        return replace(moved, centre=self.centre + step), gain

    def _record_step(self, pull: Array, each: Array, travel: Array) -> Self:
        """Returns the effects after a step. J times that step is `pull` for β, and `each` for the
        levels."""
        sums = replace(self.sums, score=self.sums.score - each, lag=self.sums.lag + each)
        return replace(self, sums=sums, lag=self.lag + pull, travel=self.travel + travel)

    @property
    def infinite(self) -> Array:
        """−1 for a level whose every y is at its lower bound, 1 for one at its upper bound, and 0
        for the others. A fixed effect is infinite in that direction."""
        if self.sums.off_bounds is None:
            return xp.zeros_like(self.centre)
        above, below = (self.sums.off_bounds > 0).T
        return above.astype(self.centre.dtype) - below
