"""Evaluates a formula's arithmetic on columns by walking its syntax tree, never by `eval`."""

import ast
import dataclasses
import itertools
import math
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ...rows.warning import warn
from ..columns import Column
from ..labels import as_days, name_of
from .comparisons import Constant, compare, text_constant, warn_of_near_misses, warn_of_numbers
from .mistakes import POWER_CURE, Mistake, unknown_function
from .options import CONSTANTS, arguments, as_flag, as_points, option
from .syntax import DEEPEST, function_of

_FUNCTIONS: dict[str, np.ufunc] = {"I": np.positive} | {
    name: getattr(np, name)
    for name in "log log1p log2 log10 exp expm1 sqrt abs sin cos floor minimum maximum".split()  # noqa: SIM905
}
_TERM_FUNCTIONS = ("C", "s", "te", "re", "fe", "offset", "poly")

CROSS = ":"
"""The name of the function whose levels are the combinations of its arguments' levels."""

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
_OPERATIONS = _ARITHMETIC | _COMPARISONS | _LOGIC


@dataclass(frozen=True)
class Expression:
    """A checked expression, such as log(x + 1), with the names of the columns that it reads."""

    text: str
    tree: ast.expr = dataclasses.field(compare=False)
    columns: tuple[str, ...]

    @staticmethod
    def of(tree: Any) -> "Expression":
        """Makes an expression from a syntax tree, which must read at least one column.

        Only arithmetic, comparisons, logic, `cut` and the calls in `_FUNCTIONS` are allowed.
        """
        columns = tuple(dict.fromkeys(_check_and_list_columns(tree, 0)))
        if not columns:
            raise Mistake(f"{ast.unparse(tree):.80} reads no column.", ast.unparse(tree))
        parts = tree.args if function_of(tree) == CROSS else [tree]
        return Expression(CROSS.join(map(ast.unparse, parts)), tree, columns)

    @cached_property
    def comparisons(self) -> list[tuple[ast.expr, ast.cmpop, ast.expr]]:
        """The left side, the operator and the right side of each comparison."""
        chains = (node for node in ast.walk(self.tree) if isinstance(node, ast.Compare))
        return [
            link
            for c in chains
            for link in zip([c.left, *c.comparators], c.ops, c.comparators, strict=False)
        ]

    @cached_property
    def _quotes(self) -> list[tuple[str, str, bool]]:
        """Each column that is compared with a quoted text, that text, and if it is for equality."""
        sides: Any = (link for a, op, b in self.comparisons for link in ((a, op, b), (b, op, a)))
        return [
            (a.id, b.value, isinstance(op, ast.Eq | ast.NotEq))
            for a, op, b in sides
            if isinstance(a, ast.Name) and _is_text(b)
        ]

    @cached_property
    def _has_thresholds(self) -> bool:
        calls = (function_of(node) for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        return bool(self.comparisons) or "cut" in calls

    @property
    def is_cyclic(self) -> bool:
        """Whether it takes a sine, a cosine or a remainder."""
        nodes: Any = ast.walk(self.tree)
        return any(isinstance(n, ast.Mod) or function_of(n) in ("sin", "cos") for n in nodes)

    @property
    def level_columns(self) -> list[str]:
        """The columns whose own values name the levels, if the expression is a factor."""
        parts = self.tree.args if function_of(self.tree) == CROSS else [self.tree]  # type: ignore[attr-defined]
        return [part.id for part in parts if isinstance(part, ast.Name)]

    @property
    def texts(self) -> list[tuple[str, str]]:
        """Each column that is tested for equality with a quoted text, and that text."""
        return [(name, text) for name, text, equality in self._quotes if equality]

    @property
    def may_compare_times(self) -> bool:
        """Whether a comparison is with a date, or between two columns."""
        pairs: Any = [(a, b) for a, _, b in self.comparisons]
        dated = any(_is_text(side) and as_days(side.value) is not None for p in pairs for side in p)
        return dated or any(all(isinstance(side, ast.Name) for side in pair) for pair in pairs)

    def evaluate(self, frame: Mapping[str, Column]) -> Column:
        """Computes the expression for every row of `frame`.

        A missing input gives a missing result. An undefined result, such as log(−1), becomes
        infinite, so that its row is counted as invalid and not as missing.
        """
        if isinstance(self.tree, ast.Name):
            return frame[self.tree.id]
        if self._has_thresholds:
            frame = {name: frame[name].as_written() for name in self.columns if name in frame}
        for name, text, _ in self._quotes:
            if name in frame:
                warn_of_numbers(text, frame[name])
                warn_of_near_misses(text, frame[name])
        with np.errstate(all="ignore"):
            result = _evaluate(self.tree, frame)
        if result.kind == "boolean" and result.labels is None:
            codes = np.nan_to_num(result.values, nan=-1).astype(np.int8)
            return Column(self.text, "boolean", codes, [False, True])
        if result.labels is None and (lost := np.isnan(result.values)).any():
            for name in frame.keys() & self.columns:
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
    if depth > DEEPEST:
        raise Mistake("This expression is nested too deeply.", "")
    if isinstance(node, ast.Name):
        yield node.id
    elif isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        if abs(node.value) > sys.float_info.max:
            raise Mistake("This number is too large.", "")
    elif function_of(node) is not None:
        for argument in _check_call(node):
            yield from _check_and_list_columns(argument, depth + 1)
    else:
        operators, operands = _operands(node)
        if any(isinstance(op, ast.BitXor) for op in operators):
            raise Mistake(POWER_CURE, "^")
        if any(type(op) not in _OPERATIONS for op in operators):
            raise Mistake(
                f"{ast.unparse(node):.80} is not arithmetic on columns or a comparison, which is "
                "all that a formula can hold. Make it a column of the frame first.",
                ast.unparse(node),
            )
        for operand in operands:
            if not (isinstance(node, ast.Compare) and _is_text(operand)):
                yield from _check_and_list_columns(operand, depth + 1)


def _check_call(call: Any) -> list[ast.expr]:
    """Checks a call inside an expression, and returns those arguments that are expressions."""
    name, typed = str(function_of(call)), call.func.id
    if name == CROSS:
        return call.args
    if name == "cut":
        return [cut_intervals(call)[0]]
    if name in _TERM_FUNCTIONS:
        raise Mistake(f"{typed}(...) is a term of its own, and cannot stand here.", typed)
    if name == "cbind":
        raise Mistake("cbind(successes, failures) can only be the whole response.", name)
    if name not in _FUNCTIONS:
        names = [node.id for node in call.args if isinstance(node, ast.Name)]
        raise unknown_function(typed, names, [*_FUNCTIONS, "cut", *_TERM_FUNCTIONS])
    if len(call.args) != (count := _FUNCTIONS[name].nin) or call.keywords:
        cure = " For another base, write log2, log10 or I(log(x) / log(3))." * (name == "log")
        raise Mistake(f"{name} takes {['one argument', 'two arguments'][count - 1]}.{cure}", name)
    return call.args


def _is_text(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _evaluate(node: ast.expr, frame: Mapping[str, Column]) -> Column:
    """Evaluates `node` on `frame`. A comparison or a logical operation gives 0 or 1, or NaN where
    an operand is missing."""
    if isinstance(node, ast.Name) and node.id in frame:
        return frame[node.id]
    if isinstance(node, ast.Name | ast.Constant):
        value: Any = CONSTANTS[node.id] if isinstance(node, ast.Name) else node.value
        if isinstance(value, str):
            return text_constant(value)
        return Constant(repr(value), "number", np.array([value], float))
    if isinstance(node, ast.Call):
        return _call(node, frame)
    operators, operands = _operands(node)
    kind, parts = type(operators[0]), [_evaluate(operand, frame) for operand in operands]
    if kind in _COMPARISONS:
        links = zip(operators, parts, parts[1:], strict=False)
        truth = math.prod(compare(_COMPARISONS[type(op)], a, b) for op, a, b in links)
        return Column("", "boolean", np.asarray(truth))
    result = replace(
        _apply(_OPERATIONS[kind], parts), kind="boolean" if kind in _LOGIC else "number"
    )
    zones = [part.zone for part in parts if part.zone is not None]
    # A time that is moved by some days stays in its zone.
    return replace(result, zone=zones[0]) if zones and kind in (ast.Add, ast.Sub) else result


def _apply(operation: np.ufunc, parts: list[Column]) -> Column:
    """Applies a function of one number, or folds one of two over `parts`. NaN stays NaN."""
    numbers = [part.numeric().values for part in parts]
    result = operation(*numbers) if operation.nin == 1 else reduce(operation, numbers)
    # NaN ** 0 would be 1.
    result = np.where(reduce(np.logical_or, map(np.isnan, numbers)), np.nan, result)
    constant = all(isinstance(part, Constant) for part in parts)
    return (Constant if constant else Column)(operation.__name__, "number", result)


def _call(call: ast.Call, frame: Mapping[str, Column]) -> Column:
    """Returns the column that a call such as log(x) or cut(x, [0, 1]) gives on this frame."""
    name = str(function_of(call))
    if name == "cut":
        inner, breaks, right, whole = cut_intervals(call)
        x = _evaluate(inner, frame).numeric().values
        return _cut(ast.unparse(call), x, breaks, right, whole)
    parts = [_evaluate(argument, frame) for argument in call.args]
    if name == CROSS:
        return _cross(parts)
    return parts[0] if name == "I" else _apply(_FUNCTIONS[name], parts)


def cut_intervals(call: ast.Call) -> tuple[ast.expr, tuple[float, ...], bool, bool]:
    """Returns the variable of a call of `cut`, its breaks, whether its intervals are closed on the
    right, and whether the outermost one is closed at both ends."""

    def as_breaks(value: Any) -> tuple[float, ...] | None:
        return as_points(value) if value[1:] and str not in map(type, value) else None

    (inner,), keywords = arguments(call)
    wanted = "a list of increasing numbers, as in cut(x, [0, 10, 20])"
    breaks = option({"breaks": ast.Constant(None)} | keywords, "breaks", wanted, as_breaks)
    right, whole = (
        option(keywords, name, "True or False", as_flag) for name in ("right", "include_lowest")
    )
    return inner, breaks, right is not False, bool(whole)


def _cut(name: str, x: np.ndarray, breaks: tuple[float, ...], right: bool, whole: bool) -> Column:
    """Returns the interval of each x, as a factor. An x that is in none is missing, as in R."""
    last, outermost = len(breaks) - 2, 0 if right else -1
    codes = np.searchsorted(breaks, x, "left" if right else "right") - 1
    if whole:
        codes[x == breaks[outermost]] = 0 if right else last
    if ((beyond := (codes < 0) | (codes > last)) & ~np.isnan(x)).any():
        warn(
            f"Some values lie in no interval of {name:.200}, so their rows count as missing. To "
            f"keep them, widen the breaks, even to inf. Each interval is of the form "
            f"{'(a, b]' if right else '[a, b)'}, unless include_lowest=True closes the outer one."
        )
    labels = cut_labels(breaks, right, whole)
    return Column(
        name, "category", np.where(beyond, -1, codes), labels, declared=True, ordered=True
    )


def cut_labels(breaks: tuple[float, ...], right: bool, whole: bool) -> list[str]:
    """Returns the name of each interval of a `cut`, such as (0, 10]."""
    brackets = ["(]" if right else "[)"] * (len(breaks) - 1)
    if whole:
        brackets[0 if right else -1] = "[]"
    pairs = zip(itertools.pairwise(map(name_of, breaks)), brackets, strict=True)
    return [f"{ends[0]}{low}, {high}{ends[1]}" for (low, high), ends in pairs]


def _cross(parts: list[Column]) -> Column:
    """Returns the factor whose levels are the combinations that occur, with labels such as a:1."""

    def escape(label: Any) -> str:
        return name_of(label).replace("\\", "\\\\").replace(CROSS, "\\" + CROSS)

    factors = [part.as_labels() for part in parts]
    known = ~reduce(np.logical_or, [factor.missing for factor in factors])
    codes, first = np.zeros(known.sum(), np.int64), np.zeros(0, int)
    for factor in factors:
        keys = codes * len(factor.labels or ()) + factor.values[known]
        _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
    names = ([escape(f.labels[c]) for c in f.values[known][first]] for f in factors)  # type: ignore[index]
    values = np.full(len(known), -1)
    values[known] = codes
    return Column("", "category", values, list(map(CROSS.join, zip(*names, strict=True))))
