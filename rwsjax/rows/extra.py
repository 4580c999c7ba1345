"""A batch's `extra`: any pytree of per-row arrays. Inside a model it is one matrix of floats.

A θ that is a pytree becomes one vector in the same way.
"""

import itertools
import json
import math
import zlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.floats import real
from ..backend.trees import is_traced
from .numbers import as_floats

LEAST_SIGNATURE = 2**30
"""Rows with an `extra` have a signature of at least this, and other rows a smaller one."""


def as_extra(extra: Any) -> Any:
    """Returns the pytree with arrays for leaves. A list of numbers is one column. Booleans and
    integers keep their kind."""

    def is_column(node: Any) -> bool:
        if not isinstance(node, list):
            return False
        return not node or node[0] is None or np.isscalar(node[0]) or is_column(node[0])

    def convert(path: Any, values: Any) -> Any:
        if isinstance(values, jax.Array):
            return values
        floats = as_floats(f"extra{jax.tree_util.keystr(path)}", values)
        kind = "f" if is_traced(floats) else np.asarray(values).dtype.kind
        return (
            floats if kind not in "biu" else np.asarray(values, bool if kind == "b" else np.int32)
        )

    return jax.tree.map_with_path(convert, extra, is_leaf=is_column)


class Form(NamedTuple):
    """What turns a row of the matrix back into the user's pytree."""

    structure: Any
    leaves: tuple[tuple[str, tuple[int, ...]], ...]
    """The kind of each leaf, which is "b", "i" or "f", and its shape in one row."""
    others: tuple[tuple[int, ...] | None, ...] = ()
    """The shapes of y, x and z, for a model that takes those as they come."""

    @staticmethod
    def of(extra: Any, axes: int) -> "Form":
        """Returns the form of a pytree whose rows lie on this many leading axes."""
        leaves, structure = jax.tree.flatten(extra)
        kinds = ({"b": "b", "i": "i", "u": "i"}.get(leaf.dtype.kind, "f") for leaf in leaves)
        return Form(
            structure, tuple((k, a.shape[axes:]) for k, a in zip(kinds, leaves, strict=True))
        )

    @property
    def width(self) -> int:
        return sum(math.prod(shape) for _, shape in self.leaves)

    @property
    def _paths(self) -> list[Any]:
        numbered = self.structure.unflatten(range(len(self.leaves)))
        return [path for path, _ in jax.tree.leaves_with_path(numbered)]

    @property
    def names(self) -> list[str]:
        """A name for each column, such as "layer.weight[0, 1]"."""
        return [
            jax.tree_util.keystr(path, simple=True, separator=".")
            + (str(list(index)) if index else "")
            for path, (_, shape) in zip(self._paths, self.leaves, strict=True)
            for index in np.ndindex(shape)
        ]

    @property
    def signature(self) -> int:
        """A number that differs between forms."""
        text = repr((list(map(jax.tree_util.keystr, self._paths)), self.leaves, self.others))
        return LEAST_SIGNATURE + zlib.crc32(text.encode()) % LEAST_SIGNATURE

    def unflatten(self, row: Any) -> Any:
        ends = np.cumsum([0, *(math.prod(shape) for _, shape in self.leaves)])
        parts = (row[first:last] for first, last in itertools.pairwise(ends))
        types = {"b": bool, "i": np.int32, "f": row.dtype}
        each = zip(parts, self.leaves, strict=True)
        return self.structure.unflatten(a.reshape(shape).astype(types[k]) for a, (k, shape) in each)

    def as_data(self) -> Any:
        """Returns the form for JSON, or None if it has containers of the user's own."""
        try:
            tree = self.structure.unflatten(map(json.dumps, self.leaves))
            data = json.loads(json.dumps({"tree": tree, "others": self.others}))
        except TypeError:
            return None
        return data if Form.from_data(data).signature == self.signature else None

    @staticmethod
    def from_data(data: Any) -> "Form":
        leaves, structure = jax.tree.flatten(data["tree"])
        own = tuple((kind, tuple(shape)) for kind, shape in map(json.loads, leaves))
        return Form(structure, own, tuple(s if s is None else tuple(s) for s in data["others"]))


def as_matrix(extra: Any, axes: int) -> Any:
    """Sets the leaves side by side, as floats, after this many leading axes."""
    leaves = jax.tree.leaves(extra)
    library: Any = jnp if is_traced(leaves) else np
    each = (
        library.asarray(a, real()).reshape(*a.shape[:axes], math.prod(a.shape[axes:]))
        for a in leaves
    )
    return library.concatenate(list(each), axes)
