"""Wald tests of several coefficients at once, and of penalised terms. They run on the host."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.linalg import eigh, null_space
from scipy.special import chdtrc, fdtrc

from ..backend.floats import by_precision
from ..backend.programs import program
from ..engine.errors import Errors, Robust, guard_strength
from ..engine.layout import Statistics
from ..engine.state import Model
from ..engine.sums import SampleSize
from ..equations.families import LogLink
from ..inference.alerts import warn_reader
from ..inference.reading import Reading
from ..inference.verbs import honour_robust, read_coefficients
from ..regression.aliases import UNMOVED
from ..regression.basis import Basis
from ..regression.columns import Block
from ..regression.estimate import Estimate
from ..regression.standard_errors import with_errors
from ..rows.warning import warn
from .tidy import coefficient_labels

_SINGULAR = {"single": 1e-5, "double": 1e-10}
"""A variance under this share of the largest is rounding."""

_LEAST_DF = 1e-3
"""A spread counts as resting on at least this many degrees of freedom."""


Tail = Callable[[float, float, float], float]
"""A function with the arguments of `upper_tail`, which gives a p-value."""


class Test(NamedTuple):
    term: str
    df: float
    statistic: float
    p_value: float


class Posterior(NamedTuple):
    """A fit in working coefficients."""

    value: Any
    errors: Errors
    hat: Any = None
    """The matrix F whose trace is the edf."""
    to_user: Any = None
    """The map to the user's coefficients, with no regard to aliases."""
    aliases: Any = None


@program(light=True, static=("robust",))
def _posterior(
    layout: Basis, stats: Statistics, size: SampleSize, estimate: Estimate, robust: Robust
) -> Posterior:
    """Returns the estimate, its errors and its hat matrix, which the tests of terms share."""
    fit, errors = estimate.solution, with_errors(layout, stats, size, estimate, robust).errors
    to_user = layout.functionals(stats, estimate._replace(aliases=None))
    hat = fit.inverse.matrix @ estimate.information(stats)
    return Posterior(fit.value, errors, hat, to_user, estimate.aliases)


def read_posterior(reading: Reading, robust: Robust) -> Posterior:
    """Returns the `Posterior` of a `Basis`, in float64 NumPy arrays."""
    robust = honour_robust(reading.layout, robust)
    found = _posterior(*reading.arguments_with(robust), robust)
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), found)


def posterior_of(reading: Reading, found: Any, robust: Robust) -> Posterior:
    """Returns the `Posterior` of any model, which has these `Coefficients`."""
    if isinstance(reading.layout, Basis):
        return read_posterior(reading, robust)
    errors = Errors(np.nan_to_num(np.array(found.covariance, float)), 0.0)  # type: ignore[arg-type]
    return Posterior(np.array(found.value, float), errors, to_user=np.eye(len(found.value)))


def upper_tail(statistic: float, df: float, inverse_df: float) -> float:
    """Returns the p-value of a Wald statistic: by χ² if `inverse_df` is 0, and otherwise by F, with
    1/`inverse_df` degrees of freedom in its denominator."""
    return float(
        fdtrc(df, 1 / inverse_df, statistic / df) if inverse_df > 0 else chdtrc(df, statistic)
    )


def _groups(model: Model) -> dict[str, np.ndarray]:
    """Returns the indices of each plain term's coefficients, with all their components."""
    if model.encoder:
        structure, coding = model.encoder.structure, model.encoder.contrasts
        if not (structure and coding):
            return {}
        terms, fixed = enumerate(structure.shape.terms), structure.shape.fixed_terms
        owners = coding.owners_in_tables(model.layout.equation)
        plain = (
            (k, t)
            for k, t in terms
            if t in structure.shape.shown and not (t.penalised or t in fixed)
        )
        return {t.label: np.flatnonzero(owners == k) for k, t in plain}
    names = np.array([label.partition("[")[0] for label in coefficient_labels(model, None)])
    return {
        str(k): np.flatnonzero(names == k)
        for k in dict.fromkeys(names)
        if k not in ("intercept", "theta")
    }


def linear_tests(reading: Reading, robust: Robust, tail: Tail = upper_tail) -> list[Test]:
    """Returns a Wald test for each term that is not penalised."""
    if not (labels := coefficient_labels(reading.model, None)):
        warn_reader(reading, {}, np.zeros(0))
        return []
    found, inverse_dfs = read_coefficients(reading, labels, robust=robust)
    value, stderr = np.array(found.value, float), np.array(found.stderr)
    fit = posterior_of(reading, found, robust)
    tests = []
    for term, index in _groups(reading.model).items():
        index, combinations = _estimable(fit, index, np.isfinite(value))
        df, statistic, p_value = len(combinations), math.nan, math.nan
        if df and np.isfinite(stderr[index]).all():
            if len(index) == 1:
                with np.errstate(divide="ignore", invalid="ignore"):
                    statistic = float(np.square(value[index] / stderr[index])[0])
                p_value = tail(statistic, 1, float(np.asarray(inverse_dfs)[index[0]]))
            else:
                functionals = combinations @ fit.to_user[index]
                functionals = functionals @ fit.aliases.projection if fit.aliases else functionals
                given = combinations @ value[index], functionals, fit.errors
                statistic, inverse_df = joint_test(term, *given, reading.clusters > 0)
                p_value = tail(statistic, df, inverse_df)
            statistic /= df if not robust and fit.errors.inverse_df > 0 else 1
        tests.append(Test(term, df, statistic, p_value))
    return tests


def _estimable(fit: Posterior, index: np.ndarray, known: np.ndarray) -> tuple[Any, np.ndarray]:
    """Returns those of a term's coefficients that are known, and the combinations of them that mean
    the same whichever aliased columns are set aside."""
    kept = known[index]
    if not (fit.aliases and fit.aliases.chosen[: len(fit.to_user)].any()):
        return index[kept], np.eye(kept.sum())
    scale = np.abs(fit.to_user).max(1)
    directions = fit.aliases.directions[: len(scale)][fit.aliases.chosen[: len(scale)] > 0]
    moves = directions @ fit.to_user[index].T / scale[index]
    moves /= np.abs(directions).max(1, keepdims=True)
    moves[np.abs(moves) < by_precision(**UNMOVED)] = 0
    combinations = null_space(moves, by_precision(**UNMOVED)).T / scale[index]
    return index[kept], combinations[:, kept]


def joint_test(
    term: str, value: np.ndarray, functionals: np.ndarray, errors: Errors, clustered: bool
) -> tuple[float, float]:
    """Returns the Wald statistic and its `inverse_df` for linear functionals, whose estimate is
    `value`.

    With a guard, the statistic is the smaller of the sandwich's and one in which the model-based
    covariance stands in for the directions that rest on few rows.
    """
    count, guard = len(value), errors.guard
    inverse_df = float(errors.inverse_df_of(functionals).max(initial=0))
    covariance = functionals @ errors.covariance @ functionals.T
    statistic = _quadratic_form(value, covariance)
    if inverse_df and guard and clustered:
        # Hotelling's T², for few clusters.
        spare = 1 / inverse_df - count + 1
        statistic, inverse_df = (
            (statistic * spare * inverse_df, 1 / spare) if spare > 0 else (math.inf, 0)
        )
    if guard and not (clustered and statistic == math.inf):
        try:
            turn, strength = _few_directions(functionals, covariance, guard)
        except np.linalg.LinAlgError:  # The fit is exact.
            strength = np.zeros(1)
        if strength.any():
            rest = np.sqrt(1 - strength)[:, None] * turn
            blend = rest @ covariance @ rest.T + np.diag(strength)
            statistic = min(statistic, _quadratic_form(turn @ value, blend))
            inverse_df = max(inverse_df, strength.max() * float(guard.inverse_df))
        inverse_df = max(
            inverse_df, float(guard.inverse_df_between(functionals, np.diag(covariance)).mean())
        )
    if statistic == math.inf:
        warn(
            f"{term} has no test, since its coefficients' covariance is singular. That comes of "
            "an exact fit, of too few clusters for its levels, or of levels with one row."
        )
        return math.nan, math.nan
    return statistic, inverse_df


def _few_directions(
    functionals: np.ndarray, covariance: np.ndarray, guard: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Returns combinations of the functionals whose model-based covariance is the identity, from
    those that rest on the most rows to those on the fewest, and the guard's strength for each."""
    model = functionals @ guard.covariance @ functionals.T
    white = np.linalg.inv(np.linalg.cholesky((model + model.T) / 2))
    loadings = guard.loadings(white @ functionals)
    whole = loadings @ loadings.T
    whole += by_precision(**_SINGULAR) * np.diag(np.diag(whole))
    leverage, axes = eigh(loadings / guard.rows @ loadings.T, whole)
    # The sandwich's noise adds up over the directions, so a test of many needs more rows for each.
    rows = 1 / leverage.clip(1 / guard.most) / max(math.sqrt(len(model)) / 2, 1)
    separated = np.linalg.eigvalsh(white @ covariance @ white.T)[0] < guard.separated
    strength = np.ones(len(rows)) if guard.separated and separated else guard_strength(rows)
    return np.linalg.qr(axes)[0].T @ white, strength


def _quadratic_form(value: np.ndarray, covariance: np.ndarray) -> float:
    """Returns valueᵀ·covariance⁻¹·value, which is infinite if the covariance is singular."""
    if not (np.diag(covariance) > 0).all():
        return math.inf
    variances, axes = np.linalg.eigh(_correlation(covariance))
    if variances[0] <= by_precision(**_SINGULAR) / len(value):
        return math.inf
    return float(((value / np.sqrt(np.diag(covariance)) @ axes) ** 2 / variances).sum())


def smooth_tests(reading: Reading, robust: Robust, tail: Tail = upper_tail) -> list[Test]:
    """Tests each penalised term."""
    tests = _block_tests(reading, robust, tail)
    if not (reading.large and reading.layout.large.random):
        return tests
    shape = reading.model.encoder.structure.shape
    tests.append(_large_test(reading, shape.large_term.label, tail))
    labels = [term.label for term in shape.terms]
    return sorted(tests, key=lambda test: labels.index(test.term))


def _large_test(reading: Reading, term: str, tail: Tail) -> Test:
    """Tests a large random term by Σ d·a², where a level has the information d and the effect a.

    With no spread between levels, each adds about φ·s²·χ²₁, where s = d/(d + λ). If d depends on y,
    it rises and falls with a, so the level's number of rows takes its place in the sum.
    """
    large, equation = jax.tree.map(np.asarray, reading.large), reading.layout.equation
    levels = jax.tree.map(np.asarray, reading.fit.stats.effects.sums)  # type: ignore[union-attr]
    own = levels.diagonal if equation.linear or equation.drifts else levels.rows
    weights = (own * levels.diagonal * large.inverse**2)[large.known] * large.spread * large.ridge
    if not weights.any():
        return Test(term, float(large.edf), math.nan, math.nan)
    statistic, weights = own @ large.value**2 / weights.mean(), weights / weights.mean()
    return Test(term, float(large.edf), statistic, tail(*_as_chi_square(weights, statistic), 0.0))


def _block_tests(reading: Reading, robust: Robust, tail: Tail) -> list[Test]:
    """Tests each penalised block. If it has few rows for each of its degrees of freedom, the guard
    takes the weaker of the sandwich's test and the model-based one."""
    layout = reading.layout
    if not (
        isinstance(layout, Basis) and any(block.label for block in reading.model.columns.blocks)
    ):
        return []
    value, errors, hat, _, aliases = read_posterior(reading, robust)
    guard, information = errors.guard, np.array(reading.fit.stats.sums.information, float)
    covariances: list[Any] = [errors.covariance, *([guard.covariance] if guard else [])]
    if aliases:
        onto = aliases.projection
        value, hat, covariances = onto @ value, onto @ hat, [onto @ v @ onto.T for v in covariances]
    tests, dimension, columns = [], layout.equation.dimension, reading.model.columns
    for block, place in zip(columns.blocks, columns.places, strict=True):
        if not block.label:
            continue
        given = tail, reading.model, block, place, value, hat, _weights(reading, block, information)
        of_others = _inverse_df_of_other_spreads(reading, block, hat, information, covariances[0])
        test = _smooth_test(*given, covariances[0], max(float(errors.inverse_df), of_others))
        if guard and test.df > 0:
            own = slice(place.start * dimension, place.stop * dimension)
            # A column's part in the edf is taken from its own rows.
            used = np.abs(np.diag(hat)[own])
            rows = min(
                used @ guard.rows[own] / used.sum() * max(len(used) / test.df, 1), guard.most
            )
            if strength := float(guard_strength(np.array(rows / max(test.df**0.5 / 2, 1)))):
                other = _smooth_test(
                    *given,
                    covariances[1],
                    max(float(guard.inverse_df), float(errors.inverse_df), of_others),
                )
                if not other.p_value <= test.p_value:
                    ours, theirs = np.array([test[2:], other[2:]])
                    blend = theirs if strength == 1 else ours ** (1 - strength) * theirs**strength
                    test = Test(*test[:2], *blend)
        tests.append(test)
    return tests


def _weights(reading: Reading, block: Block, information: np.ndarray) -> np.ndarray:
    """Returns the matrix by which a term's effects are weighed in its test. Under a log link a
    group's information grows with its own effect, so a random intercept takes its rows instead."""
    layout = reading.layout
    if (
        reading.model.columns.curves(block)
        or block.axes[1:]
        or not isinstance(layout.equation, LogLink)
    ):
        return information
    return np.diag(np.repeat(reading.sums.presence, layout.equation.dimension))


def _inverse_df_of_other_spreads(
    reading: Reading, term: Block, hat: Any, information: Any, covariance: Any
) -> float:
    """Returns 1/df for the test of a random term, whose null variance comes in part of the
    estimated spreads of the others, as when groups are nested in it. It is by Satterthwaite's
    rule."""
    columns, step = reading.model.columns, reading.layout.equation.dimension
    if term not in columns.random_penalties:
        return 0.0
    blocks = zip(columns.blocks, columns.places, strict=True)
    places = {block: slice(own.start * step, own.stop * step, step) for block, own in blocks}
    own, variance = places[term], np.asarray(reading.estimate.variance)[:, 0]
    gram = np.abs(np.diag(information)[own])
    null = gram @ np.sum(hat[own, own] * covariance[own, own].T, 1)
    return sum(
        (variance[k] * gram @ np.sum(hat[own, places[other]] ** 2, 1) / null) ** 2
        / max(np.sum(hat[places[other], places[other]] ** 2), _LEAST_DF)
        for other, k in columns.random_penalties.items()
        if other != term and null > 0
    )


def _smooth_test(
    tail: Tail,
    model: Model,
    term: Block,
    place: slice,
    value: np.ndarray,
    hat: np.ndarray,
    information: np.ndarray,
    covariance: np.ndarray,
    inverse_df: float,
) -> Test:
    """Tests one penalised term, after Wood (2013, Biometrika 100, pages 221 and 1005).

    A curve's values at the rows are tested in as many of their least certain directions as it has
    degrees of freedom. A random intercept's sum of squares is set against its null distribution.
    """
    equation = model.layout.equation
    curves = np.arange(place.start, place.stop).reshape(model.columns.by_curve(term))
    random, centred = not model.columns.curves(term), term.centred or not model.encoder
    edf, directions, weights = 0.0, [], []
    for columns, component in itertools.product(curves, range(equation.reported)):
        own = columns * equation.dimension + component
        block = np.ix_(own, own)
        gram = information[block] * np.sign(np.trace(information[block]))
        if not (gram.any() and np.isfinite(covariance[block]).all()):
            continue
        centring = np.eye(len(own)) - centred * gram.sum(0) / gram.sum()
        edf += (df := np.trace(centring @ hat[block]))
        root = _square_root(gram) @ centring
        # This is the covariance if the term has no spread, and other random terms have theirs.
        spread = hat[block] @ covariance[block] if random else covariance[block]
        variances, axes = np.linalg.eigh(root @ (spread + spread.T) @ root.T / 2)
        # A penalty shrinks the edf, and 2F − F² undoes that to first order.
        rank = max(2 * df - np.trace(centring @ hat[own] @ hat[:, own]), 1)
        weight = variances if random else (rank - np.arange(len(own))[::-1]).clip(0, 1)
        used = (weight > 0) & (variances > by_precision(**_SINGULAR) * variances[-1])
        rows = np.zeros((used.sum(), len(value)))
        rows[:, own] = axes[:, used].T @ root
        directions.append(rows)
        weights.append(weight[used])
    if not sum(map(len, weights)):
        return Test(term.label, edf, math.nan, math.nan)
    rows, weight = np.concatenate(directions), np.concatenate(weights)
    if random:
        squares, weight = (rows @ value) ** 2 / weight.mean(), weight / weight.mean()
    else:
        # The curves of one term are correlated, so they are standardised together.
        root = _square_root(
            np.linalg.pinv(_correlation(rows @ covariance @ rows.T), hermitian=True)
        )
        squares = (
            weight * (root @ (rows @ value / np.sqrt(np.diag(rows @ covariance @ rows.T)))) ** 2
        )
    return Test(
        term.label, edf, squares.sum(), tail(*_as_chi_square(weight, squares.sum()), inverse_df)
    )


def _correlation(covariance: np.ndarray) -> np.ndarray:
    deviation = np.sqrt(np.diag(covariance))
    return covariance / np.outer(deviation, deviation)


def _square_root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


def _as_chi_square(weights: np.ndarray, statistic: float) -> tuple[float, float]:
    """Returns a statistic that is Σ wᵢχ²₁ on the scale of the χ² with the same first three moments,
    and that one's degrees of freedom."""
    first, second, third = ((weights**k).sum() for k in (1, 2, 3))
    df = second**3 / third**2
    return max((statistic - first) * math.sqrt(df / second) + df, 0), df
