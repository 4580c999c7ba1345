"""Sums kept for each narrow cell of x. `binned` and `semiparametric` smooth them when read.

A cell's coefficients are those of [1, z] for each component of θ. Its centre lies on a
reference curve, which is fitted again as the rows grow.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...data.chunks import sum_in_chunks
from ...data.rows import Rows
from ...estimation.equation import CURVE_COMPLEXITY, row_terms, with_offset
from ...estimation.findings import FEW_ROWS
from ...estimation.model import GROWTH_BETWEEN_REFITS, GROWTH_WHILE_FRAGILE, Model
from ...estimation.sample_size import SampleSize
from ...estimation.scale import first_scale, log_residuals
from ...estimation.statistics import Statistics, Tuning
from ...estimation.sums import Compensated
from ...estimation.whitening import Whitening
from ...numerics.floats import blank, ratio
from ...numerics.linalg import add_diagonal, diagonal
from ...numerics.trees import optional, pytree, static
from ...numerics.xla.reductions import largest, total
from ...numerics.xla.stacks import stack_few
from ...numerics.xla.stages import stage
from ...smoothing.cell_sums import CellSums, ScalarCellSums
from ...smoothing.lattice import Span
from .regridding import on_common_cells

_STRETCHES = 16
"""The pending step is judged over so many equal parts of the range."""
_TOLERATED = 0.25
"""A refit is due when reading would err by this many standard errors in some stretch of x."""
_CHUNK_NUMBERS, _LEAST_CHUNK = 16384, 64
"""A chunk's matrices hold about so many numbers, to stay in the processor's cache."""


@pytree
class CellTuning(Tuning):
    origin: Array
    """The first cell's left edge."""
    width: Array
    low: Array
    high: Array
    pressure: Array
    allowance: Array = optional()
    """The weight that each cell may reach before the curve is fitted again."""
    bandwidth: Array = optional()
    """That of the last refit."""
    settled_score: Array = optional()
    """Each stretch's score then."""

    @property
    def span(self) -> Span:
        return Span(self.low, self.high, self.pressure)

    def locate(self, x: Array) -> Array:
        """x in units of one cell, from the first one's left edge."""
        return (x - self.origin) * ratio(1.0, self.width)


@pytree
class Cellular(Model):
    domain: tuple[float, float] | None = static()
    cells: int = static()

    replicates = 2  # a window adds up many cells' squares

    @property
    def domains(self) -> tuple[tuple[float, float] | None]:
        return (self.domain,)

    @property
    def columns(self) -> int:
        return (1 + self.features) * self.equation.dimension

    @property
    def exact(self) -> bool:
        return self.linear_cells or self.sufficient

    @property
    def linear_cells(self) -> bool:
        """Whether the linearised sums are the same at any reference curve."""
        return self.equation.linear and self.columns == 1

    @property
    def sufficient(self) -> bool:
        """Whether each cell keeps sufficient statistics.

        Rows with an offset that those cannot carry still go into the linearised sums.
        """
        return self.equation.sufficient and self.columns == 1

    @property
    def refit_share(self) -> float:
        return GROWTH_BETWEEN_REFITS if self.exact else GROWTH_WHILE_FRAGILE

    @property
    def chunk(self) -> int:
        return max(_LEAST_CHUNK, _CHUNK_NUMBERS // self.columns**2)

    def empty(self) -> Statistics:
        cells, columns = self.cells, self.columns
        each, matrix, one = blank(cells), blank(cells, columns, columns), blank()
        sums: Any = ScalarCellSums(cross=each, square=each) if columns == 1 else CellSums()
        sums = replace(sums, weight=each, weight_squared=each, position=each)
        sums = replace(sums, score=blank(cells, columns), information=matrix, meat=matrix)
        tuning = CellTuning(origin=one, width=one, low=one, high=one, pressure=one)
        if self.sufficient:
            sums = replace(sums, sufficient=blank(cells, 2), products=blank(cells, 3))
        if self.equation.scaled:
            sums = replace(sums, log_residuals=each)
            tuning = replace(tuning, scale=each, rows=one, least_scale=one)
        if not self.linear_cells:
            settled = blank(_STRETCHES, columns)
            tuning = replace(tuning, allowance=each, bandwidth=one, settled_score=settled)
        return Statistics(
            centre=blank(cells, columns),
            running=Compensated.of(sums),
            whitening=Whitening.none(self.features),
            tuning=tuning,
            audit=self.new_audit((cells,), columns),
        )

    def begin(self, rows: Rows, size: SampleSize, whitening: Whitening) -> tuple[Array, Any]:
        start = self.equation.start(rows).reshape(self.equation.dimension)
        if self.domain is None:
            # `admit` lays the cells.
            tuning = replace(self.empty().tuning, **Span.of(lax.stop_gradient(rows))._asdict())
        else:
            low, high = jnp.asarray(self.domain)
            width = (high - low) / self.cells
            tuning = replace(self.empty().tuning, origin=low, width=width, low=low, high=high)
        if self.equation.scaled:
            tuning = replace(tuning, scale=jnp.full(self.cells, first_scale(start[0], rows)))
        centre = jnp.pad(start, (0, self.columns - len(start)))
        return jnp.tile(centre[None], (self.cells, 1)), tuning

    def unit_places(self, stats: Statistics, rows: Rows) -> list[Array]:
        return [stats.tuning.locate(rows.place) / self.cells]

    def cell_of(self, stats: Statistics, rows: Rows) -> tuple[Array, Array]:
        """Each row's cell, and its place there."""
        place = jnp.where(rows.live, stats.tuning.locate(rows.place), 0)
        cell = jnp.floor(place).clip(0, self.cells - 1)
        return cell.astype(jnp.int32), place - cell

    def widths(self, stats: Statistics, scale: Array) -> tuple[Array, Array | None]:
        """The widths for U and, if it differs, for J."""
        given = (scale, stats.tuning.rows, CURVE_COMPLEXITY + self.features)
        broad = self.equation.broadened(*given) if self.equation.spiky else None
        return self.equation.width(*given), broad

    def fitted(self, stats: Statistics, rows: Rows) -> tuple[Array, Array, Array | None]:
        index, _ = self.cell_of(stats, rows)
        theta = stats.centre.at[index].get(mode="promise_in_bounds")
        if self.features:
            design = stats.whitening.design(rows.z, len(rows))
            theta = jnp.sum(design[..., None] * theta.reshape(*design.shape, -1), 1)
        if not self.equation.scaled:
            return theta, jnp.ones(()), None
        return theta, *self.widths(stats, stats.tuning.scale[index])

    def _linearised_terms(self, terms: Any, stats: Statistics, rows: Rows, index: Array) -> Any:
        w, own = rows.weight, rows.own_weight
        theta, width, broad = self.fitted(stats, rows)
        score, slope = row_terms(self.equation, theta, rows, width, broad)
        if (expected := self.equation.expected_slope(with_offset(theta, rows))) is not None:
            slope = add_diagonal(jnp.zeros_like(slope), expected)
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

    def _exact_terms(self, terms: Any, rows: Rows) -> Any:
        absorbed = rows.offset is not None and self.equation.absorbs_offsets
        s, e = self.equation.statistics(rows.y, rows.offset if absorbed else 0.0)  # type: ignore[arg-type]
        s, e = jnp.where(rows.live, s, 0), jnp.where(rows.live, e, 0)
        squared = rows.weight * rows.own_weight
        return replace(
            terms,
            sufficient=stack_few([rows.weight * s, rows.weight * e], 1),
            products=stack_few([squared * s * s, squared * s * e, squared * e * e], 1),
        )

    @stage
    def sums(self, stats: Statistics, rows: Rows, size: SampleSize) -> Any:
        def add_up(rows: Rows) -> CellSums:
            index, place = self.cell_of(stats, rows)
            squared = None if rows.plain else rows.weight * rows.own_weight
            terms = stats.sums.only(
                weight=rows.weight, weight_squared=squared, position=rows.weight * place
            )
            if not self.sufficient:
                terms = self._linearised_terms(terms, stats, rows, index)
            elif rows.offset is None or self.equation.absorbs_offsets:
                terms = self._exact_terms(terms, rows)
            else:
                terms = self._exact_terms(terms, rows.keep(rows.offset == 0))
                terms = self._linearised_terms(terms, stats, rows.keep(rows.offset != 0), index)
            return terms.by_cell(index, self.cells)

        # Sums that would repeat others were left out of the scatter.
        sums: Any = sum_in_chunks(add_up, rows, self.chunk)
        if rows.plain:
            sums = replace(sums, weight_squared=sums.weight)
        if not self.linear_cells:
            return sums
        sums = replace(sums, information=sums.weight[:, None, None], square=sums.weight_squared)
        return replace(sums, cross=sums.score[:, 0]) if rows.plain else sums

    def accumulate(self, stats: Statistics, rows: Rows, size: SampleSize) -> Statistics:
        more = self.sums(stats, rows, size)
        if self.domain is None:
            stats = stats.tuned(**stats.tuning.span.covering(rows).relieved(rows)._asdict())
        return stats.add(more)

    def pending_step(self, stats: Statistics, size: SampleSize) -> Array:
        sums, tuning = lax.stop_gradient((stats.sums, stats.tuning))
        squares = total(diagonal(sums.meat)) + (total(sums.products) if self.sufficient else 0)
        urgent, pending = ~jnp.isfinite(squares), jnp.zeros(())
        if not self.linear_cells:
            linearised = (sums.square != 0) if self.sufficient else True
            urgent |= (sums.weight > tuning.allowance) & linearised
            pending = self._pending_error(sums, tuning.settled_score, size) / _TOLERATED
        urgent = largest(urgent)
        if self.domain is None:
            urgent |= ~(
                (tuning.locate(tuning.low) >= 0) & (tuning.locate(tuning.high) < self.cells)
            )
        return jnp.where(urgent, jnp.inf, pending)

    def by_stretch(self, values: Array) -> Array:
        """Sums of each cell's vector over a few equal stretches of x."""
        padded = jnp.pad(values, ((0, -self.cells % _STRETCHES), (0, 0)))
        return padded.reshape(_STRETCHES, -1, values.shape[1]).sum(1)

    def _pending_error(self, sums: CellSums, settled: Array, size: SampleSize) -> Array:
        """What a linear step would miss, in standard errors, for the rows since the last refit."""
        parts = [sums.score, diagonal(sums.information), diagonal(sums.meat)]
        stretches = self.by_stretch(jnp.concatenate([*parts, sums.weight[:, None]], 1))
        score, information, meat, weight = jnp.split(stretches, self.columns * np.arange(1, 4), 1)
        deviation = jnp.sqrt(jnp.abs(meat) + self.equation.saturates * size.mean_weight**2)
        rows = weight / size.mean_weight
        radius = jnp.abs(information) if self.equation.linked else deviation * jnp.sqrt(rows)
        error = ratio((score - settled) ** 2, 2 * deviation * radius)
        return largest(jnp.where(rows >= FEW_ROWS, error, 0).ravel())

    def admit(
        self, parts: list[Statistics], rows: Rows, new: Array, fresh: Any
    ) -> tuple[list[Statistics], Rows]:
        return (parts, rows) if self.domain else on_common_cells(parts, rows, new, fresh)
