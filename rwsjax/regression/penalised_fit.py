"""From the sums of a `Basis` to a penalised fit, with independent or clustered rows."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from ..backend.arrays import xp
from ..backend.control import is_known
from ..backend.floats import ratio, real
from ..backend.linalg import (
    Inverse,
    add_diagonal,
    apply,
    diagonal,
    held_fixed,
    invert,
    kronecker,
    restricted,
    sandwich,
)
from ..backend.reductions import dot, total
from ..engine.review import Review
from ..engine.solution import SPARE_ROWS, Solution
from ..engine.sums import RegressionSums, SampleSize
from ..equations.base import Equation
from .columns import Columns
from .penalties import Penalties
from .reml import LEAST_SPARE, Diagonalised, Drift, reml

_MOST_LEVERAGE = 0.9
"""A cluster's residual is scaled up as if the fit had taken at most this share of its variance."""

_LEAST_DESIGN_EFFECT = 0.5
"""Clusters count as leaving a smooth at least this share of the noise of independent rows."""


_CANCELLED = 100
"""Eliminating a large term leaves rounding in proportion to the information that it takes. A pivot
is set against this many times that."""

_TRACE = 1e-9
"""A group with under this share of a column's information has none, but for rounding."""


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
    columns: Columns
    review: Review | None
    eliminated: Eliminated | None = None

    @property
    def whole(self) -> RegressionSums:
        """The sums with no large term eliminated."""
        return self.eliminated.sums if self.eliminated else self.sums

    @cached_property
    def free(self) -> Array:
        return xp.where(self.penalties.rotated, *self.unpinned)

    @cached_property
    def information(self) -> Array:
        rotated = self.penalties.both_sides(self.sums.information)
        return restricted(rotated, self.free)

    @cached_property
    def diagonalised(self) -> Diagonalised:
        """The sums in the coordinates of the modes, with the pinned coefficients held at rest."""
        score = self.sums.score if self.sums.tilt is None else self.sums.score + self.sums.tilt
        return Diagonalised(
            centre=self.penalties.to_modes(self.centre),
            score=xp.where(self.free, self.penalties.to_modes(score), 0),
            information=held_fixed(self.information, self.free),
            roughness=self.penalties.roughness,
            typical=self.penalties.typical(self.whole.information),
        )

    def choose(self, last: Array | None, roughly: Any) -> Array:
        """Returns the strengths that REML chooses. See `reml` for the arguments."""
        symmetric = self.equation.minimises and not self.equation.custom
        given = self.dispersions, self._drift(), last, roughly
        return reml(self.diagonalised, *given, symmetric=symmetric)

    def spare(self, inverse: Array) -> Array:
        """Returns the share of the rows that the fit leaves to measure the noise by."""
        edf = total(dot(inverse, self.information.T))
        edf = edf + (self.eliminated.edf if self.eliminated else 0)
        return 1 - ratio(edf / self.equation.reported, self.size.effective)

    def _drift(self) -> Drift | None:
        """Returns what allows for J's changing with the fit, if REML is to do so."""
        return None

    def _independent_dispersions(self, at_fit: Any, spare: Array, random: Any) -> Array:
        """Returns φ for each penalty, if the rows are independent. `random` marks those of random
        terms, and the fit leaves the share `spare` of the rows."""
        variance, spare = self._score_variance(at_fit), xp.maximum(spare, LEAST_SPARE)
        return xp.tile(ratio(variance, xp.abs(at_fit.curvature) * spare), len(random))

    def _score_variance(self, at_fit: Any) -> Array:
        """Returns the variance of the score of a constant, for each component of θ."""
        level, dimension = self.columns.level, self.equation.dimension
        constant = kronecker([level[None], np.eye(dimension)]).astype(real())
        return dot(constant @ self.whole.meat, constant)

    def _for_solving(self, strengths: Array) -> Self:
        """Returns this fit in the coordinates that lose the fewest digits at these strengths."""
        rotated = self.penalties.rotate_strong(strengths, self.whole.information)
        return dataclasses.replace(self, penalties=rotated)

    def _reviewed(self, meat: Array, noise: Array) -> tuple[Array, Array]:
        """Returns the meat and each penalty's φ, or in their place those of a last pass."""
        return meat, noise

    def dispersions(self, inverse: Array, step: Array, shares: Array) -> Array:
        """Returns, for each penalty, the variance of the score over its information."""
        sums, random = self.sums, self.columns.is_random
        at_fit = sums.move(self.penalties.to_modes(step, back=True))
        plain = self._independent_dispersions(at_fit, self.spare(inverse), random)
        if sums.group_score is None:
            return plain
        # Noise that clusters share counts as far as it looks like this term's bends.
        scores = self.group_scores(inverse, step)
        noise = shares @ total((scores @ inverse.T) * scores, 0)
        clustered = xp.abs(ratio(noise, shares @ dot(inverse, self.information.T)))
        clustered = xp.maximum(clustered, _LEAST_DESIGN_EFFECT * plain)
        return xp.where(np.repeat(random, len(plain) // len(random)), plain, clustered)

    def group_scores(self, inverse: Array, step: Array, prior: Array | None = None) -> Array:
        """Returns each group's score at the fit, scaled up for what the fit has taken of it.
        `prior` has the λ of each coefficient that is `within_one_cluster`, and 0 for the others."""
        sums, rotate = self.sums, self.penalties.to_modes
        scores = rotate(sums.move(rotate(step, back=True)).group_score)
        free = self.free if prior is None else self.free & (prior == 0)
        scores = xp.where(free[None], scores, 0)
        if not len(self.penalties.roughness):
            return scores * xp.sqrt(self.cluster_factor(self.groups, inverse))
        influence = scores @ inverse.T
        own = rotate(influence, back=True)
        taken = dot(own, apply(sums.group_information, own))
        if prior is not None:
            taken = taken + (own**2 * groups_with_rows(sums)) @ prior
        leverage = ratio(taken, dot(influence, scores))
        return scores * xp.rsqrt(1 - leverage.clip(0, _MOST_LEVERAGE))[:, None]

    def cluster_factor(self, clusters: Array, inverse: Array) -> Array:
        """Returns G/(G − 1)·(n − 1)/(n − edf), by which the meat of G clusters is scaled up."""
        rows = self.size.effective
        return xp.abs(ratio(clusters * (rows - 1), (clusters - 1) * rows * self.spare(inverse)))

    @property
    def groups(self) -> Array:
        """The number of groups that have rows."""
        return (self.sums.group_information[:, 0, 0] != 0).sum().astype(real())

    def solve(self, strengths: Array) -> tuple[Solution, Array, Array]:
        """Returns the fit, with the penalty as a prior in its covariance; each coefficient's
        degrees of freedom; and the prior's variance for each penalty."""
        safe = self._for_solving(strengths)
        penalties, (found, step) = safe.penalties, safe._step(strengths)
        inverse, back = found.matrix, partial(penalties.both_sides, back=True)
        measured = safe.spare(inverse) > SPARE_ROWS / self.size.effective
        shares, noise = self.diagonalised.shares(strengths), strengths
        inside, prior = within_one_cluster(self.columns, penalties.roughness, self.whole), None
        if not is_known(~inside.any()):
            prior = inside * (strengths @ penalties.roughness)
        if self.sums.group_score is None:
            meat = penalties.both_sides(self.sums.meat)
            noise = safe.dispersions(inverse, step, shares) if len(strengths) else noise
        else:
            scores = safe.group_scores(inverse, step, prior)
            meat, measured = scores.T @ scores, measured & (self.groups > 1)
            if len(strengths):
                # A term's share of the clusters' noise is told by its modes.
                in_modes, step_in_modes = self._step(strengths)
                noise = self.dispersions(in_modes.matrix, step_in_modes, shares)
        meat, noise = safe._reviewed(meat, noise)
        of_prior, own = penalties.total(strengths * noise), 0
        if prior is not None:
            # Such an effect keeps the error that it would have if the others were known.
            scale = xp.sqrt(ratio(diagonal(of_prior), prior))
            given = invert(held_fixed(add_diagonal(safe.information, prior), inside)).matrix
            of_prior, own = restricted(of_prior, ~inside), given * scale * scale[:, None]
        covariance = xp.where(measured, back(sandwich(inverse, meat + of_prior) + own), xp.nan)

        # Rounding must not pass for a column's own size, so all are given one scale.
        null = penalties.to_modes(found.null.T, back=True).T
        described = Inverse(back(inverse), found.kept, null, xp.ones(len(null)))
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
        penalty = self.penalties.total(strengths * xp.where(fit.typical < 0, -1, 1))
        whole = fit.information + penalty
        # Spare columns are set aside first, since a singular matrix is slow to invert.
        empty = diagonal(whole) == 0
        used = self.free & ~empty
        sizes = None
        if self.eliminated:
            taken = self.penalties.both_sides(self.whole.information - self.sums.information)
            sizes = xp.where(used, diagonal(whole) + _CANCELLED * xp.abs(diagonal(taken)), 1)
        found = invert(held_fixed(whole, used), pivot=self.equation.needs_pivoting, sizes=sizes)
        inverse = restricted(found.matrix, used)
        null = add_diagonal(found.null, empty.astype(real()))
        step = inverse @ (fit.score - penalty @ fit.centre)
        return Inverse(inverse, found.kept & used, null, found.scale), step


def groups_with_rows(sums: Any) -> Array:
    """Marks the coefficients for which each group of clusters has rows."""
    each = xp.abs(diagonal(sums.group_information))
    return each > _TRACE * each.max(0)[None]


def within_one_cluster(columns: Columns, roughness: Any, sums: Any) -> Any:
    """Marks the random effects whose rows all lie in one cluster.

    Such an effect is a part of its cluster's noise. Its prior's score then cancels that of its
    rows, so the sandwich has neither. The effects of a cluster may thus be correlated.
    `roughness` is that of `Penalties`.
    """
    if sums.group_information is None or not columns.random_penalties:
        return np.zeros(len(sums.score), bool)
    return are_random(columns, roughness) & (groups_with_rows(sums).sum(0) == 1)


def are_random(columns: Columns, roughness: Any) -> Any:
    """Marks the coefficients of the random terms."""
    return np.repeat(columns.is_random, len(roughness) // len(columns.is_random)) @ roughness > 0
