"""θ = b + zᵀβ."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..core.design import Solution, blank_memory, design_sums, model_based, separation, solve_sums
from ..core.equation import Equation
from ..core.frame import Frame
from ..core.model import Curve, Linear, Memory, Query
from ..core.renewable import Pull, Renewable
from ..core.rows import Rows
from ..core.scale import log_residuals
from ..core.state import State, new_state
from ..core.sums import Ledger, Size, Sums
from ..core.tilt import bend, tilt
from ..core.tree import pytree, static
from .options import checked_pull, common


@pytree
class Parametric(Renewable):
    intercept: bool = static()

    name = "parametric"
    refit_rows = 1
    tether = 0.4  # enough to hold a category that has had no event yet

    @property
    def free_form(self) -> bool:
        return self.equation.custom and not self.features

    @property
    def _first(self) -> int:
        return 0 if self.intercept else 1

    def arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("features", "intercept", "warmup", "pull")}

    def empty(self) -> Memory:
        sums = (
            {"misfit": (1,), "curvature": (1,), "bend": (self.features + 1,)}
            if self._tilts
            else None
        )
        return blank_memory(self.equation, self.features, self.features + self.intercept, sums=sums)

    @property
    def _tilts(self) -> bool:
        return self.equation.linked and self.intercept and not self.literal

    def moved(self, ledger: Ledger, step: Array) -> Ledger:
        return ledger.add(tilt(ledger.sums, step)) if self._tilts else super().moved(ledger, step)

    def make_frame(self, sample: Rows) -> Frame:
        return Frame.of(sample, self.features, intercept=self.intercept)

    def lift(self, matrix: Array) -> Array:
        return matrix[self._first :, self._first :]

    def level(self) -> Array:
        return jnp.zeros(self.features + 1).at[0].set(1)[self._first :]

    def row_sums(self, memory: Memory, point: Array, rows: Rows, size: Size, stored: bool) -> Sums:
        design = memory.frame.design(rows.z, len(rows))[:, self._first :]
        theta = (point.reshape(-1, self.equation.size).T @ design.T).T if self.features else point
        sums, scale = {}, jnp.ones(())
        if self._tilts:
            sums = {"bend": bend(self.equation, theta, rows, design)}
        if self.equation.scaled:
            scale = memory.setup["scale"]
            spread = rows.weight @ log_residuals(theta[..., 0], rows, scale)
            sums = {"spread": spread, "spread_weight": rows.total}
        return sums | design_sums(
            design, rows.weight, *self.terms_at(memory, theta, rows, scale, stored)
        )

    def _solve(self, memory: Memory, size: Size, robust: bool) -> tuple[Solution, dict[str, Array]]:
        fit = solve_sums(self.equation, memory)
        fitted = fit.inverse.kept.sum().astype(fit.value.dtype)
        covariance = (
            fit.covariance if robust else model_based(self.equation, memory, size, fit, fitted)
        )
        covariance = jnp.where(
            size.effective * self.equation.size > fitted + 1e-3, covariance, jnp.nan
        )
        remainder = (fit.value - memory.centre) * jnp.repeat(
            self.extent(memory.frame), self.equation.size
        )
        return fit._replace(covariance=covariance), separation(self.equation, remainder)

    def curve(self, memory: Memory, size: Size, query: Query) -> Curve:
        if query.derivative:
            raise ValueError(
                "derivative is in x, and a parametric model has none. See coefficients."
            )
        fit, concerns = self._solve(memory, size, robust=True)
        jet, known = fit.through(memory.frame.design(query.z, query.points)[:, None, self._first :])
        return Curve(jet, jet, known, jnp.full(query.points, jnp.inf), None, concerns)

    def labels(self, names: list[str]) -> list[str]:
        if not self.features and self.equation.size > 1:
            return self.per_component(["theta"])
        return self.per_component(["intercept", *names][self._first :])

    def linear(self, memory: Memory, size: Size, robust: bool) -> Linear:
        fit, concerns = self._solve(memory, size, robust)
        value, covariance, known = fit.mapped(self.components(self.to_user(memory)))
        return Linear(value, covariance, known, concerns)


def parametric(
    equation: Equation,
    *,
    features: int = 0,
    intercept: bool = True,
    warmup: int | None = None,
    pull: Pull | None = None,
) -> State:
    """The empty state of the model θ = b + zᵀβ.

    With no features θ is one constant vector, and an equation from `from_score` or
    `from_loss` may read `row.x` and `row.z` itself.

    Args:
        equation: one of `rwsjax.equations`.
        features: the number of columns of z.
        intercept: whether there is a b.
        warmup: the rows kept and fitted exactly at the start; by default 1,000, or 20 for
            each feature if that is more. 0 is the paper's literal rule.
        pull: the U₀ of the paper's (1.3), applied to each coefficient's change.

    >>> state = rws.parametric(rws.equations.mean(), features=1)
    >>> state = rws.update(state, rws.Batch(z=[0, 1, 2, 3], y=[1, 3, 5, 7]))
    >>> print(np.round(rws.coefficients(state).value, 3))
    [1. 2.]
    """
    options = common(equation, features, warmup)
    if not (intercept or features):
        raise ValueError("intercept=False with features=0 leaves nothing to fit. Set features.")
    return new_state(Parametric(**options, intercept=bool(intercept), pull=checked_pull(pull)))
