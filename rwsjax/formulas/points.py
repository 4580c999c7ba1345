"""Encodes a frame as the points at which a formula's fit is evaluated, as in `predict`."""

import re
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from ..rows.arguments import whole
from ..rows.warning import warn
from .anchors import of_levels
from .columns import Column
from .contrasts import Contrasts
from .encoding import columns_of, encode_variables, names_to_read, offset_of, variable_of, x_and_z
from .keys import Keys
from .language.mistakes import nearest
from .language.parsing import Correlated, Specification, parse
from .levels import Levels
from .marks import keys_in, named_strata
from .ranges import Range
from .sources import is_frame, row_count
from .structure import Structure
from .times import as_dates

_NEAR = 0.1
"""An x within this share of a smooth's range beyond an end has no warning."""


def _normalise(label: str) -> str:
    return re.sub(r"[\s`]", "", label).replace('"', "'")


def names_correlated_term(specification: Specification, term: Any) -> bool:
    """Tells whether `term` is the label of the formula's term (x | g), with or without its 1."""
    if not (specification.correlated and isinstance(term, str)):
        return False
    labels = term, specification.correlated.label
    return len({_normalise(label).replace("(1+", "(") for label in labels}) == 1


def term_index(structure: Structure, term: Any) -> int:
    """Returns the index of `term`, a label or an index, among the terms but the intercept.

    A smooth's label may leave out its keywords, so "s(x)" finds "s(x, k=10)". And "(1 | g)" finds
    "re(g)".
    """
    terms = structure.shape.shown
    if not isinstance(term, str):
        return whole("term", term, 0, len(terms) - 1)
    if term.startswith("(") and len(own := parse(f"y ~ {term}").terms) == 2:
        term = own[1].label
    exact = [_normalise(t.label) for t in terms]
    short = [re.sub(r",\w+=.*", ")", label) for label in exact]
    for labels in (exact, short):
        if labels.count(_normalise(term)) == 1:
            return labels.index(_normalise(term))
    raise ValueError(f"The formula has no term {term!r}. {nearest(term, [t.label for t in terms])}")


def points_of(
    encoder: Any, data: Any, term: Any, *, strata: np.ndarray | None = None
) -> tuple[dict[str, Any], int | None]:
    """Returns x, z and the offset for the rows of `data`, and the index of `term` or None.

    If `term` is given, only its columns are read, and the offset is 0. If that is one column,
    `data` may be just its values. Before the model has seen a usable row, only a NaN offset is
    returned. A row's stratum is read only if `strata` gives the keys of those that the fit has
    seen. A `Correlated` term has no index.
    """
    specification, structure = encoder.specification, encoder.structure
    if structure is None:
        return {"offset": np.full(row_count(data) or 1, np.nan)}, None
    if term is None:
        read, offsets = specification.predictors, specification.offsets
    elif isinstance(term, Correlated):
        read, offsets, term = term.variables, (), None
    else:
        term = term_index(structure, term)
        read, offsets = structure.shape.shown[term].variables, ()
    by_key = strata is not None or specification.correlated
    keyed = specification.keyed if term is None and by_key else ()
    expressions = [*(specification.variables[v].expression for v in read), *offsets, *keyed]
    names = dict.fromkeys(name for e in expressions for name in e.columns)
    wanted = names_to_read(specification, structure.book, names)
    if data is None and not wanted:
        data = {}
    elif term is not None and len(wanted) == 1 and data is not None and not is_frame(data):
        data = {wanted[0]: data}
    frame = columns_of(data, structure.book, wanted, broadcast=True)
    rows = len(frame[wanted[0]]) if wanted else row_count(data) or 0
    columns = {v: variable_of(specification.variables[v], frame, structure.coding(v)) for v in read}
    points = points_at(structure, columns, rows, term, marks=encoder.marks)
    if keyed:
        points["x"][:, -1] = keys = keys_in(specification, frame, rows)
        if strata is not None and (new := ~np.isin(keys, strata) & ~np.isnan(keys)).any():
            unseen = named_strata(specification, frame, np.where(new, keys, np.nan))
            label = f"strata({', '.join(own.text for own in keyed)})"
            _warn_of_unseen_levels(label, [name for _, name in unseen], new.sum())
    return points | {"offset": offset_of(specification, frame) if offsets else np.zeros(rows)}, term


def points_at(
    structure: Structure,
    columns: Mapping[int, Column],
    rows: int,
    term: int | None,
    *,
    marks: int,
) -> dict[str, Any]:
    """Returns x and z for `columns`, which holds the variables' values by their index.

    For a plain `term`, z holds that term's columns of the user's design. For a penalised one, z is
    left out. x ends with zeros for so many of `Covariance.marks`.
    """
    encoded = encode_variables(structure, columns, reading=True)
    for v, column in columns.items():
        _warn_of_unseen_values(structure, v, column, encoded[v])
    points = x_and_z(structure, encoded, rows, [0] * marks)
    if term is None:
        return points
    index = structure.shape.terms.index(structure.shape.shown[term])
    points.pop("z", None)
    if structure.shape.terms[index] in structure.shape.large_terms:
        return points | at_zero(structure, encoded[structure.shape.terms[index].variables[0]])
    if structure.focus_on(term):
        return points
    raw = {v: c.values if c.labels is None else encoded[v] for v, c in columns.items()}
    return points | {"z": Contrasts(structure).design(index, raw)}


def at_zero(structure: Structure, codes: np.ndarray) -> dict[str, np.ndarray]:
    """Returns z for the effects of these levels of the large term, if it has anchors. That is the
    part of the user's design which takes each level from its anchors to 0."""
    if not structure.book.anchored:
        return {}
    codes = np.nan_to_num(codes).astype(int)
    anchors = structure.coding(structure.book.large).table.anchors[codes]  # type: ignore[arg-type]
    values, contrasts = of_levels(structure, codes, -anchors), Contrasts(structure)
    each = (
        contrasts.design(k, {v: values[v] for v in term.variables})
        for k, term in enumerate(structure.shape.terms)
        if set(term.variables) & set(structure.book.anchored)
    )
    return {"z": reduce(np.add, each)}


def _warn_of_unseen_levels(name: str, labels: list[Any], rows: int) -> None:
    warn(
        f"{name} has levels that the fit has never seen, such as "
        f"{', '.join(f'{label!r:.60}' for label in labels[:5])}, "
        f"so {rows:,} of the predictions will be NaN."
    )


def _warn_of_unseen_values(
    structure: Structure, v: int, column: Column, encoded: np.ndarray
) -> None:
    """Warns of predictions for an unseen level, or for an x far out of range."""
    variable, coding = structure.specification.variables[v], structure.coding(v)
    if (
        isinstance(coding, Levels | Keys)
        and variable.use != "random"
        and (new := encoded < 0).any()
    ):
        unseen = column[new].as_labels()
        labels = [unseen.labels[code] for code in unseen.present()[:5]]  # type: ignore[index]
        _warn_of_unseen_levels(variable.label, labels, new.sum())
    elif isinstance(coding, Range) and not variable.period:
        far = coding.lies_beyond(variable, column.values, 0 if variable.domain else _NEAR).sum()
        if not far:
            return
        ends = np.array(coding.ends(variable))
        low, high = as_dates(ends) if coding.time else (f"{end:.6g}" for end in ends)
        result = "will be NaN" if variable.domain else "take the smooth to go on straight"
        warn(
            f"{variable.label} lies far beyond the range of the fit, from {low} to {high}, so "
            f"{far:,} of the predictions {result}."
        )
