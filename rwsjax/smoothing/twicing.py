"""Smoothing bias for an estimate on a grid, found by smoothing the estimate again.

The grid stands in for the data. What a local polynomial misses of the estimate, against
one two degrees higher, is what it missed of the truth. The update pays nothing for this.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..core.linalg import hankel, invert
from ..core.tree import by_precision, ratio
from .windows import Window, derivative_units, powers


class Correction(NamedTuple):
    """By order of derivative: the map from the grid's values to their bias, and the factor
    by which removing it raises the standard error. `length` is that of `Curve`."""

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
    """`information` is the kernel-weighted information at each grid point, 0 where none."""
    index = jnp.arange(len(information), dtype=information.dtype)
    # The grid cannot carry a window much narrower than its spacing.
    used = jnp.maximum(bandwidth, (1 + degree / 4) * spacing / window.deviation)
    distance = ((index[None] - index[:, None]) * spacing / used).clip(-10, 10)
    kernel = window.weight(distance)
    density = ratio(information, information.max()) / kernel.sum(1)
    terms = powers(distance, kernel * density[None], 2 * degree + 5)
    sums = jnp.stack([term.sum(1) for term in terms], 1)[..., None, None]

    def smoother(order: int) -> Array:
        tolerance = by_precision(single=1e-4, double=1e-8)
        inverse = invert(hankel(sums, order), tolerance=tolerance).matrix[:, : derivative + 1]
        return sum(inverse[:, :, k].T[..., None] * terms[k][None] for k in range(order))  # type: ignore[return-value]

    own, orders = smoother(degree + 1), jnp.arange(derivative + 1)
    shrink = (bandwidth / used) ** (degree + 1 - orders)
    bias = (own - smoother(degree + 3)) * shrink[:, None, None]

    noise = lax.stop_gradient(ratio(1.0, jnp.sqrt(density)))[None, None]
    plain, corrected = lax.stop_gradient((own * noise, (own - bias @ own[0]) * noise))
    norm = jnp.linalg.norm(corrected, axis=-1)
    path = ratio(corrected[-1], norm[-1][:, None])
    seen = (density[1:] > 0) & (density[:-1] > 0)
    length = jnp.sum(jnp.linalg.norm(jnp.diff(path, axis=0), axis=1), where=seen)
    return Correction(
        bias * derivative_units(used, derivative + 1)[:, None, None],
        ratio(norm, jnp.linalg.norm(plain, axis=-1), 1.0),
        length * used / bandwidth,
    )
