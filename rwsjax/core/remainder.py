"""The part of the sums that the kept rows do not account for.

With the kept rows' sums taken out at the old centre c, what remains is moved linearly, and the
kept rows are added back at the new centre c′. For the score that is

    u′ = u − J(c′ − c) + Σ w·[U(c′) − U(c) + J(c)(c′ − c)]

with the sum over the sample: the linear move, and what the linear move missed.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from .audit import Audit, Replicates
from .control import rarely
from .linalg import diagonal
from .model import Memory, Model, Remainder
from .reductions import total
from .rows import Rows
from .sums import Ledger, Size
from .tree import widen

_AT_THE_CENTRE = ("information", "meat", "misfit", "curvature", "cross", "square")
"""The sums whose remainder is only sampling noise, and goes stale when the centre moves far."""

_RECALL = 0.8
"""What a refit leaves of the earlier steps in `Audit.motion`."""

_NEGLIGIBLE = 1e-3
"""Rows with no sample count for nothing once they hold under this share of the information."""


def remainder(
    model: Model,
    memory: Memory,
    kept: Rows | None,
    groups: Array | None,
    complete: Array,
    size: Size,
) -> Remainder:
    """What is left of `memory` without the kept rows: nothing, if they are all there are."""
    whole, ledger, audit = memory.ledger.sums, memory.ledger, memory.audit
    noisy = jnp.zeros(memory.centre.shape[:-1], bool)
    if audit is not None and groups is None:
        audit = replace(audit, unkept=lax.stop_gradient(whole["information"]))
    if groups is not None:
        assert kept is not None
        sampled = model.sums(memory, kept, size)
        ledger = ledger.add({name: -amount for name, amount in sampled.items()})
    if audit is not None and groups is not None:
        assert audit.replicates is not None
        own = _replicates(model, memory, kept, groups, size)
        audit = replace(audit, replicates=audit.replicates - own)
        bare, held = (total(jnp.abs(diagonal(m))) for m in (audit.unkept, whole["information"]))
        noisy = bare <= _NEGLIGIBLE * held
    ledger, audit = jax.tree.map(lambda leaf: jnp.where(complete, 0, leaf), (ledger, audit))
    return Remainder(replace(memory, ledger=ledger, audit=audit), whole, noisy & ~complete)


def gathered(
    model: Model, parts: Sequence[Remainder], memory: Memory, trusts: Sequence[Array]
) -> Ledger:
    """The remainders about the memory's centre, with their noise scaled by `trusts`."""
    ledgers = []
    for part, trust in zip(parts, trusts, strict=True):
        ledger = part.memory.ledger
        stale = {k: v for k, v in ledger.sums.items() if k in _AT_THE_CENTRE}
        ledger = ledger.times({k: widen(trust, v.ndim) for k, v in stale.items()})
        ledger = ledger.move(memory.centre - part.memory.centre, linear=model.equation.linear)
        ledgers.append(ledger.times({"score": _narrowing(model, part, memory)[..., None]}))
    return sum(ledgers[1:], ledgers[0])


def _narrowing(model: Model, part: Remainder, memory: Memory) -> Array:
    """Where U is bounded by its width, the noise in the score must shrink with that width."""
    if not (model.keep and model.equation.scaled) or model.equation.spiky:
        return jnp.ones(part.noisy.shape)
    logs = lax.stop_gradient(jnp.log(memory.setup["scale"] / part.memory.setup["scale"]))
    logs = logs if logs.shape == part.noisy.shape else logs.mean()
    return jnp.where(part.noisy, jnp.exp(jnp.minimum(logs, 0)), 1)


def trust_after(part: Remainder, distance: Array, scale: Array | None) -> Array:
    """How much of the noise in J still helps, after a move of `distance` times the reach.

    The noise cancels the sample's own while each row's J is as it was. Beyond the reach, or at
    another scale, it is only an error that the length of the step multiplies.
    """
    change = distance**2
    if scale is not None:
        logs = jnp.log(scale / part.memory.setup["scale"]) ** 2
        change += logs if logs.shape == change.shape else logs.mean()
    return lax.stop_gradient(jnp.where(part.noisy, jnp.nan_to_num(1 / (1 + change)), 1))


def audit_at(
    model: Model,
    memory: Memory,
    part: Remainder,
    trust: Array,
    kept: Rows | None,
    groups: Array | None,
    size: Size,
) -> Audit | None:
    """The part's audit at the new centre, with its kept rows back in."""
    if part.memory.audit is None:
        return None
    audit = replace(part.memory.audit, motion=_RECALL * part.memory.audit.motion)
    audit = audit.move(lax.stop_gradient(memory.centre - part.memory.centre), trust)
    if groups is None:
        return audit
    assert audit.replicates is not None
    score = audit.replicates.score * _narrowing(model, part, memory)[..., None, None]
    own = _replicates(model, memory, kept, groups, size)
    return replace(audit, replicates=replace(audit.replicates, score=score) + own)


def _replicates(
    model: Model, memory: Memory, kept: Rows | None, groups: Array, size: Size
) -> Replicates:
    """Differences between pairs of groups, with the weights that give the sampling variance."""
    model, memory, kept, size = lax.stop_gradient((model, memory, kept, size))
    assert kept is not None and kept.copies is not None and memory.audit is not None
    uncertain = kept.standing_for(jnp.sqrt(kept.copies * jnp.maximum(kept.copies - 1, 0)))

    def of_group(members: Array) -> Replicates:
        rows = jax.tree.map(lambda a: a.at[members].get(mode="clip"), uncertain)
        sums = model.sums(memory, rows.keep(members < len(uncertain)), size)
        return Replicates(score=sums["score"], information=sums["information"])

    def differences() -> Replicates:
        sites = memory.centre.ndim - 1
        found = lax.map(of_group, groups)
        return jax.tree.map(lambda a: jnp.moveaxis(a[::2] - a[1::2], 0, sites), found)

    nothing = jax.tree.map(jnp.zeros_like, memory.audit.replicates)
    return rarely(uncertain.count > 0, differences, nothing)
