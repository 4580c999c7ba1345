"""The checkpoints of formats 1 to 4, which knew a source by its batches and not by its rows."""

import zlib
from typing import Any

import numpy as np

from ..formulas.columns import Column
from ..formulas.hashes import HASHES
from ..formulas.labels import name_of
from ..formulas.parts import Part
from ..rows.batch import Batch, given
from .trails import Trail, split


class OldTrail:
    """Stands in for the `Trail` of such a file. Its checksum follows the pieces that it gives."""

    def __init__(self, notes: dict[str, Any], precision: str) -> None:
        self.precision, self.batches = notes.get("precision", precision), int(notes["batches"])
        self._notes, self._checksum, self._last = notes, 0, 0
        last = self.batches, notes.get("rows", 0), notes.get("checksum")
        self._cuts = {cut[0]: cut[1:] for cut in (*notes.get("cuts", ()), last)}

    def _after(self, piece: Any) -> int:
        checksum = self._checksum
        for name, values in _numbers(piece).items():
            checksum = zlib.crc32(f"{name}{values.shape}".encode(), checksum)
            checksum = zlib.crc32(np.ascontiguousarray(values, self.precision).data, checksum)
        return checksum

    def next_piece(self, seen: Trail, item: Any) -> tuple[Any, Any]:
        """Cuts an item where the source once ended, if it has grown since."""
        rows, checksum = self._cuts.get(seen.batches + 1, (0, None))
        piece, rest = split(item, rows) if 0 < rows < len(item.y) else (item, None)
        if rest is not None and self._after(piece) != checksum:
            piece, rest = item, None
        self._checksum, self._last = self._after(piece), 0
        for values in _numbers(piece).values() if "first" in self._notes else ():
            self._last = zlib.crc32(np.asarray(values, np.float32).tobytes(), self._last)
        return piece, rest

    def is_reached_by(self, seen: Trail) -> bool:
        return seen.batches == self.batches

    def agrees(self, before: Trail, seen: Trail) -> bool | None:
        notes, last = self._notes, self.is_reached_by(seen)
        if "first" in notes:  # Format 1 has only the checksums of its first and last batches.
            checked = last or seen.batches == 1
            return self._last == notes["last" if last else "first"] if checked else None
        if last or seen.batches.bit_count() == 1:
            mark = notes["checksum"] if last else notes["marks"][seen.batches.bit_length() - 1]
            return bool(self._checksum == mark)
        return None


def _numbers(item: Part | Batch) -> dict[str, np.ndarray]:
    """Returns the arrays of which such a checksum was taken."""
    if isinstance(item, Batch):
        return given(item)

    def numbers(column: Column) -> np.ndarray:
        column = column.as_labels() if column.kind == "key" else column
        if column.labels is None:
            return column.values
        table = np.full(len(column.labels) + 1, np.nan)
        for code in column.present():
            table[code] = zlib.crc32(name_of(column.labels[code]).encode(errors="replace")) % HASHES
        return table[column.values]

    y, _, *others, _, _ = item.values
    columns = [*map(numbers, item.values.columns), *(a for a in others if a is not None)]
    x, largest = np.stack([y, *columns], 1), np.finfo(np.float32).max
    return {"y": y.clip(-largest, largest), "x": x.clip(-largest, largest)}
