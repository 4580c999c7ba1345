"""After a refit: which of the rows at hand stay in the state."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data.chunks import Run
from ..data.rows import Rows
from ..estimation.importance import Importance
from ..estimation.model import Model, Phase
from ..estimation.sample import Sample
from ..numerics.floats import real
from ..numerics.xla.control import rarely
from ..numerics.xla.stages import fetched, stage
from .fit import Fit

_THINNED = 0.7
"""The share of `keep` that a thinning leaves."""
_CROWDED = 0.94
"""The share of `keep` at which the next one is due, so that few batches find no room."""


def room(model: Model, importance: Importance) -> Array:
    """How many rows the sample may hold before it is thinned."""
    return jnp.where(importance.threshold > 0, int(_CROWDED * model.keep), model.keep)


def resampled(model: Model, fit: Fit, pool: Rows, phase: Phase, any_new: Any) -> Fit:
    """The pool starts with the sample's own entries. A driver."""
    sample, importance = fit.sample, fit.importance
    if sample is None:
        return fit
    chance: Any = np.ones(len(pool), real())
    if importance is None:
        longer = rarely(phase.warming, lambda: _offered(sample, pool, chance), sample.emptied())
        return replace(fit, sample=longer)
    thin = ~phase.warming & ~phase.roomy
    wanted = max(int(_THINNED * model.keep), 1)
    importance, chance = rarely(
        thin, lambda: Importance.tuned(model, fit.stats, pool, wanted), (importance, chance)
    )
    # When the warm-up ends, its strays go, and its rows keep the bandwidth of that moment.
    rewritten = (thin | (phase.fresh & ~phase.warming)) & (fetched(sample.filled) > 0)
    fewer = rarely(rewritten, lambda: _thinned(sample, pool, chance), sample)
    longer = rarely(any_new, lambda: _offered(fewer, pool, chance), fewer)
    return replace(fit, sample=replace(longer, complete=phase.exact & ~thin), importance=importance)


@stage(seldom=True)
def _thinned(sample: Sample, pool: Rows, chance: Array) -> Sample:
    return sample.thinned(*Run(0, len(sample)).of((pool, chance)))


@stage(seldom=True)
def _offered(sample: Sample, pool: Rows, chance: Array) -> Sample:
    longer = sample.offered(*Run(len(sample), len(pool) - len(sample)).of((pool, chance)))
    # Rounding can choose one row more than a very small table holds.
    return replace(longer, filled=jnp.minimum(longer.filled, len(sample)))
