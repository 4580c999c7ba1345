"""The renewable rule, for models whose coefficients solve it batch by batch:

    score − information·U₀(θ − c) + Σ U(θ; new rows) − penalty·θ = 0

Coefficients are laid out by column of the design, then by component of θ.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import newton
from .control import fold, rarely
from .design import Solution, solve_sums
from .equation import row_terms
from .frame import Frame
from .linalg import apply, diagonal, dot
from .model import Memory, Model, Outcome, Phase, Remainder
from .reductions import every, largest, weigh
from .remainder import gathered, trust_after
from .renewal import Renewal
from .rows import Rows
from .scale import first_scale, is_settled, least_scale, noting_rows, pooled_scale
from .sums import Size, Sums
from .tree import pytree, ratio, select, static

Pull = Callable[[Array], Array]

TETHER = 0.05
"""The information, in rows, that ties the centre to the start for saturating equations.

Separated rows would send the centre to infinity, where they carry no information and are
lost. The tether moves only the centre: the score keeps the remainder, and reading undoes it.
"""

_SLACK = 0.3
"""A pending step of 0.3·n^(−1/4) times the reach leaves an error of 0.05 standard errors."""

_LINEAR_SLACK = 0.1
"""Where U is linear, only the meat minds a pending step: by 1% at this share of the noise."""

_MAX_ROUNDS = 30
"""How often a refit may alternate between solving and tuning."""

_SAME_TRUST = 0.05
"""A smaller loss of trust in a remainder is not worth another solve."""

_LEAST_SHARE = 0.25
"""A remainder that cancels all but this share of the sample's information or meat is dropped."""


class _Round(NamedTuple):
    """A solve's outcome, and the start and settings for the next."""

    outcome: Outcome
    start: Array
    setup: dict[str, Array]
    trusts: Sequence[Array]
    settled: Array


@pytree
class Renewable(Model):
    pull: Pull | None = static(default=None)

    exact_with_all_rows: ClassVar[bool] = True
    """Whether the tether is slack while every row is kept."""

    @property
    def tether(self) -> float:
        return TETHER

    def row_sums(self, memory: Memory, point: Array, rows: Rows, size: Size, stored: bool) -> Sums:
        """The rows' sums at `point`: to be stored, or else only to solve with."""
        raise NotImplementedError

    def extent(self, frame: Frame) -> Array:
        """The typical size of each column of the design."""
        return diagonal(self.lift(jnp.diag(frame.extent)))

    def level(self) -> Array:
        """The coefficients that give the constant 1."""
        raise NotImplementedError

    def to_user(self, memory: Memory) -> Array:
        return self.lift(memory.frame.to_user())

    def penalty(self, memory: Memory, size: Size, information: Array) -> Array | None:
        return None

    def evidence(self, sums: Sums, size: Size) -> tuple[Array, Array]:
        """The effective rows, and one row's noise in units of each component of θ."""
        spread = jnp.sqrt(jnp.abs(sums["misfit"])) * jnp.sqrt(size.ledger["weight"])
        return size.effective, ratio(spread, jnp.abs(sums["curvature"]))

    def informed(self, sums: Sums, size: Size) -> Array:
        """Which problems have enough data to be worth solving."""
        return jnp.asarray(True)

    def mass(self, sums: Sums) -> Array:
        """ΣwJ, for each component of θ."""
        return sums["curvature"]

    def solution(self, memory: Memory, size: Size) -> Solution:
        """The root of the sums, with the tuning of the last refit."""
        return solve_sums(self.equation, memory)

    def tune(self, memory: Memory, size: Size) -> tuple[dict[str, Array], Array]:
        """The settings that suit the sums, and whether they are too near the old to solve again."""
        if not self.equation.scaled:
            return memory.setup, jnp.asarray(True)
        spread, weight = memory.ledger["spread"], memory.ledger["spread_weight"]
        scale = pooled_scale(spread, weight, size.mean_weight).clip(memory.setup["least_scale"])
        rows = jnp.maximum(weight, 0) / size.mean_weight
        settled = is_settled(self.equation, memory.setup["scale"], scale, rows)
        return memory.setup | {"scale": scale}, every(jnp.atleast_1d(settled))

    @property
    def tunes(self) -> bool:
        """Whether a refit may need more than one solve."""
        return self.equation.scaled or (self.keep > 0 and not self.equation.linear)

    @property
    def complexity(self) -> int:
        """Roughly how many free coefficients there are."""
        return self.features + 1

    @property
    def literal(self) -> bool:
        """Whether every batch is solved exactly, as in the paper."""
        return self.pull is not None or not (self.warmup or self.keep or self.equation.linear)

    @property
    def can_keep(self) -> bool:
        return self.pull is None

    @property
    def additive(self) -> bool:
        return self.lazy

    def caveat(self) -> str:
        if self.pull is None:
            return ""
        return "The errors are those of the usual rule. They hold only if pull(u) ≈ u near 0."

    def width(self, memory: Memory, scale: Array) -> Array:
        return self.equation.width(scale, memory.setup.get("rows", scale), self.complexity)

    def widths(
        self, memory: Memory, scale: Array, stored: bool = True
    ) -> tuple[Array, Array | None]:
        """The widths for U and, if it differs, for J."""
        width = self.width(memory, scale)
        if not (stored and self.equation.spiky):
            return width, None
        return width, self.equation.broadened(scale, memory.setup["rows"], self.complexity)

    def terms_at(
        self, memory: Memory, theta: Array, rows: Rows, scale: Array, stored: bool
    ) -> tuple[Array, Array]:
        """Each row's U and J."""
        return row_terms(self.equation, theta, rows, *self.widths(memory, scale, stored))

    def begin(self, sample: Rows, size: Size, frame: Frame) -> Memory:
        memory = self.empty()
        start = self.equation.start(sample).reshape(self.equation.size)
        setup = memory.setup | {"start": start}
        width: Array | float = 1.0
        if self.equation.scaled:
            scale = first_scale(start[0], sample)
            setup["scale"] = jnp.full(setup["scale"].shape, scale)
            width = self.equation.width(scale, size.effective, self.complexity)
        score = lax.stop_gradient(row_terms(self.equation, start, sample, width)[0])
        setup["noise"] = ratio(weigh(sample.weight, jnp.abs(score)), sample.total)
        memory = replace(memory, frame=frame, setup=setup)
        return replace(memory, centre=self.anchor(memory))

    def anchor(self, memory: Memory) -> Array:
        """The start, as coefficients."""
        return jnp.broadcast_to(
            jnp.outer(self.level(), memory.setup["start"]).ravel(), memory.centre.shape
        )

    @property
    def lazy(self) -> bool:
        """Whether a batch may go in with one pass."""
        return not self.literal

    def sums(self, memory: Memory, rows: Rows, size: Size) -> Sums:
        problem = Renewal(model=self, memory=memory, rows=rows, size=size, exact=None)
        return problem.sums(memory.centre, stored=True)

    def advance(self, memory: Memory, rows: Rows, size: Size) -> Memory:
        if not self.lazy:
            return memory
        sums = self.sums(memory, rows, size)
        return replace(memory, ledger=memory.ledger.add(sums | {"drift": sums["score"]}))

    def strain(self, memory: Memory, size: Size) -> Array:
        if not self.lazy:
            return jnp.asarray(jnp.inf)
        sums = memory.ledger.sums
        # A product with 0 passes an overflow on, as NaN.
        strain = apply(memory.setup["alarm"], sums["drift"]) + 0 * diagonal(sums["meat"])
        strain = jnp.where(self.informed(sums, size)[..., None], jnp.abs(strain), 0 * strain)
        return largest(strain.ravel())

    def armed(self, memory: Memory, size: Size) -> Memory:
        """With no drift, and the matrix that turns later drift into strain.

        Drift is the score of the rows since this solve. Strain is the step that it asks for,
        over the step that would matter.
        """
        sums = memory.ledger.sums
        ledger = memory.ledger.cleared("drift")
        if not self.lazy:
            return replace(memory, ledger=ledger)
        problem = Renewal(model=self, memory=memory, rows=None, size=size, exact=None)
        inverse = problem.inverse(problem.balance(None, jax.tree.map(jnp.zeros_like, sums)).slope)
        # Rows linearised a step away cost about step²/2 each: keep that well under 1/√n.
        count, noise = self.evidence(sums, size)
        columns = inverse.shape[-1] // self.equation.size
        extent = problem.per_coefficient(self.extent(memory.frame), memory.centre)
        count = count[..., None]
        if self.keep:
            # Kept rows mend a longer step later, so only the rows behind each coefficient count.
            dilution = jnp.abs(diagonal(inverse) * jnp.tile(self.mass(sums), columns)) * extent**2
            count /= jnp.maximum(jnp.nan_to_num(dilution), 1)
        slack = _LINEAR_SLACK if self.equation.linear else _SLACK * lax.rsqrt(lax.sqrt(count + 1))
        allowed = slack * jnp.tile(jnp.minimum(noise, problem.reach), columns)
        alarm = ratio(jnp.where(extent > 0, extent, 1e10), allowed, 1e10)[..., None] * inverse
        alarm = jnp.nan_to_num(lax.stop_gradient(alarm), nan=1e20).clip(-1e30, 1e30)
        return replace(memory, ledger=ledger, setup=memory.setup | {"alarm": alarm})

    def judged(self, memory: Memory) -> Array:
        """The combinations of coefficients whose distance from the full-data fit is measured."""
        to_user = self.components(self.to_user(memory))
        return jnp.concatenate([jnp.eye(len(to_user)), to_user])

    def recentred(self, memory: Memory, size: Size) -> Memory:
        # A step toward a root at infinity, or with no data behind it, is not worth taking.
        step = self.solution(memory, size).value - memory.centre
        wanted = self.informed(memory.ledger.sums, size) & every(jnp.isfinite(step))
        problem = Renewal(model=self, memory=memory, rows=None, size=size, exact=None)
        if self.equation.linked:
            step /= jnp.maximum(problem.length(step) / problem.radius, 1)[..., None]
        centre = select(wanted, memory.centre + step, memory.centre)
        return replace(memory, centre=centre, setup=self.tune(memory, size)[0])

    def absorb(
        self, parts: Sequence[Remainder], rows: Rows | None, size: Size, phase: Phase
    ) -> Outcome:
        lead, exactly = parts[0].memory, phase.exact | phase.fresh | (not self.lazy)

        def fit(last: _Round) -> _Round:
            past = replace(lead, setup=last.setup)
            past = replace(past, ledger=gathered(self, parts, past, last.trusts))
            problem = Renewal(model=self, memory=past, rows=rows, size=size, exact=phase.exact)
            root, sums, error = newton.solve(problem, last.start, exactly, phase.held)
            if self.equation.spiky:
                sums = problem.sums(root, stored=True)
            pulled = problem.pulled(root - past.centre)[0]
            ledger = past.ledger.move(pulled, linear=self.equation.linear).add(sums)
            new = replace(past, centre=root, ledger=ledger)
            if self.equation.scaled and rows is not None:
                least = least_scale(
                    self.fitted(new, rows)[0][..., 0], rows, new.setup["least_scale"]
                )
                new = replace(new, setup=new.setup | {"least_scale": least})
            found = (error < 0.1) | ~self.informed(ledger.sums, size)

            setup, settled = rarely(
                ~phase.held, lambda: self.tune(new, size), (new.setup, phase.held)
            )
            trusts, start = last.trusts, root
            if self.keep and not self.equation.linear:
                sound = found & self._is_sound(ledger.sums, sums)
                trusts = [
                    jnp.minimum(old, self._trust(part, new, setup, sound | phase.held))
                    for part, old in zip(parts, trusts, strict=True)
                ]
                loss = jnp.stack(last.trusts) - jnp.stack(trusts)
                settled &= every(loss.ravel() <= _SAME_TRUST)
                start = select(~sound & (loss.max(0) > _SAME_TRUST), lead.centre, root)
            # The sums hold the scale that they were taken at.
            kept = setup | {"scale": new.setup["scale"]} if self.equation.scaled else setup
            outcome = Outcome(replace(new, setup=kept), every(found.ravel()), last.trusts)
            return _Round(outcome, start, setup, trusts, settled)

        full, no = [jnp.ones(lead.centre.shape[:-1])] * len(parts), jnp.asarray(False)
        last = _Round(Outcome(lead, no, full), lead.centre, noting_rows(lead.setup, size), full, no)
        if self.tunes:
            again = lambda last, _: rarely(~last.settled, lambda: fit(last), last)  # noqa: E731
            last = fold(jax.checkpoint(again), last, jnp.arange(_MAX_ROUNDS))
        else:
            last = fit(last)
        return last.outcome._replace(memory=self.armed(last.outcome.memory, size))

    def _is_sound(self, corrected: Sums, sampled: Sums) -> Array:
        whole, own = (
            jnp.concatenate([diagonal(sums[k]) for k in ("information", "meat")], -1)
            for sums in (corrected, sampled)
        )
        return every(whole * jnp.sign(own) >= _LEAST_SHARE * jnp.abs(own))

    def _trust(self, part: Remainder, new: Memory, setup: dict[str, Array], sound: Array) -> Array:
        old, step = part.memory, new.centre - part.memory.centre
        reach = self.equation.reach(old.setup["start"], jnp.ones(()))
        if self.equation.scaled:
            scale = (
                old.setup["scale"] if step.ndim > 1 else jnp.exp(jnp.log(old.setup["scale"]).mean())
            )
            width, broad = self.widths(old, scale)
            reach = width if broad is None else broad
        # How far θ has moved at the part's own rows.
        squared = ratio(
            dot(step, apply(part.whole["information"], step)), self.mass(part.whole)[..., 0]
        )
        distance = jnp.sqrt(jnp.abs(squared)) / jnp.squeeze(jnp.asarray(reach))
        return trust_after(part, jnp.where(sound, distance, jnp.inf), setup.get("scale"))
