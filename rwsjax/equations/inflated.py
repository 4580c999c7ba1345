"""Counts with more zeros than Poisson's distribution gives."""

from typing import Any

from jax import Array

from ..backend.arrays import xp
from ..backend.special import log_rising, softplus
from ..backend.trees import pytree
from ..rows.batch import Batch
from ..rows.rows import Rows
from .base import Equation
from .families import Poisson
from .family import Likelihood

_START_SHARE = (0.05, 0.9)
"""The starting chance of an extra zero is clipped to this range."""


def _information(mean: Array, counted: Array, extra: Array, doubt: Array) -> Array:
    """Returns J: that of a row whose kind is known, less what the `doubt` of its kind takes."""
    cross = -doubt * mean
    return xp.array([[counted * mean + cross * mean, cross], [cross, extra * (1 - extra) - doubt]])


@pytree
class ZeroInflatedPoisson(Likelihood):
    """y is 0 with the chance π, and otherwise Poisson with mean μ. θ = (log μ, logit π)."""

    name, scale_name = "zero_inflated_poisson", "log mean"
    saturates = discrete = erratic = shows_constants = True
    elementwise, nuisance = False, 1

    def score_and_slope(self, theta: Array, row: Batch, width: Any) -> tuple[Array, Array]:
        mean, extra = xp.exp(theta[0]), xp.sigmoid(theta[1])
        # The chance, given y, that the row is an extra zero, and that it is not.
        given = xp.where(row.y == 0, xp.sigmoid(theta[1] + mean), 0)
        counted = xp.where(row.y == 0, xp.sigmoid(-theta[1] - mean), 1)
        score = xp.array([counted * (row.y - mean), given - extra])
        return score, _information(mean, counted, extra, given * counted)

    def expected_slope(self, theta: Array) -> Array:
        mean, extra = xp.exp(theta[:, 0]), xp.sigmoid(theta[:, 1])
        return _information(mean, 1 - extra, extra, extra * xp.sigmoid(-theta[:, 1] - mean)).T

    def allows(self, row: Batch) -> Array:
        return row.y >= 0

    def start(self, rows: Rows) -> Array:
        """Returns a Poisson start, with the zeros that it leaves unexplained taken for extra."""
        level = Poisson().start(rows)
        expected = xp.exp(-xp.exp(level if rows.offset is None else level + rows.offset))
        extra = rows.average((rows.y == 0) - expected + 0 * rows.y).clip(*_START_SHARE)
        return xp.stack([level - xp.log1p(-extra), xp.log(extra / (1 - extra))])

    def response(self, theta: Array) -> Array:
        return xp.exp(self.linked_responses(theta)[0])

    def linked_responses(self, theta: Array) -> tuple[Array, Array]:
        """Returns the log of y's mean, (1 − π)·μ."""
        slope = xp.stack([xp.ones_like(theta[..., :1]), -xp.sigmoid(theta[..., 1:])], -1)
        return theta[..., :1] - softplus(theta[..., 1:]), slope

    def interval_link(self) -> Equation:
        return Poisson()

    def loss(self, theta: Array, y: Array) -> Array:
        mean = xp.exp(theta[0])
        counted = y * theta[0] - mean - log_rising(1.0, y)
        return 2 * (softplus(theta[1]) - xp.where(y == 0, xp.logaddexp(theta[1], -mean), counted))

    def cdf(self, theta: Array, y: Array, phi: Array) -> Array:
        return xp.sigmoid(theta[1]) * (y >= 0) + xp.sigmoid(-theta[1]) * Poisson().cdf(
            theta, y, phi
        )

    def moments(self, theta: Array, phi: Array) -> tuple[Array, Array]:
        mean = xp.exp(theta[0]) * xp.sigmoid(-theta[1])
        return mean, mean * (1 + xp.sigmoid(theta[1]) * xp.exp(theta[0]))

    @property
    def component_names(self) -> list[str]:
        return ["mean", "extra zeros"]

    @property
    def responses(self) -> int:
        return 1

    def with_formulas(self) -> Equation:
        return VaryingZeroInflatedPoisson(dimension=2)


@pytree
class VaryingZeroInflatedPoisson(ZeroInflatedPoisson):
    """The same, where logit π has a formula of its own."""

    nuisance = 0


def zero_inflated_poisson() -> Equation:
    """Returns the equation for a count that is 0 with the chance π, and otherwise Poisson with
    mean μ.

    θ is (log μ, logit π), and `predict` gives y's mean, (1 − π)·μ. A regression has one π, unless
    that is given a formula.
    """
    return ZeroInflatedPoisson(dimension=2)
