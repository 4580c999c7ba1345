"""One reading of a state: its search and its solve are done once, for all that is asked of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax import Array

from ..backend.floats import real
from ..backend.programs import is_eager, program
from ..backend.trees import is_traced
from ..engine import counts
from ..engine.layout import Check, Layout, Statistics
from ..engine.state import Fit, Model, State, check_concrete, open_state
from ..engine.sums import SampleSize
from ..local.cells import Cells
from ..regression.basis import Basis


@dataclass
class Reading:
    model: Model
    fit: Fit
    derivative: int = 0
    bandwidth: Array | None = None
    causes: list[str] | None = None
    """The warnings of `causes.py`, once they have been sought."""

    @property
    def layout(self) -> Any:
        return self.model.layout

    @cached_property
    def estimate(self) -> Any:
        """What `Layout.estimate` returns."""
        light = isinstance(self.layout, Basis) and not self.layout.penalised
        given = self.layout, self.fit.stats, self.fit.size, self.derivative, self.bandwidth
        found = (_estimate_lightly if light else _estimate)(*given)
        # Outside a transformation, only a formula that has aliases compiles the search for them.
        if self.model.encoder and (is_traced(found.aliased) or found.aliased):
            return found._replace(aliases=_aliases(self.layout, self.fit.stats, found))
        return found

    @property
    def arguments(self) -> tuple[Any, Statistics, SampleSize, Any]:
        """The first arguments of the programs that read the estimate."""
        return self.layout, self.fit.stats, self.fit.size, self.estimate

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
        if self.is_empty or self._is_exact:
            return 0.0
        return float(np.nan_to_num(self._check("approximation"), nan=np.inf, posinf=np.inf))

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
        if self.large:
            return int(self.large.clusters)
        if not getattr(self.layout, "groups", 0):
            return 0
        return int(np.count_nonzero(self.sums.group_information[:, 0, 0]))

    @cached_property
    def separated(self) -> np.ndarray:
        """See `Check.separated`."""
        # Far from its estimate, a rewound state has a long step to take with no separation.
        possible = self.layout.equation.saturates and not (
            self.is_empty or self.fit.size.expected > 0
        )
        named = isinstance(self.layout, Basis) or self.model.labels()
        return self._check("separated") if possible and named else np.zeros(0, bool)

    @cached_property
    def imprecise(self) -> np.ndarray:
        """See `Check.imprecise`."""
        return np.zeros(0, bool) if self.is_empty else self._check("imprecise")

    def _check(self, field: str) -> np.ndarray:
        return np.asarray(_one_check(*self.arguments, field))

    @property
    def _is_exact(self) -> bool:
        """Whether the sums are exact in any order, or the last refit had every row at hand."""
        fit, layout = self.fit, self.layout
        sufficient = isinstance(layout, Cells) and layout.sufficient
        if fit.stats.effects is not None:
            return layout.equation.linear
        if fit.stats.audit is None or (
            sufficient and not np.any(np.asarray(fit.stats.sums.square))
        ):
            return True
        if fit.sample is None or self.bandwidth is not None or fit.size.expected > 0:
            return False
        noise, batches = fit.stats.audit.replicates, counts.by_name(fit.counts)["batches"]
        alone = self.model.encoder and batches == 1 and noise and not np.asarray(noise.score).any()
        return bool((fit.sample.complete or alone) and not fit.unchecked and not fit.failed)


_readings: WeakKeyDictionary[State, dict[np.dtype, Reading]] = WeakKeyDictionary()


def reading_of(state: State) -> Reading:
    """Returns a reading of the state. That of a formula is kept for as long as the state lives, so
    that a service chooses the penalties once and not for each prediction."""
    if not (isinstance(state, State) and state._model.encoder and is_eager()):
        return Reading(*open_state(state))
    known = _readings.setdefault(state, {})
    if real() not in known:
        known[real()] = Reading(*open_state(state))
    return known[real()]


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


@program(light=True)
def _aliases(layout: Basis, stats: Statistics, estimate: Any) -> Any:
    return layout.find_aliases(stats, estimate)


@program
def _all_checks(layout: Layout, stats: Statistics, size: SampleSize, estimate: Any) -> Check:
    return layout.check(stats, size, estimate)


@program(static=("field",), light=True)
def _one_check(
    layout: Layout, stats: Statistics, size: SampleSize, estimate: Any, field: str
) -> Array:
    """Returns one field of the `Check`. All are traced together, but only this one is compiled."""
    return getattr(_all_checks(layout, stats, size, estimate), field)
