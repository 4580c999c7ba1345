"""The kept rows: a weighted sample that stands for all the rows seen.

Until the table is full it holds every row, and a refit is exact. From then on a row stays with a
chance in proportion to its importance, and stands for 1/chance times as many rows as before. So any
sum over the sample is unbiased for the sum over the stream (Horvitz and Thompson).
"""

from functools import cache

import numpy as np
from jax import Array

from ..backend.arrays import xp
from ..backend.control import fill_rows
from ..backend.floats import blank, ratio
from ..backend.reductions import accumulate
from ..backend.trees import pytree, replace, widen
from ..rows.rows import Rows
from ..rows.tables import Shapes
from .pool import SCALARS, Pool, as_table

KEPT_ROWS = 8192
"""The default size of the sample. Its error falls as the square root of this."""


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

    def with_room(self, capacity: int) -> "Sample":
        """Returns a sample that has never been thinned, with room for `capacity` rows."""
        longer = Sample.none(capacity, self.table.shape[1] - len(SCALARS))
        return replace(longer.fill_from(self.pool(())), complete=self.complete)

    def fill_from(self, pool: Pool) -> "Sample":
        """Returns the sample with its rows replaced by as many of the pool's first rows as it has
        room for."""
        table, position = pool.entries(slice(len(self))), pool.position[: len(self)]
        if spare := len(self) - len(position):
            table, position = (xp.pad(a, ((0, spare), (0, 0))) for a in (table, position))
        filled = xp.minimum(pool.filled, len(self))
        return replace(self, table=table, position=position, filled=filled)

    def offer(self, rows: Rows, position: Array, chance: Array) -> "Sample":
        """Adds each of the rows with its chance, which must be 0 for a row that is left out.

        The chances may be booleans, and then no draw is needed.
        """
        certain = chance.dtype == bool
        chosen, draw = (chance, self.draw) if certain else _draw_systematically(self.draw, chance)
        filled = self.filled + accumulate(chosen.astype(np.int32))
        end = xp.minimum(filled[-1], len(self))

        def lay_out(slots: Array) -> tuple[Array, Array]:
            index = xp.searchsorted(filled, slots + 1).clip(0, len(rows) - 1)
            copies = xp.ones(len(index)) if certain else ratio(1, chance[index])
            return as_table(rows.take(index), copies, self.table.shape[1]), position[index]

        both = fill_rows((self.table, self.position), lay_out, self.filled, end, len(rows))
        return replace(self, table=both[0], position=both[1], filled=end, draw=draw)

    def thin(self, pool: Pool, chance: Array) -> "Sample":
        """Returns a new sample from the pool, in which each row stays with its chance."""
        chosen, draw = _draw_systematically(self.draw, chance)
        chosen = xp.pad(chosen, (0, max(len(self) - len(chosen), 0)))
        index, taken = xp.arange(len(self), dtype=xp.int32), accumulate(chosen.astype(xp.int32))
        filled, entry = xp.minimum(taken[-1], len(self)), xp.where(chosen, taken - 1, len(self))
        source = xp.at(xp.zeros_like(index))[entry].set(
            xp.arange(len(chosen), dtype=xp.int32), mode="drop"
        )
        table, position, own = (
            xp.where(widen(index < filled, a.ndim), a, 0)
            for a in (pool.entries(source), pool.position[source], chance[source])
        )
        kept = Pool(table=table, position=position, filled=filled)
        kept = kept.with_column("copies", ratio(kept.column("copies"), own))
        # The slots of the rows that go are handed on, in order, to those that come later.
        stays, taken = chosen[: len(self)], taken[: len(self)]
        place = xp.where(stays, taken - 1, taken[-1] + index - taken)
        offset = xp.at(index)[place].set((self.slot_offset + index - place) % len(self))
        return replace(self.fill_from(kept), slot_offset=offset, draw=draw)

    def groups(self, count: int) -> Array:
        """Splits the table's indices into `count` equal groups at random, padded with `len(self)`.

        A row stays in one group for as long as it is kept.
        """
        index = xp.arange(len(self), dtype=xp.int32)
        shuffled = xp.asarray(_shuffled(len(self)))
        length = -(-len(self) // count)
        members = xp.full(count * length, len(self), xp.int32)
        members = xp.at(members)[shuffled[(index + self.slot_offset) % len(self)]].set(index)
        return members.reshape(length, count).T

    def scale(self, factor: Array) -> "Sample":
        """Multiplies every row's weight and share by the factor."""
        fades = np.isin(
            np.arange(self.table.shape[1]), [SCALARS.index(k) for k in ("weight", "share")]
        )
        return replace(self, table=self.table * xp.where(fades, factor, 1)[None])


@cache
def _shuffled(count: int) -> np.ndarray:
    """Returns a fixed permutation. Saved states depend on it."""
    return np.random.RandomState(0).permutation(count).astype(np.int32)


def _draw_systematically(draw: Array, chance: Array) -> tuple[Array, Array]:
    """Chooses a row whenever the running total of the chances passes a whole number.

    The total is kept in integers, so no choice depends on how the rows were split into batches.
    """
    chance = xp.stop_gradient(chance)
    certain = chance >= 1
    steps = (xp.where(certain, 0, chance) * 2.0**32).astype(xp.uint32)
    running = draw + accumulate(steps)
    return certain | (running < steps), running[-1]
