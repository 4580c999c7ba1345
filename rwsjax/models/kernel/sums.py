"""A kernel model's sums at every grid point: row by row, or through nodes for large batches."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...data.chunks import sum_in_chunks
from ...data.rows import Rows
from ...estimation.equation import net_response, row_terms
from ...estimation.sample_size import SampleSize
from ...estimation.scale import log_residuals
from ...estimation.statistics import Statistics
from ...numerics.linalg import hankel
from ...numerics.xla.control import either
from ...numerics.xla.reductions import totals
from ...numerics.xla.stacks import stack_few
from ...numerics.xla.stages import stage
from ...smoothing import spreading
from ...smoothing.windows import CUTOFF, GAUSSIAN, WINDOWS, powers
from .grid import Grid, KernelTuning, LocalSums, unit_of

_CHUNK = 384
"""The rows whose products with the grid fit in the processor's cache."""
_NODE_CHUNK = 2048
"""The same for their products with the nodes."""
_FEW = 256
"""Up to this many rows are no more work than the nodes near a grid point."""
_MARGIN = 5
"""Stretches beyond each end of the domain. Rows further out have no kernel weight."""


def kernel_sums(
    model: Grid, stats: Statistics, point: Array, rows: Rows, size: SampleSize, stored: bool
) -> LocalSums:
    """A driver."""
    by_row = partial(_by_rows, model, stats, point, rows, size, stored)
    spreads = model.equation.linear and model.window == "gaussian" and not model.features
    if model.stamps or not spreads or len(rows) <= _FEW:
        return by_row()
    by_node = partial(_by_node, model, stats, point, rows, size)
    return either(_is_narrow(model, stats.tuning, size), by_row, by_node)


@stage(light=True)
def _is_narrow(model: Grid, tuning: KernelTuning, size: SampleSize) -> Array:
    return ~(model.bandwidth(tuning, size) >= model.spacing)


@stage(static=("stored",))
def _by_rows(
    model: Grid, stats: Statistics, point: Array, rows: Rows, size: SampleSize, stored: bool
) -> LocalSums:
    def add_up(part: Rows) -> LocalSums:
        own = part.bandwidth if model.stamps else None
        bandwidth = model.bandwidth(stats.tuning, size) if own is None else own
        return _by_row(model, stats, point, part, bandwidth, unit_of(stats), stored)

    return sum_in_chunks(add_up, rows, _CHUNK)


def _sites(model: Grid) -> Array:
    return jnp.asarray(np.arange(model.points) * model.spacing)


def _by_row(
    model: Grid,
    stats: Statistics,
    point: Array,
    rows: Rows,
    bandwidth: Array,
    unit: Array,
    stored: bool,
) -> LocalSums:
    order, dimension, side = model.degree + 1, model.equation.dimension, model.side
    design = stats.whitening.design(rows.z, len(rows))
    pairs = (design[:, :, None] * design[:, None]).reshape(len(rows), -1)
    offsets = rows.place - model.domain[0]

    def moments(values: list[Array], t: Array, count: int, columns: Array) -> Array:
        """Σ value·tᵏ·column, as count × columns × values. Flat planes are the fastest to sum."""
        planes = [plane for value in values for plane in powers(t, value, count)]
        sums = (
            jnp.stack(planes) @ columns if model.features else jnp.stack([p.sum() for p in planes])
        )
        return sums.reshape(len(values), count, -1).transpose(1, 2, 0)

    def matrix(values: list[Array], t: Array) -> Array:
        """The block matrix for a dimension × dimension term, given entry by entry."""
        blocks = moments(values, t, 2 * order - 1, pairs).reshape(
            -1, side, side, dimension, dimension
        )
        return hankel(blocks.swapaxes(2, 3).reshape(len(blocks), side * dimension, -1), order)

    def at_site(site: Array, coefficients: Array, scale: Array) -> LocalSums:
        distance = offsets - site
        window = WINDOWS[model.window].weight(distance * (1 / bandwidth))
        near = replace(rows, weight=rows.weight * window * (unit / bandwidth))
        weight, own = near.weight, near.own_weight
        t = distance.clip(-CUTOFF * bandwidth, CUTOFF * bandwidth)[:, None] * (1 / unit)
        lines = coefficients.reshape(order, side, dimension)
        theta, *lower = (design @ line if model.features else line[0] for line in lines[::-1])
        for line in lower:
            theta = jnp.atleast_2d(theta) * t + jnp.atleast_2d(line)
        score, slope = row_terms(model.equation, theta, near, *model.widths(stats, scale, stored))
        scores, entries = (
            [weight * score[:, a] for a in range(dimension)],
            list(np.ndindex(dimension, dimension)),
        )
        sums = stats.sums.only(
            score=moments(scores, t[:, 0], order, design).ravel(),
            information=matrix([weight * slope[:, a, b] for a, b in entries], t[:, 0]),
            meat=matrix([scores[a] * own * score[:, b] for a, b in entries], t[:, 0]),
            weight=weight.sum(),
            weight_squared=(weight * own).sum(),
            bandwidth_squared=(weight * (bandwidth / unit) ** 2).sum(),
        )
        if not model.equation.scaled:
            return sums
        logs = (weight * log_residuals(theta[..., 0], near, scale)).sum()
        return replace(sums, log_residuals=logs, log_residual_weight=sums.weight)

    return jax.vmap(at_site)(_sites(model), point, stats.tuning.scale)


@stage
def _by_node(
    model: Grid, stats: Statistics, point: Array, rows: Rows, size: SampleSize
) -> LocalSums:
    """The same sums for the mean, whose U is a polynomial in x at every grid point."""
    bandwidth, unit = (
        jnp.maximum(model.bandwidth(stats.tuning, size), model.spacing),
        unit_of(stats),
    )
    order, width = model.degree + 1, spreading.WIDTH * lax.stop_gradient(bandwidth)
    stretches = model.points // spreading.WIDTH + 2 * _MARGIN + 2
    # Residuals from a level near each stretch's curve keep the digits of the meat.
    middle = (jnp.arange(stretches) + 0.5 - _MARGIN) * width / model.spacing
    level = lax.stop_gradient(
        point[jnp.round(middle).clip(0, model.points - 1).astype(jnp.int32), 0]
    )

    def spread(rows: Rows) -> Array:
        place = (rows.place - model.domain[0]) / width + _MARGIN
        near = rows.live & (place >= 0) & (place < stretches)
        place, w = jnp.where(near, place, 0), jnp.where(near, rows.weight, 0)
        residual, own = net_response(rows) - level[place.astype(jnp.int32)], rows.own_weight
        wr = w * residual
        values = [w, wr, wr * own * residual] + ([] if rows.plain else [w * own, wr * own])
        return spreading.spread(place, values, stretches)

    shares = sum_in_chunks(spread, rows, _NODE_CHUNK)
    shares = jnp.concatenate([shares, shares[:2]]) if rows.plain else shares

    # Each grid point sees only the stretches within the margin of its own.
    sites = _sites(model)
    near = jnp.floor(sites / width).astype(jnp.int32)[:, None] + jnp.arange(2 * _MARGIN + 1)[None]
    seen = shares.at[:, near].get(mode="promise_in_bounds")
    w, wr, wrwr, ww, wwr = seen.reshape(len(seen), model.points, -1)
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
