"""The cells themselves, which fitting and reading share. `cells.py` completes the layout."""

import jax.numpy as jnp
from jax import Array

from ..backend.trees import pytree, static
from ..engine.layout import Layout, Statistics
from ..equations.base import CURVE_COMPLEXITY
from ..equations.scale import widths
from ..rows.rows import Rows
from .profile import Partition
from .schedules import Schedule

STRETCHES = 16
"""The pending step is judged over this many equal parts of the range."""


@pytree
class CellLayout(Layout):
    """θ is held by sums over narrow cells of x."""

    cells: int = static()
    degree: int = static()
    partition: Partition = static()
    """Which of a cell's coefficients vary with x. The others are common to all the cells."""
    schedule: Schedule | None
    """The bandwidth as a function of the rows seen. None stands for "auto"."""

    @property
    def columns(self) -> int:
        return self.partition.columns

    @property
    def linear_cells(self) -> bool:
        """Whether the linearised sums are the same about any reference curve."""
        return self.equation.linear and self.columns == 1

    @property
    def sufficient(self) -> bool:
        """Whether each cell keeps sufficient statistics. Rows with an offset that those cannot
        carry still go into the linearised sums."""
        return self.equation.sufficient and self.columns == 1

    def by_stretch(self, values: Array) -> Array:
        """Adds up the cells' vectors over a few equal stretches of x."""
        padded = jnp.pad(values, ((0, -self.cells % STRETCHES), (0, 0)))
        return padded.reshape(STRETCHES, -1, values.shape[1]).sum(1)

    def cell_of(self, stats: Statistics, rows: Rows) -> tuple[Array, Array]:
        """Returns each row's cell, and its place there from 0 to 1."""
        place = jnp.where(rows.live, stats.tuning.locate(rows.place), 0)
        cell = jnp.floor(place).clip(0, self.cells - 1)
        return cell.astype(jnp.int32), place - cell

    def widths(self, stats: Statistics, scale: Array | None) -> tuple[Array, Array | None]:
        return widths(self.equation, scale, stats.tuning.rows, CURVE_COMPLEXITY + self.features)
