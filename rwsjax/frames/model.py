"""A formula's model: a `Basis`, and the encoder that turns frames into its batches.

All of this runs on the host. As rows bring new levels and wider ranges, the codebook grows, and the
layout is made again from it.
"""

import contextlib
import functools
import json
import math
import zlib
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from .. import equations
from ..data.batch import Batch, unchecked
from ..data.warning import warn
from ..engine.precision import as_caller, in_float64
from ..engine.state import Model, constructor
from ..estimation.equation import Equation
from ..estimation.layout import Layout, label_components
from ..layouts.basis import Basis, Encoding, chunk_for
from ..layouts.columns import Columns
from ..layouts.large_term import LargeTerm
from ..layouts.padded import Padded, pad
from ..models import common_fields
from ..numerics.floats import real
from ..numerics.trees import is_traced, pytree, static
from .codebook import Codebook
from .columns import Column, name_of
from .contrasts import Contrasts
from .encoding import Values, as_batch, columns_of, evaluate, names_to_read
from .fading import Fading
from .hashes import HASHES
from .keys import KeyTable
from .mistakes import Mistake
from .parsing import Specification, parse
from .ranges import Range, power_of_two
from .remarks import remarks
from .responses import is_binary
from .sources import frame_slabs
from .structure import Structure

_BATCH_NUMBERS, _BATCH_ROWS = 2**22, (2**16, 2**19)
"""A long frame is learned in batches of about this many numbers, and of rows in this range. Longer
batches need fewer refits, and one that holds the whole frame needs no second pass."""

_LENGTHS = (2**13, 2**15, 2**16, 2**17, 2**18, 3 * 2**17, 2**19)
"""The size classes for the number of rows. They are closer where padding costs more time."""

_SHORTEST_PADDED = 1 / 64
"""After a long batch, one of at least this share of its length is padded to match."""

_LEAST_CHUNK = 2048
"""A frame's batches are long, so its rows are summed at least this many at a time."""

_BYTES_FOR_A_COLUMN, _LEAST_BYTES = 64, 4096
"""The room for the codebook's text. It doubles as it is needed."""


class Part(NamedTuple):
    """Some rows of a slab, which go into a state as one batch."""

    values: Values
    slab: Values
    """These rows, and all the later ones of their slab."""
    length: int = 0
    """The length to pad to, so that a stream's short last batch compiles nothing."""
    foreseen: bool = False
    """Whether an earlier part has made room for the levels and ranges of `slab`."""

    @property
    def y(self) -> np.ndarray:
        return self.values.y

    def split(self, rows: int) -> tuple["Part", "Part"]:
        """Returns the first `rows` rows, and the rest."""
        rest = slice(rows, None)
        head = self._replace(values=self.values.take(slice(rows)))
        return head, Part(self.values.take(rest), self.slab.take(rest), self.length)


@pytree
class Encoder:
    """A formula, and the codebook of what has been learned of its variables."""

    text: str = static()
    roles: tuple[tuple[str, str], ...] = static()
    """The columns for `weight`, `frequency`, `cluster` and `time`, of those that were given."""
    widths: tuple[int, int] = static(default=(0, 0))
    """The numbers of columns of x and of z in a user's `Batch`, which is not padded."""
    notes: Any
    """The codebook as JSON, in bytes. As a leaf, it can change with no new compilation."""
    keys: Any = None
    """The rows of a large term's `KeyTable`, padded to its room, in bytes."""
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
        structure = _structure(self.text, notes)
        if structure is None or self.keys is None:
            return structure
        rows = np.asarray(self.keys).view(np.int64).reshape(-1, 2)
        count = len(structure.coding(structure.book.large))  # type: ignore[arg-type]
        return _with_keys(self.text, notes, _Unhashed(KeyTable(rows[:count])))

    @property
    def columns(self) -> Columns:
        return structure.layout if (structure := self.structure) else Columns(1)

    @property
    def contrasts(self) -> Contrasts | None:
        return None if (structure := self.structure) is None else _contrasts(structure)

    @property
    def clustered(self) -> bool:
        return "cluster" in dict(self.roles)

    @property
    def wanted(self) -> list[str]:
        """The names of the columns that must be read."""
        specification, roles = self.specification, dict(self.roles).values()
        names = names_to_read(specification, self.book, specification.columns)
        return list(dict.fromkeys([*(name for name in names if name not in roles), *roles]))

    def labels(self, layout: Layout) -> list[str]:
        """Names the coefficients. Under a transformation the levels are not known, so every
        column, even a spare one, gets an empty name."""
        if is_traced(self.notes):
            return label_components([""] * cast(Basis, layout).columns.count, layout)
        return label_components(
            coding.labels if (coding := self.contrasts) else ["Intercept"], layout
        )

    @contextlib.contextmanager
    def pointing(self) -> Iterator[None]:
        """Makes the error for a mistake show where in the formula it lies."""
        try:
            yield
        except Mistake as mistake:
            raise mistake.within(self.text) from None

    def read(self, frame: Any, equation: Equation) -> Values:
        """Evaluates the formula's variables on a frame."""
        with self.pointing():
            columns = columns_of(frame, self.book, self.wanted)
        roles = {role: columns[name] for role, name in self.roles}
        if self.fading:
            roles["time"] = self.fading.read(roles["time"])
        if self.book:  # A role's column may have the name of a constant.
            columns = {k: v for k, v in columns.items() if k not in self.book.constants}
        return evaluate(self.specification, equation, self.book, columns, roles)

    def batch_of(self, part: Part) -> Batch:
        """Encodes a part's rows, with no room made for them."""
        return as_batch(self.structure, part.values)

    def without_padding(self, batch: Batch) -> Batch:
        """Returns a batch of this encoder's as the user is to hold it."""
        fields = vars(batch)
        each = zip("xz", self.widths, strict=True)
        return unchecked(fields | {k: fields[k][:, :width] if width else None for k, width in each})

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


def _contrasts(structure: Structure) -> Contrasts:
    """Returns the structure's contrasts, from a cache that holds no table of keys."""
    if structure.book.large is not None:
        structure = replace(structure, book=structure.book.with_table(KeyTable()))
    return _cached_contrasts(structure)


@dataclass(frozen=True)
class _Unhashed:
    """A table that a cache need not look at, since the notes have its checksum."""

    table: KeyTable = field(compare=False)


@functools.lru_cache(4)
def _with_keys(text: str, notes: bytes, given: _Unhashed) -> Structure:
    structure = cast(Structure, _structure(text, notes))
    return replace(structure, book=structure.book.with_table(given.table))


@functools.lru_cache(32)
def _structure(text: str, notes: bytes) -> Structure | None:
    if not notes:
        return None
    book = Codebook.from_data(json.loads(notes))
    return Structure(parse(text, book.grammar), book)


def codebook_of(model: Model) -> Codebook | None:
    """Returns the codebook of a formula that has seen rows, and None for any other model."""
    return model.encoder and model.encoder.book


def with_codebook(model: Model, book: Codebook | None, old: Structure | None = None) -> Model:
    """Returns a formula's model for this codebook, or with None as its constructor made it.

    Arrays that are the same as for the `old` structure stay. Other models are returned as they are.
    """
    if not (encoder := model.encoder):
        return model
    if book is None:
        blank = replace(encoder, widths=(0, 0), notes=np.zeros(1, np.uint8), keys=None)
        return replace(model, layout=_lay_out(model, None), encoder=blank)
    structure, equation = Structure(parse(encoder.text, book.grammar), book), model.layout.equation
    structure.check_size(equation.reported)
    table = None if book.large is None else structure.coding(book.large).table
    if encoder.clustered:
        book = book.with_clusters((), structure.groups(equation.dimension))
    elif table is not None:
        hashes = table.clusters.tolist() if len(table) <= book.groups else None
        book = book.with_clusters(hashes, structure.groups(equation.dimension))
    text = json.dumps(book.as_data()).encode()
    structure = cast(Structure, _structure(encoder.text, text))
    if table is not None:
        structure = _with_keys(encoder.text, text, _Unhashed(table))
    room = power_of_two(max(len(text), _LEAST_BYTES, _BYTES_FOR_A_COLUMN * structure.layout.count))
    room = max(
        room, len(encoder.notes) if old and old.layout == structure.layout else 2 * len(text)
    )
    notes = np.frombuffer(text.ljust(int(power_of_two(room)), b"\0"), np.uint8).copy()
    same = old and _essence(old) == _essence(structure)
    layout = model.layout if same else _lay_out(model, structure)
    if clock := book.clock:
        layout = replace(layout, clock=np.array(clock.latest - clock.origin, real()))  # type: ignore[arg-type]
    widths = structure.widths(clustered=encoder.clustered, padded=False)
    keys = table and pad(table.rows, layout.large.room, 2).ravel().view(np.uint8)  # type: ignore[attr-defined]
    encoder = replace(encoder, widths=widths, notes=notes, keys=keys)
    return replace(model, layout=layout, encoder=encoder)


def _essence(structure: Structure) -> Any:
    """Returns what the layout depends on: all but the ends of a range within its knots."""
    each = enumerate(structure.book.codings)
    codings = [
        (c.origin, c.unit, structure.knots(v)) if isinstance(c, Range) else c for v, c in each
    ]
    return replace(structure.book, codings=(), outcomes=None, unmatched=(), clock=None), codings


def _lay_out(model: Model, structure: Structure | None) -> Basis:
    """Makes the `Basis` of a structure. With none, a constant stands in for the terms."""
    columns: Any = Columns(1)
    like, term = model.layout, None
    intercept, width, dimension = True, 0, like.equation.dimension
    encoding: Any = np.ones((1, 1)), np.ones((2, 1)), np.zeros(()), None
    if structure is not None:
        shape, book, clustered = structure.shape, structure.book, model.encoder.clustered
        room, grouped = (
            structure.widths(clustered=clustered, padded=True),
            clustered or book.large is not None,
        )
        kinds = {"clustered": clustered, "large": book.large is not None}
        columns = Padded.of(structure.layout, structure.lattices, room, dimension, **kinds)
        intercept, width = frozenset() in shape.components, room[0]
        contrasts, count = _contrasts(structure), columns.count
        encoding = (
            pad(contrasts.matrix(), count, count),
            pad(contrasts.peaks(), 2, count),
            np.array(book.origin, float),
            _cluster_table(book) if grouped else None,
            pad(contrasts.constant(), 1, count) if shape.fixed_terms else None,
        )
        if (v := book.large) is not None:
            levels = structure.level_room(count)
            term = LargeTerm(
                room=levels,
                random=structure.specification.variables[v].use == "random",
                clustered=clustered,
                axis=np.array(shape.axes[v], np.int32),  # type: ignore[arg-type]
                clusters=pad(structure.coding(v).table.clusters.astype(np.int32), levels),  # type: ignore[arg-type]
            )
    columns, encoding = jax.tree.map(
        lambda a: a.astype(real()) if a.dtype.kind == "f" else a, (columns, Encoding(*encoding))
    )
    groups = 0 if encoding.clusters is None else encoding.clusters.shape[1]
    keep = 0 if term else dict(model.settings)["keep"]
    fields = common_fields("formula", like.equation, columns.dense - 1, like.warmup, keep)
    if term:
        fields |= {"solves_each_batch": not like.equation.linear, "refit_share": math.inf}
    return Basis(
        **fields,
        x_shape=(width,) if width else None,
        nuisance=like.equation.nuisance,
        chunk=max(chunk_for(columns.count * dimension, groups), _LEAST_CHUNK),
        refit_lengths=_LENGTHS,
        columns=columns,
        intercept=intercept,
        encoding=encoding,
        large=term,
    )


def unpadded(model: Model) -> Layout:
    """Returns a layout whose arrays have their true sizes, as they do in a file."""
    if not (model.encoder and model.encoder.structure):
        return model.layout
    axes, slopes = model.encoder.widths
    layout, book = cast(Basis, model.layout), model.encoder.book
    if layout.large:
        layout = replace(layout, large=replace(layout.large, room=len(book.codings[book.large])))
    return replace(
        layout, columns=model.columns, features=slopes, x_shape=(axes,) if axes else None
    )


def _cluster_table(book: Codebook) -> np.ndarray:
    """Returns the array that `Encoding.clusters` describes."""
    hashes = np.full(book.groups, 2.0 * HASHES)
    hashes[: len(book.clusters or ())] = book.clusters or ()
    order = np.argsort(hashes)
    return np.stack([hashes[order], order])


def read_slabs(source: Any, wanted: list[str]) -> Generator[Any]:
    """Yields `frame_slabs`. The source is the user's code, so it runs in the user's precision."""
    slabs = frame_slabs(source, wanted)
    try:
        while True:
            with as_caller():
                slab = next(slabs, None)
            if slab is None:
                return
            yield slab
    finally:
        with as_caller():
            slabs.close()


def split_source(source: Any, current: Callable[[], Model]) -> Generator[Part | Batch]:
    """Reads a source one batch at a time. `current` gives the model as it then stands."""
    encoder, equation, length = current().encoder, current().layout.equation, 0
    numbers = len(encoder.specification.variables) + len(encoder.roles) + equation.dimension**2
    most = int(np.clip(power_of_two(_BATCH_NUMBERS / numbers) / 2, *_BATCH_ROWS))
    with encoder.pointing(), contextlib.closing(read_slabs(source, encoder.wanted)) as slabs:
        for slab in slabs:
            if isinstance(slab, Batch):
                yield slab
                continue
            values = current().encoder.read(slab, equation)
            if (rows := len(values.y)) > _BATCH_ROWS[0]:
                length = max(length, next(n for n in _LENGTHS if n >= min(rows, most)))
            padded = length if rows > _SHORTEST_PADDED * length else 0
            for first in range(0, max(rows, 1), most):
                rest = values.take(slice(first, None))
                yield Part(rest.take(slice(most)), rest, padded, foreseen=first > 0)


def identify(item: Part | Batch) -> Batch:
    """Returns numbers that tell a part of a source from others, whatever the codebook holds."""
    if isinstance(item, Batch):
        return item

    def numbers(column: Column) -> np.ndarray:
        column = column.as_labels() if column.kind == "key" else column
        if column.labels is None:
            return column.values
        table = np.full(len(column.labels) + 1, np.nan)
        for code in column.present():
            table[code] = zlib.crc32(name_of(column.labels[code]).encode(errors="replace")) % HASHES
        return table[column.values]

    y, _, *others, _, _ = item.values
    columns = [*map(numbers, item.values.columns), *(a for a in others if a is not None)]
    x, largest = np.stack([y, *columns], 1), np.finfo(np.float32).max
    return unchecked({"y": y.clip(-largest, largest), "x": x.clip(-largest, largest)})


@in_float64
@constructor
def formula(
    text: str,
    equation: Equation | None = None,
    *,
    weight: str | None = None,
    frequency: str | None = None,
    cluster: str | None = None,
    keep: int | None = None,
    time: str | None = None,
    half_life: float | str | timedelta | None = None,
) -> Model:
    """Returns the empty state of the model that a formula describes. It learns from data frames.

    Its levels and ranges grow as the rows come. docs/formulas.md has the terms.

    Args:
        text: such as "late ~ s(hour) + carrier + log(distance)".
        equation: one of `rwsjax.equations`; by default `mean()`.
        weight: the column of each row's weight.
        frequency: the column that says how many identical rows each stands for.
        cluster: the column whose values mark rows that are not independent of one another.
        keep: as for `parametric`.
        time: the column of each row's date or time, which may be a number.
        half_life: a span in that column's units, or for dates a text such as "30d". A row then
            weighs 2^(−age/half_life), with its age counted from the latest time so far.

    >>> state = rws.formula("y ~ g")
    >>> state = rws.update(state, {"g": ["b", "b"], "y": [4, 6]})
    >>> state = rws.update(state, {"g": ["a", "a"], "y": [1, 3]})
    >>> table = rws.tidy(state)
    >>> print(table["term"], table["estimate"].round(3))
    ['Intercept', 'g[T.b]'] [2. 3.]
    """
    if not isinstance(text, str):
        raise TypeError(f'text must be a formula such as "y ~ x + g"; got {type(text).__name__}.')
    specification = parse(text)
    roles = {"weight": weight, "frequency": frequency, "cluster": cluster, "time": time}
    model = blank_model(text, equation, **roles, keep=keep, half_life=half_life)
    if specification.failures and not is_binary(model.layout.equation):
        raise ValueError("cbind(successes, failures) needs the equation equations.binomial().")
    if idle := specification.idle:
        warn(
            f"The formula subtracts {idle[0]:.80}, which is not among the terms before it in the "
            "same brackets. That has no effect. For a difference of columns, write I(a - b).",
            UserWarning,
        )
    return model


def blank_model(
    text: str,
    equation: Equation | None,
    *,
    weight: str | None,
    frequency: str | None,
    cluster: str | None,
    keep: int | None,
    time: str | None = None,
    half_life: Any = None,
) -> Model:
    """Returns a formula's model with no codebook. It leaves the text unread, since a file's text
    may be in an earlier grammar."""
    given = {"weight": weight, "frequency": frequency, "cluster": cluster, "time": time}
    for role, name in given.items():
        if not isinstance(name, str | None):
            raise TypeError(f"{role} must be a column's name; got {type(name).__name__}.")
    like = Layout(
        **common_fields(
            "formula", equations.mean() if equation is None else equation, 0, None, keep
        )
    )
    roles = tuple((role, name) for role, name in given.items() if name is not None)
    fading = Fading.of(time, half_life)
    settings = {"text": text, **given, "keep": like.keep, "half_life": fading and fading.half_life}
    encoder = Encoder(text=text, roles=roles, notes=None, fading=fading)
    return with_codebook(
        Model(layout=like, settings=tuple(settings.items()), encoder=encoder), None
    )
