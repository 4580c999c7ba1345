"""A design model that learns by the renewable rule, and is read from its sums."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data.rows import Rows
from ..numerics import newton
from ..numerics.floats import ratio, real
from ..numerics.linalg import apply, diagonal, dot
from ..numerics.trees import pytree, select
from ..numerics.xla.control import iterate, rarely
from ..numerics.xla.reductions import every
from ..numerics.xla.stages import fetched, stage
from .answers import Curve, Linear, Query
from .approximation import design_approximation
from .design import DesignModel
from .family import with_deviance
from .findings import Suspects
from .model import Outcome, Phase, Remainder
from .pending import pending_step, with_nothing_pending
from .remainder import gathered, least_scale_at, trust_after
from .rule import Renewal
from .sample_size import SampleSize
from .scale import is_settled, pooled_scale
from .solution import SPARE_ROWS, Solution, solve_sums
from .statistics import Statistics, Tuning

_MAX_ROUNDS = 30
"""How often a refit may alternate between solving and tuning."""
_SAME_TRUST = 0.05
"""A smaller loss of trust in a remainder is not worth another solve."""
_LEAST_SHARE = 0.25
"""A remainder that cancels all but this share of the sample's information or meat is dropped."""
_NEAR, _NEAR_WITH_A_SCALE = 0.03, 0.003
"""In standard errors: near enough to the root for a linear step to do the rest. With a scale, the
looser one leaves Huber twice as far off after a long run of stuck readings."""
CONVERGED = 0.1
"""What a solve may leave of the equation, in standard errors."""


class _Round(NamedTuple):
    """A solve's outcome, and the start, tuning and trusts for the next."""

    outcome: Outcome
    root: newton.Root | None
    start: Array
    tuning: Any
    trusts: Sequence[Array]
    settled: Any


@pytree
class Renewable(DesignModel):
    refit_rows = 1.0

    def accumulate(self, stats: Statistics, rows: Rows, size: SampleSize) -> Statistics:
        sums = self.sums(stats, rows, size)
        return stats.add(replace(sums, pending_score=sums.score))

    def pending_step(self, stats: Statistics, size: SampleSize) -> Array:
        return pending_step(self, stats, size)

    @property
    def tunes(self) -> bool:
        """Whether `tune` has anything to do."""
        return self.equation.scaled

    def tune(self, stats: Statistics, size: SampleSize) -> tuple[Any, Any]:
        """The tuning that suits the sums, and whether it is too near the old one to solve again.

        A driver.
        """
        return _rescaled(self, stats, size) if self.equation.scaled else (stats.tuning, np.True_)

    def refit(
        self, parts: Sequence[Remainder], rows: Rows | None, size: SampleSize, phase: Phase
    ) -> Outcome:
        """Solve, tune, and solve again until the tuning settles.

        After a long step, a remainder's sampling noise does harm. Then it is given less trust,
        and that too asks for another solve.
        """
        lead, tolerance = parts[0].stats, self._tolerance(phase)
        # From scratch, a solve at a guessed penalty is wasted. So the first round only tunes.
        guessed = phase.fresh & (self.tunes and not self.equation.scaled)
        sampled = self.keep > 0 and not self.equation.linear

        def solve(last: _Round, k: Any) -> _Round:
            past = replace(lead, tuning=last.tuning)
            past = past.tuned(rows=_final(size)) if self.equation.scaled else past
            past = rarely(~phase.complete, lambda: gathered(self, parts, past, last.trusts), past)
            problem = Renewal(model=self, stats=past, size=size, exact=phase.exact)
            held = phase.held | (guessed & (k == 0))
            root = newton.solve(problem, rows, last.start, tolerance, held, last.root)
            reusable = last.root and root
            if self.stores_more:
                root = root._replace(sums=problem.sums(root.place, rows, stored=True))
            new, found, converged = _renewed(problem, root)
            if self.equation.scaled and rows is not None:
                new = new.tuned(least_scale=least_scale_at(self, new, rows))

            tuning, settled = rarely(
                ~phase.held, lambda: self.tune(new, size), (new.tuning, np.True_)
            )
            # The sums hold the scale that they were taken at.
            new = replace(new, tuning=replace(tuning, scale=new.tuning.scale))
            trusts, start, trusted = rarely(
                sampled and ~phase.complete,
                lambda: _retrusted(self, parts, last.trusts, new, tuning, root, found, phase.held),
                (last.trusts, root.place, cast(Array, np.True_)),
            )
            outcome = Outcome(new, converged, last.trusts)
            # Unless the sums are exact, the last solve needs a penalty that was chosen at a root.
            early = guessed & (k < (1 if self.equation.linear else 2))
            settled = fetched(settled) & fetched(trusted) & ~early
            return _Round(outcome, reusable, start, tuning, trusts, settled)

        full: Any = [np.ones(lead.centre.shape[:-1], real())] * len(parts)
        last = _Round(
            Outcome(lead, np.False_, full), None, lead.centre, lead.tuning, full, np.False_
        )
        if self.tunes or sampled:
            # A new scale would change the rows' sums at a root. A new penalty or trust does not.
            if not self.equation.scaled:
                problem = Renewal(model=self, stats=lead, size=size)
                last = last._replace(root=newton.no_root(problem, lead.centre))
            last = iterate(lambda last, _: ~last.settled, solve, last, _MAX_ROUNDS)
        else:
            last = solve(last, 0)
        return last.outcome._replace(stats=with_nothing_pending(self, last.outcome.stats, size))

    def _tolerance(self, phase: Phase) -> Any:
        family = with_deviance(self.equation)
        # Pearson's dispersion does not move with the centre, and the AIC is sensitive to it.
        sensitive = bool(family and family.dispersed)
        exactly = phase.exact | (phase.fresh & (sensitive or not self.keep))
        near = np.asarray(_NEAR_WITH_A_SCALE if self.equation.scaled else _NEAR, real())
        return select(exactly | (not self.accumulates), newton.exact_tolerance(), near)

    def recentred(self, stats: Statistics, size: SampleSize) -> Statistics:
        centre = _toward(self, stats, size, self.solution(self.estimate(stats, size)).value)
        return replace(stats, centre=centre, tuning=self.tune(stats, size)[0])

    def estimate(
        self, stats: Statistics, size: SampleSize, derivative: int = 0, bandwidth: Any = None
    ) -> Any:
        return _solved(self, stats, size)

    def solution(self, estimate: Any) -> Solution:
        return estimate

    def _measured(self, fit: Solution, size: SampleSize) -> Solution:
        spare = size.effective * self.equation.dimension - fit.inverse.kept.sum()
        return fit._replace(covariance=jnp.where(spare > SPARE_ROWS, fit.covariance, jnp.nan))

    def curve(self, stats: Statistics, size: SampleSize, estimate: Any, query: Query) -> Curve:
        if query.derivative:
            raise ValueError(
                f"derivative is in x, and a {self.name} model gives none. See coefficients."
            )
        design = self.working_design(stats, query.x, query.z, query.points)
        return self.through(self._measured(estimate, size), design[:, None])

    def through(self, fit: Solution, design: Array, length: Array | None = None) -> Curve:
        """The curve at a design of points × orders × columns."""
        curve = Curve.plain(*fit.through(design), length)
        if self.nuisance:
            own = slice(self.equation.reported, self.equation.dimension)
            value = curve.estimate.value.at[:, own, 0].set(fit.value[own][None])
            jet = curve.estimate._replace(value=value)
            return curve._replace(estimate=jet, corrected=jet)
        if not self.equation.elementwise:
            return curve._replace(joint=fit.between_components(design[:, 0]))
        return curve

    def labels(self, names: list[str]) -> list[str]:
        own = (f"b{j}" for j in range(self.columns - self.features))
        return self.per_component([*own, *names])

    def linear(self, stats: Statistics, size: SampleSize, estimate: Any, robust: bool) -> Linear:
        fit = estimate
        if not robust:
            fit = self.model_based(stats, size, fit, self.edf(estimate))
        return Linear(*self._measured(fit, size).mapped(self.reported(self.to_user(stats))), {})

    def model_based(
        self, stats: Statistics, size: SampleSize, fit: Solution, edf: Array
    ) -> Solution:
        """With the covariance φ·J⁻¹."""
        equation, sums, inverse = self.equation, stats.sums, fit.inverse.matrix
        if equation.likelihood:
            return fit._replace(covariance=size.fade * inverse)
        if equation.dimension == 1:
            per_row = self._per_row(stats, size, fit.value - stats.centre) * size.fade
        elif equation.minimises:
            per_row = ratio(jnp.sum(inverse * sums.meat), edf)
        else:
            raise ValueError(
                f"robust=False needs a likelihood or a loss, and {equation.name} has neither. "
                "Use the sandwich errors (robust=True)."
            )
        return fit._replace(covariance=per_row / (1 - edf / size.effective) * inverse)

    def edf(self, estimate: Any) -> Array:
        """The fit's effective number of coefficients."""
        return self.solution(estimate).inverse.kept.sum().astype(real())

    def dispersion(self, stats: Statistics, size: SampleSize, estimate: Any) -> Array:
        step = self.solution(estimate).value - stats.centre
        return self._per_row(stats, size, step) / (1 - self.edf(estimate) / size.effective)

    def _per_row(self, stats: Statistics, size: SampleSize, step: Array) -> Array:
        squares = jnp.maximum(stats.sums.move(step).residual_squares[0], 0)
        return ratio(squares, stats.sums.curvature[0]) * size.mean_weight

    def approximation(self, stats: Statistics, size: SampleSize, estimate: Any) -> Array:
        return design_approximation(self, stats, size, self.solution(estimate))

    def suspects(self, stats: Statistics, size: SampleSize, estimate: Any) -> Suspects | None:
        fit = self.solution(estimate)
        peak = jnp.repeat(self.extent(stats.whitening.at_peaks()), self.equation.dimension)
        return Suspects(
            solution=fit,
            step=fit.value - stats.centre,
            to_user=self.reported(self.to_user(stats)),
            spread=jnp.repeat(self.user_peaks(stats), self.equation.dimension - self.nuisance),
            peak=peak,
            dispersion=ratio(stats.sums.residual_squares, stats.sums.curvature)[0],
            seen=peak > 0,
        )

    def caveat(self) -> str:
        if self.pull is None:
            return ""
        return "The errors are those of the usual rule. They hold only if pull(u) ≈ u near 0."


@stage(light=True)
def _final(size: SampleSize) -> Array:
    return size.final


@stage(light=True)
def _renewed(problem: Renewal, root: newton.Root) -> tuple[Statistics, Array, Array]:
    """The past and the new sums at the root; where it was found; and whether everywhere."""
    past = problem.stats
    moved = past.add(past.sums.shift(problem.pulled(root.place - past.centre)[0]))
    new = replace(moved.add(root.sums), centre=root.place)
    # Reading solves a linear equation exactly, wherever a stiff penalty has left its centre.
    found = (root.error < (jnp.inf if problem.linear else CONVERGED)) | ~problem.model.informed(
        new.sums, problem.size
    )
    return new, found, every(found.ravel())


@stage(light=True)
def _rescaled(model: Renewable, stats: Statistics, size: SampleSize) -> tuple[Any, Array]:
    logs, weight, old = stats.sums.log_residuals, stats.sums.log_residual_weight, stats.tuning
    scale = pooled_scale(logs, weight, size.mean_weight).clip(old.least_scale)
    rows = jnp.maximum(weight, 0) / size.mean_weight
    settled = is_settled(model.equation, old.scale, scale, rows)
    return replace(old, scale=scale), every(jnp.atleast_1d(settled))


@stage(light=True)
def _retrusted(
    model: Renewable,
    parts: Sequence[Remainder],
    trusts: Sequence[Array],
    new: Statistics,
    tuning: Tuning,
    root: newton.Root,
    found: Array,
    held: Array,
) -> tuple[Sequence[Array], Array, Array]:
    """The trusts after this solve, the start of the next, and whether there need be none."""
    whole, own = (
        jnp.concatenate([diagonal(sums.information), diagonal(sums.meat)], -1)
        for sums in (new.sums, root.sums)
    )
    sound = found & every(whole * jnp.sign(own) >= _LEAST_SHARE * jnp.abs(own))

    def trust(part: Remainder) -> Array:
        old, step = part.stats, new.centre - part.stats.centre
        radius = model.equation.trust_radius(old.tuning.start, jnp.ones(()))
        if model.equation.scaled:
            scale = old.tuning.scale
            scale = scale if step.ndim > 1 else jnp.exp(jnp.log(scale).mean())
            width, broad = model.widths(old, scale)
            radius = width if broad is None else broad
        # How far θ has moved at the part's own rows.
        moved = dot(step, apply(part.whole.information, step))
        distance = jnp.sqrt(jnp.abs(ratio(moved, model.mass(part.whole)[..., 0])))
        distance /= jnp.squeeze(jnp.asarray(radius))
        return trust_after(part, jnp.where(sound | held, distance, jnp.inf), tuning.scale)

    lower = [jnp.minimum(old, trust(part)) for part, old in zip(parts, trusts, strict=True)]
    loss = jnp.stack(trusts) - jnp.stack(lower)
    start = select(~sound & (loss.max(0) > _SAME_TRUST), parts[0].stats.centre, root.place)
    return lower, start, every(loss.ravel() <= _SAME_TRUST)


@stage(light=True)
def _solved(model: Renewable, stats: Statistics, size: SampleSize) -> Solution:
    return solve_sums(stats.sums, stats.centre, pivot=model.equation.needs_pivoting)


@stage(light=True)
def _toward(model: Renewable, stats: Statistics, size: SampleSize, estimate: Array) -> Array:
    """A step toward a root at infinity, or with no data behind it, is not worth taking."""
    step = estimate - stats.centre
    wanted = model.informed(stats.sums, size) & every(jnp.isfinite(step))
    if model.equation.linked:
        problem = Renewal(model=model, stats=stats, size=size)
        step /= jnp.maximum(problem.length(step) / problem.radius, 1)[..., None]
    return select(wanted, stats.centre + step, stats.centre)
