"""Translates a formula's arithmetic, comparisons and logic, as `language/expressions` walks them.

Infinities stay as they are in NumPy, so `minimum(a / b, 9)` is 9 where b is 0. A function is never
called outside its domain, where DuckDB would raise an error.
"""

import ast
import math
import string
from collections.abc import Collection

import numpy as np

from ..formulas.labels import as_days, as_number, name_of
from ..formulas.language.expressions import cut_intervals, cut_labels
from ..formulas.language.options import CONSTANTS
from ..formulas.language.syntax import function_of
from .syntax import INFINITY, cannot, case, chain, name, number, text, without_nan

TIMES = "Databases differ on times. Make it a column of numbers or of text, and fit again."

_LONGEST = 10**6
"""The most characters in one variable. A guard repeats its argument, so nested ones multiply."""

_SMALL = "1e-5"
"""Below this, two terms of a series give log1p and expm1 more digits than ln and exp do."""


def _logarithm(function: str) -> str:
    return case([("{0} > 0", function + "({0})"), ("{0} = 0", number(-math.inf))])


_REMAINDER = "(mod({0}, {1}) + " + case([("mod({0}, {1}) * {1} < 0", "{1}")], "0e0") + ")"
_BY_ZERO = [("{1} = 0", f"{{0}} * {INFINITY}")]

_FUNCTIONS = {
    "I": "{0}",
    "log": _logarithm("ln"),
    "log2": _logarithm("log2"),
    "log10": _logarithm("log10"),
    "log1p": case(
        [(f"abs({{0}}) < {_SMALL}", "{0} * (1e0 - {0} / 2e0)")],
        _logarithm("ln").format("(1e0 + {0})"),
    ),
    "expm1": case([(f"abs({{0}}) < {_SMALL}", "{0} * (1e0 + {0} / 2e0)")], "exp({0}) - 1e0"),
    "sqrt": case([("{0} >= 0", "sqrt({0})")]),
    **{f: f + "({0})" for f in ("exp", "abs", "floor")},
    **{f: case([(f"abs({{0}}) < {INFINITY}", f + "({0})")]) for f in ("sin", "cos")},
    **{
        f: case(
            [
                (f"{without_nan('{0}')} {sign} {without_nan('{1}')}", "{0}"),
                (f"{without_nan('{1}')} {sign} {without_nan('{0}')}", "{1}"),
            ]
        )
        for f, sign in (("minimum", "<="), ("maximum", ">="))
    },
}
_ARITHMETIC = {
    ast.Add: "({0} + {1})",
    ast.Sub: "({0} - {1})",
    ast.Mult: "({0} * {1})",
    ast.Div: case(_BY_ZERO, "{0} / {1}"),
    ast.FloorDiv: case(_BY_ZERO, f"floor(({{0}} - {_REMAINDER}) / {{1}} + 0.5e0)"),
    ast.Mod: _REMAINDER,
    ast.Pow: f"pow({without_nan('{0}')}, {without_nan('{1}')})",
    ast.USub: "(-{0})",
    ast.UAdd: "{0}",
}
_COMPARISONS = {
    ast.Eq: "=",
    ast.NotEq: "<>",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
}

_FOLD = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)


def _is_text(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def bare(node: ast.expr) -> ast.expr:
    """Returns the node without any calls of I around it."""
    return bare(node.args[0]) if function_of(node) == "I" else node  # type: ignore[attr-defined]


class Translator:
    """Writes expressions as SQL, and gathers the conditions under which a row has a prediction."""

    def __init__(self, constants: Collection[str]) -> None:
        self._constants = constants
        self._columns: dict[str, str] = {}
        self._as_written = False
        self.conditions: dict[str, None] = {}

    def require(self, condition: str) -> None:
        self.conditions[f"({condition})"] = None

    def is_column(self, node: ast.expr) -> bool:
        return isinstance(node, ast.Name) and node.id not in self._constants

    def column(self, node: ast.expr) -> str:
        """Returns a column as the database holds it."""
        assert isinstance(node, ast.Name)
        if (twin := self._columns.setdefault(node.id.translate(_FOLD), node.id)) != node.id:
            raise cannot(
                f"the columns {twin!r:.60} and {node.id!r:.60}, which SQL takes for the same",
                "Rename one, and fit again.",
            )
        return name(node.id)

    def unused_name(self) -> str:
        """Returns a name that no column so far has."""
        return next(
            own for k in range(len(self._columns) + 1) if (own := f"t{k}") not in self._columns
        )

    def number(self, node: ast.expr) -> str:
        """Returns the node's value as a double, with 0 and 1 for false and true."""
        if len(found := self._number(node)) > _LONGEST:
            raise cannot(
                f"{ast.unparse(node):.80}, which is nested too deeply", "Make it a column."
            )
        return found

    def _compared(self, node: ast.expr) -> str:
        """Returns `number`, with any float32 as the decimal that it stands for, such as 0.3."""
        before, self._as_written = self._as_written, True
        found, self._as_written = self.number(node), before
        return found

    def _number(self, node: ast.expr) -> str:
        if self.is_column(node):
            value = f"CAST({(column := self.column(node))} AS DOUBLE)"
            # SQLite would cast any text to some number. A long integer differs from its double.
            self.require(f"{column} = {value} OR abs({value}) > 9e15")
            short = f"typeof({column}) = 'FLOAT'", f"CAST(CAST({column} AS TEXT) AS DOUBLE)"
            return case([short] * self._as_written, value)
        if isinstance(node, ast.Name):
            return number(CONSTANTS[node.id])
        if isinstance(node, ast.Constant):
            return number(self._constant(node))
        if isinstance(node, ast.Compare):
            links = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
            return chain("*", [self._compare(bare(a), op, bare(b)) for a, op, b in links])
        if isinstance(node, ast.Call) and (function := function_of(node)) in _FUNCTIONS:
            return _FUNCTIONS[function].format(*map(self.number, node.args))
        if isinstance(node, ast.BoolOp):
            return self._operate(node, node.op, node.values)
        if isinstance(node, ast.BinOp):
            return self._operate(node, node.op, [node.left, node.right])
        if isinstance(node, ast.UnaryOp):
            return self._operate(node, node.op, [node.operand])
        raise cannot(f"{ast.unparse(node):.80} as a number")

    def _constant(self, node: ast.Constant) -> float:
        if (value := as_number(node.value)) is None:
            raise cannot(f"the comparison with the time {node.value!r:.60}", TIMES)
        return float(value)

    def _operate(self, node: ast.expr, operator: ast.AST, operands: list[ast.expr]) -> str:
        parts = list(map(self.number, operands))
        if (
            isinstance(operator, ast.Div)
            and isinstance(by := operands[1], ast.Constant)
            and by.value
        ):
            return f"({parts[0]} / {parts[1]})"
        if type(operator) in _ARITHMETIC:
            return _ARITHMETIC[type(operator)].format(*parts)
        # SQL's own AND and OR would give an answer where one side is missing.
        truths = [f"CAST({without_nan(part)} <> 0 AS DOUBLE)" for part in parts]
        if isinstance(operator, ast.BitAnd | ast.And):
            return chain("*", truths)
        if isinstance(operator, ast.BitOr | ast.Or):
            return f"CAST({chain('+', truths)} > 0 AS DOUBLE)"
        if isinstance(operator, ast.Invert | ast.Not):
            return f"(1e0 - {truths[0]})"
        raise cannot(f"{ast.unparse(node):.80}")

    def _compare(self, a: ast.expr, operator: ast.cmpop, b: ast.expr) -> str:
        """Returns 1 where a comparison holds. Either side of an equality may hold text."""
        sign = _COMPARISONS[type(operator)]
        a, b = (b, a) if _is_text(a) and sign in ("=", "<>") else (a, b)
        if sign in ("=", "<>") and (self.is_column(a) or function_of(a) == "cut"):
            if _is_text(b):
                among = ", ".join(map(text, self._spellings(b)))
                return f"CAST({self.text(a)} {'NOT ' * (sign == '<>')}IN ({among}) AS DOUBLE)"
            if self.is_column(a) and self.is_column(b):
                self.text(a), self.text(b)
                return f"CAST({self.column(a)} {sign} {self.column(b)} AS DOUBLE)"
        left, right = (self._compared(side) for side in (a, b))
        right = right if isinstance(b, ast.Constant) else without_nan(right)
        return f"CAST({without_nan(left)} {sign} {right} AS DOUBLE)"

    def _spellings(self, node: ast.expr) -> list[str]:
        """Returns the texts that equal a quoted one. If it is a number, those are the ways in which
        a database spells that."""
        assert isinstance(node, ast.Constant) and isinstance(node.value, str)
        if as_number(node.value) is None and as_days(node.value) is None:
            return [node.value]
        value = self._constant(node)
        truth = {0.0: ["false", "False"], 1.0: ["true", "True"]}.get(value, [])
        others = [name_of(value), repr(value), *truth] if abs(value) <= 2**53 else []
        return list(dict.fromkeys([node.value, *others]))

    def text(self, node: ast.expr) -> str:
        """Returns a column, or the label of a `cut`, as text."""
        if self.is_column(node):
            value = f"CAST({(column := self.column(node))} AS TEXT)"
            self.require(f"typeof({column}) NOT IN ('DOUBLE', 'FLOAT') OR {value} NOT LIKE '%nan'")
            return value
        assert isinstance(node, ast.Call)
        inner, breaks, right, whole = cut_intervals(node)
        x, edges = without_nan(self._compared(inner)), np.array(breaks)
        branches = []
        for low, high, label in zip(
            edges, edges[1:], cut_labels(breaks, right, whole), strict=False
        ):
            above, below = ">" + "=" * (label[0] == "["), "<" + "=" * (label[-1] == "]")
            inside = f"{x} {above} {number(low)} AND {x} {below} {number(high)}"
            branches.append((inside, text(label)))
        return case(branches)
