"""What a reader of a state is warned of."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from ..data.warning import warn
from ..engine import counts
from ..engine.state import Fit, Model
from ..numerics.floats import real
from ..numerics.trees import is_traced
from .reading import Reading

NOTABLE = 2 / 3
"""The approximation above which a reader is warned. It is under 1 because it is itself an
estimate: a fit that is a standard error off must not pass in silence."""


_NAMED = 20
"""The most coefficients that a warning lists."""


def _messages(reading: Reading, labels: Sequence[str] | None, puzzling: bool) -> list[str]:
    """Returns the warnings of the self-check. Rounding is suspected only if an answer is
    `puzzling`."""
    model, fit = reading.model, reading.fit

    def named(marks: np.ndarray) -> str:
        names = [*(labels or model.labels()), "the curve"]
        found = [name for name, marked in zip(names, marks, strict=False) if marked]
        more = f" and {len(found) - _NAMED:,} more" if found[_NAMED:] else ""
        return ", ".join(found[:_NAMED]) + more

    messages, separated, failed = [], reading.separated, np.asarray(fit.failed)
    if separated.any():
        messages.append(
            f"The data are separated, or nearly, so there is no finite estimate of: "
            f"{named(separated)}. Some fitted means sit at their bound. The values given "
            "only show the direction, and their errors are too small."
        )
    elif failed:
        messages.append(
            "The last solve did not converge, so the estimate may be off. More rows, a larger "
            "warmup or a better start may cure it."
        )
    elif (distance := reading.approximation) > NOTABLE:
        messages.append(
            f"This fit may be {distance:.2g} standard errors from the full-data fit. "
            + _cures(model, fit)
        )
    if puzzling and (blurred := reading.blurred).any():
        cure = "Drop or centre some columns"
        if real() == np.float32:
            cure += ', or call jax.config.update("jax_enable_x64", True) at start-up'
        messages.append(
            f"These coefficients are NaN because, at the precision of {real()}, their columns are "
            f"constant or collinear: {named(blurred)}. {cure}."
        )
    return messages


def _cures(model: Model, fit: Fit) -> str:
    """Says why a fit may be far from the full-data fit, and what to do about it."""
    settings, keep, audit = dict(model.settings), model.layout.keep, fit.stats.audit
    if settings.get("method") == "two-step":
        return (
            "The two-step method keeps the errors of its early curves, in any order of rows, "
            'when z depends on x. Cure: use method="profile".'
        )
    cures = "" if settings.get("pull") else f"keep more rows than keep={keep}; "
    if keep and audit is not None and np.asarray(audit.unkept).any():
        cures += "save with rows=True, since a file without them loses the kept rows; "
    return (
        "The estimate moved too far for the sums to follow, as it does when rows are sorted or "
        "drift. Cures: feed the same rows again to rwsjax.rewind(state); "
        f"{cures}or shuffle the rows."
    )


def warn_reader(
    reading: Reading, concerns: dict[str, Array], answer: Any, labels: Sequence[str] | None = None
) -> None:
    """Warns of rows that were left out, of the `concerns` that apply, and of a doubtful fit.

    Under a transformation it does nothing. `labels` are the names to use for the coefficients.
    """
    model, fit = reading.model, reading.fit
    if is_traced((model, fit, reading.bandwidth, concerns, answer)):
        return
    tally = counts.by_name(fit.counts)
    layout, messages = model.layout, model.encoder.remarks() if model.encoder else []
    if tally["invalid"]:
        messages.append(
            f"{tally['invalid']:,} invalid rows were left out: infinite or overflowing values, "
            f"negative weights, or a y that {layout.equation.name} forbids."
        )
    if tally["outside"] and not layout.uses_outside:
        messages.append(
            f"{tally['outside']:,} rows were left out for an x outside the domain, or far from "
            "all the others. To keep them, give a domain that covers them."
        )
    if layout.equation.custom and not (
        reading.is_empty or np.asarray(fit.stats.sums.information).any()
    ):
        messages.append(
            "The equation's derivative in θ is 0 at every row, so it gives no estimate. Smooth a "
            "step or an absolute value, or use equations.quantile or equations.huber."
        )
    messages += [message for message, applies in concerns.items() if applies]
    # A formula's predictions are NaN wherever a value is missing, so only its coefficients tell.
    columns = labels is not None if model.encoder else layout.features
    puzzling = bool(columns and np.isnan(answer).any()) and tally["rows"] > layout.features
    messages += _messages(reading, labels, puzzling)
    for message in messages:
        warn(message)
