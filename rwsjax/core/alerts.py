"""What a reader of a state is warned of."""

import sys
import warnings
from collections.abc import Sequence
from traceback import walk_stack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import counts
from .control import compiled
from .learned import Learned
from .model import Findings, Model
from .tree import is_traced, real

NOTABLE = 2 / 3
"""The approximation above which a reader is warned. In the sweep over real data
(docs/accuracy.md), every fit that was a standard error off put itself above this."""


@compiled
def _check(model: Model, learned: Learned, bandwidth: Array | None) -> Findings:
    found = model.check(learned.memory, learned.size, bandwidth)
    approximation = jnp.nan_to_num(found.approximation, nan=jnp.inf, posinf=jnp.inf)
    if learned.sample is not None and bandwidth is None:
        # With every row at hand and just refitted, this is the full-data fit.
        solved = (learned.unchecked == 0) & ~learned.failed & (learned.size.expected == 0)
        approximation = jnp.where(learned.sample.complete & solved, 0, approximation)
    # Far from its estimate, a rewound state has a long step to take with no separation.
    return found._replace(
        approximation=approximation,
        separated=found.separated & (learned.size.expected == 0),
    )


def self_check(
    model: Model, learned: Learned, bandwidth: Array | None = None, *, puzzling: bool = False
) -> Findings:
    """The findings for a concrete state. Exact sums need none, unless an answer is `puzzling`."""
    if not (np.asarray(learned.size.rows) > 0 and (puzzling or model.needs_check(learned.memory))):
        return Findings(np.zeros(()), np.zeros(0, bool), np.zeros(0, bool))  # type: ignore[arg-type]
    with jax.core.eval_context():  # the reader may be inside a transformation
        return jax.device_get(_check(model, learned, bandwidth))


def _messages(
    model: Model, learned: Learned, found: Findings, labels: Sequence[str] | None
) -> list[str]:
    def named(marks: Array) -> str:
        names = [*(labels or model.labels([f"z{j}" for j in range(model.features)])), "the curve"]
        return ", ".join(name for name, marked in zip(names, marks, strict=False) if marked)

    messages = []
    if found.separated.any():
        messages.append(
            f"The data are separated, or nearly, so there is no finite estimate of: "
            f"{named(found.separated)}. Some fitted means sit at their bound. The values given "
            "only show the direction, and their errors are too small."
        )
    elif found.approximation > NOTABLE and not np.asarray(learned.failed):
        messages.append(
            f"This fit may be {found.approximation:.2g} standard errors from the full-data fit. "
            "The estimate moved too far for the sums to follow, as it does when rows are sorted "
            "or drift. Cures: feed the same rows again to rwsjax.rewind(state); "
            f"{_other_cures(model, learned)}or shuffle the rows."
        )
    if found.blurred.any():
        cure = "Drop or centre some columns"
        if real() == np.float32:
            cure += ', or call jax.config.update("jax_enable_x64", True) at start-up'
        messages.append(
            f"These coefficients are NaN because, at the precision of {real()}, their columns are "
            f"constant or collinear: {named(found.blurred)}. {cure}."
        )
    return messages


def _other_cures(model: Model, learned: Learned) -> str:
    cures = f"keep more rows than keep={model.keep}; " if model.can_keep else ""
    audit = learned.memory.audit
    if model.keep and audit is not None and np.asarray(audit.unkept).any():
        cures += "save with rows=True, since a file without them loses the kept rows; "
    return cures


def warn_reader(
    model: Model,
    learned: Learned,
    concerns: dict[str, Array],
    answer: Array,
    bandwidth: Array | None = None,
    labels: Sequence[str] | None = None,
) -> None:
    if is_traced((model, learned, concerns, answer, bandwidth)):
        return
    tally = dict(zip(counts.NAMES, counts.to_integers(learned.counts), strict=True))
    messages = []
    if tally["invalid"]:
        messages.append(
            f"{tally['invalid']:,} invalid rows were left out: infinite or overflowing values, "
            f"negative weights, or a y that {model.equation.name} forbids."
        )
    if tally["outside"] and not model.uses_outside:
        messages.append(
            f"{tally['outside']:,} rows were left out for an x outside the domain, or far from "
            "all the others. To keep them, give a domain that covers them."
        )
    if model.equation.custom and tally["rows"] and _is_flat(learned):
        messages.append(
            "The equation's derivative in θ is 0 at every row, so it gives no estimate. Smooth a "
            "step or an absolute value, or use equations.quantile or equations.huber."
        )
    messages += [message for message, applies in concerns.items() if applies]
    puzzling = bool(model.features and np.isnan(answer).any()) and tally["rows"] > model.features
    found = self_check(model, learned, bandwidth, puzzling=puzzling)
    if not puzzling:
        found = found._replace(blurred=found.blurred[:0])
    messages += _messages(model, learned, found, labels)
    if np.asarray(learned.failed) and not found.separated.any():
        messages.append(
            "The last solve did not converge, so the estimate may be off. More rows, a larger "
            "warmup or a better start may cure it."
        )
    for message in messages:
        warnings.warn(message, RuntimeWarning, stacklevel=_depth_of_caller())


def _is_flat(learned: Learned) -> bool:
    information, rows = learned.memory.ledger["information"], learned.size.rows
    return (
        not is_traced(learned) and bool(np.asarray(rows) > 0) and not np.asarray(information).any()
    )


def _depth_of_caller() -> int:
    """The `stacklevel` of the first frame outside this package."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe(1)))
    return next((k for k, name in enumerate(modules, 1) if not name.startswith("rwsjax.")), 1)
