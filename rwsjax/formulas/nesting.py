"""Whether one formula holds another, as their terms show."""

from collections.abc import Iterator

from .structure import Shape

_NUMBER, _RANDOM, _SMOOTH, _FACTOR = range(4)

_HOLDS = {
    _NUMBER: {_NUMBER},
    _RANDOM: {_RANDOM},
    _SMOOTH: {_NUMBER, _SMOOTH},
    _FACTOR: {_NUMBER, _RANDOM, _SMOOTH, _FACTOR},
}
"""The uses of a variable that each use can stand in for."""

_Use = tuple[int, str, frozenset[str]]
"""How a variable is used, its text, and the columns that it reads."""


def _uses(shape: Shape, reported: int) -> Iterator[tuple[str, list[_Use]]]:
    """Yields the label of each term, and the uses of its variables. A lone formula serves each of
    θ's `reported` components."""

    def use_of(v: int, copy: int = 0) -> _Use:
        variable = shape.specification.variables[v]
        plain = _FACTOR if v in shape.factors else _NUMBER
        use = {"random": _RANDOM, "smooth": _SMOOTH}.get(variable.use, plain)
        part = variable.part + copy
        names = frozenset(f"{part} {name}" for name in variable.expression.columns)
        return use, f"{part} {variable.expression.text}", names

    for copy in range(1 if shape.specification.components else reported):
        for term in shape.terms:
            yield term.label, [use_of(v, copy) for v in term.variables]
    if own := shape.specification.correlated:
        groups = _RANDOM, f"0 {own.groups.text}", frozenset(f"0 {k}" for k in own.groups.columns)
        yield from [(own.label, [groups])] * own.intercept
        yield from ((own.label, [use_of(v), groups]) for v in own.variables)


def _stands_in(large: _Use, small: _Use) -> bool:
    """Tells whether a variable gives all that another does. A smooth or a factor of a column also
    gives any function of it."""
    plain = large[0] != _NUMBER and large[2] == {large[1]}
    return small[0] in _HOLDS[large[0]] and (
        large[1] == small[1] or (plain and large[2] == small[2])
    )


def _holds(large: list[_Use], small: list[_Use]) -> bool:
    """Tells whether a term holds another: it has all that one's variables, and its others are
    factors or smooths, which hold a constant."""
    needed = all(any(_stands_in(a, b) for a in large) for b in small)
    others = (a for a in large if not any(_stands_in(a, b) for b in small))
    return needed and all(use in (_SMOOTH, _FACTOR) for use, *_ in others)


def term_not_held(small: Shape, large: Shape, reported: int) -> str:
    """Returns the label of a term of `small` that no term of `large` holds, or "" if none."""
    terms = [uses for _, uses in _uses(large, reported)]
    lacking = (
        label for label, own in _uses(small, reported) if not any(_holds(t, own) for t in terms)
    )
    return next(lacking, "")
