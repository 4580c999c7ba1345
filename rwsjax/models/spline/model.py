"""The P-spline model, and its constructor."""

from dataclasses import replace
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data.arguments import whole
from ...data.rows import Rows
from ...engine.state import constructor
from ...estimation.answers import Curve, Linear, Query
from ...estimation.equation import CURVE_COMPLEXITY, Equation
from ...estimation.findings import Suspects
from ...estimation.model import Model
from ...estimation.penalised import Penalised, PenaltyTuning, Smoothed, SmoothTerm
from ...estimation.sample_size import SampleSize
from ...estimation.solution import Solution
from ...estimation.sparse import Design, Runs
from ...estimation.statistics import Statistics
from ...estimation.whitening import Whitening
from ...numerics.floats import blank, ratio
from ...numerics.trees import pytree, static
from ...numerics.xla.stages import stage
from ...smoothing.bsplines import Basis
from ...smoothing.penalties import Roughness
from ...smoothing.reml import stiffest
from ..options import common
from .knots import as_bases, as_strengths

_roughness = cache(Roughness)

_PATH_POINTS = 6
"""The points in each piece at which a simultaneous band's path is measured."""


@pytree
class Spline(Penalised):
    bases: tuple[Basis, ...] = static()
    strength: Array | None

    name = "spline"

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
    def chooses(self) -> bool:
        return self.strength is None

    @property
    def complexity(self) -> int:
        return self.features + sum(min(basis.size, CURVE_COMPLEXITY) for basis in self.bases)

    @property
    def columns(self) -> int:
        return self.features + sum(basis.size for basis in self.bases)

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
        tuning = PenaltyTuning(penalty=chosen)  # type: ignore[arg-type]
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

    def _runs(self, rows: Rows) -> list[Runs]:
        x, runs, first = rows.place.reshape(len(rows), self.terms), [], 0
        for j, basis in enumerate(self.bases):
            piece, alive = basis.nonzeros(jnp.where(rows.live, x[:, j], basis.domain[0]))
            runs.append(Runs(first + piece[None], alive[None]))
            first += basis.size
        return runs

    def row_design(self, stats: Statistics, rows: Rows) -> Design:
        z = stats.whitening.design(rows.z, len(rows))[:, 1:]
        return Design.of(z, self._runs(rows), self.columns - self.features, self.columns)

    def _first_curve(self, rows: Rows) -> Design:
        """The scale of the residuals follows the first x."""
        return Design.of(jnp.zeros((len(rows), 0)), self._runs(rows)[:1], 0, self.bases[0].size)

    def scale_at(self, stats: Statistics, rows: Rows) -> Array | None:
        if not self.equation.scaled:
            return None
        logs = self._first_curve(rows).times(jnp.log(stats.tuning.scale)[:, None])[:, 0]
        return jnp.exp(jnp.where(rows.live, logs, 0))

    def scale_sums(self, rows: Rows, logs: Array) -> Array:
        return self._first_curve(rows).transposed((rows.weight * logs)[:, None])[0, :, 0]

    def crowding(self, stats: Statistics) -> float:
        """The penalty keeps the curve from passing through rows."""
        return 1.0

    def _given(self) -> Array:
        assert self.strength is not None
        given = jnp.where(self.strength >= 0, self.strength, jnp.nan)
        return jnp.broadcast_to(given[:, None], (self.terms, self.equation.dimension))

    @stage
    def chosen(self, stats: Statistics, size: SampleSize) -> Array:
        found = self.roughness.chosen(stats.centre, stats.sums, size.effective, self.symmetric)
        return found / size.mean_weight

    def penalty(self, stats: Statistics, size: SampleSize, information: Array) -> Array:
        strengths = stats.tuning.penalty if self.strength is None else self._given()
        # The centre need only be near. Reading applies the whole penalty.
        most = stiffest(self.roughness.typical(information))
        strengths = jnp.minimum(strengths * size.mean_weight, most)
        return self.roughness.matrix(strengths, information)

    @stage(light=True)
    def solved(self, stats: Statistics, size: SampleSize, chosen: Array | None) -> Smoothed:
        strengths = self._given() if chosen is None else chosen
        solution, edf = self.roughness.solve(
            stats.centre,
            stats.sums,
            strengths * size.mean_weight,
            size.effective,
            pivot=self.equation.needs_pivoting,
        )
        return Smoothed(solution, edf, strengths)

    def smooth_terms(self) -> list[SmoothTerm]:
        labels = ["s(x)"] if self.terms == 1 else [f"s(x[{j}])" for j in range(self.terms)]
        columns = map(np.flatnonzero, self.roughness.membership)
        return [SmoothTerm(k, [own], centred=True) for k, own in zip(labels, columns, strict=True)]

    def density(self, stats: Statistics, curve: int) -> tuple[np.ndarray, np.ndarray]:
        """By the information, since a spline keeps no sums of the weights alone."""
        own = np.flatnonzero(self.roughness.membership[curve]) * self.equation.dimension
        mass = np.abs(np.asarray(stats.sums.information)[np.ix_(own, own)].sum(0))
        return self.bases[curve].centres, mass / self.bases[curve].areas

    def judged(self, stats: Statistics) -> Array:
        slopes = self.to_user(stats)[self.columns - self.features :]
        return jnp.concatenate([self.judged_own(), self.reported(slopes)])

    def suspects(self, stats: Statistics, size: SampleSize, estimate: Any) -> Suspects:
        found = super().suspects(stats, size, estimate)
        assert found is not None
        own, dimension = self.columns - self.features, self.equation.dimension
        seen = found.seen.at[: own * dimension].set(False)
        return replace(found, seen=seen, curve=own * (dimension - self.nuisance))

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
        length = None
        if one_path:
            grid = jnp.linspace(*basis.domain, _PATH_POINTS * basis.pieces + 1)
            z = None if query.z is None else jnp.tile(query.z[:1], (len(grid), 1))
            length = fit.path_length(self._jets(stats, grid, z, query)[:, -1])
        return self.through(fit, self._jets(stats, query.x, query.z, query), length)

    def labels(self, names: list[str]) -> list[str]:
        return self.per_component(names)

    def linear(self, stats: Statistics, size: SampleSize, estimate: Any, robust: bool) -> Linear:
        fit: Solution = estimate.solution
        fit = fit if robust else self.model_based(stats, size, fit, estimate.edf)
        return Linear(*fit.mapped(self.reported(self.to_user(stats)[-self.features :])), {})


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
