"""Carrying a fit from one structure to a wider one.

Every new column is a sum of old ones at the old rows, so the sums carry over exactly: a new level
has no rows yet, a coarser B-spline is a sum of finer ones, and a new origin is a linear change.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from ..backend.arrays import xp
from ..backend.linalg import kronecker
from ..backend.packing import Packed, pack
from ..backend.trees import replace
from ..engine.layout import Statistics, by_component, sum_rows
from ..engine.pool import for_passes
from ..engine.remainder import sampling_noise
from ..engine.sample import Sample
from ..engine.state import Fit, kept_shapes
from ..engine.sums import SampleSize
from ..engine.whitening import Whitening
from ..regression.terms import Terms, rarity_of
from ..rows.tables import Shapes, split_table
from .codebook import Codebook
from .keys import Keys
from .knots import Knots, refinement
from .levels import Levels
from .ranges import Range, Scale
from .slopes import places_in_z
from .structure import Structure

_STIFF, _SLACK = 1e-2, 1e-10
"""The weight of flatness in a curve's new coefficients: if the knots thin out, and if not."""

AT_ONCE = 1e10
"""A sensitivity at which the next rows ask for a refit."""


class Change(NamedTuple):
    """The new design is the old one times `forward`. `back` takes coefficients the other way."""

    forward: Any
    back: Any
    presence: Any
    """The same as `forward`, with every number taken as 1."""
    groups: Any
    """The map between the groups of clusters, as new groups × old groups."""
    shift: Any
    """What θ gains, if y's origin has moved."""


def _axis_maps(old: Structure, new: Structure, v: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns `forward` and `back` for one factor or curve."""
    forward, back = np.zeros((old.room(v), new.room(v))), np.zeros((new.room(v), old.room(v)))
    if isinstance(coding := old.coding(v), Levels):
        forward[np.arange(len(coding)), _new_codes(old, new, v)] = 1
        return forward, forward.T
    if (before := old.knots(v)) == (after := new.knots(v)):
        return np.eye(old.room(v)), np.eye(old.room(v))
    part = refinement(before, after)
    steps = np.diff(np.eye(part.shape[1]), axis=0)
    flat = (_STIFF if _thins(before, after) else _SLACK) * steps.T @ steps
    forward[: len(part), : part.shape[1]] = part
    back[: part.shape[1], : len(part)] = np.linalg.solve(part.T @ part + flat, part.T)
    return forward, back


def _thins(before: Knots, after: Knots) -> bool:
    """Tells whether some knots are dropped."""
    return not np.isin(before.breaks, after.breaks).all()


def _new_codes(old: Structure, new: Structure, v: int) -> np.ndarray:
    if isinstance(old.coding(v), Keys):
        return new.coding(v).codes_of(old.coding(v))
    return np.array([new.coding(v).code(name) for name in old.coding(v).names], int)


def new_groups(old: Codebook, new: Codebook) -> np.ndarray:
    """Returns the new group of each old group of clusters that may have rows."""
    return new.group_of(range(old.groups) if old.clusters is None else old.clusters)


def _rescaling(old: Any, new: Any) -> tuple[float, float]:
    """Returns (a, b) such that the new encoded number is a + b times the old one."""
    return (old.origin - new.origin) / new.unit, old.unit / new.unit


def _number_map(structure: Structure, old: Codebook, new: Codebook) -> np.ndarray:
    """Returns `forward` for a change of the numbers' origins and units alone."""
    places = {
        (variables, not (block and block.label)): own for variables, own, block in structure.working
    }
    matrix = np.zeros((structure.layout.count,) * 2)
    for (variables, plain), own in places.items():
        numbers = [v for v in variables if isinstance(old.codings[v], Scale)]
        rescalings = [_rescaling(old.codings[v], new.codings[v]) for v in numbers]
        for powers in itertools.product((0, 1), repeat=len(numbers)):
            factor = math.prod(pair[power] for pair, power in zip(rescalings, powers, strict=True))
            gone = {v for v, power in zip(numbers, powers, strict=True) if not power}
            if factor:
                lower = places[tuple(v for v in variables if v not in gone), plain]
                matrix[lower, own] = factor * np.eye(own.stop - own.start)
    return matrix


def _change_between(old: Structure, new: Structure, layout: Terms) -> tuple[Change, np.ndarray]:
    """Returns the change of the blocks' columns, and the map of [1, z], which the whitening
    takes."""
    sizes, dense = (old.layout.count, new.layout.count), old.layout.dense
    placing, back = np.zeros(sizes), np.zeros(sizes[::-1])
    for (variables, before, _), (_, after, _) in zip(old.working, new.working, strict=True):
        maps = [_axis_maps(old, new, v) for v in variables if not isinstance(old.coding(v), Scale)]
        placing[before, after] = kronecker(pair[0] for pair in maps)
        back[after, before] = kronecker(pair[1] for pair in maps)
    there, here = (
        _number_map(new, *books) for books in ((old.book, new.book), (new.book, old.book))
    )
    slopes = np.eye(1 + layout.features)
    slopes[:dense, :dense] = there[:dense, :dense]
    there[:dense, :dense] = here[:dense, :dense] = np.eye(dense)
    forward = placing
    if not np.array_equal(there, np.eye(len(there))):
        forward, back = placing @ there, here @ back
    groups = None
    if layout.groups:
        index = new_groups(old.book, new.book)
        groups = np.zeros((new.book.groups, old.book.groups))
        groups[index, np.arange(len(index))] = 1
    forward, back = (by_component(m, layout) for m in (forward, back))
    shift = np.asarray(old.book.origin - new.book.origin)
    return Change(forward, back, placing, groups, shift), slopes


def regrow(
    old: Structure, before: Terms, packed: Packed[Fit], new: Structure, after: Terms
) -> Packed[Fit]:
    """Carries a fit from the old structure and its layout to the new ones."""
    if before.large and after.large:
        packed = _place_levels(old, new, packed)
    if _same_columns(old, new):
        return packed
    fit, (change, slopes) = packed.unpack(), _change_between(old, new, after)
    stats, sample = (
        fit.stats,
        fit.sample and _recode(fit.sample, old, new, kept_shapes(before), slopes),
    )
    curves = [v for v in old.shape.axes if isinstance(old.coding(v), Range)]
    coarser = any(_thins(old.knots(v), new.knots(v)) for v in curves)
    # With fewer knots the centre has to move, and with more columns a quantile's width changes.
    # Either way, the kept rows come out of the sums and go back in.
    moves = coarser or (before.equation.scaled and before.complexity != after.complexity)
    if moves := bool(moves and before.keep and sample and sample.filled):
        stats = _add_sample(before, stats, fit.sample, fit.size, -1.0)
    if (count := old.layout.penalty_count) != new.layout.penalty_count:
        middle = np.median(np.asarray(stats.tuning.penalty)[:count], 0)
        stats = stats.with_tuning(penalty=np.tile(middle, (after.columns.penalty_count, 1)))
    if old.specification.correlated:
        stats = replace(stats, tables=stats.tables.in_columns(_slopes_map(old, new)))  # type: ignore[union-attr]
    stats = _carry_over(after, replace(stats, whitening=_rewhiten(stats.whitening, slopes)), change)
    if moves:
        stats = _add_sample(after, stats, sample, fit.size, 1.0)
    return pack(replace(fit, stats=stats, sample=sample))


def _slopes_map(old: Structure, new: Structure) -> np.ndarray:
    """Returns `forward` for the working z of correlated slopes."""
    before, after = places_in_z(old), places_in_z(new)
    forward = np.zeros([max(own.stop for own in places.values()) for places in (before, after)])
    forward[0, 0] = 1
    for v, own in before.items():
        if isinstance(old.coding(v), Scale):
            forward[[0, own.start], after[v].start] = _rescaling(old.coding(v), new.coding(v))
        else:
            forward[own, after[v]] = _axis_maps(old, new, v)[0]
    return forward


def _place_levels(old: Structure, new: Structure, packed: Packed[Fit]) -> Packed[Fit]:
    """Returns the fit with its large terms' sums at their new codes, in their new rooms."""
    codes = [
        slice(len(own))
        if new.coding(v).begins_with(own := old.coding(v))
        else _new_codes(old, new, v)
        for v in old.book.absorbed
    ]
    if all(isinstance(own, slice) for own in codes) and old.level_rooms == new.level_rooms:
        return packed
    fit: Any = packed.unpack()
    effects = fit.stats.effects.placed(codes, old.level_counts, new.level_rooms)
    return pack(replace(fit, stats=replace(fit.stats, effects=effects)))


def _add_sample(
    layout: Terms, stats: Statistics, sample: Any, size: SampleSize, sign: Any
) -> Statistics:
    """Adds the kept rows to the sums and to the audit or, with a sign of −1, takes them out."""
    shapes, audit = kept_shapes(layout), stats.audit
    if audit is not None:
        (noise,) = sampling_noise(layout, [stats], sample, size, shapes)
        audit = replace(
            audit, replicates=audit.replicates + jax.tree.map(lambda a: sign * a, noise)
        )
    sums = jax.tree.map(
        lambda a: sign * a, sum_rows(layout, stats, for_passes(sample.pool(shapes)), size, True)
    )
    return replace(stats.add(sums.unpack()), audit=audit)


def _same_columns(old: Structure, new: Structure) -> bool:
    """Tells whether every column and level of the old structure keeps its place and meaning."""

    def same(v: int, a: Any, b: Any) -> bool:
        if isinstance(a, Keys):
            return b.begins_with(a)
        if isinstance(a, Levels):
            return a.names == b.names[: len(a)]
        return _rescaling(a, b) == (0, 1) and (isinstance(a, Scale) or old.knots(v) == new.knots(v))

    a, b = old.book, new.book
    grouped = a.clusters == (None if b.clusters is None else b.clusters[: len(a.clusters or ())])
    return (
        old.layout == new.layout
        and (a.origin, a.groups, grouped) == (b.origin, b.groups, True)
        and all(map(same, itertools.count(), a.codings, b.codings))
    )


def _carry_over(layout: Terms, stats: Statistics, change: Change) -> Statistics:
    """Returns the statistics in the new layout's columns. The next rows will call for a refit."""
    forward, back, placing, groups, shift = change
    centre = back @ stats.centre
    if layout.chooses:
        # Fewer knots cannot hold the old curve, so the sums first move to one that they can.
        audit = stats.audit and stats.audit.move(forward @ centre - stats.centre)
        stats = replace(stats.move_to(forward @ centre), audit=audit)
    stats = replace(replace(stats, review=None).rebase(forward, back), review=layout.empty().review)
    sums, tuning = stats.sums, stats.tuning
    sums = replace(sums, presence=sums.presence @ placing, fading=sums.fading @ placing)
    sums = replace(sums, pending_score=np.zeros_like(sums.score))
    if groups is not None:
        information = np.tensordot(groups, sums.group_information, 1)
        sums = replace(sums, group_score=groups @ sums.group_score, group_information=information)
    if sums.baselines is not None:
        # The loss at θ = 0 was for another origin of y.
        sums = replace(
            sums, baselines=xp.at(sums.baselines)[0].add(np.where(shift == 0, 0, np.inf))
        )
    tuning = replace(
        tuning,
        start=xp.at(tuning.start)[0].add(shift),
        rarity=rarity_of(sums.presence),
        sensitivity=AT_ONCE * np.eye(len(centre)),
    )
    return replace(stats.with_sums(sums), centre=xp.at(centre)[0].add(shift), tuning=tuning)


def _rewhiten(whitening: Whitening, slopes: np.ndarray) -> Whitening:
    """Returns the whitening that gives the same working design, when [1, z] is multiplied by
    `slopes`."""
    if np.array_equal(slopes, np.eye(len(slopes))):
        return whitening
    origin, matrix = (np.array(a, float) for a in (whitening.origin, whitening.matrix))
    matrix[1:] = np.linalg.solve(slopes[1:, 1:], matrix[1:])
    origin = slopes[0, 1:] + origin @ slopes[1:, 1:]
    return replace(whitening, origin=origin, matrix=matrix)  # type: ignore[arg-type]


def _recode(
    sample: Sample, old: Structure, new: Structure, shapes: Shapes, slopes: np.ndarray
) -> Sample:
    """Returns the sample with its rows in the new codes and units."""
    table = np.array(sample.table, float)
    fields = split_table(table[: int(sample.filled)], shapes)  # These are views.
    fields["y"] += old.book.origin - new.book.origin
    if "z" in fields:
        fields["z"][:] = slopes[0, 1:] + fields["z"] @ slopes[1:, 1:]
    for a, v in enumerate(old.shape.axes):
        x = fields["x"][:, a]
        if isinstance(old.coding(v), Levels | Keys):
            x[:] = np.append(_new_codes(old, new, v), [-1])[x.astype(int)]
        else:
            shift, factor = _rescaling(old.coding(v), new.coding(v))
            x[:] = shift + factor * x
    return replace(sample, table=table)  # type: ignore[arg-type]
