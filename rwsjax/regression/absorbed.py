"""The layout of a formula with a large term, whose effects are eliminated and not given columns."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from ..backend.arrays import xp
from ..backend.floats import by_precision
from ..backend.trees import pytree, replace, static
from ..engine.design import Design
from ..engine.effects import Effects
from ..engine.layout import Curve, Outcome, Phase, Query, Remainder, Statistics
from ..engine.pool import Pool
from ..engine.solution import Jet
from ..engine.sparse_design import SparseDesign
from ..engine.sums import SampleSize
from ..rows.rows import Rows
from . import large_estimate, large_term
from .columns import Focus
from .curves import curve_at
from .estimate import Estimate
from .terms import WithLargeTerm

_SAME_AS_MEAN = {"single": 1e-5, "double": 1e-11}
"""A working column that is nearer than this to its level's mean is equal to it."""

_LEFT_BY_SOLVING = 1e-6
"""The means of crossed terms are found by iteration, and are off by less than this."""

_MOST_SOLVED = 2**25
"""Predictions from crossed terms have errors if their number, times that of the levels and the
pairs, is at most this."""


@pytree
class Absorbed(WithLargeTerm):
    """It keeps no rows, and has no audit, since its `Effects` check themselves."""

    in_place: bool = static(default=False)
    """Whether adding rows may overwrite those of the levels' sums that are not read-only."""

    def empty(self) -> Statistics:
        bounded = self.equation.saturates and not self.large.random
        effects = self.large.no_effects(self.columns.count, bounded=bounded)
        stats = super().empty()
        sums = replace(stats.sums, moved_squares=None)
        return replace(stats.with_sums(sums), audit=None, effects=effects)

    def add_to_levels(self, stats: Statistics, rows: Rows) -> Effects:
        return large_term.add_to_levels(self, stats, rows, in_place=self.in_place)

    def solve(
        self, parts: Sequence[Remainder], pool: Pool | None, size: SampleSize, phase: Phase
    ) -> Outcome:
        assert pool is not None
        return large_term.solve(self, parts, pool, size, phase)

    def recentre(self, stats: Statistics, size: SampleSize, estimate: Estimate) -> Statistics:
        return large_term.recentre(self, stats, size, estimate)

    def _penalised_estimate(self, stats: Statistics, size: SampleSize) -> Estimate:
        return large_estimate.estimate(self, stats, size)

    def _approximation(
        self, stats: Statistics, size: SampleSize, estimate: Estimate, named: Array, peak: Array
    ) -> Array:
        large = estimate.large
        if not self.is_constrained:
            return large.approximation
        assert stats.effects is not None
        stats = stats.move_to(estimate.solution.value).move_effects(
            large.value - stats.effects.centre, self.level_groups
        )
        return large_estimate.approximation(self, stats, size, large.inverse * large.known)

    def _within_levels(self, stats: Any, estimate: Estimate, design: Array, x: Array) -> Array:
        """Returns x − m for each point, where m is its level's mean, shrunk as its effect is."""
        within = design - self.large.at(estimate.large.means, x)
        # For a column that is constant within levels, only rounding is left.
        return xp.where(xp.abs(within) < by_precision(**_SAME_AS_MEAN), 0, within)

    def design_of_points(self, stats: Statistics, estimate: Estimate, query: Query) -> Array:
        design = super().design_of_points(stats, estimate, query)
        return self._within_levels(stats, estimate, design, query.x)

    def design_of_scores(self, stats: Statistics, means: Any, rows: Rows) -> Design:
        whole = self.design(stats.whitening, rows).full()
        return SparseDesign(whole - self.large.of_rows(means, rows))

    def variance_of_effects(self, stats: Any, estimate: Estimate, gradients: Array) -> Array:
        """Returns the variance of each row of the gradients times the effects, if β were known."""
        return gradients**2 @ large_estimate.effect_variance(self, stats, estimate, lambda a: a)

    def _curve(
        self, stats: Statistics, estimate: Estimate, design: Array, x: Array, focus: Focus
    ) -> Curve:
        """Writes θ as (x − m)ᵀβ + r, since those two parts have uncorrelated errors."""
        large, axis = estimate.large, self.large.axis
        between_groups = (x[:, axis] < 0) * large.spread
        if axis not in focus.axes:
            return curve_at(self, estimate, design, None)._replace(between_groups=between_groups)
        pick, within = (
            partial(self.large.at, x=x),
            self._within_levels(stats, estimate, design[:, 0], x),
        )
        curve = curve_at(self, estimate, xp.at(design)[:, 0].set(within), None)
        variance = large_estimate.effect_variance(self, stats, estimate, pick)
        jet = Jet(
            xp.at(curve.estimate.value)[:, 0, 0].add(pick(large.intercepts)),
            xp.at(curve.estimate.covariance)[:, 0, 0, 0].add(variance),
        )
        known = curve.known & (pick(large.known) | self.large.random)[:, None]
        return curve._replace(estimate=jet, known=known, between_groups=between_groups)


@pytree
class Crossed(Absorbed):
    """The layout with several large terms, all of fixed effects."""

    def variance_of_effects(self, stats: Any, estimate: Estimate, gradients: Array) -> Array:
        own = stats.effects.variance_along(estimate.large.inverse, gradients)
        return estimate.errors.dispersion * own

    def _within_levels(self, stats: Any, estimate: Estimate, design: Any, x: Any) -> Any:
        """Takes the means' error off the directions that the data leave open. Where the effects fit
        a row exactly it is all that is left, and the row would seem to have no prediction."""
        within = super()._within_levels(stats, estimate, design, x)
        null = estimate.solution.inverse.null
        if not (null := null[:, null.any(0)]).size:
            return within
        moves = within @ (null := null / np.abs(null).max(0))
        return within - np.where(np.abs(moves) < _LEFT_BY_SOLVING, moves, 0) @ np.linalg.pinv(null)

    def _curve(self, stats: Any, estimate: Estimate, design: Any, x: Any, focus: Focus) -> Curve:
        """A point's effects have an error only if they are those of all the terms, and if the
        points are few enough to solve for each."""
        large, parts = estimate.large, self.large.parts
        if not (read := [(term, own) for term, own in parts if term.axis in focus.axes]):
            return curve_at(self, estimate, design, None)
        known = np.all([term.at(large.known[own], x) for term, own in read], 0)
        effects, variance = large.value, xp.full(len(x), np.nan)
        if len(read) == len(parts):
            design = self._within_levels(stats, estimate, design[:, 0], x)[:, None]
            known &= stats.effects.are_linked([term.codes_at(x) for term, _ in parts])
            size = self.large.room + sum(len(t.settled.summed.weight) for t in stats.effects.pairs)
            effects = large.intercepts
            if len(x) * size <= _MOST_SOLVED:
                gradients = self.large.sum_by_level(xp.diag(1.0 * known), x).T
                variance = self.variance_of_effects(stats, estimate, gradients)
        curve = curve_at(self, estimate, design, None)
        jet = Jet(
            xp.at(curve.estimate.value)[:, 0, 0].add(sum(t.at(effects[own], x) for t, own in read)),
            xp.at(curve.estimate.covariance)[:, 0, 0, 0].add(variance),
        )
        return curve._replace(estimate=jet, known=curve.known & known[:, None])
