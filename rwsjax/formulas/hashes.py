"""The hashes that identify clusters. Saved files hold them, so they must never change."""

import zlib
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from .columns import Column
from .labels import as_days, as_number, is_own_name

HASHES = 2**24
"""A cluster is identified by a hash below this bound, so that float32 holds it exactly."""

MOST_GROUPS = 256
"""The largest number of cluster groups.

Each cluster has its own group until the clusters outnumber the groups. After that, they share
groups according to their hashes.
"""


LEAST_GROUPS = 16
"""A wide design gets fewer groups, but never fewer than this."""


def cluster_hashes(column: Column, naming: int) -> np.ndarray:
    """Returns the hash of each row's cluster, or NaN where missing. 1, 1.0 and "1" hash alike, and
    under the first `naming` so does "1.0"."""
    values = column.values
    if column.labels is None and values.dtype.kind in "iu":
        return hash_integers(values.astype(np.int64))
    if column.labels is None:
        values = np.nan_to_num(values.astype(float))
        if column.ticks is None and (np.abs(values) < 2**53).all() and not (values % 1).any():
            return np.where(column.missing, np.nan, hash_integers(values.astype(np.int64)))
        column = column.as_labels()

    def as_bits(label: Any) -> int:
        """Returns a whole number or date as its own 64 bits, and any other label as a checksum."""
        value = as_days(label) if as_number(label) is None else as_number(label)
        if value is not None and naming > 1 and isinstance(label, str) and not is_own_name(label):
            value = None
        if value is not None and -(2**63) <= value < 2**64 and not value % 1:
            return int(value) % 2**64
        return zlib.crc32(str(label if value is None else value).encode(errors="replace")) << 24

    assert column.labels is not None
    table, present = np.full(len(column.labels) + 1, np.nan), column.present()
    table[present] = hash_integers(
        np.array([as_bits(column.labels[c]) for c in present], np.uint64)
    )
    return table[column.values]


def hash_together(hashes: Sequence[np.ndarray]) -> np.ndarray:
    """Returns the hash of each row's combination of clusters, or NaN where one is missing."""

    def pair(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return hash_integers(np.nan_to_num(a * HASHES + b).astype(np.int64)) + 0 * (a + b)

    return reduce(pair, hashes)


def hash_integers(values: np.ndarray) -> np.ndarray:
    """Hashes 64-bit integers to floats in [0, HASHES)."""
    return (mix_bits(values) % np.uint64(HASHES)).astype(float)


def mix_bits(values: np.ndarray) -> np.ndarray:
    """Scrambles 64-bit integers, with the finaliser of SplitMix64."""
    bits = values.view(np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))
