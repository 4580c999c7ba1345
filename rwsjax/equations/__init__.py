"""Estimating equations. Each works with every model."""

from .custom import from_loss, from_score
from .families import binomial, gamma, gamma_shape, negative_binomial, poisson, tweedie
from .location import expectile, huber, mean, mean_variance, quantile

__all__ = [
    "binomial",
    "expectile",
    "from_loss",
    "from_score",
    "gamma",
    "gamma_shape",
    "huber",
    "mean",
    "mean_variance",
    "negative_binomial",
    "poisson",
    "quantile",
    "tweedie",
]
