"""Local polynomials over cells. Places and bandwidths are in units of one cell.

Neighbouring cells are first pooled into nodes a fraction of a bandwidth wide. A point then
sees a fixed number of nodes, so the cost does not depend on the bandwidth.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.linalg import Inverse, add_diagonal, hankel, invert, sandwich
from ..core.reductions import total, totals
from ..core.tables import join_table, layout_of, split_table, stack_few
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
        return total(inverse.matrix[..., None] * stacked, 2).reshape(target.shape), inverse

    def covariance(self, degree: int, inverse: Inverse) -> Array:
        return sandwich(inverse.matrix, hankel(self.meat, degree + 1))


def moments(
    cells: Cells,
    at: Array,
    bandwidth: Array,
    degree: int,
    *,
    exact: bool,
    window: Window = GAUSSIAN,
) -> Moments:
    """The moments at some places: to a fraction of a standard error, or `exact` for readers."""
    count = len(cells.place)
    fineness, radius = (12, 5.5) if exact else (4, 3.5)
    group = jnp.ceil(lax.stop_gradient(bandwidth) * window.deviation / fineness).clip(1, count)
    half = math.ceil(fineness * min(radius, 1 / window.deviation if window != GAUSSIAN else radius))
    first = jnp.argmax(cells.weight > 0)

    def node(place: Array) -> Array:
        return jnp.floor((place - first) / group).clip(-1, count).astype(jnp.int32)

    home = node(jnp.arange(count) + 0.5).clip(0)

    own = jnp.abs(cells.information[:, 0, 0])
    along, across = totals(own * cells.weight, cells.weight**2)
    pull = own + 1e-6 * ratio(along, across, 1.0) * cells.weight
    edge = first + group * np.arange(count + 1)
    linear = {"weight": cells.weight, "information": cells.information, "target": cells.target}
    quadratic = {"weight_squared": cells.weight_squared, "meat": cells.meat}
    parts = [pull, pull * (cells.place - first - group * home), *linear.values()]
    parts += quadratic.values() if exact else []
    table = jax.ops.segment_sum(join_table(parts), home, count + 1, mode="promise_in_bounds")
    places = edge + ratio(table[:, 1], table[:, 0])

    # The last node is empty, and stands for all that lies beyond the ends.
    near = node(at)[:, None] + np.arange(-half, half + 1, dtype=np.int32)[None]
    near = jnp.where((near >= 0) & (near < count), near, count)
    seen = jnp.moveaxis(table.at[near, 2:].get(mode="promise_in_bounds"), 2, 1)
    distance = places.at[near].get(mode="promise_in_bounds") - at[:, None]
    distance = (distance * (1 / bandwidth)).clip(-10, 10)[:, None]
    kernel = window.weight(distance)

    def summed(fields: dict[str, Array], terms: Array) -> dict[str, Array]:
        sums = stack_few(totals(*powers(distance, terms, 2 * degree + 1)), 1)
        split = split_table(sums.reshape(-1, sums.shape[2]), layout_of(fields))
        return {k: v.reshape(*sums.shape[:2], *v.shape[1:]) for k, v in split.items()}

    width = sum(values[0].size for values in linear.values())
    sums = summed(linear, seen[:, :width] * kernel)
    # Only readers need the sums that give a variance.
    sums |= (
        summed(quadratic, seen[:, width:] * kernel**2)
        if exact
        else dict.fromkeys(quadratic, sums["weight"])
    )
    return Moments(**sums | {name: sums[name][:, 0] for name in ("weight", "weight_squared")})


def fill_between(values: Array, known: Array, beyond: float | None = None) -> Array:
    """Rows that are not known, interpolated from those that are, and constant beyond them."""
    index = jnp.arange(len(known), dtype=jnp.int32)
    before = lax.cummax(jnp.where(known, index, -1))
    after = lax.cummin(jnp.where(known, index, len(known)), reverse=True)
    within = (before >= 0) & (after < len(known))
    before, after = (
        jnp.where(before < 0, after, before),
        jnp.where(after == len(known), before, after),
    )
    share = ratio((index - before).astype(values.dtype), (after - before).astype(values.dtype))
    low, high = values.at[before].get(mode="clip"), values.at[after].get(mode="clip")
    filled = low + share[:, None] * (high - low)
    return filled if beyond is None else jnp.where(within[:, None], filled, beyond)
