"""The sums of several large terms of fixed effects, whose levels cross one another.

The levels of all the terms stand one after another, as if they were those of one term. A row then
has several levels, so their part of J has the tables of `pairs.py` off its diagonal.
"""

import zlib
from itertools import accumulate, combinations, permutations
from typing import Any, Self

import numpy as np

from ..backend.floats import ratio
from ..backend.trees import pytree, replace, static
from ..rows.rows import Rows
from . import pairs
from .effects import FAR, Effects, LargeTerm, LevelSolution
from .pairs import CLOSE, MAX_PAIRS, ROUGHLY_CLOSE, Entries, Pairs, by_pair

_MOST_PEELINGS, _TRACE = 100, 1e-9
"""Singletons are sought in at most the first number of rounds. A row with under the second share of
its level's information cannot be told from rounding."""

_ROUNDING = 1e-10
"""A step of under this share of the effects may be only the rounding of their scores."""


def _places(rooms: tuple[int, ...]) -> list[slice]:
    ends = list(accumulate(rooms, initial=0))
    return list(map(slice, ends, ends[1:]))


@pytree
class CrossedTerms(LargeTerm):
    """Two or more terms of fixed effects. `room` is that of them all, and `axis` the first's."""

    rooms: tuple[int, ...] = static()
    axes: tuple[int, ...] = static()

    @property
    def parts(self) -> list[tuple[LargeTerm, slice]]:
        same = {"random": False, "clustered": self.clustered}
        each = zip(self.rooms, self.axes, _places(self.rooms), strict=True)
        return [
            (LargeTerm(room=room, axis=axis, clusters=self.clusters[own], **same), own)  # type: ignore[arg-type]
            for room, axis, own in each
        ]

    def _sides(self, centre: Any, rows: Rows) -> Any:
        """Returns −1 for a row whose y is 0 in a level that is set aside for that, 1 for the same
        at a y of 1, and 0 for the others."""
        if not (np.abs(centre) == FAR).any():
            return np.zeros(len(rows))
        low, high = (self.of_rows(centre == end, rows) for end in (-FAR, FAR))
        return 1.0 * (high & (rows.y == 1)) - (low & (rows.y == 0))

    def effect_on(self, centre: Any, rows: Rows) -> Any:
        """An infinite effect outweighs the row's others, however large they grow."""
        sides = self._sides(centre, rows)
        return np.where(sides == 0, self.of_rows(centre, rows), FAR * sides)

    def rows_that_count(self, centre: Any, rows: Rows) -> list[Any]:
        """Without the rows that another term sets aside, a level may be infinite in its turn."""
        sides = FAR * self._sides(centre, rows)
        return [(sides == 0) | (sides == t.of_rows(centre[own], rows)) for t, own in self.parts]

    def no_effects(self, columns: int, *, bounded: bool) -> "CrossedEffects":
        one = super().no_effects(columns, bounded=bounded)
        tables = tuple(Pairs.none() for _ in combinations(self.rooms, 2))
        return CrossedEffects.of(one, self.rooms, tables)


@pytree
class CrossedEffects(Effects):
    """Its sums have no meat, so its sandwich needs a last pass."""

    rooms: tuple[int, ...] = static()
    pairs: tuple[Pairs, ...]
    """A table for each two terms, in the order of `itertools.combinations`."""

    @staticmethod
    def of(effects: Effects, rooms: tuple[int, ...], tables: tuple[Pairs, ...]) -> "CrossedEffects":
        fields = {name: value for name, value in vars(effects).items() if name != "_kind"}
        fields["sums"] = replace(effects.sums, meat=None, scores=None)
        return CrossedEffects(**fields, rooms=rooms, pairs=tables)

    @property
    def places(self) -> list[slice]:
        return _places(self.rooms)

    def without_rows(self) -> Self:
        return replace(super().without_rows(), pairs=tuple(Pairs.none() for _ in self.pairs))

    def settled(self) -> Self:
        return replace(self, pairs=tuple(table.settled for table in self.pairs))

    def with_pairs_of(self, large: Any, rows: Rows, information: Any) -> Self:
        live = slice(None) if rows.all_live else rows.live
        codes = [term.codes(rows)[live] for term, _ in large.parts]
        more = (
            table.add(Entries(a, b, information[live]))
            for a, b, table in by_pair(codes, self.pairs)
        )
        return self._with_pairs(tuple(more))

    def _with_pairs(self, tables: tuple[Pairs, ...]) -> Self:
        if (count := sum(len(table.summed.weight) for table in tables)) > MAX_PAIRS:
            raise ValueError(
                f"The levels of the fixed effects occur in {count:,} pairs, and may in "
                f"{MAX_PAIRS:,}. Use fewer such terms, or pool their rare levels."
            )
        return replace(self, pairs=tables)

    def placed(self, codes: list[Any], counts: list[int], rooms: list[int]) -> Self:
        def recode(a: Any, b: Any, table: Pairs) -> Pairs:
            if isinstance(a, slice) and isinstance(b, slice):
                return table

            def new(own: Any, old: Any) -> Any:
                return old if isinstance(own, slice) else own.astype(np.int32)[old]

            return table.map(lambda own: Entries(new(a, own.first), new(b, own.second), own.weight))

        tables = tuple(recode(*each) for each in by_pair(codes, self.pairs))
        return replace(super().placed(codes, counts, rooms), rooms=tuple(rooms), pairs=tables)

    def join(self, other: Self) -> Self:
        both = (a.add(*b.parts) for a, b in zip(self.pairs, other.pairs, strict=True))
        return super().join(other)._with_pairs(tuple(both))

    def scale(self, factor: Any) -> Self:
        faded = (t.map(lambda own: own._replace(weight=factor * own.weight)) for t in self.pairs)
        return replace(super().scale(factor), pairs=tuple(faded))

    def between_levels(self, step: Any) -> Any:
        return pairs.times(self.pairs, self.places, step) if step.any() else 0

    def solve(self, inverse: Any, score: Any, *, roughly: bool = False) -> LevelSolution:
        """The solution is kept, since `fit` reads its estimate before its last pass and after."""
        right, memo = np.column_stack([self.sums.information, score]), self.pairs[0].memo
        key = roughly, *(zlib.crc32(np.ascontiguousarray(own).data) for own in (inverse, right))
        if (solution := memo.get(key)) is None:
            rounding, share = np.zeros(right.shape[1]), ROUGHLY_CLOSE if roughly else CLOSE
            rounding[-1] = _ROUNDING**2 * self.sums.diagonal @ self.centre**2
            found, quadratic = pairs.solve(self.pairs, self.places, inverse, right, share, rounding)
            memo.clear()
            memo[key] = solution = found[:, :-1].copy(), found[:, -1].copy(), quadratic[:-1, :-1]
        return LevelSolution(inverse, *solution)

    def variance_along(self, inverse: Any, gradients: Any) -> Any:
        """Returns gᵀA⁻¹g for each row g of the gradients, where A is the levels' information."""
        return pairs.solve(self.pairs, self.places, inverse, gradients.T)[1].diagonal()

    def normalised(self, value: Any) -> Any:
        """Returns the effects with a mean of 0 in each term but the first, which takes the rest."""
        value, (first, *others) = value.copy(), self.places
        for own in others:
            mean = ratio(self.sums.diagonal[own] @ value[own], self.sums.diagonal[own].sum())
            value[own] -= mean
            value[first] += mean
        return value

    def are_linked(self, codes: list[Any]) -> Any:
        """Marks the points whose levels, with these codes in each term, are linked by the rows. The
        sum of any other's effects is not determined."""
        linked = np.ones(len(codes[0]), bool)
        for a, b, table in by_pair(codes, self.pairs):
            first, second = table.connected_sets
            linked &= first.take(a, mode="clip") == second.take(b, mode="clip")
        return linked

    def singletons(self) -> tuple[Any, Any]:
        """Takes out each row that is alone in a level, until none is, as fixest does.

        A level's last row is found from its information, and the sum of that times its partners'
        codes.
        """
        sums: Any = self.sums
        places, terms = self.places, range(len(self.rooms))
        left, weight, gone = (
            np.array(ratio(sums.rows**2, sums.rows_squared)),
            sums.diagonal.copy(),
            0,
        )
        if not np.isclose(left, 1).any():
            return np.zeros(len(left), bool), 0
        partners = {}
        for a, b, table in by_pair(terms, self.pairs):
            matrix = table.settled.summed.as_matrix((self.rooms[a], self.rooms[b]))
            partners[a, b] = matrix @ np.arange(self.rooms[b], dtype=float)
            partners[b, a] = matrix.T @ np.arange(self.rooms[a], dtype=float)
        for _ in range(_MOST_PEELINGS):
            before = gone
            for t, place in enumerate(places):
                lone = np.flatnonzero(np.isclose(left[place], 1))
                gone, left[place][lone] = gone + len(lone), 0
                lone = lone[weight[place][lone] > _TRACE * sums.diagonal[place][lone]]
                own, codes = weight[place][lone], {t: lone}
                for u in set(terms) - {t}:
                    codes[u] = (
                        (partners[t, u][lone] / own).round().clip(0, self.rooms[u] - 1).astype(int)
                    )
                    np.subtract.at(left[places[u]], codes[u], 1)
                    np.subtract.at(weight[places[u]], codes[u], own)
                for u, v in permutations(terms, 2):
                    np.subtract.at(partners[u, v], codes[u], own * codes[v])
            if gone == before:
                break
        return (sums.rows > 0) & (left < 0.5), gone
