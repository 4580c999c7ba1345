"""The penalties of a `Basis`, and the pins for the columns that overlap by design."""

import copy
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..backend.arrays import xp
from ..backend.floats import ratio, real
from ..backend.linalg import add_diagonal, diagonal, kronecker
from ..backend.trees import is_traced
from ..engine.layout import Layout, by_component
from .columns import DEGREE, Axis, Columns, Roles
from .reml import stiffest


class Modes(NamedTuple):
    """The eigenvectors and eigenvalues of one axis's penalty. The constant comes first.

    Spare columns keep their own coordinates, and have the value 0.
    """

    vectors: Any
    values: Any


@lru_cache(256)
def modes_of(axis: Axis, pieces: int) -> Modes:
    """Returns the modes of the squared second differences of a curve's coefficients."""
    if axis.functions is not None:
        if (differences := getattr(axis.functions, "differences", None)) is None:
            raise TypeError(
                f"A block with a label is penalised, so {type(axis.functions).__name__} needs "
                "`differences`: the matrix D of the penalty λ‖Dβ‖². Or leave the label out."
            )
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


class PenaltyTable(NamedTuple):
    """The penalties of a design, as arrays. In the coordinates of the modes, each is diagonal."""

    roughness: Any
    """penalties × columns: each one's diagonal."""
    members: Any
    """penalties × columns: 1 for the columns that each bears on."""
    rotations: tuple[Any, ...]
    """The modes of each penalised block that has curves."""


def penalty_table(columns: Columns, used: Any = None) -> PenaltyTable:
    """Builds the penalties on the host. `used` has a formula's pieces or levels on each axis."""
    roughness, members = [np.zeros((0, columns.count))], [np.zeros((0, columns.count))]
    rotations = []
    for block, own in zip(columns.blocks, columns.places, strict=True):
        if not block.label:
            continue
        curves, levels = columns.curves(block), np.eye(columns.by_curve(block)[0])
        modes = {a: modes_of(columns.axes[a], 0 if used is None else used[a]) for a in curves}
        active = {a: _active(columns.axes[a], a, used) for a in curves or block.axes}
        for along in curves or block.axes[-1:]:
            each = active | ({along: modes[along].values} if curves else {})
            for found, parts in ((roughness, each), (members, active)):
                found.append(np.zeros((len(levels), columns.count)))
                found[-1][:, own] = kronecker([levels, *(part[None] for part in parts.values())])
        if curves:
            rotations.append(kronecker([levels, *(modes[a].vectors for a in curves)]))
    rows = np.concatenate(roughness), np.concatenate(members)
    return PenaltyTable(*rows, tuple(rotations))


def free_columns(roles: Roles, presence: Array, *, modes: bool) -> Any:
    """Marks the columns whose coefficients are free. One column is held at 0 in each set that
    overlaps another term by design.

    A factor gives up its commonest level, which loses the fewest digits. A centred curve gives up
    its commonest B-spline; or, in the coordinates of its `modes`, the constant.
    """
    if not len(roles.rivals):
        return np.ones(len(presence), bool)
    weight = xp.where(roles.centred & modes, 0, presence)
    commonest = xp.where(roles.rivals, weight[None], -xp.inf).argmax(1)
    return ~(commonest[:, None, None] == roles.levels[None]).any((0, 1))


class Penalties:
    """The penalties over all the coefficients, ordered by term and then by component of θ."""

    def __init__(self, layout: Layout, columns: Columns, table: PenaltyTable) -> None:
        dimension, nuisance = layout.equation.dimension, layout.nuisance

        def spread(rows: Any) -> Array:
            if dimension > 1:
                varies = np.diag(np.arange(dimension) < dimension - nuisance).astype(real())
                rows = (xp if is_traced(rows) else np).kron(rows, varies) * columns.belong(
                    dimension
                ).ravel()
            return xp.asarray(rows, real())

        self.roughness, self._members = spread(table.roughness), spread(table.members)
        self.rotated: Any = np.ones(self.roughness.shape[1], bool)
        self._in_full = self
        blocks = zip(columns.blocks, columns.places, strict=True)
        places = (own for block, own in blocks if block.label and columns.curves(block))
        self._rotations: list[tuple[slice, Array]] = [
            (
                slice(own.start * dimension, own.stop * dimension),
                by_component(rotation, layout).astype(real()),
            )
            for own, rotation in zip(places, table.rotations, strict=True)
        ]

    def typical(self, information: Array) -> Array:
        """Returns, for each penalty, the mean information of one of its coefficients."""
        return ratio(self._members @ diagonal(information), self._members.sum(1))

    def rotate_strong(self, strengths: Array, information: Array) -> "Penalties":
        """Returns the penalties with only the strongly penalised curves in their modes.

        The others keep their B-splines, in which a gap in the data is exactly empty. In the modes,
        rounding would put more information there than a weak penalty does.
        """
        safe = copy.copy(self)
        strong = strengths > xp.abs(self.typical(information))
        safe.rotated = strong.astype(real()) @ self._members > 0
        safe._rotations = [
            (own, xp.where(safe.rotated[own][:, None], rotation, xp.eye(len(rotation))))
            for own, rotation in self._rotations
        ]
        return safe

    def total(self, strengths: Array) -> Array:
        """Returns the sum of the penalties with these strengths, in these coordinates."""
        each = strengths @ self.roughness
        if self._in_full is self:
            return xp.diag(each)
        unrotated = self._in_full.both_sides(xp.diag(xp.where(self.rotated, 0, each)), back=True)
        return add_diagonal(unrotated, xp.where(self.rotated, each, 0))

    def to_modes(self, values: Array, *, back: bool = False) -> Array:
        """Rotates the last axis into the modes, or `back` out of them."""
        for own, rotation in self._rotations:
            rotated = values[..., own] @ (rotation.T if back else rotation)
            values = (
                rotated if rotated.shape == values.shape else xp.at(values)[..., own].set(rotated)
            )
        return values

    def both_sides(self, matrix: Array, *, back: bool = False) -> Array:
        """Rotates a matrix's rows and its columns into the modes, or `back` out of them."""
        # Transposing, to use `to_modes` twice, would give XLA a product ten times as slow.
        matrix = self.to_modes(matrix, back=back)
        for own, rotation in self._rotations:
            rotated = (rotation if back else rotation.T) @ matrix[own]
            matrix = rotated if rotated.shape == matrix.shape else xp.at(matrix)[own].set(rotated)
        return matrix

    def matrix(self, strengths: Array, information: Array) -> Array:
        """Returns ΣλS, the sum of the penalties with these strengths, over the design's columns.
        Each λ is capped, so that adding the result to the information does not round that away."""
        typical = self.typical(information)
        strengths = xp.minimum(strengths, stiffest(typical)) * xp.sign(typical)
        return self.both_sides(xp.diag(strengths @ self.roughness), back=True)


def _active(axis: Axis, index: int, used: Any) -> np.ndarray:
    """Returns 1 for the columns of an axis that are in use, and 0 for the spare ones."""
    if used is None:
        return np.ones(axis.room)
    return 1.0 * (np.arange(axis.room) < used[index] + DEGREE * (axis.kind == "curve"))
