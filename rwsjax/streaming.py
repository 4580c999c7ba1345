"""Folding an iterable of batches, with progress and checkpoints."""

import glob
import itertools
import time
import zlib
from collections.abc import Iterable, Iterator, Sized
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .checkpoint import PathLike, read, write
from .core.batch import Batch, check_batch, given
from .core.state import State, on_host
from .extras import require
from .verbs import update

_IN_FLIGHT = 16
"""How many batches may wait in JAX's queue, so that a fast source cannot fill the memory."""


class _Position(NamedTuple):
    """How many of the source's batches a state holds, with checksums of the first and last."""

    batches: int = 0
    first: int | None = None
    last: int | None = None


def stream(
    state: State,
    source: Iterable[Batch],
    *,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    every: float = 10.0,
) -> State:
    """The state after every batch of an iterable. The batches may have any sizes.

    Args:
        progress: whether to show a tqdm bar. By default, on a terminal if tqdm is installed.
        checkpoint: a file to save to periodically, at the end, and if the source raises or the
            user interrupts. If it exists, the run resumes from it: the source must start again
            from its beginning, and the batches already learned are skipped. To go on with a
            source that does not repeat, pass `load(checkpoint)` as the state.
        every: the seconds between checkpoints.

    >>> source = (rws.Batch(y=np.arange(n)) for n in (3, 50, 7))
    >>> rws.stream(rws.parametric(rws.equations.mean()), source)
    <rwsjax.State parametric(mean()): 60 rows, 3 batches>
    """
    on_host(state, "stream")
    if isinstance(source, Batch) or not isinstance(source, Iterable):
        raise TypeError("source must be an iterable of Batch. For rwsjax.batches(...), use replay.")
    if not every >= 0:
        raise ValueError(f"every must be a number of seconds, at least 0; got {every}.")
    total, batches = len(source) if isinstance(source, Sized) else None, _checked(source)
    now = (state, _Position())
    if checkpoint is not None and Path(checkpoint).exists():
        now, batches = _resume(state, batches, Path(checkpoint))

    def store() -> float:
        if checkpoint is not None:
            write(now[0], checkpoint, {"stream": now[1]._asdict()})
        return time.monotonic()

    # A path that cannot be written should fail now, not after hours.
    saved, bar = store(), _progress_bar(progress, total, now[1].batches)
    try:
        for batch in batches:
            state, at = now
            mark = None if checkpoint is None else _checksum(batch)
            # One assignment, so that an interrupt cannot part the state from its position.
            now = (
                update(state, batch),
                _Position(at.batches + 1, at.first if at.batches else mark, mark),
            )
            if at.batches % _IN_FLIGHT == 0:
                jax.block_until_ready(state)
            if time.monotonic() - saved >= every:
                saved = store()
            if bar is not None:
                bar.update()
    finally:
        store()
        if bar is not None:
            bar.close()
    return now[0]


def _checked(source: Iterable[Batch]) -> Iterator[Batch]:
    for batch in source:
        check_batch("each item of source", batch, 1)
        yield batch


def _checksum(batch: Batch) -> int:
    checksum = 0
    for values in given(batch).values():
        checksum = zlib.crc32(np.asarray(values, np.float32).tobytes(), checksum)
    return checksum


def _resume(
    state: State, batches: Iterator[Batch], path: Path
) -> tuple[tuple[State, _Position], Iterator[Batch]]:
    """The checkpoint's state and position, and the batches that it has not seen."""
    stored, header = read(path, state)
    for draft in path.parent.glob(f".{glob.escape(path.name)}.????????.tmp"):
        draft.unlink(missing_ok=True)
    at, head = _Position(**header.get("stream", {})), list(itertools.islice(batches, 1))
    batches = itertools.chain(head, batches)
    if not head:
        return (stored, at), batches
    if at.batches and _checksum(head[0]) == at.first:
        last = next(itertools.islice(batches, at.batches - 1, None), None)
        if last is not None and _checksum(last) == at.last:
            return (stored, at), batches
    elif all(map(np.array_equal, jax.tree.leaves(stored), jax.tree.leaves(state))):
        return (stored, _Position()), batches
    raise ValueError(
        f"The checkpoint {path} was not made from this state and source (it stands at batch "
        f"{at.batches:,}). To resume, give the same batches in the same order. To add new data, "
        "pass rwsjax.load(checkpoint) as the state. To start again, delete the file."
    )


def _progress_bar(wanted: bool | None, total: int | None, done: int) -> Any:
    if wanted is False:
        return None
    try:
        tqdm = require("tqdm.auto", "progress").tqdm
    except ImportError:
        if wanted:
            raise
        return None
    return tqdm(total=total, initial=done, unit="batch", disable=False if wanted else None)
