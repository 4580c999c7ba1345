"""A state's check of itself: its distance from the full-data fit, and what it cannot estimate."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from .audit import Audit
from .control import rarely
from .design import Solution
from .equation import Equation
from .frame import Frame
from .linalg import apply, diagonal, invert, sandwich
from .tree import ratio, real

WORST_OF_MANY = 2.0
"""The largest of a few dozen sampling errors is about this many times their deviation."""

FEW_ROWS = 10
"""With fewer rows than this near a point, its standard error is too rough to measure by."""

_RARE_PEAK = 12
"""The whitened size of a category of about 1 in 150 rows, far beyond any normal column's peak."""

_LONG_STEP = 0.7
"""With the root at infinity, Newton's next step moves θ by about 1 at the separated rows."""
_SHORT_STEP = 0.05
"""Sums of rows from earlier centres shorten that step, but it stays far above its own error."""
_FAR_ABOVE = 5
_NO_MISFIT = 0.02
"""Separated rows have no residuals: their meat is under this share of their information."""
_NO_INFORMATION = 100
"""A model-based variance in θ that no finite estimate has."""


def with_pending_step(audit: Audit, information: Array, step: Array) -> Audit:
    """After the linear step that reading takes, which no kept row corrects."""
    return replace(audit, unkept=information).move(step)


def nonlinear_reach(equation: Equation, theta: Array, noise: Array) -> Array:
    """The change in θ over which J changes by its own size: else, one row's noise."""
    if equation.scaled:
        return noise
    reach = equation.reach(theta, jnp.ones(()))
    return jnp.where(jnp.isinf(reach), noise, reach)


def second_order(travel: Array, variance: Array, reach: Array) -> Array:
    """A row linearised d away misses J·d²/(2·reach) of its score. This is the sum of that, in
    standard deviations of the score."""
    return ratio(jnp.abs(travel), 2 * reach * jnp.sqrt(jnp.abs(variance)))


def second_order_by_coefficient(equation: Equation, shift: Array, distance: Array) -> Array:
    """The same for a coefficient that has moved `shift` standard errors since its rows came,
    and moved θ by up to `distance` times the reach. A rare category needs this one."""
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


def peaks(frame: Frame) -> Frame:
    """With each working column's largest size as its extent."""
    return replace(frame, extent=(3 * frame.extent).at[0].set(1))


def lever(peak: Array) -> Array:
    """A column's size at the rows that inform its coefficient: a third of its peak if it is
    normal, and the peak itself if it marks a rare category."""
    return peak * jnp.where(peak > 1, (peak / _RARE_PEAK).clip(1 / 3, 1), 1)


def separated(
    fit: Solution, step: Array, to_user: Array, peak: Array, dispersion: Array, mean_weight: Array
) -> Array:
    """Which of the user's coefficients are on their way to infinity.

    Args:
        step: what is left of Newton's step, in working coefficients.
        peak: the largest size of each working column.
    """
    spread = (jnp.abs(jax.scipy.linalg.inv(to_user)) * peak[:, None]).max(0)
    own = jnp.abs(to_user @ step)
    shift = jnp.minimum(own * spread, jnp.max(jnp.abs(step) * peak))
    robust = diagonal(sandwich(to_user, fit.covariance))
    plain = mean_weight * diagonal(to_user @ fit.inverse.matrix @ to_user.T)
    drifting = (shift > _SHORT_STEP) & (own**2 > _FAR_ABOVE**2 * robust)
    lost = plain * spread**2 > _NO_INFORMATION
    perfect = robust < _NO_MISFIT * dispersion * plain
    found = (shift > _LONG_STEP) | (perfect & (drifting | lost))
    return found & fit.inverse.identifies(to_user)


def blurred(fit: Solution, to_user: Array, seen: Array) -> Array:
    """Which of the user's coefficients may be NaN only for want of precision.

    Args:
        seen: which working columns the frame could tell from the earlier ones.
    """
    # In float64, a column that is within rounding of the others is taken to be collinear.
    doubtful = (seen & ~fit.inverse.kept).any() | (real() == jnp.float32)
    return doubtful & ~fit.inverse.identifies(to_user)
