"""The sums of Cox's model, for each stratum and time. All of this runs on the host.

With r = w·exp θ at the centre, the rows that have an event at one time are a *group*, and keep
Σr·x. So are those that are censored then, and those that enter then. Running sums over the groups
give the risk sets, in any order of rows.

When the centre moves, a group of one row follows it exactly. A larger one is taken to be normal,
with the covariance that its kind has within groups. That also stands in for its part of J.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from ..backend.floats import ratio
from ..backend.host import segment_sum
from ..backend.special import log_rising, polygamma_gains
from ..backend.trees import pytree, replace
from .keyed import Keyed, last_before

SQUARES, COUNT, WEIGHT = -3, -2, -1
"""After a group's Σr·x come its Σr², its number of rows and its Σw."""

_CHUNK = 2**15
_ALONE = 1e-9
"""A group with under this share of its Σr beside one row is that row."""


def weighted_gram(left: Any, weight: Any, right: Any = None) -> Any:
    """Returns Σ weight·left·rightᵀ over the rows, with no large work array."""
    right, total = left if right is None else right, 0
    for first in range(0, max(len(left), 1), _CHUNK):
        own = slice(first, first + _CHUNK)
        total = total + (left[own] * weight[own, None]).T @ right[own]
    return total


@pytree
class Groups:
    """The groups of one kind, by their stratum and time."""

    table: Keyed
    scatter: Any
    """Σr·xxᵀ over all their rows."""

    @staticmethod
    def none(columns: int) -> "Groups":
        return Groups(table=Keyed.none(columns - SQUARES), scatter=np.zeros((columns, columns)))

    @property
    def keys(self) -> Any:
        return self.table.settled.keys

    @property
    def sums(self) -> Any:
        return self.table.settled.sums

    @property
    def first(self) -> Any:
        """Each group's Σr·x, whose first entry is its Σr."""
        return self.sums[:, :SQUARES]

    def join(self, other: "Groups") -> "Groups":
        return Groups(table=self.table + other.table, scatter=self.scatter + other.scatter)

    def within(self) -> tuple[Any, Any]:
        """Returns the covariance of x within groups, and the share of it that each group has."""
        total = self.first[:, 0]
        shares = np.array(1 - ratio(self.sums[:, SQUARES], total**2, 1.0))
        shares[shares < _ALONE] = 0
        if not shares.any():
            return 0 * self.scatter, shares
        between = weighted_gram(self.first, ratio(1.0, total))
        return (self.scatter - between) / (shares @ total), shares

    def second_moments(self, weight: Any) -> Any:
        """Returns about Σ weight·r·xxᵀ, for a weight of each group's."""
        covariance, shares = self.within()
        within = covariance * (weight @ (shares * self.first[:, 0]))
        return weighted_gram(self.first, ratio(weight, self.first[:, 0])) + within

    def follow(self, step: Any) -> "Groups":
        (covariance, shares), total = self.within(), self.first[:, 0]
        pull = covariance @ step
        factor = np.exp(ratio(self.first @ step, total) + shares * (step @ pull) / 2)
        sums = self.sums.copy()
        if shares.any():
            sums[:, :SQUARES] += np.outer(shares * total, pull)
        sums[:, : SQUARES + 1] *= factor[:, None]
        sums[:, SQUARES] *= factor
        first = sums[:, :SQUARES]
        scatter = weighted_gram(first, ratio(1.0, first[:, 0])) + covariance * (
            shares @ first[:, 0]
        )
        return Groups(table=Keyed(keys=self.keys, sums=sums), scatter=scatter)

    def scale(self, factor: Any) -> "Groups":
        each = np.append(np.full(len(self.scatter), factor), [factor**2, 1, factor])
        return Groups(table=self.table.map(each.__rmul__), scatter=factor * self.scatter)

    def rebase(self, change: Any) -> "Groups":
        table = self.table.map(
            lambda sums: np.hstack([sums[:, :SQUARES] @ change, sums[:, SQUARES:]])
        )
        return Groups(table=table, scatter=change.T @ self.scatter @ change)


class Baseline(NamedTuple):
    """What the risk sets give at each time of an event, by Efron's rule.

    Of d tied events, the kth leaves the risk set less the share f = k/d of their own sums. With D
    the Σr of what is left, the next five are the sums over k of the events' mean weight times 1/D,
    f/D, 1/D², f/D² and f²/D².
    """

    keys: Any
    at_risk: Any
    """Σr·x over the risk set."""
    tied: Any
    """The same over the events."""
    weight: Any
    jump: Any = None
    tied_jump: Any = None
    squared: Any = None
    tied_squared: Any = None
    twice_tied: Any = None
    logs: float = 0.0
    """The sum of the mean weight times log D, over all the events."""

    def running(self, values: Any, *, backward: bool = False) -> Any:
        """Returns the sums of the values up to each time, or from it on, within its stratum."""
        order = slice(None, None, -1 if backward else 1)
        sums, strata = np.cumsum(values[order], 0), self.keys[order, 0]
        if len(starts := np.flatnonzero(strata[1:] != strata[:-1]) + 1):
            sums[starts[0] :] -= np.repeat(sums[starts - 1], np.diff(starts, append=len(sums)), 0)
        return sums[order]

    @property
    def mean_jump(self) -> Any:
        """Each jump of the cumulative hazard, times its risk set's mean x."""
        return self.squared[:, None] * self.at_risk - self.tied_squared[:, None] * self.tied


def at_places(values: Any, places: Any) -> Any:
    """Returns the rows of the values at places that `last_before` gave, with 0 for −1."""
    if not len(values):
        return np.zeros((len(places), *values.shape[1:]))
    found = values.take(places, 0)
    found[places < 0] = 0
    return found


@pytree
class RiskSets:
    """A Cox model's `Tables`."""

    events: Groups
    censored: Groups
    entries: Groups
    of_events: Any
    """Σw·x over the events."""
    of_rows: Any
    """Σw·x over all the rows."""
    offsets: Any
    """Σw·offset over the events."""
    lag: Any
    """The score that moves of the centre have taken from the covariances within groups."""
    correction: Any
    """What a last pass has found that those covariances lack of J."""

    @staticmethod
    def none(columns: int) -> "RiskSets":
        vectors: Any = dict.fromkeys(("of_events", "of_rows", "lag"), np.zeros(columns))
        kinds: Any = dict.fromkeys(("events", "censored", "entries"), Groups.none(columns))
        return RiskSets(
            **kinds, **vectors, offsets=np.zeros(()), correction=np.zeros((columns, columns))
        )

    @property
    def kinds(self) -> tuple[Groups, Groups, Groups]:
        return self.events, self.censored, self.entries

    def _with(self, kinds: Any, **changes: Any) -> Self:
        events, censored, entries = kinds
        return replace(self, events=events, censored=censored, entries=entries, **changes)

    def _vectors(self, change: Any) -> dict[str, Any]:
        return {name: change(name) for name in ("of_events", "of_rows", "lag")}

    def __add__(self, other: Self) -> Self:
        vectors = self._vectors(lambda name: getattr(self, name) + getattr(other, name))
        kinds = map(Groups.join, self.kinds, other.kinds)
        return self._with(kinds, **vectors, offsets=self.offsets + other.offsets)

    def follow(self, step: Any) -> Self:
        if not step.any():
            return self
        # About each row's chance of an event, at which the covariances enter the score.
        exposure = ratio(
            self.of_events[0], self.events.first[:, 0].sum() + self.censored.first[:, 0].sum()
        )
        lag = self.lag
        for groups in self.kinds[: 2 + bool(self.entries.keys[:, 1].any())]:
            covariance, shares = groups.within()
            lag = lag + exposure * (shares @ groups.first[:, 0]) * covariance @ step
        return self._with((own.follow(step) for own in self.kinds), lag=lag)

    def scale(self, factor: Any) -> Self:
        vectors = self._vectors(lambda name: factor * getattr(self, name))
        return self._with(
            (own.scale(factor) for own in self.kinds), **vectors, offsets=factor * self.offsets
        )

    def rebase(self, change: Any) -> Self:
        vectors = self._vectors(lambda name: getattr(self, name) @ change)
        correction = change.T @ self.correction @ change
        return self._with(
            (own.rebase(change) for own in self.kinds), **vectors, correction=correction
        )

    def without_rows(self) -> "RiskSets":
        return RiskSets.none(len(self.lag))

    def settled(self) -> Self:
        return self._with(replace(own, table=own.table.settled) for own in self.kinds)

    def baseline(self) -> Baseline:
        keys, tied = self.events.keys, self.events.first
        leaving = np.zeros((len(keys) + 1, tied.shape[1]))
        leaving[1:] = tied
        for groups, add in ((self.censored, np.add), (self.entries, np.subtract)):
            if len(groups.keys):
                places = last_before(keys, groups.keys) + 1
                add(leaving, segment_sum(groups.sums, places, len(leaving))[:, :SQUARES], leaving)
        found = Baseline(keys, None, tied, self.events.sums[:, WEIGHT])
        at_risk = found.running(leaving[1:], backward=True)
        del leaving
        # Rounding, or an inexact move, may leave a risk set smaller than its own events.
        short = at_risk[:, 0] < tied[:, 0]
        at_risk[short] = tied[short]
        return _by_efron(found._replace(at_risk=at_risk), self.events.sums[:, COUNT])

    def hazards(self, baseline: Baseline) -> list[Any]:
        """Returns the cumulative hazard of the groups of each kind, negative for those that
        enter."""
        running = baseline.running(baseline.jump)
        each = [at_places(running, last_before(baseline.keys, own.keys)) for own in self.kinds]
        own = at_places(baseline.tied_jump, last_before(baseline.keys, self.events.keys))
        return [each[0] - own, each[1], -each[2]]

    def exposed(self, hazards: list[Any]) -> Any:
        """Returns about Σ Λ·r·xxᵀ over the rows, where Λ is a row's cumulative hazard."""
        return sum(own.second_moments(each) for own, each in zip(self.kinds, hazards, strict=True))

    def partial_likelihood(self, centre: Any) -> tuple[float, Any, Any]:
        """Returns −2ℓ, the score and the information, at the centre."""
        found = self.baseline()
        hazards = self.hazards(found)
        score = self.of_events - sum(
            each @ own.first for own, each in zip(self.kinds, hazards, strict=True)
        )
        means = weighted_gram(found.at_risk, found.squared)
        if found.tied_squared.any():
            cross = weighted_gram(found.at_risk, found.tied_squared, found.tied)
            means = means - cross - cross.T + weighted_gram(found.tied, found.twice_tied)
        loss = 2 * (found.logs - self.of_events @ centre - self.offsets)
        return loss, score, self.exposed(hazards) - means


def _by_efron(found: Baseline, count: Any) -> Baseline:
    """Fills in the sums over tied events, whose closed forms need no term for each event."""
    whole, weight = found.at_risk[:, 0], found.weight
    jump, logs = weight / whole, weight * np.log(whole)
    squared, (tied_jump, tied_squared, twice_tied) = jump / whole, np.zeros((3, len(whole)))
    own = np.flatnonzero(count > 1)
    d, whole, tied = count[own], whole[own], found.tied[own, 0]
    step, mean = tied / d, weight[own] / d
    least = whole / step + 1 - d
    first, second = polygamma_gains(least, d)
    first, second = first / step, -second / step**2
    jump[own], squared[own] = mean * first, mean * second
    tied_jump[own] = mean * (whole * first - d) / tied
    tied_squared[own] = mean * (whole * second - first) / tied
    twice_tied[own] = mean * (whole**2 * second - 2 * whole * first + d) / tied**2
    logs[own] = mean * (d * np.log(step * least) + log_rising(least, d))
    return Baseline(*found[:4], jump, tied_jump, squared, tied_squared, twice_tied, logs.sum())
