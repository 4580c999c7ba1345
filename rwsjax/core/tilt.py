"""A second-order correction for moving a GLM's sums to a new centre.

Rows linearised at an early, noisy estimate carry a bias of about half a row's score for each
coefficient, which matters when events are rare or many parts are merged. The exact cure
needs third moments. But moving θ by δ multiplies each row's J by about exp(ρ·xᵀδ), where
ρ = ΣJ′/ΣJ, and the effect of that on normal columns follows from the moments already kept.
For Poisson rows the intercept's correction is right to second order, whatever the columns.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .equation import Equation, row_terms
from .rows import Rows
from .sums import Sums
from .tree import ratio


def bend(equation: Equation, theta: Array, rows: Rows) -> Array:
    """ΣwJ′."""
    slopes = jax.jvp(
        lambda t: row_terms(equation, t, rows, 1.0)[1], (theta,), (jnp.ones_like(theta),)
    )
    return rows.weight @ slopes[1][:, 0, 0]


def tilt(sums: Sums, step: Array) -> Sums:
    """What the sums gain when their centre moves by `step`. The first column is constant."""
    information, mass = sums["information"], sums["information"][0, 0]
    mean = ratio(information[0], mass)
    covariance = ratio(information, mass) - jnp.outer(mean, mean)
    along, across = mean @ step, covariance @ step
    # Far from the centre the expansion is no better than the line, so it fades to the line.
    rate = ratio(sums["bend"], mass)
    rate = rate / (1 + rate**2 * (along**2 + step @ across) / 4)
    exponent = along + rate * (step @ across) / 2
    growth = jnp.expm1(rate * exponent)
    moved = mean + rate * across
    shape = jnp.outer(moved, moved) - jnp.outer(mean, mean)
    return {
        "score": -mass * (ratio(growth, rate, exponent) * moved + across),
        "information": growth * information + (1 + growth) * mass * shape,
        "curvature": growth * sums["curvature"],
        "bend": growth * sums["bend"],
    }
