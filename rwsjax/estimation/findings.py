"""A state's check of itself: its distance from the full-data fit, and what it cannot estimate."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.floats import ratio, real
from ..numerics.linalg import apply, diagonal, invert, sandwich
from ..numerics.trees import pytree, static
from ..numerics.xla.control import rarely
from .audit import Audit
from .equation import Equation
from .solution import Solution
from .whitening import PEAK_TO_TYPICAL

_WORST_OF_MANY = 2.0
"""The largest of a few dozen sampling errors is about this many times their deviation."""

_WITH_A_SCALE = 2**0.5
"""Huber's root moves with the scale if y is skewed. The audit does not follow the scale's own
sampling error, which on wages adds about as much variance again."""

FEW_ROWS = 10
"""With fewer rows than this near a point, its standard error is too rough to measure by."""

_RARE_PEAK = 12
"""The whitened size of a category of about 1 in 150 rows, far beyond any normal column's peak."""

_LONG_STEP = 0.7
"""With the root at infinity, Newton's next step moves θ by about 1 at the separated rows."""
_SHORT_STEP = 0.05
"""Sums of rows from earlier centres shorten that step, but it stays far above its own error."""
_FAR_ABOVE = 5
"""In standard errors."""
_NO_RESIDUALS = 0.02
"""Separated rows have no residuals: their meat is under this share of their information."""
_USUAL_RESIDUALS = 0.5
"""With over this share, a long step is along nearly collinear columns, and hardly moves θ."""
_NO_INFORMATION = 100
"""A model-based variance in θ that no finite estimate has."""
_OF_THE_CURVE = 0.25
"""The penalty holds a sparse end of a curve, unless this share of it is on its way."""


def with_pending_step(audit: Audit, information: Array, step: Array) -> Audit:
    """After the linear step that reading takes, which no kept row corrects."""
    return replace(audit, unkept=information).move(step)


def worst_of_many(equation: Equation) -> float:
    """The largest sampling error, over the deviation that the audit gives."""
    return _WORST_OF_MANY * (_WITH_A_SCALE if equation.scaled and not equation.spiky else 1)


def curvature_radius(equation: Equation, theta: Array, noise: Array) -> Array:
    """The change in θ over which J changes by its own size: else, one row's noise."""
    if equation.scaled:
        return noise
    radius = equation.trust_radius(theta, jnp.ones(()))
    return jnp.where(jnp.isinf(radius), noise, radius)


def second_order(travel: Array, variance: Array, radius: Array) -> Array:
    """A row linearised d away misses J·d²/(2·radius) of its score. This is the sum of that, in
    standard deviations of the score."""
    return ratio(jnp.abs(travel), 2 * radius * jnp.sqrt(jnp.abs(variance)))


def second_order_by_coefficient(equation: Equation, shift: Array, distance: Array) -> Array:
    """The same for a coefficient that has moved `shift` standard errors since its rows came,
    and moved θ by up to `distance` times the radius. A rare category needs this one."""
    if not equation.saturates:
        return shift * jnp.minimum(distance / 2, 1)
    # Near its bound, a mean grows exponentially.
    distance = distance.clip(1e-2, 20)
    return shift * (jnp.expm1(distance) / distance - 1)


def mean_displacement(audit: Audit) -> Array:
    """How far the centre is from where the rows with no sample came, on average."""
    return rarely(
        jnp.any(audit.lag != 0), lambda: apply(invert(audit.unkept).matrix, audit.lag), audit.lag
    )


def lever(peak: Array) -> Array:
    """A column's size at the rows that inform its coefficient: a third of its peak if it is
    normal, and the peak itself if it marks a rare category."""
    return peak * jnp.where(peak > 1, (peak / _RARE_PEAK).clip(1 / PEAK_TO_TYPICAL, 1), 1)


@pytree
class Suspects:
    """A fit's coefficients, as the checks for separation and for rounding see them."""

    solution: Solution
    step: Array
    """What is left of Newton's step, in working coefficients."""
    to_user: Array
    peak: Array
    """The largest size of each working column."""
    dispersion: Array
    seen: Array
    """Which working columns the whitening could tell from the earlier ones."""
    curve: int = static(default=0)
    """So many of the first coefficients make a curve, and have no names."""
    spread: Array | None = None
    """The largest size of each of the user's columns. By default, it is found from `to_user`."""

    def separated(self, mean_weight: Array) -> Array:
        """Which of the user's coefficients are on their way to infinity, and then the curve."""
        fit, to_user, peak = self.solution, self.to_user, self.peak
        if (spread := self.spread) is None:
            spread = (jnp.abs(jax.scipy.linalg.inv(to_user)) * peak[:, None]).max(0)
        own = jnp.abs(to_user @ self.step)
        shift = jnp.minimum(own * spread, jnp.max(jnp.abs(self.step) * peak))
        robust = diagonal(sandwich(to_user, fit.covariance))
        plain = mean_weight * diagonal(to_user @ fit.inverse.matrix @ to_user.T)
        drifting = (shift > _SHORT_STEP) & (own**2 > _FAR_ABOVE**2 * robust)
        lost = plain * spread**2 > _NO_INFORMATION
        perfect = robust < _NO_RESIDUALS * self.dispersion * plain
        ordinary = robust > _USUAL_RESIDUALS * jnp.maximum(self.dispersion, 1) * plain
        found = ((shift > _LONG_STEP) & ~ordinary) | (perfect & (drifting | lost))
        found &= fit.inverse.identifies(to_user)
        if not self.curve:
            return found
        return jnp.append(found[self.curve :], found[: self.curve].mean() > _OF_THE_CURVE)

    def blurred(self) -> Array:
        """Which of the user's coefficients may be NaN only for want of precision."""
        # In float64, a column that is within rounding of the others is taken to be collinear.
        inverse = self.solution.inverse
        doubtful = (self.seen & ~inverse.kept).any() | (real() == jnp.float32)
        return (doubtful & ~inverse.identifies(self.to_user))[self.curve :]
