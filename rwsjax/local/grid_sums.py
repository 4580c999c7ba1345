"""A grid's sums at every point: row by row, or through nodes for the mean of many rows."""

from dataclasses import replace
from itertools import chain

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.linalg import hankel
from ..backend.trees import pytree
from ..backend.xla import reductions
from ..backend.xla.control import rarely
from ..backend.xla.reductions import stack_few, totals
from ..engine.chunks import sum_in_chunks
from ..engine.layout import Statistics
from ..engine.sums import RegressionSums, SampleSize, summed
from ..equations.base import net_response, row_terms
from ..equations.scale import log_residuals, widths
from ..rows.rows import Rows
from . import spreading
from .grid_layout import GridLayout
from .windows import CUTOFF, GAUSSIAN, WINDOWS, powers

_CHUNK, _NODE_CHUNK = 256, 2048
"""The rows whose products with the grid, and with the nodes, fit in the processor's cache."""

_MARGIN = 5
"""The stretches beyond each end of the domain. Rows further out have no kernel weight."""


@pytree
class GridSums(RegressionSums):
    """The sums at each grid point, in which a row's weight is multiplied by its kernel weight."""

    weight: Array = summed()
    weight_squared: Array = summed(power=2)
    bandwidth_squared: Array = summed()
    """Σw·(h/unit)²."""
    linear_score: Array = summed()
    """These three are the two-step method's sums for β, about the last β, with no kernel weight."""
    linear_information: Array = summed()
    linear_meat: Array = summed(power=2)


def unit_of(stats: Statistics) -> Array:
    """Returns the unit of distance, which is 1 before any rows have come."""
    return jnp.where(stats.tuning.unit == 0, 1, stats.tuning.unit)


def sum_at_grid(
    grid: GridLayout, stats: Statistics, rows: Rows, size: SampleSize, stored: bool
) -> GridSums:
    """Implements `Layout.sums`."""
    bandwidth, stamped = grid.bandwidth(stats, size), grid.stamp(stats, size) is not None

    def of_chunk(part: Rows) -> GridSums:
        own = part.bandwidth if stamped and part.bandwidth is not None else bandwidth
        return _by_row(grid, stats, part, own, stored)

    spreads = grid.equation.linear and grid.window == "gaussian" and not (grid.features or stamped)
    if not spreads or len(rows) <= _CHUNK:
        return sum_in_chunks(of_chunk, rows, _CHUNK)
    by_node = _by_node(grid, stats, rows, jnp.maximum(bandwidth, grid.spacing))
    return rarely(
        ~(bandwidth >= grid.spacing), lambda: sum_in_chunks(of_chunk, rows, _CHUNK), by_node
    )


def _sites(grid: GridLayout) -> Array:
    return jnp.asarray(np.arange(grid.points) * grid.spacing)


def _by_row(
    grid: GridLayout, stats: Statistics, rows: Rows, bandwidth: Array, stored: bool
) -> GridSums:
    """Returns the sums from every row's terms at every grid point."""
    like, unit = stats.sums, unit_of(stats)
    order, dimension, side = grid.degree + 1, grid.equation.dimension, grid.side
    design = stats.whitening.design(rows.z, len(rows))
    pairs = (design[:, :, None] * design[:, None]).reshape(len(rows), -1)
    offsets = rows.place - grid.domain[0]

    def moments(
        groups: list[tuple[list[Array], int, Array]], t: Array, *plain: Array
    ) -> list[Array]:
        """Returns Σ value·tᵏ·column for k under `count`, as count × columns × values, for each
        group of values, count and columns; and then the sum of each `plain` value."""
        planes = [[p for v in values for p in powers(t, v, count)] for values, count, _ in groups]
        if grid.features:
            sums = [jnp.stack(own) @ group[2] for own, group in zip(planes, groups, strict=True)]
            rest = iter(totals(*plain))
        else:
            rest = iter(totals(*chain(*planes, plain)))
            sums = [jnp.stack([next(rest) for _ in own]) for own in planes]
        shaped = (v.reshape(len(g[0]), g[1], -1) for v, g in zip(sums, groups, strict=True))
        return [*(v.transpose(1, 2, 0) for v in shaped), *rest]

    def as_matrix(sums: Array) -> Array:
        blocks = sums.reshape(-1, side, side, dimension, dimension).swapaxes(2, 3)
        return hankel(blocks.reshape(len(blocks), side * dimension, -1), order)

    def at_site(site: Array, coefficients: Array, scale: Array) -> GridSums:
        """Returns the sums at one grid point, whose local polynomial has these `coefficients`."""
        distance = offsets - site
        window = WINDOWS[grid.window].weight(distance * (1 / bandwidth))
        near = replace(rows, weight=reductions.stored(rows.weight * window * (unit / bandwidth)))
        weight, own = near.weight, near.own_weight
        t = distance.clip(-CUTOFF * bandwidth, CUTOFF * bandwidth)[:, None] * (1 / unit)
        lines = coefficients.reshape(order, side, dimension)
        theta, *lower = (design @ line if grid.features else line[0] for line in lines[::-1])
        for line in lower:
            theta = jnp.atleast_2d(theta) * t + jnp.atleast_2d(line)
        width, broad = widths(grid.equation, scale, stats.tuning.rows, grid.complexity)
        score, slope = row_terms(grid.equation, theta, near, width, broad if stored else None)
        scores, entries = list(weight * score.T), list(np.ndindex(dimension, dimension))
        groups = [
            (scores, order, design),
            ([weight * slope[:, a, b] for a, b in entries], 2 * order - 1, pairs),
            ([scores[a] * own * score[:, b] for a, b in entries], 2 * order - 1, pairs),
        ]
        plain = [weight, weight * own, weight * (bandwidth / unit) ** 2]
        plain += [] if scale is None else [weight * log_residuals(theta[..., 0], near, scale)]
        score, information, meat, total, squared, mixed, *logs = moments(groups, t[:, 0], *plain)
        sums = like.only(
            score=score.ravel(),
            information=as_matrix(information),
            meat=as_matrix(meat),
            weight=total,
            weight_squared=squared,
            bandwidth_squared=mixed,
        )
        return replace(sums, log_residuals=logs[0], log_residual_weight=total) if logs else sums

    return jax.vmap(at_site)(_sites(grid), stats.centre, stats.tuning.scale)


def _by_node(grid: GridLayout, stats: Statistics, rows: Rows, bandwidth: Array) -> GridSums:
    """Returns the same sums for the mean, whose U is a polynomial in x at every grid point."""
    point, unit = stats.centre, unit_of(stats)
    order, width = grid.degree + 1, spreading.WIDTH * lax.stop_gradient(bandwidth)
    stretches = grid.points // spreading.WIDTH + 2 * _MARGIN + 2
    # Residuals from a level near each stretch's curve keep the digits of the meat.
    middle = (jnp.arange(stretches) + 0.5 - _MARGIN) * width / grid.spacing
    level = lax.stop_gradient(
        point[jnp.round(middle).clip(0, grid.points - 1).astype(jnp.int32), 0]
    )

    def spread(rows: Rows) -> Array:
        place = (rows.place - grid.domain[0]) / width + _MARGIN
        near = rows.live & (place >= 0) & (place < stretches)
        place, w = jnp.where(near, place, 0), jnp.where(near, rows.weight, 0)
        residual, own = net_response(rows) - level[place.astype(jnp.int32)], rows.own_weight
        wr = w * residual
        values = [w, wr, wr * own * residual] + ([] if rows.plain else [w * own, wr * own])
        return spreading.spread(place, values, stretches)

    shares = sum_in_chunks(spread, rows, _NODE_CHUNK)
    shares = jnp.concatenate([shares, shares[:2]]) if rows.plain else shares

    # Each grid point sees only the stretches within the margin of its own.
    sites = _sites(grid)
    near = jnp.floor(sites / width).astype(jnp.int32)[:, None] + jnp.arange(2 * _MARGIN + 1)[None]
    seen = shares.at[:, near].get(mode="promise_in_bounds")
    w, wr, wrwr, ww, wwr = seen.reshape(len(seen), grid.points, -1)
    places = (near[..., None] - _MARGIN + spreading.PLACES[None, None]) * width
    distance = places.reshape(w.shape) - sites[:, None]
    kernel, t = GAUSSIAN.weight(distance / bandwidth) * (unit / bandwidth), distance / unit
    fitted = sum(
        term * point[:, k, None] for k, term in enumerate(powers(t, jnp.ones_like(t), order))
    )
    gap = fitted - jnp.repeat(level[near], spreading.NODES, 1)
    count = 2 * order - 1
    linear = totals(*powers(t, kernel * w, count), *powers(t, kernel * (wr - gap * w), order))
    squares = kernel**2 * (wrwr + gap * (gap * ww - 2 * wwr))
    weight_squared, *meat = totals(kernel**2 * ww, *powers(t, squares, count))
    return stats.sums.only(
        score=stack_few(linear[count:], 1),
        information=hankel(stack_few(linear[:count], 1)[..., None, None], order),
        meat=hankel(stack_few(meat, 1)[..., None, None], order),
        weight=linear[0],
        weight_squared=weight_squared,
        bandwidth_squared=linear[0] * (bandwidth / unit) ** 2,
    )
