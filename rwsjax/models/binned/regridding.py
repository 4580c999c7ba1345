"""Cells that follow a learned range: wider ones, for more rows or for two states together."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...data.rows import Rows
from ...estimation.statistics import Statistics
from ...numerics.xla.control import rarely
from ...numerics.xla.stages import fetched, stage
from ...smoothing.lattice import Span


def on_common_cells(
    parts: list[Statistics], rows: Rows, new: Array, fresh: Any
) -> tuple[list[Statistics], Rows]:
    """The parts on cells that cover them all and the rows, and the rows without strays.

    A driver. Parts that are `fresh` have nothing to carry over.
    """
    tunings = [part.tuning for part in parts]
    laid, moved, weight, share = _covering(tunings, rows, new, len(parts[0].centre))

    def carried(part: Statistics, moved: Any) -> Statistics:
        return rarely(moved & ~fresh, lambda: _regridded(part, laid), part.tuned(**laid))

    return list(map(carried, parts, fetched(moved))), replace(rows, weight=weight, share=share)


@stage(static=("cells",))
def _covering(
    tunings: list[Any], rows: Rows, new: Array, cells: int
) -> tuple[dict[str, Array], list[Array], Array, Array]:
    """The range and the cells; whether each part's differ; and the rows' weights and shares."""
    span = tunings[0].span
    for other in tunings[1:]:
        span = Span(
            jnp.minimum(span.low, other.low), jnp.maximum(span.high, other.high), span.pressure
        )
    span, _ = span.admitting(rows.keep(new))
    origin, width = span.lattice(cells)
    moved = [(own.origin != origin) | (own.width != width) for own in tunings]
    used = rows.keep((rows.place >= span.low) & (rows.place <= span.high))
    return span._asdict() | {"origin": origin, "width": width}, moved, used.weight, used.share


@stage
def _regridded(stats: Statistics, laid: dict[str, Array]) -> Statistics:
    """With the old cells added up in the new ones."""
    old, new, sums, count = stats.tuning, stats.tuned(**laid).tuning, stats.sums, len(stats.centre)
    shrink, cells = old.width / new.width, jnp.arange(count)
    edge = (old.origin - new.origin) / new.width + shrink * cells
    cell = jnp.floor(edge + shrink / 2).clip(0, count - 1)
    index = cell.astype(jnp.int32)
    sums = replace(sums, position=shrink * sums.position + (edge - cell) * sums.weight)

    # Each new cell takes the centre of one of its old cells, or else of the nearest.
    source = jax.ops.segment_min(jnp.where(sums.occupied, cells, count), index, count)
    nearest = (
        old.locate(new.origin + new.width * (cells + 0.5)).clip(0, count - 1).astype(jnp.int32)
    )
    centre = stats.centre[jnp.where(source < count, source, nearest)]
    step = centre[index] - stats.centre
    audit = jax.tree.map(
        lambda leaf: jax.ops.segment_sum(leaf, index, count),
        stats.audit and stats.audit.move(lax.stop_gradient(step)),
    )
    tuning = replace(new, scale=jax.tree.map(lambda scale: scale[nearest], old.scale))
    moved = stats.with_sums(sums.move(step).by_cell(index, count))
    return replace(moved, centre=centre, tuning=tuning, audit=audit)
