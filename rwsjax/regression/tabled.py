"""What the layouts share whose sums are partly in `Tables`. They run on the host.

They keep no rows, and solve for each batch. `for_reading` turns their tables into the ordinary sums
of a regression, so that penalties, aliases and errors are then found as for any other.
"""

from typing import Any, ClassVar

import numpy as np

from ..backend.trees import pytree, replace
from ..engine.layout import Statistics
from ..engine.sums import SampleSize
from .estimate import Estimate
from .terms import Terms

_LONGEST_STEP = 1.5
"""A step changes θ at a typical row by at most this, through any one coefficient."""


@pytree
class Tabled(Terms):
    subject: ClassVar[str]
    """What keeps one pass from the full-data fit, for a warning."""

    def no_tables(self) -> Any:
        raise NotImplementedError

    def empty(self) -> Statistics:
        stats = super().empty()
        sums = replace(stats.sums, moved_squares=None)
        review = self._no_review(has_units=True)
        return replace(stats.with_sums(sums), audit=None, review=review, tables=self.no_tables())

    @property
    def sums_give_a_sandwich(self) -> bool:
        return False

    @property
    def quasi_likelihood(self) -> bool:
        return False

    def recentre(self, stats: Statistics, size: SampleSize, estimate: Estimate) -> Statistics:
        step = np.nan_to_num(estimate.solution.value - stats.centre)
        return replace(stats, centre=stats.centre + step)

    def newton_step(self, stats: Any, size: SampleSize, *, roughly: bool) -> tuple[Any, Any, float]:
        """Returns the statistics with the penalties that suit their sums; the step to the penalised
        root, of limited length; and the square of the whole step, in standard errors."""
        strengths: Any = np.zeros(0)
        if self.chooses:
            penalty = self.choose_penalty(
                stats, size, np.True_ if roughly and stats.tuning.penalty.any() else None
            )
            stats, strengths = (
                stats.with_tuning(penalty=penalty),
                penalty.ravel() * size.mean_weight,
            )
        step: Any = np.nan_to_num(self.penalised_fit(stats, size).step(strengths)[1])
        squared = abs(step @ stats.sums.information @ step) / size.mean_weight
        return stats, step if self.equation.linear else self.shortened(stats, step), squared

    def shortened(self, stats: Any, step: Any) -> Any:
        return step / max(np.abs(step * self.coordinates(stats).extent).max() / _LONGEST_STEP, 1)
