"""What the panel of each of a formula's terms shows."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from ..backend.floats import real
from ..engine.errors import Robust
from ..formulas.columns import Column
from ..formulas.encoding import x_and_z
from ..formulas.language.parsing import Term, Variable
from ..formulas.levels import Levels
from ..formulas.points import at_zero, points_at, term_index
from ..formulas.structure import Structure
from ..formulas.times import as_times
from ..inference.critical import Level
from ..inference.reading import Reading
from ..inference.survival import survival_at
from ..regression.columns import DEGREE
from .marks import Points, Residuals, first_component, kept_places, rows_by_piece
from .panels import (
    CURVE_POINTS,
    TRACE,
    Curves,
    Dots,
    Line,
    Panel,
    Steps,
    Surface,
    effect_label,
    on_pieces,
    read_lines,
    table_dots,
)
from .tidy import coefficient_labels, coefficient_table

_SURFACE_POINTS, _RANKS = 60, 101

_BARE = 0.25
"""A surface is left blank where the B-splines about a point have under this many rows."""


class FormulaPanels:
    """Makes a panel for each of a formula's terms."""

    def __init__(
        self, reading: Reading, names: Any, robust: Robust, rows: Residuals | None
    ) -> None:
        self._robust, self._rows = robust, rows
        self._reading, self._model = reading, reading.model
        self._structure = cast(Structure, self._model.encoder.structure)
        self._terms = self._structure.shape.shown
        if not (names is None or isinstance(names, Mapping)):
            given = [names] if isinstance(names, str) else list(names)
            if len(given) != len(self._terms):
                raise ValueError(
                    f"names has {len(given)} entries. Give one for each of the {len(self._terms)} "
                    "terms, or a dict from terms and columns to their new names."
                )
            names = {term.label: name for term, name in zip(self._terms, given, strict=True)}
        self._names = names or {}

    def _part(self, term: Term) -> int:
        """Returns the component of θ whose formula has this term."""
        return self._variable(term.variables[0]).part if term.variables else 0

    def _scale(self, term: Term) -> str:
        equation, response = self._model.layout.equation, self._structure.specification.response
        if part := self._part(term):
            return f"effect on {equation.component_names[part]}"
        return effect_label(equation, self._name(response.text))

    def _name(self, label: str) -> str:
        return str(self._names.get(label, label))

    def _variable(self, v: int) -> Variable:
        return self._structure.specification.variables[v]

    def of(self, term: Any, axes: int | None) -> list[Panel]:
        """Returns the panel of one term, or those of all. A Cox model's begin with its survival."""
        if not self._structure.specification.survival or term not in (None, "survival"):
            return self._of_terms(term, axes)
        others = self._of_terms(None, axes and axes - 1) if self._terms and not term else []
        return [self._survival(), *others]

    def _survival(self) -> Curves:
        """Returns the chance of survival at the mean of the rows, in each of the first strata."""
        stats: Any = self._reading.fit.stats
        ends = np.concatenate([own.keys for own in stats.tables.kinds[:2]])
        times, lines = np.linspace(0, ends[:, 1].max(), CURVE_POINTS), []
        design = np.tile(self._reading.layout.mean_design(stats), (len(times), 1))
        for key, name in sorted(self._structure.book.strata, key=lambda own: own[1]) or [(0, "")]:
            seen = np.where(times <= ends[ends[:, 0] == key, 1].max(initial=-1), times, -1)
            keys = np.column_stack([np.full(len(times), key), seen])
            value, _, *band = survival_at(
                self._reading, design, keys, 0, Level.of(0.95), self._robust
            )
            lines.append(Line(name, value, *band))
        across = self._name(self._structure.specification.survival.stop.text)  # type: ignore[union-attr]
        density = np.histogram(ends[:, 1], len(times) // 10, (0, times[-1]))[0]
        density = density[np.arange(len(times)) * len(density) // len(times)]
        return Curves("survival, at the mean of the rows", across, "chance", times, lines, density)

    def _of_terms(self, term: Any, axes: int | None) -> list[Panel]:
        """Returns the panel of one term, or those of all. The slopes share the first one's, unless
        they have residuals to show, or the number of `axes` is one for each term. Fixed
        effects are left out, unless there is nothing else, or the `axes` have room for them."""
        if not self._terms:
            return [
                table_dots(
                    "", "estimate, with 95% interval", self._table, range(len(self._table["term"]))
                )
            ]
        chosen = [*range(len(self._terms))] if term is None else [term_index(self._structure, term)]
        slopes = [
            k for k in chosen if self._is_slope(self._terms[k]) and not self._part(self._terms[k])
        ]
        others = [k for k in chosen if self._terms[k] not in self._structure.shape.fixed_terms]
        if others and (
            axes == len(others) or axes not in (len(chosen), len(chosen) - len(slopes[1:]))
        ):
            chosen = others
        if len(slopes) < 2 or self._rows or axes == len(chosen):
            return [self._panel(k, self._terms[k]) for k in chosen]
        return [
            self._slopes(slopes) if k == slopes[0] else self._panel(k, self._terms[k])
            for k in chosen
            if k not in slopes[1:]
        ]

    def _is_slope(self, term: Term) -> bool:
        return not (term.penalised or self._structure.shape.factors & set(term.variables))

    def _coefficients(self, term: Term) -> np.ndarray:
        """Returns the places of a plain term's coefficients in the table."""
        owners = self._model.encoder.contrasts.owners_in_tables(self._model.layout.equation)
        return np.flatnonzero(owners == self._structure.shape.terms.index(term))

    def _slopes(self, chosen: list[int]) -> Dots:
        rows = np.concatenate([self._coefficients(self._terms[k]) for k in chosen])
        dots = table_dots(
            "slopes", f"{self._scale(self._terms[chosen[0]])}, for a unit", self._table, rows
        )
        return dots._replace(names=list(map(self._name, dots.names)), valued=True)

    def _residuals(self, v: int) -> Residuals | None:
        """Returns the residuals for a variable's panel. They are the mean's, so a later formula's
        variables have none."""
        return None if self._variable(v).part else self._rows

    def _values(self, v: int) -> np.ndarray:
        """Returns a variable's number, or its level's code, in each row of the data."""
        column, coding = cast(Residuals, self._rows).variables[v], self._structure.coding(v)
        return coding.codes(column) if isinstance(coding, Levels) else column.values

    def _shown(self, v: int, values: np.ndarray) -> np.ndarray:
        return as_times(values) if self._structure.coding(v).time else values

    def _by_level(self, v: int, line: Line) -> Points | None:
        """Returns the partial residuals of a factor whose levels have this line of dots."""
        order = self._structure.coding(v).order
        if not (rows := self._residuals(v)) or len(order) != len(line.value):
            return None
        codes = self._values(v).astype(int)
        place = np.argsort(order)[codes]
        return rows.partial(place, line.value[place], codes >= 0, binned=False)

    def _line(self, term: Term, slope: Line) -> Curves:
        """Returns a slope as a line through the data's mean, among its partial residuals."""
        x, v = np.prod([self._values(v) for v in term.variables], 0), term.variables[0]
        grid, rows = np.linspace(np.min(x), np.max(x), CURVE_POINTS), cast(Residuals, self._rows)
        value, *ends = (own[0] * (grid - np.mean(x)) for own in slope[1:])
        points = rows.partial(x, slope.value[0] * (x - np.mean(x)))
        shown = partial(self._shown, v) if len(term.variables) == 1 else np.asarray
        name, line = self._name(term.label), Line("", value, np.minimum(*ends), np.maximum(*ends))
        marks = np.ones(len(grid)), shown(x), [points._replace(x=shown(points.x))]
        return Curves(name, name, self._scale(term), shown(grid), [line], *marks)

    @cached_property
    def _table(self) -> dict[str, Any]:
        return coefficient_table(
            self._reading, coefficient_labels(self._model, None), 0.95, self._robust
        )

    def _panel(self, k: int, term: Term) -> Panel:
        """Returns the panel of the kth term, in the form that suits its kind."""
        smooth = [v for v in term.variables if self._variable(v).use == "smooth"]
        if term in self._structure.shape.large_terms:
            return self._large(k, term)
        if not (term.penalised or term in self._structure.shape.fixed_terms):
            return self._plain(term)
        if not smooth:
            return self._random(k, term)
        return self._curves(k, term) if len(smooth) == 1 else self._surface(k, term)

    def _plain(self, term: Term) -> Panel:
        """Returns the panel of a term with no penalty."""
        structure = self._structure
        each = 1 if structure.specification.components else self._model.layout.equation.reported
        rows = self._coefficients(term)
        dots, levels = (
            table_dots(self._name(term.label), self._scale(term), self._table, rows),
            structure.coding(term.variables[0]),
        )
        if self._residuals(term.variables[0]) and self._is_slope(term) and len(rows):
            return self._line(term, dots.line)
        if each > 1 or len(term.variables) > 1:
            return dots if each > 1 else self._interaction(term, dots)
        if not isinstance(levels, Levels):
            unit = "a day" if levels.time else "a unit"
            return dots._replace(names=[""], across=f"{self._scale(term)}, for {unit}")
        # A factor shows its bare levels, with the reference at 0.
        line, order = dots.line, levels.order
        if len(rows) < len(order):
            place = order.index(levels.reference(self._variable(term.variables[0]).reference))
            line = Line("", *(np.insert(values, place, 0) for values in line[1:]))
        dots = dots._replace(
            names=[levels.shown[c] for c in order],
            line=line,
            framed=np.ones(len(order), bool),
            points=self._by_level(term.variables[0], line),
        )
        return self._in_order(term.variables[0], dots)

    def _in_order(self, v: int, dots: Dots) -> Dots | Steps:
        """Returns a dot for each level of a factor, along the x axis if they have an order."""
        if (places := self._structure.coding(v).places) is None:
            return dots
        name = self._name(self._variable(v).expression.text)
        return Steps(dots.title, name, dots.across, np.array(places), dots)

    def _interaction(self, term: Term, dots: Dots) -> Dots | Steps:
        """Returns the panel of an interaction. If it has a coefficient for each level of one
        ordered factor, as an event study does, those run along the x axis."""
        for v in self._structure.shape.factors.intersection(term.variables):
            levels, line = self._structure.coding(v), dots.line
            others = self._structure.shape.factors.intersection(term.variables) - {v}
            if levels.places is None or any(len(self._structure.coding(u)) != 2 for u in others):
                continue
            if len(line.value) == len(levels) - 1:
                place = levels.order.index(levels.reference(self._variable(v).reference))
                line = Line("", *(np.insert(values, place, 0) for values in line[1:]))
            if len(line.value) == len(levels) > 2:
                names = [levels.shown[code] for code in levels.order]
                return self._in_order(v, dots._replace(names=names, line=line))
        return dots

    def _read(self, k: int, values: Mapping[int, np.ndarray], name: str = "") -> list[Line]:
        """Returns term k's lines at the given values of numbers, or codes of factors."""

        def column(v: int) -> Column:
            coding = self._structure.coding(v)
            return Column(
                "", "number", values[v], coding.names if isinstance(coding, Levels) else None
            )

        rows, marks = len(next(iter(values.values()))), self._model.encoder.marks
        points = points_at(self._structure, {v: column(v) for v in values}, rows, k, marks=marks)
        return read_lines(self._reading, points | {"offset": np.zeros(rows)}, k, self._robust, name)

    def _random(self, k: int, term: Term) -> Dots:
        """Returns the panel of the kth term, an `re` or an `fe`, with a dot for each level."""
        *by, group = term.variables
        levels = self._structure.coding(group)
        lines = self._read(
            k, {group: np.array(levels.order)} | {u: np.ones(len(levels)) for u in by}
        )
        names = [
            f"{levels.shown[c]}, {own.name}" if own.name else levels.shown[c]
            for own in lines
            for c in levels.order
        ]
        line = Line("", *(np.concatenate(field) for field in list(zip(*lines, strict=True))[1:]))
        marks = np.ones(len(names), bool), None if by else self._by_level(group, line)
        return Dots(self._name(term.label), self._scale(term), names, line, *marks)

    def _large(self, k: int, term: Term) -> Dots:
        """Returns the panel of the kth term, the large one. It shows levels at even ranks."""
        large, (v,) = self._reading.large, term.variables
        own = self._reading.layout.large.parts[self._structure.shape.absorbed.index(v)][1]
        known, named = np.flatnonzero(large.known[own]), self._structure.coding(v).named
        order = known[np.argsort(np.asarray(large.value)[own][known])]
        ranks = np.linspace(0, 1, min(len(order), _RANKS))
        codes = order[np.round(ranks * (len(order) - 1)).astype(int)]
        title, names = self._name(term.label), [f"{rank:.0%}" for rank in ranks]
        if named and len(codes) == len(order):
            names = [named.shown[code] for code in codes]
        else:
            title += f", at percentiles of {len(order):,} levels"
        marks = [0] * self._model.encoder.marks
        points = {"x": x_and_z(self._structure, {v: codes}, len(codes), marks)["x"]}
        points |= at_zero(self._structure, codes)
        line = Line("", *np.zeros((3, 0)))
        if len(codes):
            line = read_lines(self._reading, points | {"offset": 0 * ranks}, k, self._robust)[0]
        return Dots(title, self._scale(term), names, line, np.ones(len(names), bool))

    def _grid(self, v: int, points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns a grid for a variable, the same as an axis shows it, and a tent for each
        B-spline."""
        variable, room, knots = self._variable(v), self._structure.room(v), self._knots(v)
        low, high = self._structure.coding(v).ends(variable)
        grid = np.linspace(low, high, points)
        if self._structure.knots(v).added:  # Each piece gets as many points.
            first, last = np.interp(np.array([low, high]), knots, np.arange(len(knots)))
            grid = np.interp(np.linspace(first, last, points), np.arange(len(knots)), knots)
        distance = np.interp(grid, knots, np.arange(len(knots)))[:, None] - (np.arange(room) - 1)
        distance = np.abs((distance + room / 2) % room - room / 2 if variable.period else distance)
        return grid, self._shown(v, grid), (1 - distance).clip(0)

    def _knots(self, v: int) -> np.ndarray:
        """Returns a smooth's knots, with both ends, in the user's units."""
        variable, knots = self._variable(v), self._structure.knots(v)
        low, high = self._structure.coding(v).ends(variable)
        if variable.knots:
            return np.array([low, *variable.knots, high])
        return knots.breaks + (low if variable.period else 0)

    def _places(self, v: int) -> np.ndarray | None:
        """Returns a smooth's variable in each row, if the data were given or are all kept."""
        coding, period = self._structure.coding(v), self._variable(v).period
        if self._rows:
            x = self._values(v)
        elif (kept := kept_places(self._reading, self._structure.shape.axes[v])) is not None:
            x = kept * coding.unit + coding.origin
        else:
            return None
        return coding.ends(self._variable(v))[0] + x % period if period else x

    def _presence(self, k: int) -> np.ndarray:
        """Returns the number of rows behind each of term k's columns."""
        fit, own = (
            self._reading.fit,
            self._model.columns.places[self._structure.block_of(k)],
        )
        return (
            np.array(fit.stats.sums.presence, float)[own]
            * float(fit.size.rows)
            / float(fit.size.weight)
        )

    def _curves(self, k: int, term: Term) -> Curves:
        """Returns the panel of the kth term, a smooth of one variable."""
        *by, v = term.variables
        (grid, shown, tents), up = self._grid(v, CURVE_POINTS), self._scale(term)
        coding = self._structure.coding(by[0]) if by else None
        presence = self._presence(k).reshape(-1, tents.shape[1])
        if isinstance(coding, Levels):
            lines = []
            for code in coding.order:
                # A level's curve stops at the last piece whose outer B-splines both have rows.
                outer = np.minimum(np.roll(presence[code], 1), np.roll(presence[code], -1))
                there = tents @ (outer > TRACE) > 1 / 2
                there = np.maximum.accumulate(there) & np.maximum.accumulate(there[::-1])[::-1]
                own = {by[0]: np.full(len(grid), code), v: np.where(there, grid, np.nan)}
                lines += self._read(k, own, coding.shown[code])
        else:
            lines = self._read(k, {v: grid} | {u: np.ones(len(grid)) for u in by})
            up = f"coefficient of {self._name(self._variable(by[0]).label)}" if by else up
        layout, room, x = self._reading.layout, tents.shape[1], self._places(v)
        own, step = (
            self._model.columns.places[self._structure.block_of(k)],
            layout.equation.dimension,
        )
        gram = self._reading.sums.information[::step, ::step][own, own].astype(float)
        gram = np.einsum("aiaj->ij", gram.reshape(-1, room, len(presence), room))
        rows = rows_by_piece(gram, presence.sum(0), DEGREE, bool(self._variable(v).period))
        points = []
        if (
            (data := self._residuals(v))
            and x is not None
            and (not by or isinstance(coding, Levels))
        ):
            given = {"x": data.points["x"], "offset": np.zeros(len(x), real())}
            curve = first_component(self._reading, given, k)
            parts = [self._values(by[0]) == code for code in coding.order] if coding else [np.s_[:]]
            points = [data.partial(x, curve, part) for part in parts]
        return Curves(
            self._name(term.label),
            self._name(self._variable(v).label),
            up,
            shown,
            lines,
            on_pieces(grid, self._knots(v), rows),
            None if x is None else self._shown(v, x),
            [own._replace(x=self._shown(v, own.x)) for own in points],
        )

    def _surface(self, k: int, term: Term) -> Surface:
        """Returns the panel of the kth term, a smooth of two variables. It is blank where rows are
        few."""
        (xs, x, left), (ys, y, right) = (self._grid(v, _SURFACE_POINTS) for v in term.variables)
        mesh = [grid.ravel() for grid in np.meshgrid(xs, ys, indexing="ij")]
        line = self._read(k, dict(zip(term.variables, mesh, strict=True)))[0]
        rows = left @ self._presence(k).reshape(left.shape[1], -1) @ right.T
        value = np.where(rows > _BARE, line.value.reshape(rows.shape), np.nan)
        across, up = (self._name(self._variable(v).label) for v in term.variables)
        scale = f"{self._scale(term)}, {line.name}" if line.name else self._scale(term)
        places = [
            self._shown(v, own) for v in term.variables if (own := self._places(v)) is not None
        ]
        points = Points(*places) if places else None
        return Surface(self._name(term.label), across, up, x, y, value.T, scale, points)
