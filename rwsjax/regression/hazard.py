"""The layout of Cox's model. `engine/risk.py` has its sums. It runs on the host.

A row's x ends with its start, its stop and the key of its stratum.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backend.floats import ratio
from ..backend.host import segment_sum
from ..backend.trees import pytree, replace, static
from ..engine.chunks import sum_in_chunks
from ..engine.design import Design
from ..engine.errors import MANY, Guard
from ..engine.keyed import Keyed, Whole, distinct, last_before
from ..engine.layout import Check, Outcome, Phase, Remainder, Statistics
from ..engine.risk import COUNT, Baseline, Groups, RiskSets, as_scatters, at_places, periods_of
from ..engine.sparse_design import SparseDesign
from ..engine.sums import SampleSize
from ..rows.rows import Rows
from .columns import Focus
from .estimate import Estimate
from .tabled import Tabled

_NEAR, _EXACT, _MOST_STEPS = 0.3, 1e-5, 30
"""A search for a centre ends with a step under the first number of standard errors, and one for the
estimate under the second."""

STILL = 2e-3
"""Either also ends with a step that changes no coefficient's part of θ by this."""

_MANY_TIMES, _NEARLY_ALL = 2**16, 0.9

_PRIOR = 1.0
"""The information that draws a centre toward 0, so that early rows do not send it far."""

_UNSOUND = 1e-3

_CONSTANT, _FLAT = 1e-12, 1e-9
"""A column with under the first information for an event, in its own units, has none. A search ends
at the second, so that a coefficient on its way to infinity is not taken for such a column."""

_MANY_IN_A_COLUMN = 15
"""The guard of few rows ends at so many events in a level or a B-spline."""


class Exposure(NamedTuple):
    """What a row's score needs of the baseline: for each time of an event, Λ and its mean x."""

    baseline: Baseline
    hazard: Any
    mean_hazard: Any

    @staticmethod
    def of(baseline: Baseline) -> "Exposure":
        return Exposure(
            baseline, baseline.running(baseline.jump), baseline.running(baseline.mean_jump)
        )

    def places(self, rows: Rows, column: int) -> Any:
        """Returns the last event's time up to each row's start or stop."""
        keys, place = _grouped(rows, column)
        return last_before(self.baseline.keys, keys)[place]

    def of_rows(self, rows: Rows) -> Any:
        """Returns the cumulative hazard between each row's start and its stop."""
        stop = self.places(rows, _STOP)
        own = at_places(self.hazard, stop) - rows.y * at_places(self.baseline.tied_jump, stop)
        late = (rows.place[:, _START] >= 0).any()
        return own - at_places(self.hazard, self.places(rows, _START)) if late else own


_START, _STOP, _STRATUM = -3, -2, -1


def _grouped(rows: Rows, column: int) -> tuple[Any, Any]:
    """Returns the distinct pairs of a stratum and a time, and each row's place among them."""
    return rows.remember(f"times {column}", (), lambda: distinct(rows.place[:, [_STRATUM, column]]))


@pytree
class Hazard(Tabled):
    """The baseline hazard takes the intercept's place, so that is held at 0."""

    enters_late: bool = static()

    inflates, subject = False, "so many tied times, in this order"

    def no_tables(self) -> RiskSets:
        return RiskSets.none(self.columns.count, self.enters_late)

    def free(self, sums: Any, *, modes: bool) -> Any:
        return super().free(sums, modes=modes) & (np.arange(self.columns.count) > 0)

    def _risks(self, stats: Statistics, rows: Any) -> tuple[Any, Any]:
        """Returns the rows' design, and each one's exp θ."""
        design, theta, _ = self.evaluate(stats, rows)
        return design, rows.only(np.exp(theta[:, 0] + (0 if rows.offset is None else rows.offset)))

    def risk_sets(self, stats: Statistics, rows: Rows) -> RiskSets:
        """Returns the sums of some rows at the centre."""
        return sum_in_chunks(lambda own: Whole(self._risk_sets(stats, own)), rows, self.chunk).sums

    def _risk_sets(self, stats: Statistics, rows: Rows) -> RiskSets:
        design, risk = self._risks(stats, rows)
        weight, count = rows.weight, rows.live * np.asarray(rows.multiplicity, float)

        def groups(column: int, kinds: list[Any]) -> list[Groups]:
            """Returns the groups of each kind, from the rows' marks of it."""
            keys, place = _grouped(rows, column)
            periods, period = periods_of(
                rows.place[:, column], self.columns.count, self.enters_late
            )
            place = place + np.int32(len(keys)) * (kinds[0] == 0) if kinds[1:] else place
            each = np.column_stack([weight * rows.own_weight * risk**2, count, weight])
            first = design.cross_product((weight * risk)[:, None], place, len(kinds) * len(keys))
            sums = np.hstack([first[..., 0], segment_sum(each, place, len(first))])
            scatters = design.gram(
                np.stack([weight * risk * own for own in kinds], 1), period, len(periods)
            )
            tables = (
                Keyed(keys=keys[own[:, -1] > 0], sums=own[own[:, -1] > 0])
                for own in np.split(sums, len(kinds))
            )
            return [
                Groups(
                    table=own, scatters=as_scatters(periods, scatters[:, k]), late=self.enters_late
                )
                for k, own in enumerate(tables)
            ]

        events, censored = groups(_STOP, [rows.y, 1 - rows.y])
        found = replace(self.no_tables(), events=events, censored=censored)
        of_events, of_rows = design.cross_product(np.stack([weight * rows.y, weight], 1))[0].T
        return replace(
            found,
            entries=groups(_START, [1])[0] if self.enters_late else found.entries,
            of_events=of_events,
            of_rows=of_rows,
            offsets=np.asarray(0.0 if rows.offset is None else weight @ (rows.y * rows.offset)),
        )

    def solve(
        self, parts: Sequence[Remainder], pool: Any, size: SampleSize, phase: Phase
    ) -> Outcome:
        """Adds the rows at the centre. Whenever the rows or the events have doubled, that first
        moves to their fit."""
        lead: Any = parts[0].stats
        before = lead.tables.of_rows[0], lead.tables.of_events[0]
        for other in (part.stats.move_to(lead.centre) for part in parts[1:]):
            lead = replace(lead.add(other.sums), tables=lead.tables + other.tables)
        past, rows = lead.tables, pool.rows()

        def tables_at(centre: Any) -> RiskSets:
            moved = past.follow(centre - lead.centre)
            return (
                moved + self.risk_sets(replace(lead, centre=centre), rows) if pool.filled else moved
            )

        now = size.weight, past.of_events[0] + (rows.weight @ rows.y if pool.filled else 0)
        doubled = (np.frexp(now)[1] > np.frexp(before)[1]).any() or not all(before)
        # Lone rows follow any move exactly, so many of those need no better centre.
        lone = past.events.table.length > max(
            _MANY_TIMES, _NEARLY_ALL * ratio(past.of_events[0], size.mean_weight)
        )
        if phase.held or lone or not doubled:
            stats = replace(lead, tables=tables_at(lead.centre))
        else:
            found = self.search(lead, size, tables_at, _NEAR, _PRIOR)
            stats = replace(lead, centre=found.centre, tuning=found.tuning, tables=found.tables)
        return Outcome(stats, np.True_, [1] * len(parts))  # type: ignore[arg-type, list-item]

    def search(
        self,
        stats: Any,
        size: SampleSize,
        tables_at: Callable[[Any], RiskSets],
        near: float,
        prior: float,
    ) -> Any:
        """Returns the statistics at the penalised root, by Newton's method. A step is halved if
        it overshoots by more than it gains, or takes the tables farther than they can follow."""
        ridge = prior * size.mean_weight * self.coordinates(stats).extent ** 2
        last, step, centre = None, 0 * stats.centre, stats.centre
        for _ in range(_MOST_STEPS):
            here = self.with_sums_of(
                replace(stats, centre=centre, tables=tables_at(centre)), size, ridge
            )
            if last and not (
                self.is_sound(here)
                and (here.sums.score + last.sums.score) @ step > -abs(last.sums.score @ step)
            ):
                step = step / 2
                centre = last.centre + step
                continue
            if not self.is_sound(here):
                return here
            last, step, squared = self.newton_step(here, size, roughly=True)
            if squared < near**2 or self.is_still(last, step):
                break
            stats, centre = replace(stats, tuning=last.tuning), centre + step
        return last

    def is_sound(self, stats: Any) -> bool:
        """Says whether some rows could have these sums. Inexact moves may leave ones that none
        could."""
        sums, extent = stats.sums, self.coordinates(stats).extent
        if not np.isfinite(sums.loss + sums.score.sum() + sums.information.sum()):
            return False
        values = np.linalg.eigvalsh(ratio(sums.information, np.outer(extent, extent)))
        return bool(values[0] >= -_UNSOUND * values[-1])

    def is_still(self, stats: Any, step: Any) -> bool:
        """Says whether a step is too short to matter, or leads only toward a root at infinity."""
        length = np.abs(step * self.coordinates(stats).extent).max()
        return bool(length < STILL or self._is_flat(stats, step))

    def _is_flat(self, stats: Any, step: Any) -> bool:
        length = np.abs(step * self.coordinates(stats).extent).max()
        gain = abs(step @ stats.sums.information @ step)
        return bool(gain < _FLAT * stats.tables.of_events[0] * length**2)

    def with_sums_of(self, stats: Any, size: SampleSize, ridge: Any = 0) -> Any:
        """Returns the statistics with the ordinary sums that their tables give. The meat is that of
        the likelihood."""
        risk, extent = stats.tables, self.coordinates(stats).extent
        loss, score, information = risk.partial_likelihood(stats.centre)
        information = information + stats.review.current * risk.correction
        # What a column that is constant in every risk set has left is rounding.
        varies = information.diagonal() > _CONSTANT * risk.of_events[0] * extent**2
        information = information * np.outer(varies, varies) + np.diag(ridge * np.ones(len(score)))
        meat, events = information * size.mean_weight * size.fade, np.array(risk.of_events[:1])
        meat[0, 0] = events[0] * size.mean_weight * size.fade
        sums = {
            "score": score * varies - ridge * stats.centre,
            "information": information,
            "meat": meat,
        }
        sums |= {"loss": np.asarray(loss), "residual_squares": events, "curvature": events}
        return stats.with_sums(replace(stats.sums, **sums))

    def for_reading(self, stats: Any, size: SampleSize) -> Statistics:
        """After a last pass the sums are exact where they are. Otherwise they move to the fit."""
        if stats.review.current:
            return self.with_sums_of(stats, size)
        return self.search(
            stats, size, lambda centre: stats.tables.follow(centre - stats.centre), _EXACT, 0
        )

    def exposed(self, stats: Any, exposure: Exposure, rows: Rows) -> Any:
        """Returns Σ Λ·r·xxᵀ over some rows, exactly."""
        design, risk = self._risks(stats, rows)
        return design.gram((rows.weight * risk * exposure.of_rows(rows))[:, None])[0, 0]

    def scores_of(self, stats: Any, means: Exposure, rows: Rows) -> tuple[Design, Any]:
        """Returns each row's score residual as its design: the event's x less the risk set's mean,
        less that difference at each time, times the row's hazard then."""
        (design, risk), found, stop = (
            self._risks(stats, rows),
            means.baseline,
            means.places(rows, _STOP),
        )
        mean = at_places(means.mean_hazard, stop)
        if self.enters_late:
            mean -= at_places(means.mean_hazard, means.places(rows, _START))
        scores = (
            design.full() * (rows.y - risk * means.of_rows(rows))[:, None] + risk[:, None] * mean
        )
        events = np.flatnonzero((rows.y == 1) & rows.live & (stop >= 0))
        at, risk = stop[events], risk[events]
        whole = found.jump[at] / found.weight[at] + risk * found.tied_squared[at]
        tied = found.tied_jump[at] / found.weight[at] + risk * found.twice_tied[at]
        scores[events] += tied[:, None] * found.tied[at] - whole[:, None] * found.at_risk[at]
        return SparseDesign(scores), np.ones((len(rows), 1))

    def design_at(self, stats: Any, x: Any, z: Any, term: Focus | None, derivative: int = 0) -> Any:
        """A hazard is relative to that at the mean of the rows' design."""
        design = super().design_at(stats, x, z, term, derivative)
        return design if term else design - self.mean_design(stats)

    def mean_design(self, stats: Any) -> Any:
        return ratio(stats.tables.of_rows, stats.tables.of_rows[0])

    def recounted(self, stats: Any, guard: Guard) -> Guard:
        """A score rests on the events, however many rows are at risk."""
        risk = stats.tables
        events = risk.events.sums[:, COUNT].sum()
        own = MANY * events * ratio(risk.of_events, risk.of_events[0]) / _MANY_IN_A_COLUMN
        rows = self.columns.with_dense(own.clip(1), guard.rows[: self.columns.dense])
        return guard._replace(
            rows=guard.rows.clip(max=rows), most=guard.most.clip(max=max(events, 1))
        )

    def lag_of(self, stats: Any, size: SampleSize, estimate: Estimate) -> float:
        """Returns about how many standard errors the moves of the centre have cost."""
        lag = stats.tables.lag
        return np.sqrt(abs(lag @ estimate.solution.inverse.matrix @ lag) / size.mean_weight)

    def check(self, stats: Any, size: SampleSize, estimate: Estimate) -> Check:
        """Separated rows have no residuals, which the meat of the likelihood does not show. One
        pass may stop short of the infinite effect of a level with no events, so that is sought."""
        if self._is_flat(stats, (fit := estimate.solution).value - stats.centre):
            estimate = estimate._replace(solution=fit._replace(covariance=0 * fit.covariance))
        found, plain = super().check(stats, size, estimate), ~self.penalties.members.any(0)
        risk, presence = stats.tables, stats.sums.presence
        levels = plain & (presence > 0) & np.isclose(risk.of_rows, presence, atol=0)
        empty = levels & (risk.of_events == 0)
        infinite = self.functionals(stats, estimate)[:, empty].any(1)
        return found._replace(separated=found.separated | infinite)

    def _approximation(
        self, stats: Any, size: SampleSize, estimate: Estimate, named: Any, peak: Any
    ) -> Any:
        if not self.is_sound(stats):
            return np.asarray(np.inf)
        if self.is_constrained and not stats.review.current:
            estimate = self._penalised_estimate(stats, size)
        step = estimate.solution.value - stats.centre
        left = 0 if self.is_still(stats, step) else step @ stats.sums.information @ step
        return np.hypot(self.lag_of(stats, size, estimate), np.sqrt(abs(left) / size.mean_weight))
