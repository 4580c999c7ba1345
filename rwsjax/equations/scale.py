"""The scale of the residuals, which `huber` and `quantile` need.

It is the geometric mean of the absolute residuals. That comes from a sum, so it can be updated and
merged, and the sum is of logarithms, so outliers barely move it.
"""

from jax import Array

from ..backend.arrays import xp
from ..backend.floats import by_precision, ratio
from ..rows.rows import Rows
from .base import Equation, net_response

_PRIOR_ROWS = 10
"""A local scale is shrunk toward the overall scale by a prior worth this many rows."""
_TIED_FLOOR = 0.15
"""When nearly all rows have the same y, the scale is at least this times that of the other rows."""
_CANDIDATES = 16
"""The most common y is sought among this many rows, spaced evenly by cumulative weight."""
_TOLERANCE = 0.05
"""A change of scale is ignored if it is within this many of the scale's standard errors."""
_QUANTILE_TOLERANCE = 0.02
"""The relative change of scale that is ignored for a quantile, whose scale only sets how much the
check loss is smoothed."""
_RESIDUAL_FLOOR = 1e-2
"""An absolute residual counts as at least this fraction of the scale."""
_ROUNDING = {"single": 1e-6, "double": 1e-12}
"""This fraction of |y| is added to that floor, to cover rounding error."""
_LEAST_RESIDUAL = {"single": 1e-15, "double": 1e-60}
"""The absolute floor on a residual, chosen so that its square can safely be divided by."""


def log_residuals(theta: Array, rows: Rows, scale: Array | float) -> Array:
    """Returns log |y − offset − θ| for each row. The residual has a floor of about 1% of `scale`,
    so that ties and exact fits leave the geometric mean positive."""
    rounding = by_precision(**_ROUNDING) * xp.abs(rows.y)
    floor = xp.maximum(_RESIDUAL_FLOOR * scale + rounding, by_precision(**_LEAST_RESIDUAL))
    residual = rows.only(net_response(rows) - theta)
    return xp.log(xp.maximum(xp.abs(residual), floor))


def first_scale(theta: Array, rows: Rows) -> Array:
    """Returns the starting scale: the geometric mean of the nonzero absolute residuals about
    `theta`."""
    typical = rows.average(xp.abs(net_response(rows) - theta))
    # Rows that tie with the start say nothing of the scale.
    others = rows.keep((net_response(rows) != theta) | (typical == 0))
    return xp.exp(others.average(log_residuals(theta, others, _RESIDUAL_FLOOR * typical)))


def pooled_scale(logs: Array, weight: Array, mean_weight: Array) -> Array:
    """Returns the scale at each site along x, shrunk toward the overall scale where rows are few.

    `logs` is each site's Σw·log |residual|, `weight` is its Σw, and `mean_weight` is the weight of
    an average row.
    """
    prior, weight = _PRIOR_ROWS * mean_weight, xp.maximum(weight, 0)
    return xp.exp((logs + prior * ratio(logs.sum(), weight.sum())) / (weight + prior))


def least_scale(theta: Array, rows: Rows, old: Array) -> Array:
    """Returns a floor for the scale, which would shrink to 0 when most rows have the same y.

    That happens with zero-inflated data. The floor is 0.15 times the share of the weight at the
    most common y, times the scale of the other rows. With no other rows it stays at `old`.
    """
    theta, rows = xp.stop_gradient((theta, rows))
    share = ratio(rows.weight, rows.total)
    evenly = (xp.arange(_CANDIDATES) + 0.5) / _CANDIDATES
    before = (xp.cumsum(share)[None] < evenly[:, None]).sum(1)
    candidates = rows.y[before.clip(0, len(rows) - 1)]
    shares = (candidates[:, None] == rows.y[None]).astype(share.dtype) @ share
    others = rows.keep(rows.y != candidates[xp.argmax(shares)])
    scale = xp.exp(others.average(log_residuals(theta, others, 0)))
    return xp.where(others.count > 0, _TIED_FLOOR * shares.max() * scale, old)


def is_settled(equation: Equation, old: Array, new: Array, rows: Array) -> Array:
    """Tells whether changing the scale from `old` to `new` would barely move the estimate. `rows`
    is the number of rows at each site."""
    allowed = _QUANTILE_TOLERANCE if equation.spiky else _TOLERANCE * xp.rsqrt(rows + 1)
    return xp.abs(xp.log(new / old)) <= allowed


def widths(
    equation: Equation, scale: Array | None, rows: Array, coefficients: int
) -> tuple[Array, Array | None]:
    """Returns the width for U and, if it differs, the width for the J that is stored."""
    if scale is None:
        return xp.ones(()), None
    broad = equation.broad_width(scale, rows, coefficients) if equation.spiky else None
    return equation.width(scale, rows, coefficients), broad
