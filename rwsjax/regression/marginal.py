"""The marginal likelihood of a formula with random terms, by Laplace's approximation.

With the random effects u integrated out, −2ℓ gains uᵀΛu/φ + log|H| − log|Λ|. For least squares that
is exact, and the spreads are chosen again to maximise it, as lme4's `anova` does.
"""

from typing import Any, NamedTuple

import numpy as np

from ..backend.acceleration import Anderson
from ..engine.sums import SampleSize
from .estimate import Estimate
from .random_terms import MixedModel, Point, Quadratic
from .reml import next_strength
from .terms import Terms

_MOST_ROUNDS, _SAME = 50, 1e-3
"""The search for the spreads ends when a round would add under the second number to 2ℓ."""

_LONGEST_STEP = 2
"""A round changes no log λ by more than this."""


class Marginal(NamedTuple):
    """The parts of a marginal likelihood."""

    gain: float
    """What the deviance gains: uᵀΛu, and any change that comes of other spreads."""
    log_determinant: float
    """log|H| − log|Λ|"""
    fixed_df: float
    """The degrees of freedom of the terms that are not random."""
    variances: int


def marginal(layout: Terms, stats: Any, size: SampleSize, estimate: Estimate) -> Marginal:
    """Returns the parts of the marginal likelihood, from the sums."""
    model, large = MixedModel(layout, stats, size, estimate), estimate.large
    point = Point(estimate.solution.value, large.value if large else np.zeros(0))
    stats = stats.move_to(point.coefficients)
    level_score, border = point.effects, np.zeros((0, len(stats.centre)))
    if large:
        stats = stats.move_effects(point.effects - stats.effects.centre)
        level_score, border = stats.effects.sums.score, stats.effects.sums.information
    sums = Quadratic(Point(stats.sums.score, level_score), stats.sums.information, border)
    if layout.equation.linear:
        found = _maximise(model, sums, point, stats.sums.residual_squares[0], float(size.rows))
    else:
        determinant = model.log_determinant(
            model.integrated(sums, model.strengths), model.strengths
        )
        found = model.strengths @ model.squares(point), determinant
    random = estimate.edfs[model.columns].sum() + (large.edf if model.has_random_levels else 0)
    return Marginal(*map(float, (*found, estimate.edf - random)), len(model.strengths))  # type: ignore[call-arg, arg-type]


def _maximise(
    model: MixedModel, sums: Quadratic, point: Point, residual_squares: float, rows: float
) -> tuple[float, float]:
    """Returns the first two fields of `Marginal`, at the spreads of maximum likelihood."""
    logs, search, tried = np.log(model.strengths), Anderson(), []
    for _ in range(_MOST_ROUNDS):
        strengths = np.exp(logs)
        step, integrated = model.step(sums, point, strengths), model.integrated(sums, strengths)
        each = zip(step, sums.times(step), sums.score, strict=True)
        squares = model.squares(Point(*map(np.add, point, step)))
        gain = sum(d @ (pull - 2 * score) for d, pull, score in each) + strengths @ squares
        determinant, whole = model.log_determinant(integrated, strengths), residual_squares + gain
        tried.append((rows * np.log(whole) + determinant, gain, determinant))
        df = model.degrees_of_freedom(integrated, strengths)
        asked = np.log(next_strength(strengths, whole / rows, df, 0, squares) / strengths)
        asked = asked.clip(-_LONGEST_STEP, _LONGEST_STEP)
        # 2ℓ changes with log λ at about the rate df·asked.
        if not (np.abs(asked) * df).sum() > _SAME:
            break
        logs = logs + search.step(logs, asked).clip(-_LONGEST_STEP, _LONGEST_STEP)
    return min(tried)[1:]
