"""The kept rows: a weighted sample that stands for all the rows seen.

Until the table is full it holds every row, and a refit is exact. From then on a row stays with a
chance in proportion to its importance, and stands for 1/chance times as many rows as before. So any
sum over the sample is unbiased for the sum over the stream (Horvitz and Thompson).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.floats import blank, blank_like, ratio, real
from ..backend.trees import is_traced, pytree, static, widen
from ..backend.xla.control import iterate
from ..backend.xla.reductions import accumulate, stored
from ..backend.xla.scatter import put_rows
from ..rows.rows import Rows
from ..rows.tables import Shapes, split_columns

T = TypeVar("T")

KEPT_ROWS = 8192
"""The default size of the sample. Its error falls as the square root of this."""

FREE_FORM_COLUMNS = 32
"""The room for y, x and z when their shapes are not known until the rows come."""

BOOKKEEPING = ("copies", "bandwidth")
"""The table's first columns, which are not the user's data."""

LONG = 2**15
"""More rows than this are never all worked on at once, since fresh memory is slow to touch."""

_GOLDEN = (5**0.5 - 1) / 2

SCALARS = (*BOOKKEEPING, "weight", "share", "offset", "frequency")
"""The columns before y, x and z. `Rows` describes them."""


@pytree
class Pool:
    """Rows in a table, in the order of their arrival. Only the first `filled` mean anything."""

    table: Array
    position: Array
    """Each row's batch and its index there, by which `stream` finds it again."""
    filled: Array
    settled: Any = None
    """In a refit, the number of leading rows that are already bound to a bandwidth and a range."""
    recent: Any = None
    """In a refit, an index from which on the rows may have come since the last one."""
    shapes: Shapes = static(default=())
    offsets: bool = static(default=True)
    """Whether the newest rows may have offsets."""
    by_column: bool = static(default=False)
    """Whether the table is columns × rows. That is quicker to pass over, but cannot be appended
    to."""

    def __len__(self) -> int:
        return self.table.shape[self.by_column]

    def entries(self, index: Any) -> Array:
        """Returns the table's rows at a slice or at some indices, as rows × columns."""
        return self.table[:, index].T if self.by_column else self.table[index]

    @property
    def unsettled(self) -> Array:
        return jnp.arange(len(self), dtype=jnp.int32) >= self.settled

    def section(self, first: Any, length: int) -> Rows:
        """Returns `length` rows from the index `first`. Unused entries have weight 0."""
        columns = lax.dynamic_slice_in_dim(self.table, first, length, int(self.by_column))
        if not self.by_column:
            # Arithmetic on a chunk is vectorised only if each of its columns lies in one piece.
            columns = stored(columns.T) if length < len(self) else columns.T
        return self._read(columns, first + jnp.arange(length, dtype=jnp.int32))

    def take(self, index: Array) -> Rows:
        """Returns the rows at these indices. Those beyond the filled part have weight 0."""
        return self._read(self.entries(index).T, index)

    def rows(self) -> Rows:
        return self.section(0, len(self))

    def head(self, length: int) -> Rows:
        """Returns the first `length` rows."""
        return self._read(self.entries(slice(length)).T, jnp.arange(length, dtype=jnp.int32))

    def _read(self, columns: Array, index: Array) -> Rows:
        """Returns the rows of a table of columns × rows, which lie at these indices of the pool."""
        used = (index < self.filled) & (columns[0] > 0)
        # Like screened rows, unused ones are all ones, at which every equation is finite.
        each = split_columns(columns, self.shapes).items()
        fields: Any = {name: jnp.where(widen(used, a.ndim).T, a.T, 1).T for name, a in each}
        fields["weight"] *= fields["copies"] * fields["frequency"]
        x, z = fields.pop("x", None), fields.pop("z", None)
        return Rows(x=x, z=z, **fields).keep(used)

    def column(self, name: str) -> Array:
        return lax.index_in_dim(self.table, SCALARS.index(name), 1 - self.by_column, False)

    def with_column(self, name: str, values: Array) -> "Pool":
        place = SCALARS.index(name), 1 - self.by_column
        return replace(self, table=lax.dynamic_update_index_in_dim(self.table, values, *place))

    def widen(self, spare: int) -> "Pool":
        """Returns the pool with a longer table, which has room for `spare` more rows."""
        table, position = (jnp.pad(a, ((0, spare), (0, 0))) for a in (self.table, self.position))
        return replace(self, table=table, position=position)

    def append(self, table: Array, position: Array, chosen: Array) -> "Pool":
        """Writes the chosen entries of a table after the filled part, if there is room."""
        taken = accumulate(chosen.astype(jnp.int32))
        place = jnp.where(chosen, self.filled + taken - 1, len(self))
        return replace(
            self,
            table=put_rows(self.table, place, table),
            position=self.position.at[place].set(position, mode="drop"),
            filled=jnp.minimum(self.filled + taken[-1], len(self)),
        )


@pytree
class Sample:
    """The rows that stay in the state. The first three fields are those of a `Pool`."""

    table: Array
    position: Array
    filled: Array
    slot_offset: Array
    """The original slot minus the current one, which keeps a row in its variance group after
    thinning."""
    draw: Array
    """The running total of systematic sampling, in units of 2⁻³² and modulo 1."""
    complete: Array
    """Whether every row that the sums hold is here."""
    signature: Array
    """A number that identifies the shapes of the rows, which matters if they are free-form."""

    @staticmethod
    def none(capacity: int, data_columns: int) -> "Sample":
        """Returns an empty sample with room for `capacity` rows."""
        return Sample(
            table=blank(capacity, len(SCALARS) + data_columns),
            position=blank(capacity, 2, dtype=np.int32),
            filled=blank(dtype=np.int32),
            slot_offset=blank(capacity, dtype=np.int32),
            draw=blank(dtype=np.uint32),
            complete=np.ones((), bool),  # type: ignore[arg-type]
            signature=blank(dtype=np.int32),
        )

    def __len__(self) -> int:
        return len(self.table)

    def pool(self, shapes: Shapes) -> Pool:
        return Pool(table=self.table, position=self.position, filled=self.filled, shapes=shapes)

    def fill_from(self, pool: Pool) -> "Sample":
        """Returns the sample with its rows replaced by as many of the pool's first rows as it has
        room for."""
        table, position = pool.entries(slice(len(self))), pool.position[: len(self)]
        filled = jnp.minimum(pool.filled, len(self))
        return replace(self, table=table, position=position, filled=filled)

    def offer(self, rows: Rows, position: Array, chance: Array) -> "Sample":
        """Adds each of the rows with its chance, which must be 0 for a row that is left out.

        The chances may be booleans, and then no draw is needed.
        """
        certain = chance.dtype == bool
        chosen, draw = (chance, self.draw) if certain else _draw_systematically(self.draw, chance)
        table = as_table(
            rows, jnp.ones(len(rows)) if certain else ratio(1, chance), self.table.shape[1]
        )
        return replace(self.fill_from(self.pool(()).append(table, position, chosen)), draw=draw)

    def thin(self, pool: Pool, chance: Array) -> "Sample":
        """Returns a new sample from the pool, in which each row stays with its chance."""
        chosen, draw = _draw_systematically(self.draw, chance)
        index, taken = jnp.arange(len(self), dtype=jnp.int32), accumulate(chosen.astype(jnp.int32))
        filled, entry = jnp.minimum(taken[-1], len(self)), jnp.where(chosen, taken - 1, len(self))
        source = (
            jnp.zeros_like(index).at[entry].set(jnp.arange(len(pool), dtype=jnp.int32), mode="drop")
        )
        table, position, own = (
            jnp.where(widen(index < filled, a.ndim), a, 0)
            for a in (pool.entries(source), pool.position[source], chance[source])
        )
        kept = Pool(table=table, position=position, filled=filled)
        kept = kept.with_column("copies", ratio(kept.column("copies"), own))
        # The slots of the rows that go are handed on, in order, to those that come later.
        stays, taken = chosen[: len(self)], taken[: len(self)]
        place = jnp.where(stays, taken - 1, taken[-1] + index - taken)
        offset = index.at[place].set((self.slot_offset + index - place) % len(self))
        return replace(self.fill_from(kept), slot_offset=offset, draw=draw)

    def groups(self, count: int) -> Array:
        """Splits the table's indices into `count` equal groups at random, padded with `len(self)`.

        A row stays in one group for as long as it is kept.
        """
        index = jnp.arange(len(self), dtype=jnp.int32)
        shuffled = jnp.asarray(np.random.RandomState(0).permutation(len(self)), jnp.int32)
        length = -(-len(self) // count)
        members = jnp.full(count * length, len(self), jnp.int32)
        members = members.at[shuffled[(index + self.slot_offset) % len(self)]].set(index)
        return members.reshape(length, count).T

    def scale(self, factor: Array) -> "Sample":
        """Multiplies every row's weight and share by the factor."""
        fades = np.isin(
            np.arange(self.table.shape[1]), [SCALARS.index(k) for k in ("weight", "share")]
        )
        return replace(self, table=self.table * jnp.where(fades, factor, 1)[None])


def fold_chunks(
    step: Callable[[T, Rows], T], start: T, source: Pool | Rows, chunk: int, since: Any = 0
) -> T:
    """Applies `step` to the rows, `chunk` at a time, and stops after the last one that is used.

    It leaves out the rows before the index `since`, and takes one chunk even if no row is used.
    """
    if len(source) <= chunk:
        return step(start, _rows_since(source, since))

    def next_chunk(k: Array, carry: T) -> T:
        # The last chunk overlaps the one before it, whose rows must not count twice.
        first = jnp.minimum(since + k * chunk, len(source) - chunk)
        own = first + jnp.arange(chunk, dtype=jnp.int32) >= since + k * chunk
        rows = source.section(first, chunk)
        return step(carry, rows.keep(own))

    def going(k: Array, _: T) -> Array:
        return (k == 0) | (since + k * chunk < filled)

    # `since` is made a variable, so that all the passes over the rows share their kernels.
    filled = source.filled
    since = jnp.minimum(since, filled)
    return iterate(going, next_chunk, start, -(-len(source) // chunk))


def sum_in_chunks(
    add_up: Callable[[Rows], T], source: Pool | Rows, chunk: int, since: Any = 0
) -> T:
    """Returns `add_up(rows)`, taken `chunk` rows at a time so that its work arrays stay small."""
    if len(source) <= chunk:
        return add_up(_rows_since(source, since))
    add_up = jax.jit(add_up)  # It is traced once, for its shapes and for its use.
    zeros = blank_like(jax.eval_shape(lambda: add_up(source.section(0, chunk))))
    return fold_chunks(
        lambda total, rows: jax.tree.map(jnp.add, total, add_up(rows)), zeros, source, chunk, since
    )


def map_chunks(
    of_rows: Callable[[Rows], T], source: Pool | Rows, chunk: int, at_once: int = LONG
) -> T:
    """Returns `of_rows(rows)`, whose arrays have an entry for each row. More than `at_once` rows
    are taken `chunk` at a time, and the entries are 0 after the last chunk that is used."""
    if len(source) <= max(at_once, chunk):
        return of_rows(source.section(0, len(source)))
    of_rows, filled = jax.jit(of_rows), source.filled

    def next_chunk(k: Array, found: T) -> T:
        first = jnp.minimum(k * chunk, len(source) - chunk)
        put = partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(put, found, of_rows(source.section(first, chunk)))

    like = jax.eval_shape(lambda: of_rows(source.section(0, chunk)))
    zeros = jax.tree.map(lambda a: jnp.zeros_like(a, shape=(len(source), *a.shape[1:])), like)
    return iterate(lambda k, _: k * chunk < filled, next_chunk, zeros, -(-len(source) // chunk))


def spread_over(rows: Any, count: int) -> Any:
    """Returns `count` increasing indices, one from each equal stretch of the rows, and at a place
    in it that follows no period. If the rows are fewer, they are the first `count`."""
    xp: Any = jnp if is_traced(rows) else np
    index = np.arange(count, dtype=np.int32)
    stride = xp.maximum(rows / count, 1)
    within = (index * _GOLDEN % 1).astype(real()) * xp.floor(stride)
    return (xp.floor(index * stride) + xp.floor(within)).astype(np.int32)


def _rows_since(source: Pool | Rows, since: Any) -> Rows:
    rows = source.section(0, len(source))
    return rows.keep(jnp.arange(len(rows)) >= since) if is_traced(since) or since else rows


def _draw_systematically(draw: Array, chance: Array) -> tuple[Array, Array]:
    """Chooses a row whenever the running total of the chances passes a whole number.

    The total is kept in integers, so no choice depends on how the rows were split into batches.
    """
    chance = lax.stop_gradient(chance)
    certain = chance >= 1
    steps = (jnp.where(certain, 0, chance) * 2.0**32).astype(jnp.uint32)
    running = draw + accumulate(steps)
    return certain | (running < steps), running[-1]


def table_shapes(
    y: tuple[int, ...], x: tuple[int, ...] | None, z: tuple[int, ...] | None
) -> Shapes:
    """Returns the fields of a table whose rows have a y, an x and a z of these shapes."""
    shapes = dict.fromkeys(SCALARS, ()) | {"y": y, "x": x, "z": z}
    return tuple((name, shape) for name, shape in shapes.items() if shape is not None)


def shapes_of(rows: Rows) -> Shapes:
    x, z = (None if a is None else a.shape[1:] for a in (rows.x, rows.z))
    return table_shapes(rows.y.shape[1:], x, z)


def signature(rows: Rows) -> Any:
    """Returns a number that differs between rows whose y, x or z differ in size."""
    y, x, z = (0 if a is None else math.prod(a.shape[1:]) for a in (rows.y, rows.x, rows.z))
    return np.asarray(y + 64 * x + 4096 * z, np.int32)


def table_fields(rows: Rows, copies: Array) -> list[Array]:
    """Returns the fields of a table of new rows, in order, each as rows × its columns."""
    fields = vars(rows) | {"weight": rows.own_weight, "copies": copies}
    if rows.frequency is None:
        fields["frequency"] = jnp.ones(len(rows))
    return [
        jnp.zeros((len(rows), 1)) if fields[name] is None else fields[name].reshape(len(rows), -1)
        for name, _ in shapes_of(rows)
    ]


def as_table(rows: Rows, copies: Array, width: int | None) -> Array:
    """Lays new rows out as a table, padded to `width` columns if that is given."""
    parts = table_fields(rows, copies)
    spare = 0 if width is None else width - sum(part.shape[1] for part in parts)
    if spare < 0:
        raise ValueError(
            f"y, x and z have {FREE_FORM_COLUMNS - spare} columns together, but a model with no "
            f"features keeps {FREE_FORM_COLUMNS}. Pass warmup=0 and a large first batch."
        )
    return jnp.concatenate([*parts, jnp.zeros((len(rows), spare))], 1)
