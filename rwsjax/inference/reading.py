"""One reading of a state: its search and its solve are done once, for all that is asked of it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax import Array

from ..backend.arrays import is_on_host
from ..backend.programs import is_eager, program
from ..backend.trees import replace
from ..engine import counts, meat
from ..engine.errors import Robust
from ..engine.layout import Check, Layout, Statistics
from ..engine.state import Fit, Model, State, check_concrete, open_state
from ..engine.sums import SampleSize
from ..local.cells import Cells
from ..regression.basis import Basis
from ..regression.hazard import Hazard
from ..regression.standard_errors import clusters_behind, with_errors


@dataclass
class Reading:
    model: Model
    fit: Fit
    derivative: int = 0
    bandwidth: Array | None = None
    causes: list[str] | None = None
    """The warnings of `causes.py`, once they have been sought."""
    memo: dict[str, Any] = field(default_factory=dict)
    """What is shared with other readings of the same state."""
    stored: Statistics | None = None
    """The statistics as the state has them, where `Layout.for_reading` has made those of `fit`."""

    @property
    def layout(self) -> Any:
        return self.model.layout

    @property
    def estimate(self) -> Any:
        """What `Layout.estimate` returns."""
        light = isinstance(self.layout, Basis) and not self.layout.penalised
        given = self.layout, self.fit.stats, self.fit.size, self.derivative, self.bandwidth
        if "estimate" not in self.memo:
            self.memo["estimate"] = (_estimate_lightly if light else _estimate)(*given)
        return self.memo["estimate"]

    @property
    def arguments(self) -> tuple[Any, Statistics, SampleSize, Any]:
        """The first arguments of the programs that read the estimate."""
        return self.layout, self.fit.stats, self.fit.size, self.estimate

    def arguments_with(self, robust: Robust) -> tuple[Any, Statistics, SampleSize, Any]:
        """Returns `arguments` for a reader who wants these errors. On the host, the estimate has
        them already. A program finds them as a part of its own work."""
        if not is_on_host():
            return self.arguments
        if robust not in self._with_errors:
            self._with_errors[robust] = with_errors(*self.arguments, robust)
        return *self.arguments[:3], self._with_errors[robust]

    @cached_property
    def _with_errors(self) -> dict[Robust, Any]:
        return {}

    # The rest are for a concrete state.

    @cached_property
    def sums(self) -> Any:
        """The sums, as NumPy arrays."""
        return jax.tree.map(np.asarray, self.fit.stats.sums)

    @cached_property
    def sizes(self) -> Any:
        """Σf, Σf² and Σw as Python numbers, whose arithmetic compiles nothing."""
        return jax.tree.map(float, self.fit.size.running.total)

    @property
    def effective_rows(self) -> float:
        """See `SampleSize.effective`."""
        return self.sizes.rows**2 / self.sizes.rows_squared if self.sizes.rows_squared else 0.0

    @property
    def is_empty(self) -> bool:
        return not self.fit.size.rows > 0

    @cached_property
    def approximation(self) -> float:
        """The estimated largest distance from the full-data fit, in standard errors."""
        if self.is_empty:
            return 0.0
        found = 0 if self._is_exact else self._check("approximation")
        own = float(np.nan_to_num(found, nan=np.inf, posinf=np.inf))
        return max(own, meat.approximation(self.moved_share or 0))

    @cached_property
    def moved_share(self) -> float | None:
        """See `meat.moved_share`. It is None unless the errors rest on a meat of least squares."""
        sums = self.fit.stats.sums
        if getattr(sums, "moved_squares", None) is None or sums.group_score is not None:
            return None
        if self.model.encoder and (self.layout.instruments or self.fit.stats.review.has_meat):  # type: ignore[union-attr]
            return None
        return meat.moved_share(self.sums, self.layout.residual_squares(self.sums))

    @property
    def deviance_error(self) -> float:
        """The standard deviation of what sampling has left in the deviance, if it is followed."""
        noise = self.fit.stats.audit and self.fit.stats.audit.replicates
        return float(np.linalg.norm(noise.loss)) if noise and noise.loss is not None else 0.0

    @property
    def large(self) -> Any:
        """The `LargeFit`, or None if the model has no large term."""
        return None if self.fit.stats.effects is None else self.estimate.large

    @property
    def clusters(self) -> int:
        """The number of clusters, or of groups of them, on which the sandwich rests. It is 0 if the
        rows count as independent."""
        if not getattr(self.layout, "has_units", False):
            return 0
        return int(clusters_behind(self.layout, self.fit.stats, self.estimate))

    @cached_property
    def separated(self) -> np.ndarray:
        """See `Check.separated`."""
        # Far from its estimate, a rewound state has a long step to take with no separation.
        bounded = self.layout.equation.saturates or isinstance(self.layout, Hazard)
        possible = bounded and not (self.is_empty or self.fit.size.expected > 0)
        named = isinstance(self.layout, Basis) or self.model.labels()
        return self._check("separated") if possible and named else np.zeros(0, bool)

    @cached_property
    def imprecise(self) -> np.ndarray:
        """See `Check.imprecise`."""
        return np.zeros(0, bool) if self.is_empty else self._check("imprecise")

    def _check(self, name: str) -> np.ndarray:
        if is_on_host():
            return np.asarray(getattr(self._checks, name))
        return np.asarray(_one_check(*self.arguments, name))

    @cached_property
    def _checks(self) -> Check:
        """All the checks at once, for NumPy. An exact fit has no need of its audit."""
        layout, stats, size, estimate = self.arguments
        return layout.check(replace(stats, audit=None) if self._is_exact else stats, size, estimate)

    @property
    def _is_exact(self) -> bool:
        """Whether the sums are exact in any order, or the last refit had every row at hand."""
        fit, layout = self.fit, self.layout
        sufficient = isinstance(layout, Cells) and layout.sufficient
        if fit.stats.effects is not None or fit.stats.tables is not None:
            return layout.equation.linear
        if fit.stats.audit is None or (
            sufficient and not np.any(np.asarray(fit.stats.sums.square))
        ):
            return True
        if getattr(layout, "follows_the_constraint", False):
            return False
        if fit.sample is None or self.bandwidth is not None or fit.size.expected > 0:
            return False
        noise, batches = fit.stats.audit.replicates, counts.by_name(fit.counts)["batches"]
        alone = self.model.encoder and batches == 1 and noise and not np.asarray(noise.score).any()
        return bool((fit.sample.complete or alone) and not fit.unchecked and not fit.failed)


_readings: WeakKeyDictionary[State, Reading] = WeakKeyDictionary()
_memos: WeakKeyDictionary[State, dict[str, Any]] = WeakKeyDictionary()


def reading_of(state: State) -> Reading:
    """Returns a reading of the state. Its estimate is kept for as long as the state lives, so that
    a service chooses the smoothing once and not for each prediction."""
    if not is_on_host():
        return Reading(*open_state(state), memo=_memos.setdefault(state, {}) if is_eager() else {})
    if state not in _readings:
        model, fit = open_state(state)
        stats = model.layout.for_reading(fit.stats, fit.size) if fit.size.rows > 0 else fit.stats
        _readings[state] = Reading(model, replace(fit, stats=stats), stored=fit.stats)
    return _readings[state]


def concrete_reading(state: State, verb: str) -> Reading:
    """Returns `reading_of` the state, for a verb that cannot run under a transformation."""
    check_concrete(state, verb)
    return reading_of(state)


def _read_estimate(
    layout: Layout, stats: Statistics, size: SampleSize, derivative: int, bandwidth: Any
) -> Any:
    return layout.estimate(stats, size, derivative, bandwidth)


_estimate = program(_read_estimate, static=("derivative",))
_estimate_lightly = program(_read_estimate, static=("derivative",), light=True)


@program
def _all_checks(layout: Layout, stats: Statistics, size: SampleSize, estimate: Any) -> Check:
    return layout.check(stats, size, estimate)


@program(static=("field",), light=True)
def _one_check(
    layout: Layout, stats: Statistics, size: SampleSize, estimate: Any, field: str
) -> Array:
    """Returns one field of the `Check`. All are traced together, but only this one is compiled."""
    return getattr(_all_checks(layout, stats, size, estimate), field)
