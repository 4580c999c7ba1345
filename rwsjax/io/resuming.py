"""Whether a source repeats the batches that a checkpoint holds, and the kept rows among them."""

import itertools
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ..backend.floats import real
from ..engine import counts
from ..engine.pool import BOOKKEEPING
from ..engine.screen import share_left
from ..engine.state import Fit, Model, State, open_state
from ..formulas.hashes import hash_integers
from ..formulas.keys import keys_of
from ..formulas.model import codebook_of
from ..formulas.parts import Part, identify
from ..rows.batch import Batch, given
from .checkpoint import Stored
from .records import named_sums

TELLING = 64
"""Two sources that agree through this many changes from one value to the next are the same one.
Fewer can agree by chance: think of empty polls, or of a few zeros and ones."""


class Trail(NamedTuple):
    """How many of a source's batches a state holds, and a running checksum of them all.

    `marks` has that checksum as it stood after 1, 2, 4, ... batches, so that another source is
    found out early. A source that has grown gives a longer batch where it once ended. `cuts` has
    the number, the rows and the checksum of each batch that was cut from such a one.
    """

    precision: str
    batches: int = 0
    checksum: int = 0
    marks: tuple[int, ...] = ()
    cuts: tuple[tuple[int, int, int], ...] = ()
    rows: int = 0
    """The length of the last batch."""
    ahead: int = 0
    """The number of rows after the last batch for which a formula has already made room."""

    def after(self, item: Part | Batch, batch: Batch) -> "Trail":
        """Returns the trail with one more `item` of the source, which `batch` identifies."""
        checksum, batches = self.checksum, self.batches + 1
        for name, values in given(batch).items():
            checksum = zlib.crc32(f"{name}{values.shape}".encode(), checksum)
            checksum = zlib.crc32(np.ascontiguousarray(values, self.precision).data, checksum)
        marks = (*self.marks, checksum) if batches.bit_count() == 1 else self.marks
        ahead = len(item.slab.y) - len(item.y) if isinstance(item, Part) else 0
        return Trail(self.precision, batches, checksum, marks, self.cuts, len(item.y), ahead)

    @property
    def end(self) -> tuple[int, int, int]:
        """The last batch, as an entry of `cuts`."""
        return self.batches, self.rows, self.checksum


def _split(item: Part | Batch, rows: int) -> tuple[Any, Any]:
    """Returns the first `rows` rows of a source's item, and the rest."""
    if isinstance(item, Part):
        return item.split(rows)
    return jax.tree.map(lambda a: a[:rows], item), jax.tree.map(lambda a: a[rows:], item)


class Contents:
    """A checksum of a source's rows that ignores their order, and how they are cut into batches.

    Values are rounded to float32, since a query's own sums may differ in their last digits.
    """

    def __init__(self) -> None:
        self.checksum = 0

    def add(self, item: Part | Batch) -> None:
        mixed = np.zeros(len(item.y), np.uint64)
        for values in _columns(item) if len(mixed) else ():
            if values.dtype.kind != "i":
                # Adding 0 makes one value of 0 and −0.
                with np.errstate(over="ignore"):
                    values = values.astype(np.float32) + np.float32(0)
                values[np.isnan(values)] = np.nan
            mixed *= np.uint64(0x9E3779B97F4A7C15)
            mixed += values.view(f"u{values.itemsize}")
        self.checksum += int(hash_integers(mixed).sum())


def _columns(item: Part | Batch) -> Iterator[np.ndarray]:
    """Yields an item's columns as floats, and its factors as keys."""
    if isinstance(item, Batch):
        for values in given(item).values():
            yield from np.asarray(values, float).reshape(len(values), -1).T
        return
    y, _, *others, _, _ = item.values
    yield from (values for values in (y, *others) if values is not None)
    for column in item.values.columns:
        yield column.values if column.labels is None and column.kind != "key" else keys_of(column)


class Record(NamedTuple):
    """What a checkpoint says of its run.

    `starts` are fingerprints of the states that its calls began from: the first, and the latest.
    Format 1 has none, and only the float32 checksums of the first and the last batch: `ends`.
    """

    trail: Trail
    starts: tuple[int, ...] = ()
    ends: tuple[int, int] | None = None

    @staticmethod
    def of(header: dict[str, Any]) -> "Record":
        """Reads the record of a stream from a file's header."""
        notes = header.get("stream", {})
        trail = Trail(notes.get("precision", real().name), int(notes.get("batches", 0)))
        if "first" in notes:
            return Record(trail, ends=(notes["first"], notes["last"]))
        trail = trail._replace(
            checksum=notes.get("checksum", 0),
            marks=tuple(notes.get("marks", ())),
            cuts=tuple(map(tuple, notes.get("cuts", ()))),
            rows=notes.get("rows", 0),
            ahead=notes.get("ahead", 0),
        )
        return Record(trail, tuple(notes.get("starts", ())))

    def notes(self) -> dict[str, Any]:
        return {"stream": self.trail._asdict() | {"starts": self.starts}}

    def agrees(self, seen: Trail, batch: Batch) -> bool | None:
        """Tells whether the batches seen, up to this one, are the record's, or None if unclear."""
        last = seen.batches == self.trail.batches
        if self.ends is not None:
            checksum = 0
            for values in given(batch).values():
                checksum = zlib.crc32(np.asarray(values, np.float32).tobytes(), checksum)
            return checksum == self.ends[last] if last or seen.batches == 1 else None
        if last:
            return seen.checksum == self.trail.checksum
        if seen.batches.bit_count() == 1:
            return seen.marks == self.trail.marks[: len(seen.marks)]
        return None


class Variety:
    """Counts the changes from one value to the next, in each column of a source."""

    def __init__(self, precision: str) -> None:
        self.changes, self._precision = 0, precision
        self._last: dict[str, np.ndarray] = {}

    def add(self, batch: Batch) -> None:
        for name, values in given(batch).items():
            rows = np.nan_to_num(np.asarray(values, self._precision))
            if name in self._last and self._last[name].shape[1:] == rows.shape[1:]:
                rows = np.concatenate([self._last[name], rows])
            self.changes += int(np.count_nonzero(rows[1:] != rows[:-1]))
            self._last[name] = rows[-1:]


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
        self._wanted: dict[int, list[int]] = {}
        if stored.held != "positions" or sample is None:
            return
        self._table, self._position = np.array(sample.table), np.asarray(sample.position)
        model, fit = open_state(start)
        then, now = (book and book.clock for book in map(codebook_of, (model, stored.model)))
        earlier = _rows_by_position(fit, then.share_at(now) if then and now else 1.0)
        first = int(counts.low_word(stored.fit.counts, "batches")) - skipped
        for entry, (batch, index) in enumerate(self._position[: int(sample.filled)].tolist()):
            number = (batch - first) % counts.WORD
            if number >= skipped and (batch, index) in earlier:
                self._table[entry, len(BOOKKEEPING) :] = earlier[batch, index]
            else:
                self._wanted.setdefault(number, []).append(entry)

    def offer(self, number: int, batch: Any) -> None:
        """Takes what is wanted from the source's batch of this number."""
        entries, model = self._wanted.get(number, []), self._stored.model
        index = self._position[entries, 1] if entries else None
        if entries:
            batch = batch if isinstance(batch, Batch) else model.encoder.batch_of(batch.values)
        if index is None or index.max() >= len(batch.y):
            return
        fields = {k: np.asarray(v)[index].reshape(len(index), -1) for k, v in given(batch).items()}
        if model.layout.x_shape is None and not model.layout.free_form:
            fields.pop("x", None)
        ones, clock = np.ones((len(index), 1)), model.layout.clock
        share = ones if clock is None else np.asarray(share_left(clock, fields.get("time")))
        parts = [fields.get("weight", ones) * share, share, fields.get("offset", 0 * ones)]
        parts.append(fields.get("frequency", ones))
        rows = np.concatenate(parts + [fields[k] for k in "yxz" if k in fields], 1)
        if rows.shape[1] <= self._table.shape[1] - len(BOOKKEEPING):
            self._table[entries, len(BOOKKEEPING) : len(BOOKKEEPING) + rows.shape[1]] = rows
            del self._wanted[number]

    def state(self) -> State:
        """Returns the state, with the kept rows if all were found, and else with none."""
        stored = self._stored
        if stored.held == "positions" and not self._wanted and stored.fit.sample is not None:
            sample = replace(stored.fit.sample, table=self._table)  # type: ignore[arg-type]
            stored = stored._replace(fit=replace(stored.fit, sample=sample), held="rows")
        return stored.state()


class Match:
    """Compares the start of a source with a checkpoint's record, one item at a time."""

    def __init__(self, record: Record, recovery: Recovery) -> None:
        held = record.trail
        self.record, self.recovery, self.seen = record, recovery, Trail(held.precision)
        self._variety = Variety("float32" if record.ends else held.precision)
        self._cuts = {cut[0]: cut for cut in (*held.cuts, held.end)}
        self._agrees: bool | None = None
        self._left: Any = None
        self.is_telling = False
        """Whether the two have agreed for too long for that to be chance."""

    @property
    def is_whole(self) -> bool:
        """Whether the source has given all the checkpoint's batches."""
        return self.seen.batches == self.record.trail.batches and bool(self._agrees)

    @property
    def is_over(self) -> bool:
        return self._agrees is False or self.seen.batches == self.record.trail.batches

    def take(self, item: Any) -> None:
        """Compares an item, in the pieces that earlier runs learned as batches of their own."""
        self._left = item
        while self._left is not None and not self.is_over:
            piece, batch, seen, self._left = self._next_piece(self._left)
            self.recovery.offer(self.seen.batches, piece)
            self.seen, self._agrees = seen, self.record.agrees(seen, batch)
            if not self.is_telling:
                self._variety.add(batch)
                self.is_telling = bool(self._agrees) and self._variety.changes >= TELLING

    def _next_piece(self, item: Any) -> tuple[Any, Batch, Trail, Any]:
        """Returns the next batch, its identity, the trail with it, and the item's rest or None."""
        cut = self._cuts.get(self.seen.batches + 1)
        if cut and 0 < cut[1] < len(item.y):
            head, rest = _split(item, cut[1])
            if (seen := self.seen.after(head, batch := identify(head))).end == cut:
                return head, batch, seen._replace(cuts=(*seen.cuts, cut)), rest
        return item, (batch := identify(item)), self.seen.after(item, batch), None

    def rest(self, items: Iterator[Any]) -> Iterator[Any]:
        """Yields what follows the checkpoint's batches, given the source's later `items`."""
        first = itertools.islice(items, 1) if self._left is None else [self._left]
        for item in first:
            # The checkpoint has no room for rows that the slab has gained since.
            grown = isinstance(item, Part) and self.seen.ahead != self.record.trail.ahead
            yield item._replace(foreseen=False) if grown else item
        yield from items


def _rows_by_position(fit: Fit, share: float) -> dict[tuple[int, ...], np.ndarray]:
    """Returns the kept rows, with this share of their weight left."""
    sample = jax.device_get(fit.sample.scale(share) if share < 1 else fit.sample)  # type: ignore[union-attr, arg-type]
    rows = sample.table[: int(sample.filled), len(BOOKKEEPING) :]
    return dict(zip(map(tuple, sample.position.tolist()), rows, strict=False))
