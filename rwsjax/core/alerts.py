"""What a reader of a state is warned of."""

import sys
import warnings
from traceback import walk_stack

import numpy as np
from jax import Array

from . import counts
from .learned import Learned
from .model import Model
from .tree import is_traced


def warn_reader(model: Model, learned: Learned, concerns: dict[str, Array]) -> None:
    if is_traced((learned.counts, concerns)):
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
    if np.asarray(learned.failed):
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
