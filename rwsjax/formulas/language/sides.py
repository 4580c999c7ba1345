"""Cuts a formula at its ~, and takes out what fixest and linearmodels write apart from the terms:

y ~ x | a + b | d ~ z        y ~ x + fe(a) + fe(b) + [d ~ z]
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .mistakes import Mistake
from .tokens import Token, tokens_of

_SHAPE = "A formula has a response, one ~, and then terms: y ~ a + b."

INSTRUMENTS = (
    "For fixed effects, name columns after the |, as in y ~ x | firm + year. For instruments, "
    "write y ~ x + [d ~ z], where z is the instrument of d."
)


class Sides(NamedTuple):
    response: list[Token]
    terms: list[Token]
    effects: list[Token]
    """The fixed effects after a |."""
    endogenous: list[Token]
    instruments: list[Token]


def _depths(tokens: list[Token]) -> Iterator[int]:
    """Yields the number of brackets about each token. A bracket is outside itself."""
    depth = 0
    for token in tokens:
        depth -= token.kind in (")", "]")
        yield depth
        depth += token.kind in ("(", "[")


def _split(tokens: list[Token], sign: str) -> list[list[Token]]:
    """Cuts the tokens at each `sign` that is outside all brackets."""
    parts: list[list[Token]] = [[]]
    for token, depth in zip(tokens, _depths(tokens), strict=True):
        if token.kind == sign and depth <= 0:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def sides_of(text: str) -> Sides:
    tokens = list(tokens_of(text))
    tilde = next((k for k, token in enumerate(tokens) if token.kind == "~"), 0)
    if not tilde:
        raise Mistake(_SHAPE, "~")
    terms, *later = _split(tokens[tilde + 1 :], "|")
    stage = later.pop() if later and _split(later[-1], "~")[1:] else None
    if later[1:] or [] in later:
        raise Mistake(INSTRUMENTS, "|")
    terms, bracket = _without_the_bracket(terms)
    effects = [t._replace(kind=":") if t.kind == "^" else t for part in later for t in part]
    if (stage and bracket) or any(token.kind == "~" for token in terms + effects):
        cure = " Instruments go in one bracket, as in y ~ x + [d + e ~ z + w]."
        raise Mistake(_SHAPE + cure, "~")
    both = _split(stage or bracket, "~") if stage or bracket else [[], []]
    if len(both) != 2 or ((stage or bracket) and [] in both):
        raise Mistake("Write the endogenous terms, one ~, and then their instruments.", "~")
    return Sides(tokens[:tilde], terms, effects, *both)


def _without_the_bracket(tokens: list[Token]) -> tuple[list[Token], list[Token]]:
    """Returns the terms without a [d ~ z] that is added to them, and what is inside that."""
    parts = _split(tokens, "+")
    for k, part in enumerate(parts):
        if part and part[0].kind == "[":
            end = next((j for j, depth in enumerate(_depths(part)) if j and not depth), 0)
            if _split(part[1:end], "~")[1:] and all(t.kind == "-" for t in part[end + 1 : end + 2]):
                parts[k] = part[end + 1 :]
                rest = [t for own in parts if own for t in [Token("+", "+"), *own]]
                return rest, part[1:end]
    return tokens, []


def joined(texts: Sequence[str], components: list[str]) -> str:
    """Returns a formula for each component of θ as one text, such as "y ~ x; log sd ~ g"."""
    if len(texts) != len(components):
        raise ValueError(
            f"This equation takes one formula, or one for each of its {len(components)} "
            f"parameter(s); got {len(texts)}."
        )
    if not all(text.lstrip().startswith("~") for text in texts[1:]):
        raise ValueError('Each formula after the first has no response, as in ["y ~ x", "~ g"].')
    later = (
        f"`{name}` {text.strip()}" for name, text in zip(components[1:], texts[1:], strict=True)
    )
    return "; ".join([texts[0], *later])


def parted(text: str) -> list[str]:
    """Undoes `joined`. Each later formula has its component's name for a response."""
    tokens = list(tokens_of(text))
    kinds = [token.kind for token in tokens]
    cuts = [t.start for k, t in enumerate(tokens) if kinds[k : k + 3] == [";", "quoted", "~"]]
    return [text[first + 1 : end] for first, end in zip([-1, *cuts], [*cuts, None], strict=True)]
