"""Fitting a Dask DataFrame: each partition on a worker, then merges in a tree."""

from collections.abc import Hashable, Iterable
from typing import Any

import jax

from ..engine import algebra
from ..engine.hosting import as_answer, as_caller, hosted_for_formulas
from ..engine.state import State, check_state, open_concrete
from ..extras import require
from ..formulas.model import codebook_of, with_codebook
from ..formulas.sources import find_names
from ..rows.batch import Batch
from ..verbs import merge, update
from .streaming import stream

_Columns = Hashable | Iterable[Hashable]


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
    """
    dask = require("dask", "dask")
    model, _ = open_concrete(state, "fit")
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

    double = bool(jax.enable_x64.value)
    # Opaque to Dask, which would otherwise take the dataclasses apart to look for tasks.
    start = model.close(algebra.rewind(model.layout, check_state(state)[1], None))
    worker = _Worker(jax.device_get(start), columns, double)
    task = dask.delayed(worker, traverse=False)
    parts = [task.fit(part) for part in frame[list(dict.fromkeys(needed))].to_delayed()]
    while len(parts) > 1:
        parts = [task.merge(*parts[k : k + 2]) for k in range(0, len(parts), 2)]
    with as_caller():
        whole = parts[0].compute()
    return merge(state, _receive(state, whole))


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


class _Worker:
    """The tasks. A worker process does not inherit JAX's settings, so each task sets them."""

    def __init__(self, start: State, columns: dict[str, Any], double: bool) -> None:
        self.start, self.columns, self.double = start, columns, double

    def fit(self, partition: Any) -> Any:
        with jax.enable_x64(self.double):
            if not self.columns:
                return _Sent(stream(self.start, partition, progress=False))
            batch = Batch(**{field: partition[names] for field, names in self.columns.items()})
            return _Sent(update(self.start, batch))

    def merge(self, *parts: Any) -> Any:
        if len(parts) == 1:
            return parts[0]
        with jax.enable_x64(self.double):
            return _Sent(merge(*(_receive(self.start, part) for part in parts)))
