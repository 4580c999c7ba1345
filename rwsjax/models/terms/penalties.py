"""The penalties of a sum of terms, and the pins for the columns that overlap by design."""

import copy
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...estimation.model import by_component
from ...numerics.floats import ratio, real
from ...numerics.linalg import add_diagonal, diagonal
from ...smoothing.reml import stiffest
from .blocks import DEGREE, Axis, Block, Columns


class Modes(NamedTuple):
    """The eigenvectors and eigenvalues of one axis's penalty. The constant comes first.

    Spare columns keep their own coordinates, and have the value 0.
    """

    vectors: Any
    values: Any

    @staticmethod
    def of(axis: Axis, used: int) -> "Modes | None":
        """For second differences of the coefficients. `used` counts the pieces."""
        if not axis.smooth:
            return None
        size = used if axis.kind == "cycle" else used + DEGREE
        vectors, values = np.eye(axis.room), np.zeros(axis.room)
        unit = np.eye(size)
        if axis.kind == "cycle":
            differences, flat = np.diff(np.concatenate([unit, unit[:2]]), 2, 0), np.ones((size, 1))
        else:
            differences, flat = (
                np.diff(unit, 2, 0),
                np.vander(np.arange(size, dtype=float), 2, increasing=True),
            )
        values[:size], vectors[:size, :size] = np.linalg.eigh(differences.T @ differences)
        vectors[:size, : flat.shape[1]], values[: flat.shape[1]] = np.linalg.qr(flat)[0], 0
        return Modes(vectors, values)


def _owners(columns: Columns) -> list[Block]:
    """Of each penalty: one for each curve and direction, and one for each random intercept."""
    blocks = (b for b in columns.blocks if b.label)
    return [
        b for b in blocks for _ in range(columns.by_curve(b)[0] * max(len(columns.curves(b)), 1))
    ]


def penalty_count(columns: Columns) -> int:
    return len(_owners(columns))


def random_penalties(columns: Columns) -> dict[Block, int]:
    """Each random intercept's place among the penalties."""
    return {block: k for k, block in enumerate(_owners(columns)) if not columns.curves(block)}


def free_columns(columns: Columns, presence: Array, intercept: bool, *, modes: bool) -> Array:
    """All but those that other blocks can stand in for.

    A factor gives up its commonest level, which loses the fewest digits. A centred curve gives up
    its commonest B-spline; or, in the coordinates of its `modes`, the constant.
    """
    parts = [(np.arange(columns.dense) > 0) | intercept]
    for block, own in zip(columns.blocks, columns.places, strict=True):
        if block.label:
            weight = presence[own].reshape(columns.by_curve(block))
            pinned = np.zeros(len(weight), int) if modes else weight.argmax(1)
            free = (np.arange(weight.shape[1])[None] != pinned[:, None]) | (not block.centred)
        else:
            weight = presence[own].reshape(columns.shape(block))
            free = np.ones(weight.shape, bool)
            for k, a in enumerate(block.axes):
                if columns.axes[a].kind == "factor":
                    margin = weight.sum(tuple(set(range(weight.ndim)) - {k}), keepdims=True)
                    free = free & (np.arange(margin.size).reshape(margin.shape) != margin.argmax())
        parts.append(free.ravel())
    return jnp.concatenate(parts)


class Penalties:
    """Over all the coefficients. Penalties are laid out by term, and then by component of θ."""

    def __init__(
        self, columns: Columns, modes: Sequence[Any], used: Array, dimension: int, nuisance: int
    ) -> None:
        self._rotations: list[tuple[slice, Array]] = []
        self.rotated: Any = np.ones(columns.count * dimension, bool)
        self._in_full = self
        roughness, members = [jnp.zeros((0, columns.count))], [jnp.zeros((0, columns.count))]
        for block, own in zip(columns.blocks, columns.places, strict=True):
            if not block.label:
                continue
            curves, levels = columns.curves(block), jnp.eye(columns.by_curve(block)[0])
            active = {a: _active(columns.axes[a], used[a]) for a in curves or block.axes}
            for along in active:
                each = active | ({along: modes[along].values} if curves else {})
                for found, parts in ((roughness, each), (members, active)):
                    rows = jnp.kron(levels, reduce(jnp.kron, parts.values())[None])
                    found.append(jnp.pad(rows, ((0, 0), (own.start, columns.count - own.stop))))
            if curves:
                rotation = reduce(jnp.kron, [levels, *(modes[a].vectors for a in curves)])
                place = slice(own.start * dimension, own.stop * dimension)
                self._rotations.append((place, by_component(rotation, dimension, nuisance)))
        varies = jnp.diag(jnp.arange(dimension) < dimension - nuisance).astype(real())
        self.roughness, self._members = (
            jnp.kron(jnp.concatenate(rows), varies) for rows in (roughness, members)
        )

    def typical(self, information: Array) -> Array:
        """See `Diagonalised.typical`."""
        return ratio(self._members @ diagonal(information), self._members.sum(1))

    def safe(self, strengths: Array, information: Array) -> "Penalties":
        """With only the strongly penalised curves in their modes.

        The others keep their B-splines, in which a gap in the data is exactly empty. In the modes,
        rounding would put more information there than a weak penalty does.
        """
        safe = copy.copy(self)
        strong = strengths > jnp.abs(self.typical(information))
        safe.rotated = strong.astype(real()) @ self._members > 0
        safe._rotations = [
            (own, jnp.where(safe.rotated[own, None], rotation, jnp.eye(len(rotation))))
            for own, rotation in self._rotations
        ]
        return safe

    def weighted(self, strengths: Array) -> Array:
        """The sum of the penalties with these strengths, in these coordinates."""
        each = strengths @ self.roughness
        unrotated = self._in_full.both_sides(jnp.diag(jnp.where(self.rotated, 0, each)), back=True)
        return add_diagonal(unrotated, jnp.where(self.rotated, each, 0))

    def to_modes(self, values: Array, *, back: bool = False) -> Array:
        """Along the last axis."""
        for own, rotation in self._rotations:
            values = values.at[..., own].set(values[..., own] @ (rotation.T if back else rotation))
        return values

    def both_sides(self, matrix: Array, *, back: bool = False) -> Array:
        return self.to_modes(self.to_modes(matrix, back=back).T, back=back).T

    def matrix(self, strengths: Array, information: Array) -> Array:
        """The penalty, in the design's own coordinates, and no stiffer than can be added."""
        typical = self.typical(information)
        strengths = jnp.minimum(strengths, stiffest(typical)) * jnp.sign(typical)
        return self.both_sides(jnp.diag(strengths @ self.roughness), back=True)


def _active(axis: Axis, used: Array) -> Array:
    return (jnp.arange(axis.room) < used + DEGREE * (axis.kind == "curve")).astype(real())
