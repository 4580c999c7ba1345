"""Small, batched and possibly singular solves."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .floats import by_precision, negligible, ratio
from .xla.control import rarely, repeat
from .xla.reductions import every, largest, total

_SWEPT = 96
"""Up to this size, sweeps beat LAPACK, which wakes threads that then spin."""
_SINGULAR = {"single": 4e-6, "double": 1e-12}
"""A pivot under this share of its first value is what rounding leaves of a collinear column."""
_ORTHOGONAL = {"single": 2e-3, "double": 1e-6}
"""The null space is known only to the square root of that."""
_RIDGE = {"single": 1e-6, "double": 1e-13}
"""The least share of a diagonal entry that changes it."""


def dot(a: ArrayLike, b: ArrayLike) -> Array:
    return total(jnp.multiply(a, b))


def apply(matrix: Array, vector: Array) -> Array:
    if matrix.ndim == 2 and vector.ndim == 1:
        return matrix @ vector
    return total(matrix * vector[..., None, :])


def diagonal(matrix: Array) -> Array:
    size = matrix.shape[-1]
    flat = matrix.reshape(*matrix.shape[:-2], size * size)
    return lax.slice_in_dim(flat, 0, size * size, size + 1, flat.ndim - 1)


def add_diagonal(matrix: Array, values: Array) -> Array:
    on = lax.broadcast_to_rank(jnp.eye(matrix.shape[-1], dtype=bool), matrix.ndim)
    return matrix + jnp.where(on, lax.broadcast_to_rank(values[..., None], matrix.ndim), 0)


def held_fixed(matrix: Array, free: Array) -> Array:
    """With the identity's rows and columns for the unknowns that are not free."""
    return jnp.where(free[:, None] & free[None], matrix, jnp.eye(len(free), dtype=matrix.dtype))


def sandwich(bread: Array, meat: Array) -> Array:
    return bread @ meat @ bread.mT


def kronecker(factors: Iterable[np.ndarray]) -> np.ndarray:
    """The product of any number of matrices, on the host."""
    product: np.ndarray = np.ones((1, 1))
    for factor in factors:
        product = np.kron(product, factor)
    return product


def hankel(moments: Array, order: int) -> Array:
    """The block matrix whose block (i, j) is moment i + j: (..., k, a, a) to (..., oa, oa)."""
    blocks = [
        jnp.concatenate([moments[..., i + j, :, :] for j in range(order)], -1) for i in range(order)
    ]
    return jnp.concatenate(blocks, -2)


class Inverse(NamedTuple):
    """A generalised inverse, and the directions about which the matrix says nothing."""

    matrix: Array
    kept: Array
    null: Array
    scale: Array

    def identifies(self, functionals: Array) -> Array:
        """Which rows of `functionals` (..., m, d) are orthogonal to the null space."""
        functionals = lax.stop_gradient(functionals)
        own = largest(jnp.abs(functionals * self.scale[..., None, :]))[..., None]
        reach = largest(jnp.abs(self.null / self.scale[..., None]).mT)[..., None, :]
        tolerance = by_precision(**_ORTHOGONAL)
        return every(jnp.abs(functionals @ self.null) <= tolerance * own * reach)


def invert(
    matrix: Array, *, tolerance: float | None = None, pivot: bool = False, positive: bool = False
) -> Inverse:
    """Gauss-Jordan sweeps that skip each column explained by the earlier ones.

    Unlike LAPACK, this is vectorised over leading axes, and unlike an SVD it has a
    gradient at repeated singular values. It does not need symmetry.

    Args:
        tolerance: a pivot under this share of its first value counts as 0.
        pivot: reorder the rows first, for matrices that may have a weak diagonal.
        positive: flip negative pivots, which makes a Newton step go downhill.
    """
    if tolerance is None:
        tolerance = by_precision(**_SINGULAR)
    if matrix.ndim == 2 and len(matrix) > _SWEPT and not positive:
        return _by_lapack_if_regular(matrix, tolerance, pivot)
    return _by_sweeps(matrix, tolerance, pivot, positive)


def _by_lapack_if_regular(matrix: Array, tolerance: float, pivot: bool) -> Inverse:
    """Cholesky's pivots are those of the sweeps, so they tell whether any would be skipped."""
    scale = lax.stop_gradient(ratio(1.0, jnp.sqrt(jnp.abs(diagonal(matrix)))))
    scaled = matrix * jnp.outer(scale, scale)
    pivots = diagonal(lax.linalg.cholesky(lax.stop_gradient(scaled))) ** 2
    regular = every(pivots > max(tolerance, float(jnp.finfo(matrix.dtype).eps)))
    inverse = jnp.linalg.inv(jnp.where(regular, scaled, jnp.eye(len(matrix))))
    found = Inverse(inverse * jnp.outer(scale, scale), scale > 0, jnp.zeros_like(matrix), scale)
    return rarely(~regular, lambda: _by_sweeps(matrix, tolerance, pivot, False), found)


def _by_sweeps(matrix: Array, tolerance: float, pivot: bool, positive: bool) -> Inverse:
    size = matrix.shape[-1]
    if pivot:
        level = lax.stop_gradient(ratio(matrix, jnp.abs(matrix).max(-1, keepdims=True)))
        order = jax.nn.one_hot(lax.linalg.lu(level)[2], size, dtype=matrix.dtype)
        matrix = order @ matrix
    first = lax.stop_gradient(jnp.abs(diagonal(matrix)))
    least = jnp.maximum(tolerance * first, negligible())
    index = np.arange(size, dtype=np.int32)[(None,) * (first.ndim - 1)]

    def sweep(k: Array | int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        work, kept = carry
        row = lax.dynamic_index_in_dim(work, k, work.ndim - 2)
        column = lax.dynamic_index_in_dim(work, k, work.ndim - 1)
        head = lax.dynamic_index_in_dim(row, k, work.ndim - 1)
        usable = jnp.abs(head) > lax.dynamic_index_in_dim(least, k, least.ndim - 1)[..., None]
        head = jnp.where(usable, jnp.abs(head) if positive else head, 1)
        in_row, in_column = (index == k)[..., :, None], (index == k)[..., None, :]
        row = jnp.where(in_column, 1, row) / head
        swept = jnp.where(in_row, row, jnp.where(in_column, 0, work) - column * row)
        return jnp.where(usable, swept, work), kept | ((index == k) & usable[..., 0])

    start = (matrix, jnp.zeros(first.shape, bool))
    work, kept = repeat(sweep, start, size, unroll=size <= 2)
    rows, columns = kept[..., :, None], kept[..., None, :]
    inverse = jnp.where(rows & columns, work, 0)
    null = add_diagonal(jnp.where(rows & ~columns, -work, 0), jnp.where(kept, 0.0, 1.0))
    scale = ratio(1.0, jnp.sqrt(first))
    widest = largest(scale)[..., None]
    scale = jnp.where(first > 0, scale, jnp.where(widest == 0, 1, widest))
    return Inverse(inverse @ order if pivot else inverse, kept, lax.stop_gradient(null), scale)


def with_ridge(matrix: Array) -> Array:
    """Just enough on the diagonal to give a flat direction a step, if a very long one."""
    size = lax.stop_gradient(diagonal(matrix))
    ridge = by_precision(**_RIDGE)
    return add_diagonal(matrix, ridge * jnp.where(size == 0, 1, size))


def invert_positive(matrix: Array, vector: Array | None = None) -> Array:
    """The inverse of symmetric matrices, made positive definite if they are not.

    With a `vector`, the inverse times that, which for a large matrix is far less work.
    """

    def swept() -> Array:
        inverse = invert(matrix, tolerance=0, positive=True).matrix
        return inverse if vector is None else apply(inverse, vector)

    if matrix.ndim > 2 or len(matrix) <= _SWEPT:
        return swept()
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    right = jnp.eye(len(matrix)) if vector is None else vector
    found = jax.scipy.linalg.cho_solve((factor, True), right)
    return rarely(~jnp.isfinite(factor[-1, -1]), swept, found)
