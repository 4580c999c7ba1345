"""The codebook: the levels, scales and ranges that a formula has learned from the data."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np

from .fading import Clock
from .hashes import HASHES, MOST_GROUPS
from .keys import Keys, KeyTable
from .labels import NAMING
from .language.parsing import Specification
from .language.syntax import GRAMMAR
from .levels import LONGEST_NAME, Levels
from .marks import MOST_NAMED, Strata
from .ranges import Range, Scale, are_finite, power_of_two
from .responses import Outcomes, join_outcomes
from .spellings import KINDS, Spellings

Coding = Levels | Keys | Scale | Range


NEVER_SHARED = 64
"""Up to this many clusters have a group each, however wide the design is."""

_ORIGIN_STEP_BITS = 8
"""y's origin is a multiple of about 2 to this power times its standard deviation."""

_NOT_FIELDS = ("kind", "pressure", "rows")
"""The keys of a coding's data that it does not hold. Up to format 4, a range had the last two."""


@dataclass(frozen=True)
class Codebook:
    """How the variables, the response and the clusters are turned into the numbers of a batch."""

    codings: tuple[Coding, ...]
    """The coding of each variable, in the order of `Specification.variables`."""
    origin: float = 0.0
    """The constant that is subtracted from y."""
    groups: int = MOST_GROUPS
    clusters: tuple[int, ...] | None = ()
    """The hash of the cluster in each group, or None once the clusters outnumber the groups."""
    grammar: int = GRAMMAR
    """The version of the rules by which the formula was read when its first rows came."""
    constants: tuple[str, ...] = ()
    """The names, such as pi, that are constants because the first rows had no such column."""
    outcomes: Outcomes | None = None
    """The two values of a text response, the event last."""
    unmatched: tuple[tuple[str, str], ...] = ()
    """Each column and text that the formula compares, if no row has yet had them equal."""
    clock: Clock | None = None
    """The times so far, if there is a half-life."""
    room: int = 2
    """The least number of columns that a factor has room for."""
    naming: int = NAMING
    """The version of the rules by which its levels were named."""
    spellings: Spellings = ()
    nested: bool = True
    """Whether each level of the first large term has had its rows in one cluster."""
    classes: tuple[Any, ...] = ()
    """Those of an ordinal response, unless its equation was given them."""
    strata: Strata = ()
    invalid: str = ""
    """Names the column and the value of the first invalid row. No file holds this."""

    @property
    def large(self) -> int | None:
        """The variable of the first large term, if there is one."""
        return next((v for v, own in enumerate(self.codings) if isinstance(own, Keys)), None)

    @property
    def absorbed(self) -> tuple[int, ...]:
        """The variables of all the large terms. If there are several, each is an `fe`."""
        return tuple(v for v, own in enumerate(self.codings) if isinstance(own, Keys))

    @property
    def anchored(self) -> tuple[int, ...]:
        """The variables that are counted from an anchor in each level of the large term."""
        return next((own.anchored for own in self.codings if isinstance(own, Keys)), ())

    @property
    def tables(self) -> tuple[KeyTable, ...]:
        return tuple(own.table for own in self.codings if isinstance(own, Keys))

    def with_tables(self, rows: np.ndarray | None, rooms: Iterable[int] = ()) -> "Codebook":
        """Returns an equal codebook with the large terms' tables of keys, which lie one after
        another among the `rows`, each in its room. With None, the tables are empty."""
        codings: list[Any] = list(self.codings)
        ends = list(accumulate(rooms or [len(codings[v]) for v in self.absorbed], initial=0))
        for v, first in zip(self.absorbed, ends, strict=False):
            table = KeyTable(rows if rows is None else rows[first : first + len(codings[v])])
            codings[v] = replace(codings[v], table=table)
        return replace(self, codings=tuple(codings))

    def with_notes(self, other: Any) -> "Codebook":
        """Returns the codebook with what other rows have shown, apart from their levels and ranges.

        `other` is those rows' `Codebook` or `Notes`.
        """
        if other.classes not in ((), self.classes):
            raise ValueError(
                f"The response had the classes {list(self.classes)!r:.200} in some rows, and "
                f"{list(other.classes)!r:.200} in others. Give them all to equations.ordinal."
            )
        return replace(
            self,
            strata=tuple(dict((*self.strata, *other.strata)).items())[:MOST_NAMED],
            outcomes=join_outcomes(self.outcomes, other.outcomes),
            unmatched=tuple(pair for pair in self.unmatched if pair in other.unmatched),
            spellings=tuple(sorted({*self.spellings, *other.spellings})),
            invalid=self.invalid or other.invalid,
        )

    def with_clock(self, clock: Clock | None) -> "Codebook":
        """Returns the codebook with the times of other rows taken in."""
        return replace(self, clock=self.clock.join(clock) if self.clock and clock else clock)

    def with_clusters(
        self, hashes: Iterable[int] | None, groups: int, spared: int = NEVER_SHARED
    ) -> "Codebook":
        """Returns the codebook with the clusters `hashes` added and at most `groups` groups.

        `hashes` is None if those clusters are already too many to list. Up to `spared` clusters
        get a group each in any case.
        """
        groups, clusters = min(groups, self.groups), None
        if self.clusters is not None and hashes is not None:
            clusters = tuple(dict.fromkeys([*self.clusters, *hashes]))
        if clusters is not None and len(clusters) <= spared:
            groups = max(groups, int(power_of_two(len(clusters) or 1)))
        fits = clusters is not None and len(clusters) <= groups
        return replace(self, groups=groups, clusters=clusters if fits else None)

    def group_of(self, hashes: Iterable[int]) -> np.ndarray:
        """Returns each cluster's own group if it has one, and otherwise its hash mod `groups`."""
        own = {value: group for group, value in enumerate(self.clusters or ())}
        return np.array([own.get(value, value % self.groups) for value in hashes], int)

    def join(self, other: "Codebook", specification: Specification) -> "Codebook":
        """Returns a codebook that also covers `other`, and keeps this one's codes and units."""
        codings: list[Any] = []
        if odd := set(self.constants) ^ set(other.constants):
            raise ValueError(
                f"These states cannot be merged: {min(odd)} was a column in one, and the constant "
                "in the other. Give every part the same columns."
            )
        for variable, a, b in zip(
            specification.variables, self.codings, other.codings, strict=True
        ):
            if type(a) is not type(b) or getattr(a, "time", None) != getattr(b, "time", None):
                raise ValueError(
                    f"These states cannot be merged: {variable.label} was {_describe(a)} in one "
                    f"and {_describe(b)} in the other. Give the column one type in every part, or "
                    f"write C({variable.label}) if it is a factor."
                )
            factor = isinstance(a, Levels | Keys)
            codings.append(a.merge(b, variable.label) if factor else a.join(b))  # type: ignore
        book = replace(self, codings=tuple(codings), naming=min(self.naming, other.naming))
        if (v := book.large) is not None and book.nested:
            theirs: Any = other.codings[v]
            within = codings[v].table.lie_within(codings[v].codes_of(theirs), theirs.table.clusters)
            book = replace(book, nested=other.nested and within)
        book = book.with_notes(other).with_clock(other.clock)
        return book.with_clusters(other.clusters, other.groups)

    def as_data(self) -> dict[str, Any]:
        """Returns the codebook as a dict for JSON, as described in docs/file-format.md."""

        def fields(item: Any) -> dict[str, Any]:
            found = {f.name: getattr(item, f.name) for f in dataclasses.fields(item) if f.compare}
            return {k: fields(v) if isinstance(v, Levels) else v for k, v in found.items()}

        codings = [{"kind": type(c).__name__.lower()} | fields(c) for c in self.codings]
        return fields(self) | {"codings": codings}

    @staticmethod
    def from_data(data: Mapping[str, Any]) -> "Codebook":
        """Rebuilds a codebook from the result of `as_data`. Earlier files lack some keys.

        A large term's table of keys is left empty.
        """

        def freeze(value: Any) -> Any:
            if isinstance(value, dict):
                return restore(Levels, value)
            return tuple(map(freeze, value)) if isinstance(value, list) else value

        def restore(kind: Any, fields: Mapping[str, Any]) -> Any:
            return kind(**{k: freeze(v) for k, v in fields.items()})

        kinds = {kind.__name__.lower(): kind for kind in (Levels, Keys, Scale, Range)}
        codings = [
            restore(kinds[entry["kind"]], {k: v for k, v in entry.items() if k not in _NOT_FIELDS})
            for entry in data["codings"]
        ]
        book = restore(Codebook, {"grammar": 1, "room": 4, "naming": 1, **data, "codings": codings})
        return replace(book, clock=None if book.clock is None else Clock(*book.clock))

    def check(self, specification: Specification) -> None:
        """Checks a codebook that was read from a file. Raises a ValueError if it does not match the
        formula's variables, or holds a value that no fit could have produced."""
        kinds = {"either": (Levels, Scale), "number": (Scale,), "smooth": (Range,)}
        if len(self.codings) != len(specification.variables):
            raise ValueError("its codebook is for another formula")
        for v, (variable, coding) in enumerate(
            zip(specification.variables, self.codings, strict=True)
        ):
            large = v in self.absorbed and v in specification.groupings
            large &= variable.use == "fixed" or self.absorbed == (v,)
            if (
                not (large or type(coding) in kinds.get(variable.use, (Levels,)))
                or not coding.is_valid()
            ):
                raise ValueError(f"its coding of {variable.label} is impossible")
            if isinstance(coding, Range) and not coding.has_valid_knots(variable):
                raise ValueError(f"its knots of {variable.label} are impossible")
            # Grammar 1 had no such limit.
            if self.grammar > 1 and any(
                len(n) > LONGEST_NAME for n in getattr(coding, "names", ())
            ):
                raise ValueError(f"a level of {variable.label} has too long a name")
        hashes, outcomes = self.clusters or (), self.outcomes or ("no", "yes")
        checks = {
            "origin": are_finite(self.origin),
            "naming": self.naming in range(1, NAMING + 1),
            "spellings": all(type(name) is str and kind in KINDS for name, kind in self.spellings),
            "invalid": not self.invalid,
            "strata": all(list(map(type, own)) == [float, str] for own in self.strata),
            "nested": type(self.nested) is bool,
            "anchored": all(isinstance(self.codings[v], Scale) for v in self.anchored)
            and not (self.anchored and self.absorbed[1:]),
            "room": type(self.room) is int and self.room in (2, 4),
            "groups": type(self.groups) is int and 0 < self.groups <= MOST_GROUPS,
            "clusters": all(type(value) is int and 0 <= value < HASHES for value in hashes)
            and len(set(hashes)) == len(hashes) <= self.groups,
            "constants": set(self.constants) <= set(specification.constants),
            "outcomes": list(map(type, outcomes)) == [str, str] and outcomes[0] != outcomes[1],
            "unmatched": set(self.unmatched) <= set(specification.texts),
            "clock": self.clock is None or self.clock.is_valid(),
        }
        for name, valid in checks.items():
            if not valid:
                raise ValueError(f"the entry {name} of its codebook is impossible")


def _describe(coding: Coding) -> str:
    if isinstance(coding, Levels | Keys):
        return "a factor"
    return "a time" if coding.time else "a number"


def response_origin(y: np.ndarray) -> float:
    """Returns the constant to subtract from y so that float32 does not lose its variation.

    It is the median, rounded to a multiple of 256 s, where s is the standard deviation rounded up
    to a power of two. So it is 0 for ordinary data, and parts of one data set mostly get the same
    origin. A float64 state needs one too, since it may enter a float32 `jit`.
    """
    if len(y) < 3:  # One wild value would leave the later rows no digits.
        return 0.0
    middle, spread = float(np.median(y)), float(np.std(y)) or 1.0
    grain = power_of_two(spread) * 2**_ORIGIN_STEP_BITS
    return round(middle / grain) * grain
