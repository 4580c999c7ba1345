"""The binned model: its refits, its curve, and its constructor."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...data.arguments import interval, whole
from ...data.rows import Rows
from ...engine.state import constructor
from ...estimation.answers import Curve, Jet, Query
from ...estimation.design import RIDGE_PRIOR
from ...estimation.equation import Equation
from ...estimation.model import Model, Outcome, Phase, Remainder
from ...estimation.remainder import gathered
from ...estimation.sample_size import SampleSize
from ...estimation.solution import with_pseudo_event
from ...estimation.statistics import Statistics
from ...numerics.floats import ratio, real
from ...numerics.trees import pytree
from ...numerics.xla.control import rarely
from ...numerics.xla.reductions import count, largest
from ...numerics.xla.stages import stage
from ...smoothing.likelihood import at_the_local_fit
from ...smoothing.local import fill_between, nodes_near
from ...smoothing.schedules import as_argument, as_schedule
from ...smoothing.widening import in_a_gap, widened
from ...smoothing.windows import MAX_DEGREE, derivative_units, is_supported, roughness
from ..options import check_equation, common
from .approximation import cell_approximation
from .scoring import local_scoring
from .smoother import FEW_CELLS, Estimate, Smoother

_POINTS_AT_ONCE = 2048
"""More are read in turn, to bound the memory."""
_MARGIN = 1 / 20
"""The curve is read up to a bandwidth beyond the rows, but at most this share of their range."""
_SCALES_IN_A_WIDTH = 3
"""About Huber's corner, over the geometric mean of the absolute residuals."""
_LONGEST_STEP = 2
"""A rewind moves the curve by at most so many trust radii."""
_BARS = 64
"""The rows' density is shown with about the detail of a histogram of so many."""

_FEW_VALUES = 1024
"""A range with fewer floating-point values than this is barely resolved."""

_COARSE = (
    "The bandwidth is within two cells, so the cells limit the fit. Raise cells=, narrow "
    "domain=, or transform a skewed x (by its logarithm, say)."
)
_BLURRED = (
    "The floating-point type barely resolves the range of x. Subtract a fixed origin from x, "
    'or call jax.config.update("jax_enable_x64", True) at start-up.'
)


@pytree
class Binned(Smoother):
    name = "binned"
    smooths_when_read = True

    def arguments(self) -> dict[str, Any]:
        names = ("domain", "degree", "cells", "warmup", "keep")
        return {name: getattr(self, name) for name in names} | {
            "bandwidth": as_argument(self.schedule)
        }

    def sizes(self) -> dict[str, int]:
        return {"cells": self.cells} | super().sizes()

    def refit(
        self, parts: Sequence[Remainder], rows: Rows | None, size: SampleSize, phase: Phase
    ) -> Outcome:
        assert rows is not None
        if not self.exact:
            return local_scoring(self, parts, rows, size, phase)
        trusts: Any = [np.ones(self.cells, real())] * len(parts)
        lead = parts[0].stats if len(parts) == 1 else _at_own_centres(parts)
        stats = rarely(~phase.complete, lambda: gathered(self, parts, lead, trusts), lead)
        stats, linearised = self._with_exact(stats, self.sums(stats, rows, size))
        outcome = Outcome(stats, np.True_, trusts)
        # Only rows with offsets need a reference curve.
        if self.linear_cells or self.equation.absorbs_offsets or not phase.shifted:
            return outcome
        return rarely(linearised, lambda: local_scoring(self, parts, rows, size, phase), outcome)

    @stage(light=True)
    def _with_exact(self, stats: Statistics, more: Any) -> tuple[Statistics, Array]:
        """With more sums, and whether any cell has linearised ones."""
        stats = stats.add(more)
        sums = stats.sums
        if self.linear_cells:
            # Each cell's own mean is the centre that loses the fewest digits.
            means = stats.centre + ratio(sums.score, sums.information[..., 0])
            return stats.move_to(fill_between(means, sums.occupied)), jnp.asarray(False)
        # The first row with an offset in a cell asks for another refit.
        allowance = jnp.where(sums.square != 0, jnp.finfo(sums.weight.dtype).max, 0)
        settled = lax.stop_gradient(self.by_stretch(sums.score))
        return stats.tuned(allowance=allowance, settled_score=settled), largest(sums.square != 0)

    def recentred(self, stats: Statistics, size: SampleSize) -> Statistics:
        if self.linear_cells or (self.sufficient and self.equation.absorbs_offsets):
            return stats
        return replace(stats, centre=self._toward(self.estimate(stats, size)))

    @stage(light=True)
    def _toward(self, estimate: Estimate) -> Array:
        near, fit, width = estimate.near, estimate.profile, jnp.ones(())
        if self.equation.scaled:
            width = _SCALES_IN_A_WIDTH * near.tuning.scale[:, None]
        most = _LONGEST_STEP * self.equation.trust_radius(near.centre, width)
        step = jnp.nan_to_num(fit.step).clip(-most, most)
        common = fit.common_step.clip(-jnp.min(most), jnp.min(most))
        step = step.at[:, self.partition.common].set(common[None])
        return fill_between(near.centre + step, near.sums.occupied)

    def is_approximate(self, stats: Statistics) -> bool:
        if self.sufficient:
            return bool(np.any(np.asarray(stats.sums.square)))
        return super().is_approximate(stats)

    def approximation(self, stats: Statistics, size: SampleSize, estimate: Any) -> Array:
        return cell_approximation(self, stats, size, estimate)

    def curve(self, stats: Statistics, size: SampleSize, estimate: Any, query: Query) -> Curve:
        (stats, sums, bandwidth, fit), order, tuning = estimate, query.derivative, stats.tuning
        automatic = self.schedule is None and query.automatic
        degree = self.degree_for(order, automatic)
        meat = sums.move(jnp.where(sums.occupied[:, None], fit.step, 0)).meat
        sums = replace(stats.sums if self.sufficient else sums, meat=meat)
        cells, level = self.cells_of(sums, stats.centre)

        def read(at: Array, own: Array, design: Array) -> tuple[Jet, Jet, Array, Array]:
            wide = own[None] if automatic else None
            nodes = nodes_near(cells, at[None], bandwidth, exact=True, widened=wide)
            if self.sufficient:
                nodes, _ = at_the_local_fit(
                    self.equation, nodes, level[0], degree, size.mean_weight, RIDGE_PRIOR
                )
            local = nodes.moments(degree + 2)
            units = derivative_units(own * tuning.width, order + 1)
            jets, kept = [], []
            for used in (degree, degree + 2):
                coefficients, inverse = local.fit(used)
                covariance = local.covariance(used, inverse)[0]
                jet, known = self.partition.jet(
                    fit, level, coefficients[0], covariance, design, order
                )
                jets.append(
                    Jet(jet.value * units[None], jet.covariance * jnp.outer(units, units)[None])
                )
                kept.append((known & inverse.kept[0, order * len(level)], inverse))
            known, inverse = kept[0]
            jet, corrected = with_pseudo_event(
                self.equation, jets[0], jets[1], inverse.matrix[0, 0, 0], size
            )
            rows = ratio(local.weight[0], local.weight_squared[0]) * local.weight[0]
            df = jnp.minimum(rows, size.effective - self.partition.common.size)
            df -= inverse.kept.sum() / len(level)
            known &= is_supported(local.weight[0] / size.mean_weight, df, degree)
            return jet, corrected, known, df

        at, design = tuning.locate(query.x), stats.whitening.design(query.z, query.points)
        own = widened(cells, at, bandwidth) if automatic else jnp.full(len(at), bandwidth)
        if query.points <= _POINTS_AT_ONCE:
            jet, corrected, known, df = jax.vmap(read)(at, own, design)
        else:
            jet, corrected, known, df = lax.map(
                lambda a: read(*a), (at, own, design), batch_size=_POINTS_AT_ONCE
            )

        low, high = tuning.locate(tuning.low), tuning.locate(tuning.high)
        margin = jnp.maximum(jnp.minimum(bandwidth, _MARGIN * (high - low)), 1)
        known &= ((at >= low - margin) & (at <= high + margin))[:, None]
        if automatic:
            known &= ~((own > bandwidth) & in_a_gap(cells, at, own))[:, None]
        # The standardised error turns faster near each end, by about one radian a degree.
        length = roughness(degree + 2, order) * (high - low) / bandwidth + degree + 2
        return Curve(jet, corrected, known, df, length, self.concerns(stats, bandwidth))

    def dispersion(self, stats: Statistics, size: SampleSize, estimate: Any) -> Array:
        sums = estimate.sums
        sums = sums.move(jnp.where(sums.occupied[:, None], estimate.profile.step, 0))
        return ratio(sums.meat[:, 0, 0].sum(), sums.information[:, 0, 0].sum()) / size.fade

    def density(self, stats: Statistics, curve: int) -> tuple[np.ndarray, np.ndarray]:
        origin, width, weight = jax.device_get(
            (stats.tuning.origin, stats.tuning.width, stats.sums.weight)
        )
        window = np.ones(max(self.cells // _BARS, 1))
        return origin + width * (np.arange(self.cells) + 0.5), np.convolve(weight, window, "same")

    def concerns(self, stats: Statistics, bandwidth: Array) -> dict[str, Array]:
        span = stats.tuning.span
        rounding = jnp.finfo(span.low.dtype).eps * jnp.maximum(
            jnp.abs(span.low), jnp.abs(span.high)
        )
        return {
            _COARSE: (bandwidth < FEW_CELLS) & (count(stats.sums.occupied)[0] > 1),
            _BLURRED: (span.high > span.low) & (span.high - span.low < _FEW_VALUES * rounding),
        }

    def smoothing(self, stats: Statistics, size: SampleSize, estimate: Any) -> dict[str, Array]:
        tuning = stats.tuning
        return {
            "bandwidth": estimate.bandwidth * tuning.width,
            "cell_width": tuning.width,
            "domain": jnp.stack([tuning.low, tuning.high]),
        }


@stage
def _at_own_centres(parts: Sequence[Remainder]) -> Statistics:
    """For its digits, a cell stays at the centre of a part that has rows there."""
    lead, other = parts
    own = lead.whole.occupied[:, None]
    return replace(lead.stats, centre=jnp.where(own, lead.stats.centre, other.stats.centre))


@constructor
def binned(
    equation: Equation,
    *,
    domain: Any = None,
    bandwidth: Any = "auto",
    degree: int = 1,
    cells: int = 1024,
    warmup: int | None = None,
    keep: int | None = None,
) -> Model:
    """The empty state of a curve θ = α(x) that is smoothed when it is read.

    Each row adds to one narrow cell of x. `predict` runs a Gaussian local polynomial over
    the cells, so the bandwidth suits the rows seen so far and can be changed at any time.

    Args:
        equation: one of `rwsjax.equations`.
        domain: (low, high). By default the range is learned, and grows with the data.
        bandwidth: a number; a function of the rows seen so far; or "auto", cross-validated
            at each reading and widened where rows are few.
        degree: of the local polynomial, from 0 to 3.
        cells: how many there are. A learned range occupies at least half of them.
        warmup, keep: as for `parametric`. The GLMs, like the mean, keep no rows by default:
            their cells are exact, except under an offset in `binomial`, `negative_binomial`
            or `gamma_shape`.

    >>> x = np.linspace(0, 1, 500)
    >>> state = rws.update(rws.binned(rws.equations.mean()), rws.Batch(x=x, y=2 * x))
    >>> print(f"{rws.predict(state, [0.25], bandwidth=0.1).value[0]:.3f}")
    0.500
    """
    return Binned(
        **common(equation, 0, warmup, keep, sums_suffice=check_equation(equation).sufficient),
        domain=None if domain is None else interval(domain),
        cells=whole("cells", cells, 16),
        degree=whole("degree", degree, 0, MAX_DEGREE),
        schedule=as_schedule(bandwidth),
    )
