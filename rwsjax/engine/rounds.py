"""A regression's refit: it solves the renewable rule by Newton's method, chooses the tuning, and
solves again until the tuning settles."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..backend import newton
from ..backend.arrays import is_on_host, xp
from ..backend.control import iterate
from ..backend.floats import ratio
from ..backend.linalg import apply, diagonal
from ..backend.reductions import dot, every, largest
from ..backend.trees import replace, select
from ..equations.family import with_deviance
from ..equations.scale import is_settled, least_scale, pooled_scale, widths
from ..equations.scored import Scored
from . import meat
from .layout import Outcome, Phase, Remainder, Statistics, Tuning
from .pending import refit_ratio, reset_pending
from .pool import Pool
from .remainder import combine_remainders, shrinkage
from .renewal import Regression, Renewal
from .sums import SampleSize, Sums

NEAR, _NEAR_WITH_A_SCALE = 0.03, 0.003
"""Within this many standard errors of the root, the linear step of reading does the rest. An
equation with a scale needs the second, since its J changes over a much shorter distance."""

_EXACT_BY_SCORING = 3e-3
"""Fisher scoring gains digits slowly, so an exact solve leaves this many standard errors."""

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
    near: float = NEAR,
) -> Outcome:
    """Implements `Layout.solve`. Returns the statistics at the root of the remainders and the pool
    together, whether the solve converged, and the factor that multiplied each remainder's J.

    It solves, chooses the scale and the penalty, and repeats until they settle. After a long step
    the sampling noise in a remainder's J does harm, so that J is shrunk, which also takes another
    solve. One that need not be exact ends this `near` to the root.
    """
    rounds = _Rounds(layout, parts, pool, size, phase, near, _kept_sums(layout, parts))
    if rounds.penalised or _is_sampled(layout) or layout.equation.scaled:
        last = iterate(lambda _, last: ~last.settled, rounds.take, rounds.begin(), _MAX_ROUNDS)
    else:
        last = rounds.take(0, rounds.begin())
    return last.outcome._replace(stats=_with_meat_moved(layout, parts, last.outcome.stats))


def _with_meat_moved(
    layout: Regression, parts: Sequence[Remainder], stats: Statistics
) -> Statistics:
    """Returns the statistics of least squares, with what the parts' meats have gained by moving to
    their centre, as far as kept rows have not shown it."""
    if not layout.equation.linear:
        return stats
    level = layout.coordinates(stats.with_tuning(start=xp.ones(1))).start
    for part in parts:
        rest, step = part.stats.sums, stats.centre - part.stats.centre
        if is_on_host() and not rest.information.any():
            continue
        if layout.keep:
            whole = part.whole.total
            gain = meat.follow(whole, step, level, layout.residual_squares(whole))
            stats = stats.add(meat.beside_a_sample(gain, rest, whole, level))
        else:
            stats = stats.add(meat.follow(rest, step, level, layout.residual_squares(rest)))
    return stats


def _is_sampled(layout: Regression) -> bool:
    """Tells whether the remainders' J can hold sampling noise."""
    return bool(layout.keep) and not layout.equation.linear


def _kept_sums(layout: Regression, parts: Sequence[Remainder]) -> Any:
    """Returns the kept rows' sums at the old centre, which taking them out has shown, or None if
    Newton's method cannot use them."""
    if not _is_sampled(layout) or len(parts) > 1 or layout.equation.scaled or layout.stores_more:
        return None
    return jax.tree.map(xp.subtract, parts[0].whole.packed, parts[0].stats.running.packed)


class _Rounds(NamedTuple):
    """What stays the same in all the rounds of one refit, and the rules that they follow."""

    layout: Regression
    parts: Sequence[Remainder]
    pool: Pool | None
    size: SampleSize
    phase: Phase
    near: float
    kept_sums: Any

    @property
    def lead(self) -> Statistics:
        return self.parts[0].stats

    @property
    def penalised(self) -> bool:
        return self.lead.tuning.penalty is not None

    @property
    def reuses_sums(self) -> bool:
        """Whether a round's tuning leaves the rows' sums at its root as they are. A new penalty
        does, and a new scale does not."""
        return self.penalised and not self.layout.equation.scaled

    @property
    def begins_by_tuning(self) -> Array:
        """Whether the first round only tunes. From scratch, a solve at a guessed penalty is
        wasted."""
        return self.phase.fresh & self.reuses_sums

    @property
    def rounds_needed(self) -> Array:
        """The least number of rounds. After one that only tunes comes a solve. If that must be
        exact and the sums are not, so does another, with a penalty that was chosen at a root."""
        second_solve = self.phase.first & (not self.layout.equation.linear)
        return xp.where(self.begins_by_tuning, 2 + second_solve, 1)

    def begin(self) -> _Round:
        """Returns what the first round starts from."""
        lead, root = self.lead, None
        ones = [xp.ones(lead.centre.shape[:-1])] * len(self.parts)
        if self.reuses_sums:
            root = newton.no_root(self.problem(lead), lead.centre)
            root = root._replace(place=lead.centre + np.inf)
        no: Any = np.False_
        return _Round(Outcome(lead, no, ones), root, lead.centre, lead.tuning, ones, no)

    def take(self, k: Any, last: _Round) -> _Round:
        """Solves with the last round's tuning and shrinkage, and then chooses them again."""
        problem = self.problem(self.past(last))
        held = self.phase.held | (self.begins_by_tuning & (k == 0))
        root = newton.solve(problem, last.start, self.tolerance(), held, last.root)
        stats, own = self.at_root(problem, root)
        converged = self.has_converged(problem, root, stats)
        stats, tuning, settled = self.retune(stats, problem.stats.tuning.penalty)
        outcome = Outcome(stats, every(converged.ravel()), last.shrinkages)
        settled = settled & (k + 1 >= self.rounds_needed)
        this = _Round(outcome, last.root and root, root.place, tuning, last.shrinkages, settled)
        if not _is_sampled(self.layout):
            return this
        sound = (converged & _keeps_information(stats.sums, own)) | self.phase.held
        return self.reshrink(this, last, sound)

    def past(self, last: _Round) -> Statistics:
        """Returns the remainders as one, with the last round's tuning and shrinkage."""
        layout, size = self.layout, self.size
        past = replace(self.lead, tuning=last.tuning)
        if layout.equation.scaled:
            # Rows that are seen again fade as they did before, so they stay as few in effect.
            reread = layout.clock is not None and size.expected > 0
            past = past.with_tuning(rows=select(reread, self.lead.tuning.rows, size.final))
        return combine_remainders(layout, self.parts, past, last.shrinkages)

    def problem(self, past: Statistics) -> Renewal:
        slack = self.phase.exact & (past.centre.ndim == 1)
        given = {"size": self.size, "pool": self.pool, "exact": slack, "settled": self.kept_sums}
        return Renewal(layout=self.layout, stats=past, **given)

    def tolerance(self) -> Array:
        """Returns how near to the root a solve must come, in standard errors."""
        layout, phase = self.layout, self.phase
        exactly = (phase.first & (phase.exact | is_sensitive(layout))) | layout.solves_each_batch
        near = _NEAR_WITH_A_SCALE if layout.equation.scaled else self.near
        exact = (
            _EXACT_BY_SCORING if isinstance(layout.equation, Scored) else newton.exact_tolerance()
        )
        return xp.where(exactly, exact, near)

    def at_root(self, problem: Renewal, root: newton.Root) -> tuple[Statistics, Sums]:
        """Returns the statistics of all the rows about the root, and the pool's own sums there."""
        layout, past = self.layout, problem.stats
        own = (problem.sums(root.place, True) if layout.stores_more else root.sums).unpack()
        shift = past.sums.shift(problem.pull(root.place - past.centre)[0])
        stats = replace(past.add(shift).add(own), centre=root.place)
        if layout.equation.scaled and self.pool is not None:
            rows = self.pool.rows()
            theta = layout.theta(stats, rows)[0][..., 0]
            stats = stats.with_tuning(
                least_scale=least_scale(theta, rows, stats.tuning.least_scale)
            )
        return stats, own

    def has_converged(self, problem: Renewal, root: newton.Root, stats: Statistics) -> Array:
        """Tells whether the solve found its root, or had too few rows to need one. Reading solves a
        linear equation exactly, wherever a stiff penalty has left its centre."""
        near = root.error < (xp.inf if problem.linear else max(CONVERGED, self.near))
        return near | ~self.layout.evidence(stats.sums, self.size).informed

    def retune(self, stats: Statistics, solved_with: Any) -> tuple[Statistics, Any, Array]:
        """Returns the statistics with new penalties, the tuning for another round, and whether that
        would change so little as to need none."""
        layout, size, phase = self.layout, self.size, self.phase
        tuning, settled = tune(layout, stats, size, phase.first)
        tuning, settled = select(phase.held, stats.tuning, tuning), settled | phase.held
        # The sums hold the scale that they were taken at.
        stats = replace(stats, tuning=replace(tuning, scale=stats.tuning.scale))
        stats = reset_pending(layout, stats, solved_with, size, phase)
        if self.penalised:
            same = xp.where(phase.first, _SAME_FIRST_PENALTY, _SAME_PENALTY)
            moves = refit_ratio(layout, stats, size)
            settled = settled & ((moves <= same) | xp.isinf(moves))
        return stats, tuning, settled

    def reshrink(self, this: _Round, last: _Round, sound: Array) -> _Round:
        """Returns the round with the shrinkage that its move calls for. A solve that was not
        `sound` starts again, and the tuning that it led to is discarded."""
        given = self.parts, this.shrinkages, this.outcome.stats, this.tuning, sound, self.size
        shrinkages, changed = _update_shrinkage(self.layout, *given)
        again = changed & ~sound
        return this._replace(
            start=select(again, self.lead.centre, this.start),
            tuning=select(largest(again.ravel()), last.tuning, this.tuning),
            shrinkages=shrinkages,
            settled=this.settled & every(~changed.ravel()),
        )


def is_sensitive(layout: Regression) -> bool:
    """Tells whether a first solve must be exact, even if its rows are too many to keep."""
    family = with_deviance(layout.equation)
    # Pearson's dispersion does not move with the centre, and the AIC is sensitive to it.
    return bool(family and family.dispersed) or not layout.keep


def tune(
    layout: Regression, stats: Statistics, size: SampleSize, exactly: Any
) -> tuple[Any, Array]:
    """Returns the scale and the penalty that suit the sums, and whether that scale is so near the
    old one that another solve would change nothing."""
    sums, tuning, settled = stats.sums, stats.tuning, xp.asarray(True)
    if layout.equation.scaled:
        weight = sums.log_residual_weight
        scale = pooled_scale(sums.log_residuals, weight, size.mean_weight).clip(tuning.least_scale)
        rows = xp.maximum(weight, 0) / size.mean_weight
        settled = every(xp.atleast_1d(is_settled(layout.equation, tuning.scale, scale, rows)))
        tuning = replace(tuning, scale=scale)
    if tuning.penalty is not None:
        tuning = replace(tuning, penalty=layout.choose_penalty(stats, size, ~exactly))
    return tuning, settled


def _keeps_information(whole: Sums, own: Sums) -> Array:
    """Tells whether the diagonals of the information and the meat in `whole` are each at least
    `_LEAST_SHARE` of those of the pool's `own` rows. If not, the remainders' noise has cancelled
    them."""
    both, rows = (
        xp.concatenate([diagonal(sums.information), diagonal(sums.meat)], -1)
        for sums in (whole, own)
    )
    return every(both * xp.sign(rows) >= _LEAST_SHARE * xp.abs(rows))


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
        radius = xp.ravel(layout.equation.trust_radius(before.start, xp.ones(())))[0]
        if layout.equation.scaled:
            scale = before.scale if step.ndim > 1 else xp.exp(xp.log(before.scale).mean())
            width, broad = widths(layout.equation, scale, before.rows, layout.complexity)
            radius = width if broad is None else broad
        # The root mean square change in θ's first component, at the part's own rows.
        moved = dot(step, apply(whole.information, step))
        distance = xp.sqrt(xp.abs(ratio(moved, layout.evidence(whole, size).mass[..., 0])))
        return shrinkage(part, xp.where(sound, distance / radius, xp.inf), tuning.scale)

    lower = [xp.minimum(own, factor(part)) for part, own in zip(parts, old, strict=True)]
    return lower, (xp.stack(old) - xp.stack(lower)).max(0) > _SAME_SHRINKAGE


def recentre(
    layout: Regression, stats: Statistics, size: SampleSize, estimate: Array
) -> Statistics:
    """Implements `Layout.recentre`. A step toward a root at infinity is cut short, and one with no
    data behind it is not taken."""
    step = estimate - stats.centre
    wanted = layout.evidence(stats.sums, size).informed & every(xp.isfinite(step))
    if layout.equation.linked:
        problem = Renewal(layout=layout, stats=stats, size=size)
        step = step / xp.maximum(problem.length(step) / problem.radius, 1)[..., None]
    tuning = tune(layout, stats, size, np.True_)[0]
    return replace(stats, centre=select(wanted, stats.centre + step, stats.centre), tuning=tuning)
