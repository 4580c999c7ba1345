"""The renewable rule: the paper's (1.4), and what Newton's method needs to solve it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..data.rows import Rows
from ..numerics import newton
from ..numerics.floats import blank_like, by_precision
from ..numerics.linalg import (
    add_diagonal,
    apply,
    diagonal,
    held_fixed,
    invert,
    invert_positive,
    with_ridge,
)
from ..numerics.trees import pytree
from ..numerics.xla.reductions import largest
from .design import DesignModel
from .sample_size import SampleSize
from .statistics import Statistics
from .sums import Expansion

_SLACK_PRIOR = {"single": 1e-4, "double": 1e-7}
"""The ridge prior while every row is kept: the least that leaves separated rows a root."""
_WIDEST_COLUMN = 2
"""The prior counts a column as at most this wide, or one outlying row would stiffen all of it."""
_LEAST_NOISE = 0.03
"""An exact fit has no variance left to be measured against, so this share of a row's |U| is."""
_FIRST_RADIUS = 2
"""Newton's first step is at most so many trust radii."""


def renewable_rule(past: Expansion, new: Expansion, step: Array) -> newton.Balance:
    """The paper's (1.4) at θ = c + step, where c is the centre of the past rows' sums:

        u − J·(θ − c) + Σ U(θ; new rows) = 0

    In the paper, c is the last estimate, at which u is 0. Here u keeps whatever the last solve
    left, so c may lag behind. `new` holds the new rows' sums at θ.
    """
    return newton.Balance(
        value=past.score - apply(past.information, step) + new.score,
        slope=past.information + new.information,
        variance=diagonal(past.meat + new.meat),
    )


@pytree
class Renewal:
    """The rule with a model's penalty and prior, as a `newton.Problem`."""

    model: DesignModel
    stats: Statistics
    size: SampleSize
    exact: Any = False
    """Whether every row is kept."""

    def balance(self, point: Array, sums: Any) -> newton.Balance:
        """The equation at `point`, where the new rows have these sums."""
        model, past = self.model, self.stats.sums
        step, jacobian = self.pulled(point - self.stats.centre)
        value, slope, variance = renewable_rule(past, sums, step)
        if jacobian is not None:
            slope = past.information @ jacobian + sums.information
        value, slope = self.penalised(point, value, slope, past + sums)
        if not model.literal:
            value = jnp.where(model.informed(past + sums, self.size)[..., None], value, 0)
        noise = jnp.tile(self.stats.tuning.noise, model.columns) * self.extent
        return newton.Balance(
            value, slope, variance + (_LEAST_NOISE * self.size.mean_weight * noise) ** 2
        )

    def penalised(self, point: Array, value: Array, slope: Array, sums: Any) -> tuple[Array, Array]:
        """With the penalty and the prior, and with no step in the coefficients held fixed."""
        value, slope = self._with_priors(point, value, slope, sums)
        if (free := self.model.free(sums)) is None:
            return value, slope
        return jnp.where(free, value, 0), held_fixed(slope, free)

    def _with_priors(
        self, point: Array, value: Array, slope: Array, sums: Any
    ) -> tuple[Array, Array]:
        model = self.model
        share = model.prior_share(sums, self.size)
        if (penalty := model.penalty(self.stats, self.size, slope)) is not None:
            value, slope = value - penalty @ point, slope + penalty
        if model.literal or not model.equation.saturates:
            return value, slope
        rows = jnp.where(
            self.exact & model.exact_with_all_rows, by_precision(**_SLACK_PRIOR), model.ridge_prior
        )
        ridge = rows * share * self.size.mean_weight * jnp.minimum(self.extent, _WIDEST_COLUMN) ** 2
        return value - ridge * (point - self.fallback), add_diagonal(slope, ridge)

    def pulled(self, step: Array) -> tuple[Array, Array | None]:
        """The paper's U₀(step) and its Jacobian. U₀ acts on the coefficients as users see them."""
        if self.model.pull is None:
            return step, None
        to_user = self.model.components(self.model.to_user(self.stats))
        back = jnp.linalg.inv(to_user)
        change = step @ to_user.T
        value, slope = jax.jvp(
            jax.vmap(self.model.pull), (change.ravel(),), (jnp.ones(change.size),)
        )
        slope = jnp.einsum("ij,...j,jk->...ik", back, slope.reshape(change.shape), to_user)
        return value.reshape(change.shape) @ back.T, slope

    def sums(self, point: Array, rows: Rows | None, stored: bool = False) -> Any:
        if rows is None:
            return self.no_sums
        return self.model.sums_at(self.stats, point, rows, self.size, stored)

    @property
    def no_sums(self) -> Any:
        return blank_like(self.stats.sums.of_rows())

    @property
    def linear(self) -> bool:
        return self.model.equation.linear and self.model.pull is None

    @property
    def symmetric(self) -> bool:
        equation = self.model.equation
        return (equation.minimises or equation.dimension == 1) and self.model.pull is None

    @property
    def fallback(self) -> Array:
        return self.model.prior_mean(self.stats)

    @property
    def extent(self) -> Array:
        """The typical size of each coefficient's column."""
        by_column = self.model.extent(self.stats.whitening)
        each = jnp.repeat(by_column, self.model.equation.dimension)
        return lax.broadcast_to_rank(each, self.stats.centre.ndim)

    @property
    def trust_radius(self) -> Array:
        """The equation's own, with a last axis that broadcasts over components."""
        tuning, scale = self.stats.tuning, None
        if self.model.equation.scaled:
            by_site = self.stats.centre.ndim > 1
            scale = tuning.scale[..., None] if by_site else tuning.scale.min()[None]
        width, _ = self.model.widths(self.stats, scale)
        radius = jnp.atleast_1d(self.model.equation.trust_radius(tuning.start, width))
        return lax.broadcast_to_rank(radius, self.stats.centre.ndim)

    @property
    def radius(self) -> Array:
        return _FIRST_RADIUS * self.trust_radius.min(-1)

    def length(self, step: Array) -> Array:
        return largest(jnp.abs(step) * self.extent)

    def damped(self, balance: newton.Balance, radius: Array) -> newton.Balance:
        """Where J rests on a few rows, a ridge that holds each coefficient's step to the radius.

        It vanishes with the equation, so the last steps are Newton's (Levenberg-Marquardt).
        """
        if not self.model.equation.scaled:
            return balance
        ridge = jnp.abs(balance.value) * self.extent / radius[..., None]
        return balance._replace(slope=add_diagonal(balance.slope, ridge))

    def step(self, balance: newton.Balance) -> Array:
        if self._is_positive:
            return invert_positive(with_ridge(balance.slope), balance.value)
        return apply(self.inverse(balance.slope), balance.value)

    def inverse(self, slope: Array) -> Array:
        slope = with_ridge(slope)
        if self._is_positive:
            return invert_positive(slope)
        return invert(slope, tolerance=0, pivot=self.model.equation.needs_pivoting).matrix

    @property
    def _is_positive(self) -> bool:
        """Whether J should be positive definite."""
        return self.model.equation.minimises and self.symmetric
