"""Fitting a Dask DataFrame: each partition on a worker, then merges in a tree."""

from collections.abc import Hashable, Iterable
from typing import Any

import jax
import numpy as np

from ..data.batch import Batch
from ..engine import ageing
from ..engine.state import State, close, on_host
from ..extras import require
from ..numerics.floats import real
from ..verbs import merge, update

_Columns = Hashable | Iterable[Hashable]


def fit(
    state: State,
    frame: Any,
    *,
    y: _Columns,
    x: _Columns = None,
    z: _Columns = None,
    weight: Hashable = None,
    offset: Hashable = None,
) -> State:
    """The state with all the frame's rows added, in the caller's precision.

    Runs on the current Dask client or, with none, on Dask's local scheduler. Each task fits
    its rows as one batch, from an empty state, or from the estimate of a rewound one. Dask may
    join small partitions into one task, as it does after `read_parquet`, so `diagnostics` may
    count fewer batches than there were partitions. The merges have a fixed order: the result
    does not depend on which worker did what.

    Args:
        frame: a Dask DataFrame.
        y, x, z, weight, offset: a column's name. x and z may be collections of names.
    """
    dask = require("dask", "dask")
    model, held = on_host(state, "fit")
    if not isinstance(frame, require("dask.dataframe", "dask").DataFrame):
        raise TypeError(f"frame must be a Dask DataFrame; got {type(frame).__name__}. See update.")
    named = {"y": y, "x": x, "z": z, "weight": weight, "offset": offset}
    columns = {k: _as_names(v) for k, v in named.items() if v is not None}
    needed = []
    for field, names in columns.items():
        for name in names if isinstance(names, list) else [names]:
            if name not in frame.columns:
                raise ValueError(
                    f"{field}={name!r} is not a column; the frame has {list(frame.columns)}."
                )
            needed.append(name)

    double = real() == np.float64
    # Opaque to Dask, which would otherwise take the dataclasses apart to look for tasks.
    start = close(model, ageing.restarted(model, held, np.False_))
    task = dask.delayed(_Worker(jax.device_get(start), columns, double), traverse=False)
    parts = [task.fit(part) for part in frame[list(dict.fromkeys(needed))].to_delayed()]
    while len(parts) > 1:
        parts = [task.merge(*parts[k : k + 2]) for k in range(0, len(parts), 2)]
    return merge(state, close(model, jax.device_put(parts[0].compute())))


def _as_names(columns: _Columns) -> Any:
    """One name, or a list of them from any collection, such as a pandas Index."""
    several = isinstance(columns, Iterable) and not isinstance(columns, str | bytes)
    return list(columns) if several else columns  # type: ignore[arg-type]


class _Worker:
    """The tasks. A worker process does not inherit JAX's settings, so each task sets them."""

    def __init__(self, start: State, columns: dict[str, Any], double: bool) -> None:
        self.start, self.columns, self.double = start, columns, double

    def fit(self, partition: Any) -> Any:
        with jax.enable_x64(self.double):
            batch = Batch(**{field: partition[names] for field, names in self.columns.items()})
            return self._sent(update(self.start, batch))

    def merge(self, *parts: Any) -> Any:
        if len(parts) == 1:
            return parts[0]
        with jax.enable_x64(self.double):
            return self._sent(
                merge(*(close(on_host(self.start, "fit")[0], part) for part in parts))
            )

    @staticmethod
    def _sent(state: State) -> Any:
        return jax.device_get(on_host(state, "fit")[1])
