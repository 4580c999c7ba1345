"""The grid of a kernel model, and what each of its points keeps."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...estimation.design import DesignTuning
from ...estimation.design_sums import DesignSums
from ...estimation.equation import CURVE_COMPLEXITY
from ...estimation.renewable import Renewable
from ...estimation.sample_size import SampleSize
from ...estimation.statistics import Statistics
from ...estimation.sums import summed
from ...numerics.floats import blank, ratio
from ...numerics.trees import optional, pytree, static
from ...smoothing.schedules import Fixed, Power, Schedule, evaluate

_ROUNDINGS = 8
"""An x within so many roundings of a grid point is on it."""


@pytree
class LocalSums(DesignSums):
    """With each row's weight multiplied by its kernel weight."""

    weight: Array = summed()
    weight_squared: Array = summed(power=2)
    bandwidth_squared: Array = summed()
    """Σw·(h/unit)²."""


@pytree
class KernelTuning(DesignTuning):
    unit: Array = optional()
    """The first bandwidth."""
    constant: Array = optional()
    """The c of an automatic bandwidth."""


@pytree
class Grid(Renewable):
    """Each grid point has coefficients for (distance/unit)ᵏ·[1, z]. Rows weigh
    K(distance/h)·unit/h, so that unequal bandwidths mix as in the paper's (3.2)."""

    domain: tuple[float, float] = static()
    degree: int = static()
    window: str = static()
    points: int = static()
    schedule: Schedule | None

    local = True

    @property
    def domains(self) -> tuple[tuple[float, float]]:
        return (self.domain,)

    @property
    def side(self) -> int:
        """The length of [1, z]."""
        return 1 + self.features

    @property
    def terms(self) -> int:
        return self.side

    @property
    def complexity(self) -> int:
        return CURVE_COMPLEXITY * self.side

    @property
    def additive(self) -> bool:
        return super().additive and isinstance(self.schedule, Fixed)

    @property
    def spacing(self) -> float:
        return (self.domain[1] - self.domain[0]) / (self.points - 1)

    @property
    def columns(self) -> int:
        return (self.degree + 1) * self.side

    def empty(self) -> Statistics:
        sites, each = (self.points,), blank(self.points)
        sums = LocalSums(weight=each, weight_squared=each, bandwidth_squared=each)
        return self.blank_statistics(
            sums, KernelTuning(unit=blank(), constant=blank()), sites, sites
        )

    def bandwidth(self, tuning: KernelTuning, size: SampleSize) -> Array:
        return evaluate(self.schedule or Power(constant=tuning.constant), size.final)

    def dispersion(self, stats: Statistics, size: SampleSize, estimate: Any) -> Array:
        sums = stats.sums
        variance = ratio(sums.meat[:, 0, 0].sum(), sums.weight_squared.sum())
        return size.mean_weight * ratio(
            variance * sums.weight.sum(), sums.information[:, 0, 0].sum()
        )

    def density(self, stats: Statistics, curve: int) -> tuple[np.ndarray, np.ndarray]:
        return np.linspace(*self.domain, self.points), np.asarray(stats.sums.weight)

    @property
    def stamps(self) -> bool:
        """Whether the kept rows differ in bandwidth."""
        return self.keep > 0 and not isinstance(self.schedule, Fixed)

    def neighbours(self, x: Array) -> tuple[Array, Array]:
        """The grid points on each side of x, and the weight of the second."""
        place = ((x - self.domain[0]) / self.spacing).clip(0, self.points - 1)
        # On a grid point, a neighbour with no estimate must not spoil the answer.
        rounding = (
            _ROUNDINGS
            * jnp.finfo(x.dtype).eps
            * (self.points + max(map(abs, self.domain)) / self.spacing)
        )
        left, right = jnp.floor(place + rounding), jnp.ceil(place - rounding)
        sides = (
            jnp.stack([left, jnp.maximum(right, left)]).astype(jnp.int32).clip(0, self.points - 1)
        )
        return sides, place - left


def unit_of(stats: Statistics) -> Array:
    """1 before any rows have come."""
    return jnp.where(stats.tuning.unit == 0, 1, stats.tuning.unit)
