"""A refit: the one costly step of both `update` and `merge`.

1. Put every part in the same coordinates.
2. Calibrate the weights of each part's kept rows, and take those rows out of its sums.
3. Solve the remainders together with the pool: the kept rows and the new ones.
4. Audit the error that the sample has left in the sums.
5. Thin the pool to the next sample.

Each step is a program. Under a transformation they become one. Outside one, the steps that only a
full sample needs are not compiled until it is full.
"""

import operator
from functools import partial, reduce
from typing import Any, NamedTuple

from jax import Array

from ..backend.arrays import xp
from ..backend.control import is_known, rarely, when
from ..backend.floats import blank_like, ratio
from ..backend.packing import Packed, pack
from ..backend.programs import program
from ..backend.reductions import all_finite, count, largest
from ..backend.trees import replace, select
from ..equations.family import GOODNESS
from . import counts
from .calibration import calibrate_and_take_out, is_calibrated
from .importance import Importance
from .layout import Layout, Phase, Remainder, Statistics
from .pool import Pool
from .remainder import combine_audits, mark_unsampled, move_audit, sampling_noise, take_out
from .sample import Sample
from .state import Fit

_ROOM = (0.05, 0.3)
"""The least and the greatest share of `keep` that a thinning frees."""


class Part(NamedTuple):
    """One of the states that go into a refit."""

    remainder: Remainder
    sample: Sample | None
    sampled: Array
    """Whether its sums hold rows that are not kept, so that the kept ones must be taken out."""
    thinned: Array
    """Whether some kept row stands for others."""
    start: Any = None
    end: Any = None
    """Where its kept rows lie in the pool."""


class Refit(NamedTuple):
    """A refit that is ready to be solved."""

    parts: list[Part]
    pool: Pool | None
    """None if the rows are free-form and none is at hand, so that their shapes are not known."""
    strays: Array | None
    """Marks the rows of the pool that are left out for their x."""
    phase: Phase
    fit: Fit
    """The result, but for its statistics and its kept rows."""
    fallback: Packed[Fit]
    """The result if there is nothing to solve for, or if the new rows overflow the sums."""
    wanted: Array
    new_share: Array
    """The share of all the rows that have come since the last refit."""


def gather(
    layout: Layout,
    fits: list[Fit],
    both: Fit,
    pool: Pool | None,
    held: Array,
    fallback: Fit,
    wanted: Array,
) -> Refit:
    """Returns a `Refit` of these fits, put in one set of coordinates, with the rows of the pool.

    `both` is the first fit with the size and the counts of all. `held` says that the state is
    rewound, so that its centre must not move. `fallback` and `wanted` are as in `Refit`.
    """
    lead, stats, strays = fits[0], [fit.stats for fit in fits], None
    filled = 0 if pool is None else pool.filled
    warming = _is_still_warming(layout, fits, filled)
    phase = Phase(
        fresh=lead.warming,
        first=lead.warming & (_is_first_batch_or_merge(fits) | ~warming),
        exact=warming | (_has_every_row(fits) & bool(layout.keep)),
        has_room=warming | (filled <= layout.keep) | (not layout.keep),
        held=held,
    )
    if pool is not None:
        weights = [xp.where(fit.warming, 0, fit.size.weight) for fit in fits]
        stats, strays = layout.align(stats, weights, pool, both.size, phase.fresh)
        pool = _with_bandwidths(pool, layout.stamp(stats[0], both.size))
    starts = xp.int32(0), lead.sample and lead.sample.filled
    parts = list(map(partial(_as_part, layout, pool), fits, stats, starts))
    result = replace(both, warming=warming, unchecked=xp.zeros_like(both.unchecked))
    new_share = 1 - ratio(lead.size.rows - lead.unchecked, both.size.rows)
    return Refit(parts, pool, strays, phase, result, pack(fallback), wanted, new_share)


def _has_every_row(fits: list[Fit]) -> Array:
    """Tells whether the fits have kept all the rows that their sums hold."""
    return reduce(operator.and_, [fit.complete for fit in fits]) & (fits[0].sample is not None)


def _is_still_warming(layout: Layout, fits: list[Fit], rows: Any) -> Array:
    """Tells whether the next refit will start from scratch too, since the rows are still few."""
    return fits[0].warming & _has_every_row(fits) & (rows < layout.warmup)


def _is_first_batch_or_merge(fits: list[Fit]) -> Array:
    return (fits[0].size.rows == 0) | (len(fits) > 1)


def _with_bandwidths(pool: Pool, stamp: Array | None) -> Pool:
    """Returns the pool with its new rows bound to the bandwidth `stamp`, if there is one."""
    if stamp is None:
        return pool
    return pool.with_column("bandwidth", xp.where(pool.unsettled, stamp, pool.column("bandwidth")))


def _as_part(layout: Layout, pool: Pool | None, fit: Fit, stats: Statistics, start: Any) -> Part:
    """Returns a fit as a part of a refit, with its aligned `stats`, and its kept rows from the
    index `start` of the pool. If those are all its rows, nothing remains of its sums."""
    rest = stats if layout.keep else mark_unsampled(stats)
    rest = select(fit.complete, stats.without_rows(), rest)
    remainder = Remainder(rest, stats.running, xp.zeros(stats.centre.shape[:-1], bool))
    if fit.sample is None or pool is None or not layout.keep:
        return Part(remainder, None, xp.asarray(False), xp.asarray(False))
    kept = fit.sample.pool(pool.shapes)

    def stands_for_others() -> Array:
        return largest((kept.column("copies") > 1) & (xp.arange(len(kept)) < kept.filled))

    thinned = rarely(~fit.complete, stands_for_others, xp.asarray(False))
    return Part(remainder, fit.sample, ~fit.complete, thinned, start, start + kept.filled)


def refit(layout: Layout, work: Refit) -> Packed[Fit]:
    """Takes out the kept rows, solves, audits and thins, and returns the new fit."""
    size, pool = work.fit.size, work.pool
    parts = [part.remainder for part in work.parts]
    for k, part in enumerate(work.parts):
        if part.sample is None or pool is None:
            continue
        kept = replace(pool, filled=part.end)
        given = layout, parts[k], kept, part.start, size
        if is_calibrated(layout, parts[k]):
            without = partial(calibrate_and_take_out, *given)
            parts[k], kept = rarely(part.sampled, without, (parts[k], kept))
            pool = replace(kept, filled=pool.filled)
        else:
            parts[k] = rarely(part.sampled, partial(take_out, *given), parts[k])
    fit, shrinkages, audits, thins = _solve(layout, work._replace(pool=pool), parts)
    for part, rest, factor, audit in zip(work.parts, parts, shrinkages, audits, strict=True):
        if part.sample is not None and pool is not None and rest.stats.audit is not None:
            fit = when(audit, partial(_audit, layout, rest, factor, part.sample, pool.shapes), fit)
    if layout.keep and pool is not None:
        fit = when(thins, lambda fit: _thin(layout, fit, pool, work.strays, work.new_share), fit)
    return fit


def _without(pool: Any, strays: Array | None) -> Any:
    if strays is None:
        return pool
    return pool.with_column("copies", xp.where(strays, 0, pool.column("copies")))


@program
def _solve(
    layout: Layout, work: Refit, parts: list[Remainder]
) -> tuple[Packed[Fit], Any, list[Array], Array]:
    """Returns the new fit, each part's shrinkage, whether each needs an audit, and whether the
    pool needs thinning. Until it is thinned, the sample holds the first rows of the pool."""
    fit, phase, pool = work.fit, work.phase, _without(work.pool, work.strays)
    outcome = layout.solve(parts, pool, fit.size, phase)
    stats, sample = combine_audits(layout, parts, outcome), fit.sample
    if sample is not None and pool is not None:
        # Strays among the first rows stay for now, since the next refit judges them again.
        if layout.keep or not is_known(~fit.warming):
            sample = sample.fill_from(select(fit.warming, work.pool or pool, pool))
        sample = replace(sample, complete=phase.exact & phase.has_room)
        sample = sample if layout.keep else select(fit.warming, sample, blank_like(sample))

    strays = 0 if work.strays is None else count(work.strays)[0]
    tally = counts.of(
        rows=fit.strays - strays,
        outside=strays - fit.strays,
        unconverged=~outcome.converged & ~fit.warming,
    )
    fit = replace(fit, stats=stats, sample=sample, counts=counts.add(fit.counts, tally))
    fit = replace(
        fit, strays=xp.where(fit.warming, strays, 0).astype(xp.int32), failed=~outcome.converged
    ).release()

    # If rows overflow the sums only together, they go and the past stays.
    sums = replace(stats.sums, **{k: None for k in GOODNESS if hasattr(stats.sums, k)})
    outgrown = ~phase.fresh & work.fit.stats.whitening.is_outgrown_by(stats.whitening)
    sound = work.wanted & all_finite((sums, stats.centre, fit.size)) & ~outgrown
    audits = [sound & part.thinned for part in work.parts]
    return (
        select(sound, pack(fit), work.fallback),
        outcome.shrinkages,
        audits,
        sound & ~phase.has_room,
    )


@program(static=("shapes",))
def _audit(
    layout: Layout,
    part: Remainder,
    shrinkage: Array,
    sample: Sample,
    shapes: Any,
    packed: Packed[Fit],
) -> Packed[Fit]:
    """Adds to the audit what happened to the sums: a part's sample came out at the old centre, the
    rest was moved, and the sample went back in at the new centre."""
    fit = packed.unpack()
    audit: Any = fit.stats.audit
    before, after = sampling_noise(layout, [part.stats, fit.stats], sample, fit.size, shapes)
    moved = move_audit(layout, replace(audit, replicates=before), part, fit.stats, shrinkage)
    audit = replace(audit, replicates=audit.replicates + after - moved.replicates)
    return pack(replace(fit, stats=replace(fit.stats, audit=audit)))


@program(light=True)
def _thin(
    layout: Layout, packed: Packed[Fit], pool: Pool, strays: Array | None, new_share: Array
) -> Packed[Fit]:
    """Chooses the next sample from the pool. It frees room for twice the share of rows that came
    since the last refit. So where the fit moves and refits come often, it gives up few rows.

    An equation with a scale always frees the most room, since frequent thinning takes Huber's
    estimate further from the full-data fit.
    """
    fit, pool = packed.unpack(), _without(pool, strays)
    assert fit.sample is not None
    room = _ROOM[1] if layout.equation.scaled else xp.clip(2 * new_share, *_ROOM)
    wanted = xp.floor(layout.keep * (1 - room)).clip(1)
    importance, chance = Importance.choose(layout, fit.stats, pool, wanted)
    return pack(replace(fit, sample=fit.sample.thin(pool, chance), importance=importance))
