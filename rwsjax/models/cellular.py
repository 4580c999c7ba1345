"""Sums kept for each narrow cell of x. `binned` and `semiparametric` smooth them when read.

A cell's coefficients are those of [1, z] for each component of θ. Its centre lies on a
reference curve, which is fitted again as the rows grow.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.chunks import sum_in_chunks
from ..core.equation import row_terms
from ..core.findings import FEW_ROWS
from ..core.frame import Frame
from ..core.linalg import diagonal
from ..core.model import Memory, Model, Phase
from ..core.reductions import largest, total
from ..core.rows import Rows
from ..core.scale import first_scale, log_residuals
from ..core.sums import Ledger, Size, Sums, add, move
from ..core.tables import join_table, layout_of, split_table, stack_few
from ..core.tree import blank, pytree, ratio, static, widen
from ..smoothing.lattice import Span
from ..smoothing.likelihood import exact_sums
from ..smoothing.pooling import per_row

CURVE_COMPLEXITY = 20
"""The degrees of freedom of a typical curve, for the equations whose width needs them."""

_STRETCHES = 16
_TOLERATED = 0.25
"""A refit is due when reading would err by this many standard errors in some stretch of x."""

_DENSEST = 1.5
"""The cap on a quantile's J, in units of U's deviation over the scale. Normal noise has 0.4."""


def _by_cell(terms: Sums, index: Array, cells: int) -> Sums:
    """Each term's sum in each cell, by one scatter."""
    table = join_table(list(terms.values()))
    table = jax.ops.segment_sum(table, index, cells, mode="promise_in_bounds")
    return split_table(table, layout_of(terms))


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
        return (1 + self.features) * self.equation.size

    @property
    def exact(self) -> bool:
        """Whether the sums are the same at any reference curve."""
        return self.equation.linear and self.columns == 1

    @property
    def sufficient(self) -> bool:
        """Whether each cell keeps sufficient statistics.

        Rows with an offset that those cannot carry still go into the linearised sums.
        """
        return self.equation.sufficient and self.columns == 1

    @property
    def patience(self) -> float:
        return 0.5 if self.exact or self.sufficient else 0.2

    @property
    def chunk(self) -> int:
        return max(64, 16384 // self.columns**2)

    def empty(self) -> Memory:
        cells, columns = self.cells, self.columns
        sums = {k: blank(cells) for k in ("weight", "weight_squared", "position")}
        sums |= {k: blank(cells, columns, columns) for k in ("information", "meat")}
        sums["score"] = blank(cells, columns)
        setup = {k: blank() for k in ("origin", "width", "low", "high", "pressure")}
        if columns == 1:
            sums |= {"cross": blank(cells), "square": blank(cells)}
        if self.sufficient:
            sums |= {"statistics": blank(cells, 2), "products": blank(cells, 3)}
        if self.equation.scaled:
            sums["spread"] = blank(cells)
            setup |= {"scale": blank(cells), "rows": blank(), "least_scale": blank()}
        if not self.exact:
            setup |= {"allowance": blank(cells), "bandwidth": blank()}
            setup["settled_score"] = blank(_STRETCHES, columns)
        return Memory(
            centre=blank(cells, columns),
            ledger=Ledger.of(sums),
            frame=Frame.none(self.features),
            setup=setup,
            audit=self.new_audit((cells,), columns),
        )

    def begin(self, sample: Rows, size: Size, frame: Frame) -> Memory:
        memory = self.empty()
        start = self.equation.start(sample).reshape(self.equation.size)
        if self.domain is None:
            span = Span.of(jax.lax.stop_gradient(sample))
            origin, width = span.lattice(self.cells)
        else:
            span = Span(*jnp.asarray([*self.domain, 0.0]))
            origin, width = span.low, (span.high - span.low) / self.cells
        setup = memory.setup | span._asdict() | {"origin": origin, "width": width}
        if self.equation.scaled:
            setup["scale"] = jnp.full(self.cells, first_scale(start[0], sample))
        centre = jnp.tile(jnp.pad(start, (0, self.columns - len(start)))[None], (self.cells, 1))
        return replace(memory, centre=centre, frame=frame, setup=setup)

    def span(self, memory: Memory) -> Span:
        return Span(*(memory.setup[name] for name in Span._fields))

    def locate(self, memory: Memory, x: Array) -> Array:
        """x in units of one cell, from the first one's left edge."""
        return (x - memory.setup["origin"]) * ratio(1.0, memory.setup["width"])

    def places(self, sums: Sums) -> Array:
        """The mean x of each cell's rows."""
        return jnp.arange(self.cells) + ratio(sums["position"], sums["weight"], 0.5).clip(0, 1)

    def unit_places(self, memory: Memory, rows: Rows) -> list[Array]:
        return [self.locate(memory, rows.place) / self.cells]

    def occupied(self, sums: Sums) -> Array:
        return sums["weight"] > 0

    def _cell(self, memory: Memory, rows: Rows) -> tuple[Array, Array]:
        """Each row's cell, and its place there."""
        place = jnp.where(rows.live, self.locate(memory, rows.place), 0)
        cell = jnp.floor(place).clip(0, self.cells - 1)
        return cell.astype(jnp.int32), place - cell

    def rows_behind(self, memory: Memory, size: Size, bandwidth: Array) -> Array:
        """The rows that a typical curve would need to be as noisy as one at this bandwidth.

        U must be smooth over the estimate's own noise, or every refit moves rows across its bend.
        """
        span = self.span(memory)
        windows = ratio(self.locate(memory, span.high) - self.locate(memory, span.low), bandwidth)
        return size.final / jnp.maximum(2 * jax.lax.stop_gradient(windows) / CURVE_COMPLEXITY, 1)

    def widths(self, memory: Memory, scale: Array) -> tuple[Array, Array | None]:
        """The widths for U and, if it differs, for J."""
        given = (scale, memory.setup["rows"], CURVE_COMPLEXITY + self.features)
        broad = self.equation.broadened(*given) if self.equation.spiky else None
        return self.equation.width(*given), broad

    def fitted(self, memory: Memory, rows: Rows) -> tuple[Array, Array, Array | None]:
        index, _ = self._cell(memory, rows)
        theta = memory.centre.at[index].get(mode="promise_in_bounds")
        if self.features:
            design = memory.frame.design(rows.z, len(rows))
            theta = jnp.sum(design[..., None] * theta.reshape(*design.shape, -1), 1)
        if not self.equation.scaled:
            return theta, jnp.ones(()), None
        return theta, *self.widths(memory, memory.setup["scale"][index])

    def _linearised_terms(self, memory: Memory, rows: Rows, index: Array) -> Sums:
        w, own, terms = rows.weight, rows.own_weight, {}
        theta, width, broad = self.fitted(memory, rows)
        if self.equation.scaled:
            terms["spread"] = w * log_residuals(theta[:, 0], rows, memory.setup["scale"][index])
        score, slope = row_terms(self.equation, theta, rows, width, broad)
        design = memory.frame.design(rows.z, len(rows))
        score = (design[..., None] * score[:, None]).reshape(len(rows), -1)
        terms["score"] = w[:, None] * score
        terms["meat"] = terms["score"][..., None] * (own[:, None] * score)[:, None]
        if not self.exact:
            terms["information"] = jnp.einsum("n,np,nab,nq->npaqb", w, design, slope, design)
        if self.columns == 1 and not (self.exact and rows.plain):
            terms["cross"] = terms["score"][:, 0] * own * slope[:, 0, 0]
        if self.columns == 1 and not self.exact:
            terms["square"] = w * own * slope[:, 0, 0] ** 2
        return terms

    def _exact_terms(self, rows: Rows) -> Sums:
        absorbed = rows.offset is not None and self.equation.absorbs_offsets
        s, e = self.equation.statistics(rows.y, rows.offset if absorbed else 0.0)  # type: ignore[arg-type]
        s, e, squared = (
            jnp.where(rows.live, s, 0),
            jnp.where(rows.live, e, 0),
            rows.weight * rows.own_weight,
        )
        return {
            "statistics": stack_few([rows.weight * s, rows.weight * e], 1),
            "products": stack_few([squared * s * s, squared * s * e, squared * e * e], 1),
        }

    def sums(self, memory: Memory, rows: Rows, size: Size) -> Sums:
        def add_up(rows: Rows) -> Sums:
            index, place = self._cell(memory, rows)
            terms = {"weight": rows.weight, "position": rows.weight * place}
            if not rows.plain:
                terms["weight_squared"] = rows.weight * rows.own_weight
            if not self.sufficient:
                terms |= self._linearised_terms(memory, rows, index)
            elif rows.offset is None or self.equation.absorbs_offsets:
                terms |= self._exact_terms(rows)
            else:
                terms |= self._exact_terms(rows.keep(rows.offset == 0))
                terms |= self._linearised_terms(memory, rows.keep(rows.offset != 0), index)
            return _by_cell(terms, index, self.cells)

        sums = sum_in_chunks(add_up, rows, self.chunk)
        # The columns left out above repeat others.
        sums.setdefault("weight_squared", sums["weight"])
        if self.exact:
            sums |= {"information": sums["weight"], "square": sums["weight_squared"]}
            sums.setdefault("cross", sums["score"])
        return {name: values.reshape(memory.ledger[name].shape) for name, values in sums.items()}

    def linearised(self, sums: Sums, centre: Array) -> Sums:
        """With the statistics' exact sums at the centre added to the linearised ones."""
        if not self.sufficient:
            return sums
        return add(
            sums, exact_sums(self.equation, sums["statistics"], sums["products"], centre[:, 0])
        )

    def levelled(self, sums: Sums, memory: Memory, size: Size) -> Sums:
        """With less weight where J is far above what the mean scale of the residuals implies.

        Rows that tie have a huge J, and a linear fit would follow them from far away, as a true
        quantile would not.
        """
        if self.equation.scaled and self.columns == 1:
            # A few kept rows can take one cell's sum below what it could be.
            sums = sums | {k: jnp.maximum(sums[k], 0) for k in ("information", "meat")}
        if not self.equation.spiky:
            return sums
        fixed, scale = jax.lax.stop_gradient((sums, memory.setup["scale"]))
        weight, meat, information = fixed["weight"], fixed["meat"][:, 0, 0], fixed["information"]
        spread = jnp.sqrt(jnp.abs(ratio(total(meat), total(fixed["weight_squared"]))))
        most = _DENSEST * ratio(spread * total(weight), total(scale * weight))
        factor = ratio(most, jnp.maximum(per_row(information[:, 0, 0], weight), most), 1.0)
        powers = {"score": 1, "information": 1, "meat": 2, "cross": 2, "square": 2}
        return sums | {
            k: sums[k] * widen(factor**p, sums[k].ndim) for k, p in powers.items() if k in sums
        }

    def advance(self, memory: Memory, rows: Rows, size: Size) -> Memory:
        setup = memory.setup
        if self.domain is None:
            setup = setup | self.span(memory).covering(rows).relieved(rows)._asdict()
        ledger = memory.ledger.add(self.sums(memory, rows, size))
        return replace(memory, ledger=ledger, setup=setup)

    def strain(self, memory: Memory, size: Size) -> Array:
        sums = jax.lax.stop_gradient(memory.ledger.sums)
        # A product with 0 passes an overflow on, as NaN.
        excess = 0 * total(diagonal(sums["meat"]))
        if self.sufficient:
            excess += 0 * total(sums["products"])
            excess += (sums["weight"] > memory.setup["allowance"]) & (sums["square"] != 0)
        elif not self.exact:
            excess += sums["weight"] > memory.setup["allowance"]
        strain = 2 * total(excess)
        if not self.exact:
            strain += self._pending_error(sums, memory.setup["settled_score"], size) / _TOLERATED
        if self.domain is None:
            low, high = (self.locate(memory, end) for end in self.span(memory)[:2])
            strain = jnp.where((low >= 0) & (high < self.cells), strain, jnp.inf)
        return strain

    def by_stretch(self, values: Array) -> Array:
        """Sums of each cell's vector over a few equal stretches of x."""
        padded = jnp.pad(values, ((0, -self.cells % _STRETCHES), (0, 0)))
        return padded.reshape(_STRETCHES, -1, values.shape[1]).sum(1)

    def _pending_error(self, sums: Sums, settled: Array, size: Size) -> Array:
        """What a linear step would miss, in standard errors, for the rows since the last refit."""
        parts = [sums["score"], diagonal(sums["information"]), diagonal(sums["meat"])]
        stretches = self.by_stretch(jnp.concatenate([*parts, sums["weight"][:, None]], 1))
        score, information, meat, weight = jnp.split(stretches, self.columns * np.arange(1, 4), 1)
        deviation = jnp.sqrt(jnp.abs(meat) + self.equation.saturates * size.mean_weight**2)
        rows = weight / size.mean_weight
        reach = jnp.abs(information) if self.equation.linked else deviation * jnp.sqrt(rows)
        error = ratio((score - settled) ** 2, 2 * deviation * reach)
        return largest(jnp.where(rows >= FEW_ROWS, error, 0).ravel())

    def admit(
        self, memories: list[Memory], rows: Rows, new: Array, phase: Phase
    ) -> tuple[list[Memory], Rows]:
        """The memories on cells that cover them all and the rows, and the rows without strays."""
        if self.domain is not None:
            return memories, rows
        span = self.span(memories[0])
        for other in map(self.span, memories[1:]):
            span = Span(
                jnp.minimum(span.low, other.low), jnp.maximum(span.high, other.high), span.pressure
            )
        span, _ = span.admitting(rows.keep(new))
        inside = (rows.place >= span.low) & (rows.place <= span.high)
        return [self._on_lattice(memory, span) for memory in memories], rows.keep(inside)

    def _on_lattice(self, memory: Memory, span: Span) -> Memory:
        """The memory's cells, added up on the lattice of the span."""
        origin, width = span.lattice(self.cells)
        shrink, cells = memory.setup["width"] / width, jnp.arange(self.cells)
        edge = (memory.setup["origin"] - origin) / width + shrink * cells
        cell = jnp.floor(edge + shrink / 2).clip(0, self.cells - 1)
        index, sums = cell.astype(jnp.int32), dict(memory.ledger.sums)
        sums["position"] = shrink * sums["position"] + (edge - cell) * sums["weight"]

        # Each new cell takes the centre of one of its old cells, or else of the nearest.
        source = jax.ops.segment_min(
            jnp.where(sums["weight"] > 0, cells, self.cells), index, self.cells
        )
        nearest = self.locate(memory, origin + width * (cells + 0.5))
        nearest = nearest.clip(0, self.cells - 1).astype(jnp.int32)
        centre = memory.centre[jnp.where(source < self.cells, source, nearest)]
        step = centre[index] - memory.centre
        setup = memory.setup | span._asdict() | {"origin": origin, "width": width}
        if self.equation.scaled:
            setup["scale"] = setup["scale"][nearest]
        audit = jax.tree.map(
            lambda leaf: jax.ops.segment_sum(leaf, index, self.cells),
            memory.audit and memory.audit.move(jax.lax.stop_gradient(step)),
        )
        ledger = Ledger.of(_by_cell(move(sums, step), index, self.cells))
        return replace(memory, centre=centre, ledger=ledger, setup=setup, audit=audit)
