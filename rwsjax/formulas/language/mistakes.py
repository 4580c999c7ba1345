"""Errors that point into a formula's text, and the forms to write in place of those it lacks."""

import difflib
import re
from collections.abc import Iterable
from typing import Any

POWER_CURE = "^ is not a power in a formula. Write I(x ** 2) for a square."

_LONGEST_SHOWN = 200
"""Names and culprits are cut to this length, since matching them takes quadratic time."""

_CURES = {
    "bs ns cr cs rcs pspline lo": "For a smooth curve, write s({x}), with any k= or knots=.",
    "cc": "For a cyclic curve, write s({x}, period=24) with your own period.",
    "ti t2": "For a surface that includes each variable's own curve, write te({x}, {z}).",
    "center scale standardize": "A stream's mean and spread are not known ahead, so write {x} as "
    "it is, which loses no precision, or give your own constants, as in I(({x} - 40) / 10).",
    "relevel Treatment": 'To choose the reference level, write C({x}, reference="b").',
    "i fe ordered as.character": "For a coefficient at each level, write C({x}).",
    "interaction": "To cross factors, write {x}:{z}.",
    "Q": "Put an odd name inside backticks, as in `odd name`.",
    "as.numeric as.integer float int": "For a slope, write I(+{x}).",
    "min pmin": "For the smaller of two values in each row, write minimum({x}, {z}).",
    "max pmax": "For the larger of two values in each row, write maximum({x}, {z}).",
    "pow power square": "For a power, write I({x} ** 2).",
    "ln": "The natural logarithm is log({x}).",
    "ifelse where": "For a condition, write a comparison such as I({x} > 0).",
}
"""For functions of R, mgcv, patsy and formulaic, the form that works here."""


class Mistake(Exception):
    """An error in a formula. `culprit` is the part of the text that the message should point at."""

    def __init__(self, message: str, culprit: str) -> None:
        super().__init__(message)
        self.culprit = culprit[:_LONGEST_SHOWN]

    def within(self, text: str) -> ValueError:
        """Returns a ValueError that shows the formula `text` with the culprit underlined."""
        text = " ".join(text.split())[: 10 * _LONGEST_SHOWN]
        pattern = r"\s*".join(map(re.escape, self.culprit.replace(" ", "")))
        whole_word = re.search(rf"(?<!\w){pattern}(?!\w)", text)
        found = whole_word or re.search(pattern, text)
        mark = f"\n    {' ' * found.start()}{'^' * len(found.group())}" if found and pattern else ""
        return ValueError(f"{self}\n    {text}{mark}")


def nearest(name: str, known: Iterable[Any], likeness: float = 0.5) -> str:
    """Returns a sentence that suggests the `known` name closest to `name`, or lists the choices.

    A suggestion must share at least the fraction `likeness` of its letters with `name`.
    """
    names = [str(k)[:_LONGEST_SHOWN] for k in known]
    folded, wanted = {k.strip().casefold(): k for k in names}, name[:_LONGEST_SHOWN]
    if close := difflib.get_close_matches(wanted.strip().casefold(), folded, 1, likeness):
        return f"Did you mean {folded[close[0]]!r}?"
    shown = ", ".join(map(repr, names[:12])) + (", …" if names[12:] else "")
    return f"The choices are {shown}." if names else ""


def unknown_function(name: str, arguments: list[str], known: list[str]) -> Mistake:
    """Returns the error for a call of `name`, which is not among the `known` functions.

    A known name is suggested only if it has the same letters, as a slip of the fingers does. Names
    that are merely alike, such as bs and abs, mean quite different things.
    """
    short = re.sub(r"^(np|numpy|math|splines)\.", "", name)
    slips = [k for k in known if sorted(k.lower()) == sorted(short.lower())]
    cure = f"They are {', '.join(known)}. For anything else, add a column to the frame."
    cure = f"Did you mean {slips[0]!r}?" if slips else cure
    for names, form in _CURES.items():
        if short in names.split():
            cure = form.format(**{"x": "x", "z": "z"} | dict(zip("xz", arguments, strict=False)))
    return Mistake(f"{name:.80} is not a function that formulas have. {cure}", name)
