"""A bandwidth and a local polynomial over the cells, for refits and for readers alike."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...estimation.design import RIDGE_PRIOR
from ...estimation.sample_size import SampleSize
from ...estimation.statistics import Statistics
from ...numerics.floats import blank, ratio
from ...numerics.linalg import diagonal
from ...numerics.trees import pytree, static
from ...numerics.xla.control import rarely, repeat
from ...numerics.xla.reductions import largest, total
from ...numerics.xla.stages import fetched, stage
from ...smoothing.likelihood import at_the_local_fit, exact_sums, overall_level
from ...smoothing.local import Cells, nodes_near
from ...smoothing.pooling import per_row, steadied
from ...smoothing.profile import Partition, Profile
from ...smoothing.schedules import Schedule, evaluate
from ...smoothing.selection import risk, search, trimmed
from ...smoothing.widening import widened
from ...smoothing.windows import MAX_DEGREE
from .cells import Cellular

_GAMMA = 1.4
"""GCV's γ. Cross-validation now and then undersmooths badly; where it does not, this costs 1%."""
FEW_CELLS = 2
"""A bandwidth of fewer is limited by them."""
_ROUNDINGS = 100
"""The noise in y counts as at least so many roundings of the curve's level."""
_DENSEST = 1.5
"""The cap on a quantile's J, in units of U's deviation over the scale. Normal noise has 0.4."""
_OUTER_QUANTILE = 0.25
"""How far a quantile's J is drawn to its neighbours', since a window may have no row near it."""


class Estimate(NamedTuple):
    """The statistics about a curve near the fit, the sums that were smoothed, and the result."""

    near: Statistics
    sums: Any
    bandwidth: Array
    """In cells."""
    profile: Profile


@pytree
class Smoother(Cellular):
    degree: int = static()
    schedule: Schedule | None

    @property
    def partition(self) -> Partition:
        free = tuple(range(self.equation.dimension))
        return Partition(self.columns, free, self.equation.minimises)

    def linearised(self, sums: Any, centre: Array) -> Any:
        """With the sufficient statistics' exact sums at the centre added to the linearised ones."""
        return sums + exact_sums(self.equation, sums, centre[:, 0]) if self.sufficient else sums

    def levelled(self, sums: Any, stats: Statistics) -> Any:
        """With less weight where J is far above what the mean scale of the residuals implies.

        Rows that tie have a huge J, and a linear fit would follow them from far away, as a true
        quantile would not.
        """
        if self.equation.scaled and self.columns == 1:
            # A few kept rows can take one cell's sum below what it could be.
            sums = replace(sums, information=sums.information.clip(0), meat=sums.meat.clip(0))
        if not self.equation.spiky:
            return sums
        fixed, scale = lax.stop_gradient((sums, stats.tuning.scale))
        spread = jnp.sqrt(jnp.abs(ratio(total(fixed.meat[:, 0, 0]), total(fixed.weight_squared))))
        most = _DENSEST * ratio(spread * total(fixed.weight), total(scale * fixed.weight))
        density = per_row(fixed.information[:, 0, 0], fixed.weight)
        return sums.times(ratio(most, jnp.maximum(density, most), 1.0))

    def bandwidth(
        self, sums: Any, stats: Statistics, size: SampleSize, degree: int, given: Any, rough: Any
    ) -> Array:
        """In cells. A driver."""
        if given is None and self.schedule is None:
            return self._searched(sums, stats.centre, size, degree, np.bool_(rough))
        return self._in_cells(stats.tuning.width, size, given)

    @stage(light=True)
    def _in_cells(self, width: Array, size: SampleSize, given: Any) -> Array:
        if given is None and self.schedule is not None:
            given = evaluate(self.schedule, size.final)
        return jnp.where(given > 0, given, jnp.nan) * ratio(1.0, width, 1.0)

    @stage(static=("degree",))
    def _searched(
        self, sums: Any, centre: Array, size: SampleSize, degree: int, rough: Any
    ) -> Array:
        sums, centre, size = lax.stop_gradient((sums, centre, size))
        if self.equation.erratic:
            sums = steadied(sums, size.mean_weight).with_equal_slopes()
        evidence, level = self.partition.evidence(sums, centre)
        cells = evidence.cells
        rounding = (_ROUNDINGS * jnp.finfo(centre.dtype).eps * level) ** 2
        floor = rounding * ratio(jnp.abs(total(diagonal(cells.information), 0)), size.rows)
        risks = partial(risk, evidence, degree=degree, gamma=_GAMMA, counted=trimmed(cells))
        return search(risks, cells, floor, rough=rough)

    @stage(static=("degree", "widen"))
    def profile(
        self, sums: Any, centre: Array, bandwidth: Array, ridge: Array, degree: int, widen: bool
    ) -> Profile:
        """The fit at every cell. `ridge` is the prior's information, for saturating equations."""
        prior = ridge if self.equation.saturates else None
        return self.partition.fit(sums, centre, bandwidth, degree, prior, widen=widen)

    def degree_for(self, derivative: int, automatic: bool) -> int:
        if derivative > MAX_DEGREE:
            raise ValueError(
                f"derivative must be at most {MAX_DEGREE} for a {self.name} model; "
                f"got {derivative}."
            )
        return max(self.degree, derivative + (automatic and derivative > 0))

    def estimate(
        self, stats: Statistics, size: SampleSize, derivative: int = 0, bandwidth: Any = None
    ) -> Estimate:
        automatic = self.schedule is None and bandwidth is None
        degree = self.degree_for(derivative, automatic)

        def chosen(near: Statistics, sums: Any) -> Array:
            return self.bandwidth(sums, near, size, degree, bandwidth, False)

        def refine(_: Any, last: tuple[Array, Array]) -> tuple[Array, Array]:
            near, sums = self._about(stats, last[0])
            used = chosen(near, sums)
            return self._local_likelihood(near, stats.centre, size, used, degree, automatic), used

        if self.sufficient:
            # Sufficient statistics have no reference curve until they are read. Theirs is the
            # local likelihood at a first bandwidth, which is chosen about a constant.
            start = (self._first_curve(stats, size), blank())
            centre, used = repeat(refine, start, 1 + automatic)
            near, sums = self._about(stats, centre)
        else:
            near, (judged, sums) = stats, self._steadied(stats, size)
            used = chosen(near, judged)
        smoothed = partial(self.profile, sums, near.centre, used, blank(), degree, automatic)
        if not self.sufficient:
            return Estimate(near, sums, used, smoothed())
        # With no linearised rows, the reference curve is the fit already.
        there = Profile(blank(self.cells, 1), blank(self.cells), None, blank(0))
        linearised = (fetched(stats.sums.square) != 0).any()
        return Estimate(near, sums, used, rarely(linearised, smoothed, there))

    def _steadied(self, stats: Statistics, size: SampleSize) -> tuple[Any, Any]:
        """The sums to choose a bandwidth by, and those to smooth."""
        return self._robust_sums(stats, size) if self.equation.scaled else (stats.sums, stats.sums)

    @stage
    def _robust_sums(self, stats: Statistics, size: SampleSize) -> tuple[Any, Any]:
        sums = self.levelled(stats.sums, stats)
        outer = self.equation.spiky and self.columns == 1
        return sums, steadied(sums, size.mean_weight, _OUTER_QUANTILE) if outer else sums

    @stage(light=True)
    def _about(self, stats: Statistics, centre: Array) -> tuple[Statistics, Any]:
        sums = stats.sums.move(centre - stats.centre)
        return replace(stats.with_sums(sums), centre=centre), self.linearised(sums, centre)

    def _level(self, stats: Statistics, size: SampleSize) -> Array:
        return lax.stop_gradient(
            overall_level(self.equation, stats.sums.sufficient, size.effective)
        )

    @stage(light=True)
    def _first_curve(self, stats: Statistics, size: SampleSize) -> Array:
        return jnp.where(largest(stats.sums.square != 0), stats.centre, self._level(stats, size))

    @stage(static=("degree", "widen"))
    def _local_likelihood(
        self,
        near: Statistics,
        stored: Array,
        size: SampleSize,
        bandwidth: Array,
        degree: int,
        widen: bool,
    ) -> Array:
        """The curve at every cell; or the `stored` one, if no row has sufficient statistics."""
        cells, level = self.cells_of(near.sums, near.centre)
        own = widened(cells, cells.place, bandwidth) if widen else None
        nodes = nodes_near(cells, cells.place, bandwidth, exact=False, widened=own)
        _, fitted = at_the_local_fit(
            self.equation, nodes, level[0], degree, size.mean_weight, RIDGE_PRIOR
        )
        curve = jnp.where(near.sums.occupied, lax.stop_gradient(fitted), self._level(near, size))
        return jnp.where(largest(near.sums.sufficient[:, 1] > 0), curve[:, None], stored)

    def cells_of(self, sums: Any, centre: Array) -> tuple[Cells, Array]:
        cells, level = self.partition.cells(sums, centre)
        return cells._replace(sufficient=sums.sufficient if self.sufficient else None), level
