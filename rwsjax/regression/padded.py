"""A formula's columns as arrays, padded to a size class.

`Columns` is part of a compiled program. `Padded` holds the same facts as values, so all the
formulas of one size class share their programs. The padding follows the real entries, and holds
zeros: in x, in z, and in every array that has an entry for each coefficient or each penalty. A
padded column of z has no coefficient of its own. It lies over a later column of the design, to
which it adds 0.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.floats import real
from ..backend.trees import pytree, static
from ..backend.xla.control import iterate
from ..engine.design import Design, Runs
from .bsplines import BSplines, evaluate_pieces
from .columns import DEGREE, Columns, Focus, Roles, nonzeros_at
from .penalties import PenaltyTable, penalty_table

_UNIFORM = BSplines((0, 1), 0, DEGREE).table

_DENSE, _AXES, _COLUMNS = 4, 6, 32
"""The least room for the columns of [1, z], of x, and of the design."""

_WITH_PENALTIES = 96
"""The least room for the columns of a design with penalties, which is enough for two smooths."""

_WITH_CLUSTERS = 8
"""The least room with clusters, whose hundreds of groups each have a whole matrix."""

_TERMS, _CURVES, _CROSSED = 8, 4, 4
"""The least room for runs of one or for penalties, for runs of four, and for the axes of one
block."""

_FINE = 512
"""Beyond this size, solving costs more than compiling, and the classes are closer together."""

_ALL_ROTATED = 192
"""In a design of up to this many columns, the penalties' rotation covers them all."""


def size_class(needed: int, least: int) -> int:
    """Rounds a size up to a multiple of `least`, and of a quarter of the next power of two."""
    grain = max((1 << (needed - 1).bit_length()) // (4 if needed <= _FINE else 16), least)
    return max(math.ceil(needed / grain), 1) * grain


def row_room(axes: int, slopes: int) -> tuple[int, int]:
    """Returns the padded numbers of columns of x and of z."""
    return size_class(axes, _AXES), size_class(1 + slopes, _DENSE) - 1


def pad(array: Any, *shape: int, fill: Any = 0) -> np.ndarray:
    """Returns a NumPy array with `fill` after the end of each axis, up to this shape."""
    array = np.asarray(array)
    padded = np.full(shape, fill, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


class Lattices(NamedTuple):
    """Where each axis of a formula stands now."""

    start: Any
    """The x at a curve's first knot."""
    spacing: Any
    used: Any
    """The number of its pieces or levels."""
    unit: Any
    """How much of the user's variable one unit of x is."""


class Recipe(NamedTuple):
    """How to build the runs of one width. Each begins as 1 at its first column. A step multiplies
    it by an axis's values, and moves it on by that axis's first nonzero column times a stride."""

    first: Any
    steps: Any
    """For each step: the run, the axis, the stride, and which one of a curve's four values to take,
    or −1 for all."""
    counts: Any
    """The numbers of runs and of steps that are not padding."""

    @staticmethod
    def of(columns: Columns, *, curved: bool) -> "Recipe":
        """Returns the recipe for the blocks that have a curve, or for the others."""
        first: list[int] = []
        steps: list[tuple[int, ...]] = []
        for block, start in zip(columns.blocks, columns.unwrapped[0], strict=False):
            if bool(curves := columns.curves(block)) != curved:
                continue
            rooms = [columns.axes[a].span for a in block.axes]
            strides = {a: math.prod(rooms[k + 1 :]) for k, a in enumerate(block.axes)}
            # A surface has a run along its last curve for each B-spline of the other.
            for entries in np.ndindex(*[DEGREE + 1] * len(curves[:-1])):
                taken = dict(zip(curves, entries, strict=False))
                steps += [(len(first), a, strides[a], taken.get(a, -1)) for a in block.axes]
                first.append(start + sum(strides[a] * entry for a, entry in taken.items()))
        needed = max(len(first), math.ceil(len(steps) / _CROSSED))
        room = size_class(needed, _CURVES if curved else _TERMS)
        table = pad(np.array(steps, np.int32).reshape(-1, 4), _CROSSED * room, 4)
        counts = np.array([len(first), len(steps)], np.int32)
        return Recipe(pad(np.array(first, np.int32), room), table, counts)


@pytree
class Padded:
    """What compiled code needs of a formula's `Columns`. See there for the common members."""

    count: int = static()
    dense: int = static()
    functions: tuple[tuple[int, Any], ...] = static()
    """The axes whose knots the formula lists, with their B-splines, which are compiled in."""
    sizes: Any
    """The true numbers of dense columns and of axes, and the `complexity`."""
    lattices: Lattices
    kinds: Any
    """Marks the axes that are numbers, factors, random and smooth, in four rows."""
    recipes: tuple[Recipe, ...]
    """For runs of one nonzero and, if there are penalties, of four."""
    alias: Any
    """See `Design.alias`."""
    roles: Roles
    penalties: PenaltyTable
    focus: Focus
    """What `predict` is to read."""

    ones = True

    @staticmethod
    def of(
        columns: Columns,
        lattices: Lattices,
        room: tuple[int, int],
        dimension: int,
        *,
        clustered: bool,
        large: bool,
    ) -> "Padded":
        """Pads the columns. `room` is from `row_room`, and `dimension` is the size of θ."""
        axes, dense, penalised = room[0], 1 + room[1], columns.penalty_count > 0
        least = max(columns.count, dense) * dimension
        # A large term's rows are many, and beside slopes alone they need no runs.
        if bare := large and not columns.blocks:
            count = dense
        elif clustered or large:
            count = math.ceil(size_class(least, _WITH_CLUSTERS) / dimension)
        else:
            least = max(least, _WITH_PENALTIES * penalised)
            count = math.ceil(size_class(least, _COLUMNS) / dimension)
        kinds = [[a.kind == k for a in columns.axes] for k in ("number", "factor", "random")]
        kinds.append([axis.smooth for axis in columns.axes])
        alias = columns.unwrapped[1]
        if alias is not None:
            alias = pad(alias, count + size_class(len(alias) - columns.count, _COLUMNS))
        return Padded(
            count=count,
            dense=dense,
            functions=tuple((a, f) for a, (_, _, f) in enumerate(columns.axes) if f),
            sizes=np.array([columns.dense, len(columns.axes), columns.complexity], np.int32),
            lattices=Lattices(*(pad(field, axes, fill=1) for field in lattices)),
            kinds=pad(np.array(kinds, bool), 4, axes),
            recipes=tuple(
                Recipe.of(columns, curved=bool(k)) for k in range((not bare) + penalised)
            ),
            alias=alias,
            roles=_pad_roles(columns.roles, count),
            penalties=_pad_penalties(penalty_table(columns, lattices.used.astype(int)), count),
            focus=_pad_focus(columns.focus_on(None), count, axes),
        )

    def with_focus(self, focus: Focus) -> "Padded":
        """Returns a copy that holds `focus`, which marks the columns and axes that a prediction
        reads. The marks are given for the unpadded design, and are padded here."""
        return replace(self, focus=_pad_focus(focus, self.count, len(self.lattices.used)))

    @property
    def dense_place(self) -> slice:
        return slice(0, self.dense)

    @property
    def level(self) -> np.ndarray:
        return (np.arange(self.count) == 0).astype(real())

    @property
    def penalty_count(self) -> int:
        return len(self.penalties.roughness)

    @property
    def complexity(self) -> Any:
        return self.sizes[2]

    def with_dense(self, values: Array, dense: Array) -> Array:
        """Returns a vector or a matrix over all the columns, with the part for [1, z] replaced."""
        own = (self.dense_place,) * dense.ndim
        true = np.indices(dense.shape).max(0) < self.sizes[0]
        return values.at[own].set(jnp.where(true, dense, values[own]))

    def design(self, dense: Array, x: Array, *, numbers: bool = True) -> Design:
        """Returns the design of some rows. Unless `numbers`, each number in x counts as 1."""
        each = zip(self.recipes, (1, DEGREE + 1), strict=False)
        runs = tuple(self._runs(recipe, x.T, width, numbers) for recipe, width in each)
        return Design(
            dense, runs, 0, self.count, self.alias, jnp.minimum(self.sizes[0], dense.shape[1])
        )

    def _runs(self, recipe: Recipe, x: Array, width: int, numbers: bool) -> Runs:
        """Follows a recipe. x is axes × rows."""

        def multiply(k: Array, runs: Runs) -> Runs:
            run, axis, stride, entry = _at(recipe.steps, k)
            column, values = self._on_axis(_at(x, axis), axis, width, numbers)
            if width > 1:
                values = jnp.where(entry < 0, values, _at(values.T, entry)[:, None])
            start, values = _at(runs.start, run) + stride * column, _at(runs.values, run) * values
            return Runs(_put(runs.start, start, run), _put(runs.values, values, run))

        start = jnp.tile(recipe.first[:, None], (1, x.shape[1]))
        runs = Runs(start, jnp.ones((*start.shape, width), x.dtype))
        runs = iterate(lambda k, _: k < recipe.counts[1], multiply, runs, len(recipe.steps))
        return runs._replace(used=recipe.counts[0])

    def _on_axis(self, x: Array, axis: Array, width: int, numbers: bool) -> tuple[Array, Array]:
        """Returns each row's first nonzero column, and the nonzeros. A random level of −1 has
        none."""
        start, spacing, used, _ = (lax.stop_gradient(_at(field, axis)) for field in self.lattices)
        is_number, _, is_random, is_smooth = _at(self.kinds.T, axis)
        place = ((x - start) / spacing).clip(-self.count, 2 * self.count)
        piece = jnp.floor(place).clip(0, used - 1)
        column, values = (
            piece.astype(jnp.int32),
            jnp.where(is_random & (x < 0), 0, jnp.ones_like(x)),
        )
        values = jnp.where(is_number & numbers, x, values)[:, None]
        if width == 1:
            return column, values
        cubic = evaluate_pieces(_UNIFORM.astype(x.dtype), place - piece)
        values = jnp.where(is_smooth, cubic, values)
        for a, functions in self.functions:
            own, nonzeros = nonzeros_at(functions, x)
            column, values = (
                jnp.where(axis == a, own, column),
                jnp.where(axis == a, nonzeros, values),
            )
        return column, values

    def inside(self, x: Array, slack: Any, axes: Any = True) -> Array:
        """Marks the rows that have a place on the marked axes, within `slack` pieces of a curve."""
        (start, spacing, used, _), (_, factor, random, smooth) = self.lattices, self.kinds & axes
        place = (x - start) / spacing
        off_curve = smooth & ((place < -slack) | (place > used + slack))
        return ~(off_curve | ((factor | random) & (x >= used)) | (factor & (x < 0))).any(1)


def _at(array: Any, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _put(array: Array, entry: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, entry, index, 0, allow_negative_indices=False)


def _pad_roles(roles: Roles, count: int) -> Roles:
    curve, rivals = (pad(own, count, fill=-1) for own in (roles.curve, roles.rivals))
    levels = np.resize(roles.levels, (size_class(len(roles.levels), _CROSSED), len(roles.curve)))
    marks = (pad(own, count) for own in (roles.centred, roles.real, roles.largest))
    return Roles(curve, rivals, pad(levels, len(levels), count), *marks)


def _pad_focus(focus: Focus, count: int, axes: int) -> Focus:
    marked, along = pad(focus.axes, axes), pad(focus.along, axes)
    return focus._replace(columns=pad(focus.columns, count), axes=marked, along=along)


def _pad_penalties(table: PenaltyTable, count: int) -> PenaltyTable:
    """Pads a table. Its rotations become one, of the smooths' columns and then of some others."""
    room = len(table.roughness) and size_class(len(table.roughness), _TERMS)
    rows = pad(table.roughness, room, count), pad(table.members, room, count)
    groups = pad(
        np.zeros((2, 0), np.int32) if table.groups is None else table.groups, 2, room, fill=-1
    )
    if not room:
        return PenaltyTable(*rows, (), groups)
    rotation, smooth = np.eye(count), np.zeros(count, bool)
    for own, part in table.rotations:
        rotation[own, own], smooth[own] = part, True
    size = size_class(max(int(smooth.sum()), _WITH_PENALTIES), _COLUMNS)
    if count <= max(size, _ALL_ROTATED):
        return PenaltyTable(*rows, ((None, rotation),), groups)
    index = np.argsort(~smooth, kind="stable")[:size].astype(np.int32)
    return PenaltyTable(*rows, ((index, rotation[np.ix_(index, index)]),), groups)
