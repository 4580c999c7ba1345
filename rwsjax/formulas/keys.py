"""The levels of a large term, which are too many to be listed by name.

Each has a *key* of 64 bits. That of a whole number, or of its plain decimal text, is the number.
That of any other label is a hash of its text. Files hold keys, so these rules must never change.
"""

import hashlib
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .columns import Column
from .hashes import LEAST_GROUPS, MOST_GROUPS, hash_integers, mix_bits
from .labels import name_of
from .language.parsing import MAX_COEFFICIENTS
from .levels import Levels

MAX_LEVELS = 2**21

_FNV_START, _FNV_PRIME = np.uint64(0xCBF29CE484222325), np.uint64(0x100000001B3)
_LONGEST_TEXT = 64
"""A longer label is first replaced by its BLAKE2 digest."""

_SLOTS_FOR_A_KEY = 3


def keys_of_labels(labels: Sequence[Any]) -> np.ndarray:
    """Returns the key of each label."""
    kinds = set(map(type, labels))
    if kinds <= {int} and -(2**63) <= min(labels, default=0) <= max(labels, default=0) < 2**63:
        return np.array(labels, np.int64)
    names = labels if kinds <= {str} else list(map(name_of, labels))
    if max(map(len, names)) > _LONGEST_TEXT:
        names = [_digest(name) if len(name) > _LONGEST_TEXT else name for name in names]
    text = np.array(names, str)
    keys = np.full(len(text), _FNV_START)
    for letters in np.ascontiguousarray(text.view(np.uint32).reshape(len(text), -1).T):
        keys = np.where(letters > 0, (keys ^ letters) * _FNV_PRIME, keys)
    keys = keys.view(np.int64)
    for k in np.flatnonzero(np.strings.isdecimal(np.strings.replace(text, "-", "", 1))).tolist():
        if "-" not in (name := names[k])[1:] and str(value := int(name)) == name:
            keys[k] = value if -(2**63) <= value < 2**63 else keys[k]
    return keys


def _digest(name: str) -> str:
    return hashlib.blake2b(name.encode(errors="surrogatepass"), digest_size=16).hexdigest()


def keys_of(column: Column) -> np.ndarray:
    """Returns each row's key, and 0 where it is missing. The column has labels, or integers."""
    if column.labels is None:
        return column.values.astype(np.int64, copy=False)
    table, present = np.zeros(len(column.labels) + 1, np.int64), column.present()
    every = len(present) == len(column.labels)
    table[present] = keys_of_labels(
        column.labels if every else [column.labels[code] for code in present.tolist()]
    )
    return table[column.values]


def row_keys(columns: Sequence[Column], rows: int) -> np.ndarray:
    """Returns 52 bits of each row's combination of keys, as a float, or NaN where one is
    missing."""
    mixed, missing = np.zeros(rows, np.uint64), np.zeros(rows, bool)
    for column in columns:
        whole = column.labels is None and column.values.dtype.kind == "i"
        mixed = mix_bits(
            mixed + keys_of(column if whole else column.as_labels()).view(np.uint64) + _FNV_START
        )
        missing |= column.missing
    return np.where(missing, np.nan, mixed >> np.uint64(12))


class KeyTable:
    """Distinct keys in the order of their codes, each with the hash of its cluster and the bits of
    its anchors, which `anchors.py` describes.

    A hash table finds them by linear probing, for all the rows of a batch at once.
    """

    def __init__(self, rows: np.ndarray | None = None) -> None:
        self.rows = np.zeros((0, 2), np.int64) if rows is None else rows
        self._last: Any = None, None
        """The last keys that `extend` was given, and their codes, which are asked for next."""

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def keys(self) -> np.ndarray:
        return self.rows[:, 0]

    @property
    def clusters(self) -> np.ndarray:
        return self.rows[:, 1]

    @property
    def anchors(self) -> np.ndarray:
        return self.rows[:, 2:].view(np.float64)

    @cached_property
    def _slots(self) -> np.ndarray:
        """The code in each slot, or −1."""
        return self._fill_slots(
            np.full(1 << (_SLOTS_FOR_A_KEY * len(self)).bit_length(), -1, np.int32), 0
        )

    def _fill_slots(self, slots: np.ndarray, first: int) -> np.ndarray:
        """Puts the codes from `first` on in free slots."""
        codes = np.arange(first, len(self), dtype=np.int32)
        place = _home(self.keys[first:], slots)
        while len(codes):
            free = slots[place] < 0
            slots[place[free]] = codes[free]
            left = slots[place] != codes
            codes, place = codes[left], (place[left] + 1) % len(slots)
        return slots

    def find(self, keys: np.ndarray) -> np.ndarray:
        """Returns the code of each key, or −1 if it is not here."""
        if not len(self):
            return np.full(len(keys), -1, np.int32)
        given, codes = self._last
        if np.array_equal(keys, given):
            return codes.copy()
        place = _home(keys, slots := self._slots)
        codes = slots.take(place)
        known = self.rows.ravel().take(codes * np.intp(self.rows.shape[1]))
        left = np.flatnonzero((known != keys) & (codes >= 0))
        while len(left):
            place[left] = further = (place[left] + 1) % len(slots)
            codes[left] = found = slots[further]
            left = left[(self.keys[found] != keys[left]) & (found >= 0)]
        return codes

    def lie_within(self, codes: np.ndarray, clusters: np.ndarray) -> bool:
        """Tells whether the key of each of these codes has the cluster that it came with at first.
        A term that became large in mid-stream may have only a cluster's group for its hash."""
        known = self.rows.take(codes.astype(np.intp), 0)[:, 1]
        other = known != clusters
        known, clusters = known[other], clusters[other].astype(np.int64)
        grouped = np.minimum(known, clusters) < MOST_GROUPS
        return bool((grouped & ((known - clusters) % LEAST_GROUPS == 0)).all())

    def extend(
        self, keys: np.ndarray, clusters: np.ndarray | None, anchors: Any = None
    ) -> "KeyTable":
        """Returns the table with any new keys at its end. `clusters` has the hash that goes with
        each key. With None, a level is its own cluster. `anchors` has a row for each key too."""
        codes, grown = self.find(keys), self
        if len(new := np.flatnonzero(codes < 0)):
            first = new[np.sort(np.unique(keys[new], return_index=True)[1])]
            hashes = hash_integers(keys[first]) if clusters is None else clusters[first]
            added = np.zeros((len(first), self.rows.shape[1]), np.int64)
            added[:, 0], added[:, 1] = keys[first], hashes
            if anchors is not None:
                added[:, 2:] = anchors[first].view(np.int64)
            grown = KeyTable(np.concatenate([self.rows, added]))
            if len(self) and _SLOTS_FOR_A_KEY * len(grown) < len(self._slots):
                grown._slots = grown._fill_slots(self._slots.copy(), len(self))
            codes[new] = grown.find(keys[new])
        grown._last = keys.copy(), codes
        return grown


def _home(keys: np.ndarray, slots: np.ndarray) -> np.ndarray:
    return mix_bits(np.ascontiguousarray(keys)).view(np.int64) & (len(slots) - 1)


@dataclass(frozen=True)
class Keys:
    """The coding of a large term's variable. Two are equal if their checksums are."""

    count: int = 0
    checksum: int = 0
    """The CRC-32 of the table's rows."""
    named: Levels | None = None
    """The same levels by name, while they are few enough to go back into the design."""
    anchored: tuple[int, ...] = ()
    """The variables that have an anchor for each level."""
    table: KeyTable = field(default_factory=KeyTable, compare=False)

    def __len__(self) -> int:
        return self.count

    @staticmethod
    def of(table: KeyTable, named: Levels | None, anchored: tuple[int, ...] = ()) -> "Keys":
        return Keys(anchored=anchored)._with_table(table, named)

    def with_anchors(self, anchored: tuple[int, ...], anchors: np.ndarray) -> "Keys":
        rows = np.concatenate([self.table.rows[:, :2], anchors.view(np.int64)], 1)
        return Keys.of(KeyTable(rows), self.named, anchored)

    def _with_table(self, table: KeyTable, named: Levels | None) -> "Keys":
        """Returns the coding of a table that begins with this one's."""
        checksum = zlib.crc32(table.rows[self.count :].astype("<i8").tobytes(), self.checksum)
        few = len(table) <= MAX_COEFFICIENTS
        return Keys(len(table), checksum, named if few else None, self.anchored, table)

    def is_valid(self) -> bool:
        """Tells whether the fields, which may come from a file, are ones that rows could have
        given."""
        table, named = self.table, self.named
        return (
            0 < len(table) <= MAX_LEVELS
            and self == Keys.of(table, named, self.anchored)
            and bool(np.isfinite(table.anchors).all())
            and len(np.unique(table.keys)) == len(table)
            and bool((table.clusters >> 24 == 0).all())
            and (
                named is None
                or (named.is_valid() and np.array_equal(keys_of_labels(named.names), table.keys))
            )
        )

    def codes(self, column: Column) -> np.ndarray:
        """Returns each row's code as a float: −1 for an unseen level, and NaN where missing."""
        if self.named is not None:
            return self.named.codes(column)
        codes = self.table.find(keys_of(column)).astype(float)
        return codes if column.labels is None else np.where(column.missing, np.nan, codes)

    def extend(self, column: Column, clusters: np.ndarray | None, anchors: Any) -> "Keys":
        """Returns these levels followed by any new ones in `column`, which has no missing value.
        The others are as for `KeyTable.extend`."""
        if self.named is None or len(column.present()) > MAX_COEFFICIENTS:
            return self._with_table(self.table.extend(keys_of(column), clusters, anchors), None)
        named = self.named.extend(column)
        codes = named.codes(column).astype(int)
        return self._with_names(named, codes, clusters, anchors)

    def merge(self, other: "Keys", name: str) -> "Keys":
        """Returns these levels followed by any new ones in `other`. `name` is for warnings."""
        given = other.table.clusters, other.table.anchors
        if self.named is None or other.named is None:
            return self._with_table(self.table.extend(other.table.keys, *given), None)
        named = self.named.merge(other.named, name)
        codes = np.array([named.code(level) for level in other.named.names])
        return self._with_names(named, codes, *given)

    def _with_names(self, named: Levels, codes: np.ndarray, *given: Any) -> "Keys":
        """Returns the coding of more names. Each new one occurs in `codes`, beside its
        `given` cluster and anchors."""
        distinct, first = np.unique(codes, return_index=True)
        new = (None if own is None else own[first[distinct >= self.count]] for own in given)
        keys = keys_of_labels(named.names[self.count :])
        return self._with_table(self.table.extend(keys, *new), named)

    def begins_with(self, old: "Keys") -> bool:
        """Tells whether every level of an earlier coding has the same code here."""
        return np.array_equal(old.table.keys, self.table.keys[: len(old)])

    def codes_of(self, old: "Keys") -> np.ndarray:
        """Returns the code here of each level of an earlier coding."""
        codes = self.table.find(old.table.keys)
        if self.named is not None and old.named is not None:
            codes[:] = [self.named.code(name) for name in old.named.names]
        return codes
