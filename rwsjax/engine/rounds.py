"""A regression's refit: it solves the renewable rule by Newton's method, chooses the tuning, and
solves again until the tuning settles."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend import newton
from ..backend.floats import ratio
from ..backend.linalg import apply, diagonal, dot
from ..backend.trees import select
from ..backend.xla.control import iterate
from ..backend.xla.reductions import every, largest
from ..equations.family import with_deviance
from ..equations.scale import is_settled, least_scale, pooled_scale, widths
from .layout import Outcome, Phase, Remainder, Statistics, Tuning
from .pending import refit_ratio, reset_pending
from .remainder import combine_remainders, shrinkage
from .renewal import Regression, Renewal
from .sample import Pool
from .sums import SampleSize, Sums

NEAR, _NEAR_WITH_A_SCALE = 0.03, 0.003
"""Within this many standard errors of the root, the linear step of reading does the rest. An
equation with a scale needs the second, since its J changes over a much shorter distance."""

CONVERGED = 0.1
"""A solve that leaves more of the equation than this, in standard errors, is reported."""

_MAX_ROUNDS = 30
"""How often a refit may alternate between solving and tuning."""

_SAME_SHRINKAGE = 0.05
"""A smaller change in a remainder's shrinkage is not worth another solve."""

_LEAST_SHARE = 0.25
"""A remainder that cancels all but this share of the sample's information or meat is dropped."""

_SAME_PENALTY, _SAME_FIRST_PENALTY = 0.5, 0.05
"""New penalties need no solve of their own if the step that they ask for is under this share of one
that calls for a refit. The second number is for a solve that must be exact."""


class _Round(NamedTuple):
    """One solve's outcome, and what the next solve would start from."""

    outcome: Outcome
    root: newton.Root | None
    start: Array
    tuning: Any
    shrinkages: Sequence[Array]
    settled: Any


def solve(
    layout: Regression,
    parts: Sequence[Remainder],
    pool: Pool | None,
    size: SampleSize,
    phase: Phase,
) -> Outcome:
    """Implements `Layout.solve`. Returns the statistics at the root of the remainders and the pool
    together, whether the solve converged, and the factor that multiplied each remainder's J.

    It solves, chooses the scale and the penalty, and repeats until they settle. After a long step
    the sampling noise in a remainder's J does harm, so that J is shrunk, which also takes another
    solve.
    """
    equation, lead = layout.equation, parts[0].stats
    penalised, sampled = lead.tuning.penalty is not None, layout.keep and not equation.linear
    # From scratch, a solve at a guessed penalty is wasted. So the first round only tunes.
    guessed = phase.fresh & (penalised and not equation.scaled)
    tolerance, slack = _tolerance(layout, phase), phase.exact & (lead.centre.ndim == 1)
    # Taking the kept rows out has shown their sums, which hold unless the widths change.
    unchanged = sampled and len(parts) == 1 and not (equation.scaled or layout.stores_more)
    whole, rest = parts[0].whole.packed, lead.running.packed
    taken_out = jax.tree.map(jnp.subtract, whole, rest) if unchanged else None
    renewal = partial(Renewal, layout=layout, size=size, pool=pool, exact=slack, settled=taken_out)

    def solve_and_tune(k: Any, last: _Round) -> _Round:
        """Solves with the last round's tuning and shrinkage, and then chooses them again."""
        past = replace(lead, tuning=last.tuning)
        if equation.scaled:
            # Rows that are seen again fade as they did before, so they stay as few in effect.
            reread = layout.clock is not None and size.expected > 0
            past = past.with_tuning(rows=select(reread, lead.tuning.rows, size.final))
        past = combine_remainders(layout, parts, past, last.shrinkages)
        problem = renewal(stats=past)
        held = phase.held | (guessed & (k == 0))
        root = newton.solve(problem, last.start, tolerance, held, last.root)
        own = (problem.sums(root.place, True) if layout.stores_more else root.sums).unpack()
        shift = past.sums.shift(problem.pull(root.place - past.centre)[0])
        new = replace(past.add(shift).add(own), centre=root.place)
        # Reading solves a linear equation exactly, wherever a stiff penalty has left its centre.
        found = root.error < (jnp.inf if problem.linear else CONVERGED)
        found |= ~layout.evidence(new.sums, size).informed
        if equation.scaled and pool is not None:
            rows = pool.rows()
            floor = least_scale(layout.theta(new, rows)[0][..., 0], rows, new.tuning.least_scale)
            new = new.with_tuning(least_scale=floor)

        tuning, settled = tune(layout, new, size, phase.first)
        tuning, settled = select(phase.held, new.tuning, tuning), settled | phase.held
        # The sums hold the scale that they were taken at.
        new = replace(new, tuning=replace(tuning, scale=new.tuning.scale))
        new = reset_pending(layout, new, past.tuning.penalty, size, phase)
        if penalised:
            same = jnp.where(phase.first, _SAME_FIRST_PENALTY, _SAME_PENALTY)
            moves = refit_ratio(layout, new, size)
            settled &= (moves <= same) | jnp.isinf(moves)
        shrinkages, start = last.shrinkages, root.place
        if sampled:
            sound = (found & _keeps_information(new.sums, own)) | phase.held
            shrinkages, changed = _update_shrinkage(
                layout, parts, shrinkages, new, tuning, sound, size
            )
            # A solve that failed starts again, and the tuning that it led to is discarded.
            again = changed & ~sound
            start = select(again, lead.centre, start)
            tuning = select(largest(again.ravel()), last.tuning, tuning)
            settled &= every(~changed.ravel())
        # Unless the sums are exact, the last solve needs a penalty that was chosen at a root.
        settled &= ~(guessed & (k < 1 + (phase.first & (not equation.linear))))
        outcome = Outcome(new, every(found.ravel()), last.shrinkages)
        return _Round(outcome, last.root and root, start, tuning, shrinkages, settled)

    ones = [jnp.ones(lead.centre.shape[:-1])] * len(parts)
    last = _Round(Outcome(lead, np.False_, ones), None, lead.centre, lead.tuning, ones, np.False_)  # type: ignore[arg-type]
    if penalised and not equation.scaled:
        # A new penalty does not change the rows' sums at a root, so the next solve reuses them.
        root = newton.no_root(renewal(stats=lead), lead.centre)
        last = last._replace(root=root._replace(place=lead.centre + np.inf))
    if penalised or sampled or equation.scaled:
        last = iterate(lambda _, last: ~last.settled, solve_and_tune, last, _MAX_ROUNDS)
    else:
        last = solve_and_tune(0, last)
    return last.outcome


def is_sensitive(layout: Regression) -> bool:
    """Tells whether a first solve must be exact, even if its rows are too many to keep."""
    family = with_deviance(layout.equation)
    # Pearson's dispersion does not move with the centre, and the AIC is sensitive to it.
    return bool(family and family.dispersed) or not layout.keep


def _tolerance(layout: Regression, phase: Phase) -> Array:
    """Returns how near to the root a solve must come, in standard errors."""
    exactly = (phase.first & (phase.exact | is_sensitive(layout))) | layout.solves_each_batch
    near = _NEAR_WITH_A_SCALE if layout.equation.scaled else NEAR
    return jnp.where(exactly, newton.exact_tolerance(), near)


def tune(
    layout: Regression, stats: Statistics, size: SampleSize, exactly: Any
) -> tuple[Any, Array]:
    """Returns the scale and the penalty that suit the sums, and whether that scale is so near the
    old one that another solve would change nothing."""
    sums, tuning, settled = stats.sums, stats.tuning, jnp.asarray(True)
    if layout.equation.scaled:
        weight = sums.log_residual_weight
        scale = pooled_scale(sums.log_residuals, weight, size.mean_weight).clip(tuning.least_scale)
        rows = jnp.maximum(weight, 0) / size.mean_weight
        settled = every(jnp.atleast_1d(is_settled(layout.equation, tuning.scale, scale, rows)))
        tuning = replace(tuning, scale=scale)
    if tuning.penalty is not None:
        tuning = replace(tuning, penalty=layout.choose_penalty(stats, size, ~exactly))
    return tuning, settled


def _keeps_information(whole: Sums, own: Sums) -> Array:
    """Tells whether the diagonals of the information and the meat in `whole` are each at least
    `_LEAST_SHARE` of those of the pool's `own` rows. If not, the remainders' noise has cancelled
    them."""
    both, rows = (
        jnp.concatenate([diagonal(sums.information), diagonal(sums.meat)], -1)
        for sums in (whole, own)
    )
    return every(both * jnp.sign(rows) >= _LEAST_SHARE * jnp.abs(rows))


def _update_shrinkage(
    layout: Regression,
    parts: Sequence[Remainder],
    old: Sequence[Array],
    new: Statistics,
    tuning: Tuning,
    sound: Array,
    size: SampleSize,
) -> tuple[Sequence[Array], Array]:
    """Shrinks each remainder's J by 1/(1 + d²), where d is the move in trust radii, or to 0 where
    the solve was not `sound`. Returns the factors, and where they have changed enough to call for
    another solve."""

    def factor(part: Remainder) -> Array:
        """Returns the shrinkage that this part's move to the new centre calls for."""
        before, whole, step = part.stats.tuning, part.whole.total, new.centre - part.stats.centre
        radius = jnp.ravel(layout.equation.trust_radius(before.start, jnp.ones(())))[0]
        if layout.equation.scaled:
            scale = before.scale if step.ndim > 1 else jnp.exp(jnp.log(before.scale).mean())
            width, broad = widths(layout.equation, scale, before.rows, layout.complexity)
            radius = width if broad is None else broad
        # The root mean square change in θ's first component, at the part's own rows.
        moved = dot(step, apply(whole.information, step))
        distance = jnp.sqrt(jnp.abs(ratio(moved, layout.evidence(whole, size).mass[..., 0])))
        return shrinkage(part, jnp.where(sound, distance / radius, jnp.inf), tuning.scale)

    lower = [jnp.minimum(own, factor(part)) for part, own in zip(parts, old, strict=True)]
    return lower, (jnp.stack(old) - jnp.stack(lower)).max(0) > _SAME_SHRINKAGE


def recentre(
    layout: Regression, stats: Statistics, size: SampleSize, estimate: Array
) -> Statistics:
    """Implements `Layout.recentre`. A step toward a root at infinity is cut short, and one with no
    data behind it is not taken."""
    step = estimate - stats.centre
    wanted = layout.evidence(stats.sums, size).informed & every(jnp.isfinite(step))
    if layout.equation.linked:
        problem = Renewal(layout=layout, stats=stats, size=size)
        step /= jnp.maximum(problem.length(step) / problem.radius, 1)[..., None]
    tuning = tune(layout, stats, size, np.True_)[0]
    return replace(stats, centre=select(wanted, stats.centre + step, stats.centre), tuning=tuning)
