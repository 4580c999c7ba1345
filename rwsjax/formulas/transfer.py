"""Carrying a fit to a model with the same levels, in which other terms are large.

A level's sums are the same whether they lie in the corner of J or in its border, so they are only
rearranged. The groups of clusters are the exception, if they were another term's levels or none.
"""

import zlib
from dataclasses import replace
from itertools import accumulate, combinations
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from ..backend.floats import blank_like
from ..backend.packing import Packed, pack
from ..engine.effects import Effects
from ..engine.layout import Statistics
from ..engine.pairs import Entries, Pairs
from ..engine.remainder import mark_unsampled
from ..engine.state import Fit, Model
from ..engine.sums import SampleSize
from ..regression.basis import Basis
from .codebook import Codebook
from .keys import Keys
from .regrowth import AT_ONCE, new_groups
from .structure import Structure


def _sources(old: Structure, new: Structure, columns: list[int]) -> np.ndarray:
    """Returns the old index of each new coefficient, or −1 for a spare one. In both designs the
    large term's levels follow the `columns`."""

    def indices(structure: Structure, first: int) -> dict[Any, np.ndarray]:
        found = {
            (variables, bool(block and block.label)): np.arange(own.start, own.stop).reshape(
                structure.layout.shape(block) if block else 1
            )
            for variables, own, block in structure.working
        }
        firsts = accumulate(structure.level_rooms, initial=first)
        for term, own, count in zip(
            structure.shape.large_terms, firsts, structure.level_counts, strict=False
        ):
            found[term.variables, term.penalised] = own + np.arange(count)
        return found

    before, after = indices(old, columns[0]), indices(new, columns[1])
    sources = np.full(max(columns[1], 1 + max(a.max() for a in after.values())), -1)
    for key, index in after.items():
        common = tuple(map(slice, map(min, index.shape, before[key].shape)))
        sources[index[common]] = before[key][common]
    return sources


def _dispersion(layout: Basis, stats: Statistics, size: SampleSize) -> Any:
    estimate = layout.estimate(stats, size, 0, None)
    return layout.describe(stats, size, estimate)["dispersion"] * size.fade


def _lengthen(array: np.ndarray, *shape: int) -> np.ndarray:
    """Returns an array with zeros after the end of each axis, up to this shape."""
    longer = np.zeros(shape, array.dtype)
    longer[tuple(map(slice, array.shape))] = array
    return longer


class _Arrow(NamedTuple):
    """Rearranges sums, which each come as a part for β and a part for the old levels. A result has
    the rows of the new β, and then those of the new levels."""

    sources: np.ndarray
    columns: int

    def vector(self, dense: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return np.concatenate([dense, levels, [0]])[self.sources]

    def matrix(self, corner: np.ndarray, border: np.ndarray) -> np.ndarray:
        whole = np.block([[corner, border.T], [border, np.diag(border[:, 0])]])
        return np.pad(whole, (0, 1))[np.ix_(self.sources, self.sources[: self.columns])]


def transfer(old: Model, packed: Packed[Fit], new: Model) -> Packed[Fit]:
    """Returns the fit as the new model has it. The kept rows are lost, but for a warm-up's."""
    layouts: list[Any] = [old.layout, new.layout]
    (before, after), structure = layouts, old.encoder.structure
    fit, counts = jax.tree.map(np.asarray, packed.unpack()), [a.columns.count for a in layouts]
    stats, sums, count = fit.stats, fit.stats.sums, counts[1]
    arrow = _Arrow(_sources(structure, new.encoder.structure, counts), count)
    used = len(structure.coding(structure.book.large)) if before.large else 0
    was = stats.effects or Effects.none(0, counts[0], clustered=False, bounded=False)
    effects, levels = jax.tree.map(lambda a: a[:used], (was.centre, was.sums))
    mean_weight, fade = float(fit.size.mean_weight), float(fit.size.fade)

    centre, score = arrow.vector(stats.centre, effects), arrow.vector(sums.score, levels.score)
    presence = arrow.vector(sums.presence, mean_weight * levels.rows)
    information = arrow.matrix(sums.information, levels.information)
    # With clusters the meat has no border, and nor do the errors use one.
    meat = arrow.matrix(sums.meat, levels.information if levels.meat is None else levels.meat)
    if new.encoder.clustered:
        groups = _regroup(arrow, sums, levels, structure.book, new.encoder.book)
    else:
        phi = np.nan_to_num(_dispersion(before, stats, fit.size)).clip(0)
        own = new.encoder.book.group_of(after.large.clusters[: len(score) - count])
        groups = _share_out(score, information, own, after.groups, phi)
    parts = {"score": score, "information": information, "meat": meat}
    corner = {k: a[:count] for k, a in (parts | {"presence": presence}).items()}
    sums = replace(sums, **corner, group_score=groups[0], group_information=groups[1])

    empty: Any = Fit.none(after)
    if effects := empty.stats.effects:
        # Whether an effect is infinite is not known, so each counts as finite.
        rows, border = presence[count:] / mean_weight, {k: a[count:] for k, a in parts.items()}
        border |= {"rows": rows, "rows_squared": fade * rows, "off_bounds": np.outer(rows, [1, 1])}
        blanks = {k: a for k in border if (a := getattr(effects.sums, k)) is not None}
        levels = replace(
            effects.sums, **{k: _lengthen(border[k], *a.shape) for k, a in blanks.items()}
        )
        effects = replace(effects, centre=_lengthen(centre[count:], after.large.room), sums=levels)
    return _in_layout(after, fit, sums, centre[:count], effects)


def to_crossed(old: Model, packed: Packed[Fit], new: Model) -> Packed[Fit]:
    """Returns a fit with one large term as the new model has it, in which others are large too."""
    layouts: list[Any] = [old.layout, new.layout]
    fit, counts = jax.tree.map(np.asarray, packed.unpack()), [a.columns.count for a in layouts]
    sums, was, count = fit.stats.sums, fit.stats.effects, counts[1]
    effects = layouts[1].empty().effects
    sources = _sources(old.encoder.structure, new.encoder.structure, counts)
    sources = np.pad(sources, (0, count + len(effects.centre) - len(sources)), constant_values=-1)
    arrow, spare = _Arrow(sources, count), sparse.csr_array((1, 1))

    def rearranged(corner: Any) -> Any:
        border, diagonal = (
            sparse.csr_array(was.sums.information),
            sparse.diags_array(was.sums.diagonal),
        )
        whole = sparse.block_array([[sparse.csr_array(corner), border.T], [border, diagonal]])
        return sparse.block_diag([whole, spare], "csr")[sources][:, sources]

    information = rearranged(sums.information)
    presence = arrow.vector(sums.presence, fit.size.mean_weight * was.sums.rows)
    centre, score = (
        arrow.vector(fit.stats.centre, was.centre),
        arrow.vector(sums.score, was.sums.score),
    )
    rows, among = presence[count:] / fit.size.mean_weight, information[count:, count:]
    levels = replace(
        effects.sums,
        score=score[count:],
        information=information[count:, :count].toarray(),
        rows=rows,
        rows_squared=fit.size.fade * rows,
        off_bounds=None if effects.sums.off_bounds is None else np.outer(rows, [1, 1]),
    )
    tables = (among[a, b].tocoo() for a, b in combinations(effects.places, 2))
    pairs = tuple(Pairs(summed=Entries(np.int32(t.row), np.int32(t.col), t.data)) for t in tables)
    corner = {
        "score": score[:count],
        "information": information[:count, :count].toarray(),
        "meat": np.pad(sums.meat, (0, 1))[np.ix_(sources[:count], sources[:count])],
        "presence": presence[:count],
    }
    sums = replace(sums, **corner, group_score=None, group_information=None)
    effects = replace(effects, centre=centre[count:], sums=levels, pairs=pairs, travel=was.travel)
    return _in_layout(layouts[1], fit, sums, centre[:count], effects)


def _in_layout(layout: Any, fit: Any, sums: Any, centre: Any, effects: Any) -> Packed[Fit]:
    """Returns a fit with these sums, centre and effects, and with all else as the layout has it."""
    stats, count = fit.stats, len(centre)
    empty: Any = Fit.none(layout)
    tuning = replace(
        empty.stats.tuning,
        start=stats.tuning.start,
        noise=stats.tuning.noise,
        sensitivity=AT_ONCE * np.eye(count),
        penalty=jax.tree.map(np.ones_like, empty.stats.tuning.penalty),
    )
    moved = replace(empty.stats, centre=centre, whitening=stats.whitening, effects=effects)
    cleared = {k: getattr(empty.stats.sums, k) for k in ("pending_score", "tilt", "moved_squares")}
    sums = replace(sums, **cleared, fading=sums.presence * fit.size.fade)
    stats, sample = replace(moved, tuning=tuning).with_sums(sums), blank_like(empty.sample)
    if fit.warming:
        first = jax.tree.map(lambda a: a[: fit.sample.filled] if a.ndim else a, fit.sample)
        sample = jax.tree.map(lambda a, like: _lengthen(a, *like.shape), first, sample)
    stats = stats if fit.warming else mark_unsampled(stats)
    fit = replace(fit, stats=stats, sample=sample, importance=empty.importance)
    return pack(fit)


def _regroup(
    arrow: _Arrow, sums: Any, levels: Any, old: Codebook, new: Codebook
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the score and the information of each group of the user's clusters."""
    count, keys = arrow.columns, old.large is not None and old.codings[old.large]
    own = old.group_of(keys.table.clusters if isinstance(keys, Keys) else ())
    scores, informations = np.zeros((new.groups, count)), np.zeros((new.groups, count, count))
    for k, group in enumerate(new_groups(old, new)):
        scores[group] += arrow.vector(sums.group_score[k], levels.score * (own == k))[:count]
        border = levels.information * (own == k)[:, None]
        informations[group] += arrow.matrix(sums.group_information[k], border)[:count]
    return scores, informations


def _share_out(
    score: np.ndarray, information: np.ndarray, groups: np.ndarray, room: int, phi: float
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the score and the information of each group, for rows that were summed with none.

    `score` and `information` have β's rows and then the levels'. What lies between the levels goes
    to their `groups`. What lies within them, W, is shared in proportion. The scores get random
    noise that adds up to 0 and has the variance φW, as that of independent rows would.
    """
    count = information.shape[1]
    border, own = information[count:], information[count:, 0]
    means = np.divide(border, own[:, None], np.zeros_like(border), where=own[:, None] > 0)
    members = groups == np.arange(room)[:, None]
    scores = (members * score[count:]) @ means
    informations = np.stack([border[inside].T @ means[inside] for inside in members])
    within, share = information[:count] - informations.sum(0), members @ own / (own.sum() or 1)
    variances, axes = np.linalg.eigh(phi * within)
    draws = np.random.default_rng(zlib.crc32(border.tobytes())).normal(size=(room, count))
    noise = np.sqrt(share)[:, None] * (draws * np.sqrt(variances.clip(0))) @ axes.T
    scores += noise + np.outer(share, score[:count] - scores.sum(0) - noise.sum(0))
    return scores, informations + share[:, None, None] * within
