"""Equations that come from a distribution, and the sums behind their deviance and likelihood."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..data.rows import Rows
from ..numerics.floats import blank, ratio
from ..numerics.trees import pytree
from ..numerics.xla.control import rarely
from ..numerics.xla.reductions import largest
from ..numerics.xla.stacks import join_table, stack_few
from .equation import Equation, with_offset


@pytree
class Family(Equation):
    """θ is a vector in all these methods, and y is one row's."""

    has_deviance: ClassVar[bool] = True
    dispersed: ClassVar[bool] = False
    """The distribution has a dispersion φ that θ leaves open."""
    discrete: ClassVar[bool] = False
    """y is a count."""
    support: ClassVar[tuple[float, float]] = (0.0, math.inf)

    def loss(self, theta: Array, y: Array) -> Array:
        """U is −½ of its gradient. With a nuisance it is −2ℓ."""
        raise NotImplementedError

    def least_loss(self, y: Array) -> Array:
        """What the loss of each of these rows exceeds its deviance by."""
        return jnp.zeros_like(y)

    def saturated(self, theta: Array, y: Array, weight: Array) -> Array:
        """Each row's log-likelihood at a perfect fit, without the terms in φ. It takes all the
        rows at once, and of θ (rows × dimension) it reads only a nuisance."""
        return jnp.zeros_like(y)

    def summands(self, y: Array, offset: Array) -> Array:
        """What a constant θ needs of a row: by default, its sufficient statistics."""
        return jnp.stack(self.statistics(y, offset))

    @property
    def summand_count(self) -> int:
        return 2

    @property
    def null_has_offsets(self) -> bool:
        """Whether the summands can carry an offset."""
        return self.absorbs_offsets

    def null_gain(self, totals: Array, zero: Array) -> Array:
        """By how much the best constant has less loss than `zero`, given the summands' totals.

        A deviance is a Bregman divergence, so this is the deviance of the mean.
        """
        mean = ratio(totals[0], totals[1])
        return totals[1] * (self.loss(zero, mean) - self.least_loss(mean))

    def log_likelihood(self, deviance: float, saturated: float, rows: float, phi: float) -> Any:
        """On the host. None if there is none."""
        return saturated - deviance / 2

    def stated_dispersion(self, theta: Array) -> Array:
        """What `glance` gives for counts."""
        return jnp.ones(())

    def cdf(self, theta: Array, y: Array, phi: Array) -> Array:
        """The chance that a new observation is at most y."""
        raise NotImplementedError

    @property
    def has_cdf(self) -> bool:
        return type(self).cdf is not Family.cdf

    def moments(self, theta: Array, phi: Array) -> tuple[Array, Array]:
        """Its mean and variance."""
        raise NotImplementedError


def with_deviance(equation: Equation) -> Family | None:
    return equation if isinstance(equation, Family) and equation.has_deviance else None


GOODNESS = ("loss", "baselines", "totals")
"""The sums that only measure the fit. No estimate depends on them."""

WEIGHT = 0
OFFSETS = 1
SUMMANDS = slice(2, None)
"""The entries of `totals`: Σw, Σw·|offset|, and Σw times the equation's summands."""


def blank_goodness(equation: Family) -> dict[str, Array]:
    orders = 3 if equation.nuisance else 1
    return {
        "loss": blank(),
        "baselines": blank(2, orders),
        "totals": blank(SUMMANDS.start + equation.summand_count),
    }


def at_zero(equation: Equation, theta: Array) -> Array:
    """θ with all but a nuisance set to 0."""
    return jnp.where(np.arange(equation.dimension) < equation.reported, 0, theta)


def goodness_sums(equation: Family, theta: Array, rows: Rows) -> dict[str, Array]:
    """The fields that `DesignSums` describes. θ excludes the offset."""
    equation, theta, rows = lax.stop_gradient((equation, theta, rows))
    theta = jnp.broadcast_to(theta, (len(rows), equation.dimension))
    y, weight = rows.y, rows.weight
    offset = jnp.zeros_like(y) if rows.offset is None else jnp.where(rows.live, rows.offset, 0)
    given = jnp.where(rows.live, ratio(rows.own_weight, rows.share), 1)

    least = equation.least_loss(y)

    def loss(theta: Array) -> Array:
        each = jax.vmap(equation.loss, (0 if theta.ndim > 1 else None, 0))
        return weight @ (each(theta, y) - least)

    def baselines(move: Array) -> Array:
        last = np.arange(equation.dimension) == equation.reported
        zero = at_zero(equation, theta[0]) + move * last
        by_row = jnp.broadcast_to(zero, theta.shape)
        # With no offset, the costly part of the loss is the same for all the rows.
        shifted = rows.offset is not None and largest(offset != 0)
        at_nothing = rarely(shifted, lambda: loss(with_offset(by_row, rows)), loss(zero))
        return stack_few([at_nothing, (weight / given) @ equation.saturated(by_row, y, given)])

    def derivative(fn: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda move: jax.jvp(fn, (move,), (jnp.ones_like(move),))[1]

    orders = [baselines, derivative(baselines), derivative(derivative(baselines))]
    found = [fn(jnp.zeros(())) for fn in orders[: 3 if equation.nuisance else 1]]
    summands = jax.vmap(equation.summands)(y, offset)
    columns = join_table([jnp.ones_like(y), jnp.abs(offset), *summands.T])
    fitted = loss(with_offset(theta, rows))
    return {"loss": fitted, "baselines": stack_few(found, 1), "totals": weight @ columns}
