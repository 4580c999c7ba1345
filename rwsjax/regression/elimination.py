"""A large term is eliminated from the equations, and REML chooses the penalties with it gone.

Given β, level g has the effect (u − bᵀβ)/(d + λ), where u is its score and b its row of the border.
λ is 0 for fixed effects. What is left for β has the information ΣJxxᵀ − Σ bbᵀ/(d + λ), which is
the Schur complement. The work is levels × columns², and nothing has levels × levels entries.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..backend.arrays import xp
from ..backend.control import repeat_while
from ..backend.floats import negligible, ratio
from ..backend.reductions import dot
from ..backend.trees import replace
from ..engine.effects import LevelSolution
from ..engine.sums import SampleSize
from .dispersion import laplace_drift, pearson_dispersion
from .penalised_fit import Eliminated
from .reml import STRONGEST, next_strength, weakest
from .terms import WithLargeTerm
from .terms_fit import TermsFit

_FIRST = 0.3
"""The search for λ starts at this share of a level's mean information."""

_SAME, _ROUGHLY_SAME, _NEARLY = 1e-3, 0.02, 0.05
"""The search ends at a change in log λ under the first number, or the second for a centre. The
other penalties are chosen only roughly until it is under the third."""

_MAX_ROUNDS, _LONGEST_STEP, _MOST_ACCELERATION = 40, 2, 100
"""A round changes log λ by at most the second number, and by at most the third times its own
Fellner-Schall step."""


def reciprocal(pivots: Array) -> Array:
    """Returns 1/pivots, and 0 for a level with no information."""
    return ratio(1.0, xp.where(pivots > negligible(), pivots, 0))


def schur_part(border: Array, weight: Array) -> Array:
    """Returns Σ weight·bbᵀ over the levels."""
    return (border * weight[:, None]).T @ border


def relative_fade(levels: Any, size: SampleSize) -> Array:
    """Returns each level's `SampleSize.fade` divided by that of all the rows. It is 1 unless rows
    have been forgotten, and 0 for a level with no rows."""
    return ratio(levels.rows_squared, levels.rows) / size.fade


class Choice(NamedTuple):
    """The penalties, and about where they put the fit."""

    strengths: Array
    ridge: Array
    """The λ of the large term."""
    edf: Array
    """The degrees of freedom of the large term."""
    centre: Array


class _Search(NamedTuple):
    """The search for λ. `asked` is the last Fellner-Schall step in log λ, and `step` the one that
    was taken."""

    choice: Choice
    asked: Array
    step: Array
    going: Array
    rounds: Array


def eliminate(
    layout: WithLargeTerm, stats: Any, size: SampleSize, choice: Choice
) -> tuple[Any, TermsFit, LevelSolution]:
    """Returns the statistics at the chosen centre, with the effects that suit it; the fit that is
    left for β, which has no meat; and the solution of the levels' equations."""
    stats = stats.move_to(choice.centre)
    effects, own = stats.effects, stats.effects.sums
    levels = effects.solve(
        reciprocal(own.diagonal + choice.ridge), own.score - choice.ridge * effects.centre
    )
    stats = stats.move_effects(levels.step)
    sums, (weighted, each) = stats.sums, _weighted_theta(stats)
    pearson = pearson_dispersion(layout.columns, sums, stats.effects)
    by_cluster = layout.large.clustered and layout.large.nested
    whole = sums if by_cluster else replace(sums, group_information=None)
    gone = Eliminated(whole, choice.edf, pearson, weighted, weighted - each @ levels.means)
    left = replace(
        sums,
        information=sums.information - levels.taken,
        meat=xp.zeros_like(sums.meat),
        group_score=None,
        group_information=None,
    )
    fit: Any = layout.penalised_fit(stats.with_sums(left), size)
    # Fixed effects hold the constant.
    free = (np.arange(len(sums.score)) > 0) | layout.large.random
    unpinned = fit.unpinned[0] & free, fit.unpinned[1] & free
    return stats, dataclasses.replace(fit, unpinned=unpinned, eliminated=gone), levels


def _weighted_theta(stats: Any) -> tuple[Array, Array]:
    """Returns ΣJθx over all the rows, and ΣJθ over those of each level."""
    levels, effects = stats.effects.sums, stats.effects.centre
    weighted = stats.sums.information @ stats.centre + effects @ levels.information
    return weighted, levels.information @ stats.centre + levels.diagonal * effects


def _fixed_edf(counted: Array, effects: Any, size: SampleSize) -> Array:
    """Returns the degrees of freedom of the fixed effects. `counted` has each level's part, which
    is 1 for a finite effect unless its rows have faded."""
    each = [counted[own].sum() for own in effects.places]
    if not each[1:] or np.allclose(counted[counted > 0], 1):
        return counted.sum() - (len(each) - 1)  # Each further term repeats the first's constant.
    # Among faded rows, one often outweighs the others in all its levels, and counts only once.
    return size.effective * (1 - np.prod(1 - np.array(each) / size.effective))


def choose_penalties(
    layout: WithLargeTerm, stats: Any, size: SampleSize, *, roughly: bool
) -> Choice:
    """Returns the penalties that REML chooses. If `roughly`, it starts from the state's own."""
    layout, stats, size = xp.stop_gradient((layout, stats, size))
    levels, strengths = stats.effects.sums, xp.zeros(0)
    if layout.chooses:
        strengths = stats.tuning.penalty.ravel() * size.mean_weight
    counted = relative_fade(levels, size) * stats.effects.finite
    first = Choice(strengths, xp.zeros(()), _fixed_edf(counted, stats.effects, size), stats.centre)
    if not layout.large.random:
        if not layout.chooses:
            return first
        fit = eliminate(layout, stats, size, first)[1]
        return first._replace(strengths=fit.choose(strengths if roughly else None, roughly))

    typical = ratio(levels.diagonal.sum(), (levels.rows > 0).sum(), 1.0)
    low, high = weakest(typical), STRONGEST * typical
    ridge = stats.effects.penalty * size.mean_weight
    ridge = xp.where(roughly & (ridge > 0), ridge, _FIRST * typical)
    edf = counted @ ratio(levels.diagonal, levels.diagonal + ridge)

    def improve(last: _Search) -> _Search:
        """Takes one Fellner-Schall step for λ, lengthened by the secant rule."""
        old, rough = last.choice.ridge, roughly | ~(xp.abs(last.step) < _NEARLY)
        later, wanted = _round(layout, stats, size, last.choice, rough)
        asked = xp.log(wanted.clip(low, high) / old)
        acceleration = xp.where(last.rounds > 0, ratio(last.step, last.asked - asked, 1.0), 1)
        acceleration = xp.where(acceleration > 0, acceleration, _MOST_ACCELERATION).clip(
            max=_MOST_ACCELERATION
        )
        new = old * xp.exp((acceleration * asked).clip(-_LONGEST_STEP, _LONGEST_STEP))
        # A term with no degrees of freedom left has nothing more to lose.
        step = xp.log(new.clip(low, high) / old) * xp.minimum(later.edf, 1)
        going = xp.abs(step) > (_ROUGHLY_SAME if roughly else _SAME)
        going = going | rough & (layout.chooses and (not roughly))
        choice = later._replace(ridge=new.clip(low, high))
        return _Search(
            choice, asked, step, going & (last.rounds + 1 < _MAX_ROUNDS), last.rounds + 1
        )

    first = first._replace(ridge=ridge, edf=edf)
    start = _Search(first, xp.zeros(()), xp.ones(()), xp.asarray(True), xp.int32(0))
    return repeat_while(lambda last: last.going, improve, start).choice


def _round(
    layout: WithLargeTerm, stats: Any, size: SampleSize, choice: Choice, roughly: Any
) -> tuple[Choice, Array]:
    """Fits the model at the chosen λ. Returns that fit, and the λ that it asks for next."""
    (stats, fit, (inverse, means, *_)), ridge = eliminate(layout, stats, size, choice), choice.ridge
    strengths = fit.choose(choice.strengths, roughly) if layout.chooses else choice.strengths
    covariance, step = fit.step(strengths)
    levels = stats.effects.sums
    stats = stats.move_to(stats.centre + step).move_effects(-means @ step)
    effects, through_beta = stats.effects.centre, dot(means @ covariance, means)
    each = inverse * levels.diagonal - ridge * through_beta
    drift = xp.zeros(())
    if layout.equation.drifts:
        # How the fit changes with log λ.
        change = covariance @ ((ridge * effects) @ means)
        own = -ridge * effects * inverse - means @ change
        weighted, by_level = _weighted_theta(stats)
        given = xp.full((1, len(own)), ridge), effects, own[None], inverse + through_beta
        along = change @ weighted + own @ by_level
        drift = laplace_drift(layout.equation, levels.diagonal, *given, by_level, along)[0]
    edf = relative_fade(levels, size) @ each
    phi = fit.spread_dispersion(stats.sums, covariance, edf)
    wanted = next_strength(ridge, phi, each.sum(), drift, effects @ effects)
    return Choice(strengths, ridge, edf, stats.centre), wanted
