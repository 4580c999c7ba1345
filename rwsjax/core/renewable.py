"""The renewable rule, for models whose coefficients solve it batch by batch:

    score − information·U₀(θ − c) + Σ U(θ; new rows) − penalty·θ = 0

Coefficients are laid out by column of the design, then by component of θ.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import newton
from .control import fold, rarely
from .equation import row_terms
from .frame import Frame
from .linalg import apply, diagonal
from .model import Memory, Model, Outcome, Phase
from .reductions import every, largest, weigh
from .renewal import Renewal
from .rows import Rows
from .scale import first_scale, noting_rows, pooled_scale
from .sums import Ledger, Size, Sums, rebase
from .tree import pytree, ratio, static

Pull = Callable[[Array], Array]

TETHER = 0.05
"""The information, in rows, that ties the centre to the start for saturating equations.

Separated rows would send the centre to infinity, where they carry no information and are
lost. The tether moves only the centre: the score keeps the remainder, and reading undoes it.
"""


@pytree
class Renewable(Model):
    pull: Pull | None = static(default=None)

    tether: ClassVar[float] = TETHER
    exact_in_warmup: ClassVar[bool] = True

    def row_sums(self, memory: Memory, point: Array, rows: Rows, size: Size, stored: bool) -> Sums:
        """The rows' sums at `point`: to be stored, or else only to solve with."""
        raise NotImplementedError

    def lift(self, matrix: Array) -> Array:
        """A linear map of the coefficients of [1, z], as one of all the design's."""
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

    def tune(self, memory: Memory, size: Size) -> dict[str, Array]:
        if not self.equation.scaled:
            return memory.setup
        spread, weight = memory.ledger["spread"], memory.ledger["spread_weight"]
        return memory.setup | {"scale": pooled_scale(spread, weight, size.mean_weight)}

    @property
    def rounds(self) -> int:
        """How often a fresh fit alternates between solving and tuning."""
        return 5 if self.equation.scaled else 1

    @property
    def complexity(self) -> int:
        """Roughly how many free coefficients there are."""
        return self.features + 1

    @property
    def literal(self) -> bool:
        """Whether every batch is solved exactly, as in the paper."""
        return self.pull is not None or not (self.warmup or self.equation.linear)

    @property
    def additive(self) -> bool:
        return self.lazy

    def caveat(self) -> str:
        if self.pull is None:
            return ""
        return "The errors are those of the usual rule. They hold only if pull(u) ≈ u near 0."

    def width(self, memory: Memory, scale: Array) -> Array:
        return self.equation.width(scale, memory.setup.get("rows", scale), self.complexity)

    def terms_at(
        self, memory: Memory, theta: Array, rows: Rows, scale: Array, stored: bool
    ) -> tuple[Array, Array]:
        """Each row's U and J."""
        width = self.width(memory, scale)
        broad = self.equation.broadened(width, scale) if stored and self.equation.spiky else None
        return row_terms(self.equation, theta, rows, width, broad)

    def components(self, matrix: Array) -> Array:
        """A map of the design's coefficients, applied to each component of θ."""
        size = self.equation.size
        return matrix if size == 1 else jnp.kron(matrix, jnp.eye(size))

    def make_frame(self, sample: Rows) -> Frame:
        return Frame.of(sample, self.features)

    def begin(self, sample: Rows, size: Size) -> Memory:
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
        memory = replace(memory, frame=self.make_frame(sample), setup=setup)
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

    def advance(self, memory: Memory, rows: Rows, size: Size) -> Memory:
        if not self.lazy:
            return memory
        problem = Renewal(model=self, memory=memory, rows=rows, size=size, warming=None)
        sums = problem.sums(memory.centre, stored=True)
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
        problem = Renewal(model=self, memory=memory, rows=None, size=size, warming=None)
        inverse = problem.inverse(problem.balance(None, jax.tree.map(jnp.zeros_like, sums)).slope)
        # Rows linearised a step away cost about step²/2 each: keep that well under 1/√n.
        count, noise = self.evidence(sums, size)
        slack = 0.1 if self.equation.linear else 0.3 * lax.rsqrt(lax.sqrt(count + 1))[..., None]
        allowed = jnp.tile(
            slack * jnp.minimum(noise, problem.reach), inverse.shape[-1] // self.equation.size
        )
        extent = problem.per_coefficient(self.extent(memory.frame), allowed)
        alarm = ratio(jnp.where(extent > 0, extent, 1e10), allowed, 1e10)[..., None] * inverse
        alarm = jnp.nan_to_num(lax.stop_gradient(alarm), nan=1e20).clip(-1e30, 1e30)
        return replace(memory, ledger=ledger, setup=memory.setup | {"alarm": alarm})

    def recentred(self, memory: Memory, centre: Array) -> Memory:
        return replace(
            memory, centre=centre, ledger=self.moved(memory.ledger, centre - memory.centre)
        )

    def moved(self, ledger: Ledger, step: Array) -> Ledger:
        return ledger.move(step, linear=self.equation.linear)

    def absorb(self, memory: Memory, rows: Rows, size: Size, phase: Phase) -> Outcome:
        past = replace(
            memory, frame=memory.frame.stretched(rows), setup=noting_rows(memory.setup, size)
        )

        def fit(latest: Memory) -> tuple[Memory, Array]:
            tuned = replace(past, setup=latest.setup)
            problem = Renewal(model=self, memory=tuned, rows=rows, size=size, warming=phase.warming)
            root, sums, error = newton.solve(problem, latest.centre, phase.fresh | (not self.lazy))
            if self.equation.spiky:
                sums = problem.sums(root, stored=True)
            pulled = problem.pulled(root - past.centre)[0]
            ledger = self.moved(past.ledger, pulled).add(sums)
            new = replace(tuned, centre=root, ledger=ledger)
            converged = every(((error < 0.1) | ~self.informed(ledger.sums, size)).ravel())
            return replace(new, setup=self.tune(new, size)), converged

        def again(last: tuple[Memory, Array], first: Array) -> tuple[Memory, Array]:
            return rarely(first | phase.fresh, lambda: fit(last[0]), last)

        if self.rounds == 1:
            memory, converged = fit(past)
        else:
            memory, converged = fold(
                again, (past, jnp.asarray(False)), jnp.arange(self.rounds) == 0
            )
        return Outcome(self.armed(memory, size), converged)

    def aligned(self, memory: Memory, target: Memory) -> Memory:
        """The memory in the target's coordinates."""
        forward = self.components(self.lift(memory.frame.change_to(target.frame)))
        back = self.components(self.lift(target.frame.change_to(memory.frame)))
        ledger = Ledger.of(rebase(memory.ledger.sums, forward))
        return replace(memory, centre=memory.centre @ back.T, ledger=ledger)

    def combine(self, larger: Memory, smaller: Memory, size: Size) -> Memory:
        smaller = self.recentred(self.aligned(smaller, larger), larger.centre)
        both = replace(larger, ledger=larger.ledger.add(smaller.ledger.sums))
        both = replace(both, setup=self.tune(both, size))
        problem = Renewal(model=self, memory=both, rows=None, size=size, warming=None)
        nothing = jax.tree.map(jnp.zeros_like, both.ledger.sums)
        return self.armed(
            self.recentred(both, both.centre + problem.step(problem.balance(None, nothing))), size
        )
