"""Tests of linear hypotheses about a fit's coefficients."""

import ast
import math
import re
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ..engine.errors import Robust
from ..engine.hosting import hosted_for_formulas
from ..engine.state import State
from ..formulas.language.mistakes import nearest
from ..inference.reading import concrete_reading
from ..inference.verbs import Coefficients, read_coefficients
from ..rows.arguments import fraction
from .tidy import tabulate
from .wald import joint_test, posterior_of, upper_tail

_LONGEST_TEXT = 100_000


@hosted_for_formulas
def hypothesis(
    state: State, *texts: str, level: float = 0.95, robust: Robust = True
) -> dict[str, Any]:
    """Returns `tidy`'s table with a row for each hypothesis, whose estimate is its left side less
    its right. With several, a last row "joint" has the Wald statistic, on the scale of χ².

    Args:
        texts: each is linear in the coefficients' labels, such as "x + 2 * `g[T.b]` = 1". With no
            "=", the right side is 0.
        level, robust: as for `coefficients`.

    >>> data = {"a": [1, 2, 3, 4, 5], "b": [1, 0, 2, 5, 3], "y": [3.1, 3.9, 8, 13.1, 12.9]}
    >>> print(rws.hypothesis(rws.fit("y ~ a + b", data), "a = 2 * b")["estimate"].round(1))
    [-0.2]
    """
    reading, miss = concrete_reading(state, "hypothesis"), 1 - float(fraction("level", level))
    if not texts or not all(isinstance(text, str) for text in texts):
        raise TypeError(
            'Give each hypothesis as a text, as in hypothesis(state, "x = 1", "z = 0").'
        )
    labels = reading.model.labels()
    forms = np.array([_linear_form(text, labels) for text in texts])
    weights, found = forms[:, :-1], read_coefficients(reading, labels, robust=robust)[0]
    known, fit = np.isfinite(found.value), posterior_of(reading, found, robust)
    value = weights @ np.nan_to_num(np.asarray(found.value, float)) + forms[:, -1]
    value[weights[:, ~np.asarray(known)].any(1)] = np.nan
    functionals = weights @ fit.to_user[: len(labels)]
    functionals = functionals @ fit.aliases.projection if fit.aliases else functionals
    variance = np.einsum("ij,ij->i", functionals @ fit.errors.covariance, functionals)
    extra, inverse_df = (np.asarray(a, float) for a in fit.errors.allowance(functionals, variance))
    with np.errstate(all="ignore"):
        stderr = np.sqrt(variance + extra + 0 * value)
        margin = stdtrit(1 / inverse_df, 1 - miss / 2) * stderr
    each: Any = value, stderr, value - margin, value + margin, None, None
    table = tabulate(list(texts), Coefficients(*each), inverse_df)
    if len(texts) == 1:
        return table
    joint, own = {}, _independent(forms)
    if np.isfinite(stderr).all():
        statistic, inverse = joint_test(
            "The joint hypothesis", value[own], functionals[own], fit.errors, reading.clusters > 0
        )
        joint = {"statistic": statistic, "p_value": upper_tail(statistic, len(own), inverse)}
    numbers = {k: np.append(v, joint.get(k, math.nan)) for k, v in table.items() if k != "term"}
    return {"term": [*texts, "joint"]} | numbers


def _independent(forms: np.ndarray) -> list[int]:
    """Returns the hypotheses that earlier ones do not imply, and refuses any that they
    contradict."""
    kept: list[int] = []
    for k in range(len(forms)):
        rows = forms[[*kept, k]] / np.abs(forms[[*kept, k], :-1]).max(1, keepdims=True)
        if np.linalg.matrix_rank(rows[:, :-1]) > len(kept):
            kept.append(k)
        elif np.linalg.matrix_rank(rows) > len(kept):
            raise ValueError("These hypotheses contradict one another, so they have no joint test.")
    return kept


def _linear_form(text: str, labels: list[str]) -> np.ndarray:
    """Returns each coefficient's weight in a hypothesis's left side less its right, and then the
    constant. A label needs no backticks if it is spelt just as in the tables."""
    places = {label: k for k, label in enumerate(labels)}
    spelt = "|".join(
        map(re.escape, sorted(filter(text.__contains__, labels), key=len, reverse=True))
    )
    names = rf"`([^`]*)`|(?<![\w.])({spelt or '(?!)'})(?![\w.\[:(])|(?<![\w.])([^\W\d][^\s+*/=-]*)"

    def stand_in(match: re.Match[str]) -> str:
        if (name := match[match.lastindex or 0]) not in places:
            raise ValueError(f"The fit has no coefficient {name!r:.80}. {nearest(name, labels)}")
        return f" b{places[name]} "

    def unit(place: int) -> np.ndarray:
        return 1.0 * (np.arange(len(labels) + 1) == place)

    def evaluate(node: ast.expr) -> np.ndarray:
        match node:
            case ast.Name(name):
                return unit(int(name[1:]))
            case ast.Constant(int() | float() as number):
                return number * unit(len(labels))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return evaluate(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
                return evaluate(left) + evaluate(right) * (-1 if isinstance(sign, ast.Sub) else 1)
            case ast.BinOp(left, ast.Mult() | ast.Div() as sign, right):
                a, b = evaluate(left), evaluate(right)
                if not b[:-1].any() and (b[-1] or isinstance(sign, ast.Mult)):
                    return a / b[-1] if isinstance(sign, ast.Div) else a * b[-1]
                if not a[:-1].any() and isinstance(sign, ast.Mult):
                    return a[-1] * b
        raise SyntaxError

    try:
        sides = re.split("==?", re.sub(names, stand_in, text[:_LONGEST_TEXT]))
        left, *right = (evaluate(ast.parse(side.strip(), mode="eval").body) for side in sides)
        form = left - sum(right)
        if (
            len(right) <= 1
            and len(text) <= _LONGEST_TEXT
            and form[:-1].any()
            and np.isfinite(form).all()
        ):
            return form
    except (SyntaxError, RecursionError, OverflowError):
        pass
    raise ValueError(
        f"{text!r:.200} must be linear in the coefficients, with at most one =, as in "
        '"x + 2 * `g[T.b]` = 1".'
    )
