"""The choice of penalties by restricted likelihood, for every penalised model."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..numerics.floats import by_precision, ratio
from ..numerics.linalg import add_diagonal, dot, invert_positive, with_ridge
from ..numerics.xla.control import repeat_while
from ..numerics.xla.reductions import total

_MAX_STEPS = 60
"""REML needs so many only where the likelihood is flat, and the choice matters little."""

_SAME_STRENGTH = 2e-3
"""REML stops when no log penalty, weighted by the degrees of freedom it has left, moves more."""

_STRAIGHT = 2e4
"""A penalty this many times the information in the smoothest bend leaves a straight line."""

_WEAKEST, _FIRST, _STRONGEST = {"single": 1e-5, "double": 1e-9}, 0.1, 1e8
"""Where REML searches and starts, in units of one coefficient's information."""

_ADDABLE = {"single": 1e4, "double": 1e8}
"""A penalty of more such units would round away the information that it is added to."""

_LEAST_DF, _FEW_DF = 1e-4, 0.05
"""A term's degrees of freedom count as at least so many: in a step, and in the test to stop."""

LEAST_SPARE = 0.05
"""The dispersion rests on at least this share of the rows."""


class Diagonalised(NamedTuple):
    """A linearised fit, in coordinates in which every penalty is diagonal.

    Added to a strong penalty, the information about a straight line is lost to rounding. Here
    the penalty is exactly 0 for the line.
    """

    centre: Array
    score: Array
    information: Array
    """With whatever pins down the columns that overlap by design."""
    roughness: Array
    """penalties × coefficients: each penalty's diagonal."""
    typical: Array
    """For each penalty, the mean information of one of its coefficients, with the sign of J."""

    def penalty(self, strengths: Array) -> Array:
        return (strengths * jnp.where(self.typical < 0, -1, 1)) @ self.roughness

    def shares(self, strengths: Array) -> Array:
        """penalties × coefficients: each penalty's part in all that bear on a coefficient."""
        each = strengths[:, None] * self.roughness
        return ratio(each, total(each, 0)[None])


Dispersion = Callable[[Array, Array, Array], Array]
"""φ for each penalty, from the penalised inverse, the step to the fit, and `shares`."""


def stiffest(typical: Array) -> Array:
    """The strengths up to which a penalty can be added to the information in any coordinates."""
    return jnp.abs(typical) * by_precision(**_ADDABLE)


def reml(fit: Diagonalised, dispersion: Dispersion, *, symmetric: bool) -> Array:
    """The strengths that maximise the restricted likelihood.

    The Fellner-Schall iteration needs one factorisation a step, and no step size:

        λ ← φ · (the degrees of freedom that this penalty has left) / βᵀSβ
    """
    typical, fixed = jnp.abs(fit.typical), with_ridge(fit.information)
    smoothest = jnp.where(fit.roughness > 0, fit.roughness, 1).min(1).clip(max=1)
    low = typical * by_precision(**_WEAKEST)
    high = typical * jnp.maximum(_STRAIGHT / smoothest, _STRONGEST)

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        strengths, _, steps = carry
        penalty, shares = fit.penalty(strengths), fit.shares(strengths)
        whole = add_diagonal(fixed, penalty)
        inverse = invert_positive(whole) if symmetric else jnp.linalg.inv(whole)
        step = inverse @ (fit.score - penalty * fit.centre)
        free = shares @ dot(inverse, fixed.T)
        noise = dispersion(inverse, step, shares) * jnp.maximum(free, _LEAST_DF)
        new = ratio(noise, fit.roughness @ (fit.centre + step) ** 2, jnp.inf)
        new = jnp.where(jnp.isnan(new), 10 * strengths, new).clip(low, high)
        change = jnp.abs(jnp.log(ratio(new, strengths, 1.0))) * jnp.clip(free, _FEW_DF, 1)
        return new, change.max(), steps + 1

    start = (_FIRST * typical, jnp.ones((), typical.dtype), jnp.asarray(0))
    going = lambda last: (last[1] > _SAME_STRENGTH) & (last[2] < _MAX_STEPS)  # noqa: E731
    return repeat_while(going, improve, start)[0]
