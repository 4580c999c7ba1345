"""Made-up rows that take the place of the kept ones, in a state that was saved without them.

Kept rows tell how the sums change as the centre moves. For a family with one parameter that depends
on where the rows lie, and hardly on their y. So rows are drawn to match the information J: each
level and each stretch of a curve gets its share of it, and the numbers are normal with its moments.
Each row's y is its own fitted mean. No stand-in is any row of the data.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..backend.floats import ratio
from ..backend.linalg import invert
from ..backend.trees import replace
from ..engine.hosting import hosted
from ..engine.pool import as_table
from ..engine.state import Fit, Model
from ..equations.base import row_terms
from ..equations.family import OFFSETS, WEIGHT, with_deviance
from ..regression.basis import Basis
from ..regression.dispersion import unit_dispersion
from ..rows.rows import Rows
from .ranges import Range
from .structure import Structure

_UNCORRECTED = 0.2
"""The self-check takes stand-ins to leave this share of the error that there would be without."""

_RAKINGS = 5
"""The times that the rows' shares are scaled to match each table of J in turn."""

_MOST_WEIGHT = 2
"""A proportion's stand-ins have at most this many times the weight of all the rows. One that is
drawn far in a tail would otherwise count for millions."""


class _Axis(NamedTuple):
    """A factor or a curve, which stand-ins are placed on by its levels or its B-splines."""

    variable: int
    members: np.ndarray
    """The design's columns × its own: those that add up to each."""
    shares: np.ndarray


def with_stand_ins(model: Model, fit: Fit) -> Fit:
    """Returns a fit that has no kept rows with stand-ins for them, if its model can have any."""
    layout: Any = model.layout
    equation = layout.equation
    suits = with_deviance(equation) and equation.dimension == 1 and not equation.linear
    if not (suits and layout.keep > 1 and fit.size.rows > 0 and isinstance(layout, Basis)):
        return fit
    if not (model.encoder or layout.is_plain) or not fit.stats.sums.information[0, 0] > 0:
        return fit
    like: Any = fit.sample
    table = _draw(model, fit, layout.keep // 2).astype(like.table.dtype)
    if not np.isfinite(table).all() or table.shape[1] > like.table.shape[1]:
        return fit
    index = np.arange(len(like), dtype=np.int32)
    sample = replace(
        like,
        table=np.pad(
            table, [(0, n - m) for n, m in zip(like.table.shape, table.shape, strict=True)]
        ),
        position=np.stack([np.full_like(index, -1), index], 1),
        filled=np.asarray(len(table), np.int32),
    )
    audit: Any = fit.stats.audit
    unkept = (_UNCORRECTED * fit.stats.sums.information).astype(audit.unkept.dtype)
    return replace(
        fit, sample=sample, stats=replace(fit.stats, audit=replace(audit, unkept=unkept))
    )


@hosted
def _draw(model: Model, fit: Fit, count: int) -> Any:
    """Returns a table of at most `count` stand-ins."""
    layout, stats, size = jax.tree.map(np.asarray, (model.layout, fit.stats, fit.size))
    sums, rng = stats.sums, np.random.default_rng(0)
    information = sums.information.astype(float)
    structure = model.encoder and model.encoder.structure
    axes = list(_axes(structure, information, sums.presence)) if structure else []
    cells, shares = _draw_cells(rng, axes, information, count)
    x: Any = _as_x(rng, structure, sums, cells, count) if layout.x_shape else None

    ones: Any = np.ones(count)
    offset = ones * ratio(sums.totals[OFFSETS], sums.totals[WEIGHT])
    z: Any = np.zeros((count, layout.features)) if layout.features else None
    rows = Rows(y=ones, x=x, z=z, offset=None, weight=ones, share=ones * size.fade)
    if structure:
        shares = _rake(structure, cells, shares, information[0])
    if layout.features:
        rows = replace(rows, z=_draw_z(rng, layout, stats, rows, shares))
    theta = layout.evaluate(stats, rows)[1]
    rows = replace(rows, offset=_signed(offset, theta[:, 0], shares, layout, sums))
    rows = replace(rows, y=layout.equation.response(theta[:, 0] + rows.offset))
    slope = row_terms(layout.equation, theta, rows, 1.0)[1].ravel()
    weight: Any = ratio(shares * information[0, 0], slope)
    if layout.equation.proportion:
        weight = _capped(weight, _MOST_WEIGHT * size.weight)
    own = unit_dispersion(layout.columns.level, sums, size)
    return as_table(replace(rows, weight=ones * own), weight / own, None)[weight > 0]


def _signed(offset: Any, theta: Any, shares: Any, layout: Any, sums: Any) -> Any:
    """Returns the mean size of the offsets, with the sign that gives about the rows' own J."""
    found = sums.information[0, 0] / sums.totals[WEIGHT] if sums.totals[WEIGHT] > 0 else 1.0
    each = (layout.equation.response_slope(shares @ theta + sign * offset[:1]) for sign in (1, -1))
    above, below = (abs(np.log(slope[0] / found + 1e-300)) for slope in each)
    return offset if above <= below else -offset


def _axes(structure: Structure, information: np.ndarray, presence: np.ndarray) -> Iterator[_Axis]:
    """Yields the factors and the curves. One that is only ever multiplied by a number has no row
    of J to itself, so it has no `members`, and its shares are those of the weight."""
    columns = structure.layout
    for v, a in structure.shape.axes.items():
        if columns.axes[a].kind == "number":
            continue
        blocks = [
            pair for pair in zip(columns.blocks, columns.places, strict=True) if a in pair[0].axes
        ]
        plain = [p for p in blocks if all(columns.axes[b].kind != "number" for b in p[0].axes)]
        block, place = (plain or blocks)[0]
        members = np.zeros((columns.count, columns.axes[a].room))
        level = np.indices(columns.shape(block))[block.axes.index(a)].ravel()
        members[np.arange(place.start, place.stop), level] = 1
        mass = ((information[0] if plain else presence) @ members).clip(0)
        yield _Axis(v, members * bool(plain), mass / mass.sum())


def _choose(rng: np.random.Generator, weights: np.ndarray, count: int) -> np.ndarray:
    """Returns `count` indices in a random order, each about as often as its weight says."""
    total = np.cumsum(weights)
    evenly = (np.arange(count) + rng.random()) / max(count, 1) * total[-1]
    return rng.permutation(np.searchsorted(total, evenly, "right"))


def _draw_cells(
    rng: np.random.Generator, axes: list[_Axis], information: np.ndarray, count: int
) -> tuple[dict[int, np.ndarray], np.ndarray]:
    """Returns each stand-in's level on each axis, and its share of J.

    Each axis leads as many of them, and gives half of those to its levels evenly, so that a rare
    one has some. The other axes follow as they go with that level in J.
    """
    cells = {axis.variable: np.zeros(count, int) for axis in axes}
    chances = [(a.shares + (a.shares > 0) / np.count_nonzero(a.shares)) / 2 for a in axes]
    for k, (lead, chance) in enumerate(zip(axes, chances, strict=True)):
        own = np.arange(k, count, len(axes))
        cells[lead.variable][own] = level = _choose(rng, chance, len(own))
        crossed = lead.members.T @ information
        for axis in (axis for axis in axes if axis is not lead):
            table = (crossed @ axis.members).clip(0) * (axis.shares > 0)
            table = np.where(table.any(1, keepdims=True), table, axis.shares)
            total = np.cumsum(table, 1)[level]
            cells[axis.variable][own] = (total <= rng.random((len(own), 1)) * total[:, -1:]).sum(1)
    each = zip(axes, chances, strict=True)
    odds = [chance[cells[a.variable]] / a.shares[cells[a.variable]] for a, chance in each]
    shares = 1 / np.sum(odds, 0) if odds else np.ones(count)
    return cells, shares / shares.sum()


def _rake(structure: Structure, cells: dict[int, Any], shares: Any, mass: np.ndarray) -> Any:
    """Returns the shares, scaled so that each level and each cell has its own `mass` of J."""
    tables = [
        (np.ravel_multi_index([cells[v] for v in variables], structure.layout.shape(block)), place)
        for variables, place, block in structure.working
        if block and cells.keys() >= set(variables)
    ]
    for cell, place in tables * _RAKINGS:
        wanted = mass[place].clip(0) / mass[0]
        shares = shares * ratio(wanted, np.bincount(cell, shares, len(wanted)))[cell]
    return shares


def _as_x(
    rng: np.random.Generator, structure: Structure, sums: Any, cells: dict[int, Any], count: int
) -> np.ndarray:
    """Returns the stand-ins' x: codes, places on curves, normal numbers, and any cluster."""

    def column(v: int) -> np.ndarray:
        coding, variable = structure.coding(v), structure.specification.variables[v]
        if v not in cells:
            return rng.uniform(-0.5, 0.5, count) * coding.peak / coding.unit
        if not isinstance(coding, Range):
            return cells[v]
        ends, place = coding.ends(variable), cells[v] - 1 + rng.uniform(-0.5, 0.5, count)
        if variable.period:
            return place / variable.k % 1
        knots = np.union1d(variable.knots, ends) if variable.knots else structure.knots(v).breaks
        return (
            np.interp(place, np.arange(len(knots)), knots).clip(*ends) - coding.origin
        ) / coding.unit

    x = [column(v) for v in structure.shape.axes]
    if sums.group_information is not None:
        group = _choose(rng, sums.group_information[:, 0, 0].clip(0), count)
        x.append(
            group if structure.book.clusters is None else np.array(structure.book.clusters)[group]
        )
    return np.stack(x, 1).astype(float)


def _draw_z(rng: np.random.Generator, layout: Any, stats: Any, rows: Rows, shares: Any) -> Any:
    """Returns a z for each stand-in, by a normal regression on its other columns."""
    information, whitening = stats.sums.information.astype(float), stats.whitening
    own = np.isin(np.arange(len(information)), np.arange(1, layout.columns.dense))
    slopes = invert(information[np.ix_(~own, ~own)]).matrix @ information[np.ix_(~own, own)]
    left = information[np.ix_(own, own)] - information[np.ix_(own, ~own)] @ slopes
    variances, axes = np.linalg.eigh(left / information[0, 0])
    coefficients = np.zeros((len(own), len(left)))
    coefficients[~own] = slopes
    noise = rng.normal(size=(len(rows), len(left)))
    noise = (noise - shares @ noise) * np.sqrt(variances.clip(0)) @ axes.T
    working = (layout.design(whitening, rows).times(coefficients) + noise) * (
        whitening.noise_floor[1:] == 0
    )
    return (
        whitening.origin
        + np.linalg.solve(whitening.matrix[1:, 1:].T, (working - whitening.matrix[0, 1:]).T).T
    )


def _capped(weight: np.ndarray, most: float) -> np.ndarray:
    """Returns the weights with the largest ones lowered alike, to a sum of at most `most`."""
    ordered = np.sort(weight)
    caps = (most - np.cumsum(ordered) + ordered) / np.arange(len(weight), 0, -1)
    return np.minimum(weight, caps.max())
