"""The paper's semiparametric pair of equations (its section 3.3).

Each batch solves for (α(x), β) together at every grid point, keeps only α(x), and then
solves for β with that curve held fixed.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import newton
from ..core.audit import Audit
from ..core.chunks import sum_in_chunks
from ..core.design import Solution, design_sums
from ..core.equation import row_terms
from ..core.frame import Frame
from ..core.linalg import apply, diagonal, invert, sandwich, with_ridge
from ..core.model import Curve, Jet, Linear, Memory, Outcome, Phase, Query, Remainder
from ..core.rows import Rows
from ..core.sums import Ledger, Size, Sums
from ..core.tree import blank, pytree, static
from ..smoothing.profile import Partition
from .kernel import Kernel
from .options import semiparametric_arguments


@pytree
class TwoStep(Kernel):
    """A kernel model of degree 0, with β in its setup and β's sums in its ledger."""

    partition: Partition = static()

    name = "semiparametric"
    only_robust = True
    uses_outside = False

    @property
    def terms(self) -> int:
        return 0

    @property
    def literal(self) -> bool:
        return not self.warmup

    @property
    def can_keep(self) -> bool:
        return False

    @property
    def lazy(self) -> bool:
        return False

    def arguments(self) -> dict[str, Any]:
        return semiparametric_arguments(self, "two-step")

    def caveat(self) -> str:
        return (
            "The two-step intervals cannot be trusted: they ignore the curve's error, and the "
            'coefficients are biased when z depends on x. Prefer method="profile".'
        )

    def empty(self) -> Memory:
        memory, side = super().empty(), self.partition.columns - len(self.partition.free)
        own = {"linear_information": blank(side, side), "linear_meat": blank(side, side)}
        ledger = Ledger.of(memory.ledger.sums | own | {"linear_score": blank(side)})
        return replace(memory, ledger=ledger, setup=memory.setup | {"beta": blank(side)})

    def new_audit(self, sites: tuple[int, ...], columns: int) -> Audit:
        # Even for the mean, β's sums hold the curve as it was when each row came.
        return Audit.none(sites, columns, self.equation.size, 0)

    def first_frame(self, rows: Rows) -> Frame:
        # The method holds α at z = 0, so another origin would change its answer.
        return Frame.plain(self.features)

    def frame_for(self, rows: Rows, earlier: Sequence[tuple[Frame, Array]]) -> Frame:
        return earlier[0][0].stretched(rows)

    def begin(self, sample: Rows, size: Size, frame: Frame) -> Memory:
        memory = super().begin(sample, size, frame)
        memory.setup["beta"] = memory.centre[0, self.partition.common]
        return memory

    def absorb(
        self, parts: Sequence[Remainder], rows: Rows | None, size: Size, phase: Phase
    ) -> Outcome:
        assert rows is not None
        memory, converged, trusts = super().absorb(parts, rows, size, phase)
        problem = _SecondStep(model=self, memory=memory, rows=rows, size=size)
        always = jnp.asarray(True)
        beta, sums, error = newton.solve(problem, memory.setup["beta"], always, phase.held)
        memory = self._with_beta(memory, beta, {f"linear_{k}": v for k, v in sums.items()})
        return Outcome(memory, converged & (error < 0.1), trusts)

    def recentred(self, memory: Memory, size: Size) -> Memory:
        return self._with_beta(super().recentred(memory, size), self._beta(memory).value, {})

    def _with_beta(self, memory: Memory, beta: Array, sums: Sums) -> Memory:
        """Move β's sums to `beta`, add to them, and give every grid point that β."""
        pull = memory.ledger["linear_information"] @ (beta - memory.setup["beta"])
        return replace(
            memory,
            centre=memory.centre.at[:, self.partition.common].set(beta[None]),
            ledger=memory.ledger.add({"linear_score": -pull}).add(sums),
            setup=memory.setup | {"beta": beta},
        )

    def aligned(self, memory: Memory, target: Memory) -> Memory:
        memory = replace(self._with_beta(memory, target.setup["beta"], {}), centre=memory.centre)
        # β's sums have no kernel weight, so they must not be rescaled with the others.
        own = {k: v for k, v in memory.ledger.sums.items() if k.startswith("linear_")}
        memory = super().aligned(memory, target)
        return replace(memory, ledger=Ledger.of(memory.ledger.sums | own))

    def _beta(self, memory: Memory) -> Solution:
        inverse = invert(memory.ledger["linear_information"])
        value = memory.setup["beta"] + inverse.matrix @ memory.ledger["linear_score"]
        return Solution(value, sandwich(inverse.matrix, memory.ledger["linear_meat"]), inverse)

    def curve(self, memory: Memory, size: Size, query: Query) -> Curve:
        curve = super().curve(
            memory, size, query._replace(z=None if query.z is None else 0 * query.z)
        )
        design = memory.frame.design(query.z, query.points)
        direct = self.components(design)[:, self.partition.common]
        fit, shape = self._beta(memory), (query.points, self.equation.size, 1)
        free = np.isin(np.arange(self.equation.size), self.partition.free)[None, :, None]
        value = (direct @ fit.value).reshape(shape)
        variance = jnp.sum(direct @ fit.covariance * direct, 1).reshape(*shape, 1)
        estimate, corrected = (
            Jet(value + free * jet.value, variance + free[..., None] * jet.covariance)
            for jet in curve[:2]
        )
        known = curve.known & fit.inverse.identifies(direct).reshape(shape[:2])
        return curve._replace(estimate=estimate, corrected=corrected, known=known)

    def labels(self, names: list[str]) -> list[str]:
        return [self.per_component(["intercept", *names])[k] for k in self.partition.common]

    def linear(self, memory: Memory, size: Size, robust: bool) -> Linear:
        value, covariance, known = self._beta(memory).mapped(jnp.eye(self.partition.common.size))
        return Linear(value, covariance, known, {})


@pytree
class _SecondStep:
    """β's equation, as a `newton.Problem`."""

    model: TwoStep
    memory: Memory
    rows: Rows
    size: Size

    @property
    def symmetric(self) -> bool:
        return self.model.equation.minimises or self.model.equation.size == 1

    @property
    def fallback(self) -> Array:
        return self.model.anchor(self.memory)[0, self.model.partition.common]

    @property
    def radius(self) -> Array:
        return jnp.asarray(2.0 if self.model.equation.linked else jnp.inf)

    def length(self, step: Array) -> Array:
        extent = jnp.repeat(self.memory.frame.extent, self.model.equation.size)
        return jnp.abs(step * extent[self.model.partition.common]).max()

    def sums(self, point: Array) -> Sums:
        model, common = self.model, self.model.partition.common
        grid = self.memory.centre.at[:, common].set(point[None])

        def add_up(rows: Rows) -> Sums:
            (left, right), share = model.neighbours(rows.place)
            coefficients = grid[left] + share[:, None] * (grid[right] - grid[left])
            design = self.memory.frame.design(rows.z, len(rows))
            theta = jnp.sum(design[..., None] * coefficients.reshape(*design.shape, -1), 1)
            width = (
                model.width(self.memory, self.memory.setup["scale"][left])
                if model.equation.scaled
                else 1.0
            )
            sums = design_sums(design, rows, *row_terms(model.equation, theta, rows, width))
            block = {k: sums[k][np.ix_(common, common)] for k in ("information", "meat")}
            return block | {"score": sums["score"][common]}

        return sum_in_chunks(add_up, self.rows, 2048)

    def balance(self, point: Array, sums: Sums) -> newton.Balance:
        past = self.memory.ledger
        pull = past["linear_information"] @ (point - self.memory.setup["beta"])
        return newton.Balance(
            past["linear_score"] - pull + sums["score"],
            past["linear_information"] + sums["information"],
            diagonal(past["linear_meat"] + sums["meat"]),
        )

    def damped(self, balance: newton.Balance, radius: Array) -> newton.Balance:
        return balance

    def step(self, balance: newton.Balance) -> Array:
        return apply(invert(with_ridge(balance.slope), tolerance=0).matrix, balance.value)
