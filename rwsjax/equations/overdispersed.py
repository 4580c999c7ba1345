"""The negative binomial, with its dispersion α given or estimated."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..data.arguments import number
from ..data.batch import Batch
from ..data.rows import Rows
from ..estimation.equation import Equation
from ..numerics.floats import ratio
from ..numerics.trees import pytree
from ..numerics.xla.special import log_rising, log_shortfall
from .families import LogLink, Poisson

_LEAST_DISPERSION = 1e-8
"""An estimated α is this much more than exp θ₁. Poisson counts send θ₁ to −∞."""

_FIRST_DISPERSION = (0.05, 5.0)
"""The range in which the solver starts α."""

_NEARLY_POISSON = 1e-4
"""Under this α·μ the incomplete beta function is slow and rough, and Poisson's is as good."""


def _log_chance(alpha: Array, log_mean: Array, y: Array) -> Array:
    """Without the terms that are free of μ."""
    mean = jnp.exp(log_mean)
    return y * (log_mean - jnp.log1p(alpha * mean)) - mean * (1 + log_shortfall(alpha * mean))


def _at_own_mean(alpha: Array, y: Array) -> Array:
    return jnp.where(y > 0, _log_chance(alpha, jnp.log(jnp.where(y > 0, y, 1)), y), 0)


@pytree
class Overdispersed(LogLink):
    name = "negative_binomial"
    likelihood = discrete = True
    absorbs_offsets = False

    def alpha(self, theta: Array) -> Array:
        raise NotImplementedError

    def stated_dispersion(self, theta: Array) -> Array:
        return self.alpha(theta)

    def statistics(self, y: Array, offset: Array | float) -> tuple[Array, Array]:
        return y, jnp.ones_like(y)

    def deviance(self, theta: Array, y: Array) -> Array:
        alpha = self.alpha(theta)
        return 2 * (_at_own_mean(alpha, y) - _log_chance(alpha, theta[0], y))

    def null_gain(self, totals: Array, zero: Array) -> Array:
        return totals[1] * self.deviance(zero, ratio(totals[0], totals[1]))

    def saturated(self, theta: Array, y: Array, weight: Array) -> Array:
        alpha = self.alpha(theta.T)
        return weight * (_at_own_mean(alpha, y) + log_rising(1 / alpha, y) - log_rising(1.0, y))

    def moments(self, theta: Array, phi: Array) -> tuple[Array, Array]:
        mean = jnp.exp(theta[0])
        return mean, mean + self.alpha(theta) * mean**2

    def cdf(self, theta: Array, y: Array, phi: Array) -> Array:
        mean = jnp.exp(theta[0])
        alpha = jnp.maximum(self.alpha(theta), _NEARLY_POISSON / mean)
        spread = jax.scipy.special.betainc(1 / alpha, y + 1, 1 / (1 + alpha * mean))
        return jnp.where(alpha > self.alpha(theta), Poisson().cdf(theta, y, phi), spread)


@pytree
class NegativeBinomial(Overdispersed):
    dispersion: Array

    def alpha(self, theta: Array) -> Array:
        return jnp.maximum(self.dispersion, _LEAST_DISPERSION)

    def factors(self, theta: Array) -> tuple[Array, Array]:
        damping = 1 / (1 + self.dispersion * jnp.exp(theta))
        return damping, damping * jnp.exp(theta)

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return (row.y - jnp.exp(theta)) / (1 + self.dispersion * jnp.exp(theta))

    def loss(self, theta: Array, y: Array) -> Array:
        return self.deviance(theta, y)


@pytree
class FreeNegativeBinomial(Overdispersed):
    """θ = (log μ, log α)."""

    sufficient = False
    erratic = True
    nuisance = 1

    def alpha(self, theta: Array) -> Array:
        return jnp.exp(theta[1]) + _LEAST_DISPERSION

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return jax.grad(self._kernel)(theta, row.y)

    def expected_slope(self, theta: Array) -> Array:
        """That of log α has no closed form. This is its value for normal counts."""
        mean, alpha = jnp.exp(theta[:, 0]), self.alpha(theta.T)
        information = mean / (1 + alpha * mean)
        return jnp.stack([information, (alpha * information) ** 2 / 2], 1)

    def _kernel(self, theta: Array, y: Array) -> Array:
        alpha = self.alpha(theta)
        return _log_chance(alpha, theta[0], y) + log_rising(1 / alpha, y)

    def loss(self, theta: Array, y: Array) -> Array:
        return -2 * (self._kernel(theta, y) - log_rising(1.0, y))

    def start(self, rows: Rows) -> Array:
        level = super().start(rows)
        mean = jnp.exp(level if rows.offset is None else level + rows.offset)
        excess = ratio(rows.average((rows.y - mean) ** 2 - mean), rows.average(mean**2))
        return jnp.stack([level, jnp.log(excess.clip(*_FIRST_DISPERSION))])

    @property
    def component_names(self) -> list[str]:
        return ["mean", "log dispersion"]


def negative_binomial(dispersion: ArrayLike | None = None) -> Equation:
    """Counts with mean μ = exp θ and variance μ + αμ²: U = (y − μ)/(1 + αμ).

    α is `dispersion`, statsmodels' `alpha`. With none given it is estimated by likelihood, and
    `glance` reports it: one for all the rows, or in a kernel or binned model one for each x.
    """
    if dispersion is None:
        return FreeNegativeBinomial(dimension=2)
    return NegativeBinomial(
        dispersion=number("dispersion", dispersion, "at least 0", lambda v: v >= 0)
    )
