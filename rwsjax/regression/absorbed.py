"""The layout of a formula with a large term, whose effects are eliminated and not given columns."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from jax import Array

from ..backend.arrays import xp
from ..backend.floats import by_precision
from ..backend.trees import pytree, replace, static
from ..engine.effects import Effects
from ..engine.layout import Curve, Outcome, Phase, Query, Remainder, Statistics
from ..engine.pool import Pool
from ..engine.solution import Jet
from ..engine.sums import SampleSize
from ..rows.rows import Rows
from . import large_estimate, large_term
from .columns import Focus
from .curves import curve_at
from .estimate import Estimate
from .terms import WithLargeTerm

_SAME_AS_MEAN = {"single": 1e-5, "double": 1e-11}
"""A working column that is nearer than this to its level's mean is equal to it."""


@pytree
class Absorbed(WithLargeTerm):
    """It keeps no rows, and has no audit, since its `Effects` check themselves."""

    in_place: bool = static(default=False)
    """Whether adding rows may overwrite those of the levels' sums that are not read-only."""

    def empty(self) -> Statistics:
        large, bounded = self.large, self.equation.saturates and not self.large.random
        effects = Effects.none(
            large.room, self.columns.count, clustered=large.clustered, bounded=bounded
        )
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
        return estimate.large.approximation

    def _within_levels(self, stats: Any, estimate: Estimate, design: Array, x: Array) -> Array:
        """Returns x − m for each point, where m is its level's mean, shrunk as its effect is."""
        pick = partial(self.large.at, x=x)
        within = (
            design - pick(stats.effects.sums.information) * pick(estimate.large.inverse)[:, None]
        )
        # For a column that is constant within levels, only rounding is left.
        return xp.where(xp.abs(within) < by_precision(**_SAME_AS_MEAN), 0, within)

    def design_of_points(self, stats: Statistics, estimate: Estimate, query: Query) -> Array:
        design = super().design_of_points(stats, estimate, query)
        return self._within_levels(stats, estimate, design, query.x)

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
