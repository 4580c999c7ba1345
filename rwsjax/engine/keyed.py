"""Sums for each of any number of keys, such as the times of a survival model. They are on the
host."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from ..backend.host import segment_sum
from ..backend.trees import pytree

_LEAST_WAITING = 2**16
"""New rows wait until they double the table, and it has this many."""


class Tables(Protocol):
    """The sums by key that a layout holds in its `Statistics`, and their algebra."""

    def follow(self, step: Any) -> Self:
        """Returns them about a centre that has taken this step."""

    def scale(self, factor: Any) -> Self:
        """Returns them with every row's weight multiplied by the factor."""

    def rebase(self, change: Any) -> Self:
        """Returns those of the design X·change."""

    def without_rows(self) -> Self:
        """Returns those of no rows."""

    def settled(self) -> Self:
        """Returns them with each key once, as a file has them."""


class Whole:
    """Sums by key as one leaf of a tree, so that those of different lengths can be added."""

    def __init__(self, sums: Any) -> None:
        self.sums = sums

    def __add__(self, other: "Whole") -> "Whole":
        return Whole(self.sums + other.sums)


def _comparable(*tables: Any) -> list[Any]:
    """Returns each table's pairs of numbers as single values that sort alike. Real ones are the
    quicker, and serve if all the pairs begin with the same number."""
    first = next((own[0, 0] for own in tables if len(own)), 0)
    if all((own[:, 0] == first).all() for own in tables):
        return [np.ascontiguousarray(own[:, 1]) for own in tables]
    return [np.ascontiguousarray(own).view(complex)[:, 0] for own in tables]


def distinct(keys: Any, *, runs: bool = False) -> tuple[Any, Any]:
    """Returns the distinct keys in order, and each row's place among them. `runs` says that the
    keys are sorted in long stretches."""
    (values,) = _comparable(keys)
    order = np.argsort(values, kind="stable" if runs else None)
    values, new = values[order], np.ones(len(keys), bool)
    new[1:] = values[1:] != values[:-1]
    place = np.empty(len(keys), np.int32)
    place[order] = np.cumsum(new, dtype=np.int32) - 1
    return keys.take(order[new], 0), place


def last_before(keys: Any, wanted: Any) -> Any:
    """Returns the place of the last of the sorted keys that is at most each wanted one, and begins
    with the same number; or −1 if there is none."""
    if not len(keys):
        return np.full(len(wanted), -1)
    known, sought = _comparable(keys, wanted)
    place = np.searchsorted(known, sought, "right") - 1
    return np.where(keys[place, 0] == wanted[:, 0], place, -1)


@pytree
class Keyed:
    """A row of sums for each key, which is a pair of numbers. The keys are in order. Putting new
    ones among them takes a sort, so those wait for many more."""

    keys: Any
    sums: Any
    waiting: tuple["Keyed", ...] = ()

    @staticmethod
    def none(width: int) -> "Keyed":
        return Keyed(keys=np.zeros((0, 2)), sums=np.zeros((0, width)))

    def __add__(self, other: "Keyed") -> "Keyed":
        if not (len(self.keys) or self.waiting):
            return other
        first = Keyed(keys=other.keys, sums=other.sums)
        both = Keyed(keys=self.keys, sums=self.sums, waiting=(*self.waiting, first, *other.waiting))
        return both.settled if both.length > max(2 * len(self.keys), _LEAST_WAITING) else both

    @property
    def length(self) -> int:
        """The number of rows of sums, with those that wait."""
        return sum(len(own.keys) for own in (self, *self.waiting))

    @cached_property
    def settled(self) -> "Keyed":
        """The same sums, with none waiting."""
        if not self.waiting:
            return Keyed(keys=self.keys, sums=self.sums)
        parts = self, *self.waiting
        keys, place = distinct(np.concatenate([own.keys for own in parts]), runs=True)
        if len(parts) > 2 and 2 * len(keys) < len(place):
            sums = np.concatenate([own.sums for own in parts])
            return Keyed(keys=keys, sums=segment_sum(sums, place, len(keys)))
        sums, first = np.zeros((len(keys), self.sums.shape[1])), 0
        for own in parts:
            places = place[first : (first := first + len(own.keys))]
            is_new = own is self or len(keys) == len(place)
            sums[places] = own.sums if is_new else sums[places] + own.sums
        return Keyed(keys=keys, sums=sums)

    def map(self, linear: Callable[[Any], Any]) -> "Keyed":
        """Applies a linear map to the rows of sums."""
        waiting = tuple(own.map(linear) for own in self.waiting)
        return Keyed(keys=self.keys, sums=linear(self.sums), waiting=waiting)
