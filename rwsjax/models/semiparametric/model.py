"""The profiled model, and the constructor of both methods."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data.arguments import interval, one_of, whole
from ...engine.state import constructor
from ...estimation.answers import Linear
from ...estimation.equation import Equation
from ...estimation.findings import Suspects
from ...estimation.model import Model
from ...estimation.sample_size import SampleSize
from ...estimation.solution import Solution
from ...estimation.statistics import Statistics
from ...numerics.floats import ratio
from ...numerics.trees import pytree, static
from ...smoothing.profile import Partition
from ...smoothing.schedules import as_schedule
from ..binned.model import Binned
from ..options import common, semiparametric_arguments
from .two_step import TwoStep

_CELLS = 512
"""Half as many as `binned` has, since each holds matrices."""
_POINTS = 201
"""The two-step method's grid."""


@pytree
class Profiled(Binned):
    """A binned model in which only some of each cell's coefficients vary with x."""

    split: Partition = static()

    name = "semiparametric"
    only_robust = True

    @property
    def partition(self) -> Partition:
        return self.split

    def arguments(self) -> dict[str, Any]:
        return semiparametric_arguments(self, "profile")

    def labels(self, names: list[str]) -> list[str]:
        return [self.per_component(["intercept", *names])[k] for k in self.split.common]

    def _to_user(self, stats: Statistics) -> Array:
        return self.components(stats.whitening.to_user())[
            np.ix_(self.split.common, self.split.common)
        ]

    def linear(self, stats: Statistics, size: SampleSize, estimate: Any, robust: bool) -> Linear:
        common: Solution = estimate.profile.common
        return Linear(
            *common.mapped(self._to_user(stats)), self.concerns(stats, estimate.bandwidth)
        )

    def suspects(self, stats: Statistics, size: SampleSize, estimate: Any) -> Suspects:
        peak = jnp.repeat(stats.whitening.at_peaks().extent, self.equation.dimension)
        meat, information = (m[:, 0, 0].sum() for m in (stats.sums.meat, stats.sums.information))
        return Suspects(
            solution=estimate.profile.common,
            step=estimate.profile.common_step,
            to_user=self._to_user(stats),
            peak=peak[self.split.common],
            dispersion=ratio(meat, information * size.mean_weight),
            seen=jnp.zeros(self.split.common.size, bool),
        )


@constructor
def semiparametric(
    equation: Equation,
    *,
    domain: Any,
    features: int = 0,
    shared: Iterable[int] = (),
    method: str = "profile",
    bandwidth: Any = "auto",
    warmup: int | None = None,
    keep: int | None = None,
) -> Model:
    """The empty state of the partially linear model θ = α(x) + zᵀβ, by kernel.

    `coefficients` gives the shared components, then β. `predict` gives the curve.

    Args:
        equation: one of `rwsjax.equations`.
        domain: (low, high).
        features: the number of columns of z.
        shared: the components of a vector θ that do not vary with x.
        method: "profile" takes the local mean of z out of z, and matches a full-data fit.
            "two-step" is the paper's, which is biased when z depends on x.
        bandwidth: as for `binned` with "profile", and as for `kernel` with "two-step".
        warmup, keep: as for `parametric`. "two-step" is the paper's rule, and keeps no rows.

    >>> x, z = np.random.default_rng(0).uniform(size=(2, 500))
    >>> state = rws.semiparametric(rws.equations.mean(), domain=(0, 1), features=1, bandwidth=0.05)
    >>> state = rws.update(state, rws.Batch(x=x, z=z, y=np.sin(3 * x) + 2 * z))
    >>> print(f"{rws.coefficients(state).value[0]:.2f}")
    2.00
    """
    options = common(equation, features, warmup, keep)
    if not isinstance(shared, Iterable):
        raise TypeError(f"shared must list components of θ, such as (1,); got {shared!r}.")
    fixed = {whole("shared", k, 0, equation.dimension - 1) for k in shared}
    free = tuple(k for k in range(equation.dimension) if k not in fixed)
    if not free:
        raise ValueError("shared lists every component, so nothing varies with x. Use parametric.")
    if not (fixed or features):
        raise ValueError("With no features and nothing shared, there is only a curve. Use binned.")
    partition = Partition((1 + features) * equation.dimension, free, equation.minimises)
    options |= {"domain": interval(domain), "schedule": as_schedule(bandwidth)}
    if one_of("method", method, ("profile", "two-step")) == "profile":
        return Profiled(**options, split=partition, cells=_CELLS, degree=1)
    options["keep"] = 0
    return TwoStep(**options, partition=partition, degree=0, window="gaussian", points=_POINTS)
