"""Many small arrays, held as one.

XLA compiles and runs a kernel for each array that is added or chosen, and each array that a program
returns costs Python some microseconds. A state has dozens of small ones.
"""

import functools
import math
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arrays import is_on_host
from .trees import is_traced, pytree, static

T = TypeVar("T")

_MOST_FLOATS, _MOST_INTEGERS = 4096, 256
"""An array with more numbers than this stays apart, since copying it would cost more. Integers are
seldom changed together, so they gain less."""


@pytree
class Packed(Generic[T]):
    """A pytree whose small arrays are laid end to end. Packed trees of one form add leaf by
    leaf."""

    floats: Array | None
    integers: Array | None
    """Booleans are among these."""
    large: tuple[Array, ...]
    form: Any = static()
    """The tree's structure, and each small leaf's shape and type."""

    def unpack(self) -> T:
        """Returns the tree. Concrete leaves are read on the host, which compiles nothing."""
        (structure, kinds), tables = self.form, (self.floats, self.integers)
        small = tuple(kind for kind in kinds if kind is not None)
        found = iter((_split_traced if is_traced(tables) else _split)(tables, small))
        large = iter(self.large)
        return structure.unflatten(next(large if kind is None else found) for kind in kinds)


@pytree
class Loose(Generic[T]):
    """A pytree that stands in for a `Packed` one, and is left as it is."""

    tree: T

    def unpack(self) -> T:
        return self.tree


def pack(tree: T) -> Packed[T]:
    """Packs a tree of floats, 32-bit integers and booleans. NumPy would gain nothing by that."""
    if is_on_host():
        return Loose(tree=tree)  # type: ignore[return-value]
    leaves, structure = jax.tree.flatten(tree)
    small = [leaf for leaf in leaves if _is_small(leaf)]
    floats, integers = (_join_traced if is_traced(small) else _join)(small)
    kinds = tuple((a.shape, _kind(a)) if _is_small(a) else None for a in leaves)
    large = tuple(leaf for leaf in leaves if not _is_small(leaf))
    return Packed(floats=floats, integers=integers, large=large, form=(structure, kinds))


def _is_small(leaf: Any) -> bool:
    return leaf.size <= (_MOST_FLOATS if leaf.dtype.kind == "f" else _MOST_INTEGERS)


def _kind(leaf: Any) -> np.dtype:
    """Returns the leaf's type, with one for all floats, so that a form suits either precision."""
    return np.dtype(float if leaf.dtype.kind == "f" else leaf.dtype)


def _join(leaves: list[Any]) -> tuple[Any, ...]:
    xp: Any = jnp if is_traced(leaves) else np
    floats = [xp.asarray(a).ravel() for a in leaves if a.dtype.kind == "f"]
    integers = [xp.asarray(a).ravel().astype(np.int32) for a in leaves if a.dtype.kind != "f"]
    join: Any = _add_padded if xp is jnp else np.concatenate
    return xp.concatenate(floats) if floats else None, join(integers) if integers else None


def _add_padded(parts: list[Array]) -> Array:
    """Returns the concatenation of some short vectors, as a sum. XLA would give each part of a long
    concatenation a kernel of its own."""
    ends = np.cumsum([len(part) for part in parts])
    each = zip(parts, ends, strict=True)
    padded = (lax.pad(a, np.int32(0), [(end - len(a), ends[-1] - end, 0)]) for a, end in each)
    return functools.reduce(lax.add, padded)


def _split(tables: Any, kinds: Any) -> list[Any]:
    """Cuts the vectors of floats and of integers back into leaves of these shapes and types."""
    tables = tables if is_traced(tables) else jax.tree.map(np.asarray, tables)
    leaves, used = [], [0, 0]
    for shape, dtype in kinds:
        k, size = int(dtype.kind != "f"), math.prod(shape)
        own = tables[k][..., used[k] : used[k] + size].reshape(tables[k].shape[:-1] + shape)
        leaves.append(own.astype(dtype) if k else own)
        used[k] += size
    return leaves


_join_traced, _split_traced = jax.jit(_join), jax.jit(_split, static_argnums=1)
