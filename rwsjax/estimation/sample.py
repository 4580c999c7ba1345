"""The kept rows: a weighted sample that stands for all the rows seen.

Until the table is full it holds every row, and the fit is exact. From then on a row stays with
a chance in proportion to its importance, and stands for 1/chance times as many rows as before.
So any sum over the sample is unbiased for the sum over the stream (Horvitz and Thompson).
"""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..data.batch import Batch
from ..data.rows import Rows
from ..data.tables import Layout, split_table
from ..numerics.floats import blank, blank_like, ratio
from ..numerics.trees import pytree
from ..numerics.xla.control import repeat
from ..numerics.xla.reductions import largest, totals
from ..numerics.xla.stages import stage

KEPT_ROWS = 8192
"""The default size of the sample. Its error falls as the square root of this."""

FREE_FORM_COLUMNS = 32
"""The room for y, x and z when their shapes are not known until the rows come."""

BOOKKEEPING = ("copies", "bandwidth")
"""The table's first columns, which are not the user's data."""

SCALARS = (*BOOKKEEPING, "weight", "share", "offset", "frequency")

_WATER_FILLING_STEPS = 8
"""Each step makes the rows above the threshold certain, and shares the rest of the room again."""


@pytree
class Sample:
    """`table` holds `filled` rows, in the order of their arrival. Later entries mean nothing."""

    table: Array
    position: Array
    """Each row's batch and its index there, by which `stream` finds it again."""
    seat: Array
    """How far each entry is from where it first stood. That place fixes its group."""
    filled: Array
    draw: Array
    """The running total of systematic sampling, in units of 2⁻³² and modulo 1."""
    complete: Array
    """Whether every row that the sums hold is here."""
    signature: Array
    """Identifies the shapes of free-form rows."""

    @staticmethod
    def none(capacity: int, data_columns: int) -> "Sample":
        return Sample(
            table=blank(capacity, len(SCALARS) + data_columns),
            position=blank(capacity, 2, dtype=np.int32),
            seat=blank(capacity, dtype=np.int32),
            filled=blank(dtype=np.int32),
            draw=blank(dtype=np.uint32),
            complete=np.ones((), bool),  # type: ignore[arg-type]
            signature=blank(dtype=np.int32),
        )

    def __len__(self) -> int:
        return len(self.table)

    def rows(self, layout: Layout) -> Rows:
        used = jnp.arange(len(self)) < self.filled
        # Like screened rows, unused ones are all ones, at which every equation is finite.
        fields = split_table(jnp.where(used[:, None], self.table, 1), layout)
        fields["weight"] *= fields["copies"] * fields["frequency"]
        x, z = fields.pop("x", None), fields.pop("z", None)
        return Rows(x=x, z=z, position=self.position, **fields).keep(used)

    def offered(self, rows: Rows, chance: Array) -> "Sample":
        """With each of the rows, by its chance. `filled` counts those that found no room, too."""
        chance = jnp.where(rows.live, chance, 0)
        chosen, draw = _systematic(self.draw, chance)
        taken = jnp.cumsum(chosen, dtype=jnp.int32)
        place = jnp.where(chosen, self.filled + taken - 1, len(self))
        if len(rows) > len(self):
            # At most a tableful can stay, so only those are worth laying out.
            first = jnp.searchsorted(taken, jnp.arange(1, len(self) + 1, dtype=jnp.int32))
            rows, chance, place = jax.tree.map(
                lambda a: a.at[first].get(mode="clip"), (rows, chance, place)
            )
            place = jnp.where(first < len(taken), place, len(self))
        copies = ratio(1 if rows.copies is None else rows.copies, chance)
        new = _as_table(rows, copies, self.table.shape[1])
        assert rows.position is not None
        return replace(
            self,
            table=self.table.at[place].set(new, mode="drop"),
            position=self.position.at[place].set(rows.position, mode="drop"),
            filled=self.filled + taken[-1],
            draw=draw,
            signature=signature(rows),
        )

    def thinned(self, kept: Rows, chance: Array) -> "Sample":
        """With each of its own rows, which are `kept`, staying by its chance."""
        chosen, draw = _systematic(self.draw, jnp.where(kept.live, chance, 0))
        assert kept.bandwidth is not None
        bookkeeping = jnp.stack([ratio(kept.copies, chance), kept.bandwidth], 1)
        table = self.table.at[:, : len(BOOKKEEPING)].set(bookkeeping)
        index, taken = jnp.arange(len(self), dtype=jnp.int32), jnp.cumsum(chosen, dtype=jnp.int32)
        place = jnp.where(chosen, taken - 1, taken[-1] + index - taken)
        source = jnp.zeros_like(index).at[place].set(index, unique_indices=True)
        return replace(
            self,
            table=jnp.where(chosen[:, None], table, 0)[source],
            position=jnp.where(chosen[:, None], self.position, 0)[source],
            seat=(self.seat[source] + source - index) % len(self),
            filled=taken[-1],
            draw=draw,
        )

    @stage
    def is_thinned(self) -> Array:
        """Whether some row stands for others."""
        copies = self.table[:, BOOKKEEPING.index("copies")]
        return largest((jnp.arange(len(self)) < self.filled) & (copies > 1))

    def groups(self, count: int) -> Array:
        """The entries in so many equal groups, padded with `len(self)`.

        A row stays in one group for as long as it is kept.
        """
        index = jnp.arange(len(self), dtype=jnp.int32)
        shuffled = jnp.asarray(np.random.RandomState(0).permutation(len(self)), jnp.int32)
        length = -(-len(self) // count)
        members = jnp.full(count * length, len(self), jnp.int32)
        members = members.at[shuffled[(index + self.seat) % len(self)]].set(index)
        return members.reshape(length, count).T

    def faded(self, factor: Array) -> "Sample":
        first = SCALARS.index("weight")
        faded = self.table[:, first : first + 2] * factor
        return replace(self, table=lax.dynamic_update_slice_in_dim(self.table, faded, first, 1))

    def emptied(self) -> "Sample":
        """With no rows, though the sums still hold them."""
        return blank_like(self)


def threshold(importance: Array, wanted: float) -> Array:
    """The t at which the chances min(importance/t, 1) add up to `wanted`, or just under."""

    def refill(_: int, level: Array) -> Array:
        certain = importance >= level
        rest, taken = totals(jnp.where(certain, 0, importance), certain.astype(level.dtype))
        return jnp.where(rest > 0, ratio(rest, wanted - taken, level), level)

    return repeat(refill, jnp.full((), jnp.inf, importance.dtype), _WATER_FILLING_STEPS)


def _systematic(draw: Array, chance: Array) -> tuple[Array, Array]:
    """A row is chosen when the running total of the chances passes a whole number.

    The total is kept in integers, so no choice depends on how the rows were split.
    """
    chance = lax.stop_gradient(chance)
    certain = chance >= 1
    steps = (jnp.where(certain, 0, chance) * 2.0**32).astype(jnp.uint32)
    running = draw + jnp.cumsum(steps, dtype=jnp.uint32)
    return certain | (running < steps), running[-1]


def layout(y: tuple[int, ...], x: tuple[int, ...] | None, z: tuple[int, ...] | None) -> Layout:
    shapes = dict.fromkeys(SCALARS, ()) | {"y": y, "x": x, "z": z}
    return tuple((name, shape) for name, shape in shapes.items() if shape is not None)


def layout_of_rows(rows: Rows) -> Layout:
    x, z = (None if a is None else a.shape[1:] for a in (rows.x, rows.z))
    return layout(rows.y.shape[1:], x, z)


def signature(rows: Rows | Batch) -> Any:
    y, x, z = (0 if a is None else math.prod(a.shape[1:]) for a in (rows.y, rows.x, rows.z))
    return np.asarray(y + 64 * x + 4096 * z, np.int32)


def _as_table(rows: Rows, copies: Array, width: int) -> Array:
    fields = vars(rows) | {"weight": rows.own_weight, "copies": copies}
    if rows.frequency is None:
        fields["frequency"] = jnp.ones(len(rows))
    parts = [
        jnp.zeros((len(rows), 1)) if fields[name] is None else fields[name].reshape(len(rows), -1)
        for name, _ in layout_of_rows(rows)
    ]
    spare = width - sum(part.shape[1] for part in parts)
    if spare < 0:
        raise ValueError(
            f"y, x and z have {FREE_FORM_COLUMNS - spare} columns together, but a model with no "
            f"features keeps {FREE_FORM_COLUMNS}. Pass warmup=0 and a large first batch."
        )
    return jnp.concatenate([*parts, jnp.zeros((len(rows), spare))], 1)
