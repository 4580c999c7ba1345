"""One plain curve's sums, piece by piece, in time that does not grow with the knots."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from ...data.chunks import sum_in_chunks
from ...data.rows import Rows
from ...estimation.design import DesignSums, dispersion_sums
from ...estimation.equation import Equation, row_terms
from ...numerics.xla.stacks import join_table
from ...smoothing.bsplines import Basis

_CHUNK = 1280
"""The rows whose 21 moments each fit in the processor's cache."""


def sums_by_piece(
    like: DesignSums, equation: Equation, basis: Basis, point: Array, rows: Rows
) -> DesignSums:
    def add_up(rows: Rows) -> tuple[DesignSums, Array]:
        piece, t = basis.locate(rows.place)
        t, w = jnp.where(rows.live, t, 0), rows.weight
        score, slope = row_terms(equation, basis.curve(point, piece, t)[:, None], rows, 1.0)
        values = join_table(
            [w * slope[:, 0, 0], w * rows.own_weight * score[:, 0] ** 2, w * score[:, 0]]
        )
        return dispersion_sums(like, w, score, slope), basis.moments(values, piece, t)

    sums, moments = sum_in_chunks(add_up, rows, _CHUNK)
    information, meat, scores = basis.matrices(moments)
    # B sums to 1, so Σ v·B is Σ v·BBᵀ times ones.
    return replace(sums, score=scores @ jnp.ones(basis.size), information=information, meat=meat)
