"""Local scoring: the reference curve of a cell model whose sums depend on it.

Each round linearises the new rows at the curve, smooths, and moves the curve. A smoother
has no loss to search along, so steps are kept safe in two other ways: each cell's is bounded,
and all are damped. Both tighten when a step turns back.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.control import fold, rarely
from ..core.equation import Equation
from ..core.linalg import diagonal
from ..core.model import Memory, Phase
from ..core.reductions import largest, total, weigh
from ..core.renewable import TETHER
from ..core.rows import Rows
from ..core.sums import Size, Sums
from ..core.tree import ratio
from ..smoothing.local import fill_between
from ..smoothing.pooling import scales

if TYPE_CHECKING:
    from .binned import Binned

_MAX_ROUNDS = 40
_SETTLED = 0.03
"""The mean step, in units of one row's noise, at which the score can keep the remainder."""


class _Round(NamedTuple):
    memory: Memory
    bandwidth: Array
    damping: Array
    radius: Array
    step: Array
    distance: Array


def local_scoring(
    model: "Binned", past: Memory, rows: Rows, size: Size, phase: Phase
) -> tuple[Memory, Array]:
    """The memory with the rows' sums about a settled curve, and whether it did settle."""
    equation, free = model.equation, np.array(model.partition.free)
    cell = model.locate(past, rows.place).clip(0, model.cells - 1).astype(jnp.int32)
    mass = jax.ops.segment_sum(ratio(rows.weight, rows.total), cell, model.cells)
    flat = equation.scaled or equation.custom

    def improve(last: _Round, k: Array) -> _Round:
        memory = last.memory
        ledger = past.ledger.move(memory.centre - past.centre).add(model.row_sums(memory, rows))
        sums, setup, occupied = ledger.sums, dict(memory.setup), ledger["weight"] > 0
        if equation.scaled:
            setup["scale"] = scales(sums, size.mean_weight)
        unit, bound, damper = _units(equation, sums, memory.centre, setup, rows)
        if flat:
            sums = sums | {"information": sums["information"] + last.damping * damper}

        tuning = (k == 0) | (phase.fresh & (last.distance > 0.1) & (k < 12))
        choose = lambda: model.choose(sums, memory, size, model.degree, rough=True)  # noqa: E731
        bandwidth = rarely(tuning, choose, last.bandwidth)
        tether = TETHER * size.mean_weight if equation.saturates else None
        fit = model.partition.fit(
            sums, memory.centre, model.places(sums), bandwidth, model.degree, tether
        )

        wanted, bound = jnp.where(occupied[:, None], fit.step[:, free], 0), bound[:, free]
        turn = ratio(wanted, unit[:, free]) * ratio(last.step, unit[:, free])
        radius = jnp.where(turn < 0, last.radius / 2, jnp.minimum(1.5 * last.radius, 2))
        taken = wanted.clip(-radius * bound, radius * bound)
        steps = jnp.abs(ratio(fit.step, jnp.tile(unit, (1, 1 + model.features))))
        distance = largest(weigh(mass, steps))
        common = fit.step / jnp.maximum(distance if equation.linked else 0, 1)
        centre = fill_between(memory.centre + common.at[:, free].set(taken), occupied)

        # A cell may take a quarter of its window's weight before the curve is fitted again.
        support = fill_between(fit.support[:, None], occupied, beyond=0)[:, 0]
        setup["allowance"] = ledger["weight"] + support / 4 + 3 * size.mean_weight
        moved = replace(
            memory, centre=centre, setup=setup, ledger=ledger.move(centre - memory.centre)
        )
        damping = jnp.where(weigh(mass, turn).sum() < 0, 2 * last.damping, last.damping / 2).clip(
            0.1, 8
        )
        return _Round(moved, bandwidth, damping, radius, wanted, distance)

    def until_settled(last: _Round, k: Array) -> _Round:
        unsettled = (last.distance > _SETTLED) | (phase.fresh & (k < (4 if equation.scaled else 2)))
        return rarely(unsettled, lambda: improve(last, k), last)

    ones = jnp.ones((model.cells, len(free)))
    start = _Round(
        past, jnp.ones(()), jnp.where(phase.fresh, 1.0, 0.1), ones, 0 * ones, jnp.ones(())
    )
    end = fold(jax.checkpoint(until_settled), start, jnp.arange(_MAX_ROUNDS))
    return end.memory, end.distance <= 10 * _SETTLED


def _units(
    equation: Equation, sums: Sums, centre: Array, setup: dict[str, Array], rows: Rows
) -> tuple[Array, Array, Array]:
    """For each cell: the change in θ that matters, the bound on a step, and a stand-in for the
    information that is of its average size but does not vanish where U is flat."""
    sums, theta, rows = lax.stop_gradient((sums, centre[:, : equation.size], rows))
    meat, information = (
        total(diagonal(sums[k])[:, : equation.size], 0) for k in ("meat", "information")
    )
    spread = jnp.sqrt(ratio(jnp.abs(meat), total(sums["weight_squared"]))) * total(sums["weight"])
    noise = ratio(spread, jnp.abs(information), jnp.inf)
    if equation.custom:
        deviation = jnp.sqrt(rows.average((rows.y - rows.average(rows.y)) ** 2))
        noise = jnp.where(deviation > 0, jnp.minimum(noise, 2 * deviation), noise)
    noise = jnp.where(jnp.isinf(noise), 1, noise)
    root = jnp.tile(
        jnp.sqrt(ratio(spread, noise * jnp.abs(meat))), centre.shape[1] // equation.size
    )
    sign = jnp.tile(jnp.where(information < 0, -1, 1), centre.shape[1] // equation.size)
    damper = sums["meat"] * jnp.outer(sign * root, root)[None]

    noise = jnp.maximum(noise[None], 1e3 * jnp.finfo(theta.dtype).eps * jnp.abs(theta))
    width = 3 * setup["scale"][:, None] if equation.scaled else jnp.ones(())
    reach = jnp.broadcast_to(equation.reach(theta, width), theta.shape)
    bound = jnp.where(jnp.isinf(reach), (3 if equation.custom else 100) * noise, reach)
    return jnp.minimum(noise, reach), bound, damper
