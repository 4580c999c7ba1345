"""Solved coefficients, their covariance, and θ read back through a design."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..numerics.floats import ratio
from ..numerics.linalg import Inverse, apply, dot, invert, sandwich
from .answers import Jet
from .equation import Equation
from .sample_size import SampleSize
from .sums import Expansion

SPARE_ROWS = 1e-3
"""With no more rows than coefficients, but for rounding, there are no standard errors."""


class Solution(NamedTuple):
    """Working coefficients, with their covariance and the inverse information."""

    value: Array
    covariance: Array
    inverse: Inverse

    def through(self, design: Array) -> tuple[Jet, Array]:
        """θ at a design of points × orders × columns, and where the data determine it."""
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
        """θ's covariance at a design of points × columns."""
        columns = design.shape[1]
        blocks = self.covariance.reshape(columns, -1, columns, self.value.size // columns)
        return jnp.einsum("mp,psqt,mq->mst", design, blocks, design)

    def path_length(self, design: Array) -> Array:
        """How far the standardised error travels along a design of points × columns."""
        dimension = self.value.size // design.shape[1]
        half = design @ self.covariance[::dimension, ::dimension]
        deviation = jnp.sqrt(jnp.maximum(dot(half, design), 0))
        correlation = ratio(dot(half[1:], design[:-1]), deviation[1:] * deviation[:-1], 1.0)
        return lax.stop_gradient(jnp.arccos(lax.stop_gradient(correlation).clip(-1, 1)).sum())

    def mapped(self, matrix: Array) -> tuple[Array, Array, Array]:
        """matrix·coefficients, its covariance, and which entries the data determine."""
        return (
            matrix @ self.value,
            sandwich(matrix, self.covariance),
            self.inverse.identifies(matrix),
        )


def solve_sums(sums: Expansion, centre: Array, *, pivot: bool = False) -> Solution:
    """The root of the stored linearisation, with its sandwich covariance."""
    inverse = invert(sums.information, pivot=pivot)
    value = centre + apply(inverse.matrix, sums.score)
    return Solution(value, sandwich(inverse.matrix, sums.meat), inverse)


def with_pseudo_event(
    equation: Equation, estimate: Jet, corrected: Jet, inverse: Array, size: SampleSize
) -> tuple[Jet, Jet]:
    """A window with no event would claim to know its rate. So the interval's meat gains half an
    event, and the standard error's has at least that."""
    if not equation.saturates:
        return estimate, corrected
    half = (size.mean_weight * inverse) ** 2 / 2
    return (
        estimate._replace(covariance=estimate.covariance.at[..., 0, 0].max(half)),
        corrected._replace(covariance=corrected.covariance.at[..., 0, 0].add(half)),
    )
