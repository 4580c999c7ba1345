"""The penalised fit of a formula, which follows mgcv and lme4 in its choice of dispersions."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from jax import Array

from ..backend.arrays import xp
from ..backend.control import is_known
from ..backend.floats import ratio, real
from ..backend.linalg import diagonal
from ..backend.reductions import dot
from ..backend.trees import replace
from ..engine.review import Review
from ..engine.sums import RegressionSums
from ..equations.scored import Scored
from .dispersion import is_counted, laplace_drift, pearson_dispersion, penalty_dispersions
from .penalised_fit import PenalisedFit
from .reml import LEAST_SPARE, Drift

_ROWS_FOR_A_SPREAD = 12
"""A smooth of the spread is held to about one degree of freedom for this many rows."""


class TermsFit(PenalisedFit):
    """Least squares takes weights for inverse variances, and counts have the dispersions of
    `penalty_dispersions`."""

    review: Review

    def _drift(self) -> Drift | None:
        return self.drift if self.equation.drifts and self.columns.random_penalties else None

    def drift(self, inverse: Array, step: Array, strengths: Array) -> Array:
        """Returns `laplace_drift` for each random intercept, and 0 for the other penalties."""
        fit, random = self.diagonalised, self.columns.is_random
        value, each = fit.centre + step, (strengths * random)[:, None] * fit.roughness
        weighted = within = self.sums.information @ self.penalties.to_modes(value, back=True)
        if self.eliminated:
            weighted, within = self.eliminated.weighted, self.eliminated.weighted_within
        own, change = diagonal(self.whole.information), -(each * value[None]) @ inverse
        given = diagonal(inverse), weighted, change @ self.penalties.to_modes(within)
        return laplace_drift(self.equation, own, each, value, change, *given)

    def dispersions(self, inverse: Array, step: Array, shares: Array) -> Array:
        """A likelihood has no bound where the mean passes through a row and the spread shrinks on
        it. So the penalty of a spread's smooth rises steeply as it nears such detail."""
        found = super().dispersions(inverse, step, shares)
        if not isinstance(self.equation, Scored):
            return found
        df = shares @ dot(inverse, self.information.T)
        of_spread = np.outer(~self.columns.is_random, [0, 1]).ravel()
        return found * (1 + of_spread * (_ROWS_FOR_A_SPREAD * df / self.size.effective) ** 4)

    def _independent_dispersions(self, at_fit: Any, spare: Array, random: Any) -> Array:
        if not is_counted(self.equation):
            return super()._independent_dispersions(at_fit, spare, random)
        at_fit, spare = replace(at_fit, meat=self.whole.meat), xp.maximum(spare, LEAST_SPARE)
        return penalty_dispersions(self.equation, at_fit, self.size, spare, self._pearson, random)

    @cached_property
    def _pearson(self) -> Array:
        gone = self.eliminated
        return gone.pearson if gone else pearson_dispersion(self.columns, self.sums)

    def _score_variance(self, at_fit: Any) -> Array:
        if isinstance(self.equation, Scored):
            # The mean's own meat rests on the rows of least spread, which a weak penalty follows.
            stated = at_fit.curvature * self.size.mean_weight * self.size.fade
            return xp.maximum(stated, super()._score_variance(at_fit))
        if not self.equation.linear:
            return super()._score_variance(at_fit)
        return at_fit.residual_squares.clip(0) * self.size.mean_weight * self.size.fade

    def spread_dispersion(self, at_fit: RegressionSums, inverse: Array, edf: Array) -> Array:
        """Returns φ for a large term with these degrees of freedom. `inverse` is the penalised
        inverse, in the design's coordinates."""
        spare = 1 - ratio(xp.sum(inverse * self.sums.information) + edf, self.size.effective)
        own = self._independent_dispersions(at_fit, spare, np.ones(1, bool))[0]
        return xp.where(self.review.has_spreads, self.review.dispersion, own)

    def _reviewed(self, meat: Array, noise: Array) -> tuple[Array, Array]:
        review = self.review
        if self.equation.drifts:
            noise = xp.where(review.has_spreads & self.columns.is_random, review.dispersion, noise)
        if review.meat is None or is_known(~review.has_meat):
            return meat, noise
        return xp.where(review.has_meat, self.penalties.both_sides(review.meat), meat), noise

    def _for_solving(self, strengths: Array) -> Self:
        # Among the modes, a straight line that two terms share is found reliably.
        return self if real() == np.float64 else super()._for_solving(strengths)
