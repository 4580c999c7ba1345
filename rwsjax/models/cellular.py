"""Sums kept for each narrow cell of x. `binned` and `semiparametric` smooth them when read.

A cell's coefficients are those of [1, z] for each component of θ. Its centre lies on a
reference curve, which is fitted again as the rows grow.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from ..core.chunks import sum_in_chunks
from ..core.equation import row_terms
from ..core.frame import Frame
from ..core.linalg import diagonal
from ..core.model import Memory, Model
from ..core.reductions import total
from ..core.rows import Rows
from ..core.scale import first_scale, log_residuals, noting_rows
from ..core.sums import Ledger, Size, Sums, move, rebase
from ..core.tables import join_table, layout_of, split_table
from ..core.tree import blank, pytree, ratio, static
from ..smoothing.lattice import Span


def _by_cell(terms: Sums, index: Array, cells: int) -> Sums:
    """Each term's sum in each cell, by one scatter."""
    table = join_table(list(terms.values()))
    table = jax.ops.segment_sum(table, index, cells, mode="promise_in_bounds")
    return split_table(table, layout_of(terms))


@pytree
class Cellular(Model):
    domain: tuple[float, float] | None = static()
    cells: int = static()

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
    def patience(self) -> float:
        return 0.5 if self.exact else 0.2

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
        if self.equation.scaled:
            sums["spread"], setup["scale"], setup["rows"] = blank(cells), blank(cells), blank()
        if not self.exact:
            setup["allowance"] = blank(cells)
        frame = Frame.none(self.features)
        return Memory(
            centre=blank(cells, columns), ledger=Ledger.of(sums), frame=frame, setup=setup
        )

    def begin(self, sample: Rows, size: Size) -> Memory:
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
        return replace(memory, centre=centre, frame=Frame.of(sample, self.features), setup=setup)

    def span(self, memory: Memory) -> Span:
        return Span(*(memory.setup[name] for name in Span._fields))

    def locate(self, memory: Memory, x: Array) -> Array:
        """x in units of one cell, from the first one's left edge."""
        return (x - memory.setup["origin"]) * ratio(1.0, memory.setup["width"])

    def places(self, sums: Sums) -> Array:
        """The mean x of each cell's rows."""
        return jnp.arange(self.cells) + ratio(sums["position"], sums["weight"], 0.5).clip(0, 1)

    def row_sums(self, memory: Memory, rows: Rows) -> Sums:
        """The rows' sums about the centres."""
        ledger = memory.ledger

        def columns(rows: Rows) -> tuple[Array, Sums]:
            place = jnp.where(rows.live, self.locate(memory, rows.place), 0)
            cell = jnp.floor(place).clip(0, self.cells - 1)
            index, w = cell.astype(jnp.int32), rows.weight
            theta = memory.centre.at[index].get(mode="promise_in_bounds")
            design = memory.frame.design(rows.z, len(rows))
            if self.features:
                theta = jnp.sum(
                    design[..., None] * theta.reshape(len(rows), design.shape[1], -1), 1
                )
            terms = {"weight": w, "position": w * (place - cell)}
            width, broad = jnp.ones(()), None
            if self.equation.scaled:
                scale = memory.setup["scale"][index]
                terms["spread"] = w * log_residuals(theta[:, 0], rows, scale)
                width = self.equation.width(scale, memory.setup["rows"], 20 + self.features)
                broad = self.equation.broadened(width, scale) if self.equation.spiky else None
            score, slope = row_terms(self.equation, theta, rows, width, broad)
            score = (design[..., None] * (w[:, None] * score)[:, None]).reshape(len(rows), -1)
            terms |= {"score": score, "meat": score[..., None] * score[:, None]}
            if not rows.plain:
                terms["weight_squared"] = w * w
            if not self.exact:
                terms["information"] = jnp.einsum("n,np,nab,nq->npaqb", w, design, slope, design)
            if self.columns == 1 and not (self.exact and rows.plain):
                terms["cross"] = score[:, 0] * w * slope[:, 0, 0]
            if self.columns == 1 and not self.exact:
                terms["square"] = (w * slope[:, 0, 0]) ** 2
            return index, terms

        def add_up(rows: Rows) -> Sums:
            index, terms = columns(rows)
            return _by_cell(terms, index, self.cells)

        sums = sum_in_chunks(add_up, rows, self.chunk)
        # The columns left out above repeat others.
        twins = {
            "weight_squared": "weight",
            "information": "weight",
            "cross": "score",
            "square": "weight_squared",
        }
        for name, twin in twins.items():
            sums.setdefault(name, sums[twin])
        return {name: sums[name].reshape(old.shape) for name, old in ledger.sums.items()}

    def advance(self, memory: Memory, rows: Rows, size: Size) -> Memory:
        setup = memory.setup
        if self.domain is None:
            setup = setup | self.span(memory).covering(rows).relieved(rows)._asdict()
        return replace(memory, ledger=memory.ledger.add(self.row_sums(memory, rows)), setup=setup)

    def strain(self, memory: Memory, size: Size) -> Array:
        sums = jax.lax.stop_gradient(memory.ledger.sums)
        # A product with 0 passes an overflow on, as NaN.
        excess = 0 * total(diagonal(sums["meat"]))
        if not self.exact:
            excess += sums["weight"] > memory.setup["allowance"]
        strain = 2 * total(excess)
        if self.domain is None:
            low, high = (self.locate(memory, end) for end in self.span(memory)[:2])
            strain = jnp.where((low >= 0) & (high < self.cells), strain, jnp.inf)
        return strain

    def admit(self, memory: Memory, rows: Rows, size: Size) -> tuple[Memory, Rows]:
        """The memory on cells that cover the rows, and the rows without their strays."""
        memory = replace(memory, setup=noting_rows(memory.setup, size))
        if self.domain is not None:
            return memory, rows
        span, rows = self.span(memory).admitting(rows)
        return self._pooled([memory], span), rows

    def _pooled(self, memories: list[Memory], span: Span) -> Memory:
        """The memories' cells, added up on the lattice of the span."""
        first = memories[0]
        origin, width = first.setup["origin"], first.setup["width"]
        if self.domain is None:
            origin, width = span.lattice(self.cells)
        parts = []
        for memory in memories:
            shrink = memory.setup["width"] / width
            edge = (memory.setup["origin"] - origin) / width + shrink * jnp.arange(self.cells)
            cell = jnp.floor(edge + shrink / 2).clip(0, self.cells - 1)
            sums = dict(memory.ledger.sums)
            sums["position"] = shrink * sums["position"] + (edge - cell) * sums["weight"]
            parts.append((cell.astype(jnp.int32), memory.centre, sums))
        index, centres, sums = jax.tree.map(lambda *a: jnp.concatenate(a), *parts)

        # Each new cell takes the centre of one of its old cells, or else of the nearest.
        source = jnp.where(sums["weight"] > 0, jnp.arange(len(index)), len(index))
        source = jax.ops.segment_min(source, index, self.cells)
        nearest = self.locate(first, origin + width * (jnp.arange(self.cells) + 0.5))
        nearest = nearest.clip(0, self.cells - 1).astype(jnp.int32)
        centre = centres[jnp.where(source < len(index), source, nearest)]
        pooled = _by_cell(move(sums, centre[index] - centres), index, self.cells)
        setup = first.setup | span._asdict() | {"origin": origin, "width": width}
        if self.equation.scaled:
            setup["scale"] = setup["scale"][nearest]
        return replace(first, centre=centre, ledger=Ledger.of(pooled), setup=setup)

    def combine(self, larger: Memory, smaller: Memory, size: Size) -> Memory:
        if self.features:
            eye = jnp.eye(self.equation.size)
            forward = jnp.kron(smaller.frame.change_to(larger.frame), eye)
            back = jnp.kron(larger.frame.change_to(smaller.frame), eye)
            ledger = Ledger.of(rebase(smaller.ledger.sums, forward))
            smaller = replace(smaller, centre=smaller.centre @ back.T, ledger=ledger)
        a, b = self.span(larger), self.span(smaller)
        span = Span(jnp.minimum(a.low, b.low), jnp.maximum(a.high, b.high), a.pressure)
        both = self._pooled([larger, smaller], span)
        if not self.exact:
            both.setup["allowance"] = jnp.zeros(self.cells)
        return both
