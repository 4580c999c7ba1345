"""What each panel of a plot shows, as plain arrays."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from ..data.arguments import whole
from ..estimation.equation import Equation
from ..frames.columns import Column, as_times
from ..frames.contrasts import Contrasts
from ..frames.levels import Levels
from ..frames.parsing import Term, Variable
from ..frames.points import points_at, term_index
from ..frames.structure import Structure
from ..inference.critical import Level
from ..inference.points import shape_points
from ..inference.reading import Reading
from ..inference.verbs import predict_at
from ..layouts.basis import Basis
from ..layouts.cells import Cells
from ..numerics.floats import real
from .diagnostics import read_diagnostics
from .summary import response_names
from .tidy import coefficient_labels, coefficient_table

_CURVE_POINTS, _SURFACE_POINTS = 401, 60

_BARS = 64
"""The density of the cells' rows is shown with about the detail of a histogram of this many
bars."""

_BARE = 0.25
"""A surface is left blank where the B-splines about a point have under this many rows."""

_TRACE = 1e-3
"""A B-spline with less than this share of a row has none, but for rounding."""


class Line(NamedTuple):
    name: str
    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Curves(NamedTuple):
    title: str
    across: str
    up: str
    x: np.ndarray
    lines: list[Line]
    density: np.ndarray
    """The density of the rows along x, in any unit."""


class Dots(NamedTuple):
    title: str
    across: str
    names: list[str]
    line: Line
    framed: np.ndarray
    """Which of them the axis should fit."""


class Surface(NamedTuple):
    title: str
    across: str
    up: str
    x: np.ndarray
    y: np.ndarray
    value: np.ndarray
    scale: str


Panel = Curves | Dots | Surface


def _lines(
    reading: Reading, points: dict[str, Any], term: int | None, name: str = ""
) -> list[Line]:
    points = {k: np.asarray(v, real()) for k, v in points.items()}
    found = predict_at(reading, points, Level.of(0.95), False, term)
    value, _, lower, upper = (np.array(a, float).reshape(len(a), -1).T for a in found)
    parts = response_names(reading.model.layout.equation, alone=term is not None)
    names = [", ".join(filter(None, (name, part))) for part in parts] if parts[1:] else [name]
    return list(map(Line, names, value, lower, upper))


def _dots(title: str, across: str, table: Mapping[str, Any], rows: Any) -> Dots:
    names = [table["term"][k] for k in rows]
    line = Line("", *(table[column][rows] for column in ("estimate", "conf_low", "conf_high")))
    return Dots(title, across, names, line, np.ones(len(names), bool))


def _effect(equation: Equation, response: str) -> str:
    return (
        f"effect on {equation.scale_name} of {response}"
        if equation.scale_name
        else f"effect on {response}"
    )


def array_panels(reading: Reading, term: Any, names: Any, *, single: bool) -> list[Panel]:
    """Returns the panels of a model that takes arrays. With `single`, a kernel model shows its
    curve alone."""
    model = reading.model
    if not len(model.layout.domains):
        table = coefficient_table(reading, coefficient_labels(model, names), 0.95, True)
        dots = _dots("", "estimate, with 95% interval", table, np.arange(len(table["term"])))
        slopes = np.array(
            [not label.startswith("intercept") for label in coefficient_labels(model, None)]
        )
        return [dots._replace(framed=slopes) if slopes.any() else dots]
    varying = model.layout.terms - 1 if len(model.layout.domains) == 1 and model.layout.terms else 0
    xs = (
        ["x"]
        if len(model.layout.domains) == 1
        else [f"x[{j}]" for j in range(len(model.layout.domains))]
    )
    xs, zs = _named(names, xs, [f"z{j}" for j in range(model.layout.features)])
    terms: list[Any] = [None, *range(1, 1 if single else 1 + varying)]
    if term is not None:
        if not model.layout.terms:
            raise ValueError("term is for formulas, and for spline and kernel models.")
        terms = [whole("term", term, 0, model.layout.terms - 1)]
    elif len(model.layout.domains) > 1:
        terms = list(range(len(model.layout.domains)))
    domains = np.reshape(read_diagnostics(reading).domain, (-1, 2))
    panels: list[Panel] = []
    for own in terms:
        j = own if len(model.layout.domains) > 1 else 0
        grid = np.linspace(domains[j, 0], domains[j, 1], _CURVE_POINTS)
        up = repr(model.layout.equation) if own is None else _effect(model.layout.equation, "y")
        up = f"coefficient of {zs[own - 1]}" if varying and own else up
        density = np.interp(grid, *_density(reading, j))
        lines = _lines(reading, shape_points(model.layout, {"x": grid}, own), own)
        panels.append(Curves("", xs[j], up, grid, lines, density))
    return panels


def _density(reading: Reading, curve: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns some values of one column of x, in order, and the weight of the rows about each."""
    layout, stats = reading.layout, reading.fit.stats
    if isinstance(layout, Basis):
        # A spline keeps no sums of the weights alone, so its information stands in.
        basis, step = layout.columns.axes[curve].functions, layout.equation.dimension
        own = layout.columns.places[curve]
        mass = np.abs(np.asarray(stats.sums.information)[::step, ::step][own, own].sum(0))
        return basis.centres, mass / basis.areas
    weight = np.asarray(stats.sums.weight)
    if not isinstance(layout, Cells):
        return np.linspace(layout.domain[0], layout.domain[1], layout.points), weight
    middles = stats.tuning.origin + stats.tuning.width * (np.arange(layout.cells) + 0.5)
    return middles, np.convolve(weight, np.ones(max(layout.cells // _BARS, 1)), "same")


def _named(names: Any, xs: list[str], zs: list[str]) -> tuple[list[str], list[str]]:
    """Returns the names of the columns of x and of the features.

    `names` are for the features, or for the columns of x, or for both.
    """
    if names is None:
        return xs, zs
    if isinstance(names, Mapping):
        return [str(names.get(k, k)) for k in xs], [str(names.get(k, k)) for k in zs]
    given = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(given) == len(xs) + len(zs):
        return given[: len(xs)], given[len(xs) :]
    if len(given) not in (len(xs), len(zs)):
        raise ValueError(
            f"names has {len(given)} entries. Give one for each of the {len(xs)} columns of x, and "
            f"then for each of the {len(zs)} features."
        )
    return (xs, given) if len(given) == len(zs) and len(xs) == 1 else (given, zs)


class FormulaPanels:
    """Makes a panel for each of a formula's terms."""

    def __init__(self, reading: Reading, names: Any) -> None:
        self._reading, self._model = reading, reading.model
        self._structure = cast(Structure, self._model.encoder.structure)
        self._terms = [term for term in self._structure.shape.terms if term.variables]
        if not (names is None or isinstance(names, Mapping)):
            given = [names] if isinstance(names, str) else list(names)
            if len(given) != len(self._terms):
                raise ValueError(
                    f"names has {len(given)} entries. Give one for each of the {len(self._terms)} "
                    "terms, or a dict from terms and columns to their new names."
                )
            names = {term.label: name for term, name in zip(self._terms, given, strict=True)}
        self._names = names or {}
        self._scale = _effect(
            self._model.layout.equation, self._name(self._model.encoder.specification.response.text)
        )

    def _name(self, label: str) -> str:
        return str(self._names.get(label, label))

    def _variable(self, v: int) -> Variable:
        return self._structure.specification.variables[v]

    def of(self, term: Any) -> list[Panel]:
        if not self._terms:
            return [
                _dots(
                    "", "estimate, with 95% interval", self._table, range(len(self._table["term"]))
                )
            ]
        chosen = range(len(self._terms)) if term is None else [term_index(self._structure, term)]
        return [self._panel(k, self._terms[k]) for k in chosen]

    @cached_property
    def _table(self) -> dict[str, Any]:
        return coefficient_table(self._reading, coefficient_labels(self._model, None), 0.95, True)

    def _panel(self, k: int, term: Term) -> Panel:
        smooth = [v for v in term.variables if self._variable(v).use == "smooth"]
        if not term.penalised:
            return self._plain(term)
        if not smooth:
            return self._random(k, term)
        return self._curves(k, term) if len(smooth) == 1 else self._surface(k, term)

    def _plain(self, term: Term) -> Dots:
        structure, coding, each = (
            self._structure,
            cast(Contrasts, self._model.encoder.contrasts),
            self._model.layout.equation.reported,
        )
        rows = np.flatnonzero(np.repeat(coding.owners, each) == structure.shape.terms.index(term))
        dots, levels = (
            _dots(self._name(term.label), self._scale, self._table, rows),
            structure.coding(term.variables[0]),
        )
        if len(term.variables) > 1 or each > 1:
            return dots
        if not isinstance(levels, Levels):
            unit = "a day" if levels.time else "a unit"
            return dots._replace(names=[""], across=f"{self._scale}, for {unit}")
        # A factor shows its bare levels, with the reference at 0.
        line, order = dots.line, levels.order
        if len(rows) < len(order):
            place = order.index(levels.reference(self._variable(term.variables[0]).reference))
            line = Line("", *(np.insert(values, place, 0) for values in line[1:]))
        return dots._replace(
            names=[levels.shown[c] for c in order], line=line, framed=np.ones(len(order), bool)
        )

    def _read(self, k: int, values: Mapping[int, np.ndarray], name: str = "") -> list[Line]:
        """Returns term k's lines at the given values of numbers, or codes of factors."""

        def column(v: int) -> Column:
            coding = self._structure.coding(v)
            return Column(
                "", "number", values[v], coding.names if isinstance(coding, Levels) else None
            )

        rows, clustered = len(next(iter(values.values()))), self._model.encoder.clustered
        points = points_at(
            self._structure, {v: column(v) for v in values}, rows, k, clustered=clustered
        )
        return _lines(self._reading, points | {"offset": np.zeros(rows)}, k, name)

    def _random(self, k: int, term: Term) -> Dots:
        levels = self._structure.coding(term.variables[0])
        lines = self._read(k, {term.variables[0]: np.array(levels.order)})
        names = [
            f"{levels.shown[c]}, {own.name}" if own.name else levels.shown[c]
            for own in lines
            for c in levels.order
        ]
        line = Line("", *(np.concatenate(field) for field in list(zip(*lines, strict=True))[1:]))
        return Dots(self._name(term.label), self._scale, names, line, np.ones(len(names), bool))

    def _grid(self, v: int, points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns a grid for a variable, the same as an axis shows it, and a tent for each
        B-spline."""
        coding, variable, knots = (
            self._structure.coding(v),
            self._variable(v),
            self._structure.knots(v),
        )
        (low, high), room = coding.ends(variable), self._structure.room(v)
        grid = np.linspace(low, high, points)
        distance = ((grid - knots.start) / knots.spacing)[:, None] - (np.arange(room) - 1)
        distance = np.abs((distance + room / 2) % room - room / 2 if variable.period else distance)
        return grid, as_times(grid) if coding.time else grid, (1 - distance).clip(0)

    def _presence(self, k: int) -> np.ndarray:
        """Returns the number of rows behind each of term k's columns."""
        fit, own = (
            self._reading.fit,
            self._reading.layout.columns.places[self._reading.layout.term_blocks[k]],
        )
        return (
            np.array(fit.stats.sums.presence, float)[own]
            * float(fit.size.rows)
            / float(fit.size.weight)
        )

    def _curves(self, k: int, term: Term) -> Curves:
        *by, v = term.variables
        (grid, shown, tents), up = self._grid(v, _CURVE_POINTS), self._scale
        coding = self._structure.coding(by[0]) if by else None
        presence = self._presence(k).reshape(-1, tents.shape[1])
        if isinstance(coding, Levels):
            lines = []
            for code in coding.order:
                # A level's curve stops at the last piece whose outer B-splines both have rows.
                outer = np.minimum(np.roll(presence[code], 1), np.roll(presence[code], -1))
                there = tents @ (outer > _TRACE) > 1 / 2
                there = np.maximum.accumulate(there) & np.maximum.accumulate(there[::-1])[::-1]
                own = {by[0]: np.full(len(grid), code), v: np.where(there, grid, np.nan)}
                lines += self._read(k, own, coding.shown[code])
        else:
            lines = self._read(k, {v: grid} | {u: np.ones(len(grid)) for u in by})
            up = f"coefficient of {self._name(self._variable(by[0]).label)}" if by else up
        return Curves(
            self._name(term.label),
            self._name(self._variable(v).label),
            up,
            shown,
            lines,
            tents @ presence.sum(0),
        )

    def _surface(self, k: int, term: Term) -> Surface:
        (xs, x, left), (ys, y, right) = (self._grid(v, _SURFACE_POINTS) for v in term.variables)
        mesh = [grid.ravel() for grid in np.meshgrid(xs, ys, indexing="ij")]
        line = self._read(k, dict(zip(term.variables, mesh, strict=True)))[0]
        rows = left @ self._presence(k).reshape(left.shape[1], -1) @ right.T
        value = np.where(rows > _BARE, line.value.reshape(rows.shape), np.nan)
        across, up = (self._name(self._variable(v).label) for v in term.variables)
        scale = f"{self._scale}, {line.name}" if line.name else self._scale
        return Surface(self._name(term.label), across, up, x, y, value.T, scale)
