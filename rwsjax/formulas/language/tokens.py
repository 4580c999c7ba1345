"""Cuts a formula's text into names, signs and whole calls."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from .mistakes import Mistake
from .syntax import LETTER, STRING

_TOKEN = re.compile(
    rf"(?P<space>\s+)|`(?P<quoted>[^`]*)`|(?P<text>{STRING})|(?P<word>{LETTER}+)"
    r"|%in%|\*\s*\*|\|\||//|.",
    re.S,
)

_INSIDE = re.compile(rf"""{STRING}|`[^`]*`|[][(){{}}"'`]""", re.S)

NUMBER = re.compile(r"[\d.]+", re.ASCII)


class Token(NamedTuple):
    kind: str
    """"quoted", "word", "call", "text", or else the sign itself."""
    text: str
    start: int = 0


def tokens_of(text: str) -> Iterator[Token]:
    """Cuts `text` into names, signs and whole calls. {x + 1} is a call too."""
    place = 0
    while match := _TOKEN.match(text, place):
        start, place = match.span()
        kind = match.lastgroup or "".join(match[0].split())
        named = kind == "word" and not NUMBER.fullmatch(match[0])
        if kind == "{":
            place = _end_of_brackets(text, start)
            yield Token("call", text[start + 1 : place - 1], start)
        elif named and (opening := re.compile(r"\s*\(|\[").match(text, place)):
            place = _end_of_brackets(text, opening.end() - 1)
            yield Token("call", text[start:place], start)
        elif kind in ("`", "'", '"'):
            raise Mistake(f"This formula cannot be read: a {kind} is never closed.", kind)
        elif kind != "space":
            yield Token(kind, match["quoted"] if kind == "quoted" else match[0], start)


def _end_of_brackets(text: str, start: int) -> int:
    """Returns the place just after the bracket that closes the one at `start`."""
    depth = 0
    for match in _INSIDE.finditer(text, start):
        if match[0] in ("`", "'", '"'):
            raise Mistake(f"This formula cannot be read: a {match[0]} is never closed.", match[0])
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if not depth:
            return match.end()
    raise Mistake(f"This formula cannot be read: a {text[start]} is never closed.", text[start:])
