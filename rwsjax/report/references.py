"""Notices a factor whose reference level is rare."""

import numpy as np

from ..inference.reading import Reading

_RARE = 0.2
"""A reference is rare if it has under this share of the weight of the median other level. A typical
error is then over 1.7 times what it would be against such a level."""


def rare_references(reading: Reading) -> list[str]:
    """Returns a line for each factor whose errors would all be narrower with another reference.

    With two levels there is one contrast, whose error is the same either way.
    """
    structure = reading.model.encoder and reading.model.encoder.structure
    if not structure or reading.is_empty:
        return []
    shape, lines = structure.shape, []
    reduced = {v for piece in shape.pieces for v in piece.reduced}
    for v in sorted(reduced.intersection(structure.specification.predictors)):
        variable, levels = structure.specification.variables[v], structure.coding(v)
        own = next(own for held, own, _ in structure.working if shape.factors & set(held) == {v})
        weights = reading.sums.presence[own][: len(levels)]
        reference = levels.reference(variable.reference)
        if len(levels) > 2 and weights[reference] < _RARE * np.median(
            np.delete(weights, reference)
        ):
            lines.append(
                f"{variable.label} has the rare reference level {levels.shown[reference]!r:.60} "
                f"({100 * weights[reference] / weights.sum():.2g}% of the data), which widens all "
                f"its errors. Its commonest is {levels.shown[weights.argmax()]!r:.60}: give that "
                "as C(..., reference=...)."
            )
    return lines
