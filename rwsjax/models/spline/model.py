"""The P-spline model, and its constructor."""

from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data.arguments import whole
from ...data.rows import Rows
from ...engine.state import constructor
from ...estimation.answers import Curve, Linear, Query
from ...estimation.design import (
    PRIOR_WITH_KEPT_ROWS,
    RIDGE_PRIOR,
    DesignSums,
    DesignTuning,
    design_sums,
)
from ...estimation.equation import CURVE_COMPLEXITY, Equation, row_terms
from ...estimation.findings import Suspects
from ...estimation.model import Model
from ...estimation.renewable import Renewable
from ...estimation.sample_size import SampleSize
from ...estimation.scale import log_residuals
from ...estimation.solution import Solution
from ...estimation.statistics import Statistics
from ...estimation.whitening import Whitening
from ...numerics.floats import blank, ratio
from ...numerics.linalg import diagonal, with_ridge
from ...numerics.trees import optional, pytree, static
from ...numerics.xla.reductions import every, total
from ...numerics.xla.stages import fetched, stage
from ...smoothing.bsplines import Basis
from ...smoothing.penalties import Roughness
from ..options import common
from .knots import as_bases, as_strengths
from .sums import sums_by_piece

_roughness = cache(Roughness)

_SAME_PENALTY = 0.01
"""A new penalty that would move the fit by under this many times a row's noise needs no solve."""
_FIRST_STIFFNESS = 1 / 200
"""The penalty before REML has any sums to go by, as a share of the first rows' information."""
_PLAIN_CHUNK = 2**14
"""One plain curve is summed by piece, so its work arrays are narrow."""
_PATH_POINTS = 6
"""The points in each piece at which a simultaneous band's path is measured."""


@pytree
class SplineTuning(DesignTuning):
    penalty: Array = optional()
    """terms × components, as REML last chose it."""


class _Estimate(NamedTuple):
    solution: Solution
    edf: Array
    penalty: Array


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
    def ridge_prior(self) -> float:
        return PRIOR_WITH_KEPT_ROWS if self.keep else RIDGE_PRIOR

    @property
    def complexity(self) -> int:
        return self.features + sum(min(basis.size, CURVE_COMPLEXITY) for basis in self.bases)

    @property
    def columns(self) -> int:
        return self.features + sum(basis.size for basis in self.bases)

    @property
    def _plain(self) -> bool:
        """Whether the model is one curve, of one number, that needs no scale."""
        one = self.columns == self.bases[0].size and self.equation.dimension == 1
        return one and not self.equation.scaled

    @property
    def chunk(self) -> int:
        return _PLAIN_CHUNK if self._plain else super().chunk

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

    def empty(self) -> Statistics:
        chosen = blank(self.terms, self.equation.dimension) if self.strength is None else None
        tuning = SplineTuning(penalty=chosen)  # type: ignore[arg-type]
        return self.blank_statistics(self.blank_sums(), tuning, scales=(self.bases[0].size,))

    def level(self) -> Array:
        return jnp.asarray(self.roughness.membership[0])

    def extent(self, whitening: Whitening) -> Array:
        # The outermost B-splines barely reach into the domain.
        peaks = [basis.peaks for basis in self.bases]
        return jnp.concatenate([*peaks, whitening.extent[1:]])

    def design(self, x: Any, z: Array, derivative: int = 0) -> Array:
        x = x.reshape(len(x), self.terms)
        parts = [basis.design(x[:, j], derivative) for j, basis in enumerate(self.bases)]
        return jnp.concatenate([*parts, z * (derivative == 0)], 1)

    def _scale(self, stats: Statistics, design: Array, rows: Rows) -> Array | None:
        """The scale at each row, which follows the first x."""
        if not self.equation.scaled:
            return None
        logs = design[:, : self.bases[0].size] @ jnp.log(stats.tuning.scale)
        return jnp.exp(jnp.where(rows.live, logs, 0))

    def fitted(self, stats: Statistics, rows: Rows) -> tuple[Array, Array, Array | None]:
        if self._plain:
            piece, t = self.bases[0].locate(rows.place)
            theta = self.bases[0].curve(stats.centre, piece, jnp.where(rows.live, t, 0))
            return theta[:, None], jnp.ones(()), None
        design = self.working_design(stats, rows.x, rows.z, len(rows))
        widths = self.widths(stats, self._scale(stats, design, rows))
        return self.theta(design, stats.centre), *widths

    def row_sums(
        self, stats: Statistics, point: Array, rows: Rows, size: SampleSize, stored: bool
    ) -> DesignSums:
        if self._plain:
            return sums_by_piece(stats.sums, self.equation, self.bases[0], point, rows)
        design = self.working_design(stats, rows.x, rows.z, len(rows))
        theta, scale = self.theta(design, point), self._scale(stats, design, rows)
        terms = row_terms(self.equation, theta, rows, *self.widths(stats, scale, stored))
        sums, first = design_sums(stats.sums, design, rows, *terms), design[:, : self.bases[0].size]
        if scale is None:
            return sums
        logs = rows.weight * log_residuals(theta[:, 0], rows, scale)
        return replace(sums, log_residuals=logs @ first, log_residual_weight=rows.weight @ first)

    def begin(self, rows: Rows, size: SampleSize, whitening: Whitening) -> tuple[Array, Any]:
        centre, tuning = super().begin(rows, size, whitening)
        if self.strength is not None:
            return centre, tuning
        scale = tuning.scale[0] if self.equation.scaled else jnp.ones(())
        width = self.equation.width(scale, size.effective, self.complexity)
        slope = row_terms(self.equation, tuning.start, rows, width)[1]
        stiffness = _FIRST_STIFFNESS * jnp.abs(total(diagonal(slope), 0))
        return centre, replace(tuning, penalty=jnp.tile(stiffness[None], (self.terms, 1)))

    def _given(self) -> Array:
        assert self.strength is not None
        given = jnp.where(self.strength >= 0, self.strength, jnp.nan)
        return jnp.broadcast_to(given[:, None], (self.terms, self.equation.dimension))

    @stage
    def _reml(self, stats: Statistics, size: SampleSize) -> Array:
        """The penalties that suit the sums as they stand, for rows of weight 1."""
        symmetric = self.equation.minimises and not self.equation.custom
        found = self.roughness.reml(stats.centre, stats.sums, size.effective, symmetric)
        return found / size.mean_weight

    def tune(self, stats: Statistics, size: SampleSize) -> tuple[Any, Any]:
        tuning, settled = super().tune(stats, size)
        if self.strength is not None:
            return tuning, settled
        penalty = self._reml(stats, size)
        near = self._barely_moves(stats, size, penalty)
        return replace(tuning, penalty=penalty), fetched(settled) & fetched(near)

    @stage(light=True)
    def _barely_moves(self, stats: Statistics, size: SampleSize, penalty: Array) -> Array:
        """Whether the step that a new penalty asks for is small, in root mean square."""
        information = stats.sums.information
        new, old = (
            self.penalty(s, size, information) for s in (stats.tuned(penalty=penalty), stats)
        )
        step = jnp.linalg.solve(with_ridge(information + new), (old - new) @ stats.centre)
        moved = (step * (information @ step)).reshape(-1, self.equation.dimension).sum(0)
        noise = self.evidence(stats.sums, size)[1].clip(max=1 if self.equation.linked else None)
        return every(~(jnp.abs(ratio(moved, self.mass(stats.sums))) > (_SAME_PENALTY * noise) ** 2))

    def penalty(self, stats: Statistics, size: SampleSize, information: Array) -> Array:
        strengths = stats.tuning.penalty if self.strength is None else self._given()
        # The centre need only be near. Reading applies the whole penalty.
        strengths = jnp.minimum(strengths * size.mean_weight, self.roughness.stiffest(information))
        return self.roughness.matrix(strengths, information)

    def estimate(
        self, stats: Statistics, size: SampleSize, derivative: int = 0, bandwidth: Any = None
    ) -> _Estimate:
        return self._solved(stats, size, self._reml(stats, size) if self.strength is None else None)

    def solution(self, estimate: _Estimate) -> Solution:
        return estimate.solution

    @stage(light=True)
    def _solved(self, stats: Statistics, size: SampleSize, chosen: Array | None) -> _Estimate:
        strengths = self._given() if chosen is None else chosen
        solution, edf = self.roughness.solve(
            stats.centre,
            stats.sums,
            strengths * size.mean_weight,
            size.effective,
            pivot=self.equation.needs_pivoting,
        )
        return _Estimate(solution, edf, strengths)

    def judged(self, stats: Statistics) -> Array:
        slopes = self.to_user(stats)[self.columns - self.features :]
        return self.components(jnp.concatenate([jnp.eye(self.columns), slopes]))

    def suspects(self, stats: Statistics, size: SampleSize, estimate: Any) -> Suspects:
        found = super().suspects(stats, size, estimate)
        assert found is not None
        own = (self.columns - self.features) * self.equation.dimension
        return replace(found, seen=found.seen.at[:own].set(False), curve=own)

    def _jets(self, stats: Statistics, x: Array, z: Array | None, query: Query) -> Array:
        """The design of a query: points × orders × columns."""
        orders = range(query.derivative + 1)
        if query.term is None:
            z = stats.whitening.design(z, len(x))[:, 1:]
            return jnp.stack([self.design(x, z, k) for k in orders], 1)
        basis, own = self.bases[query.term], np.flatnonzero(self.roughness.membership[query.term])
        step = self.equation.dimension
        mass = stats.sums.information[::step, ::step][own[:, None], own[None]].sum(0)
        design = jnp.stack([basis.design(x, k) for k in orders], 1)
        design = design.at[:, 0].add(-ratio(mass, mass.sum())[None])
        return jnp.pad(design, ((0, 0), (0, 0), (own[0], self.columns - 1 - own[-1])))

    def curve(self, stats: Statistics, size: SampleSize, estimate: Any, query: Query) -> Curve:
        basis, one_path = self.bases[query.term or 0], self.terms == 1 or query.term is not None
        if query.derivative > basis.degree or (query.derivative and not one_path):
            raise ValueError(
                f"derivative must be at most the degree, {basis.degree}, and an additive model "
                f"needs term= to say in which x; got {query.derivative}."
            )
        fit = estimate.solution
        jet, known = fit.through(self._jets(stats, query.x, query.z, query))
        length = None
        if one_path:
            grid = jnp.linspace(*basis.domain, _PATH_POINTS * basis.pieces + 1)
            z = None if query.z is None else jnp.tile(query.z[:1], (len(grid), 1))
            length = fit.path_length(self._jets(stats, grid, z, query)[:, -1])
        return Curve.plain(jet, known, length)

    def labels(self, names: list[str]) -> list[str]:
        return self.per_component(names)

    def linear(self, stats: Statistics, size: SampleSize, estimate: Any, robust: bool) -> Linear:
        fit: Solution = estimate.solution
        fit = fit if robust else self.model_based(stats, size, fit, estimate.edf)
        return Linear(*fit.mapped(self.components(self.to_user(stats)[-self.features :])), {})

    def smoothing(self, stats: Statistics, size: SampleSize, estimate: Any) -> dict[str, Array]:
        return {"penalty": estimate.penalty.squeeze(), "edf": estimate.edf}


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
