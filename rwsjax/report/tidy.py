"""A state's coefficients, as a table."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy.special import stdtr

from ..engine.errors import Robust
from ..engine.hosting import hosted_for_formulas
from ..engine.state import Model, State
from ..inference.anytime import Anytime
from ..inference.reading import Reading, concrete_reading
from ..inference.verbs import Coefficients, read_coefficients


@hosted_for_formulas
def tidy(
    state: State,
    *,
    level: float = 0.95,
    robust: Robust = True,
    exponentiate: bool = False,
    anytime: float | None = None,
) -> dict[str, Any]:
    """Returns a row for each coefficient, as a dict of columns that pandas and polars take.

    The columns are `term`, `estimate`, `std_error`, `statistic` (z or t), `p_value`, `conf_low`
    and `conf_high`.

    Args:
        level, robust, anytime: as for `coefficients`.
        exponentiate: give the estimate and the interval as ratios, such as odds ratios. The
            other columns stay on the scale of the link.
    """
    reading = concrete_reading(state, "tidy")
    labels, looks = (
        coefficient_labels(reading.model, None),
        Anytime.of(reading, anytime, curves=False),
    )
    table = coefficient_table(reading, labels, level, robust, looks)
    with np.errstate(over="ignore"):
        ratios = {
            k: np.exp(table[k]) for k in ("estimate", "conf_low", "conf_high") if exponentiate
        }
    return table | ratios


def coefficient_table(
    reading: Reading, labels: list[str], level: float, robust: Robust, looks: Anytime | None = None
) -> dict[str, Any]:
    """Returns the columns of `tidy`, with these labels for the coefficients."""
    found, inverse_df = read_coefficients(reading, labels, level, robust, looks)
    table = tabulate(labels, found, inverse_df)
    return table | {"p_value": np.array(found.pvalue, float)} if looks else table


def tabulate(labels: list[str], found: Coefficients, inverse_df: Any) -> dict[str, Any]:
    """Returns the columns of `tidy`, from what `read_coefficients` gives."""
    value, stderr, lower, upper = (np.array(column, float) for column in found[:4])
    with np.errstate(divide="ignore", invalid="ignore"):
        z, df = value / stderr, 1 / np.array(inverse_df, float)[: len(value)]
    return {
        "term": labels,
        "estimate": value,
        "std_error": stderr,
        "statistic": z,
        "p_value": 2 * stdtr(df, -np.abs(z)),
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
