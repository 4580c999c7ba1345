"""The renewable rule, the paper's (1.4), for layouts in which θ is a design times coefficients.

Between refits, rows are summed at a fixed centre and their score is *pending*. A refit solves the
rule by Newton's method, chooses the tuning, and solves again until the tuning settles.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..data.rows import Rows
from ..numerics import newton
from ..numerics.floats import blank, blank_like, by_precision, ratio
from ..numerics.linalg import (
    add_diagonal,
    apply,
    diagonal,
    dot,
    held_fixed,
    invert,
    invert_positive,
    with_ridge,
)
from ..numerics.trees import optional, pytree, select
from ..numerics.xla.control import iterate
from ..numerics.xla.packing import pack
from ..numerics.xla.reductions import every, largest, total, weigh
from .audit import Audit
from .equation import row_terms
from .family import with_deviance
from .layout import Outcome, Phase, Remainder, Statistics, Tuning, by_component, sum_rows
from .remainder import combine_remainders, shrinkage
from .sample import Pool
from .scale import first_scale, is_settled, least_scale, pooled_scale, widths
from .sums import RegressionSums, Running, SampleSize, Sums
from .whitening import Whitening

Pull = Callable[[Array], Array]

Regression = Any
"""A `Layout` that also has `pull`, `literal`, `stores_more`, `complexity`, `ridge_prior`,
`to_user`, `coordinates`, `evidence` and `restraint`, and `choose_penalty` if its tuning has a
penalty. `Basis`
describes each."""

RIDGE_PRIOR = 0.05
"""The information, in rows, that ties the centre to the start for equations that saturate.

Separated rows would send the centre to infinity, where they carry no information and are lost.
The prior moves only the centre: the score keeps the remainder, and reading undoes it.
"""

_SLACK_PRIOR = {"single": 1e-4, "double": 1e-7}
"""The ridge prior while every row is kept: the least that leaves separated rows a root."""

_WIDEST_COLUMN = 2
"""The prior counts a column as at most this wide, or one outlying row would stiffen all of it."""

_LEAST_NOISE = 0.03
"""An exact fit has no variance to be measured against, so this share of a row's |U| stands in."""

_FIRST_RADIUS = 2
"""Newton's first step is at most this many trust radii."""

_NEAR, _NEAR_WITH_A_SCALE = 0.03, 0.003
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

_SAME_PENALTY = 0.01
"""A new penalty that would move the fit by under this many times a row's noise needs no solve."""

_FIRST_STIFFNESS = 1 / 200
"""The penalty before REML has any sums to go by, as a share of the first rows' information."""

_SLACK, _SLACK_WHILE_EXACT = 0.3, 0.15
"""Rows linearised a step away miss about step²/2 each. So a pending step of 0.3·n^(−1/4) trust
radii leaves an error of 0.05 standard errors. While every row is kept, it is held to a quarter of
that."""

_LINEAR_SLACK, _LINEAR_SLACK_WITH_A_PENALTY = 0.1, 0.25
"""Where U is linear, only the meat minds a pending step: by 1% at the first share of the noise. A
curve's longest step is at one sparse end, where the meat is far rougher than that."""

_ANY_STEP, _FINITE = 1e10, 1e30
"""The sensitivity of a column that has not varied, and a bound on any that float32 can hold."""


def renewable_rule(past: Sums, new: Sums, step: Array) -> newton.Balance:
    """Evaluates the paper's (1.4) at θ = c + step, where c is the centre of the past rows' sums:

        u − J·(θ − c) + Σ U(θ; new rows) = 0

    In the paper, c is the last estimate, at which u is 0. Here u keeps whatever the last solve
    left, so c may lag behind. `new` holds the new rows' sums at θ.
    """
    return newton.Balance(
        value=past.score - apply(past.information, step) + new.score,
        slope=past.information + new.information,
        variance=diagonal(past.meat + new.meat),
    )


@pytree
class RegressionTuning(Tuning):
    start: Array = optional()
    """A constant θ near the root."""
    noise: Array = optional()
    """The mean |U| there."""
    sensitivity: Array = optional()
    """The matrix that turns the pending score into the pending step divided by its tolerance."""
    penalty: Array = optional()
    """penalties × components, for rows of weight 1, as REML last chose them."""
    rarity: Array = optional()
    """Σw divided by `presence`, as of the last refit."""
    unit: Array = optional()
    """A grid's first bandwidth."""
    constant: Array = optional()
    """The c of a grid's automatic bandwidth, c·n^(−1/5)."""
    beta: Array = optional()
    """The two-step method's coefficients."""


class Coordinates(NamedTuple):
    """What the working coefficients of a regression mean."""

    extent: Array
    """The typical size of each coefficient's column."""
    start: Array
    """The coefficients that give the constant `tuning.start`."""


class Restraint(NamedTuple):
    """What holds a regression's coefficients, beside the data."""

    share: Array | float = 1.0
    """How much of the ridge prior each coefficient gets, if the equation saturates."""
    penalty: Array | None = None
    free: Array | None = None
    """If some columns overlap by design, which coefficients the solver may move."""


def blank_statistics(
    layout: Regression,
    columns: int,
    sums: RegressionSums,
    tuning: RegressionTuning,
    sites: tuple[int, ...] = (),
    scales: tuple[int, ...] = (),
) -> Statistics:
    """Completes a layout's own blank sums and tuning with the fields that every regression has.

    There is one regression at each of `sites`, and a scale of the residuals at each of `scales`.
    """
    equation = layout.equation
    each, length = blank(equation.dimension), columns * equation.dimension
    vector, matrix = blank(*sites, length), blank(*sites, length, length)
    sums = replace(sums, score=vector, information=matrix, meat=matrix, pending_score=vector)
    tuning = replace(tuning, start=each, noise=each, sensitivity=matrix)
    if equation.scaled:
        sums = replace(sums, log_residuals=blank(*scales), log_residual_weight=blank(*scales))
        tuning = replace(tuning, scale=blank(*scales), rows=blank(), least_scale=blank())
    audit = Audit.none(sites, length, equation.dimension, layout.replicates if layout.keep else 0)
    return Statistics(
        centre=vector,
        running=Running.of(sums),
        whitening=Whitening.none(layout.features),
        tuning=tuning,
        audit=None if equation.linear else audit,
    )


def first_tuning(layout: Regression, rows: Rows, size: SampleSize) -> RegressionTuning:
    """Returns the tuning that a constant θ gives for the first rows."""
    equation, tuning = layout.equation, layout.empty().tuning
    start, width = equation.start(rows).reshape(equation.dimension), jnp.ones(())
    if equation.scaled:
        scale = first_scale(start[0], rows)
        tuning = replace(tuning, scale=jnp.full(tuning.scale.shape, scale))
        width = equation.width(scale, size.effective, layout.complexity)
    score, slope = lax.stop_gradient(row_terms(equation, start, rows, width))
    if tuning.penalty is not None:
        stiffness = _FIRST_STIFFNESS * jnp.abs(total(diagonal(slope), 0))
        tuning = replace(tuning, penalty=jnp.broadcast_to(stiffness, tuning.penalty.shape))
    return replace(tuning, start=start, noise=ratio(weigh(rows.weight, jnp.abs(score)), rows.total))


def add(
    layout: Regression, stats: Statistics, rows: Rows, size: SampleSize
) -> tuple[Statistics, Array]:
    """Implements `Layout.add`."""
    more = sum_rows(layout, stats, rows, size, True).unpack()
    stats = stats.add(replace(more, pending_score=more.score))
    sums = stats.sums
    step = jnp.abs(apply(stats.tuning.sensitivity, sums.pending_score))
    finite = jnp.isfinite(step + diagonal(sums.meat))
    step = jnp.where(layout.evidence(sums, size).informed[..., None], step, 0)
    return stats, largest(jnp.where(finite, step, jnp.inf).ravel())


@pytree
class Renewal:
    """The rule with a layout's penalty and prior, as a `newton.Problem`."""

    layout: Regression
    stats: Statistics
    """The past rows."""
    size: SampleSize
    pool: Pool | None = None
    exact: Any = False
    """Whether the prior is slack, since every row is kept."""

    def sums(self, point: Array, stored: bool = False) -> Any:
        if self.pool is None:
            return pack(blank_like(self.stats.sums))
        stored = stored or not self.layout.stores_more
        return sum_rows(
            self.layout, replace(self.stats, centre=point), self.pool, self.size, stored
        )

    def balance(self, point: Array, sums: Any) -> newton.Balance:
        layout, past, new = self.layout, self.stats.sums, sums.unpack()
        step, jacobian = self.pull(point - self.stats.centre)
        value, slope, variance = renewable_rule(past, new, step)
        if jacobian is not None:
            slope = past.information @ jacobian + new.information
        value, slope, _ = self.restrain(point, value, slope, past + new)
        if not layout.literal:
            value = jnp.where(layout.evidence(past + new, self.size).informed[..., None], value, 0)
        noise = self._each(self.stats.tuning.noise) * self.extent
        least = (_LEAST_NOISE * self.size.mean_weight * noise) ** 2
        return newton.Balance(value, slope, variance + least)

    def restrain(
        self, point: Array, value: Array, slope: Array, sums: Any
    ) -> tuple[Array, Array, Any]:
        """Adds the penalty and the prior to an equation and its slope, and holds the pinned
        coefficients still. The third result marks the free ones, if any is pinned."""
        layout = self.layout
        share, penalty, free = layout.restraint(self.stats, self.size, sums)
        if penalty is not None:
            value, slope = value - penalty @ point, slope + penalty
        if layout.equation.saturates and not layout.literal:
            rows = share * jnp.where(self.exact, by_precision(**_SLACK_PRIOR), layout.ridge_prior)
            ridge = rows * self.size.mean_weight * jnp.minimum(self.extent, _WIDEST_COLUMN) ** 2
            value, slope = value - ridge * (point - self.fallback), add_diagonal(slope, ridge)
        if free is None:
            return value, slope, None
        return jnp.where(free, value, 0), held_fixed(slope, free), free

    def pull(self, step: Array) -> tuple[Array, Array | None]:
        """Returns the paper's U₀(step) and its Jacobian. U₀ acts on the user's coefficients."""
        if self.layout.pull is None:
            return step, None
        to_user = by_component(self.layout.to_user(self.stats), self.layout)
        back, change = jnp.linalg.inv(to_user), step @ to_user.T
        each = jax.vmap(self.layout.pull)
        value, slope = jax.jvp(each, (change.ravel(),), (jnp.ones(change.size),))
        slope = jnp.einsum("ij,...j,jk->...ik", back, slope.reshape(change.shape), to_user)
        return value.reshape(change.shape) @ back.T, slope

    @property
    def linear(self) -> bool:
        return self.layout.equation.linear and self.layout.pull is None

    @property
    def symmetric(self) -> bool:
        equation = self.layout.equation
        return (equation.minimises or equation.dimension == 1) and self.layout.pull is None

    @property
    def fallback(self) -> Array:
        return jnp.broadcast_to(self.layout.coordinates(self.stats).start, self.stats.centre.shape)

    @property
    def extent(self) -> Array:
        return lax.stop_gradient(self.layout.coordinates(self.stats).extent)

    def _each(self, values: Array) -> Array:
        """Repeats one value for each component of θ, so that there is one for each coefficient."""
        return jnp.tile(values, self.stats.centre.shape[-1] // self.layout.equation.dimension)

    @property
    def trust_radius(self) -> Array:
        """The equation's own, with a last axis that broadcasts over the components of θ."""
        layout, tuning, scale = self.layout, self.stats.tuning, None
        if layout.equation.scaled:
            by_site = self.stats.centre.ndim > 1
            scale = tuning.scale[..., None] if by_site else tuning.scale.min()[None]
        width, _ = widths(layout.equation, scale, tuning.rows, layout.complexity)
        radius = jnp.atleast_1d(layout.equation.trust_radius(tuning.start, width))
        return lax.broadcast_to_rank(radius, self.stats.centre.ndim)

    @property
    def radius(self) -> Array:
        return _FIRST_RADIUS * self.trust_radius.min(-1)

    def length(self, step: Array) -> Array:
        return largest(jnp.abs(step) * self.extent)

    def step(self, balance: newton.Balance, radius: Array | None) -> Array:
        slope = balance.slope
        if self.layout.equation.scaled and radius is not None:
            # J rests on a few rows, so a ridge holds each coefficient's step to the radius. It
            # vanishes with the equation, so the last steps are Newton's (Levenberg-Marquardt).
            slope = add_diagonal(slope, jnp.abs(balance.value) * self.extent / radius[..., None])
        return self.divide(slope, balance.value)

    def divide(self, slope: Array, value: Array | None) -> Array:
        """Returns slope⁻¹·value, or the inverse itself if there is no value."""
        equation, slope = self.layout.equation, with_ridge(slope)
        if equation.minimises and self.symmetric:
            return invert_positive(slope, value)
        inverse = invert(slope, tolerance=0, pivot=equation.needs_pivoting).matrix
        return inverse if value is None else apply(inverse, value)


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
    """Implements `Layout.solve`: it solves, tunes, and solves again until the tuning settles.

    After a long step, a remainder's sampling noise does harm. It is then shrunk, and that too asks
    for another solve.
    """
    equation, lead = layout.equation, parts[0].stats
    penalised, sampled = lead.tuning.penalty is not None, layout.keep and not equation.linear
    # From scratch, a solve at a guessed penalty is wasted. So the first round only tunes.
    guessed = phase.fresh & (penalised and not equation.scaled)
    tolerance, slack = _tolerance(layout, phase), phase.exact & (lead.centre.ndim == 1)

    def solve_and_tune(k: Any, last: _Round) -> _Round:
        past = replace(lead, tuning=last.tuning)
        past = past.with_tuning(rows=size.final) if equation.scaled else past
        past = combine_remainders(layout, parts, past, last.shrinkages)
        problem = Renewal(layout=layout, stats=past, size=size, pool=pool, exact=slack)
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
        shrinkages, start = last.shrinkages, root.place
        if sampled:
            sound = (found & _keeps_information(new.sums, own)) | phase.held
            shrinkages, start, same = _update_shrinkage(
                layout, parts, shrinkages, new, tuning, sound, size
            )
            settled &= same
        # Unless the sums are exact, the last solve needs a penalty that was chosen at a root.
        settled &= ~(guessed & (k < 1 + (phase.first & (not equation.linear))))
        outcome = Outcome(new, every(found.ravel()), last.shrinkages)
        return _Round(outcome, last.root and root, start, tuning, shrinkages, settled)

    ones = [jnp.ones(lead.centre.shape[:-1])] * len(parts)
    last = _Round(Outcome(lead, np.False_, ones), None, lead.centre, lead.tuning, ones, np.False_)  # type: ignore[arg-type]
    if penalised and not equation.scaled:
        # A new penalty does not change the rows' sums at a root, so the next solve reuses them.
        root = newton.no_root(Renewal(layout=layout, stats=lead, size=size, pool=pool), lead.centre)
        last = last._replace(root=root._replace(place=lead.centre + np.inf))
    if penalised or sampled or equation.scaled:
        last = iterate(lambda _, last: ~last.settled, solve_and_tune, last, _MAX_ROUNDS)
    else:
        last = solve_and_tune(0, last)
    return last.outcome._replace(stats=_reset_pending(layout, last.outcome.stats, size, phase))


def _tolerance(layout: Regression, phase: Phase) -> Array:
    """Returns how near to the root a solve must come, in standard errors."""
    family = with_deviance(layout.equation)
    # Pearson's dispersion does not move with the centre, and the AIC is sensitive to it.
    sensitive = bool(family and family.dispersed) or not layout.keep
    exactly = (phase.first & (phase.exact | sensitive)) | layout.solves_each_batch
    near = _NEAR_WITH_A_SCALE if layout.equation.scaled else _NEAR
    return jnp.where(exactly, newton.exact_tolerance(), near)


def tune(
    layout: Regression, stats: Statistics, size: SampleSize, exactly: Any
) -> tuple[Any, Array]:
    """Returns the scale and the penalty that suit the sums, and whether they are so near the old
    ones that another solve would change nothing."""
    sums, tuning, settled = stats.sums, stats.tuning, jnp.asarray(True)
    if layout.equation.scaled:
        weight = sums.log_residual_weight
        scale = pooled_scale(sums.log_residuals, weight, size.mean_weight).clip(tuning.least_scale)
        rows = jnp.maximum(weight, 0) / size.mean_weight
        settled = every(jnp.atleast_1d(is_settled(layout.equation, tuning.scale, scale, rows)))
        tuning = replace(tuning, scale=scale)
    if tuning.penalty is not None:
        tuning = replace(tuning, penalty=layout.choose_penalty(stats, size, ~exactly))
        settled &= _barely_moves(layout, stats, size, tuning.penalty)
    return tuning, settled


def _barely_moves(layout: Regression, stats: Statistics, size: SampleSize, penalty: Array) -> Array:
    """Tells whether the step that a new penalty asks for is small, in root mean square."""
    sums, problem = stats.sums, Renewal(layout=layout, stats=stats, size=size)
    _, old, _ = layout.restraint(stats, size, sums)
    _, new, free = layout.restraint(stats.with_tuning(penalty=penalty), size, sums)
    slope, value = sums.information + new, (old - new) @ stats.centre
    if free is not None:
        slope, value = held_fixed(slope, free), jnp.where(free, value, 0)
    step, evidence = problem.divide(slope, value), layout.evidence(sums, size)
    moved = (step * (sums.information @ step)).reshape(-1, layout.equation.dimension).sum(0)
    noise = evidence.noise.clip(max=1 if layout.equation.linked else None)
    return every(~(jnp.abs(ratio(moved, evidence.mass)) > (_SAME_PENALTY * noise) ** 2))


def _keeps_information(whole: Sums, own: Sums) -> Array:
    """Tells whether the remainders leave enough of the rows' own information and meat."""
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
) -> tuple[Sequence[Array], Array, Array]:
    """Shrinks each remainder's J by 1/(1 + d²), where d is the move in trust radii, or to 0 where
    the solve was not `sound`. Returns the factors, the next start, and whether they have
    settled."""

    def factor(part: Remainder) -> Array:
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
    changed = (jnp.stack(old) - jnp.stack(lower)).max(0) > _SAME_SHRINKAGE
    return (
        lower,
        select(~sound & changed, parts[0].stats.centre, new.centre),
        every(~changed.ravel()),
    )


def _reset_pending(
    layout: Regression, stats: Statistics, size: SampleSize, phase: Phase
) -> Statistics:
    """Clears the pending score after a refit, and sets the sensitivity to that of later rows."""
    stats = stats.map_sums(lambda sums: replace(sums, pending_score=jnp.zeros_like(sums.score)))
    if layout.solves_each_batch:
        return stats
    sums, problem = stats.sums, Renewal(layout=layout, stats=stats, size=size)
    _, slope, free = problem.restrain(stats.centre, sums.score, sums.information, sums)
    inverse = problem.divide(slope, None)
    inverse = inverse if free is None else jnp.where(free[None], inverse, 0)
    (rows, noise, mass, _), extent = layout.evidence(sums, size), problem.extent
    rows = rows[..., None]
    if layout.keep:
        # Kept rows mend a longer step later, so only the rows behind each coefficient count.
        inflation = jnp.abs(diagonal(inverse) * problem._each(mass)) * extent**2
        rows /= jnp.maximum(jnp.nan_to_num(inflation), 1)
    radius = jnp.minimum(noise, problem.trust_radius)
    exact = phase.exact & phase.roomy & (not layout.equation.spiky)
    if layout.equation.linked:
        # The error in standard errors goes as step²/(trust radius · noise).
        radius = jnp.where(
            exact, jnp.sqrt(noise * problem.trust_radius).clip(max=2 * radius), radius
        )
    slack: Any = jnp.where(exact, _SLACK_WHILE_EXACT, _SLACK) * lax.rsqrt(lax.sqrt(rows + 1))
    if layout.equation.linear:
        slack = _LINEAR_SLACK if stats.tuning.penalty is None else _LINEAR_SLACK_WITH_A_PENALTY
    allowed = slack * problem._each(radius)
    per_step = ratio(jnp.where(extent > 0, extent, _ANY_STEP), allowed, _ANY_STEP)
    sensitivity = jnp.nan_to_num(lax.stop_gradient(per_step[..., None] * inverse), nan=_ANY_STEP**2)
    return stats.with_tuning(sensitivity=sensitivity.clip(-_FINITE, _FINITE))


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
