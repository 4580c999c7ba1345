"""From a formula and its data to a fitted state, in as many passes as it takes."""

import contextlib
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

from ..engine.hosting import hosted
from ..engine.state import State, open_state
from ..equations.base import Equation
from ..formulas.model import formula
from ..formulas.parts import Part
from ..formulas.sources import can_repeat, is_dask
from ..formulas.spool import Spool
from ..rows.warning import warn
from . import dask_frames
from .archive import PathLike
from .checkpoint import write
from .classes import classes_in, lacks_classes, with_classes
from .passes import check_passes, complete, rows_read
from .rereading import Source
from .runs import Run
from .streaming import fold


@hosted
def fit(
    text: str | Sequence[str],
    data: Any,
    equation: Equation | None = None,
    *,
    passes: int | str = "auto",
    progress: bool | None = None,
    weight: str | None = None,
    frequency: str | None = None,
    cluster: str | Sequence[str] | None = None,
    keep: int | None = None,
    checkpoint: PathLike | None = None,
    every: float = 10.0,
    resume: bool | None = None,
    time: str | None = None,
    half_life: float | str | timedelta | None = None,
    lags: int | None = None,
) -> State:
    """Returns the state of a formula after all the data: the full-data fit.

    Args:
        text, equation, weight, frequency, cluster, keep, time, half_life, lags: as for `formula`.
        data: a frame, a lazy one, or an iterable of frames, as for `stream`. A Dask frame goes to
            `distributed.fit`, unless there is a checkpoint.
        passes: how often to read the data. "auto" reads them until the estimates, the errors and
            the statistics are those of all the rows. Unless it is 1, a source that cannot be read
            again is copied to a private temporary file.
            A pass that does not give the same rows, in any order, is dropped with a warning.
        progress: as for `stream`.
        checkpoint, every, resume: as for `stream`. The file follows the first pass, and ends as the
            fit. If it holds rows that the data lack, the data are read only once.

    >>> data = {"dose": [1, 2, 3, 4], "sex": ["f", "m", "f", "m"], "y": [3, 6, 7, 10]}
    >>> table = rws.tidy(rws.fit("y ~ dose + sex", data))
    >>> print(table["term"], table["estimate"].round(3))
    ['Intercept', 'dose', 'sex[T.m]'] [1. 2. 1.]
    """
    roles: Any = {"weight": weight, "frequency": frequency, "cluster": cluster, "time": time}
    state = formula(text, equation, **roles, keep=keep, half_life=half_life, lags=lags)
    most = check_passes(passes)
    if is_dask(data) and checkpoint is None:
        return dask_frames.fit(state, data, passes=passes)
    with contextlib.ExitStack() as stack:
        if lacks_classes(state) and most != 1:
            spool = None if can_repeat(data) else stack.enter_context(contextlib.closing(Spool()))
            state = with_classes(state, classes_in(state, data, spool))
            data = spool.items() if spool else data
        source = stack.enter_context(contextlib.closing(Source(data, most, progress)))
        run = fold(state, data, progress, checkpoint, every, resume=resume, watch=source.watch)
        state = run.state
        if not open_state(state)[1].size.rows > 0:
            cause = _cause(source.latest)
            warn(f"None of the data's {rows_read(state):,} rows could be used. {cause}")
        if source.spool and (cause := source.spool.dropped):
            warn(
                f"The data cannot be read again, and no copy could be kept: {cause}. So this is "
                "the fit of one pass. Give a source that can be read again, or set TMPDIR to a "
                "larger disk."
            )
            return state
        if most == 1 or not (checkpoint is None or _has_one_source(run)):
            return state
        final = complete(state, source, most)
    if checkpoint is not None and run.record and final is not state:
        write(final, checkpoint, "sums", run.record.notes())
    return final


def _has_one_source(run: Run) -> bool:
    """Tells whether a checkpoint's rows all came from the latest source."""
    return bool(run.record) and len(set(run.record.starts)) == 1  # type: ignore[union-attr]


def _cause(item: Any = None) -> str:
    """Says why no row could be used, from the source's last item."""
    if isinstance(item, Part) and item.values.notes.invalid:
        return f"In one, {item.values.notes.invalid}."
    variables = item.values.columns if isinstance(item, Part) and len(item.y) else []
    empty = [column.name for column in variables if column.missing.all()]
    return f"{empty[0]} is missing throughout the last batch." if empty else "See diagnostics."
