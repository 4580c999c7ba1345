"""θ as a sum of slopes, factors, smooths and random intercepts: one design matrix for all the rows.

`parametric`, `spline` and formulas are this layout, with different `Columns`.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.floats import blank, blank_like, ratio, real
from ..backend.linalg import diagonal
from ..backend.trees import pytree, static, widen
from ..backend.xla.reductions import total
from ..engine import checks, pending, renewal, rounds
from ..engine.design import Design, design_sums, sum_matrices, sum_vectors
from ..engine.effects import Effects
from ..engine.layout import (
    CHUNK,
    Check,
    Curve,
    Layout,
    Linear,
    Outcome,
    Phase,
    Query,
    Remainder,
    Statistics,
    align_whitening,
    label_components,
)
from ..engine.renewal import Coordinates, Pull, RegressionTuning, Restraint
from ..engine.sample import Pool, sum_in_chunks
from ..engine.solution import SPARE_ROWS, solve_sums
from ..engine.sums import RegressionSums, SampleSize
from ..engine.whitening import Whitening
from ..equations.base import row_terms
from ..equations.family import blank_goodness, fitted_goodness, fixed_goodness, with_deviance
from ..equations.scale import log_residuals, widths
from ..rows.rows import Rows
from . import curves as basis_curves
from . import estimate as basis_estimate
from . import large_estimate, large_term
from .aliases import Aliases, curve_products, set_aside
from .columns import Columns
from .estimate import Estimate
from .padded import Padded
from .penalised_fit import PenalisedFit
from .penalties import Penalties, free_columns, penalty_table

_PRIOR_WITH_KEPT_ROWS, _PRIOR_FOR_SLOPES_ALONE = 0.01, 0.4
"""The ridge prior, in rows. Kept rows mend a long step later, so the centre may go nearer to
separation. With none, it takes far more to hold a whitened category that has had no event yet."""

_ROUNDING = 0.01
"""A row may lie this share of a piece beyond a curve's last knot."""

_UNSEEN = 1e9
"""The rarity of a level with no rows yet, which makes sure that its first rows are kept."""

_ENTRIES_FOR_A_ROW, _LONGEST_CHUNK = 4, 2**16
"""Each chunk fills whole matrices, so it gets one row for every four of their entries."""


class Encoding(NamedTuple):
    """The arrays that tie a formula's columns to the user's. They change as its codebook grows."""

    contrasts: Array
    """The map from the design's coefficients to the user's, which spare rows follow. A centred
    curve's column has the entries of its constant."""
    peaks: Array
    """The largest size of each of the design's columns, and of each of the user's."""
    origin: Array
    """What has been taken off y."""
    clusters: Array | None
    """The hashes, in order, of the clusters that have a group to themselves, and those groups.
    A row's own hash follows the axes in its x."""
    constant: Array | None = None
    """If fixed effects have taken the intercept's place in the tables, its row of `contrasts`."""


def chunk_for(coefficients: int, groups: int = 0) -> int:
    """Returns the number of rows to sum at a time, for a design with blocks."""
    wanted = 1 << ((1 + groups) * coefficients**2 // _ENTRIES_FOR_A_ROW).bit_length()
    return min(max(wanted, CHUNK), _LONGEST_CHUNK)


def rarity_of(columns: Padded, presence: Array) -> Array:
    """Returns the weight of all the rows divided by that of each column's own."""
    presence = lax.stop_gradient(presence)
    return ratio(presence[0], presence.clip(0), _UNSEEN).clip(0, _UNSEEN) * columns.roles.real


@pytree
class Basis(Layout):
    """Coefficients are ordered by column of the design, and then by component of θ."""

    columns: Any
    """`Columns`, or `Padded` ones for a formula that has seen rows."""
    intercept: bool = static(default=True)
    """Whether the columns can make a constant, so that z may be centred."""
    pull: Pull | None = static(default=None)
    strength: Array | None = None
    """One penalty for each block, if they were given. Otherwise REML chooses them."""
    encoding: Encoding | None = None

    # What the columns imply.

    @property
    def chooses(self) -> bool:
        """Whether any penalty is left to REML."""
        return self.strength is None and self.columns.penalty_count > 0

    @property
    def groups(self) -> int:
        """The number of groups of clusters that have sums of their own."""
        clusters = self.encoding and self.encoding.clusters
        return 0 if clusters is None else clusters.shape[-1]

    def group_of(self, hashes: Array) -> Array:
        """Returns the group of each of the clusters with these hashes."""
        known, own = self.encoding.clusters  # type: ignore[union-attr, misc]
        index = jnp.searchsorted(known, hashes).clip(0, self.groups - 1)
        return jnp.where(known[index] == hashes, own[index], hashes % self.groups).astype(jnp.int32)

    @property
    def penalised(self) -> bool:
        """Whether REML chooses any penalty, be it only that of a large term."""
        return self.chooses or bool(self.large and self.large.random)

    @property
    def literal(self) -> bool:
        """Whether each batch is solved by the paper's rule exactly as written, with no prior."""
        return self.solves_each_batch and not self.large

    @property
    def stores_more(self) -> bool:
        """Whether a refit needs one more pass at the root, for sums that Newton's method does not
        use: a quantile's broadened J, or the sums of the groups of clusters."""
        return self.equation.spiky or self.groups > 0

    @property
    def complexity(self) -> Any:
        return self.columns.complexity

    @property
    def ridge_prior(self) -> float:
        if self.keep:
            return _PRIOR_WITH_KEPT_ROWS
        return _PRIOR_FOR_SLOPES_ALONE if self.is_plain else renewal.RIDGE_PRIOR

    @property
    def is_plain(self) -> bool:
        """Whether the design is only an intercept and slopes, and does not come from a formula."""
        return not (self.encoding or self.columns.blocks)

    def design(self, dense: Array, x: Any) -> Design:
        """Returns the working design, from its dense columns and the rows' x."""
        return self.columns.design(dense, x if x is None else x.reshape(len(x), -1))

    def dense(self, whitening: Whitening, z: Array | None, rows: int) -> Array:
        """Returns the whitened columns of z, after the constant if that has a column."""
        return whitening.design(z, rows)[:, 1 - self.columns.ones :]

    def _places(self, rows: Rows) -> Design:
        """Returns a design that marks where each row lies, among the levels and the B-splines. It
        has no z, and a numeric variable that multiplies a term counts as 1."""
        ones = jnp.ones((len(rows), 1))
        return Design(ones) if rows.x is None else self.columns.design(ones, rows.x, numbers=False)

    def _scale_design(self, rows: Rows) -> Design | None:
        """Returns the basis of the first curve, if the scale of the residuals follows that."""
        if self.columns.ones or not self.columns.blocks:
            return None
        first = Columns(0, self.columns.axes[:1], self.columns.blocks[:1], ones=False)
        return first.design(jnp.zeros((len(rows), 0)), rows.place.reshape(len(rows), -1))

    def _lift(self, matrix: Array) -> Array:
        """Expands a linear map of the coefficients of [1, z] to one of all the design's."""
        columns = self.columns
        if columns.ones:
            return columns.with_dense(jnp.eye(columns.count), matrix)
        slopes = jnp.outer(columns.level, matrix[0, 1:]).at[columns.dense_place].set(matrix[1:, 1:])
        return jnp.concatenate([jnp.eye(columns.count, columns.dense_place.start), slopes], 1)

    def extent(self, whitening: Whitening) -> Array:
        """Returns the typical size of each column. The outermost B-splines are small."""
        if self.encoding:
            return self.columns.with_dense(self.encoding.peaks[0], whitening.extent)
        peaks = [getattr(a.functions, "peaks", np.ones(a.room)) for a in self.columns.axes]
        curves = (reduce(np.kron, [peaks[a] for a in block.axes]) for block in self.columns.blocks)
        dense = whitening.extent[1 - self.columns.ones :]
        return jnp.concatenate([dense, *curves] if self.columns.ones else [*curves, dense])

    def presence(self, sums: Any) -> Array:
        """Returns how much data each column has: its sum of weights, or else of information."""
        if sums.presence is not None:
            return sums.presence
        step = self.equation.dimension
        return jnp.abs(self.columns.level @ sums.information[::step, ::step])

    def mean_weights(self, sums: Any) -> Array:
        """Returns each B-spline's mean over the rows of its curve, and 0 for other columns."""
        presence = self.presence(sums)
        return ratio(presence, total(jnp.where(self.columns.roles.same_curve, presence[None], 0)))

    def to_user(self, stats: Statistics, contrasts: Array | None = None) -> Array:
        """Returns the matrix that takes the working columns' coefficients to the user's. A formula
        may give other `contrasts` than its own."""
        if not self.encoding:
            return self._lift(stats.whitening.to_user())
        columns, dense = self.columns, self.columns.dense
        matrix = self.encoding.contrasts if contrasts is None else contrasts
        if columns.penalty_count:
            matrix *= jnp.where(columns.roles.centred, self.mean_weights(stats.sums), 1)[None]
        slopes = self._lift(stats.whitening.to_user())[:dense, :dense]
        return matrix.at[:, :dense].set(matrix[:, :dense] @ slopes)

    def reported(self, matrix: Any) -> Array:
        """Expands a matrix over the design's columns to one over all the coefficients, with a row
        for each component of θ that users see."""
        dimension = self.equation.dimension
        return (
            matrix
            if dimension == 1
            else jnp.kron(matrix, jnp.eye(dimension - self.nuisance, dimension))
        )

    # Learning.

    def empty(self) -> Statistics:
        """Returns the statistics of no rows, with only the sums that this model needs."""
        equation, count = self.equation, self.columns.count
        each, length = blank(equation.dimension), count * equation.dimension
        goodness = blank_goodness(family) if (family := with_deviance(equation)) else {}
        sums = RegressionSums(
            least_squares=equation.linear, residual_squares=each, curvature=each, **goodness
        )  # type: ignore[arg-type]
        tuning, scales = RegressionTuning(), ()
        if self.encoding:
            sums, tuning = (
                replace(sums, presence=blank(count)),
                replace(tuning, rarity=blank(count)),
            )
        elif self.columns.blocks and not self.columns.ones:
            scales = (self.columns.axes[0].room,)  # type: ignore[assignment]
        if self.groups:
            score, information = blank(self.groups, length), blank(self.groups, length, length)
            sums = replace(sums, group_score=score, group_information=information)
        if self.chooses:
            tuning = replace(tuning, penalty=blank(self.columns.penalty_count, equation.dimension))
        stats = renewal.blank_statistics(self, count, sums, tuning, scales=scales)
        if large := self.large:
            bounded = equation.saturates and not large.random
            effects = Effects.none(large.room, count, clustered=large.clustered, bounded=bounded)
            return replace(stats, audit=None, effects=effects)
        if not (self.encoding and family and stats.audit and stats.audit.replicates):
            return stats
        # `fit` reads the data again if the deviance is in doubt, so its error is followed too.
        replicates = replace(stats.audit.replicates, loss=blank(self.replicates))
        return replace(stats, audit=replace(stats.audit, replicates=replicates))

    def inside(self, x: Array, term: int | None = None) -> Array:
        return self.columns.inside(x, _ROUNDING) if self.encoding else super().inside(x, term)

    def evaluate(self, stats: Statistics, rows: Rows) -> tuple[Design, Array, Array | None]:
        """Returns the rows' working design, their θ at the centre, and their residuals' scale."""
        design = self.design(self.dense(stats.whitening, rows.z, len(rows)), rows.x)
        coefficients, scale = stats.centre.reshape(-1, self.equation.dimension), stats.tuning.scale
        theta = design.times(coefficients[:, : self.equation.dimension - self.nuisance])
        if self.large and stats.effects:
            theta += self.large.at(stats.effects.centre, rows.place)[:, None]
        if self.nuisance:
            constant = jnp.tile(coefficients[:1, -self.nuisance :], (len(rows), 1))
            theta = jnp.concatenate([theta, constant], 1)
        if scale is not None and (along := self._scale_design(rows)) is not None:
            scale = jnp.exp(jnp.where(rows.live, along.times(jnp.log(scale)[:, None])[:, 0], 0))
        return design, theta, scale

    def theta(self, stats: Statistics, rows: Rows) -> tuple[Array, Array, Array | None]:
        _, theta, scale = self.evaluate(stats, rows)
        return theta, *widths(self.equation, scale, stats.tuning.rows, self.complexity)

    def sums(self, stats: Statistics, rows: Rows, size: SampleSize, stored: bool) -> Any:
        """Returns the rows' score, information and meat at the centre. Where the model has them,
        it adds the deviance, the log residuals, and the sums of each group of clusters."""
        equation, (design, theta, scale) = self.equation, self.evaluate(stats, rows)
        width, broad = widths(equation, scale, stats.tuning.rows, self.complexity)
        score, slope = row_terms(equation, theta, rows, width, broad if stored else None)
        # A penalty keeps the fit from passing through rows, which is what inflates J.
        if stored and equation.spiky and not self.columns.penalty_count:
            slope /= equation.crowding(stats.tuning.rows, self.complexity)
        sums = design_sums(stats.sums, design, rows, score, slope, self.nuisance)
        if family := with_deviance(equation):
            sums = replace(sums, **fitted_goodness(family, theta, rows))  # type: ignore[arg-type]
        if scale is not None:
            logs = log_residuals(theta[:, 0], rows, scale)
            both, along = jnp.stack([rows.weight * logs, rows.weight], 1), self._scale_design(rows)
            logs, weight = total(both, 0) if along is None else along.cross_product(both)[0].T
            sums = replace(sums, log_residuals=logs, log_residual_weight=weight)
        if not (self.groups and stored):
            return sums
        if self.large:
            hashes = self.large.at(self.large.clusters, rows.place)
        else:
            hashes = rows.place[:, self.columns.sizes[1]]
        given = self.nuisance, self.group_of(hashes), self.groups
        score, slope = (widen(rows.weight, values.ndim) * values for values in (score, slope))
        information = sum_matrices(design, slope[:, None], *given)[:, 0]
        return replace(
            sums, group_score=sum_vectors(design, score, *given), group_information=information
        )

    def fixed_sums(self, stats: Statistics, rows: Rows) -> Any:
        """Returns the sums behind the null deviance and, for a formula, each column's weight."""
        sums = fixed_goodness(family, rows) if (family := with_deviance(self.equation)) else {}
        if self.encoding:

            def add_up(rows: Rows) -> Array:
                return self._places(rows).cross_product(rows.weight[:, None])[0, :, 0]

            presence = sum_in_chunks(add_up, rows, self.chunk)
            sums["presence"] = jnp.pad(presence, (0, self.columns.count - len(presence)))
        return stats.sums.only(**sums)

    def leverage(self, stats: Statistics, rows: Rows) -> tuple[Array, list[Array]]:
        leverage, places = super().leverage(stats, rows)
        if self.encoding:
            leverage += self._places(rows).times(stats.tuning.rarity[:, None])[:, 0]
        return leverage, places

    def add(self, stats: Statistics, rows: Rows, size: SampleSize) -> tuple[Statistics, Array]:
        return pending.add(self, stats, rows, size)

    def add_to_levels(self, stats: Statistics, rows: Rows) -> Effects | None:
        return large_term.add_to_levels(self, stats, rows) if self.large else None

    def align(
        self,
        parts: list[Statistics],
        weights: list[Array],
        pool: Pool,
        size: SampleSize,
        fresh: Array,
    ) -> tuple[list[Statistics], None]:
        """Gives the parts one whitening. A fresh fit starts from a constant θ."""

        def begin(stats: Statistics, rows: Rows) -> Statistics:
            stats = replace(stats, tuning=renewal.first_tuning(self, rows, size))
            effects = stats.effects and replace(
                stats.effects, centre=blank_like(stats.effects.centre)
            )
            return replace(stats, centre=self.coordinates(stats).start, effects=effects)

        given = parts, weights, pool, fresh, begin, self._lift, self.intercept
        return align_whitening(self, *given, spread=True), None

    def solve(
        self, parts: Sequence[Remainder], pool: Pool | None, size: SampleSize, phase: Phase
    ) -> Outcome:
        """Solves by `rounds.solve`, or with a large term by `large_term.solve`. A formula then
        notes how rare each column is, by which it chooses the rows to keep."""
        if self.large and pool is not None:
            return large_term.solve(self, parts, pool, size, phase)
        if self.encoding:
            # A rare level often has no event yet. If rows are about to go, it must keep its prior.
            phase = phase._replace(exact=phase.exact & phase.has_room)
        outcome = rounds.solve(self, parts, pool, size, phase)
        if not (self.encoding and self.keep):
            return outcome
        return outcome._replace(
            stats=outcome.stats.with_tuning(
                rarity=rarity_of(self.columns, outcome.stats.sums.presence)
            )
        )

    def recentre(self, stats: Statistics, size: SampleSize, estimate: Estimate) -> Statistics:
        if self.large:
            return large_term.recentre(self, stats, size, estimate)
        return rounds.recentre(self, stats, size, estimate.solution.value)

    # What the renewable rule asks for.

    def coordinates(self, stats: Statistics) -> Coordinates:
        """Returns the typical size of each coefficient's column, and the coefficients of the
        constant θ from which solving starts."""
        dimension, first = self.equation.dimension, np.arange(self.columns.count) == 0
        varies = np.arange(dimension) < dimension - self.nuisance
        level = np.where(varies, self.columns.level[:, None] * self.intercept, first[:, None])
        extent = jnp.repeat(self.extent(stats.whitening), dimension)
        return Coordinates(extent, (level.astype(real()) * stats.tuning.start[None]).ravel())

    def evidence(self, sums: Any, size: SampleSize) -> checks.Evidence:
        """Returns the effective number of rows, one row's noise in units of θ, and ΣwJ."""
        spread = jnp.sqrt(jnp.abs(sums.residual_squares)) * jnp.sqrt(size.weight)
        noise = ratio(spread, jnp.abs(sums.curvature))
        return checks.Evidence(size.effective, noise, sums.curvature, jnp.asarray(True))

    def restraint(self, stats: Statistics, size: SampleSize, sums: Any) -> Restraint:
        """Returns what holds the coefficients beside the data: each one's share of the ridge prior,
        the penalty matrix, and which coefficients are free. One column is held at 0 in each set
        that overlaps another term by design, such as a factor's levels."""
        sums, penalty, share = lax.stop_gradient(sums), None, jnp.ones(())
        if self.columns.penalty_count:
            strengths = stats.tuning.penalty if self.chooses else self._given_strengths()
            penalty = self._penalties().matrix(
                strengths.ravel() * size.mean_weight, sums.information
            )
        if self.encoding:
            # Blocks are not whitened, and may nearly span a slope. The priors of all their levels
            # together would then outweigh what is known of that slope. So a column gets little of
            # the prior if it has events of its own, or is near 0 at all its rows.
            own, index = jnp.abs(diagonal(sums.information)), np.arange(len(sums.score))
            typical = ratio(own, jnp.abs(sums.information[index, index % self.equation.dimension]))
            share = typical.clip(0, 1) ** 2 / (1 + ratio(own, lax.stop_gradient(size.mean_weight)))
        pinned = self.encoding or any(block.centred for block in self.columns.blocks)
        return Restraint(share, penalty, self._free(sums, modes=False) if pinned else None)

    def choose_penalty(self, stats: Statistics, size: SampleSize, roughly: Any = None) -> Array:
        """Returns the strengths that REML chooses, as penalties × components."""
        layout, stats, size = lax.stop_gradient((self, stats, size))
        last = None if roughly is None else stats.tuning.penalty.ravel() * size.mean_weight
        found = layout.penalised_fit(stats, size).choose(last, roughly)
        return found.reshape(-1, self.equation.dimension) / size.mean_weight

    def _given_strengths(self) -> Array:
        if self.strength is None:
            return jnp.zeros((0, self.equation.dimension))
        given = jnp.where(self.strength >= 0, self.strength, jnp.nan)
        return jnp.tile(given[:, None], (1, self.equation.dimension))

    def _penalties(self) -> Penalties:
        padded = isinstance(self.columns, Padded)
        return Penalties(self, self.columns.penalties if padded else penalty_table(self.columns))

    def _free(self, sums: Any, *, modes: bool) -> Array:
        free = free_columns(self.columns.roles, self.presence(sums), modes=modes)
        free = free & ((np.arange(len(free)) > 0) | self.intercept | (not self.columns.ones))
        varies = np.arange(self.equation.dimension) < self.equation.reported
        return jnp.where(varies[None], free[:, None], np.arange(len(free))[:, None] == 0).ravel()

    def penalised_fit(self, stats: Statistics, size: SampleSize) -> PenalisedFit:
        """Returns the stored sums as a `PenalisedFit`, which chooses the penalties and solves."""
        sums, penalties = stats.sums, self._penalties()
        free = self._free(sums, modes=True), self._free(sums, modes=False)
        given = self.columns, self.encoding is not None
        return PenalisedFit(self.equation, penalties, stats.centre, sums, size, free, *given)

    # Reading.

    def estimate(
        self, stats: Statistics, size: SampleSize, derivative: int, bandwidth: Any
    ) -> Estimate:
        """Chooses the penalties by REML, unless they were given, and solves the penalised sums."""
        if not (self.encoding or self.columns.penalty_count):
            fit = solve_sums(stats.sums, stats.centre, pivot=self.equation.needs_pivoting)
            return Estimate(fit, fit.inverse.kept.sum().astype(real()))
        if self.large:
            found = large_estimate.estimate(self, stats, size)
        else:
            strengths = (
                self.choose_penalty(stats, size) if self.chooses else self._given_strengths()
            )
            fit, edfs, variance = self.penalised_fit(stats, size).solve(
                strengths.ravel() * size.mean_weight
            )
            found = Estimate(fit, total(edfs), strengths, variance.reshape(strengths.shape), edfs)
        if not self.encoding:
            return found
        return found._replace(aliased=basis_estimate.may_be_aliased(self, stats, found))

    def find_aliases(self, stats: Statistics, estimate: Estimate) -> Aliases:
        """Chooses which of a formula's aliased columns to set aside."""
        sums = stats.sums
        products = curve_products(self.columns.roles, sums.information, self.mean_weights(sums))
        return set_aside(
            self.functionals(stats, estimate), *products, estimate.solution.inverse.null
        )

    def labels(self, names: list[str]) -> list[str]:
        if self.is_plain and not self.features and self.equation.reported > 1:
            return label_components(["theta"], self)
        return label_components(["intercept"] * self.columns.ones + names, self)

    def leaf_arguments(self) -> dict[str, Any]:
        return {"penalty": "auto" if self.strength is None else self.strength}

    def functionals(self, stats: Statistics, estimate: Estimate) -> Array:
        """Returns the matrix that takes the working coefficients to those of `coefficients`."""
        to_user = self.reported(
            self.to_user(stats)[slice(None) if self.encoding else self.columns.dense_place]
        )
        if (aliases := estimate.aliases) is None:
            return to_user
        return jnp.where(aliases.chosen[: len(to_user), None], 0, to_user @ aliases.projection)

    def coefficients(
        self, stats: Statistics, size: SampleSize, estimate: Estimate, robust: bool
    ) -> Linear:
        """Returns the intercept and the slopes, or all of a formula's unpenalised coefficients."""
        to_user = self.functionals(stats, estimate)
        value, covariance, known = estimate.solution.transform(to_user)
        if self.encoding:
            value, known = value + to_user[:, 0] * self.encoding.origin, known & to_user.any(1)
        return Linear(value, covariance, known, {})

    def predict(
        self, stats: Statistics, size: SampleSize, estimate: Estimate, query: Query
    ) -> Curve:
        return basis_curves.predict(self, stats, estimate, query)

    def describe(self, stats: Statistics, size: SampleSize, estimate: Estimate) -> dict[str, Array]:
        """Returns the dispersion, Σw·U²/Σw·J scaled up for the degrees of freedom, and any
        penalty with its effective degrees of freedom."""
        sums = estimate.sums_at_fit(stats)
        per_row = (
            ratio(jnp.maximum(sums.residual_squares[0], 0), sums.curvature[0]) * size.mean_weight
        )
        spare = size.effective - estimate.edf
        dispersion = ratio(per_row * size.effective, spare)
        found = {"dispersion": jnp.where(spare > SPARE_ROWS, dispersion, jnp.nan)}
        if self.columns.penalty_count or self.large:
            found |= {"penalty": estimate.penalty.squeeze(), "edf": estimate.edf}
        return found

    def check(self, stats: Statistics, size: SampleSize, estimate: Estimate) -> Check:
        return basis_estimate.check(self, stats, size, estimate)
