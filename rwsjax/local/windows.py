"""Kernel windows, each scaled to be 1 at its centre, and constants for local polynomials."""

from collections.abc import Callable
from functools import cache
from math import factorial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

VISIBLE = 1e-5
"""A point has no estimate if its kernel-weighted number of rows is below this. It is the weight of
one row 4.8 Gaussian bandwidths away."""
CUTOFF = 9
"""The Gaussian kernel is exactly 0 beyond this many bandwidths. Its value there is below rounding
error, and an exact 0 keeps the U of distant rows out of the sums."""
MAX_DEGREE = 3
"""The highest degree of a local polynomial. Estimating its bias takes two degrees more."""
LEAST_DF = 0.5
"""A window with fewer residual degrees of freedom than this has no standard error."""
_NEAR_ROW = 0.3
"""The kernel weight of one row about 1.5 bandwidths away."""
COLLINEAR = {"single": 1e-4, "double": 1e-8}
"""A power of the distance is dropped from a local polynomial if the lower powers explain all but
this fraction of its sum of squares."""


class Window(NamedTuple):
    """A kernel's `weight` function and standard `deviation`, with distances in bandwidths."""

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
    """Tells whether a window has enough rows to give an estimate.

    Its kernel-weighted number of rows, `weight`, must exceed `VISIBLE`. Above degree 0, it also
    needs residual degrees of freedom `df` or a row nearby, which rules out a line through two
    distant rows.
    """
    return (weight > VISIBLE) & ((degree == 0) | (df >= LEAST_DF) | (weight > _NEAR_ROW))


def powers(base: Array, weight: Array, count: int) -> list[Array]:
    """Returns the list of weight·baseᵏ for k = 0, ..., `count` − 1."""
    terms = [weight]
    for _ in range(count - 1):
        terms.append(terms[-1] * base)
    return terms


def derivative_units(bandwidth: Array, orders: int) -> Array:
    """Returns k!/bandwidthᵏ for each k below `orders`. It turns the coefficient of ((x −
    x₀)/bandwidth)ᵏ into the kth derivative at x₀."""
    return jnp.stack([factorial(k) / bandwidth**k for k in range(orders)])


@cache
def roughness(degree: int, derivative: int) -> float:
    """Returns ‖K′‖/‖K‖, where K is the equivalent kernel of a Gaussian local polynomial of this
    `degree` for this `derivative`. It is the tube formula's length per bandwidth of x."""
    u = np.linspace(-8, 8, 1601)
    basis = np.vander(u, degree + 1, increasing=True)
    weighted = basis * np.exp(-0.5 * u**2)[:, None]
    kernel = np.linalg.solve(basis.T @ weighted, weighted.T)[derivative]
    return float(np.linalg.norm(np.gradient(kernel, u)) / np.linalg.norm(kernel))
