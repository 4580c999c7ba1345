"""The area under the ROC curve of any number of rows, in bounded memory.

Each class has a summary of its scores. When that outgrows `_SIZE`, it is thinned to as many evenly
spaced quantiles, which moves its distribution function by at most 1/(2·`_SIZE`). Summaries are
joined like the digits of a binary counter, so a row is thinned at most log₂(rows) times. The area
is then within 5e-4 for a trillion rows, in any order, since the bound is in ranks within a class.
"""

from typing import NamedTuple

import numpy as np

_SIZE = 2**16

_TIED = 1e-14
"""Scores that differ by under this share are ties. Those of equal rows differ by rounding, which
depends on a row's place in its batch."""


class _Scores(NamedTuple):
    values: np.ndarray
    weights: np.ndarray


def _in_order(parts: list[_Scores]) -> _Scores:
    """Returns all the parts' scores in increasing order, with cumulative weights."""
    values, weights = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(values)
    return _Scores(values[order], np.cumsum(weights[order]))


def _thin(parts: list[_Scores]) -> _Scores:
    """Returns evenly spaced quantiles of the parts' scores, which share their weight."""
    values, below = _in_order(parts)
    share = below[-1] / _SIZE
    chosen = np.searchsorted(below, (np.arange(_SIZE) + 0.5) * share)
    return _Scores(values[chosen], np.full(_SIZE, share))


class _Summary:
    """The scores of one class."""

    def __init__(self) -> None:
        self._waiting = _Scores(np.empty(2 * _SIZE), np.empty(2 * _SIZE))
        self._count = 0
        self._thinned: dict[int, _Scores] = {}
        """The summaries, by the number of times that they have been joined."""

    def add(self, values: np.ndarray, weights: np.ndarray) -> None:
        while len(values):
            taken = min(len(values), 2 * _SIZE - self._count)
            for room, new in zip(self._waiting, (values, weights), strict=True):
                room[self._count : self._count + taken] = new[:taken]
            values, weights, self._count = values[taken:], weights[taken:], self._count + taken
            if self._count == 2 * _SIZE:
                carried, depth, self._count = _thin([self._waiting]), 0, 0
                while depth in self._thinned:
                    carried, depth = _thin([self._thinned.pop(depth), carried]), depth + 1
                self._thinned[depth] = carried

    def in_order(self) -> _Scores:
        waiting = _Scores(*(room[: self._count] for room in self._waiting))
        return _in_order([waiting, *self._thinned.values()])


class Ranking:
    """How the scores of the rows with y = 1 rank among those of the rows with y = 0."""

    def __init__(self) -> None:
        self._classes: list[_Summary] = [_Summary(), _Summary()]
        """This is empty once some y has been neither 0 nor 1."""

    def add(self, y: np.ndarray, score: np.ndarray, weight: np.ndarray) -> None:
        if not ((y == 0) | (y == 1)).all():
            self._classes = []
        for value, summary in enumerate(self._classes):
            own = y == value
            summary.add(score[own], weight[own])

    def area(self) -> float | None:
        """Returns the chance that an event outranks a non-event, with ties counted as half. It is
        None unless y has been 0 and 1, and nothing else."""
        found = [summary.in_order() for summary in self._classes]
        if not (found and all(len(own.values) for own in found)):
            return None
        others, events = found
        below = np.append(0, others.weights / others.weights[-1])
        low, high = np.sort(np.outer([1 - _TIED, 1 + _TIED], events.values), 0)
        under = below[np.searchsorted(others.values, low, "left")]
        up_to = below[np.searchsorted(others.values, high, "right")]
        return float(np.diff(events.weights / events.weights[-1], prepend=0) @ (under + up_to) / 2)
