"""Letting rows fade with age: a formula's `time` and `half_life`.

A row's share is 2^(−age/half_life), with its age counted from the latest time so far. The codebook
keeps that time. When it moves on, the past is forgotten to match, and a row that comes late starts
with a share under 1. So the order of the rows does not matter. Times here are in half-lives.
"""

import datetime
import math
import numbers
import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..rows.warning import warn
from .columns import Column
from .ranges import are_finite
from .times import as_dates

_SECONDS = {
    "ms|milliseconds?": 1e-3,
    "s|secs?|seconds?": 1,
    "(?-i:m)|mins?|minutes?": 60,
    "h|hrs?|hours?": 3600,
    "d|days?": 86_400,
    "w|weeks?": 7 * 86_400,
    "mo|months?": 365.25 / 12 * 86_400,
    "y|years?": 365.25 * 86_400,
}
_SPAN = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*([a-zA-Z]+)\s*")

LONG_GAP = 20
"""After this many half-lives with no rows, the past has under a millionth of its weight."""


class Clock(NamedTuple):
    """What a formula has seen of its time column."""

    origin: float
    """What is taken off the times in a batch, so that float32 can hold them. It never changes."""
    earliest: float
    latest: float
    dated: bool
    """Whether the column holds dates, as opposed to numbers."""
    doubted: int = 0
    """The number of rows that have been set aside as too far ahead, since the last ordinary one."""
    aside: float | None = None
    """The earliest time that has been set aside."""

    @staticmethod
    def of(times: Column) -> "Clock":
        earliest, latest = float(times.values.min()), float(times.values.max())
        return Clock(latest, earliest, latest, times.kind == "time")

    def join(self, other: "Clock") -> "Clock":
        """Returns the clock of the rows of both, with this one's origin."""
        if self.dated != other.dated:
            raise ValueError(
                "The time column holds dates in some rows and numbers in others. Give it one type "
                "in every frame."
            )
        earliest, latest = min(self.earliest, other.earliest), max(self.latest, other.latest)
        aside = min((own.aside for own in (self, other) if own.aside is not None), default=None)
        return self._replace(earliest=earliest, latest=latest, aside=aside)

    def having_doubted(self, times: np.ndarray, far: np.ndarray) -> "Clock":
        """Returns the clock after rows at these times, of which the `far` ones were set aside."""
        ordinary = np.flatnonzero(~far)
        doubted = len(far) - 1 - int(ordinary[-1]) if len(ordinary) else self.doubted + len(far)
        aside = float(times[far].min()) if far.any() else None
        return self.join(self._replace(aside=aside))._replace(doubted=doubted)

    def share_at(self, later: "Clock") -> float:
        """Returns the share of their weight that this clock's rows keep at a later one."""
        return 2.0 ** (self.latest - later.latest)

    def is_valid(self) -> bool:
        """Tells whether the fields, which may come from a file, are ones that rows could have
        given."""
        ordered = are_finite(*self[:3]) and self.earliest <= self.origin <= self.latest
        typed = type(self.dated) is bool and type(self.doubted) is int
        return ordered and typed and are_finite(self.aside or 0)


class Fading(NamedTuple):
    """The arguments `time` and `half_life`, checked."""

    column: str
    half_life: float | str

    @staticmethod
    def of(column: str | None, half_life: Any) -> "Fading | None":
        """Returns None if neither is given. A duration becomes text, which a file can hold."""
        if column is None and half_life is None:
            return None
        if column is None or half_life is None:
            raise ValueError(
                'time and half_life go together, as in time="date", half_life="30d". '
                "So do time and lags."
            )
        if isinstance(half_life, np.timedelta64) and np.datetime_data(half_life)[0] != "generic":
            half_life = half_life.astype("timedelta64[us]").item()
        if isinstance(half_life, datetime.timedelta):
            half_life = f"{half_life.total_seconds():.15g}s"
        if isinstance(half_life, bool) or not isinstance(half_life, str | numbers.Real):
            raise TypeError(
                f'half_life must be a number, or a span such as "30d"; got {half_life!r:.60}.'
            )
        fading = Fading(column, half_life if isinstance(half_life, str) else float(half_life))
        if not 0 < fading.span < math.inf:
            raise ValueError(
                'half_life must be a finite number above 0, or a span such as "30d" in ms, s, min, '
                f"h, d, w, mo or y; got {half_life!r:.60}."
            )
        return fading

    @property
    def span(self) -> float:
        """The half-life in the column's units, which for dates are days. It is NaN for text that
        cannot be read."""
        if not isinstance(text := self.half_life, str):
            return text
        if len(text) > 100 or _SPAN.sub("", text):
            return math.nan

        def seconds(unit: str) -> float:
            return next((n for k, n in _SECONDS.items() if re.fullmatch(k, unit, re.I)), math.nan)

        return sum(float(count) * seconds(unit) for count, unit in _SPAN.findall(text)) / 86_400

    def read(self, column: Column) -> Column:
        """Returns the time column in half-lives."""
        column = column.numeric()
        if isinstance(self.half_life, str) and column.kind != "time" and not column.missing.all():
            raise ValueError(
                f"half_life={self.half_life!r} needs dates, but {self.column} holds numbers. Give "
                "half_life as a number in that column's units, which for durations are days."
            )
        with np.errstate(over="ignore"):
            return replace(column, values=column.values / self.span)

    def show(self, time: float, dated: bool) -> str:
        """Returns a time in half-lives as the column had it."""
        return str(as_dates(np.array(time * self.span))) if dated else f"{time * self.span:.12g}"

    def check_rows(self, before: Clock | None, after: Clock, times: np.ndarray) -> None:
        """Warns if the `times` of new rows leap so far ahead that the past is erased.

        Among a state's first rows, a few that are far older than the rest erase nothing.
        """
        start = -math.inf if before is None else before.latest
        times = np.sort(times[(times > start) & (times <= after.latest)])
        steps = times[(len(times) - 1) // 2 :] if before is None else np.append(start, times)
        if len(steps) > 1:
            k = np.diff(steps).argmax()
            self._check_gap(steps[k], steps[k + 1], after.dated)

    def check_merge(self, a: Clock, b: Clock) -> None:
        """Warns if the rows of one state are so much later that they erase those of the other."""
        self._check_gap(min(a.latest, b.latest), max(a.earliest, b.earliest), a.dated)

    def _check_gap(self, start: float, end: float, dated: bool) -> None:
        """Warns if the time leaps so far that the earlier rows are all but forgotten."""
        if end - start > LONG_GAP:
            first, last = (self.show(time, dated) for time in (start, end))
            warn(
                f"{self.column} leaps from {first} to {last}, which is {end - start:.3g} "
                "half-lives, so all the earlier rows now count for almost nothing. If that time is "
                "a mistake, mend it and go on from the state before this call."
            )
