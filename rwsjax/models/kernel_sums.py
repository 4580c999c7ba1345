"""A kernel model's sums at every grid point: row by row, or through nodes for large batches."""

from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.chunks import sum_in_chunks
from ..core.control import rarely
from ..core.equation import net_response
from ..core.linalg import hankel
from ..core.model import Memory
from ..core.reductions import totals
from ..core.rows import Rows
from ..core.scale import log_residuals
from ..core.sums import Sums
from ..core.tables import stack_few
from ..smoothing import spreading
from ..smoothing.windows import GAUSSIAN, WINDOWS, powers

if TYPE_CHECKING:
    from .kernel import Kernel

_CHUNK = 384
_FEW = 256
"""Up to this many rows are no more work than the nodes near a grid point."""
_MANY = 2500
"""Solves are rare, so for them the nodes repay their compilation only beyond this."""
_MARGIN = 5
"""Stretches beyond each end of the domain. Rows further out have no kernel weight."""


def kernel_sums(
    model: "Kernel", memory: Memory, point: Array, rows: Rows, bandwidth: Array | None, stored: bool
) -> Sums:
    """With no `bandwidth`, each row has its own."""
    unit = jnp.where(memory.setup["unit"] == 0, 1, memory.setup["unit"])

    def by_row() -> Sums:
        def add_up(part: Rows) -> Sums:
            own = part.bandwidth if bandwidth is None else bandwidth
            assert own is not None
            return _by_row(model, memory, point, part, own, unit, stored)

        return sum_in_chunks(add_up, rows, _CHUNK)

    spreads = model.equation.linear and model.window == "gaussian" and not model.features
    if bandwidth is not None and spreads and len(rows) > (_FEW if stored else _MANY):
        by_node = _by_node(model, point, rows, jnp.maximum(bandwidth, model.spacing), unit)
        return rarely(~(bandwidth >= model.spacing), by_row, by_node)
    return by_row()


def _sites(model: "Kernel") -> Array:
    return jnp.asarray(np.arange(model.points) * model.spacing)


def _by_row(
    model: "Kernel",
    memory: Memory,
    point: Array,
    rows: Rows,
    bandwidth: Array,
    unit: Array,
    stored: bool,
) -> Sums:
    order, size, side = model.degree + 1, model.equation.size, model.side
    design = memory.frame.design(rows.z, len(rows))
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
        """The block matrix for a size × size term, given entry by entry."""
        blocks = moments(values, t, 2 * order - 1, pairs).reshape(-1, side, side, size, size)
        return hankel(blocks.swapaxes(2, 3).reshape(len(blocks), side * size, -1), order)

    def at_site(site: Array, coefficients: Array, scale: Array) -> Sums:
        distance = offsets - site
        window = WINDOWS[model.window].weight(distance * (1 / bandwidth))
        near = replace(rows, weight=rows.weight * window * (unit / bandwidth))
        weight, own = near.weight, near.own_weight
        t = distance.clip(-9 * bandwidth, 9 * bandwidth)[:, None] * (1 / unit)
        lines = coefficients.reshape(order, side, size)
        theta, *lower = (design @ line if model.features else line[0] for line in lines[::-1])
        for line in lower:
            theta = jnp.atleast_2d(theta) * t + jnp.atleast_2d(line)
        score, slope = model.terms_at(memory, theta, near, scale, stored)
        scores, entries = [weight * score[:, a] for a in range(size)], list(np.ndindex(size, size))
        sums = {
            "score": moments(scores, t[:, 0], order, design).ravel(),
            "information": matrix([weight * slope[:, a, b] for a, b in entries], t[:, 0]),
            "meat": matrix([scores[a] * own * score[:, b] for a, b in entries], t[:, 0]),
            "weight": weight.sum(),
            "weight_squared": (weight * own).sum(),
            "bandwidth_squared": (weight * (bandwidth / unit) ** 2).sum(),
        }
        if model.equation.scaled:
            logs = log_residuals(theta[..., 0], near, scale)
            sums |= {"spread": (weight * logs).sum(), "spread_weight": sums["weight"]}
        return sums

    return jax.vmap(at_site)(
        _sites(model), point, memory.setup.get("scale", jnp.ones(model.points))
    )


def _by_node(model: "Kernel", point: Array, rows: Rows, bandwidth: Array, unit: Array) -> Sums:
    """The same sums for the mean, whose U is a polynomial in x at every grid point."""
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

    shares = sum_in_chunks(spread, rows, 2048)
    shares = jnp.concatenate([shares, shares[:2]]) if rows.plain else shares

    # Each grid point sees only the stretches within the margin of its own.
    sites = _sites(model)
    near = jnp.floor(sites / width).astype(jnp.int32)[:, None] + jnp.arange(2 * _MARGIN + 1)[None]
    seen = shares.at[:, near].get(mode="promise_in_bounds")
    w, wr, wrwr, ww, wwr = seen.reshape(len(seen), model.points, -1)
    places = (near[..., None] - _MARGIN + spreading.PLACES[None, None]) * width
    distance = places.reshape(w.shape) - sites[:, None]
    kernel, t = GAUSSIAN.weight(distance / bandwidth) * (unit / bandwidth), distance / unit
    fitted = sum(term * point[:, k, None] for k, term in enumerate(powers(t, 1 + 0 * t, order)))
    gap = fitted - jnp.repeat(level[near], spreading.NODES, 1)
    count = 2 * order - 1
    linear = totals(*powers(t, kernel * w, count), *powers(t, kernel * (wr - gap * w), order))
    squares = kernel**2 * (wrwr + gap * (gap * ww - 2 * wwr))
    weight_squared, *meat = totals(kernel**2 * ww, *powers(t, squares, count))
    return {
        "score": stack_few(linear[count:], 1),
        "information": hankel(stack_few(linear[:count], 1)[..., None, None], order),
        "meat": hankel(stack_few(meat, 1)[..., None, None], order),
        "weight": linear[0],
        "weight_squared": weight_squared,
        "bandwidth_squared": linear[0] * (bandwidth / unit) ** 2,
    }
