"""Lays out a formula's design matrix, once it is known which variables are factors.

There are two designs, which span the same space. The *user's design* has formulaic's columns and
labels, with treatment contrasts. The *working design*, in which the model is fitted, has a column
for every level. It is built from *components*: a component is the product of a term's numeric
variables and any subset of its factors. For example, x:g has the components {x} and {x, g}.
"""

import functools
import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..regression.columns import Axis, Block, Columns, Focus, Kind
from ..regression.nonzeros import Lattice
from .codebook import Codebook
from .hashes import LEAST_GROUPS, MOST_GROUPS
from .keys import MAX_LEVELS, Keys
from .knots import Knots
from .language.parsing import MAX_COEFFICIENTS, Specification, Term
from .levels import Levels, not_large, too_many
from .ranges import Range, Scale, power_of_two

_WIDE = 640
"""The widest design in which each factor's room is rounded up to a power of two of levels.

Spare room means that most new levels leave the sums as they are. In a wider design it makes the
solves too slow, so less is left spare.
"""

_FINER = 8
"""In a wide design, a factor's room grows in steps of its next power of two over `_FINER`."""

_MOST_GROUP_NUMBERS = 2**25
"""The most numbers that the matrices of all the groups of clusters should hold together."""

_MOST_CROSSINGS = 100_000
"""The limit on Σ n·2ᵏ over the terms, each of n variables of which k are factors. That bounds the
work of listing the components. A model past it has far too many coefficients anyway."""

_FEW_LEVELS = 10
"""A factor with fewer levels is not blamed for the size of a model."""

MOST_BORDER = 2**27
"""The most that a large term's levels times the design's columns may be."""


Component = frozenset[int]


class Piece(NamedTuple):
    """Some of a term's columns in the user's design: all products of its variables' columns."""

    term: int
    variables: tuple[int, ...]
    reduced: Component
    """The factors that have no column for their reference level in this piece."""


@dataclass(frozen=True)
class Shape:
    """The part of the design that depends on which variables are factors, not on their levels."""

    specification: Specification
    factors: frozenset[int]
    absorbed: tuple[int, ...] = ()
    """The variables of the large terms, each of which has a column of x and no block."""

    @property
    def large(self) -> int | None:
        return next(iter(self.absorbed), None)

    @cached_property
    def large_terms(self) -> list[Term]:
        return [term for v in self.absorbed for term in self.terms if v in term.variables]

    @property
    def large_term(self) -> Term | None:
        return next(iter(self.large_terms), None)

    @cached_property
    def fixed_terms(self) -> list[Term]:
        """The terms of fixed effects. The first holds the intercept."""
        found = filter(self.specification.is_fixed, self.specification.terms)
        return sorted(found, key=lambda term: term.variables != (self.large,))

    @cached_property
    def terms(self) -> list[Term]:
        """The formula's terms, plain ones first, with any that the smooths imply.

        s(x) and fe(g) imply the intercept, and s(x, by=g) implies g if it is a factor.
        """
        given = self.specification.terms
        plain = [term for term in given if not term.penalised]
        if self.fixed_terms and all(term.variables for term in plain):
            plain.insert(0, Term("Intercept", ()))
        work = {t: len(t.variables) << len(self.factors.intersection(t.variables)) for t in plain}
        if sum(work.values()) > _MOST_CROSSINGS:
            raise _too_large(max(work, key=lambda term: work[term]).label)
        spanned = {part for term in plain for part in self._components(term)}
        for term in given:
            by = self.carrier(term)
            if by is not None and by <= self.factors and by not in spanned:
                labels = [self.specification.variables[v].label for v in by] or ["Intercept"]
                plain.insert(len(plain) if by else 0, Term(labels[0], tuple(by)))
                spanned |= {by, frozenset()}
        plain.sort(key=lambda term: term.role == "instrument")
        return plain + [term for term in given if term.penalised]

    @cached_property
    def shown(self) -> list[Term]:
        """The terms that can be read one at a time: all but the intercept and the instruments."""
        return [term for term in self.terms if term.variables and term.role != "instrument"]

    def carrier(self, term: Term) -> Component | None:
        """Returns the component that would hold a smooth's constant, or None for other terms.

        It is the intercept (the empty set) for s(x), and {g} for s(x, by=g).
        """
        uses = {v: self.specification.variables[v].use for v in term.variables}
        if "smooth" not in uses.values():
            return None
        return frozenset(v for v, use in uses.items() if use != "smooth")

    def _components(self, term: Term) -> list[Component]:
        """Returns the term's numeric variables combined with each subset of its factors."""
        numbers = frozenset(term.variables) - self.factors
        choices = [((v,), ()) for v in term.variables if v in self.factors]
        return [numbers.union(*chosen) for chosen in itertools.product(*choices)]

    @cached_property
    def components(self) -> list[Component]:
        """The distinct components of the plain terms, each after those that it contains."""
        found = (c for term in self.terms if not term.penalised for c in self._components(term))
        return sorted(dict.fromkeys(c for c in found if c.isdisjoint(self.absorbed)), key=len)

    @cached_property
    def slopes(self) -> list[Component]:
        """The components made only of numeric variables. Each is one column of z."""
        return [c for c in self.components if c and not self._has_a_block(c)]

    def _has_a_block(self, component: Component) -> bool:
        """Whitening mixes the columns of z, so only θ's first component may have any."""
        return bool(component & self.factors or self.specification.part_of(component))

    def can_centre(self, variable: int) -> bool:
        """Tells whether subtracting a constant from a numeric variable leaves the model unchanged.

        It does if each component with the variable also occurs without it, and the variable
        multiplies no smooth or random effect.
        """
        return variable not in self._tied_to_zero

    @cached_property
    def _tied_to_zero(self) -> set[int]:
        """Returns the variables whose origin matters to the model: those of penalised terms, and
        any number in a term whose margin without that number is not in the formula."""
        found = {v for term in self.terms if term.penalised for v in term.variables}
        components, sizes = set(self.components), set(map(len, self.components))
        for c in components:
            own = c - self.factors - found
            found |= {v for v in own if len(c) - 1 not in sizes or c - {v} not in components}
        return found

    @cached_property
    def pieces(self) -> list[Piece]:
        """The pieces of the user's design, in the order of their columns.

        Each plain term takes those of its components that no earlier term has taken, which keeps
        the design of full rank. `_combine_pieces` then combines them. Fixed effects have no
        pieces, and nor has the intercept beside them.
        """
        pieces, taken = [], set()
        for index, term in enumerate(self.terms):
            new = [] if term.penalised else [c for c in self._components(term) if c not in taken]
            taken.update(new)
            if self.fixed_terms and (term in self.fixed_terms or not term.variables):
                continue
            for whole, reduced in _combine_pieces([(c, c & self.factors) for c in new]):
                pieces.append(Piece(index, tuple(v for v in term.variables if v in whole), reduced))
        return pieces

    @cached_property
    def blocks(self) -> list[tuple[tuple[int, ...], Term | None]]:
        """The variables of each block of the working design, with its term if that is penalised.

        There is a block for each component with a factor, and then one for each penalised term.
        """
        plain = [(tuple(sorted(c)), None) for c in self.components if self._has_a_block(c)]
        penalised = (term for term in self.terms if term.penalised and term != self.large_term)
        return [*plain, *((term.variables, term) for term in penalised)]

    @cached_property
    def axes(self) -> dict[int, int]:
        """The variables of the blocks, the large terms and correlated slopes, each with its column
        of x."""
        found = {v for variables, _ in self.blocks for v in variables}
        slopes = own.variables if (own := self.specification.correlated) else ()
        return {v: column for column, v in enumerate(sorted(found.union(self.absorbed, slopes)))}


def _too_large(term: str) -> ValueError:
    return ValueError(
        f"This formula has over {MAX_COEFFICIENTS:,} coefficients, most of all for {term:.200}. "
        "Ask for a smaller k, fewer terms, or interactions of a lower order."
    )


def _check_levels(counts: dict[str, int], columns: int) -> None:
    """Raises if the large terms have too many levels for a design with this many columns."""
    for term, levels in counts.items():
        if levels > MAX_LEVELS:
            raise ValueError(
                f"{term} has {levels:,} levels, and may have {MAX_LEVELS:,}. Pool its rare levels."
            )
    if (levels := sum(counts.values())) * columns > MOST_BORDER and columns <= 2 * MAX_COEFFICIENTS:
        raise ValueError(
            f"{' + '.join(counts)} has {levels:,} levels, and keeps a sum for each of them with "
            f"each of the model's {columns:,} other columns. Their product may be at most "
            f"{MOST_BORDER:,}. Use fewer other terms, or pool the rare levels."
        )


def _combine_pieces(parts: list[tuple[Component, Component]]) -> list[tuple[Component, Component]]:
    """Combines (variables, reduced factors) pairs that differ only by one reduced factor.

    In the combined pair, that factor keeps all its levels. For example, the intercept and g without
    its reference level become g with every level.
    """
    done: list[tuple[Component, Component]] = []
    for whole, reduced in sorted(parts, key=lambda part: len(part[0])):
        lower = {(whole - {v}, reduced - {v}): v for v in reduced}
        if (match := next((part for part in done if part in lower), None)) is None:
            done.append((whole, reduced))
        else:
            done.remove(match)
            done = _combine_pieces([*done, (whole, reduced - {lower[match]})])
    return done


shape_of = functools.lru_cache(256)(Shape)


@dataclass(frozen=True)
class Structure:
    """A formula's design, given the levels and ranges that are now in the codebook."""

    specification: Specification
    book: Codebook

    @cached_property
    def shape(self) -> Shape:
        factors = (
            v for v, coding in enumerate(self.book.codings) if isinstance(coding, Levels | Keys)
        )
        return shape_of(self.specification, frozenset(factors), self.book.absorbed)

    def coding(self, variable: int) -> Any:
        return self.book.codings[variable]

    def _axis(self, v: int, steps: int) -> Axis:
        """Returns the kind of variable `v` and the number of columns that are reserved for it.

        For a factor, the number of levels is rounded up to a multiple of P / `steps`, where P is
        the next power of two. With `steps` = 1, it is at least the codebook's `room`.
        """
        variable, coding = self.specification.variables[v], self.coding(v)
        if isinstance(coding, Scale):
            return Axis("number", 1)
        if isinstance(coding, Range):
            kind: Kind = "cycle" if variable.period else "curve"
            return Axis(kind, coding.room(variable), coding.functions(variable))
        grain = max(power_of_two(len(coding)) / steps, 1 if steps > 1 else self.book.room)
        room = int(math.ceil(len(coding) / grain) * grain)
        return Axis(
            "random" if variable.use == "random" else "factor",
            1 if v in self.shape.absorbed else room,
        )

    @cached_property
    def layout(self) -> Columns:
        """The columns of the working design, with spare ones for future levels and knots."""
        shape, components = self.shape, set(self.shape.components)
        blocks = tuple(
            Block(
                axes=tuple(shape.axes[v] for v in variables),
                label=term.label if term else "",
                centred=term is not None and shape.carrier(term) in components,
                part=self.specification.part_of(variables),
                monotone=self.specification.variables[variables[-1]].monotone,
            )
            for variables, term in shape.blocks
        )
        roomy, tight = (
            Columns(
                1 + len(shape.slopes),
                tuple(self._axis(v, steps) for v in shape.axes),
                blocks,
                parted=bool(self.specification.components),
            )
            for steps in (1, _FINER)
        )
        return roomy if roomy.count <= _WIDE else tight

    def component_of(self, term: int) -> int | None:
        """Returns the component of θ that a term belongs to, or None if to all."""
        own = self.shape.shown[term].variables
        return self.specification.part_of(own) if self.specification.components else None

    def block_of(self, term: int) -> int:
        """Returns the index of the design's block for a term, counted without the intercept. The
        term must be penalised or an `fe`, and not the large one."""
        own = self.shape.shown[term]
        return self.shape.blocks.index((own.variables, own if own.penalised else None))

    def focus_on(self, term: int) -> Focus | None:
        """Returns the part of the design that a term reads, or None if it has coefficients in the
        tables."""
        shape, own = self.shape, self.shape.shown[term]
        if not (own.penalised or own in shape.fixed_terms):
            return None
        if own in shape.large_terms:
            focus = Focus(axes=(shape.axes[own.variables[0]],))
        else:
            focus = self.layout.focus_on(self.block_of(term))
        return focus._replace(constant=[own] == shape.fixed_terms[:1])

    @property
    def level_counts(self) -> list[int]:
        return [len(self.coding(v)) for v in self.shape.absorbed]

    @property
    def level_rooms(self) -> list[int]:
        """The number of levels that each large term has room for. It doubles while they are few,
        and then grows by a third or a half."""
        grains = (
            max(int(power_of_two(n)) // (1 if n <= _WIDE else 4), 1) for n in self.level_counts
        )
        return [
            math.ceil(n / grain) * grain for n, grain in zip(self.level_counts, grains, strict=True)
        ]

    def size(self, piece: Piece) -> int:
        """Returns the number of the piece's columns in the user's design."""
        factors = (v for v in piece.variables if v in self.shape.factors)
        return math.prod(len(self.coding(v)) - (v in piece.reduced) for v in factors)

    def check_size(self, components: int) -> None:
        """Raises if the model has too many coefficients, before any array is made for them.

        `components` is the number of θ's reported components, each with its own coefficients.
        """
        variables = self.specification.variables
        levels = {v: len(self.coding(v)) for v in self.shape.factors}
        large = self.shape.large_terms
        _check_levels({term.label: levels[term.variables[0]] for term in large}, self.layout.count)
        sizes = {
            term.variables: math.prod(levels.get(v) or variables[v].k or 1 for v in term.variables)
            for term in self.shape.terms
            if term not in large
        }
        # Spare room and a factor's own overlap can add columns, but not without bound.
        if self.layout.count / 2 * components <= MAX_COEFFICIENTS:
            others = (t for t in self.shape.terms if t.penalised or t in self.shape.fixed_terms)
            count = sum(map(self.size, self.shape.pieces)) + sum(
                sizes.get(t.variables, 0) for t in others
            )
            if count * components <= MAX_COEFFICIENTS:
                return
        largest = max(sizes, key=lambda own: sizes[own])
        worst = max(largest, key=lambda v: levels.get(v, 0), default=-1)
        if levels.get(worst, 0) >= _FEW_LEVELS:
            error = not_large if variables[worst].use in ("random", "fixed") else too_many
            raise error(variables[worst].expression.text, levels[worst])
        raise _too_large(":".join(variables[v].label for v in largest))

    def groups(self, dimension: int) -> int:
        """Returns how many groups of clusters there is room for, if θ has size `dimension`."""
        most = _MOST_GROUP_NUMBERS // (self.layout.count * dimension) ** 2
        return min(max(1 << most.bit_length() >> 1, LEAST_GROUPS), MOST_GROUPS)

    def knots(self, v: int) -> Knots:
        return self.coding(v).knots(self.specification.variables[v])

    @cached_property
    def lattices(self) -> tuple[Lattice, ...]:
        """For each column of x, a smooth's knots in encoded units or a factor's level count."""
        rows = []
        for v in self.shape.axes:
            coding = self.coding(v)
            if isinstance(coding, Range):
                knots, unit = self.knots(v), coding.unit
                spacing = (
                    knots.spacing * knots.pieces / knots.count if knots.added else knots.spacing
                )
                rows.append(
                    ((knots.start - coding.origin) / unit, spacing / unit, knots.count, unit)
                )
            else:
                rows.append(
                    (0, 1, len(coding), 1)
                    if isinstance(coding, Levels | Keys)
                    else (0, 1, 1, coding.unit)
                )
        return tuple(Lattice(*np.array(row, float)) for row in rows)

    @cached_property
    def working(self) -> list[tuple[tuple[int, ...], slice, Block | None]]:
        """Lists (variables, columns, block) for the parts of the working design, in order.

        The intercept and the slopes come first, and their block is None.
        """
        dense = [frozenset(), *self.shape.slopes]
        found: list[Any] = [(tuple(sorted(c)), slice(k, k + 1), None) for k, c in enumerate(dense)]
        blocks = zip(self.shape.blocks, self.layout.places, self.layout.blocks, strict=True)
        return found + [(variables, own, block) for (variables, _), own, block in blocks]

    def room(self, v: int) -> int:
        """Returns the number of columns reserved for variable `v`, which is 1 for a number."""
        axes = self.shape.axes
        return self.layout.axes[axes[v]].room if v in axes else 1
