"""Reads any source in pieces, and gives each row's y beside its θ."""

import contextlib
import operator
from collections.abc import Generator, Iterable, Iterator, Mapping
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..backend.arrays import on_host, xp
from ..backend.programs import program
from ..backend.trees import widen
from ..engine.layout import Layout, Query, Statistics
from ..engine.screen import conform
from ..engine.sums import SampleSize
from ..formulas.encoding import (
    columns_of,
    encode_variables,
    names_to_read,
    offset_of,
    variable_of,
    x_and_z,
)
from ..formulas.marks import keys_in
from ..formulas.parts import read_slabs
from ..formulas.responses import join_outcomes, response_of
from ..formulas.sources import frame_slabs
from ..regression.basis import Basis
from ..regression.standard_errors import with_errors
from ..rows.batch import Batch, check_batch
from .points import formula_points, in_pieces, shape_points
from .predictor import Predictor
from .reading import Reading

_PIECE = 2**16
"""The most rows that are encoded at once."""


class Piece(NamedTuple):
    """Some rows, in float64."""

    y: np.ndarray
    theta: np.ndarray
    """rows × components, with the offset. It is NaN where there is no prediction."""
    weight: np.ndarray
    frequency: np.ndarray
    inputs: np.ndarray
    """The largest size of the row's covariates and offset, which is NaN if one is missing."""
    failures: np.ndarray | None = None
    """With `cbind`, its second column. y is then the first."""


def pieces_of(reading: Reading, source: Any) -> Generator[Piece]:
    """Yields the rows of a formula's source, or of a `Batch` or an iterable of them."""
    if reading.model.encoder:
        with reading.model.encoder.locate_mistakes():
            yield from _of_a_formula(Predictor.of(reading), source)
        return
    several = isinstance(source, Iterable) and not (
        isinstance(source, str | Mapping) or hasattr(source, "shape")
    )
    for batch in source if several else [source]:
        yield from (_of_arrays(reading, part) for part in _cut(batch))


def _cut(batch: Batch) -> Iterator[Batch]:
    check_batch("data", batch, 1)
    batch = jax.tree.map(np.asarray, batch)
    for first in range(0, len(batch.y), _PIECE):
        yield jax.tree.map(operator.itemgetter(slice(first, first + _PIECE)), batch)


def _piece(fields: dict[str, Any], points: dict[str, Any], theta: np.ndarray) -> Piece:
    """Puts a piece together. `fields` has y, and any weight, frequency and failures."""
    ones = np.ones(len(theta))
    sizes = (np.abs(values).reshape(len(theta), -1).max(1) for values in points.values())
    weight, frequency = (fields.get(name, ones) for name in ("weight", "frequency"))
    inputs = reduce(np.maximum, sizes)
    return Piece(fields["y"], theta, weight, frequency, inputs, fields.get("failures"))


def _of_a_formula(predictor: Predictor, source: Any) -> Iterator[Piece]:
    """Does the work of `pieces_of` for a formula. It reads no cluster, time or instrument."""
    model, structure = predictor.reading.model, predictor.structure
    specification, book = structure.specification, structure.book
    roles = {role: name for role, name in model.encoder.roles if role in ("weight", "frequency")}
    variables = {v: specification.variables[v] for v in specification.predictors}
    parts = [specification.response, specification.failures, *specification.offsets]
    parts += [variable.expression for variable in variables.values()]
    parts += specification.keyed if specification.correlated else ()
    names = names_to_read(specification, book, (k for part in parts if part for k in part.columns))
    wanted = list(dict.fromkeys([*names, *roles.values()]))

    def of_frame(frame: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        read = columns_of(frame, book, wanted)
        fields = {role: read[name].numeric().values for role, name in roles.items()}
        read = {name: read[name] for name in names}  # A role may have the name of a constant.
        response = specification.response.evaluate(read)
        if specification.failures:
            fields["y"] = response.numeric().values
            fields["failures"] = specification.failures.evaluate(read).numeric().values
        else:
            fields["y"] = _response(response, model.layout.equation, book.outcomes)
        columns = {v: variable_of(own, read, structure.coding(v)) for v, own in variables.items()}
        encoded, rows = encode_variables(structure, columns, reading=True), len(response)
        offset = offset_of(specification, read)
        marks = [keys_in(specification, read, rows)] if specification.correlated else []
        points = x_and_z(structure, encoded, rows, marks)
        return fields, points | {"offset": np.zeros(rows) if offset is None else offset}

    def of_batch(batch: Batch) -> tuple[dict[str, Any], dict[str, Any]]:
        points, fields = formula_points(model, batch, None)[0], conform(model.layout, batch)
        return fields | {"y": fields["y"] + book.origin}, points

    with contextlib.closing(
        read_slabs([source] if isinstance(source, Batch) else source, wanted)
    ) as slabs:
        for slab in slabs:
            if isinstance(slab, Batch):
                each = map(of_batch, _cut(slab))
            else:
                each = map(of_frame, frame_slabs(slab, wanted, _PIECE))
            for fields, points in each:
                if len(fields["y"]):
                    theta, known = predictor.at(points)
                    yield _piece(fields, points, np.where(known[:, None], theta, np.nan))


def _response(column: Any, equation: Any, outcomes: Any) -> np.ndarray:
    """Returns y as the fit codes it. New rows cannot choose which outcome is the event."""
    y, found = response_of(column, equation, outcomes)
    join_outcomes(outcomes, found)
    return y


def _of_arrays(reading: Reading, batch: Batch) -> Piece:
    """Returns the rows of a batch for a model of arrays, whose θ comes from a compiled program."""
    with on_host():
        fields: dict[str, Any] = conform(reading.layout, batch)
    rows = len(fields["y"])
    given = {name: fields[name] for name in ("x", "z") if name in fields}
    offset = fields.get("offset", np.zeros(rows))
    with np.errstate(over="ignore"):
        points = shape_points(reading.layout, given | {"offset": offset}, None)
    parts = [_theta_at(*reading.arguments, part) for part in in_pieces(points, whole=False)]
    theta = np.concatenate(parts, dtype=float)[:rows]
    theta[:, 0] += offset
    return _piece(fields, points, theta)


@program
def _theta_at(
    layout: Layout, stats: Statistics, size: SampleSize, estimate: Any, points: dict[str, Array]
) -> Array:
    """Returns θ without the offset, or NaN. XLA drops the errors, since nothing reads them."""
    count = len(points["offset"])
    usable = layout.inside(points["x"]) if layout.domains else xp.ones(count, bool)
    for values in points.values():
        usable = usable & xp.isfinite(values).reshape(count, -1).all(1)
    points = {name: xp.where(widen(usable, v.ndim), v, 0) for name, v in points.items()}
    if isinstance(layout, Basis):
        estimate = with_errors(layout, stats, size, estimate, "HC0")
    query = Query(points.get("x"), points.get("z"), count, 0, None, True)
    curve = layout.predict(stats, size, estimate, query)
    known = usable & curve.known[:, : layout.equation.reported].all(1)
    return xp.where(known[:, None], curve.estimate.value[..., 0], xp.nan)
