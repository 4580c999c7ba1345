"""Which of a formula's terms are large.

A term of fixed effects is large from the start, and a random intercept once it has many levels. Of
several, it is the one with the most, and by choice one whose levels lie within the clusters. Once
the other terms of fixed effects have many levels too, they are all large.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from ..backend.packing import Packed
from ..engine.state import Fit, Model
from ..regression.large_term import can_absorb
from .codebook import Codebook
from .columns import Column
from .encoding import Values
from .hashes import MOST_GROUPS, cluster_hashes
from .keys import Keys, KeyTable, keys_of, keys_of_labels
from .language.parsing import MAX_COEFFICIENTS
from .levels import not_large
from .structure import MOST_BORDER

MANY_LEVELS = 500
"""A term with more levels than this is better eliminated than given columns."""

_LEAD, _CRAMPED = 1.25, 0.75
"""A term takes over once it has the first number times the levels of the large one. Beyond the
second number's share of the coefficients that a model may have, any lead will do."""

_BY_CHANCE = 1e-4
"""Of true hashes, a smaller share than this are as small as the number of a group."""


class Incoming(NamedTuple):
    """Levels that are about to join a term."""

    most: int
    """A bound on their number."""
    read: Callable[[], Any]
    """Returns their keys and their clusters' hashes, or None if a level spans clusters."""
    keys: Callable[[], Any]


def rows_of(values: Values, used: np.ndarray) -> Callable[[int], Incoming]:
    """Returns what the rows that are `used` bring to each variable."""

    def incoming(v: int) -> Incoming:
        column = values.variables[v]

        def read() -> Any:
            clusters = None if values.cluster is None else values.cluster[used].astype(np.int64)
            return keys_of(column[used]), clusters

        return Incoming(
            len(column.values if column.labels is None else column.labels), read, lambda: read()[0]
        )

    return incoming


def levels_of(model: Model, fit: Packed[Fit]) -> Callable[[int], Incoming]:
    """Returns what a merge with this state brings to each variable."""

    def read(v: int) -> Any:
        return None if (table := table_of(model, fit, v)) is None else (table.keys, table.clusters)

    codings = model.encoder.book.codings
    return lambda v: Incoming(len(codings[v]), lambda: read(v), lambda: _table(codings[v]).keys)


def table_of(model: Model, fit: Packed[Fit], v: int) -> KeyTable | None:
    """Returns the levels that a variable has so far, or None if they are not known to lie within
    the clusters."""
    if (structure := model.encoder.structure) is None:
        return KeyTable()
    if isinstance(coding := structure.coding(v), Keys):
        return coding.table if structure.book.nested else None
    keys, cluster = keys_of_labels(coding.names), dict(model.encoder.roles).get("cluster")
    if cluster is None:
        return KeyTable().extend(keys, None)
    if ":" not in cluster and cluster == structure.specification.variables[v].expression.text:
        names = Column("", "text", np.arange(len(coding)), coding.names)
        return KeyTable().extend(keys, cluster_hashes(names, structure.book.naming))
    own = next(place for variables, place, _ in structure.working if variables == (v,))
    information = np.asarray(fit.unpack().stats.sums.group_information)
    inside = np.diagonal(information, 0, 1, 2)[:, own][:, : len(coding)] != 0
    if (inside.sum(0) != 1).any():
        return None
    # Where clusters share groups, a level's group stands in for its hash.
    book = structure.book
    hashes = np.arange(book.groups) if book.clusters is None else np.array(book.clusters)
    return KeyTable().extend(keys, hashes[inside.argmax(0)])


def _table(coding: Any) -> KeyTable:
    """Returns the keys of a variable's levels, whatever their clusters are."""
    if isinstance(coding, Keys):
        return coding.table
    return KeyTable().extend(keys_of_labels(coding.names), None)


def _count(book: Codebook | None, v: int, more: Incoming) -> int:
    """Returns the number of a variable's levels, with the incoming ones."""
    table, keys = _table(book.codings[v]) if book else KeyTable(), more.keys()
    return len(table) + len(np.unique(keys[table.find(keys) < 0]))


def _is_nested(model: Model, fit: Packed[Fit], v: int, more: Incoming) -> bool:
    """Tells whether each of a variable's levels lies in one cluster, with the incoming ones."""
    if not model.encoder.clustered:
        return True
    if (table := table_of(model, fit, v)) is None or (given := more.read()) is None:
        return False
    table = table.extend(*given)
    return table.lie_within(table.find(given[0]), given[1])


def choose_large(
    model: Model, fit: Packed[Fit], incoming: Callable[[int], Incoming]
) -> tuple[int, ...]:
    """Returns the variables of the terms that are to be large, with the incoming levels."""
    encoder, book = model.encoder, model.encoder.book
    variables, now = encoder.specification.variables, book.absorbed if book else ()
    absorbs = can_absorb(model.layout.equation) and not encoder.specification.marks
    candidates = encoder.specification.groupings if absorbs else []
    fixed = tuple(v for v in candidates if variables[v].use == "fixed")
    if len(now) > 1 or (len(candidates) == 1 and (fixed or (now and not encoder.clustered))):
        return now or fixed
    known = {v: len(book.codings[v]) if book else 0 for v in candidates}
    settled = [v for v in now if book.codings[v].named is None]
    counts = {
        v: known[v] if v in settled else _count(book, v, incoming(v))
        for v in candidates
        if v in fixed or known[v] + incoming(v).most > MANY_LEVELS
    }
    *others, most = sorted(counts[v] for v in fixed) or [0]
    grown = any(counts[v] > known[v] for v in fixed)  # A file of an earlier release stays as it is.
    if grown and (sum(others) > MANY_LEVELS or 2 * sum(others) * most > MOST_BORDER):
        return fixed
    if settled:
        return now
    counts = {v: count for v, count in counts.items() if v in fixed or count > MANY_LEVELS}
    if not book or book.nested:
        nested = [v for v in counts if _is_nested(model, fit, v, incoming(v))]
        # A term that crosses the clusters keeps its columns, unless it has too many for that.
        # Beside random effects, only the groups' own sums tell which of those a cluster holds.
        most = MANY_LEVELS * (bool(nested) or any(own.use == "random" for own in variables))
        limits = {v: most if v in fixed else MAX_COEFFICIENTS for v in counts}
        counts = {v: count for v, count in counts.items() if v in nested or count > limits[v]}
    if not counts:
        return ()
    best = max(counts, key=lambda v: counts[v])
    if not now or (own := counts.get(now[0])) is None:
        return (best,)
    enough = min(max(_LEAD * own, MANY_LEVELS), max(own, _CRAMPED * MAX_COEFFICIENTS))
    return (best,) if counts[best] > enough else now


def with_large(model: Model, fit: Packed[Fit], large: int | None) -> Codebook:
    """Returns the codebook with the same levels, and another variable as the large one."""
    book, codings = model.encoder.book, list(model.encoder.book.codings)
    if book.large is not None:
        if (keys := codings[book.large]).named is None:
            raise not_large(model.encoder.specification.variables[book.large].label, len(keys))
        codings[book.large] = keys.named
    if large is not None:
        if (table := table_of(model, fit, large)) is None:
            table, book = _table(codings[large]), replace(book, nested=False)
        codings[large] = Keys.of(table, codings[large])
    if not model.encoder.clustered:
        book = replace(book, groups=MOST_GROUPS, clusters=())
    return replace(book, codings=tuple(codings))


def with_crossed(model: Model, absorbed: tuple[int, ...]) -> Codebook:
    """Returns the codebook with the same levels, and all these variables as large ones."""
    book, codings = model.encoder.book, list(model.encoder.book.codings)
    for v in set(absorbed) - {book.large}:
        codings[v] = Keys.of(_table(codings[v]), codings[v])
    nested = book.nested and book.large == absorbed[0] and not has_groups_for_clusters(model)
    return replace(book, codings=tuple(codings), nested=nested or not model.encoder.clustered)


def has_groups_for_clusters(model: Model) -> bool:
    """Tells whether some levels of the large term are known only by their clusters' groups, since
    it became the large one in mid-stream."""
    book = model.encoder.book
    if not (book.absorbed and book.nested and model.encoder.clustered) or book.clusters is not None:
        return False
    table = book.codings[book.large].table
    return (table.clusters < MOST_GROUPS).mean() > _BY_CHANCE


def sum_hashes(layout: Any, rows: Any) -> np.ndarray:
    """Returns each level's number of rows, and the sum of their clusters' hashes."""
    large = layout.large.parts[0][0]
    codes, hashes = large.codes(rows), rows.place[:, len(layout.columns.axes)]
    return np.stack([np.bincount(codes, rows.live * own, large.room) for own in (1, hashes)])


def with_true_clusters(book: Codebook, sums: np.ndarray) -> Codebook:
    """Returns the codebook with each level's cluster as `sum_hashes` has found it."""
    codings: list[Any] = list(book.codings)
    keys = codings[v := cast(int, book.large)]
    rows, hashes = sums[:, : len(keys)]
    clusters = np.where(rows > 0, np.round(hashes / rows.clip(1)), keys.table.clusters)
    table = KeyTable(keys.table.rows.copy())
    table.clusters[:] = clusters
    codings[v] = Keys.of(table, keys.named, keys.anchored)
    return replace(book, codings=tuple(codings))
