"""What solving the sums of a `Basis` gives."""

from typing import Any, NamedTuple

from jax import Array

from ..backend.arrays import xp
from ..backend.floats import by_precision
from ..backend.linalg import sandwich
from ..engine.errors import Errors
from ..engine.layout import Statistics
from ..engine.solution import Solution
from .aliases import UNMOVED, Aliases


class Estimate(NamedTuple):
    solution: Solution
    edf: Array
    """The effective number of coefficients."""
    penalty: Any = None
    variance: Any = None
    """The variance of the prior that each penalty stands for."""
    edfs: Any = None
    """Each coefficient's part in the edf."""
    aliases: Aliases | None = None
    errors: Any = None
    """The `Errors` that the reader asked for. `predict` and `coefficients` need them."""
    large: Any = None
    """The `LargeFit` of a formula's large term."""
    first_stage: Any = None
    """With instruments, their F statistic for each endogenous column."""

    def sums_at_fit(self, stats: Statistics) -> Any:
        """Returns the sums about the estimate."""
        return (
            self.large.sums if self.large else stats.sums.move(self.solution.value - stats.centre)
        )

    def information(self, stats: Statistics) -> Array:
        """Returns the matrix that was inverted, without its penalty."""
        return self.large.information if self.large else stats.sums.information

    def moved_to(self, value: Array, layout: Any, stats: Any) -> "Estimate":
        """Returns the estimate with other coefficients, and any large term's effects to suit."""
        if large := self.large:
            effects = stats.effects.normalised(large.intercepts - large.means @ value)
            moved = stats.move_to(value).move_effects(
                effects - stats.effects.centre, layout.level_groups
            )
            large = large._replace(
                value=effects, intercepts=effects + large.means @ value, sums=moved.sums
            )
        return self._replace(solution=self.solution._replace(value=value), large=large)

    def with_errors(self, errors: Errors) -> "Estimate":
        solution = self.solution._replace(covariance=errors.covariance)
        return self._replace(solution=solution, errors=errors)

    def project(self) -> "Estimate":
        """Returns the estimate with the aliased columns set aside, and errors to match."""
        assert self.aliases is not None
        onto, (value, covariance, inverse) = self.aliases.projection, self.solution
        null = onto @ inverse.null
        # What is left of a closed direction is rounding.
        least = by_precision(**UNMOVED) * xp.abs(inverse.null).max(0)
        inverse = inverse._replace(null=xp.where(xp.abs(null).max(0) > least, null, 0))
        if guard := self.errors.guard:
            hat = onto if guard.hat is None else onto @ guard.hat
            guard = guard._replace(covariance=sandwich(onto, guard.covariance), hat=hat)
        return self._replace(
            solution=Solution(onto @ value, sandwich(onto, covariance), inverse),
            errors=self.errors._replace(guard=guard),
        )
