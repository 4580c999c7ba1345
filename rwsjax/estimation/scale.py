"""The scale of the residuals, for the equations that need one.

It is the geometric mean of their absolute values: a sum, so it renews and merges, and a
sum of logarithms, so outliers barely move it.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..data.rows import Rows
from ..numerics.floats import by_precision, ratio
from .equation import Equation, net_response

_PRIOR_ROWS = 10
"""A site's scale is drawn to the overall one as if by this many rows."""
_TIED = 0.15
"""The least scale, over that of the untied rows, when nearly all rows tie."""
_CANDIDATES = 16
"""The commonest y is sought among so many rows."""
_SETTLED = 0.05
"""A change of scale that is too small to follow, in its own standard errors."""
_SETTLED_SMOOTHING = 0.02
"""The same as a share of a quantile's scale, which only sets how far it is smoothed."""
_FLOOR = 1e-2
"""A residual counts as at least this share of the scale."""
_ROUNDING = {"single": 1e-6, "double": 1e-12}
"""It counts as at least this share of y, too."""
_LEAST = {"single": 1e-15, "double": 1e-60}
"""A scale whose square, and its reciprocal, are safe."""


def log_residuals(theta: Array, rows: Rows, scale: Array | float) -> Array:
    """log |y − θ|, floored so that ties and exact fits leave the scale positive."""
    rounding = by_precision(**_ROUNDING) * jnp.abs(rows.y)
    floor = jnp.maximum(_FLOOR * scale + rounding, by_precision(**_LEAST))
    residual = jnp.where(rows.live, net_response(rows) - theta, 0)
    return jnp.log(jnp.maximum(jnp.abs(residual), floor))


def first_scale(theta: Array, rows: Rows) -> Array:
    typical = rows.average(jnp.abs(net_response(rows) - theta))
    # Rows that tie with the start say nothing of the scale.
    others = rows.keep((net_response(rows) != theta) | (typical == 0))
    return jnp.exp(others.average(log_residuals(theta, others, _FLOOR * typical)))


def pooled_scale(logs: Array, weight: Array, mean_weight: Array) -> Array:
    """The scale at each site, shrunk toward the overall one where rows are few."""
    prior, weight = _PRIOR_ROWS * mean_weight, jnp.maximum(weight, 0)
    return jnp.exp((logs + prior * ratio(logs.sum(), weight.sum())) / (weight + prior))


def least_scale(theta: Array, rows: Rows, old: Array) -> Array:
    """Where most rows have one value, as with zero-inflated y, the scale would shrink to 0.

    So it has a floor, in proportion to those rows' share and to the other rows' own scale.
    """
    theta, rows = lax.stop_gradient((theta, rows))
    share = ratio(rows.weight, rows.total)
    evenly = (jnp.arange(_CANDIDATES) + 0.5) / _CANDIDATES
    candidates = rows.y[
        jnp.searchsorted(jnp.cumsum(share), evenly, method="compare_all").clip(0, len(rows) - 1)
    ]
    shares = (candidates[:, None] == rows.y[None]).astype(share.dtype) @ share
    others = rows.keep(rows.y != candidates[jnp.argmax(shares)])
    scale = jnp.exp(others.average(log_residuals(theta, others, 0)))
    return jnp.where(others.count > 0, _TIED * shares.max() * scale, old)


def is_settled(equation: Equation, old: Array, new: Array, rows: Array) -> Array:
    """Whether a change of scale, at sites with so many rows, would barely move the estimate."""
    allowed = _SETTLED_SMOOTHING if equation.spiky else _SETTLED * lax.rsqrt(rows + 1)
    return jnp.abs(jnp.log(new / old)) <= allowed
