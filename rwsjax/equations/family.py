"""Equations that come from a distribution, and the sums behind their deviance and likelihood."""

import math
from typing import Any, ClassVar

import numpy as np
from jax import Array

from ..backend.arrays import xp
from ..backend.floats import blank, ratio
from ..backend.reductions import stack_few, total, totals
from ..backend.trees import pytree
from ..rows.batch import Batch
from ..rows.rows import Rows
from .base import Equation, with_offset


@pytree
class Family(Equation):
    """An equation that is the score of a distribution, or of a quasi-likelihood.

    Unless a method says otherwise, θ has its components on the first axis. Any further axes, of θ
    and of y, run over rows.
    """

    has_deviance: ClassVar[bool] = True
    dispersed: ClassVar[bool] = False
    """The distribution has a dispersion φ that θ leaves open."""
    discrete: ClassVar[bool] = False
    """y is a count."""
    baselines_move: ClassVar[bool] = False
    """The null and the saturated fit depend on a nuisance."""
    support: ClassVar[tuple[float, float]] = (0.0, math.inf)

    def loss(self, theta: Array, y: Array) -> Array:
        """Returns the loss of which U is −½ the gradient. With a nuisance it is −2ℓ."""
        raise NotImplementedError

    def least_loss(self, y: Array) -> Array:
        """Returns the amount by which the loss exceeds the deviance, for a vector of y."""
        return xp.zeros_like(y)

    def saturated(self, theta: Array, y: Array, weight: Array) -> Array:
        """Returns each row's log-likelihood at a perfect fit, without the terms in φ. It takes all
        the rows at once, and of θ (rows × dimension) it reads only a nuisance."""
        return xp.zeros_like(y)

    def summands(self, y: Array, offset: Array) -> Array:
        """Returns what must be summed over the rows to fit a constant θ. By default, those are the
        sufficient statistics."""
        return xp.stack(self.statistics(y, offset))

    @property
    def summand_count(self) -> int:
        return 2

    @property
    def null_has_offsets(self) -> bool:
        """Whether the summands can carry an offset."""
        return self.absorbs_offsets

    def null_gain(self, totals: Array, zero: Array) -> Array:
        """Returns the loss at `zero` minus that at the best constant, from the summands' totals.

        A deviance is a Bregman divergence, so this is the deviance of the mean.
        """
        mean = ratio(totals[0], totals[1])
        return totals[1] * (self.loss(zero, mean) - self.least_loss(mean))

    def log_likelihood(self, deviance: float, saturated: float, rows: float, phi: float) -> Any:
        """Returns the log-likelihood of a fit, on the host, or None if the family has none."""
        return saturated - deviance / 2

    def stated_dispersion(self, theta: Array) -> Array:
        """Returns the dispersion that `glance` gives for counts."""
        return xp.ones(())

    def cdf(self, theta: Array, y: Array, phi: Array) -> Array:
        """Returns the chance that a new observation is at most y."""
        raise NotImplementedError

    @property
    def has_cdf(self) -> bool:
        return type(self).cdf is not Family.cdf

    def moments(self, theta: Array, phi: Array) -> tuple[Array, Array]:
        """Returns the mean and the variance of a new observation."""
        raise NotImplementedError


@pytree
class Likelihood(Family):
    """A family that has only its likelihood to be judged by: its loss is −2ℓ, and it has no null
    deviance. Its U comes from `score_and_slope`."""

    likelihood = linked = True

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return self.score_and_slope(theta, row, width)[0]  # type: ignore[index]

    def summands(self, y: Array, offset: Array) -> Array:
        return xp.stack([y, xp.ones_like(y)])

    def saturated(self, theta: Array, y: Array, weight: Array) -> Array:
        return xp.zeros_like(y)

    def null_gain(self, totals: Array, zero: Array) -> Array:
        return xp.asarray(-xp.inf)

    def stated_dispersion(self, theta: Array) -> Array:
        return xp.asarray(xp.nan)

    def trust_radius(self, theta: Array, width: Array) -> float:
        return 1.0


def with_deviance(equation: Equation) -> Family | None:
    """Returns the equation if it is a family that has a deviance, and else None."""
    return equation if isinstance(equation, Family) and equation.has_deviance else None


GOODNESS = ("loss", "baselines", "totals")
"""The sums that only measure the fit. No estimate depends on them."""

WEIGHT = 0
OFFSETS = 1
SUMMANDS = slice(2, None)
"""The entries of `totals`: Σw, Σw·|offset|, and Σw times the equation's summands."""


def blank_goodness(equation: Family) -> dict[str, Array]:
    """Returns the sums of `GOODNESS` for no rows."""
    orders = 3 if equation.baselines_move else 1
    return {
        "loss": blank(),
        "baselines": blank(2, orders),
        "totals": blank(SUMMANDS.start + equation.summand_count),
    }


def at_zero(equation: Equation, theta: Array) -> Array:
    """Returns θ with every component but a nuisance set to 0."""
    return xp.where(np.arange(equation.dimension) < equation.reported, 0, theta)


_ROUNDINGS = 2e4
"""A null deviance within this many roundings of the sums that it is the difference of is not given.
Those sums can be 20 roundings off, which would then be over 0.1% of it."""


def null_loss(equation: Family, sums: Any, zero: Array, precision: Any) -> Array:
    """Returns the loss of the best constant θ, or ∞ if sums of this precision cannot give it."""
    at_nothing, totals = sums.baselines[0, 0], sums.totals
    null = at_nothing - equation.null_gain(totals[SUMMANDS], zero)
    lost = xp.abs(null) < _ROUNDINGS * np.finfo(precision).eps * xp.abs(at_nothing)
    return xp.where(lost | ((totals[OFFSETS] > 0) & (not equation.null_has_offsets)), xp.inf, null)


def fixed_goodness(equation: Family, rows: Rows) -> dict[str, Array]:
    """Returns the sums of `GOODNESS` that do not depend on the fit."""
    equation, rows = xp.stop_gradient((equation, rows))
    offset = xp.zeros_like(rows.y) if rows.offset is None else rows.only(rows.offset)
    summands = equation.summands(rows.y, offset)
    sums = stack_few(
        totals(*(rows.weight * v for v in (xp.ones_like(offset), xp.abs(offset), *summands)))
    )
    if equation.baselines_move:
        return {"totals": sums}
    baselines = _baselines(equation, xp.zeros(equation.dimension), rows)
    return {"totals": sums, "baselines": baselines[:, None]}


def fitted_goodness(equation: Family, theta: Array, rows: Rows) -> dict[str, Array]:
    """Returns the sums of `GOODNESS` that depend on each row's θ, which excludes the offset."""
    equation, theta, rows = xp.stop_gradient((equation, theta, rows))
    theta = xp.broadcast_to(theta, (len(rows), equation.dimension))
    found = {"loss": _total_loss(equation, with_offset(theta, rows), rows)}
    if not equation.baselines_move:
        return found

    zero = at_zero(equation, theta[0])
    at_nothing = xp.broadcast_to(with_offset(zero, rows), theta.shape)
    perfect = xp.at(at_nothing)[:, 0].set(equation.link(rows.y))
    # The loss is −2ℓ. A count of 0 that is fitted perfectly has a likelihood of 1.
    loss = -2 * _nuisance_derivatives(equation, at_nothing, rows)
    saturated = _nuisance_derivatives(equation, perfect, rows.keep(rows.y > 0))
    values = _baselines(equation, zero, rows)[:, None]
    return found | {"baselines": xp.concatenate([values, stack_few([loss, saturated])], 1)}


def _nuisance_derivatives(equation: Family, theta: Array, rows: Rows) -> Array:
    """Returns the first two derivatives of the log-likelihood in the nuisance: ΣwU and −ΣwJ."""
    found, last = equation.score_and_slope(theta.T, rows.as_batch(), 1.0), equation.reported
    assert found is not None, "An equation with a nuisance needs a closed form."
    each = found[0][last], -found[1][last, last]
    return stack_few(totals(*(rows.weight * rows.only(values) for values in each)))


def _total_loss(equation: Family, theta: Array, rows: Rows) -> Array:
    """Returns the rows' deviance, at one θ for each row or at one for all."""
    each = equation.loss(theta.T, rows.y)
    return total(rows.weight * (each - equation.least_loss(rows.y)))


def _baselines(equation: Family, zero: Array, rows: Rows) -> Array:
    """Returns the loss at θ = `zero` plus the offset, and the saturated log-likelihood."""
    by_row = xp.broadcast_to(zero, (len(rows), equation.dimension))
    given = rows.only(ratio(rows.own_weight, rows.share), 1)
    loss = _total_loss(equation, zero if rows.offset is None else with_offset(by_row, rows), rows)
    return stack_few([loss, total(rows.weight / given * equation.saturated(by_row, rows.y, given))])
