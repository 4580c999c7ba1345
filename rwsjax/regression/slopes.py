"""The layout of a formula with correlated slopes. `engine/blocks.py` has its sums, and `spreads.py`
chooses their covariance. It runs on the host.

A row's x ends with the key of its group. Reading eliminates the effects, which leaves the sums of
the marginal model.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backend.host import segment_sum
from ..backend.trees import pytree, replace, static
from ..engine.blocks import Blocks, Parts
from ..engine.design import Design
from ..engine.keyed import Keyed, distinct
from ..engine.layout import Check, Curve, Outcome, Phase, Query, Remainder, Statistics, sum_rows
from ..engine.risk import at_places
from ..engine.solution import Jet
from ..engine.sparse_design import SparseDesign
from ..engine.sums import SampleSize
from ..equations.base import row_terms
from ..rows.rows import Rows
from .columns import Focus
from .curves import curve_at
from .dispersion import is_binary
from .estimate import Estimate
from .spreads import Criterion, Shrunk, minimise, on_the_boundary, root_of, times, whitening_of
from .tabled import Tabled

MOST_SLOPES = 12

_NEAR, _EXACT, _MOST_ROUNDS = 0.1, 1e-4, 12
"""A search for a centre ends within the first number of standard errors, and one for the estimate
within the second."""

_UNSHRUNK = 1e4
"""Effects whose spread is this many times their noise are all but fixed."""

_FLAT = 1e-2
"""A step toward a root at infinity has under this many rows' information."""

_LONGEST_STEP = 2
"""A round changes the θ of no row by more than this through its group's effects."""


class Effects(NamedTuple):
    """The groups' effects at a fit."""

    value: Any
    shrunk: Shrunk | None = None
    edf: float = 0.0


@pytree
class Slopes(Tabled):
    slope_axes: tuple[int, ...] = static()
    to_user_z: Any
    """Each of the user's columns of z, as a sum of the working ones."""

    subject = "correlated slopes and so few rows in a group"
    eliminates_random_effects = True

    def no_tables(self) -> Blocks:
        return Blocks.none(self.to_user_z.shape[1], self.columns.count)

    @property
    def needs_a_pass(self) -> bool:
        return bool(self.covariance.marks)

    def z_at(self, x: Any) -> Any:
        """Returns the working z of some rows or points."""
        columns = [np.ones((len(x), 1))]
        for a in self.slope_axes:
            axis, own = self.columns.axes[a], x[:, a, None]
            columns.append(own if axis.kind == "number" else own == np.arange(axis.room))
        return np.hstack(columns)

    def z_of(self, rows: Rows) -> Any:
        return rows.remember("slopes", (), lambda: self.z_at(rows.place))

    def groups_of(self, rows: Rows) -> tuple[Any, Any]:
        """Returns the keys of some rows' groups, and each row's place among them."""
        return rows.remember(
            "groups", (), lambda: distinct(np.column_stack([0 * rows.y, rows.place[:, -1]]))
        )

    def at_rows(self, stats: Any, values: Any, rows: Rows) -> Any:
        """Returns the entry of each row's group, from values for those of the tables."""
        keys, place = self.groups_of(rows)
        return at_places(values, stats.tables.places(keys[:, 1])).take(place, 0)

    def evaluate(self, stats: Any, rows: Rows) -> tuple[Design, Any, Any]:
        design, theta, scale = super().evaluate(stats, rows)
        if stats.tables.fit is not None:
            theta = theta + self.random_effects_of(stats, rows)[0][:, None]
        return design, theta, scale

    def random_effects_of(self, stats: Any, rows: Rows) -> tuple[Any, Any]:
        effects = self.at_rows(stats, stats.tables.fit.value, rows)
        return np.einsum("ij,ij->i", effects, self.z_of(rows)), rows.place[:, -1]

    def sums_about_zero(self, stats: Any, size: SampleSize, rows: Rows) -> tuple[Any, Keyed]:
        """Returns the rows' ordinary sums and their groups', taken at the centre and the effects of
        `stats`, and moved linearly to effects of 0."""
        (design, theta, _), z, (keys, place) = (
            self.evaluate(stats, rows),
            self.z_of(rows),
            self.groups_of(rows),
        )
        score, slope = (
            rows.weight * own.ravel() for own in row_terms(self.equation, theta, rows, 1.0)
        )
        weighted, sums = z * slope[:, None], sum_rows(self, stats, rows, size, True).unpack()
        parts = Parts(
            own=segment_sum(weighted[:, :, None] * z[:, None], place, len(keys)),
            border=design.cross_product(weighted, place, len(keys)).mT,
            score=segment_sum(z * score[:, None], place, len(keys)),
        )
        if stats.tables.fit is not None:
            effects = at_places(stats.tables.fit.value, stats.tables.places(keys[:, 1]))
            pull = times(parts.own, effects)
            gain = np.vdot(effects, pull + 2 * parts.score)
            sums = replace(
                sums,
                score=sums.score + np.tensordot(effects, parts.border, 2),
                loss=sums.loss + gain,
            )
            parts = parts._replace(score=parts.score + pull)
        return sums, Keyed(keys=keys, sums=parts.as_sums())

    def solve(
        self, parts: Sequence[Remainder], pool: Any, size: SampleSize, phase: Phase
    ) -> Outcome:
        """Least squares only adds the rows. Others are linearised at the joint mode."""
        past: Any = parts[0].stats
        for other in (part.stats.move_to(past.centre) for part in parts[1:]):
            past = replace(past.add(other.sums), tables=past.tables + other.tables)
        stats, here, rows = past, past, pool.rows()
        for k in range(_MOST_ROUNDS * bool(pool.filled)):
            sums, table = self.sums_about_zero(here, size, rows)
            stats = past.move_to(here.centre).add(sums)
            blocks = replace(
                stats.tables, table=stats.tables.table + table, spread=here.tables.spread
            )
            stats = replace(stats, tables=blocks, tuning=here.tuning)
            if self.equation.linear:
                break
            # A state's first rounds are too far from the mode to choose a spread by.
            if not blocks.spread.any():
                stats = replace(
                    stats, tables=replace(blocks, spread=self._first_spread(stats, size))
                )
            elif k % 3 == 2:
                stats = self._with_spread(stats, size, _NEAR)
            later, squared = self._improved(stats, here, size, rows)
            if squared < _NEAR**2 and k > 2:
                break
            here = later
        return Outcome(stats, np.True_, [1] * len(parts))  # type: ignore[arg-type, list-item]

    def _first_spread(self, stats: Any, size: SampleSize) -> Any:
        """Returns a Ψ at which each group's effects have about as much information as its rows."""
        white = whitening_of(stats.tables.parts, self.to_user_z)
        return white @ white.T * size.mean_weight

    def _improved(self, stats: Any, last: Any, size: SampleSize, rows: Rows) -> tuple[Any, Any]:
        """Returns the statistics with the centre and the effects of a step from those of `last`, at
        which rows can be evaluated; and about the square of that step, in standard errors."""
        marginal, step, squared = self.newton_step(self.eliminated(stats, size), size, roughly=True)
        fit = marginal.tables.fit
        effects, keys = fit.value - fit.shrunk.means @ step, stats.tables.table.settled.keys[:, 1]
        before = (
            0
            if last.tables.fit is None
            else at_places(last.tables.fit.value, last.tables.places(keys))
        )
        moves = np.abs(
            np.einsum("ij,ij->i", self.at_rows(stats, effects - before, rows), self.z_of(rows))
        )
        shares, places = np.ones(len(keys)), stats.tables.places(rows.place[:, -1])
        np.minimum.at(shares, places, _LONGEST_STEP / np.maximum(rows.only(moves), _LONGEST_STEP))
        tables = replace(stats.tables, fit=Effects(before + shares[:, None] * (effects - before)))
        later = replace(stats, centre=stats.centre + step, tuning=marginal.tuning, tables=tables)
        return later, squared + rows.only(moves).max() ** 2

    def phi(self, sums: Any, size: SampleSize) -> float:
        """Returns the dispersion of counts. Weights are trials for a proportion, and else
        relative."""
        trials = self.equation.proportion and not is_binary(self.equation, sums)
        return float(size.fade * (1 if trials else size.mean_weight))

    def stated_dispersion(self, stats: Any, size: SampleSize) -> Any:
        return self.phi(stats.sums, size)

    def check(self, stats: Any, size: SampleSize, estimate: Estimate) -> Check:
        """Returns the self-check. This model has no sandwich by which to tell separated rows, so
        they are told by a long Newton step that hardly raises the likelihood."""
        step = (fit := estimate.solution).value - stats.centre
        length = np.abs(step * self.coordinates(stats).extent).max()
        if step @ stats.sums.information @ step < _FLAT * size.mean_weight * length**2:
            estimate = estimate._replace(solution=fit._replace(covariance=0 * fit.covariance))
        return super().check(stats, size, estimate)

    def penalty_matrix(self, stats: Any, size: SampleSize) -> Any:
        penalty = self.restraint(stats, size, stats.sums).penalty
        return np.zeros_like(stats.sums.information) if penalty is None else penalty

    def _with_spread(
        self, stats: Any, size: SampleSize, near: float, *, restricted: bool = True
    ) -> Any:
        """Returns the statistics with the Ψ that suits their sums, at their other penalties."""
        sums, blocks, linear = stats.sums, stats.tables, self.equation.linear
        if not (white := whitening_of(blocks.parts, self.to_user_z)).size:
            return stats
        penalty, centre = self.penalty_matrix(stats, size), stats.centre
        information, free = sums.information + penalty, np.array(self.free(sums, modes=False))
        free &= information.diagonal() > 0
        fixed = (
            np.linalg.matrix_rank(sums.information[np.ix_(free, free)])
            - np.linalg.matrix_rank(penalty)
            if restricted and linear
            else 0
        )
        loss = (sums.residual_squares[0] if linear else 0) + centre @ penalty @ centre
        given = sums.score - penalty @ centre, information, free, loss
        spare = max(float(size.effective) - max(fixed, 0), 1) if linear else None
        criterion: Any = Criterion(
            blocks.parts.in_columns(white),
            *given,
            spare,
            self.phi(sums, size),
            restricted and linear,
        )
        back = np.linalg.pinv(white)
        start = (
            root_of(back @ blocks.spread @ back.T / size.mean_weight)
            if blocks.spread.any()
            else np.eye(len(back))
        )
        root = minimise(criterion, start, len(blocks.parts.own), near)
        root = white @ (on_the_boundary(criterion, root) if near < _NEAR else root)
        return replace(stats, tables=replace(blocks, spread=root @ root.T * size.mean_weight))

    def eliminated(self, stats: Any, size: SampleSize) -> Any:
        """Returns the statistics of the marginal model, at the Ψ of their tables. Its deviance has
        the effects' penalty."""
        sums, parts = stats.sums, stats.tables.parts
        shrunk = Shrunk.at(parts, root_of(stats.tables.spread / size.mean_weight))
        information, score, gain = shrunk.taken(parts)
        information = sums.information - information
        sums = replace(
            sums, score=sums.score - score, information=information, loss=sums.loss - gain
        )
        if self.equation.linear:
            sums = replace(sums, residual_squares=sums.residual_squares - gain)
        else:
            sums = replace(
                sums, meat=information * self.phi(sums, size), residual_squares=information[:1, 0]
            )
        fit = Effects(shrunk.effects, shrunk, np.vdot(shrunk.kernel, parts.own))
        return replace(stats.with_sums(sums), tables=replace(stats.tables, fit=fit))

    def for_reading(self, stats: Any, size: SampleSize, *, restricted: bool = True) -> Statistics:
        """Chooses Ψ and the other penalties in turn, unless `fit` has found Laplace's Ψ."""
        if not stats.review.has_spreads:
            stats = replace(
                stats,
                tables=replace(
                    stats.tables, spread=stats.tables.spread * (not self.equation.linear)
                ),
            )
            if self.chooses:
                first = replace(
                    stats, tables=replace(stats.tables, spread=self._first_spread(stats, size))
                )
                stats = stats.with_tuning(
                    penalty=self.choose_penalty(self.eliminated(first, size), size)
                )
            for _ in range(_MOST_ROUNDS):
                stats = self._with_spread(stats, size, _EXACT, restricted=restricted)
                if not self.chooses:
                    break
                before, penalty = (
                    stats.tuning.penalty,
                    self.choose_penalty(self.eliminated(stats, size), size),
                )
                stats = stats.with_tuning(penalty=penalty)
                if np.allclose(penalty, before, rtol=0.01):
                    break
        return self.eliminated(stats, size)

    def effects_at(self, stats: Any, coefficients: Any) -> Any:
        """Returns the statistics with the centre and the effects of these coefficients, at which
        rows can be evaluated."""
        fit = stats.tables.fit
        fit = fit._replace(value=fit.value - fit.shrunk.means @ (coefficients - stats.centre))
        return replace(stats, centre=coefficients, tables=replace(stats.tables, fit=fit))

    def effects_of(self, stats: Any, coefficients: Any, x: Any) -> Any:
        """Returns what each point's group adds to its θ, which is 0 for an unseen group."""
        effects = self.effects_at(stats, coefficients).tables.fit.value
        return np.einsum(
            "ij,ij->i", self.z_at(x), at_places(effects, stats.tables.places(x[:, -1]))
        )

    def given_coefficients(self, stats: Any, estimate: Estimate, x: Any) -> tuple[Any, Any]:
        """Returns Mᵀz for each point, by which what its group adds to θ falls as β rises; and the
        variance of what it adds, if β were known."""
        shrunk, z, places = stats.tables.fit.shrunk, self.z_at(x), stats.tables.places(x[:, -1])
        means = np.einsum("iq,iqp->ip", z, at_places(shrunk.means, places))
        variance = np.einsum("iq,iq->i", z, times(at_places(shrunk.kernel, places), z))
        return means, estimate.errors.dispersion * variance

    def design_of_points(self, stats: Any, estimate: Estimate, query: Query) -> Any:
        design = super().design_of_points(stats, estimate, query)
        return design - self.given_coefficients(stats, estimate, query.x)[0]

    def sum_by_group(self, stats: Any, values: Any, x: Any) -> Any:
        """Returns Σ value·z over each group's points, which is a gradient in its effects."""
        places = stats.tables.places(x[:, -1])
        each = (values * (places >= 0))[:, None] * self.z_at(x)
        return segment_sum(each, places.clip(0), len(stats.tables.fit.value))

    def variance_of_effects(self, stats: Any, estimate: Estimate, gradient: Any) -> Any:
        """Returns the variance of such a gradient times the effects, if β were known."""
        spread = np.vdot(gradient, times(stats.tables.fit.shrunk.kernel, gradient))
        return estimate.errors.dispersion * spread

    def design_of_scores(self, stats: Any, means: Any, rows: Rows) -> Design:
        means = self.at_rows(stats, stats.tables.fit.shrunk.means, rows)
        whole = self.design(stats.whitening, rows).full()
        return SparseDesign(whole - np.einsum("iq,iqp->ip", self.z_of(rows), means))

    def _curve(self, stats: Any, estimate: Estimate, design: Any, x: Any, focus: Focus) -> Curve:
        """Writes θ as (x − Mᵀz)ᵀβ + zᵀ(b + Mβ), since those two parts have uncorrelated errors."""
        if len(focus.columns) < self.columns.count or stats.tables.fit is None:
            return curve_at(self, estimate, design, None)
        means, variance = self.given_coefficients(stats, estimate, x)
        curve, z = curve_at(self, estimate, design - means[:, None], None), self.z_at(x)
        effects = at_places(stats.tables.fit.value, places := stats.tables.places(x[:, -1]))
        value = np.einsum("iq,iq->i", z, effects) + means @ stats.centre
        jet = Jet(
            curve.estimate.value + value[:, None, None],
            curve.estimate.covariance + variance[:, None, None, None],
        )
        unseen = (places < 0) * np.einsum("iq,iq->i", z @ estimate.errors.between, z)
        return curve._replace(estimate=jet, between_groups=unseen)

    def with_dispersion(self, stats: Any, size: SampleSize, estimate: Estimate, errors: Any) -> Any:
        """What fixed effects for each group would take of β's information, beyond what the random
        ones do, comes from comparing groups. Its variance rests on their number."""
        phi, parts = self.dispersion_of_effects(stats, size, estimate), stats.tables.parts
        white, inverse = whitening_of(parts, self.to_user_z), estimate.solution.inverse.matrix
        fixed, random = Shrunk.at(parts, _UNSHRUNK * white), stats.tables.fit.shrunk
        between = fixed.taken(parts)[0] - random.taken(parts)[0]
        spare = len(parts.own) - np.vdot(inverse, between) / max(white.shape[1], 1)
        # Unless it holds a sandwich's, the review's meat is what the error of Ψ adds.
        unsure = stats.review.has_spreads and not stats.review.has_meat
        return errors._replace(
            covariance=errors.covariance + unsure * inverse @ stats.review.meat @ inverse,
            dispersion=phi,
            between=phi * stats.tables.spread / size.mean_weight,
            of_groups=phi * inverse @ between @ inverse / np.sqrt(max(spare, 1)),
        )

    def dispersion_of_effects(self, stats: Any, size: SampleSize, estimate: Estimate) -> float:
        if self.equation.linear:
            return float(self.describe(stats, size, estimate)["dispersion"] * size.fade)
        return self.phi(stats.sums, size)

    def _approximation(
        self, stats: Any, size: SampleSize, estimate: Estimate, named: Any, peak: Any
    ) -> Any:
        """Until `fit` has found Laplace's estimate, this bounds the term that the joint mode leaves
        out of the intercept's score."""
        if stats.review.has_spreads:
            return np.zeros(())
        hats = stats.tables.fit.shrunk.kernel @ stats.tables.parts.own
        tilt = (stats.tables.fit.edf - np.vdot(hats, hats.mT)) / 2
        return tilt * np.sqrt(size.mean_weight / stats.sums.information[0, 0])
