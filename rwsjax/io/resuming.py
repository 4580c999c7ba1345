"""Whether a source repeats the rows that a checkpoint holds, and the kept rows among them."""

import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ..backend.floats import real
from ..engine import counts
from ..engine.binding import bind
from ..engine.pool import BOOKKEEPING
from ..engine.screen import share_left
from ..engine.state import Fit, Model, State, open_state
from ..formulas.model import codebook_of
from ..formulas.parts import Part
from ..rows.batch import Batch, given
from .checkpoint import Stored
from .old_trails import OldTrail
from .records import named_sums
from .trails import Trail, as_bits

TELLING = 64
"""Two sources that agree through this many changes from one value to the next are the same one.
Fewer can agree by chance: think of empty polls, or of a few zeros and ones."""


class Record(NamedTuple):
    """What a checkpoint says of its run."""

    trail: Trail
    starts: tuple[int, ...]
    """Fingerprints of the states that its calls began from: the first, and the latest."""
    firsts: dict[int, int]
    """The row of the source with which each batch began, by the state's count of batches before it.
    The records of a run share this, and it loses the batches that have no kept row."""

    @staticmethod
    def new(*starts: int) -> "Record":
        return Record(Trail(real().name), starts, {})

    def after(self, item: Part | Batch) -> "Record":
        return self._replace(trail=self.trail.after(as_bits(item, self.trail.precision)))

    def notes(self) -> dict[str, Any]:
        return {"stream": self.trail._asdict() | {"starts": self.starts}}


def trail_in(header: dict[str, Any]) -> Trail | OldTrail:
    """Returns the trail that a file's header has, which is empty if `stream` did not write it."""
    notes = header.get("stream", {})
    if "length" not in notes:
        return OldTrail(notes, real().name) if notes.get("batches") else Trail(real().name)
    return Trail(*(notes[name] for name in Trail._fields))._replace(marks=tuple(notes["marks"]))


def fingerprint(model: Model, fit: Fit) -> int:
    """Returns a checksum of the counts and sums, which are the same with or without the kept
    rows."""
    checksum = zlib.crc32(counts.to_integers(fit.counts).tobytes())
    sums = named_sums(model, fit)
    leaves = [*(sums[name] for name in sorted(sums)), fit.size.rows]
    with np.errstate(over="ignore"):
        for leaf in leaves:
            checksum = zlib.crc32(np.asarray(leaf).astype(np.float32).tobytes(), checksum)
    return checksum


class Recovery:
    """Puts the kept rows back in a checkpoint that has only their positions."""

    def __init__(self, stored: Stored, start: State, skipped: int) -> None:
        self._stored, sample = stored, stored.fit.sample
        self._entries = self._batch = self._index = self._row = np.zeros(0, int)
        self.firsts: dict[int, int] = {}
        """See `Record.firsts`."""
        self._before = int(counts.low_word(stored.fit.counts, "batches")) - skipped
        if stored.held != "positions" or sample is None:
            return
        self._table, position = np.array(sample.table), np.asarray(sample.position)
        model, fit = open_state(start)
        then, now = (book and book.clock for book in map(codebook_of, (model, stored.model)))
        earlier = _rows_by_position(fit, then.share_at(now) if then and now else 1.0)
        wanted = []
        for entry, (batch, index) in enumerate(position[: int(sample.filled)].tolist()):
            in_source = batch in stored.firsts or (batch - self._before) % counts.WORD < skipped
            if not in_source and (batch, index) in earlier:
                self._table[entry, len(BOOKKEEPING) :] = earlier[batch, index]
            else:
                wanted.append(entry)
        self._entries = np.array(wanted, int)
        self._batch, self._index = position[self._entries].T.astype(int)
        self._row = np.full(len(wanted), -1)
        for batch, first in stored.firsts.items():
            self._locate(batch, first)

    def _locate(self, batch: int, first: int) -> None:
        own = self._batch == batch
        self._row[own], self.firsts[batch] = first + self._index[own], first

    def offer(self, before: Trail, piece: Any) -> None:
        """Takes what is wanted from the rows of the source that follow those `before`."""
        model = self._stored.model
        if self._stored.header["version"] <= 4:  # The source is cut as it was then.
            self._locate((self._before + before.batches) % counts.WORD, before.length)
        found = np.flatnonzero(
            (before.length <= self._row) & (self._row < before.length + len(piece.y))
        )
        if not len(found):
            return
        batch = piece if isinstance(piece, Batch) else model.encoder.batch_of(piece.values)
        batch, index = bind(model.layout, batch)[1], self._row[found] - before.length
        fields = {k: np.asarray(v)[index].reshape(len(index), -1) for k, v in given(batch).items()}
        if model.layout.x_shape is None and not model.layout.free_form:
            fields.pop("x", None)
        ones, clock = np.ones((len(index), 1)), model.layout.clock
        share = ones if clock is None else np.asarray(share_left(clock, fields.get("time")))
        parts = [fields.get("weight", ones) * share, share, fields.get("offset", 0 * ones)]
        parts.append(fields.get("frequency", ones))
        rows = np.concatenate(
            parts + [fields[k] for k in ("y", "x", "z", "extra") if k in fields], 1
        )
        if (end := len(BOOKKEEPING) + rows.shape[1]) <= self._table.shape[1]:
            self._table[self._entries[found], len(BOOKKEEPING) : end] = rows
            self._entries[found] = -1

    def state(self) -> State | None:
        """Returns the state with its kept rows, or None if the file and the source lack some."""
        stored, sample = self._stored, self._stored.fit.sample
        if stored.held == "positions" and (self._entries < 0).all() and sample is not None:
            sample = replace(sample, table=self._table)  # type: ignore[arg-type]
            stored = stored._replace(fit=replace(stored.fit, sample=sample), held="rows")
        return stored.state() if stored.held == "rows" else None


class Match:
    """Compares the start of a source with a checkpoint's trail, one item at a time."""

    def __init__(self, trail: Trail | OldTrail, recovery: Recovery) -> None:
        self._trail, self._recovery, self.seen = trail, recovery, Trail(trail.precision)
        self._agrees: bool | None = None
        self._left: Any = None
        self._changes, self._last = 0, np.zeros((0, 0), np.int64)
        self.is_telling = False
        """Whether the two have agreed for too long for that to be chance."""

    @property
    def is_whole(self) -> bool:
        """Whether the source has given all the checkpoint's rows."""
        return self._trail.is_reached_by(self.seen) and self._agrees is not False

    @property
    def is_over(self) -> bool:
        return self._agrees is False or self._trail.is_reached_by(self.seen)

    @property
    def ends_with_a_batch(self) -> bool:
        return self._left is None

    def take(self, item: Any) -> None:
        """Compares as much of an item as the checkpoint may hold."""
        self._left = item
        while self._left is not None and not self.is_over:
            piece, self._left = self._trail.next_piece(before := self.seen, self._left)
            self._recovery.offer(before, piece)
            self.seen = before.after(table := as_bits(piece, before.precision))
            self._agrees = self._trail.agrees(before, self.seen)
            if not self.is_telling:
                self._count_changes(table)
                self.is_telling = bool(self._agrees) and self._changes >= TELLING

    def _count_changes(self, table: np.ndarray) -> None:
        if self._last.shape[1] == table.shape[1]:
            table = np.concatenate([self._last, table])
        self._changes += int(np.count_nonzero(table[1:] != table[:-1]))
        self._last = table[-1:]

    def rest(self, items: Iterator[Any]) -> Iterator[Any]:
        """Yields what follows the checkpoint's rows, given the source's later `items`."""
        item, empty = self._left or next(items, None), self._trail.batches - self.seen.batches
        while item is not None and empty > 0 and not len(item.y):
            item, empty = next(items, None), empty - 1
        if item is not None:
            # The checkpoint has no room for any rows that the slab has gained since.
            yield item._replace(foreseen=False) if isinstance(item, Part) else item
            yield from items


def _rows_by_position(fit: Fit, share: float) -> dict[tuple[int, ...], np.ndarray]:
    """Returns the kept rows, with this share of their weight left."""
    sample = jax.device_get(fit.sample.scale(share) if share < 1 else fit.sample)  # type: ignore[union-attr, arg-type]
    rows = sample.table[: int(sample.filled), len(BOOKKEEPING) :]
    return dict(zip(map(tuple, sample.position.tolist()), rows, strict=False))
