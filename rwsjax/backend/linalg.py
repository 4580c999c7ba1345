"""Linear algebra for small matrices, which may be batched and may be singular."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax

from . import lapack
from .arrays import compiled_as, is_on_host, xp
from .control import rarely, repeat
from .floats import by_precision, negligible, ratio
from .reductions import every, largest, total

_MAX_SWEEP_SIZE = 128
"""Up to this size, Gauss-Jordan sweeps are as good as LAPACK, whose threads then busy-wait and slow
the next pass over the rows."""
_MAX_KRONECKER_SIZE = 8
"""Up to this size, a stack of matrices changes its basis faster by one product than by two."""
_SINGULAR = {"single": 4e-6, "double": 1e-12}
"""A column counts as collinear if its pivot falls below this fraction of its original diagonal
entry. What remains is rounding error."""
_ORTHOGONAL = {"single": 2e-3, "double": 1e-6}
"""The tolerance for being orthogonal to the null space. It is the square root of `_SINGULAR`,
because the null space is known only that well."""
_RIDGE = {"single": 1e-6, "double": 1e-13}
"""The relative ridge of `with_ridge`, which is just large enough to survive rounding."""


def apply(matrix: Array, vector: Array) -> Array:
    """Returns the matrix-vector product, broadcast over leading axes."""
    if matrix.ndim == 2 and vector.ndim == 1:
        return matrix @ vector
    if is_on_host():
        return (matrix @ vector[..., None])[..., 0]
    return total(matrix * vector[..., None, :])


def _diagonal_as_a_slice(matrix: Array) -> Array:
    size = matrix.shape[-1]
    flat = matrix.reshape(*matrix.shape[:-2], size * size)
    return lax.slice_in_dim(flat, 0, size * size, size + 1, flat.ndim - 1)


@compiled_as(_diagonal_as_a_slice)
def diagonal(matrix: Array) -> Array:
    """Returns the diagonal of each matrix in the last two axes."""
    return matrix.diagonal(0, -2, -1)


def _add_diagonal_by_a_mask(matrix: Array, values: Array) -> Array:
    on = lax.broadcast_to_rank(xp.eye(matrix.shape[-1], dtype=bool), matrix.ndim)
    return matrix + xp.where(on, lax.broadcast_to_rank(values[..., None], matrix.ndim), 0)


@compiled_as(_add_diagonal_by_a_mask)
def add_diagonal(matrix: Array, values: Array) -> Array:
    """Adds `values` to the diagonal of each matrix."""
    matrix = matrix.copy()
    np.einsum("...ii->...i", matrix)[...] += values
    return matrix


def restricted(matrix: Array, free: Array) -> Array:
    """Returns `matrix` with zeros in the rows and columns that are not `free`."""
    return xp.where(free[:, None] & free[None], matrix, 0)


def held_fixed(matrix: Array, free: Array) -> Array:
    """Returns `matrix` with the identity's rows and columns for the unknowns that are not `free`. A
    solve then gives those unknowns no step, if their right-hand side is 0."""
    return add_diagonal(restricted(matrix, free), (~free).astype(matrix.dtype))


def sandwich(bread: Array, meat: Array) -> Array:
    """Returns bread·meat·breadᵀ, broadcast over leading axes."""
    return bread @ meat @ bread.mT


def in_basis(matrix: Array, change: Array) -> Array:
    """Returns changeᵀ·matrix·change, for each matrix in the last two axes."""
    if matrix.ndim == 2 or len(change) > _MAX_KRONECKER_SIZE:
        return change.T @ matrix @ change
    flat = matrix.reshape(*matrix.shape[:-2], -1) @ xp.kron(change, change)
    return flat.reshape(*matrix.shape[:-2], change.shape[1], change.shape[1])


def kronecker(factors: Iterable[np.ndarray]) -> np.ndarray:
    """Returns the Kronecker product of any number of matrices, computed in NumPy."""
    product: np.ndarray = np.ones((1, 1))
    for factor in factors:
        # np.kron takes ten times as long for small factors, and a formula can have many.
        blocks = product[:, None, :, None] * factor[None, :, None, :]
        product = blocks.reshape(len(product) * len(factor), product.shape[1] * factor.shape[1])
    return product


def hankel(moments: Array, order: int) -> Array:
    """Returns the matrix of `order` × `order` blocks whose block (i, j) is moment i + j.

    `moments` has the shape (..., k, a, a), and the result (..., order·a, order·a).
    """
    blocks = [
        xp.concatenate([moments[..., i + j, :, :] for j in range(order)], -1) for i in range(order)
    ]
    return xp.concatenate(blocks, -2)


class Inverse(NamedTuple):
    """A generalised inverse, `matrix`, with the null space of the matrix that was inverted.

    `kept` marks the columns that were not collinear, and the nonzero columns of `null` span the
    null space. `scale` is 1/√|diagonal| of the original, which makes tolerances independent of
    units.
    """

    matrix: Array
    kept: Array
    null: Array
    scale: Array

    def identifies(self, functionals: Array) -> Array:
        """Tells whether each row of `functionals` (..., m, d) is an estimable combination of the
        unknowns, that is, orthogonal to the null space."""
        functionals, null = xp.stop_gradient(functionals), self.null
        if is_on_host() and not (null := null[:, null.any(0)]).size:
            return xp.ones(functionals.shape[:-1], bool)
        own = largest(xp.abs(functionals * self.scale[..., None, :]))[..., None]
        reach = largest(xp.abs(null / self.scale[..., None]).mT)[..., None, :]
        tolerance = by_precision(**_ORTHOGONAL)
        return every(xp.abs(functionals @ null) <= tolerance * own * reach)


def invert(
    matrix: Array,
    *,
    tolerance: float | None = None,
    pivot: bool = False,
    positive: bool = False,
    sizes: Array | None = None,
) -> Inverse:
    """Returns a generalised inverse, which skips the columns that are collinear with earlier ones.

    JAX finds it by Gauss-Jordan sweeps. Unlike LAPACK, those are vectorised over leading axes, and
    unlike an SVD they have a gradient at repeated singular values. It does not need symmetry.

    Args:
        tolerance: a pivot below this fraction of its original diagonal entry counts as 0.
        pivot: reorder the rows first, for matrices that may have small diagonal entries.
        positive: flip the sign of negative pivots, which makes a Newton step go downhill.
        sizes: what the tolerance is a fraction of, if not the diagonal.
    """
    if tolerance is None:
        tolerance = by_precision(**_SINGULAR)
    if is_on_host() and not positive:
        return _on_host(matrix, tolerance, pivot, sizes)
    if matrix.ndim == 2 and len(matrix) > _MAX_SWEEP_SIZE and not positive:
        return _by_lapack_if_regular(matrix, tolerance, pivot, sizes)
    return _by_sweeps(matrix, tolerance, pivot, positive, sizes)


def _on_host(matrix: Any, tolerance: float, pivot: bool, sizes: Any) -> Inverse:
    """Inverts one matrix by LAPACK. The arguments are those of `invert`."""
    if pivot:
        order = _pivoting(matrix)
        found = _on_host(order @ matrix, tolerance, False, sizes)
        return found._replace(matrix=found.matrix @ order)
    first = xp.abs(diagonal(matrix) if sizes is None else sizes)
    inverse, kept = lapack.invert_independent(matrix, xp.maximum(tolerance * first, negligible()))
    null = xp.diag(1.0 * ~kept)
    null[:, ~kept] -= inverse @ matrix[:, ~kept]
    return Inverse._make((inverse, kept, null, _scale_of(first)))


@compiled_as(lax.dynamic_index_in_dim)
def _entry(array: Array, index: Any, axis: int) -> Array:
    return array.take(xp.array([index]), axis)


@compiled_as(lambda matrix: lax.linalg.lu(matrix)[2])
def _row_order(matrix: Any) -> Any:
    return scipy.linalg.lu(matrix, p_indices=True, check_finite=False)[0].argsort()


def _pivoting(matrix: Array) -> Array:
    """Returns the permutation matrix that brings each column's largest entry to the diagonal."""
    order = _row_order(xp.stop_gradient(ratio(matrix, xp.abs(matrix).max(-1, keepdims=True))))
    return (order[..., None] == np.arange(matrix.shape[-1])).astype(matrix.dtype)


def _scale_of(sizes: Array) -> Array:
    """Returns `Inverse.scale`. An empty column gets the largest of the others'."""
    scale = ratio(1.0, xp.sqrt(sizes))
    widest = largest(scale)[..., None]
    return xp.where(sizes > 0, scale, xp.where(widest == 0, 1, widest))


@compiled_as(jnp.linalg.inv)
def inverse_of(matrix: Any) -> Any:
    """Returns the inverse of a matrix that is known to have one."""
    return lapack.inverse(matrix)


def _by_lapack_if_regular(matrix: Array, tolerance: float, pivot: bool, sizes: Any) -> Inverse:
    """Inverts one large matrix by LAPACK, or by sweeps if a column is collinear.

    For a symmetric matrix, the squared diagonal of the Cholesky factor holds the sweeps' pivots, so
    it shows whether they would skip a column.
    """
    first = diagonal(matrix) if sizes is None else sizes
    scale = xp.stop_gradient(ratio(1.0, xp.sqrt(xp.abs(first))))
    scaled = matrix * xp.outer(scale, scale)
    pivots = diagonal(lax.linalg.cholesky(xp.stop_gradient(scaled))) ** 2
    regular = every(pivots > max(tolerance, float(xp.finfo(matrix.dtype).eps)))
    inverse = xp.linalg.inv(xp.where(regular, scaled, xp.eye(len(matrix))))
    found = Inverse(inverse * xp.outer(scale, scale), scale > 0, xp.zeros_like(matrix), scale)
    return rarely(~regular, lambda: _by_sweeps(matrix, tolerance, pivot, False, sizes), found)


def _by_sweeps(matrix: Array, tolerance: float, pivot: bool, positive: bool, sizes: Any) -> Inverse:
    """Inverts by sweeping each column in turn. The arguments are those of `invert`."""
    size = matrix.shape[-1]
    if pivot:
        order = _pivoting(matrix)
        matrix = order @ matrix
    first = xp.stop_gradient(xp.abs(diagonal(matrix) if sizes is None else sizes))
    least = xp.maximum(tolerance * first, negligible())
    index = np.arange(size, dtype=np.int32)[(None,) * (first.ndim - 1)]

    def sweep(k: Array | int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Sweeps on column k and marks it as kept, unless its pivot is too small."""
        work, kept = carry
        row = _entry(work, k, work.ndim - 2)
        column = _entry(work, k, work.ndim - 1)
        head = _entry(row, k, work.ndim - 1)
        usable = xp.abs(head) > _entry(least, k, least.ndim - 1)[..., None]
        head = xp.where(usable, xp.abs(head) if positive else head, 1)
        in_row, in_column = (index == k)[..., :, None], (index == k)[..., None, :]
        row = xp.where(in_column, 1, row) / head
        swept = xp.where(in_row, row, xp.where(in_column, 0, work) - column * row)
        return xp.where(usable, swept, work), kept | ((index == k) & usable[..., 0])

    start = (matrix, xp.zeros(first.shape, bool))
    work, kept = repeat(sweep, start, size, unroll=size <= 2)
    rows, columns = kept[..., :, None], kept[..., None, :]
    inverse = xp.where(rows & columns, work, 0)
    null = add_diagonal(xp.where(rows & ~columns, -work, 0), xp.where(kept, 0.0, 1.0))
    return Inverse(
        inverse @ order if pivot else inverse, kept, xp.stop_gradient(null), _scale_of(first)
    )


def with_ridge(matrix: Array, times: float = 1) -> Array:
    """Adds a tiny ridge to the diagonal, so that a Newton step is finite, though very long, in a
    direction with no information."""
    size = xp.stop_gradient(diagonal(matrix))
    ridge = times * by_precision(**_RIDGE)
    return add_diagonal(matrix, ridge * xp.where(size == 0, 1, size))


def invert_positive(
    matrix: Array, vector: Array | None = None, *, most_swept: int = _MAX_SWEEP_SIZE
) -> Array:
    """Inverts symmetric matrices, flipping negative pivots so that the result is positive definite.

    Given a `vector`, it returns the inverse times that vector, which is far less work for a large
    matrix. One matrix of a size above `most_swept` goes to LAPACK.
    """

    def by_sweeps() -> Array:
        inverse = invert(matrix, tolerance=0, positive=True).matrix
        return inverse if vector is None else apply(inverse, vector)

    if is_on_host():
        upper = lapack.cholesky(matrix)
        return by_sweeps() if upper is None else lapack.divide(upper, vector)
    if matrix.ndim > 2 or len(matrix) <= most_swept:
        return by_sweeps()
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    right = xp.eye(len(matrix)) if vector is None else vector
    found = jax.scipy.linalg.cho_solve((factor, True), right)
    return rarely(~xp.isfinite(factor[-1, -1]), by_sweeps, found)


@compiled_as(jnp.linalg.eigh)
def eigh(matrix: Any) -> Any:
    """Returns the eigenvalues and eigenvectors of a matrix's symmetric part. As in JAX, they are
    NaN if it is not finite."""
    if not np.isfinite(matrix).all():
        return np.full(len(matrix), np.nan), np.full_like(matrix, np.nan)
    return np.linalg.eigh((matrix + matrix.T) / 2)
