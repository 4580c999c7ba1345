"""The dispersion φ of counts and proportions, in Var(wU) = φ·wJ.

Weights are relative, so each of these grows with them.
"""

from typing import Any

import numpy as np
from jax import Array

from ..backend.arrays import xp
from ..backend.floats import ratio
from ..backend.linalg import diagonal
from ..backend.reductions import total
from ..engine.effects import Effects
from ..engine.sums import SampleSize
from ..equations.base import Equation
from ..equations.family import WEIGHT
from .columns import Columns

_LEAST_SHARE = 0.25
"""The mean deviance of proportions counts as at least this share of Pearson's dispersion."""


def is_counted(equation: Equation) -> bool:
    """Tells whether y is a count, a proportion or a class."""
    return equation.likelihood and equation.saturates


def laplace_drift(
    equation: Equation,
    own: Array,
    each: Array,
    value: Array,
    change: Array,
    variance: Array,
    weighted: Array,
    along: Array,
) -> Array:
    """Returns what Laplace's approximation adds to REML for each random intercept. Without it,
    small groups of 0/1 rows seem far too alike.

    It is the sum over the rows of leverage × ∂log J/∂θ × ∂θ/∂log λ. Within a group, the first is
    taken to be in proportion to J, and the second to be linear in θ, so the sums suffice.

    Args:
        own, value, variance, weighted: for each group, its ΣJ, its effect, its diagonal entry of
            the penalised inverse, and its ΣJθ.
        each, change: penalties × groups: each penalty's diagonal, and ∂value/∂log λ.
        along: for each penalty, ΣJθ·∂θ/∂log λ over all the rows.
    """
    penalty, theta = total(each, 0), ratio(weighted, own)
    leverage = ratio(own - penalty + penalty**2 * variance, own).clip(0, 1)
    moves = ratio(-each * (change + value[None]), own[None])
    growth, bend = equation.information_growth(theta)
    members = (each > 0).astype(own.dtype)
    within = (along - moves @ weighted) * ratio(members @ (leverage * bend), members @ own)
    return moves @ (leverage * growth) + within


def unit_dispersion(level: Any, sums: Any, size: SampleSize) -> Array:
    """Returns Σw²U²/ΣwU², which is φ if each row follows its likelihood. With no weights it is 1.

    `level` holds the coefficients of the columns that give the constant 1.
    """
    step = len(sums.curvature)
    found = ratio(level @ sums.meat[::step, ::step] @ level, sums.residual_squares[0])
    return xp.where(found > 0, found, size.mean_weight * size.fade)


def is_binary(equation: Equation, sums: Any) -> Array:
    """Tells whether every y is 0 or 1, so that its variance follows from its mean. The saturated
    log-likelihood is then 0."""
    if not equation.proportion:
        return xp.asarray(False)
    return (xp.abs(sums.baselines[1, 0]) < 1e-6 * sums.totals[WEIGHT]) & (sums.totals[WEIGHT] > 0)


def pearson_dispersion(columns: Columns, sums: Any, effects: Effects | None = None) -> Array:
    """Returns about the mean of wU²/J over the rows, for a formula with a penalised or large term.

    The sums hold no such ratio for each row. They hold one for each level or B-spline of the
    largest such term, within which J varies far less than over all the rows.
    """
    if effects is not None and effects.sums.meat is not None:
        meat, information = effects.sums.meat[:, 0], effects.sums.diagonal
        weight = effects.sums.rows * (effects.infinite == 0)
    elif effects is not None and not columns.penalty_count:
        return ratio(sums.meat[0, 0], sums.curvature[0])
    else:
        first = slice(None, None, len(sums.curvature))  # θ's first component
        meat, information = diagonal(sums.meat)[first], diagonal(sums.information)[first]
        weight = xp.where(columns.roles.largest, sums.presence.clip(0), 0)
    each = xp.where(weight > 0, xp.abs(ratio(meat, information)), 0)
    return ratio(weight @ each, weight.sum())


def penalty_dispersions(
    equation: Equation, sums: Any, size: SampleSize, spare: Array, pearson: Array, random: Any
) -> Array:
    """Returns the φ with which REML chooses each penalty of a formula for counts or proportions.

    A y of 0 and 1 follows its likelihood, and so does a family with a dispersion of its own.
    Otherwise a smooth takes Pearson's φ, and a `random` intercept the mean deviance, as in mgcv's
    quasi families. `sums` are at the fit, which leaves the share `spare` of the rows.
    """
    level = (np.arange(len(sums.score) // equation.dimension) == 0).astype(sums.score.dtype)
    unit = unit_dispersion(level, sums, size)
    if equation.dimension > 1:
        return xp.full(len(random) * equation.dimension, unit)
    pearson = pearson / spare
    # A file of an early format has the deviance of only some of its rows.
    deviance = ratio(sums.loss * size.mean_weight, sums.totals[WEIGHT]) * size.fade / spare
    # The deviance of small counts is far under their dispersion.
    least = _LEAST_SHARE * pearson if equation.proportion else xp.minimum(pearson, unit)
    quasi = xp.where(random, xp.maximum(deviance, least), pearson)
    return xp.where(is_binary(equation, sums), unit, quasi)
