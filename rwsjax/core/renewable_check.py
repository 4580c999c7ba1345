"""How far a model that solves the renewable rule is from the full-data fit."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from . import findings
from .design import Solution
from .linalg import apply, dot
from .model import Memory
from .reductions import total
from .sums import Size
from .tree import ratio

if TYPE_CHECKING:
    from .renewable import Renewable


def approximation(model: "Renewable", memory: Memory, size: Size, fit: Solution) -> Array:
    """The largest distance from the full-data fit, in standard errors."""
    if memory.audit is None:
        return jnp.zeros(())
    equation, sums, step = model.equation, memory.ledger.sums, fit.value - memory.centre
    audit = findings.with_pending_step(memory.audit, sums["information"], step)
    rows, noise = model.evidence(sums, size)
    reach = findings.nonlinear_reach(equation, memory.setup["start"], noise)
    # Half an event more, or a place with none would claim to know its rate.
    event = equation.saturates * size.mean_weight**2 / 2
    variance = ratio((noise * model.mass(sums)) ** 2, rows[..., None]) + event
    overall = findings.second_order(audit.travel, variance, reach).max(-1)

    judged = model.judged(memory)
    influence = judged @ fit.inverse.matrix
    extent = jnp.repeat(model.extent(findings.peaks(memory.frame)), equation.size)
    variance = dot(judged @ fit.covariance, judged)
    deviation = jnp.sqrt(jnp.abs(variance) + event * total((influence * extent.clip(0, 1)) ** 2))
    moved = jnp.abs(findings.mean_displacement(memory.audit) + step) * findings.lever(extent)
    moved = ratio(moved, jnp.tile(reach, len(extent) // equation.size))
    shift = ratio(jnp.abs(apply(influence, audit.lag)), deviation)
    own = min(len(judged), len(extent))
    single = findings.second_order_by_coefficient(equation, shift[..., :own], moved[..., :own])
    sampling = jnp.zeros_like(deviation)
    if audit.replicates is not None:
        sampling = jnp.sqrt(total((influence @ audit.replicates.score.mT) ** 2))
    known = fit.inverse.identifies(judged)
    sampling = findings.WORST_OF_MANY * jnp.where(known, ratio(sampling, deviation), 0).max(-1)
    distance = jnp.hypot(
        jnp.maximum(overall, jnp.where(known[..., :own], single, 0).max(-1)), sampling
    )
    return jnp.where(model.informed(sums, size) & (rows >= findings.FEW_ROWS), distance, 0).max()
