"""Writes a smooth as a cubic on each piece, and a straight line beyond each end."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..formulas.language.parsing import Variable
from ..formulas.ranges import Range
from ..regression.columns import DEGREE, Axis
from ..regression.nonzeros import FARTHEST, Lattice, nonzeros_on
from .expressions import Translator
from .syntax import case, number


class Smooth(NamedTuple):
    """The B-splines of one variable, as polynomials in it."""

    x: str
    bounds: list[str]
    """The condition that ends each stretch of x but the last."""
    centres: np.ndarray
    table: np.ndarray
    """stretches × the powers of x − centre × B-splines."""

    @staticmethod
    def of(
        variable: Variable, coding: Range, axis: Axis, lattice: Lattice, sql: Translator
    ) -> "Smooth":
        """Returns the smooth, and makes `sql` require that x lies where it has a value."""
        x, knots = sql.number(variable.expression.tree), coding.knots(variable)
        breaks = knots.breaks
        if variable.knots and variable.domain:
            breaks = np.array([variable.domain[0], *variable.knots, variable.domain[1]])
        reach = FARTHEST * float(lattice.spacing) * coding.unit
        low, high = breaks[0] - reach, breaks[-1] + reach
        if variable.period:
            period = number(variable.period)
            x = f"mod(mod({x}, {period}) + {period}, {period})"
        elif variable.domain:
            low, high = variable.domain
        sql.require(f"{x} BETWEEN {number(low)} AND {number(high)}")

        centres, inner = breaks[:-1] / 2 + breaks[1:] / 2, breaks[1:-1]
        if not (variable.period or variable.domain):
            margin = (breaks[-1] - breaks[0]) / knots.count
            centres, inner = np.r_[breaks[0] - margin, centres, breaks[-1] + margin], breaks
        table = np.zeros((len(centres), DEGREE + 1, axis.room))
        encoded, stretch = (centres - coding.origin) / coding.unit, np.arange(len(centres))[:, None]
        for power in range(DEGREE + 1):
            first, values = nonzeros_on(axis, lattice, encoded, power)
            # A cycle's last B-splines are its first ones again.
            columns = (first[:, None] + np.arange(DEGREE + 1)) % axis.room
            np.add.at(table[:, power], (stretch, columns), values / math.factorial(power))
        return Smooth(x, [f"{x} < {number(end)}" for end in inner], centres, table)

    def curve(self, coefficients: np.ndarray) -> str:
        """Returns the sum of the B-splines times these coefficients."""
        pieces = list(map(self._polynomial, self.centres, self.table @ coefficients))
        each = zip(self.bounds, itertools.pairwise(pieces), strict=True)
        return case(((bound, own) for bound, (own, after) in each if own != after), pieces[-1])

    def _polynomial(self, centre: float, powers: np.ndarray) -> str:
        """Returns Horner's form, nested to the left, which SQLite's parser needs least room for."""
        found, *lower = map(number, np.trim_zeros(powers, "b")[::-1].tolist() or [0.0])
        for coefficient in lower:
            found = f"({found} * ({self.x} - {number(centre)}) + {coefficient})"
        return found
