"""The beta distribution, for a share that is never exactly 0 or 1."""

from typing import Any

from jax import Array

from ..backend.arrays import xp
from ..backend.floats import ratio
from ..backend.special import digamma, trigamma
from ..backend.trees import pytree
from ..rows.batch import Batch
from ..rows.rows import Rows
from .base import Equation
from .family import Likelihood

_START_PRECISION = (0.5, 1e4)
"""The starting precision is clipped to this range."""


def _shapes(theta: Array) -> tuple[Array, Array]:
    """Returns the distribution's two shapes, μφ and (1 − μ)φ."""
    return xp.sigmoid(theta[0]) * xp.exp(theta[1]), xp.sigmoid(-theta[0]) * xp.exp(theta[1])


def _logs(y: Array) -> tuple[Array, Array]:
    """Returns log y and log(1 − y). A row that is left out has y = 1, and must stay finite."""
    y = xp.where((y > 0) & (y < 1), y, 0.5)
    return xp.log(y), xp.log1p(-y)


def _information(a: Array, b: Array) -> Array:
    """Returns the expected J at these shapes."""
    first, second, slope = trigamma(a), trigamma(b), a * b / (a + b)
    cross = slope * (a * first - b * second)
    last = a**2 * first + b**2 * second - (a + b) ** 2 * trigamma(a + b)
    return xp.array([[slope**2 * (first + second), cross], [cross, last]])


@pytree
class Beta(Likelihood):
    """The score of the beta likelihood in θ = (logit μ, log φ)."""

    name, scale_name, support = "beta", "log odds", (0.0, 1.0)
    erratic = shows_constants = True
    nuisance = 1

    def score_and_slope(self, theta: Array, row: Batch, width: Any) -> tuple[Array, Array]:
        (a, b), logs = _shapes(theta), _logs(row.y)
        left, right = (
            own - digamma(shape) + digamma(a + b) for own, shape in zip(logs, (a, b), strict=True)
        )
        mean, precision = a * b / (a + b) * (left - right), a * left + b * right
        bend = xp.array([[(b - a) / (a + b) * mean, mean], [mean, precision]])
        return xp.array([mean, precision]), _information(a, b) - bend

    def expected_slope(self, theta: Array) -> Array:
        return _information(*_shapes(theta.T)).T

    def allows(self, row: Batch) -> Array:
        return (row.y > 0) & (row.y < 1)

    def start(self, rows: Rows) -> Array:
        """Returns the estimates by moments."""
        mean = xp.where(rows.total > 0, rows.average(rows.y), 0.5)
        precision = ratio(mean * (1 - mean), rows.average((rows.y - mean) ** 2), 2.0) - 1
        level = xp.log(mean / (1 - mean)) - (
            0 if rows.offset is None else rows.average(rows.offset)
        )
        return xp.stack([level, xp.log(precision.clip(*_START_PRECISION))])

    def response(self, theta: Array) -> Array:
        return xp.sigmoid(theta)

    def response_slope(self, theta: Array) -> Array:
        return xp.sigmoid(theta) * xp.sigmoid(-theta)

    def loss(self, theta: Array, y: Array) -> Array:
        (a, b), (left, right) = _shapes(theta), _logs(y)
        scale = xp.gammaln(a + b) - xp.gammaln(a) - xp.gammaln(b)
        return -2 * (scale + (a - 1) * left + (b - 1) * right)

    def cdf(self, theta: Array, y: Array, phi: Array) -> Array:
        return xp.betainc(*_shapes(theta), y.clip(0, 1))

    def moments(self, theta: Array, phi: Array) -> tuple[Array, Array]:
        return xp.sigmoid(theta[0]), self.response_slope(theta[0]) * xp.sigmoid(-theta[1])

    @property
    def component_names(self) -> list[str]:
        return ["mean", "log precision"]

    @property
    def responses(self) -> int:
        return 1

    def with_formulas(self) -> Equation:
        return VaryingBeta(dimension=2)


@pytree
class VaryingBeta(Beta):
    """The same, where log φ has a formula of its own."""

    nuisance = 0


def beta() -> Equation:
    """Returns the equation for a y between 0 and 1, with mean μ and variance μ(1 − μ)/(1 + φ).

    θ is (logit μ, log φ), and `predict` gives μ. A regression has one φ, unless that is given a
    formula. A y of 0 or 1 is invalid.
    """
    return Beta(dimension=2)
