"""One plain curve's sums, piece by piece, in time that does not grow with the knots."""

import jax.numpy as jnp
from jax import Array

from ..core.chunks import sum_in_chunks
from ..core.design import dispersion_sums
from ..core.equation import Equation, row_terms
from ..core.rows import Rows
from ..core.sums import Sums
from ..core.tables import join_table
from ..smoothing.bsplines import Basis

_CHUNK = 1280


def sums_by_piece(equation: Equation, basis: Basis, point: Array, rows: Rows) -> Sums:
    def add_up(rows: Rows) -> Sums:
        piece, t = basis.locate(rows.place)
        t, w = jnp.where(rows.live, t, 0), rows.weight
        score, slope = row_terms(equation, basis.curve(point, piece, t)[:, None], rows, 1.0)
        values = join_table(
            [w * slope[:, 0, 0], w * rows.own_weight * score[:, 0] ** 2, w * score[:, 0]]
        )
        return dispersion_sums(w, score, slope) | {"moments": basis.moments(values, piece, t)}

    sums = sum_in_chunks(add_up, rows, _CHUNK)
    information, meat, scores = basis.matrices(sums.pop("moments"))
    # B sums to 1, so Σ v·B is Σ v·BBᵀ times ones.
    return sums | {"score": scores @ jnp.ones(basis.size), "information": information, "meat": meat}
