"""From the sums of a `Basis` to a penalised fit, with independent or clustered rows."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.floats import ratio, real
from ..backend.linalg import (
    Inverse,
    add_diagonal,
    apply,
    diagonal,
    dot,
    held_fixed,
    invert,
    sandwich,
)
from ..backend.xla.reductions import total
from ..engine.solution import SPARE_ROWS, Solution
from ..engine.sums import RegressionSums, SampleSize
from ..equations.base import Equation
from .dispersion import (
    has_drift,
    is_counted,
    laplace_drift,
    pearson_dispersion,
    penalty_dispersions,
)
from .penalties import Penalties
from .reml import LEAST_SPARE, Diagonalised, reml

_MOST_LEVERAGE = 0.9
"""A cluster's residual is scaled up as if the fit had taken at most this share of its variance."""

_LEAST_DESIGN_EFFECT = 0.5
"""Clusters count as leaving a smooth at least this share of the noise of independent rows."""


_CANCELLED = 100
"""Eliminating a large term leaves rounding in proportion to the information that it takes. A pivot
is set against this many times that."""


class Eliminated(NamedTuple):
    """What a fit must know of a large term that has been taken out of its sums."""

    sums: RegressionSums
    """The sums with the effects held fixed."""
    edf: Array
    pearson: Array
    """See `pearson_dispersion`."""
    weighted: Array
    """The sum of J·θ·x over the rows, which `laplace_drift` needs."""
    weighted_within: Array
    """The same, with each level's shrunken mean taken off x."""


@dataclass
class PenalisedFit:
    """The stored linearisation, in the coordinates of the penalties' modes."""

    equation: Equation
    penalties: Penalties
    centre: Array
    sums: RegressionSums
    size: SampleSize
    unpinned: tuple[Array, Array]
    """Which coefficients are free among the modes, and among the design's own columns."""
    columns: Any
    """`Columns`, or a formula's `Padded` ones."""
    formula: bool
    """A formula's least squares takes weights for inverse variances, and its counts have the
    dispersions of `penalty_dispersions`. Otherwise the dispersion comes from the meat."""
    eliminated: Eliminated | None = None

    @property
    def whole(self) -> RegressionSums:
        """The sums with no large term eliminated."""
        return self.eliminated.sums if self.eliminated else self.sums

    @cached_property
    def free(self) -> Array:
        return jnp.where(self.penalties.rotated, *self.unpinned)

    @cached_property
    def information(self) -> Array:
        rotated = self.penalties.both_sides(self.sums.information)
        return jnp.where(self.free[:, None] & self.free[None], rotated, 0)

    @cached_property
    def diagonalised(self) -> Diagonalised:
        """The sums in the coordinates of the modes, with the pinned coefficients held at rest."""
        return Diagonalised(
            centre=self.penalties.to_modes(self.centre),
            score=jnp.where(self.free, self.penalties.to_modes(self.sums.score), 0),
            information=held_fixed(self.information, self.free),
            roughness=self.penalties.roughness,
            typical=self.penalties.typical(self.whole.information),
        )

    def choose(self, last: Array | None, roughly: Any) -> Array:
        """Returns the strengths that REML chooses. See `reml` for the arguments."""
        symmetric = self.equation.minimises and not self.equation.custom
        curved = has_drift(self.equation) and self.formula
        given = self.dispersions, self.drift if curved else None, last, roughly
        return reml(self.diagonalised, *given, symmetric=symmetric)

    def drift(self, inverse: Array, step: Array, strengths: Array) -> Array:
        """Returns `laplace_drift` for each random intercept, and 0 for the other penalties."""
        fit, random = self.diagonalised, self.columns.penalties.groups[0] >= 0
        value, each = fit.centre + step, (strengths * random)[:, None] * fit.roughness
        weighted = within = self.sums.information @ self.penalties.to_modes(value, back=True)
        if self.eliminated:
            weighted, within = self.eliminated.weighted, self.eliminated.weighted_within
        own, change = diagonal(self.whole.information), -(each * value[None]) @ inverse
        given = diagonal(inverse), weighted, change @ self.penalties.to_modes(within)
        return laplace_drift(self.equation, own, each, value, change, *given)

    def spare(self, inverse: Array) -> Array:
        """Returns the share of the rows that the fit leaves to measure the noise by."""
        edf = dot(inverse.ravel(), self.information.T.ravel())
        edf += self.eliminated.edf if self.eliminated else 0
        return 1 - ratio(edf / self.equation.reported, self.size.effective)

    def _independent_dispersions(self, at_fit: Any, spare: Array, random: Any) -> Array:
        """Returns φ for each penalty, if the rows are independent. `random` marks those of random
        terms, and the fit leaves the share `spare` of the rows."""
        at_fit, spare = replace(at_fit, meat=self.whole.meat), jnp.maximum(spare, LEAST_SPARE)
        if self.formula and is_counted(self.equation) and len(random):
            pearson = (
                self.eliminated.pearson
                if self.eliminated
                else pearson_dispersion(self.columns, at_fit)
            )
            return penalty_dispersions(self.equation, at_fit, self.size, spare, pearson, random)
        constant = np.kron(self.columns.level[None], np.eye(self.equation.dimension, dtype=real()))
        variance = dot(constant @ at_fit.meat, constant)
        if self.equation.linear and self.formula:
            variance = at_fit.residual_squares.clip(0) * self.size.mean_weight * self.size.fade
        return jnp.tile(ratio(variance, jnp.abs(at_fit.curvature) * spare), len(random))

    def spread_dispersion(self, at_fit: RegressionSums, inverse: Array, edf: Array) -> Array:
        """Returns φ for a large term with these degrees of freedom. `inverse` is the penalised
        inverse, in the design's coordinates."""
        spare = 1 - ratio(jnp.sum(inverse * self.sums.information) + edf, self.size.effective)
        return self._independent_dispersions(at_fit, spare, np.ones(1, bool))[0]

    def dispersions(self, inverse: Array, step: Array, shares: Array) -> Array:
        """Returns, for each penalty, the variance of the score over its information."""
        sums, random = self.sums, np.zeros(len(shares) // self.equation.dimension, bool)
        if self.formula and len(random):
            random = self.columns.penalties.groups[0] >= 0
        at_fit = sums.move(self.penalties.to_modes(step, back=True))
        plain = self._independent_dispersions(at_fit, self.spare(inverse), random)
        if sums.group_score is None:
            return plain
        # Noise that clusters share counts as far as it looks like this term's bends.
        scores = self.group_scores(inverse, step)
        noise = shares @ total((scores @ inverse.T) * scores, 0)
        clustered = jnp.abs(ratio(noise, shares @ dot(inverse, self.information.T)))
        return jnp.maximum(clustered, _LEAST_DESIGN_EFFECT * plain)

    def group_scores(self, inverse: Array, step: Array) -> Array:
        """Returns each group's score at the fit, scaled up for what the fit has taken of it."""
        sums, rotate = self.sums, self.penalties.to_modes
        scores = rotate(sums.move(rotate(step, back=True)).group_score)
        scores = jnp.where(self.free[None], scores, 0)
        if not len(self.penalties.roughness):
            groups, rows = self.groups, self.size.effective
            factor = ratio(groups * (rows - 1), (groups - 1) * rows * self.spare(inverse))
            return scores * jnp.sqrt(jnp.abs(factor))
        influence = scores @ inverse.T
        own = rotate(influence, back=True)
        leverage = ratio(dot(own, apply(sums.group_information, own)), dot(influence, scores))
        return scores * lax.rsqrt(1 - leverage.clip(0, _MOST_LEVERAGE))[:, None]

    @property
    def groups(self) -> Array:
        """The number of groups that have rows."""
        return (self.sums.group_information[:, 0, 0] != 0).sum().astype(real())

    def solve(self, strengths: Array) -> tuple[Solution, Array, Array]:
        """Returns the fit, with the penalty as a prior in its covariance; each coefficient's
        degrees of freedom; and the prior's variance for each penalty."""
        # Among the modes, a straight line that two terms share is found reliably.
        safe = self
        if not (self.formula and real() == np.float64):
            rotated = self.penalties.rotate_strong(strengths, self.whole.information)
            safe = replace(self, penalties=rotated)
        penalties, (found, step) = safe.penalties, safe._step(strengths)
        inverse, back = found.matrix, partial(penalties.both_sides, back=True)
        measured = safe.spare(inverse) > SPARE_ROWS / self.size.effective
        shares, noise = self.diagonalised.shares(strengths), strengths
        if self.sums.group_score is None:
            meat = penalties.both_sides(self.sums.meat)
            noise = safe.dispersions(inverse, step, shares)
        else:
            scores = safe.group_scores(inverse, step)
            meat, measured = scores.T @ scores, measured & (self.groups > 1)
            if len(strengths):
                # A term's share of the clusters' noise is told by its modes.
                in_modes, step_in_modes = self._step(strengths)
                noise = self.dispersions(in_modes.matrix, step_in_modes, shares)
        meat += penalties.total(strengths * noise)
        covariance = jnp.where(measured, back(sandwich(inverse, meat)), jnp.nan)

        # Rounding must not pass for a column's own size, so all are given one scale.
        null = penalties.to_modes(found.null.T, back=True).T
        described = Inverse(back(inverse), found.kept, null, jnp.ones(len(null)))
        value = self.centre + penalties.to_modes(step, back=True)
        edfs = dot(inverse, safe.information.T)
        return Solution(value, covariance, described), edfs, ratio(noise, strengths)

    def step(self, strengths: Array) -> tuple[Array, Array]:
        """Returns the penalised inverse and the step to the fit, in the design's coordinates."""
        found, step = self._step(strengths)
        back = self.penalties.both_sides(found.matrix, back=True)
        return back, self.penalties.to_modes(step, back=True)

    def _step(self, strengths: Array) -> tuple[Inverse, Array]:
        """Returns the penalised inverse, which is 0 for the pinned columns, and the step to the
        fit."""
        fit = self.diagonalised
        penalty = self.penalties.total(strengths * jnp.where(fit.typical < 0, -1, 1))
        whole = fit.information + penalty
        # Spare columns are set aside first, since a singular matrix is slow to invert.
        empty = diagonal(whole) == 0
        used = self.free & ~empty
        sizes = None
        if self.eliminated:
            taken = self.penalties.both_sides(self.whole.information - self.sums.information)
            sizes = jnp.where(used, diagonal(whole) + _CANCELLED * jnp.abs(diagonal(taken)), 1)
        found = invert(held_fixed(whole, used), pivot=self.equation.needs_pivoting, sizes=sizes)
        inverse = jnp.where(used[:, None] & used[None], found.matrix, 0)
        null = add_diagonal(found.null, empty.astype(real()))
        step = inverse @ (fit.score - penalty @ fit.centre)
        return Inverse(inverse, found.kept & used, null, found.scale), step
