"""Sums for each narrow cell of x, which `binned` and `semiparametric` smooth when they are read.

A cell's coefficients are those of [1, z] for each component of θ. Its centre lies on a reference
curve, which `local_scoring.py` fits again as the rows grow. `cell_reading.py` does the reading.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.floats import blank, ratio
from ..backend.linalg import add_diagonal, diagonal
from ..backend.trees import optional, pytree
from ..backend.xla.control import rarely
from ..backend.xla.reductions import largest, stack_few, total
from ..engine.audit import Audit
from ..engine.checks import FEW_ROWS
from ..engine.layout import (
    Check,
    Curve,
    Linear,
    Outcome,
    Phase,
    Query,
    Remainder,
    Statistics,
    Tuning,
    align_whitening,
    label_components,
    sum_rows,
)
from ..engine.pool import Pool
from ..engine.remainder import combine_remainders
from ..engine.sums import Running, SampleSize
from ..engine.whitening import Whitening
from ..equations.base import row_terms, with_offset
from ..equations.scale import first_scale, log_residuals
from ..rows.rows import Rows
from . import cell_reading
from .cell_layout import STRETCHES, CellLayout
from .cell_reading import Estimate
from .cell_sums import CellSums
from .lattice import Span
from .local import fill_between
from .local_scoring import local_scoring
from .schedules import as_argument

_TOLERATED = 0.25
"""A refit is due when reading would err by this many standard errors in some stretch of x."""

_SCALES_IN_A_WIDTH = 3
"""About Huber's corner, divided by the geometric mean of the absolute residuals."""

_LONGEST_STEP = 2
"""A rewind moves the curve by at most this many trust radii."""


@pytree
class CellTuning(Tuning):
    origin: Array
    """The first cell's left edge."""
    width: Array
    low: Array
    """This and the next two are the fields of a `Span`."""
    high: Array
    pressure: Array
    allowance: Array = optional()
    """The weight that each cell may reach before the curve is fitted again."""
    bandwidth: Array = optional()
    """The bandwidth of the last refit."""
    settled_score: Array = optional()
    """Each stretch's score after the last refit."""

    @property
    def span(self) -> Span:
        return Span(self.low, self.high, self.pressure)

    def locate(self, x: Array) -> Array:
        """Returns x in units of one cell, from the first one's left edge."""
        origin, width = lax.stop_gradient((self.origin, self.width))
        return (x - origin) * ratio(1.0, width)


@pytree
class Cells(CellLayout):
    """The layout of `binned` and of the profile method."""

    replicates = 2  # A window adds up many cells' squares.

    def empty(self) -> Statistics:
        """Returns the statistics of no rows, with only the sums that this equation needs."""
        cells, columns = self.cells, self.columns
        each, matrix, one = blank(cells), blank(cells, columns, columns), blank()
        sums = CellSums(cross=each, square=each) if columns == 1 else CellSums()
        sums = replace(sums, weight=each, weight_squared=each, position=each)
        sums = replace(sums, score=blank(cells, columns), information=matrix, meat=matrix)
        tuning = CellTuning(origin=one, width=one, low=one, high=one, pressure=one)
        if self.sufficient:
            sums = replace(sums, sufficient=blank(cells, 2), products=blank(cells, 3))
        if self.equation.scaled:
            sums = replace(sums, log_residuals=each)
            tuning = replace(tuning, scale=each, rows=one, least_scale=one)
        if not self.linear_cells:
            settled = blank(STRETCHES, columns)
            tuning = replace(tuning, allowance=each, bandwidth=one, settled_score=settled)
        audit = Audit.none(
            (cells,), columns, self.equation.dimension, self.replicates * bool(self.keep)
        )
        return Statistics(
            centre=blank(cells, columns),
            running=Running.of(sums),
            whitening=Whitening.none(self.features),
            tuning=tuning,
            audit=None if self.equation.linear else audit,
        )

    def leaf_arguments(self) -> dict[str, Any]:
        return {"bandwidth": as_argument(self.schedule)}

    def theta(self, stats: Statistics, rows: Rows) -> tuple[Array, Array, Array | None]:
        """Returns each row's θ at its cell's centre, and its widths there."""
        index, _ = self.cell_of(stats, rows)
        theta = stats.centre.at[index].get(mode="promise_in_bounds")
        if self.features:
            design = stats.whitening.design(rows.z, len(rows))
            theta = jnp.sum(design[..., None] * theta.reshape(*design.shape, -1), 1)
        return theta, *self.widths(
            stats, stats.tuning.scale[index] if self.equation.scaled else None
        )

    def leverage(self, stats: Statistics, rows: Rows) -> tuple[Array, list[Array]]:
        return super().leverage(stats, rows)[0], [stats.tuning.locate(rows.place) / self.cells]

    def sums(self, stats: Statistics, rows: Rows, size: SampleSize, stored: bool) -> CellSums:
        """Adds up the rows in each cell: their sufficient statistics if the equation has them, and
        otherwise their score, information and meat at the cell's centre."""
        index, place = self.cell_of(stats, rows)
        squared: Any = None if rows.plain else rows.weight * rows.own_weight
        terms = CellSums(weight=rows.weight, weight_squared=squared, position=rows.weight * place)
        if not self.sufficient:
            terms = self._linearised_terms(terms, stats, rows, index)
        elif rows.offset is None or self.equation.absorbs_offsets:
            terms = self._exact_terms(terms, rows)
        else:
            terms = self._exact_terms(terms, rows.keep(rows.offset == 0))
            terms = self._linearised_terms(terms, stats, rows.keep(rows.offset != 0), index)
        # Sums that would repeat others were left out of the scatter.
        sums = terms.by_cell(index, self.cells)
        if rows.plain:
            sums = replace(sums, weight_squared=sums.weight)
        if not self.linear_cells:
            return sums
        sums = replace(sums, information=sums.weight[:, None, None], square=sums.weight_squared)
        return replace(sums, cross=sums.score[:, 0]) if rows.plain else sums

    def _linearised_terms(
        self, terms: CellSums, stats: Statistics, rows: Rows, index: Array
    ) -> CellSums:
        """Adds each row's share of the score, the information and the meat to its terms."""
        w, own = rows.weight, rows.own_weight
        theta, width, broad = self.theta(stats, rows)
        score, slope = row_terms(self.equation, theta, rows, width, broad)
        if (expected := self.equation.expected_slope(with_offset(theta, rows))) is not None:
            slope = (
                add_diagonal(jnp.zeros_like(slope), expected) if expected.ndim == 2 else expected
            )
        design = stats.whitening.design(rows.z, len(rows))
        score = (design[..., None] * score[:, None]).reshape(len(rows), -1)
        meat = (w[:, None] * score)[..., None] * (own[:, None] * score)[:, None]
        terms = replace(terms, score=w[:, None] * score, meat=meat)
        if self.equation.scaled:
            logs = log_residuals(theta[:, 0], rows, stats.tuning.scale[index])
            terms = replace(terms, log_residuals=w * logs)
        if self.linear_cells:
            return terms if rows.plain else replace(terms, cross=w * score[:, 0] * own)
        information = jnp.einsum("n,np,nab,nq->npaqb", w, design, slope, design)
        terms = replace(terms, information=information.reshape(meat.shape))
        if self.columns > 1:
            return terms
        both = w * own * slope[:, 0, 0]
        return replace(terms, cross=both * score[:, 0], square=both * slope[:, 0, 0])

    def _exact_terms(self, terms: CellSums, rows: Rows) -> CellSums:
        """Adds each row's sufficient statistics, and their products, to its terms."""
        absorbed = rows.offset is not None and self.equation.absorbs_offsets
        s, e = self.equation.statistics(rows.y, rows.offset if absorbed else 0.0)  # type: ignore[arg-type]
        s, e = jnp.where(rows.live, s, 0), jnp.where(rows.live, e, 0)
        squared = rows.weight * rows.own_weight
        return replace(
            terms,
            sufficient=stack_few([rows.weight * s, rows.weight * e], 1),
            products=stack_few([squared * s * s, squared * s * e, squared * e * e], 1),
        )

    def add(
        self, stats: Statistics, rows: Rows, sums: Any, size: SampleSize
    ) -> tuple[Statistics, Array]:
        """Adds the rows to their cells. The refit ratio is infinite if a sum has overflowed, a cell
        has outgrown its allowance, or x has left the cells."""
        stats = stats.add(sums)
        sums, tuning = lax.stop_gradient((stats.sums, stats.tuning))
        squares = total(diagonal(sums.meat)) + (total(sums.products) if self.sufficient else 0)
        urgent, pending = ~jnp.isfinite(squares), jnp.zeros(())
        if not self.linear_cells:
            urgent |= (sums.weight > tuning.allowance) & (
                (sums.square != 0) if self.sufficient else True
            )
            pending = self._pending_error(sums, tuning.settled_score, size) / _TOLERATED
        urgent = largest(urgent)
        if self.domains[0] is None:
            span = tuning.span.cover(rows)
            stats = stats.with_tuning(**span._asdict())
            urgent |= ~((tuning.locate(span.low) >= 0) & (tuning.locate(span.high) < self.cells))
        return stats, jnp.where(urgent, jnp.inf, pending)

    def _pending_error(self, sums: CellSums, settled: Array, size: SampleSize) -> Array:
        """Returns the largest error, in standard errors, that reading's linear step would leave in
        any stretch of x, for the rows that have come since the last refit."""
        parts = [sums.score, diagonal(sums.information), diagonal(sums.meat)]
        stretches = self.by_stretch(jnp.concatenate([*parts, sums.weight[:, None]], 1))
        score, information, meat, weight = jnp.split(stretches, self.columns * np.arange(1, 4), 1)
        deviation = jnp.sqrt(jnp.abs(meat) + self.equation.saturates * size.mean_weight**2)
        rows = weight / size.mean_weight
        radius = jnp.abs(information) if self.equation.linked else deviation * jnp.sqrt(rows)
        error = ratio((score - settled) ** 2, 2 * deviation * radius)
        return largest(jnp.where(rows >= FEW_ROWS, error, 0).ravel())

    def align(
        self,
        parts: list[Statistics],
        weights: list[Array],
        pool: Pool,
        size: SampleSize,
        fresh: Array,
    ) -> tuple[list[Statistics], Array | None]:
        """Gives the parts one whitening and, if the range is learned, one set of cells that covers
        them all. It also returns a mask of the strays."""
        parts = align_whitening(self, parts, weights, pool, fresh, self._begin, lambda same: same)
        if self.domains[0]:
            return parts, None
        span, rows = lax.stop_gradient((parts[0].tuning.span, pool.rows()))
        for other in lax.stop_gradient([part.tuning for part in parts[1:]]):
            span = span._replace(
                low=jnp.minimum(span.low, other.low), high=jnp.maximum(span.high, other.high)
            )
        span = span.admit(rows.keep(pool.unsettled))
        origin, width = span.lattice(self.cells)
        cells = span._asdict() | {"origin": origin, "width": width}

        def carry_over(part: Statistics) -> Statistics:
            old = part.tuning
            moved = ((old.origin != origin) | (old.width != width)) & (old.width > 0)
            return rarely(moved, lambda: _regrid(part, cells), part.with_tuning(**cells))

        return list(map(carry_over, parts)), rows.live & (
            (rows.place < span.low) | (rows.place > span.high)
        )

    def _begin(self, stats: Statistics, rows: Rows) -> Statistics:
        """Gives the statistics no rows, a constant curve, and the range of x. A learned range has
        no cells yet."""
        start, tuning = (
            self.equation.start(rows).reshape(self.equation.dimension),
            self.empty().tuning,
        )
        if self.domains[0] is None:
            tuning = replace(tuning, **Span.of(lax.stop_gradient(rows))._asdict())
        else:
            low, high = jnp.asarray(self.domains[0])
            tuning = replace(
                tuning, origin=low, width=(high - low) / self.cells, low=low, high=high
            )
        if self.equation.scaled:
            tuning = replace(tuning, scale=jnp.full(self.cells, first_scale(start[0], rows)))
        centre = jnp.tile(jnp.pad(start, (0, self.columns - len(start)))[None], (self.cells, 1))
        return replace(self.empty(), centre=centre, tuning=tuning, whitening=stats.whitening)

    def solve(
        self, parts: Sequence[Remainder], pool: Pool | None, size: SampleSize, phase: Phase
    ) -> Outcome:
        """Adds the pool to the remainders. Sums that are exact at any centre need no more; the
        others are solved by `local_scoring`."""
        assert pool is not None
        if not (self.linear_cells or self.sufficient):
            return local_scoring(self, parts, pool, size, phase)
        stats, ones = parts[0].stats, [jnp.ones(self.cells)] * len(parts)
        for other in parts[1:]:
            # For its digits, a cell stays at the centre of a part that has rows there.
            own = parts[0].whole.total.occupied[:, None]
            stats = replace(stats, centre=jnp.where(own, stats.centre, other.stats.centre))
        stats = combine_remainders(self, parts, stats, ones)
        stats = stats.add(sum_rows(self, stats, pool, size, True).unpack())
        sums, converged = stats.sums, jnp.asarray(True)
        if self.linear_cells:
            # Each cell's own mean is the centre that loses the fewest digits.
            means = stats.centre + ratio(sums.score, sums.information[..., 0])
            return Outcome(stats.move_to(fill_between(means, sums.occupied)), converged, ones)
        # Only rows with offsets need a reference curve. A cell's first such row asks for a refit.
        allowance = jnp.where(sums.square != 0, jnp.finfo(sums.weight.dtype).max, 0)
        stats = stats.with_tuning(allowance=allowance, settled_score=self.by_stretch(sums.score))
        outcome = Outcome(stats, converged, ones)
        if self.equation.absorbs_offsets or not pool.offsets:
            return outcome
        return rarely(
            largest(sums.square != 0),
            lambda: local_scoring(self, parts, pool, size, phase),
            outcome,
        )

    def recentre(self, stats: Statistics, size: SampleSize, estimate: Estimate) -> Statistics:
        """Moves each cell's centre toward the fitted curve, by a step of limited length."""
        if self.linear_cells or (self.sufficient and self.equation.absorbs_offsets):
            return stats
        near, fit, width = estimate.near, estimate.profile, jnp.ones(())
        if self.equation.scaled:
            width = _SCALES_IN_A_WIDTH * near.tuning.scale[:, None]
        most = _LONGEST_STEP * self.equation.trust_radius(near.centre, width)
        step = jnp.nan_to_num(fit.step).clip(-most, most)
        common = fit.common_step.clip(-jnp.min(most), jnp.min(most))
        step = step.at[:, self.partition.common].set(common[None])
        return replace(stats, centre=fill_between(near.centre + step, near.sums.occupied))

    def estimate(
        self, stats: Statistics, size: SampleSize, derivative: int, bandwidth: Any
    ) -> Estimate:
        return cell_reading.estimate(self, stats, size, derivative, bandwidth)

    def predict(
        self, stats: Statistics, size: SampleSize, estimate: Estimate, query: Query
    ) -> Curve:
        return cell_reading.predict(self, size, estimate, query)

    def labels(self, names: list[str]) -> list[str]:
        return [label_components(["intercept", *names], self)[k] for k in self.partition.common]

    def coefficients(
        self, stats: Statistics, size: SampleSize, estimate: Estimate, robust: bool
    ) -> Linear:
        return cell_reading.coefficients(self, stats, estimate)

    def check(self, stats: Statistics, size: SampleSize, estimate: Estimate) -> Check:
        return cell_reading.check(self, stats, size, estimate)

    def describe(self, stats: Statistics, size: SampleSize, estimate: Estimate) -> dict[str, Array]:
        """Returns the dispersion about the fitted curve, and the bandwidth, the cells' width and
        the range, in x's units."""
        sums, tuning = estimate.sums, stats.tuning
        sums = sums.move(jnp.where(sums.occupied[:, None], estimate.profile.step, 0))
        return {
            "dispersion": ratio(sums.meat[:, 0, 0].sum(), sums.information[:, 0, 0].sum())
            / size.fade,
            "bandwidth": estimate.bandwidth * tuning.width,
            "cell_width": tuning.width,
            "domain": jnp.stack([tuning.low, tuning.high]),
        }


def _regrid(stats: Statistics, cells: dict[str, Array]) -> Statistics:
    """Adds the old cells up in wider or shifted ones, which `cells` gives as fields of the
    tuning."""
    old, new, sums, count = (
        stats.tuning,
        stats.with_tuning(**cells).tuning,
        stats.sums,
        len(stats.centre),
    )
    shrink, each = old.width / new.width, jnp.arange(count)
    edge = (old.origin - new.origin) / new.width + shrink * each
    cell = jnp.floor(edge + shrink / 2).clip(0, count - 1)
    index = cell.astype(jnp.int32)
    sums = replace(sums, position=shrink * sums.position + (edge - cell) * sums.weight)

    # Each new cell takes the centre of one of its old cells, or else of the nearest.
    source = jax.ops.segment_min(jnp.where(sums.occupied, each, count), index, count)
    nearest = old.locate(new.origin + new.width * (each + 0.5)).clip(0, count - 1).astype(jnp.int32)
    centre = stats.centre[jnp.where(source < count, source, nearest)]
    step = centre[index] - stats.centre
    audit = stats.audit and stats.audit.move(lax.stop_gradient(step))
    audit = jax.tree.map(lambda leaf: jax.ops.segment_sum(leaf, index, count), audit)
    tuning = replace(new, scale=jax.tree.map(lambda scale: scale[nearest], old.scale))
    moved = stats.with_sums(sums.move(step).by_cell(index, count))
    return replace(moved, centre=centre, tuning=tuning, audit=audit)
