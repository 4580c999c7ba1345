"""Turns a formula's response into numbers: a measurement, a class, or one of two outcomes."""

from typing import Any

import numpy as np

from ..equations.base import Equation
from ..equations.ratings import MOST_CLASSES
from .columns import Column
from .labels import as_number, is_missing_text
from .levels import Levels

Outcomes = tuple[str, str]
"""The two values of a text response. The second is the event."""

_KNOWN = (("no", "yes"), ("n", "y"), ("false", "true"))
_FEW_CLASSES = 12
"""Text with more values is taken for a measurement that was not read as one."""
_ANSWERS = {word: float(k) for pair in _KNOWN for k, word in enumerate(pair)}


def is_binary(equation: Equation) -> bool:
    return equation.name == "binomial"


def response_of(
    column: Column, equation: Equation, outcomes: Outcomes | None
) -> tuple[np.ndarray, Outcomes | None]:
    """Returns the response as floats, and its two outcomes if it is text for `binomial`.

    `outcomes` are those of the earlier rows. If the equation names its classes, y is the index of
    the row's class, or ∞ for an unknown one.
    """
    if classes := equation.text_classes:
        codes = Levels(classes, (None,) * len(classes)).codes(column.as_labels())
        return np.where(codes < 0, np.inf, codes), None
    if equation.lacks_classes and (text := ordered_classes(column)) and isinstance(text[0], str):
        return np.where(column.missing, np.nan, column.values), None
    if (is_binary(equation) or equation.name == "cox") and (
        outcomes := outcomes or _first_outcomes(column)
    ):
        return _events(column, outcomes), outcomes
    try:
        return column.numeric().values, None
    except ValueError as error:
        labels = [column.labels[code] for code in column.present()]  # type: ignore[index]
        if len(labels) > _FEW_CLASSES:
            raise ValueError(str(error).partition(" If its values are")[0]) from None
        event = next((label for label in labels if _answer(label) == 1), labels[-1])
        raise ValueError(
            f"{str(error).partition(' Mend')[0]} If that is a typo, mend it. For two outcomes, "
            f"pass equations.binomial() or write I({column.name} == {event!r:.60}). For several "
            "classes, give their names to equations.multinomial."
        ) from None


def ordered_classes(column: Column) -> tuple[Any, ...]:
    """Returns the classes of an ordinal response, lowest first."""
    if column.ordered:
        return tuple(column.labels)  # type: ignore[arg-type]
    try:
        values = column.numeric().values
    except ValueError:
        shown = [column.labels[code] for code in column.present()[:3]]  # type: ignore[index]
        raise ValueError(
            f"{column.name} holds text, whose order is not known. Make it an ordered categorical, "
            f"or give its classes, lowest first, as in equations.ordinal({shown!r:.200})."
        ) from None
    found = np.unique(values[np.isfinite(values)])[: MOST_CLASSES + 1].tolist()
    return tuple(int(value) if value % 1 == 0 else value for value in found)


def check_classes(column: Column, y: np.ndarray, classes: tuple[Any, ...]) -> None:
    """Raises if an ordinal response has a class that its first rows lacked."""
    known = range(len(classes)) if isinstance(classes[0], str) else classes
    new = ~np.isin(y, known) & (~np.isnan(y) if column.labels is not None else np.isfinite(y))
    if new.any():
        value: Any = column[new].as_labels()
        raise ValueError(
            f"{column.name} began with the classes {list(classes)!r:.200}, and now holds "
            f"{value.labels[value.values[0]]!r:.60}. Give them all to equations.ordinal, lowest "
            "first."
        )


def _answer(label: Any) -> float | None:
    """Returns the number that a label spells, with 1 for yes and 0 for no, or else None."""
    number = as_number(label)
    return _ANSWERS.get(str(label).strip().lower()) if number is None else number


def _first_outcomes(column: Column) -> Outcomes | None:
    """Returns the outcomes that the first rows show, or None if they hold only numbers."""
    if column.labels is None:
        return None
    labels = [column.labels[code] for code in column.present()]
    texts = [label for label in labels if isinstance(label, str)]
    words = [label for label in labels if not is_missing_text(label)]
    if words and all(_answer(label) is not None for label in words):
        known = [text.strip() for text in texts if text.strip().lower() in _ANSWERS]
        return _spelt_like(known[0]) if known else None
    # "none" is often a missing value, but as often the opposite of "some".
    words += [text for text in texts if text.strip().lower() == "none"] * (len(words) < 2)
    if not words:
        return None
    if column.declared and len(words) == 1 and len(column.labels) == 2:
        words = list(column.labels)
    if len(words) == 2 and all(as_number(word) is None for word in words):
        first, second = words if column.declared else sorted(words)
        return first, second
    shown = ", ".join(f"{word!r:.40}" for word in words[:4]) + ", …" * bool(words[4:])
    if len(words) == 1:
        raise ValueError(
            f"The first rows of {column.name} hold only {shown}, so it is not known which outcome "
            f"is the event. Name it, as in I({column.name} == {shown})."
        )
    odd = next(word for word in words if _answer(word) is None)
    raise ValueError(
        f"{column.name} must be numbers or two outcomes, but holds {odd!r:.60} among {shown}. If "
        f"that is a typo, mend it. Otherwise name the event, as in I({column.name} == "
        f"{words[-1]!r:.60}), or give the names of the classes to equations.multinomial."
    )


def _spelt_like(word: str) -> Outcomes:
    """Returns the known pair to which `word` belongs, in the same case."""
    no, yes = next(pair for pair in _KNOWN if word.lower() in pair)
    case = str.upper if word.isupper() else str.title if word.istitle() else str.lower
    return case(no), case(yes)


def are_known(outcomes: Outcomes | None) -> bool:
    """Tells whether a response is numbers or a pair such as no and yes, all of which may be
    mixed."""
    return outcomes is None or tuple(word.lower() for word in outcomes) in _KNOWN


def _events(column: Column, outcomes: Outcomes) -> np.ndarray:
    """Returns 1 for the event, 0 for the other outcome and NaN where missing."""
    known = are_known(outcomes)
    if known and column.labels is None:
        return column.numeric().values
    column = column.as_labels()
    assert column.labels is not None
    table = np.full(len(column.labels) + 1, np.nan)
    for code in column.present():
        label = column.labels[code]
        value = _answer(label) if known else outcomes.index(label) if label in outcomes else None
        if value is None and not is_missing_text(label):
            raise ValueError(
                f"{column.name} began with the outcomes {outcomes[0]!r:.60} and "
                f"{outcomes[1]!r:.60}, but now holds {label!r:.60}. If that is a typo, mend it. "
                f"Otherwise name the event, as in I({column.name} == {outcomes[1]!r:.60})."
            )
        table[code] = np.nan if value is None else value
    return table[column.values]


def join_outcomes(ours: Outcomes | None, theirs: Outcomes | None) -> Outcomes | None:
    """Returns the outcomes of two parts of a stream together, which must mean the same event."""
    if ours != theirs and not (are_known(ours) and are_known(theirs)):
        first, second = (f"the event {o[1]!r:.60}" if o else "numbers" for o in (ours, theirs))
        raise ValueError(
            f"The response had {first} in some rows, and {second} in others. Give it one type and "
            "one order of levels in every part, or name the event, as in I(y == 'yes')."
        )
    return ours or theirs
