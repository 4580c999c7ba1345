"""Local polynomial fits to the sums that cells of x keep.

Positions and bandwidths are measured in cell widths. Neighbouring cells are first pooled into
nodes, each a fraction of a bandwidth wide. Every point then uses the same number of nodes, so the
cost does not depend on the bandwidth.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.floats import by_precision, ratio
from ..backend.linalg import Inverse, add_diagonal, hankel, invert
from ..backend.xla.reductions import accumulate, join_table, stack_few, total, totals
from ..rows.tables import shapes_in, split_table
from .windows import COLLINEAR, CUTOFF, GAUSSIAN, Window, powers

_ROUGH_NODES, _FINE_NODES = (4, 3.5), (12, 5.5)
"""Each is (nodes per bandwidth, bandwidths covered on each side). The rough setting is accurate to
a fraction of a standard error. The fine one is for the values that users see."""
_WEIGHT_SHARE = 1e-6
"""A node lies at the mean position of its cells, weighted by their information plus this small
share of their weight. The share gives a position to a node that has rows but no information."""


class Cells(NamedTuple):
    """Each cell's linear equation, information·θ = target, and the mean position of its rows.

    The last axis of `target` holds one or more right-hand sides. `sufficient`, if given, holds
    sufficient statistics whose exact score is still to be added to the equation. `weight_squared`
    and `meat` are summed with the squared kernel, and the fit itself needs neither.
    """

    place: Any
    weight: Array
    weight_squared: Any
    information: Array
    target: Array
    meat: Any
    sufficient: Any = None

    def for_fitting(self) -> "Cells":
        """Returns the same cells without the sums that only variances need."""
        return self._replace(weight_squared=None, meat=None)


class Moments(NamedTuple):
    """The kernel-weighted sums around each point, from which its local polynomial is solved.

    With K the kernel and u the distance in bandwidths, entry k of axis 1 is ΣK·uᵏ·information or
    ΣK·uᵏ·target. The others are ΣK·w, ΣK²·w² and ΣK²·meat.
    """

    weight: Array
    weight_squared: Any
    information: Array
    target: Array
    meat: Any

    def fit(self, degree: int, ridge: Array | None = None) -> tuple[Array, Inverse]:
        """Solves each point's local polynomial, with `ridge` added to the information's diagonal.

        Returns the coefficients (points × powers of u × components × targets) and the inverse
        information. A power that the cells cannot determine gets the coefficient 0.
        """
        information = hankel(self.information, degree + 1)
        if ridge is not None:
            information = add_diagonal(information, ridge)
        inverse = invert(information, tolerance=by_precision(**COLLINEAR))
        target = self.target[:, : degree + 1]
        stacked = target.reshape(len(target), 1, -1, target.shape[-1])
        return total(inverse.matrix[..., None] * stacked, 2).reshape(target.shape), inverse


class Nodes(NamedTuple):
    """The nodes near each point: their distances in bandwidths, kernel weights and sums.

    The first axis is for points, and the last for nodes.
    """

    distance: Array
    kernel: Array
    sums: Cells

    def moments(self, degree: int) -> Moments:
        """Sums over the nodes, with the powers 0 to 2·`degree` that a local polynomial needs."""

        def kernel_sums(fields: list[Array], kernel: Array, count: int) -> list[Array]:
            points, nodes = kernel.shape
            flat = jnp.concatenate([field.reshape(points, -1, nodes) for field in fields], 1)
            terms = powers(self.distance[:, None], flat * kernel[:, None], count)
            sums = stack_few(totals(*terms), 1)
            layout = tuple((str(k), field.shape[1:-1]) for k, field in enumerate(fields))
            split = split_table(sums.reshape(-1, sums.shape[2]), layout)
            return [v.reshape(*sums.shape[:2], *v.shape[1:]) for v in split.values()]

        own = self.sums
        weight, information, target = kernel_sums(
            [own.weight, own.information, own.target], self.kernel, 2 * degree + 1
        )
        if own.meat is None:
            return Moments(weight[:, 0], None, information, target, None)
        squared, meat = kernel_sums([own.weight_squared, own.meat], self.kernel**2, 1)
        return Moments(weight[:, 0], squared[:, 0], information, target, meat[:, 0])

    def covariance(self, degree: int, inverse: Inverse) -> Array:
        """Returns the sandwich covariance of each point's coefficients, given the `inverse` that
        `Moments.fit` returned.

        It adds up each node's influence, squared. A sandwich of moments would lose twice as many
        digits, and where x takes few values that can leave a variance negative.
        """
        terms = stack_few(powers(self.distance, self.kernel, degree + 1), 1)
        by_power = inverse.matrix.reshape(*inverse.matrix.shape[:2], degree + 1, -1)
        influence = jnp.einsum("mpks,mkn->mpsn", by_power, terms)
        weighted = total(influence[:, :, :, None] * self.sums.meat[:, None], 2)
        return jnp.einsum("mpsn,mqsn->mpq", weighted, influence)


def nodes_near(
    cells: Cells,
    at: Array,
    bandwidth: Array,
    *,
    exact: bool,
    window: Window = GAUSSIAN,
    widened: Array | None = None,
) -> Nodes:
    """Pools the cells into nodes, and gathers the nodes near each position in `at`.

    Args:
        exact: use fine nodes and keep the sums for variances, as predictions need. Otherwise the
            fit is accurate to a fraction of a standard error.
        widened: a bandwidth for each position, which is at least the common `bandwidth`.
    """
    count = len(cells.place)
    fineness, radius = _FINE_NODES if exact else _ROUGH_NODES
    half = math.ceil(fineness * min(radius, 1 / window.deviation if window != GAUSSIAN else radius))
    first = jnp.argmax(cells.weight > 0)

    def cells_in_a_node(bandwidth: Array) -> Array:
        return jnp.ceil(lax.stop_gradient(bandwidth) * window.deviation / fineness).clip(1, count)

    def node(place: Array, group: Array) -> Array:
        return jnp.floor((place - first) / group).clip(-1, count).astype(jnp.int32)

    own = jnp.abs(cells.information[:, 0, 0])
    own = own if cells.sufficient is None else own + cells.sufficient[:, 1]
    along, across = totals(own * cells.weight, cells.weight**2)
    pull = own + _WEIGHT_SHARE * ratio(along, across, 1.0) * cells.weight
    wanted = (cells if exact else cells.for_fitting())._replace(place=None)
    fields = {name: values for name, values in wanted._asdict().items() if values is not None}

    def pool(group: Array) -> tuple[Array, Array]:
        """Returns the positions and sums of nodes of `group` cells each. An empty node at the end
        stands for everything outside the range."""
        home = node(jnp.arange(count) + 0.5, group).clip(0)
        parts = [pull, pull * (cells.place - first - group * home), *fields.values()]
        table = jax.ops.segment_sum(join_table(parts), home, count + 1, mode="promise_in_bounds")
        return first + group * np.arange(count + 1) + ratio(table[:, 1], table[:, 0]), table[:, 2:]

    # A widened window uses nodes that are 2, 4, ... times as wide, so each size gets a table.
    levels = 1 if widened is None else max(math.ceil(math.log2(count / fineness)), 0) + 1
    groups = cells_in_a_node(bandwidth) * 2.0 ** np.arange(levels)
    places, tables = jax.vmap(pool)(groups)
    level, own_bandwidth = jnp.zeros(len(at), jnp.int32), jnp.broadcast_to(bandwidth, at.shape)
    if widened is not None:
        too_fine = groups[None, :-1] < cells_in_a_node(widened)[:, None]
        level, own_bandwidth = too_fine.sum(1, dtype=jnp.int32), widened

    near = node(at, groups[level])[:, None] + np.arange(-half, half + 1, dtype=np.int32)[None]
    near = jnp.where((near >= 0) & (near < count), near, count) + (count + 1) * level[:, None]
    seen = tables.reshape(-1, tables.shape[2]).at[near].get(mode="promise_in_bounds")
    distance = places.ravel().at[near].get(mode="promise_in_bounds") - at[:, None]
    distance = (distance * (1 / own_bandwidth[:, None])).clip(-CUTOFF - 1, CUTOFF + 1)
    sums = split_table(jnp.moveaxis(seen, 2, 1), shapes_in(fields))
    return Nodes(distance, window.weight(distance), wanted._replace(**sums))


def fill_between(values: Array, known: Array, beyond: float | None = None) -> Array:
    """Fills the rows of `values` that are not `known` by linear interpolation.

    Rows outside the known range get `beyond`, or by default the nearest known row.
    """
    index = jnp.arange(len(known), dtype=jnp.int32)
    before = accumulate(jnp.where(known, index, -1), lax.max)
    after = accumulate(jnp.where(known, index, len(known)), lax.min, reverse=True)
    within = (before >= 0) & (after < len(known))
    before, after = (
        jnp.where(before < 0, after, before),
        jnp.where(after == len(known), before, after),
    )
    share = ratio((index - before).astype(values.dtype), (after - before).astype(values.dtype))
    low, high = values.at[before].get(mode="clip"), values.at[after].get(mode="clip")
    filled = low + share[:, None] * (high - low)
    return filled if beyond is None else jnp.where(within[:, None], filled, beyond)
