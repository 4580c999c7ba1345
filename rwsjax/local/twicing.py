"""The smoothing bias of an estimate on a grid, found by smoothing the estimate again.

The estimated curve stands in for the true one. It is smoothed by the local polynomial and by one
two degrees higher, and the difference estimates the bias. This needs no extra sums during updates.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.floats import by_precision, ratio
from ..backend.linalg import hankel, invert
from .windows import COLLINEAR, CUTOFF, Window, derivative_units, powers

_NOISE_SITES = 401
"""The standard error's inflation varies slowly along a fine grid, so it is computed at no more than
this many pairs of neighbouring grid points."""


class Correction(NamedTuple):
    """The bias correction on a grid. The first axis of `bias` and `inflation` is the derivative.

    `bias` is the matrix that maps the values on the grid to their bias. `inflation` is the factor
    by which subtracting the bias raises each standard error. `length` is the length in the tube
    formula, as in `Curve`.
    """

    bias: Array
    inflation: Array
    length: Array


def twicing(
    information: Array,
    spacing: float,
    bandwidth: Array,
    window: Window,
    degree: int,
    derivative: int,
) -> Correction:
    """Computes the bias correction for the curve and its derivatives up to order `derivative`.

    `information` is the kernel-weighted information at each grid point, or 0 where there is no
    estimate. `spacing` is the distance between grid points.
    """
    index = jnp.arange(len(information), dtype=information.dtype)
    # The grid cannot resolve a window much narrower than its spacing. A wider one is then used,
    # and `shrink` scales its bias down to the true bandwidth.
    used = jnp.maximum(bandwidth, (1 + degree / 4) * spacing / window.deviation)
    distance = ((index[None] - index[:, None]) * spacing / used).clip(-CUTOFF - 1, CUTOFF + 1)
    kernel = window.weight(distance)
    density = ratio(information, information.max()) / kernel.sum(1)
    terms = powers(distance, kernel * density[None], 2 * degree + 5)
    sums = jnp.stack([term.sum(1) for term in terms], 1)[..., None, None]

    def smoother(order: int) -> Array:
        """Returns the smoother matrices (derivatives × points × points) of a local polynomial with
        `order` coefficients."""
        tolerance = by_precision(**COLLINEAR)
        inverse = invert(hankel(sums, order), tolerance=tolerance).matrix[:, : derivative + 1]
        return sum(inverse[:, :, k].T[..., None] * terms[k][None] for k in range(order))  # type: ignore[return-value]

    own, orders = smoother(degree + 1), jnp.arange(derivative + 1)
    shrink = (bandwidth / used) ** (degree + 1 - orders)
    bias = (own - smoother(degree + 3)) * shrink[:, None, None]

    stride = -(-len(index) // _NOISE_SITES)
    left = np.arange(0, len(index) - 1, stride)
    sites = np.union1d(np.union1d(left, left + 1), len(index) - 1)
    noise = lax.stop_gradient(ratio(1.0, jnp.sqrt(density)))[None, None]
    plain, corrected = own[:, sites], own[:, sites] - bias[:, sites] @ own[0]
    plain, corrected = lax.stop_gradient((plain * noise, corrected * noise))
    norm = jnp.linalg.norm(corrected, axis=-1)
    path, pair = ratio(corrected[-1], norm[-1][:, None]), np.searchsorted(sites, left)
    seen = (density[left] > 0) & (density[left + 1] > 0)
    length = stride * jnp.sum(jnp.linalg.norm(path[pair + 1] - path[pair], axis=1), where=seen)
    inflation = ratio(norm, jnp.linalg.norm(plain, axis=-1), 1.0)
    return Correction(
        bias * derivative_units(used, derivative + 1)[:, None, None],
        inflation[:, np.searchsorted(sites, np.arange(len(index)))],
        length * used / bandwidth,
    )
