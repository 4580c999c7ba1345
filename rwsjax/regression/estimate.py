"""What solving the sums of a `Basis` gives, and the checks of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend.floats import by_precision, ratio
from ..backend.linalg import diagonal, sandwich
from ..engine import checks
from ..engine.errors import Errors
from ..engine.layout import Check, Statistics
from ..engine.solution import Solution
from ..engine.sums import SampleSize
from .aliases import UNMOVED, Aliases

Basis = Any
"""This is defined in `basis.py`."""

_OF_THE_CURVE = 0.25
"""A curve counts as separated if this share of its coefficients is. The penalty holds fewer."""


class Estimate(NamedTuple):
    solution: Solution
    edf: Array
    """The effective number of coefficients."""
    penalty: Any = None
    variance: Any = None
    """The variance of the prior that each penalty stands for."""
    edfs: Any = None
    """Each coefficient's part in the edf."""
    aliased: Any = False
    """Whether a formula's columns may be aliased, so that `aliases` are needed."""
    aliases: Aliases | None = None
    errors: Any = None
    """The `Errors` that the reader asked for. `predict` and `coefficients` need them."""
    large: Any = None
    """The `LargeFit` of a formula's large term."""

    def sums_at_fit(self, stats: Statistics) -> Any:
        """Returns the sums about the estimate."""
        return (
            self.large.sums if self.large else stats.sums.move(self.solution.value - stats.centre)
        )

    def information(self, stats: Statistics) -> Array:
        """Returns the matrix that was inverted, without its penalty."""
        return self.large.information if self.large else stats.sums.information

    def with_errors(self, errors: Errors) -> "Estimate":
        solution = self.solution._replace(covariance=errors.covariance)
        return self._replace(solution=solution, errors=errors)

    def project(self) -> "Estimate":
        """Returns the estimate with the aliased columns set aside, and errors to match."""
        assert self.aliases is not None
        onto, (value, covariance, inverse) = self.aliases.projection, self.solution
        null = onto @ inverse.null
        # What is left of a closed direction is rounding.
        least = by_precision(**UNMOVED) * jnp.abs(inverse.null).max(0)
        inverse = inverse._replace(null=jnp.where(jnp.abs(null).max(0) > least, null, 0))
        if guard := self.errors.guard:
            hat = onto if guard.hat is None else onto @ guard.hat
            guard = guard._replace(covariance=sandwich(onto, guard.covariance), hat=hat)
        return self._replace(
            solution=Solution(onto @ value, sandwich(onto, covariance), inverse),
            errors=self.errors._replace(guard=guard),
        )


def may_be_aliased(layout: Basis, stats: Statistics, estimate: Estimate) -> Array:
    """Tells whether some of the formula's columns may be collinear in the data. The columns that
    are only room for future levels or knots do not count."""
    # A spare column is open alone, and no coefficient of the user's reads it. A spare level's
    # curve is open too, and has no rows.
    roles, present = layout.columns.roles, stats.sums.presence != 0
    used = (roles.curve < 0) | (roles.same_curve & present[None]).any(1)
    used = jnp.repeat(used, layout.equation.dimension)
    opened = (estimate.solution.inverse.null != 0) & used[:, None]
    read = layout.functionals(stats, estimate) != 0
    return (opened.sum(0) + (diagonal(opened) & read.any(0))).max() > 1


def check(layout: Basis, stats: Statistics, size: SampleSize, estimate: Estimate) -> Check:
    """Implements `Layout.check`."""
    # Outside a formula, the coefficients of a curve have no names.
    visible = np.full(layout.columns.count, layout.encoding is not None)
    visible[layout.columns.dense_place] = True
    fit, sums, shown = estimate.solution, stats.sums, layout.equation.dimension - layout.nuisance
    to_user, peak = layout.to_user(stats), layout.extent(stats.whitening.at_peaks())
    if layout.encoding:
        user_peak = layout.encoding.peaks[1]
    else:
        to_working = jax.scipy.linalg.solve_triangular(to_user, jnp.eye(len(peak)))
        user_peak = (jnp.abs(to_working) * peak[:, None]).sum(0)
    to_user = layout.functionals(stats, estimate) if layout.encoding else layout.reported(to_user)
    named = np.repeat(visible, shown)
    peaks = jnp.repeat(peak, layout.equation.dimension), jnp.repeat(user_peak, shown)

    working = jnp.diag(layout.reported(jnp.ones((1, layout.columns.count))).sum(0))
    judged, evidence = jnp.concatenate([working, to_user[named]]), layout.evidence(sums, size)
    distance = checks.regression_approximation(
        layout.equation, stats, size, fit, evidence, judged, peaks[0]
    )
    distance = estimate.large.approximation if estimate.large else distance
    dispersion, step = ratio(sums.residual_squares, sums.curvature)[0], fit.value - stats.centre
    noise = dispersion, size.mean_weight, diagonal(sums.meat)
    separated = checks.find_separated(fit, step, to_user, peaks, *noise)
    if not named.all():
        separated = jnp.append(separated[named], separated[~named].mean() > _OF_THE_CURVE)
    varies = (peaks[0] > 0) & np.repeat(visible, layout.equation.dimension)
    imprecise = checks.find_imprecise(fit, to_user, varies, stats.whitening)
    return Check(distance, separated, imprecise[named])
