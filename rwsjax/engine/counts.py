"""Exact counts up to 2⁶¹, in two 32-bit words each, since JAX may have no int64."""

from typing import Any

import numpy as np
from jax import Array

from ..backend.arrays import xp
from ..backend.floats import real
from ..backend.reductions import stack_few

NAMES = ("rows", "batches", "missing", "invalid", "outside", "unconverged")
_BITS = 30
WORD = 2**_BITS


def of(**amounts: Any) -> Array:
    """Returns an increment to the counts, from amounts by name, which may be negative."""
    return stack_few([xp.asarray(amounts.get(name, 0), xp.int32) for name in NAMES])


def add(counts: Array, increment: Array) -> Array:
    low = counts[1] + increment
    return stack_few([counts[0] + (low >> _BITS), low & (2**_BITS - 1)])


def combine(a: Array, b: Array) -> Array:
    return add(xp.at(a)[0].add(b[0]), b[1])


def all_invalid(counts: Array) -> Array:
    """Returns the counts with the rows that were used moved to `invalid`."""
    used, invalid = NAMES.index("rows"), NAMES.index("invalid")
    return combine(
        xp.at(counts)[:, used].set(0), xp.at(xp.zeros_like(counts))[:, invalid].set(counts[:, used])
    )


def to_integers(counts: Any) -> np.ndarray:
    high, low = np.moveaxis(np.asarray(counts, np.int64), -2, 0)
    return (high << _BITS) + low


def by_name(counts: Any) -> dict[str, int]:
    """Returns the counts of a concrete state as Python integers."""
    return dict(zip(NAMES, to_integers(counts).tolist(), strict=True))


def from_integers(values: Any) -> np.ndarray:
    return np.stack(np.divmod(np.asarray(values, np.int64), 2**_BITS), -2).astype(np.int32)


def as_float(counts: Array, name: str) -> Array:
    high, low = counts[:, NAMES.index(name)].astype(real())
    return high * 2.0**_BITS + low


def low_word(counts: Any, name: str) -> Any:
    """Returns one count, modulo 2³⁰."""
    return counts[1, NAMES.index(name)]
