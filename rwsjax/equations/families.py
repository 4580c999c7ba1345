"""Likelihood and quasi-likelihood families."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..data.arguments import number
from ..data.batch import Batch
from ..data.rows import Rows
from ..estimation.equation import Equation
from ..numerics.floats import ratio
from ..numerics.trees import pytree
from ..numerics.xla.special import digamma


def _half_a_row(rows: Rows) -> Array:
    return 0.5 / (1 + rows.count.astype(rows.share.dtype))


@pytree
class Binomial(Equation):
    name = "binomial"
    likelihood = saturates = linked = sufficient = True

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return row.y - jax.nn.sigmoid(theta)

    def statistics(self, y: Array, offset: Array | float) -> tuple[Array, Array]:
        return y, jnp.ones_like(y)

    def factors(self, theta: Array) -> tuple[Array, Array]:
        return jnp.ones_like(theta), jax.nn.sigmoid(theta)

    def link(self, mean: Array) -> Array:
        edge = jnp.finfo(mean.dtype).eps
        mean = mean.clip(edge, 1 - edge)
        return jnp.log(mean / (1 - mean))

    def allows(self, row: Batch) -> Array:
        return (row.y >= 0) & (row.y <= 1)

    def start(self, rows: Rows) -> Array:
        share = jnp.clip(rows.average(rows.y), _half_a_row(rows), 1 - _half_a_row(rows))
        offset = 0 if rows.offset is None else rows.average(rows.offset)
        return jnp.log(share / (1 - share)) - offset

    def response(self, theta: Array) -> Array:
        return jax.nn.sigmoid(theta)

    def trust_radius(self, theta: Array, width: Array) -> float:
        return 1.0


def binomial() -> Equation:
    """Logistic regression: U = y − expit θ, for y in [0, 1].

    For k successes in m trials, pass y = k/m and weight = m.
    """
    return Binomial()


@pytree
class LogLink(Equation):
    """U = (y − μ)·μ¹⁻ᵖ, for a variance in proportion to μᵖ, unless a subclass says otherwise."""

    saturates = linked = sufficient = absorbs_offsets = True

    @property
    def variance_power(self) -> Array | float:
        raise NotImplementedError

    def statistics(self, y: Array, offset: Array | float) -> tuple[Array, Array]:
        observed, exposure = self.factors(offset + jnp.zeros_like(y))
        return y * observed, exposure

    def factors(self, theta: Array) -> tuple[Array, Array]:
        return tuple(jnp.exp((k - self.variance_power) * theta) for k in (1, 2))  # type: ignore[return-value]

    def link(self, mean: Array) -> Array:
        return jnp.log(jnp.where(mean > 0, mean, jnp.finfo(mean.dtype).eps))

    def allows(self, row: Batch) -> Array:
        return row.y >= 0

    def start(self, rows: Rows) -> Array:
        level = rows.average(rows.y)
        exposure = 1 if rows.offset is None else rows.average(jnp.exp(rows.offset))
        return jnp.log(ratio(jnp.where(level > 0, level, _half_a_row(rows)), exposure, 1.0))

    def response(self, theta: Array) -> Array:
        return jnp.exp(theta)

    def trust_radius(self, theta: Array, width: Array) -> float:
        return 1.0


@pytree
class Poisson(LogLink):
    name = "poisson"
    likelihood = True
    variance_power = 1.0

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return row.y - jnp.exp(theta)


def poisson() -> Equation:
    """Counts with mean μ = exp θ: U = y − μ, for y ≥ 0. Pass log exposure as the offset."""
    return Poisson()


@pytree
class Gamma(LogLink):
    name = "gamma"
    saturates = False
    erratic = True
    variance_power = 2.0

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return row.y * jnp.exp(-theta) - 1

    def allows(self, row: Batch) -> Array:
        return row.y > 0


def gamma() -> Equation:
    """Amounts with mean μ = exp θ and variance ∝ μ²: U = y/μ − 1, for y > 0."""
    return Gamma()


@pytree
class NegativeBinomial(LogLink):
    dispersion: Array
    name = "negative_binomial"
    likelihood = True
    absorbs_offsets = False

    def statistics(self, y: Array, offset: Array | float) -> tuple[Array, Array]:
        return y, jnp.ones_like(y)

    def factors(self, theta: Array) -> tuple[Array, Array]:
        damping = 1 / (1 + self.dispersion * jnp.exp(theta))
        return damping, damping * jnp.exp(theta)

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return (row.y - jnp.exp(theta)) / (1 + self.dispersion * jnp.exp(theta))


def negative_binomial(dispersion: ArrayLike) -> Equation:
    """Counts with mean μ = exp θ and variance μ + αμ²: U = (y − μ)/(1 + αμ).

    α is `dispersion`, statsmodels' `alpha`.
    """
    return NegativeBinomial(
        dispersion=number("dispersion", dispersion, "at least 0", lambda v: v >= 0)
    )


@pytree
class Tweedie(LogLink):
    power: Array
    name = "tweedie"

    @property
    def variance_power(self) -> Array:
        return self.power

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return row.y * jnp.exp((1 - self.power) * theta) - jnp.exp((2 - self.power) * theta)

    def allows(self, row: Batch) -> Array:
        return (row.y > 0) | ((row.y == 0) & (self.power < 2))


def tweedie(power: ArrayLike) -> Equation:
    """Amounts with mean μ = exp θ and variance ∝ μᵖ: U = (y − μ)·μ¹⁻ᵖ.

    p is `power`, at least 1. y may be 0 if p < 2.
    """
    return Tweedie(power=number("power", power, "at least 1", lambda v: v >= 1))


_LEAST_SHAPE = 1e-3
"""A local line can cross 0 at far rows, so ψ goes on straight below this shape."""
_SMALL_SHAPE = -2.22
"""The ψ at which its approximations for small and for large shapes meet."""


@pytree
class GammaShape(Equation):
    name = "gamma_shape"
    likelihood = sufficient = True

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return jnp.log(row.y) - self.factors(theta)[1]

    def statistics(self, y: Array, offset: Array | float) -> tuple[Array, Array]:
        return jnp.log(y), jnp.ones_like(y)

    def factors(self, theta: Array) -> tuple[Array, Array]:
        below = jnp.minimum(theta - _LEAST_SHAPE, 0)
        psi = digamma(jnp.maximum(theta, _LEAST_SHAPE)) + below / _LEAST_SHAPE**2
        return jnp.ones_like(theta), psi

    def link(self, mean: Array) -> Array:
        # ψ(θ) is near log(θ − ½) for large θ, and near −1/θ − γ for small.
        small = -1 / (jnp.minimum(mean, _SMALL_SHAPE) + np.euler_gamma)
        return jnp.where(mean > _SMALL_SHAPE, jnp.exp(mean) + 0.5, small)

    def allows(self, row: Batch) -> Array:
        return row.y > 0

    def start(self, rows: Rows) -> Array:
        shape = rows.average(rows.y)
        return shape if rows.offset is None else shape - rows.average(rows.offset)

    def trust_radius(self, theta: Array, width: Array) -> Array:
        return jnp.maximum(jnp.abs(theta), _LEAST_SHAPE) / 2


def gamma_shape() -> Equation:
    """The shape θ of y ~ Gamma(θ, 1), the paper's third model: U = log y − ψ(θ)."""
    return GammaShape()
