"""Sets aside the columns of a formula that earlier ones explain, as R does.

Where columns are aliased, many sets of coefficients give the same fit. For each direction that the
data leave open, the last term that moves along it gives way. A plain term holds one of its
coefficients at 0. A smooth is made orthogonal, over the rows, to what it shares with the others.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.floats import by_precision, ratio, real
from ..backend.linalg import diagonal, sandwich
from ..backend.xla.control import repeat_while
from ..backend.xla.reductions import largest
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
    dimension, mean = len(information) // len(means), jnp.where(roles.centred, means, 0)
    same = jnp.kron(jnp.asarray(roles.same_curve, real()), jnp.eye(dimension))
    centring = jnp.eye(len(same)) - same * jnp.repeat(mean, dimension)[:, None]
    products = sandwich(centring, same * information)
    # A B-spline that is constant over its curve's rows has only rounding left.
    varies = jnp.abs(diagonal(products)) > by_precision(**UNMOVED) * jnp.abs(diagonal(information))
    return products * varies[:, None], same


def set_aside(to_user: Array, products: Array, same: Array, null: Array) -> Aliases:
    """Closes the directions in the columns of `null`, by Gaussian elimination from the last row up.

    `to_user` gives the user's coefficients, and the next two are from `curve_products`.
    """
    to_user, products, null = lax.stop_gradient((to_user, products, null))
    candidates = jnp.concatenate([to_user, products])
    candidates = ratio(candidates, largest(jnp.abs(candidates))[:, None])
    null = ratio(null, largest(jnp.abs(null.T))[None])
    index, tolerance = np.arange(len(candidates), dtype=np.int32), by_precision(**UNMOVED)

    def eliminate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        moves, null, (projection, chosen, directions) = carry
        row = jnp.where(largest(jnp.abs(moves)) > tolerance, index, 0).max()
        column = jnp.abs(moves[row]).argmax()
        direction = null[:, column]
        shared = same[row - len(to_user)] * (direction @ products)
        held = jnp.where(row < len(to_user), candidates[row], shared)
        held /= held @ direction
        found = Aliases(
            projection - jnp.outer(direction, held @ projection),
            chosen | (index == row),
            directions.at[row].set(direction),
        )
        along = held @ null
        return moves - jnp.outer(moves[:, column], along), null - jnp.outer(direction, along), found

    def going(carry: tuple[Any, ...]) -> Array:
        return jnp.abs(carry[0]).max() > tolerance

    none = Aliases(jnp.eye(len(null)), jnp.zeros(len(index), bool), jnp.zeros_like(candidates))
    return repeat_while(going, eliminate, (candidates @ null, null, none))[2]
