"""Fitting a Dask DataFrame: each partition on a worker, then merges in a tree."""

import math
from collections.abc import Callable, Hashable, Iterable
from functools import partial, reduce
from typing import Any

import jax

from ..engine import algebra
from ..engine.hosting import as_answer, as_caller, hosted, hosted_for_formulas
from ..engine.state import State, check_state, open_concrete, open_state
from ..extras import require
from ..formulas.model import codebook_of, with_codebook
from ..formulas.parts import split_source
from ..formulas.sources import find_names
from ..rows.batch import Batch
from ..rows.rows import Rows
from ..verbs import merge, update
from .classes import Classes, classes_in, join_classes, lacks_classes, with_classes
from .passes import Changed, check_passes, complete, rows_read
from .rereading import add, screened, sum_over
from .streaming import stream

_Columns = Hashable | Iterable[Hashable]

_SAME_WEIGHT = 1e-6
"""Two passes over the same rows have the same total weight, to this share."""


@hosted_for_formulas
def fit(
    state: State,
    frame: Any,
    *,
    y: _Columns = None,
    x: _Columns = None,
    z: _Columns = None,
    weight: Hashable = None,
    offset: Hashable = None,
    frequency: Hashable = None,
    passes: int | str = "auto",
) -> State:
    """Returns the state with all the frame's rows added, in the state's precision.

    Runs on the current Dask client or, with none, on Dask's local scheduler. Each task fits
    its rows as one batch, from an empty state, or from the estimate of a rewound one. Dask may
    join small partitions into one task, as it does after `read_parquet`, so `diagnostics` may
    count fewer batches than there were partitions. The merges have a fixed order: the result
    does not depend on which worker did what.

    Args:
        frame: a Dask DataFrame.
        y, x, z, weight, offset, frequency: a column's name. x and z may be collections of names.
            A formula names its own columns, and takes none of these.
        passes: as for `rwsjax.fit`. The frame's rows are fitted on their own, and then merged with
            the state's. A rewound state gets one pass.
    """
    model, given = open_concrete(state, "fit")
    most = check_passes(passes)
    if not isinstance(frame, require("dask.dataframe", "dask").DataFrame):
        raise TypeError(f"frame must be a Dask DataFrame; got {type(frame).__name__}. See update.")
    named = {"y": y, "x": x, "z": z, "weight": weight, "offset": offset, "frequency": frequency}
    columns = {k: _as_names(v) for k, v in named.items() if v is not None}
    needed = []
    if model.encoder:
        if columns:
            raise TypeError(f"A formula names its own columns. Leave out {', '.join(columns)}.")
        with model.encoder.locate_mistakes():
            needed = find_names(model.encoder.wanted, frame.columns)
    elif y is None:
        raise TypeError("y must name the response's column.")
    for field, names in columns.items():
        for name in names if isinstance(names, list) else [names]:
            if name not in frame.columns:
                raise ValueError(
                    f"{field}={name!r} is not a column; the frame has {list(frame.columns)}."
                )
            needed.append(name)

    source = _Partitions(frame[list(dict.fromkeys(needed))], columns)
    if lacks_classes(state) and not rows_read(state):
        state = with_classes(state, source.classes(state))
        model = open_state(state)[0]
    whole = source.learn(model.close(algebra.rewind(model.layout, check_state(state)[1], None)))
    if not given.size.expected > 0:
        whole = complete(whole, source, most)
    # A merge would refit, and so lose what the last passes have found.
    return merge(state, whole) if rows_read(state) or given.size.expected > 0 else whole


class _Partitions:
    """A Dask frame, as it is read in each pass."""

    def __init__(self, frame: Any, columns: dict[str, Any]) -> None:
        self._frame, self._columns = frame, columns

    def _compute(self, first: Callable[[Any], Any], join: Callable[[Any, Any], Any]) -> Any:
        """Applies `first` to each partition, and joins the results in a fixed tree."""
        # Opaque to Dask, which would otherwise take the dataclasses apart to look for tasks.
        delayed = partial(require("dask", "dask").delayed, traverse=False)
        tasks = delayed(_Tasks(first, join))
        parts = [tasks.first(part) for part in self._frame.to_delayed()]
        while len(parts) > 1:
            parts = [tasks.join(*parts[k : k + 2]) for k in range(0, len(parts), 2)]
        with as_caller():
            return parts[0].compute()

    def learn(self, start: State) -> State:
        start_on_host = jax.device_get(start)
        first, join = partial(_learn, start_on_host, self._columns), partial(_merge, start_on_host)
        return _receive(start, self._compute(first, join))

    def classes(self, state: State) -> Classes:
        return self._compute(partial(classes_in, state), join_classes)

    def add_up(self, state: State, fn: Callable[[Rows], Any]) -> Any:
        found, weight = self._compute(partial(_add_up, state, fn), add) or (None, 0)
        if not math.isclose(weight, open_state(state)[1].size.weight, rel_tol=_SAME_WEIGHT):
            raise Changed("The data had other rows when read again.")
        return found


@hosted_for_formulas
def _receive(like: State, part: "_Sent") -> State:
    """Returns a part as a state of the same model as another."""
    return State(with_codebook(check_state(like)[0], part.book), as_answer(part.fit))


class _Sent:
    """A state without its equation, whose functions would not be the same ones once unpickled."""

    def __init__(self, state: State) -> None:
        self.book, self.fit = codebook_of(state._model), jax.device_get(state._fit)


def _as_names(columns: _Columns) -> Any:
    """Returns one name, or a list of them from any collection, such as a pandas Index."""
    several = isinstance(columns, Iterable) and not isinstance(columns, str | bytes)
    return list(columns) if several else columns  # type: ignore[arg-type]


class _Tasks:
    """A worker process does not inherit JAX's settings, so each task sets them."""

    def __init__(self, first: Callable[[Any], Any], join: Callable[[Any, Any], Any]) -> None:
        self._first, self._join, self._double = first, join, bool(jax.enable_x64.value)

    def first(self, partition: Any) -> Any:
        with jax.enable_x64(self._double):
            return self._first(partition)

    def join(self, *parts: Any) -> Any:
        with jax.enable_x64(self._double):
            return reduce(self._join, parts)


def _learn(start: State, columns: dict[str, Any], partition: Any) -> _Sent:
    if not columns:
        return _Sent(stream(start, partition, progress=False))
    return _Sent(update(start, Batch(**{k: partition[names] for k, names in columns.items()})))


def _merge(start: State, a: _Sent, b: _Sent) -> _Sent:
    return _Sent(merge(_receive(start, a), _receive(start, b)))


@hosted
def _add_up(state: State, fn: Callable[[Rows], Any], partition: Any) -> Any:
    """Returns the sum of `fn` over a partition's batches, with their weight; or None for no
    rows."""
    model = open_state(state)[0]
    batches = screened(model, split_source(partition, lambda: model))
    return sum_over(batches, lambda rows: (fn(rows), rows.total))
