"""Carrying a fit to other anchors, as a merge must. Each level's rows of the design gain the same
vector, so the sums carry over exactly."""

from typing import Any

import numpy as np

from ..backend.arrays import xp
from ..backend.floats import ratio
from ..backend.packing import Packed, pack
from ..backend.trees import replace
from ..engine.effects import FAR
from ..engine.layout import Statistics
from ..engine.state import Fit, Model, kept_shapes
from ..engine.whitening import Whitening
from ..rows.tables import split_table
from .anchors import of_levels
from .codebook import Codebook
from .encoding import x_and_z
from .model import with_codebook


def with_anchored(model: Model, anchored: tuple[int, ...]) -> Model:
    """Returns the model with more variables anchored, at the origins that they had."""
    book = model.encoder.book
    if book.large is None or (keys := book.codings[book.large]).anchored == anchored:
        return model
    codings, anchors = (
        list(book.codings),
        dict(zip(keys.anchored, keys.table.anchors.T, strict=True)),
    )
    for v in set(anchored) - set(keys.anchored):
        anchors[v], codings[v] = (
            np.full(len(keys), codings[v].origin),
            replace(codings[v], origin=0.0),
        )
    codings[book.large] = keys.with_anchors(anchored, np.stack([anchors[v] for v in anchored], 1))
    return with_codebook(model, replace(book, codings=tuple(codings)))


def anchored_like(model: Model, fit: Packed[Fit], book: Codebook) -> tuple[Model, Packed[Fit]]:
    """Returns the model and the fit with the anchors that a wider codebook has for their levels."""
    own = model.encoder.book
    if own.large is None or not (keys := own.codings[own.large]).anchored:
        return model, fit
    wider: Any = book.codings[own.large]
    return _move_anchors(model, fit, wider.table.anchors[wider.codes_of(keys)])


def without_anchors(model: Model, fit: Packed[Fit]) -> tuple[Model, Packed[Fit]]:
    """Returns the model and the fit with one origin for all the levels."""
    structure, large = model.encoder.structure, model.encoder.book.large
    if large is None or not (keys := structure.coding(large)).anchored:
        return model, fit
    origins = np.median(keys.table.anchors, 0) * list(
        map(structure.shape.can_centre, keys.anchored)
    )
    model, fit = _move_anchors(model, fit, np.tile(origins, (len(keys), 1)))
    codings = list(model.encoder.book.codings)
    for v, origin in zip(keys.anchored, origins.tolist(), strict=True):
        codings[v] = replace(codings[v], origin=origin)
    codings[large] = keys.with_anchors((), np.zeros((len(keys), 0)))
    return with_codebook(model, replace(model.encoder.book, codings=tuple(codings))), fit


def _move_anchors(model: Model, packed: Packed[Fit], anchors: Any) -> tuple[Model, Packed[Fit]]:
    """Returns the model and the fit with these anchors, which are levels × anchored variables."""
    structure, fit = model.encoder.structure, packed.unpack()
    layout: Any = model.layout
    codings = list(structure.book.codings)
    keys = codings[large := structure.book.large]
    if not (gains := keys.table.anchors - anchors).any():
        return model, packed
    units, levels = [codings[v].unit for v in keys.anchored], np.arange(len(keys))
    moved, still = (
        x_and_z(structure, of_levels(structure, levels, gain / units), len(keys), [])
        for gain in (gains, 0 * gains)
    )
    after, before = (layout.design_at(fit.stats, p["x"], p["z"], None) for p in (moved, still))
    shift = np.pad(after - before, ((0, layout.large.room - len(keys)), (0, 0)))
    whitening, shift = _whitening_for(fit.stats.whitening, shift)
    stats = replace(_shift_levels(layout, fit.stats, shift), whitening=whitening)

    table = np.array(fit.sample.table)  # type: ignore[union-attr]
    rows = split_table(table[: int(fit.sample.filled)], kept_shapes(layout))  # type: ignore[union-attr]
    level = rows["x"][:, layout.large.axis].astype(int)
    for name in moved:
        rows[name][:, : moved[name].shape[1]] += (moved[name] - still[name])[level]

    for v, gain in zip(keys.anchored, np.abs(gains).max(0), strict=True):
        codings[v] = codings[v].include(codings[v].peak + gain[None])
    codings[large] = keys.with_anchors(keys.anchored, anchors)
    model = with_codebook(model, replace(structure.book, codings=tuple(codings)))
    return model, pack(replace(fit, stats=stats, sample=replace(fit.sample, table=table)))


def _whitening_for(whitening: Whitening, shift: np.ndarray) -> tuple[Whitening, np.ndarray]:
    """Returns the whitening and the shift, with a unit for each column that only the shift makes
    vary. The sums of such a column are 0 in any unit."""
    dense = len(whitening.extent)
    peaks = np.abs(shift[:, :dense]).max(0)
    unit = np.where((whitening.noise_floor > 0) & (peaks > 0), peaks, 1)
    scaled = replace(
        whitening, matrix=whitening.matrix / unit, noise_floor=whitening.noise_floor / unit
    )
    return scaled.with_peaks(peaks / unit), np.hstack([shift[:, :dense] / unit, shift[:, dense:]])


def _shift_levels(layout: Any, stats: Statistics, shift: np.ndarray) -> Statistics:
    """Returns the statistics of the design x + shift[level], with every row's θ as it was."""
    effects: Any = stats.effects
    sums, levels = stats.sums, effects.sums
    group = layout.group_of(layout.large.clusters)

    def gain(border: np.ndarray, own: Any = slice(None)) -> np.ndarray:
        half = shift[own].T @ (border[own] + border[own, :1] * shift[own] / 2)
        return half + half.T

    scores = levels.score[:, None] * shift
    by_group = [gain(levels.information, group == k) for k in range(layout.groups)]
    # With clusters the meat has no border, and only its rough size is read.
    meat = levels.information * ratio(sums.meat[0, 0], sums.information[0, 0])
    more = sums.only(
        score=scores.sum(0),
        information=gain(levels.information),
        meat=gain(meat if levels.meat is None else levels.meat),
        group_score=xp.segment_sum(scores, group, layout.groups),
        group_information=np.stack(by_group),
    )
    borders = {k: b + b[:, :1] * shift for k, b in effects.borders().items() if b is not None}
    # An infinite effect stays at its own far centre.
    centre = effects.centre - (np.abs(effects.centre) != FAR) * (shift @ stats.centre)
    lag = effects.lag + levels.lag @ shift
    effects = replace(effects, sums=replace(levels, **borders), centre=centre, lag=lag)
    return replace(stats.add(more), effects=effects).reviewed_if(False)
