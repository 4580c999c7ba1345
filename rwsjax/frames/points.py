"""The points at which a formula is read, from a frame."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..data.arguments import whole
from ..data.warning import warn
from .columns import Column, as_dates
from .contrasts import Contrasts
from .encoding import encoded_variable, offset_of, variable_of, x_and_z
from .expressions import nearest
from .levels import Levels
from .ranges import OUTSIDE, Range
from .sources import is_frame, read_frame, row_count
from .structure import Structure


def term_index(structure: Structure, term: Any) -> int:
    """Among the terms after the intercept. A smooth's label may leave out its keywords."""
    terms = [t for t in structure.shape.terms if t.variables]
    if not isinstance(term, str):
        return whole("term", term, 0, len(terms) - 1)

    def squeezed(label: str) -> str:
        return re.sub(r"[\s`]", "", label).replace('"', "'")

    exact = [squeezed(t.label) for t in terms]
    short = [re.sub(r",\w+=.*", ")", label) for label in exact]
    for labels in (exact, short):
        if labels.count(squeezed(term)) == 1:
            return labels.index(squeezed(term))
    raise ValueError(f"The formula has no term {term!r}. {nearest(term, [t.label for t in terms])}")


def points_of(model: Any, data: Any, term: Any) -> tuple[dict[str, Any], int | None]:
    """x, z and the offset, and the term's number. Only the columns that matter are read."""
    specification, structure = model.specification, model.structure
    if structure is None:
        return {"offset": np.full(row_count(data) or 1, np.nan)}, None
    if term is None:
        read, offsets = list(range(len(specification.variables))), specification.offsets
    else:
        term = term_index(structure, term)
        read, offsets = [t for t in structure.shape.terms if t.variables][term].variables, ()
    expressions = [*(specification.variables[v].expression for v in read), *offsets]
    wanted = list(dict.fromkeys(name for e in expressions for name in e.columns))
    if data is None and not wanted:
        data = {}
    elif term is not None and len(wanted) == 1 and data is not None and not is_frame(data):
        data = {wanted[0]: data}
    frame = read_frame(data, wanted, broadcast=True)
    rows = len(frame[wanted[0]]) if wanted else row_count(data) or 0
    columns = {v: variable_of(specification.variables[v], frame, structure.coding(v)) for v in read}
    points = points_at(structure, columns, rows, term, clustered=model.clusters is not None)
    return points | {"offset": offset_of(specification, frame) if offsets else np.zeros(rows)}, term


def points_at(
    structure: Structure,
    columns: Mapping[int, Column],
    rows: int,
    term: int | None,
    *,
    clustered: bool,
) -> dict[str, Any]:
    """x and z, from the variables' own values."""
    encoded = {
        v: encoded_variable(structure, v, column, reading=True) for v, column in columns.items()
    }
    for v, column in columns.items():
        _warn_of_the_unseen(structure, v, column, encoded[v])
    points = x_and_z(structure, encoded, rows, 0 if clustered else None)
    if term is None:
        return points
    index = [k for k, t in enumerate(structure.shape.terms) if t.variables][term]
    points.pop("z", None)
    if structure.shape.terms[index].penalised:
        return points
    raw = {v: c.values if c.labels is None else encoded[v] for v, c in columns.items()}
    return points | {"z": Contrasts(structure).design(index, raw)}


def _warn_of_the_unseen(structure: Structure, v: int, column: Column, encoded: np.ndarray) -> None:
    variable, coding = structure.specification.variables[v], structure.coding(v)
    if isinstance(coding, Levels) and variable.use != "random" and (new := encoded < 0).any():
        labels = [column.labels[code] for code in column[new].present()[:5]]  # type: ignore[index]
        warn(
            f"{variable.label} has levels that the fit has never seen, such as "
            f"{', '.join(f'{label!r:.60}' for label in labels)}, "
            f"so {new.sum():,} of the predictions will be NaN."
        )
    elif isinstance(coding, Range) and (far := encoded == OUTSIDE).any():
        ends = np.array(coding.ends(variable))
        low, high = as_dates(ends) if coding.time else (f"{end:.6g}" for end in ends)
        warn(
            f"{variable.label} lies too far beyond the range of the fit, from {low} to {high}, "
            f"so {far.sum():,} of the predictions will be NaN."
        )
