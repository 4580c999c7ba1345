"""The negative binomial, with its dispersion α given or estimated."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..backend.arrays import xp
from ..backend.floats import ratio
from ..backend.special import log_rising, log_shortfall, polygamma_gains
from ..backend.trees import pytree
from ..rows.arguments import number
from ..rows.batch import Batch
from ..rows.rows import Rows
from .base import Equation
from .families import LogLink, Poisson
from .family import Likelihood

_LEAST_DISPERSION = 1e-8
"""The smallest α. An estimated α is exp θ₁ plus this, so that 1/α stays finite when Poisson counts
send θ₁ to −∞."""

_START_DISPERSION = (0.05, 5.0)
"""The starting value of an estimated α is clipped to this range."""

_NEARLY_POISSON = 1e-4
"""Where α·μ is below this, the Poisson distribution function is used. It is as accurate there, and
the incomplete beta function is slow and imprecise."""

_LAGUERRE, _ABOVE_MINUS_ONE = np.polynomial.laguerre.laggauss(6), -1 + 1e-6
"""This quadrature gives the information of log α within 1% up to α = 3, and 10% up to 50."""


def _log_kernel(alpha: Array, log_mean: Array, y: Array) -> Array:
    """Returns y·log μ − (y + 1/α)·log(1 + αμ): the terms of the log-probability of y that involve
    μ."""
    mean = xp.exp(log_mean)
    return y * (log_mean - xp.log1p(alpha * mean)) - mean * (1 + log_shortfall(alpha * mean))


def _saturated_log_kernel(alpha: Array, y: Array) -> Array:
    """Returns `_log_kernel` at μ = y, which is 0 at y = 0."""
    return xp.where(y > 0, _log_kernel(alpha, xp.log(xp.where(y > 0, y, 1)), y), 0)


@pytree
class Overdispersed(LogLink):
    """What the two negative binomial equations share. The variance is μ + αμ²."""

    name = "negative_binomial"
    likelihood = discrete = True
    absorbs_offsets = False

    def alpha(self, theta: Array) -> Array:
        """Returns the dispersion α, which is either fixed or read from θ."""
        raise NotImplementedError

    def stated_dispersion(self, theta: Array) -> Array:
        return self.alpha(theta)

    def statistics(self, y: Array, offset: Array | float) -> tuple[Array, Array]:
        return y, xp.ones_like(y)

    def deviance(self, theta: Array, y: Array) -> Array:
        """Returns one row's deviance, with α held at `alpha(theta)`."""
        alpha = self.alpha(theta)
        return 2 * (_saturated_log_kernel(alpha, y) - _log_kernel(alpha, theta[0], y))

    def null_gain(self, totals: Array, zero: Array) -> Array:
        return totals[1] * self.deviance(zero, ratio(totals[0], totals[1]))

    def saturated(self, theta: Array, y: Array, weight: Array) -> Array:
        alpha = self.alpha(theta.T)
        return weight * (
            _saturated_log_kernel(alpha, y) + log_rising(1 / alpha, y) - log_rising(1.0, y)
        )

    def moments(self, theta: Array, phi: Array) -> tuple[Array, Array]:
        mean = xp.exp(theta[0])
        return mean, mean + self.alpha(theta) * mean**2

    def cdf(self, theta: Array, y: Array, phi: Array) -> Array:
        mean = xp.exp(theta[0])
        alpha = xp.maximum(self.alpha(theta), _NEARLY_POISSON / mean)
        spread = xp.betainc(1 / alpha, y + 1, 1 / (1 + alpha * mean))
        return xp.where(alpha > self.alpha(theta), Poisson().cdf(theta, y, phi), spread)


@pytree
class NegativeBinomial(Overdispersed):
    """The negative binomial with α fixed at `dispersion`: U = (y − μ)/(1 + αμ)."""

    dispersion: Array

    def alpha(self, theta: Array) -> Array:
        return xp.maximum(self.dispersion, _LEAST_DISPERSION)

    def factors(self, theta: Array) -> tuple[Array, Array]:
        damping = 1 / (1 + self.dispersion * xp.exp(theta))
        return damping, damping * xp.exp(theta)

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return (row.y - xp.exp(theta)) / (1 + self.dispersion * xp.exp(theta))

    def score_and_slope(self, theta: Array, row: Batch, width: Any) -> tuple[Array, Array]:
        damping, damped = self.factors(theta)
        return row.y * damping - damped, damping * damped * (1 + self.dispersion * row.y)

    def loss(self, theta: Array, y: Array) -> Array:
        return self.deviance(theta, y)


@pytree
class FreeNegativeBinomial(Overdispersed):
    """The negative binomial with α estimated by maximum likelihood: θ = (log μ, log α)."""

    sufficient = False
    erratic = baselines_move = True
    nuisance = 1

    def alpha(self, theta: Array) -> Array:
        return xp.exp(theta[1]) + _LEAST_DISPERSION

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return jax.grad(self._row_log_likelihood)(theta, row.y)

    def score_and_slope(self, theta: Array, row: Batch, width: Any) -> tuple[Array, Array]:
        y, mean, alpha = row.y, xp.exp(theta[0]), self.alpha(theta)
        damping, (gain, bend) = 1 / (1 + alpha * mean), polygamma_gains(1 / alpha, y)
        score = (y - mean) * damping
        cross = alpha * mean * damping * score
        # These are the log-likelihood's first two derivatives in log α.
        rest = xp.log1p(alpha * mean) / alpha - gain / alpha
        first, second = score + rest, mean * damping - rest - cross + bend / alpha**2
        share = xp.exp(theta[1]) / alpha
        slope = [
            [mean * damping**2 * (1 + alpha * y), share * cross],
            [share * cross, -share * (share * second + (1 - share) * first)],
        ]
        return xp.array([score, share * first]), xp.array(slope)

    def expected_slope(self, theta: Array) -> Array:
        """Returns the Fisher information. That of log μ is i = μ/(1 + αμ). That of log α is i times
        the mean of log(1 + x)/x − 1, where x = α·i·(exp(−α·E) − 1) for an exponential E."""
        mean, alpha = xp.exp(theta[:, 0]), self.alpha(theta.T)
        information = mean / (1 + alpha * mean)
        nodes, weights = (xp.asarray(a, theta.dtype) for a in _LAGUERRE)
        x = alpha * information * xp.expm1(-nodes[:, None] * alpha)
        mean_shortfall = weights @ log_shortfall(xp.maximum(x, _ABOVE_MINUS_ONE))
        return xp.stack([information, information * mean_shortfall], 1)

    def _row_log_likelihood(self, theta: Array, y: Array) -> Array:
        """Returns one row's log-likelihood, without the constant term −log y!."""
        alpha = self.alpha(theta)
        return _log_kernel(alpha, theta[0], y) + log_rising(1 / alpha, y)

    def loss(self, theta: Array, y: Array) -> Array:
        return -2 * (self._row_log_likelihood(theta, y) - log_rising(1.0, y))

    def start(self, rows: Rows) -> Array:
        """Returns the Poisson start for log μ, and the moment estimate Σw((y − μ)² − μ)/Σwμ² for
        α."""
        level = super().start(rows)
        mean = xp.exp(level if rows.offset is None else level + rows.offset)
        excess = ratio(rows.average((rows.y - mean) ** 2 - mean), rows.average(mean**2))
        return xp.stack([level, xp.log(excess.clip(*_START_DISPERSION))])

    @property
    def component_names(self) -> list[str]:
        return ["mean", "log dispersion"]

    def with_formulas(self) -> Equation:
        return VaryingNegativeBinomial(dimension=2)


@pytree
class VaryingNegativeBinomial(FreeNegativeBinomial):
    """The same, where log α has a formula of its own. It has no null or saturated fit."""

    nuisance, baselines_move, shows_constants = 0, False, True
    saturated, null_gain = Likelihood.saturated, Likelihood.null_gain  # type: ignore[assignment]
    stated_dispersion = Likelihood.stated_dispersion  # type: ignore[assignment]

    @property
    def responses(self) -> int:
        return 1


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
