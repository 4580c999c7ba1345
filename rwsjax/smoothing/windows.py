"""Kernel windows, each 1 at its centre."""

from collections.abc import Callable
from functools import cache
from math import factorial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

VISIBLE = 1e-5
"""A point with less kernel weight than this, in rows, has no estimate: one row 4.8 Gaussian
bandwidths away."""
CUTOFF = 9
"""In bandwidths. Beyond it a Gaussian weight is below rounding, and exactly 0 keeps far rows' U
out of the sums."""
MAX_DEGREE = 3
"""Of a local polynomial. Its bias is estimated at two degrees more."""
LEAST_DF = 0.5
"""With fewer degrees of freedom left, a window has no standard error."""
_NEAR_ROW = 0.3
"""The kernel weight of one row about 1.5 bandwidths away."""
COLLINEAR = {"single": 1e-4, "double": 1e-8}
"""A power of the distance is dropped from a local polynomial if this little of it is its own."""


class Window(NamedTuple):
    """`deviation` is the window's standard deviation, in bandwidths."""

    weight: Callable[[Array], Array]
    deviation: float


def _gaussian(u: Array) -> Array:
    return jnp.where(jnp.abs(u) < CUTOFF, jnp.exp(-0.5 * jnp.minimum(u * u, CUTOFF**2)), 0)


WINDOWS = {
    "gaussian": Window(_gaussian, 1.0),
    "epanechnikov": Window(lambda u: 1 - jnp.minimum(u * u, 1), 0.2**0.5),
    "tricube": Window(lambda u: (1 - jnp.minimum(jnp.abs(u), 1) ** 3) ** 3, (35 / 243) ** 0.5),
}
GAUSSIAN = WINDOWS["gaussian"]


def is_supported(weight: Array, df: Array, degree: int) -> Array:
    """Whether this much kernel weight gives an estimate. A line through two far rows gives none."""
    return (weight > VISIBLE) & ((degree == 0) | (df >= LEAST_DF) | (weight > _NEAR_ROW))


def powers(base: Array, weight: Array, count: int) -> list[Array]:
    """weight·baseᵏ for k below `count`."""
    terms = [weight]
    for _ in range(count - 1):
        terms.append(terms[-1] * base)
    return terms


def derivative_units(bandwidth: Array, orders: int) -> Array:
    """What turns the coefficients of ((x − x₀)/bandwidth)ᵏ into derivatives."""
    return jnp.stack([factorial(k) / bandwidth**k for k in range(orders)])


@cache
def roughness(degree: int, derivative: int) -> float:
    """‖K′‖/‖K‖ for the equivalent kernel K of a Gaussian local polynomial."""
    u = np.linspace(-8, 8, 1601)
    basis = np.vander(u, degree + 1, increasing=True)
    weighted = basis * np.exp(-0.5 * u**2)[:, None]
    kernel = np.linalg.solve(basis.T @ weighted, weighted.T)[derivative]
    return float(np.linalg.norm(np.gradient(kernel, u)) / np.linalg.norm(kernel))
