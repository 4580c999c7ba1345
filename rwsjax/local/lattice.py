"""Cells that follow the range of x.

Their width is a power of two and their edges are multiples of it, so any coarser cell is a
union of finer ones: the range can grow, and two ranges can merge, with nothing split.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.floats import negligible
from ..backend.xla.control import repeat
from ..backend.xla.reductions import extremes
from ..rows.rows import Rows

_NEAR = 4
"""A row within this many times the range's length of its ends extends the range."""

_STRAY_SHARE, _STRAY_RUN = 0.01, 8
"""An isolated far-off x is a stray, and is left out. If such values keep coming, until they exceed
this share of the rows by this many, the range grows to take them in."""

_FEW_ROWS, ROWS_FOR_A_STRAY = 5, 50
"""From the first number of rows on, the first range leaves out one row at each end, and one more
for every fifty rows."""

GROWTHS = 3
"""How often one batch may extend the range, each time from the last."""


class Span(NamedTuple):
    """The range of x. A formula's is on the host, and holds NumPy's numbers."""

    low: Any
    high: Any
    pressure: Any
    """By how many the recent strays exceed their allowed share."""

    @staticmethod
    def of(rows: Rows) -> "Span":
        """Returns the range of the bulk of the first rows, which their strays cannot stretch."""
        count, x = rows.count, jnp.where(rows.live, rows.place, jnp.inf)
        ordered = jnp.sort(x, stable=False)
        trim = jnp.where(count >= _FEW_ROWS, 1 + count // ROWS_FOR_A_STRAY, 0)
        return Span(ordered[trim], ordered[count - 1 - trim], jnp.zeros(()))

    def cover(self, rows: Rows) -> "Span":
        """Returns the range that covers these rows too, none of which is a stray."""
        low, high = extremes(rows.place, rows.live)
        grown = Span(jnp.minimum(self.low, low), jnp.maximum(self.high, high), self.pressure)
        return grown.count_strays(0, rows.count.astype(low.dtype))

    def count_strays(self, strays: Any, rows: Any) -> "Span":
        """Returns the span after a batch of `rows` rows, `strays` of which were left out.

        Its `pressure` is the running excess of strays over 1% of the rows, and never falls below 0.
        """
        excess = self.pressure + strays - _STRAY_SHARE * rows
        return self._replace(pressure=excess * (excess > 0))

    def extend(self, x: Any, live: Any, rows: Any) -> "Span":
        """Extends the range once, to the live values of x that are near it. If the stream has
        moved, it also takes in the far ones. `rows` is the size of their batch."""
        xp: Any = np if isinstance(x, np.ndarray) else jnp
        distance, near = xp.maximum(self.low - x, x - self.high), _NEAR * (self.high - self.low)
        far = live & (distance > near)
        count = far.sum(dtype=x.dtype)
        typical = xp.exp(xp.log(xp.where(far, distance, 1)).sum() / xp.maximum(count, 1))
        moved = ((self.count_strays(count, rows).pressure > _STRAY_RUN) | (near == 0)) & (count > 0)
        taken = live & (distance <= xp.where(moved, 2 * _NEAR * typical, near))
        low = xp.minimum(self.low, xp.where(taken, x, np.inf).min(initial=np.inf))
        high = xp.maximum(self.high, xp.where(taken, x, -np.inf).max(initial=-np.inf))
        return Span(low, high, xp.where(moved, 0, self.pressure))

    def admit(self, rows: Rows) -> "Span":
        """Returns the range that covers all of these rows but the strays."""
        x, count = rows.place, rows.count.astype(rows.place.dtype)
        span = repeat(lambda _, span: span.extend(x, rows.live, count), self, GROWTHS)
        return span.count_strays(rows.keep((x < span.low) | (x > span.high)).count, count)

    def lattice(self, cells: int) -> tuple[Array, Array]:
        """Returns the origin and the width of the finest cells that cover the span, centred on
        it."""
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
