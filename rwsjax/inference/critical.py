"""How many standard errors an interval spans on each side."""

from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..data.arguments import fraction
from ..estimation.answers import Curve
from ..numerics.floats import real
from ..numerics.trees import is_traced
from ..numerics.xla.control import repeat

_TUBE_STEPS = 8
"""Toward the tube formula's fixed point. Each shrinks the error about tenfold."""
_NORMAL = 1e12
"""The degrees of freedom that stand for infinitely many."""


class Level(NamedTuple):
    """The chance that an interval misses, and the normal quantile that goes with it."""

    miss: Any
    normal: Any

    @staticmethod
    def of(level: Any) -> "Level":
        """A concrete level's quantile comes from the host, since its code is slow to compile."""
        checked = fraction("level", level)
        if is_traced(level):
            return Level(1 - checked, _two_sided(1 - checked))
        miss = 1 - float(level)
        return Level(*(np.asarray(v, real()) for v in (miss, -NormalDist().inv_cdf(miss / 2))))


def _two_sided(miss: Array) -> Array:
    return -jax.scipy.special.ndtri(miss / 2)


def critical_value(curve: Curve, level: Level, simultaneous: bool) -> Array:
    """One for each point."""
    normal = level.normal
    if simultaneous and curve.length is None:
        normal = _two_sided(level.miss / jnp.maximum(curve.known.sum(), 1))
    if simultaneous and curve.length is not None:
        # The tube formula: P(max |Z| > c) ≈ (length/π)·exp(−c²/2) + 2Φ(−c), for each component.
        length, miss = lax.stop_gradient(curve.length), level.miss / curve.known.shape[1]

        def refine(_: int, c: Array) -> Array:
            ends = lax.erfc(c / 2**0.5) * jnp.exp(c * c / 2)
            return jnp.sqrt(2 * jnp.log((length / jnp.pi + ends) / miss))

        normal = repeat(refine, normal, _TUBE_STEPS)
    # Where few rows are near, widen to about Student's t, for residuals that the fit has shrunk.
    df = lax.stop_gradient(curve.df).clip(1, _NORMAL)
    return jnp.sqrt((df + 2) * jnp.expm1(normal**2 / (df - 0.5)))
