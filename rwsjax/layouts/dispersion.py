"""The dispersion φ of counts and proportions, in Var(wU) = φ·wJ.

Weights are relative, so each of these grows with them.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..equations.classes import Binomial
from ..estimation.equation import Equation
from ..estimation.family import WEIGHT
from ..estimation.sums import SampleSize
from ..numerics.floats import ratio
from ..numerics.linalg import diagonal
from .padded import Padded

_FAR = 8
"""Beyond this θ, a chance is as good as 0 or 1."""

_LEAST_SHARE = 0.25
"""The mean deviance of proportions counts as at least this share of Pearson's dispersion."""


def is_counted(equation: Equation) -> bool:
    """Tells whether y is a count, a proportion or a class."""
    return equation.likelihood and equation.saturates


def information_growth(equation: Equation, theta: Array) -> Array:
    """Returns ∂log J/∂θ at each θ, for the expected J of a binomial or a Poisson row."""
    if not isinstance(equation, Binomial):
        return jnp.ones_like(theta)

    def log_information(theta: Array) -> Array:
        """U is a(θ)·(y − μ), so the expected J is a·μ′."""
        slope = jax.jvp(equation.response, (theta,), (jnp.ones_like(theta),))[1]
        return jnp.log(equation.factors(theta)[0] * slope)

    theta = theta.clip(-_FAR, _FAR)
    return jnp.nan_to_num(
        jax.jvp(log_information, (theta,), (jnp.ones_like(theta),))[1], posinf=0, neginf=0
    )


def unit_dispersion(level: Any, sums: Any, size: SampleSize) -> Array:
    """Returns Σw²U²/ΣwU², which is φ if each row follows its likelihood. With no weights it is 1.

    `level` holds the coefficients of the columns that give the constant 1.
    """
    step = len(sums.curvature)
    found = ratio(level @ sums.meat[::step, ::step] @ level, sums.residual_squares[0])
    return jnp.where(found > 0, found, size.mean_weight * size.fade)


def is_binary(equation: Equation, sums: Any) -> Array:
    """Tells whether every y is 0 or 1, so that its variance follows from its mean. The saturated
    log-likelihood is then 0."""
    if not isinstance(equation, Binomial):
        return jnp.asarray(False)
    return (jnp.abs(sums.baselines[1, 0]) < 1e-6 * sums.totals[WEIGHT]) & (sums.totals[WEIGHT] > 0)


def pearson_dispersion(columns: Padded, sums: Any) -> Array:
    """Returns about the mean of wU²/J over the rows, for a formula with a penalised term.

    The sums hold no such ratio for each row. They hold one for each level or B-spline of the
    largest penalised term, within which J varies far less than over all the rows.
    """
    largest = columns.roles.largest
    each = jnp.where(largest, jnp.abs(ratio(diagonal(sums.meat), diagonal(sums.information))), 0)
    weight = jnp.where(largest, sums.presence.clip(0), 0)
    return ratio(weight @ each, weight.sum())


def penalty_dispersions(
    equation: Equation, columns: Padded, sums: Any, size: SampleSize, spare: Array
) -> Array:
    """Returns the φ with which REML chooses each penalty of a formula for counts or proportions.

    A y of 0 and 1 follows its likelihood, and so does a family with a dispersion of its own.
    Otherwise a smooth takes Pearson's φ, and a random intercept the mean deviance, as in mgcv's
    quasi families. `sums` are at the fit, which leaves the share `spare` of the rows.
    """
    unit, count = unit_dispersion(columns.level, sums, size), columns.penalty_count
    if equation.dimension > 1:
        return jnp.full(count * equation.dimension, unit)
    pearson = pearson_dispersion(columns, sums) / spare
    # A file of an early format has the deviance of only some of its rows.
    deviance = ratio(sums.loss * size.mean_weight, sums.totals[WEIGHT]) * size.fade / spare
    # The deviance of small counts is far under their dispersion.
    least = _LEAST_SHARE * pearson if isinstance(equation, Binomial) else jnp.minimum(pearson, unit)
    random = columns.penalties.groups[0] >= 0
    quasi = jnp.where(random, jnp.maximum(deviance, least), pearson)
    return jnp.where(is_binary(equation, sums), unit, quasi)
