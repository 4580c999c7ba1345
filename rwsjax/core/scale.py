"""The scale of the residuals, for the equations that need one.

It is the geometric mean of their absolute values: a sum, so it renews and merges, and a
sum of logarithms, so outliers barely move it.
"""

import jax.numpy as jnp
from jax import Array

from .equation import net_response
from .rows import Rows
from .sums import Size
from .tree import by_precision, ratio

_PRIOR_ROWS = 10


def log_residuals(theta: Array, rows: Rows, scale: Array | float) -> Array:
    """log |y − θ|, floored so that ties and exact fits leave the scale positive."""
    rounding = by_precision(single=1e-6, double=1e-12) * jnp.abs(rows.y)
    floor = jnp.maximum(1e-2 * scale + rounding, by_precision(single=1e-15, double=1e-60))
    residual = jnp.where(rows.live, net_response(rows) - theta, 0)
    return jnp.log(jnp.maximum(jnp.abs(residual), floor))


def first_scale(theta: Array, rows: Rows) -> Array:
    typical = rows.average(jnp.abs(net_response(rows) - theta))
    return jnp.exp(rows.average(log_residuals(theta, rows, 1e-2 * typical)))


def pooled_scale(spread: Array, weight: Array, mean_weight: Array) -> Array:
    """The scale at each site, shrunk toward the overall one where rows are few."""
    prior = _PRIOR_ROWS * mean_weight
    return jnp.exp((spread + prior * ratio(spread.sum(), weight.sum())) / (weight + prior))


def noting_rows(setup: dict[str, Array], size: Size) -> dict[str, Array]:
    """U's width follows the number of rows, as it stood at the last full solve."""
    return setup | {"rows": size.effective} if "rows" in setup else setup
