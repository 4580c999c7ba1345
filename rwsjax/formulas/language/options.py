"""The arguments of a formula's own functions, such as the k of s(x, k=10)."""

import ast
import itertools
import math
import re
from collections.abc import Callable
from typing import Any

from ..labels import as_days
from .mistakes import Mistake, nearest
from .syntax import function_of

CONSTANTS = dict.fromkeys(["pi", "np.pi", "numpy.pi", "math.pi"], math.pi)
CONSTANTS |= {"TRUE": True, "FALSE": False}
"""The names that stand for a number, unless the data have a column of that name."""

_OPTION_CONSTANTS = CONSTANTS | dict.fromkeys(["inf", "Inf", "np.inf", "math.inf"], math.inf)

_SIGNATURES = {
    "C": (1, ("reference",)),
    "s": (1, ("k", "domain", "period", "by", "knots", "monotone")),
    "te": (2, ("k",)),
    "re": (1, ("by",)),
    "fe": (1, ()),
    "offset": (1, ()),
    "poly": (1, ("degree", "raw")),
    "cut": (1, ("breaks", "right", "include_lowest")),
    "cbind": (2, ()),
}
"""For each function, the number of variables that it takes, and its keywords."""

_UNNAMED = ("reference", "degree", "breaks")
"""The keywords whose value may also follow the variable, with no name."""

_OTHER_NAMES = {"include.lowest": "include_lowest", "bins": "breaks", "contrast": "reference"}
_DAYS_IN = {"w": 7, "d": 1, "h": 1 / 24, "min": 1 / 1440, "s": 1 / 86400}
_MOST_POINTS = 996
"""The most knots or breaks. That many knots give the largest k."""

Keywords = dict[str, ast.expr]


def arguments(call: Any) -> tuple[list[ast.expr], Keywords]:
    """Checks a call against `_SIGNATURES`, and returns its variables and its keyword arguments.

    A keyword that is set to None is left out.
    """
    name = str(function_of(call))
    count, allowed = _SIGNATURES[name]
    inputs, given = call.args, {_OTHER_NAMES.get(k.arg, k.arg): k.value for k in call.keywords}
    if len(given) < len(call.keywords):
        raise Mistake(f"{name} is given the same argument twice.", name)
    if len(inputs) == count + 1 and allowed and allowed[0] in set(_UNNAMED) - set(given):
        *inputs, given[allowed[0]] = inputs
    if len(inputs) != count:
        usage = f"{name}({', '.join([*['x', 'x2'][:count], *(f'{k}=...' for k in allowed)])})"
        cure = " For a smooth of two variables, use te." * (name == "s")
        if name == "s" and len(inputs) == 2 and isinstance(inputs[1], ast.Constant):
            cure = f" For its size, write s({ast.unparse(inputs[0])}, k={ast.unparse(inputs[1])})."
        raise Mistake(f"{name} takes {count} variable{'s' * (count > 1)}: {usage}.{cure}", name)
    for key in given:
        if key not in allowed:
            cure = _cure(name, inputs, key, given[key]) or nearest(str(key), allowed, 0.8)
            raise Mistake(f"{name} has no argument {key}. {cure}", str(key))
    return inputs, {k: v for k, v in given.items() if getattr(v, "value", v) is not None}


def _cure(name: str, inputs: list[ast.expr], key: str, value: ast.expr) -> str:
    """Returns the form to write in place of an argument of mgcv or patsy, or "" if it has none."""
    x = ", ".join(map(ast.unparse, inputs))
    if key == "bs" and name in ("s", "te"):
        cycle = f"For a cyclic curve, write s({x}, period=...)."
        cures = {"re": f"For random intercepts, write re({x}).", "cc": cycle, "cp": cycle}
        cures["fs"] = "For a curve at each level of g, write s(x, by=g)."
        plain = f"Every smooth is a cubic P-spline, so write {name}({x})."
        return cures.get(getattr(value, "value", ""), plain)
    if key == "df" and name in ("s", "te"):
        return f"For its size, write {name}({x}, k={ast.unparse(value):.20})."
    return ""


def option(keywords: Keywords, name: str, wanted: str, convert: Callable[[Any], Any]) -> Any:
    """Returns `convert` of the literal value of the keyword `name`, or None if it was not given.

    `convert` returns None, or raises, for a value that is not allowed. `wanted` describes the
    allowed values in the error.
    """
    if name not in keywords:
        return None
    try:
        if (value := convert(_literal(keywords[name]))) is not None:
            return value
    except (TypeError, ValueError, ArithmeticError):
        pass
    raise Mistake(f"{name} must be {wanted}; got {ast.unparse(keywords[name]):.60}.", name)


def _literal(node: Any) -> Any:
    """Evaluates a constant, a product or ratio such as 2 * pi, or a list or R's c() of those."""
    if isinstance(node, ast.Tuple | ast.List):
        return tuple(map(_literal, node.elts))
    if function_of(node) == "c" and not node.keywords:
        return tuple(map(_literal, node.args))
    if isinstance(node, ast.Name) and node.id in _OPTION_CONSTANTS:
        return _OPTION_CONSTANTS[node.id]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return -_literal(node.operand)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Div):
        left, right = float(_literal(node.left)), float(_literal(node.right))
        return left * right if isinstance(node.op, ast.Mult) else left / right
    if not isinstance(node, ast.Constant):
        raise ValueError
    return node.value


def reference_level(keywords: Keywords) -> Any:
    """Returns the reference level that a call of C asks for, bare or in Treatment(), or None."""
    node: Any = keywords.get("reference")
    if (function_of(node) or getattr(node, "id", None)) in ("Treatment", "contr.treatment"):
        named = [k.value for k in getattr(node, "keywords", ())]
        if len(given := [*getattr(node, "args", ()), *named]) < 2:
            keywords = {"reference": given[0]} if given else {}
    return option(
        keywords,
        "reference",
        'a level, as in C(g, reference="b") or C(g, Treatment("b")), since all contrasts are '
        "differences from one level",
        lambda value: value if isinstance(value, str | int | float) else None,
    )


def as_flag(value: Any) -> bool | None:
    return value if isinstance(value, bool) else None


def as_sizes(count: int, k: Any) -> tuple[int, ...] | None:
    """Converts one integer from 4 to 1000, or `count` of them, to a tuple of `count` sizes."""
    sizes = k if isinstance(k, tuple) and len(k) == count else (k,) * count
    return sizes if all(isinstance(size, int) and 4 <= size <= 1000 for size in sizes) else None


def as_points(value: Any) -> tuple[float, ...] | None:
    """Converts a list of numbers or ISO dates to floats, or to None unless they increase."""
    if not (isinstance(value, tuple) and 0 < len(value) <= _MOST_POINTS):
        return None
    points = tuple(float(as_days(v) if isinstance(v, str) else v) for v in value)  # type: ignore[arg-type]
    return points if all(a < b for a, b in itertools.pairwise(points)) else None


def as_domain(value: Any) -> tuple[float, float] | None:
    """Converts two numbers or ISO dates to (low, high), or None unless finite with low < high."""
    low, high = as_points(value)  # type: ignore[misc]
    return (low, high) if math.isfinite(high - low) else None


def as_period(value: Any) -> float | None:
    """Converts a number, or text such as "24h" in days, to a period. Returns None if invalid."""
    if isinstance(value, str):
        found = re.fullmatch(rf"([\d.]*) *({'|'.join(_DAYS_IN)})", value.lower())
        value = float(found[1] or 1) * _DAYS_IN[found[2]] if found else 0
    return float(value) if 0 < value < math.inf else None
