"""Roughness penalties for additive splines with fixed knots."""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..estimation.solution import SPARE_ROWS, Solution
from ..estimation.sums import Expansion
from ..numerics.floats import ratio
from ..numerics.linalg import Inverse, diagonal, dot, invert, sandwich
from .bsplines import Basis
from .reml import LEAST_SPARE, Diagonalised, reml


def _by_component(blocks: Array) -> Array:
    """One matrix for each component (last axis), as one over the coefficients."""
    columns, _, size = blocks.shape
    return (blocks[:, None] * jnp.eye(size)[None, :, None]).reshape(columns * size, -1)


@dataclass(frozen=True)
class Roughness:
    """The penalties on a design of these bases followed by `features` free columns.

    Strengths are terms × components of θ.
    """

    bases: tuple[Basis, ...]
    features: int

    @cached_property
    def membership(self) -> np.ndarray:
        """terms × columns: 1 where the column belongs to the term."""
        own = np.repeat(np.eye(len(self.bases)), [basis.size for basis in self.bases], axis=1)
        return np.pad(own, ((0, 0), (0, self.features)))

    @cached_property
    def differences(self) -> np.ndarray:
        rows = [np.zeros((len(b.differences), self.membership.shape[1])) for b in self.bases]
        for block, basis, own in zip(rows, self.bases, self.membership, strict=True):
            block[:, own > 0] = basis.differences
        return np.concatenate(rows)

    @cached_property
    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The penalty's eigenvectors, term by term, and its eigenvalues."""
        columns = self.membership.shape[1]
        vectors, values = np.eye(columns), np.zeros(columns)
        for basis, own in zip(self.bases, self.membership, strict=True):
            index = np.flatnonzero(own)
            _, singular, right = np.linalg.svd(basis.differences)
            vectors[np.ix_(index, index)] = right[::-1].T
            values[index[len(index) - len(singular) :]] = singular[::-1] ** 2
        return vectors, values

    def in_safe_coordinates(self, strengths: Array, information: Array) -> tuple[Array, Array]:
        """A rotation, to the modes of the terms with a strong penalty, and the roughness there.

        The other terms keep their B-splines, in which a gap in the data is exactly empty.
        """
        vectors, values = self.modes
        strong = self.membership.T @ (strengths > jnp.abs(self.typical(information))) > 0
        rotation = jnp.where(strong[:, None], vectors[..., None], np.eye(len(values))[..., None])
        raw = self.differences.T @ self.differences
        rough = jnp.where(strong[:, None], np.diag(values)[..., None], raw[..., None])
        return _by_component(rotation), _by_component(rough * self._signed(strengths, information))

    def _signed(self, strengths: Array, information: Array) -> Array:
        """For each column and component, with the sign of J."""
        signs = jnp.where(self.typical(information) < 0, -1, 1)
        return (self.membership.T @ (strengths * signs))[:, None]

    def by_term(self, values: Array) -> Array:
        """Sums of one value for each coefficient, as terms × components."""
        return dot(self.membership[:, None], values.reshape(self.membership.shape[1], -1).T[None])

    def typical(self, information: Array) -> Array:
        """The mean information of one coefficient, with its sign."""
        return self.by_term(diagonal(information)) / self.membership.sum(1)[:, None]

    def matrix(self, strengths: Array, information: Array) -> Array:
        """The penalty. It also pins the constant that each later term shares with the first."""
        typical = self.typical(information)
        raw = self.differences.T @ self.differences
        blocks = raw[..., None] * self._signed(strengths, information)
        for own, level in zip(self.membership[1:], typical[1:], strict=True):
            blocks += (np.outer(own, own) / own.sum())[..., None] * level[None, None]
        return _by_component(blocks)

    def dispersion(self, information: Array, meat: Array, spare: Array) -> Array:
        """Σw²U²/ΣwJ for each component; the first term's basis sums to 1 at every row."""
        size, own = len(meat) // self.membership.shape[1], self.membership[0]

        def summed(matrix: Array) -> Array:
            blocks = jnp.einsum("psqs->spq", matrix.reshape(len(own), size, len(own), size))
            return dot(blocks.reshape(size, -1), np.outer(own, own).reshape(1, -1))

        return ratio(summed(meat), jnp.abs(summed(information)) * spare)

    def solve(
        self, centre: Array, sums: Expansion, strengths: Array, rows: Array, *, pivot: bool
    ) -> tuple[Solution, Array]:
        """The fit, with the penalty as a prior in its covariance, and its degrees of freedom."""
        information, meat, columns = sums.information, sums.meat, self.membership.shape[1]
        rotation, rough = self.in_safe_coordinates(strengths, information)
        pinned = self.matrix(jnp.zeros_like(strengths), information)
        inverse = invert(sandwich(rotation.T, information + pinned) + rough, pivot=pivot)
        score = (sums.score - pinned @ centre) @ rotation
        step = inverse.matrix @ (score - rough @ (centre @ rotation))
        bread = rotation @ inverse.matrix
        scale = ratio(1.0, jnp.sqrt(rotation**2 @ ratio(1.0, inverse.scale**2)))
        inverse = Inverse(bread @ rotation.T, inverse.kept, rotation @ inverse.null, scale)

        edf = dot(inverse.matrix.ravel(), information.T.ravel())
        spare = 1 - edf / (len(centre) // columns) / rows
        dispersion = self.dispersion(information, meat, spare)
        prior = rough * jnp.tile(dispersion * jnp.sign(self.typical(information)[0]), columns)[None]
        covariance = sandwich(inverse.matrix, meat) + sandwich(bread, prior)
        covariance = jnp.where(spare > SPARE_ROWS, covariance, jnp.nan)
        return Solution(centre + rotation @ step, covariance, inverse), edf

    def chosen(self, centre: Array, sums: Expansion, rows: Array, symmetric: bool) -> Array:
        """The strengths that REML chooses."""
        centre, sums, rows = lax.stop_gradient((centre, sums, rows))
        information, typical = sums.information, self.typical(sums.information)
        (terms, size), (vectors, values) = typical.shape, self.modes
        rotation = jnp.kron(vectors, jnp.eye(size))
        pinned = self.matrix(jnp.zeros_like(typical), information)
        rotated, fixed = (sandwich(rotation.T, m) for m in (information, information + pinned))
        fit = Diagonalised(
            centre=centre @ rotation,
            score=(sums.score - pinned @ centre) @ rotation,
            information=fixed,
            roughness=jnp.asarray(np.kron(self.membership * values, np.eye(size)), centre.dtype),
            typical=typical.ravel(),
        )

        def dispersion(inverse: Array, step: Array, shares: Array) -> Array:
            fitted = dot(inverse.ravel(), rotated.T.ravel()) / size
            spare = jnp.maximum(1 - ratio(fitted, rows), LEAST_SPARE)
            return jnp.tile(self.dispersion(information, sums.meat, spare), terms)

        return reml(fit, dispersion, symmetric=symmetric).reshape(terms, size)
