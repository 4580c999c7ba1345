"""Which rows are worth keeping.

    importance = weight × leverage × (1 + |U|/mean|U| + |J|/mean|J| + 4|Jd|/mean|Jd|)

Leverage gives each coefficient, and each stretch of x, its share of the sample. The terms in U
and J favour rare events, the thin side of a quantile, and rows near the fit. d is how far the
row's θ has moved lately: where it is still unsettled, as at the front of a sorted stream, the
sums will need most correction. The 1 keeps some of the rows that matter only later.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..data.rows import Rows
from ..numerics.floats import blank, ratio
from ..numerics.linalg import diagonal, dot
from ..numerics.trees import pytree
from ..numerics.xla.stages import stage
from .equation import row_terms
from .model import Model
from .sample import threshold
from .statistics import Statistics

_BINS = 32
"""Leverage in x comes from a histogram: about one bin for each degree of freedom of a curve."""

_UNSETTLED = 4
"""The weight of the term in d. On the flights in date order, it cuts a spline's error fourfold."""


@pytree
class Importance:
    """What the stream looked like when the sample was last thinned.

    A row's chance is its importance over `threshold`, which is 0 while there is room for all.
    """

    threshold: Array
    typical: Array
    """The means of each component's |U|, |J| and |Jd|."""
    histogram: Array
    """The weight in each bin of each x, over all the weight; a single bin if there is no x."""

    @staticmethod
    def none(model: Model) -> "Importance":
        size, bins = model.equation.dimension, (model.curves, _BINS) if model.curves else (1, 1)
        return Importance(threshold=blank(), typical=blank(3 * size), histogram=blank(*bins))

    @staticmethod
    @stage(static=("wanted",))
    def tuned(
        model: Model, stats: Statistics, pool: Rows, wanted: int
    ) -> tuple["Importance", Array]:
        """The rule that keeps about `wanted` of the pool, and its chances for those rows."""
        model, stats, pool = lax.stop_gradient((model, stats, pool))
        sizes, bins, _ = traits = _traits(model, stats, pool)
        share = ratio(pool.weight, pool.total)
        counted = [jax.ops.segment_sum(share, own, _BINS) for own in bins]
        rule = Importance(
            threshold=jnp.zeros(()),
            typical=share @ sizes,
            histogram=jnp.stack(counted) if counted else jnp.ones((1, 1)),
        )
        importance = rule._of(pool, *traits)
        rule = replace(rule, threshold=threshold(importance, wanted))
        return rule, rule._chance(importance)

    def chance(self, model: Model, stats: Statistics, rows: Rows) -> Array:
        model, stats, rows = lax.stop_gradient((model, stats, rows))
        return self._chance(self._of(rows, *_traits(model, stats, rows)))

    def faded(self, factor: Array) -> "Importance":
        return replace(self, threshold=lax.stop_gradient(self.threshold * factor))

    def _of(self, rows: Rows, sizes: Array, bins: list[Array], leverage: Array) -> Array:
        for shares, own in zip(self.histogram, bins, strict=False):
            leverage += 1 / (shares[own] + jnp.finfo(shares.dtype).eps)
        components = len(self.typical) // 3
        factors = ratio(np.repeat([1.0, 1.0, _UNSETTLED], components) / components, self.typical)
        importance = rows.weight * leverage * (1 + dot(sizes, factors[None]))
        return jnp.nan_to_num(importance, posinf=jnp.finfo(importance.dtype).max / 1e8)

    def _chance(self, importance: Array) -> Array:
        return jnp.minimum(ratio(importance, self.threshold, 1.0), 1)


def _traits(model: Model, stats: Statistics, rows: Rows) -> tuple[Array, list[Array], Array]:
    """Each row's |U|, |J| and |Jd|, its bins of x, and its other leverage."""
    theta, width, broad = model.fitted(stats, rows)
    score, slope = row_terms(model.equation, theta, rows, width, broad)
    places = model.unit_places(stats, rows)
    bins = [(_BINS * place).clip(0, _BINS - 1).astype(jnp.int32) for place in places]
    motion = jnp.zeros_like(stats.centre) if stats.audit is None else stats.audit.motion
    moved = jnp.broadcast_to(model.fitted(replace(stats, centre=motion), rows)[0], score.shape)
    sizes = jnp.abs(jnp.concatenate([score, diagonal(slope), diagonal(slope) * moved], 1))
    return jnp.where(rows.live[:, None], sizes, 0), bins, model.leverage(stats, rows)
