"""A second-order correction for moving a GLM's sums to a new centre.

Rows linearised at an early, noisy estimate carry a bias of about half a row's score for each
coefficient, which matters when events are rare or many parts are merged. The exact cure
needs third moments. But moving θ by δ multiplies each row's J by about exp(ρ·xᵀδ), where
ρ = J′/J. With ρ taken as linear in x, the effect of that on normal columns follows from the
moments already kept and ΣwJ′x. For Poisson rows ρ is 1, and the intercept's correction is
right to second order whatever the columns.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .equation import Equation, row_terms
from .rows import Rows
from .sums import Sums
from .tree import ratio


def bend(equation: Equation, theta: Array, rows: Rows, design: Array) -> Array:
    """ΣwJ′x."""
    slopes = jax.jvp(
        lambda t: row_terms(equation, t, rows, 1.0)[1], (theta,), (jnp.ones_like(theta),)
    )
    return design.T @ (rows.weight * slopes[1][:, 0, 0])


def tilt(sums: Sums, step: Array) -> Sums:
    """What the sums gain when their centre moves by `step`. The first column is constant."""
    information, mass = sums["information"], sums["information"][0, 0]
    mean = ratio(information[0], mass)
    covariance = ratio(information, mass) - jnp.outer(mean, mean)
    along, across = mean @ step, covariance @ step
    rate = ratio(sums["bend"][0], mass)
    trend = ratio(sums["bend"], mass) - rate * mean
    # Far from the centre the expansion is no better than the line, so it fades to the line.
    distance = along**2 + jnp.abs(step @ across)
    faded = rate / (1 + rate**2 * distance / 4)

    # The mean of ρ tilts a normal law exactly.
    exponent = along + faded * (step @ across) / 2
    growth, moved = jnp.expm1(faded * exponent), mean + faded * across
    score = ratio(growth, faded, exponent) * moved + across
    shape = (1 + growth) * (jnp.outer(moved, moved) - jnp.outer(mean, mean))

    # Its covariance with x enters to first order.
    slight = trend * (1 + growth) / (1 + 4 * distance)
    lift, pull = slight @ step, along * mean + across
    score += lift * pull + slight * distance / 2
    shape += jnp.outer(slight, pull) + jnp.outer(pull, slight)
    gain = (growth + lift) * information + mass * shape
    return {
        "score": -mass * score,
        "information": gain,
        "curvature": (growth + lift) * sums["curvature"],
        # ρ's mean and covariance stay as they were; any other choice feeds on itself.
        "bend": rate * gain[0] + growth * mass * trend,
    }
