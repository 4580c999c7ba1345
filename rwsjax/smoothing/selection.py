"""Choosing a bandwidth by leave-one-out cross-validation, from sums over cells."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..data.rows import Rows
from ..estimation.equation import Equation, row_terms
from ..estimation.scale import first_scale
from ..estimation.whitening import Whitening
from ..numerics.floats import ratio, real
from ..numerics.linalg import apply, diagonal
from ..numerics.xla.control import repeat
from ..numerics.xla.reductions import count, extremes, weigh
from .local import Cells, nodes_near
from .windows import GAUSSIAN, Window

_FINE, _ROUGH = (12, 3), (7, 1)
"""The trials of a search's coarse scan, and its halvings: for a reader, and for a refit."""
_NARROWEST = 0.7
"""In cells. A narrower window sees one cell alone."""
_GAP = 5
"""At the gap between distinct values of x over this, each is fitted alone already."""
_TIE = 1e-3
"""The risk, in dispersions, that a bandwidth e times as wide may add and still win."""
_LONE = 0.5
"""The leverage beyond which a row counts as alone in its window."""
_ENOUGH_SPARE, _LEAST_SPARE = 0.5, 0.1
"""The share of the rows that a fit must leave free to be a candidate, and to have a dispersion."""
_TAIL, _MARGINS, _FEW_CELLS = 0.005, 50, 8
"""Trimming drops this share of the weight at each end, beyond a margin of the rest's range over
the second number, unless the rest has under so many cells."""
_CELLS, _MANY_ROWS = (256, 1024), 2000
"""Rows are cross-validated in so many cells: the second for more rows than this."""
_WIDE = 6
"""In scales. A robust U at a constant θ must be this wide to see the curve."""
_ROUNDINGS = 1e3
"""The dispersion counts as at least so many roundings of the mean square."""


class Evidence(NamedTuple):
    """Cells, with each one's θ (cells × size) and what moves its meat from there."""

    cells: Cells
    centre: Array
    cross: Array | float
    square: Array | float


def risk(
    evidence: Evidence,
    bandwidth: Array,
    degree: int,
    window: Window = GAUSSIAN,
    gamma: float = 1,
    counted: Array | None = None,
) -> tuple[Array, Array]:
    """For each component: the leave-one-out loss up to a constant, and the dispersion.

    GCV's `gamma` multiplies the price of each degree of freedom. Only the `counted` cells count.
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
    df = influence * jnp.abs(information)
    leverage = ratio(df, rows)
    spare = 1 - ratio(summed(df), summed(rows))
    dispersion = ratio(
        summed(meat), jnp.abs(summed(information)) * jnp.maximum(spare, _LEAST_SPARE)
    )
    # A lone row's own residual says nothing of its noise, so the overall noise stands in.
    mild = jnp.minimum(leverage, _LONE)
    price = influence * meat * (2 - mild) / (1 - mild) ** 2
    price += 4 * (leverage - mild) * rows * dispersion[None]
    judged = summed((loss + gamma * price) * (1 if counted is None else counted[:, None]))
    return jnp.where(spare > _ENOUGH_SPARE, judged, jnp.inf), dispersion


def trimmed(cells: Cells) -> Array:
    """The cells but for long thin tails, whose few noisy rows would widen every window."""
    share = jnp.cumsum(cells.weight)
    share = ratio(share, share[-1])
    first, last = count(share < _TAIL, share < 1 - _TAIL)
    index, margin = jnp.arange(len(share)), (last - first) // _MARGINS + 1
    return ((index >= first - margin) & (index <= last + margin)) | (last - first < _FEW_CELLS)


def search(
    risks: Callable[[Array], tuple[Array, Array]],
    cells: Cells,
    floor: Array,
    *,
    rough: Any = False,
) -> Array:
    """The bandwidth with the least risk: a coarse scan in log h, then halving steps.

    Components count in units of their dispersions, which are at least `floor`.
    """
    occupied = cells.weight > 0
    first, last = extremes(cells.place, occupied)
    span = jnp.maximum(last - first, 2)
    low = jnp.log(
        jnp.maximum(
            _NARROWEST, span / jnp.maximum(count(occupied)[0] - 1, 1).astype(span.dtype) / _GAP
        )
    )
    high = jnp.log(span)
    coarse, halvings = (jnp.where(rough, *pair) for pair in zip(_ROUGH, _FINE, strict=True))
    stride, trials = (high - low) / (coarse - 1), _FINE[0] + 2 * _FINE[1]

    def best(tried: Array, losses: Array, dispersions: Array) -> Array:
        unit = jnp.take_along_axis(dispersions, losses.argmin(0)[None], 0)
        scaled = ratio(losses, jnp.maximum(unit, floor[None]), losses).sum(1)
        scaled = jnp.where(jnp.isnan(scaled), jnp.inf, scaled)
        return jnp.where(jnp.isfinite(scaled.min()), tried[jnp.argmin(scaled - _TIE * tried)], high)

    def attempt(k: Array, seen: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        halving, side = jnp.divmod(k - coarse, 2)
        nudge = stride * (2 * side - 1) * 0.5 ** (halving + 1).astype(stride.dtype)
        guess = jnp.where(k < coarse, low + k * stride, (best(*seen) + nudge).clip(low, high))
        loss, dispersion = risks(jnp.exp(guess))
        return seen[0].at[k].set(guess), seen[1].at[k].set(loss), seen[2].at[k].set(dispersion)

    unseen = jnp.full((trials, len(floor)), jnp.inf, real())
    return jnp.exp(
        best(*repeat(attempt, (jnp.zeros(trials), unseen, unseen), coarse + 2 * halvings))
    )


def cross_validated(
    equation: Equation,
    rows: Rows,
    most: int,
    whitening: Whitening,
    degree: int,
    window: Window = GAUSSIAN,
) -> Array:
    """The bandwidth for smoothing the rows' scores at a constant θ. 0 if x is constant.

    For the mean and the GLMs, those scores are y up to a shift and a scale. At `most` so many
    rows are live.
    """
    rows, equation, whitening = lax.stop_gradient((rows, equation, whitening))
    many = _CELLS[most > _MANY_ROWS]
    start = equation.start(rows).reshape(equation.dimension)
    width = _WIDE * first_scale(start[0], rows) if equation.scaled else 1.0
    score = row_terms(equation, start, rows, width)[0]
    score = (whitening.design(rows.z, len(rows))[:, :, None] * score[:, None]).reshape(
        len(rows), -1
    )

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

    floor = _ROUNDINGS * jnp.finfo(real()).eps * ratio(targets[2].sum((1, 2)), weight.sum())
    chosen = search(risks, evidence(*targets[:, 0]).cells, floor) * cell / window.deviation
    return jnp.where(cell > 0, chosen, 0)
