"""A state's coefficients, as a table."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..engine.state import Model, State, on_host
from ..inference.reading import Reading
from ..inference.verbs import read_coefficients


def tidy(
    state: State, *, level: float = 0.95, robust: bool = True, exponentiate: bool = False
) -> dict[str, Any]:
    """A row for each coefficient, as a dict of columns that pandas and polars take.

    The columns are `term`, `estimate`, `std_error`, `statistic` (z), `p_value`, `conf_low` and
    `conf_high`.

    Args:
        level, robust: as for `coefficients`.
        exponentiate: give the estimate and the interval as ratios, such as odds ratios. The
            other columns stay on the scale of the link.
    """
    reading = Reading(*on_host(state, "tidy"))
    table = coefficient_table(reading, coefficient_labels(reading.model, None), level, robust)
    with np.errstate(over="ignore"):
        ratios = {
            k: np.exp(table[k]) for k in ("estimate", "conf_low", "conf_high") if exponentiate
        }
    return table | ratios


def coefficient_table(
    reading: Reading, labels: list[str], level: float, robust: bool
) -> dict[str, Any]:
    """Returns the columns of `tidy`, with these labels for the coefficients."""
    found = read_coefficients(reading, labels, level, robust)
    value, stderr, lower, upper = (np.array(column, float) for column in found[:4])
    with np.errstate(divide="ignore", invalid="ignore"):
        z = value / stderr
    return {
        "term": labels,
        "estimate": value,
        "std_error": stderr,
        "statistic": z,
        "p_value": np.array([math.erfc(abs(v) / math.sqrt(2)) for v in z]),
        "conf_low": lower,
        "conf_high": upper,
    }


def coefficient_labels(model: Model, names: Iterable[str] | None) -> list[str]:
    """Returns the coefficients' labels, with the user's `names` if there are any."""
    labels = model.labels()
    if names is None:
        return labels
    if isinstance(names, Mapping) and set(names) <= set(labels):
        return [str(names.get(label, label)) for label in labels]
    given = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(given) == len(labels):
        return given
    if len(given) != model.layout.features or model.encoder:
        features = "" if model.encoder else f"each of the {model.layout.features} features, or for "
        raise ValueError(
            f"names has {len(given)} entries. Give one for {features}each of the {len(labels)} "
            "coefficients."
        )
    return model.labels(given)
