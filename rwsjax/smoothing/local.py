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

_QUADRATIC = ("weight_squared", "meat")
"""The sums that take the square of the kernel. Only readers need them."""


class Cells(NamedTuple):
    """Each cell asks that information·θ = target, for one or more targets (last axis).

    If it has `statistics`, their exact score is to be added to that.
    """

    place: Array
    weight: Array
    weight_squared: Array
    information: Array
    target: Array
    meat: Array
    statistics: Array | None = None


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


class Nodes(NamedTuple):
    """What each point sees: distances in bandwidths, kernel weights, and the nodes' sums.

    The first axis is for points, and the last for nodes.
    """

    distance: Array
    kernel: Array
    sums: dict[str, Array]

    def moments(self, degree: int) -> Moments:
        def summed(names: list[str], kernel: Array) -> dict[str, Array]:
            points, nodes = kernel.shape
            flat = jnp.concatenate([self.sums[k].reshape(points, -1, nodes) for k in names], 1)
            terms = powers(self.distance[:, None], flat * kernel[:, None], 2 * degree + 1)
            sums = stack_few(totals(*terms), 1)
            layout = tuple((k, self.sums[k].shape[1:-1]) for k in names)
            split = split_table(sums.reshape(-1, sums.shape[2]), layout)
            return {k: v.reshape(*sums.shape[:2], *v.shape[1:]) for k, v in split.items()}

        sums = summed(["weight", "information", "target"], self.kernel)
        if "meat" in self.sums:
            sums |= summed(list(_QUADRATIC), self.kernel**2)
        else:
            sums |= dict.fromkeys(_QUADRATIC, sums["weight"])
        return Moments(**sums | {name: sums[name][:, 0] for name in ("weight", "weight_squared")})


def nodes_near(
    cells: Cells,
    at: Array,
    bandwidth: Array,
    *,
    exact: bool,
    window: Window = GAUSSIAN,
    widened: Array | None = None,
) -> Nodes:
    """The nodes near some places: to a fraction of a standard error, or `exact` for readers.

    Args:
        widened: each place's own bandwidth, which is at least the common one.
    """
    count = len(cells.place)
    fineness, radius = (12, 5.5) if exact else (4, 3.5)
    half = math.ceil(fineness * min(radius, 1 / window.deviation if window != GAUSSIAN else radius))
    first = jnp.argmax(cells.weight > 0)

    def cells_in_a_node(bandwidth: Array) -> Array:
        return jnp.ceil(lax.stop_gradient(bandwidth) * window.deviation / fineness).clip(1, count)

    def node(place: Array, group: Array) -> Array:
        return jnp.floor((place - first) / group).clip(-1, count).astype(jnp.int32)

    own = jnp.abs(cells.information[:, 0, 0])
    own = own if cells.statistics is None else own + cells.statistics[:, 1]
    along, across = totals(own * cells.weight, cells.weight**2)
    pull = own + 1e-6 * ratio(along, across, 1.0) * cells.weight
    fields = {
        name: values
        for name, values in cells._asdict().items()
        if name != "place" and values is not None and (exact or name not in _QUADRATIC)
    }

    def pooled(group: Array) -> tuple[Array, Array]:
        """Each node's place and sums. The last is empty, and stands for all beyond the ends."""
        home = node(jnp.arange(count) + 0.5, group).clip(0)
        parts = [pull, pull * (cells.place - first - group * home), *fields.values()]
        table = jax.ops.segment_sum(join_table(parts), home, count + 1, mode="promise_in_bounds")
        return first + group * np.arange(count + 1) + ratio(table[:, 1], table[:, 0]), table[:, 2:]

    # A wider window takes nodes of 2, 4, ... times the size.
    levels = 1 if widened is None else max(math.ceil(math.log2(count / fineness)), 0) + 1
    groups = cells_in_a_node(bandwidth) * 2.0 ** np.arange(levels)
    places, tables = jax.vmap(pooled)(groups)
    level, own_bandwidth = jnp.zeros(len(at), jnp.int32), jnp.broadcast_to(bandwidth, at.shape)
    if widened is not None:
        too_fine = groups[None, :-1] < cells_in_a_node(widened)[:, None]
        level, own_bandwidth = too_fine.sum(1, dtype=jnp.int32), widened

    near = node(at, groups[level])[:, None] + np.arange(-half, half + 1, dtype=np.int32)[None]
    near = jnp.where((near >= 0) & (near < count), near, count) + (count + 1) * level[:, None]
    seen = tables.reshape(-1, tables.shape[2]).at[near].get(mode="promise_in_bounds")
    distance = places.ravel().at[near].get(mode="promise_in_bounds") - at[:, None]
    distance = (distance * (1 / own_bandwidth[:, None])).clip(-10, 10)
    sums = split_table(jnp.moveaxis(seen, 2, 1), layout_of(fields))
    return Nodes(distance, window.weight(distance), sums)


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
