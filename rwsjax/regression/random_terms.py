"""The effects that a marginal likelihood integrates out, and their penalised information H.

H has the columns of the random terms, and the levels of a large term if that is random. Those
levels are eliminated first, as in `elimination.py`. All of this runs on the host.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..backend.linalg import held_fixed, invert, restricted
from ..engine.sums import SampleSize
from .elimination import reciprocal, schur_part
from .estimate import Estimate
from .monotone import nearest
from .terms import Terms


class Point(NamedTuple):
    """A value for each coefficient, and one for each level of a large term, which may be none."""

    coefficients: Any
    effects: Any


class Quadratic(NamedTuple):
    """The score and the information at a point."""

    score: Point
    information: Any
    border: Any
    """Each level's row of the information, whose first entry is its diagonal one."""

    def times(self, step: Point) -> Point:
        """Returns the information times a step."""
        return Point(
            self.information @ step.coefficients + step.effects @ self.border,
            self.border @ step.coefficients + self.border[:, 0] * step.effects,
        )


@dataclass
class Integrated:
    """H = J + Λ, over some `columns` of the design and some levels of a large term."""

    sums: Quadratic
    columns: Any
    penalty: Any
    """The λ of each of those columns."""
    inverse: Any
    """1/(d + λ) for each level, and 0 for one that is not integrated out."""

    @cached_property
    def _means(self) -> Any:
        return self.sums.border[:, self.columns] * self.inverse[:, None]

    @cached_property
    def _reduced(self) -> Any:
        own = self.sums.information[np.ix_(self.columns, self.columns)] + np.diag(self.penalty)
        return own - self._means.T @ self.sums.border[:, self.columns]

    @cached_property
    def covariance(self) -> Any:
        """The columns' block of H⁻¹."""
        return np.linalg.inv(self._reduced)

    @cached_property
    def _between(self) -> Any:
        return self._means @ self.covariance

    @cached_property
    def level_variance(self) -> Any:
        """The levels' diagonal of H⁻¹."""
        return self.inverse + (self._between * self._means).sum(1)

    @property
    def log_determinant(self) -> float:
        levels = np.log(self.inverse[self.inverse > 0]).sum()
        return np.linalg.slogdet(self._reduced)[1] - levels

    def solve(self, right: Point) -> Point:
        """Returns H⁻¹·right, with 0 for all that is not integrated out."""
        own = self.covariance @ (right.coefficients[self.columns] - right.effects @ self._means)
        coefficients = np.zeros_like(right.coefficients)
        coefficients[self.columns] = own
        return Point(coefficients, self.inverse * right.effects - self._means @ own)

    def leverages(self, design: Any, codes: Any) -> Any:
        """Returns zᵀH⁻¹z for each row of a design, whose levels have these codes."""
        found = np.zeros(len(design.dense)) if codes is None else self.level_variance[codes]
        if not len(self.columns):
            return found
        z = csr_array(design.full()[:, self.columns])
        spread = z @ self.covariance - (0 if codes is None else 2 * self._between[codes])
        return found + z.multiply(spread).sum(1)


class MixedModel:
    """A formula's random terms, with the penalties of its smooths held as they are.

    `strengths` always has the λ of each random penalty, and then that of a large random term.
    """

    def __init__(self, layout: Terms, stats: Any, size: SampleSize, estimate: Estimate) -> None:
        self.layout, table, large = layout, layout.all_penalties(), layout.large
        each = np.repeat(layout.columns.is_random, layout.equation.dimension)
        self.is_random = each.astype(bool) & table.roughness.any(1)
        self.members = table.roughness[self.is_random]
        self.columns = np.flatnonzero(self.members.any(0))
        self.all_strengths = np.ravel(estimate.penalty) * size.mean_weight
        smooths: Any = np.where(self.is_random, 0, self.all_strengths)
        self.smoothing = table.matrix(smooths, stats.sums.information)
        self.free = np.array(layout.free(stats.sums, modes=False))
        self.has_random_levels = bool(large and large.random)
        self.known = estimate.large.known if large else np.zeros(0, bool)
        self.free[0] &= not large or large.random  # Fixed effects hold the constant.
        ridge = [estimate.large.ridge] if self.has_random_levels else []
        self.strengths: Any = np.concatenate([self.all_strengths[self.is_random], ridge])
        self.sizes = self.by_term(Point(np.ones(len(self.free)), 1.0 * self.known))
        """The number of effects of each term."""

    def by_term(self, values: Point) -> Any:
        """Returns the sum of the values over the effects of each random term."""
        large = [values.effects.sum()] if self.has_random_levels else []
        return np.concatenate([self.members @ values.coefficients, large])

    def ridge(self, strengths: Any) -> float:
        return strengths[-1] if self.has_random_levels else 0.0

    def _diagonal(self, strengths: Any) -> Any:
        return strengths[: len(self.members)] @ self.members

    def _inverse(self, sums: Quadratic, strengths: Any) -> Any:
        return self.known * reciprocal(sums.border[:, 0] + self.ridge(strengths))

    def integrated(self, sums: Quadratic, strengths: Any) -> Integrated:
        """Returns H for the random effects."""
        inverse = self._inverse(sums, strengths) * self.has_random_levels
        return Integrated(sums, self.columns, self._diagonal(strengths)[self.columns], inverse)

    def fixed_levels(self, sums: Quadratic) -> Integrated:
        """Returns H for the levels of a large term of fixed effects."""
        return Integrated(sums, self.columns[:0], np.zeros(0), self._inverse(sums, np.zeros(0)))

    def degrees_of_freedom(self, integrated: Integrated, strengths: Any) -> Any:
        """Returns G − λ·tr H⁻¹ for each random term, of G effects."""
        variance = np.zeros(len(self.free))
        variance[self.columns] = integrated.covariance.diagonal()
        return self.sizes - strengths * self.by_term(Point(variance, integrated.level_variance))

    def log_determinant(self, integrated: Integrated, strengths: Any) -> float:
        """Returns log|H| − log|Λ|."""
        return integrated.log_determinant - self.sizes @ np.log(strengths)

    def squares(self, point: Point) -> Any:
        """Returns the sum of each random term's squared effects."""
        return self.by_term(Point(point.coefficients**2, point.effects**2))

    def step(self, sums: Quadratic, point: Point, strengths: Any, tilt: Any = 0) -> Point:
        """Returns Newton's step from the point to the penalised root. `tilt` is added to the
        coefficients' score."""
        penalty = self.smoothing + np.diag(self._diagonal(strengths))
        inverse = self._inverse(sums, strengths)
        own = inverse * (sums.score.effects - self.ridge(strengths) * point.effects)
        score = sums.score.coefficients + tilt - penalty @ point.coefficients - own @ sums.border
        whole = sums.information + penalty
        free = self.free & (whole.diagonal() > 0)
        left = held_fixed(whole - schur_part(sums.border, inverse), free)
        sizes: Any = np.where(free, whole.diagonal(), 1)
        found = invert(left, sizes=sizes)
        step = found.matrix @ (free * score)
        if self.layout.is_constrained:
            found = found._replace(matrix=restricted(found.matrix, free))
            step = nearest(self.layout, point.coefficients + step, found)[0] - point.coefficients
        return Point(step, own - inverse * (sums.border @ step))


def has_random_terms(layout: Any) -> bool:
    return bool(layout.columns.random_penalties or (layout.large and layout.large.random))
