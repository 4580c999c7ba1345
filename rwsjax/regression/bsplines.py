"""B-splines, and the difference penalty on their coefficients.

Each piece is held in Bernstein form, whose terms are all positive: sums of them lose no digits.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jax import Array

from ..backend.arrays import compiled_as, is_on_host, xp
from ..backend.reductions import stored

_FEW = 128
"""For this few rows, finding their places again costs less than a kernel to store them."""


def evaluate_pieces(table: Any, t: Array, derivative: int = 0) -> Array:
    """Returns the B-splines that are alive on each row's piece, or a derivative of them in t, at
    its place t there.

    `table` is rows (or 1) × B-splines × the coefficients of tᵏ(1 − t)ᵈ⁻ᵏ. Beyond 0 ≤ t ≤ 1, each
    B-spline goes on along its tangent.
    """
    # With the rows on the last axis, the arithmetic is vectorised.
    degree, table, t = table.shape[-1] - 1, table.T, (stored(t) if len(t) > _FEW else t)[None]
    inside = is_on_host() and t.min() >= 0 and t.max() <= 1
    within = t if inside else xp.where(t < 0, 0, xp.where(t > 1, 1, t))
    if derivative:
        for d in range(degree, degree - derivative, -1):
            table = [(k + 1) * table[k + 1] - (d - k) * table[k] for k in range(d)]
        return (_bernstein(table, within) * ((within == t) | (derivative == 1))).T
    value = _bernstein(table, within)
    if degree and not inside:
        first, last = table[1] - degree * table[0], degree * table[-1] - table[-2]
        value = value + xp.where(t < 0, first, last) * (t - within)
    return stored(xp.asarray(value)).T


def _bernstein_by_terms(table: Any, t: Array) -> Any:
    degree = len(table) - 1
    return sum(table[k] * t**k * (1 - t) ** (degree - k) for k in range(degree + 1))


@compiled_as(_bernstein_by_terms)
def _bernstein(table: Any, t: Array) -> Any:
    """Returns Σ tableₖ·tᵏ(1 − t)ᵈ⁻ᵏ, as B-splines × rows."""
    terms, table, rest = np.ones((len(table), t.size)), np.asarray(table), 1 - t
    for k in range(1, len(table)):
        terms[k:] *= t
        terms[:k] *= rest
    return table[..., 0].T @ terms if table.shape[-1] == 1 else (table * terms[:, None]).sum(0)


@dataclass(frozen=True)
class BSplines:
    """The B-splines on a domain. `knots` is the number of equally spaced interior knots, or their
    places."""

    domain: tuple[float, float]
    knots: int | tuple[float, ...]
    degree: int

    @property
    def pieces(self) -> int:
        return 1 + (self.knots if isinstance(self.knots, int) else len(self.knots))

    @property
    def size(self) -> int:
        return self.pieces + self.degree

    @cached_property
    def _sequence(self) -> np.ndarray:
        """All the knots, for a domain of [0, 1], continued beyond each end at the last spacing."""
        low, high = self.domain
        if isinstance(self.knots, int):
            breaks = np.linspace(0, 1, self.knots + 2)
        else:
            breaks = (np.array([low, *self.knots, high]) - low) / (high - low)
        return np.pad(
            breaks,
            self.degree,
            "linear_ramp",
            end_values=(-self.degree * breaks[1], 1 + self.degree * (1 - breaks[-2])),
        )

    @cached_property
    def table(self) -> np.ndarray:
        """pieces × the B-splines alive on each × the terms of `evaluate_pieces`, by Cox-de Boor."""
        knots, piece = self._sequence, np.arange(self.pieces) + self.degree
        ends = np.stack([knots[piece], knots[piece + 1]], 1)
        table = np.ones((self.pieces, 1, 1))
        for order in range(1, self.degree + 1):
            higher = np.zeros((self.pieces, order + 1, order + 1))
            for j in range(order):
                left, right = knots[piece - order + 1 + j], knots[piece + 1 + j]
                rising = (ends - left[:, None]) / (right - left)[:, None]
                for end in (0, 1):
                    higher[:, j + 1, end : order + end] += table[:, j] * rising[:, end, None]
                    higher[:, j, end : order + end] += table[:, j] * (1 - rising[:, end, None])
            table = higher
        return table

    @property
    def sites(self) -> np.ndarray:
        """The Greville points, for a domain of [0, 1]: the coefficients of a straight line."""
        return np.convolve(self._sequence[1:-1], np.ones(self.degree) / self.degree, "valid")

    @cached_property
    def differences(self) -> np.ndarray:
        """The matrix of second differences of the coefficients, spaced so that a straight line has
        none."""
        if self.degree == 0:
            return np.diff(np.eye(self.size), axis=0)
        gaps = np.diff(self.sites) * self.pieces
        slopes = np.diff(np.eye(self.size), axis=0) / gaps[:, None]
        return np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)[:, None]

    def locate(self, x: Array) -> tuple[Array, Array]:
        """Returns each x's piece, and its place there from 0 to 1."""
        low, high = self.domain
        unit = (x - low) / (high - low)
        if isinstance(self.knots, int):
            piece = xp.floor(unit * self.pieces).clip(0, self.pieces - 1)
            return piece.astype(xp.int32), unit * self.pieces - piece
        breaks = xp.asarray(self._sequence[self.degree : self.degree + self.pieces + 1])
        piece = xp.searchsorted(breaks[1:-1], unit, side="right")
        return piece, (unit - breaks[piece]) / (breaks[piece + 1] - breaks[piece])

    def nonzeros(self, x: Array, derivative: int = 0) -> tuple[Array, Array]:
        """Returns the first B-spline that is alive at each x, and the values of those that are, or
        a derivative of them."""
        piece, t = self.locate(x)
        table: Any = self.table.astype(x.dtype)
        table = table[:1] if isinstance(self.knots, int) else xp.asarray(table)[piece]
        values = evaluate_pieces(table, t, derivative)
        if derivative:
            lengths = np.diff(self._sequence)[self.degree :] * (self.domain[1] - self.domain[0])
            values = values / xp.asarray(lengths, x.dtype)[piece, None] ** derivative
        return piece.astype(xp.int32), values

    @property
    def areas(self) -> np.ndarray:
        """About the integral of each B-spline, in any unit."""
        return self._sequence[self.degree + 1 :] - self._sequence[: -self.degree - 1]

    @property
    def centres(self) -> np.ndarray:
        low, high = self.domain
        return low + (high - low) * (self._sequence[: -self.degree - 1] + self.areas / 2)

    @cached_property
    def peaks(self) -> np.ndarray:
        """About the largest value of each B-spline within the domain."""
        peaks = np.zeros(self.size)
        np.maximum.at(peaks, self._alive, np.maximum(self.table[..., 0], self.table[..., -1]))
        return peaks

    @property
    def _alive(self) -> np.ndarray:
        return np.arange(self.pieces)[:, None] + np.arange(self.degree + 1)
