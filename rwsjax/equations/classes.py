"""The binomial and multinomial families, for a y that falls in one of several classes."""

import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax import Array

from ..backend.arrays import xp
from ..backend.control import rarely
from ..backend.floats import ratio, real
from ..backend.reductions import dot, largest
from ..backend.special import log_rising, softplus
from ..backend.trees import pytree, static
from ..rows.arguments import one_of, whole
from ..rows.batch import Batch
from ..rows.rows import Rows
from .base import Equation
from .family import Family

_MAX_CLASSES = 64

_FAR = 8
"""Beyond this θ, a chance is as good as 0 or 1."""

_CLOGLOG_CAP = 30.0
"""θ is capped here so that exp θ cannot overflow. The probability is already 1 to rounding."""


def _x_log_x(y: Array) -> Array:
    """Returns y·log y, taken as 0 at y = 0."""
    return y * xp.log(xp.where(y > 0, y, 1))


@pytree
class Binomial(Family):
    """The logit link: U = y − expit θ, where y is the proportion of successes."""

    name = "binomial"
    scale_name = "log odds"
    likelihood = saturates = linked = sufficient = discrete = proportion = drifts = True
    support = (0.0, 1.0)

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return row.y - xp.sigmoid(theta)

    def score_and_slope(self, theta: Array, row: Batch, width: Any) -> tuple[Array, Array]:
        chance = xp.sigmoid(theta)
        return row.y - chance, chance * (1 - chance)

    def information_growth(self, theta: Array) -> tuple[Array, Array]:
        near = theta.clip(-_FAR, _FAR)
        growth, bend = (xp.nan_to_num(a, posinf=0, neginf=0) for a in self._growth(near))
        return growth, xp.where(near == theta, bend, 0)

    def _growth(self, theta: Array) -> tuple[Array, Array]:
        """Does the work of `information_growth`, at a θ that is not extreme."""
        return 1 - 2 * xp.sigmoid(theta), -2 * self.response_slope(theta)

    def statistics(self, y: Array, offset: Array | float) -> tuple[Array, Array]:
        return y, xp.ones_like(y)

    def factors(self, theta: Array) -> tuple[Array, Array]:
        return xp.ones_like(theta), xp.sigmoid(theta)

    def link(self, mean: Array) -> Array:
        edge = xp.finfo(mean.dtype).eps
        return self._quantile(mean.clip(edge, 1 - edge))

    def _quantile(self, chance: Array) -> Array:
        """Applies the link function, which maps a probability in (0, 1) to θ."""
        return xp.log(chance / (1 - chance))

    def allows(self, row: Batch) -> Array:
        return (row.y >= 0) & (row.y <= 1)

    def start(self, rows: Rows) -> Array:
        share = xp.clip(rows.average(rows.y), rows.half_a_row, 1 - rows.half_a_row)
        offset = 0 if rows.offset is None else rows.average(rows.offset)
        return self._quantile(share) - offset

    def response(self, theta: Array) -> Array:
        return xp.sigmoid(theta)

    def response_slope(self, theta: Array) -> Array:
        return xp.sigmoid(theta) * xp.sigmoid(-theta)

    def trust_radius(self, theta: Array, width: Array) -> float:
        return 1.0

    def loss(self, theta: Array, y: Array) -> Array:
        """Returns −2 times the log-likelihood of one trial. The deviance is this minus
        `least_loss`, which does not depend on θ."""
        return 2 * (softplus(theta[0]) - y * theta[0])

    def least_loss(self, y: Array) -> Array:
        """Returns −2·(y·log y + (1 − y)·log(1 − y)), the loss at μ = y. It is 0 for 0/1 data."""
        fractional = largest((y * (1 - y) != 0).ravel())
        return rarely(fractional, lambda: -2 * (_x_log_x(y) + _x_log_x(1 - y)), xp.zeros_like(y))

    def saturated(self, theta: Array, y: Array, weight: Array) -> Array:
        """Returns the log-likelihood at μ = y of w·y successes in w = `weight` trials, including
        the binomial coefficient."""

        def with_trials() -> Array:
            factorials = [log_rising(1.0, weight * share) for share in (1, y, 1 - y)]
            ways = factorials[0] - factorials[1] - factorials[2]
            return ways - weight * self.least_loss(y) / 2

        return rarely(largest(y * (1 - y) != 0), with_trials, xp.zeros_like(y))

    def cdf(self, theta: Array, y: Array, phi: Array) -> Array:
        return xp.where(y >= 1, 1, 1 - self.response(theta[0]))

    def moments(self, theta: Array, phi: Array) -> tuple[Array, Array]:
        chance = self.response(theta[0])
        return chance, chance * (1 - chance)


@pytree
class OtherLink(Binomial):
    """A binomial with a link other than the logit.

    The log-likelihood is y·log μ + (1 − y)·log(1 − μ). A subclass gives the two logarithms, and the
    score and the loss follow from them.
    """

    erratic = True

    def log_chances(self, theta: Array) -> tuple[Array, Array]:
        """Returns log μ and log(1 − μ), where μ is the probability of success at θ."""
        raise NotImplementedError

    def factors(self, theta: Array) -> tuple[Array, Array]:
        event, none = jax.jvp(self.log_chances, (theta,), (xp.ones_like(theta),))[1]
        return event - none, -none

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        event, none = jax.jvp(self.log_chances, (theta,), (xp.ones_like(theta),))[1]
        return row.y * event + (1 - row.y) * none

    def score_and_slope(self, theta: Array, row: Batch, width: Any) -> tuple[Array, Array]:
        (event, event_bend), (none, none_bend), _ = self._derivatives(theta)
        return row.y * event + (1 - row.y) * none, (row.y - 1) * none_bend - row.y * event_bend

    def _derivatives(self, theta: Array) -> tuple[Any, Any, Any]:
        """Returns the first two derivatives of log μ, those of log(1 − μ), and the second of the
        log of ∂μ/∂θ."""
        raise NotImplementedError

    def _growth(self, theta: Array) -> tuple[Array, Array]:
        # The expected J is minus the product of the two first derivatives.
        (event, event_bend), (none, none_bend), bend = self._derivatives(theta)
        return event_bend / event + none_bend / none, 2 * bend - event_bend - none_bend

    def loss(self, theta: Array, y: Array) -> Array:
        event, none = self.log_chances(theta[0])
        return -2 * (y * event + (1 - y) * none)

    def arguments(self) -> dict[str, Any]:
        return {"link": self.scale_name}


@pytree
class Probit(OtherLink):
    """The probit link: μ = Φ(θ)."""

    scale_name = "probit"

    def log_chances(self, theta: Array) -> tuple[Array, Array]:
        return xp.log_ndtr(theta), xp.log_ndtr(-theta)

    def response(self, theta: Array) -> Array:
        return xp.ndtr(theta)

    def response_slope(self, theta: Array) -> Array:
        return xp.exp(-(theta**2) / 2) / math.sqrt(2 * math.pi)

    def _derivatives(self, theta: Array) -> tuple[Any, Any, Any]:
        density = -(theta**2 + math.log(2 * math.pi)) / 2
        event, none = (xp.exp(density - chance) for chance in self.log_chances(theta))
        return (event, -event * (theta + event)), (-none, none * (theta - none)), -1

    def _quantile(self, chance: Array) -> Array:
        return xp.ndtri(chance)

    def trust_radius(self, theta: Array, width: Array) -> float:
        """Returns 1 for the logit, and less for a probit, which is about 0.6 times the matching
        logit."""
        return 0.6


@pytree
class ComplementaryLogLog(OtherLink):
    """The complementary log-log link: μ = 1 − exp(−exp θ)."""

    scale_name = "cloglog"

    def log_chances(self, theta: Array) -> tuple[Array, Array]:
        # For a tiny hazard h = exp θ, log μ ≈ θ − h/2, whose derivatives lose no digits.
        hazard = xp.exp(xp.minimum(theta, _CLOGLOG_CAP))
        small = hazard < xp.finfo(theta.dtype).eps ** (1 / 3)
        exact = xp.log(-xp.expm1(-xp.where(small, 1, hazard)))
        return xp.where(small, theta - hazard / 2, exact), -hazard

    def response(self, theta: Array) -> Array:
        return -xp.expm1(-xp.exp(xp.minimum(theta, _CLOGLOG_CAP)))

    def response_slope(self, theta: Array) -> Array:
        return xp.exp(theta - xp.exp(xp.minimum(theta, _CLOGLOG_CAP)))

    def _derivatives(self, theta: Array) -> tuple[Any, Any, Any]:
        hazard = xp.exp(xp.minimum(theta, _CLOGLOG_CAP))
        event, none = ratio(hazard, xp.expm1(hazard), 1.0), -hazard * (theta < _CLOGLOG_CAP)
        return (event, event * (1 - hazard - event)), (none, none), none

    def _quantile(self, chance: Array) -> Array:
        return xp.log(-xp.log1p(-chance))


_LINKS = {"logit": Binomial, "probit": Probit, "cloglog": ComplementaryLogLog}


def binomial(link: str = "logit") -> Equation:
    """Returns the equation for the probability of success, with y in [0, 1]. By default it is
    logistic regression: U = y − expit θ.

    For k successes in m trials, pass y = k/m and weight = m.

    Args:
        link: "logit", "probit" or "cloglog".
    """
    return _LINKS[one_of("link", link, _LINKS)]()


@pytree
class Multinomial(Family):
    """The multinomial logit. θ holds the log odds of each later class against the first."""

    classes: tuple[Any, ...] = static()

    name = "multinomial"
    scale_name = "log odds"
    likelihood = saturates = linked = True
    elementwise = False

    @property
    def text_classes(self) -> tuple[Any, ...]:
        return self.classes if isinstance(self.classes[0], str) else ()

    @property
    def component_names(self) -> list[str]:
        return [str(name) for name in self.classes[1:]]

    @property
    def responses(self) -> int:
        return len(self.classes)

    @property
    def response_names(self) -> list[str]:
        return list(map(str, self.classes))

    def linked_responses(self, theta: Array) -> tuple[Array, Array]:
        """Returns each class's log odds against all the others."""
        logits, own = self._logits(theta), np.eye(len(self.classes), dtype=bool)
        others = xp.where(own, -xp.inf, logits[:, None])
        return logits - xp.logsumexp(others, -1), (own - xp.softmax(others, axis=-1))[..., 1:]

    def interval_link(self) -> Equation:
        return binomial()

    def inverse_information(self, theta: Array) -> Array:
        rarity = 1 / self.response(theta).clip(xp.finfo(theta.dtype).eps)
        return rarity[:, :1, None] + rarity[:, 1:, None] * np.eye(self.dimension, dtype=real())

    def arguments(self) -> dict[str, Any]:
        return {"classes": list(self.classes)}

    def _indicators(self, y: Array) -> Array:
        """Returns y's indicators, along a new last axis with an entry for each class."""
        values = range(len(self.classes)) if self.text_classes else self.classes
        return (y[..., None] == np.array(values, real())).astype(real())

    def _logits(self, theta: Array) -> Array:
        """Returns θ with a 0 put in front for the first class."""
        return xp.pad(theta, [(0, 0)] * (theta.ndim - 1) + [(1, 0)])

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return (self._indicators(row.y) - self.response(xp.atleast_1d(theta)))[1:]

    def score_and_slope(self, theta: Array, row: Batch, width: Any) -> tuple[Array, Array]:
        jacobian = self.response_jacobian(theta := theta.reshape(self.dimension, -1).T)
        score = self._indicators(row.y) - self.response(theta)
        return score.T[1:], jacobian.T[:, 1:]

    def allows(self, row: Batch) -> Array:
        return self._indicators(row.y).sum(-1) > 0

    def start(self, rows: Rows) -> Array:
        shares = ratio(rows.weight @ self._indicators(rows.y), rows.total)
        logs = xp.log(xp.maximum(shares, rows.half_a_row))
        return logs[1:] - logs[0]

    def response(self, theta: Array) -> Array:
        """Returns the probability of every class, including the first, along the last axis."""
        return xp.softmax(self._logits(theta), axis=-1)

    def response_jacobian(self, theta: Array) -> Array:
        chance = self.response(theta)
        own = np.eye(len(self.classes), dtype=real())[:, 1:]
        return chance[..., None] * (own - chance[..., None, 1:])

    def trust_radius(self, theta: Array, width: Array) -> float:
        return 1.0

    def loss(self, theta: Array, y: Array) -> Array:
        return -2 * dot(self._indicators(y), xp.log_softmax(self._logits(theta.T), axis=-1))

    def summands(self, y: Array, offset: Array) -> Array:
        return self._indicators(y).T

    @property
    def summand_count(self) -> int:
        return len(self.classes)

    def null_gain(self, totals: Array, zero: Array) -> Array:
        return 2 * totals.sum() * (math.log(len(totals)) + _x_log_x(totals / totals.sum()).sum())


def multinomial(classes: int | Iterable[Any]) -> Equation:
    """Returns the equation for the probabilities of several classes. θ holds the log odds of each
    later class against the first, and `predict` gives one probability for each class.

    Args:
        classes: their number, where y runs from 0; or the values that y takes. Text is for
            formulas: in a `Batch`, y is then the class's position in this list.
    """
    names = check_classes(classes, 2, _MAX_CLASSES)
    return Multinomial(classes=names, dimension=len(names) - 1)


def check_classes(classes: Any, least: int, most: int) -> tuple[Any, ...]:
    """Returns the argument `classes` as the values that y takes."""
    if isinstance(classes, str | bytes):
        raise TypeError(f"classes must be a number or a list of them; got the text {classes!r}.")
    if not isinstance(classes, Iterable) or getattr(classes, "shape", None) == ():
        classes = range(whole("classes", classes, least, most))
    names = tuple(name.item() if isinstance(name, np.generic) else name for name in classes)
    text = all(isinstance(name, str) for name in names)
    numbers = all(isinstance(name, int | float) and math.isfinite(name) for name in names)
    if not (text or numbers) or len(set(names)) < len(names) or not least <= len(names) <= most:
        raise ValueError(
            f"classes must be from {least} to {most} distinct values, all text or all numbers; "
            f"got {names!r:.200}."
        )
    return names
