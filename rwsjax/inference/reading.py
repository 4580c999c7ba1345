"""One reading of a state: its search and its solve are done once, for all that is asked of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine.fit import Fit
from ..estimation.model import Model
from ..estimation.sample_size import SampleSize
from ..estimation.statistics import Statistics
from ..numerics.xla.stages import driver, stage


@dataclass
class Reading:
    model: Model
    fit: Fit
    derivative: int = 0
    bandwidth: Array | None = None

    @cached_property
    def estimate(self) -> Any:
        return _estimate(self.model, self.fit.stats, self.fit.size, self.derivative, self.bandwidth)

    # The rest are for a concrete state.

    @cached_property
    def approximation(self) -> float:
        """The largest distance from the full-data fit, in standard errors."""
        if self._is_empty or self._is_exact or not self.model.is_approximate(self.fit.stats):
            return 0.0
        return float(np.nan_to_num(self._checked(_approximation), nan=np.inf, posinf=np.inf))

    @property
    def deviance_error(self) -> float:
        """The standard deviation of what sampling has left in the deviance, if it is followed."""
        noise = self.fit.stats.audit and self.fit.stats.audit.replicates
        return float(np.linalg.norm(noise.loss)) if noise and noise.loss is not None else 0.0

    def separated(self) -> np.ndarray:
        """Which coefficients have no finite estimate. There may be one more entry, for a curve."""
        # Far from its estimate, a rewound state has a long step to take with no separation.
        if self._is_empty or self._is_rewound or not self.model.equation.saturates:
            return np.zeros(0, bool)
        return self._checked(_separated)

    def blurred(self) -> np.ndarray:
        """Which coefficients the precision cannot tell apart."""
        return np.zeros(0, bool) if self._is_empty else self._checked(_blurred)

    def _checked(self, check: Callable[..., Array]) -> np.ndarray:
        return np.asarray(check(self.model, self.fit.stats, self.fit.size, self.estimate))

    @property
    def _is_empty(self) -> bool:
        return not np.asarray(self.fit.size.rows) > 0

    @property
    def _is_rewound(self) -> bool:
        return bool(np.asarray(self.fit.size.expected) > 0)

    @property
    def _is_exact(self) -> bool:
        """With every row at hand and just refitted, this is the full-data fit."""
        fit = self.fit
        if fit.sample is None or self.bandwidth is not None or self._is_rewound:
            return False
        complete, unchecked, failed = jax.device_get(
            (fit.sample.complete, fit.unchecked, fit.failed)
        )
        return bool(complete and not unchecked and not failed)


@partial(driver, static=("derivative",))
def _estimate(
    model: Model, stats: Statistics, size: SampleSize, derivative: int, bandwidth: Any
) -> Any:
    return model.estimate(stats, size, derivative, bandwidth)


@stage(light=True)
def _approximation(model: Model, stats: Statistics, size: SampleSize, estimate: Any) -> Array:
    return model.approximation(stats, size, estimate)


@stage(light=True)
def _separated(model: Model, stats: Statistics, size: SampleSize, estimate: Any) -> Array:
    suspects = model.suspects(stats, size, estimate)
    return jnp.zeros(0, bool) if suspects is None else suspects.separated(size.mean_weight)


@stage(light=True)
def _blurred(model: Model, stats: Statistics, size: SampleSize, estimate: Any) -> Array:
    suspects = model.suspects(stats, size, estimate)
    return jnp.zeros(0, bool) if suspects is None else suspects.blurred()
