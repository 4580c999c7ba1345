"""The renewable rule, the paper's (1.4), for layouts in which θ is a design times coefficients.

`rounds.py` solves it at a refit, and `pending.py` adds the rows that come in between.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
from jax import Array

from ..backend import newton
from ..backend.arrays import xp
from ..backend.floats import blank, blank_like, by_precision, ratio
from ..backend.linalg import (
    add_diagonal,
    apply,
    diagonal,
    held_fixed,
    invert,
    invert_positive,
    with_ridge,
)
from ..backend.packing import Packed, pack
from ..backend.reductions import every, largest, total, weigh
from ..backend.trees import optional, pytree, replace, static
from ..equations.base import row_terms
from ..equations.scale import first_scale, widths
from ..rows.rows import Rows
from .audit import Audit
from .checks import Evidence
from .layout import Layout, Statistics, Tuning, by_component, sum_rows
from .pool import Pool
from .sums import RegressionSums, Running, SampleSize, Sums
from .whitening import Whitening

Pull = Callable[[Array], Array]


RIDGE_PRIOR = 0.05
"""The information, in rows, that ties the centre to the start for equations that saturate.

Separated rows would send the centre to infinity, where they carry no information and are lost.
The prior moves only the centre: the score keeps the remainder, and reading undoes it.
"""

_SLACK_PRIOR = {"single": 1e-4, "double": 1e-7}
"""The ridge prior while every row is kept: the least that leaves separated rows a root."""

_WIDEST_COLUMN = 2
"""The prior counts a column as at most this wide, or one outlying row would stiffen all of it."""

_LEAST_NOISE = 0.03
"""An exact fit has no variance to be measured against, so this share of a row's |U| stands in."""

_FIRST_RADIUS = 2
"""Newton's first step is at most this many trust radii."""

_FIRST_STIFFNESS = 1 / 200
"""The penalty before REML has any sums to go by, as a share of the first rows' information."""


def renewable_rule(past: Sums, new: Sums, step: Array) -> newton.Balance:
    """Evaluates the paper's (1.4) at θ = c + step, where c is the centre of the past rows' sums:

        u − J·(θ − c) + Σ U(θ; new rows) = 0

    In the paper, c is the last estimate, at which u is 0. Here u keeps whatever the last solve
    left, so c may lag behind. `new` holds the new rows' sums at θ.
    """
    return newton.Balance(
        value=past.score - apply(past.information, step) + new.score,
        slope=past.information + new.information,
        variance=diagonal(past.meat + new.meat),
    )


@pytree
class RegressionTuning(Tuning):
    start: Array = optional()
    """A constant θ near the root."""
    noise: Array = optional()
    """The mean |U| there."""
    sensitivity: Array = optional()
    """The matrix that turns the pending score into the pending step divided by its tolerance."""
    penalty: Array = optional()
    """penalties × components, for rows of weight 1, as REML last chose them."""
    rarity: Array = optional()
    """Σw divided by `presence`, as of the last refit."""
    log_spread: Array = optional()
    """For a formula's quantile, the coefficients that give log(a row's scale / `scale`)."""
    to_ties: Array = optional()
    """For a formula's quantile, the step onto tied values of y, in widths."""
    unit: Array = optional()
    """A grid's first bandwidth."""
    constant: Array = optional()
    """The c of a grid's automatic bandwidth, c·n^(−1/5)."""
    latest: Array = optional()
    """A grid's bandwidth for its latest batch. A merge averages those of its parts."""
    beta: Array = optional()
    """The two-step method's coefficients."""

    def rebase(self, back: Array) -> Self:
        if self.log_spread is None:
            return self
        return replace(self, log_spread=back @ self.log_spread, to_ties=back @ self.to_ties)


class Coordinates(NamedTuple):
    """What the working coefficients of a regression mean."""

    extent: Array
    """The typical size of each coefficient's column."""
    start: Array
    """The coefficients that give the constant `tuning.start`."""


class Restraint(NamedTuple):
    """What holds a regression's coefficients, beside the data."""

    share: Array | float = 1.0
    """How much of the ridge prior each coefficient gets, if the equation saturates."""
    penalty: Array | None = None
    free: Array | None = None
    """If some columns overlap by design, which coefficients the solver may move."""


@pytree
class Regression(Layout):
    """A layout in which θ is a design times coefficients, and what the rule asks of it."""

    pull: Pull | None = static(default=None)

    @property
    def literal(self) -> bool:
        """Whether each batch is solved by the paper's rule exactly as written, with no prior."""
        return self.solves_each_batch

    @property
    def stores_more(self) -> bool:
        """Whether a refit needs one more pass at the root, for sums that Newton's method does not
        use, such as a quantile's broadened J."""
        return self.equation.spiky

    @property
    def ridge_prior(self) -> float:
        """See `RIDGE_PRIOR`."""
        return RIDGE_PRIOR

    @property
    def complexity(self) -> int:
        """Roughly the number of free coefficients, which sets a quantile's width."""
        raise NotImplementedError

    def to_user(self, stats: Statistics) -> Array:
        """Returns the matrix that takes the working columns' coefficients to the user's."""
        raise NotImplementedError

    def coordinates(self, stats: Statistics) -> Coordinates:
        """Returns the typical size of each coefficient's column, and the coefficients of the
        constant θ from which solving starts."""
        raise NotImplementedError

    def evidence(self, sums: Any, size: SampleSize) -> Evidence:
        """Returns the effective number of rows, one row's noise in units of θ, and ΣwJ."""
        raise NotImplementedError

    def residual_squares(self, sums: Any) -> Array:
        """Returns ΣwU² for least squares, at each site."""
        return sums.residual_squares[..., 0]

    def restraint(self, stats: Statistics, size: SampleSize, sums: Any) -> Restraint:
        """Returns what holds the coefficients beside the data."""
        raise NotImplementedError

    def choose_penalty(self, stats: Statistics, size: SampleSize, roughly: Any = None) -> Array:
        """Returns the strengths that suit the sums, if the tuning has any."""
        raise NotImplementedError


def blank_statistics(
    layout: Regression,
    columns: int,
    sums: RegressionSums,
    tuning: RegressionTuning,
    sites: tuple[int, ...] = (),
    scales: tuple[int, ...] = (),
) -> Statistics:
    """Completes a layout's own blank sums and tuning with the fields that every regression has.

    There is one regression at each of `sites`, and a scale of the residuals at each of `scales`.
    """
    equation = layout.equation
    each, length = blank(equation.dimension), columns * equation.dimension
    vector, matrix = blank(*sites, length), blank(*sites, length, length)
    sums = replace(sums, score=vector, information=matrix, meat=matrix, pending_score=vector)
    tuning = replace(tuning, start=each, noise=each, sensitivity=matrix)
    if equation.linear:
        sums = replace(sums, moved_squares=blank(*sites))
    if equation.scaled:
        sums = replace(sums, log_residuals=blank(*scales), log_residual_weight=blank(*scales))
        tuning = replace(tuning, scale=blank(*scales), rows=blank(), least_scale=blank())
    audit = Audit.none(sites, length, equation.dimension, layout.replicates if layout.keep else 0)
    return Statistics(
        centre=vector,
        running=Running.of(sums),
        whitening=Whitening.none(layout.features),
        tuning=tuning,
        audit=None if equation.linear else audit,
    )


def first_tuning(layout: Regression, rows: Rows, size: SampleSize) -> RegressionTuning:
    """Returns the tuning that a constant θ gives for the first rows."""
    equation, tuning = layout.equation, layout.empty().tuning
    start, width = equation.start(rows).reshape(equation.dimension), xp.ones(())
    if equation.scaled:
        scale = first_scale(start[0], rows)
        tuning = replace(tuning, scale=xp.full(tuning.scale.shape, scale))
        width = equation.width(scale, size.effective, layout.complexity)
    score, slope = xp.stop_gradient(row_terms(equation, start, rows, width))
    if tuning.penalty is not None:
        stiffness = _FIRST_STIFFNESS * xp.abs(total(diagonal(slope), 0))
        tuning = replace(tuning, penalty=xp.broadcast_to(stiffness, tuning.penalty.shape))
    return replace(tuning, start=start, noise=ratio(weigh(rows.weight, xp.abs(score)), rows.total))


@pytree
class Renewal:
    """The rule with a layout's penalty and prior, as a `newton.Problem`."""

    layout: Regression
    stats: Statistics
    """The past rows."""
    size: SampleSize
    pool: Pool | None = None
    exact: Any = False
    """Whether the prior is slack, since every row is kept."""
    settled: Packed[Any] | None = None
    """The sums of the pool's settled rows at the centre of `stats`, if they are known."""

    def sums(self, point: Array, stored: bool = False, *, reuse: bool = False) -> Any:
        """Returns the pool's sums with the coefficients at `point`, packed."""
        if self.pool is None:
            return pack(blank_like(self.stats.sums))
        stats, stored = replace(self.stats, centre=point), stored or not self.layout.stores_more
        if not reuse or self.settled is None:
            return sum_rows(self.layout, stats, self.pool, self.size, stored)
        # At the old centre, where Newton's method starts, only the new rows need a pass.
        known = every((point == self.stats.centre).ravel()) & (self.pool.settled > 0)
        since = xp.where(known, self.pool.settled, 0)
        sums = sum_rows(self.layout, stats, self.pool, self.size, stored, since).unpack()
        settled = self.settled.unpack()
        return pack(sums.combine(settled, lambda new, old: new + xp.where(known, old, 0)))

    def balance(self, point: Array, sums: Any) -> newton.Balance:
        """Returns the value and slope of the renewable rule at `point`, with the penalty and the
        prior added, and the variance of that value. `sums` are those of the pool's rows at
        `point`."""
        layout, past, new = self.layout, self.stats.sums, sums.unpack()
        step, jacobian = self.pull(point - self.stats.centre)
        value, slope, variance = renewable_rule(past, new, step)
        if jacobian is not None:
            slope = past.information @ jacobian + new.information
        value, slope, _ = self.restrain(point, value, slope, past + new)
        if not layout.literal:
            value = xp.where(layout.evidence(past + new, self.size).informed[..., None], value, 0)
        noise = self._each(self.stats.tuning.noise) * self.extent
        least = (_LEAST_NOISE * self.size.mean_weight * noise) ** 2
        return newton.Balance(value, slope, variance + least)

    def restrain(
        self, point: Array, value: Array, slope: Array, sums: Any
    ) -> tuple[Array, Array, Any]:
        """Adds the penalty and the prior to an equation and its slope, and holds the pinned
        coefficients still. The third result marks the free ones, if any is pinned."""
        layout = self.layout
        share, penalty, free = layout.restraint(self.stats, self.size, sums)
        if sums.tilt is not None:
            value = value + sums.tilt
        if penalty is not None:
            value, slope = value - penalty @ point, slope + penalty
        if layout.equation.saturates and not layout.literal:
            rows = share * xp.where(self.exact, by_precision(**_SLACK_PRIOR), layout.ridge_prior)
            ridge = rows * self.size.mean_weight * xp.minimum(self.extent, _WIDEST_COLUMN) ** 2
            value, slope = value - ridge * (point - self.fallback), add_diagonal(slope, ridge)
        if free is None:
            return value, slope, None
        return xp.where(free, value, 0), held_fixed(slope, free), free

    def pull(self, step: Array) -> tuple[Array, Array | None]:
        """Returns the paper's U₀(step) and its Jacobian. U₀ acts on the user's coefficients."""
        if self.layout.pull is None:
            return step, None
        to_user = by_component(self.layout.to_user(self.stats), self.layout)
        back, change = xp.linalg.inv(to_user), step @ to_user.T
        each = jax.vmap(self.layout.pull)
        value, slope = jax.jvp(each, (change.ravel(),), (xp.ones(change.size),))
        slope = xp.einsum("ij,...j,jk->...ik", back, slope.reshape(change.shape), to_user)
        return value.reshape(change.shape) @ back.T, slope

    @property
    def linear(self) -> bool:
        return self.layout.equation.linear and self.layout.pull is None

    @property
    def symmetric(self) -> bool:
        equation = self.layout.equation
        return (equation.minimises or equation.dimension == 1) and self.layout.pull is None

    @property
    def fallback(self) -> Array:
        return xp.broadcast_to(self.layout.coordinates(self.stats).start, self.stats.centre.shape)

    @property
    def extent(self) -> Array:
        return xp.stop_gradient(self.layout.coordinates(self.stats).extent)

    def _each(self, values: Array) -> Array:
        """Repeats one value for each component of θ, so that there is one for each coefficient."""
        return xp.tile(values, self.stats.centre.shape[-1] // self.layout.equation.dimension)

    @property
    def trust_radius(self) -> Array:
        """The equation's own, with a last axis that broadcasts over the components of θ."""
        layout, tuning, scale = self.layout, self.stats.tuning, None
        if layout.equation.scaled:
            by_site = self.stats.centre.ndim > 1
            scale = tuning.scale[..., None] if by_site else tuning.scale.min()[None]
        width, _ = widths(layout.equation, scale, tuning.rows, layout.complexity)
        radius = xp.atleast_1d(layout.equation.trust_radius(tuning.start, width))
        return radius[(None,) * (self.stats.centre.ndim - radius.ndim)]

    @property
    def radius(self) -> Array:
        return _FIRST_RADIUS * self.trust_radius.min(-1)

    def length(self, step: Array) -> Array:
        """Returns the largest change in θ that any one coefficient's step makes at a typical
        row."""
        return largest(xp.abs(step) * self.extent)

    def step(self, balance: newton.Balance, radius: Array | None) -> Array:
        """Returns Newton's step, slope⁻¹·value. For an equation with a scale it is damped toward
        the radius."""
        slope = balance.slope
        if self.layout.equation.scaled and radius is not None:
            # J rests on a few rows, so a ridge holds each coefficient's step to the radius. It
            # vanishes with the equation, so the last steps are Newton's (Levenberg-Marquardt).
            slope = add_diagonal(slope, xp.abs(balance.value) * self.extent / radius[..., None])
        return self.divide(slope, balance.value)

    def divide(self, slope: Array, value: Array | None) -> Array:
        """Returns slope⁻¹·value, or the inverse itself if there is no value."""
        equation, slope = self.layout.equation, with_ridge(slope)
        if equation.minimises and self.symmetric:
            return invert_positive(slope, value)
        inverse = invert(slope, tolerance=0, pivot=equation.needs_pivoting).matrix
        return inverse if value is None else apply(inverse, value)
