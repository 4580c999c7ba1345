"""The part of the sums that the kept rows do not account for.

With the kept rows' sums taken out at the old centre c, what remains is moved linearly, and the
kept rows are added back at the new centre c′. For the score that is

    u′ = u − J(c′ − c) + Σ w·[U(c′) − U(c) + J(c)(c′ − c)]

with the sum over the sample: the linear move, and what the linear move missed.
"""

import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..data.rows import Rows
from ..data.tables import Layout
from ..numerics.floats import blank, blank_like
from ..numerics.linalg import diagonal
from ..numerics.xla.control import rarely
from ..numerics.xla.reductions import total
from ..numerics.xla.stages import fetched, is_eager, stage
from .audit import Audit, Replicates
from .model import Model, Outcome, Remainder
from .sample import Sample, layout_of_rows
from .sample_size import SampleSize
from .scale import least_scale
from .statistics import Statistics
from .sums import Compensated

_RECALL = 0.8
"""What a refit leaves of the earlier steps in `Audit.motion`."""

_NEGLIGIBLE = 1e-3
"""Rows with no sample count for nothing once they hold under this share of the information."""


class Kept(NamedTuple):
    """One part's sample, whose rows stand in the pool from `first` on."""

    sample: Sample
    pool: Rows
    first: int


def remainder(
    model: Model, stats: Statistics, kept: Kept | None, complete: Any, size: SampleSize
) -> Remainder:
    """What is left of `stats` without the kept rows: nothing, if they are all there are."""
    quiet = blank(*stats.centre.shape[:-1], dtype=bool)
    nothing = replace(stats, running=blank_like(stats.running), audit=blank_like(stats.audit))

    def subtracted() -> tuple[Statistics, Array]:
        if kept is None:
            return without_sample(stats), quiet
        weight, share = _own(kept.pool.weight, kept.pool.share, kept.first, len(kept.sample))
        sums = model.sums(stats, replace(kept.pool, weight=weight, share=share), size)
        return _less(stats, sums, _replicates(model, stats, kept, size))

    rest, noisy = rarely(~complete, subtracted, (nothing, quiet))
    return Remainder(rest, stats.sums, noisy)


@stage
def _own(weight: Array, share: Array, first: int, length: int) -> tuple[Array, Array]:
    index = jnp.arange(len(weight)) - first
    own = (index >= 0) & (index < length)
    return jnp.where(own, weight, 0), jnp.where(own, share, 0)


def with_kept(model: Model, rest: Statistics, kept: Kept, size: SampleSize) -> Statistics:
    """A remainder with its kept rows put back, at its own centre. A driver."""
    return _plus(rest, model.sums(rest, kept.pool, size), _replicates(model, rest, kept, size))


@stage(light=True)
def _plus(stats: Statistics, sums: Any, own: Replicates | None) -> Statistics:
    audit: Any = stats.audit
    return replace(
        stats.add(sums), audit=audit and replace(audit, replicates=audit.replicates + own)
    )


def without_sample(stats: Statistics) -> Statistics:
    """With an audit that knows that no kept row stands for the sums."""
    if stats.audit is None:
        return stats
    information = stats.sums.information
    unkept = information if is_eager() else lax.stop_gradient(information)
    return replace(stats, audit=replace(stats.audit, unkept=unkept))


@stage(light=True)
def _less(stats: Statistics, sums: Any, own: Replicates | None) -> tuple[Statistics, Array]:
    rest, audit = stats.add(jax.tree.map(jnp.negative, sums)), stats.audit
    if audit is None:
        return rest, jnp.zeros(stats.centre.shape[:-1], bool)
    assert audit.replicates is not None and own is not None
    bare, held = (total(jnp.abs(diagonal(m))) for m in (audit.unkept, stats.sums.information))
    rest = replace(rest, audit=replace(audit, replicates=audit.replicates - own))
    return rest, bare <= _NEGLIGIBLE * held


@stage(light=True)
def gathered(
    model: Model, parts: Sequence[Remainder], stats: Statistics, trusts: Sequence[Array]
) -> Statistics:
    """`stats` with the remainders' sums about its centre, their noise scaled by `trusts`."""

    def moved(part: Remainder, trust: Array) -> Compensated:
        rest = part.stats.map_sums(lambda sums: sums.discount(trust)).move_to(stats.centre)
        narrowing = _narrowing(model, part, stats)[..., None]
        return rest.running.map(lambda sums: replace(sums, score=sums.score * narrowing))

    first, *others = map(moved, parts, trusts)
    return replace(stats, running=reduce(lambda a, b: a.add(b.total), others, first))


def _narrowing(model: Model, part: Remainder, stats: Statistics) -> Array:
    """Where U is bounded by its width, the noise in the score must shrink with that width."""
    if not (model.keep and model.equation.scaled) or model.equation.spiky:
        return jnp.ones(part.noisy.shape)
    logs = lax.stop_gradient(jnp.log(stats.tuning.scale / part.stats.tuning.scale))
    logs = logs if logs.shape == part.noisy.shape else logs.mean()
    return jnp.where(part.noisy, jnp.exp(jnp.minimum(logs, 0)), 1)


def trust_after(part: Remainder, distance: Array, scale: Array | None) -> Array:
    """How much of the noise in J still helps, after a move of `distance` trust radii.

    The noise cancels the sample's own while each row's J is as it was. Beyond the radius, or at
    another scale, it is only an error that the length of the step multiplies.
    """
    change = distance**2
    if scale is not None:
        logs = jnp.log(scale / part.stats.tuning.scale) ** 2
        change += logs if logs.shape == change.shape else logs.mean()
    return lax.stop_gradient(jnp.where(part.noisy, jnp.nan_to_num(1 / (1 + change)), 1))


def audited(
    model: Model,
    outcome: Outcome,
    parts: Sequence[Remainder],
    kept: Sequence[Kept | None],
    size: SampleSize,
) -> Statistics:
    """With the parts' audits moved to the new centre, and their kept rows back in."""
    stats = outcome.stats
    if stats.audit is None:
        return stats
    own = [rows and _replicates(model, stats, rows, size) for rows in kept]
    return replace(stats, audit=_audit(model, stats, parts, outcome.trusts, own))


@stage(light=True)
def _audit(
    model: Model,
    stats: Statistics,
    parts: Sequence[Remainder],
    trusts: Sequence[Array],
    own: Sequence[Replicates | None],
) -> Audit:
    def moved(part: Remainder, trust: Array, own: Replicates | None) -> Audit:
        assert part.stats.audit is not None
        audit = replace(part.stats.audit, motion=_RECALL * part.stats.audit.motion)
        audit = audit.move(lax.stop_gradient(stats.centre - part.stats.centre), trust)
        if own is None:
            return audit
        assert audit.replicates is not None
        score = audit.replicates.score * _narrowing(model, part, stats)[..., None, None]
        return replace(audit, replicates=replace(audit.replicates, score=score) + own)

    return reduce(operator.add, map(moved, parts, trusts, own))


def _replicates(model: Model, stats: Statistics, kept: Kept, size: SampleSize) -> Replicates | None:
    if stats.audit is None:
        return None
    return rarely(
        rarely(~fetched(kept.sample.complete), kept.sample.is_thinned, blank(dtype=bool)),
        lambda: _differences(model, stats, kept.sample, size, layout_of_rows(kept.pool)),
        blank_like(stats.audit.replicates),
    )


@stage(static=("layout",))
def _differences(
    model: Model, stats: Statistics, sample: Sample, size: SampleSize, layout: Layout
) -> Replicates:
    """Between pairs of groups, with the weights that give the sampling variance."""
    model, stats, kept, size = lax.stop_gradient((model, stats, sample.rows(layout), size))
    assert kept.copies is not None and stats.audit and stats.audit.replicates
    noise = stats.audit.replicates
    uncertain = kept.standing_for(jnp.sqrt(kept.copies * jnp.maximum(kept.copies - 1, 0)))

    def of_group(members: Array) -> Replicates:
        rows = jax.tree.map(lambda a: a.at[members].get(mode="clip"), uncertain)
        return noise.taken_from(model.sums(stats, rows.keep(members < len(uncertain)), size))

    sites = stats.centre.ndim - 1
    found = lax.map(of_group, sample.groups(2 * model.replicates))
    return jax.tree.map(lambda a: jnp.moveaxis(a[::2] - a[1::2], 0, sites), found)


@stage
def least_scale_at(model: Model, stats: Statistics, rows: Rows) -> Array:
    return least_scale(model.fitted(stats, rows)[0][..., 0], rows, stats.tuning.least_scale)
