"""A formula's layout: slopes, factors, smooths and random terms, whose levels and knots grow."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, ClassVar

import numpy as np
from jax import Array

from ..backend.arrays import compiled_as, is_on_host, xp
from ..backend.control import is_known, rarely
from ..backend.floats import blank, ratio
from ..backend.linalg import diagonal
from ..backend.trees import pytree, replace, static, widen
from ..engine.chunks import sum_in_chunks
from ..engine.design import Design, sum_matrices, sum_vectors
from ..engine.effects import LargeTerm
from ..engine.errors import guard_strength
from ..engine.layout import Curve, Linear, Outcome, Phase, Query, Remainder, Statistics
from ..engine.pool import Pool
from ..engine.review import Review
from ..engine.sparse_design import Nonzeros, SparseDesign
from ..engine.sums import SampleSize
from ..engine.whitening import Whitening
from ..equations.base import row_terms
from ..equations.scored import Scored
from ..rows.rows import Rows
from . import cox_reid
from .aliases import curve_products, set_aside
from .basis import Basis
from .columns import Columns, Focus
from .covariance import Covariance
from .curves import PATH_POINTS, check_derivative, curve_at, term_alone
from .dispersion import is_counted
from .estimate import Estimate
from .instruments import Instruments, two_stage
from .monotone import monotone
from .nonzeros import FARTHEST, Lattice, lies_on, nonzeros_on
from .penalties import Penalties, PenaltyTable
from .pilot import with_pilot_start
from .spread import WIDEST, follow_the_spread
from .terms_fit import TermsFit
from .ties import step_to_ties

_ROUNDING = 0.01
"""A row may lie this share of a piece beyond a curve's last knot."""

_UNSEEN = 1e9
"""The rarity of a level with no rows yet, which makes sure that its first rows are kept."""

_PATH_PIECES = 96
"""A band's path is measured as for at least this many pieces, since their number is a leaf."""

NO_CLUSTER = 2.0**25
"""In `Terms.clusters`, this marks a group that no one cluster owns. It is beyond any hash."""


def rarity_of(presence: Array) -> Array:
    """Returns the weight of all the rows divided by that of each column's own."""
    presence = xp.stop_gradient(presence)
    return ratio(presence[0], presence.clip(0), _UNSEEN).clip(0, _UNSEEN)


def _scattered_design(columns: Columns, dense: Array, found: Callable[[], Any], _: Any) -> Design:
    design = Design.of(dense, columns.runs(found()), 0, columns.count)
    return replace(design, alias=columns.unwrapped[1])


@compiled_as(_scattered_design)
def _design(columns: Columns, dense: Array, found: Callable[[], Any], remember: Any) -> Design:
    """Returns the design that has these dense columns, and the nonzeros that are `found` on each
    axis. `remember` keeps those for the next pass."""
    ends, alias = columns.unwrapped

    def lay_out() -> Nonzeros | None:
        return Nonzeros.of(columns.runs(found()), ends, len(dense)) if columns.blocks else None

    return SparseDesign(dense, (), 0, columns.count, alias, remember(lay_out))


@pytree
class Terms(Basis):
    """Every level and B-spline has a column, and some are spare. The leaves follow the codebook."""

    lattices: tuple[Lattice, ...]
    penalties: PenaltyTable
    contrasts: Array
    """The map from the design's coefficients to the user's, which spare rows follow. A centred
    curve's column has the entries of its constant."""
    peaks: Array
    """The largest size of each of the design's columns, and of each of the user's."""
    origin: Array
    """What has been taken off y."""
    clusters: Array | None = None
    """The hashes, in order, of the clusters that have a group to themselves, and those groups.
    A row's own hash follows the axes in its x."""
    constant: Array | None = None
    """The intercept's row of `contrasts`, if there are fixed effects or `entries`."""

    entries: Array | None = None
    """`Entries.weights`, if the tables have such."""

    covariance: Covariance = static(default=Covariance())
    instruments: Instruments | None = static(default=None)
    fixed: tuple[int, ...] = static(default=())
    """The axes of the terms of fixed effects."""

    _fit_type = TermsFit

    inflates: ClassVar[bool] = True
    """Whether the meat of clusters is scaled up for their being few."""

    @property
    def groups(self) -> int:
        return 0 if self.clusters is None else self.clusters.shape[-1]

    @property
    def sums_give_a_sandwich(self) -> bool:
        """Whether one pass gives some robust errors, if not always those that were asked for."""
        return self.groups > 0 or not self.instruments

    @property
    def needs_a_pass(self) -> bool:
        """Whether only a last pass gives the errors that were asked for."""
        return self.covariance.needs_a_pass or not self.sums_give_a_sandwich

    @property
    def needs_the_host(self) -> bool:
        return bool(self.instruments) or self.is_constrained or not self.sums_give_a_sandwich

    @property
    def is_constrained(self) -> bool:
        return any(block.monotone for block in self.columns.blocks)

    @property
    def follows_the_constraint(self) -> bool:
        """Whether a further pass leaves the sums at the monotone estimate, and not at the free
        root. An equation with a scale has no J at rows that the constraint keeps far from θ."""
        return self.is_constrained and not (self.equation.linear or self.equation.scaled)

    @property
    def has_units(self) -> bool:
        return bool(self.covariance.marks or self.groups)

    def has_a_sandwich(self, stats: Any) -> bool:
        return self.sums_give_a_sandwich or bool(stats.review.has_meat)

    @property
    def fixed_axes(self) -> list[tuple[int, int]]:
        """The axis of each term of fixed effects, and its room for levels."""
        rooms = {term.axis: term.room for term, _ in self.large.parts} if self.large else {}
        return [(a, rooms.get(a, self.columns.axes[a].room)) for a in self.fixed]

    @property
    def fixed_places(self) -> list[slice]:
        """The coefficients of each term of fixed effects that has columns."""
        blocks, step = (
            zip(self.columns.blocks, self.columns.places, strict=True),
            self.equation.dimension,
        )
        return [
            slice(own.start * step, own.stop * step)
            for block, own in blocks
            if block.axes[0] in self.fixed
        ]

    def design_of_scores(self, stats: Statistics, means: Any, rows: Rows) -> Design:
        """Returns the design by which the rows' U make their scores. `means` are a large term's."""
        return self.design(stats.whitening, rows)

    def scores_of(self, stats: Statistics, means: Any, rows: Rows) -> tuple[Design, Any]:
        """Returns a design and each row's U, whose products are the rows' scores."""
        theta, width, _ = self.theta(stats, rows)
        return self.design_of_scores(stats, means, rows), row_terms(
            self.equation, theta, rows, width
        )[0]

    @property
    def eliminates_random_effects(self) -> bool:
        """Whether some random effects have no columns."""
        return bool(self.large and self.large.random)

    def random_effects_of(self, stats: Any, rows: Rows) -> tuple[Array, Array]:
        """Returns what those add to each row's θ, and a whole number for its group."""
        return self.large.of_rows(stats.effects.centre, rows), self.large.codes(rows)  # type: ignore[union-attr]

    def group_of(self, hashes: Array) -> Array:
        """Returns the group of each of the clusters with these hashes."""
        known, own = xp.asarray(self.clusters)
        shared = hashes.astype(np.int32)
        shared = shared - shared // self.groups * self.groups  # NumPy's % takes five times as long.
        if is_known(known[0] == NO_CLUSTER):
            return shared
        index = xp.searchsorted(known, hashes).clip(0, self.groups - 1)
        return xp.where(known[index] == hashes, own[index], shared).astype(np.int32)

    def cluster_of(self, rows: Rows) -> Array:
        """Returns the hash of each row's cluster."""
        return rows.place[:, len(self.columns.axes)]

    @property
    def stores_more(self) -> bool:
        return self.equation.spiky or self.groups > 0

    @property
    def quasi_likelihood(self) -> bool:
        # A penalty is a prior only in units of the dispersion.
        return self.penalised and is_counted(self.equation)

    @property
    def is_plain(self) -> bool:
        return False

    # The design.

    def _on_axes(self, x: Any, along: int | None = None, derivative: int = 0) -> list[Any]:
        """Returns the nonzeros on each axis, with a derivative `along` one of them."""
        each = enumerate(zip(self.columns.axes, self.lattices, strict=True))
        return [nonzeros_on(*own, x[:, a], derivative * (a == along)) for a, own in each]

    def design(self, whitening: Whitening, rows: Rows) -> Design:
        def build() -> Design:
            remember = partial(rows.remember, "nonzeros", self.lattices)
            found = partial(self._on_axes, rows.x)
            return _design(self.columns, whitening.design_of(rows), found, remember)

        return rows.remember("design", (whitening,), build)

    def _places(self, rows: Rows) -> Design:
        """Returns a design that marks where each row lies, among the levels and the B-splines. Its
        z is 0, and a numeric variable that multiplies a term counts as 1."""
        numbers = [axis.kind == "number" for axis in self.columns.axes]

        def found() -> list[Any]:
            each = zip(self._on_axes(rows.x), numbers, strict=True)
            return [(first, xp.ones_like(own) if one else own) for (first, own), one in each]

        remember = partial(rows.remember, "places" if any(numbers) else "nonzeros", self.lattices)
        return _design(self.columns, xp.ones((len(rows), 1)), found, remember)

    def inside(self, x: Array, term: int | None = None) -> Array:
        return self._lies_on(x, range(len(self.lattices)), _ROUNDING)

    def is_known_at(self, x: Array) -> Array:
        """Marks the points whose levels the fit has seen, unless they are random."""
        return self._lies_on(x, range(len(self.lattices)), FARTHEST)

    def _lies_on(self, x: Array, axes: Sequence[int], slack: Any) -> Array:
        each = (lies_on(self.columns.axes[a], self.lattices[a], x[:, a], slack) for a in axes)
        return reduce(operator.and_, each, xp.ones(len(x), bool))

    def extent(self, whitening: Whitening) -> Array:
        return self.columns.with_dense(self.peaks[0], whitening.extent)

    def _log_spread(self, stats: Statistics, design: Design) -> Array | None:
        if (coefficients := stats.tuning.log_spread) is None:
            return None
        return design.times(coefficients[:, None])[:, 0].clip(-WIDEST, WIDEST)

    def to_user(self, stats: Statistics, contrasts: Array | None = None) -> Array:
        """Returns the map to the user's coefficients, by these `contrasts` or else by its own."""
        columns, dense = self.columns, self.columns.dense
        matrix = self.contrasts if contrasts is None else contrasts
        if columns.penalty_count:
            matrix = (
                matrix * xp.where(columns.roles.centred, self.mean_weights(stats.sums), 1)[None]
            )
        return xp.at(matrix)[:, :dense].set(matrix[:, :dense] @ stats.whitening.to_user())

    # Learning.

    def empty(self) -> Statistics:
        stats, count = super().empty(), self.columns.count
        length = len(stats.centre)
        tilt = blank(length) if self.equation.drifts or isinstance(self.equation, Scored) else None
        sums = replace(stats.sums, presence=blank(count), fading=blank(count), tilt=tilt)
        has_units = self.covariance != Covariance() or self.large or self.instruments
        stats = replace(stats, review=self._no_review(has_units=bool(has_units)))
        if self.groups:
            score, information = blank(self.groups, length), blank(self.groups, length, length)
            sums = replace(sums, group_score=score, group_information=information)
        stats = stats.with_sums(sums).with_tuning(rarity=blank(count))
        if self.equation.spiky:
            stats = stats.with_tuning(log_spread=blank(count), to_ties=blank(count))
        if sums.loss is None or not (stats.audit and stats.audit.replicates):
            return stats
        # `fit` reads the data again if the deviance is in doubt, so its error is followed too.
        replicates = replace(stats.audit.replicates, loss=blank(self.replicates))
        return replace(stats, audit=replace(stats.audit, replicates=replicates))

    def _no_review(self, *, has_units: bool) -> Review:
        each = self.columns.count, self.columns.penalty_count
        return Review.none(
            *(count * self.equation.dimension for count in each), has_units=has_units
        )

    def _with_groups(
        self, sums: Any, design: Design, rows: Rows, score: Array, slope: Array
    ) -> Any:
        if not self.groups:
            return sums
        given = self.nuisance, self.group_of(self.cluster_of(rows)), self.groups
        score, slope = (widen(rows.weight, values.ndim) * values for values in (score, slope))
        information = sum_matrices(design, slope[:, None], *given)[:, 0]
        return replace(
            sums, group_score=sum_vectors(design, score, *given), group_information=information
        )

    def fixed_sums(self, stats: Statistics, rows: Rows) -> Any:
        """Returns the sums behind the null deviance, and each column's weight."""

        def add_up(rows: Rows) -> Any:
            weights = [rows.weight] + [rows.weight * rows.share] * (self.clock is not None)
            found = self._places(rows).cross_product(xp.stack(weights, 1))[0]
            found = xp.pad(found, [(0, self.columns.count - len(found)), (0, 0)])
            sums = super(Terms, self).fixed_sums(stats, rows)
            return replace(sums, presence=found[:, 0], fading=found[:, -1])

        return sum_in_chunks(add_up, rows, self.chunk)

    def leverage(self, stats: Statistics, rows: Rows) -> tuple[Array, list[Array]]:
        leverage, places = super().leverage(stats, rows)
        return leverage + self.rarity_at(rows, stats.tuning.rarity), places

    def rarity_at(self, rows: Rows, rarity: Array) -> Array:
        """Returns the sum, for each row, of the rarities of its levels and B-splines."""
        return rows.remember(
            "rarity", (rarity,), lambda: self._places(rows).times(rarity[:, None])[:, 0]
        )

    def information_along(
        self, stats: Statistics, rows: Rows, size: SampleSize, direction: Array
    ) -> Array:
        design = self.by_row_and_component(self.design(stats.whitening, rows).full())
        slope = row_terms(self.equation, self.theta(stats, rows)[0], rows, 1.0)[1]
        return (slope * (design @ direction @ design.mT)).sum((1, 2))

    def _fixed_whitening(self, own: Whitening, pool: Pool) -> Whitening | None:
        """Under a transformation, that is the one which `encode` chose in float64. float32 could
        take a term, such as the cube of a year, for collinear with the others."""
        if is_on_host():
            return None
        first = partial(Whitening.first, pool.rows(), self.features, self.intercept)
        return rarely(own.is_blank, first, own).stretch(pool.rows())

    def solve(
        self, parts: Sequence[Remainder], pool: Pool | None, size: SampleSize, phase: Phase
    ) -> Outcome:
        """Solves, and notes how rare each column is, by which the rows to keep are chosen."""
        # A rare level often has no event yet. If rows are about to go, it must keep its prior.
        phase = phase._replace(exact=phase.exact & phase.has_room)
        rarity = rarity_of(reduce(operator.add, [part.stats.sums.presence for part in parts]))
        if is_on_host() and pool is not None:
            leverage = partial(self.rarity_at, rarity=rarity)
            parts, phase = with_pilot_start(self, parts, pool, size, phase, leverage)
        rows = pool.rows if is_on_host() and pool is not None and not phase.held else None
        if self.follows_the_constraint:
            phase = phase._replace(held=phase.held | (size.expected > 0))
        outcome = super().solve(parts, pool, size, phase)
        again = partial(super().solve, pool=pool, size=size, phase=phase)
        if rows and isinstance(self.equation, Scored):
            outcome = cox_reid.adjust(self, parts, rows(), size, outcome, again)
        if rows and self.equation.spiky:
            outcome = follow_the_spread(self, parts, rows(), outcome, again)
            step = step_to_ties(self, outcome.stats, rows(), size)
            outcome = outcome._replace(stats=outcome.stats.with_tuning(to_ties=step))
        return (
            outcome._replace(stats=outcome.stats.with_tuning(rarity=rarity))
            if self.keep
            else outcome
        )

    @property
    def _pins_columns(self) -> bool:
        return True

    def _prior_shares(self, sums: Any, size: SampleSize) -> Array:
        """Blocks are not whitened, and may nearly span a slope. The priors of all their levels
        together would then outweigh what is known of that slope. So a column gets little of the
        prior if it has events of its own, or is near 0 at all its rows."""
        if not self.equation.saturates:
            return xp.ones(())
        own, index = xp.abs(diagonal(sums.information)), np.arange(len(sums.score))
        typical = ratio(own, xp.abs(sums.information[index, index % self.equation.dimension]))
        return typical.clip(0, 1) ** 2 / (1 + ratio(own, xp.stop_gradient(size.mean_weight)))

    def all_penalties(self) -> Penalties:
        return Penalties(self, self.columns, self.penalties)

    def choose_penalty(self, stats: Statistics, size: SampleSize, roughly: Any = None) -> Array:
        """Returns the strengths of the review, if that has any, and else those of REML."""
        review, choose = stats.review, partial(super().choose_penalty, stats, size, roughly)
        if review is None or not self.equation.drifts or roughly is not None:
            return choose()
        return rarely(~review.has_spreads, choose, review.strengths[:, None] / size.mean_weight)

    # Reading.

    def estimate(
        self, stats: Statistics, size: SampleSize, derivative: int, bandwidth: Any
    ) -> Estimate:
        """Solves the penalised sums, and sets aside any columns that the data leave aliased."""
        found = self._penalised_estimate(stats, size)
        if not is_known(~self._may_be_aliased(stats, found)):
            sums, null = stats.sums, found.solution.inverse.null
            products = curve_products(self.columns.roles, sums.information, self.mean_weights(sums))
            found = found._replace(
                aliases=set_aside(self.functionals(stats, found), *products, null)
            )
        found = monotone(self, stats, found) if self.is_constrained else found
        return two_stage(self, stats, size, found) if self.instruments and size.rows > 0 else found

    def _approximation(
        self, stats: Statistics, size: SampleSize, estimate: Estimate, named: Array, peak: Array
    ) -> Array:
        if self.is_constrained and self.equation.scaled:
            estimate = self._penalised_estimate(stats, size)
        return super()._approximation(stats, size, estimate, named, peak)

    def _may_be_aliased(self, stats: Statistics, estimate: Estimate) -> Array:
        """Tells whether some columns may be collinear in the data. Those that are only room for
        future levels or knots do not count."""
        # A spare column is open alone, and no coefficient of the user's reads it. A spare level's
        # curve is open too, and has no rows.
        roles, present = self.columns.roles, 1.0 * (stats.sums.presence != 0)
        used = ~roles.curves.any(0) | (roles.over_curves(present) > 0)
        used = xp.repeat(used, self.equation.dimension)
        opened = (estimate.solution.inverse.null != 0) & used[:, None]
        read = self.functionals(stats, estimate) != 0
        return (opened.sum(0) + (diagonal(opened) & read.any(0))).max() > 1

    def between_groups(self, estimate: Estimate) -> Array | None:
        """Returns `Guard.between`. A spread has its term's edf for degrees of freedom."""
        if not self.columns.random_penalties:
            return None
        members, random = self.penalties.members, self.columns.is_random[:, None]
        edf = members @ estimate.edfs.reshape(self.columns.count, -1)
        inverse_df = guard_strength(edf) / xp.maximum(edf, 1)
        both = xp.where(random, xp.stack([estimate.variance, estimate.variance * inverse_df]), 0)
        return xp.stop_gradient((members.T @ both).reshape(2, -1))

    @property
    def has_entries(self) -> bool:
        return self.entries is not None

    def functionals(self, stats: Statistics, estimate: Estimate) -> Array:
        to_user = self.to_user(stats)
        if self.entries is None:
            to_user = self.reported(to_user)
        else:
            named, constant = (
                to_user[: self.entries.shape[1] - 1],
                self.to_user(stats, self.constant),
            )
            to_user = self._as_entries(self.entries, named, constant[0])
        if (aliases := estimate.aliases) is None:
            return to_user
        return xp.where(aliases.chosen[: len(to_user), None], 0, to_user @ aliases.projection)

    def coefficients(
        self, stats: Statistics, size: SampleSize, estimate: Estimate, robust: bool
    ) -> Linear:
        """Returns all the unpenalised coefficients, and then the room for more."""
        to_user = self.functionals(stats, estimate)
        value, covariance, known = estimate.solution.transform(to_user)
        return Linear(value + to_user[:, 0] * self.origin, covariance, known & to_user.any(1), {})

    def _checked_coefficients(
        self, stats: Statistics, estimate: Estimate, peak: Array
    ) -> tuple[Array, Array, np.ndarray]:
        return self.functionals(stats, estimate), self.peaks[1], np.ones(len(peak), bool)

    def design_at(
        self, stats: Statistics, x: Array, z: Array | None, term: Focus | None, derivative: int = 0
    ) -> Array:
        """Returns the whole design at some points, or a derivative of one term's part of it."""
        columns, along = self.columns, term.curves[0] if term and term.curves else None
        dense = xp.zeros((len(x), columns.dense)) if term else stats.whitening.design(z, len(x))
        found = partial(self._on_axes, x, along, derivative)
        design = _design(columns, dense, found, operator.call).full()
        if term is None:
            return design
        design = term_alone(
            columns, design, term, self.mean_weights(stats.sums) * columns.roles.centred
        )
        if not term.constant:
            return design
        return (
            design
            + self.to_user(stats, self.constant)
            + (0 if z is None else z @ self.to_user(stats))
        )

    def design_of_points(self, stats: Statistics, estimate: Estimate, query: Query) -> Array:
        x = xp.zeros((query.points, 0)) if query.x is None else query.x
        return self.design_at(stats, x, query.z, None)

    def predict(
        self, stats: Statistics, size: SampleSize, estimate: Estimate, query: Query
    ) -> Curve:
        """Returns θ, or the term whose `Focus` the query has. A term that is not penalised has an
        empty one, and the query's z is then its part of the user's design."""
        term, focus = query.term, query.term or self.columns.focus_on(None)
        check_derivative(self.columns, term or Focus(), query.derivative)
        if term and estimate.aliases is not None:
            estimate = estimate.project()
        if term and query.z is not None and not term.constant:
            return curve_at(self, estimate, (query.z @ self.to_user(stats))[:, None], None)
        x = xp.zeros((query.points, 0)) if query.x is None else query.x
        orders = [self.design_at(stats, x, query.z, term, k) for k in range(query.derivative + 1)]
        design = orders[0][:, None] if len(orders) == 1 else xp.stack(orders, 1)
        curve = self._curve(stats, estimate, design, x, focus)
        if query.band and focus.alone and (term or not self.features):
            curve = curve._replace(
                length=self._path_length(stats, estimate, query, focus.curves[0])
            )
        jet, unseen = curve.estimate, curve.between_groups
        if not term or term.constant:
            jet = jet._replace(value=xp.at(jet.value)[:, 0, 0].add(self.origin))
        for block, k in self.columns.random_penalties.items():
            *by, group = block.axes
            spread = (
                estimate.variance[k, 0] * (not block.part) * math.prod(x[:, a] ** 2 for a in by)
            )
            unseen = unseen + xp.where(x[:, group] < 0, spread, 0)
        known = curve.known & self._lies_on(x, focus.axes, FARTHEST)[:, None]
        return curve._replace(estimate=jet, corrected=jet, known=known, between_groups=unseen)

    def _curve(
        self, stats: Statistics, estimate: Estimate, design: Array, x: Array, focus: Focus
    ) -> Curve:
        return curve_at(self, estimate, design, None)

    def _path_length(
        self, stats: Statistics, estimate: Estimate, query: Query, along: int
    ) -> Array:
        """Returns the length in the tube formula, along the whole of one curve."""
        start, spacing, pieces, _ = self.lattices[along]
        points = PATH_POINTS * max(self.columns.axes[along].room, _PATH_PIECES)
        x = xp.tile(
            (start + xp.linspace(0, 1, points) * spacing * pieces)[:, None], len(self.lattices)
        )
        design = self.design_at(stats, x, None, query.term, query.derivative)
        return estimate.solution.path_length(design)


@pytree
class WithLargeTerm(Terms):
    """The terms beside a large one, which adds its level's effect to each row's θ. `absorbed.py`
    completes this layout."""

    large: LargeTerm

    @property
    def penalised(self) -> bool:
        return self.chooses or self.large.random

    @property
    def literal(self) -> bool:
        return False

    def inside(self, x: Array, term: int | None = None) -> Array:
        unseen = (x[:, term.axis] < 0 for term, _ in self.large.parts)
        return super().inside(x) & ~reduce(operator.or_, unseen)

    @property
    def sums_give_a_sandwich(self) -> bool:
        return self.groups > 0 and self.large.nested

    @property
    def level_groups(self) -> Array | None:
        """Each level's group of clusters, if there are groups."""
        return self.group_of(self.large.clusters) if self.groups else None

    def evaluate(self, stats: Statistics, rows: Rows) -> tuple[Design, Array, Array | None]:
        design, theta, scale = super().evaluate(stats, rows)
        assert stats.effects is not None
        return design, theta + self.large.effect_on(stats.effects.centre, rows)[:, None], scale

    def cluster_of(self, rows: Rows) -> Array:
        return xp.asarray(self.large.clusters)[self.large.codes(rows)]
