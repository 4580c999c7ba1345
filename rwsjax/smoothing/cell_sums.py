"""The sums that each narrow cell of x keeps."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from ..data.tables import layout_of, split_table
from ..estimation.sums import Expansion, summed
from ..numerics.floats import ratio
from ..numerics.trees import pytree
from ..numerics.xla.stacks import join_table


@pytree
class CellSums(Expansion):
    weight: Array = summed()
    weight_squared: Array = summed(power=2)
    position: Array = summed()
    """Σw·(the row's place in its cell, from 0 to 1)."""
    log_residuals: Array = summed()
    """Σw·log|y − θ|, for a scaled equation."""

    @property
    def occupied(self) -> Array:
        return self.weight > 0

    @property
    def places(self) -> Array:
        """The mean x of each cell's rows, in cells."""
        return jnp.arange(len(self.weight)) + ratio(self.position, self.weight, 0.5).clip(0, 1)

    def meat_slopes(self) -> tuple[Array | float, Array | float]:
        """What moves each cell's meat with its θ: `cross` and `square`, as columns."""
        return 0.0, 0.0

    def times(self, factor: Array) -> Self:
        """With each row's U and J multiplied by its cell's factor, and its weight as it was."""
        rows = self.only(
            weight=self.weight,
            weight_squared=self.weight_squared,
            position=self.position,
            log_residuals=self.log_residuals,
        )
        return self.scale(factor).combine(rows, lambda _, own: own)

    def with_equal_slopes(self) -> Self:
        """With a meat that moves as if each cell's rows had equal J."""
        return self

    def by_cell(self, index: Array, cells: int) -> Self:
        """These terms added up by their index, in one scatter."""
        terms, structure = jax.tree.flatten(self)
        table = jax.ops.segment_sum(join_table(terms), index, cells, mode="promise_in_bounds")
        layout = layout_of({str(k): term for k, term in enumerate(terms)})
        return jax.tree.unflatten(structure, split_table(table, layout).values())


@pytree
class ScalarCellSums(CellSums):
    """With one coefficient to a cell, the meat can follow the centre."""

    cross: Array = summed(power=2, local=True)
    """Σw²UJ"""
    square: Array = summed(power=2, local=True)
    """Σw²J²"""
    sufficient: Array = summed()
    """Σw·(s, e), where the equation has sufficient statistics."""
    products: Array = summed(power=2)
    """Σw²·(s², se, e²)"""

    def shift(self, step: Array) -> Self:
        cross = -step[:, 0] * self.square
        meat = -step[:, 0] * (2 * self.cross + cross)
        return replace(super().shift(step), cross=cross, meat=meat[:, None, None])

    def meat_slopes(self) -> tuple[Array, Array]:
        return self.cross[:, None], self.square[:, None]

    def with_equal_slopes(self) -> Self:
        information = self.information[:, 0, 0]
        each = information * ratio(self.weight_squared, self.weight**2)
        return replace(self, cross=each * self.score[:, 0], square=each * information)
