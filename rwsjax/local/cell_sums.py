"""The sums that each narrow cell of x keeps."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from ..backend.floats import ratio
from ..backend.trees import pytree
from ..backend.xla.reductions import join_table
from ..backend.xla.scatter import sum_by_index
from ..engine.sums import Sums, summed
from ..rows.tables import shapes_in, split_table


@pytree
class CellSums(Sums):
    weight: Array = summed()
    weight_squared: Array = summed(power=2)
    position: Array = summed()
    """Σw·(the row's place in its cell, from 0 to 1)."""
    log_residuals: Array = summed()
    """Σw·log|y − θ|, for an equation with a scale."""
    cross: Array = summed(power=2, local=True)
    """Σw²UJ. With one coefficient to a cell, this and the next let the meat follow the centre."""
    square: Array = summed(power=2, local=True)
    """Σw²J²"""
    sufficient: Array = summed()
    """Σw·(s, e), where the equation has sufficient statistics."""
    products: Array = summed(power=2)
    """Σw²·(s², se, e²)"""

    @property
    def occupied(self) -> Array:
        return self.weight > 0

    @property
    def places(self) -> Array:
        """The mean x of each cell's rows, in cells."""
        return jnp.arange(len(self.weight)) + ratio(self.position, self.weight, 0.5).clip(0, 1)

    def shift(self, step: Array) -> Self:
        if self.cross is None:
            return super().shift(step)
        cross = -step[:, 0] * self.square
        meat = -step[:, 0] * (2 * self.cross + cross)
        return replace(super().shift(step), cross=cross, meat=meat[:, None, None])

    def meat_slopes(self) -> tuple[Array | float, Array | float]:
        """Returns what moves each cell's meat with its θ: `cross` and `square`, as columns."""
        return (0.0, 0.0) if self.cross is None else (self.cross[:, None], self.square[:, None])

    def times(self, factor: Array) -> Self:
        """Multiplies each row's U and J by its cell's factor, and leaves its weight as it was."""
        rows = self.only(
            weight=self.weight,
            weight_squared=self.weight_squared,
            position=self.position,
            log_residuals=self.log_residuals,
        )
        return self.scale(factor).overwrite(rows)

    def with_equal_slopes(self) -> Self:
        """Returns the sums with a meat that moves as if each cell's rows had equal J."""
        if self.cross is None:
            return self
        information = self.information[:, 0, 0]
        each = information * ratio(self.weight_squared, self.weight**2)
        return replace(self, cross=each * self.score[:, 0], square=each * information)

    def by_cell(self, index: Array, cells: int) -> Self:
        """Adds up terms that have one entry for each row, by each row's cell, in one scatter."""
        terms, structure = jax.tree.flatten(self)
        table = sum_by_index(join_table(terms), index, cells)
        shapes = shapes_in({str(k): term for k, term in enumerate(terms)})
        return jax.tree.unflatten(structure, split_table(table, shapes).values())
