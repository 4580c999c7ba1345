"""Where a numeric variable lies: its origin and unit, and the knots of a smooth.

The origin and the unit come from the first rows, and never change. They are applied in float64,
so that float32 can hold raw years and timestamps.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..local.lattice import GROWTHS, ROWS_FOR_A_STRAY, Span
from ..regression.bsplines import BSplines
from ..regression.columns import DEGREE
from .language.parsing import Variable

_FIRST_ROWS = 1024
"""The origin and the unit come from this many of the first batch's rows, evenly spaced."""

_ORIGIN_BITS = 4
"""The origin is rounded to this many binary digits below the unit. It is then no row's value."""

_LEAST_UNIT = 2.0**-12
"""The least unit, as a share of the origin, since the first rows may lie far closer together than
later ones."""

_ROOM = 1.7
"""A smooth has room for this many times the pieces that k asks for, and uses over half of them."""

_FINEST = 2.0**-48
"""The least spacing of knots, as a share of the size of x."""

_FEW_ROWS = 20
"""With fewer rows, there is no telling which are strays."""

_REACH = 0.1
"""A smooth is continued straight for this share of its range, beyond each end."""

OUTSIDE = 1e20
"""An encoded x that no lattice reaches."""


def power_of_two(least: float) -> float:
    """Returns the smallest power of two that is at least `least`."""
    return 2.0 ** min(math.ceil(math.log2(least)), 1023)


def are_finite(*values: object) -> bool:
    return all(isinstance(value, int | float) and math.isfinite(value) for value in values)


def origin_and_unit(values: np.ndarray) -> tuple[float, float]:
    """Returns a round number near the values' median, and a power of two near their spread."""
    low, middle, high = np.quantile(values[:: -(-len(values) // _FIRST_ROWS)], [0.1, 0.5, 0.9])
    spread = max(high / 2 - low / 2, _LEAST_UNIT * abs(middle)) or np.abs(values).max()
    unit = power_of_two(spread or 1)
    grain = power_of_two(high / 2 - low / 2 or _LEAST_UNIT * unit) / 2**_ORIGIN_BITS
    return float(np.round(middle / grain) * grain), unit


@dataclass(frozen=True)
class Scale:
    """The coding of a number that enters as a slope or as a multiplier."""

    origin: float
    unit: float
    time: bool
    peak: float = 0.0
    """A power of two that no row's distance from the origin exceeds."""

    def is_valid(self) -> bool:
        """Tells whether the fields, which may come from a file, are ones that rows could have
        given."""
        return are_finite(self.origin, self.unit, self.peak) and self.unit > 0 and self.peak >= 0

    def include(self, values: np.ndarray) -> "Scale":
        farthest = max(values.max() - self.origin, self.origin - values.min())
        return replace(self, peak=power_of_two(farthest)) if farthest > self.peak else self

    def join(self, other: "Scale") -> "Scale":
        return self.include(other.origin + np.array([-other.peak, other.peak]))

    def encode(self, values: np.ndarray) -> np.ndarray:
        return (values - self.origin) / self.unit


class Knots(NamedTuple):
    start: float
    spacing: float
    pieces: int


@dataclass(frozen=True)
class Range:
    """The coding of a number that enters a smooth, and the range that it has covered."""

    origin: float
    unit: float
    time: bool
    low: float = math.inf
    high: float = -math.inf
    pressure: float = 0.0
    """See `Span.pressure`."""
    rows: int = 0
    """The number of rows so far, which stops counting once they are no longer few."""

    def is_valid(self) -> bool:
        """Tells whether the fields, which may come from a file, are ones that rows could have
        given."""
        finite = are_finite(self.origin, self.unit, self.low, self.high, self.pressure, self.rows)
        return finite and self.unit > 0 and self.low <= self.high

    def admit(self, variable: Variable, x: np.ndarray) -> tuple["Range", np.ndarray | None]:
        """Returns the range with these rows, and which of them are strays or beyond the domain."""
        if variable.period:
            return self, None
        low, high = variable.domain or (self.low, self.high)
        rows = min(self.rows + len(x), _FEW_ROWS)
        if not variable.domain and rows < _FEW_ROWS:
            low, high = min(low, x.min()), max(high, x.max())
        elif not variable.domain and self.rows < _FEW_ROWS:
            trim = min(1 + len(x) // ROWS_FOR_A_STRAY, (len(x) - 1) // 2)
            # Two partitions take a fifth of the time of one with two places.
            first, last = (np.partition(x, k)[k] for k in (trim, -1 - trim))
            low, high = min(low, first), max(high, last)
        beyond = x[(x < low) | (x > high)]
        span = Span(low, high, self.pressure)
        for _ in range(GROWTHS if len(beyond) and not variable.domain else 0):
            span = span.extend(beyond, True, len(x))
        beyond = beyond[(beyond < span.low) | (beyond > span.high)]
        low, high, pressure = span.count_strays(0 if variable.domain else len(beyond), len(x))
        grown = replace(self, low=float(low), high=float(high), pressure=float(pressure), rows=rows)
        return grown, (x < low) | (x > high) if len(beyond) else None

    def join(self, other: "Range") -> "Range":
        low, high = min(self.low, other.low), max(self.high, other.high)
        return replace(self, low=low, high=high, rows=min(self.rows + other.rows, _FEW_ROWS))

    def knots(self, variable: Variable) -> Knots:
        """Returns the knots. Those of a learned range are at the multiples of a power of two.

        So they depend on its ends alone, and any coarser spline is a sum of the finer ones. For
        knots that the formula lists, these are as many even ones.
        """
        if variable.period:
            return Knots(0.0, variable.period / variable.k, variable.k)
        if variable.domain:
            (low, high), pieces = variable.domain, variable.k - DEGREE
            return Knots(low, (high - low) / pieces, pieces)
        most = room_for(variable) - DEGREE
        finest = _FINEST * max(abs(self.low), abs(self.high), _FINEST * self.unit)
        spacing = power_of_two(max(self.high / most - self.low / most, finest))
        while True:
            first = math.floor(self.low / spacing)
            pieces = max(math.ceil(self.high / spacing) - first, 1)
            if pieces <= most:
                return Knots(first * spacing, spacing, pieces)
            spacing *= 2

    def functions(self, variable: Variable) -> BSplines | None:
        """Returns the B-splines on the domain and knots that the formula gives, as functions of
        (x − origin) / unit. Returns None unless the formula gives both."""
        if not (variable.knots and variable.domain):
            return None
        low, high, *knots = (
            (x - self.origin) / self.unit for x in variable.domain + variable.knots
        )
        return BSplines((low, high), tuple(knots), DEGREE)

    def ends(self, variable: Variable) -> tuple[float, float]:
        """Returns the ends of the rows' range, of the domain, or of one cycle."""
        if not variable.period:
            return variable.domain or (self.low, self.high)
        first = self.low if self.time else 0.0
        return first, first + variable.period

    def encode(self, variable: Variable, values: np.ndarray, *, reading: bool) -> np.ndarray:
        if variable.period:
            with np.errstate(invalid="ignore"):
                place = np.where(np.isinf(values), np.inf, values % variable.period)
            return (place - self.origin) / self.unit
        low, high = self.ends(variable)
        reach = _REACH * (high - low) * (reading and not variable.domain)
        beyond = ((values < low - reach) | (values > high + reach)) & np.isfinite(values)
        return np.where(beyond, OUTSIDE, (values - self.origin) / self.unit)


def first_range(variable: Variable, values: np.ndarray, time: bool) -> Range:
    if variable.period:
        first = math.floor(values.min() / variable.period) * variable.period
        return Range(0.0, variable.period, time, low=first, high=first)
    return Range(*origin_and_unit(np.array(variable.domain) if variable.domain else values), time)


def room_for(variable: Variable) -> int:
    """Returns the number of columns that a smooth has room for."""
    if variable.period or variable.domain:
        return variable.k
    return DEGREE + 1 + math.ceil(_ROOM * (variable.k - DEGREE))
