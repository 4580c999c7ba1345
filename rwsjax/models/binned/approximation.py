"""How far a cell model is from the full-data fit: `estimation.findings`, for each window of x."""

import jax.numpy as jnp
from jax import Array

from ...estimation import findings
from ...estimation.sample_size import SampleSize
from ...estimation.statistics import Statistics
from ...numerics.floats import ratio
from ...numerics.linalg import diagonal
from ...smoothing.local import Cells, nodes_near
from .smoother import FEW_CELLS, Estimate, Smoother

_WINDOWS = 256
"""At about so many places."""
_ALREADY_THE_WORST = 0.7
"""The largest of so many noisy estimates overstates the largest error, on real data by 1.4."""


def cell_approximation(
    model: Smoother, stats: Statistics, size: SampleSize, estimate: Estimate
) -> Array:
    equation, sums, audit, bandwidth = model.equation, stats.sums, stats.audit, estimate.bandwidth
    assert audit is not None
    step = estimate.near.centre - stats.centre + estimate.profile.step
    step = jnp.where(sums.occupied[:, None], step, 0)
    audit = findings.with_pending_step(audit, sums.information, step)
    both = model.linearised(sums, stats.centre)
    meat, own = diagonal(both.meat), slice(equation.dimension)
    noise = jnp.zeros_like(meat) if audit.replicates is None else (audit.replicates.score**2).sum(1)

    places = sums.places
    cells = Cells(
        place=places,
        weight=sums.weight,
        weight_squared=sums.weight_squared,
        information=diagonal(both.information)[:, own, None],
        target=audit.travel[..., None],
        meat=jnp.stack([meat[:, own], noise[:, own]], 1),
    )
    at = places[:: max(model.cells // _WINDOWS, 1)]
    local = nodes_near(cells, at, bandwidth, exact=True).moments(0)
    mass, travel, (variance, sampling) = (
        local.information[:, 0, :, 0],
        local.target[:, 0, :, 0],
        jnp.abs(local.meat[:, 0]).swapaxes(0, 1),
    )
    rows = ratio(local.weight, local.weight_squared) * local.weight
    row_noise = ratio(jnp.sqrt(variance * rows[:, None]), jnp.abs(mass))
    radius = findings.curvature_radius(equation, stats.centre[:, own].mean(0)[None], row_noise)
    variance += equation.saturates * size.mean_weight**2 / 2
    distance = jnp.hypot(
        findings.second_order(travel, variance, radius),
        findings.worst_of_many(equation) * jnp.sqrt(ratio(sampling, variance)),
    )
    near = (rows >= findings.FEW_ROWS) & (local.weight >= size.mean_weight)
    worst = jnp.where(near[:, None], distance, 0).max()
    if not model.partition.common.size:
        return worst * _ALREADY_THE_WORST
    # Within two cells, a quantile's J is too rough to profile by, which adds an error of its own.
    worst *= jnp.where(equation.spiky & (bandwidth < FEW_CELLS), 1, _ALREADY_THE_WORST)
    shares = ratio(
        noise.sum(0), jnp.abs(meat.sum(0)) + equation.saturates * size.mean_weight**2 / 2
    )
    return jnp.maximum(
        worst, findings.worst_of_many(equation) * jnp.sqrt(shares[model.partition.common].max())
    )
