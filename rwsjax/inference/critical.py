"""Critical values: how many standard errors an interval spans on each side."""

from functools import lru_cache
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from scipy.special import stdtrit

from ..backend.arrays import is_on_host, xp
from ..backend.control import repeat
from ..backend.floats import real
from ..backend.programs import program
from ..backend.trees import is_traced
from ..engine.layout import Curve
from ..rows.arguments import fraction
from .anytime import Anytime
from .student import quantile_ratio, quantile_series

_TUBE_STEPS = 8
"""The number of fixed-point steps for the tube formula. Each cuts the error about tenfold."""
_INFINITE_DF = 1e12
"""Degrees of freedom are capped at this, where Student's t is as good as normal."""


class Level(NamedTuple):
    """A confidence level, held as `miss` = 1 − level, the two-sided `normal` quantile, and the
    `series` that turns that into Student's."""

    miss: Any
    normal: Any
    series: Any
    anytime: Anytime | None = None
    """If the level is to hold over every look at a stream, what takes the quantiles' place."""

    @staticmethod
    def of(level: Any, anytime: Anytime | None = None) -> "Level":
        """Checks `level` and finds its quantiles. Unless `level` is traced, Python computes them,
        because JAX's functions are slow to compile."""
        if is_traced(level):
            return _traced_level(1 - fraction("level", level))._replace(anytime=anytime)
        if not (isinstance(level, float) and 0 < level < 1):
            fraction("level", level)
        miss, normal, series, _ = _host_level(1 - float(level))
        return Level._make([*(np.asarray(v, real()) for v in (miss, normal, series)), anytime])

    def student(self, inverse_df: Array) -> Array:
        """Returns the two-sided quantile of Student's t on 1/`inverse_df` degrees of freedom."""
        if is_on_host():
            return -stdtrit(1 / inverse_df, self.miss / 2)
        return self.normal * quantile_ratio(self.series, inverse_df)


@lru_cache(16)
def _host_level(miss: float) -> Level:
    normal = -NormalDist().inv_cdf(miss / 2)
    return Level(miss, normal, quantile_series(miss, normal, np))


@program
def _traced_level(miss: Array) -> Level:
    normal = _two_sided_quantile(miss)
    return Level(miss, normal, quantile_series(miss, normal, xp))


def _two_sided_quantile(miss: Array) -> Array:
    """Returns the z at which P(|Z| > z) = `miss`, for a standard normal Z."""
    return -xp.ndtri(miss / 2)


def critical_value(curve: Curve, level: Level, simultaneous: bool, *, local: bool) -> Array:
    """Returns the multiple of the standard error that gives the interval's half-width at each
    point.

    A simultaneous band uses the tube formula if the curve has a `length`, and otherwise
    Bonferroni's bound over the known values. A `local` fit takes each variance from its own window.
    """
    if not (local or simultaneous):
        return level.student(1 / xp.stop_gradient(curve.df))
    normal = level.normal
    if simultaneous and not (local and curve.length is not None):
        normal = _two_sided_quantile(level.miss / xp.maximum(curve.known.sum(), 1))
    if simultaneous and curve.length is not None:
        # The tube formula: P(max |Z| > c) ≈ (length/π)·exp(−c²/2) + 2Φ(−c), for each component.
        length, miss = xp.stop_gradient(curve.length), level.miss / curve.known.shape[1]

        def refine(_: int, c: Array) -> Array:
            ends = xp.erfc(c / 2**0.5) * xp.exp(c * c / 2)
            return xp.sqrt(2 * xp.log((length.clip(0) / xp.pi + ends) / miss))

        normal = xp.where(length < 0, normal, repeat(refine, level.normal, _TUBE_STEPS))
    # Wallace's approximation to Student's t, times √((df + 2)/df) because a local fit shrinks
    # the residuals. Both matter only where few rows are near.
    df = xp.stop_gradient(curve.df).clip(1, _INFINITE_DF)
    return xp.sqrt((df + 2 * local) * xp.expm1(normal**2 / (df - 0.5)))
