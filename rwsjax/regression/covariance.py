"""The kinds of sandwich: how the rows' scores are summed into a meat.

The sums of one pass give some of them. A last pass at the estimate gives any, on the host.
"""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array

from ..engine.design import Design, sum_matrices, sum_vectors
from ..rows.rows import Rows

_KEYS = 2**62
"""A unit is known by a whole number below this."""

_ODD = np.uint64(0x9E3779B97F4A7C15)

_NEAR_A_STEP = 0.15
"""A gap in time is a whole number of steps if it is within this share of one step of that."""

_ODD_TIMES = 0.1
"""This share of the times may be early or late, and leave the step as it is."""

_MOST_STEPS = 10
"""A divisor of the gaps is no step if the median gap has more of them than this."""

_SMALL = 2.0**-768
"""A time times this has its first three bits free, if it is positive, and loses no digit."""


class Scores(NamedTuple):
    """The scores of some rows at the estimate: each is its row of the design, times its wU."""

    design: Design
    each: Any
    nuisance: int
    rows: Rows
    """Those that a fixed effect fits exactly, or sets aside, have the weight 0 here."""
    marks: Any
    """The columns of x that tell each row's units."""
    marginal: Any = None
    """Beside random effects that have no columns, each wU with its effect left in the residual."""
    groups: Any = None
    """A whole number for each row's group of those effects."""

    def by_group(self, group: Any, groups: int) -> Any:
        """Returns each group's score, and then its weight, as groups × (coefficients + 1)."""
        table = sum_vectors(self.design, self.each, self.nuisance, group, groups)
        return np.column_stack([table, np.bincount(group, self.rows.weight, groups)])

    def by_key(self, keys: Any) -> csc_array:
        """Returns `by_group` with each unit in the row of its key. A unit has few of a factor's
        levels, so the table is sparse."""
        distinct, group = np.unique(keys, return_inverse=True)
        return at_keys(self.by_group(group.astype(np.int32), len(distinct)), distinct)


def at_keys(table: Any, keys: Any) -> csc_array:
    """Returns a sparse table with each row of a dense one added to the row of its key."""
    column, unit = np.nonzero(table.T)
    return csc_array((table[unit, column], (keys[unit], column)), shape=(_KEYS, table.shape[1]))


def units_of_each(table: csc_array) -> Any:
    """Returns how many units of a table of `Scores.by_key` have a score for each coefficient."""
    return np.diff(table.indptr)[:-1]


def without_scores(table: csc_array, coefficients: Any) -> csc_array:
    """Returns a table of `Scores.by_key` with 0 for the marked coefficients."""
    kept = np.repeat(np.append(~coefficients, True), np.diff(table.indptr))
    return csc_array((table.data * kept, table.indices, table.indptr), table.shape)


def _of_units(table: csc_array) -> tuple[Any, csr_array]:
    """Returns the keys that a table of `Scores.by_key` has, and their scores as its columns."""
    keys, index = np.unique(table.indices, return_inverse=True)
    return keys, csr_array((table.data, index, table.indptr), (table.shape[1], len(keys)))[:-1]


@dataclass(frozen=True)
class Covariance:
    """The rows are independent. Each other kind changes the three methods."""

    @property
    def marks(self) -> tuple[str, ...]:
        """The names of the columns that tell a row's units. In x, they follow the axes."""
        return ()

    @property
    def needs_a_pass(self) -> bool:
        """Whether only a last pass can give these errors."""
        return False

    def add_up(self, scores: Scores) -> Any:
        """Returns sums over some rows, which add to those of other rows."""
        each, rows = scores.each, scores.rows
        outer = each[:, :, None] * (each / np.reshape(rows.multiplicity, (-1, 1)))[:, None]
        return sum_matrices(scores.design, outer[:, None], scores.nuisance)[0, 0], rows.number

    def meat(self, sums: Any) -> tuple[Any, int]:
        """Returns Σssᵀ over the units' scores s, and the number of units."""
        return sums

    def inflation(self, units: int, rows: float, edf: float) -> float:
        """Returns the factor by which the meat allows for few units, as in fixest and Stata."""
        return rows / (rows - edf)

    def describe(self, units: int) -> str:
        return "robust"


@dataclass(frozen=True)
class Trials(Covariance):
    """A row of counted trials is one unit. It has become two, of its successes and its failures."""

    def add_up(self, scores: Scores) -> Any:
        score, weight = (a.reshape(-1, 2) for a in (scores.each, scores.rows.weight))
        whole = weight.sum(1, keepdims=True)
        each = score.sum(1, keepdims=True) ** 2 * weight / np.where(whole > 0, whole, 1)
        return scores.design.gram(each.reshape(-1, 1))[0, 0], np.count_nonzero(whole)


@dataclass(frozen=True)
class _OfUnits(Covariance):
    def inflation(self, units: int, rows: float, edf: float) -> float:
        return units / (units - 1) * (rows - 1) / (rows - edf) if units > 1 else np.nan


@dataclass(frozen=True)
class Clusters(_OfUnits):
    """Rows are independent unless they share a cluster in one of the `ways`. The meat of two ways
    is that of each, less that of their pairs (Cameron, Gelbach and Miller, 2011)."""

    ways: tuple[str, ...]

    @property
    def marks(self) -> tuple[str, ...]:
        return self.ways

    @property
    def needs_a_pass(self) -> bool:
        return len(self.ways) > 1

    @property
    def _subsets(self) -> list[tuple[int, ...]]:
        ways = range(len(self.ways))
        return [subset for size in ways for subset in itertools.combinations(ways, size + 1)]

    def add_up(self, scores: Scores) -> Any:
        def keys(subset: tuple[int, ...]) -> Any:
            mixed = np.zeros(len(scores.marks), np.uint64)
            for way in subset:
                mixed = mixed * _ODD + scores.marks[:, way].astype(np.uint64)
            return (mixed % np.uint64(_KEYS)).astype(np.int64)

        return [scores.by_key(keys(subset)) for subset in self._subsets]

    def meat(self, sums: Any) -> tuple[Any, int]:
        tables = [_of_units(table)[1] for table in sums]
        each = zip(self._subsets, tables, strict=True)
        meat = sum(-((-1) ** len(subset)) * (own @ own.T).toarray() for subset, own in each)
        return meat, min(own.shape[1] for own in tables[: len(self.ways)])

    def describe(self, units: int) -> str:
        count = f"{units:,} clusters" + " in the smallest way" * self.needs_a_pass
        return f"clustered by {' and '.join(self.ways)} ({count})"


@dataclass(frozen=True)
class Lags(_OfUnits):
    """The scores of each period are summed, and those up to `lags` steps apart have Bartlett's
    weights (Newey and West, 1987; Driscoll and Kraay, 1998)."""

    time: str
    lags: int

    @property
    def marks(self) -> tuple[str, ...]:
        return (self.time,)

    @property
    def needs_a_pass(self) -> bool:
        return True

    def add_up(self, scores: Scores) -> Any:
        times = scores.marks[:, 0].astype(float)
        return scores.by_key(2 * (np.abs(times) * _SMALL).view(np.int64) + (times < 0))

    def meat(self, sums: Any) -> tuple[Any, int]:
        keys, table = _of_units(sums)
        times = (keys.astype(np.int64) // 2).view(float) / _SMALL * (1 - 2 * (keys % 2))
        order = np.argsort(times)
        steps, scores = in_steps(times[order]), table.T.toarray()[order]
        # Running sums give each period the weighted scores of those before it, for any lags.
        first = np.searchsorted(steps, steps - self.lags - 1, "right")
        own = steps[:, None] / (self.lags + 1)
        plain, timed = (np.cumsum(a, 0) - a for a in (scores, scores * own))
        earlier = (1 - own) * (plain - plain[first]) + timed - timed[first]
        half = scores.T @ (earlier + scores / 2)
        return half + half.T, len(times)

    def describe(self, units: int) -> str:
        return f"Newey-West's by {self.time}, with {self.lags} lags ({units:,} periods)"


@dataclass(frozen=True)
class BesideRandomEffects(_OfUnits):
    """The `given` kind, where some random effects have no columns.

    The residuals lack the effects, so the meat also gets what they add to their groups' scores. If
    some clusters hold the groups, or nearly so, it gets what they add to those clusters' too.
    """

    given: Covariance
    edf: float
    """The effects' degrees of freedom, which the residuals lack too."""

    @property
    def marks(self) -> tuple[str, ...]:
        return self.given.marks

    def add_up(self, scores: Scores) -> Any:
        ways = scores.marks.T[: len(self.marks)] if isinstance(self.given, Clusters) else []
        pairs = [np.column_stack([way, scores.groups]) for way in (*ways, scores.groups)]
        tables = [
            [_TWO_WAYS.add_up(scores._replace(each=each, marks=marks)) for marks in pairs]
            for each in (scores.marginal, scores.each)
        ]
        rows = np.sum(scores.rows.live * scores.rows.multiplicity)
        return self.given.add_up(scores), *tables, rows

    def meat(self, sums: Any) -> tuple[Any, int]:
        given, marginal, plain, rows = sums
        meat, units = self.given.meat(given)
        counts = ([len(_of_units(table)[0]) for table in own] for own in marginal)
        way = next(k for k, (_, groups, pairs) in enumerate(counts) if pairs < 2 * groups)
        if way == len(marginal) - 1:
            meat = meat * rows / max(rows - self.edf, 1)
        return meat + _TWO_WAYS.meat(marginal[way])[0] - _TWO_WAYS.meat(plain[way])[0], units


_TWO_WAYS = Clusters(("clusters", "groups"))


def in_steps(times: Any) -> Any:
    """Returns distinct, increasing times as numbers of steps from the first.

    The step is the mean of the shortest gaps but for a few odd ones, so months may differ in
    length. If many gaps are no multiples of that, it is the greatest divisor of whole times, or the
    median gap.
    """
    if not len(gaps := np.diff(times)):
        return np.zeros(len(times))
    short = np.sort(gaps)[int(_ODD_TIMES * len(gaps))]
    steps = gaps / gaps[np.abs(gaps / short - 1) < 2 * _NEAR_A_STEP].mean()
    near = np.abs(steps - steps.round()) < _NEAR_A_STEP
    if (~near).mean() <= 2 * _ODD_TIMES:  # Each odd time has a gap on both sides.
        steps = np.where(near, steps.round(), steps)
    else:
        whole, median = not (gaps % 1).any() and gaps.max() < 2**62, np.median(gaps)
        divisor = np.gcd.reduce(gaps.astype(np.int64)) if whole else 0
        steps = gaps / (divisor if median <= _MOST_STEPS * divisor else median)
    return np.concatenate([[0], np.cumsum(steps)])
