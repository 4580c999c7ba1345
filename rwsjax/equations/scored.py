"""Fisher scoring, for penalised formulas in which the spread or the zeros have terms of their own.

A row's own J is then not positive definite, and a penalised term has too few rows to a coefficient
for their sum to be so. The expected J takes its place.
"""

from typing import Any

import numpy as np
from jax import Array

from ..backend.arrays import xp
from ..backend.trees import pytree
from ..rows.batch import Batch
from .base import Equation
from .inflated import VaryingZeroInflatedPoisson
from .location import Normal
from .overdispersed import VaryingNegativeBinomial
from .proportions import VaryingBeta


class Scored(Equation):
    def score_and_slope(self, theta: Array, row: Batch, width: Any) -> tuple[Array, Array]:
        own: Any = super().score_and_slope(theta, row, width)
        slope: Any = self.expected_slope(theta.reshape(self.dimension, -1).T)
        slope = slope if slope.ndim == 3 else slope[..., None] * np.eye(2, dtype=slope.dtype)
        return own[0], xp.broadcast_to(slope.T.reshape(2, *theta.shape), own[1].shape)


@pytree
class ScoredNormal(Scored, Normal):
    pass


@pytree
class ScoredBeta(Scored, VaryingBeta):
    pass


@pytree
class ScoredNegativeBinomial(Scored, VaryingNegativeBinomial):
    pass


@pytree
class ScoredZeroInflatedPoisson(Scored, VaryingZeroInflatedPoisson):
    pass


def by_scoring(equation: Equation) -> Equation:
    """Returns the equation with its expected J, if it is one of those above, and else as it is."""
    kinds = {kind.__bases__[1]: kind for kind in Scored.__subclasses__()}
    return kinds[type(equation)](dimension=2) if type(equation) in kinds else equation
