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
from ..backend.linalg import restricted
from ..backend.trees import replace
from ..engine.hosting import hosted
from ..engine.pool import as_table
from ..engine.renewal import Renewal
from ..engine.state import Fit, Model
from ..equations.base import row_terms
from ..equations.family import OFFSETS, WEIGHT, with_deviance
from ..regression.basis import Basis
from ..regression.dispersion import unit_dispersion
from ..rows.rows import Rows
from .ranges import Range
from .structure import Structure

_UNCORRECTED = 0.25
"""The self-check takes stand-ins to leave this share of the error that there would be without."""

_RAKINGS = 5
"""The times that the rows' shares are scaled to match each table of J in turn."""

_FEW_EVENTS, _MOST_WEIGHT = 0.3, 2
"""A level whose J is under the first number of rows has its stand-ins' weight held within a factor
of the second of its own. So have all the stand-ins of a proportion together, since one that is
drawn far in a tail would otherwise count for millions."""

_RIDGE = 1e-3
"""This share of a row's J makes the regression of the numbers on the levels determinate."""

_TRIMMINGS, _MOST_EXCESS = 8, 1.2
"""The times that stand-ins are made lighter where they have over the second number times J."""

_MOST_DOUBT = 0.7
"""The standard error of the change in θ that a stand-in's noise may make."""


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
    tables = _tables(structure, cells) if structure else []
    for cell, place in tables * _RAKINGS:
        wanted = information[0, place].clip(0) / information[0, 0]
        shares = shares * ratio(wanted, np.bincount(cell, shares, len(wanted)))[cell]

    ones: Any = np.ones(count)
    x: Any = _as_x(rng, structure, sums, cells, count, *layout.x_shape) if layout.x_shape else None
    z: Any = np.zeros((count, layout.features)) if layout.features else None
    rows = Rows(y=ones, x=x, z=z, offset=None, weight=ones, share=ones * size.fade)
    problem = Renewal(layout=layout, stats=stats, size=size)
    inverse = problem.divide(problem.restrain(stats.centre, sums.score, information, sums)[1], None)
    inverse = restricted(inverse, layout.free(sums, modes=False))
    if layout.features:
        rows = _with_numbers(rng, problem, inverse, structure, rows)
    design, theta, _ = layout.evaluate(stats, rows)
    rows = replace(rows, offset=ones * _typical_offset(layout, sums, shares @ theta))
    rows = replace(rows, y=layout.equation.response(theta[:, 0] + rows.offset))
    slope = row_terms(layout.equation, theta, rows, 1.0)[1].ravel()
    weight: Any = ratio(shares * information[0, 0], slope)
    spared = np.zeros(count, bool)
    for cell, place in tables if layout.equation.saturates else ():
        few = information[0, place] < _FEW_EVENTS * size.mean_weight
        weight, spared = _held_to(sums.presence[place], few, cell, weight), spared | few[cell]
    if layout.equation.proportion:
        weight = _capped(weight, _MOST_WEIGHT * size.weight)
    weight = weight * _within_information(
        design.full() * np.sqrt(weight * slope * ~spared)[:, None], inverse
    )
    own = unit_dispersion(layout.columns.level, sums, size)
    return as_table(replace(rows, weight=ones * own), weight / own, None)[weight > 0]


def _typical_offset(layout: Any, sums: Any, theta: Any) -> Any:
    """Returns the mean size of the offsets, with the sign that gives about the rows' own J."""
    size, found = (
        ratio(a, sums.totals[WEIGHT]) for a in (sums.totals[OFFSETS], sums.information[0, 0])
    )
    return min(
        size,
        -size,
        key=lambda own: abs(np.log(layout.equation.response_slope(theta + own)[0] / found)),
    )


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


def _tables(structure: Structure, cells: dict[int, Any]) -> list[tuple[np.ndarray, slice]]:
    """Returns each stand-in's cell in each block that has no number, and that block's columns."""
    return [
        (np.ravel_multi_index([cells[v] for v in variables], structure.layout.shape(block)), place)
        for variables, place, block in structure.working
        if block and cells.keys() >= set(variables)
    ]


def _held_to(presence: Any, few: Any, cell: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Returns the weights, with those of the cells that have `few` events in proportion to their
    `presence`. The J of such a cell may be nearly all error."""
    each = np.bincount(cell, weight, len(presence))
    typical = ratio(each[~few].sum(), presence[~few].sum(), 1.0)
    held = each.clip(typical * presence / _MOST_WEIGHT, typical * presence * _MOST_WEIGHT)
    return weight * np.where(few, ratio(held, each), 1)[cell]


def _as_x(
    rng: np.random.Generator,
    structure: Structure,
    sums: Any,
    cells: dict[int, Any],
    count: int,
    width: int,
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
    return np.stack([*x, *np.zeros((width - len(x), count))], 1).astype(float)


def _with_numbers(
    rng: np.random.Generator, problem: Any, inverse: Any, structure: Any, rows: Any
) -> Rows:
    """Returns the stand-ins with numbers, which a normal regression on their levels gives.

    Its noise is shortened where the fit is in doubt, as it is beyond the true rows. Otherwise a
    later move of the centre would change θ far more there than at any of them.
    """
    layout, stats, size = problem.layout, problem.stats, problem.size
    information, whitening, columns = (
        stats.sums.information.astype(float),
        stats.whitening,
        layout.columns,
    )
    own, given = slice(1, columns.dense), np.arange(columns.count) == 0
    for block, place in zip(columns.blocks, columns.places, strict=True):
        given[place] = all(columns.axes[a].kind != "number" for a in block.axes)
    slopes = np.zeros((columns.count, layout.features))
    ridge = _RIDGE * information[0, 0] / size.rows * np.eye(given.sum())
    slopes[given] = np.linalg.solve(information[given][:, given] + ridge, information[given, own])
    variances, axes = np.linalg.eigh(
        (information[own, own] - information[own] @ slopes) / information[0, 0]
    )
    noise = rng.normal(size=(len(rows), layout.features)) * np.sqrt(variances.clip(0)) @ axes.T
    mean = layout.design(whitening, rows).times(slopes)

    def at(working: np.ndarray) -> Rows:
        working = working * (whitening.noise_floor[1:] == 0) - whitening.matrix[0, 1:]
        z = whitening.origin + np.linalg.solve(whitening.matrix[1:, 1:].T, working.T).T
        x: Any = rows.x if rows.x is None else rows.x.copy()
        for k, (v, *others) in enumerate(structure.shape.slopes if structure else ()):
            if not others and v in structure.shape.axes:
                x[:, structure.shape.axes[v]] = z[:, k]
        return replace(rows, x=x, z=z)

    change = np.subtract(*(layout.design(whitening, at(z)).full() for z in (mean + noise, mean)))
    used = change.any(0)
    covariance = size.mean_weight * inverse[used][:, used]
    doubt = np.sqrt(np.abs((change[:, used] @ covariance * change[:, used]).sum(1)))
    return at(mean + noise / np.maximum(doubt / _MOST_DOUBT, 1)[:, None])


def _within_information(design: np.ndarray, inverse: Any) -> np.ndarray:
    """Returns a factor for each row of a weighted design, such that together they have little more
    information in any direction than the matrix with this `inverse`. The rest of the sums would
    otherwise have a negative J, and the next solve might have no root."""
    variances, axes = np.linalg.eigh(inverse)
    white, factor = design @ (axes * np.sqrt(variances.clip(0))), np.ones(len(design))
    length = (white**2).sum(1)
    for _ in range(_TRIMMINGS):
        gram = white.T @ (white * factor[:, None])
        factor = factor / np.maximum(ratio((white @ gram * white).sum(1), length) / _MOST_EXCESS, 1)
    return factor


def _capped(weight: np.ndarray, most: float) -> np.ndarray:
    """Returns the weights with the largest ones lowered alike, to a sum of at most `most`."""
    ordered = np.sort(weight)
    caps = (most - np.cumsum(ordered) + ordered) / np.arange(len(weight), 0, -1)
    return np.minimum(weight, caps.max())
