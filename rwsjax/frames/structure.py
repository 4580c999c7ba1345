"""The design that a formula has, once it is known which of its variables are factors.

The working design has a block for each *component*: a term's numbers, times any subset of its
factors. That spans the same space as the user's design, whose columns and labels are formulaic's.
"""

import functools
import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..models.terms.blocks import Axis, Block, Columns, Lattices
from .codebook import MOST_GROUPS, Codebook
from .levels import Levels, too_many
from .parsing import MAX_COEFFICIENTS, Specification, Term
from .ranges import Knots, Range, Scale, power_of_two, room_for

_LEAST_ROOM = 4
_WIDE = 640
"""Up to this many columns, a factor has room for a power of two of levels, so that few shapes
compile. Beyond it the solves cost more than compiling, and the room is cut finer."""

_FINER = 8
"""Into so many steps for each power of two."""

_GROUP_NUMBERS, _LEAST_GROUPS = 2**25, 16
"""The groups of clusters have at most so many numbers in their matrices, and so fewer groups."""

Component = frozenset[int]


class Piece(NamedTuple):
    """Some of a term's columns in the user's design: all products of these variables' columns."""

    term: int
    variables: tuple[int, ...]
    reduced: Component
    """The factors that lack their reference level."""


@dataclass(frozen=True)
class Shape:
    """What depends only on which variables are factors."""

    specification: Specification
    factors: frozenset[int]

    @cached_property
    def terms(self) -> list[Term]:
        """With those that smooths imply: the intercept, and the factor that they vary by."""
        given = self.specification.terms
        plain = [term for term in given if not term.penalised]
        for term in given:
            by = self.carrier(term)
            spanned = {part for other in plain for part in self._components(other)}
            if by is not None and by <= self.factors and by not in spanned:
                labels = [self.specification.variables[v].label for v in by] or ["Intercept"]
                plain.insert(len(plain) if by else 0, Term(labels[0], tuple(by)))
        return plain + [term for term in given if term.penalised]

    def carrier(self, term: Term) -> Component | None:
        """The component that holds a smooth's constants."""
        uses = {v: self.specification.variables[v].use for v in term.variables}
        if "smooth" not in uses.values():
            return None
        return frozenset(v for v, use in uses.items() if use != "smooth")

    def _components(self, term: Term) -> list[Component]:
        choices = [((v,), ()) if v in self.factors else ((v,),) for v in term.variables]
        return [frozenset(sum(chosen, ())) for chosen in itertools.product(*choices)]

    @cached_property
    def components(self) -> list[Component]:
        """Of the plain terms. Each comes after those that it contains."""
        found = (c for term in self.terms if not term.penalised for c in self._components(term))
        return sorted(dict.fromkeys(found), key=len)

    @cached_property
    def slopes(self) -> list[Component]:
        """The columns of z."""
        return [c for c in self.components if c and not c & self.factors]

    def can_centre(self, variable: int) -> bool:
        """Whether moving a number's origin leaves the model as it is."""
        multiplies = any(variable in term.variables for term in self.terms if term.penalised)
        own = (c - {variable} for c in self.components if variable in c)
        return not multiplies and all(lower in self.components for lower in own)

    @cached_property
    def pieces(self) -> list[Piece]:
        """A term takes the components that no earlier one has. Two that differ by one factor
        join, and that factor then keeps all its levels."""
        pieces, taken = [], set()
        for index, term in enumerate(self.terms):
            new = [] if term.penalised else [c for c in self._components(term) if c not in taken]
            taken.update(new)
            for whole, reduced in _joined([(c, c & self.factors) for c in new]):
                pieces.append(Piece(index, tuple(v for v in term.variables if v in whole), reduced))
        return pieces

    @cached_property
    def blocks(self) -> list[tuple[tuple[int, ...], Term | None]]:
        """Each block's variables, and its term if it is penalised."""
        plain = [(tuple(sorted(c)), None) for c in self.components if c & self.factors]
        return [*plain, *((term.variables, term) for term in self.terms if term.penalised)]

    @cached_property
    def axes(self) -> list[int]:
        """The variables in x."""
        return sorted({v for variables, _ in self.blocks for v in variables})


def _joined(parts: list[tuple[Component, Component]]) -> list[tuple[Component, Component]]:
    done: list[tuple[Component, Component]] = []
    for whole, reduced in sorted(parts, key=lambda part: len(part[0])):
        lower = {(whole - {v}, reduced - {v}): v for v in reduced}
        if (match := next((part for part in done if part in lower), None)) is None:
            done.append((whole, reduced))
        else:
            done.remove(match)
            done = _joined([*done, (whole, reduced - {lower[match]})])
    return done


shape_of = functools.lru_cache(256)(Shape)


@dataclass(frozen=True)
class Structure:
    """A shape, with its levels and ranges as they stand."""

    specification: Specification
    book: Codebook

    @cached_property
    def shape(self) -> Shape:
        factors = (v for v, coding in enumerate(self.book.codings) if isinstance(coding, Levels))
        return shape_of(self.specification, frozenset(factors))

    def coding(self, variable: int) -> Any:
        return self.book.codings[variable]

    def _axis(self, v: int, steps: int) -> Axis:
        """With `steps` of room for each power of two of levels."""
        variable, coding = self.specification.variables[v], self.coding(v)
        if isinstance(coding, Scale):
            return Axis("number", 1)
        if isinstance(coding, Range):
            return Axis("cycle" if variable.period else "curve", room_for(variable))
        grain = max(power_of_two(len(coding)) / steps, 1 if steps > 1 else _LEAST_ROOM)
        room = int(math.ceil(len(coding) / grain) * grain)
        return Axis("random" if variable.use == "random" else "factor", room)

    @cached_property
    def layout(self) -> Columns:
        shape = self.shape
        blocks = tuple(
            Block(
                axes=tuple(map(shape.axes.index, variables)),
                label=term.label if term else "",
                centred=term is not None and shape.carrier(term) in shape.components,
            )
            for variables, term in shape.blocks
        )
        roomy, tight = (
            Columns(1 + len(shape.slopes), tuple(self._axis(v, steps) for v in shape.axes), blocks)
            for steps in (1, _FINER)
        )
        return roomy if roomy.count <= _WIDE else tight

    def check_size(self, components: int) -> None:
        """Refuses too many coefficients, before any array is made for them."""
        variables = self.specification.variables
        levels = {v: len(self.coding(v)) for v in self.shape.factors}
        sizes = {
            piece.variables: math.prod(
                levels.get(v, 1) - (v in piece.reduced) for v in piece.variables
            )
            for piece in self.shape.pieces
        }
        count = sum(sizes.values())
        for term in self.shape.terms:
            if term.penalised:
                each = (levels.get(v) or variables[v].k or 1 for v in term.variables)
                count += (size := math.prod(each))
                sizes[term.variables] = size
        # Spare room and a factor's own overlap can add columns, but not without bound.
        if max(count, self.layout.count / 2) * components <= MAX_COEFFICIENTS:
            return
        largest = max(sizes, key=lambda own: sizes[own])
        if factors := [v for v in largest if v in levels]:
            worst = max(factors, key=lambda v: levels[v])
            raise too_many(variables[worst].expression.text, levels[worst])
        raise ValueError(
            f"This formula has over {MAX_COEFFICIENTS:,} coefficients, most of all for "
            f"{', '.join(variables[v].label for v in largest)}. "
            "Ask for a smaller k, or fewer terms."
        )

    def groups(self, dimension: int) -> int:
        """For how many groups of clusters there is room."""
        most = _GROUP_NUMBERS // (self.layout.count * dimension) ** 2
        return min(max(1 << most.bit_length() >> 1, _LEAST_GROUPS), MOST_GROUPS)

    def knots(self, v: int) -> Knots:
        return self.coding(v).knots(self.specification.variables[v])

    @cached_property
    def lattices(self) -> Lattices:
        rows = []
        for v in self.shape.axes:
            coding = self.coding(v)
            if isinstance(coding, Range):
                (start, spacing, pieces), unit = self.knots(v), coding.unit
                rows.append(((start - coding.origin) / unit, spacing / unit, pieces, unit))
            else:
                rows.append((0, 1, len(coding) if isinstance(coding, Levels) else 1, 1))
        return Lattices(*np.array(rows, float).reshape(-1, 4).T)

    @cached_property
    def working(self) -> list[tuple[tuple[int, ...], slice, Block | None]]:
        """The variables and the columns of the intercept, of each slope, and of each block."""
        dense = [frozenset(), *self.shape.slopes]
        found: list[Any] = [(tuple(sorted(c)), slice(k, k + 1), None) for k, c in enumerate(dense)]
        blocks = zip(self.shape.blocks, self.layout.places, self.layout.blocks, strict=True)
        return found + [(variables, own, block) for (variables, _), own, block in blocks]

    def room(self, v: int) -> int:
        axes = self.shape.axes
        return self.layout.axes[axes.index(v)].room if v in axes else 1
