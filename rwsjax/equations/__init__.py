"""Estimating equations. Each works with every model."""

from .classes import binomial, multinomial
from .custom import from_loss, from_score
from .families import gamma, gamma_shape, poisson, tweedie
from .location import expectile, huber, mean, mean_variance, normal, quantile
from .overdispersed import negative_binomial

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
    "multinomial",
    "negative_binomial",
    "normal",
    "poisson",
    "quantile",
    "tweedie",
]
