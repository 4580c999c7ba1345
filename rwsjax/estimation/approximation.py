"""How far a model that solves the renewable rule is from the full-data fit."""

import jax.numpy as jnp
from jax import Array

from ..numerics.floats import ratio
from ..numerics.linalg import apply, dot
from ..numerics.xla.reductions import total
from . import findings
from .design import DesignModel
from .sample_size import SampleSize
from .solution import Solution
from .statistics import Statistics


def design_approximation(
    model: DesignModel, stats: Statistics, size: SampleSize, fit: Solution
) -> Array:
    """The largest distance from the full-data fit, in standard errors."""
    assert stats.audit is not None
    equation, sums, step = model.equation, stats.sums, fit.value - stats.centre
    audit = findings.with_pending_step(stats.audit, sums.information, step)
    rows, noise = model.evidence(sums, size)
    radius = findings.curvature_radius(equation, stats.tuning.start, noise)
    # Half an event more, or a place with none would claim to know its rate.
    event = equation.saturates * size.mean_weight**2 / 2
    variance = ratio((noise * model.mass(sums)) ** 2, rows[..., None]) + event
    overall = findings.second_order(audit.travel, variance, radius).max(-1)

    judged = model.judged(stats)
    influence = judged @ fit.inverse.matrix
    extent = jnp.repeat(model.extent(stats.whitening.at_peaks()), equation.dimension)
    variance = dot(judged @ fit.covariance, judged)
    deviation = jnp.sqrt(jnp.abs(variance) + event * total((influence * extent.clip(0, 1)) ** 2))
    moved = jnp.abs(findings.mean_displacement(stats.audit) + step) * findings.lever(extent)
    moved = ratio(moved, jnp.tile(radius, len(extent) // equation.dimension))
    shift = ratio(jnp.abs(apply(influence, audit.lag)), deviation)
    own = min(len(judged), len(extent))
    single = findings.second_order_by_coefficient(equation, shift[..., :own], moved[..., :own])
    sampling = jnp.zeros_like(deviation)
    if audit.replicates is not None:
        sampling = jnp.sqrt(total((influence @ audit.replicates.score.mT) ** 2))
    known = fit.inverse.identifies(judged)
    sampling = findings.worst_of_many(equation) * jnp.where(
        known, ratio(sampling, deviation), 0
    ).max(-1)
    distance = jnp.hypot(
        jnp.maximum(overall, jnp.where(known[..., :own], single, 0).max(-1)), sampling
    )
    return jnp.where(model.informed(sums, size) & (rows >= findings.FEW_ROWS), distance, 0).max()
