"""The sums of a *large term*: a factor that has an effect for each of very many levels.

A row's θ is xᵀβ + a, where a is the effect of its level. No row has two levels, so J is an arrow:

    J = | ΣJxxᵀ   Bᵀ      |      where row g of the border B is ΣJx over the rows of level g.
        | B       diag(d) |

The corner is in the ordinary sums. The first entry of x is 1, so d is the first column of B.
"""

from functools import reduce
from itertools import starmap
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from ..backend.arrays import xp
from ..backend.floats import blank, blank_like
from ..backend.trees import pytree, replace, static, widen
from ..rows.rows import Rows
from .sums import RegressionSums, Sums, summed

FAR = 30
"""The centre of an infinite effect. Its rows then add nothing to the sums."""

_ALONE = 1.001
"""A level with fewer effective rows than this has one, which its fixed effect fits exactly."""


class LevelSolution(NamedTuple):
    """What the levels' own information A, with its penalty, makes of the border B and a score u."""

    inverse: Array
    """1/(d + λ), the inverse of A's diagonal."""
    means: Array
    """A⁻¹B: each level's mean of x, shrunk as its effect is."""
    step: Array
    """A⁻¹u"""
    taken: Array
    """BᵀA⁻¹B, which the effects take of β's information."""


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
    """A term of a formula whose levels have no columns in the design."""

    room: int = static()
    """The number of levels, with the spare ones."""
    random: bool = static()
    clustered: bool = static()
    """Whether the user named a column of clusters. If not, each level is a cluster of its own."""
    nested: bool = static(default=True)
    """Whether each level's rows lie in one cluster."""
    axis: int = static()
    """The column of x that holds each row's level, or −1 for a level that the fit has not seen."""
    clusters: Array
    """The hash of each level's cluster."""

    @property
    def parts(self) -> list[tuple["LargeTerm", slice]]:
        """Each term, with the place of its levels. Only `CrossedTerms` has several."""
        return [(self, slice(0, self.room))]

    def no_effects(self, columns: int, *, bounded: bool) -> "Effects":
        return Effects.none(self.room, columns, clustered=self.clustered, bounded=bounded)

    def of_rows(self, values: Array, rows: Rows) -> Array:
        """Returns, for each row, the sum of the values of its levels."""
        each = (xp.asarray(values)[own].take(term.codes(rows), 0) for term, own in self.parts)
        return reduce(xp.add, each)

    def effect_on(self, centre: Array, rows: Rows) -> Array:
        """Returns what the effects add to each row's θ."""
        return self.of_rows(centre, rows)

    def rows_that_count(self, centre: Array, rows: Rows) -> list[Any]:
        """Marks, for each term, the rows that tell whether their level's effect is infinite."""
        return [True]

    def codes(self, rows: Rows) -> Array:
        """Returns each row's level. For a row that is left out, that is any level."""
        return rows.remember(f"codes {self.axis}", (), lambda: self.codes_at(rows.place))

    def codes_at(self, x: Array) -> Array:
        return x[:, self.axis].clip(0, self.room - 1).astype(np.int32)

    def at(self, values: Array, x: Array) -> Array:
        """Returns, for each point, the sum of the values of those of its levels that are known."""

        def of_term(term: LargeTerm, own: slice) -> Array:
            found = xp.asarray(values)[own][term.codes_at(x)]
            return xp.where(widen(term.knows(x), found.ndim), found, xp.zeros_like(found))

        return reduce(xp.add, starmap(of_term, self.parts))

    def knows(self, x: Array) -> Array:
        return (x[:, self.axis] >= 0) & (x[:, self.axis] < self.room)

    def sum_by_level(self, values: Array, x: Array) -> Array:
        """Returns the sum of the points' values for each level. It is the transpose of `at`."""
        each = ((term, xp.where(term.knows(x)[:, None], values, 0)) for term, _ in self.parts)
        return xp.concatenate([xp.segment_sum(own, t.codes_at(x), t.room) for t, own in each])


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

    @property
    def places(self) -> list[slice]:
        """Where each term's levels lie."""
        return [slice(0, len(self.centre))]

    def placed(self, codes: list[Any], counts: list[int], rooms: list[int]) -> Self:
        """Returns each term's first `counts` levels at its `codes`, in these `rooms`, on the
        host."""

        def place(values: Array) -> np.ndarray:
            placed, first = np.zeros((sum(rooms), *values.shape[1:]), values.dtype), 0
            for old, own, count, room in zip(self.places, codes, counts, rooms, strict=True):
                placed[first : (first := first + room)][own] = values[old][:count]
            return placed

        return replace(self, centre=place(self.centre), sums=jax.tree.map(place, self.sums))

    def settled(self) -> Self:
        """Returns the same effects in the form that a file has."""
        return self

    def with_pairs_of(self, large: LargeTerm, rows: Rows, information: Array) -> Self:
        """Returns the effects with the information that some rows have between their levels."""
        return self

    def between_levels(self, step: Array) -> Any:
        """Returns the levels' part of J, without its diagonal, times a step."""
        return 0

    def solve(self, inverse: Array, score: Array, *, roughly: bool = False) -> LevelSolution:
        """Solves the levels' equations, whose diagonal has this `inverse`. A solution by iteration
        may stop early if `roughly`."""
        means = self.sums.information * inverse[:, None]
        return LevelSolution(inverse, means, inverse * score, means.T @ self.sums.information)

    def normalised(self, value: Array) -> Array:
        """Returns effects that give every row the same θ, in the form that users see."""
        return value

    def singletons(self) -> tuple[Array, Any]:
        """Marks the levels whose rows a fixed effect fits exactly, and counts those rows."""
        alone = (self.sums.rows > 0) & (self.sums.rows**2 < _ALONE * self.sums.rows_squared)
        return alone, alone.sum()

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
        pull, each = step @ border, own.diagonal * step + self.between_levels(step)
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
    def finite(self) -> Array:
        """Marks the levels that have a finite effect, if they have any rows."""
        if self.sums.off_bounds is None:
            return xp.ones(len(self.centre), bool)
        return (self.sums.off_bounds > 0).all(1)

    @property
    def infinite(self) -> Array:
        """−1 for a level whose every y is at its lower bound, 1 for one at its upper bound, and 0
        for the others. A fixed effect is infinite in that direction."""
        if self.sums.off_bounds is None:
            return xp.zeros_like(self.centre)
        above, below = (self.sums.off_bounds > 0).T
        return above.astype(self.centre.dtype) - below
