"""How much data a state stands for, after forgetting."""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from ..data.rows import Rows
from ..numerics.floats import blank, ratio
from ..numerics.trees import pytree
from ..numerics.xla.reductions import totals
from .sums import Compensated, Sums, summed


@pytree
class RowSums(Sums):
    """Σf, Σf² and Σw, where f is what forgetting has left of each row."""

    rows: Array = summed()
    rows_squared: Array = summed(power=2)
    weight: Array = summed()


@pytree
class SampleSize:
    running: Compensated[RowSums]
    expected: Array
    """How many rows a rewound state is to see again; else 0."""

    @staticmethod
    def none() -> "SampleSize":
        sums = RowSums(rows=blank(), rows_squared=blank(), weight=blank())
        return SampleSize(running=Compensated.of(sums), expected=blank())

    def add(self, rows: Rows) -> Self:
        count = squared = weight = rows.count.astype(rows.share.dtype)
        if not rows.plain:
            each = rows.share if rows.frequency is None else rows.share * rows.frequency
            count, squared, weight = totals(each, each * rows.share, rows.weight)
        more = RowSums(rows=count, rows_squared=squared, weight=weight)
        return replace(self, running=self.running.add(more))

    def join(self, other: Self) -> Self:
        expected = jnp.maximum(self.expected, other.expected)
        return replace(self, running=self.running.add(other.running.total), expected=expected)

    def scale(self, factor: Array) -> Self:
        return replace(self, running=self.running.map(lambda sums: sums.scale(factor)))

    @property
    def rows(self) -> Array:
        return self.running.total.rows

    @property
    def weight(self) -> Array:
        return self.running.total.weight

    @property
    def mean_weight(self) -> Array:
        return ratio(self.weight, self.rows, 1.0)

    @property
    def fade(self) -> Array:
        """The factor by which forgetting scales a model-based variance."""
        return ratio(self.running.total.rows_squared, self.rows, 1.0)

    @property
    def effective(self) -> Array:
        """Kish's effective number of rows; with no forgetting, their count."""
        return self.rows / self.fade

    @property
    def final(self) -> Array:
        """The effective rows, or as many as a rewound state will have."""
        return jnp.maximum(self.effective, self.expected)
