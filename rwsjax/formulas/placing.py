"""When a formula's knots are placed again, and on what is known of which rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..engine.state import Fit, Model
from ..regression.columns import DEGREE
from ..rows.rows import Rows
from . import knots
from .codebook import Codebook
from .language.parsing import Specification
from .ranges import Range
from .structure import Structure

_NEARLY_CROWDED = 0.7
"""Sums blur the rows, so those that seem this crowded are looked at again."""


def learned_smooths(specification: Specification) -> Iterator[int]:
    """Yields the variables whose knots follow the rows."""
    for v, variable in enumerate(specification.variables):
        if variable.use == "smooth" and not (variable.domain or variable.period):
            yield v


def summed_rows(model: Model, fit: Fit, v: int) -> list[knots.Summed]:
    """Returns what a state's sums tell of a variable's rows, which is nothing if it has none."""
    if (structure := model.encoder.structure) is None:
        return []
    variables, place, block = next(part for part in structure.working if v in part[0])
    presence = fit.stats.sums.presence[place].reshape(structure.layout.shape(block))
    own = structure.knots(v)
    each = np.moveaxis(presence, variables.index(v), 0)[: own.count + DEGREE]
    rows = each.reshape(len(each), -1).sum(1).clip(0) / fit.size.mean_weight
    return [knots.Summed(own, rows)]


def with_knots(
    specification: Specification,
    book: Codebook,
    rows_of: Callable[[int], Sequence[Any]],
    settled: Sequence[Structure] = (),
) -> Codebook:
    """Returns the codebook with knots that follow each variable's rows. A variable is left as it is
    if its knots are those of all the `settled` structures."""
    codings: list[Any] = list(book.codings)
    for v in learned_smooths(specification):
        variable = specification.variables[v]
        now = codings[v].knots(variable)
        if not settled or any(structure.knots(v) != now for structure in settled):
            added = knots.follow(now._replace(added=()), variable.k, rows_of(v))
            codings[v] = replace(codings[v], added=added)
    return replace(book, codings=tuple(codings))


def may_be_misplaced(model: Model, fit: Fit) -> bool:
    """Tells whether all the rows together might have other knots than they got batch by batch."""
    structure = model.encoder.structure
    for v in learned_smooths(structure.specification):
        own, k = structure.knots(v), structure.specification.variables[v].k
        if own.added or knots.crowding(own, k, summed_rows(model, fit, v)) > _NEARLY_CROWDED:
            return True
    return False


def values_of(structure: Structure, rows: Rows) -> dict[int, knots.Listed]:
    """Returns the values of each variable whose knots follow the rows, from their codes."""

    def decode(v: int, coding: Range) -> knots.Listed:
        x = np.asarray(rows.place)[rows.live, structure.shape.axes[v]]
        return knots.Listed((coding.origin + coding.unit * x).clip(coding.low, coding.high))

    return {v: decode(v, structure.coding(v)) for v in learned_smooths(structure.specification)}
