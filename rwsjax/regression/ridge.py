"""A `parametric` model with a ridge: a normal prior about 0, of one variance for every coefficient.

With the ridge λ, the estimate solves ΣU = λβ, and the posterior's covariance is φ·(J + λI)⁻¹.
"""

from typing import Any

from jax import Array

from ..backend.arrays import xp
from ..backend.floats import ratio
from ..backend.linalg import apply, invert, sandwich
from ..backend.trees import pytree, replace, select
from ..engine.layout import Curve, Query, Statistics
from ..engine.renewal import Restraint
from ..engine.solution import Solution
from ..engine.sums import SampleSize
from ..engine.whitening import Whitening
from .basis import Basis
from .estimate import Estimate


@pytree
class Ridged(Basis):
    """It has an estimate from its first row on, and before that the prior."""

    ridge: Array

    has_prior = True

    def leaf_arguments(self) -> dict[str, Any]:
        return {"ridge": self.ridge}

    def _whitened(self, stats: Statistics) -> Statistics:
        """Returns the statistics with the plain columns for a whitening, if no row has chosen
        one."""
        plain = Whitening.identity(self.features)
        return replace(stats, whitening=select(stats.whitening.is_blank, plain, stats.whitening))

    def to_user(self, stats: Statistics) -> Array:
        return super().to_user(self._whitened(stats))

    def predict(
        self, stats: Statistics, size: SampleSize, estimate: Estimate, query: Query
    ) -> Curve:
        return super().predict(self._whitened(stats), size, estimate, query)

    def _penalty(self, stats: Statistics) -> Array:
        """Returns λI in the working coefficients. A negative λ that is traced gives NaN."""
        to_user = self.reported(self.to_user(stats)[self.columns.dense_place])
        return xp.where(self.ridge >= 0, self.ridge, xp.nan) * (to_user.T @ to_user)

    def restraint(self, stats: Statistics, size: SampleSize, sums: Any) -> Restraint:
        return Restraint(penalty=self._penalty(stats))

    def spare_rows(self, size: SampleSize, estimate: Estimate) -> Array:
        """The prior pays for the coefficients, so every row measures the noise."""
        return xp.maximum(size.effective, 1)

    def estimate(
        self, stats: Statistics, size: SampleSize, derivative: int, bandwidth: Any
    ) -> Estimate:
        """Solves the sums with the ridge, whose prior joins the meat."""
        sums, penalty = stats.sums, self._penalty(stats)
        inverse = invert(sums.information + penalty, pivot=self.equation.needs_pivoting)
        value = stats.centre + apply(inverse.matrix, sums.score - apply(penalty, stats.centre))
        found = Estimate(
            Solution(value, inverse.matrix, inverse), xp.sum(inverse.matrix * sums.information.T)
        )
        phi = self.describe(stats, size, found)["dispersion"]
        covariance = sandwich(inverse.matrix, sums.meat + phi * penalty)
        return found._replace(solution=found.solution._replace(covariance=covariance))

    def describe(self, stats: Statistics, size: SampleSize, estimate: Estimate) -> dict[str, Array]:
        """Returns the posterior's dispersion, which for least squares is (Σr² + λ|β|²)/n. It is 1
        for a likelihood, and until some row tells of it."""
        sums, value = estimate.sums_at_fit(stats), estimate.solution.value
        noise = ratio(xp.maximum(sums.residual_squares[0], 0), sums.curvature[0]) * size.mean_weight
        phi = noise + ratio(value @ self._penalty(stats) @ value, size.rows)
        known = (phi > 0) & (not self.equation.likelihood)
        return {"dispersion": xp.where(known, phi, 1), "edf": estimate.edf}
