"""The buffer of first rows, which are fitted exactly while it fills and then cleared."""

import math
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .control import rarely
from .model import Model
from .rows import Rows
from .tables import Layout, split_table
from .tree import blank, pytree

_FREE_FORM_COLUMNS = 32
"""The room for y, x and z when their shapes are not known until the rows come."""

_SAMPLE = 1000


@pytree
class Warmup:
    """`table` holds `filled` rows, laid out as `layout` says.

    `strays` is how many of them the last fit left out; the next fit may take them back.
    `signature` identifies free-form rows' shapes.
    """

    table: Array
    filled: Array
    strays: Array
    signature: Array
    open: Array

    @staticmethod
    def none(model: Model) -> "Warmup":
        data = _FREE_FORM_COLUMNS if model.free_form else 1 + model.curves + model.features
        zero = np.zeros((), np.int32)
        fields = {"filled": zero, "strays": zero, "signature": zero, "open": np.ones((), bool)}
        return Warmup(table=blank(model.warmup, 3 + data), **fields)  # type: ignore[arg-type]

    def rows(self, layout: Layout) -> Rows:
        return _from_table(self.table, layout)

    def append(self, rows: Rows) -> tuple["Warmup", Callable[[], Rows]]:
        """The buffer with these rows too, and a way to get a sample: the first live rows."""
        room = len(self.table)
        table = self.table if room else jnp.zeros((0, _to_table(rows).shape[1]))
        padded = jnp.pad(table, ((0, max(_SAMPLE - room, 0)), (0, 0)))
        table = rarely(self.open, lambda: _append(padded, self.filled, rows), padded)
        kept = table[:room] if room else self.table
        longer = replace(
            self, table=kept, filled=self.filled + rows.count, signature=signature(rows)
        )
        return longer, lambda: _from_table(table, _layout_of(rows))

    def before(self, rows: Rows, wanted: Array) -> Rows:
        """The buffer, with weight only if `wanted`, followed by `rows`."""
        if not len(self.table):
            return rows
        held = self.rows(_layout_of(rows)).keep(wanted)
        if rows.offset is None:
            rows = replace(rows, offset=jnp.zeros(len(rows)))
        return jax.tree.map(lambda *a: jnp.concatenate(a), held, replace(rows, plain=False))

    def closed(self) -> "Warmup":
        return jax.tree.map(jnp.zeros_like, self)

    def faded(self, factor: Array) -> "Warmup":
        return replace(self, table=self.table.at[:, :2].multiply(factor))


def _layout(y: tuple[int, ...], x: tuple[int, ...] | None, z: tuple[int, ...] | None) -> Layout:
    shapes = {"weight": (), "share": (), "offset": (), "y": y, "x": x, "z": z}
    return tuple((name, shape) for name, shape in shapes.items() if shape is not None)


def _layout_of(rows: Rows) -> Layout:
    x, z = (None if a is None else a.shape[1:] for a in (rows.x, rows.z))
    return _layout(rows.y.shape[1:], x, z)


def layout_for(model: Model) -> Layout:
    x = {0: None, 1: ()}.get(model.curves, (model.curves,))
    return _layout((), x, (model.features,) if model.features else None)


def signature(rows: Rows) -> Array:
    y, x, z = (0 if a is None else math.prod(a.shape[1:]) for a in (rows.y, rows.x, rows.z))
    return jnp.asarray(y + 64 * x + 4096 * z, jnp.int32)


def _to_table(rows: Rows) -> Array:
    fields = vars(rows) | {"offset": jnp.zeros(len(rows)) if rows.offset is None else rows.offset}
    return jnp.concatenate([fields[name].reshape(len(rows), -1) for name, _ in _layout_of(rows)], 1)


def _from_table(table: Array, layout: Layout) -> Rows:
    fields = split_table(table, layout)
    return Rows(x=fields.pop("x", None), z=fields.pop("z", None), **fields)


def _append(table: Array, filled: Array, rows: Rows) -> Array:
    new = _to_table(rows)
    if new.shape[1] > table.shape[1]:
        raise ValueError(
            f"y, x and z have {new.shape[1] - 3} columns together, but the warm-up of a model "
            f"with no features holds {_FREE_FORM_COLUMNS}. Pass warmup=0 and a large first batch."
        )
    place = jnp.where(rows.live, filled + jnp.cumsum(rows.live, dtype=jnp.int32) - 1, len(table))
    return table.at[place, : new.shape[1]].set(new, mode="drop")
