"""Tests of each term of a fit, and of the steps between nested fits."""

import itertools
import math
from typing import Any

import numpy as np
from scipy.special import chdtrc

from ..backend.floats import by_precision
from ..engine.errors import Robust, check_robust
from ..engine.hosting import hosted_for_formulas
from ..engine.state import State
from ..equations.family import SUMMANDS, WEIGHT
from ..formulas.nesting import term_not_held
from ..inference.alerts import warn_reader
from ..inference.anytime import Anytime
from ..inference.reading import Reading, concrete_reading
from ..regression.basis import Basis
from ..regression.dispersion import is_binary
from ..rows.warning import warn
from .glance import fit_statistics
from .variances import is_mixed, spreads
from .wald import Test, linear_tests, read_posterior, smooth_tests, upper_tail

_OVERDISPERSED = 1.5
"""Counts with a larger mean deviance than this, and beyond chance, have a warning."""

_SAME_ROWS = 1e-3
"""Fits to the same rows have null deviances within this share of one another."""

_SAME_TOTALS = {"single": 1e-4, "double": 1e-6}
"""And their totals of y and of the offsets agree to this share."""

_NO_GAIN = 1e-2
"""A smaller likelihood ratio comes of a variance of 0."""


@hosted_for_formulas
def anova(
    state: State, *larger: State, robust: Robust = True, anytime: float | None = None
) -> dict[str, Any]:
    """Returns a Wald test that each term is 0, given all the others, as a dict of columns.

    The columns are `term`, `df`, `statistic` and `p_value`. A factor's levels are tested together,
    and `df` counts only what the other terms leave estimable. For a smooth or a random intercept,
    `df` is its effective degrees of freedom, and the p-value takes the penalty as known.

    Args:
        larger: fits to the same rows, each of which holds the one before it. There is then a row
            for each fit, with its `edf` and `deviance`, and the test of the step to it: F if the
            family has a dispersion, and otherwise the likelihood ratio. With random terms it is
            the ratio of the marginal likelihoods.
        robust: as for `coefficients`. With False, a plain term's statistic is F if a dispersion
            is estimated. Otherwise it is on the scale of χ².
        anytime: as for `coefficients`. It is for the terms of one fit.
    """
    readings = [concrete_reading(each, "anova") for each in (state, *larger)]
    if larger and anytime is not None:
        raise ValueError("anytime is for one fit. Test the largest fit's terms with anova(state).")
    if larger:
        return _compare(readings, check_robust(robust))
    reading, model = readings[0], readings[0].model
    if not (model.labels() or isinstance(model.layout, Basis)):
        raise ValueError(
            f"This {model.layout.name} model has no terms to test. Use a spline or a formula, "
            "or see whether a line fits inside predict(..., simultaneous=True)."
        )
    looks = Anytime.of(reading, anytime, curves=isinstance(model.layout, Basis))
    tail = looks.p_value if looks else upper_tail
    tests = [*linear_tests(reading, robust, tail), *smooth_tests(reading, robust, tail)]
    columns = {
        name: np.array([getattr(t, name) for t in tests], float) for name in Test._fields[1:]
    }
    return {"term": [test.term for test in tests]} | columns


def _compare(readings: list[Reading], robust: Robust) -> dict[str, Any]:
    """Returns the analysis of deviance of nested fits."""
    names = [
        " ".join(r.model.encoder.text.split()) if r.model.encoder else f"model {k + 1}"
        for k, r in enumerate(readings)
    ]
    for reading in readings:
        warn_reader(reading, {}, np.zeros(0))
    found = [fit_statistics(reading) for reading in readings]
    for k, (reading, own) in enumerate(zip(readings, found, strict=True)):
        if own["first_stage_f"] is not None:
            raise ValueError(
                f"{names[k]} has instruments, so it minimises no deviance. Use hypothesis."
            )
        if own["deviance"] is None:
            raise ValueError(
                f"{names[k]} has no deviance to compare: that needs rows, a family, and a formula, "
                "parametric or spline. Test the largest fit's terms with anova(state)."
            )
        if reading.layout.equation.dimension > 1 and own["log_likelihood"] is None:
            raise ValueError(
                f"{names[k]} has no likelihood to compare. Test the largest fit's terms with "
                "anova(state)."
            )
        if k:
            _check_nested(names[k - 1 : k + 1], (readings[k - 1], reading), (found[k - 1], own))
    edf, deviance = (np.array([own[key] for own in found]) for key in ("edf", "deviance"))
    first = {"term": names, "edf": edf, "deviance": deviance}
    if robust and any(r.model.encoder and r.model.encoder.covariance.marks for r in readings):
        warn("Deviances take no account of clusters. Test the terms with anova(state).")
    mixed = any(r.model.encoder and is_mixed(r.layout) for r in readings)
    if mixed and all(own["aic"] is not None for own in found):
        steps = _marginal_steps(readings, found)
        if robust:
            _warn_if_overdispersed(readings[-1], found[-1])
    else:
        steps = _deviance_steps(readings, found, robust)
    return first | {name: np.append(np.nan, values) for name, values in steps.items()}


def _warn_if_overdispersed(reading: Reading, found: dict[str, Any]) -> None:
    equation, spare = reading.layout.equation, found["rows"] - found["edf"]
    if not (equation.discrete and equation.dimension == 1 and spare > 0):
        return
    mean, binary = found["deviance"] / spare, is_binary(equation, reading.fit.stats.sums)
    if not binary and mean > _OVERDISPERSED and chdtrc(spare, mean * spare) < 0.01:
        warn(
            f"The deviance is {mean:.2g} times its degrees of freedom, so the counts are "
            "overdispersed and the likelihood ratio's p-values are too small. Test the "
            "largest fit's terms with anova(state), or use equations.negative_binomial."
        )


def _marginal_steps(readings: list[Reading], found: list[Any]) -> dict[str, Any]:
    """Returns the tests of the ratios of marginal likelihoods. A variance cannot be negative, so if
    a step adds one, its ratio is as likely to have one degree of freedom fewer."""
    loss, aic = (np.array([own[key] for own in found]) for key in ("log_likelihood", "aic"))
    variances = np.array([len(spreads(reading)) for reading in readings])
    # A fit with no random term does not count its dispersion.
    uncounted = [r.layout.equation.dispersed and not is_mixed(r.layout) for r in readings]
    df = np.diff(aic / 2 + loss + uncounted).round(6)
    ratio, rank = 2 * np.diff(loss).clip(0), np.maximum(df, 1)
    p_value = chdtrc(rank, ratio)
    fewer = np.where(rank > 1, chdtrc(np.maximum(rank - 1, 1), ratio), ratio < _NO_GAIN)
    p_value = np.where(np.diff(variances) > 0, (p_value + fewer) / 2, p_value)
    tests = {"statistic": ratio, "p_value": p_value}
    return {"df": df} | {name: np.where(df == 0, np.nan, own) for name, own in tests.items()}


def _deviance_steps(readings: list[Reading], found: list[Any], robust: Robust) -> dict[str, Any]:
    """Returns the F tests or the likelihood ratio tests of the changes in the deviance."""
    edf, deviance = (np.array([own[key] for own in found]) for key in ("edf", "deviance"))
    last, equation = readings[-1], readings[-1].layout.equation
    # With its own α, each negative binomial has its own saturated fit.
    loss = (
        np.array([-2 * own["log_likelihood"] for own in found])
        if equation.dimension > 1
        else deviance
    )
    edf = edf + [r.layout.nuisance * (not r.layout.equation.shows_constants) for r in readings]
    spare, phi, inverse_df = found[-1]["rows"] - edf[-1], 1.0, 0.0
    if equation.dispersed:
        phi, inverse_df = found[-1]["dispersion"] or math.nan, 1 / max(spare, 1)
    elif equation.discrete and equation.dimension == 1 and spare > 0:
        binary, mean = is_binary(equation, last.fit.stats.sums), deviance[-1] / spare
        if last.layout.penalised and not binary:
            phi, inverse_df = max(mean, 1), (mean > 1) / max(spare, 1)
        elif robust:
            _warn_if_overdispersed(last, found[-1])
    # A penalty shrinks the edf, and 2F − F² undoes that to first order.
    unshrunk = edf.copy()
    for k, reading in enumerate(readings):
        if reading.layout.chooses:
            hat = read_posterior(reading, "HC0").hat
            unshrunk[k] += np.trace(hat) - np.sum(hat * hat.T)
    df, ratio = np.diff(edf), (-np.diff(loss)).clip(0) / phi
    rank = np.maximum(np.diff(unshrunk), 1)
    empty = (df == 0) & (np.diff(unshrunk) == 0)
    return {
        "df": df,
        "statistic": np.where(empty, np.nan, ratio / rank if inverse_df else ratio),
        "p_value": np.where(
            empty, np.nan, [*map(upper_tail, ratio, rank, itertools.repeat(inverse_df))]
        ),
    }


def _check_nested(names: list[str], readings: tuple[Reading, ...], found: tuple[Any, ...]) -> None:
    """Raises unless two fits have one equation and the same rows, and the first is the smaller."""
    (small, large), pair = found, f"{names[0]} and {names[1]}"
    if len({repr(reading.layout.equation) for reading in readings}) > 1:
        raise ValueError(f"{pair} have different equations, so their deviances do not compare.")
    if small["rows"] != large["rows"]:
        raise ValueError(
            f"{pair} were fitted to {small['rows']:,} and {large['rows']:,} rows. Fit both to the "
            "same rows, such as those with no missing value in any of their columns."
        )
    encoders = [reading.model.encoder for reading in readings]
    responses = {e.specification.response.text for e in encoders if e}
    weights = [float(reading.fit.size.weight) for reading in readings]
    nulls = [own["null_deviance"] for own in found]
    comparable = None not in nulls and not readings[0].layout.nuisance
    if (
        len(responses) > 1
        or not math.isclose(*weights, rel_tol=_SAME_ROWS)
        or (comparable and not math.isclose(*nulls, rel_tol=_SAME_ROWS))
        or not _have_the_same_totals(*readings)
    ):
        raise ValueError(f"{pair} differ in their response, their weights or their offsets.")
    if all(encoders):
        times = [encoder.specification.survival for encoder in encoders]
        if len({own and (own.start, own.stop, frozenset(own.strata)) for own in times}) > 1:
            raise ValueError(
                f"{pair} differ in their times or their strata, so their partial likelihoods do "
                "not compare. Give both the same Surv and strata."
            )
        shapes = [encoder.structure.shape for encoder in encoders]
        reported = min(reading.layout.equation.reported for reading in readings)
        if not (lacking := term_not_held(shapes[0], shapes[1], reported)):
            return
        if term_not_held(shapes[1], shapes[0], reported):
            raise ValueError(
                f"{names[1]} does not hold the term {lacking} of {names[0]}, and the test is only "
                "for nested fits. If its other terms imply that one, add it to the formula. "
                "Otherwise compare the fits by the AIC of glance."
            )
    slack = any(reading.layout.penalised for reading in readings) * max(1, small["edf"] / 10)
    if all(encoders) or large["edf"] < small["edf"] - slack:
        raise ValueError(f"{names[1]} is smaller than {names[0]}. Give the smallest fit first.")


def _have_the_same_totals(a: Reading, b: Reading) -> bool:
    """Tells whether two fits agree in the sums that depend only on y, the weights and the offsets.
    Those of y are left out if it has been moved to different origins."""
    origins = [float(getattr(reading.layout, "origin", 0)) for reading in (a, b)]
    own = slice(None if origins[0] == origins[1] else SUMMANDS.start)
    ours, theirs = a.sums.totals[own], b.sums.totals[own]
    spread = math.sqrt(abs(float(ours[WEIGHT] * a.sums.residual_squares[0])))
    tolerance = by_precision(**_SAME_TOTALS)
    return np.allclose(ours, theirs, tolerance, tolerance * spread)
