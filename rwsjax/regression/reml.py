"""The choice of penalties by restricted likelihood, for every penalised model."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from ..backend.arrays import xp
from ..backend.control import repeat_while
from ..backend.floats import by_precision, ratio
from ..backend.linalg import add_diagonal, inverse_of, invert_positive, with_ridge
from ..backend.reductions import dot, total

_MAX_STEPS = 60
"""REML needs this many steps only where the likelihood is flat, and the choice matters little."""

_SAME_STRENGTH, _ROUGHLY_SAME = 2e-3, 0.05
"""REML stops when no log penalty, weighted by the degrees of freedom it has left, moves more."""

_MOST_SWEPT = 64
"""REML inverts a matrix at each step, so LAPACK repays its compiling at half the usual size."""

_STRAIGHT = 2e4
"""A penalty this many times the information in the smoothest bend leaves a straight line."""

_WEAKEST, STRONGEST = {"single": 1e-5, "double": 1e-9}, 1e8
_FIRST = 0.1
"""Where REML searches and starts, in units of one coefficient's information."""

_STIFFEST_START, _STILL_BENT = 10, 0.1
"""From a very stiff penalty, the iteration may not find its way back. So it starts from at most the
first number of those units or, if that is more, the second times the information in the smoothest
bend."""

_ADDABLE = {"single": 1e4, "double": 1e8}
"""A penalty of more such units would round away the information that it is added to."""

_RIDGES = {"single": 3, "double": 1}
"""In the modes, rounding can leave a gap in the data with negative information, and a weak penalty
would then run away. This many times the least ridge outweighs that."""

_LEAST_DF, _FEW_DF = 1e-4, 0.05
"""A term's degrees of freedom count as at least the first number in a step, and as the second
in the test to stop."""

_LEAST_LEFT = 0.1
"""The drift leaves at least this share of a term's degrees of freedom."""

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
        """Returns the diagonal of the sum of the penalties, with the sign of J."""
        return (strengths * xp.where(self.typical < 0, -1, 1)) @ self.roughness

    def shares(self, strengths: Array) -> Array:
        """Returns, as penalties × coefficients, each penalty's part in all that bear on a
        coefficient."""
        each = strengths[:, None] * self.roughness
        return ratio(each, total(each, 0)[None])


Dispersion = Callable[[Array, Array, Array], Array]
"""Gives φ for each penalty, from the penalised inverse, the step to the fit, and `shares`."""

Drift = Callable[[Array, Array, Array], Array]
"""Gives, for each penalty, the part of ∂log|J + S|/∂log λ that comes of J's changing with the fit.
It takes the penalised inverse, the step to the fit, and the strengths."""


def weakest(typical: Any) -> Any:
    """Returns the smallest λ that REML may choose for each penalty. It is a share, which depends on
    the type of float, of the `typical` information of one of that penalty's coefficients."""
    return abs(typical) * by_precision(**_WEAKEST)


def stiffest(typical: Array) -> Array:
    """Returns the strengths up to which a penalty can be added to the information in any
    coordinates."""
    return xp.abs(typical) * by_precision(**_ADDABLE)


def next_strength(strength: Array, phi: Array, df: Array, drift: Any, roughness: Array) -> Array:
    """Takes one Fellner-Schall step, which needs no step size:

    λ ← φ · (the degrees of freedom that this penalty has left − drift) / βᵀSβ
    """
    left = xp.maximum(df - drift, xp.maximum(_LEAST_LEFT * df, _LEAST_DF))
    new = ratio(phi * left, roughness, xp.inf)
    return xp.where(xp.isnan(new), 10 * strength, new)


def reml(
    fit: Diagonalised,
    dispersion: Dispersion,
    drift: Drift | None,
    last: Array | None,
    roughly: Any,
    *,
    symmetric: bool,
) -> Array:
    """Returns the strengths that maximise the restricted likelihood, by repeating `next_strength`.

    If `roughly`, it starts near the `last` strengths and stops early, which is enough for a centre.
    """
    typical, fixed = xp.abs(fit.typical), with_ridge(fit.information, by_precision(**_RIDGES))
    smoothest = xp.where(fit.roughness > 0, fit.roughness, 1).min(1).clip(max=1)
    low = weakest(typical)
    high = typical * xp.maximum(_STRAIGHT / smoothest, STRONGEST)

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Takes one step. Returns the new strengths, their largest change, and the steps so far."""
        strengths, _, steps = carry
        penalty, shares = fit.penalty(strengths), fit.shares(strengths)
        whole = add_diagonal(fixed, penalty)
        inverse = invert_positive(whole, most_swept=_MOST_SWEPT) if symmetric else inverse_of(whole)
        step = inverse @ (fit.score - penalty * fit.centre)
        free = shares @ dot(inverse, fixed.T)
        lost = 0 if drift is None else drift(inverse, step, strengths)
        roughness = fit.roughness @ (fit.centre + step) ** 2
        phi = dispersion(inverse, step, shares)
        new = next_strength(strengths, phi, free, lost, roughness).clip(low, high)
        change = xp.abs(xp.log(ratio(new, strengths, 1.0))) * xp.clip(free, _FEW_DF, 1)
        return new, change.max(), steps + 1

    first, same = _FIRST * typical, _SAME_STRENGTH
    if last is not None:
        most = typical * xp.maximum(_STILL_BENT / smoothest, _STIFFEST_START)
        first = xp.where(roughly, last.clip(low, most), first)
        same = xp.where(roughly, _ROUGHLY_SAME, same)  # type: ignore[assignment]
    start = (first, xp.ones((), typical.dtype), xp.asarray(0))
    going = lambda last: (last[1] > same) & (last[2] < _MAX_STEPS)  # noqa: E731
    return repeat_while(going, improve, start)[0]
