"""The grid itself, which its sums read. `grid.py` completes the layout."""

from typing import Any

from jax import Array

from ..backend.trees import pytree, static
from ..engine.layout import Statistics
from ..engine.renewal import Regression
from ..engine.sums import SampleSize
from ..equations.base import CURVE_COMPLEXITY
from .schedules import Power, Schedule, evaluate


@pytree
class GridLayout(Regression):
    """θ is held by a local regression at each of some evenly spaced points."""

    degree: int = static()
    window: str = static()
    points: int = static()
    schedule: Schedule | None
    """The bandwidth as a function of the rows seen. None stands for "auto"."""

    @property
    def domain(self) -> Any:
        return self.domains[0]

    @property
    def spacing(self) -> float:
        return (self.domain[1] - self.domain[0]) / (self.points - 1)

    @property
    def side(self) -> int:
        """The length of [1, z]."""
        return 1 + self.features

    @property
    def complexity(self) -> int:
        return CURVE_COMPLEXITY * self.side

    def bandwidth(self, stats: Statistics, size: SampleSize) -> Array:
        """Returns the bandwidth for a row that arrives now."""
        return evaluate(self.schedule or Power(constant=stats.tuning.constant), size.final)
