"""Choosing a bandwidth by leave-one-out cross-validation, from sums over cells."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.control import repeat
from ..core.equation import Equation, row_terms
from ..core.frame import Frame
from ..core.linalg import apply, diagonal
from ..core.reductions import count, extremes, weigh
from ..core.rows import Rows
from ..core.scale import first_scale
from ..core.tree import ratio, real
from .local import Cells, nodes_near
from .windows import GAUSSIAN, Window


class Evidence(NamedTuple):
    """Cells, with each one's θ (cells × size) and what moves its meat from there."""

    cells: Cells
    centre: Array
    cross: Array
    square: Array


def risk(
    evidence: Evidence,
    bandwidth: Array,
    degree: int,
    window: Window = GAUSSIAN,
    caution: float = 1,
    judges: Array | None = None,
) -> tuple[Array, Array]:
    """For each component: the leave-one-out loss up to a constant, and the dispersion.

    `caution` multiplies the price of each degree of freedom. Only the cells in `judges` count.
    """
    cells, centre = evidence.cells, evidence.centre
    size = centre.shape[1]
    local = nodes_near(cells, cells.place, bandwidth, exact=False, window=window).moments(degree)
    coefficients, inverse = local.fit(degree)
    occupied = (cells.weight > 0)[:, None]
    step = jnp.where(occupied, coefficients[:, 0, :, 0] - centre, 0)
    score = cells.target[..., 0] - apply(cells.information, centre)
    information = diagonal(cells.information)
    summed = partial(weigh, occupied[:, 0].astype(centre.dtype))
    loss = jnp.sign(summed(information))[None] * step * (information * step - 2 * score)
    meat = jnp.maximum(
        diagonal(cells.meat) + step * (step * evidence.square - 2 * evidence.cross), 0
    )

    influence = jnp.where(occupied, jnp.abs(diagonal(inverse.matrix)[:, :size]), 0)
    rows = (ratio(cells.weight, cells.weight_squared) * cells.weight)[:, None]
    freedom = influence * jnp.abs(information)
    leverage = ratio(freedom, rows)
    spare = 1 - ratio(summed(freedom), summed(rows))
    dispersion = ratio(summed(meat), jnp.abs(summed(information)) * jnp.maximum(spare, 0.1))
    # A lone row's own residual says nothing of its noise, so the overall noise stands in.
    mild = jnp.minimum(leverage, 0.5)
    price = influence * meat * (2 - mild) / (1 - mild) ** 2
    price += 4 * (leverage - mild) * rows * dispersion[None]
    judged = summed((loss + caution * price) * (1 if judges is None else judges[:, None]))
    return jnp.where(spare > 0.5, judged, jnp.inf), dispersion


def bulk(cells: Cells) -> Array:
    """The cells but for long thin tails, whose few noisy rows would widen every window."""
    share = jnp.cumsum(cells.weight)
    share = ratio(share, share[-1])
    first, last = count(share < 0.005, share < 0.995)
    index, margin = jnp.arange(len(share)), (last - first) // 50 + 1
    return ((index >= first - margin) & (index <= last + margin)) | (last - first < 8)


def search(
    risks: Callable[[Array], tuple[Array, Array]],
    cells: Cells,
    floor: Array,
    *,
    rough: bool = False,
) -> Array:
    """The bandwidth with the least risk: a coarse scan in log h, then halving steps.

    Components count in units of their dispersions, which are at least `floor`.
    """
    occupied = cells.weight > 0
    first, last = extremes(cells.place, occupied)
    span = jnp.maximum(last - first, 2)
    # At a fifth of the gap between distinct values, each is fitted alone already.
    low = jnp.log(
        jnp.maximum(0.7, span / jnp.maximum(count(occupied)[0] - 1, 1).astype(span.dtype) / 5)
    )
    high = jnp.log(span)
    coarse, halvings = (7, 1) if rough else (12, 3)
    stride = (high - low) / (coarse - 1)
    trials = coarse + 2 * halvings

    def best(tried: Array, losses: Array, dispersions: Array) -> Array:
        unit = jnp.take_along_axis(dispersions, losses.argmin(0)[None], 0)
        scaled = ratio(losses, jnp.maximum(unit, floor[None]), losses).sum(1)
        scaled = jnp.where(jnp.isnan(scaled), jnp.inf, scaled)
        return jnp.where(jnp.isfinite(scaled.min()), tried[jnp.argmin(scaled - 1e-3 * tried)], high)

    def attempt(k: Array, seen: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        halving, side = jnp.divmod(k - coarse, 2)
        nudge = stride * (2 * side - 1) * 0.5 ** (halving + 1).astype(stride.dtype)
        guess = jnp.where(k < coarse, low + k * stride, (best(*seen) + nudge).clip(low, high))
        loss, dispersion = risks(jnp.exp(guess))
        return seen[0].at[k].set(guess), seen[1].at[k].set(loss), seen[2].at[k].set(dispersion)

    unseen = jnp.full((trials, len(floor)), jnp.inf, real())
    return jnp.exp(best(*repeat(attempt, (jnp.zeros(trials), unseen, unseen), trials)))


def cross_validated(
    equation: Equation, rows: Rows, most: int, frame: Frame, degree: int, window: Window = GAUSSIAN
) -> Array:
    """The bandwidth for smoothing the rows' scores at a constant θ. 0 if x is constant.

    For the mean and the GLMs, those scores are y up to a shift and a scale. At `most` so many
    rows are live.
    """
    rows, equation, frame = lax.stop_gradient((rows, equation, frame))
    many = 256 if most <= 2000 else 1024
    start = equation.start(rows).reshape(equation.size)
    width = 6 * first_scale(start[0], rows) if equation.scaled else 1.0
    score = row_terms(equation, start, rows, width)[0]
    score = (frame.design(rows.z, len(rows))[:, :, None] * score[:, None]).reshape(len(rows), -1)

    low, high = extremes(rows.place, rows.live)
    cell = (high - low) / many
    place = jnp.where(rows.live, ratio(rows.place - low, cell), 0)
    index = place.astype(jnp.int32).clip(0, many - 1)
    w = rows.weight[:, None]
    columns = [w, w**2, w * (place - index)[:, None], w * score, w**2 * score, (w * score) ** 2]
    table = jax.ops.segment_sum(jnp.concatenate(columns, 1), index, many).T
    weight, squared, targets = table[0], table[1], table[3:].reshape(3, -1, many, 1)
    centres = jnp.arange(many) + ratio(table[2], weight, 0.5)

    def evidence(target: Array, cross: Array, meat: Array) -> Evidence:
        cells = Cells(
            centres, weight, squared, weight[:, None, None], target[..., None], meat[..., None]
        )
        return Evidence(cells, jnp.zeros((many, 1)), cross, squared[:, None])

    def risks(bandwidth: Array) -> tuple[Array, Array]:
        wide = bandwidth / window.deviation
        loss, dispersion = jax.vmap(lambda *a: risk(evidence(*a), wide, degree, window))(*targets)
        return loss[:, 0], dispersion[:, 0]

    floor = 1e3 * jnp.finfo(real()).eps * ratio(targets[2].sum((1, 2)), weight.sum())
    chosen = search(risks, evidence(*targets[:, 0]).cells, floor) * cell / window.deviation
    return jnp.where(cell > 0, chosen, 0)
