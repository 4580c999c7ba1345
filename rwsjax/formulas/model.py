"""A formula's model: an `Encoder`, and the `Terms` that its codebook implies.

All of this runs on the host. As rows bring new levels and wider ranges, the codebook grows, and the
layout is made again from it.
"""

import dataclasses
import json
import math
from collections.abc import Callable, Sequence
from datetime import timedelta
from itertools import accumulate
from typing import Any, cast

import numpy as np

from .. import equations
from ..backend.arrays import is_on_host
from ..backend.floats import real
from ..backend.packing import Packed, pack
from ..backend.trees import pytree, replace
from ..engine.crossed import CrossedTerms
from ..engine.effects import LargeTerm
from ..engine.hosting import hosted
from ..engine.layout import Layout
from ..engine.state import Fit, Model, State, constructor, own_copy
from ..equations.base import Equation
from ..equations.scored import by_scoring
from ..models import check_equation, common_fields
from ..regression.absorbed import Absorbed, Crossed
from ..regression.basis import chunk_for
from ..regression.columns import Columns, Focus
from ..regression.covariance import Clusters, Covariance, Lags, Trials
from ..regression.hazard import Hazard
from ..regression.instruments import Instruments
from ..regression.penalties import penalty_table
from ..regression.slopes import Slopes
from ..regression.terms import NO_CLUSTER, Terms
from ..rows.arguments import whole
from ..rows.batch import Batch
from ..rows.warning import warn
from . import crossing
from .codebook import Codebook
from .encoder import Encoder, contrasts_of, structure_of
from .fading import Fading
from .language.parsing import Specification, parse
from .language.sides import joined, parted
from .ranges import Range, power_of_two
from .responses import is_binary
from .slopes import slope_fields
from .structure import Structure

_WARMUP_OF_COX = 8192
"""Rows of one time cannot follow a long move of the estimate, so they are summed only after
these."""

_LEAST_CHUNK = 2048
"""A frame's batches are long, so its rows are summed at least this many at a time."""

_KEPT_FOR_THE_MEAT = 2048
"""Least squares needs kept rows only for its sandwich, and so fewer than other equations."""

_MOST_WAYS = 4
"""Clusters of k ways take 2ᵏ − 1 tables."""

_BYTES_FOR_A_COLUMN, _LEAST_BYTES = 64, 4096
"""The room for the codebook's text. It doubles as it is needed."""


@pytree
class FormulaModel(Model):
    """A model that learns from frames. Its state stays on the host, unless it is traced."""

    formula: Encoder

    @property
    def encoder(self) -> Encoder:
        return self.formula

    def open(self, fit: Any) -> tuple[Model, Packed[Fit]]:
        held = fit.unpack()
        model, working = self, crossing.to_working_form(held)
        if not is_on_host():
            if self.layout.needs_the_host:
                raise TypeError(
                    "Instruments, several large terms, clusters that cross a large term, Surv, "
                    "monotone smooths and correlated slopes cannot be used under jit, vmap, scan "
                    "or grad. Call the verb outside."
                )
            return crossing.in_working_precision(model), working
        if crossing.is_float64_numpy(held) and type(self.encoder.notes) is np.ndarray:
            return model, working
        # The layout's arrays are made again from the codebook, which lost no digits.
        layout = replace(self.layout, equation=own_copy(self.layout.equation))
        again = with_codebook(replace(self, layout=layout), self.encoder.book)
        return again, pack(again.restore(working.unpack(), held.stats.sums.score.dtype))

    def close(self, fit: Packed[Fit]) -> State:
        return State(self, crossing.to_state_form(fit))

    def restore(self, fit: Fit, precision: Any) -> Fit:
        single = np.dtype(precision) == np.float32
        return crossing.after_float32(cast(Terms, self.layout), fit) if single else fit

    def check_batch(self, batch: Batch, axes: int = 1) -> None:
        wanted = [self.layout.x_shape, (self.layout.features,) if self.layout.features else None]
        if [None if a is None else a.shape[axes:] for a in (batch.x, batch.z)] != wanted:
            raise ValueError(
                "This Batch was not made for this formula's state. Give the frame itself, or use "
                "both results of state, batch = rwsjax.encode(state, frame)."
            )

    def focus_on(self, term: int | None) -> Focus | None:
        structure: Any = self.encoder.structure if term is not None else None
        return structure and (structure.focus_on(term) or Focus())._replace(
            component=structure.component_of(term)
        )

    def labels(self, names: list[str] | None = None) -> list[str]:
        return self.encoder.labels(self.layout)


def codebook_of(model: Model) -> Codebook | None:
    """Returns the codebook of a formula that has seen rows, and None for any other model."""
    return model.encoder and model.encoder.book


def with_codebook(model: Model, book: Codebook | None, old: Structure | None = None) -> Model:
    """Returns a formula's model for this codebook, or with None as its constructor made it.

    Arrays that are the same as for the `old` structure stay. Other models are returned as they are.
    """
    if not (encoder := model.encoder):
        return model
    equation = model.layout.equation.with_classes(book and book.classes)  # type: ignore[arg-type]
    model = replace(model, layout=replace(model.layout, equation=equation))
    if book is None:
        blank = replace(encoder, notes=np.zeros(1, np.uint8), keys=None)
        return replace(model, layout=_lay_out(model, None), formula=blank)
    structure = Structure(parse(encoder.text, book.grammar), book)
    if any(term.penalised for term in structure.shape.terms):
        model = replace(model, layout=replace(model.layout, equation=by_scoring(equation)))
    structure.check_size(max(equation.reported, equation.dimension // 2))
    table = next(iter(book.tables), None)
    if encoder.clustered:
        book = book.with_clusters((), structure.groups(equation.dimension))
    elif table is not None:
        hashes = table.clusters.tolist() if len(table) <= book.groups else None
        book = book.with_clusters(hashes, structure.groups(equation.dimension), spared=0)
    text = json.dumps(book.as_data()).encode()
    structure = cast(Structure, structure_of(encoder.text, text, book if book.tables else None))
    room = power_of_two(max(len(text), _LEAST_BYTES, _BYTES_FOR_A_COLUMN * structure.layout.count))
    room = max(
        room, len(encoder.notes) if old and old.layout == structure.layout else 2 * len(text)
    )
    notes = np.frombuffer(text.ljust(int(power_of_two(room)), b"\0"), np.uint8).copy()
    same = old and _essence(old) == _essence(structure)
    layout = model.layout if same else _lay_out(model, structure)
    if clock := book.clock:
        layout = replace(layout, clock=np.array(clock.latest - clock.origin, real()))  # type: ignore[arg-type]
    keys = table and _in_their_rooms(structure, lambda own: own.rows).ravel().view(np.uint8)
    return replace(model, layout=layout, formula=replace(encoder, notes=notes, keys=keys))


def keeping_as(model: Model, other: Model) -> Model:
    """Returns a formula's model of least squares with the `keep` of another, if either keeps no
    rows. Up to format 4 that was the default, and such states must still meet today's."""
    keeps = [dict(own.settings).get("keep") for own in (model, other)]
    if not (model.encoder and model.layout.equation.linear) or all(keeps) or not any(keeps):
        return model
    settings = tuple((dict(model.settings) | {"keep": keeps[1]}).items())
    return with_codebook(replace(model, settings=settings), codebook_of(model))


def _in_their_rooms(structure: Structure, of_table: Callable[[Any], np.ndarray]) -> np.ndarray:
    """Returns an array from each large term's table of keys, each padded to that term's room."""
    arrays, rooms = list(map(of_table, structure.book.tables)), structure.level_rooms
    whole = np.zeros((sum(rooms), *arrays[0].shape[1:]), arrays[0].dtype)
    for first, own in zip(accumulate(rooms, initial=0), arrays, strict=False):
        whole[first : first + len(own)] = own
    return whole


def _essence(structure: Structure) -> Any:
    """Returns what the layout depends on: all but the ends of a range within its knots."""
    each = enumerate(structure.book.codings)
    codings = [
        (c.origin, c.unit, structure.knots(v)) if isinstance(c, Range) else c for v, c in each
    ]
    return dataclasses.replace(
        structure.book,
        codings=(),
        outcomes=None,
        unmatched=(),
        clock=None,
        spellings=(),
        strata=(),
        invalid="",
    ), codings


def _lay_out(model: Model, structure: Structure | None) -> Terms:
    """Makes the layout of a structure. With none, a constant stands in for the terms."""
    like, columns = model.layout, structure.layout if structure else Columns(1)
    large = structure and _large_term(structure, clustered=model.encoder.clustered)
    keep = (
        0
        if large or (structure and structure.specification.marks)
        else dict(model.settings)["keep"]
    )
    fields = common_fields("formula", like.equation, columns.dense - 1, like.warmup, keep)
    fields |= {"columns": columns, "nuisance": like.equation.nuisance}
    if structure is None:
        fields |= {"contrasts": np.ones((1, 1)), "peaks": np.ones((2, 1)), "origin": np.zeros(())}
        return Terms(**fields, lattices=(), penalties=penalty_table(columns))
    shape, book, contrasts = structure.shape, structure.book, contrasts_of(structure)
    specification, entries = structure.specification, contrasts.entries(like.equation)
    covariance, crossed = model.encoder.covariance, isinstance(large, CrossedTerms)
    width, grouped = (
        len(shape.axes) + len(covariance.marks) + specification.marks,
        not (crossed or specification.marks) and (model.encoder.clustered or large),
    )
    chunk = chunk_for(columns.count * like.equation.dimension, book.groups if grouped else 0)
    fields |= {
        "x_shape": (width,) if width else None,
        "chunk": max(chunk, _LEAST_CHUNK),
        "intercept": frozenset() in shape.components,
        "lattices": structure.lattices,
        "penalties": penalty_table(columns, [int(own.used) for own in structure.lattices]),
        "contrasts": contrasts.matrix(),
        "peaks": contrasts.peaks(),
        "origin": np.array(book.origin, float),
        "clusters": _cluster_table(book) if grouped else None,
        "covariance": Trials()
        if _is_paired(model.encoder, structure) and not large
        else covariance,
        "fixed": tuple(shape.axes[term.variables[0]] for term in shape.fixed_terms),
        "constant": contrasts.constant() if shape.fixed_terms or entries else None,
        "entries": entries and entries.weights,
    }
    if any(term.role for term in shape.terms):
        fields["instruments"] = Instruments(*map(contrasts.with_role, ("endogenous", "instrument")))
    each_batch: dict[str, Any] = fields | {"solves_each_batch": True}
    if specification.survival:
        return Hazard(**each_batch, enters_late=bool(specification.survival.start))
    if specification.correlated:
        return Slopes(**each_batch, **slope_fields(structure))
    if not large:
        return Terms(**fields)
    fields |= {"solves_each_batch": not like.equation.linear, "refit_share": math.inf}
    return (Crossed if crossed else Absorbed)(**fields, large=large)


def _is_paired(encoder: Encoder, structure: Structure) -> bool:
    alone = not encoder.covariance.marks and "frequency" not in dict(encoder.roles)
    return bool(structure.specification.failures) and alone


def _large_term(structure: Structure, *, clustered: bool) -> LargeTerm | None:
    if (v := structure.book.large) is None:
        return None
    rooms, axes = structure.level_rooms, [structure.shape.axes[u] for u in structure.book.absorbed]
    fields: Any = {
        "room": sum(rooms),
        "random": structure.specification.variables[v].use == "random",
        "clustered": clustered,
        "nested": structure.book.nested,
        "axis": axes[0],
        "clusters": _in_their_rooms(structure, lambda own: own.clusters.astype(np.int32)),
    }
    if len(rooms) == 1:
        return LargeTerm(**fields)
    return CrossedTerms(**fields, rooms=tuple(rooms), axes=tuple(axes))


def _cluster_table(book: Codebook) -> np.ndarray:
    """Returns the array that `Encoding.clusters` describes."""
    hashes = np.full(book.groups, NO_CLUSTER)
    hashes[: len(book.clusters or ())] = book.clusters or ()
    order = np.argsort(hashes)
    return np.stack([hashes[order], order])


@hosted
@constructor
def formula(
    text: str | Sequence[str],
    equation: Equation | None = None,
    *,
    weight: str | None = None,
    frequency: str | None = None,
    cluster: str | Sequence[str] | None = None,
    keep: int | None = None,
    time: str | None = None,
    half_life: float | str | timedelta | None = None,
    lags: int | None = None,
) -> Model:
    """Returns the empty state of the model that a formula describes. It learns from data frames.

    Its levels and ranges grow as the rows come. docs/formulas.md has the terms.

    Args:
        text: such as "late ~ s(hour) + carrier + log(distance)". A list, such as
            ["y ~ s(x)", "~ g"], has a formula for each component of the equation's θ.
        equation: one of `rwsjax.equations`; by default `mean()`, or `cox()` for a Surv.
        weight: the column of each row's weight.
        frequency: the column that says how many identical rows each stands for.
        cluster: the column whose values mark rows that are not independent of one another. "a:b"
            clusters by pairs, and a list by each of several ways.
        keep: as for `parametric`, but least squares keeps 2,048 rows by default.
        time: the column of each row's date or time, which may be a number.
        half_life: a span in that column's units, or for dates a text such as "30d". A row then
            weighs 2^(−age/half_life), with its age counted from the latest time so far.
        lags: gives Newey-West errors, over this many steps of `time`. The rows of one time are
            summed first, as in Driscoll and Kraay's errors for a panel.

    >>> state = rws.formula("y ~ g")
    >>> state = rws.update(state, {"g": ["b", "b"], "y": [4, 6]})
    >>> state = rws.update(state, {"g": ["a", "a"], "y": [1, 3]})
    >>> table = rws.tidy(state)
    >>> print(table["term"], table["estimate"].round(3))
    ['Intercept', 'g[T.b]'] [2. 3.]
    """
    texts: Any = text if isinstance(text, list | tuple) and text else [text]
    if not all(isinstance(own, str) for own in texts):
        raise TypeError(f'text must be a formula such as "y ~ x + g"; got {type(text).__name__}.')
    if equation is None:
        equation = equations.cox() if parse(texts[0]).survival else equations.mean()
    names = check_equation(equation).with_formulas().component_names if texts[1:] else [""]
    specification = parse(text := joined(texts, names))
    _check_equation(specification, equation)
    if equation.hides_intercept and all(
        term.variables and not specification.is_fixed(term) for term in specification.terms
    ):
        text += " + 1"  # The thresholds hold the constant, whatever the formula says.
    _check_monotone(specification)
    roles: Any = {"weight": weight, "frequency": frequency, "cluster": cluster, "time": time}
    model = blank_model(text, equation, **roles, keep=keep, half_life=half_life, lags=lags)
    if idle := specification.idle:
        warn(
            f"The formula subtracts {idle[0]:.80}, which is not among the terms before it in the "
            "same brackets. That has no effect. For a difference of columns, write I(a - b).",
            UserWarning,
        )
    return model


def _check_equation(specification: Specification, equation: Any) -> None:
    """Raises if a formula has a part that this equation cannot have."""
    later = tuple(check_equation(equation).component_names[1:])
    rules = {
        "cbind(successes, failures) needs the equation equations.binomial().": (
            not specification.failures or is_binary(equation)
        ),
        "Instruments are for least squares, whose equation is equations.mean().": (
            not any(term.role for term in specification.terms) or equation.linear
        ),
        "equations.cox() and a response such as Surv(time, event) go together.": (
            bool(specification.survival) == (equation.name == "cox")
        ),
        "Correlated slopes are for mean, binomial and poisson. Others take (x || g).": (
            not specification.correlated or equation.linear or equation.drifts
        ),
        "Give a formula for each parameter as a list.": specification.components in ((), later),
    }
    for rule, holds in rules.items():
        if not holds:
            raise ValueError(rule)


def _check_monotone(specification: Specification) -> None:
    """Raises if a plain term could turn a monotone curve back. A cycle about a trend may do so."""
    variables = specification.variables
    held = {(v.expression.columns, v.part) for v in variables if v.monotone}
    for term in (t for t in specification.terms if not t.penalised and t.role != "instrument"):
        for own in (variables[v] for v in term.variables):
            columns = own.expression.columns
            if (columns, own.part) in held and len(columns) == 1 and not own.expression.is_cyclic:
                raise ValueError(
                    f"With {term.label:.80} beside it, the curve in {columns[0]:.80} would not be "
                    "monotone. Leave that term out, since the smooth has a straight part of its "
                    "own. For a curve at each level of g, write g + s(x, by=g, monotone=...)."
                )


def blank_model(
    text: str,
    equation: Equation | None,
    *,
    weight: str | None,
    frequency: str | None,
    cluster: Any,
    keep: int | None,
    time: str | None = None,
    half_life: Any = None,
    lags: Any = None,
) -> Model:
    """Returns a formula's model with no codebook. It leaves the text unread, since a file's text
    may be in an earlier grammar."""
    covariance = _covariance(cluster, time, lags)
    ways = covariance.marks if lags is None else ()
    given = {
        "weight": weight,
        "frequency": frequency,
        "cluster": next(iter(ways), None),
        "time": time,
    }
    for role, name in given.items():
        if not isinstance(name, str | None):
            raise TypeError(f"{role} must be a column's name; got {type(name).__name__}.")
    equation = check_equation(equations.mean() if equation is None else equation)
    equation = equation.with_formulas() if parted(text)[1:] else equation
    keep = _KEPT_FOR_THE_MEAT if keep is None and equation.linear else keep
    warmup = _WARMUP_OF_COX if equation.name == "cox" else None
    like = Layout(**common_fields("formula", equation, 0, warmup, keep))
    roles = tuple((role, name) for role, name in given.items() if name is not None)
    fading = None if half_life is None and lags is not None else Fading.of(time, half_life)
    settings: Any = {
        "text": text,
        **given,
        "keep": like.keep,
        "half_life": fading and fading.half_life,
    }
    settings |= {"cluster": ways} if ways[1:] else {} if lags is None else {"lags": int(lags)}
    encoder = Encoder(text=text, roles=roles, covariance=covariance, notes=None, fading=fading)
    return with_codebook(
        FormulaModel(layout=like, settings=tuple(settings.items()), formula=encoder), None
    )


def _covariance(cluster: Any, time: Any, lags: Any) -> Covariance:
    """Returns the kind of sandwich that these arguments ask for."""
    ways = [] if cluster is None else cluster if isinstance(cluster, list | tuple) else [cluster]
    if not all(isinstance(way, str) for way in ways):
        raise TypeError(f"cluster must be a column's name, or a list of them; got {cluster!r:.60}.")
    if len(ways := list(dict.fromkeys(ways))) > _MOST_WAYS:
        raise ValueError(f"cluster may have {_MOST_WAYS} ways; got {len(ways)}.")
    if lags is None:
        return Clusters(tuple(ways)) if ways else Covariance()
    if time is None or ways:
        raise ValueError('lags needs time and takes no cluster, as in time="year", lags=4.')
    return Lags(time, whole("lags", lags, 0))
