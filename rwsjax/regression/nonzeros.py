"""Where a row lies on each axis of a formula: its level, or its B-splines and their values."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..backend.arrays import xp
from .bsplines import BSplines, evaluate_pieces
from .columns import DEGREE, Axis

_UNIFORM = BSplines((0, 1), 0, DEGREE).table

FARTHEST = 1e12
"""A curve goes on straight for this many pieces beyond its ends."""


class Lattice(NamedTuple):
    """Where one axis of a formula stands now. These are leaves, so that a new level or a wider
    range needs no new compilation."""

    start: Any
    """The x at a curve's first knot."""
    spacing: Any
    used: Any
    """The number of its pieces or levels."""
    unit: Any
    """How much of the user's variable one unit of x is."""

    def place(self, x: Array) -> Array:
        """Returns x in pieces from the first knot."""
        return (x - self.start) / self.spacing


def nonzeros_on(axis: Axis, lattice: Lattice, x: Array, derivative: int = 0) -> tuple[Array, Array]:
    """Returns each row's first nonzero column of the axis, and the values from there on. A curve
    can give a derivative of those in the user's variable. A random level of −1 has the value 0."""
    lattice = xp.stop_gradient(lattice)
    if axis.kind == "number":
        return xp.zeros(len(x), np.int32), x[:, None]
    if not axis.smooth:
        values = (x >= 0).astype(x.dtype) if axis.kind == "random" else xp.ones_like(x)
        return x.clip(0, lattice.used - 1).astype(np.int32), values[:, None]
    if axis.functions is not None:
        near = x.clip(*(lattice.start + k * lattice.spacing for k in (-FARTHEST, FARTHEST)))
        (first, values), unit = axis.functions.nonzeros(near, derivative), lattice.unit
    else:
        place = lattice.place(x).clip(-FARTHEST, FARTHEST)
        piece, unit = xp.floor(place).clip(0, lattice.used - 1), lattice.spacing * lattice.unit
        values = evaluate_pieces(_UNIFORM.astype(x.dtype), place - piece, derivative)
        first = piece.astype(np.int32)
    return first, values / unit**derivative if derivative else values


def lies_on(axis: Axis, lattice: Lattice, x: Array, slack: Any) -> Any:
    """Marks the values of x that have a place on the axis, within `slack` pieces of a curve. A
    missing one counts as having a place."""
    if axis.smooth:
        low, high = (lattice.start + k * lattice.spacing for k in (-slack, lattice.used + slack))
        return ~((x < low) | (x > high))
    if axis.kind == "number":
        return True
    return ~((x >= lattice.used) | ((x < 0) & (axis.kind == "factor")))
