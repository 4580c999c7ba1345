"""A sum of slopes, factors, smooths and random intercepts, for any equation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...data.rows import Rows
from ...estimation.answers import Curve, Linear, Query
from ...estimation.audit import Audit
from ...estimation.design_sums import matrices, vectors
from ...estimation.equation import CURVE_COMPLEXITY
from ...estimation.family import with_deviance
from ...estimation.model import Outcome, Phase, Remainder
from ...estimation.penalised import Penalised, Smoothed, SmoothTerm
from ...estimation.sample_size import SampleSize
from ...estimation.sparse import Design
from ...estimation.statistics import Statistics
from ...estimation.whitening import Whitening
from ...numerics.floats import blank, ratio
from ...numerics.linalg import diagonal
from ...numerics.trees import pytree, static, widen
from ...numerics.xla.reductions import total
from ...numerics.xla.stages import stage
from .blocks import DEGREE, Columns, Lattices
from .penalties import Modes, Penalties, free_columns, penalty_count, random_penalties
from .solving import TermFit
from .sums import LinearTermSums, TermSums, TermTuning

_ROUNDING = 0.01
"""A row may lie this share of a piece beyond a curve's last knot."""

_USED_SHARE = 0.7
"""About how much of its room a factor uses."""

_UNSEEN = 1e9
"""The rarity of a level with no rows yet, which makes sure that its first are kept."""

_PATH_POINTS = 6
"""The points in each piece at which a simultaneous band's path is measured."""


@pytree
class Terms(Penalised):
    """A row's x has a column for each axis, and last its cluster's hash. z has the slopes."""

    layout: Columns = static()
    intercept: bool = static()
    term_blocks: tuple[int | None, ...] = static()
    """For each term that `predict` can read, its block if it is penalised."""
    lattices: Lattices
    modes: tuple[Modes | None, ...]
    contrasts: Array
    """From the coefficients of [1, z] and the blocks to the user's, which spare rows follow.
    A centred curve's column has the entries of its constant."""
    peaks: Array
    """The largest size of each of the design's columns, and of each of the user's."""
    origin: Array
    """What has been taken off y."""
    clusters: Array | None
    """The hashes, in order, of the clusters that have a group to themselves; and those groups."""

    @property
    def columns(self) -> int:
        return self.layout.count

    @property
    def x_shape(self) -> tuple[int, ...] | None:
        width = len(self.layout.axes) + (self.clusters is not None)
        return (width,) if width else None

    @property
    def terms(self) -> int:
        return len(self.term_blocks)

    @property
    def groups(self) -> int:
        return 0 if self.clusters is None else self.clusters.shape[-1]

    @property
    def chooses(self) -> bool:
        return penalty_count(self.layout) > 0

    @property
    def stores_more(self) -> bool:
        return super().stores_more or self.clusters is not None

    @property
    def complexity(self) -> int:
        sizes = (self.layout.by_curve(block) for block in self.layout.blocks)
        smooth = (bool(self.layout.curves(block)) for block in self.layout.blocks)
        each = (
            curves * min(size, CURVE_COMPLEXITY) if bends else int(_USED_SHARE * size) - 1
            for (curves, size), bends in zip(sizes, smooth, strict=True)
        )
        return self.layout.dense + sum(each)

    def empty(self) -> Statistics:
        dimension, kind = (
            self.equation.dimension,
            LinearTermSums if self.equation.linear else TermSums,
        )
        fields = {k: v for k, v in vars(self.blank_sums()).items() if k != "_kind"}
        sums, length = kind(**fields, presence=blank(self.columns)), self.columns * dimension
        if self.groups:
            score, information = blank(self.groups, length), blank(self.groups, length, length)
            sums = replace(sums, group_score=score, group_information=information)
        tuning = TermTuning(rarity=blank(self.columns))
        if self.chooses:
            tuning = replace(tuning, penalty=blank(penalty_count(self.layout), dimension))
        return self.blank_statistics(sums, tuning)

    def new_audit(self, sites: tuple[int, ...], columns: int) -> Audit | None:
        audit = super().new_audit(sites, columns)
        if not (audit and audit.replicates and with_deviance(self.equation)):
            return audit
        return replace(audit, replicates=replace(audit.replicates, loss=blank(self.replicates)))

    # Rows.

    def inside(self, x: Array, term: int | None = None) -> Array:
        return self.layout.inside(x, self.lattices, _ROUNDING, range(len(self.layout.axes)))

    def first_whitening(self, rows: Rows) -> Whitening:
        return Whitening.about(rows, self.features, self.intercept)

    def whitening_for(self, rows: Rows, earlier: Sequence[tuple[Whitening, Array]]) -> Whitening:
        return earlier[0][0].covering(rows, earlier, intercept=self.intercept)

    def lift(self, matrix: Array) -> Array:
        return jnp.eye(self.columns).at[: len(matrix), : len(matrix)].set(matrix)

    def level(self) -> Array:
        return super().level() * self.intercept

    def extent(self, whitening: Whitening) -> Array:
        return self.peaks[0].at[: self.layout.dense].set(whitening.extent)

    def row_design(self, stats: Statistics, rows: Rows) -> Design:
        return self.layout.design(stats.whitening.design(rows.z, len(rows)), rows.x, self.lattices)

    def _places(self, rows: Rows) -> Design:
        return self.layout.design(jnp.ones((len(rows), 1)), rows.x, self.lattices, numbers=False)

    def with_own_sums(
        self, sums: Any, design: Design, rows: Rows, terms: tuple[Array, Array], stored: bool
    ) -> TermSums:
        numbers = any(axis.kind == "number" for axis in self.layout.axes)
        places = self._places(rows) if numbers else design._replace(dense=jnp.ones((len(rows), 1)))
        presence = places.transposed(rows.weight[:, None])[0, :, 0]
        sums = replace(sums, presence=jnp.pad(presence, (0, self.columns - len(presence))))
        if self.clusters is None or not stored:
            return sums
        (known, own), hashes = self.clusters, rows.place[:, -1]
        index = jnp.searchsorted(known, hashes).clip(0, self.groups - 1)
        group = jnp.where(known[index] == hashes, own[index], hashes % self.groups)
        given = self.nuisance, group.astype(jnp.int32), self.groups
        score, slope = (widen(rows.weight, values.ndim) * values for values in terms)
        return replace(
            sums,
            group_score=vectors(design, score, *given),
            group_information=matrices(design, slope[:, None], *given)[:, 0],
        )

    def leverage(self, stats: Statistics, rows: Rows) -> Array:
        rarity = stats.tuning.rarity[:, None]
        return super().leverage(stats, rows) + self._places(rows).times(rarity)[:, 0]

    # A refit.

    def free(self, sums: Any, *, modes: bool = False) -> Array:
        free = free_columns(self.layout, sums.presence, self.intercept, modes=modes)
        varies = np.arange(self.equation.dimension) < self.equation.reported
        return jnp.where(varies[None], free[:, None], np.arange(self.columns)[:, None] == 0).ravel()

    @property
    def penalties(self) -> Penalties:
        dimension = self.equation.dimension
        return Penalties(self.layout, self.modes, self.lattices.used, dimension, self.nuisance)

    def penalty(self, stats: Statistics, size: SampleSize, information: Array) -> Array | None:
        if not self.chooses:
            return None
        return self.penalties.matrix(stats.tuning.penalty.ravel() * size.mean_weight, information)

    def prior_share(self, sums: Any, size: SampleSize) -> Array:
        """Little for a column with events of its own, or one that is near 0 at all its rows.

        Blocks are not whitened, and may nearly span a slope, as destinations do distance. The
        priors of all their levels together would then outweigh what is known of that slope. And
        for a B-spline that barely reaches a row, the prior would outweigh a weak penalty.
        """
        own, index = jnp.abs(diagonal(sums.information)), np.arange(len(sums.score))
        # The first column is 1, so this is ΣJX²/ΣJX.
        typical = ratio(own, jnp.abs(sums.information[index, index % self.equation.dimension]))
        return lax.stop_gradient(typical.clip(0, 1) ** 2 / (1 + ratio(own, size.mean_weight)))

    def crowding(self, stats: Statistics) -> Array | float:
        """A penalty keeps the fit from passing through rows."""
        return 1.0 if self.chooses else super().crowding(stats)

    def refit(
        self, parts: Sequence[Remainder], rows: Rows | None, size: SampleSize, phase: Phase
    ) -> Outcome:
        # A rare level often has no event yet. If rows are about to go, it must keep its prior.
        outcome = super().refit(parts, rows, size, phase._replace(exact=phase.exact & phase.roomy))
        if not self.keep:
            return outcome
        return outcome._replace(
            stats=outcome.stats.tuned(rarity=rarity_of(outcome.stats.sums.presence))
        )

    # Reading.

    def _fit(self, stats: Statistics, size: SampleSize) -> TermFit:
        free = self.free(stats.sums, modes=True), self.free(stats.sums)
        return TermFit(self.equation, self.penalties, stats.centre, stats.sums, size, free)

    @stage
    def chosen(self, stats: Statistics, size: SampleSize) -> Array:
        model, stats, size = lax.stop_gradient((self, stats, size))
        found = model._fit(stats, size).chosen(self.symmetric)
        return found.reshape(-1, self.equation.dimension) / size.mean_weight

    @stage(light=True)
    def solved(self, stats: Statistics, size: SampleSize, chosen: Array | None) -> Smoothed:
        strengths = jnp.zeros((0, self.equation.dimension)) if chosen is None else chosen
        solution, edf, variance = self._fit(stats, size).solved(
            strengths.ravel() * size.mean_weight
        )
        return Smoothed(solution, edf, strengths, variance.reshape(strengths.shape))

    def smoothing(self, stats: Statistics, size: SampleSize, estimate: Any) -> dict[str, Array]:
        return super().smoothing(stats, size, estimate) if self.chooses else {}

    def smooth_terms(self) -> list[SmoothTerm]:
        return [
            SmoothTerm(
                label=block.label,
                curves=list(np.arange(own.start, own.stop).reshape(self.layout.by_curve(block))),
                centred=block.centred,
                random=not self.layout.curves(block),
            )
            for block, own in zip(self.layout.blocks, self.layout.places, strict=True)
            if block.label
        ]

    def _mean_weights(self, stats: Statistics) -> Array:
        """Each B-spline's mean over the rows of its curve, and 1 for the other columns."""
        weights = jnp.ones(self.columns)
        for block, own in zip(self.layout.blocks, self.layout.places, strict=True):
            if block.centred:
                presence = stats.sums.presence[own].reshape(self.layout.by_curve(block))
                weights = weights.at[own].set(ratio(presence, total(presence)[:, None]).ravel())
        return weights

    def to_user(self, stats: Statistics) -> Array:
        matrix, dense = self.contrasts * self._mean_weights(stats)[None], self.layout.dense
        return matrix.at[:, :dense].set(matrix[:, :dense] @ stats.whitening.to_user())

    def user_peaks(self, stats: Statistics) -> Array:
        return self.peaks[1]

    def linear(self, stats: Statistics, size: SampleSize, estimate: Any, robust: bool) -> Linear:
        fit = estimate.solution
        fit = fit if robust else self.model_based(stats, size, fit, estimate.edf)
        to_user = self.reported(self.to_user(stats))
        value, covariance, known = fit.mapped(to_user)
        return Linear(value + to_user[:, 0] * self.origin, covariance, known & to_user.any(1), {})

    def _full(self, stats: Statistics, x: Array, z: Array | None, term: int | None) -> Array:
        """The design of all the terms, or of one penalised term."""
        dense = stats.whitening.design(z if term is None else None, len(x))
        design = self.layout.design(dense, x, self.lattices).full()
        if term is None:
            return design
        index: Any = self.term_blocks[term]
        block, own = self.layout.blocks[index], self.layout.places[index]
        part = design[:, own].reshape(len(x), *self.layout.by_curve(block))
        if block.centred:
            part -= total(part)[..., None] * self._mean_weights(stats)[own].reshape(
                1, *part.shape[1:]
            )
        return jnp.zeros_like(design).at[:, own].set(part.reshape(len(x), -1))

    def curve(self, stats: Statistics, size: SampleSize, estimate: Any, query: Query) -> Curve:
        """For a term that is not penalised, the query's z is its part of the user's design."""
        fit, term, layout = estimate.solution, query.term, self.layout
        x = jnp.zeros((query.points, 0)) if query.x is None else query.x
        block = None if term is None else self.term_blocks[term]
        axes = range(len(layout.axes)) if term is None else ()
        axes = axes if block is None else layout.blocks[block].axes  # type: ignore[assignment]
        curves = [a for a in axes if layout.axes[a].smooth]
        if query.derivative and (block is None or len(curves) != 1 or query.derivative > DEGREE):
            raise ValueError(
                f"derivative must be at most {DEGREE}, and needs term= to name an s(...) term."
            )
        if term is not None and block is None:
            assert query.z is not None
            return self.through(fit, (query.z @ self.to_user(stats))[:, None])

        def jets(x: Array, z: Array | None) -> Array:
            orders = [lambda x: self._full(stats, x, z, term)]
            for _ in range(query.derivative):
                along = jnp.zeros_like(x).at[:, curves[0]].set(1 / self.lattices.unit[curves[0]])
                orders.append(lambda x, f=orders[-1], t=along: jax.jvp(f, (x,), (t,))[1])  # type: ignore[misc]
            return jnp.stack([design(x) for design in orders], 1)

        length = None
        if len(axes) == len(curves) == 1 and (term is not None or not self.features):
            start, spacing, pieces, _ = (field[curves[0]] for field in self.lattices)
            steps = jnp.linspace(0, 1, _PATH_POINTS * layout.axes[curves[0]].room)
            grid = jnp.zeros((len(steps), x.shape[1])).at[:, curves[0]].set(steps)
            length = fit.path_length(jets(start + grid * spacing * pieces, None)[:, -1])
        curve = self.through(fit, jets(x, query.z), length)
        inside = layout.inside(x, self.lattices, self.lattices.used.max(initial=0), axes)
        jet = curve.estimate
        jet = jet._replace(value=jet.value.at[:, 0, 0].add(self.origin * (term is None)))
        known, unseen = curve.known & inside[:, None], jnp.zeros(query.points)
        for random, k in random_penalties(layout).items():
            unseen += jnp.where(x[:, random.axes[0]] < 0, estimate.variance[k, 0], 0)
        return curve._replace(estimate=jet, corrected=jet, known=known, between_groups=unseen)


@stage(light=True)
def rarity_of(presence: Array) -> Array:
    presence = lax.stop_gradient(presence)
    return ratio(presence[0], presence.clip(0), _UNSEEN).clip(0, _UNSEEN)
