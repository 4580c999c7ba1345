"""Folding an iterable of batches, with progress and checkpoints."""

import contextlib
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence, Sized
from pathlib import Path
from typing import Any

from ..backend.floats import real
from ..engine import counts
from ..engine.hosting import hosted_for_formulas
from ..engine.state import State, open_concrete, open_state
from ..extras import require
from ..formulas.model import codebook_of
from ..formulas.parts import split_source
from ..formulas.sources import can_repeat, row_count
from ..rows.batch import Batch, check_batch
from ..rows.warning import warn
from .archive import PathLike, remove_drafts
from .checkpoint import Stored, read, write
from .resuming import Match, Record, Recovery, Trail, fingerprint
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
        resume: True if the source starts again from its beginning, so that the batches already
            learned are skipped. False if every batch is new, as from a queue. By default the
            batches are compared with the checkpoint's: repeats are skipped, and a source that
            differs is added with a warning. A query needs ORDER BY to be resumed.

    >>> source = (rws.Batch(y=np.arange(n)) for n in (3, 50, 7))
    >>> rws.stream(rws.parametric(rws.equations.mean()), source)
    <rwsjax.State parametric(mean()): 60 rows, 3 batches>
    """
    return fold(state, source, progress, checkpoint, every, rows, resume)


def fold(
    state: State,
    source: Any,
    progress: bool | None,
    checkpoint: PathLike | None = None,
    every: float = 10.0,
    rows: bool = False,
    resume: bool | None = None,
    watch: Callable[[Any], None] | None = None,
) -> State:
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
            write(run.state, checkpoint, "rows" if rows else "positions", run.record.notes())
        return run

    now = Run.of(state)
    if frames:
        items = split_source(source, lambda: now.model)
        total, listed = row_count(source), can_repeat(source)
    else:
        items, listed = _check_each(source), isinstance(source, Sequence)
        total = len(source) if isinstance(source, Sized) else None
    with contextlib.closing(items):
        batches = items if watch is None else _watch_each(items, watch)
        if checkpoint is not None and Path(checkpoint).exists():
            restart = _Restart(state, checkpoint, resume, listed)
            if codebook_of(restart.stored.model):
                # Its codebook says how to read the frames.
                now = Run.of(restart.stored.state())
            now, batches = restart.run(batches, store)
        elif checkpoint is not None:
            now = Run.of(state, Record(Trail(real().name), (fingerprint(model, fit),)))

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
    return now.state


def fold_items(state: State, items: Iterator[Any], progress: bool | None, rows: int) -> State:
    """Returns a formula's state after some parts of a source, which have so many rows in all."""
    run, bar = Run.of(state), _progress_bar(progress, rows, 0, "row")
    with contextlib.nullcontext() if bar is None else bar:
        for item in items:
            run = run.add(item)
            if bar is not None:
                bar.update(len(item.y))
    return run.state


def _watch_each(items: Iterator[Any], watch: Callable[[Any], None]) -> Iterator[Any]:
    for item in items:
        watch(item)
        yield item


def _check_each(source: Iterable[Batch]) -> Generator[Batch]:
    for batch in source:
        check_batch("each item of source", batch, 1)
        yield batch


class _Restart:
    """Going on from a checkpoint: from which state, and after which of the source's batches."""

    def __init__(self, state: State, path: PathLike, resume: bool | None, listed: bool) -> None:
        self.state, self.path, self.resume, self.listed = state, path, resume, listed
        self.stored: Stored = read(path, state)
        self.record = Record.of(self.stored.header)
        remove_drafts(path)

        (model, given), held = open_state(state), self.stored.fit
        own = fingerprint(model, given)
        ahead = counts.to_integers(given.counts) - counts.to_integers(held.counts)
        self.is_stored = own == fingerprint(self.stored.model, held)
        is_start = own in self.record.starts
        if self.record.ends is not None:
            is_start = ahead[counts.NAMES.index("batches")] == -self.record.trail.batches
        # Such as the checkpoint's state, loaded and made to forget.
        self.is_later = resume is False and not is_start and bool((ahead >= 0).all())
        if not (self.is_stored or is_start or self.is_later):
            raise self._refusal("the run began from another state")
        self.starts = self.record.starts or (own,)

    def run(self, items: Iterator[Any], store: Callable[[Run], Run]) -> tuple[Run, Iterator[Any]]:
        """Reads until it is clear whether the source repeats. Returns the run to go on with, and
        the items that it has yet to take. No new row is left out of both."""
        base = self.state if self.is_stored or self.is_later else self.stored.state()
        starts = (self.starts[0], fingerprint(*open_state(base)))
        anew = Run.of(base, Record(Trail(real().name), starts))
        if self.resume is False or not self.record.trail.batches:
            return anew, items

        # Until the source is known to repeat, its batches are learned as if they were new.
        match = Match(self.record, Recovery(self.stored, self.state, self.record.trail.batches))
        repeats, any_rows = bool(self.resume), False
        try:
            for item in items:
                match.take(item)
                repeats, any_rows = repeats or match.is_telling, any_rows or len(item.y) > 0
                anew = anew if repeats else anew.add(item)
                if match.is_over:
                    break
        except BaseException:
            if any_rows and not (repeats or self.listed):
                store(anew)
                self._warn("could not all be compared with those in")
            raise

        if not (any_rows or match.is_over):
            return Run.of(base), items  # The source had no rows. The file stays as it is.
        # A queue's batch may begin like the checkpoint's last by chance.
        rerun = not self.is_stored and (self.listed or not match.seen.cuts)
        if match.is_whole and (repeats or rerun):
            found = match.recovery.state()
            own = self.is_stored and _count_kept(self.state) > _count_kept(found)
            run = Run.of(self.state if own else found, Record(match.seen, self.starts))
            return run, match.rest(items)
        if repeats or (self.listed and not self.is_stored):
            batches = match.seen.batches
            raise self._refusal(f"the source differs within its first {batches:,} batches")
        # A warning may be set to raise, so rows that cannot be read again are saved first.
        anew = store(anew) if any_rows and not self.listed else anew
        self._warn("equal those in" if match.is_whole else "are not those that made")
        return anew, items

    def _warn(self, relation: str) -> None:
        warn(
            f"The source's batches {relation} the checkpoint {self.path}. They are added to it as "
            "new, so any rows that it already holds now count twice. Pass resume=False to say that "
            "they are new, or resume=True if the source starts again from its beginning. A query "
            "then needs ORDER BY, to give its rows in the same order.",
            UserWarning,
        )

    def _refusal(self, reason: str) -> ValueError:
        """Returns the error for a checkpoint that cannot be resumed, with the ways to go on."""
        return ValueError(
            f"The checkpoint {self.path} was not made from this state and source: {reason}. It "
            f"stands at batch {self.record.trail.batches:,}. To resume, give the same state, and "
            "the same batches in the same order: a query needs ORDER BY. To add new data, pass "
            "rwsjax.load(checkpoint) as the state, with resume=False. To start again, delete the "
            "file."
        )


def _count_kept(state: State) -> int:
    sample = open_state(state)[1].sample
    return 0 if sample is None else int(sample.filled)


def _progress_bar(wanted: bool | None, total: int | None, done: int, unit: str) -> Any:
    """Returns a tqdm bar, or None if it is unwanted, or is not installed and was not asked for."""
    if wanted is False:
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
