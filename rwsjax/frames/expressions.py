"""Arithmetic on columns. An expression is walked node by node, and never run as code."""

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
"""Nested operations: far fewer than would exhaust Python's stack."""

POWER_CURE = "^ is not a power in a formula. Write I(x ** 2) for a square."


class Mistake(Exception):
    """In a formula. `culprit` is the text to point at."""

    def __init__(self, message: str, culprit: str) -> None:
        super().__init__(message)
        self.culprit = culprit

    def within(self, text: str) -> ValueError:
        """With the formula, and a mark under the culprit."""
        text = " ".join(text.split())
        pattern = r"\s*".join(map(re.escape, self.culprit.replace(" ", "")))
        whole_word = re.search(rf"(?<!\w){pattern}(?!\w)", text)
        found = whole_word or re.search(pattern, text)
        mark = f"\n    {' ' * found.start()}{'^' * len(found.group())}" if found else ""
        return ValueError(f"{self}\n    {text}{mark}")


def nearest(name: str, known: Iterable[Any]) -> str:
    """A sentence that suggests the closest name, or lists some."""
    names = [str(k) for k in known]
    folded = {k.strip().casefold(): k for k in names}
    if close := difflib.get_close_matches(name.strip().casefold(), folded, 1, 0.5):
        return f"Did you mean {folded[close[0]]!r}?"
    shown = ", ".join(map(repr, names[:12])) + (", …" if names[12:] else "")
    return f"The choices are {shown}." if names else ""


def parse_call(text: str) -> ast.expr:
    """The syntax tree. A name in backticks, or one with dots, becomes a single name."""
    odd: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        odd[name := f"{'_' * (text.count('_') + 1)}{len(odd)}"] = match[2]
        return f" {name} "

    class Joined(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.Name:
            return ast.Name(odd.get(node.id, node.id))

        def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
            owner = self.visit(node.value)
            if isinstance(owner, ast.Name) and not node.attr.startswith("_"):
                return ast.Name(f"{owner.id}.{node.attr}")
            return node

    try:
        return Joined().visit(ast.parse(_QUOTED.sub(stand_in, text).strip(), mode="eval").body)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise Mistake(f"{text:.80} cannot be read.", text) from None


def function_of(node: ast.expr) -> str | None:
    """The name of the function, if the node calls one."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        short = re.sub(r"^(np|numpy)\.", "", node.func.id)
        return short if short in FUNCTIONS else node.func.id
    return None


@dataclass(frozen=True)
class Expression:
    text: str
    tree: ast.expr = dataclasses.field(compare=False)
    columns: tuple[str, ...]

    @staticmethod
    def of(tree: ast.expr) -> "Expression":
        """Refuses all but arithmetic, comparisons and logic on columns and constants."""
        columns = tuple(dict.fromkeys(_checked(tree, 0)))
        if not columns:
            raise Mistake(f"{ast.unparse(tree):.80} reads no column.", ast.unparse(tree))
        return Expression(ast.unparse(tree), tree, columns)

    @staticmethod
    def column(name: str) -> "Expression":
        return Expression(name, ast.Name(name), (name,))

    def evaluate(self, frame: Mapping[str, Column]) -> Column:
        """Missing stays missing. What has no value otherwise, such as log(−1), is infinite."""
        if isinstance(self.tree, ast.Name):
            return frame[self.tree.id]
        with np.errstate(all="ignore"):
            result = _value(self.tree, frame)
        if result.kind == "boolean" and result.labels is None:
            codes = np.nan_to_num(result.values, nan=-1).astype(np.int8)
            return Column(self.text, "boolean", codes, [False, True])
        if result.labels is None and (lost := np.isnan(result.values)).any():
            for name in self.columns:
                lost &= ~_missing(frame[name])
            result = replace(result, values=np.where(lost, np.inf, result.values))
        return replace(result, name=self.text)


def _missing(column: Column) -> np.ndarray:
    try:
        return column.numeric().missing
    except ValueError:
        return column.missing


def _operands(node: ast.expr) -> tuple[list[Any], list[ast.expr]]:
    if isinstance(node, ast.BinOp):
        return [node.op], [node.left, node.right]
    if isinstance(node, ast.UnaryOp):
        return [node.op], [node.operand]
    if isinstance(node, ast.BoolOp):
        return [node.op], node.values
    if isinstance(node, ast.Compare):
        return node.ops, [node.left, *node.comparators]
    return [node], []


def _checked(node: ast.expr, depth: int) -> Iterator[str]:
    """The columns that it reads."""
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
        yield from _checked(node.args[0], depth + 1)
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
                yield from _checked(operand, depth + 1)


def _is_text(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _value(node: ast.expr, frame: Mapping[str, Column]) -> Column:
    """A constant is a column of one row. A truth value is 0, 1 or NaN."""
    if isinstance(node, ast.Name):
        return frame[node.id]
    if isinstance(node, ast.Constant):
        if isinstance(node.value, str):
            return Column(repr(node.value), "text", np.zeros(1, int), [node.value])
        return Column(repr(node.value), "number", np.array([node.value], float))
    if isinstance(node, ast.Call):
        name, inner = str(function_of(node)), _value(node.args[0], frame)
        if name == "I":
            return inner
        return Column(name, "number", FUNCTIONS[name](inner.numeric().values))
    operators, operands = _operands(node)
    kind, parts = type(operators[0]), [_value(operand, frame) for operand in operands]
    if kind in _COMPARISONS:
        links = zip(operators, parts, parts[1:], strict=False)
        truth = math.prod(_compared(_COMPARISONS[type(op)], a, b) for op, a, b in links)
        return Column("", "boolean", np.asarray(truth))
    numbers = [part.numeric().values for part in parts]
    operation = (_ARITHMETIC | _LOGIC)[kind]
    result = operation(*numbers) if operation.nin == 1 else reduce(operation, numbers)
    # NaN ** 0 would be 1.
    result = np.where(reduce(np.logical_or, map(np.isnan, numbers)), np.nan, result)
    return Column("", "boolean" if kind in _LOGIC else "number", result)


def _compared(operation: np.ufunc, a: Column, b: Column) -> np.ndarray:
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
    a, b = a.labelled(), b.labelled()
    codes: dict[str, int] = {}
    first, second = (
        np.array([*(codes.setdefault(str(v), len(codes)) for v in side.labels or ()), -1])[
            side.values
        ]
        for side in (a, b)
    )
    return np.where(a.missing | b.missing, np.nan, operation(first, second))
