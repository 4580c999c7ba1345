"""The part of a state that rows change."""

from typing import Any

import jax
import numpy as np
from jax import Array, lax

from . import counts
from .importance import Importance
from .model import Memory, Model
from .sample import FREE_FORM_COLUMNS, Sample, layout
from .sums import Size
from .tables import Layout
from .tree import blank, pytree


@pytree
class Learned:
    memory: Memory
    size: Size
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
    def none(model: Model) -> "Learned":
        columns = FREE_FORM_COLUMNS if model.free_form else 1 + model.curves + model.features
        capacity = max(model.keep, model.warmup)
        flags: dict[str, Any] = {
            "counts": counts.from_integers([0] * len(counts.NAMES)),
            "warming": np.ones((), bool),
            "strays": np.zeros((), np.int32),
            "failed": np.zeros((), bool),
        }
        return Learned(
            memory=model.empty(),
            size=Size.none(),
            sample=Sample.none(capacity, columns) if capacity else None,
            importance=Importance.none(model) if model.keep else None,
            unchecked=blank(),
            **flags,
        )

    def typed_like(self, old: "Learned") -> "Learned":
        """No leaf may turn weakly typed, or the next call would compile again."""
        return jax.tree.map(lambda a, b: lax.convert_element_type(a, b.dtype), self, old)


def layout_for(model: Model) -> Layout:
    """How a model that is not free-form keeps its rows."""
    x = {0: None, 1: ()}.get(model.curves, (model.curves,))
    return layout((), x, (model.features,) if model.features else None)
