"""A formula's model: an `Encoder`, and the `Basis` that its codebook implies.

All of this runs on the host. As rows bring new levels and wider ranges, the codebook grows, and the
layout is made again from it.
"""

import json
import math
from dataclasses import replace
from datetime import timedelta
from typing import Any, cast

import jax
import numpy as np

from .. import equations
from ..backend.floats import real
from ..engine.layout import Layout
from ..engine.precision import in_float64
from ..engine.state import Model, constructor
from ..equations.base import Equation
from ..models import common_fields
from ..regression.basis import Basis, Encoding, chunk_for
from ..regression.columns import Columns
from ..regression.large_term import LargeTerm
from ..regression.padded import Padded, pad
from ..rows.warning import warn
from .codebook import Codebook
from .encoder import Encoder, contrasts_of, structure_of
from .fading import Fading
from .hashes import HASHES
from .language.parsing import parse
from .ranges import Range, power_of_two
from .responses import is_binary
from .structure import Structure

_LEAST_CHUNK = 2048
"""A frame's batches are long, so its rows are summed at least this many at a time."""

_BYTES_FOR_A_COLUMN, _LEAST_BYTES = 64, 4096
"""The room for the codebook's text. It doubles as it is needed."""


def codebook_of(model: Model) -> Codebook | None:
    """Returns the codebook of a formula that has seen rows, and None for any other model."""
    return model.encoder and model.encoder.book


def with_codebook(model: Model, book: Codebook | None, old: Structure | None = None) -> Model:
    """Returns a formula's model for this codebook, or with None as its constructor made it.

    Arrays that are the same as for the `old` structure stay. Other models are returned as they are.
    """
    if not (encoder := model.encoder):
        return model
    if book is None:
        blank = replace(encoder, widths=(0, 0), notes=np.zeros(1, np.uint8), keys=None)
        return replace(model, layout=_lay_out(model, None), encoder=blank)
    structure, equation = Structure(parse(encoder.text, book.grammar), book), model.layout.equation
    structure.check_size(equation.reported)
    table = None if book.large is None else structure.coding(book.large).table
    if encoder.clustered:
        book = book.with_clusters((), structure.groups(equation.dimension))
    elif table is not None:
        hashes = table.clusters.tolist() if len(table) <= book.groups else None
        book = book.with_clusters(hashes, structure.groups(equation.dimension))
    text = json.dumps(book.as_data()).encode()
    structure = cast(Structure, structure_of(encoder.text, text, table))
    room = power_of_two(max(len(text), _LEAST_BYTES, _BYTES_FOR_A_COLUMN * structure.layout.count))
    room = max(
        room, len(encoder.notes) if old and old.layout == structure.layout else 2 * len(text)
    )
    notes = np.frombuffer(text.ljust(int(power_of_two(room)), b"\0"), np.uint8).copy()
    same = old and _essence(old) == _essence(structure)
    layout = model.layout if same else _lay_out(model, structure)
    if clock := book.clock:
        layout = replace(layout, clock=np.array(clock.latest - clock.origin, real()))  # type: ignore[arg-type]
    widths = structure.widths(clustered=encoder.clustered, padded=False)
    keys = table and pad(table.rows, layout.large.room, 2).ravel().view(np.uint8)
    encoder = replace(encoder, widths=widths, notes=notes, keys=keys)
    return replace(model, layout=layout, encoder=encoder)


def _essence(structure: Structure) -> Any:
    """Returns what the layout depends on: all but the ends of a range within its knots."""
    each = enumerate(structure.book.codings)
    codings = [
        (c.origin, c.unit, structure.knots(v)) if isinstance(c, Range) else c for v, c in each
    ]
    return replace(structure.book, codings=(), outcomes=None, unmatched=(), clock=None), codings


def _lay_out(model: Model, structure: Structure | None) -> Basis:
    """Makes the `Basis` of a structure. With none, a constant stands in for the terms."""
    columns: Any = Columns(1)
    like, term = model.layout, None
    intercept, width, dimension = True, 0, like.equation.dimension
    encoding: Any = np.ones((1, 1)), np.ones((2, 1)), np.zeros(()), None
    if structure is not None:
        shape, book, clustered = structure.shape, structure.book, model.encoder.clustered
        room, grouped = (
            structure.widths(clustered=clustered, padded=True),
            clustered or book.large is not None,
        )
        kinds = {"clustered": clustered, "large": book.large is not None}
        columns = Padded.of(structure.layout, structure.lattices, room, dimension, **kinds)
        intercept, width = frozenset() in shape.components, room[0]
        contrasts, count = contrasts_of(structure), columns.count
        encoding = (
            pad(contrasts.matrix(), count, count),
            pad(contrasts.peaks(), 2, count),
            np.array(book.origin, float),
            _cluster_table(book) if grouped else None,
            pad(contrasts.constant(), 1, count) if shape.fixed_terms else None,
        )
        if (v := book.large) is not None:
            levels = structure.level_room(count)
            term = LargeTerm(
                room=levels,
                random=structure.specification.variables[v].use == "random",
                clustered=clustered,
                axis=np.array(shape.axes[v], np.int32),  # type: ignore[arg-type]
                clusters=pad(structure.coding(v).table.clusters.astype(np.int32), levels),  # type: ignore[arg-type]
            )
    columns, encoding = jax.tree.map(
        lambda a: a.astype(real()) if a.dtype.kind == "f" else a, (columns, Encoding(*encoding))
    )
    groups = 0 if encoding.clusters is None else encoding.clusters.shape[1]
    keep = 0 if term else dict(model.settings)["keep"]
    fields = common_fields("formula", like.equation, columns.dense - 1, like.warmup, keep)
    if term:
        fields |= {"solves_each_batch": not like.equation.linear, "refit_share": math.inf}
    return Basis(
        **fields,
        x_shape=(width,) if width else None,
        nuisance=like.equation.nuisance,
        chunk=max(chunk_for(columns.count * dimension, groups), _LEAST_CHUNK),
        from_frames=True,
        columns=columns,
        intercept=intercept,
        encoding=encoding,
        large=term,
    )


def unpadded_layout(model: Model) -> Layout:
    """Returns a layout whose arrays have their true sizes, as they do in a file."""
    if not (model.encoder and model.encoder.structure):
        return model.layout
    axes, slopes = model.encoder.widths
    layout, book = cast(Basis, model.layout), model.encoder.book
    if layout.large:
        layout = replace(layout, large=replace(layout.large, room=len(book.codings[book.large])))
    return replace(
        layout, columns=model.columns, features=slopes, x_shape=(axes,) if axes else None
    )


def _cluster_table(book: Codebook) -> np.ndarray:
    """Returns the array that `Encoding.clusters` describes."""
    hashes = np.full(book.groups, 2.0 * HASHES)
    hashes[: len(book.clusters or ())] = book.clusters or ()
    order = np.argsort(hashes)
    return np.stack([hashes[order], order])


@in_float64
@constructor
def formula(
    text: str,
    equation: Equation | None = None,
    *,
    weight: str | None = None,
    frequency: str | None = None,
    cluster: str | None = None,
    keep: int | None = None,
    time: str | None = None,
    half_life: float | str | timedelta | None = None,
) -> Model:
    """Returns the empty state of the model that a formula describes. It learns from data frames.

    Its levels and ranges grow as the rows come. docs/formulas.md has the terms.

    Args:
        text: such as "late ~ s(hour) + carrier + log(distance)".
        equation: one of `rwsjax.equations`; by default `mean()`.
        weight: the column of each row's weight.
        frequency: the column that says how many identical rows each stands for.
        cluster: the column whose values mark rows that are not independent of one another.
        keep: as for `parametric`.
        time: the column of each row's date or time, which may be a number.
        half_life: a span in that column's units, or for dates a text such as "30d". A row then
            weighs 2^(−age/half_life), with its age counted from the latest time so far.

    >>> state = rws.formula("y ~ g")
    >>> state = rws.update(state, {"g": ["b", "b"], "y": [4, 6]})
    >>> state = rws.update(state, {"g": ["a", "a"], "y": [1, 3]})
    >>> table = rws.tidy(state)
    >>> print(table["term"], table["estimate"].round(3))
    ['Intercept', 'g[T.b]'] [2. 3.]
    """
    if not isinstance(text, str):
        raise TypeError(f'text must be a formula such as "y ~ x + g"; got {type(text).__name__}.')
    specification = parse(text)
    roles = {"weight": weight, "frequency": frequency, "cluster": cluster, "time": time}
    model = blank_model(text, equation, **roles, keep=keep, half_life=half_life)
    if specification.failures and not is_binary(model.layout.equation):
        raise ValueError("cbind(successes, failures) needs the equation equations.binomial().")
    if idle := specification.idle:
        warn(
            f"The formula subtracts {idle[0]:.80}, which is not among the terms before it in the "
            "same brackets. That has no effect. For a difference of columns, write I(a - b).",
            UserWarning,
        )
    return model


def blank_model(
    text: str,
    equation: Equation | None,
    *,
    weight: str | None,
    frequency: str | None,
    cluster: str | None,
    keep: int | None,
    time: str | None = None,
    half_life: Any = None,
) -> Model:
    """Returns a formula's model with no codebook. It leaves the text unread, since a file's text
    may be in an earlier grammar."""
    given = {"weight": weight, "frequency": frequency, "cluster": cluster, "time": time}
    for role, name in given.items():
        if not isinstance(name, str | None):
            raise TypeError(f"{role} must be a column's name; got {type(name).__name__}.")
    like = Layout(
        **common_fields(
            "formula", equations.mean() if equation is None else equation, 0, None, keep
        )
    )
    roles = tuple((role, name) for role, name in given.items() if name is not None)
    fading = Fading.of(time, half_life)
    settings = {"text": text, **given, "keep": like.keep, "half_life": fading and fading.half_life}
    encoder = Encoder(text=text, roles=roles, notes=None, fading=fading)
    return with_codebook(
        Model(layout=like, settings=tuple(settings.items()), encoder=encoder), None
    )
