"""The paper's semiparametric pair of equations (its section 3.3).

Each batch solves for (α(x), β) together at every grid point, keeps only α(x), and then
solves for β with that curve held fixed.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data.chunks import sum_in_chunks
from ...data.rows import Rows
from ...estimation.answers import Curve, Jet, Linear, Query
from ...estimation.audit import Audit
from ...estimation.design_sums import DesignSums, design_sums
from ...estimation.equation import row_terms
from ...estimation.model import Outcome, Phase, Remainder
from ...estimation.renewable import CONVERGED
from ...estimation.rule import renewable_rule
from ...estimation.sample_size import SampleSize
from ...estimation.solution import Solution, solve_sums
from ...estimation.sparse import Design
from ...estimation.statistics import Statistics
from ...estimation.sums import Expansion, summed
from ...estimation.whitening import Whitening
from ...numerics import newton
from ...numerics.floats import blank, blank_like
from ...numerics.linalg import apply, invert, with_ridge
from ...numerics.trees import optional, pytree, static
from ...numerics.xla.stages import fetched, stage
from ...smoothing.profile import Partition
from ..kernel.grid import KernelTuning, LocalSums
from ..kernel.model import Kernel
from ..options import semiparametric_arguments

_CHUNK = 2048
"""The rows to sum at a time in the second step."""
_FIRST_RADIUS = 2.0
"""On the scale of a link, β's first step is at most this long."""


@pytree
class TwoStepSums(LocalSums):
    """With β's own sums, about the last β. They have no kernel weight."""

    linear_score: Array = summed()
    linear_information: Array = summed()
    linear_meat: Array = summed(power=2)

    @property
    def linear(self) -> Expansion:
        return Expansion(
            score=self.linear_score, information=self.linear_information, meat=self.linear_meat
        )

    def of_rows(self) -> Self:
        return super().of_rows().with_linear(Expansion())

    def with_linear(self, sums: Expansion) -> Self:
        return replace(
            self,
            linear_score=sums.score,
            linear_information=sums.information,
            linear_meat=sums.meat,
        )


@pytree
class TwoStepTuning(KernelTuning):
    beta: Array = optional()


@pytree
class TwoStep(Kernel):
    """A kernel model of degree 0 in which β is held at one value."""

    partition: Partition = static()

    name = "semiparametric"
    only_robust = True
    uses_outside = False

    @property
    def terms(self) -> int:
        return 0

    @property
    def literal(self) -> bool:
        return not self.warmup

    @property
    def can_keep(self) -> bool:
        return False

    @property
    def accumulates(self) -> bool:
        return False

    def arguments(self) -> dict[str, Any]:
        return semiparametric_arguments(self, "two-step")

    def caveat(self) -> str:
        return (
            "The two-step intervals cannot be trusted: they ignore the curve's error, and the "
            'coefficients are biased when z depends on x. Prefer method="profile".'
        )

    def own_cure(self) -> str:
        return (
            "The two-step method keeps the errors of its early curves, in any order of rows, "
            'when z depends on x. Cure: use method="profile".'
        )

    def empty(self) -> Statistics:
        sites, each = (self.points,), blank(self.points)
        side = self.partition.columns - len(self.partition.free)
        sums = TwoStepSums(weight=each, weight_squared=each, bandwidth_squared=each).with_linear(
            Expansion(score=blank(side), information=blank(side, side), meat=blank(side, side))
        )
        tuning = TwoStepTuning(unit=blank(), constant=blank(), beta=blank(side))
        return self.blank_statistics(sums, tuning, sites, sites)

    def new_audit(self, sites: tuple[int, ...], columns: int) -> Audit:
        # Even for the mean, β's sums hold the curve as it was when each row came.
        return Audit.none(sites, columns, self.equation.dimension, 0)

    def first_whitening(self, rows: Rows) -> Whitening:
        # The method holds α at z = 0, so another origin would change its answer.
        return Whitening.plain(self.features)

    def whitening_for(self, rows: Rows, earlier: Sequence[tuple[Whitening, Array]]) -> Whitening:
        return earlier[0][0].stretched(rows)

    def begin(self, rows: Rows, size: SampleSize, whitening: Whitening) -> tuple[Array, Any]:
        centre, tuning = super().begin(rows, size, whitening)
        return centre, replace(tuning, beta=centre[0, self.partition.common])

    def refit(
        self, parts: Sequence[Remainder], rows: Rows | None, size: SampleSize, phase: Phase
    ) -> Outcome:
        stats, converged, trusts = super().refit(parts, rows, size, phase)
        problem = _SecondStep(model=self, stats=stats)
        start, tolerance = stats.tuning.beta, newton.exact_tolerance()
        beta, sums, error = newton.solve(problem, rows, start, tolerance, phase.held)
        converged = fetched(converged) & (fetched(error) < CONVERGED)
        return Outcome(self._with_beta(stats, beta, sums), converged, trusts)

    def recentred(self, stats: Statistics, size: SampleSize) -> Statistics:
        return self._with_beta(super().recentred(stats, size), self._beta(stats).value, None)

    @stage(light=True)
    def _with_beta(self, stats: Statistics, beta: Array, more: Expansion | None) -> Statistics:
        """Move β's sums to `beta`, add to them, and give every grid point that β."""
        nothing = stats.sums.only()
        stats = stats.add(nothing.with_linear(stats.sums.linear.shift(beta - stats.tuning.beta)))
        stats = stats if more is None else stats.add(nothing.with_linear(more))
        centre = stats.centre.at[:, self.partition.common].set(beta[None])
        return replace(stats, centre=centre).tuned(beta=beta)

    def aligned(self, stats: Statistics, target: Statistics) -> Statistics:
        stats = replace(self._with_beta(stats, target.tuning.beta, None), centre=stats.centre)
        rescaled = super().aligned(stats, target)
        return rescaled.with_sums(rescaled.sums.with_linear(stats.sums.linear))

    @stage(light=True)
    def _beta(self, stats: Statistics) -> Solution:
        return solve_sums(stats.sums.linear, stats.tuning.beta)

    def curve(self, stats: Statistics, size: SampleSize, estimate: Any, query: Query) -> Curve:
        at_zero = query._replace(z=None if query.z is None else jnp.zeros_like(query.z))
        curve = super().curve(stats, size, estimate, at_zero)
        design = stats.whitening.design(query.z, query.points)
        direct = self.components(design)[:, self.partition.common]
        fit, shape = self._beta(stats), (query.points, self.equation.dimension, 1)
        free = np.isin(np.arange(self.equation.dimension), self.partition.free)[None, :, None]
        value = (direct @ fit.value).reshape(shape)
        variance = jnp.sum(direct @ fit.covariance * direct, 1).reshape(*shape, 1)
        plain, corrected = (
            Jet(value + free * jet.value, variance + free[..., None] * jet.covariance)
            for jet in curve[:2]
        )
        known = curve.known & fit.inverse.identifies(direct).reshape(shape[:2])
        return curve._replace(estimate=plain, corrected=corrected, known=known)

    def labels(self, names: list[str]) -> list[str]:
        return [self.per_component(["intercept", *names])[k] for k in self.partition.common]

    def linear(self, stats: Statistics, size: SampleSize, estimate: Any, robust: bool) -> Linear:
        value, covariance, known = self._beta(stats).mapped(jnp.eye(self.partition.common.size))
        return Linear(value, covariance, known, {})


@pytree
class _SecondStep:
    """β's equation, as a `newton.Problem`."""

    model: TwoStep
    stats: Statistics

    @property
    def linear(self) -> bool:
        return self.model.equation.linear

    @property
    def no_sums(self) -> Expansion:
        return blank_like(self.stats.sums.linear)

    @property
    def symmetric(self) -> bool:
        return self.model.equation.minimises or self.model.equation.dimension == 1

    @property
    def fallback(self) -> Array:
        return self.model.prior_mean(self.stats)[0, self.model.partition.common]

    @property
    def radius(self) -> Array:
        return jnp.asarray(_FIRST_RADIUS if self.model.equation.linked else jnp.inf)

    def length(self, step: Array) -> Array:
        extent = jnp.repeat(self.stats.whitening.extent, self.model.equation.dimension)
        return jnp.abs(step * extent[self.model.partition.common]).max()

    @stage
    def sums(self, point: Array, rows: Rows) -> Expansion:
        model, stats, common = self.model, self.stats, self.model.partition.common
        grid, block = stats.centre.at[:, common].set(point[None]), np.ix_(common, common)

        def add_up(rows: Rows) -> Expansion:
            (left, right), share = model.neighbours(rows.place)
            coefficients = grid[left] + share[:, None] * (grid[right] - grid[left])
            design = stats.whitening.design(rows.z, len(rows))
            theta = jnp.sum(design[..., None] * coefficients.reshape(*design.shape, -1), 1)
            width, _ = model.widths(
                stats, stats.tuning.scale[left] if model.equation.scaled else None
            )
            terms = row_terms(model.equation, theta, rows, width)
            sums = design_sums(DesignSums(), Design(design), rows, *terms)
            return Expansion(
                score=sums.score[common], information=sums.information[block], meat=sums.meat[block]
            )

        return sum_in_chunks(add_up, rows, _CHUNK)

    def balance(self, point: Array, sums: Expansion) -> newton.Balance:
        return renewable_rule(self.stats.sums.linear, sums, point - self.stats.tuning.beta)

    def damped(self, balance: newton.Balance, radius: Array) -> newton.Balance:
        return balance

    def step(self, balance: newton.Balance) -> Array:
        return apply(invert(with_ridge(balance.slope), tolerance=0).matrix, balance.value)
