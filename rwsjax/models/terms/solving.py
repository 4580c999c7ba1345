"""From the sums of terms to a penalised fit, with independent or clustered rows."""

from dataclasses import dataclass
from functools import cached_property, partial

import jax.numpy as jnp
from jax import Array, lax

from ...estimation.equation import Equation
from ...estimation.sample_size import SampleSize
from ...estimation.solution import SPARE_ROWS, Solution
from ...numerics.floats import ratio, real
from ...numerics.linalg import (
    Inverse,
    add_diagonal,
    apply,
    diagonal,
    dot,
    held_fixed,
    invert,
    sandwich,
)
from ...numerics.xla.reductions import total
from ...smoothing.reml import LEAST_SPARE, Diagonalised, reml
from .penalties import Penalties
from .sums import TermSums

_MOST_LEVERAGE = 0.9
"""A cluster's residual is scaled up as if the fit had taken at most this share of its variance."""

_LEAST_DESIGN_EFFECT = 0.5
"""Clusters count as leaving a smooth at least this share of the noise of independent rows."""


@dataclass
class TermFit:
    """The stored linearisation, in the coordinates of the penalties' modes."""

    equation: Equation
    penalties: Penalties
    centre: Array
    sums: TermSums
    size: SampleSize
    free: Array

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

    def chosen(self, symmetric: bool) -> Array:
        return reml(self.diagonalised, self.dispersions, symmetric=symmetric)

    def spare(self, inverse: Array) -> Array:
        """The share of the rows that the fit leaves to measure the noise by."""
        edf = dot(inverse.ravel(), self.information.T.ravel())
        return 1 - ratio(edf / self.equation.reported, self.size.effective)

    def dispersions(self, inverse: Array, step: Array, shares: Array) -> Array:
        """For each penalty, the variance of the score over its information."""
        sums, dimension = self.sums, self.equation.dimension
        variance = diagonal(sums.meat)[:dimension]  # The first column is 1.
        if self.equation.linear:
            squares = sums.move(self.penalties.to_modes(step, back=True)).residual_squares
            variance = squares.clip(0) * self.size.mean_weight * self.size.fade
        spare = jnp.maximum(self.spare(inverse), LEAST_SPARE)
        plain = jnp.tile(ratio(variance, jnp.abs(sums.curvature) * spare), len(shares) // dimension)
        if sums.group_score is None:
            return plain
        # Noise that clusters share counts as far as it looks like this term's bends.
        scores = self.group_scores(inverse, step)
        noise = shares @ total((scores @ inverse.T) * scores, 0)
        clustered = jnp.abs(ratio(noise, shares @ dot(inverse, self.information.T)))
        return jnp.maximum(clustered, _LEAST_DESIGN_EFFECT * plain)

    def group_scores(self, inverse: Array, step: Array) -> Array:
        """Each group's score at the fit, scaled up for what the fit has taken of it."""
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
        """How many have rows."""
        return (self.sums.group_information[:, 0, 0] != 0).sum().astype(real())

    def solved(self, strengths: Array) -> tuple[Solution, Array]:
        """The fit, with the penalty as a prior in its covariance, and its degrees of freedom."""
        fit, back = self.diagonalised, partial(self.penalties.both_sides, back=True)
        penalty = fit.penalty(strengths)
        whole = add_diagonal(fit.information, penalty)
        # Spare columns are set aside first, since a singular matrix is slow to invert.
        empty = diagonal(whole) == 0
        used = self.free & ~empty
        found = invert(held_fixed(whole, used), pivot=self.equation.needs_pivoting)
        inverse = jnp.where(used[:, None] & used[None], found.matrix, 0)
        step = inverse @ (fit.score - penalty * fit.centre)

        measured = self.spare(inverse) > SPARE_ROWS / self.size.effective
        if self.sums.group_score is None:
            meat = self.penalties.both_sides(self.sums.meat)
        else:
            scores = self.group_scores(inverse, step)
            meat, measured = scores.T @ scores, measured & (self.groups > 1)
        if len(strengths):
            noise = self.dispersions(inverse, step, fit.shares(strengths))
            meat = add_diagonal(meat, (strengths * noise) @ fit.roughness)
        covariance = jnp.where(measured, back(sandwich(inverse, meat)), jnp.nan)

        null = add_diagonal(found.null, empty.astype(real()))
        null = self.penalties.to_modes(null.T, back=True).T
        # Rounding must not pass for a column's own size, so all are given one scale.
        described = Inverse(back(inverse), found.kept & used, null, jnp.ones(len(used)))
        value = self.centre + self.penalties.to_modes(step, back=True)
        return Solution(value, covariance, described), dot(
            inverse.ravel(), self.information.T.ravel()
        )
