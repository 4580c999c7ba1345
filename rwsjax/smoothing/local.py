"""Local polynomials over cells. Places and bandwidths are in units of one cell.

Neighbouring cells are first pooled into nodes a fraction of a bandwidth wide. A point then
sees a fixed number of nodes, so the cost does not depend on the bandwidth.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.linalg import Inverse, add_diagonal, diagonal, hankel, invert, sandwich
from ..core.tree import by_precision, ratio
from .windows import GAUSSIAN, Window, powers


class Cells(NamedTuple):
    """Each cell asks that information·θ = target, for one or more targets (last axis)."""

    place: Array
    weight: Array
    weight_squared: Array
    information: Array
    target: Array
    meat: Array


class Moments(NamedTuple):
    """Kernel-weighted sums times powers of the distance, for each point."""

    weight: Array
    weight_squared: Array
    information: Array
    target: Array
    meat: Array

    def fit(self, degree: int, ridge: Array | None = None) -> tuple[Array, Inverse]:
        """Coefficients (points × orders × size × targets), and the inverse information.

        Where the cells cannot determine the higher orders, those are dropped.
        """
        information = hankel(self.information, degree + 1)
        if ridge is not None:
            information = add_diagonal(information, ridge)
        inverse = invert(information, tolerance=by_precision(single=1e-4, double=1e-8))
        target = self.target[:, : degree + 1]
        stacked = target.reshape(len(target), 1, -1, target.shape[-1])
        return jnp.sum(inverse.matrix[..., None] * stacked, 2).reshape(target.shape), inverse

    def covariance(self, degree: int, inverse: Inverse) -> Array:
        return sandwich(inverse.matrix, hankel(self.meat, degree + 1))


def moments(
    cells: Cells, at: Array, bandwidth: Array, degree: int, *, exact: bool, window: Window = GAUSSIAN
) -> Moments:
    """The moments at some places: to a fraction of a standard error, or `exact` for readers."""
    count = len(cells.place)
    fineness, radius = (16, 6.0) if exact else (4, 3.5)
    group = jnp.ceil(lax.stop_gradient(bandwidth) * window.deviation / fineness).clip(1, count)
    half = math.ceil(fineness * min(radius, 1 / window.deviation if window != GAUSSIAN else radius))
    first = jnp.argmax(cells.weight > 0)

    def node(place: Array) -> Array:
        return jnp.floor((place - first) / group).clip(-1, count).astype(jnp.int32)

    home = node(jnp.arange(count) + 0.5).clip(0)

    def pooled(values: Array) -> Array:
        return jax.ops.segment_sum(values, home, count + 1)

    own = jnp.abs(diagonal(cells.information)[:, 0])
    pull = own + 1e-6 * ratio(own.sum(), cells.weight.sum(), 1.0) * cells.weight
    edge = first + group * jnp.arange(count + 1)
    mass, moment = pooled(jnp.stack([pull, pull * (cells.place - edge[home])], 1)).T
    place = edge + ratio(moment, mass)

    # The last node is empty, and stands for all that lies beyond the ends.
    near = node(at)[:, None] + jnp.arange(-half, half + 1)[None]
    near = jnp.where((near >= 0) & (near < count), near, count)
    distance = (place.at[near].get(mode="promise_in_bounds") - at[:, None]) / bandwidth
    distance = distance.clip(-10, 10)
    kernel = window.weight(distance)

    def summed(values: Array, weight: Array, orders: int) -> Array:
        seen = pooled(values.reshape(count, -1)).T.at[:, near].get(mode="promise_in_bounds")
        sums = [jnp.sum(seen * term[None], -1).T for term in powers(distance, weight, orders)]
        return jnp.stack(sums, 1).reshape(len(at), orders, *values.shape[1:])

    return Moments(
        weight=summed(cells.weight, kernel, 1)[:, 0],
        weight_squared=summed(cells.weight_squared, kernel**2, 1)[:, 0],
        information=summed(cells.information, kernel, 2 * degree + 1),
        target=summed(cells.target, kernel, degree + 1),
        meat=summed(cells.meat, kernel**2, 2 * degree + 1),
    )


def fill_between(values: Array, known: Array) -> Array:
    """Rows that are not known, interpolated from those that are, and constant beyond them."""
    index = jnp.arange(len(known), dtype=jnp.int32)
    before = lax.cummax(jnp.where(known, index, -1))
    after = lax.cummin(jnp.where(known, index, len(known)), reverse=True)
    before, after = jnp.where(before < 0, after, before), jnp.where(after == len(known), before, after)
    share = ratio((index - before).astype(values.dtype), (after - before).astype(values.dtype))
    low, high = values.at[before].get(mode="clip"), values.at[after].get(mode="clip")
    return low + share[:, None] * (high - low)
