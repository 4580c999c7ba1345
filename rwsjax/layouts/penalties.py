"""The penalties of a `Basis`, and the pins for the columns that overlap by design."""

import copy
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..estimation.layout import Layout, by_component
from ..numerics.floats import ratio, real
from ..numerics.linalg import add_diagonal, diagonal
from ..smoothing.reml import stiffest
from .columns import DEGREE, Axis, Block, Columns


class Modes(NamedTuple):
    """The eigenvectors and eigenvalues of one axis's penalty. The constant comes first.

    Spare columns keep their own coordinates, and have the value 0.
    """

    vectors: Any
    values: Any


@lru_cache(256)
def modes_of(axis: Axis, pieces: int = 0) -> Modes | None:
    """Returns the modes of the squared second differences of a curve's coefficients."""
    if not axis.smooth:
        return None
    if axis.functions is not None:
        differences = axis.functions.differences
    elif axis.kind == "cycle":
        differences = np.diff(np.eye(pieces)[np.arange(pieces + 2) % pieces], 2, 0)
    else:
        differences = np.diff(np.eye(pieces + DEGREE), 2, 0)
    size = differences.shape[1]
    flat = 1 if axis.kind == "cycle" else size - len(differences)
    _, singular, right = np.linalg.svd(differences)
    vectors, values = np.eye(axis.room), np.zeros(axis.room)
    vectors[:size, :size], values[flat:size] = right[::-1].T, singular[: size - flat][::-1] ** 2
    # Any rotation of the unpenalised modes will do, so the first is made the constant.
    vectors[:, :flat] @= np.linalg.qr(vectors[:, :flat].sum(0)[:, None], "complete")[0]
    return Modes(vectors, values)


def _owners(columns: Columns) -> list[Block]:
    """Returns each penalty's block. There is one for each curve and direction, and one for each
    random intercept."""
    blocks = (b for b in columns.blocks if b.label)
    return [
        b for b in blocks for _ in range(columns.by_curve(b)[0] * max(len(columns.curves(b)), 1))
    ]


def penalty_count(columns: Columns) -> int:
    return len(_owners(columns))


def random_penalties(columns: Columns) -> dict[Block, int]:
    """Returns each random intercept's place among the penalties."""
    return {block: k for k, block in enumerate(_owners(columns)) if not columns.curves(block)}


def free_columns(columns: Columns, presence: Array, intercept: bool, *, modes: bool) -> Array:
    """Marks all the columns but those that other blocks can stand in for.

    A factor gives up its commonest level, which loses the fewest digits. A centred curve gives up
    its commonest B-spline; or, in the coordinates of its `modes`, the constant.
    """
    dense = (np.arange(columns.dense) > 0) | (intercept or not columns.ones)
    parts: list[Any] = []
    for block, own in zip(columns.blocks, columns.places, strict=True):
        if block.label:
            weight = presence[own].reshape(columns.by_curve(block))
            pinned = weight.argmax(1) if block.centred and not modes else np.zeros(len(weight), int)
            free = (np.arange(weight.shape[1])[None] != pinned[:, None]) | (not block.centred)
        else:
            weight = presence[own].reshape(columns.shape(block))
            free = np.ones(weight.shape, bool)
            for k, a in enumerate(block.axes):
                if columns.axes[a].kind == "factor":
                    margin = weight.sum(tuple(set(range(weight.ndim)) - {k}), keepdims=True)
                    free = free & (np.arange(margin.size).reshape(margin.shape) != margin.argmax())
        parts.append(free.ravel())
    return jnp.concatenate([dense, *parts] if columns.ones else [*parts, dense])


class Penalties:
    """The penalties over all the coefficients, ordered by term and then by component of θ.

    In the coordinates of the modes, each penalty is a diagonal: a row of `roughness`.
    """

    def __init__(self, layout: Layout, columns: Columns, modes: Sequence[Any], used: Any) -> None:
        dimension, nuisance = layout.equation.dimension, layout.nuisance
        # Axes that never change are known now, and their matrices are built on the host.
        xp: Any = np if used is None else jnp
        self._rotations: list[tuple[slice, Array]] = []
        self.rotated: Any = np.ones(columns.count * dimension, bool)
        self._in_full = self
        roughness, members = [np.zeros((0, columns.count))], [np.zeros((0, columns.count))]
        for block, own in zip(columns.blocks, columns.places, strict=True):
            if not block.label:
                continue
            curves, levels = columns.curves(block), np.eye(columns.by_curve(block)[0])
            active = {a: _active(columns.axes[a], a, used) for a in curves or block.axes}
            for along in curves or block.axes[-1:]:
                each = active | ({along: modes[along].values} if curves else {})
                for found, parts in ((roughness, each), (members, active)):
                    rows = xp.kron(levels, reduce(xp.kron, parts.values())[None])
                    found.append(xp.pad(rows, ((0, 0), (own.start, columns.count - own.stop))))
            if curves:
                rotation = reduce(xp.kron, [levels, *(modes[a].vectors for a in curves)])
                place = slice(own.start * dimension, own.stop * dimension)
                self._rotations.append((place, by_component(rotation, layout).astype(real())))
        varies = np.diag(np.arange(dimension) < dimension - nuisance).astype(real())
        self.roughness, self._members = (
            jnp.asarray(xp.kron(xp.concatenate(rows), varies), real())
            for rows in (roughness, members)
        )

    def typical(self, information: Array) -> Array:
        """Returns, for each penalty, the mean information of one of its coefficients."""
        return ratio(self._members @ diagonal(information), self._members.sum(1))

    def rotate_strong(self, strengths: Array, information: Array) -> "Penalties":
        """Returns the penalties with only the strongly penalised curves in their modes.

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

    def total(self, strengths: Array) -> Array:
        """Returns the sum of the penalties with these strengths, in these coordinates."""
        each = strengths @ self.roughness
        unrotated = self._in_full.both_sides(jnp.diag(jnp.where(self.rotated, 0, each)), back=True)
        return add_diagonal(unrotated, jnp.where(self.rotated, each, 0))

    def to_modes(self, values: Array, *, back: bool = False) -> Array:
        """Rotates the last axis into the modes, or `back` out of them."""
        for own, rotation in self._rotations:
            rotated = values[..., own] @ (rotation.T if back else rotation)
            values = rotated if rotated.shape == values.shape else values.at[..., own].set(rotated)
        return values

    def both_sides(self, matrix: Array, *, back: bool = False) -> Array:
        return self.to_modes(self.to_modes(matrix, back=back).T, back=back).T

    def matrix(self, strengths: Array, information: Array) -> Array:
        """Returns the penalty in the design's own coordinates, cut to what can be added to the
        information without rounding that away."""
        typical = self.typical(information)
        strengths = jnp.minimum(strengths, stiffest(typical)) * jnp.sign(typical)
        return self.both_sides(jnp.diag(strengths @ self.roughness), back=True)


def _active(axis: Axis, index: int, used: Array | None) -> Any:
    """Returns 1 for the columns of an axis that are in use, and 0 for the spare ones."""
    if used is None:
        return np.ones(axis.room)
    return (jnp.arange(axis.room) < used[index] + DEGREE * (axis.kind == "curve")).astype(real())
