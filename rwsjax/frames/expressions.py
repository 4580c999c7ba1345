"""Evaluates a formula's arithmetic on columns by walking its syntax tree, never by `eval`."""

import ast
import dataclasses
import difflib
import math
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from .columns import Column

FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "I": np.positive,
    "log": np.log,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
}
TERM_FUNCTIONS = ("C", "s", "te", "re", "offset")

_ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_COMPARISONS: dict[type, np.ufunc] = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_LOGIC: dict[type, np.ufunc] = {
    ast.BitAnd: np.logical_and,
    ast.And: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Or: np.logical_or,
    ast.Invert: np.logical_not,
    ast.Not: np.logical_not,
}

_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_DEEPEST = 100
"""The limit on nested operations, set far below what would exhaust Python's stack."""

POWER_CURE = "^ is not a power in a formula. Write I(x ** 2) for a square."


class Mistake(Exception):
    """An error in a formula. `culprit` is the part of the text that the message should point at."""

    def __init__(self, message: str, culprit: str) -> None:
        super().__init__(message)
        self.culprit = culprit

    def within(self, text: str) -> ValueError:
        """Returns a ValueError that shows the formula `text` with the culprit underlined."""
        text = " ".join(text.split())
        pattern = r"\s*".join(map(re.escape, self.culprit.replace(" ", "")))
        whole_word = re.search(rf"(?<!\w){pattern}(?!\w)", text)
        found = whole_word or re.search(pattern, text)
        mark = f"\n    {' ' * found.start()}{'^' * len(found.group())}" if found else ""
        return ValueError(f"{self}\n    {text}{mark}")


def nearest(name: str, known: Iterable[Any]) -> str:
    """Returns a sentence that suggests the `known` name closest to `name`, or lists the choices."""
    names = [str(k) for k in known]
    folded = {k.strip().casefold(): k for k in names}
    if close := difflib.get_close_matches(name.strip().casefold(), folded, 1, 0.5):
        return f"Did you mean {folded[close[0]]!r}?"
    shown = ", ".join(map(repr, names[:12])) + (", …" if names[12:] else "")
    return f"The choices are {shown}." if names else ""


def parse_call(text: str) -> ast.expr:
    """Parses `text` as a Python expression, and returns its syntax tree.

    A name in backticks, or a dotted one such as np.log, becomes a single `ast.Name`.
    """
    odd: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        odd[name := f"{'_' * (text.count('_') + 1)}{len(odd)}"] = match[2]
        return f" {name} "

    class NameJoiner(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.Name:
            return ast.Name(odd.get(node.id, node.id))

        def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
            owner = self.visit(node.value)
            if isinstance(owner, ast.Name) and not node.attr.startswith("_"):
                return ast.Name(f"{owner.id}.{node.attr}")
            return node

    try:
        return NameJoiner().visit(ast.parse(_QUOTED.sub(stand_in, text).strip(), mode="eval").body)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise Mistake(f"{text:.80} cannot be read.", text) from None


def function_of(node: ast.expr) -> str | None:
    """Returns the name of the function that `node` calls, or None. np.log counts as log."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        short = re.sub(r"^(np|numpy)\.", "", node.func.id)
        return short if short in FUNCTIONS else node.func.id
    return None


@dataclass(frozen=True)
class Expression:
    """A checked expression, such as log(x + 1), with the names of the columns that it reads."""

    text: str
    tree: ast.expr = dataclasses.field(compare=False)
    columns: tuple[str, ...]

    @staticmethod
    def of(tree: ast.expr) -> "Expression":
        """Makes an expression from a syntax tree, which must read at least one column.

        Only arithmetic, comparisons, logic and the calls in `FUNCTIONS` are allowed.
        """
        columns = tuple(dict.fromkeys(_check_and_list_columns(tree, 0)))
        if not columns:
            raise Mistake(f"{ast.unparse(tree):.80} reads no column.", ast.unparse(tree))
        return Expression(ast.unparse(tree), tree, columns)

    @staticmethod
    def column(name: str) -> "Expression":
        return Expression(name, ast.Name(name), (name,))

    def evaluate(self, frame: Mapping[str, Column]) -> Column:
        """Computes the expression for every row of `frame`.

        A missing input gives a missing result. An undefined result, such as log(−1), becomes
        infinite, so that its row is counted as invalid and not as missing.
        """
        if isinstance(self.tree, ast.Name):
            return frame[self.tree.id]
        with np.errstate(all="ignore"):
            result = _evaluate(self.tree, frame)
        if result.kind == "boolean" and result.labels is None:
            codes = np.nan_to_num(result.values, nan=-1).astype(np.int8)
            return Column(self.text, "boolean", codes, [False, True])
        if result.labels is None and (lost := np.isnan(result.values)).any():
            for name in self.columns:
                lost &= ~_missing(frame[name])
            result = replace(result, values=np.where(lost, np.inf, result.values))
        return replace(result, name=self.text)


def _missing(column: Column) -> np.ndarray:
    """Returns which rows are missing, counting text such as "NA" in a column of numbers."""
    try:
        return column.numeric().missing
    except ValueError:
        return column.missing


def _operands(node: ast.expr) -> tuple[list[Any], list[ast.expr]]:
    """Returns the operators and operands of `node`. Any other node is returned as an operator."""
    if isinstance(node, ast.BinOp):
        return [node.op], [node.left, node.right]
    if isinstance(node, ast.UnaryOp):
        return [node.op], [node.operand]
    if isinstance(node, ast.BoolOp):
        return [node.op], node.values
    if isinstance(node, ast.Compare):
        return node.ops, [node.left, *node.comparators]
    return [node], []


def _check_and_list_columns(node: ast.expr, depth: int) -> Iterator[str]:
    """Yields the names of the columns that `node` reads, and raises at any forbidden syntax."""
    if depth > _DEEPEST:
        raise Mistake("This expression is nested too deeply.", "")
    if isinstance(node, ast.Name):
        yield node.id
    elif isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        if abs(node.value) > sys.float_info.max:
            raise Mistake("This number is too large.", "")
    elif (name := function_of(node)) is not None:
        assert isinstance(node, ast.Call)
        if name in TERM_FUNCTIONS:
            raise Mistake(f"{name}(...) is a term of its own, and cannot stand here.", name)
        if name not in FUNCTIONS:
            hint = nearest(name.rpartition(".")[2], [*FUNCTIONS, *TERM_FUNCTIONS])
            raise Mistake(f"{name} is not a function that formulas have. {hint}", name)
        if len(node.args) != 1 or node.keywords:
            raise Mistake(f"{name} takes one argument.", name)
        yield from _check_and_list_columns(node.args[0], depth + 1)
    else:
        operators, operands = _operands(node)
        if any(isinstance(op, ast.BitXor) for op in operators):
            raise Mistake(POWER_CURE, "^")
        if any(type(op) not in _ARITHMETIC | _COMPARISONS | _LOGIC for op in operators):
            raise Mistake(
                f"{ast.unparse(node):.80} is not arithmetic on columns or a comparison, which is "
                "all that a formula can hold. Make it a column of the frame first.",
                ast.unparse(node),
            )
        for operand in operands:
            if not (isinstance(node, ast.Compare) and _is_text(operand)):
                yield from _check_and_list_columns(operand, depth + 1)


def _is_text(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _evaluate(node: ast.expr, frame: Mapping[str, Column]) -> Column:
    """Evaluates `node` on `frame`.

    A constant gives a column of one row, which broadcasts. A comparison or a logical operation
    gives 0, 1 or NaN.
    """
    if isinstance(node, ast.Name):
        return frame[node.id]
    if isinstance(node, ast.Constant):
        if isinstance(node.value, str):
            return Column(repr(node.value), "text", np.zeros(1, int), [node.value])
        return Column(repr(node.value), "number", np.array([node.value], float))
    if isinstance(node, ast.Call):
        name, inner = str(function_of(node)), _evaluate(node.args[0], frame)
        if name == "I":
            return inner
        return Column(name, "number", FUNCTIONS[name](inner.numeric().values))
    operators, operands = _operands(node)
    kind, parts = type(operators[0]), [_evaluate(operand, frame) for operand in operands]
    if kind in _COMPARISONS:
        links = zip(operators, parts, parts[1:], strict=False)
        truth = math.prod(_compare(_COMPARISONS[type(op)], a, b) for op, a, b in links)
        return Column("", "boolean", np.asarray(truth))
    numbers = [part.numeric().values for part in parts]
    operation = (_ARITHMETIC | _LOGIC)[kind]
    result = operation(*numbers) if operation.nin == 1 else reduce(operation, numbers)
    # NaN ** 0 would be 1.
    result = np.where(reduce(np.logical_or, map(np.isnan, numbers)), np.nan, result)
    return Column("", "boolean" if kind in _LOGIC else "number", result)


def _compare(operation: np.ufunc, a: Column, b: Column) -> np.ndarray:
    """Compares two columns row by row, and returns 1, 0, or NaN where either is missing.

    They are compared as numbers or times if both can be read that way, and otherwise as text.
    """
    try:
        left, right = a.numeric(), b.numeric()
        if not any(len(side) == 1 and side.missing.all() for side in (left, right)):
            return np.where(
                left.missing | right.missing, np.nan, operation(left.values, right.values)
            )
    except ValueError:
        # Text has no order, and a quoted constant is the sign that it is meant as text.
        if operation not in (np.equal, np.not_equal) or not (a.labels or b.labels):
            raise
        if any(side.labels is None and len(side) == 1 for side in (a, b)):
            raise
    a, b = a.as_labels(), b.as_labels()
    codes: dict[str, int] = {}
    first, second = (
        np.array([*(codes.setdefault(str(v), len(codes)) for v in side.labels or ()), -1])[
            side.values
        ]
        for side in (a, b)
    )
    return np.where(a.missing | b.missing, np.nan, operation(first, second))
