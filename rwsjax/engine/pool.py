"""Rows in a table: the kept ones, and in a refit the new ones after them."""

import math
from typing import Any, Self

import numpy as np
from jax import Array, lax

from ..backend.arrays import compiled_as, is_on_host, xp
from ..backend.floats import blank, real
from ..backend.reductions import accumulate, stored
from ..backend.trees import pytree, replace, static, widen
from ..backend.xla import scatter
from ..rows.extra import Form
from ..rows.rows import Rows, even_cuts
from ..rows.tables import Shapes, split_columns, split_table

FREE_FORM_COLUMNS = 32
"""The least room for y, x, z and the extra, when their shapes are not known until the rows come."""

BOOKKEEPING = ("copies", "bandwidth")
"""The table's first columns, which are not the user's data."""

SCALARS = (*BOOKKEEPING, "weight", "share", "offset", "frequency")
"""The columns before y, x and z. `Rows` describes them."""


@pytree
class Pool:
    """Rows in a table, in the order of their arrival. Only the first `filled` mean anything."""

    table: Any
    position: Array
    """Each row's batch and its index there, by which `stream` finds it again."""
    filled: Any
    settled: Any = None
    """In a refit, the number of leading rows that are already bound to a bandwidth and a range."""
    recent: Any = None
    """In a refit, an index from which on the rows may have come since the last one."""
    shapes: Shapes = static(default=())
    offsets: bool = static(default=True)
    """Whether the newest rows may have offsets."""

    def __len__(self) -> int:
        return len(self.position)

    def entries(self, index: Any) -> Array:
        """Returns the table's rows at a slice or at some indices."""
        return self.table[index]

    @property
    def unsettled(self) -> Array:
        return xp.arange(len(self), dtype=np.int32) >= self.settled

    def section(self, first: Any, length: int) -> Rows:
        """Returns `length` rows from the index `first`. Unused entries have weight 0."""
        columns = lax.dynamic_slice_in_dim(self.table, first, length).T
        # Arithmetic on a chunk is vectorised only if each of its columns lies in one piece.
        columns = stored(columns) if length < len(self) else columns
        return self._read(columns, first + xp.arange(length, dtype=np.int32))

    def take(self, index: Array) -> Rows:
        """Returns the rows at these indices. Those beyond the filled part have weight 0."""
        return self._read(self.table[index].T, index)

    def rows(self) -> Rows:
        return self.section(0, len(self))

    def first_rows(self, spare: int, most: int | None) -> Rows:
        """Returns the rows without the last `spare` entries, which are known to be unused; or
        `most` evenly spread ones, if they are more."""
        length = len(self) - spare
        if most and length > most:
            return self.take(spread_over(self.filled, most))
        return self._read(self.table[:length].T, xp.arange(length, dtype=np.int32))

    def _read(self, columns: Array, index: Array) -> Rows:
        """Returns the rows of a table of columns × rows, which lie at these indices of the pool."""
        return _as_rows(
            split_columns(columns, self.shapes), (index < self.filled) & (columns[0] > 0)
        )

    def column(self, name: str) -> Array:
        return self.table[:, SCALARS.index(name)]

    def with_column(self, name: str, values: Array) -> Self:
        return replace(self, table=_with_column(self.table, values, SCALARS.index(name)))

    def widen(self, spare: int) -> Self:
        """Returns the pool with a longer table, which has room for `spare` more rows."""
        table, position = (xp.pad(a, ((0, spare), (0, 0))) for a in (self.table, self.position))
        return replace(self, table=table, position=position)

    def append(self, table: Array, position: Array, chosen: Array) -> Self:
        """Writes the chosen entries of a table after the filled part, if there is room."""
        taken = accumulate(chosen.astype(np.int32))
        place = xp.where(chosen, self.filled + taken - 1, len(self))
        return replace(
            self,
            table=_put_rows(self.table, place, table),
            position=xp.at(self.position)[place].set(position, mode="drop"),
            filled=xp.minimum(self.filled + taken[-1], len(self)),
        )


@pytree
class HostPool(Pool):
    """A pool in NumPy. Its `table` is a dict of columns, with no room to spare, and its rows keep
    their design from one pass to the next."""

    whole: Rows
    """All the entries, as rows."""

    @staticmethod
    def of(fields: dict[str, Any], position: Any, shapes: Shapes, memo: Any = None) -> "HostPool":
        """Makes a pool of these columns. One that is None has its default in every row."""
        filled = len(position)
        if not filled:  # As in JAX, there is always a row to sum, if only one of weight 0.
            fields = {name: np.zeros((1, *shape)) for name, shape in shapes}
            position = np.zeros((1, 2), np.int32)
        whole = _as_rows(fields, fields["weight"] * _or_default(fields, "copies") > 0)
        given = {"position": position, "filled": np.int32(filled), "shapes": shapes}
        return HostPool(
            table=fields, whole=replace(whole, memo={} if memo is None else memo), **given
        )

    def entries(self, index: Any) -> Any:
        picked = (_or_default(self.table, name)[index] for name, _ in self.shapes)
        return np.column_stack(list(picked))

    def section(self, first: Any, length: int) -> Rows:
        return self.whole.section(first, length)

    def pieces(self, chunk: int, since: int = 0) -> list[Rows]:
        """Does as `Rows.pieces`. No piece spans the kept rows and the new ones, so that passes over
        either share their pieces with passes over both."""
        middle = min(max(self.settled or 0, since), self.filled)
        cuts = even_cuts(since, middle, chunk) + even_cuts(middle, self.filled, chunk)
        return [self.section(*cut) for cut in cuts]

    def take(self, index: Any) -> Rows:
        used = index < self.filled
        rows = replace(self.whole.take(np.where(used, index, 0)), memo={})
        return rows if used.all() else rows.keep(used)

    def first_rows(self, spare: int, most: int | None) -> Rows:
        return (
            self.take(spread_over(self.filled, most)) if most and len(self) > most else self.whole
        )

    def column(self, name: str) -> Array:
        return _or_default(self.table, name)

    def with_column(self, name: str, values: Array) -> Self:
        changed = HostPool.of(self.table | {name: values}, self.position, self.shapes)
        memo = self.whole.memo if changed.whole.all_live and self.whole.all_live else {}
        return replace(self, table=changed.table, whole=replace(changed.whole, memo=memo))


_DEFAULTS = {"copies": 1.0, "bandwidth": 0.0, "offset": 0.0, "frequency": 1.0}


def _or_default(fields: dict[str, Any], name: str) -> Any:
    if fields[name] is None:
        return np.broadcast_to(_DEFAULTS[name], len(fields["y"]))
    return fields[name]


def _as_rows(fields: dict[str, Any], used: Array) -> Rows:
    """Returns a table's fields as rows, with weight 0 for those that are not `used`."""
    if not (every_row := is_on_host() and bool(used.all())):
        # Like screened rows, unused ones are all ones, at which every equation is finite.
        each = ((name, a) for name, a in fields.items() if a is not None)
        fields = fields | {k: xp.where(widen(used, a.ndim).T, a.T, 1).T for k, a in each}
    fields = {"x": None, "z": None} | fields
    rows = Rows(**fields, all_live=every_row)
    if rows.copies is not None or rows.frequency is not None:
        rows = replace(rows, weight=rows.weight * rows.multiplicity)
    return rows if every_row else rows.keep(used)


@compiled_as(lambda table, values, k: lax.dynamic_update_index_in_dim(table, values, k, 1))
def _with_column(table: Array, values: Array, k: int) -> Array:
    return xp.at(table)[:, k].set(values)


@compiled_as(scatter.put_rows)
def _put_rows(table: Array, index: Array, rows: Array) -> Array:
    return xp.at(table)[index].set(rows, mode="drop")


def _as_it_is(pool: Pool) -> Pool:
    return pool


@compiled_as(_as_it_is)
def for_passes(pool: Pool) -> Pool:
    """Returns a pool in the form in which this array library passes over it best."""
    columns = np.ascontiguousarray(pool.table[: pool.filled].T)
    return HostPool.of(
        split_columns(columns, pool.shapes), pool.position[: pool.filled], pool.shapes
    )


def _append_in_a_table(kept: Pool | None, rows: Rows, position: Array) -> Pool:
    table = as_table(rows, xp.ones(len(rows)), None if kept is None else kept.table.shape[1])
    if kept is None:
        kept = Pool(table=table[:0], position=blank(0, 2, dtype=np.int32), filled=xp.int32(0))
    pool = replace(kept, shapes=shapes_of(rows), offsets=rows.offset is not None)
    return pool.widen(len(rows)).append(table, position, rows.live)


@compiled_as(_append_in_a_table)
def pool_with(kept: Pool | None, rows: Rows, position: Any) -> Pool:
    """Returns a pool of the kept rows, and then of those of the new ones that are not left out."""
    if not rows.all_live:
        rows, position = rows.take(index := np.flatnonzero(rows.live)), position[index]
    shapes = shapes_of(rows)
    new = {name: getattr(rows, name) for name, _ in shapes} | {"weight": rows.own_weight}
    if kept is None or not kept.filled:
        return HostPool.of(new, position, shapes, rows.memo)
    old = split_table(kept.table[: kept.filled], shapes)
    fields = dict.fromkeys(new)
    for name, values in old.items():
        if new[name] is not None or (values != _DEFAULTS[name]).any():
            fields[name] = np.concatenate([values.T, _or_default(new, name).T], -1).T
    return HostPool.of(fields, np.concatenate([kept.position[: kept.filled], position]), shapes)


_GOLDEN = (5**0.5 - 1) / 2


def spread_over(rows: Any, count: int) -> Any:
    """Returns `count` increasing indices, one from each equal stretch of the rows, and at a place
    in it that follows no period. If the rows are fewer, they are the first `count`."""
    index = np.arange(count, dtype=np.int32)
    stride = xp.maximum(rows / count, 1)
    within = (index * _GOLDEN % 1).astype(real()) * xp.floor(stride)
    return (xp.floor(index * stride) + xp.floor(within)).astype(np.int32)


def table_shapes(y: Any, x: Any, z: Any, extra: Any = None) -> Shapes:
    """Returns the fields of a table whose rows have these shapes. One that they lack has None."""
    shapes = dict.fromkeys(SCALARS, ()) | {"y": y, "x": x, "z": z, "extra": extra}
    return tuple((name, shape) for name, shape in shapes.items() if shape is not None)


def shapes_of(rows: Rows) -> Shapes:
    return table_shapes(
        *(a if a is None else a.shape[1:] for a in (rows.y, rows.x, rows.z, rows.extra))
    )


def signature(rows: Rows, form: Form | None) -> Any:
    """Returns a number that differs between rows whose y, x or z differ in size, or whose extra
    differs in its form."""
    if form:
        return np.asarray(form.signature, np.int32)
    y, x, z = (0 if a is None else math.prod(a.shape[1:]) for a in (rows.y, rows.x, rows.z))
    return np.asarray(y + 64 * x + 4096 * z, np.int32)


def as_table(rows: Rows, copies: Array, width: int | None) -> Array:
    """Lays new rows out as a table, padded to `width` columns if that is given."""
    fields = vars(rows) | {"weight": rows.own_weight, "copies": copies}
    columns = (
        xp.full(len(rows), _DEFAULTS[name], real()) if fields[name] is None else fields[name]
        for name, _ in shapes_of(rows)
    )
    parts = [column.reshape(len(rows), -1) for column in columns]
    spare = 0 if width is None else width - sum(part.shape[1] for part in parts)
    return xp.concatenate([*parts, xp.zeros((len(rows), spare))], 1)
