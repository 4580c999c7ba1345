"""Folding an iterable of batches, with progress and checkpoints."""

import contextlib
import sys
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence, Sized
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..engine.hosting import hosted_for_formulas
from ..engine.state import State, open_concrete
from ..extras import require
from ..formulas.model import codebook_of
from ..formulas.parts import split_source
from ..formulas.sources import can_repeat, no_tap, row_count
from ..rows.batch import Batch, check_batch
from .archive import PathLike
from .checkpoint import write
from .restart import Restart
from .resuming import Record, fingerprint
from .runs import Run


@hosted_for_formulas
def stream(
    state: State,
    source: Any,
    *,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    every: float = 10.0,
    rows: bool = False,
    resume: bool | None = None,
) -> State:
    """Returns the state after every batch of an iterable. The batches may have any sizes.

    A formula's state takes a frame, an iterable of frames, or a lazy source: a polars LazyFrame, a
    pyarrow dataset or a DuckDB relation. Those are read in pieces, and only the columns needed.

    Args:
        progress: whether to show a tqdm bar. By default, on a terminal if tqdm is installed.
        checkpoint: a file to save to periodically, at the end, and if the source raises or the
            user interrupts. If it exists, the run goes on from it. `state` must then be the one
            that the run began from, or the checkpoint's own.
        every: the seconds between checkpoints.
        rows: whether the checkpoint holds the kept rows. Without them it holds their positions,
            which are enough to resume a source that starts again.
        resume: True if the source starts again from its beginning, so that the rows already
            learned are skipped, however they are cut into batches. False if every row is new, as
            from a queue. By default a source that plainly repeats the checkpoint's rows is resumed.
            Any other raises a ValueError, whose `batches` lists what was taken from an iterator. A
            query needs ORDER BY to be resumed.

    >>> source = (rws.Batch(y=np.arange(n)) for n in (3, 50, 7))
    >>> rws.stream(rws.parametric(rws.equations.mean()), source)
    <rwsjax.State parametric(mean()): 60 rows, 3 batches>
    """
    return fold(state, source, progress, checkpoint, every, rows, resume).state


def fold(
    state: State,
    source: Any,
    progress: bool | None,
    checkpoint: PathLike | None = None,
    every: float = 10.0,
    rows: bool = False,
    resume: bool | None = None,
    watch: Callable[[Any], None] | None = None,
) -> Run:
    """Does the work of `stream`, and shows `watch` each item of the source, skipped or not."""
    model, fit = open_concrete(state, "stream")
    frames = model.encoder is not None
    if isinstance(source, Batch) or not (frames or isinstance(source, Iterable)):
        raise TypeError("source must be an iterable of Batch. For rwsjax.batches(...), use replay.")
    if not every >= 0:
        raise ValueError(f"every must be a number of seconds, at least 0; got {every}.")
    if resume not in (None, True, False):
        raise ValueError(f"resume must be True, False or None; got {resume!r}.")

    def store(run: Run) -> Run:
        run = run.flush()
        if checkpoint is not None and run.record is not None:
            write(
                run.state,
                checkpoint,
                "rows" if rows else "positions",
                run.record.notes(),
                run.record.firsts,
            )
        return run

    now, restart = Run.of(state), None
    if checkpoint is not None and Path(checkpoint).exists():
        listed = can_repeat(source) if frames else isinstance(source, Sequence)
        restart = Restart(state, checkpoint, resume, listed)
    tap = restart.hold if restart else no_tap
    if frames:
        items, total = split_source(source, lambda: now.model, tap), row_count(source)
    else:
        items = _check_each(_watch_each(iter(source), tap))
        total = len(source) if isinstance(source, Sized) else None
    with contextlib.closing(items):
        batches = items if watch is None else _watch_each(items, watch)
        if restart:
            if codebook_of(restart.stored.model):  # That says how to read the frames.
                now = replace(now, model=restart.stored.model)
            now, batches = restart.run(batches)
        elif checkpoint is not None:
            now = Run.of(state, Record.new(fingerprint(model, fit)))

        # A path that cannot be written should fail now, not after hours.
        now, saved = store(now), time.monotonic()
        done, copies = now.record.trail.batches if now.record else 0, 1
        if frames:
            copies += now.model.encoder.specification.failures is not None
            bar = _progress_bar(progress, None if done else total, 0, "row")
        else:
            bar = _progress_bar(progress, total, done, "batch")
        try:
            for batch in batches:
                now = now.add(batch)
                if checkpoint is not None and time.monotonic() - saved >= every:
                    now, saved = store(now), time.monotonic()
                if bar is not None:
                    bar.update(len(batch.y) // copies if frames else 1)
        finally:
            now = store(now)
            if bar is not None:
                bar.close()
    return now


def fold_items(state: State, items: Iterator[Any], progress: bool | None, rows: int) -> State:
    """Returns a formula's state after some parts of a source, which have so many rows in all."""
    run, bar = Run.of(state), _progress_bar(progress, rows, 0, "row")
    with contextlib.nullcontext() if bar is None else bar:
        for item in items:
            run = run.add(item)
            if bar is not None:
                bar.update(len(item.y))
    return run.flush().state


def _watch_each(items: Iterator[Any], watch: Callable[[Any], None]) -> Iterator[Any]:
    for item in items:
        watch(item)
        yield item


def _check_each(source: Iterable[Batch]) -> Generator[Batch]:
    for batch in source:
        check_batch("each item of source", batch, 1)
        yield batch


def _progress_bar(wanted: bool | None, total: int | None, done: int, unit: str) -> Any:
    """Returns a tqdm bar, or None if it is unwanted, or is not installed and was not asked for."""
    if wanted is False or sys.stderr is None:
        return None
    try:
        tqdm = require("tqdm.auto", "progress").tqdm
    except ImportError:
        if wanted:
            raise
        return None
    return tqdm(
        total=total,
        initial=done,
        unit=unit,
        unit_scale=unit == "row",
        disable=False if wanted else None,
    )
