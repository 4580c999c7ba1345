"""The part of a state that rows change."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data.tables import Layout
from ..estimation.importance import Importance
from ..estimation.model import Model
from ..estimation.remainder import without_sample
from ..estimation.sample import FREE_FORM_COLUMNS, Sample, layout
from ..estimation.sample_size import SampleSize
from ..estimation.statistics import Statistics
from ..numerics.floats import blank, blank_like
from ..numerics.trees import pytree
from ..numerics.xla.stages import stage
from . import counts


@pytree
class Fit:
    stats: Statistics
    size: SampleSize
    sample: Sample | None
    importance: Importance | None
    counts: Array
    warming: Array
    """Whether the warm-up goes on, in which every refit starts from scratch."""
    strays: Array
    """How many of the warm-up's rows the last refit left out. The next may take them back."""
    unchecked: Array
    """The rows since the last refit."""
    failed: Array
    """Whether the last refit stopped short of the root."""

    @staticmethod
    def none(model: Model) -> "Fit":
        columns = FREE_FORM_COLUMNS if model.free_form else model.row_columns
        capacity = max(model.keep, model.warmup)
        flags: dict[str, Any] = {
            "counts": counts.from_integers([0] * len(counts.NAMES)),
            "warming": np.ones((), bool),
            "strays": np.zeros((), np.int32),
            "failed": np.zeros((), bool),
        }
        return Fit(
            stats=model.empty(),
            size=SampleSize.none(),
            sample=Sample.none(capacity, columns) if capacity else None,
            importance=Importance.none(model) if model.keep else None,
            unchecked=blank(),
            **flags,
        )

    def is_rewound(self, ignoring: Any = 0) -> Array:
        """Whether a rewound state still waits for some of its rows."""
        expected = self.size.expected
        return (expected > 0) & (counts.as_float(self.counts, "rows") - ignoring < expected)

    def released(self) -> "Fit":
        """No longer rewound, if all the rows have come again."""
        expected = jnp.where(self.is_rewound(), self.size.expected, 0)
        return replace(self, size=replace(self.size, expected=expected))

    def without_rows(self) -> "Fit":
        """The same sums with no kept rows. Those that come later are kept as usual."""
        if self.sample is None:
            return self
        return replace(
            self,
            stats=self.stats if self.importance is None else without_sample(self.stats),
            sample=self.sample.emptied(),
            importance=blank_like(self.importance),
            warming=blank(dtype=bool),
        )


@stage
def materialised(fit: Fit) -> Fit:
    """After a driver: with every leaf a JAX array of its own, so that the state can be donated."""
    return jax.tree.map(jnp.asarray, fit)


def layout_for(model: Model) -> Layout:
    """How a model that is not free-form keeps its rows."""
    return layout((), model.x_shape, (model.features,) if model.features else None)
