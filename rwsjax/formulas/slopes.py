"""The columns of a term of correlated slopes.

A row's working z is 1, and then for each variable its encoded number, or an indicator for each of
its levels. The user's z has numbers in their own units, and treatment contrasts.
"""

from typing import Any

import numpy as np

from ..regression.slopes import MOST_SLOPES
from .ranges import Scale
from .structure import Structure


def places_in_z(structure: Structure) -> dict[int, slice]:
    """Returns each variable's columns of the working z."""
    variables = structure.specification.correlated.variables  # type: ignore[union-attr]
    ends = np.cumsum([1, *map(structure.room, variables)]).tolist()
    return dict(zip(variables, map(slice, ends, ends[1:]), strict=False))


def user_columns(structure: Structure) -> dict[str, np.ndarray]:
    """Returns each of the user's columns of z by its label, as a sum of the working ones."""
    term: Any = structure.specification.correlated
    places, groups = places_in_z(structure), term.groups.text
    unit = np.eye(max(own.stop for own in places.values()))
    found, reduced = ({f"re({groups})": unit[0]} if term.intercept else {}), term.intercept
    for v, own in places.items():
        coding, variable = structure.coding(v), structure.specification.variables[v]
        if isinstance(coding, Scale):
            columns = {variable.label: coding.origin * unit[0] + coding.unit * unit[own.start]}
        else:
            left_out = coding.reference(variable.reference) if reduced else None
            codes = (code for code in coding.order if code != left_out)
            columns = {
                f"{variable.label}[{'T.' * reduced}{coding.shown[c]}]": unit[own][c] for c in codes
            }
            reduced = True
        found |= {f"re({groups}, by={label})": column for label, column in columns.items()}
    if len(found) > MOST_SLOPES:
        raise ValueError(
            f"{term.label} has {len(found)} effects for each group, and may have {MOST_SLOPES}. "
            f"For independent effects of a factor's levels, write re({groups}:factor)."
        )
    return found


def slope_fields(structure: Structure) -> dict[str, Any]:
    """Returns the fields that the layout `Slopes` adds."""
    axes = tuple(structure.shape.axes[v] for v in places_in_z(structure))
    return {"slope_axes": axes, "to_user_z": np.array(list(user_columns(structure).values()))}
