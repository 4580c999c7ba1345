"""Which of a formula's terms is its large one, and the carrying of a fit when that changes.

A term of fixed effects is large from the start, and a random intercept once it has many levels. Of
several, it is the one with the most. Its levels must lie within the clusters, if there are any.
"""

import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ..engine.state import Fit, Model, to_device
from ..estimation.layout import Statistics
from ..estimation.remainder import mark_unsampled
from ..estimation.sums import SampleSize
from ..layouts.basis import Basis
from ..layouts.large_term import can_absorb
from ..layouts.padded import pad
from ..numerics.floats import blank_like, real
from ..numerics.xla.packing import Packed
from ..numerics.xla.programs import program
from .codebook import MOST_GROUPS, Codebook
from .columns import Column
from .encoding import Values
from .hashes import cluster_hashes
from .keys import Keys, KeyTable, keys_of, keys_of_labels
from .parsing import MAX_COEFFICIENTS
from .regrowth import AT_ONCE, new_groups
from .structure import LEAST_GROUPS, Structure

MANY_LEVELS = 500
"""A term with more levels than this is better eliminated than given columns."""

_LEAD, _CRAMPED = 1.25, 0.75
"""A term takes over once it has the first number times the levels of the large one. Beyond the
second number's share of the coefficients that a model may have, any lead will do."""


class Incoming(NamedTuple):
    """Levels that are about to join a term."""

    most: int
    """A bound on their number."""
    read: Callable[[], Any]
    """Returns their keys and their clusters' hashes, or None if a level spans clusters."""


def rows_of(values: Values) -> Callable[[int], Incoming]:
    """Returns what some rows bring to each variable."""

    def incoming(v: int) -> Incoming:
        column = values.variables[v]

        def read() -> Any:
            used = values.usable()
            clusters = None if values.cluster is None else values.cluster[used].astype(np.int64)
            return keys_of(column[used]), clusters

        return Incoming(len(column.values if column.labels is None else column.labels), read)

    return incoming


def levels_of(model: Model, fit: Packed[Fit]) -> Callable[[int], Incoming]:
    """Returns what a merge with this state brings to each variable."""

    def read(v: int) -> Any:
        return None if (table := table_of(model, fit, v)) is None else table.rows.T

    return lambda v: Incoming(len(model.encoder.book.codings[v]), lambda: read(v))


def table_of(model: Model, fit: Packed[Fit], v: int) -> KeyTable | None:
    """Returns the levels that a variable has so far, or None if they are not known to lie within
    the clusters."""
    if (structure := model.encoder.structure) is None:
        return KeyTable()
    if isinstance(coding := structure.coding(v), Keys):
        return coding.table
    keys, cluster = keys_of_labels(coding.names), dict(model.encoder.roles).get("cluster")
    if cluster is None:
        return KeyTable().extend(keys, None)
    if cluster == structure.specification.variables[v].expression.text:
        names = Column("", "text", np.arange(len(coding)), coding.names)
        return KeyTable().extend(keys, cluster_hashes(names))
    own = next(place for variables, place, _ in structure.working if variables == (v,))
    information = np.asarray(fit.unpack().stats.sums.group_information)
    inside = np.diagonal(information, 0, 1, 2)[:, own][:, : len(coding)] != 0
    if (inside.sum(0) != 1).any():
        return None
    # Where clusters share groups, a level's group stands in for its hash.
    book = structure.book
    hashes = np.arange(book.groups) if book.clusters is None else np.array(book.clusters)
    return KeyTable().extend(keys, hashes[inside.argmax(0)])


def _count_if_nested(table: KeyTable | None, given: Any, clustered: bool) -> int | None:
    """Returns the number of levels with the `given` ones, or None if any spans clusters."""
    if table is None or given is None:
        return None
    (keys, hashes), table = given, table.extend(*given)
    if not clustered:
        return len(table)
    known = table.clusters[table.find(keys)]
    grouped = (np.minimum(known, hashes) < MOST_GROUPS) & ((known - hashes) % LEAST_GROUPS == 0)
    return len(table) if ((known == hashes) | grouped).all() else None


def choose_large(model: Model, fit: Packed[Fit], incoming: Callable[[int], Incoming]) -> int | None:
    """Returns the variable of the term that is to be the large one, with the incoming levels."""
    encoder, book = model.encoder, model.encoder.book
    variables, now = encoder.specification.variables, book and book.large
    candidates = encoder.specification.groupings if can_absorb(model.layout.equation) else []
    settled = now is not None and book.codings[now].named is None
    if settled or (now is not None and len(candidates) == 1):
        candidates = [now]
        if not encoder.clustered:
            return now
    fixed, counts, crossed = [v for v in candidates if variables[v].use == "fixed"], {}, {}
    for v in candidates:
        more, known = incoming(v), len(book.codings[v]) if book else 0
        if fixed or known + more.most > MANY_LEVELS:
            table, given = table_of(model, fit, v), more.read()
            if (count := _count_if_nested(table, given, encoder.clustered)) is not None:
                counts[v] = count
            else:
                crossed[v] = max(known, 0 if given is None else len(np.unique(given[0])))
    for v, count in crossed.items():
        if count > MAX_COEFFICIENTS or (v in fixed and not counts):
            raise crossed_error(model, v)
    counts = {v: count for v, count in counts.items() if v in fixed or count > MANY_LEVELS}
    best = max(counts, key=lambda v: counts[v], default=None)
    if now not in counts or best is None:
        return best
    enough = min(
        max(_LEAD * counts[now], MANY_LEVELS), max(counts[now], _CRAMPED * MAX_COEFFICIENTS)
    )
    return best if counts[best] > enough else now


def crossed_error(model: Model, v: int) -> ValueError:
    """Returns the error for a large term whose levels span clusters."""
    name = model.encoder.specification.variables[v].label
    cluster = dict(model.encoder.roles)["cluster"]
    return ValueError(
        f"A level of {name} has rows in more than one cluster of {cluster}. With an effect for "
        f"each of its levels, errors can be clustered only by {name}, or by a column that is "
        f"constant within it. If it has under {MAX_COEFFICIENTS:,} levels, write C({name}) instead."
    )


def with_large(model: Model, fit: Packed[Fit], large: int | None) -> Codebook:
    """Returns the codebook with the same levels, and another variable as the large one."""
    book, codings = model.encoder.book, list(model.encoder.book.codings)
    if book.large is not None:
        codings[book.large] = codings[book.large].named
    if large is not None:
        table = table_of(model, fit, large)
        assert table is not None
        codings[large] = Keys.of(table, codings[large])
    if not model.encoder.clustered:
        book = replace(book, groups=MOST_GROUPS, clusters=())
    return replace(book, codings=tuple(codings))


def _sources(old: Structure, new: Structure, columns: tuple[int, int]) -> np.ndarray:
    """Returns the old index of each new coefficient, or −1 for a spare one. In both designs the
    large term's levels follow the padded `columns`."""

    def indices(structure: Structure, first: int) -> dict[Any, np.ndarray]:
        found = {
            (variables, bool(block and block.label)): np.arange(own.start, own.stop).reshape(
                structure.layout.shape(block) if block else 1
            )
            for variables, own, block in structure.working
        }
        if term := structure.shape.large_term:
            count = len(structure.coding(term.variables[0]))
            found[term.variables, term.penalised] = first + np.arange(count)
        return found

    before, after = indices(old, columns[0]), indices(new, columns[1])
    sources = np.full(max(columns[1], 1 + max(a.max() for a in after.values())), -1)
    for key, index in after.items():
        common = tuple(map(slice, map(min, index.shape, before[key].shape)))
        sources[index[common]] = before[key][common]
    return sources


@program
def _dispersion(layout: Basis, stats: Statistics, size: SampleSize) -> Any:
    estimate = layout.estimate(stats, size, 0, None)
    return layout.describe(stats, size, estimate)["dispersion"] * size.fade


def transfer(old: Model, packed: Packed[Fit], new: Model) -> Packed[Fit]:
    """Carries a fit to a model with the same levels and another large term. The sums are only
    rearranged, but the kept rows are lost."""
    layouts: list[Any] = [old.layout, new.layout]
    before, after = layouts
    fit, empty = jax.tree.map(np.asarray, packed.unpack()), Fit.none(after)
    stats, sums, was = fit.stats, fit.stats.sums, fit.stats.effects
    structure, rows = old.encoder.structure, fit.size.running.total
    count = after.columns.count
    sources = _sources(structure, new.encoder.structure, tuple(a.columns.count for a in layouts))
    used = len(structure.coding(structure.book.large)) if was else 0
    mean_weight, fade = (
        a / rows.rows if rows.rows else 1 for a in (rows.weight, rows.rows_squared)
    )

    def vector(dense: np.ndarray, levels: Any) -> np.ndarray:
        return np.concatenate([dense, levels[:used] if was else [], [0]])[sources]

    def matrix(corner: np.ndarray, border: Any) -> np.ndarray:
        """Returns the new corner above the new border."""
        if was:
            border = border[:used]
            corner = np.block([[corner, border.T], [border, np.diag(border[:, 0])]])
        return np.pad(corner, (0, 1))[np.ix_(sources, sources[:count])]

    levels = was and was.sums
    centre, score = (
        vector(stats.centre, was and was.centre),
        vector(sums.score, was and levels.score),
    )
    presence = vector(sums.presence, was and levels.rows * mean_weight)
    information = matrix(sums.information, was and levels.information)
    meat = matrix(sums.meat, was and (levels.information if levels.meat is None else levels.meat))
    if new.encoder.clustered:
        scores, informations = (
            np.zeros((after.groups, count)),
            np.zeros((after.groups, count, count)),
        )
        own = was and structure.book.group_of(before.large.clusters)
        for k, group in enumerate(new_groups(structure.book, new.encoder.book)):
            scores[group] += vector(sums.group_score[k], was and levels.score * (own == k))[:count]
            border = was and levels.information * (own == k)[:, None]
            informations[group] += matrix(sums.group_information[k], border)[:count]
    else:
        phi = np.nan_to_num(_dispersion(before, stats, fit.size)).clip(0)
        groups = new.encoder.book.group_of(after.large.clusters[: len(sources) - count])
        scores, informations = _share_out(score, information, groups, after.groups, phi)
    sums = replace(
        sums,
        score=score[:count],
        information=information[:count],
        meat=meat[:count],
        pending_score=np.zeros(count),
        presence=presence[:count],
        group_score=scores,
        group_information=informations,
    )
    if effects := empty.stats.effects:
        share, known = presence[count:] / mean_weight, {}
        known = {"score": score[count:], "information": information[count:], "meat": meat[count:]}
        known |= {
            "rows": share,
            "rows_squared": fade * share,
            "off_bounds": np.outer(share, [1, 1]),
        }
        blanks = {k: a for k in known if (a := getattr(effects.sums, k)) is not None}
        levels = replace(effects.sums, **{k: pad(known[k], *a.shape) for k, a in blanks.items()})
        effects = replace(effects, centre=pad(centre[count:], after.large.room), sums=levels)
    tuning = replace(
        empty.stats.tuning,
        start=stats.tuning.start,
        noise=stats.tuning.noise,
        sensitivity=AT_ONCE * np.diag(after.columns.roles.real),
        penalty=jax.tree.map(np.ones_like, empty.stats.tuning.penalty),
    )
    stats = replace(
        empty.stats,
        centre=centre[:count],
        whitening=stats.whitening,
        tuning=tuning,
        effects=effects,
    )
    stats, sample = stats.with_sums(_in_precision(sums)), blank_like(empty.sample)
    if fit.warming:
        first = jax.tree.map(lambda a: a[: fit.sample.filled] if a.ndim else a, fit.sample)
        sample = jax.tree.map(lambda a, like: pad(a, *like.shape), first, sample)
    stats = stats if fit.warming else mark_unsampled(stats)
    return to_device(
        _in_precision(replace(fit, stats=stats, sample=sample, importance=empty.importance))
    )


def _in_precision(tree: Any) -> Any:
    return jax.tree.map(lambda a: a.astype(real()) if a.dtype.kind == "f" else a, tree)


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
