"""Setting aside the few rows whose time lies far ahead of all the others, as a mistyped date does.

With a half-life such a *stray* would outweigh the past, and the future too. It counts as invalid.
A leap that more rows confirm is followed. Times here are in half-lives.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..backend.packing import Packed, pack
from ..engine import counts
from ..engine.state import Fit, Model
from .codebook import Codebook
from .fading import LONG_GAP, Clock, Fading
from .model import codebook_of, with_codebook

_FEW_AT_THE_END, _FEW_AMONG_OTHERS = 2, 9
"""So many rows do not confirm a leap, if no ordinary row follows them and if some does."""

_LEAST_LEAP, _LEAST_WEIGHT = 3, 10
"""A leap is in doubt only if it is over so many half-lives, from a time that has so many rows."""

_PLACEHOLDERS = 0.05
"""If under this share of a batch's rows have one time after a long gap, and lie among the others,
it is a placeholder such as 9999-12-31."""


def _is_leap(start: float, end: float, rows: float) -> bool:
    """Tells whether one row at the time `end` would outweigh, in the errors, so many `rows` at the
    time `start`."""
    return rows >= _LEAST_WEIGHT and end - start > max(_LEAST_LEAP, math.log2(rows) / 2 - 1)


def find_strays(times: np.ndarray, clock: Any, past: Any) -> np.ndarray:
    """Marks the times that lie far ahead of the others, with too few rows to confirm them. The
    earlier rows count as `past` at the clock's latest time."""
    latest, doubted = (clock.latest, clock.doubted) if clock else (-math.inf, 0)
    ahead = np.sort(times[times > latest])
    for end in np.unique(ahead[-_FEW_AMONG_OTHERS:]):
        far = times >= end
        start = max(latest, times.max(where=~far, initial=-math.inf))
        if not _LEAST_LEAP < end - start < math.inf:
            continue
        among_others = not far[far.argmax() :].all()
        few = far.sum() + doubted <= (_FEW_AMONG_OTHERS if among_others else _FEW_AT_THE_END)
        alike = end == ahead[-1] and end - start > LONG_GAP and far.mean() < _PLACEHOLDERS
        rows = past * 2 ** (latest - start) + np.exp2(times[~far] - start).sum()
        if (few or (alike and among_others)) and _is_leap(start, end, rows):
            return far
    return np.zeros(len(times), bool)


def with_strays(book: Codebook, fading: Fading, times: np.ndarray, far: np.ndarray) -> Codebook:
    """Returns the codebook with a note of the times that have been set aside."""
    clock: Any = book.clock
    if far.any() and not book.invalid:
        stray, latest = (fading.show(time, clock.dated) for time in (times[far][0], clock.latest))
        book = replace(
            book, invalid=f"{fading.column} is {stray}, far ahead of the latest, {latest}"
        )
    return replace(book, clock=clock.having_doubted(times, far))


def unless_strays(
    model: Model, fit: Packed[Fit], times: Any, clock: Clock | None = None, past: Any = 0
) -> tuple[Model, Packed[Fit]]:
    """Returns a state's two parts, which start again if it has just a row or two and those are
    strays beside other rows. The other arguments describe those, as for `find_strays`."""
    book, tally = codebook_of(model), fit.unpack().counts
    if not (book and book.clock and 0 < counts.by_name(tally)["rows"] <= _FEW_AT_THE_END):
        return model, fit
    clock = clock and clock._replace(doubted=0)
    if not find_strays(np.append(times, book.clock.earliest), clock, past)[-1]:
        return model, fit
    model = with_codebook(model, None)
    return model, pack(replace(Fit.none(model.layout), counts=counts.all_invalid(tally)))
