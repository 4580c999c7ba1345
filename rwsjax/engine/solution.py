"""Fitted coefficients with their covariance, and the estimates of θ that follow from them."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..backend.arrays import xp
from ..backend.floats import ratio
from ..backend.linalg import Inverse, apply, invert, sandwich
from ..backend.reductions import dot
from ..equations.base import Equation
from .sums import SampleSize, Sums

SPARE_ROWS = 1e-3
"""Standard errors need more residual degrees of freedom than this, which is 0 but for rounding."""


class Jet(NamedTuple):
    """θ and its derivatives in x (points × dimension × orders), with their covariance by order."""

    value: Array
    covariance: Array


class Solution(NamedTuple):
    """Coefficients in working (whitened) coordinates, their covariance, and the inverse of J."""

    value: Array
    covariance: Array
    inverse: Inverse

    def through(self, design: Array) -> tuple[Jet, Array]:
        """Evaluates θ and its derivatives, with their covariance, at `design`.

        `design` is points × orders of derivative × columns. The second result (points × dimension)
        is true where the data identify the highest derivative.
        """
        points, _, columns = design.shape
        dimension = self.value.size // columns
        flat, blocks = (
            design.reshape(-1, columns),
            self.covariance.reshape((columns, dimension) * 2),
        )
        value = (flat @ self.value.reshape(columns, dimension)).reshape(points, -1, dimension).mT
        half = flat @ blocks.diagonal(0, 1, 3).transpose(2, 0, 1)
        half = half.reshape(dimension, *design.shape).swapaxes(0, 1)
        covariance = dot(half[:, :, :, None], design[:, None, None])
        last = design[:, -1]
        known = self.inverse.identifies(
            last if dimension == 1 else xp.kron(last, xp.eye(dimension))
        )
        return Jet(value, covariance), known.reshape(points, dimension)

    def between_components(self, design: Array, nuisance: int) -> Array:
        """Returns the covariance between θ's components (points × dimension × dimension) at each
        row of `design` (points × columns). The last `nuisance` are constants."""
        columns = design.shape[1]
        blocks = self.covariance.reshape(columns, -1, columns, self.value.size // columns)
        half = xp.tensordot(design, blocks, 1)
        constant = np.arange(len(blocks[0])) >= len(blocks[0]) - nuisance
        half = xp.where(constant[:, None, None], blocks[0], half)
        return xp.where(constant, half[:, :, 0], xp.einsum("msqt,mq->mst", half, design))

    def path_length(self, design: Array) -> Array:
        """Returns the length in the tube formula, for θ's first component along `design` (points ×
        columns).

        It is Σ arccos ρ, where ρ is the correlation between the estimates at consecutive points.
        """
        dimension = self.value.size // design.shape[1]
        half = design @ self.covariance[::dimension, ::dimension]
        deviation = xp.sqrt(xp.maximum(dot(half, design), 0))
        correlation = ratio(dot(half[1:], design[:-1]), deviation[1:] * deviation[:-1], 1.0)
        return xp.stop_gradient(xp.arccos(xp.stop_gradient(correlation).clip(-1, 1)).sum())

    def transform(self, matrix: Array) -> tuple[Array, Array, Array]:
        """Returns `matrix` times the coefficients, the covariance of that product, and which of its
        entries the data identify."""
        return (
            matrix @ self.value,
            sandwich(matrix, self.covariance),
            self.inverse.identifies(matrix),
        )


def solve_sums(sums: Sums, centre: Array, *, pivot: bool = False) -> Solution:
    """Solves the linearised equation u − J(θ − centre) = 0, where u, J and M are the score,
    information and meat of `sums`. The covariance is the sandwich J⁻¹MJ⁻ᵀ."""
    inverse = invert(sums.information, pivot=pivot)
    value = centre + apply(inverse.matrix, sums.score)
    return Solution(value, sandwich(inverse.matrix, sums.meat), inverse)


def with_pseudo_event(
    equation: Equation, estimate: Jet, corrected: Jet, inverse: Array, size: SampleSize
) -> tuple[Jet, Jet]:
    """Returns `estimate` and `corrected` with variances that allow for half an event.

    For counts and 0/1 data, a window with no event has almost no meat, and would claim to know its
    rate exactly. Half an event has the variance v = (mean weight·inverse)²/2, where `inverse` is
    the first diagonal entry of J⁻¹. The variance of `estimate` is raised to at least v, and v is
    added to that of `corrected`, which gives the interval.
    """
    if not equation.saturates:
        return estimate, corrected
    half = (size.mean_weight * inverse) ** 2 / 2
    return (
        estimate._replace(covariance=xp.at(estimate.covariance)[..., 0, 0].max(half)),
        corrected._replace(covariance=xp.at(corrected.covariance)[..., 0, 0].add(half)),
    )
