"""The spreads of a formula's random terms."""

import math
from typing import Any

import numpy as np

from ..engine.hosting import hosted_for_formulas
from ..engine.state import State
from ..formulas.slopes import user_columns
from ..inference.alerts import warn_reader
from ..inference.reading import Reading, concrete_reading
from ..regression.random_terms import has_random_terms
from ..regression.slopes import Slopes


@hosted_for_formulas
def variances(state: State) -> dict[str, Any]:
    """Returns the standard deviation of each random term, as a dict of columns.

    The columns are `term`, `std_dev` and `correlation`, which for a correlated slope is that with
    its group's intercept, and otherwise NaN. `summary` also has those between slopes. If the family
    has a dispersion, its square root comes last, as "Residual".

    >>> data = {"g": [1, 1, 2, 2, 3, 3], "y": [0, 2, 4, 6, 8, 10]}
    >>> table = rws.variances(rws.fit("y ~ re(g)", data))
    >>> print(table["term"], (table["std_dev"] ** 2).round(1))
    ['re(g)', 'Residual'] [15.  2.]
    """
    reading = concrete_reading(state, "variances")
    warn_reader(reading, {}, np.zeros(0))
    found = spreads(reading)
    deviations = np.array(list(found.values()), float)
    correlations = correlated_spreads(reading)[1]
    each = np.array([correlations.get(label, [np.nan])[0] for label in found], float)
    return {"term": list(found), "std_dev": deviations, "correlation": each}


def is_mixed(layout: Any) -> bool:
    return isinstance(layout, Slopes) or has_random_terms(layout)


def correlated_spreads(reading: Reading) -> tuple[dict[str, float], dict[str, list[float]]]:
    """Returns the standard deviation of each of the correlated effects, and the correlations of
    each but the first with those before it."""
    if not isinstance(reading.layout, Slopes) or reading.is_empty:
        return {}, {}
    labels = list(user_columns(reading.model.encoder.structure))
    back = np.linalg.pinv(reading.layout.to_user_z)
    covariance = back.T @ reading.arguments_with(False)[3].errors.between @ back
    deviations = np.sqrt(covariance.diagonal().clip(0))
    correlations = (covariance / deviations / deviations[:, None]).round(10).clip(-1, 1)
    earlier = {label: correlations[:k, k].tolist() for k, label in enumerate(labels) if k}
    return dict(zip(labels, deviations.tolist(), strict=True)), earlier


def spreads(reading: Reading) -> dict[str, float]:
    """Returns the standard deviation of each random term, in the formula's order, and then that of
    the residuals if there is one."""
    model, equation, found = reading.model, reading.layout.equation, correlated_spreads(reading)[0]
    if reading.is_empty:
        return {}
    if structure := model.encoder and model.encoder.structure:
        variance = {
            block.label: reading.estimate.variance[
                k, [block.part] if model.columns.parted else slice(equation.reported)
            ]
            / structure.lattices[block.axes[0]].unit ** 2
            for block, k in model.columns.random_penalties.items()
        }
        if reading.large and reading.layout.large.random:
            variance[structure.shape.large_term.label] = [reading.large.spread]
        for term in structure.shape.terms:
            own = variance.get(term.label, ())
            for part, value in zip(equation.component_names, own, strict=False):
                found[term.label + f"[{part}]" * (len(own) > 1)] = math.sqrt(value)
    if getattr(equation, "dispersed", False):
        found["Residual"] = math.sqrt(reading.layout.describe(*reading.arguments[1:])["dispersion"])
    return found
