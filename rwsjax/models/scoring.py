"""Local scoring: the reference curve of a cell model whose sums depend on it.

Each round linearises the rows at the curve, smooths, and moves the curve. A smoother
has no loss to search along, so steps are kept safe in two other ways: each cell's is bounded,
and all are damped. Both tighten when a step turns back.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.batch import unchecked
from ..core.control import fold, rarely
from ..core.equation import Equation
from ..core.linalg import diagonal
from ..core.model import Memory, Outcome, Phase, Remainder
from ..core.reductions import largest, total, weigh
from ..core.remainder import gathered, trust_after
from ..core.renewable import TETHER
from ..core.rows import Rows
from ..core.scale import least_scale
from ..core.sums import Size, Sums
from ..core.tree import ratio
from ..smoothing.local import fill_between
from ..smoothing.pooling import scales

if TYPE_CHECKING:
    from .binned import Binned

_MAX_ROUNDS = 60
_SETTLED = 0.02
"""The root mean square step, in units of one row's noise, that reading can take linearly."""
_SETTLED_ANYWHERE = 0.2
"""The longest step, in standard errors, where J is too rough to trust with a longer one."""
_NOISE_IN_SCALES = 2
"""One row's noise, over the geometric mean of the absolute residuals."""
_TUNING_ROUNDS = 12
"""The bandwidth follows the curve for at most so many rounds, while the curve moves far."""


class _Round(NamedTuple):
    """The sums at one curve, and the curve and scale that they ask for."""

    outcome: Outcome
    centre: Array
    scale: Array | None
    bandwidth: Array
    damping: Array
    radius: Array
    step: Array
    distance: Array
    worst: Array


def local_scoring(
    model: "Binned", parts: Sequence[Remainder], rows: Rows, size: Size, phase: Phase
) -> Outcome:
    """The remainders' and the rows' sums about a settled curve."""
    equation, free, lead = model.equation, np.array(model.partition.free), parts[0].memory
    cell = model.locate(lead, rows.place).clip(0, model.cells - 1).astype(jnp.int32)
    # Each row at hand counts once, so that a new stretch of x is not lost among the old.
    mass = jax.ops.segment_sum(rows.own_weight, cell, model.cells)
    mass = jnp.where(rows.count > 0, mass, parts[0].whole["weight"])
    mass = lax.stop_gradient(ratio(mass, total(mass)))
    flat = equation.scaled or equation.custom

    def improve(last: _Round, k: Array) -> _Round:
        setup = lead.setup
        if last.scale is not None:
            behind = model.rows_behind(lead, size, last.bandwidth)
            setup = setup | {"scale": last.scale, "rows": behind}
        memory = replace(lead, centre=last.centre, setup=setup)
        trusts = [_trust(model, part, memory) for part in parts]
        ledger = gathered(model, parts, memory, trusts)
        ledger = ledger.add(model.sums(memory, rows, size))
        sums, occupied = model.linearised(ledger.sums, memory.centre), model.occupied(ledger.sums)
        scale, rescaled = None, jnp.zeros(())
        if equation.scaled:
            theta = model.fitted(memory, rows)[0][:, 0]
            setup = setup | {"least_scale": least_scale(theta, rows, setup["least_scale"])}
            scale = scales(sums, size.mean_weight, setup["least_scale"])
            rescaled = weigh(mass, jnp.log(scale / setup["scale"]) ** 2)
            unit, bound, damper = _units_of_scale(model, sums, memory, scale)
        else:
            unit, bound, damper = _units(equation, sums, memory.centre, rows)
        damped = (
            sums | {"information": sums["information"] + last.damping * damper} if flat else sums
        )
        # An overstated J makes a rough curve look like signal. A custom J may be 0 without it.
        judged = model.levelled(sums if equation.scaled else damped, memory, size)
        sums = model.levelled(damped, memory, size)

        tuning = ((k == 0) & ~(phase.held & (last.bandwidth > 0))) | (
            phase.fresh & (last.distance > 0.1) & (k < _TUNING_ROUNDS)
        )
        choose = lambda: model.choose(judged, memory, size, model.degree, rough=True)  # noqa: E731
        bandwidth = rarely(tuning, choose, last.bandwidth)
        tether = TETHER * size.mean_weight if equation.saturates else None
        fit = model.partition.fit(
            sums,
            memory.centre,
            model.places(sums),
            bandwidth,
            model.degree,
            tether,
            widen=model.schedule is None,
        )

        wanted, bound = jnp.where(occupied[:, None], fit.step[:, free], 0), bound[:, free]
        turn = ratio(wanted, unit[:, free]) * ratio(last.step, unit[:, free])
        radius = jnp.where(turn < 0, last.radius / 2, jnp.minimum(1.5 * last.radius, 2))
        taken = wanted.clip(-radius * bound, radius * bound)
        steps = ratio(fit.step.at[:, free].set(taken), jnp.tile(unit, (1, 1 + model.features)))
        distance = jnp.sqrt(lax.stop_gradient(largest(weigh(mass, steps**2)) + rescaled / 4))
        worst = largest(steps[:, 0] ** 2 * fit.support / size.mean_weight) ** 0.5
        common = fit.step / jnp.maximum(distance if equation.linked else 0, 1)
        centre = fill_between(memory.centre + common.at[:, free].set(taken), occupied)

        # A cell may take a quarter of its window's weight before the curve is fitted again.
        support = fill_between(fit.support[:, None], occupied, beyond=0)[:, 0]
        setup = setup | {
            "allowance": ledger["weight"] + support / 4 + 3 * size.mean_weight,
            "settled_score": lax.stop_gradient(model.by_stretch(ledger["score"])),
            "bandwidth": lax.stop_gradient(bandwidth) * setup["width"],
        }
        outcome = Outcome(
            replace(memory, setup=setup, ledger=ledger),
            phase.held | (distance <= 10 * _SETTLED),
            trusts,
        )
        turned = weigh(mass, turn).sum() < 0
        damping = jnp.where(turned, 2 * last.damping, last.damping / 2).clip(0.1, 8)
        return _Round(outcome, centre, scale, bandwidth, damping, radius, wanted, distance, worst)

    def until_settled(last: _Round, k: Array) -> _Round:
        early = phase.fresh & (k < (4 if equation.scaled else 3))
        moving = (last.distance > _SETTLED) | (equation.scaled & (last.worst > _SETTLED_ANYWHERE))
        going = (k == 0) | ((moving | early) & ~phase.held)
        return rarely(going, lambda: improve(last, k), last)

    ones = jnp.ones((model.cells, len(free)))
    start = _Round(
        outcome=Outcome(lead, jnp.asarray(False), [ones[:, 0]] * len(parts)),
        centre=_first_curve(model, parts),
        scale=lead.setup.get("scale"),
        bandwidth=ratio(lead.setup["bandwidth"], lead.setup["width"]),
        damping=jnp.where(phase.fresh, 1.0, 0.1),
        radius=ones,
        step=0 * ones,
        distance=jnp.ones(()),
        worst=jnp.ones(()),
    )
    return fold(jax.checkpoint(until_settled), start, jnp.arange(_MAX_ROUNDS)).outcome


def _first_curve(model: "Binned", parts: Sequence[Remainder]) -> Array:
    """The leading part's curve, or another's where only that has rows."""
    centre, free = parts[0].memory.centre, np.array(model.partition.free)
    for part in parts[1:]:
        alone = (parts[0].whole["weight"] == 0) & (part.whole["weight"] > 0)
        own = jnp.where(alone[:, None], part.memory.centre[:, free], centre[:, free])
        centre = centre.at[:, free].set(own)
    return centre


def _trust(model: "Binned", part: Remainder, memory: Memory) -> Array:
    equation, old = model.equation, part.memory
    if not model.keep:
        return jnp.ones(model.cells)
    reach = equation.reach(old.centre[:, 0], jnp.ones(()))
    if equation.scaled:
        width, broad = model.widths(old, old.setup["scale"])
        reach = width if broad is None else broad
    step = (memory.centre - old.centre).reshape(model.cells, -1, equation.size)[..., 0]
    distance = jnp.sqrt(lax.stop_gradient(total(step**2))) / reach
    return trust_after(part, distance, memory.setup.get("scale"))


def _units_of_scale(
    model: "Binned", sums: Sums, memory: Memory, scale: Array
) -> tuple[Array, Array, Array]:
    """As `_units`, from each cell's own scale: ties can make it vary by orders of magnitude."""
    model, meat, memory, scale = lax.stop_gradient((model, sums["meat"], memory, scale))
    noise, (width, _) = _NOISE_IN_SCALES * scale, model.widths(memory, scale)
    # U's typical size, from a row that far out on each side.
    above, below = (
        jax.vmap(model.equation.score)(0 * noise, unchecked({"y": side * noise}), width)
        for side in (1, -1)
    )
    damper = meat * ratio(1.0, noise * jnp.sqrt(-above * below))[:, None, None]
    return noise[:, None], 2 * noise[:, None], damper


def _units(equation: Equation, sums: Sums, centre: Array, rows: Rows) -> tuple[Array, Array, Array]:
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
    reach = jnp.broadcast_to(equation.reach(theta, jnp.ones(())), theta.shape)
    bound = jnp.where(jnp.isinf(reach), (3 if equation.custom else 100) * noise, reach)
    return jnp.minimum(noise, reach), bound, damper
