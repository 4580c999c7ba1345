"""The knots of a smooth, which follow its rows.

They start as the multiples of a power of two. If the rows crowd into a few of those pieces, the
fullest is halved again and again. So two sets of knots have many in common, and a spline on some of
them is exactly a spline on all.
"""

import heapq
import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..backend.arrays import on_host
from ..regression.bsplines import BSplines
from ..regression.columns import DEGREE

_CROWDED = 0.25
"""Rows are crowded if they fill, in effect, fewer pieces than this share of k. A normal x fills
more."""

_FULL, _LEAST_ROWS = 1.5, 6
"""A piece is halved if it has over the first number of k-ths of the rows, and over the second
number of rows, apart from those at its commonest value."""

MOST_HALVINGS, _DEEPEST = 64, 2.0**-40
"""At most the first number of knots are added, and no piece is under the second number's share of
the range."""

_MOST_VALUES = 2**16
"""Of more rows than this, some evenly spaced ones stand for all."""

_GRADE = 0.5
"""The penalty takes the spacing to be at least this share of the distance to the close knots."""


class Knots(NamedTuple):
    """So many even pieces from `start`, and any further knots within them."""

    start: float
    spacing: float
    pieces: int
    added: tuple[float, ...] = ()

    @property
    def breaks(self) -> np.ndarray:
        """All the knots in order, with both ends."""
        return np.union1d(self.start + self.spacing * np.arange(self.pieces + 1), self.added)

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of pieces between all the knots."""
        return self.pieces + len(self.added)

    def splines(self, origin: float, unit: float) -> BSplines:
        """Returns the cubic B-splines on these knots, as functions of (x − origin)/unit."""
        low, *inner, high = ((self.breaks - origin) / unit).tolist()
        return _Following((low, high), tuple(inner), DEGREE)


class _Following(BSplines):
    """B-splines whose penalty lets the curve bend faster where the knots are closer."""

    @cached_property
    def differences(self) -> np.ndarray:
        """The penalty is ∫h³f″², where h is the local spacing. On even knots that gives the plain
        second differences. Far from the close knots rows are few, so h grows with the distance."""
        gaps, sites = np.diff(self.sites), self.sites[1:-1]
        spacing = reach = 2 / (1 / gaps[1:] + 1 / gaps[:-1])
        if len(close := sites[spacing < spacing.max() / 2]):
            reach = np.maximum(spacing, _GRADE * np.abs(sites[:, None] - close).min(1))
        bends = np.diff(np.diff(np.eye(self.size), axis=0) / gaps[:, None], axis=0)
        return bends * np.sqrt(reach**3 / spacing)[:, None]


@on_host()
def refinement(old: Knots, new: Knots) -> np.ndarray:
    """Returns each new B-spline's coefficients in the old ones. Between the old ends, the new knots
    must all be old ones too."""
    coarse, fine = (knots.splines(old.start, old.spacing) for knots in (new, old))
    breaks = (old.breaks - old.start) / old.spacing
    x: Any = (
        breaks[:-1, None] + np.diff(breaks)[:, None] * np.linspace(0.1, 0.9, DEGREE + 1)
    ).ravel()

    def design(splines: BSplines) -> np.ndarray:
        first, values = map(np.asarray, splines.nonzeros(x))
        table = np.zeros((len(x), splines.size))
        np.put_along_axis(table, first[:, None] + np.arange(DEGREE + 1), values, 1)
        return table

    found = np.linalg.lstsq(design(fine), design(coarse))[0]
    return np.where(np.abs(found) > 1e-13, found, 0)


class Listed:
    """Some rows' values of a variable, in order. They can be added to one another."""

    def __init__(self, values: np.ndarray, rows: np.ndarray | None = None) -> None:
        """`rows` says how many rows each value stands for."""
        step = max(-(-len(values) // _MOST_VALUES), 1)
        rows = np.ones(len(values)) if rows is None else rows
        rows = np.add.reduceat(rows, np.arange(0, len(rows), step)) if step > 1 else rows
        self.values, index = np.unique(values[::step], return_inverse=True)
        self.rows = np.bincount(index, rows, len(self.values))
        self._before = np.concatenate([[0], np.cumsum(self.rows)])

    def __add__(self, other: "Listed") -> "Listed":
        values, rows = np.append(self.values, other.values), np.append(self.rows, other.rows)
        order = np.argsort(values, kind="stable")
        return Listed(values[order], rows[order])

    def below(self, x: np.ndarray) -> np.ndarray:
        """Returns the number of rows below each x."""
        return self._before[np.searchsorted(self.values, x)]

    def tied(self, low: float, high: float) -> float:
        """Returns the number of rows at the commonest value in a piece."""
        return self.rows[slice(*np.searchsorted(self.values, [low, high]))].max(initial=0)

    def allows(self, knot: float) -> bool:
        return True


class Summed(NamedTuple):
    """Rows that are known only by their sums on some knots, with so many for each B-spline."""

    knots: Knots
    rows: np.ndarray

    def below(self, x: np.ndarray) -> np.ndarray:
        """Returns about the number of rows below each x."""
        # A piece has about half of the rows of each of its two largest B-splines.
        each = self.rows[1:-2] + self.rows[2:-1]
        each = each * self.rows.sum() / (each.sum() or 1)
        return np.interp(x, self.knots.breaks, np.concatenate([[0], np.cumsum(each)]))

    def tied(self, low: float, high: float) -> float:
        return 0.0

    def allows(self, knot: float) -> bool:
        """Tells whether the sums carry over to a spline with this knot."""
        breaks = self.knots.breaks
        return not breaks[0] < knot < breaks[-1] or knot in breaks


Rows = Sequence[Listed | Summed]


def _count(rows: Rows, breaks: np.ndarray) -> np.ndarray:
    """Returns the number of rows in each piece."""
    return np.diff(np.sum([part.below(breaks) for part in rows], 0))


def crowding(even: Knots, k: int, rows: Rows) -> float:
    """Returns how crowded the rows are among the even knots. Above 1, they need more."""
    each = _count(rows, np.concatenate([even.breaks[:-1], [math.inf]]))
    return _CROWDED * k * (each**2).sum() / (each.sum() ** 2 or 1)


def follow(even: Knots, k: int, rows: Rows) -> tuple[float, ...]:
    """Returns the knots to add to the even ones, for a smooth of k coefficients on these rows."""
    if crowding(even, k, rows) <= 1:
        return ()
    full = max(_FULL / k * _count(rows, np.array([-math.inf, math.inf]))[0], _LEAST_ROWS)
    shortest = max(_DEEPEST * even.spacing, 16 * np.spacing(np.abs(even.breaks).max()))

    def piece(low: float, high: float) -> tuple[float, float, float]:
        tied = sum(part.tied(low, high) for part in rows)
        return tied - _count(rows, np.array([low, high]))[0], low, high

    pieces = sorted(itertools.starmap(piece, itertools.pairwise(even.breaks.tolist())))
    added: list[float] = []
    while pieces and -pieces[0][0] > full and len(added) < MOST_HALVINGS:
        _, low, high = heapq.heappop(pieces)
        middle = low + (high - low) / 2
        if high - low > shortest and all(part.allows(middle) for part in rows):
            added.append(middle)
            heapq.heappush(pieces, piece(low, middle))
            heapq.heappush(pieces, piece(middle, high))
    return tuple(sorted(added))
