"""How the meat of least squares follows a move of its centre.

After a step d, the meat is Σw²(r − xᵀd)²xxᵀ, which has moments of x that no sum holds. The squared
residuals' total is known exactly, so what is in doubt is only how their gain is spread over x.
"""

from typing import Any

from jax import Array

from ..backend.arrays import xp
from ..backend.floats import ratio, safe_root
from ..backend.linalg import apply
from ..backend.reductions import dot

_NEGLIGIBLE = 0.01
"""Moves that have changed the squared residuals by under this share leave the meat as good as
exact."""

_BY_CHANCE = 0.1
"""A sample misses about this share of the meat's gain, and at most this share of the weight."""

_DOUBT = 0.3
"""A standard error that comes wholly of moves may be 15% off, which moves the end of an interval by
this many standard errors."""


def follow(sums: Any, step: Array, level: Array, before: Array) -> Any:
    """Returns what the meat and `moved_squares` gain when the centre of these sums takes a step.
    `level` holds the coefficients that give the constant 1, and `before` is ΣwU².

    A long step's gain is spread as if x were normal. That would put some of a noisy group's gain on
    a quiet one, so after a short step the meat only keeps its shape and grows with the residuals.
    """
    later = sums.score - apply(sums.information, step)
    gain = -dot(step, sums.score + later)
    weight = dot(level, apply(sums.information, level))
    mean = ratio(apply(sums.information, level), weight[..., None])

    def of_offset(score: Array) -> Array:
        return _outer(score) - _outer(dot(score, level)[..., None] * mean)

    normal = gain[..., None, None] * sums.information + 2 * (
        of_offset(later) - of_offset(sums.score)
    )
    # The meat has each weight twice, and the information once.
    own_weight = ratio(dot(level, apply(sums.meat, level)), before, 1.0)
    long = safe_root(ratio(gain, before + gain).clip(0, 1))
    as_normal, as_before = (
        long * ratio(own_weight, weight),
        (1 - long) * ratio(gain, before).clip(-1),
    )
    meat = as_normal[..., None, None] * normal + as_before[..., None, None] * sums.meat
    return sums.only(meat=meat, moved_squares=xp.abs(gain))


def beside_a_sample(gain: Any, rest: Any, whole: Any, level: Array) -> Any:
    """Returns the part of `follow`'s gain that falls to the rows for which no kept row stands, as
    after a file without rows. `rest` is the `whole` sums less those of the kept rows."""
    share = ratio(*(dot(level, apply(sums.information, level)) for sums in (rest, whole)))
    share = xp.stop_gradient(xp.where(share > _BY_CHANCE, share.clip(max=1), 0))
    moved = xp.maximum(share, _BY_CHANCE) * gain.moved_squares
    return gain.only(meat=share[..., None, None] * gain.meat, moved_squares=moved)


def _outer(vector: Array) -> Array:
    return vector[..., :, None] * vector[..., None, :]


def moved_share(sums: Any, squares: Any) -> float:
    """Returns the share of the squared residuals that has come of moves."""
    return float(sums.moved_squares.sum() / squares.sum()) if squares.sum() > 0 else 0.0


def approximation(moved: float) -> float:
    """Returns how far the meat's error may move the end of an interval, in standard errors."""
    return _DOUBT * min(max(moved - _NEGLIGIBLE, 0), 1)
