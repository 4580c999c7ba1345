"""Estimating equations. Each works with every model, but `cox`, which needs a formula."""

from .classes import binomial, multinomial
from .custom import from_loss, from_score
from .families import gamma, gamma_shape, poisson, tweedie
from .inflated import zero_inflated_poisson
from .location import expectile, huber, mean, mean_variance, normal, quantile
from .overdispersed import negative_binomial
from .proportions import beta
from .ratings import ordinal
from .survival import cox

__all__ = [
    "beta",
    "binomial",
    "cox",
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
    "ordinal",
    "poisson",
    "quantile",
    "tweedie",
    "zero_inflated_poisson",
]
