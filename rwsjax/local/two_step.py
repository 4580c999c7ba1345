"""The paper's semiparametric pair of equations (its section 3.3).

Each batch solves for (α(x), β) together at every grid point, keeps only α(x), and then solves for
β with that curve held fixed.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend import newton
from ..backend.floats import blank
from ..backend.linalg import apply, invert, with_ridge
from ..backend.programs import program
from ..backend.trees import pytree, static
from ..backend.xla.control import rarely
from ..engine import renewal, rounds
from ..engine.audit import Audit
from ..engine.chunks import sum_in_chunks
from ..engine.design import Design, design_sums
from ..engine.layout import (
    CHUNK,
    Curve,
    Linear,
    Outcome,
    Phase,
    Query,
    Remainder,
    Statistics,
    by_component,
    label_components,
)
from ..engine.pool import Pool
from ..engine.solution import Jet, Solution, solve_sums
from ..engine.sums import RegressionSums, SampleSize, Sums
from ..engine.whitening import Whitening
from ..equations.base import row_terms
from ..rows.rows import Rows
from .grid import Estimate, Grid
from .grid_sums import GridSums
from .profile import Partition

_FIRST_RADIUS = 2.0
"""On the scale of a link, β's first step is at most this long."""


def _beta_sums(sums: GridSums) -> Sums:
    return Sums(score=sums.linear_score, information=sums.linear_information, meat=sums.linear_meat)


def _as_increment(sums: Sums) -> GridSums:
    return GridSums(
        linear_score=sums.score, linear_information=sums.information, linear_meat=sums.meat
    )


@pytree
class TwoStep(Grid):
    """A grid of degree 0 on which β is held at one value."""

    longest_batch = math.inf

    partition: Partition = static()

    @property
    def literal(self) -> bool:
        return not self.warmup

    def empty(self) -> Statistics:
        side = self.partition.columns - len(self.partition.free)
        sums = Sums(score=blank(side), information=blank(side, side), meat=blank(side, side))
        stats = self.blank_statistics(
            _as_increment(sums), renewal.RegressionTuning(beta=blank(side))
        )
        # Even for the mean, β's sums hold the curve as it was when each row came.
        audit = Audit.none((self.points,), self.partition.columns, self.equation.dimension, 0)
        return replace(stats, audit=audit)

    def align(
        self,
        parts: list[Statistics],
        weights: list[Array],
        pool: Pool,
        size: SampleSize,
        fresh: Array,
    ) -> tuple[list[Statistics], None]:
        """Gives the parts one β and one unit of distance. The features are not whitened."""
        (lead, *others), rows = parts, pool.rows()

        def begin() -> Statistics:
            # The method holds α at z = 0, so another origin of z would change its answer.
            stats = self.begin(
                replace(lead, whitening=Whitening.identity(self.features)), rows, size
            )
            return stats.with_tuning(beta=stats.centre[0, self.partition.common])

        def follow(part: Statistics) -> Statistics:
            part = replace(self._move_beta(part, lead.tuning.beta), centre=part.centre)
            rescaled = self.change_unit(part, lead.tuning.unit)
            return rescaled.with_sums(rescaled.sums.overwrite(_as_increment(_beta_sums(part.sums))))

        lead = rarely(fresh, begin, lead)
        lead = replace(lead, whitening=lead.whitening.stretch(lax.stop_gradient(rows)))
        return [lead, *map(follow, others)], None

    def solve(
        self, parts: Sequence[Remainder], pool: Pool | None, size: SampleSize, phase: Phase
    ) -> Outcome:
        """Solves for the curve at each grid point, and then for β with the curve held fixed."""
        stats, converged, shrinkages = super().solve(parts, pool, size, phase)
        problem = _SecondStep(layout=self, stats=stats, pool=pool)  # type: ignore[arg-type]
        beta, sums, error = newton.solve(
            problem, stats.tuning.beta, newton.exact_tolerance(), phase.held, None
        )
        stats = self._move_beta(stats, beta).add(_as_increment(sums))
        return Outcome(stats, converged & (error < rounds.CONVERGED), shrinkages)

    def recentre(self, stats: Statistics, size: SampleSize, estimate: Estimate) -> Statistics:
        return self._move_beta(
            super().recentre(stats, size, estimate), self._solve_beta(stats).value
        )

    def _move_beta(self, stats: Statistics, beta: Array) -> Statistics:
        """Moves β's sums to `beta`, and gives every grid point that β."""
        stats = stats.add(_as_increment(_beta_sums(stats.sums).shift(beta - stats.tuning.beta)))
        centre = stats.centre.at[:, self.partition.common].set(beta[None])
        return replace(stats, centre=centre).with_tuning(beta=beta)

    def _solve_beta(self, stats: Statistics) -> Solution:
        return solve_sums(_beta_sums(stats.sums), stats.tuning.beta)

    def predict(
        self, stats: Statistics, size: SampleSize, estimate: Estimate, query: Query
    ) -> Curve:
        """Adds zᵀβ to the curve at z = 0. Their variances are added, as if independent."""
        at_zero = query._replace(z=None if query.z is None else jnp.zeros_like(query.z))
        curve = super().predict(stats, size, estimate, at_zero)
        design = stats.whitening.design(query.z, query.points)
        direct = by_component(design, self)[:, self.partition.common]
        fit, shape = self._solve_beta(stats), (query.points, self.equation.dimension, 1)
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
        return [label_components(["intercept", *names], self)[k] for k in self.partition.common]

    def coefficients(
        self, stats: Statistics, size: SampleSize, estimate: Any, robust: bool
    ) -> Linear:
        return Linear(*self._solve_beta(stats).transform(jnp.eye(self.partition.common.size)), {})


@pytree
class _SecondStep:
    """β's equation, as a `newton.Problem`."""

    layout: TwoStep
    stats: Statistics
    pool: Pool

    @property
    def linear(self) -> bool:
        return self.layout.equation.linear

    @property
    def symmetric(self) -> bool:
        return self.layout.equation.minimises or self.layout.equation.dimension == 1

    @property
    def fallback(self) -> Array:
        return self.layout.coordinates(self.stats).start[self.layout.partition.common]

    @property
    def radius(self) -> Array:
        return jnp.asarray(_FIRST_RADIUS if self.layout.equation.linked else jnp.inf)

    def length(self, step: Array) -> Array:
        extent = self.layout.coordinates(self.stats).extent
        return jnp.abs(step * extent[self.layout.partition.common]).max()

    def sums(self, point: Array, *, reuse: bool = False) -> Sums:
        return self._sum_at(point)

    @program
    def _sum_at(self, point: Array) -> Sums:
        """Returns the pool's sums for β at `point`, with the curve interpolated to each row."""
        layout, stats, common = self.layout, self.stats, self.layout.partition.common
        grid, block = stats.centre.at[:, common].set(point[None]), np.ix_(common, common)

        def of_chunk(rows: Rows) -> Sums:
            (left, right), share = layout.neighbours(rows.place)
            coefficients = grid[left] + share[:, None] * (grid[right] - grid[left])
            design = stats.whitening.design(rows.z, len(rows))
            theta = jnp.sum(design[..., None] * coefficients.reshape(*design.shape, -1), 1)
            terms = row_terms(layout.equation, theta, rows, layout.theta(stats, rows)[1])
            sums = design_sums(RegressionSums(), Design(design), rows, *terms)
            return Sums(
                score=sums.score[common], information=sums.information[block], meat=sums.meat[block]
            )

        return sum_in_chunks(of_chunk, self.pool, CHUNK)

    def balance(self, point: Array, sums: Sums) -> newton.Balance:
        return renewal.renewable_rule(
            _beta_sums(self.stats.sums), sums, point - self.stats.tuning.beta
        )

    def step(self, balance: newton.Balance, radius: Array | None) -> Array:
        return apply(invert(with_ridge(balance.slope), tolerance=0).matrix, balance.value)
