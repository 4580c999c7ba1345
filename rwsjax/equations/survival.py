"""The equation of Cox's model. Its score is no sum over single rows: `regression/hazard.py` finds
it."""

from typing import Any

from jax import Array

from ..backend.arrays import xp
from ..backend.trees import pytree
from ..rows.batch import Batch
from ..rows.rows import Rows
from .base import Equation
from .family import Likelihood


@pytree
class Cox(Likelihood):
    """θ is the log of a row's relative hazard, and y tells whether its time is that of an event."""

    name, scale_name = "cox", "log hazard"
    hides_intercept = True

    def score_and_slope(self, theta: Array, row: Batch, width: Any) -> tuple[Array, Array]:
        """These are for a cumulative hazard of 1, and only set the scale of the first steps."""
        return row.y - xp.exp(theta), xp.exp(theta)

    def allows(self, row: Batch) -> Array:
        return (row.y == 0) | (row.y == 1)

    def start(self, rows: Rows) -> Array:
        return xp.zeros(())

    def response(self, theta: Array) -> Array:
        return xp.exp(theta)

    def response_slope(self, theta: Array) -> Array:
        return xp.exp(theta)

    def loss(self, theta: Array, y: Array) -> Array:
        return xp.zeros_like(y)


def cox() -> Equation:
    """Returns the equation of Cox's proportional hazards, with Efron's rule for ties.

    It is the default of a formula whose response is Surv(time, event) or Surv(start, stop, event),
    and is for those alone.
    """
    return Cox()
