"""Reads the columns that a formula needs from frames of any library, and from lazy sources.

A source is read in *slabs*: pieces that are small enough to hold in memory.
"""

import collections
import contextlib
import os
import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..extras import check_version, require
from ..rows.batch import Batch
from .columns import Column, read_column
from .language.mistakes import Mistake, nearest

_EAGER_SLAB, _LAZY_SLAB = 2**22, 2**18
"""The rows in a slab of an in-memory frame, and of a lazy source.

The model makes room for all of a slab's levels before its first batch, so a frame that fits in one
slab never has its sums carried to a wider design.
"""


Tap = Callable[[Any], None]
"""Is shown each item that an iterable or an Arrow reader gives."""


def no_tap(item: Any) -> None:
    pass


def _library(source: Any) -> str:
    return type(source).__module__.partition(".")[0].lstrip("_")


def _as_narwhals(source: Any) -> Any:
    """Wraps `source` as a narwhals DataFrame or LazyFrame, or returns None if it is neither."""
    nw = require("narwhals.stable.v2", "formula")
    if _library(source) == "duckdb":  # Not every narwhals can wrap every DuckDB.
        return None
    if _library(source) == "pyarrow" and type(source).__name__ == "RecordBatch":
        source = sys.modules["pyarrow"].Table.from_batches([source])
    if _library(source) == "pandas" and hasattr(source, "columns") and not source.columns.is_unique:
        return None
    found = nw.from_native(source, pass_through=True)
    return found if isinstance(found, nw.DataFrame | nw.LazyFrame) else None


def is_frame(source: Any) -> bool:
    """Tells whether `source` is a table in memory: a data frame, a mapping or a structured
    array."""
    if isinstance(source, Mapping) or getattr(getattr(source, "dtype", None), "names", None):
        return True
    if _library(source) == "pandas":
        return hasattr(source, "columns")
    return hasattr(_as_narwhals(source), "get_column")


def _is_lazy(source: Any) -> bool:
    """Tells whether `source` is a table whose rows are read on demand, such as a polars
    LazyFrame."""
    if _library(source) == "pyarrow":
        return hasattr(source, "to_batches") and not is_frame(source)
    return type(source).__name__ == "DuckDBPyRelation" or hasattr(_as_narwhals(source), "collect")


def is_dask(source: Any) -> bool:
    return _library(source) in ("dask", "dask_expr") and hasattr(source, "columns")


class IfPresent(str):
    """The name of a column that is wanted only if the data have it."""

    __slots__ = ()


def find_names(wanted: Iterable[str], names: Iterable[Any]) -> list[str]:
    """Returns the `wanted` columns to read, and raises unless each occurs once in `names`."""
    counts = collections.Counter(names)
    found = [str(name) for name in wanted if name in counts or not isinstance(name, IfPresent)]
    for name in found:
        if name not in counts:
            raise Mistake(f"The data have no column {name!r:.200}. {_cause(name, counts)}", name)
        if counts[name] > 1:
            raise Mistake(f"The data have {counts[name]} columns named {name!r}.", name)
    return found


def _cause(name: str, names: Iterable[Any]) -> str:
    """Says why there may be no column `name`, such as a file read with the wrong options."""
    texts = list(map(str, names))
    if len(texts) == 1 and (sign := next((s for s in ";\t|," if name in texts[0].split(s)), "")):
        return f"They have just one, since their file was not split at {sign!r}. Give that as sep=."
    if 2 * sum(text.startswith("Unnamed: ") for text in texts) >= max(len(texts), 1):
        return f"{nearest(name, texts)} If the file's header is not its first line, skip to it."
    return nearest(name, texts)


def _native_columns(frame: Any, wanted: Sequence[str]) -> dict[str, Any]:
    """Returns the `wanted` columns of `frame` by name, each still in its library's own type."""
    if not is_frame(frame):
        cure = "Give it to stream or fit." if _is_lazy(frame) else "Give the rows by column name."
        raise TypeError(
            "A formula reads a pandas, polars or pyarrow frame, or a dict of columns; got "
            f"{type(frame).__name__}. {cure}"
        )
    if isinstance(frame, Mapping | np.ndarray) or _library(frame) == "pandas":
        names = frame.dtype.names or () if isinstance(frame, np.ndarray) else frame.keys()
        return {name: frame[name] for name in find_names(wanted, list(names))}
    frame = _as_narwhals(frame)
    return {name: frame.get_column(name).to_native() for name in find_names(wanted, frame.columns)}


def _is_scalar(value: Any) -> bool:
    """Tells whether `value` is a scalar and not a column."""
    return isinstance(value, str) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0


def read_frame(frame: Any, wanted: Sequence[str], *, broadcast: bool = False) -> dict[str, Column]:
    """Returns the `wanted` columns of `frame` as `Column`s of equal length, by name.

    With `broadcast`, a scalar in a dict is repeated for every row.
    """
    native = _native_columns(frame, wanted)
    single = {k for k, v in native.items() if _is_scalar(v)}
    columns = {k: read_column(k, [v] if k in single else v) for k, v in native.items()}
    lengths = {k: len(column) for k, column in columns.items() if not (broadcast and k in single)}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The columns need equally many rows; got {lengths}.")
    rows = next(iter(lengths.values()), 1)
    return {k: c if len(c) == rows else c[np.zeros(rows, int)] for k, c in columns.items()}


def row_count(source: Any) -> int | None:
    """Returns the number of rows in `source`, or None if they would have to be read to count."""
    if isinstance(source, Mapping):
        return max(
            (len(v) for v in source.values() if not _is_scalar(v)),
            default=1,
        )
    if is_frame(source):
        return len(source)
    if type(getattr(source, "format", None)).__name__ == "ParquetFileFormat":
        return source.count_rows()
    if isinstance(source, list | tuple) and source:
        counts = [None if isinstance(part, Batch) else row_count(part) for part in source]
        return None if None in counts else sum(counts)  # type: ignore[arg-type]
    return None


def can_repeat(source: Any) -> bool:
    """Tells whether `source` may give its rows again, unlike an iterator or an Arrow reader.

    A query or a scanner may still hide one of those, which only reading it shows.
    """
    if isinstance(source, list | tuple):
        return all(map(can_repeat, source))
    return not (isinstance(source, Iterator) or hasattr(source, "read_next_batch"))


def in_memory(source: Any) -> bool:
    """Tells whether `source` is a frame or a list of frames, and so has the same rows on every
    pass."""
    return all(map(is_frame, source if isinstance(source, list | tuple) else [source]))


def frame_slabs(
    source: Any, wanted: Sequence[str], most: int | None = None, tap: Tap = no_tap
) -> Generator[Any]:
    """Yields `source` as in-memory frames of bounded size that hold the `wanted` columns. A single
    frame becomes dicts of columns, with `most` rows each if that is given.

    If `source` is an iterable, any `Batch` in it is passed on unchanged. Closing the generator
    closes the reader that it is on.
    """
    if is_frame(source):
        columns, most = _native_columns(source, wanted), most or _EAGER_SLAB
        if (rows := row_count(columns) or 0) <= most:
            yield columns
            return
        for first in range(0, rows, most):
            own = slice(first, first + most)
            yield {
                k: v if _is_scalar(v) else getattr(v, "iloc", v)[own] for k, v in columns.items()
            }
    elif _is_lazy(source) or hasattr(source, "read_next_batch"):
        yield from _lazy_slabs(source, list(wanted), tap)
    elif isinstance(source, Iterable) and not isinstance(source, str | bytes | np.ndarray):
        # A file's reader is closed. Any other iterator stays open, as it may be a live queue.
        reader: Any = _library(source) == "pandas" and hasattr(source, "__exit__") and source
        with reader or contextlib.nullcontext():
            for part in source:
                tap(part)
                is_table = is_frame(part) or _is_lazy(part) or hasattr(part, "read_next_batch")
                if not (isinstance(part, Batch) or is_table):
                    raise TypeError(
                        f"Each item of the source must be a frame; got {type(part).__name__}."
                    )
                yield from [part] if isinstance(part, Batch) else frame_slabs(part, wanted)
    else:
        path = isinstance(source, str | os.PathLike)
        raise TypeError(
            f"The data must be a frame, a lazy one, or an iterable of frames; got "
            f"{type(source).__name__}."
            + " Open it first, as with pyarrow.dataset.dataset(path)."
            * path
        )


def _lazy_slabs(source: Any, wanted: list[str], tap: Tap) -> Iterator[Any]:
    """Yields the slabs of a pyarrow, polars, DuckDB or Dask source."""
    if _library(source) == "pyarrow":
        schema = getattr(source, "projected_schema", None) or source.schema
        names = find_names(wanted, schema.names)

        def select(batch: Any) -> Any:
            tap(batch)
            return batch.select(names)

        reader = _arrow_reader(source, names)
        # A reader whose batches may be handed back stays open, so that the rest can follow them.
        is_lent = reader is source and tap is not no_tap
        with contextlib.nullcontext() if is_lent else contextlib.closing(reader):
            yield from _regroup(map(select, reader))
        return
    if _library(source) == "duckdb":
        check_version("duckdb", (2, 0), "another query can silently cut a relation's rows short")
        quoted = (
            '"' + name.replace('"', '""') + '"' for name in find_names(wanted, source.columns)
        )
        reader = source.project(", ".join(quoted)).to_arrow_reader(_LAZY_SLAB)
        with contextlib.closing(reader):
            yield from _regroup(map(_with_ordered_enums, reader))
        return
    frame = _as_narwhals(source)
    chosen = frame.select(find_names(wanted, frame.collect_schema().names())).to_native()
    if _library(chosen) == "polars":
        check_version("polars", (1, 37), "an error in a lazy frame looks like the end of its rows")
        yield from chosen.collect_batches(chunk_size=_LAZY_SLAB)
    elif hasattr(chosen, "partitions"):
        yield from (part.compute() for part in chosen.partitions)
    else:
        raise TypeError(
            f"{type(source).__name__} cannot be read in pieces. Give an iterable of frames."
        )


def _arrow_reader(source: Any, names: list[str]) -> Any:
    """Returns a reader of a pyarrow reader, scanner or dataset, with at least these columns."""
    if hasattr(source, "read_next_batch"):
        return source
    if hasattr(source, "projected_schema"):
        return source.to_reader()
    source = _with_wide_codes(source)
    # pyarrow's threads would read ahead of a slower consumer without bound, and its buffer would
    # hold a whole Parquet file.
    options = getattr(getattr(source, "format", None), "default_fragment_scan_options", None)
    plain = getattr(options, "pre_buffer", False) and not getattr(
        options, "decryption_config", None
    )
    return source.scanner(
        columns=names,
        batch_size=_LAZY_SLAB,
        batch_readahead=0,
        fragment_readahead=0,
        fragment_scan_options=type(options)(pre_buffer=False) if plain else None,  # type: ignore[call-arg]
        use_threads=False,
    ).to_reader()


def _with_wide_codes(dataset: Any) -> Any:
    """Returns a dataset whose dictionaries have 32-bit codes. It took its types from its first
    file, whose codes may be too narrow for the others."""
    arrow, schema = sys.modules["pyarrow"], dataset.schema
    for k, field in enumerate(dataset.schema):
        if arrow.types.is_dictionary(own := field.type) and hasattr(dataset, "files"):
            schema = schema.set(
                k, field.with_type(arrow.dictionary("int32", own.value_type, own.ordered))
            )
    with contextlib.suppress(ValueError):  # pyarrow does not list the files of a filtered one.
        if schema != dataset.schema:
            return type(dataset)(
                list(dataset.get_fragments()), schema, dataset.format, dataset.filesystem
            )
    return dataset


def _with_ordered_enums(batch: Any) -> Any:
    """Marks the dictionaries of a DuckDB batch as ordered, since each is a declared ENUM."""
    columns = [
        c.from_arrays(c.indices, c.dictionary, ordered=True) if hasattr(c, "dictionary") else c
        for c in batch.columns
    ]
    return batch.from_arrays(columns, batch.schema.names)


def _regroup(batches: Iterator[Any]) -> Iterator[Any]:
    """Regroups Arrow record batches of any sizes into tables of `_LAZY_SLAB` rows.

    The last table holds the rows that are left over. It comes even if the source raises, and then
    the error follows it.
    """
    table, rows = require("pyarrow", "examples").Table, 0
    waiting: list[Any] = []
    while True:
        try:
            waiting.append(next(batches))
        except StopIteration:
            break
        except BaseException as error:
            try:
                yield from [table.from_batches(waiting)] if rows else []
            finally:
                raise error
        rows += len(waiting[-1])
        while rows >= _LAZY_SLAB:
            whole = table.from_batches(waiting)
            yield whole.slice(0, _LAZY_SLAB)
            waiting, rows = whole.slice(_LAZY_SLAB).to_batches(), rows - _LAZY_SLAB
    if rows:
        yield table.from_batches(waiting)
