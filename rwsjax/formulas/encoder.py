"""The `Encoder`: a formula and its codebook, as a part of a state. It turns frames into batches."""

import contextlib
import functools
import json
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from ..backend.trees import is_traced, pytree, static
from ..engine.layout import Layout, label_components
from ..equations.base import Equation
from ..regression.covariance import Covariance
from ..regression.terms import Terms
from ..rows.batch import Batch
from .codebook import Codebook
from .contrasts import Contrasts
from .encoding import Values, as_batch, columns_of, evaluate, names_to_read
from .fading import Fading
from .keys import Keys
from .language.mistakes import Mistake
from .language.parsing import Specification, parse
from .remarks import remarks
from .sources import IfPresent, find_names
from .structure import Structure


@pytree
class Encoder:
    """A formula, and the codebook of what has been learned of its variables."""

    text: str = static()
    roles: tuple[tuple[str, str], ...] = static()
    """The columns for `weight`, `frequency`, `cluster` and `time`, of those that were given.
    `cluster` is the first way of clusters."""
    covariance: Covariance = static(default=Covariance())
    notes: Any
    """The codebook as JSON, in bytes. As a leaf, it can change with no new compilation."""
    keys: Any = None
    """The rows of the large terms' `KeyTable`s, each padded to its room, in bytes."""
    fading: Fading | None = static(default=None)

    @property
    def specification(self) -> Specification:
        return structure.specification if (structure := self.structure) else parse(self.text)

    @property
    def book(self) -> Codebook | None:
        return structure.book if (structure := self.structure) else None

    @property
    def structure(self) -> Structure | None:
        """The design that the codebook implies, or None until a usable row has come."""
        if is_traced(self.notes):
            raise TypeError(
                "A formula's levels cannot be read under jit, vmap or scan. Call "
                "rwsjax.encode(state, frame) outside, and pass in its state and its Batch."
            )
        notes = np.asarray(self.notes).tobytes().partition(b"\0")[0]
        structure = structure_of(self.text, notes)
        if structure is None or self.keys is None:
            return structure
        rows = np.asarray(self.keys).view(np.int64).reshape(-1, 2 + len(structure.book.anchored))
        return structure_of(
            self.text, notes, structure.book.with_tables(rows, structure.level_rooms)
        )

    @property
    def contrasts(self) -> Contrasts | None:
        return None if (structure := self.structure) is None else contrasts_of(structure)

    @property
    def clustered(self) -> bool:
        return "cluster" in dict(self.roles)

    @property
    def ways(self) -> tuple[str, ...]:
        """The ways of clusters."""
        return self.covariance.marks if self.clustered else ()

    @property
    def cluster_columns(self) -> set[str]:
        """The columns whose levels are known only by hashes."""
        keyed = {name for own in self.specification.keyed for name in own.level_columns}
        return keyed | {name for way in self.ways for name in (way, *_crossed(way))}

    @property
    def marks(self) -> int:
        """The number of the columns of x that follow the axes."""
        return len(self.covariance.marks) + self.specification.marks

    @property
    def wanted(self) -> list[str]:
        """The names of the columns that must be read."""
        specification, roles = self.specification, [v for k, v in self.roles if k != "cluster"]
        for way in self.ways:  # A name with a colon is that of a pair, unless a column has it.
            roles += map(IfPresent, [way, *_crossed(way)]) if ":" in way else [way]
        names = names_to_read(specification, self.book, specification.columns)
        return list(dict.fromkeys([*(name for name in names if name not in roles), *roles]))

    def labels(self, layout: Layout) -> list[str]:
        """Names the coefficients. Under a transformation the levels are not known, so every
        column, even a spare one, gets an empty name."""
        if is_traced(self.notes):
            own = cast(Terms, layout)
            plain = label_components([""] * own.columns.count, layout)
            return plain if own.entries is None else [""] * len(own.entries)
        if self.contrasts and (entries := self.contrasts.entries(layout.equation)):
            return entries.labels
        return label_components(
            coding.labels if (coding := self.contrasts) else ["Intercept"], layout
        )

    @contextlib.contextmanager
    def locate_mistakes(self) -> Iterator[None]:
        """Makes the error for a mistake show where in the formula it lies."""
        try:
            yield
        except Mistake as mistake:
            raise mistake.within(self.text) from None

    def read(self, frame: Any, equation: Equation) -> Values:
        """Evaluates the formula's variables on a frame."""
        with self.locate_mistakes():
            columns = columns_of(frame, self.book, self.wanted)
            ways = [
                [way] if way in columns else find_names(_crossed(way), list(columns))
                for way in self.ways
            ]
        roles = {role: columns[name] for role, name in self.roles if role != "cluster"}
        units = [[columns[name] for name in way] for way in ways]
        if self.covariance.marks and not ways:
            roles["period"] = roles["time"] if self.fading else roles.pop("time")
        if self.fading:
            roles["time"] = self.fading.read(roles["time"])
        if self.book:  # A role's column may have the name of a constant.
            columns = {k: v for k, v in columns.items() if k not in self.book.constants}
        return evaluate(self.specification, equation, self.book, columns, roles, units)

    def batch_of(self, values: Values) -> Batch:
        """Encodes some rows, with no room made for them."""
        return as_batch(self.structure, values)

    def batch_to_learn(self, values: Values) -> Batch:
        """Encodes rows for which room has been made. Any that the clock has not followed are
        strays, and are made invalid."""
        if values.time is not None and self.book and (clock := self.book.clock):
            times = np.where(values.time.values > clock.latest, np.inf, values.time.values)
            values = values._replace(time=replace(values.time, values=times))
        return self.batch_of(values)

    def remarks(self) -> list[str]:
        """Returns a warning for each part of the formula that has had no effect so far."""
        return remarks(structure) if (structure := self.structure) else []

    def describe(self) -> list[str]:
        """Returns lines for a summary, which say what the formula's text does not."""
        book, lines = self.book, []
        if self.fading:
            lines.append("rows fade by {}, with a half-life of {}".format(*self.fading))
        if book and book.outcomes:
            other, event = (f"{outcome!r:.60}" for outcome in book.outcomes)
            lines.append(f"event: {self.specification.response.text} is {event}, not {other}")
        if book and book.grammar == 1 and (change := change_of_grammar(self.text)):
            lines.append(f"read as by rwsjax 0.2, which {change}")
        return lines


def _crossed(way: str) -> list[str]:
    return [name.strip() for name in way.split(":")]


READ_OTHERWISE = "gave this formula another meaning"


def change_of_grammar(text: str) -> str:
    """Says how grammar 1 differs from today's for this formula, or returns "" if it does not."""
    old = parse(text, 1)
    try:
        if old.meaning != parse(text).meaning:
            return READ_OTHERWISE
    except ValueError:
        return READ_OTHERWISE
    return "compared dates in UTC" if any(e.may_compare_times for e in old.expressions) else ""


_cached_contrasts = functools.lru_cache(32)(Contrasts)


def contrasts_of(structure: Structure) -> Contrasts:
    """Returns the structure's contrasts, from a cache that holds no table of keys."""
    if structure.book.large is not None:
        structure = replace(structure, book=structure.book.with_tables(None))
    return _cached_contrasts(structure)


def structure_of(text: str, notes: bytes, keys: Codebook | None = None) -> Structure | None:
    """Returns the design that a formula and a codebook's JSON imply, or None if that is empty. The
    same object comes back from a cache, with all that it has worked out so far. `keys` is the same
    codebook with its tables of keys."""
    return _structure(text, notes) if keys is None else _with_keys(text, notes, _Unhashed(keys))


@dataclass(frozen=True)
class _Unhashed:
    """A codebook that a cache need not look at, since the notes have its tables' checksums."""

    book: Codebook = field(compare=False)


@functools.lru_cache(2)
def _with_keys(text: str, notes: bytes, given: _Unhashed) -> Structure:
    structure = cast(Structure, _structure(text, notes))
    each: Any = zip(structure.book.codings, given.book.codings, strict=True)
    codings = (
        replace(own, table=other.table) if isinstance(own, Keys) else own for own, other in each
    )
    return replace(structure, book=replace(structure.book, codings=tuple(codings)))


@functools.lru_cache(32)
def _structure(text: str, notes: bytes) -> Structure | None:
    if not notes:
        return None
    book = Codebook.from_data(json.loads(notes))
    return Structure(parse(text, book.grammar), book)
