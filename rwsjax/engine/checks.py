"""A fit's check of itself: its distance from the full-data fit, and what it cannot estimate.

`audit.py` keeps the sums that this needs. These functions turn them into standard errors.
"""

from typing import Any, NamedTuple

from jax import Array

from ..backend.arrays import xp
from ..backend.floats import ratio, real
from ..backend.linalg import apply, diagonal, invert
from ..backend.reductions import dot, total
from ..backend.trees import replace
from ..equations.base import Equation
from .audit import Audit
from .layout import Statistics
from .solution import Solution
from .sums import SampleSize
from .whitening import PEAK_TO_TYPICAL, Whitening

_WORST_OF_MANY = 2.0
"""The largest of a few dozen sampling errors is about this many times their deviation."""

_WITH_A_SCALE = 2**0.5
"""Huber's root moves with the scale if y is skewed. The audit does not follow the scale's own
sampling error, which can add about as much variance again."""

_BEYOND_ITS_ROWS = 3
"""A coefficient counts as having moved at most this many times as far as θ at its own rows, and its
score as missing at most this many times its J."""

FEW_ROWS = 10
"""With fewer rows than this near a point, its standard error is too rough to measure by."""

_RARE_PEAK = 12
"""The whitened size of a category of about 1 in 150 rows, far beyond any normal column's peak."""

_LONG_STEP = 0.7
"""With the root at infinity, Newton's next step moves θ by about 1 at the separated rows."""

_SHORT_STEP, _FAR_ABOVE = 0.05, 5
"""Sums of rows from earlier centres shorten that step, but it stays longer than the first number,
and over the second number of its own standard errors."""

NO_RESIDUALS = 0.02
"""Separated rows have no residuals: their meat is under this share of their information."""

_MEAT_ROUNDINGS = 10
"""The meat is rebased and corrected at many refits, but gathers fewer roundings than this."""

_USUAL_RESIDUALS = 0.5
"""With over this share, a long step is along nearly collinear columns, and hardly moves θ."""

_NO_INFORMATION = 100
"""No finite estimate has a model-based variance in θ as large as this."""

_ORDINARY_ROUNDINGS = 400
"""Columns that lie about 0 and are exactly collinear leave fewer roundings of noise than this."""

_FAR_FROM_ZERO = 30
"""A column whose mean is this many standard deviations lost digits as it became a float32."""


class Evidence(NamedTuple):
    """How much the data say to a regression, or to the one at each point of a grid."""

    rows: Array
    """The effective number of rows."""
    noise: Array
    """One row's noise, in the units of each component of θ."""
    mass: Array
    """ΣwJ, for each component of θ."""
    informed: Array
    """Whether there are enough data to be worth solving for."""


def with_pending_step(audit: Audit, information: Array, step: Array) -> Audit:
    """Returns the audit after the linear step that reading takes, which no kept row corrects."""
    return replace(audit, unkept=information).move(step)


def worst_of_many(equation: Equation) -> float:
    """Returns the ratio of the largest sampling error to the deviation that the audit gives."""
    return _WORST_OF_MANY * (_WITH_A_SCALE if equation.scaled and not equation.spiky else 1)


def curvature_radius(equation: Equation, theta: Array, noise: Array) -> Array:
    """Returns the change in θ over which J changes by its own size. Where the equation does not
    say, one row's noise stands in."""
    if equation.scaled:
        return noise
    radius = equation.trust_radius(theta, xp.ones(()))
    return xp.where(xp.isinf(radius), noise, radius)


def second_order(travel: Array, variance: Array, radius: Array) -> Array:
    """Returns the error that linearising has left in the summed score, divided by √`variance`,
    which is that score's standard deviation.

    J changes by its own size when θ moves by `radius`. So a row that was linearised d away misses
    J·d²/(2·radius) of its score, and `travel` is ΣJ·d².
    """
    return ratio(xp.abs(travel), 2 * radius * xp.sqrt(xp.abs(variance)))


def regression_approximation(
    equation: Equation,
    stats: Statistics,
    size: SampleSize,
    fit: Solution,
    evidence: Evidence,
    judged: Array,
    peak: Array,
) -> Array:
    """Estimates a regression's largest distance from the full-data fit, in standard errors.

    Args:
        judged: the combinations of coefficients to measure. The working coefficients come first.
        peak: the largest size of each coefficient's working column.
    """
    if stats.audit is None:
        return xp.zeros(())
    step, (rows, noise, mass, informed) = fit.value - stats.centre, evidence
    audit = with_pending_step(stats.audit, stats.sums.information, step)
    radius = curvature_radius(equation, stats.tuning.start, noise)
    # Without half an event more, a place with none would claim to know its rate.
    event = equation.saturates * size.mean_weight**2 / 2
    variance = ratio((noise * mass) ** 2, rows[..., None]) + event
    overall = second_order(audit.travel, variance, radius).max(-1)

    # A rare category is lost in that average, so each coefficient is also judged alone.
    influence, variance = judged @ fit.inverse.matrix, dot(judged @ fit.covariance, judged)
    deviation = xp.sqrt(xp.abs(variance) + event * total((influence * peak.clip(0, 1)) ** 2))
    unkept, lag = stats.audit.unkept, stats.audit.lag
    # Nearly collinear columns can travel far in opposite ways, while θ at their rows hardly moves.
    most = _BEYOND_ITS_ROWS * xp.abs(ratio(lag, diagonal(unkept)))
    travelled = xp.clip(apply(invert(unkept).matrix, lag), -most, most) + step
    moved = ratio(
        xp.abs(travelled) * _lever(peak), xp.tile(radius, len(peak) // equation.dimension)
    )
    shift = ratio(xp.abs(apply(influence, audit.lag)), deviation)
    own, known = min(len(judged), len(peak)), fit.inverse.identifies(judged)
    most = _BEYOND_ITS_ROWS * xp.abs(ratio(diagonal(stats.sums.information), audit.lag, xp.inf))
    single = shift[..., :own] * xp.minimum(_missed_share(equation, moved), most.clip(1))[..., :own]
    worst = xp.maximum(overall, xp.where(known[..., :own], single, 0).max(-1))

    if audit.replicates is not None:
        sampling = ratio(xp.sqrt(total((influence @ audit.replicates.score.mT) ** 2)), deviation)
        worst = xp.hypot(worst, worst_of_many(equation) * xp.where(known, sampling, 0).max(-1))
    return xp.where(informed & (rows >= FEW_ROWS), worst, 0).max()


def _missed_share(equation: Equation, distance: Array) -> Array:
    """Returns the share of a move that a linearisation misses, if θ moved `distance` radii."""
    if not equation.saturates:
        return xp.minimum(distance / 2, 1)
    # Near its bound, a mean grows exponentially.
    distance = distance.clip(1e-2, 20)
    return xp.expm1(distance) / distance - 1


def _lever(peak: Array) -> Array:
    """Returns a column's size at the rows that inform its coefficient. That is a third of its peak
    if it is normal, and the peak itself if it marks a rare category."""
    return peak * xp.where(peak > 1, (peak / _RARE_PEAK).clip(1 / PEAK_TO_TYPICAL, 1), 1)


def find_separated(
    fit: Solution,
    step: Array,
    to_user: Array,
    peaks: tuple[Array, Array],
    dispersion: Array,
    mean_weight: Array,
    meat: Array,
) -> Array:
    """Marks the user's coefficients that are on their way to infinity.

    Args:
        step: what is left of Newton's step, in working coefficients.
        peaks: the largest size of each working column, and of each of the user's columns.
        meat: the size of the meat's diagonal, which sets that of the sandwich's rounding errors.
    """
    own = xp.abs(to_user @ step)
    # Centring splits a dummy's step between its column and the intercept, so each has half or so.
    shift = xp.minimum(own * peaks[1], 2 * xp.max(xp.abs(step) * peaks[0]))
    robust = dot(to_user @ fit.covariance, to_user)
    influence = to_user @ fit.inverse.matrix
    plain = mean_weight * dot(influence, to_user)
    # The separated rows add almost nothing to the meat, so the other rows' rounding can hide them.
    rounding = xp.finfo(real()).eps * total(influence**2 * xp.abs(meat).reshape(1, -1))
    robust = robust - _MEAT_ROUNDINGS * rounding
    drifting = (shift > _SHORT_STEP) & (own**2 > _FAR_ABOVE**2 * robust)
    lost = plain * peaks[1] ** 2 > _NO_INFORMATION
    perfect = robust < NO_RESIDUALS * dispersion * plain
    ordinary = robust > _USUAL_RESIDUALS * xp.maximum(dispersion, 1) * plain
    found = ((shift > _LONG_STEP) & ~ordinary) | (perfect & (drifting | lost))
    return found & fit.inverse.identifies(to_user)


def find_imprecise(
    fit: Solution, to_user: Array, varies: Array, whitening: Whitening | None = None
) -> Array:
    """Marks the user's coefficients that may be NaN only for want of precision.

    `varies` marks the working columns that the whitening could tell from the earlier ones. In
    float32 the others are in doubt too, unless the `whitening` shows that they lost few digits.
    """
    noisy: Any = True
    if whitening is not None and whitening.origin is not None:
        far = xp.abs(whitening.origin * diagonal(whitening.matrix)[1:]).max() > _FAR_FROM_ZERO
        noisy = far | (whitening.noise_floor.max() > _ORDINARY_ROUNDINGS * xp.finfo(real()).eps)
    doubtful = (varies & ~fit.inverse.kept).any() | (noisy & (real() == xp.float32))
    return doubtful & ~fit.inverse.identifies(to_user)
