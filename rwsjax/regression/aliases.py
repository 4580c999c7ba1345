"""Sets aside the columns of a formula that earlier ones explain, as R does.

Where columns are aliased, many sets of coefficients give the same fit. For each direction that the
data leave open, the last term that moves along it gives way. A plain term holds one of its
coefficients at 0. A smooth is made orthogonal, over the rows, to what it shares with the others.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..backend.arrays import xp
from ..backend.control import repeat_while
from ..backend.floats import by_precision, ratio, real
from ..backend.linalg import diagonal, sandwich
from ..backend.reductions import largest
from .columns import Roles

UNMOVED = {"single": 2e-3, "double": 1e-6}
"""A functional that moves by less than this along an open direction, relative to the sizes of both,
moves only by rounding."""


class Aliases(NamedTuple):
    """The last two fields have a row for each of the user's coefficients, and then one for each
    working coefficient, which stands for its curve."""

    projection: Array
    """Takes any solution to the one in which the aliased columns are set aside."""
    chosen: Array
    """Marks those that give way."""
    directions: Array
    """For each of those, the open direction that it closes."""


def curve_products(roles: Roles, information: Array, means: Array) -> tuple[Array, Array]:
    """Returns the inner products over the rows of each curve's centred B-splines, and which pairs
    of coefficients belong to one curve. `means` has each B-spline's mean."""
    dimension, mean = len(information) // len(means), xp.where(roles.centred, means, 0)
    same = xp.kron(roles.over_curves(np.eye(len(means), dtype=real())), xp.eye(dimension))
    centring = xp.eye(len(same)) - same * xp.repeat(mean, dimension)[:, None]
    products = sandwich(centring, same * information)
    # A B-spline that is constant over its curve's rows has only rounding left.
    varies = xp.abs(diagonal(products)) > by_precision(**UNMOVED) * xp.abs(diagonal(information))
    return products * varies[:, None], same


def set_aside(to_user: Array, products: Array, same: Array, null: Array) -> Aliases:
    """Closes the directions in the columns of `null`, by Gaussian elimination from the last row up.

    `to_user` gives the user's coefficients, and the next two are from `curve_products`.
    """
    to_user, products, null = xp.stop_gradient((to_user, products, null))
    candidates = xp.concatenate([to_user, products])
    candidates = ratio(candidates, largest(xp.abs(candidates))[:, None])
    null = ratio(null, largest(xp.abs(null.T))[None])
    index, tolerance = np.arange(len(candidates), dtype=np.int32), by_precision(**UNMOVED)

    def eliminate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        moves, null, (projection, chosen, directions) = carry
        row = xp.where(largest(xp.abs(moves)) > tolerance, index, 0).max()
        column = xp.abs(moves[row]).argmax()
        direction = null[:, column]
        shared = same[xp.maximum(row - len(to_user), 0)] * (direction @ products)
        held = xp.where(row < len(to_user), candidates[row], shared)
        held = held / (held @ direction)
        found = Aliases(
            projection - xp.outer(direction, held @ projection),
            chosen | (index == row),
            xp.at(directions)[row].set(direction),
        )
        along = held @ null
        return moves - xp.outer(moves[:, column], along), null - xp.outer(direction, along), found

    def going(carry: tuple[Any, ...]) -> Array:
        return xp.abs(carry[0]).max() > tolerance

    none = Aliases(xp.eye(len(null)), xp.zeros(len(index), bool), xp.zeros_like(candidates))
    return repeat_while(going, eliminate, (candidates @ null, null, none))[2]
