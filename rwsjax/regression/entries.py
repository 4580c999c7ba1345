"""The rows of the tables, where they are not simply each column with each component of θ.

That is so if some components are constants, or each has its own formula, or the intercept is
hidden.
"""

from typing import NamedTuple

import numpy as np

from ..equations.base import Equation


class Entries(NamedTuple):
    labels: list[str]
    sources: list[int]
    """Each one's column among those that were named, or −1 for a constant."""
    weights: np.ndarray
    """entries × (named columns + 1) × components: each as a sum of the user's coefficients. The
    last column is the constant."""


def entries_of(
    equation: Equation, names: list[str], intercept: str, parts: list[int] | None = None
) -> Entries | None:
    """Returns the rows of the tables, or None if they are the plain ones.

    Args:
        names: those of the user's columns. The first may be the `intercept`.
        parts: if each component has its own formula, the one to which each column belongs.
    """
    if parts is None and not (equation.shows_constants or equation.hides_intercept):
        return None
    components, unit = equation.component_names, np.eye(equation.dimension)
    columns = [
        (k, name)
        for k, name in enumerate(names)
        if k or name != intercept or not equation.hides_intercept
    ]
    found = []
    for part, component in enumerate(components[: 1 if equation.hides_intercept else None]):
        suffix = f"[{component}]" * bool(
            part or (equation.responses > 1 and not equation.hides_intercept)
        )
        own = [(k, name) for k, name in columns if (parts[k] if parts else 0) == part]
        found += [
            (name + suffix, k, unit[part]) for k, name in [(-1, intercept)] * (part > 0) + own
        ]
    found += [(label, -1, weights) for label, weights in equation.constants().items()]
    weights = np.zeros((len(found), len(names) + 1, equation.dimension))
    for row, (_, column, each) in zip(weights, found, strict=True):
        row[column] = each
    return Entries([own[0] for own in found], [own[1] for own in found], weights)
