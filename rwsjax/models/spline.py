"""θ = γᵀB(x) + zᵀβ, with a roughness penalty on γ."""

from dataclasses import replace
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import findings
from ..core.arguments import whole
from ..core.design import (
    Solution,
    blank_memory,
    design_sums,
    model_based,
)
from ..core.equation import Equation, row_terms
from ..core.frame import Frame
from ..core.linalg import Inverse, diagonal, dot, invert, sandwich, with_ridge
from ..core.model import Curve, Findings, Linear, Memory, Model, Query
from ..core.reductions import every, total
from ..core.renewable import TETHER, Renewable
from ..core.renewable_check import approximation
from ..core.rows import Rows
from ..core.scale import log_residuals
from ..core.state import constructor
from ..core.sums import Size, Sums
from ..core.tree import pytree, ratio, static
from ..smoothing.bsplines import Basis
from ..smoothing.penalties import Roughness
from .knots import as_bases, as_strengths
from .options import common
from .spline_sums import sums_by_piece

_roughness = cache(Roughness)

_SAME_PENALTY = 0.01
"""A new penalty that would move the fit by under this many times a row's noise needs no solve."""


@pytree
class Spline(Renewable):
    bases: tuple[Basis, ...] = static()
    strength: Array | None

    name = "spline"
    refit_rows = 16

    @property
    def domains(self) -> tuple[tuple[float, float], ...]:
        return tuple(basis.domain for basis in self.bases)

    @property
    def terms(self) -> int:
        return len(self.bases)

    @property
    def roughness(self) -> Roughness:
        return _roughness(self.bases, self.features)

    @property
    def tunes(self) -> bool:
        return self.strength is None or super().tunes

    @property
    def tether(self) -> float:
        return TETHER / 5 if self.keep else TETHER

    @property
    def complexity(self) -> int:
        return self.features + sum(min(basis.size, 20) for basis in self.bases)

    @property
    def _columns(self) -> int:
        return self.features + sum(basis.size for basis in self.bases)

    @property
    def _plain(self) -> bool:
        """Whether the model is one curve, of one number, that needs no scale."""
        one = self._columns == self.bases[0].size and self.equation.size == 1
        return one and not self.equation.scaled

    @property
    def chunk(self) -> int:
        return 2**14 if self._plain else super().chunk

    def arguments(self) -> dict[str, Any]:
        return {
            "domain": self.domains,
            "knots": [basis.knots for basis in self.bases],
            "degree": self.bases[0].degree,
            "penalty": "auto" if self.strength is None else self.strength,
            "features": self.features,
            "warmup": self.warmup,
            "keep": self.keep,
        }

    def sizes(self) -> dict[str, int]:
        return {"knots": sum(basis.pieces - 1 for basis in self.bases)} | super().sizes()

    def empty(self) -> Memory:
        chosen = {"penalty": (self.terms, self.equation.size)} if self.strength is None else None
        scales = (self.bases[0].size,)
        return blank_memory(self, self._columns, scales=scales, setup=chosen)

    def level(self) -> Array:
        return jnp.asarray(self.roughness.membership[0])

    def lift(self, matrix: Array) -> Array:
        # The first term's basis sums to 1, so it carries the intercept.
        splines = self._columns - self.features
        slopes = jnp.outer(self.level(), matrix[0, 1:]).at[splines:].set(matrix[1:, 1:])
        return jnp.concatenate([jnp.eye(self._columns, splines), slopes], 1)

    def extent(self, frame: Frame) -> Array:
        # The outermost B-splines barely reach into the domain.
        peaks = [basis.peaks for basis in self.bases]
        return jnp.concatenate([*peaks, frame.extent[1:]])

    def _design(self, memory: Memory, x: Array, z: Array | None, derivative: int = 0) -> Array:
        x = x.reshape(len(x), self.terms)
        parts = [basis.design(x[:, j], derivative) for j, basis in enumerate(self.bases)]
        linear = memory.frame.design(z, len(x))[:, 1:]
        return jnp.concatenate([*parts, linear * (derivative == 0)], 1)

    def row_sums(self, memory: Memory, point: Array, rows: Rows, size: Size, stored: bool) -> Sums:
        if self._plain:
            return sums_by_piece(self.equation, self.bases[0], point, rows)
        design = self._design(memory, rows.place, rows.z)
        theta = design @ point.reshape(-1, self.equation.size)
        sums, scale = {}, jnp.ones(())
        if self.equation.scaled:
            first = design[:, : self.bases[0].size]
            scale = self._scale(memory, design, rows)
            spread = rows.weight * log_residuals(theta[:, 0], rows, scale)
            sums = {"spread": spread @ first, "spread_weight": rows.weight @ first}
        return sums | design_sums(design, rows, *self.terms_at(memory, theta, rows, scale, stored))

    def _scale(self, memory: Memory, design: Array, rows: Rows) -> Array:
        logs = design[:, : self.bases[0].size] @ jnp.log(memory.setup["scale"])
        return jnp.exp(jnp.where(rows.live, logs, 0))

    def fitted(self, memory: Memory, rows: Rows) -> tuple[Array, Array, Array | None]:
        if self._plain:
            piece, t = self.bases[0].locate(rows.place)
            theta = self.bases[0].curve(memory.centre, piece, jnp.where(rows.live, t, 0))
            return theta[:, None], jnp.ones(()), None
        design = self._design(memory, rows.place, rows.z)
        scale = self._scale(memory, design, rows) if self.equation.scaled else jnp.ones(())
        return design @ memory.centre.reshape(-1, self.equation.size), *self.widths(memory, scale)

    def _strengths(self, memory: Memory, size: Size) -> Array:
        """The penalties that suit the sums as they stand, for rows of weight 1."""
        if self.strength is not None:
            given = jnp.where(self.strength >= 0, self.strength, jnp.nan)
            return jnp.broadcast_to(given[:, None], (self.terms, self.equation.size))
        symmetric = self.equation.minimises and not self.equation.custom
        found = self.roughness.reml(memory.centre, memory.ledger.sums, size.effective, symmetric)
        return found / size.mean_weight

    def tune(self, memory: Memory, size: Size) -> tuple[dict[str, Array], Array]:
        setup, settled = super().tune(memory, size)
        if self.strength is not None:
            return setup, settled
        setup, sums = setup | {"penalty": self._strengths(memory, size)}, memory.ledger.sums
        # The step that the change of penalty asks for, as a root mean square over the rows.
        new, old = (
            self.penalty(replace(memory, setup=s), size, sums["information"])
            for s in (setup, memory.setup)
        )
        step = jnp.linalg.solve(with_ridge(sums["information"] + new), (old - new) @ memory.centre)
        moved = (step * (sums["information"] @ step)).reshape(-1, self.equation.size).sum(0)
        noise = jnp.minimum(self.evidence(sums, size)[1], 1 if self.equation.linked else jnp.inf)
        far = jnp.abs(ratio(moved, self.mass(sums))) > (_SAME_PENALTY * noise) ** 2
        return setup, settled & every(~far)

    def begin(self, sample: Rows, size: Size, frame: Frame) -> Memory:
        memory = super().begin(sample, size, frame)
        if self.strength is None:
            # Stiff at first, in the equation's own units, and then as the data ask.
            scale = memory.setup["scale"][0] if self.equation.scaled else jnp.ones(())
            width = self.equation.width(scale, size.effective, self.complexity)
            slope = row_terms(self.equation, memory.setup["start"], sample, width)[1]
            stiffness = jnp.abs(total(diagonal(slope), 0)) / 200
            memory.setup["penalty"] = jnp.tile(stiffness[None], (self.terms, 1))
        return memory

    def penalty(self, memory: Memory, size: Size, information: Array) -> Array:
        strengths = (
            memory.setup["penalty"] if self.strength is None else self._strengths(memory, size)
        )
        # The centre need only be near. Reading applies the whole penalty.
        strengths = jnp.minimum(strengths * size.mean_weight, self.roughness.stiffest(information))
        return self.roughness.matrix(strengths, information)

    def solution(self, memory: Memory, size: Size) -> Solution:
        return self._solve(memory, size, memory.setup.get("penalty"))[0]

    def judged(self, memory: Memory) -> Array:
        slopes = self.to_user(memory)[self._columns - self.features :]
        return self.components(jnp.concatenate([jnp.eye(self._columns), slopes]))

    def check(self, memory: Memory, size: Size, bandwidth: Array | None) -> Findings:
        fit, to_user = self.solution(memory, size), self.components(self.to_user(memory))
        peak = jnp.repeat(self.extent(findings.peaks(memory.frame)), self.equation.size)
        own = (self._columns - self.features) * self.equation.size
        separated = jnp.zeros(len(to_user) - own, bool)
        if self.equation.saturates:
            dispersion = ratio(memory.ledger["misfit"], memory.ledger["curvature"])[0]
            found = findings.separated(
                fit, fit.value - memory.centre, to_user, peak, dispersion, size.mean_weight
            )
            # The penalty holds a sparse end of the curve, unless the whole of it is on its way.
            separated = jnp.append(found[own:], found[:own].mean() > 0.25)
        blurred = findings.blurred(fit, to_user, (peak > 0) & (jnp.arange(len(peak)) >= own))
        return Findings(approximation(self, memory, size, fit), separated, blurred[own:])

    def _solve(
        self, memory: Memory, size: Size, strengths: Array | None = None
    ) -> tuple[Solution, Array]:
        """The fit, with the penalty as a prior in its covariance, and its effective size."""
        information, meat = memory.ledger["information"], memory.ledger["meat"]
        strengths = self._strengths(memory, size) if strengths is None else strengths
        rotation, rough = self.roughness.in_safe_coordinates(
            strengths * size.mean_weight, information
        )
        pinned = self.roughness.matrix(jnp.zeros_like(strengths), information)
        total = sandwich(rotation.T, information + pinned) + rough
        inverse = invert(total, pivot=self.equation.needs_pivoting)
        score = (memory.ledger["score"] - pinned @ memory.centre) @ rotation
        step = inverse.matrix @ (score - rough @ (memory.centre @ rotation))
        bread = rotation @ inverse.matrix
        scale = ratio(1.0, jnp.sqrt(rotation**2 @ ratio(1.0, inverse.scale**2)))
        inverse = Inverse(bread @ rotation.T, inverse.kept, rotation @ inverse.null, scale)

        fitted = dot(inverse.matrix.ravel(), information.T.ravel())
        spare = 1 - fitted / self.equation.size / size.effective
        dispersion = self.roughness.dispersion(information, meat, spare)
        sign = jnp.sign(self.roughness.typical(information)[0])
        prior = rough * jnp.tile(dispersion * sign, self._columns)[None]
        covariance = sandwich(inverse.matrix, meat) + sandwich(bread, prior)
        covariance = jnp.where(spare > 1e-3, covariance, jnp.nan)
        return Solution(memory.centre + rotation @ step, covariance, inverse), fitted

    def _jets(self, memory: Memory, x: Array, z: Array | None, query: Query) -> Array:
        """The design of a query: points × orders × columns."""
        orders = range(query.derivative + 1)
        if query.term is None:
            return jnp.stack([self._design(memory, x, z, k) for k in orders], 1)
        basis, own = self.bases[query.term], np.flatnonzero(self.roughness.membership[query.term])
        step = self.equation.size
        mass = memory.ledger["information"][::step, ::step][own[:, None], own[None]].sum(0)
        design = jnp.stack([basis.design(x, k) for k in orders], 1)
        design = design.at[:, 0].add(-ratio(mass, mass.sum())[None])
        return jnp.pad(design, ((0, 0), (0, 0), (own[0], self._columns - 1 - own[-1])))

    def curve(self, memory: Memory, size: Size, query: Query) -> Curve:
        basis, one_path = self.bases[query.term or 0], self.terms == 1 or query.term is not None
        if query.derivative > basis.degree or (query.derivative and not one_path):
            raise ValueError(
                f"derivative must be at most the degree, {basis.degree}, and an additive model "
                f"needs term= to say in which x; got {query.derivative}."
            )
        fit, _ = self._solve(memory, size)
        jet, known = fit.through(self._jets(memory, query.x, query.z, query))
        length = None
        if one_path:
            grid = jnp.linspace(*basis.domain, 6 * basis.pieces + 1)
            z = None if query.z is None else jnp.tile(query.z[:1], (len(grid), 1))
            length = fit.path_length(self._jets(memory, grid, z, query)[:, -1])
        return Curve(jet, jet, known, jnp.full(query.points, jnp.inf), length, {})

    def labels(self, names: list[str]) -> list[str]:
        return self.per_component(names)

    def linear(self, memory: Memory, size: Size, robust: bool) -> Linear:
        fit, fitted = self._solve(memory, size)
        if not robust:
            fit = fit._replace(covariance=model_based(self.equation, memory, size, fit, fitted))
        return Linear(*fit.mapped(self.components(self.to_user(memory)[-self.features :])), {})

    def smoothing(self, memory: Memory, size: Size) -> dict[str, Array]:
        return {
            "penalty": self._strengths(memory, size).squeeze(),
            "edf": self._solve(memory, size)[1],
        }


@constructor
def spline(
    equation: Equation,
    *,
    domain: Any,
    knots: Any = 36,
    degree: int = 3,
    penalty: Any = "auto",
    features: int = 0,
    warmup: int | None = None,
    keep: int | None = None,
) -> Model:
    """The empty state of the P-spline model θ = γᵀB(x) + zᵀβ.

    Args:
        equation: one of `rwsjax.equations`.
        domain: (low, high). A list of them, with one column of x each, is an additive model.
        knots: the number of equally spaced interior knots, or their places. With a list of
            domains, one count for all, or a list with a count or places for each.
        degree: of the B-splines, from 0 to 5.
        penalty: λ in Σ(y − θ)² + λΣ(Δ²γ)², with weights scaled to average 1; or one for each
            domain. "auto" chooses by REML when the state is read. 0 is the paper's estimator.
        features: the number of columns of z.
        warmup, keep: as for `parametric`.

    >>> x = np.linspace(0, 1, 200)
    >>> state = rws.spline(rws.equations.mean(), domain=(0, 1), knots=4, penalty=0)
    >>> fit = rws.predict(rws.update(state, rws.Batch(x=x, y=x**3)), [0.5])
    >>> print(f"{fit.value[0]:.3f}")
    0.125
    """
    options = common(equation, features, warmup, keep)
    bases = as_bases(domain, knots, whole("degree", degree, 0, 5))
    return Spline(**options, bases=bases, strength=as_strengths(penalty, len(bases)))
