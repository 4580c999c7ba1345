"""Equations for where y lies: means, quantiles and their robust kin."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..data.arguments import fraction
from ..data.batch import Batch
from ..data.rows import Rows
from ..estimation.equation import CURVE_COMPLEXITY, Equation, net_response
from ..numerics.trees import pytree

_GEOMETRIC_MEAN_OF_NORMAL = 0.5298
"""exp E log |Z| for a standard normal Z."""
_HUBER_CORNER = 1.345
"""In standard deviations: 95% of the mean's efficiency, where the noise is normal."""
_SCORE_RATE, _DENSITY_RATE = 0.4, 0.2
"""The powers of 1/n at which a quantile's widths shrink: the best for U, and for a density."""
_NOISE_IN_DENSITY = 6
"""Coefficients' worth. With 20 rows on the thin side, it brings 95% intervals from 87% to 95%."""
_DF_FOR_A_ROW = 0.4
"""For normal noise, about 0.8 of the rows for each scale of width inform a density, and a count
of m has the relative variance of m/2 degrees of freedom."""


@pytree
class Mean(Equation):
    name = "mean"
    linear = True

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return row.y - theta


def mean() -> Equation:
    """The mean, by least squares: U = y − θ."""
    return Mean()


@pytree
class MeanVariance(Equation):
    name = "mean_variance"
    minimises = False

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        residual = row.y - theta[0]
        return jnp.stack([residual, residual**2 - theta[1]])

    def start(self, rows: Rows) -> Array:
        centre = rows.average(net_response(rows))
        return jnp.stack([centre, rows.average((net_response(rows) - centre) ** 2)])


def mean_variance() -> Equation:
    """θ = (m, v), the mean and the variance: U = (y − m, (y − m)² − v).

    v has no link, so a line or a local polynomial can take it below 0 where rows are few.
    """
    return MeanVariance(dimension=2)


@pytree
class Expectile(Equation):
    tau: Array
    name = "expectile"
    erratic = True

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return jnp.where(row.y > theta, self.tau, 1 - self.tau) * (row.y - theta)


def expectile(tau: ArrayLike) -> Equation:
    """Asymmetric least squares: U = |τ − 1(y ≤ θ)|·(y − θ). τ = 0.5 is the mean."""
    return Expectile(tau=fraction("tau", tau))


@pytree
class Robust(Equation):
    scaled = erratic = True

    def start(self, rows: Rows) -> Array:
        """The median, which wild values of y do not move."""
        ordered = jnp.sort(jnp.where(rows.live, net_response(rows), jnp.inf))
        return jnp.where(rows.count > 0, ordered[rows.count // 2], 0)


@pytree
class Huber(Robust):
    name = "huber"

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return jnp.clip(row.y - theta, -width, width)

    def width(self, scale: Array, rows: Array, coefficients: int) -> Array:
        return _HUBER_CORNER * scale / _GEOMETRIC_MEAN_OF_NORMAL


def huber() -> Equation:
    """A mean that resists outliers: U = y − θ, clipped at ±1.345σ.

    σ is found from the residuals, and follows x in the smooth models.
    """
    return Huber()


@pytree
class Quantile(Robust):
    tau: Array
    name = "quantile"
    spiky = True

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return self.tau - jax.scipy.special.ndtr((theta - row.y) / width)

    def width(self, scale: Array, rows: Array, coefficients: int) -> Array:
        rows = jnp.maximum(rows, 2)
        rate = jnp.minimum((coefficients + jnp.log(rows)) / rows, 1) ** _SCORE_RATE
        # Residuals about an outer quantile are larger, though the noise is the same.
        return scale * rate * 2 * jnp.sqrt(self.tau * (1 - self.tau))

    def broadened(self, scale: Array, rows: Array, coefficients: int) -> Array:
        # The density is told by the rows on the thin side, of which there are about nτ(1 − τ).
        balance = 4 * self.tau * (1 - self.tau)
        rows = jnp.maximum(rows, 2)
        rate = jnp.minimum((coefficients + jnp.log(rows)) / (balance * rows), 1) ** _DENSITY_RATE
        return scale * rate * jnp.sqrt(balance)

    def crowding(self, rows: Array, coefficients: int) -> Array:
        # The fit passes through one row for each coefficient.
        thin = self.tau * (1 - self.tau) * jnp.maximum(rows, 2)
        return 1 + jnp.minimum((coefficients + _NOISE_IN_DENSITY) / thin, 2)

    def steadiness(self, rows: Array) -> Array:
        balance = 2 * jnp.sqrt(self.tau * (1 - self.tau))
        return _DF_FOR_A_ROW * jnp.sqrt(balance * self.width(jnp.ones(()), rows, CURVE_COMPLEXITY))


def quantile(tau: ArrayLike) -> Equation:
    """The τ quantile, by a smoothed check loss: U = τ − Φ((θ − y)/h).

    h shrinks as ((p + log n)/n)^0.4 times the scale of the residuals, which is found from
    the data and follows x in the smooth models. y should be continuous.
    """
    return Quantile(tau=fraction("tau", tau))
