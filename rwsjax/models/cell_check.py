"""How far a cell model is from the full-data fit: `core.findings`, for each window of x."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from ..core import findings
from ..core.linalg import diagonal
from ..core.model import Memory
from ..core.sums import Size
from ..core.tree import ratio
from ..smoothing.local import Cells, nodes_near
from ..smoothing.profile import Profile

if TYPE_CHECKING:
    from .binned import Binned

_WINDOWS = 256
"""At about so many places."""
_ALREADY_THE_WORST = 0.7
"""The largest of so many noisy estimates overstates the largest error, on real data by 1.4."""


def approximation(
    model: "Binned", memory: Memory, size: Size, fit: Profile, bandwidth: Array
) -> Array:
    equation, sums, audit = model.equation, memory.ledger.sums, memory.audit
    if audit is None:
        return jnp.zeros(())
    step = jnp.where(model.occupied(sums)[:, None], fit.step, 0)
    audit = findings.with_pending_step(audit, sums["information"], step)
    both = model.linearised(sums, memory.centre)
    meat, own = diagonal(both["meat"]), slice(equation.size)
    noise = 0 * meat if audit.replicates is None else (audit.replicates.score**2).sum(1)

    places = model.places(sums)
    cells = Cells(
        place=places,
        weight=sums["weight"],
        weight_squared=sums["weight_squared"],
        information=diagonal(both["information"])[:, own, None],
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
    reach = findings.nonlinear_reach(equation, memory.centre[:, own].mean(0)[None], row_noise)
    variance += equation.saturates * size.mean_weight**2 / 2
    distance = jnp.hypot(
        findings.second_order(travel, variance, reach),
        findings.WORST_OF_MANY * jnp.sqrt(ratio(sampling, variance)),
    )
    near = (rows >= findings.FEW_ROWS) & (local.weight >= size.mean_weight)
    worst = jnp.where(near[:, None], distance, 0).max()
    if not model.partition.common.size:
        return worst * _ALREADY_THE_WORST
    # Within two cells, a quantile's J is too rough to profile by, which adds an error of its own.
    worst *= jnp.where(equation.spiky & (bandwidth < 2), 1, _ALREADY_THE_WORST)
    shares = ratio(
        noise.sum(0), jnp.abs(meat.sum(0)) + equation.saturates * size.mean_weight**2 / 2
    )
    return jnp.maximum(
        worst, findings.WORST_OF_MANY * jnp.sqrt(shares[model.partition.common].max())
    )
