"""One batch's equation under the renewable rule, as a problem for Newton's method."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import newton
from .chunks import sum_in_chunks
from .linalg import add_diagonal, apply, diagonal, invert, invert_positive, with_ridge
from .model import Memory
from .reductions import largest
from .rows import Rows
from .sums import Size, Sums
from .tree import by_precision, pytree

if TYPE_CHECKING:
    from .renewable import Renewable


@pytree
class Renewal:
    """A `newton.Problem`. With no rows, it is the equation of the stored sums alone."""

    model: "Renewable"
    memory: Memory
    rows: Rows | None
    size: Size
    exact: Array | None

    @property
    def symmetric(self) -> bool:
        equation = self.model.equation
        return (equation.minimises or equation.size == 1) and self.model.pull is None

    @property
    def fallback(self) -> Array:
        return self.model.anchor(self.memory)

    @property
    def reach(self) -> Array:
        """The equation's reach, with a last axis that broadcasts over components."""
        setup, width = self.memory.setup, jnp.ones(1)
        if self.model.equation.scaled:
            scale = (
                setup["scale"][..., None]
                if self.memory.centre.ndim > 1
                else setup["scale"].min()[None]
            )
            width = self.model.width(self.memory, scale)
        reach = jnp.atleast_1d(self.model.equation.reach(setup["start"], width))
        return lax.broadcast_to_rank(reach, self.memory.centre.ndim)

    @property
    def radius(self) -> Array:
        return 2 * self.reach.min(-1)

    def per_coefficient(self, by_column: Array, like: Array) -> Array:
        return lax.broadcast_to_rank(jnp.repeat(by_column, self.model.equation.size), like.ndim)

    def length(self, step: Array) -> Array:
        extent = self.per_coefficient(self.model.extent(self.memory.frame), step)
        return largest(jnp.abs(step) * extent)

    def sums(self, point: Array, stored: bool = False) -> Sums:
        if self.rows is None:
            return {k: jnp.zeros_like(v) for k, v in self.memory.ledger.sums.items()}
        return sum_in_chunks(
            lambda rows: self.model.row_sums(self.memory, point, rows, self.size, stored),
            self.rows,
            self.model.chunk,
        )

    def pulled(self, step: Array) -> tuple[Array, Array | None]:
        """U₀(step) and its Jacobian. U₀ acts on the coefficients as users see them."""
        if self.model.pull is None:
            return step, None
        to_user = self.model.components(self.model.to_user(self.memory))
        back = jnp.linalg.inv(to_user)
        change = step @ to_user.T
        value, slope = jax.jvp(
            jax.vmap(self.model.pull), (change.ravel(),), (jnp.ones(change.size),)
        )
        slope = jnp.einsum("ij,...j,jk->...ik", back, slope.reshape(change.shape), to_user)
        return value.reshape(change.shape) @ back.T, slope

    def balance(self, point: Array | None, sums: Sums) -> newton.Balance:
        """The equation at `point`, or at the centre."""
        model, memory, past = self.model, self.memory, self.memory.ledger
        value, slope = past["score"] + sums["score"], past["information"]
        if point is None:
            point = memory.centre
        else:
            pulled, jacobian = self.pulled(point - memory.centre)
            value = value - apply(slope, pulled)
            slope = slope if jacobian is None else slope @ jacobian
        slope = slope + sums["information"]
        if (penalty := model.penalty(memory, self.size, slope)) is not None:
            value, slope = value - penalty @ point, slope + penalty
        extent = self.per_coefficient(model.extent(memory.frame), point)
        if model.equation.saturates and not model.literal:
            tether: Array | float = model.tether
            if self.exact is not None and model.exact_with_all_rows:
                tether = jnp.where(self.exact, by_precision(single=1e-4, double=1e-7), tether)
            # Capped, or one outlying row would stiffen its whole column.
            stiffness = tether * self.size.mean_weight * jnp.minimum(extent, 2) ** 2
            value = value - stiffness * (point - self.fallback)
            slope = add_diagonal(slope, stiffness)
        if not model.literal:
            total = {name: past[name] + sums[name] for name in sums}
            value = jnp.where(model.informed(total, self.size)[..., None], value, 0)
        # An exact fit has no variance left to be measured against, hence the floor.
        noise = jnp.tile(memory.setup["noise"], point.shape[-1] // model.equation.size)
        floor = 0.03 * self.size.mean_weight * extent * lax.broadcast_to_rank(noise, point.ndim)
        return newton.Balance(value, slope, diagonal(past["meat"] + sums["meat"]) + floor**2)

    def damped(self, balance: newton.Balance, radius: Array) -> newton.Balance:
        """Where J rests on a few rows, a ridge that holds each coefficient's step to the radius.

        It vanishes with the equation, so the last steps are Newton's (Levenberg-Marquardt).
        """
        if not self.model.equation.scaled:
            return balance
        extent = self.per_coefficient(self.model.extent(self.memory.frame), balance.value)
        ridge = jnp.abs(balance.value) * extent / radius[..., None]
        return balance._replace(slope=add_diagonal(balance.slope, ridge))

    def step(self, balance: newton.Balance) -> Array:
        return apply(self.inverse(balance.slope), balance.value)

    def inverse(self, slope: Array) -> Array:
        equation, slope = self.model.equation, with_ridge(slope)
        if equation.minimises and self.symmetric:
            return invert_positive(slope)
        return invert(slope, tolerance=0, pivot=equation.needs_pivoting).matrix
