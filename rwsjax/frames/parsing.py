"""Parses a formula's text into variables and terms. formulaic expands operators such as *."""

import ast
import functools
import math
import re
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from ..extras import require
from .columns import as_days
from .expressions import POWER_CURE, Expression, Mistake, function_of, nearest, parse_call

MAX_COEFFICIENTS = 2000

_LONGEST_TEXT = 100_000
_SMOOTH_SIZE, _TENSOR_SIZE = 20, 8
"""The default k of `s` and of `te`."""

_ARGUMENTS = {
    "C": (1, ("reference",)),
    "s": (1, ("k", "domain", "period", "by")),
    "te": (2, ("k",)),
    "re": (1, ()),
    "offset": (1, ()),
}
"""For each function that makes a term, the number of variables it takes and its keywords."""

_DAYS_IN = {"w": 7, "d": 1, "h": 1 / 24, "min": 1 / 1440, "s": 1 / 86400}


@dataclass(frozen=True)
class Variable:
    """An expression in the frame's columns, with the way in which a term uses it."""

    label: str
    expression: Expression
    use: Literal["either", "factor", "random", "smooth"] = "either"
    """With "either", the first rows decide whether the variable is a number or a factor."""
    reference: Any = None
    k: int = 0
    domain: tuple[float, float] | None = None
    period: float | None = None


class Term(NamedTuple):
    """One term of a formula. Smooths and random intercepts are the penalised terms."""

    label: str
    variables: tuple[int, ...]
    """Indices into `Specification.variables`. A smooth's `by` variable comes first."""
    penalised: bool = False


@dataclass(frozen=True)
class Specification:
    """A parsed formula: all that is known about the model before any data are seen."""

    response: Expression
    variables: tuple[Variable, ...]
    terms: tuple[Term, ...]
    """The intercept is a term with no variables."""
    offsets: tuple[Expression, ...]

    @property
    def columns(self) -> list[str]:
        """The names of the frame's columns that the formula reads, each listed once."""
        every = (self.response, *(v.expression for v in self.variables), *self.offsets)
        return list(dict.fromkeys(name for expression in every for name in expression.columns))


@functools.lru_cache(256)
def parse(text: str) -> Specification:
    """Parses a formula, or raises a ValueError that points at the mistake in `text`."""
    try:
        response, terms = _expand(text)
        return _Reader().specification(response, terms)
    except Mistake as mistake:
        raise mistake.within(text[:_LONGEST_TEXT]) from None


def _expand(text: str) -> tuple[Any, list[Any]]:
    """Returns the response and the expanded right-hand terms, as formulaic's objects."""
    formulaic = require("formulaic", "formula")
    if len(text) > _LONGEST_TEXT:
        raise Mistake("This formula is too long.", "")
    try:
        _bound_term_count(formulaic.parser.DefaultFormulaParser().get_ast(text))
        parsed = formulaic.Formula(text)
    except Mistake:
        raise
    except Exception as error:  # It lets Python's own parser raise, and that has many ways.
        reason, _, marked = str(error).partition("\n")
        culprit = re.search("⧛(.*)⧚", re.sub(r"\x1b\[[\d;]*m", "", marked))
        cure = "Arithmetic and comparisons go inside I(...), and odd names inside backticks."
        if group := re.search(r"\(\s*1\s*\|\s*(\w+)", text):
            cure = f"For a random intercept, write re({group[1]})."
        elif "`.` operator" in reason:
            reason, cure = (
                "A stream's columns are not known ahead.",
                "Name them in place of the dot.",
            )
        message = f"This formula cannot be read: {reason.rstrip('.'):.200}. {cure}"
        raise Mistake(message, culprit[1] if culprit else "") from None
    sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise Mistake("A formula has a response, one ~, and then terms: y ~ a + b.", "|")
    left, right = (list(side) for side in sides)  # type: ignore[arg-type]
    if len(left) != 1 or len(left[0].factors) != 1:
        raise Mistake("The left of ~ must be one response. Arithmetic goes inside I(...).", "~")
    return left[0].factors[0], right


def _bound_term_count(node: Any) -> int:
    """Returns an upper bound on the number of terms that a node of formulaic's tree expands to.

    A short formula can expand to a vast number of terms, so this raises before the expansion if the
    bound is too large. It also refuses ^ and ** where they look like arithmetic powers.
    """
    pending, sizes = [node], []
    while pending:  # A long sum is a deep tree, so its terms are gathered without recursion.
        node = pending.pop()
        symbol = node.operator.symbol if hasattr(node, "operator") else None
        if symbol in ("+", "-", "~", "|"):
            pending += node.args
        elif symbol == "^":
            raise Mistake(f"{POWER_CURE} For all pairs of terms, write (a + b + c) ** 2.", "^")
        elif symbol == "**":
            base, power = _bound_term_count(node.args[0]), str(node.args[1])
            if base == 1:
                raise Mistake(
                    "Outside I(...), ** crosses terms. Write I(x ** 2) for a square.", "**"
                )
            sizes.append(base ** min(int(power), 12) if power.isdigit() else base)
        else:
            parts = [_bound_term_count(part) for part in node.args] if symbol else [1]
            sizes.append(math.prod(parts) + (sum(parts) if symbol not in (None, ":") else 0))
    if sum(sizes) > 5 * MAX_COEFFICIENTS:
        raise Mistake("This formula expands to too many terms.", "")
    return sum(sizes)


def _syntax_tree(factor: Any) -> ast.expr:
    """Returns the Python syntax tree of a formulaic factor, which is one operand of a term."""
    return (
        ast.Name(factor.expr) if factor.eval_method.value == "lookup" else parse_call(factor.expr)
    )


class _Reader:
    """Turns formulaic's terms into a `Specification`, numbering the variables as they occur."""

    def __init__(self) -> None:
        self.variables: list[Variable] = []

    def specification(self, response: Any, terms: list[Any]) -> Specification:
        """Builds the specification, with the plain terms before the penalised ones."""
        plain, special, offsets = [], [], []
        for term in terms:
            factors = [f for f in term.factors if f.expr != "1" or f.eval_method.value != "literal"]
            trees = [_syntax_tree(factor) for factor in factors]
            names = [function_of(tree) for tree in trees]
            if not (own := [name for name in names if name in _ARGUMENTS and name != "C"]):
                indices = (
                    self._add_plain_variable(f.expr, t) for f, t in zip(factors, trees, strict=True)
                )
                label = ":".join(factor.expr for factor in factors) or "Intercept"
                plain.append(Term(label, tuple(indices)))
            elif len(factors) > 1:
                cure = " For a curve at each level of g, write g + s(x, by=g)." * (own[0] == "s")
                raise Mistake(f"{own[0]}(...) cannot be part of an interaction.{cure}", own[0])
            elif own[0] == "offset":
                offsets.append(Expression.of(_arguments(trees[0])[0][0]))
            else:
                special.append((factors[0].expr, trees[0]))
        penalised = [self._penalised_term(label, tree) for label, tree in special]
        if not plain + penalised:
            raise Mistake("This formula has nothing to fit. For a constant, write y ~ 1.", "~")
        y = Expression.of(_syntax_tree(response))
        return Specification(y, tuple(self.variables), (*plain, *penalised), tuple(offsets))

    def _add_variable(self, variable: Variable) -> int:
        """Returns the index of `variable`, and adds it to the list if it is new."""
        if variable not in self.variables:
            self.variables.append(variable)
        return self.variables.index(variable)

    def _add_plain_variable(self, label: str, tree: ast.expr) -> int:
        """Returns the index of the variable for one operand of a plain term, such as x or C(g)."""
        if function_of(tree) != "C":
            return self._add_variable(Variable(label, Expression.of(tree)))
        (inner,), keywords = _arguments(tree)
        reference = _keyword_value(
            keywords, "reference", "a level", lambda v: isinstance(v, str | int | float)
        )
        return self._add_variable(Variable(label, Expression.of(inner), "factor", reference))

    def _add_by_variable(self, tree: ast.expr) -> int:
        """Returns the index of a smooth's `by` variable.

        It reuses a variable with the same expression if there is one, so that `C(g) + s(x, by=g)`
        treats g as the same factor in both terms.
        """
        factor = function_of(tree) == "C"
        inner = Expression.of(_arguments(tree)[0][0] if factor else tree)
        for index, variable in enumerate(self.variables):
            if variable.expression == inner and variable.use in ("factor", "either")[: 2 - factor]:
                return index
        return self._add_plain_variable(ast.unparse(tree), tree)

    def _penalised_term(self, label: str, tree: ast.expr) -> Term:
        """Builds the term for a call of `s`, `te` or `re`, and checks its options."""
        name, (inputs, keywords) = function_of(tree), _arguments(tree)
        if name == "re":
            inner = _arguments(inputs[0])[0][0] if function_of(inputs[0]) == "C" else inputs[0]
            expression = Expression.of(inner)
            return Term(
                label, (self._add_variable(Variable(expression.text, expression, "random")),), True
            )
        k = _keyword_value(
            keywords, "k", "a whole number from 4 to 1000", partial(_are_sizes, len(inputs))
        )
        k = k or (_SMOOTH_SIZE if name == "s" else _TENSOR_SIZE)
        domain = _keyword_value(keywords, "domain", "(low, high), as numbers or dates", _as_domain)
        period = _keyword_value(
            keywords, "period", 'a number above 0, or a time such as "24h"', _as_period
        )
        if domain and period:
            raise Mistake("A smooth has a domain or a period, not both.", "domain")
        options: Any = {
            "domain": domain and _as_domain(domain),
            "period": period and _as_period(period),
        }
        indices = [self._add_by_variable(keywords["by"])] if "by" in keywords else []
        for inner, size in zip(inputs, np.broadcast_to(k, len(inputs)).tolist(), strict=True):
            expression = Expression.of(inner)
            indices.append(
                self._add_variable(
                    Variable(expression.text, expression, "smooth", k=size, **options)
                )
            )
        if len(set(indices)) < len(indices):
            raise Mistake("te needs two different variables.", "te")
        return Term(label, tuple(indices), True)


def _arguments(call: Any) -> tuple[list[ast.expr], dict[str, ast.expr]]:
    """Checks a call against `_ARGUMENTS`, and returns its positional and keyword arguments.

    A keyword that is set to None is left out.
    """
    name = str(function_of(call))
    count, allowed = _ARGUMENTS[name]
    usage = f"{name}({', '.join([*['x', 'x2'][:count], *(f'{k}=...' for k in allowed)])})"
    if len(call.args) != count:
        cure = " For a smooth of two variables, use te." * (name == "s")
        raise Mistake(f"{name} takes {count} variable{'s' * (count > 1)}: {usage}.{cure}", name)
    for keyword in call.keywords:
        if keyword.arg not in allowed:
            hint = nearest(str(keyword.arg), allowed)
            raise Mistake(f"{name} has no argument {keyword.arg}. {hint}", str(keyword.arg))
    given = {k.arg: k.value for k in call.keywords}
    return call.args, {k: v for k, v in given.items() if getattr(v, "value", v) is not None}


def _keyword_value(keywords: dict[str, ast.expr], name: str, wanted: str, allowed: Any) -> Any:
    """Returns the value of the keyword `name`, or None if it was not given.

    The value must be a literal for which `allowed` is true. `wanted` describes it in the error.
    """
    if name not in keywords:
        return None
    try:
        value = _literal(keywords[name])
        if allowed(value):
            return value
    except (TypeError, ValueError, ArithmeticError, RecursionError):
        pass
    raise Mistake(f"{name} must be {wanted}; got {ast.unparse(keywords[name]):.60}.", name)


def _literal(node: ast.expr) -> Any:
    """Evaluates a constant, a product or ratio such as 2 * np.pi, or a tuple of those."""
    if isinstance(node, ast.Tuple | ast.List):
        return tuple(map(_literal, node.elts))
    if isinstance(node, ast.Name) and node.id in ("np.pi", "math.pi"):
        return math.pi
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return -_literal(node.operand)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Div):
        left, right = float(_literal(node.left)), float(_literal(node.right))
        return left * right if isinstance(node.op, ast.Mult) else left / right
    if not isinstance(node, ast.Constant):
        raise ValueError
    return node.value


def _are_sizes(count: int, k: Any) -> bool:
    """Whether `k` is an integer from 4 to 1000, or a tuple of `count` such integers."""
    sizes = k if isinstance(k, tuple) and len(k) == count else (k,)
    return all(isinstance(size, int) and 4 <= size <= 1000 for size in sizes)


def _as_domain(value: Any) -> tuple[float, float] | None:
    """Converts two numbers or ISO dates to (low, high), or None unless finite with low < high."""
    low, high = (float(as_days(end) if isinstance(end, str) else end) for end in value)  # type: ignore[arg-type]
    return (low, high) if low < high and math.isfinite(high - low) else None


def _as_period(value: Any) -> float | None:
    """Converts a number, or text such as "24h" in days, to a period. Returns None if invalid."""
    if isinstance(value, str):
        found = re.fullmatch(rf"([\d.]*) *({'|'.join(_DAYS_IN)})", value.lower())
        value = float(found[1] or 1) * _DAYS_IN[found[2]] if found else 0
    return float(value) if 0 < value < math.inf else None
