"""A kernel model's sums at every grid point: row by row, or through nodes for large batches."""

from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.control import fold, rarely
from ..core.equation import net_response
from ..core.linalg import hankel
from ..core.model import Memory
from ..core.rows import Rows, sum_in_chunks
from ..core.scale import log_residuals
from ..core.sums import Sums
from ..smoothing import spreading
from ..smoothing.windows import GAUSSIAN, WINDOWS, powers

if TYPE_CHECKING:
    from .kernel import Kernel

_CHUNK = 384
_MARGIN = 5
"""Stretches beyond each end of the domain. Rows further out have no kernel weight."""


def kernel_sums(
    model: "Kernel", memory: Memory, point: Array, rows: Rows, bandwidth: Array, stored: bool
) -> Sums:
    unit = jnp.where(memory.setup["unit"] == 0, 1, memory.setup["unit"])

    def by_row() -> Sums:
        return sum_in_chunks(
            lambda part: _by_row(model, memory, point, part, bandwidth, unit, stored), rows, _CHUNK
        )

    if (
        model.equation.linear
        and model.window == "gaussian"
        and not model.features
        and len(rows) > 2500
    ):
        narrow = ~(bandwidth >= model.spacing)
        sums = rarely(
            narrow,
            by_row,
            _by_node(model, point, rows, jnp.maximum(bandwidth, model.spacing), unit),
        )
    else:
        sums = by_row()
    return sums | {"bandwidth_squared": sums["weight"] * (bandwidth / unit) ** 2}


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
        window = WINDOWS[model.window].weight((offsets - site) / bandwidth)
        near = replace(rows, weight=rows.weight * window * (unit / bandwidth))
        weight, t = (
            near.weight,
            ((offsets - site).clip(-9 * bandwidth, 9 * bandwidth) / unit)[:, None],
        )
        lines = coefficients.reshape(order, side, size)
        theta, *lower = (design @ line if model.features else line[0] for line in lines[::-1])
        for line in lower:
            theta = jnp.atleast_2d(theta) * t + jnp.atleast_2d(line)
        score, slope = model.terms_at(memory, theta, near, scale, stored)
        scores, entries = [weight * score[:, a] for a in range(size)], list(np.ndindex(size, size))
        sums = {
            "score": moments(scores, t[:, 0], order, design).ravel(),
            "information": matrix([weight * slope[:, a, b] for a, b in entries], t[:, 0]),
            "meat": matrix([scores[a] * scores[b] for a, b in entries], t[:, 0]),
            "weight": weight.sum(),
            "weight_squared": (weight**2).sum(),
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
    per_chunk = _CHUNK // spreading.NODES
    stretches = -(-(model.points // spreading.WIDTH + 2 * _MARGIN + 1) // per_chunk) * per_chunk
    # Residuals from a level near each stretch's curve keep the digits of the meat.
    middle = (jnp.arange(stretches) + 0.5 - _MARGIN) * width / model.spacing
    level = lax.stop_gradient(
        point[jnp.round(middle).clip(0, model.points - 1).astype(jnp.int32), 0]
    )

    def spread(rows: Rows) -> Array:
        place = (rows.place - model.domain[0]) / width + _MARGIN
        near = rows.live & (place >= 0) & (place < stretches)
        place, w = jnp.where(near, place, 0), jnp.where(near, rows.weight, 0)
        wr = w * (net_response(rows) - level[place.astype(jnp.int32)])
        return spreading.spread(
            place, [w, wr, wr * wr] + ([] if rows.plain else [w * w, w * wr]), stretches
        )

    shares = sum_in_chunks(spread, rows, 2048)
    shares = jnp.concatenate([shares, shares[:2]]) if rows.plain else shares
    places = (spreading.node_places(stretches) - _MARGIN) * width
    nodes = jnp.concatenate([shares, places[None], jnp.repeat(level, spreading.NODES)[None]])

    def add_up(nodes: Array) -> Array:
        w, wr, wrwr, ww, wwr, place, level = nodes[:, None]
        distance = (place - _sites(model)[:, None]).clip(-10 * bandwidth, 10 * bandwidth)
        kernel, t = GAUSSIAN.weight(distance / bandwidth) * (unit / bandwidth), distance / unit
        gap = (
            sum(powers(t, jnp.ones_like(t), order)[k] * point[:, k, None] for k in range(order))
            - level
        )
        planes = powers(t, kernel * w, 2 * order - 1) + powers(t, kernel * (wr - gap * w), order)
        planes += powers(t, kernel**2 * (wrwr + gap * (gap * ww - 2 * wwr)), 2 * order - 1)
        return jnp.stack([plane.sum(1) for plane in [*planes, kernel**2 * ww]], 1)

    def add(total: Array, nodes: Array) -> Array:
        return rarely((nodes[0] != 0).any(), lambda: total + add_up(nodes), total)

    chunks = nodes.reshape(len(nodes), -1, _CHUNK).swapaxes(0, 1)
    total = fold(jax.checkpoint(add), jnp.zeros((model.points, 5 * order - 1)), chunks)
    information, score, meat, squared = jnp.split(
        total, [2 * order - 1, 3 * order - 1, 5 * order - 2], 1
    )
    return {
        "score": score,
        "information": hankel(information[..., None, None], order),
        "meat": hankel(meat[..., None, None], order),
        "weight": information[:, 0],
        "weight_squared": squared[:, 0],
    }
