"""Choosing a bandwidth by leave-one-out cross-validation, from sums over cells."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..backend.floats import ratio, real
from ..backend.linalg import apply, diagonal
from ..backend.xla.control import repeat
from ..backend.xla.reductions import accumulate, count, extremes, weigh
from ..engine.whitening import Whitening
from ..equations.base import Equation, row_terms
from ..equations.scale import first_scale
from ..rows.rows import Rows
from .local import Cells, nodes_near
from .windows import GAUSSIAN, Window

_FINE, _ROUGH = (12, 3), (7, 1)
"""Each is (bandwidths in the coarse scan, halvings of the step after it). The fine search is for
predictions, and the rough one for refits."""
_NARROWEST = 0.7
"""The smallest bandwidth tried, in cells. A narrower window covers only one cell."""
_GAP_DIVISOR = 5
"""The smallest bandwidth tried is also at least the mean gap between occupied cells divided by
this. By then, each distinct x is already fitted on its own."""
_TIE_BREAK = 1e-3
"""Near ties go to the wider bandwidth: this times log h is subtracted from the risk, which is
measured in dispersions."""
_LONE_LEVERAGE = 0.5
"""A row with a higher leverage than this is treated as alone in its window."""
_ENOUGH_SPARE, _LEAST_SPARE = 0.5, 0.1
"""Limits on 1 − df/n, the share of the rows that a fit leaves for residuals. A bandwidth must leave
more than `_ENOUGH_SPARE`. In the dispersion, the share counts as at least `_LEAST_SPARE`."""
_TAIL, _MARGIN_DIVISOR, _FEW_CELLS = 0.005, 50, 8
"""`trim_tails` drops the share `_TAIL` of the weight at each end, and then gives back a margin: the
remaining range over `_MARGIN_DIVISOR`. It drops nothing if that range is under `_FEW_CELLS`."""
_CELLS, _MANY_ROWS = (256, 1024), 2000
"""`cross_validate_rows` uses `_CELLS[0]` cells, or `_CELLS[1]` for more than `_MANY_ROWS` rows."""
_ROBUST_WIDTH = 6
"""The width of a robust U in `cross_validate_rows`, in residual scales. The scores are taken at a
constant θ, so a narrower U would clip away the shape of the curve."""
_ROUNDINGS = 1e3
"""The dispersion counts as at least this many machine epsilons times the mean squared score."""


class Evidence(NamedTuple):
    """What `risk` needs: the cells, and the θ at which their sums were taken (cells × components).

    `cross` is Σw²UJ and `square` is Σw²J². When θ moves by d, a cell's meat gains
    d²·square − 2d·cross.
    """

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
    """Returns the leave-one-out loss at `bandwidth`, and the dispersion, for each component of θ.

    The loss, up to a constant, is the quadratic loss of the fit plus a price for each row's
    influence on its own fitted value. `gamma` multiplies that price, as in GCV. Only the `counted`
    cells enter the loss. It is infinite if the fit's degrees of freedom reach half the rows.
    """
    cells, centre = evidence.cells, evidence.centre
    size = centre.shape[1]
    local = nodes_near(cells, cells.place, bandwidth, exact=False, window=window).moments(degree)
    coefficients, inverse = local.fit(degree)
    occupied = (cells.weight > 0)[:, None]
    step = jnp.where(occupied, coefficients[:, 0, :, 0] - centre, 0)
    score = cells.target[..., 0] - apply(cells.information, centre)
    information = diagonal(cells.information)
    sum_cells = partial(weigh, occupied[:, 0].astype(centre.dtype))
    loss = jnp.sign(sum_cells(information))[None] * step * (information * step - 2 * score)
    meat = jnp.maximum(
        diagonal(cells.meat) + step * (step * evidence.square - 2 * evidence.cross), 0
    )

    influence = jnp.where(occupied, jnp.abs(diagonal(inverse.matrix)[:, :size]), 0)
    rows = (ratio(cells.weight, cells.weight_squared) * cells.weight)[:, None]
    df = influence * jnp.abs(information)
    leverage = ratio(df, rows)
    spare = 1 - ratio(sum_cells(df), sum_cells(rows))
    dispersion = ratio(
        sum_cells(meat), jnp.abs(sum_cells(information)) * jnp.maximum(spare, _LEAST_SPARE)
    )
    # A lone row's own residual says nothing of its noise, so the overall noise stands in.
    mild = jnp.minimum(leverage, _LONE_LEVERAGE)
    price = influence * meat * (2 - mild) / (1 - mild) ** 2
    price += 4 * (leverage - mild) * rows * dispersion[None]
    criterion = sum_cells((loss + gamma * price) * (1 if counted is None else counted[:, None]))
    return jnp.where(spare > _ENOUGH_SPARE, criterion, jnp.inf), dispersion


def trim_tails(cells: Cells) -> Array:
    """Returns a mask of the cells that leaves out long thin tails of x, whose few noisy rows would
    otherwise widen the bandwidth everywhere."""
    share = accumulate(cells.weight)
    share = ratio(share, share[-1])
    first, last = count(share < _TAIL, share < 1 - _TAIL)
    index, margin = jnp.arange(len(share)), (last - first) // _MARGIN_DIVISOR + 1
    return ((index >= first - margin) & (index <= last + margin)) | (last - first < _FEW_CELLS)


def search(
    risks: Callable[[Array], tuple[Array, Array]],
    cells: Cells,
    floor: Array,
    *,
    rough: Any = False,
) -> Array:
    """Finds the bandwidth with the least risk, by a coarse scan in log h and then halving steps.

    `risks(h)` returns each component's loss and dispersion. The losses are added in units of the
    dispersions, which count as at least `floor`. A `rough` search tries fewer bandwidths.
    """
    occupied = cells.weight > 0
    first, last = extremes(cells.place, occupied)
    span = jnp.maximum(last - first, 2)
    low = jnp.log(
        jnp.maximum(
            _NARROWEST,
            span / jnp.maximum(count(occupied)[0] - 1, 1).astype(span.dtype) / _GAP_DIVISOR,
        )
    )
    high = jnp.log(span)
    coarse, halvings = (jnp.where(rough, *pair) for pair in zip(_ROUGH, _FINE, strict=True))
    stride, trials = (high - low) / (coarse - 1), _FINE[0] + 2 * _FINE[1]

    def best(tried: Array, losses: Array, dispersions: Array) -> Array:
        """Returns the best log h so far, or the largest allowed if no risk is finite."""
        unit = jnp.take_along_axis(dispersions, losses.argmin(0)[None], 0)
        scaled = ratio(losses, jnp.maximum(unit, floor[None]), losses).sum(1)
        scaled = jnp.where(jnp.isnan(scaled), jnp.inf, scaled)
        return jnp.where(
            jnp.isfinite(scaled.min()), tried[jnp.argmin(scaled - _TIE_BREAK * tried)], high
        )

    def attempt(k: Array, last: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        """Makes trial k: a point of the scan, or after that a step to one side of the best. Returns
        the best log h, and the record of all the trials."""
        halving, side = jnp.divmod(k - coarse, 2)
        nudge = stride * (2 * side - 1) * 0.5 ** (halving + 1).astype(stride.dtype)
        guess = jnp.where(k < coarse, low + k * stride, (last[0] + nudge).clip(low, high))
        found = zip(last[1], (guess, *risks(jnp.exp(guess))), strict=True)
        seen = [lax.dynamic_update_index_in_dim(record, new, k, 0) for record, new in found]
        return best(*seen), seen

    unseen = jnp.full((trials, len(floor)), jnp.inf, real())
    start = high, [jnp.zeros(trials), unseen, unseen]
    return jnp.exp(repeat(attempt, start, coarse + 2 * halvings)[0])


def cross_validate_rows(
    equation: Equation,
    rows: Rows,
    most: int,
    whitening: Whitening,
    degree: int,
    window: Window = GAUSSIAN,
) -> Array:
    """Chooses a bandwidth, in x's units, by cross-validation on `rows`. It is 0 if x is constant.

    What is smoothed is the rows' scores at a constant θ. For the mean and the GLMs, those are y up
    to a shift and a scale. `most` is an upper bound on the number of rows with positive weight, and
    sets the number of cells.
    """
    rows, equation, whitening = lax.stop_gradient((rows, equation, whitening))
    many = _CELLS[most > _MANY_ROWS]
    start = equation.start(rows).reshape(equation.dimension)
    width = _ROBUST_WIDTH * first_scale(start[0], rows) if equation.scaled else 1.0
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
