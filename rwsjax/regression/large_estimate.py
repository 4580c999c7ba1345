"""The estimate of a `Basis` with a large term: its effects, its errors and its self-check.

With the effects eliminated, a row's score for β is (x − m)·U, where m = b/(d + λ) is its level's
mean of x, shrunk as its effect is. The meat needs each U at the final effects, which only a second
pass gives. A cluster's score is linear in the effects, so one pass gives that.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array

from ..backend.arrays import xp
from ..backend.control import is_known, rarely
from ..backend.floats import ratio
from ..backend.linalg import restricted, sandwich
from ..backend.trees import select
from ..engine.checks import curvature_radius, second_order
from ..engine.effects import FAR
from ..engine.errors import guard_strength
from ..engine.sums import SampleSize
from .elimination import Choice, choose_penalties, eliminate, reciprocal, relative_fade, schur_part
from .estimate import Estimate
from .penalised_fit import within_one_cluster
from .terms import WithLargeTerm

_STALE = 0.01
"""A meat is current while the moves of θ since its rows came explain under this share of it."""


class LargeFit(NamedTuple):
    """What the estimate holds of a large term. The first six have an entry for each level."""

    value: Array
    intercepts: Array
    """The effects plus mᵀβ."""
    inverse: Array
    """1/(d + λ)"""
    means: Array
    """The level's m."""
    variance: Array
    """The variance of the effect if β were known, for a dispersion of 1."""
    known: Array
    """Whether it has rows and a finite effect."""
    ridge: Array
    spread: Array
    """The variance between the levels of a random term."""
    edf: Array
    sums: Any
    """The ordinary sums at the fit."""
    information: Array
    """What the effects leave of β's information."""
    staleness: Array
    """Above 1, the meat is of no use, and the errors come from the groups of clusters."""
    clusters: Array
    """The number of clusters or groups behind the errors, and 0 if the rows are independent."""
    inflation: Array
    """The factor by which the sandwich of independent rows allows for fixed effects."""
    approximation: Array
    travel: Array
    """That of `Effects`, at the fit."""


def estimate(layout: WithLargeTerm, stats: Any, size: SampleSize) -> Estimate:
    """Implements `Layout.estimate`, but for the aliases."""
    review, choose = stats.review, partial(choose_penalties, layout, stats, size, roughly=False)
    reviewed = Choice(review.strengths, review.ridge, review.edf, stats.centre)
    choice = rarely(~review.has_spreads, choose, reviewed) if layout.equation.drifts else choose()
    solved, fit, (inverse, means, *_) = eliminate(layout, stats, size, choice)
    solution, edfs, variance = fit.solve(choice.strengths)
    value = solved.effects.centre - means @ (solution.value - solved.centre)
    value, aside = stats.effects.normalised(value), stats.effects.centre
    stats = stats.move_to(solution.value).move_effects(
        value - stats.effects.centre, layout.level_groups
    )

    effects, levels = stats.effects, stats.effects.sums
    phi = fit.spread_dispersion(stats.sums, solution.inverse.matrix, choice.edf)
    known = (levels.rows > 0) & effects.finite & (inverse > 0)
    large = LargeFit(
        value=xp.where(xp.abs(aside) == FAR, aside, value),
        intercepts=value + means @ solution.value,
        inverse=inverse,
        means=means,
        variance=inverse * (1 if layout.large.random else relative_fade(levels, size)),
        known=known,
        ridge=choice.ridge,
        spread=ratio(phi, choice.ridge),
        edf=choice.edf,
        sums=stats.sums,
        information=fit.sums.information,
        approximation=approximation(layout, stats, size, xp.where(known, inverse, 0)),
        inflation=xp.where(review.has_meat & (not layout.covariance.marks), review.inflation, 1),
        travel=effects.travel,
        staleness=xp.zeros(()),
        clusters=xp.zeros(()),
    )
    if layout.sums_give_a_sandwich and not is_known(review.has_meat):
        meat, own = _meat_of_sums(layout, stats, size, large, edfs.sum(), phi)
        large = select(review.has_meat, large, own)
        others = ~within_one_cluster(layout.columns, fit.penalties.roughness, fit.whole)
        meat = xp.where(review.has_meat, 0, restricted(meat, others))
        solution = solution._replace(
            covariance=solution.covariance + sandwich(solution.inverse.matrix, meat)
        )
    penalty = choice.strengths[:, None] / size.mean_weight
    return Estimate(
        solution, edfs.sum() + choice.edf, penalty, variance[:, None], edfs, large=large
    )


def _meat_of_sums(
    layout: WithLargeTerm, stats: Any, size: SampleSize, large: LargeFit, edf: Array, phi: Array
) -> tuple[Array, LargeFit]:
    """Returns the meat that the sums at the fit give, and the `LargeFit` that says which it is:
    that of the groups, or a finer one after a second pass. `edf` is that of the other terms."""
    effects = stats.effects
    meat, clusters = cluster_meat(stats.sums.group_score, stats.sums.group_information[:, 0, 0])
    if layout.large.clustered:
        finer, count = cluster_meat(*_by_cluster(layout.large.clusters, effects.sums))
        inflation = xp.ones(())
    else:
        inflation = _inflation(layout, effects, size, large.known, edf + large.edf)
        finer, count = _row_meat(stats, large.means, inflation, phi * large.ridge), xp.zeros(())
    units = xp.where(count > 0, count, size.effective)
    staleness = xp.stop_gradient(ratio(xp.abs(effects.travel), _STALE * phi * units))
    staleness = xp.where(effects.reread & (not layout.instruments), staleness, xp.inf)
    current = (staleness <= 1) & (count != clusters)
    meat, clusters = xp.where(current, finer, meat), xp.where(current, count, clusters)
    # Effects that lie within the clusters take none of their degrees of freedom.
    meat = meat * xp.where(clusters > 0, ratio(size.effective - 1, size.effective - edf), 1)
    inflation = xp.where(current & (not layout.large.random), inflation, 1)
    found = large._replace(staleness=staleness, clusters=clusters, inflation=inflation)
    return xp.where(clusters == 1, xp.nan, meat), found


def _inflation(
    layout: WithLargeTerm, effects: Any, size: SampleSize, known: Array, edf: Array
) -> Array:
    """Returns n/(n − edf), without the levels that are set aside or that a fixed effect fits
    exactly."""
    levels = effects.sums
    rows = size.effective - xp.where(known, 0, levels.rows).sum() / size.fade
    alone = known & effects.singletons()[0] & (not layout.large.random)
    counted = rows - xp.where(alone, levels.rows, 0).sum() / size.fade
    return xp.stop_gradient(ratio(counted, rows - edf).clip(1))


def _row_meat(stats: Any, means: Array, inflation: Array, prior: Array) -> Array:
    """Returns inflation·Σ(x − m)(x − m)ᵀU² over the rows, plus prior·Σmmᵀ over the levels."""
    levels = stats.effects.sums
    cross = inflation * (means.T @ levels.meat)
    within = schur_part(means, inflation * levels.meat[:, 0] + prior)
    return inflation * stats.sums.meat - cross - cross.T + within


def cluster_meat(scores: Array, information: Array) -> tuple[Array, Array]:
    """Returns G/(G − 1)·Σssᵀ for the scores s of G clusters, and G. Those with no information do
    not count."""
    count = (information != 0).sum().astype(scores.dtype)
    return ratio(count, count - 1) * scores.T @ scores, count


def _by_cluster(hashes: Array, levels: Any) -> tuple[Array, Array]:
    """Returns the score and the information of each cluster, from those of its levels.

    A level's score has moved with its mean θ. The move of β within it is left out.
    """
    moved = (levels.score - levels.scores[:, 0]) * reciprocal(levels.diagonal)
    scores = levels.scores + moved[:, None] * levels.information
    cluster = xp.searchsorted(xp.sort(hashes), hashes)
    return jax.tree.map(
        lambda each: xp.segment_sum(each, cluster, len(hashes)), (scores, levels.diagonal)
    )


def approximation(layout: WithLargeTerm, stats: Any, size: SampleSize, inverse: Array) -> Array:
    """Returns the error that linearising has left, in standard errors: in all the rows together, or
    in the worst level. `inverse` is 0 for the levels that are not to be judged."""
    if layout.equation.linear:
        return xp.zeros(())
    sums, levels, noise = stats.sums, stats.effects.sums, layout.evidence(stats.sums, size).noise
    radius = xp.ravel(curvature_radius(layout.equation, stats.tuning.start, noise))[0]
    variance = (sums.residual_squares[0] + size.mean_weight) * size.mean_weight * size.fade
    overall = second_order(stats.effects.travel, variance, radius)
    own = ratio(variance, sums.curvature[0] * inverse)
    each = second_order(levels.lag**2 * reciprocal(levels.diagonal), own, radius)
    return xp.stop_gradient(xp.maximum(overall, each.max()))


def effect_variance(layout: WithLargeTerm, stats: Any, estimate: Estimate, pick: Any) -> Array:
    """Returns the variance that the effects would have if β were known. `pick` takes the entries
    that are wanted from an array over the levels.

    It is model-based, unless the meat is current and a level has many rows of its own.
    """
    large, errors, levels = estimate.large, estimate.errors, stats.effects.sums
    model = errors.dispersion * pick(large.variance)
    if levels.meat is None:
        return model
    sandwich = (pick(levels.meat)[:, 0] + large.spread * large.ridge**2) * pick(large.inverse) ** 2
    few = guard_strength(ratio(pick(levels.rows) ** 2, pick(levels.rows_squared)))
    guarded = sandwich + few * xp.maximum(model - sandwich, 0)
    return xp.where(errors.robust & (large.clusters == 0) & ~stats.review.has_meat, guarded, model)
