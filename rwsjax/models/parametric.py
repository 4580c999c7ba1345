"""θ = b + zᵀβ."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..core import findings
from ..core.design import Solution, blank_memory, design_sums, model_based, solve_sums
from ..core.equation import Equation
from ..core.frame import Frame
from ..core.model import Curve, Findings, Linear, Memory, Model, Query
from ..core.renewable import TETHER, Pull, Renewable
from ..core.renewable_check import approximation
from ..core.rows import Rows
from ..core.scale import log_residuals
from ..core.state import constructor
from ..core.sums import Size, Sums
from ..core.tree import pytree, ratio, static
from .options import checked_pull, common

_TETHER_OF_SUMS = 0.4
"""With no kept rows, it takes this much to hold a category that has had no event yet."""


@pytree
class Parametric(Renewable):
    intercept: bool = static()

    name = "parametric"
    refit_rows = 1

    @property
    def tether(self) -> float:
        return TETHER / 5 if self.keep else _TETHER_OF_SUMS

    @property
    def free_form(self) -> bool:
        return self.equation.custom and not self.features

    @property
    def _first(self) -> int:
        return 0 if self.intercept else 1

    def arguments(self) -> dict[str, Any]:
        names = ("features", "intercept", "warmup", "pull", "keep")
        return {name: getattr(self, name) for name in names}

    def empty(self) -> Memory:
        return blank_memory(self, self.features + self.intercept)

    def first_frame(self, rows: Rows) -> Frame:
        return Frame.about(rows, self.features, intercept=self.intercept)

    def frame_for(self, rows: Rows, earlier: Sequence[tuple[Frame, Array]]) -> Frame:
        return earlier[0][0].covering(rows, earlier, intercept=self.intercept)

    def lift(self, matrix: Array) -> Array:
        return matrix[self._first :, self._first :]

    def level(self) -> Array:
        return jnp.zeros(self.features + 1).at[0].set(1)[self._first :]

    def _theta(self, memory: Memory, point: Array, rows: Rows) -> tuple[Array, Array]:
        """The design, and θ."""
        design = memory.frame.design(rows.z, len(rows))[:, self._first :]
        theta = (point.reshape(-1, self.equation.size).T @ design.T).T if self.features else point
        return design, theta

    def fitted(self, memory: Memory, rows: Rows) -> tuple[Array, Array, Array | None]:
        widths = self.widths(memory, memory.setup.get("scale", jnp.ones(())))
        return self._theta(memory, memory.centre, rows)[1], *widths

    def row_sums(self, memory: Memory, point: Array, rows: Rows, size: Size, stored: bool) -> Sums:
        design, theta = self._theta(memory, point, rows)
        sums, scale = {}, jnp.ones(())
        if self.equation.scaled:
            scale = memory.setup["scale"]
            spread = rows.weight @ log_residuals(theta[..., 0], rows, scale)
            sums = {"spread": spread, "spread_weight": rows.total}
        score, slope = self.terms_at(memory, theta, rows, scale, stored)
        if stored and self.equation.spiky:
            slope /= self.equation.crowding(memory.setup["rows"], self.complexity)
        return sums | design_sums(design, rows, score, slope)

    def check(self, memory: Memory, size: Size, bandwidth: Array | None) -> Findings:
        fit, to_user = self.solution(memory, size), self.components(self.to_user(memory))
        peak = jnp.repeat(self.extent(findings.peaks(memory.frame)), self.equation.size)
        separated = jnp.zeros(len(to_user), bool)
        if self.equation.saturates:
            dispersion = ratio(memory.ledger["misfit"], memory.ledger["curvature"])[0]
            separated = findings.separated(
                fit, fit.value - memory.centre, to_user, peak, dispersion, size.mean_weight
            )
        blurred = findings.blurred(fit, to_user, peak > 0)
        return Findings(approximation(self, memory, size, fit), separated, blurred)

    def _solve(self, memory: Memory, size: Size, robust: bool) -> Solution:
        fit = solve_sums(self.equation, memory)
        fitted = fit.inverse.kept.sum().astype(fit.value.dtype)
        covariance = (
            fit.covariance if robust else model_based(self.equation, memory, size, fit, fitted)
        )
        covariance = jnp.where(
            size.effective * self.equation.size > fitted + 1e-3, covariance, jnp.nan
        )
        return fit._replace(covariance=covariance)

    def curve(self, memory: Memory, size: Size, query: Query) -> Curve:
        if query.derivative:
            raise ValueError(
                "derivative is in x, and a parametric model has none. See coefficients."
            )
        fit = self._solve(memory, size, robust=True)
        jet, known = fit.through(memory.frame.design(query.z, query.points)[:, None, self._first :])
        return Curve(jet, jet, known, jnp.full(query.points, jnp.inf), None, {})

    def labels(self, names: list[str]) -> list[str]:
        if not self.features and self.equation.size > 1:
            return self.per_component(["theta"])
        return self.per_component(["intercept", *names][self._first :])

    def linear(self, memory: Memory, size: Size, robust: bool) -> Linear:
        fit = self._solve(memory, size, robust)
        value, covariance, known = fit.mapped(self.components(self.to_user(memory)))
        return Linear(value, covariance, known, {})


@constructor
def parametric(
    equation: Equation,
    *,
    features: int = 0,
    intercept: bool = True,
    warmup: int | None = None,
    pull: Pull | None = None,
    keep: int | None = None,
) -> Model:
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
        keep: how many rows stay in the state, as a sample that corrects the sums when the
            estimate moves. By default 8,192, or `warmup` if that is more;
            but 0 where the sums are exact, or with `warmup=0` or `pull`. 0 is sums only.

    >>> state = rws.parametric(rws.equations.mean(), features=1)
    >>> state = rws.update(state, rws.Batch(z=[0, 1, 2, 3], y=[1, 3, 5, 7]))
    >>> print(np.round(rws.coefficients(state).value, 3))
    [1. 2.]
    """
    options = common(equation, features, warmup, keep, sums_suffice=pull is not None)
    if not (intercept or features):
        raise ValueError("intercept=False with features=0 leaves nothing to fit. Set features.")
    return Parametric(**options, intercept=bool(intercept), pull=checked_pull(pull, keep))
