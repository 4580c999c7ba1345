"""What a reader of a state is warned of."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array

from ..backend.floats import real
from ..backend.trees import is_traced
from ..engine import counts
from ..engine.state import Fit, Model
from ..equations.families import LogLink
from ..regression.basis import Basis
from ..regression.hazard import Hazard
from ..regression.monotone import is_monotone
from ..regression.tabled import Tabled
from ..rows.warning import warn
from .causes import regression_warnings
from .reading import Reading

NOTABLE = 2 / 3
"""The approximation above which a reader is warned. It is under 1 because it is itself an
estimate: a fit that is a standard error off must not pass in silence."""

_UNFADED = 0.999
"""A state whose rows keep over this share of their weight has not been made to forget."""

_NAMED = 20
"""The most coefficients that a warning lists."""


def _messages(reading: Reading, labels: Sequence[str] | None, answer: Any) -> list[str]:
    """Returns the warnings of the self-check. Collinearity is suspected only if the `answer` has
    a NaN."""
    model, fit, features = reading.model, reading.fit, reading.layout.features
    puzzling = 0 < features < counts.by_name(fit.counts)["rows"] and np.isnan(answer).any()

    def list_names(marks: np.ndarray) -> str:
        names = [*(labels or model.labels()), "the curve"]
        found = [name for name, marked in zip(names, marks, strict=False) if marked]
        more = f" and {len(found) - _NAMED:,} more" if found[_NAMED:] else ""
        return ", ".join(found[:_NAMED]) + more

    if isinstance(model.layout, Hazard) and not (reading.is_empty or reading.sums.curvature[0]):
        return ["There are no events, so nothing can be estimated. In Surv, an event is a 1."]
    messages, separated, failed = [], reading.separated, np.asarray(fit.failed)
    if separated.any():
        messages.append(
            f"The data are separated, or nearly, so there is no finite estimate of: "
            f"{list_names(separated)}. Some fitted means sit at their bound. The values given "
            "only show the direction, and their errors mean little."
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
    if model.encoder:
        if labels is not None and reading.estimate.aliases is not None:
            messages += _alias_warnings(reading, list_names)
    elif puzzling and (imprecise := reading.imprecise).any():
        cure = "Drop or centre some columns"
        if real() == np.float32:
            cure += ', or call jax.config.update("jax_enable_x64", True) at start-up'
        messages.append(
            f"These coefficients are NaN because, at the precision of {real()}, their columns are "
            f"constant or collinear: {list_names(imprecise)}. {cure}."
        )
    elif puzzling and real() == np.float32 and isinstance(model.layout, Basis) and labels:
        messages.append(
            "These coefficients are NaN because their columns are constant or collinear: "
            f"{list_names(np.isnan(answer))}. Drop some columns."
        )
    return messages


def _alias_warnings(reading: Reading, list_names: Callable[[np.ndarray], str]) -> list[str]:
    """Names the coefficients and the smooths of a formula that have given way to earlier terms."""
    layout, messages = reading.layout, []
    step, count = layout.equation.dimension, layout.columns.count
    user, working = np.split(np.asarray(reading.estimate.aliases.chosen), [-count * step])
    if (user := user[: len(reading.model.labels())]).any():
        messages.append(
            f"These coefficients are NaN because they are aliased: {list_names(user)}. Their "
            "columns are empty, or collinear with earlier ones, so the fit sets them aside."
        )
    blocks = zip(reading.model.columns.blocks, reading.model.columns.places, strict=True)
    if smooths := [block.label for block, own in blocks if working.reshape(count, -1)[own].any()]:
        messages.append(
            f"A straight part of {', '.join(smooths)} is aliased with an earlier term, so the fit "
            "sets it aside. The smooth is then what that term leaves."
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
    if fit.stats.effects is not None:
        return (
            "A level's effect keeps moving while its few rows come, and the sums cannot follow "
            "that. Cure: use fit, or feed the same rows again to rwsjax.rewind(state) until this "
            "warning goes."
        )
    if isinstance(model.layout, Tabled):
        return f"One pass comes no nearer with {model.layout.subject}. Cure: use fit."
    if getattr(model.layout, "follows_the_constraint", False) and not is_monotone(
        model.layout, fit.stats.centre
    ):
        return (
            "The data go against a monotone smooth, and the sums were taken at the free curve. "
            "Cure: use fit; or if this is its result, leave out monotone."
        )
    cures = "" if settings.get("pull") else f"keep more rows than keep={keep}; "
    if keep and audit is not None and np.asarray(audit.unkept).any():
        cures += "save with rows=True, since a file without them loses the kept rows; "
    return (
        "The estimate moved too far for the sums to follow, as it does when rows are sorted or "
        "drift. Cures: feed the same rows again to rwsjax.rewind(state); "
        f"{cures}or shuffle the rows."
    )


def _why_invalid(reading: Reading) -> str:
    """Returns the end of a sentence, which names a column and a value if the state knows one."""
    encoder, equation = reading.model.encoder, reading.layout.equation
    if encoder and encoder.book and encoder.book.invalid:
        return f". In one, {encoder.book.invalid}."
    unlogged = reading.is_empty
    if encoder:
        unlogged = any("log" not in offset.text for offset in encoder.specification.offsets)
    hint = " An offset that was not logged overflows: give offset(log(t))."
    return (
        f": infinite or overflowing values, negative weights, or a y that {equation.name} forbids."
        + hint * (unlogged and isinstance(equation, LogLink))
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
        messages.append(f"{tally['invalid']:,} invalid rows were left out{_why_invalid(reading)}")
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
    # With frequencies, the rows that a state stands for are not the rows that it was given.
    counted, roles = float(fit.size.rows), dict(model.encoder.roles) if model.encoder else {}
    most = tally["rows"] / 2 if "frequency" in roles else min(tally["rows"] / 2, 1.5)
    unfaded = layout.clock is None and reading.sizes.rows_squared > _UNFADED * counted
    if 0 < counted <= most and unfaded:
        messages.append(
            f"The frequencies of {tally['rows']:,} rows sum to {counted:.3g}, so the fit "
            "counts as resting on that many, and its errors are too large or NaN. frequency "
            "is a number of identical rows; pass shares or relative weights as weight."
        )
    if isinstance(layout, Basis) and not reading.is_empty:
        if reading.causes is None:
            reading.causes = list(regression_warnings(reading))
        messages += reading.causes
    messages += _messages(reading, labels, answer)
    for message in messages:
        warn(message)
