"""Which rows are worth keeping.

    importance = weight × leverage × (1 + |U|/mean|U| + |J|/mean|J| + 4|Jd|/mean|Jd|)

Leverage gives each coefficient, and each stretch of x, its share of the sample. The terms in U and
J favour rare events, the thin side of a quantile, and rows near the fit. d is how far the row's θ
has moved lately: where it is still unsettled, as at the front of a sorted stream, the sums will
need most correction. The 1 keeps some of the rows that matter only later.
"""

from functools import partial

import numpy as np
from jax import Array

from ..backend.arrays import xp
from ..backend.control import iterate
from ..backend.floats import blank, ratio
from ..backend.linalg import diagonal
from ..backend.reductions import dot, total, totals
from ..backend.trees import pytree, replace
from ..equations.base import row_terms
from ..rows.rows import Rows
from .chunks import map_chunks
from .layout import Layout, Statistics
from .pool import Pool

_BINS = 32
"""Leverage in x comes from a histogram, with about one bin for each of a curve's degrees of
freedom."""

_UNSETTLED = 4
"""The weight of the term in d, which matters most for a curve whose rows come in the order of x."""

_WATER_FILLING_STEPS = 8
"""Each step makes the rows above the threshold certain, and shares the rest of the room again."""


@pytree
class Importance:
    """The rule that gives a row its chance, as it was set when the sample was last thinned."""

    threshold: Array
    """A row's chance is its importance divided by this, which is 0 while there is room for all."""
    typical: Array
    """The means of each component's |U|, |J| and |Jd|."""
    histogram: Array
    """The share of the weight in each bin of each x. It has a single bin if there is no x."""

    @staticmethod
    def none(layout: Layout) -> "Importance":
        bins = (len(layout.domains), _BINS) if layout.domains else (1, 1)
        typical = blank(3 * layout.equation.dimension)
        return Importance(threshold=blank(), typical=typical, histogram=blank(*bins))

    @staticmethod
    def choose(
        layout: Layout, stats: Statistics, pool: Pool, wanted: Array
    ) -> tuple["Importance", Array]:
        """Returns the rule that keeps about `wanted` rows of the pool, and each row's chance of
        being kept under that rule."""
        layout, stats, pool, wanted = xp.stop_gradient((layout, stats, pool, wanted))
        weight, sizes, bins, _ = traits = map_chunks(
            partial(_row_traits, layout, stats), pool, layout.chunk
        )
        share = ratio(weight, total(weight))
        counted = [xp.segment_sum(share, own, _BINS) for own in bins]
        histogram = xp.stack(counted) if counted else xp.ones((1, 1))
        typical = xp.concatenate(totals(*(share[None] * size.T for size in sizes)))
        rule = Importance(threshold=xp.zeros(()), typical=typical, histogram=histogram)
        importance = rule._evaluate(*traits)
        rule = replace(rule, threshold=_find_threshold(importance, wanted))
        return rule, rule._as_chance(importance, weight)

    def chance(self, layout: Layout, stats: Statistics, rows: Rows) -> Array:
        """Returns each row's chance of being kept, which is 0 for a row that is left out."""
        rule, layout, stats, rows = xp.stop_gradient((self, layout, stats, rows))
        return rule._as_chance(rule._evaluate(*_row_traits(layout, stats, rows)), rows.weight)

    def _evaluate(
        self, weight: Array, sizes: list[Array], bins: list[Array], leverage: Array
    ) -> Array:
        """Returns each row's importance, from its `_row_traits`."""
        for shares, own in zip(self.histogram, bins, strict=False):
            leverage = leverage + 1 / (shares[own] + xp.finfo(shares.dtype).eps)
        components = len(self.typical) // 3
        factors = ratio(np.repeat([1.0, 1.0, _UNSETTLED], components) / components, self.typical)
        terms = map(dot, sizes, factors.reshape(3, 1, components))
        importance = weight * leverage * (1 + sum(terms))
        return xp.nan_to_num(importance, posinf=xp.finfo(importance.dtype).max / 1e8)

    def _as_chance(self, importance: Array, weight: Array) -> Array:
        return xp.where(weight > 0, xp.minimum(ratio(importance, self.threshold, 1.0), 1), 0)


def _row_traits(
    layout: Layout, stats: Statistics, rows: Rows
) -> tuple[Array, list[Array], list[Array], Array]:
    """Returns each row's weight; its |U|, |J| and |Jd|, for each component of θ; its bin of each x;
    and the part of its leverage that does not come from x."""
    theta, width, broad = layout.theta(stats, rows)
    score, slope = row_terms(layout.equation, theta, rows, width, broad)
    leverage, places = layout.leverage(stats, rows)
    bins = [(_BINS * place).clip(0, _BINS - 1).astype(xp.int32) for place in places]
    motion = xp.zeros_like(stats.centre) if stats.audit is None else stats.audit.motion
    moved = xp.broadcast_to(layout.theta(replace(stats, centre=motion), rows)[0], score.shape)
    terms = score, diagonal(slope), diagonal(slope) * moved
    sizes = [rows.only(xp.abs(term)) for term in terms]
    return rows.weight, sizes, bins, leverage


def _find_threshold(importance: Array, wanted: Array) -> Array:
    """Returns the t at which the chances min(importance/t, 1) add up to `wanted`, or just under."""

    def refill(_: int, last: tuple[Array, Array]) -> tuple[Array, Array]:
        level = last[0]
        certain = importance >= level
        rest, taken = totals(xp.where(certain, 0, importance), certain.astype(level.dtype))
        return xp.where(rest > 0, ratio(rest, wanted - taken, level), level), level

    start = xp.full((), xp.inf, importance.dtype), xp.zeros((), importance.dtype)
    return iterate(lambda _, last: last[0] != last[1], refill, start, _WATER_FILLING_STEPS)[0]
