"""The sums of Cox's model, for each stratum and time. All of this runs on the host.

With r = w·exp θ at the centre, the rows that have an event at one time are a *group*, and keep
Σr·x. So are those that are censored then, and those that enter then. Running sums over the groups
give the risk sets, in any order of rows.

When the centre moves, a group of one row follows it exactly. A larger one is taken to be normal,
with the covariance that its kind has within the groups of its *period*, a short stretch of time.
That also stands in for its part of J.
"""

from dataclasses import replace  # That of `trees` would copy what is cached.
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ..backend.floats import ratio
from ..backend.host import segment_gram, segment_sum
from ..backend.special import log_rising, polygamma_gains
from ..backend.trees import pytree, static
from .keyed import Keyed, last_before

SQUARES, COUNT, WEIGHT = -3, -2, -1
"""After a group's Σr·x come its Σr², its number of rows and its Σw."""

_BITS = {False: ((32, 4), (100, 2), (300, 1)), True: ((32, 7), (100, 4), (300, 1))}
"""With up to the first number of columns, a period is the times that share the second number of
leading bits. With more, there is one period. If rows enter late, a risk set is a difference of
sums, which needs shorter periods."""

_UNEVEN = 0.05
"""The self-check takes a group's covariance to differ from its period's by this share."""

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


def periods_of(times: Any, columns: int, late: bool) -> tuple[Any, Any]:
    """Returns the keys of the periods of some times, and each time's place among them."""
    bits = next((bits for most, bits in _BITS[late] if columns <= most), 0)
    codes = (np.ascontiguousarray(times, np.float32).view(np.int32) >> 24 - bits) * (bits > 0)
    used = np.bincount(codes.clip(0), minlength=1) > 0
    starts = (np.flatnonzero(used).astype(np.int32) << 24 - bits).view(np.float32)
    return np.column_stack([np.zeros(len(starts)), starts]), (np.cumsum(used) - 1)[codes.clip(0)]


class Within(NamedTuple):
    """The spread of x within some groups."""

    periods: Any
    place: Any
    """Each group's period."""
    shares: Any
    """The share of its period's covariance that each group has. It is 0 for a lone row."""
    covariances: Any

    def add_up(self, weight: Any) -> Any:
        """Returns the sum of each period's weights, times their shares."""
        return np.bincount(self.place, weight * self.shares, len(self.periods))


def as_scatters(periods: Any, matrices: Any) -> Keyed:
    return Keyed(keys=periods, sums=matrices.reshape(len(periods), matrices.shape[-1] ** 2))


@pytree
class Groups:
    """The groups of one kind, by their stratum and time."""

    table: Keyed
    scatters: Keyed
    """Σr·xxᵀ over the rows of each period."""
    late: bool = static()
    """Whether the model's rows enter late."""

    @staticmethod
    def none(columns: int, late: bool) -> "Groups":
        return Groups(
            table=Keyed.none(columns - SQUARES), scatters=Keyed.none(columns**2), late=late
        )

    @property
    def columns(self) -> int:
        return self.table.sums.shape[1] + SQUARES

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
        return replace(
            self, table=self.table + other.table, scatters=(self.scatters + other.scatters).settled
        )

    @cached_property
    def within(self) -> Within | None:
        """None if every group is a lone row."""
        total, columns = self.first[:, 0], self.columns
        shares = np.array(1 - ratio(self.sums[:, SQUARES], total**2, 1.0))
        shares[shares < _ALONE] = 0
        if not shares.any():
            return None
        found = Within(*periods_of(self.keys[:, 1], columns, self.late), shares, None)
        own = last_before(found.periods, self.scatters.keys)
        whole = segment_sum(self.scatters.sums, own.clip(0), len(found.periods))
        spread = whole.reshape(-1, columns, columns) - self._between(found, self.first)
        return found._replace(covariances=ratio(spread, found.add_up(total)[:, None, None]))

    @staticmethod
    def _between(within: Within, first: Any) -> Any:
        return segment_gram(first, ratio(1.0, first[:, 0]), within.place, len(within.periods))

    def second_moments(self, weight: Any) -> Any:
        """Returns about Σ weight·r·xxᵀ, for a weight of each group's."""
        total, own = self.first[:, 0], self.within
        spread = np.tensordot(own.add_up(weight * total), own.covariances, 1) if own else 0
        return weighted_gram(self.first, ratio(weight, total)) + spread

    def moved(self, step: Any) -> Any:
        """Returns the groups' sums about a centre that has taken this step."""
        own, total = self.within, self.first[:, 0]
        logs = ratio(self.first @ step, total)
        if own:
            pulls = own.covariances @ step
            logs += own.shares * (pulls @ step)[own.place] / 2
        sums = self.sums * (factor := np.exp(logs))[:, None]
        sums[:, SQUARES] *= factor
        sums[:, COUNT:] = self.sums[:, COUNT:]
        if own:
            sums[:, :SQUARES] += (own.shares * sums[:, 0])[:, None] * pulls[own.place]
        return sums

    def with_sums(self, sums: Any) -> "Groups":
        """Returns the groups with other sums, and the same covariances within them."""
        own = self.within or Within(*periods_of(self.keys[:, 1], self.columns, self.late), 0.0, 0.0)
        spread = own.add_up(sums[:, 0])[:, None, None] * own.covariances
        scatters = as_scatters(own.periods, self._between(own, sums[:, :SQUARES]) + spread)
        return replace(self, table=Keyed(keys=self.keys, sums=sums), scatters=scatters)

    def doubt(self, step: Any, hazard: Any) -> Any:
        """Returns about the error that following a step puts into the score. A normal x follows
        exactly, and another errs by more the farther the step spreads its θ."""
        if not (own := self.within):
            return 0 * step
        pulls = own.covariances @ step
        share = _UNEVEN + np.sqrt(np.abs(pulls @ step))
        return (own.add_up(hazard * self.first[:, 0]) * share) @ pulls

    def scale(self, factor: Any) -> "Groups":
        each = np.append(np.full(self.columns, factor), [factor**2, 1, factor])
        return replace(
            self,
            table=self.table.map(lambda sums: each * sums),
            scatters=self.scatters.map(lambda sums: factor * sums),
        )

    def rebase(self, change: Any) -> "Groups":
        table = self.table.map(
            lambda sums: np.hstack([sums[:, :SQUARES] @ change, sums[:, SQUARES:]])
        )
        each = change.T @ self.scatters.sums.reshape(-1, self.columns, self.columns) @ change
        return replace(self, table=table, scatters=as_scatters(self.scatters.keys, each))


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
    """About the error that moves of the centre have put into the score."""
    correction: Any
    """What a last pass has found that those covariances lack of J."""

    @staticmethod
    def none(columns: int, late: bool) -> "RiskSets":
        vectors: Any = dict.fromkeys(("of_events", "of_rows", "lag"), np.zeros(columns))
        kinds: Any = dict.fromkeys(("events", "censored", "entries"), Groups.none(columns, late))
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
        lag, sums = self.lag, [own.moved(step) for own in self.kinds]
        if any(own.within for own in self.kinds):
            hazards = self.hazards(self.baseline())
            lag = lag + sum(own.doubt(step, a) for own, a in zip(self.kinds, hazards, strict=True))
            if len(self.entries.keys):
                self._balance(sums)
        return self._with(map(Groups.with_sums, self.kinds, sums), lag=lag)

    def _balance(self, sums: list[Any]) -> None:
        """Makes the sums that enter each stratum equal those that leave it. The error of a move
        would otherwise all fall on the first risk sets, which may be small."""
        strata, signs = np.unique(self.entries.keys[:, 0]), (1, 1, -1)
        places = [np.searchsorted(strata, own.keys[:, 0]) for own in self.kinds]
        loose = [
            a[:, 0] * (own.within.shares if own.within else 0)
            for own, a in zip(self.kinds, sums, strict=True)
        ]
        excess: Any = sum(
            sign * segment_sum(a, place, len(strata))[:, :SQUARES]
            for sign, a, place in zip(signs, sums, places, strict=True)
        )
        whole = np.bincount(np.concatenate(places), np.concatenate(loose), len(strata))
        for sign, a, place, own in zip(signs, sums, places, loose, strict=True):
            share = sign * ratio(own, whole[place])[:, None]
            a[:, SQUARES] *= (1 - ratio(share[:, 0] * excess[place, 0], a[:, 0])) ** 2
            a[:, :SQUARES] -= share * excess[place]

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
        return RiskSets.none(len(self.lag), self.events.late)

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
