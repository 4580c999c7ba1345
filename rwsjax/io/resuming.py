"""Whether a source repeats the batches that a checkpoint holds, and the kept rows among them."""

import zlib
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ..data.batch import Batch, given
from ..engine import counts
from ..engine.state import Fit, State, open_state
from ..estimation.sample import BOOKKEEPING
from ..numerics.floats import real
from .checkpoint import Stored
from .records import named_sums

TELLING = 64
"""Two sources that agree through this many changes from one value to the next are the same one.
Fewer can agree by chance: think of empty polls, or of a few zeros and ones."""


class Trail(NamedTuple):
    """How many of a source's batches a state holds, and a running checksum of them all.

    `marks` has that checksum as it stood after 1, 2, 4, ... batches, so that another source is
    found out early.
    """

    precision: str
    batches: int = 0
    checksum: int = 0
    marks: tuple[int, ...] = ()

    def after(self, batch: Batch) -> "Trail":
        checksum, batches = self.checksum, self.batches + 1
        for name, values in given(batch).items():
            checksum = zlib.crc32(f"{name}{values.shape}".encode(), checksum)
            checksum = zlib.crc32(np.ascontiguousarray(values, self.precision).data, checksum)
        marks = (*self.marks, checksum) if batches.bit_count() == 1 else self.marks
        return Trail(self.precision, batches, checksum, marks)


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
        notes = header.get("stream", {})
        trail = Trail(notes.get("precision", real().name), int(notes.get("batches", 0)))
        if "first" in notes:
            return Record(trail, ends=(notes["first"], notes["last"]))
        trail = trail._replace(
            checksum=notes.get("checksum", 0), marks=tuple(notes.get("marks", ()))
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


def fingerprint(fit: Fit) -> int:
    """Returns a checksum of the counts and sums, which are the same with or without the kept
    rows."""
    checksum = zlib.crc32(counts.to_integers(fit.counts).tobytes())
    sums = named_sums(fit)
    leaves = [fit.stats.centre, *(sums[name] for name in sorted(sums)), fit.size.rows]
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
        earlier = _rows_by_position(open_state(start)[1])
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
        if entries and not isinstance(batch, Batch):
            batch = model.encoder.batch_of(batch)
        if index is None or index.max() >= len(batch.y):
            return
        fields = {k: np.asarray(v)[index].reshape(len(index), -1) for k, v in given(batch).items()}
        if model.layout.x_shape is None and not model.layout.free_form:
            fields.pop("x", None)
        ones = np.ones((len(index), 1))
        parts = [fields.get("weight", ones), ones, fields.get("offset", 0 * ones)]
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


def _rows_by_position(fit: Fit) -> dict[tuple[int, ...], np.ndarray]:
    sample = jax.device_get(fit.sample)
    rows = sample.table[: int(sample.filled), len(BOOKKEEPING) :]
    return dict(zip(map(tuple, sample.position.tolist()), rows, strict=False))
