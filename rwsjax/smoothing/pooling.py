"""Quantities that one cell has too few rows to tell, pooled along x."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..estimation.scale import pooled_scale
from ..numerics.floats import ratio, real
from ..numerics.xla.reductions import extremes, total
from .cell_sums import CellSums

_SITES = 24
"""The corners of the broken line along which a quantity is pooled."""
_PRIOR_ROWS = 100
"""A cell's J is drawn to its neighbours' as if by this many rows."""


def _hats(occupied: Array) -> Array:
    """cells × sites: the basis of a broken line through a few sites among the occupied cells."""
    index = jnp.arange(len(occupied), dtype=real())
    low, high = extremes(index, occupied)
    place = jnp.where(high > low, (index - low) / (high - low), 0).clip(0, 1) * (_SITES - 1)
    return jnp.maximum(1 - jnp.abs(place[:, None] - np.arange(_SITES)[None]), 0)


def scales(sums: CellSums, mean_weight: Array, least: Array) -> Array:
    """The scale of the residuals in each cell."""
    hats = _hats(sums.weight > 0)
    pooled = pooled_scale(sums.log_residuals @ hats, sums.weight @ hats, mean_weight)
    return hats @ jnp.maximum(pooled, least)


def per_row(values: Array, weight: Array) -> Array:
    """The mean of a sum near each cell."""
    hats = _hats(weight > 0)
    return hats @ ratio(values @ hats, weight @ hats)


def steadied(sums: CellSums, mean_weight: Array, share: float = 1.0) -> CellSums:
    """With the information of cells of few rows drawn, by `share`, to the average near them.

    A row with J near 0 seems to gain without bound from a long step. With the expected J, as
    in Fisher scoring, it does not.
    """
    weight, prior = sums.weight[:, None], _PRIOR_ROWS * mean_weight
    own, hats = sums.information.reshape(len(weight), -1), _hats(sums.weight > 0)
    overall = ratio(total(own, 0), total(weight, 0))[None]
    expected = weight * (hats @ ((hats.T @ own + prior * overall) / (hats.T @ weight + prior)))
    information = own + (expected - own) * share * prior / (weight + prior)
    return replace(sums, information=information.reshape(sums.information.shape))
