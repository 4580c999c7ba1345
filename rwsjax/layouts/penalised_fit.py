"""From the sums of a `Basis` to a penalised fit, with independent or clustered rows."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..equations.classes import Binomial
from ..equations.families import Poisson
from ..estimation.equation import Equation
from ..estimation.solution import SPARE_ROWS, Solution
from ..estimation.sums import RegressionSums, SampleSize
from ..numerics.floats import ratio, real
from ..numerics.linalg import (
    Inverse,
    add_diagonal,
    apply,
    diagonal,
    dot,
    held_fixed,
    invert,
    sandwich,
)
from ..numerics.xla.reductions import total
from ..smoothing.reml import LEAST_SPARE, Diagonalised, reml
from .dispersion import information_growth, is_counted, penalty_dispersions
from .penalties import Penalties

_MOST_LEVERAGE = 0.9
"""A cluster's residual is scaled up as if the fit had taken at most this share of its variance."""

_LEAST_DESIGN_EFFECT = 0.5
"""Clusters count as leaving a smooth at least this share of the noise of independent rows."""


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

    @cached_property
    def free(self) -> Array:
        return jnp.where(self.penalties.rotated, *self.unpinned)

    @cached_property
    def information(self) -> Array:
        rotated = self.penalties.both_sides(self.sums.information)
        return jnp.where(self.free[:, None] & self.free[None], rotated, 0)

    @cached_property
    def diagonalised(self) -> Diagonalised:
        return Diagonalised(
            centre=self.penalties.to_modes(self.centre),
            score=jnp.where(self.free, self.penalties.to_modes(self.sums.score), 0),
            information=held_fixed(self.information, self.free),
            roughness=self.penalties.roughness,
            typical=self.penalties.typical(self.sums.information),
        )

    def choose(self, last: Array | None, roughly: Any) -> Array:
        """Returns the strengths that REML chooses. See `reml` for the arguments."""
        symmetric = self.equation.minimises and not self.equation.custom
        curved = isinstance(self.equation, Binomial | Poisson) and self.formula
        given = self.dispersions, self.drift if curved else None, last, roughly
        return reml(self.diagonalised, *given, symmetric=symmetric)

    def drift(self, inverse: Array, step: Array, strengths: Array) -> Array:
        """Returns what Laplace's approximation adds to REML for each random intercept, and 0 for
        the other penalties. Without it, small groups of 0/1 rows seem far too alike.

        It is the sum over the rows of leverage × ∂log J/∂θ × ∂θ/∂log λ. Within a group, the first
        is taken to be in proportion to J, and the second to be linear in θ, so the sums suffice.
        """
        fit, sums = self.diagonalised, self.sums
        random = self.columns.penalties.groups[0] >= 0
        own, each = diagonal(sums.information), (strengths * random)[:, None] * fit.roughness
        value, penalty = fit.centre + step, total(each, 0)
        weighted = sums.information @ self.penalties.to_modes(value, back=True)
        theta, change = ratio(weighted, own), -(each * value[None]) @ inverse
        leverage = ratio(own - penalty + penalty**2 * diagonal(inverse), own).clip(0, 1)
        moves = ratio(-each * (change + value[None]), own[None])
        growth, bend = jax.jvp(
            partial(information_growth, self.equation), (theta,), (jnp.ones_like(theta),)
        )
        within = change @ self.penalties.to_modes(weighted) - moves @ weighted
        members = (each > 0).astype(own.dtype)
        return moves @ (leverage * growth) + within * ratio(
            members @ (leverage * jnp.nan_to_num(bend, posinf=0, neginf=0)), members @ own
        )

    def spare(self, inverse: Array) -> Array:
        """Returns the share of the rows that the fit leaves to measure the noise by."""
        edf = dot(inverse.ravel(), self.information.T.ravel())
        return 1 - ratio(edf / self.equation.reported, self.size.effective)

    def dispersions(self, inverse: Array, step: Array, shares: Array) -> Array:
        """Returns, for each penalty, the variance of the score over its information."""
        sums, dimension = self.sums, self.equation.dimension
        constant = np.kron(self.columns.level[None], np.eye(dimension, dtype=real()))
        variance = dot(constant @ sums.meat, constant)
        if self.equation.linear and self.formula:
            squares = sums.move(self.penalties.to_modes(step, back=True)).residual_squares
            variance = squares.clip(0) * self.size.mean_weight * self.size.fade
        spare = jnp.maximum(self.spare(inverse), LEAST_SPARE)
        plain = jnp.tile(ratio(variance, jnp.abs(sums.curvature) * spare), len(shares) // dimension)
        if self.formula and is_counted(self.equation) and len(shares):
            at_fit = sums.move(self.penalties.to_modes(step, back=True))
            plain = penalty_dispersions(self.equation, self.columns, at_fit, self.size, spare)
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
            rotated = self.penalties.rotate_strong(strengths, self.sums.information)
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

    def _step(self, strengths: Array) -> tuple[Inverse, Array]:
        """Returns the penalised inverse, which is 0 for the pinned columns, and the step to the
        fit."""
        fit = self.diagonalised
        penalty = self.penalties.total(strengths * jnp.where(fit.typical < 0, -1, 1))
        whole = fit.information + penalty
        # Spare columns are set aside first, since a singular matrix is slow to invert.
        empty = diagonal(whole) == 0
        used = self.free & ~empty
        found = invert(held_fixed(whole, used), pivot=self.equation.needs_pivoting)
        inverse = jnp.where(used[:, None] & used[None], found.matrix, 0)
        null = add_diagonal(found.null, empty.astype(real()))
        step = inverse @ (fit.score - penalty @ fit.centre)
        return Inverse(inverse, found.kept & used, null, found.scale), step
