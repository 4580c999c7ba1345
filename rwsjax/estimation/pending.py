"""When one pass stops being enough.

Between refits, rows are summed at a fixed centre, and their score is *pending*. Rows linearised
a step away cost about step²/2 each, which must stay well under 1/√n.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from ..numerics.floats import ratio
from ..numerics.linalg import apply, diagonal
from ..numerics.xla.reductions import largest
from ..numerics.xla.stages import stage
from .design import DesignModel
from .rule import Renewal
from .sample_size import SampleSize
from .statistics import Statistics

_SLACK = 0.3
"""A pending step of 0.3·n^(−1/4) trust radii leaves an error of 0.05 standard errors."""
_LINEAR_SLACK = 0.1
"""Where U is linear, only the meat minds a pending step: by 1% at this share of the noise."""
_ANY_STEP = 1e10
"""The sensitivity of a column that has not varied, or of a fit with no noise."""
_FINITE = 1e30
"""A bound that float32 can hold."""


def pending_step(model: DesignModel, stats: Statistics, size: SampleSize) -> Array:
    """See `Model.pending_step`."""
    step = jnp.abs(apply(stats.tuning.sensitivity, stats.sums.pending_score))
    finite = jnp.isfinite(step + diagonal(stats.sums.meat))
    step = jnp.where(model.informed(stats.sums, size)[..., None], step, 0)
    return largest(jnp.where(finite, step, jnp.inf).ravel())


@stage(light=True)
def with_nothing_pending(model: DesignModel, stats: Statistics, size: SampleSize) -> Statistics:
    """After a refit: with no pending score, and the sensitivity to that of later rows."""
    stats = stats.map_sums(lambda sums: replace(sums, pending_score=jnp.zeros_like(sums.score)))
    if not model.accumulates:
        return stats
    sums, problem = stats.sums, Renewal(model=model, stats=stats, size=size)
    slope = problem.penalised(stats.centre, sums.score, sums.information, sums)[1]
    inverse = problem.inverse(slope)
    if (free := model.free(sums)) is not None:
        inverse = jnp.where(free[None], inverse, 0)
    rows, noise = model.evidence(sums, size)
    rows, extent = rows[..., None], problem.extent
    if model.keep:
        # Kept rows mend a longer step later, so only the rows behind each coefficient count.
        mass = jnp.tile(model.mass(sums), model.columns)
        rows /= jnp.maximum(jnp.nan_to_num(jnp.abs(diagonal(inverse) * mass) * extent**2), 1)
    slack = _LINEAR_SLACK if model.equation.linear else _SLACK * lax.rsqrt(lax.sqrt(rows + 1))
    allowed = slack * jnp.tile(jnp.minimum(noise, problem.trust_radius), model.columns)
    per_step = ratio(jnp.where(extent > 0, extent, _ANY_STEP), allowed, _ANY_STEP)
    sensitivity = jnp.nan_to_num(lax.stop_gradient(per_step[..., None] * inverse), nan=_ANY_STEP**2)
    return stats.tuned(sensitivity=sensitivity.clip(-_FINITE, _FINITE))
