"""Local averages along x, for quantities that one cell has too few rows to estimate."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend.floats import ratio, real
from ..backend.xla.reductions import extremes, total
from ..equations.scale import pooled_scale
from .cell_sums import CellSums

_KNOTS = 24
"""The number of knots of the piecewise linear function by which a quantity is averaged."""
_PRIOR_ROWS = 100
"""A cell's J is shrunk toward the average nearby by a prior worth this many rows."""


def _hat_basis(occupied: Array) -> Array:
    """Returns the piecewise linear basis (cells × knots), with knots spaced evenly from the first
    occupied cell to the last."""
    index = jnp.arange(len(occupied), dtype=real())
    low, high = extremes(index, occupied)
    place = jnp.where(high > low, (index - low) / (high - low), 0).clip(0, 1) * (_KNOTS - 1)
    return jnp.maximum(1 - jnp.abs(place[:, None] - np.arange(_KNOTS)[None]), 0)


def scales(sums: CellSums, mean_weight: Array, least: Array) -> Array:
    """Returns the scale of the residuals in each cell. It is estimated at the knots, raised to at
    least `least`, and interpolated between them."""
    hats = _hat_basis(sums.weight > 0)
    pooled = pooled_scale(sums.log_residuals @ hats, sums.weight @ hats, mean_weight)
    return hats @ jnp.maximum(pooled, least)


def per_row(values: Array, weight: Array) -> Array:
    """Returns the local average Σvalues/Σweight around each cell, where `values` holds each cell's
    sum."""
    hats = _hat_basis(weight > 0)
    return hats @ ratio(values @ hats, weight @ hats)


def shrink_information(sums: CellSums, mean_weight: Array, share: float = 1.0) -> CellSums:
    """Returns `sums` with each cell's information shrunk toward the average nearby.

    A cell of n rows moves the fraction share·100/(n + 100) of the way. A row whose observed J is
    near 0 seems to gain without bound from a long step. With the expected J, as in Fisher scoring,
    it does not.
    """
    weight, prior = sums.weight[:, None], _PRIOR_ROWS * mean_weight
    own, hats = sums.information.reshape(len(weight), -1), _hat_basis(sums.weight > 0)
    overall = ratio(total(own, 0), total(weight, 0))[None]
    expected = weight * (hats @ ((hats.T @ own + prior * overall) / (hats.T @ weight + prior)))
    information = own + (expected - own) * share * prior / (weight + prior)
    return replace(sums, information=information.reshape(sums.information.shape))
