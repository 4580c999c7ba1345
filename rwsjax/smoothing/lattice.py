"""Cells that follow the range of x.

Their width is a power of two and their edges are multiples of it, so any coarser cell is a
union of finer ones: the range can grow, and two ranges can merge, with nothing split.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..data.rows import Rows
from ..numerics.floats import negligible, ratio
from ..numerics.xla.control import repeat
from ..numerics.xla.reductions import extremes, totals

NEAR = 4
"""A row within this many ranges of the range extends it."""
STRAY_SHARE = 0.01
STRAY_RUN = 8
"""Rows further out are strays, until they exceed `STRAY_SHARE` of the rows by this many."""
_FEW_ROWS = 5
ROWS_FOR_A_STRAY = 50
"""The first range leaves out a row at each end, given so many, and one more for each so many."""
GROWTHS = 3
"""How often one batch may extend the range, each time from the last."""


class Span(NamedTuple):
    """The range of x, and the recent excess of strays."""

    low: Array
    high: Array
    pressure: Array

    @staticmethod
    def of(sample: Rows) -> "Span":
        """The bulk of a sample, which its strays cannot stretch."""
        count = sample.count
        ordered = jnp.sort(jnp.where(sample.live, sample.place, jnp.inf))
        trim = jnp.where(count >= _FEW_ROWS, 1 + count // ROWS_FOR_A_STRAY, 0)
        return Span(ordered[trim], ordered[count - 1 - trim], jnp.zeros(()))

    def covering(self, rows: Rows) -> "Span":
        low, high = extremes(rows.place, rows.live)
        return Span(jnp.minimum(self.low, low), jnp.maximum(self.high, high), self.pressure)

    def relieved(self, rows: Rows, strays: Array | int = 0) -> "Span":
        pressure = self.pressure + strays - STRAY_SHARE * rows.count.astype(self.pressure.dtype)
        return self._replace(pressure=jnp.maximum(pressure, 0))

    def admitting(self, rows: Rows) -> tuple["Span", Rows]:
        """The span that covers all rows but the strays, and those rows."""
        x = lax.stop_gradient(rows.place)

        def grow(_: int, span: Span) -> Span:
            distance = jnp.maximum(span.low - x, x - span.high)
            near = NEAR * (span.high - span.low)
            far = rows.live & (distance > near)
            logs, count = totals(jnp.log2(jnp.where(far, distance, 1)), far.astype(x.dtype))
            typical = jnp.exp2(ratio(logs, count))
            moved = (span.relieved(rows, count).pressure > STRAY_RUN) | (near == 0)
            reach = jnp.where(moved & (count > 0), 2 * NEAR * typical, near)
            span = span._replace(pressure=jnp.where(moved, 0, span.pressure))
            return span.covering(rows.keep(distance <= reach))

        span = repeat(grow, self, GROWTHS)
        kept = rows.keep((x >= span.low) & (x <= span.high))
        return span.relieved(rows, (rows.count - kept.count).astype(x.dtype)), kept

    def lattice(self, cells: int) -> tuple[Array, Array]:
        """The origin and width of the finest cells that cover the span, centred on it."""
        resolution = jnp.finfo(self.low.dtype).eps * jnp.maximum(
            jnp.abs(self.low), jnp.abs(self.high)
        )
        least = jnp.maximum(resolution, negligible())
        width = _power_of_two_above(jnp.maximum((self.high - self.low) / (cells - 2), least))
        first, last = jnp.floor(self.low / width), jnp.floor(self.high / width)
        return (first - (cells - 1 - (last - first)) // 2) * width, width


def _power_of_two_above(value: Array) -> Array:
    info = jnp.finfo(value.dtype)
    bits = lax.bitcast_convert_type(value, jnp.dtype(f"int{info.bits}"))
    return 2 * lax.bitcast_convert_type(bits >> info.nmant << info.nmant, value.dtype)
