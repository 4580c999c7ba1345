"""θ = γᵀB(x) + zᵀβ, with a roughness penalty on γ."""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arguments import whole
from ..core.design import (
    Solution,
    blank_memory,
    design_sums,
    model_based,
    solve_sums,
)
from ..core.equation import Equation, row_terms
from ..core.frame import Frame
from ..core.linalg import diagonal, dot, sandwich
from ..core.model import Curve, Linear, Memory, Query
from ..core.reductions import total
from ..core.renewable import Renewable
from ..core.rows import Rows
from ..core.scale import log_residuals
from ..core.state import State, new_state
from ..core.sums import Size, Sums
from ..core.tree import pytree, ratio, static
from ..smoothing.bsplines import Basis
from ..smoothing.penalties import Roughness
from .knots import as_bases, as_strengths
from .options import common
from .spline_sums import sums_by_piece

_roughness = cache(Roughness)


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
    def rounds(self) -> int:
        return 5 if self.strength is None else super().rounds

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
        }

    def empty(self) -> Memory:
        chosen = {"penalty": (self.terms, self.equation.size)} if self.strength is None else None
        scales = (self.bases[0].size,)
        return blank_memory(
            self.equation, self.features, self._columns, scales=scales, setup=chosen
        )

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
            scale = jnp.exp(jnp.where(rows.live, first @ jnp.log(memory.setup["scale"]), 0))
            spread = rows.weight * log_residuals(theta[:, 0], rows, scale)
            sums = {"spread": spread @ first, "spread_weight": rows.weight @ first}
        return sums | design_sums(
            design, rows.weight, *self.terms_at(memory, theta, rows, scale, stored)
        )

    def _strengths(self, memory: Memory, size: Size) -> Array:
        """The penalties that suit the sums as they stand, for rows of weight 1."""
        if self.strength is not None:
            given = jnp.where(self.strength >= 0, self.strength, jnp.nan)
            return jnp.broadcast_to(given[:, None], (self.terms, self.equation.size))
        symmetric = self.equation.minimises and not self.equation.custom
        found = self.roughness.reml(memory.centre, memory.ledger.sums, size.effective, symmetric)
        return found / size.mean_weight

    def tune(self, memory: Memory, size: Size) -> dict[str, Array]:
        setup = super().tune(memory, size)
        return setup | {"penalty": self._strengths(memory, size)} if "penalty" in setup else setup

    def begin(self, sample: Rows, size: Size) -> Memory:
        memory = super().begin(sample, size)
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
        return self.roughness.matrix(strengths * size.mean_weight, information)

    def _solve(self, memory: Memory, size: Size) -> tuple[Solution, Array]:
        """The fit, with the penalty as a prior in its covariance, and its effective size."""
        information, meat = memory.ledger["information"], memory.ledger["meat"]
        strengths = self._strengths(memory, size) * size.mean_weight
        penalty = self.roughness.matrix(strengths, information)
        fit = solve_sums(self.equation, memory, penalty)
        fitted = dot(fit.inverse.matrix.ravel(), information.T.ravel())
        spare = 1 - fitted / self.equation.size / size.effective
        dispersion = self.roughness.dispersion(information, meat, spare)
        sign = jnp.sign(self.roughness.typical(information)[0])
        rough = penalty - self.roughness.matrix(jnp.zeros_like(strengths), information)
        prior = rough * jnp.tile(dispersion * sign, self._columns)[None]
        covariance = fit.covariance + sandwich(fit.inverse.matrix, prior)
        return fit._replace(covariance=jnp.where(spare > 1e-3, covariance, jnp.nan)), fitted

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


def spline(
    equation: Equation,
    *,
    domain: Any,
    knots: Any = 36,
    degree: int = 3,
    penalty: Any = "auto",
    features: int = 0,
    warmup: int | None = None,
) -> State:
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
        warmup: as for `parametric`.

    >>> x = np.linspace(0, 1, 200)
    >>> state = rws.spline(rws.equations.mean(), domain=(0, 1), knots=4, penalty=0)
    >>> fit = rws.predict(rws.update(state, rws.Batch(x=x, y=x**3)), [0.5])
    >>> print(f"{fit.value[0]:.3f}")
    0.125
    """
    options = common(equation, features, warmup)
    bases = as_bases(domain, knots, whole("degree", degree, 0, 5))
    model = Spline(**options, bases=bases, strength=as_strengths(penalty, len(bases)))
    return new_state(model, knots=sum(basis.pieces - 1 for basis in bases))
