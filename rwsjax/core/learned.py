"""The part of a state that rows change."""

from typing import Any

import jax
import numpy as np
from jax import Array, lax

from . import counts
from .model import Memory, Model
from .sums import Size
from .tree import blank, pytree
from .warmup import Warmup


@pytree
class Learned:
    """`unchecked` counts rows since the last full solve; `failed` says how the last one ended."""

    memory: Memory
    size: Size
    warmup: Warmup
    counts: Array
    unchecked: Array
    failed: Array

    @staticmethod
    def none(model: Model) -> "Learned":
        failed: Any = np.zeros((), bool)
        return Learned(
            memory=model.empty(),
            size=Size.none(),
            warmup=Warmup.none(model),
            counts=counts.from_integers([0] * len(counts.NAMES)),  # type: ignore[arg-type]
            unchecked=blank(),
            failed=failed,
        )

    def typed_like(self, old: "Learned") -> "Learned":
        """No leaf may turn weakly typed, or the next call would compile again."""
        return jax.tree.map(lambda a, b: lax.convert_element_type(a, b.dtype), self, old)
