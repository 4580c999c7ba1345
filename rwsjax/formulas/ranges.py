"""Where a numeric variable lies: its origin and unit, and the knots of a smooth.

The origin and the unit come from the first rows, and never change. They are applied in float64,
so that float32 can hold raw years and timestamps.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..regression.bsplines import BSplines
from ..regression.columns import DEGREE
from .knots import MOST_HALVINGS, Knots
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


@dataclass(frozen=True)
class Range:
    """The coding of a number that enters a smooth, and the range that it has covered."""

    origin: float
    unit: float
    time: bool
    low: float = math.inf
    high: float = -math.inf
    added: tuple[float, ...] = ()
    """The knots that follow crowded rows, beside the even ones."""

    def is_valid(self) -> bool:
        """Tells whether the fields, which may come from a file, are ones that rows could have
        given."""
        finite = are_finite(self.origin, self.unit, self.low, self.high, *self.added)
        return (
            finite and self.unit > 0 and self.low <= self.high and len(self.added) <= MOST_HALVINGS
        )

    def has_valid_knots(self, variable: Variable) -> bool:
        """Tells whether the added knots, which may come from a file, lie between the even ones."""
        knots = self.knots(variable)
        if not self.added or variable.period or variable.domain:
            return not self.added
        inside = (
            knots.start < min(self.added)
            and max(self.added) < knots.start + knots.spacing * knots.pieces
        )
        return inside and len(knots.breaks) == knots.count + 1

    def admit(self, variable: Variable, x: np.ndarray) -> "Range":
        """Returns the range with these rows, unless the formula has given it."""
        if variable.period:
            return self
        low, high = variable.domain or (min(self.low, x.min()), max(self.high, x.max()))
        return replace(self, low=float(low), high=float(high))

    def join(self, other: "Range") -> "Range":
        return replace(self, low=min(self.low, other.low), high=max(self.high, other.high))

    def knots(self, variable: Variable) -> Knots:
        """Returns the knots. The even ones of a learned range depend on its ends alone.

        For knots that the formula lists, these are as many even ones.
        """
        if variable.period:
            return Knots(0.0, variable.period / variable.k, variable.k)
        if variable.domain:
            (low, high), pieces = variable.domain, variable.k - DEGREE
            return Knots(low, (high - low) / pieces, pieces)
        most = _most_pieces(variable)
        finest = _FINEST * max(abs(self.low), abs(self.high), _FINEST * self.unit)
        spacing = power_of_two(max(self.high / most - self.low / most, finest))
        while True:
            first = math.floor(self.low / spacing)
            pieces = max(math.ceil(self.high / spacing) - first, 1)
            if pieces <= most:
                return Knots(first * spacing, spacing, pieces, self.added)
            spacing *= 2

    def functions(self, variable: Variable) -> BSplines | None:
        """Returns the B-splines as functions of (x − origin) / unit, or None if the knots are
        even."""
        if self.added:
            return self.knots(variable).splines(self.origin, self.unit)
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
        encoded = (values - self.origin) / self.unit
        if reading and not variable.domain:
            return encoded
        return np.where(self.lies_beyond(variable, values), OUTSIDE, encoded)

    def lies_beyond(self, variable: Variable, values: np.ndarray, reach: float = 0.0) -> np.ndarray:
        """Marks the finite values that lie beyond an end, by over this share of the range."""
        low, high = self.ends(variable)
        margin = reach * (high - low)
        return ((values < low - margin) | (values > high + margin)) & np.isfinite(values)

    def room(self, variable: Variable) -> int:
        """Returns the number of columns that the smooth has room for."""
        if variable.period or variable.domain:
            return variable.k
        return DEGREE + (self.knots(variable).count if self.added else _most_pieces(variable))


def _most_pieces(variable: Variable) -> int:
    """Returns the most even pieces that a learned range may have."""
    return 1 + math.ceil(_ROOM * (variable.k - DEGREE))


def first_range(variable: Variable, values: np.ndarray, time: bool) -> Range:
    if variable.period:
        first = math.floor(values.min() / variable.period) * variable.period
        return Range(0.0, variable.period, time, low=first, high=first)
    return Range(*origin_and_unit(np.array(variable.domain) if variable.domain else values), time)
