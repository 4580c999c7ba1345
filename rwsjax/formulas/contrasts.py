"""The coefficients that users see: their labels, and the map from the working coefficients.

They follow treatment contrasts. The coefficient of x:g[T.b], for example, is the derivative of the
linear predictor in x at level b of g, minus that at the reference level. Factors that are not in
the term are held at their reference level, and other numeric variables at 0.
"""

import itertools
import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ..backend.linalg import kronecker
from ..engine.whitening import PEAK_TO_TYPICAL
from ..equations.base import Equation
from ..regression.entries import Entries, entries_of
from .codebook import Coding
from .ranges import Range, Scale
from .structure import Piece, Structure

_PEAK_OF_A_BSPLINE = 2 / 3


class Contrasts:
    """Relates the user's design to the working design of one `Structure`."""

    def __init__(self, structure: Structure) -> None:
        self._structure, self._variables = structure, structure.specification.variables
        self._pieces = structure.shape.pieces

    def _reference(self, v: int) -> int:
        return self._structure.coding(v).reference(self._variables[v].reference)

    def _codes(self, piece: Piece, v: int) -> list[int]:
        """Returns the codes of factor `v`'s levels that have a column in `piece`, in order."""
        left_out = self._reference(v) if v in piece.reduced else None
        return [code for code in self._structure.coding(v).order if code != left_out]

    def _is_factor(self, v: int) -> bool:
        return v in self._structure.shape.factors

    def _labels(self, piece: Piece) -> list[str]:
        """Returns the labels of the piece's coefficients, such as "x:g[T.b]"."""

        def own(v: int) -> list[str]:
            label, mark = self._variables[v].label, "T." * (v in piece.reduced)
            if not self._is_factor(v):
                return [label]
            shown = self._structure.coding(v).shown
            return [f"{label}[{mark}{shown[code]}]" for code in self._codes(piece, v)]

        # The first variable varies fastest.
        products = itertools.product(*map(own, reversed(piece.variables)))
        return [":".join(reversed(parts)) or "Intercept" for parts in products]

    @cached_property
    def labels(self) -> list[str]:
        """The instruments' coefficients come last, and have none."""
        labels = [label for piece in self._pieces for label in self._labels(piece)]
        return labels[: len(labels) - len(self.with_role("instrument"))]

    def entries(self, equation: Equation) -> Entries | None:
        """Returns the rows of the tables, if they are not the plain ones for this equation."""
        specification, terms = self._structure.specification, self._structure.shape.terms
        parts = [specification.part_of(terms[k].variables) for k in self.owners]
        return entries_of(
            equation, self.labels, "Intercept", parts if specification.components else None
        )

    def owners_in_tables(self, equation: Equation) -> np.ndarray:
        """Returns `owners` for the rows of the tables, with −1 for a constant."""
        if entries := self.entries(equation):
            return np.append(self.owners, -1)[entries.sources]
        return np.repeat(self.owners, equation.reported)

    def with_role(self, role: str) -> tuple[int, ...]:
        """Returns the places of the coefficients of the terms that have this role."""
        terms = self._structure.shape.terms
        return tuple(k for k, term in enumerate(self.owners) if terms[term].role == role)

    @cached_property
    def owners(self) -> np.ndarray:
        """For each coefficient, the index of its term in `Shape.terms`."""
        sizes = list(map(self._structure.size, self._pieces))
        return np.repeat(
            np.array([piece.term for piece in self._pieces], int), np.array(sizes, int)
        )

    def _variable_map(self, piece: Piece, v: int, present: bool) -> np.ndarray:
        """Returns variable `v`'s factor in the Kronecker product that `_submatrix` forms.

        Its rows are the levels of `v` in `piece`, or there is one row. Its columns are the working
        columns of `v`, or one constant column if `v` is not `present` in the block. For a factor, a
        row picks a level, minus the reference level if the factor is reduced. For a number, the
        entry is the slope of (x − origin) / unit if `v` is in `piece`, and otherwise its value at x
        = 0.
        """
        coding, room = self._structure.coding(v), self._structure.room(v)
        if isinstance(coding, Range):
            return np.ones((1, room))
        if isinstance(coding, Scale):
            return np.array([[(1 if v in piece.variables else -coding.origin) / coding.unit]])
        codes = self._codes(piece, v) if v in piece.variables else [self._reference(v)]
        if not present:
            return np.ones((len(codes), 1))
        taken = np.zeros((len(codes), room))
        taken[np.arange(len(codes)), codes] = 1
        if v in piece.reduced:
            taken[:, self._reference(v)] = -1
        return taken

    def matrix(self) -> np.ndarray:
        """Returns the square matrix C with user's coefficients = C @ working coefficients.

        Rows beyond the last label are 0. See also `Encoding.contrasts`.
        """
        return self._rows(self._pieces, self._structure.layout.count)

    def constant(self) -> np.ndarray:
        """Returns the row of C that the intercept would have, with all fixed effects at 0."""
        return self._rows([Piece(0, (), frozenset())], 1)

    def _rows(self, pieces: list[Piece], rows: int) -> np.ndarray:
        """Returns the rows of C for these pieces, and then zeros."""
        matrix, first = np.zeros((rows, self._structure.layout.count)), 0
        unpenalised = [
            (frozenset(variables), variables, own)
            for variables, own, block in self._structure.working
            if not block or not block.label or block.centred
            if not any(self._variables[v].use == "fixed" for v in variables)
        ]
        for piece in pieces:
            count = self._structure.size(piece)
            needed = {v for v in piece.variables if v in piece.reduced or not self._is_factor(v)}
            for held, variables, own in unpenalised:
                if count and needed <= held:
                    matrix[first : first + count, own] = self._submatrix(piece, variables)
            first += count
        return matrix

    def _submatrix(self, piece: Piece, variables: tuple[int, ...]) -> np.ndarray:
        """Returns the submatrix of C for `piece` and the working columns of `variables`."""
        order = [*variables, *(v for v in piece.variables if v not in variables)]
        factors = [self._variable_map(piece, v, v in variables) for v in order]
        product = kronecker(factors)
        rows = np.arange(len(product)).reshape([len(factor) for factor in factors])
        others = [k for k, v in enumerate(order) if v not in piece.variables]
        return product[rows.transpose([*others, *map(order.index, piece.variables[::-1])]).ravel()]

    def peaks(self) -> np.ndarray:
        """Returns the size of each working column in row 0, and of each user's column in row 1.

        A column's size is the product of its variables' peak sizes. In row 0, a numeric variable's
        peak is in encoded units and divided by `PEAK_TO_TYPICAL`. See also `Encoding.peaks`.
        """
        structure = self._structure
        peaks = np.zeros((2, structure.layout.count))

        def working_peak(coding: Coding) -> float:
            if isinstance(coding, Scale):
                return coding.peak / coding.unit / PEAK_TO_TYPICAL
            return _PEAK_OF_A_BSPLINE if isinstance(coding, Range) else 1

        for variables, own, _ in structure.working:
            peaks[0, own] = math.prod(working_peak(structure.coding(v)) for v in variables)
        sizes = [
            math.prod(getattr(structure.coding(v), "peak", 1) for v in piece.variables)
            for piece in self._pieces
            for _ in range(self._structure.size(piece))
        ]
        peaks[1, : len(sizes)] = sizes
        return peaks

    def design(self, term: int, values: Mapping[int, np.ndarray]) -> np.ndarray:
        """Returns the user's design matrix with only the columns of `term` filled in.

        `values` holds each factor's codes and each number in the user's units. A row with a missing
        or unseen level is NaN.
        """
        rows = len(next(iter(values.values())))
        columns = []
        for piece in (piece for piece in self._pieces if piece.term == term):
            part = np.ones((rows, 1))
            for v in piece.variables:
                own = values[v][:, None]
                own = own == np.array(self._codes(piece, v))[None] if self._is_factor(v) else own
                part = (own[:, :, None] * part[:, None]).reshape(rows, own.shape[1] * part.shape[1])
            columns.append(part)
        design = np.zeros((rows, self._structure.layout.count))
        design[:, np.flatnonzero(self.owners == term)] = np.concatenate(
            [design[:, :0], *columns], 1
        )
        for v in filter(self._is_factor, values):
            design[~(values[v] >= 0)] = np.nan
        return design
