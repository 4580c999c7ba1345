"""What a reader of a formula's fit should be told, from what its codebook has seen so far."""

from .language.mistakes import nearest
from .levels import Levels
from .ranges import Range
from .structure import Structure


def remarks(structure: Structure) -> list[str]:
    """Returns a warning for each part of the formula that the rows have left with no effect."""
    variables, codings = structure.specification.variables, structure.book.codings
    found = [
        f"{name} is compared with {text!r:.60}, which none of its rows so far has held."
        for name, text in structure.book.unmatched
    ]
    shape = structure.shape
    reduced = {v for piece in shape.pieces for v in piece.reduced}
    for v, (variable, levels) in enumerate(zip(variables, codings, strict=True)):
        if isinstance(levels, Range) and levels.low == levels.high and not variable.period:
            found.append(f"{variable.label} is constant so far, so its smooth is not determined.")
        if not isinstance(levels, Levels):
            continue
        if len(levels) == 1 and (v in reduced or variable.use == "random"):
            found.append(
                f"{variable.label} is {levels.shown[0]:.60} in every row so far. It is constant, "
                "so it has no effect to estimate."
            )
        if variable.reference is not None and levels.code(variable.reference) < 0:
            found.append(
                f"{variable.label} has no level {variable.reference!r} so far, so its first level "
                f"is the reference. {nearest(str(variable.reference), levels.shown)}"
            )
    return found
