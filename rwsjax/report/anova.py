"""A Wald test for each term."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc  # SciPy comes with JAX.

from ..data.warning import warn
from ..engine.state import Model, State, on_host
from ..estimation.layout import Statistics
from ..estimation.sums import SampleSize
from ..inference.alerts import warn_reader
from ..inference.reading import Reading
from ..inference.verbs import read_coefficients
from ..layouts.basis import Basis
from ..numerics.floats import by_precision
from ..numerics.xla.programs import program
from .tidy import coefficient_labels

_SINGULAR = {"single": 1e-5, "double": 1e-10}
"""A variance under this share of the largest is rounding."""


class Test(NamedTuple):
    term: str
    df: float
    statistic: float
    p_value: float


def anova(state: State, *, robust: bool = True) -> dict[str, Any]:
    """A Wald χ² test that each term is 0, given all the others, as a dict of columns.

    The columns are `term`, `df`, `statistic` and `p_value`. A factor's levels are tested together.
    For a smooth or a random intercept, `df` is its effective degrees of freedom, and the p-value
    is approximate: it takes the penalty as known.

    Args:
        robust: as for `coefficients`.
    """
    reading = Reading(*on_host(state, "anova"))
    model = reading.model
    if not (model.labels() or isinstance(model.layout, Basis)):
        raise ValueError(
            f"This {model.layout.name} model has no terms to test. Use a spline or a formula, "
            "or see whether a line fits inside predict(..., simultaneous=True)."
        )
    tests = [*linear_tests(reading, robust), *smooth_tests(reading, robust)]
    columns = {
        name: np.array([getattr(t, name) for t in tests], float) for name in Test._fields[1:]
    }
    return {"term": [test.term for test in tests]} | columns


def _groups(model: Model) -> dict[str, np.ndarray]:
    """Returns the indices of each plain term's coefficients, with all their components."""
    each = model.layout.equation.dimension - model.layout.nuisance
    if model.encoder:
        structure, coding = model.encoder.structure, model.encoder.contrasts
        if not (structure and coding):
            return {}
        plain = (
            (k, t) for k, t in enumerate(structure.shape.terms) if t.variables and not t.penalised
        )
        return {t.label: np.flatnonzero(np.repeat(coding.owners, each) == k) for k, t in plain}
    names = np.array([label.partition("[")[0] for label in coefficient_labels(model, None)])
    return {
        str(k): np.flatnonzero(names == k)
        for k in dict.fromkeys(names)
        if k not in ("intercept", "theta")
    }


def linear_tests(reading: Reading, robust: bool) -> list[Test]:
    """Returns a Wald test for each term that is not penalised."""
    if not (labels := coefficient_labels(reading.model, None)):
        warn_reader(reading, {}, np.zeros(0))
        return []
    found = read_coefficients(reading, labels, robust=robust)
    value, covariance = np.array(found.value, float), np.array(found.covariance, float)
    tests = []
    for term, index in _groups(reading.model).items():
        index = index[np.diag(covariance)[index] > 0]
        deviation, statistic = np.sqrt(np.diag(covariance)[index]), math.nan
        variances, axes = np.linalg.eigh(
            covariance[np.ix_(index, index)] / np.outer(deviation, deviation)
        )
        if len(index) and variances[0] > by_precision(**_SINGULAR) / len(index):
            statistic = float(((value[index] / deviation @ axes) ** 2 / variances).sum())
        elif len(index):
            warn(
                f"{term} has no test, since its coefficients' covariance is singular. That comes "
                "of fewer clusters than levels, or of levels with one row. Try robust=False."
            )
        tests.append(Test(term, len(index), statistic, chdtrc(len(index), statistic)))
    return tests


@program(light=True, static=("robust",))
def _posterior(
    layout: Basis, stats: Statistics, size: SampleSize, estimate: Any, robust: bool
) -> Any:
    """Returns the coefficients, their covariance, and the matrix F whose trace is the edf."""
    fit = layout.with_errors(stats, size, estimate, robust)
    return fit.value, fit.covariance, fit.inverse.matrix @ stats.sums.information


def smooth_tests(reading: Reading, robust: bool) -> list[Test]:
    """Tests each penalised term, after Wood (2013, Biometrika 100, pages 221 and 1005).

    A curve's values at the rows are tested in as many of their least certain directions as it has
    degrees of freedom. A random intercept's sum of squares is set against its null distribution.
    """
    layout, fit = reading.layout, reading.fit
    if not (isinstance(layout, Basis) and any(block.label for block in layout.columns.blocks)):
        return []
    found = _posterior(*reading.arguments, bool(robust))
    value, covariance, hat = (np.array(a, float) for a in found)
    information, equation = np.array(fit.stats.sums.information, float), layout.equation
    tests = []
    for term, place in zip(layout.columns.blocks, layout.columns.places, strict=True):
        if not term.label:
            continue
        curves = np.arange(place.start, place.stop).reshape(layout.columns.by_curve(term))
        random, centred = not layout.columns.curves(term), term.centred or not layout.encoding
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
            spread = hat[own] @ covariance[:, own] if random else covariance[block]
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
            tests.append(Test(term.label, edf, math.nan, math.nan))
            continue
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
        tests.append(
            Test(term.label, edf, squares.sum(), _weighted_chi_square(weight, squares.sum()))
        )
    return tests


def _correlation(covariance: np.ndarray) -> np.ndarray:
    deviation = np.sqrt(np.diag(covariance))
    return covariance / np.outer(deviation, deviation)


def _square_root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


def _weighted_chi_square(weights: np.ndarray, statistic: float) -> float:
    """Returns P(Σ wᵢχ²₁ > statistic), by the χ² that has the same first three moments."""
    first, second, third = ((weights**k).sum() for k in (1, 2, 3))
    df = second**3 / third**2
    return float(chdtrc(df, max((statistic - first) * math.sqrt(df / second) + df, 0)))
