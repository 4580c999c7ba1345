"""Finds a row's level of a factor, and gives a value for each."""

import ast
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from ..formulas.codebook import Codebook
from ..formulas.labels import as_days, as_number
from ..formulas.language.expressions import CROSS
from ..formulas.language.parsing import Variable
from ..formulas.language.syntax import function_of
from ..formulas.levels import Levels
from .expressions import TIMES, Translator, bare
from .syntax import cannot, case, number, text, without_nan

_PART = re.compile(rf"((?:\\.|[^\\{CROSS}])*){CROSS}", re.S)
"""Matches one part of a crossed level, with the colon after it."""


class Factor(NamedTuple):
    """A factor has one key, or one for each of the variables that it crosses."""

    keys: list[str]
    levels: list[tuple[str, ...]]
    """The keys' values for each level, in the order of the codes."""

    @staticmethod
    def of(variable: Variable, levels: Levels, book: Codebook, sql: Translator) -> "Factor":
        """Returns the factor, and makes `sql` require that it is not missing."""
        tree: Any = variable.expression.tree
        parts, names = [tree], [[name] for name in levels.names]
        if function_of(tree) == CROSS:
            parts = tree.args
            names = [
                [re.sub(r"\\(.)", r"\1", part) for part in _PART.findall(name + CROSS)]
                for name in levels.names
            ]
        keys, values = [], []
        for part, own in zip(parts, zip(*names, strict=True), strict=True):
            kinds = _kinds(book, part, own)
            if "time" in kinds:
                raise cannot(f"{variable.label}, whose levels are times", TIMES)
            if "renamed" in kinds and not all(name.lstrip("-").isdigit() for name in own):
                raise cannot(
                    f"{variable.label}, whose levels are short floats, long decimals or bytes",
                    "Make it a column of text, and fit again.",
                )
            numeric = levels.numeric or "number" in kinds
            key, literals = _key(sql, variable.label, bare(part), own, numeric=numeric)
            sql.require(f"{key} IS NOT NULL")
            keys.append(key)
            values.append(literals)
        return Factor(keys, list(zip(*values, strict=True)))

    def choose(self, values: Iterable[str], otherwise: str) -> str:
        """Returns the value of each row's level. One that equals `otherwise` is not listed."""
        each = zip(self.levels, values, strict=False)
        return _choose(self.keys, [pair for pair in each if pair[1] != otherwise], otherwise)


def _kinds(book: Codebook, node: ast.expr, names: tuple[str, ...]) -> set[str]:
    """Returns the kinds of value, such as "time", that a variable has held. The codebook has them
    for a plain column, except under the first rules of naming. Otherwise the levels' names tell."""
    if isinstance(node, ast.Name) and book.naming > 1:
        return {kind for name, kind in book.spellings if name == node.id}
    readers = {"number": as_number, "time": as_days}
    return {kind for kind, read in readers.items() if None not in map(read, names)}


def _key(
    sql: Translator, label: str, node: ast.expr, names: tuple[str, ...], *, numeric: bool
) -> tuple[str, list[str]]:
    """Returns what tells a row's level, and its value for each of these names."""
    if function_of(node) == "cut" or (sql.is_column(node) and not numeric):
        return sql.text(node), list(map(text, names))
    if None in (values := list(map(as_number, names))):
        raise cannot(f"{label}, whose levels are both numbers and text", "Give it one type.")
    if sql.is_column(node) and any(type(value) is int and abs(value) > 2**53 for value in values):
        if not all(type(value) is int and abs(value) < 2**63 for value in values):
            raise cannot(f"{label}, whose levels are too long for SQL's integers", "Make it text.")
        return sql.column(node), list(map(str, values))
    return without_nan(sql.number(node)), list(map(number, values))


def _choose(keys: list[str], table: list[tuple[tuple[str, ...], str]], otherwise: str) -> str:
    """Returns nested cases, one for each key, which lead to the values of the table."""
    if not keys:
        return table[0][1]
    groups: dict[str, list[tuple[tuple[str, ...], str]]] = {}
    for level, value in table:
        groups.setdefault(level[0], []).append((level[1:], value))
    branches = ((first, _choose(keys[1:], own, otherwise)) for first, own in groups.items())
    return case(branches, otherwise, of=keys[0])
