"""Puts a formula's terms together as one expression."""

from typing import Any

import numpy as np

from ..engine.hosting import hosted_for_formulas
from ..engine.state import State
from ..formulas.keys import Keys
from ..formulas.language.parsing import MAX_COEFFICIENTS
from ..formulas.levels import Levels
from ..formulas.ranges import Range, Scale
from ..inference.alerts import warn_reader
from ..inference.predictor import OPEN, OPEN_FOR_A_UNIT, Linear, Predictor
from ..inference.reading import concrete_reading
from ..regression.slopes import Slopes
from .expressions import TIMES, Translator
from .factors import Factor
from .links import check_link, response
from .smooths import Smooth
from .syntax import INFINITY, cannot, case, chain, number

_ZERO = number(0)


@hosted_for_formulas
def to_sql(state: State) -> str:
    """Returns one SQL expression, over the formula's columns, for `predict(...).value`.

    It is NULL where that is NaN, and runs in DuckDB and in SQLite. Names and levels are quoted.
    A ValueError names any part of the model that SQL cannot say, such as a time.

    >>> import sqlite3
    >>> state = rws.fit("y ~ g", {"g": ["a", "a", "b", "b"] * 9, "y": [1, 3, 4, 6] * 9})
    >>> query = f"SELECT round({rws.to_sql(state)}, 6) FROM (SELECT 'b' AS g UNION SELECT 'c')"
    >>> sqlite3.connect(":memory:").execute(query).fetchall()
    [(5.0,), (None,)]
    """
    reading = concrete_reading(state, "to_sql")
    if not reading.model.encoder:
        raise cannot(f"a {reading.layout.name} model, which has no columns", "Fit a formula.")
    check_link(reading.layout.equation)
    if isinstance(reading.layout, Slopes):
        raise cannot(
            "correlated slopes",
            "A fit keeps only hashes of their groups' names. Independent ones are (x || g).",
        )
    if reading.is_empty:
        raise cannot("a state that has no rows yet")
    predictor = Predictor.of(reading)
    design = _Design(predictor)
    sql = design.sql
    theta = [design.times(predictor.theta, k) for k in range(reading.layout.equation.dimension)]
    theta[0] = chain("+", [theta[0], *design.offsets])
    if predictor.open and (along := design.times(predictor.open)) != _ZERO:
        sql.require(f"abs({along}) <= {design.rounding()}")
    found = response(reading.layout.equation, theta, sql.unused_name())
    warn_reader(reading, {}, np.zeros(0))
    return case([(chain("AND", list(sql.conditions)), found)]) if sql.conditions else found


class _Design:
    """The working design in SQL. Making it gathers the conditions for a row to have a place."""

    def __init__(self, predictor: Predictor) -> None:
        self._structure = structure = predictor.structure
        self._to_slopes = predictor.reading.fit.stats.whitening.to_user()
        if len(labels := [term.label for term in structure.shape.large_terms]) > 1:
            raise cannot(f"several large terms, {' and '.join(labels)}")
        self.sql = Translator(structure.book.constants)
        self._variables: dict[int, Any] = {}
        # A number may be counted from an anchor in each level of the large term, so that is first.
        for v in sorted(
            structure.specification.predictors, key=lambda v: v != structure.book.large
        ):
            self._variables[v] = self._variable(v)
        self.offsets = [self._finite(offset.tree) for offset in structure.specification.offsets]

    def _finite(self, tree: Any) -> str:
        value = self.sql.number(tree)
        self.sql.require(f"abs({value}) < {INFINITY}")
        return value

    def _variable(self, v: int) -> Factor | Smooth | str:
        """Returns a factor, a smooth, or a number less its origin."""
        structure, book = self._structure, self._structure.book
        variable, coding = structure.specification.variables[v], structure.coding(v)
        if getattr(coding, "time", False):
            raise cannot(f"{variable.label}, which is a time", TIMES)
        if isinstance(coding, Keys) and (coding := coding.named) is None:
            raise cannot(
                f"the large term {structure.shape.large_terms[0].label}",
                f"With over {MAX_COEFFICIENTS:,} levels, a fit keeps only hashes of their names.",
            )
        if type(coding) is Levels:
            factor = Factor.of(variable, coding, book, self.sql)
            if variable.use != "random":
                self.sql.require(f"{factor.choose(['1'] * len(coding), '0')} = 1")
            return factor
        if type(coding) is Range:
            a = structure.shape.axes[v]
            return Smooth.of(
                variable, coding, structure.layout.axes[a], structure.lattices[a], self.sql
            )
        if type(coding) is not Scale:
            raise cannot(f"{variable.label}, which is of a kind that it does not know")
        value = self._finite(variable.expression.tree)
        if v in book.anchored:
            anchors = book.tables[0].anchors[:, book.anchored.index(v)]
            value = f"({value} - {self._by_large_term(anchors)})"
        return f"({value} - {number(coding.origin)})" if coding.origin else value

    def _by_large_term(self, values: np.ndarray) -> str:
        large: Any = self._structure.book.large
        return self._variables[large].choose(map(number, values), _ZERO)

    def rounding(self) -> str:
        """Returns how far a row that has a prediction may move along an open direction."""
        parts = [number(OPEN)]
        for v, own in self._variables.items():
            if not isinstance(own, Factor):
                coding = self._structure.coding(v)
                value = own if isinstance(own, str) else f"{own.x} - {number(coding.origin)}"
                parts.append(_times(f"abs({value})", number(OPEN_FOR_A_UNIT / coding.unit)))
        return _sum(parts)

    def times(self, linear: Linear, component: int = 0) -> str:
        """Returns the design times some coefficients, with the large term's effects."""
        coefficients, dense = linear.coefficients[:, component].copy(), len(self._to_slopes)
        coefficients[:dense] = self._to_slopes @ coefficients[:dense]
        parts = []
        for variables, own, block in self._structure.working:
            shape = self._structure.layout.shape(block) if block else (1,) * len(variables)
            parts.append(self._product(variables, coefficients[own].reshape(shape)))
        return _sum(
            parts if linear.effects is None else [*parts, self._by_large_term(linear.effects)]
        )

    def _product(self, variables: tuple[int, ...], table: np.ndarray) -> str:
        """Returns the sum over a table, which has an axis for each variable, of its entries times
        the product of those variables' columns."""
        if not (variables and table.any()):
            return number(table.flat[0])
        own, rest = self._variables.get(variables[0]), variables[1:]
        if isinstance(own, Factor):
            return own.choose((self._product(rest, part) for part in table), _ZERO)
        if isinstance(own, Smooth) and not rest:
            return own.curve(table)
        if isinstance(own, Smooth):
            each = zip(np.eye(len(table)), table, strict=True)
            return _sum([_times(own.curve(one), self._product(rest, part)) for one, part in each])
        coding = self._structure.coding(variables[0])
        if own is None:  # As in `predict`, an instrument is 0, or at the level whose code is 0.
            return _ZERO if isinstance(coding, Scale) else self._product(rest, table[0])
        return _times(own, self._product(rest, table[0] / coding.unit))


def _sum(parts: list[str]) -> str:
    return chain("+", [part for part in parts if part != _ZERO] or [_ZERO])


def _times(a: str, b: str) -> str:
    return _ZERO if _ZERO in (a, b) else f"({b} * {a})"
