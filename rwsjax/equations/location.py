"""Equations for the location of y: means, expectiles, quantiles and Huber's estimate."""

import math
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from ..backend.arrays import xp
from ..backend.control import rarely
from ..backend.reductions import largest, stack_few
from ..backend.trees import pytree
from ..rows.arguments import fraction
from ..rows.batch import Batch
from ..rows.rows import Rows
from .base import CURVE_COMPLEXITY, Equation, net_response
from .family import Family

_GEOMETRIC_MEAN_OF_NORMAL = 0.5298
"""The geometric mean of |Z| for a standard normal Z. The residuals' scale over this is σ."""
_HUBER_CORNER = 1.345
"""Huber's U is clipped at this many standard deviations, which gives 95% of the mean's efficiency
when the noise is normal."""
_SCORE_RATE, _DENSITY_RATE = 0.4, 0.2
"""A quantile's smoothing widths shrink as these powers of 1/n. The first is the best rate for U,
and the second for J, which is a density estimate."""
_DF_PER_ROW = 0.4
"""The constant in `Quantile.steadiness`. For normal noise and a width of h scales, a share of about
0.8·h of the rows informs the density. A count of m such rows is as precise as a standard deviation
on m/2 degrees of freedom."""


@pytree
class Mean(Family):
    """Least squares, U = y − θ. Its likelihood is the normal one, with variance φ."""

    name = "mean"
    linear = locates = dispersed = True
    support = (-math.inf, math.inf)

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return row.y - theta

    def score_and_slope(self, theta: Array, row: Batch, width: Any) -> tuple[Array, Array]:
        return self.score(theta, row, width), xp.ones_like(theta)

    def loss(self, theta: Array, y: Array) -> Array:
        return (y - theta[0]) ** 2

    def saturated(self, theta: Array, y: Array, weight: Array) -> Array:
        return rarely(largest(weight != 1), lambda: xp.log(weight) / 2, xp.zeros_like(y))

    def summands(self, y: Array, offset: Array) -> Array:
        return stack_few([y - offset, xp.ones_like(y)])

    @property
    def null_has_offsets(self) -> bool:
        return True

    def log_likelihood(self, deviance: float, saturated: float, rows: float, phi: float) -> float:
        """Returns the normal log-likelihood at the maximum-likelihood variance, deviance/rows."""
        if deviance <= 0:
            return math.inf
        return saturated - rows / 2 * (math.log(2 * math.pi * deviance / rows) + 1)

    def cdf(self, theta: Array, y: Array, phi: Array) -> Array:
        return xp.ndtr((y - theta[0]) * xp.rsqrt(phi))

    def moments(self, theta: Array, phi: Array) -> tuple[Array, Array]:
        return theta[0], phi


def mean() -> Equation:
    """Returns the equation for the mean, by least squares: U = y − θ."""
    return Mean()


@pytree
class MeanVariance(Equation):
    """The moment equations for θ = (mean, variance)."""

    name = "mean_variance"
    minimises = False
    locates = True

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        residual = row.y - theta[0]
        return xp.stack([residual, residual**2 - theta[1]])

    def score_and_slope(self, theta: Array, row: Batch, width: Any) -> tuple[Array, Array]:
        score, one = self.score(theta, row, width), xp.ones_like(theta[0])
        return score, xp.array([[one, 0 * one], [2 * score[0], one]])

    def start(self, rows: Rows) -> Array:
        centre = rows.average(net_response(rows))
        return xp.stack([centre, rows.average((net_response(rows) - centre) ** 2)])


def mean_variance() -> Equation:
    """Returns the equation for θ = (m, v), the mean and the variance: U = (y − m, (y − m)² − v).

    v has no link, so a line or a local polynomial can take it below 0 where rows are few.
    """
    return MeanVariance(dimension=2)


_LOG_DEVIATION_RADIUS = 0.5
"""The trust radius of log σ. J is proportional to 1/σ², so this move changes J by a factor of e."""


@pytree
class Normal(Family):
    """The score of the normal likelihood in θ = (mean, log σ)."""

    name = "normal"
    likelihood = locates = erratic = True
    support = (-math.inf, math.inf)

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        precision, residual = xp.exp(-2 * theta[1]), row.y - theta[0]
        return xp.stack([residual * precision, residual**2 * precision - 1])

    def score_and_slope(self, theta: Array, row: Batch, width: Any) -> tuple[Array, Array]:
        score = self.score(theta, row, width)
        cross = 2 * score[0]
        return score, xp.array([[xp.exp(-2 * theta[1]), cross], [cross, 2 * (score[1] + 1)]])

    def expected_slope(self, theta: Array) -> Array:
        return xp.stack([xp.exp(-2 * theta[:, 1]), xp.full(len(theta), 2.0)], 1)

    def start(self, rows: Rows) -> Array:
        centre, variance = MeanVariance(dimension=2).start(rows)
        return xp.stack([centre, xp.log(xp.where(variance > 0, variance, 1)) / 2])

    def trust_radius(self, theta: Array, width: Array) -> Array:
        deviation = xp.exp(theta[..., 1])
        return xp.stack([deviation, xp.full_like(deviation, _LOG_DEVIATION_RADIUS)], -1)

    @property
    def component_names(self) -> list[str]:
        return ["mean", "log sd"]

    def loss(self, theta: Array, y: Array) -> Array:
        """Returns −2 times the log-likelihood. There is no saturated fit to subtract, because the
        likelihood is unbounded as σ goes to 0."""
        return ((y - theta[0]) * xp.exp(-theta[1])) ** 2 + 2 * theta[1] + math.log(2 * math.pi)

    def summands(self, y: Array, offset: Array) -> Array:
        return xp.stack([y - offset, xp.ones_like(y), (y - offset) ** 2])

    @property
    def summand_count(self) -> int:
        return 3

    @property
    def null_has_offsets(self) -> bool:
        return True

    def null_gain(self, totals: Array, zero: Array) -> Array:
        first, weight, second = totals
        return second - weight * (1 + xp.log(second / weight - (first / weight) ** 2))

    def cdf(self, theta: Array, y: Array, phi: Array) -> Array:
        return xp.ndtr((y - theta[0]) * xp.exp(-theta[1]))

    def moments(self, theta: Array, phi: Array) -> tuple[Array, Array]:
        return theta[0], xp.exp(2 * theta[1])


def normal() -> Equation:
    """Returns the likelihood equation for θ = (m, log σ), the mean and the log standard deviation
    of a normal y."""
    return Normal(dimension=2)


@pytree
class Expectile(Equation):
    """Least squares with the weight τ on positive residuals and 1 − τ on the others."""

    tau: Array
    name = "expectile"
    erratic = locates = True

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return xp.where(row.y > theta, self.tau, 1 - self.tau) * (row.y - theta)

    def score_and_slope(self, theta: Array, row: Batch, width: Any) -> tuple[Array, Array]:
        return self.score(theta, row, width), xp.where(row.y > theta, self.tau, 1 - self.tau)


def expectile(tau: ArrayLike) -> Equation:
    """Returns the equation of asymmetric least squares: U = |τ − 1(y ≤ θ)|·(y − θ). τ = 0.5 gives
    the mean."""
    return Expectile(tau=fraction("tau", tau))


@pytree
class Robust(Equation):
    """The base of `Huber` and `Quantile`, whose U depends on the scale of the residuals."""

    scaled = erratic = locates = True

    def start(self, rows: Rows) -> Array:
        """Returns about the unweighted median of y − offset, which outliers do not move. It lies
        between two rows, so that a file holds the y of neither."""
        ordered = xp.sort(xp.where(rows.live, net_response(rows), xp.inf))
        below, above = ordered[xp.maximum(rows.count // 2 - 1, 0)], ordered[rows.count // 2]
        return xp.where(rows.count > 0, below / 2 + above / 2, 0)


@pytree
class Huber(Robust):
    """U is the residual y − θ, clipped at ±`width`."""

    name = "huber"

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return xp.clip(row.y - theta, -width, width)

    def score_and_slope(self, theta: Array, row: Batch, width: Any) -> tuple[Array, Array]:
        return self.score(theta, row, width), 1.0 * (xp.abs(row.y - theta) < width)

    def width(self, scale: Array, rows: Array, coefficients: int) -> Array:
        return _HUBER_CORNER * scale / _GEOMETRIC_MEAN_OF_NORMAL


def huber() -> Equation:
    """Returns the equation for a mean that resists outliers: U = y − θ, clipped at ±1.345σ.

    σ is found from the residuals, and follows x in the smooth models.
    """
    return Huber()


@pytree
class Quantile(Robust):
    """U = τ − Φ((θ − y)/width), a smoothed form of the check loss's score.

    In the formulas below, s is `scale`, n is `rows` and p is `coefficients`.
    """

    tau: Array
    name = "quantile"
    spiky = True

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return self.tau - xp.ndtr((theta - row.y) / width)

    def score_and_slope(self, theta: Array, row: Batch, width: Any) -> tuple[Array, Array]:
        density = xp.exp(-(((theta - row.y) / width) ** 2) / 2) / math.sqrt(2 * math.pi)
        return self.score(theta, row, width), density / width

    def width(self, scale: Array, rows: Array, coefficients: int) -> Array:
        """Returns the width h = s·2√(τ(1 − τ))·((p + log n)/n)^0.4, for the `scale` s, n `rows` and
        p `coefficients`. The last factor is at most 1."""
        rows = xp.maximum(rows, 2)
        rate = xp.minimum((coefficients + xp.log(rows)) / rows, 1) ** _SCORE_RATE
        # Residuals about an extreme quantile are larger for the same noise. √(τ(1 − τ)) offsets it.
        return scale * rate * 2 * xp.sqrt(self.tau * (1 - self.tau))

    def broad_width(self, scale: Array, rows: Array, coefficients: int) -> Array:
        """Returns the width for J, s·√b·((p + log n)/(b·n))^0.2, where b = 4τ(1 − τ) and the rest
        are as in `width`. The last factor is at most 1."""
        # The density estimate rests on the rows beyond the quantile, which number about nτ(1 − τ).
        balance = 4 * self.tau * (1 - self.tau)
        rows = xp.maximum(rows, 2)
        rate = xp.minimum((coefficients + xp.log(rows)) / (balance * rows), 1) ** _DENSITY_RATE
        return scale * rate * xp.sqrt(balance)

    def rows_beyond(self, rows: Array) -> Array:
        """Returns nτ(1 − τ) for n `rows`: about the number on the thin side of the quantile."""
        return self.tau * (1 - self.tau) * xp.maximum(rows, 2)

    def steadiness(self, rows: Array) -> Array:
        """Returns a row's degrees of freedom, 0.4·√(2√(τ(1 − τ))·h), where h is `width` at s = 1
        for a typical curve."""
        balance = 2 * xp.sqrt(self.tau * (1 - self.tau))
        return _DF_PER_ROW * xp.sqrt(balance * self.width(xp.ones(()), rows, CURVE_COMPLEXITY))


def quantile(tau: ArrayLike) -> Equation:
    """Returns the equation for the τ quantile, by a smoothed check loss: U = τ − Φ((θ − y)/h).

    h shrinks as ((p + log n)/n)^0.4 times the scale of the residuals, which is found from
    the data and follows x in the smooth models.
    """
    return Quantile(tau=fraction("tau", tau))
