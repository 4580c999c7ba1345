"""Writes names, texts, numbers, sums and cases. The user's text enters SQL only through here.

Whatever these functions return can stand beside any operator with no further brackets.
"""

import math
from collections.abc import Iterable, Sequence

INFINITY = "9e999"

_WIDEST = 32
"""A longer chain of operators is cut into brackets, since databases limit an expression's depth."""


def cannot(what: str, cure: str = "") -> ValueError:
    """Returns the error for a part of a model that SQL cannot say."""
    return ValueError(f"to_sql cannot write {what}. {cure}".strip())


def _quoted(words: str, mark: str) -> str:
    if "\0" in words:
        raise cannot(f"{words!r:.60}, which holds a zero character")
    return mark + words.replace(mark, 2 * mark) + mark


def name(column: str) -> str:
    if not column:
        raise cannot("a column that has no name")
    return _quoted(column, '"')


def text(words: str) -> str:
    return _quoted(words, "'")


def number(value: float) -> str:
    """Returns a double. With no exponent, it would be an integer or a decimal."""
    if math.isnan(value):
        return "NULL"
    digits = INFINITY if math.isinf(value) else repr(abs(float(value)))
    digits += "e0" * ("e" not in digits)
    return f"(-{digits})" if value < 0 else digits


def without_nan(value: str) -> str:
    """Returns a number with NULL for NaN. DuckDB has a NaN that equals itself; SQLite has none."""
    return f"NULLIF({value}, {INFINITY} - {INFINITY})"


def chain(operator: str, parts: Sequence[str]) -> str:
    """Joins one or more parts by an associative operator."""
    if len(parts) > _WIDEST:
        firsts = range(0, len(parts), _WIDEST)
        return chain(operator, [chain(operator, parts[k : k + _WIDEST]) for k in firsts])
    return parts[0] if len(parts) == 1 else f"({f' {operator} '.join(parts)})"


def case(branches: Iterable[tuple[str, str]], otherwise: str = "", *, of: str = "") -> str:
    """Returns the value of the first branch whose condition holds, or whose key equals `of`."""
    whens = [f"WHEN {when} THEN {then}" for when, then in branches]
    if not whens:
        return otherwise or "NULL"
    return " ".join(filter(None, ["CASE", of, *whens, otherwise and f"ELSE {otherwise}", "END"]))
