"""θ = b + zᵀβ."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..data.rows import Rows
from ..engine.state import constructor
from ..estimation.design import PRIOR_WITH_KEPT_ROWS, Pull
from ..estimation.equation import Equation
from ..estimation.model import Model
from ..estimation.renewable import Renewable
from ..estimation.sparse import Design
from ..estimation.statistics import Statistics
from ..estimation.whitening import Whitening
from ..numerics.trees import pytree, static
from .options import checked_pull, common

_PRIOR_WITH_SUMS_ONLY = 0.4
"""With no kept rows, it takes this much to hold a category that has had no event yet."""


@pytree
class Parametric(Renewable):
    intercept: bool = static()

    name = "parametric"

    @property
    def ridge_prior(self) -> float:
        return PRIOR_WITH_KEPT_ROWS if self.keep else _PRIOR_WITH_SUMS_ONLY

    @property
    def free_form(self) -> bool:
        return self.equation.custom and not self.features

    @property
    def columns(self) -> int:
        return self.intercept + self.features

    @property
    def complexity(self) -> int:
        return 1 + self.features

    @property
    def _first(self) -> int:
        """The first column of [1, z] that is used."""
        return 0 if self.intercept else 1

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"pull": self.pull}

    def working_design(self, stats: Statistics, x: Any, z: Array | None, rows: int) -> Array:
        return stats.whitening.design(z, rows)[:, self._first :]

    def theta(self, design: Design, point: Array) -> Array:
        return super().theta(design, point) if self.features else point

    def level(self) -> Array:
        return jnp.zeros(self.features + 1).at[0].set(1)[self._first :]

    def lift(self, matrix: Array) -> Array:
        return matrix[self._first :, self._first :]

    def first_whitening(self, rows: Rows) -> Whitening:
        return Whitening.about(rows, self.features, self.intercept)

    def whitening_for(self, rows: Rows, earlier: Sequence[tuple[Whitening, Array]]) -> Whitening:
        return earlier[0][0].covering(rows, earlier, intercept=self.intercept)

    def labels(self, names: list[str]) -> list[str]:
        if not self.features and self.equation.reported > 1:
            return self.per_component(["theta"])
        return self.per_component(["intercept", *names][self._first :])


@constructor
def parametric(
    equation: Equation,
    *,
    features: int = 0,
    intercept: bool = True,
    warmup: int | None = None,
    pull: Pull | None = None,
    keep: int | None = None,
) -> Model:
    """The empty state of the model θ = b + zᵀβ.

    With no features θ is one constant vector, and an equation from `from_score` or
    `from_loss` may read `row.x` and `row.z` itself.

    Args:
        equation: one of `rwsjax.equations`.
        features: the number of columns of z.
        intercept: whether there is a b.
        warmup: the rows kept and fitted exactly at the start; by default 1,000, or 20 for
            each feature if that is more. 0 is the paper's literal rule.
        pull: the U₀ of the paper's (1.3), applied to each coefficient's change.
        keep: how many rows stay in the state, as a sample that corrects the sums when the
            estimate moves. By default 8,192, or `warmup` if that is more;
            but 0 where the sums are exact, or with `warmup=0` or `pull`. 0 is sums only.

    >>> state = rws.parametric(rws.equations.mean(), features=1)
    >>> state = rws.update(state, rws.Batch(z=[0, 1, 2, 3], y=[1, 3, 5, 7]))
    >>> print(np.round(rws.coefficients(state).value, 3))
    [1. 2.]
    """
    options = common(equation, features, warmup, keep, sums_suffice=pull is not None)
    if not (intercept or features):
        raise ValueError("intercept=False with features=0 leaves nothing to fit. Set features.")
    return Parametric(**options, intercept=bool(intercept), pull=checked_pull(pull, keep))
