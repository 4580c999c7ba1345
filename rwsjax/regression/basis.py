"""θ as a sum of slopes and curves: one design matrix for all the rows.

`parametric` and `spline` are this layout, with different `Columns`. `terms.py` extends it to
formulas.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from ..backend.arrays import xp
from ..backend.floats import blank, blank_like, ratio, real
from ..backend.linalg import diagonal
from ..backend.reductions import total
from ..backend.trees import pytree, replace, static
from ..engine import checks, pending, renewal, rounds
from ..engine.design import Design, design_sums
from ..engine.errors import Guard
from ..engine.layout import (
    CHUNK,
    Check,
    Curve,
    Linear,
    Outcome,
    Phase,
    Query,
    Remainder,
    Statistics,
    align_whitening,
    label_components,
)
from ..engine.pool import Pool
from ..engine.renewal import Coordinates, Regression, RegressionTuning, Restraint
from ..engine.solution import SPARE_ROWS, solve_sums
from ..engine.sums import RegressionSums, SampleSize
from ..engine.whitening import Whitening
from ..equations.base import row_terms
from ..equations.family import blank_goodness, fitted_goodness, fixed_goodness, with_deviance
from ..equations.scale import log_residuals, widths
from ..rows.rows import Rows
from .columns import Columns
from .curves import PATH_POINTS, check_derivative, curve_at, term_alone
from .entries import Entries, entries_of
from .estimate import Estimate
from .penalised_fit import PenalisedFit
from .penalties import Penalties, free_columns, penalty_table

_PRIOR_WITH_KEPT_ROWS, _PRIOR_FOR_SLOPES_ALONE = 0.01, 0.4
"""The ridge prior, in rows. Kept rows mend a long step later, so the centre may go nearer to
separation. With none, it takes far more to hold a whitened category that has had no event yet."""


_ENTRIES_FOR_A_ROW, _LONGEST_CHUNK = 4, 2**16
"""Each chunk fills whole matrices, so it gets one row for every four of their entries."""

_OF_THE_CURVE = 0.25
"""A curve counts as separated if this share of its coefficients is. The penalty holds fewer."""


def chunk_for(coefficients: int, groups: int = 0) -> int:
    """Returns the number of rows to sum at a time, for a design with blocks."""
    wanted = 1 << ((1 + groups) * coefficients**2 // _ENTRIES_FOR_A_ROW).bit_length()
    return min(max(wanted, CHUNK), _LONGEST_CHUNK)


def _derivative(fn: Callable[[Array], Array], tangent: Array, x: Array) -> Array:
    return jax.jvp(fn, (x,), (tangent,))[1]


@pytree
class Basis(Regression):
    """Coefficients are ordered by column of the design, and then by component of θ."""

    columns: Columns = static()
    intercept: bool = static(default=True)
    """Whether the columns can make a constant, so that z may be centred."""
    strength: Array | None = None
    """One penalty for each block, if they were given. Otherwise REML chooses them."""

    _fit_type: ClassVar[type[PenalisedFit]] = PenalisedFit

    # What the columns imply.

    @property
    def chooses(self) -> bool:
        """Whether any penalty is left to REML."""
        return self.strength is None and self.columns.penalty_count > 0

    @property
    def groups(self) -> int:
        """The number of groups of clusters that have sums of their own."""
        return 0

    @property
    def has_units(self) -> bool:
        """Whether the sandwich may rest on clusters or periods, and not on rows."""
        return False

    @property
    def is_constrained(self) -> bool:
        """Whether reading may move the estimate away from the root."""
        return False

    @property
    def sums_give_a_sandwich(self) -> bool:
        return True

    def has_a_sandwich(self, stats: Any) -> bool:
        """Tells whether there are robust errors. If not, model-based ones stand in."""
        return True

    @property
    def quasi_likelihood(self) -> bool:
        """Whether the model-based errors of counts allow for overdispersion."""
        return False

    @property
    def penalised(self) -> bool:
        """Whether REML chooses any penalty, be it only that of a large term."""
        return self.chooses

    @property
    def complexity(self) -> int:
        return self.columns.complexity

    @property
    def ridge_prior(self) -> float:
        if self.keep:
            return _PRIOR_WITH_KEPT_ROWS
        return _PRIOR_FOR_SLOPES_ALONE if self.is_plain else renewal.RIDGE_PRIOR

    @property
    def is_plain(self) -> bool:
        """Whether the design is only an intercept and slopes, and will stay so."""
        return not self.columns.blocks

    def design(self, whitening: Whitening, rows: Rows) -> Design:
        """Returns the working design of some rows."""
        return self._design_at(whitening, rows.x, rows.z, len(rows))

    def _design_at(self, whitening: Whitening, x: Any, z: Array | None, rows: int) -> Design:
        dense = whitening.design(z, rows)[:, 1 - self.columns.ones :]
        return self.columns.design(dense, x if x is None else x.reshape(rows, -1))

    def _scale_design(self, rows: Rows) -> Design | None:
        """Returns the basis of the first curve, if the scale of the residuals follows that."""
        if self.columns.ones or not self.columns.blocks:
            return None
        first = Columns(0, self.columns.axes[:1], self.columns.blocks[:1], ones=False)
        return first.design(xp.zeros((len(rows), 0)), rows.place.reshape(len(rows), -1))

    def lift(self, matrix: Array) -> Array:
        """Expands a linear map of the coefficients of [1, z] to one of all the design's."""
        columns = self.columns
        if columns.ones:
            return columns.with_dense(xp.eye(columns.count), matrix)
        slopes = xp.at(xp.outer(columns.level, matrix[0, 1:]))[columns.dense_place].set(
            matrix[1:, 1:]
        )
        return xp.concatenate([xp.eye(columns.count, columns.dense_place.start), slopes], 1)

    def extent(self, whitening: Whitening) -> Array:
        """Returns the typical size of each column. The outermost B-splines are small."""
        peaks = [getattr(a.functions, "peaks", np.ones(a.room)) for a in self.columns.axes]
        curves = (reduce(np.kron, [peaks[a] for a in block.axes]) for block in self.columns.blocks)
        dense = whitening.extent[1 - self.columns.ones :]
        return xp.concatenate([dense, *curves] if self.columns.ones else [*curves, dense])

    def presence(self, sums: Any) -> Array:
        """Returns how much data each column has: its sum of weights, or else of information."""
        if sums.presence is not None:
            return sums.presence
        step = self.equation.dimension
        return xp.abs(self.columns.level @ sums.information[::step, ::step])

    def mean_weights(self, sums: Any) -> Array:
        """Returns each B-spline's mean over the rows of its curve, and 0 for other columns."""
        presence = self.presence(sums)
        return ratio(presence, self.columns.roles.over_curves(presence))

    def to_user(self, stats: Statistics) -> Array:
        return self.lift(stats.whitening.to_user())

    def reported(self, matrix: Any) -> Array:
        """Expands a matrix over the design's columns to one over all the coefficients, with a row
        for each component of θ that users see."""
        dimension = self.equation.dimension
        return (
            matrix
            if dimension == 1
            else xp.kron(matrix, xp.eye(dimension - self.nuisance, dimension))
        )

    def by_row_and_component(self, design: Array) -> Array:
        """Returns ∂θ/∂coefficients, as rows × components × coefficients, from rows × columns."""
        dimension = self.equation.dimension
        if dimension == 1:
            return design[:, None]
        varies = np.arange(dimension) < dimension - self.nuisance
        first = (np.arange(design.shape[1]) == 0).astype(design.dtype)
        each = xp.where(varies[:, None], design[:, None], first)
        return (each[..., None] * np.eye(dimension, dtype=real())[:, None]).reshape(
            *each.shape[:2], -1
        )

    # Learning.

    def empty(self) -> Statistics:
        """Returns the statistics of no rows, with only the sums that this model needs."""
        equation, columns, each = self.equation, self.columns, blank(self.equation.dimension)
        goodness: Any = blank_goodness(family) if (family := with_deviance(equation)) else {}
        sums = RegressionSums(
            least_squares=equation.linear, residual_squares=each, curvature=each, **goodness
        )
        tuning = RegressionTuning()
        if self.chooses:
            tuning = replace(tuning, penalty=blank(columns.penalty_count, equation.dimension))
        scales = (columns.axes[0].room,) if columns.blocks and not columns.ones else ()
        return renewal.blank_statistics(self, columns.count, sums, tuning, scales=scales)

    def evaluate(self, stats: Statistics, rows: Rows) -> tuple[Design, Array, Array | None]:
        """Returns the rows' working design, their θ at the centre, and their residuals' scale."""
        design = self.design(stats.whitening, rows)
        coefficients, scale = stats.centre.reshape(-1, self.equation.dimension), stats.tuning.scale
        varying = coefficients[:, : self.equation.dimension - self.nuisance]
        theta = rows.remember("theta", (design, stats.centre), partial(design.times, varying))
        if self.nuisance:
            constant = xp.tile(coefficients[:1, -self.nuisance :], (len(rows), 1))
            theta = xp.concatenate([theta, constant], 1)
        if scale is not None and (along := self._scale_design(rows)) is not None:
            scale = xp.exp(xp.where(rows.live, along.times(xp.log(scale)[:, None])[:, 0], 0))
        if (relative := self._log_spread(stats, design)) is not None:
            scale = scale * xp.exp(relative)
        return design, theta, scale

    def _log_spread(self, stats: Statistics, design: Design) -> Array | None:
        """Returns the log of each row's scale over that of the tuning, if it has one of its own."""
        return None

    def theta(self, stats: Statistics, rows: Rows) -> tuple[Array, Array, Array | None]:
        _, theta, scale = self.evaluate(stats, rows)
        return theta, *widths(self.equation, scale, stats.tuning.rows, self.complexity)

    def sums(self, stats: Statistics, rows: Rows, size: SampleSize, stored: bool) -> Any:
        """Returns the rows' score, information and meat at the centre. Where the model has them,
        it adds the deviance and the log residuals."""
        equation, (design, theta, scale) = self.equation, self.evaluate(stats, rows)
        width, broad = widths(equation, scale, stats.tuning.rows, self.complexity)
        score, slope = row_terms(equation, theta, rows, width, broad if stored else None)
        # A penalty keeps the fit from passing through rows, which is what inflates J.
        if stored and equation.spiky and not self.columns.penalty_count:
            slope = slope / equation.crowding(stats.tuning.rows, self.complexity)
        sums = design_sums(stats.sums, design, rows, score, slope, self.nuisance)
        if family := with_deviance(equation):
            sums = replace(sums, **fitted_goodness(family, theta, rows))  # type: ignore[arg-type]
        if scale is not None:
            logs = log_residuals(theta[:, 0], rows, scale)
            if (relative := self._log_spread(stats, design)) is not None:
                logs = logs - relative
            both, along = xp.stack([rows.weight * logs, rows.weight], 1), self._scale_design(rows)
            logs, weight = total(both, 0) if along is None else along.cross_product(both)[0].T
            sums = replace(sums, log_residuals=logs, log_residual_weight=weight)
        return self._with_groups(sums, design, rows, score, slope) if stored else sums

    def _with_groups(
        self, sums: Any, design: Design, rows: Rows, score: Array, slope: Array
    ) -> Any:
        """Returns the sums with those of each group of clusters, if there are any."""
        return sums

    def fixed_sums(self, stats: Statistics, rows: Rows) -> Any:
        """Returns the sums behind the null deviance."""
        family = with_deviance(self.equation)
        return stats.sums.only(**fixed_goodness(family, rows) if family else {})

    def add(
        self, stats: Statistics, rows: Rows, sums: Any, size: SampleSize
    ) -> tuple[Statistics, Array]:
        return pending.add(self, stats, sums, size)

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

        given = parts, weights, pool, fresh, begin, self.lift, self.intercept
        fixed = self._fixed_whitening(parts[0].whitening, pool)
        return align_whitening(self, *given, spread=True, whitening=fixed), None

    def _fixed_whitening(self, own: Whitening, pool: Pool) -> Whitening | None:
        """Returns the whitening that a refit must keep, or None if it may choose one."""
        return None

    def solve(
        self, parts: Sequence[Remainder], pool: Pool | None, size: SampleSize, phase: Phase
    ) -> Outcome:
        return rounds.solve(self, parts, pool, size, phase)

    def recentre(self, stats: Statistics, size: SampleSize, estimate: Estimate) -> Statistics:
        return rounds.recentre(self, stats, size, estimate.solution.value)

    # What the renewable rule asks for.

    def coordinates(self, stats: Statistics) -> Coordinates:
        """Returns the typical size of each coefficient's column, and the coefficients of the
        constant θ from which solving starts."""
        dimension, first = self.equation.dimension, np.arange(self.columns.count) == 0
        varies = np.arange(dimension) < dimension - self.nuisance
        level = np.where(varies, self.columns.level[:, None] * self.intercept, first[:, None])
        extent = xp.repeat(self.extent(stats.whitening), dimension)
        return Coordinates(extent, (level.astype(real()) * stats.tuning.start[None]).ravel())

    def evidence(self, sums: Any, size: SampleSize) -> checks.Evidence:
        """Returns the effective number of rows, one row's noise in units of θ, and ΣwJ."""
        spread = xp.sqrt(xp.abs(sums.residual_squares)) * xp.sqrt(size.weight)
        noise = ratio(spread, xp.abs(sums.curvature))
        return checks.Evidence(size.effective, noise, sums.curvature, xp.asarray(True))

    def restraint(self, stats: Statistics, size: SampleSize, sums: Any) -> Restraint:
        """Returns what holds the coefficients beside the data: each one's share of the ridge prior,
        the penalty matrix, and which coefficients are free. One column is held at 0 in each set
        that overlaps another term by design, such as a factor's levels."""
        sums, penalty = xp.stop_gradient(sums), None
        if self.columns.penalty_count:
            strengths = stats.tuning.penalty if self.chooses else self._given_strengths()
            penalty = self.all_penalties().matrix(
                strengths.ravel() * size.mean_weight, sums.information
            )
        free = self.free(sums, modes=False) if self._pins_columns else None
        return Restraint(self._prior_shares(sums, size), penalty, free)

    @property
    def _pins_columns(self) -> bool:
        return any(block.centred for block in self.columns.blocks)

    def _prior_shares(self, sums: Any, size: SampleSize) -> Array:
        """Returns each coefficient's share of the ridge prior."""
        return xp.ones(())

    def choose_penalty(self, stats: Statistics, size: SampleSize, roughly: Any = None) -> Array:
        """Returns the strengths that REML chooses, as penalties × components."""
        layout, stats, size = xp.stop_gradient((self, stats, size))
        last = None if roughly is None else stats.tuning.penalty.ravel() * size.mean_weight
        found = layout.penalised_fit(stats, size).choose(last, roughly)
        return found.reshape(-1, self.equation.dimension) / size.mean_weight

    def _given_strengths(self) -> Array:
        if self.strength is None:
            return xp.zeros((0, self.equation.dimension))
        given = xp.where(self.strength >= 0, self.strength, xp.nan)
        return xp.tile(given[:, None], (1, self.equation.dimension))

    def all_penalties(self) -> Penalties:
        return Penalties(self, self.columns, penalty_table(self.columns))

    def free(self, sums: Any, *, modes: bool) -> Array:
        free = free_columns(self.columns.roles, self.presence(sums), modes=modes)
        if self.columns.ones and not self.intercept:
            free = free & (np.arange(len(free)) > 0)
        if self.equation.dimension == 1:
            return xp.asarray(free)
        varies = np.arange(self.equation.dimension) < self.equation.reported
        free = free[:, None] & self.columns.belong(self.equation.dimension)
        first = np.arange(len(free))[:, None] == 0
        return xp.where(
            varies[None], free | (first & self.columns.parted & (np.arange(len(varies)) > 0)), first
        ).ravel()

    def penalised_fit(self, stats: Statistics, size: SampleSize) -> PenalisedFit:
        """Returns the stored sums as a `PenalisedFit`, which chooses the penalties and solves."""
        sums, penalties = stats.sums, self.all_penalties()
        free = self.free(sums, modes=True), self.free(sums, modes=False)
        return self._fit_type(
            self.equation, penalties, stats.centre, sums, size, free, self.columns, stats.review
        )

    # Reading.

    def estimate(
        self, stats: Statistics, size: SampleSize, derivative: int, bandwidth: Any
    ) -> Estimate:
        """Chooses the penalties by REML, unless they were given, and solves the penalised sums."""
        if self.columns.penalty_count:
            return self._penalised_estimate(stats, size)
        fit = solve_sums(stats.sums, stats.centre, pivot=self.equation.needs_pivoting)
        return Estimate(fit, fit.inverse.kept.sum().astype(real()))

    def _penalised_estimate(self, stats: Statistics, size: SampleSize) -> Estimate:
        strengths = self.choose_penalty(stats, size) if self.chooses else self._given_strengths()
        fit = self.penalised_fit(stats, size)
        solution, edfs, variance = fit.solve(strengths.ravel() * size.mean_weight)
        return Estimate(solution, total(edfs), strengths, variance.reshape(strengths.shape), edfs)

    def with_dispersion(self, stats: Any, size: SampleSize, estimate: Estimate, errors: Any) -> Any:
        """Returns the `Errors` with what predictions need of the effects in `Tables`."""
        return errors

    def stated_dispersion(self, stats: Any, size: SampleSize) -> Array:
        """Returns the φ of a likelihood's own errors, in which a weight counts as so many rows."""
        return size.fade

    def recounted(self, stats: Any, guard: Guard) -> Guard:
        """Returns the guard with fewer rows, if only some of them carry the information."""
        return guard

    def between_groups(self, estimate: Estimate) -> Array | None:
        """Returns `Guard.between`."""
        return None

    def spare_rows(self, size: SampleSize, estimate: Estimate) -> Array:
        """Returns the residual degrees of freedom."""
        return size.effective - estimate.edf / self.equation.reported

    def labels(self, names: list[str]) -> list[str]:
        if entries := self._entries(names):
            return entries.labels
        if self.is_plain and not self.features and (own := self.equation.constant_names):
            return own
        if self.is_plain and not self.features and self.equation.reported > 1:
            return label_components(["theta"], self)
        return label_components(["intercept"] * self.columns.ones + names, self)

    @property
    def has_entries(self) -> bool:
        """Whether the tables have `Entries` of their own."""
        return self._entries([]) is not None

    def leaf_arguments(self) -> dict[str, Any]:
        return {"penalty": "auto" if self.strength is None else self.strength}

    def functionals(self, stats: Statistics, estimate: Estimate) -> Array:
        """Returns the matrix that takes the working coefficients to those of `coefficients`."""
        to_user = self.to_user(stats)[self.columns.dense_place]
        if not (entries := self._entries([""] * self.features)):
            return self.reported(to_user)
        constant = to_user[0] if self.columns.ones else self.mean_weights(stats.sums)
        return self._as_entries(entries.weights.astype(real()), to_user, constant)

    def _entries(self, names: list[str]) -> Entries | None:
        return entries_of(self.equation, ["intercept"] * self.columns.ones + names, "intercept")

    def _as_entries(self, weights: Any, to_user: Array, constant: Array) -> Array:
        """Returns the functionals with these `Entries.weights`, from the map to the user's columns
        and to the constant."""
        each = self.by_row_and_component(xp.concatenate([to_user, constant[None]]))
        return xp.tensordot(weights, each, 2)

    def coefficients(
        self, stats: Statistics, size: SampleSize, estimate: Estimate, robust: bool
    ) -> Linear:
        """Returns the intercept and the slopes."""
        return Linear(*estimate.solution.transform(self.functionals(stats, estimate)), {})

    def predict(
        self, stats: Statistics, size: SampleSize, estimate: Estimate, query: Query
    ) -> Curve:
        """Returns θ, or the curve whose number is the query's term. Autodiff gives derivatives."""
        columns, focus = self.columns, self.columns.focus_on(query.term)
        if query.derivative and self.is_plain:
            raise ValueError(
                f"derivative is in x, and a {self.name} model gives none. See coefficients."
            )
        check_derivative(columns, focus, query.derivative)
        along = np.isin(np.arange(len(columns.axes)), focus.curves[:1])

        def design_at(x: Array, z: Array | None) -> Array:
            if query.term is None:
                return self._design_at(stats.whitening, x, z, len(x)).full()
            design = self._design_at(stats.whitening, x, xp.zeros((len(x), self.features)), len(x))
            return term_alone(columns, design.full(), focus, self.mean_weights(stats.sums))

        def with_derivatives(x: Array, z: Array | None) -> Array:
            x = xp.broadcast_to(x, (len(x), len(along)))
            orders = [partial(design_at, z=z)]
            for _ in range(query.derivative):
                tangent = xp.broadcast_to(along, x.shape).astype(x.dtype)
                orders.append(partial(_derivative, orders[-1], tangent))
            return xp.stack([design(x) for design in orders], 1)

        length = None
        if focus.alone and query.band:
            axis = columns.axes[focus.curves[0]]
            points = PATH_POINTS * getattr(axis.functions, "pieces", axis.room) + 1
            z = None if query.z is None else xp.tile(query.z[:1], (points, 1))
            path = xp.linspace(*axis.functions.domain, points)[:, None]
            length = estimate.solution.path_length(with_derivatives(path, z)[:, -1])
        x = query.x.reshape(query.points, -1) if len(along) else xp.zeros((query.points, 0))
        return curve_at(self, estimate, with_derivatives(x, query.z), length)

    def design_of_points(self, stats: Statistics, estimate: Estimate, query: Query) -> Array:
        """Returns the matrix by which θ at the query's points depends on the coefficients."""
        x = query.x if self.columns.axes else None
        return self._design_at(stats.whitening, x, query.z, query.points).full()

    def describe(self, stats: Statistics, size: SampleSize, estimate: Estimate) -> dict[str, Array]:
        """Returns the dispersion, Σw·U²/Σw·J scaled up for the degrees of freedom, and any
        penalty with its effective degrees of freedom."""
        sums = estimate.sums_at_fit(stats)
        per_row = (
            ratio(xp.maximum(sums.residual_squares[0], 0), sums.curvature[0]) * size.mean_weight
        )
        if review := stats.review:
            per_row = xp.where(review.has_pearson, ratio(review.pearson, size.rows), per_row)
        spare = size.effective - estimate.edf
        dispersion = ratio(per_row * size.effective, spare)
        found = {"dispersion": xp.where(spare > SPARE_ROWS, dispersion, xp.nan)}
        if self.columns.penalty_count or self.large:
            found |= {"penalty": estimate.penalty.squeeze(), "edf": estimate.edf}
        return found

    def check(self, stats: Statistics, size: SampleSize, estimate: Estimate) -> Check:
        fit, sums, dimension = estimate.solution, stats.sums, self.equation.dimension
        peak, shown = self.extent(stats.whitening.at_peaks()), dimension - self.nuisance
        to_user, user_peak, visible = self._checked_coefficients(stats, estimate, peak)
        named, peaks = (
            np.repeat(visible, shown),
            (xp.repeat(peak, dimension), xp.repeat(user_peak, shown)),
        )
        if self.has_entries:
            to_user = self.functionals(stats, estimate)
            sizes = ratio(peaks[0][None], xp.abs(to_user), xp.inf)
            named, peaks = np.ones(len(to_user), bool), (peaks[0], sizes.min(1, initial=xp.inf))
        distance = self._approximation(stats, size, estimate, to_user[named], peaks[0])
        dispersion, step = ratio(sums.residual_squares, sums.curvature)[0], fit.value - stats.centre
        noise = dispersion, size.mean_weight, diagonal(sums.meat)
        separated = checks.find_separated(fit, step, to_user, peaks, *noise)
        if not named.all():
            separated = xp.append(separated[named], separated[~named].mean() > _OF_THE_CURVE)
        varies = (peaks[0] > 0) & np.repeat(visible, dimension)
        imprecise = checks.find_imprecise(fit, to_user, varies, stats.whitening)
        return Check(distance, separated, imprecise[named])

    def _checked_coefficients(
        self, stats: Statistics, estimate: Estimate, peak: Array
    ) -> tuple[Array, Array, np.ndarray]:
        """Returns the map to the user's coefficients, the largest size of each of the user's
        columns, and which of those have names. A curve's have none."""
        visible, to_user = np.zeros(self.columns.count, bool), self.to_user(stats)
        visible[self.columns.dense_place] = True
        to_working = xp.solve_triangular(to_user, xp.eye(len(peak)))
        return self.reported(to_user), (xp.abs(to_working) * peak[:, None]).sum(0), visible

    def _approximation(
        self, stats: Statistics, size: SampleSize, estimate: Estimate, named: Array, peak: Array
    ) -> Array:
        """Returns the distance from the full-data fit, of the working and `named` coefficients."""
        if stats.audit is None:
            return xp.zeros(())
        working = xp.diag(self.reported(xp.ones((1, self.columns.count))).sum(0))
        given = estimate.solution, self.evidence(stats.sums, size), xp.concatenate([working, named])
        return checks.regression_approximation(self.equation, stats, size, *given, peak)
