"""Fitted coefficients with their covariance, and the estimates of θ that follow from them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..backend.floats import ratio
from ..backend.linalg import Inverse, apply, dot, invert, sandwich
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
        value = jnp.einsum("mkp,ps->msk", design, self.value.reshape(columns, dimension))
        own = jnp.einsum(
            "psqs->spq", self.covariance.reshape(columns, dimension, columns, dimension)
        )
        half = jnp.einsum("mkp,spq->mskq", design, own)
        covariance = dot(half[:, :, :, None], design[:, None, None])
        last = design[:, -1]
        known = self.inverse.identifies(
            last if dimension == 1 else jnp.kron(last, jnp.eye(dimension))
        )
        return Jet(value, covariance), known.reshape(points, dimension)

    def between_components(self, design: Array) -> Array:
        """Returns the covariance between θ's components (points × dimension × dimension) at each
        row of `design` (points × columns)."""
        columns = design.shape[1]
        blocks = self.covariance.reshape(columns, -1, columns, self.value.size // columns)
        return jnp.einsum("mp,psqt,mq->mst", design, blocks, design)

    def path_length(self, design: Array) -> Array:
        """Returns the length in the tube formula, for θ's first component along `design` (points ×
        columns).

        It is Σ arccos ρ, where ρ is the correlation between the estimates at consecutive points.
        """
        dimension = self.value.size // design.shape[1]
        half = design @ self.covariance[::dimension, ::dimension]
        deviation = jnp.sqrt(jnp.maximum(dot(half, design), 0))
        correlation = ratio(dot(half[1:], design[:-1]), deviation[1:] * deviation[:-1], 1.0)
        return lax.stop_gradient(jnp.arccos(lax.stop_gradient(correlation).clip(-1, 1)).sum())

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
        estimate._replace(covariance=estimate.covariance.at[..., 0, 0].max(half)),
        corrected._replace(covariance=corrected.covariance.at[..., 0, 0].add(half)),
    )
