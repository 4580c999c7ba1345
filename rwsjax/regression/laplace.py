"""Laplace's estimates for counts and 0/1 rows with random terms, and the correction of logistic
fixed effects. Both need each row's leverage at the fit, and so further passes over the rows.

The joint mode of β and the effects leaves out a term of the marginal likelihood, −½·log|H|. Its
gradient in β is the *tilt*, which is added to β's score. The same gradient for fixed effects is the
leading term of their bias, so there it is taken off.
"""

from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from ..backend.acceleration import Anderson
from ..backend.floats import ratio
from ..backend.trees import replace
from ..engine.chunks import sum_in_chunks
from ..engine.layout import Statistics
from ..engine.review import Review
from ..engine.sums import SampleSize
from ..equations.base import row_terms, with_offset
from ..rows.rows import Rows
from .absorbed import Crossed
from .dispersion import is_binary
from .estimate import Estimate
from .large_term import AddUp, with_all_rows
from .random_terms import Integrated, MixedModel, Point, Quadratic, has_random_terms
from .reml import next_strength
from .tabled import Tabled
from .terms import Terms

_MOST_ROUNDS, _SAME = 60, 1e-3
"""The search ends with a step under the second number of standard errors."""

_LONGEST_STEP = 1.5
"""A round changes no coefficient, effect or log λ by more than this."""

_WHOLE = 1e-3
"""A count may be this far from a whole number, as in R."""

_NUDGE, _LEAST_DF, _LEAST_CURVATURE = 0.1, 0.5, 0.1
"""Derivatives in a log λ are taken over the first number, for a term with over the second number of
degrees of freedom. Its variance counts as at most one over the third."""


def applies(layout: Terms, sums: Any, add_up: AddUp) -> bool:
    """Tells whether the model has a tilt that `solve` can find."""
    tilted = has_random_terms(layout) or _has_biased_levels(layout)
    return (
        tilted
        and not isinstance(layout, Crossed | Tabled)
        and has_a_likelihood(layout, sums, add_up)
    )


def has_a_likelihood(layout: Terms, sums: Any, add_up: AddUp) -> bool:
    """Tells whether the rows are whole counts, which takes a pass to see."""
    equation = layout.equation
    if not equation.drifts or is_binary(equation, sums):
        return equation.drifts
    return not add_up(partial(_count_fractions, equation.proportion))


def _count_fractions(proportion: bool, rows: Rows) -> int:
    """Returns how many of the rows' counts are not whole. A `proportion` has two: its weight, which
    is its trials, and its successes."""
    trials = ratio(rows.own_weight, rows.share)
    counts = np.stack([trials, trials * rows.y]) if proportion else np.asarray(rows.y)
    return int(np.count_nonzero(np.abs(counts - counts.round()) > _WHOLE))


def _has_biased_levels(layout: Terms) -> bool:
    """Poisson's fixed effects have no such bias."""
    return bool(layout.large and not layout.large.random and layout.equation.proportion)


def solve(
    layout: Terms, stats: Statistics, size: SampleSize, estimate: Estimate, add_up: AddUp
) -> tuple[Statistics, bool]:
    """Returns the statistics of all the rows about Laplace's estimate, with its tilt and its
    spreads, and whether the search converged."""
    model = MixedModel(layout, stats, size, estimate)
    trials = layout.equation.proportion and not is_binary(layout.equation, stats.sums)
    phi = size.fade * (1 if trials else size.mean_weight)  # Other weights are relative.
    stats = layout.recentre(stats, size, estimate).without_rows()
    start = Point(stats.centre, np.zeros(0) if stats.effects is None else stats.effects.centre)
    problem = _Problem(layout, stats, model, phi, add_up)
    root = problem.search(start, model.strengths, choose=True)

    strengths, review = model.all_strengths.copy(), cast(Review, stats.review)
    strengths[model.is_random] = root.strengths[: len(model.members)]
    edf = root.df[-1] if model.has_random_levels else estimate.large.edf if layout.large else 0
    errors = problem.errors_from_spreads(root)
    found = {
        "strengths": strengths,
        "ridge": model.ridge(root.strengths),
        "edf": edf,
        "dispersion": phi,
        "from_spreads": np.pad(errors, [(0, 0), (0, len(strengths) + 1 - errors.shape[1])]),
    }
    found = {name: np.asarray(value, float) for name, value in found.items()}
    stats = with_all_rows(layout, stats.centred_at(*root.point), size, add_up)
    stats = stats.with_sums(replace(stats.sums, tilt=root.tilt))
    return replace(stats, review=replace(review, current=np.asarray(True), **found)), root.converged


class _Trial(NamedTuple):
    """What the rows give at one point, with one λ for each random term."""

    point: Point
    strengths: Any
    tilt: Any
    df: Any
    gradient: Any
    """That of the marginal log-likelihood in each log λ."""
    step: Any
    """The step that is asked for, in the coefficients, the effects and each log λ."""
    scale: Any
    """About one over the standard error of each of those."""
    converged: bool = False


class _Problem(NamedTuple):
    """Laplace's equations for some rows. `stats` has none of them."""

    layout: Terms
    stats: Statistics
    model: MixedModel
    phi: Any
    add_up: AddUp

    def evaluate(self, point: Point, strengths: Any) -> _Trial:
        layout, stats, model, phi, add_up = self
        here = stats.centred_at(*point)
        sums = add_up(partial(_linearise, layout, here))
        integrated = model.integrated(sums, strengths)
        tilt, shift = _tilt(layout, here, integrated, add_up)
        if _has_biased_levels(layout):
            tilt = tilt - _tilt(layout, here, model.fixed_levels(sums), add_up)[0]
        step = model.step(sums, point, strengths, tilt)

        # The spreads take a Fellner-Schall step, which allows for H's changing with the effects.
        df = model.degrees_of_freedom(integrated, strengths)
        drift = -strengths * model.by_term(Point(*map(np.multiply, shift, point)))
        squares = model.squares(Point(*map(np.add, point, step)))
        asked = np.log(next_strength(strengths, phi, df, drift, squares) / strengths)
        steps = np.concatenate([*step, asked.clip(-_LONGEST_STEP, _LONGEST_STEP)])
        information = np.concatenate([sums.information.diagonal(), sums.border[:, 0]])
        scale = np.concatenate([np.sqrt(information / phi), df / np.sqrt(1 + df)])
        gradient = (df - drift - strengths * squares / phi) / 2
        return _Trial(point, strengths, tilt, df, gradient, steps, scale)

    def search(self, point: Point, strengths: Any, *, choose: bool) -> _Trial:
        """Returns the root that is found from a start. The spreads move only if `choose`."""
        search, ends = Anderson(), np.cumsum([len(own) for own in point])
        for _ in range(_MOST_ROUNDS):
            trial = self.evaluate(point, strengths)
            plain = _shorten(trial.step * (choose | (np.arange(len(trial.step)) < ends[1])))
            if np.abs(plain * trial.scale).max() < _SAME:
                return trial._replace(converged=True)
            now = np.concatenate([*point, np.log(strengths)])
            *later, logs = np.split(now + _shorten(search.step(now, plain, trial.scale)), ends)
            point, strengths = Point(*later), np.exp(logs)
        return trial

    def errors_from_spreads(self, root: _Trial) -> Any:
        """Returns a matrix S such that SSᵀ is what the error of the spreads adds to the covariance
        of the other coefficients. It solves again with each λ a little larger."""
        varied = np.flatnonzero((root.df > _LEAST_DF) & root.converged)
        if not len(varied):
            return np.zeros((len(root.tilt), 0))
        nudges = np.exp(_NUDGE * np.eye(len(root.strengths))[varied])
        trials = [self.search(root.point, root.strengths * own, choose=False) for own in nudges]
        moves = np.array([own.point.coefficients - root.point.coefficients for own in trials]).T
        moves[self.model.columns] = 0
        bends = np.array([(root.gradient - own.gradient)[varied] for own in trials]) / _NUDGE
        curvatures, axes = np.linalg.eigh((bends + bends.T) / 2)
        return moves / _NUDGE @ axes / np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE))


def _shorten(step: Any) -> Any:
    return step / max(np.abs(step).max() / _LONGEST_STEP, 1)


def _by_column_and_level(layout: Terms, design: Any, rows: Rows, values: Any) -> Point:
    """Returns Σv·x, and Σv over the rows of each level."""
    large = layout.large
    levels = np.bincount(large.codes(rows), values, large.room) if large else np.zeros(0)
    return Point(design.cross_product(values[:, None])[0, :, 0], levels)


def _linearise(layout: Terms, stats: Statistics, rows: Rows) -> Quadratic:
    """Returns the rows' score and information at the centre."""
    design, theta, _ = layout.evaluate(stats, rows)
    score, slope = (rows.weight * a.ravel() for a in row_terms(layout.equation, theta, rows, 1.0))
    border: Any = np.zeros((layout.large.room if layout.large else 0, len(stats.centre)))
    if layout.large:
        border = design.add_by_group(border, slope, layout.large.codes(rows))
    information: Any = design.gram(slope[:, None])[0, 0]
    return Quadratic(_by_column_and_level(layout, design, rows, score), information, border)


def _tilt(
    layout: Terms, stats: Statistics, integrated: Integrated, add_up: AddUp
) -> tuple[Any, Point]:
    """Returns the gradient of −½·log|H| in the other coefficients, as the effects follow them; and
    H⁻¹ times the gradient of log|H| in the effects."""
    if not (len(integrated.columns) or integrated.inverse.any()):
        nothing = Point(*map(np.zeros_like, integrated.sums.score))
        return nothing.coefficients, nothing
    gradient = add_up(partial(_log_determinant_gradient, layout, stats, integrated))
    shift = integrated.solve(gradient)
    tilt = (integrated.sums.times(shift).coefficients - gradient.coefficients) / 2
    tilt[integrated.columns] = 0
    return tilt, shift


def _log_determinant_gradient(
    layout: Terms, stats: Statistics, integrated: Integrated, rows: Rows
) -> Point:
    """Returns the sum over the rows of leverage × ∂J/∂θ × their design."""

    def of_chunk(rows: Rows) -> Point:
        design, theta, _ = layout.evaluate(stats, rows)
        slope = rows.weight * row_terms(layout.equation, theta, rows, 1.0)[1].ravel()
        growth = layout.equation.information_growth(with_offset(theta, rows)[:, 0])[0]
        leverage = integrated.leverages(design, layout.large and layout.large.codes(rows))
        return _by_column_and_level(layout, design, rows, slope * growth * leverage)

    return sum_in_chunks(of_chunk, rows, layout.chunk)


def tilt_of_crossed_terms(layout: Any, stats: Statistics, large: Any, rows: Rows) -> Any:
    """Returns what takes the leading bias off a logistic fit with crossed terms: the sum of each
    term's own tilt (Fernández-Val and Weidner, 2016). `stats` is centred at the fit."""

    def of_chunk(rows: Rows) -> Any:
        theta = layout.evaluate(stats, rows)[1]
        slope = rows.weight * row_terms(layout.equation, theta, rows, 1.0)[1].ravel()
        growth = layout.equation.information_growth(with_offset(theta, rows)[:, 0])[0]
        each = slope * growth * layout.large.of_rows(large.inverse * large.known, rows) / 2
        return layout.design_of_scores(stats, large.means, rows).cross_product(each[:, None])[
            0, :, 0
        ]

    return sum_in_chunks(of_chunk, rows, layout.chunk)
