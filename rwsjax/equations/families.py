"""Families for counts and for non-negative amounts."""

import math
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..backend.arrays import xp
from ..backend.floats import ratio
from ..backend.special import digamma, log_rising, trigamma
from ..backend.trees import is_traced, pytree
from ..rows.arguments import number
from ..rows.batch import Batch
from ..rows.rows import Rows
from .base import Equation
from .family import Family


@pytree
class LogLink(Family):
    """A family with mean μ = exp θ.

    Unless a subclass says otherwise, the variance is φ·μᵖ and U = (y − μ)·μ¹⁻ᵖ, where p is
    `variance_power`.
    """

    scale_name = "log mean"
    saturates = linked = sufficient = absorbs_offsets = True

    @property
    def variance_power(self) -> Array | float:
        raise NotImplementedError

    def statistics(self, y: Array, offset: Array | float) -> tuple[Array, Array]:
        observed, exposure = self.factors(offset + xp.zeros_like(y))
        return y * observed, exposure

    def factors(self, theta: Array) -> tuple[Array, Array]:
        return tuple(xp.exp((k - self.variance_power) * theta) for k in (1, 2))  # type: ignore[return-value]

    def link(self, mean: Array) -> Array:
        return xp.log(xp.where(mean > 0, mean, xp.finfo(mean.dtype).eps))

    def allows(self, row: Batch) -> Array:
        return row.y >= 0

    def start(self, rows: Rows) -> Array:
        """Returns log(mean y / mean exposure), where the exposure is exp(offset). If every y is 0,
        half an event keeps it finite."""
        level = rows.average(rows.y)
        exposure = 1 if rows.offset is None else rows.average(xp.exp(rows.offset))
        return xp.log(ratio(xp.where(level > 0, level, rows.half_a_row), exposure, 1.0))

    def response(self, theta: Array) -> Array:
        return xp.exp(theta)

    def response_slope(self, theta: Array) -> Array:
        return xp.exp(theta)

    def trust_radius(self, theta: Array, width: Array) -> float:
        return 1.0

    def loss(self, theta: Array, y: Array) -> Array:
        """Returns one row's deviance: 2∫(y − m)/mᵖ dm, from μ to y."""
        p, seen = self.variance_power, xp.where(y > 0, y, 1)
        gap = xp.log(seen) - theta[0]
        first, second = (_exp_integral(k - p, gap) for k in (1, 2))
        a, b = self.factors(theta[0])
        return 2 * xp.where(y > 0, y * a * first - b * second, ratio(b, 2 - p))

    def moments(self, theta: Array, phi: Array) -> tuple[Array, Array]:
        return xp.exp(theta[0]), phi * xp.exp(self.variance_power * theta[0])

    def log_likelihood(self, deviance: float, saturated: float, rows: float, phi: float) -> Any:
        return super().log_likelihood(deviance, saturated, rows, phi) if self.likelihood else None


def _exp_integral(rate: Array | float, span: Array) -> Array:
    """Returns ∫exp(rate·t) dt from 0 to `span`, which is `span` itself if `rate` is 0."""
    if isinstance(rate, float) and rate == 0:
        return span
    return ratio(xp.expm1(rate * span), rate, span)


@pytree
class Poisson(LogLink):
    """The log-link family with variance μ: U = y − μ."""

    name = "poisson"
    likelihood = discrete = drifts = True
    variance_power = 1.0

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return row.y - xp.exp(theta)

    def score_and_slope(self, theta: Array, row: Batch, width: Any) -> tuple[Array, Array]:
        mean = xp.exp(theta)
        return row.y - mean, mean

    def information_growth(self, theta: Array) -> tuple[Array, Array]:
        return xp.ones_like(theta), xp.zeros_like(theta)

    def saturated(self, theta: Array, y: Array, weight: Array) -> Array:
        return weight * (y * xp.log(xp.where(y > 0, y, 1)) - y - log_rising(1.0, y))

    def cdf(self, theta: Array, y: Array, phi: Array) -> Array:
        return xp.gammaincc(y + 1, xp.exp(theta[0]))


def poisson() -> Equation:
    """Counts with mean μ = exp θ: U = y − μ, for y ≥ 0. Pass log exposure as the offset."""
    return Poisson()


@pytree
class Gamma(LogLink):
    """The log-link family with variance φ·μ²: U = y/μ − 1."""

    name = "gamma"
    saturates = False
    erratic = dispersed = True
    variance_power = 2.0

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return row.y * xp.exp(-theta) - 1

    def score_and_slope(self, theta: Array, row: Batch, width: Any) -> tuple[Array, Array]:
        relative = row.y * xp.exp(-theta)
        return relative - 1, relative

    def allows(self, row: Batch) -> Array:
        return row.y > 0

    def saturated(self, theta: Array, y: Array, weight: Array) -> Array:
        return xp.log(weight) / 2 - xp.log(y)

    def log_likelihood(self, deviance: float, saturated: float, rows: float, phi: float) -> float:
        """Returns the log-likelihood when a row of weight w has the shape w/φ. It is exact for
        weights of 1, and uses Stirling's formula for others."""
        shape = 1 / phi
        each = shape * (math.log(shape) - 1) - math.lgamma(shape)
        return saturated + rows * each - shape * deviance / 2

    def cdf(self, theta: Array, y: Array, phi: Array) -> Array:
        return xp.gammainc(1 / phi, y * xp.exp(-theta[0]) / phi)


def gamma() -> Equation:
    """Amounts with mean μ = exp θ and variance ∝ μ²: U = y/μ − 1, for y > 0."""
    return Gamma()


_CLAIM_COUNTS, _CLAIM_DEVIATIONS = 24, 5
"""Tweedie's distribution function is a sum over a Poisson count. It takes `_CLAIM_COUNTS` evenly
spaced counts, which reach about `_CLAIM_DEVIATIONS` standard deviations or more each way."""


@pytree
class Tweedie(LogLink):
    """The log-link family with variance φ·μᵖ, where p is `power`."""

    power: Array
    name = "tweedie"
    dispersed = True

    @property
    def variance_power(self) -> Array:
        return self.power

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return row.y * xp.exp((1 - self.power) * theta) - xp.exp((2 - self.power) * theta)

    def score_and_slope(self, theta: Array, row: Batch, width: Any) -> tuple[Array, Array]:
        observed, expected = self.statistics(row.y, theta)
        return observed - expected, (self.power - 1) * observed + (2 - self.power) * expected

    def allows(self, row: Batch) -> Array:
        return (row.y > 0) | ((row.y == 0) & (self.power < 2))

    @property
    def has_cdf(self) -> bool:
        return is_traced(self.power) or 1 < float(self.power) < 2

    def cdf(self, theta: Array, y: Array, phi: Array) -> Array:
        """Returns P(Y ≤ y) for 1 < p < 2, where Y is the sum of a Poisson number of gamma
        amounts."""
        p, mean, y = self.power, xp.exp(theta[0])[..., None], y[..., None]
        rate, shape = mean ** (2 - p) / (phi * (2 - p)), (2 - p) / (p - 1)
        stride = xp.ceil(xp.sqrt(rate) * 2 * _CLAIM_DEVIATIONS / _CLAIM_COUNTS).clip(1)
        least = xp.floor(rate - stride * _CLAIM_COUNTS / 2).clip(0)
        claims = least + stride * xp.arange(_CLAIM_COUNTS)
        chance = xp.softmax(claims * xp.log(rate) - log_rising(1.0, claims), axis=-1)
        below = xp.gammainc(shape * claims.clip(1), y * rate * shape / mean)
        return (chance * xp.where(claims > 0, below, 1)).sum(-1)


def tweedie(power: ArrayLike) -> Equation:
    """Amounts with mean μ = exp θ and variance ∝ μᵖ: U = (y − μ)·μ¹⁻ᵖ.

    p is `power`, at least 1. y may be 0 if p < 2.
    """
    return Tweedie(power=number("power", power, "at least 1", lambda v: v >= 1))


_LEAST_SHAPE = 1e-3
"""Below this shape, the digamma function ψ is continued as a straight line. A local polynomial can
give a shape of 0 or less at distant rows, and U must stay finite there."""
_SMALL_SHAPE_PSI = -2.22
"""The value of ψ at which `GammaShape.link` changes from its small-shape approximation to its
large-shape one. The two agree there."""


@pytree
class GammaShape(Family):
    """The shape θ of a gamma distribution with scale 1: U = log y − ψ(θ)."""

    name = "gamma_shape"
    likelihood = sufficient = True
    has_deviance = False

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return xp.log(row.y) - self.factors(theta)[1]

    def score_and_slope(self, theta: Array, row: Batch, width: Any) -> tuple[Array, Array]:
        slope = xp.where(theta < _LEAST_SHAPE, _LEAST_SHAPE**-2, trigamma(theta))
        return self.score(theta, row, width), slope

    def statistics(self, y: Array, offset: Array | float) -> tuple[Array, Array]:
        return xp.log(y), xp.ones_like(y)

    def factors(self, theta: Array) -> tuple[Array, Array]:
        below = xp.minimum(theta - _LEAST_SHAPE, 0)
        psi = digamma(xp.maximum(theta, _LEAST_SHAPE)) + below / _LEAST_SHAPE**2
        return xp.ones_like(theta), psi

    def link(self, mean: Array) -> Array:
        # ψ(θ) is near log(θ − ½) for large θ, and near −1/θ − γ for small.
        small = -1 / (xp.minimum(mean, _SMALL_SHAPE_PSI) + np.euler_gamma)
        return xp.where(mean > _SMALL_SHAPE_PSI, xp.exp(mean) + 0.5, small)

    def allows(self, row: Batch) -> Array:
        return row.y > 0

    def start(self, rows: Rows) -> Array:
        shape = rows.average(rows.y)
        return shape if rows.offset is None else shape - rows.average(rows.offset)

    def trust_radius(self, theta: Array, width: Array) -> Array:
        return xp.maximum(xp.abs(theta), _LEAST_SHAPE) / 2

    def cdf(self, theta: Array, y: Array, phi: Array) -> Array:
        return xp.gammainc(theta[0].clip(_LEAST_SHAPE), y)

    def moments(self, theta: Array, phi: Array) -> tuple[Array, Array]:
        return theta[0].clip(_LEAST_SHAPE), theta[0].clip(_LEAST_SHAPE)


def gamma_shape() -> Equation:
    """Returns the paper's third equation, U = log y − ψ(θ), for the shape θ of y ~ Gamma(θ, 1)."""
    return GammaShape()
