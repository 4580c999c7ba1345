"""From a formula and its data to a fitted state, in as many passes as it takes."""

import math
from datetime import timedelta
from typing import Any

from ..engine import counts
from ..engine.hosting import hosted
from ..engine.state import State, check_state, open_state
from ..equations.base import Equation
from ..formulas.model import formula
from ..formulas.parts import Part
from ..formulas.sources import can_repeat, in_memory
from ..inference.reading import reading_of
from ..rows.arguments import one_of, whole
from ..rows.warning import warn
from ..verbs import rewind
from .archive import PathLike
from .resuming import Contents
from .streaming import fold

_NEAR_ENOUGH = 0.1
"""The approximation, in standard errors, at which no further pass is made."""

_SAME_DEVIANCE = 0.25
"""Nor is one made for a deviance with this standard deviation, which is half of what matters."""

_STALLED = 0.05
"""A pass that changes the error by under this share is the last."""

_MOST_PASSES, _WITH_A_LARGE_TERM = 6, 12
"""Each one is a Newton step, so more are needed only where the root is at infinity, or to reach
the effects of levels with few rows."""


@hosted
def fit(
    text: str,
    data: Any,
    equation: Equation | None = None,
    *,
    passes: int | str = "auto",
    progress: bool | None = None,
    weight: str | None = None,
    frequency: str | None = None,
    cluster: str | None = None,
    keep: int | None = None,
    checkpoint: PathLike | None = None,
    every: float = 10.0,
    time: str | None = None,
    half_life: float | str | timedelta | None = None,
) -> State:
    """Returns the state of a formula after all the data: `formula`, and then `stream`.

    Args:
        text, equation, weight, frequency, cluster, keep, time, half_life: as for `formula`.
        data: a frame, a lazy one, or an iterable of frames, as for `stream`.
        passes: how often to read the data. "auto" reads them again, if they can be, while the fit
            may be over 0.1 standard errors from the full-data fit, or its deviance 0.5,
            and for the errors of a large term.
            A pass that does not give the same rows, in any order, is dropped with a warning.
        progress: as for `stream`.
        checkpoint, every: as for `stream`. The file follows the first pass.

    >>> data = {"dose": [1, 2, 3, 4], "sex": ["f", "m", "f", "m"], "y": [3, 6, 7, 10]}
    >>> table = rws.tidy(rws.fit("y ~ dose + sex", data))
    >>> print(table["term"], table["estimate"].round(3))
    ['Intercept', 'dose', 'sex[T.m]'] [1. 2. 1.]
    """
    roles = {"weight": weight, "frequency": frequency, "cluster": cluster, "time": time}
    state = formula(text, equation, **roles, keep=keep, half_life=half_life)
    automatic = isinstance(passes, str) and bool(one_of("passes", passes, ["auto"]))
    most = _WITH_A_LARGE_TERM if automatic else whole("passes", passes, 1)
    if most > 1 and not can_repeat(data):
        if not automatic:
            raise ValueError(
                f"passes={most} needs data that can be read again, such as a frame or a list of "
                f"them; got {type(data).__name__}."
            )
        most = 1
    # Least squares needs a second pass only for a large term, and rows in memory cannot change.
    model = check_state(state)[0]
    exact = automatic and model.layout.equation.linear and not model.encoder.specification.groupings
    checked, first = most > 1 and not (exact or in_memory(data)), Contents()
    latest: list[Any] = []

    def watch(item: Any) -> None:
        latest[:] = [item]
        if checked:
            first.add(item)

    state = fold(state, data, progress, checkpoint, every, watch=watch)
    learned, last = open_state(state)[1], math.nan
    if not learned.size.rows > 0:
        warn(f"None of the data's {_rows_read(state):,} rows could be used. {_cause(*latest)}")
    if automatic and learned.stats.effects is None:
        most = min(most, _MOST_PASSES)
    for _ in range(most - 1):
        if automatic:
            error = _error(state)
            if error <= 1 or math.isclose(error, last, rel_tol=_STALLED):
                break
            last = error
        again = _pass_again(state, data, progress, first if checked else None)
        if isinstance(again, str):
            warn(f"{again} This is the fit before that pass. Pass passes=1 to read them only once.")
            break
        state = again
    return state


def _pass_again(
    state: State, data: Any, progress: bool | None, first: Contents | None
) -> State | str:
    """Returns the state after another pass or, if that did not give the same rows, a sentence
    that says so. `first` is the checksum of the first pass, if it has one."""
    start, later = rewind(state), Contents()
    try:
        again = fold(start, data, progress, watch=later.add if first else None)
    except Exception as error:  # Each library has its own error for a source that is used up.
        return f"The data could not be read again ({type(error).__name__}: {error!s:.200})."
    if (found := _rows_read(again)) != _rows_read(state):
        return f"The data had {_rows_read(state):,} rows, but {found:,} when read again."
    if first and first.checksum != later.checksum:
        return "The data had other rows when read again."
    return again


def _cause(item: Any = None) -> str:
    """Says why no row could be used, from the source's last item."""
    variables = item.values.columns if isinstance(item, Part) and len(item.y) else []
    empty = [column.name for column in variables if column.missing.all()]
    return f"{empty[0]} is missing throughout the last batch." if empty else "See diagnostics."


def _error(state: State) -> float:
    """Returns the fit's error divided by the error that calls for another pass."""
    reading = reading_of(state)
    if reading.fit.stats.effects is not None and reading.fit.size.rows > 0:
        # Clusters that each have a group of their own have exact errors after one pass.
        grouped = (
            reading.model.encoder.clustered and reading.model.encoder.book.clusters is not None
        )
        if not (grouped or reading.fit.stats.effects.reread):
            return math.inf
        return max(
            reading.approximation / _NEAR_ENOUGH, 0 if grouped else float(reading.large.staleness)
        )
    return max(reading.approximation / _NEAR_ENOUGH, reading.deviance_error / _SAME_DEVIANCE)


def _rows_read(state: State) -> int:
    tally = counts.by_name(open_state(state)[1].counts)
    return int(sum(tally[name] for name in ("rows", "missing", "invalid", "outside")))
