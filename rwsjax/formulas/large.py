"""Which of a formula's terms is its large one.

A term of fixed effects is large from the start, and a random intercept once it has many levels. Of
several, it is the one with the most. Its levels must lie within the clusters, if there are any.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from ..backend.packing import Packed
from ..engine.state import Fit, Model
from ..regression.large_term import can_absorb
from .codebook import MOST_GROUPS, Codebook
from .columns import Column
from .encoding import Values
from .hashes import cluster_hashes
from .keys import Keys, KeyTable, keys_of, keys_of_labels
from .language.parsing import MAX_COEFFICIENTS
from .levels import not_large
from .structure import LEAST_GROUPS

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


def rows_of(values: Values, used: np.ndarray) -> Callable[[int], Incoming]:
    """Returns what the rows that are `used` bring to each variable."""

    def incoming(v: int) -> Incoming:
        column = values.variables[v]

        def read() -> Any:
            clusters = None if values.cluster is None else values.cluster[used].astype(np.int64)
            return keys_of(column[used]), clusters

        return Incoming(len(column.values if column.labels is None else column.labels), read)

    return incoming


def levels_of(model: Model, fit: Packed[Fit]) -> Callable[[int], Incoming]:
    """Returns what a merge with this state brings to each variable."""

    def read(v: int) -> Any:
        return None if (table := table_of(model, fit, v)) is None else (table.keys, table.clusters)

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
        if (keys := codings[book.large]).named is None:
            raise not_large(model.encoder.specification.variables[book.large].label, len(keys))
        codings[book.large] = keys.named
    if large is not None:
        table = table_of(model, fit, large)
        assert table is not None
        codings[large] = Keys.of(table, codings[large])
    if not model.encoder.clustered:
        book = replace(book, groups=MOST_GROUPS, clusters=())
    return replace(book, codings=tuple(codings))


def has_groups_for_clusters(model: Model) -> bool:
    """Tells whether some levels of the large term are known only by their clusters' groups, since
    it became the large one in mid-stream."""
    book = model.encoder.book
    if book.large is None or not model.encoder.clustered or book.clusters is not None:
        return False
    table = book.codings[book.large].table
    return (table.clusters < MOST_GROUPS).mean() > _BY_CHANCE


def sum_hashes(layout: Any, rows: Any) -> np.ndarray:
    """Returns each level's number of rows, and the sum of their clusters' hashes."""
    codes, hashes = layout.large.codes(rows), rows.place[:, len(layout.columns.axes)]
    return np.stack([np.bincount(codes, rows.live * own, layout.large.room) for own in (1, hashes)])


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
