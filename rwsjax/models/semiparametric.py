"""θ = α(x) + zᵀβ."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import findings
from ..core.arguments import interval, one_of, whole
from ..core.equation import Equation
from ..core.model import Findings, Linear, Memory, Model
from ..core.state import constructor
from ..core.sums import Size
from ..core.tree import pytree, ratio, static
from ..smoothing.profile import Partition
from ..smoothing.schedules import as_schedule
from .binned import Binned
from .cell_check import approximation
from .options import common, semiparametric_arguments
from .two_step import TwoStep

_CELLS = 512
_POINTS = 201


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

    def _to_user(self, memory: Memory) -> Array:
        return self.components(memory.frame.to_user())[np.ix_(self.split.common, self.split.common)]

    def linear(self, memory: Memory, size: Size, robust: bool) -> Linear:
        _, bandwidth = self.reference(memory, size, self.degree)
        fit, _ = self.fit(memory, size, bandwidth, self.degree, widen=self.schedule is None)
        assert fit.common is not None
        return Linear(*fit.common.mapped(self._to_user(memory)), self.concerns(memory, bandwidth))

    def check(self, memory: Memory, size: Size, bandwidth: Array | None) -> Findings:
        fit, used = self._last_fit(memory, size, bandwidth)
        assert fit.common is not None
        to_user, sums = self._to_user(memory), memory.ledger.sums
        peak = jnp.repeat(findings.peaks(memory.frame).extent, self.equation.size)[
            self.split.common
        ]
        separated = jnp.zeros(len(to_user), bool)
        if self.equation.saturates:
            meat, information = (sums[k][:, 0, 0].sum() for k in ("meat", "information"))
            dispersion = ratio(meat, information * size.mean_weight)
            separated = findings.separated(
                fit.common, fit.common_step, to_user, peak, dispersion, size.mean_weight
            )
        blurred = findings.blurred(fit.common, to_user, jnp.zeros(len(peak), bool))
        return Findings(approximation(self, memory, size, fit, used), separated, blurred)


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
    fixed = {whole("shared", k, 0, equation.size - 1) for k in shared}
    free = tuple(k for k in range(equation.size) if k not in fixed)
    if not free:
        raise ValueError("shared lists every component, so nothing varies with x. Use parametric.")
    if not (fixed or features):
        raise ValueError("With no features and nothing shared, there is only a curve. Use binned.")
    partition = Partition((1 + features) * equation.size, free, equation.minimises)
    options |= {"domain": interval(domain), "schedule": as_schedule(bandwidth)}
    if one_of("method", method, ("profile", "two-step")) == "profile":
        return Profiled(**options, split=partition, cells=_CELLS, degree=1)
    options["keep"] = 0
    return TwoStep(**options, partition=partition, degree=0, window="gaussian", points=_POINTS)
