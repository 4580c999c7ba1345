"""The part of the sums that the kept rows do not account for.

A refit takes the kept rows' sums out at the old centre c, moves what remains linearly, and adds the
kept rows back at the new centre c′. For the score that is

    u′ = u − J(c′ − c) + Σ w·[U(c′) − U(c) + J(c)(c′ − c)]

with the sum over the sample: the linear move, and what the linear move missed.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax
from jax import Array

from ..backend.arrays import xp
from ..backend.control import apply_in_turn, map_in_turn
from ..backend.floats import blank_like
from ..backend.linalg import diagonal
from ..backend.programs import program
from ..backend.reductions import total
from ..backend.trees import replace
from ..rows.tables import Shapes
from .audit import Audit, Replicates
from .layout import Layout, Outcome, Remainder, Statistics, sum_rows
from .pool import Pool, for_passes
from .sample import Sample
from .sums import Running, SampleSize

_RECALL = 0.8
"""Each refit multiplies the earlier steps in `Audit.motion` by this."""

_NEGLIGIBLE = 1e-3
"""Rows with no sample count for nothing once they hold under this share of the information."""


def mark_unsampled(stats: Statistics) -> Statistics:
    """Returns the statistics with all their information recorded in the audit as having no kept
    rows. The self-check then counts every later move of the centre as uncorrected."""
    if stats.audit is None:
        return stats
    return replace(stats, audit=replace(stats.audit, unkept=stats.sums.information))


@program
def take_out(
    layout: Layout, part: Remainder, kept: Pool, since: Array, size: SampleSize
) -> Remainder:
    """Subtracts the kept rows, from the index `since` on, from the sums of the part they are in."""
    stats = part.stats
    sums = jax.tree.map(xp.negative, sum_rows(layout, stats, kept, size, True, since))
    rest = part._replace(stats=stats.add(sums.unpack()))
    if stats.audit is None:
        return rest
    bare, held = (total(xp.abs(diagonal(m))) for m in (stats.audit.unkept, stats.sums.information))
    return rest._replace(noisy=bare <= _NEGLIGIBLE * held)


def shrinkage(part: Remainder, distance: Array, scale: Array | None) -> Array:
    """Returns 1/(1 + d²): the factor for a remainder's J after a move of d trust radii.

    The noise in that J cancels the sample's own while each row's J is as it was. Beyond the radius,
    or at another scale, it is only an error that the length of the step multiplies.
    """
    change = distance**2
    if scale is not None:
        logs = xp.log(scale / part.stats.tuning.scale) ** 2
        change = change + (logs if logs.shape == change.shape else logs.mean())
    return xp.stop_gradient(xp.where(part.noisy, xp.nan_to_num(1 / (1 + change)), 1))


def combine_remainders(
    layout: Layout, parts: Sequence[Remainder], stats: Statistics, shrinkages: Sequence[Array]
) -> Statistics:
    """Returns `stats` with the remainders' sums in place of its own, moved to its centre."""

    def move(part: Remainder, factor: Array) -> Running[Any]:
        rest = part.stats.map_sums(lambda sums: sums.shrink(factor)) if layout.keep else part.stats
        rest = rest if part.stats.centre is stats.centre else rest.move_to(stats.centre)
        if (narrowing := _narrowing(layout, part, stats)) is None:
            return rest.running
        return rest.running.map(lambda sums: replace(sums, score=sums.score * narrowing[..., None]))

    first, *others = map(move, parts, shrinkages)
    return replace(stats, running=reduce(lambda a, b: a.add_packed(b.packed), others, first))


def _narrowing(layout: Layout, part: Remainder, stats: Statistics) -> Array | None:
    """Returns the factor by which the sampling noise in a remainder's score falls when the scale
    falls, as it does for Huber's U, which the scale bounds. It is None for other equations."""
    if not (layout.keep and layout.equation.scaled) or layout.equation.spiky:
        return None
    logs = xp.stop_gradient(xp.log(stats.tuning.scale / part.stats.tuning.scale))
    logs = logs if logs.shape == part.noisy.shape else logs.mean()
    return xp.where(part.noisy, xp.exp(xp.minimum(logs, 0)), 1)


def move_audit(
    layout: Layout, audit: Audit, part: Remainder, stats: Statistics, factor: Array
) -> Audit:
    """Moves an audit from the part's centre to that of `stats`, as the part's sums were moved."""
    audit = replace(audit, motion=_RECALL * audit.motion)
    audit = audit.move(stats.centre - part.stats.centre, factor)
    if audit.replicates is None or (narrowing := _narrowing(layout, part, stats)) is None:
        return audit
    score = audit.replicates.score * narrowing[..., None, None]
    return replace(audit, replicates=replace(audit.replicates, score=score))


def combine_audits(layout: Layout, parts: Sequence[Remainder], outcome: Outcome) -> Statistics:
    """Returns the outcome's statistics, with the parts' audits moved to its centre and added."""
    stats = outcome.stats
    if stats.audit is None:
        return stats
    moved = (
        move_audit(layout, part.stats.audit, part, stats, factor)  # type: ignore[arg-type]
        for part, factor in zip(parts, outcome.shrinkages, strict=True)
    )
    return replace(stats, audit=xp.stop_gradient(reduce(Audit.__add__, moved)))


@program(static=("shapes",))
def sampling_noise(
    layout: Layout, each: Sequence[Statistics], sample: Sample, size: SampleSize, shapes: Shapes
) -> list[Replicates]:
    """Returns copies of the sampling error in the kept rows' sums, at each of several centres.

    A copy is the difference between the sums of two random groups of rows. A row that stands for c
    rows has the weight √(c(c − 1)) there, so that the copies' squares add up to the variance.
    """
    layout, each, sample, size = xp.stop_gradient((layout, each, sample, size))
    noise, kept = each[0].audit.replicates, for_passes(sample.pool(shapes))  # type: ignore[union-attr]
    assert noise is not None
    bare, groups = blank_like(each[0].running), sample.groups(2 * layout.replicates)
    centres = [replace(stats, running=None, audit=None) for stats in each]

    def of_group(members: Array) -> list[Replicates]:
        rows = kept.take(members)
        assert rows.copies is not None
        rows = rows.with_copies(xp.sqrt(rows.copies * xp.maximum(rows.copies - 1, 0)))

        def at_centre(stats: Statistics) -> Replicates:
            sums = sum_rows(layout, replace(stats, running=bare), rows, size, True)
            return noise.pick_from(sums.unpack())

        return apply_in_turn(at_centre, centres)

    def differences(sums: Array) -> Array:
        return xp.moveaxis(sums[::2] - sums[1::2], 0, each[0].centre.ndim - 1)

    return jax.tree.map(differences, map_in_turn(of_group, groups))
