"""A sum of terms that is made from a formula, and reads frames."""

import contextlib
import functools
import itertools
import json
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from .. import equations
from ..data.batch import Batch, unchecked
from ..data.transfer import padded_length
from ..engine.fit import Fit
from ..engine.reads_frames import ReadsFrames
from ..engine.state import constructor
from ..estimation.equation import Equation
from ..estimation.model import Model
from ..models.options import common
from ..models.terms.model import Terms
from ..numerics.trees import is_traced, pytree, static
from .codebook import HASHES, Codebook, cluster_hashes
from .columns import Column
from .contrasts import Contrasts
from .encoding import Values, as_batch, learn, offset_of, response_of, variable_of
from .expressions import Mistake, nearest
from .fields import contrasts_of, fields_of, have_same_fields, no_fields
from .levels import Levels, name_of
from .parsing import Specification, parse
from .points import points_of
from .ranges import power_of_two
from .regrowth import regrown
from .sources import can_repeat, frame_slabs, read_frame, row_count
from .structure import Structure

_BATCH_NUMBERS, _BATCH_ROWS = 2**22, (2**16, 2**19)
"""A long frame is learned in batches of about so many numbers, and of rows in this range. Longer
batches need fewer refits, and one that holds the whole frame needs no second pass."""

_SHORTEST_PADDED = 1 / 64
"""After a long batch, one of at least this share of its length is padded to match."""

_BYTES_FOR_A_COLUMN, _LEAST_BYTES = 64, 4096
"""The room for the codebook's text. It doubles as it is needed."""


class Part(NamedTuple):
    """Some rows of a slab. The slab's first part also has all of its rows, to make room for."""

    values: Values
    slab: Values | None
    length: int
    """To pad to, so that a stream's short last batch compiles nothing."""

    @property
    def y(self) -> np.ndarray:
        return self.values.y


@pytree
class Formula(Terms, ReadsFrames):
    text: str = static()
    roles: tuple[tuple[str, str], ...] = static()
    """The columns for `weight`, `frequency` and `cluster`, of those that were given."""
    notes: Any
    """The codebook as JSON, in bytes. As a leaf, it can change with no new compilation."""

    name = "formula"

    def arguments(self) -> dict[str, Any]:
        given = dict.fromkeys(("weight", "frequency", "cluster")) | dict(self.roles)
        return {"text": self.text, **given, "keep": self.keep}

    def sizes(self) -> dict[str, int]:
        return {"keep": self.keep}

    @property
    def specification(self) -> Specification:
        return parse(self.text)

    @property
    def structure(self) -> Structure | None:
        """None until a usable row has come."""
        if is_traced(self.notes):
            raise TypeError(
                "A formula's levels cannot be read under jit, vmap or scan. Call "
                "rwsjax.encode(state, frame) outside, and pass in its state and its Batch."
            )
        return _structure(self.text, np.asarray(self.notes).tobytes().rstrip(b"\0"))

    @property
    def contrast_coding(self) -> Contrasts | None:
        return None if (structure := self.structure) is None else contrasts_of(structure)

    def labels(self, names: list[str]) -> list[str]:
        """Under a transformation the levels are not known, and every spare row has a label."""
        if is_traced(self.notes):
            return self.per_component([""] * self.columns)
        return self.per_component(
            coding.labels if (coding := self.contrast_coding) else ["Intercept"]
        )

    def learned(self) -> Any:
        return (structure := self.structure) and structure.book.as_data()

    def having_learned(self, learned: Any) -> "Formula":
        return self._with(learned and Codebook.from_data(learned), None)

    def _with(self, book: Codebook | None, old: Structure | None) -> "Formula":
        """The model for this codebook. Arrays that are the same as for `old` stay."""
        if book is None:
            return _unlearned(self.text, self.equation, self.roles, self.keep, self.warmup)
        structure = Structure(self.specification, book)
        structure.check_size(self.equation.reported)
        if clustered := "cluster" in dict(self.roles):
            book = book.with_clusters((), structure.groups(self.equation.dimension))
        text = json.dumps(book.as_data()).encode()
        structure = cast(Structure, _structure(self.text, text))
        layout = structure.layout
        room = power_of_two(max(len(text), _LEAST_BYTES, _BYTES_FOR_A_COLUMN * layout.count))
        room = max(room, len(self.notes) if old and old.layout == layout else 2 * len(text))
        notes = np.frombuffer(text.ljust(int(power_of_two(room)), b"\0"), np.uint8).copy()
        if old and have_same_fields(old, structure):
            return replace(self, notes=notes)
        return replace(self, notes=notes, **fields_of(structure, clustered=clustered))

    def _grown(self, fit: Fit, book: Codebook | None) -> tuple["Formula", Fit]:
        old = self.structure
        if book is None or (old and old.book == book):
            return self, fit
        model = self._with(book, old)
        if old is None:
            empty = jax.device_put(jax.tree.map(np.array, Fit.none(model)))
            return model, replace(empty, counts=jax.device_put(np.array(fit.counts)))
        assert model.structure is not None
        return model, regrown(old, self, fit, model.structure, model)

    # Frames.

    @property
    def wanted(self) -> list[str]:
        return list(dict.fromkeys([*self.specification.columns, *dict(self.roles).values()]))

    @contextlib.contextmanager
    def pointing(self) -> Iterator[None]:
        """Shows where in the formula a mistake lies."""
        try:
            yield
        except Mistake as mistake:
            raise mistake.within(self.text) from None

    def _values(self, frame: Any) -> Values:
        with self.pointing():
            columns = read_frame(frame, self.wanted)
        specification, structure = self.specification, self.structure
        codings = structure.book.codings if structure else [None] * len(specification.variables)
        roles = {role: columns[name] for role, name in self.roles}
        return Values(
            y=response_of(specification.response.evaluate(columns), self.equation),
            variables=list(
                map(variable_of, specification.variables, itertools.repeat(columns), codings)
            ),
            offset=offset_of(specification, columns),
            weight=roles["weight"].numeric().values if "weight" in roles else None,
            frequency=roles["frequency"].numeric().values if "frequency" in roles else None,
            cluster=cluster_hashes(roles["cluster"]) if "cluster" in roles else None,
        )

    @property
    def batch_rows(self) -> int:
        numbers = len(self.specification.variables) + len(self.roles) + self.equation.dimension**2
        return int(np.clip(power_of_two(_BATCH_NUMBERS / numbers) / 2, *_BATCH_ROWS))

    def parts(self, source: Any, current: Callable[[], Any]) -> Iterator[Any]:
        with self.pointing():
            most, length = self.batch_rows, 0
            for slab in frame_slabs(source, self.wanted):
                if isinstance(slab, Batch):
                    yield slab
                    continue
                values = current()._values(slab)
                rows = len(values.y)
                if rows > _BATCH_ROWS[0]:
                    length = max(length, padded_length(min(rows, most)))
                padded = length if rows > _SHORTEST_PADDED * length else 0
                for first in range(0, max(rows, 1), most):
                    own = values.take(slice(first, first + most))
                    yield Part(own, None if first else values, padded)

    def extent_of(self, source: Any) -> tuple[int | None, bool]:
        return row_count(source), can_repeat(source)

    def encode(self, fit: Fit, frame: Any) -> tuple["Formula", Fit, Batch]:
        if not isinstance(frame, Part):
            frame = Part(values := self._values(frame), values, 0)
        model, book = self, structure.book if (structure := self.structure) else None
        if frame.slab is not None:
            model, fit = self._grown(
                fit, learn(self.specification, self.equation, book, frame.slab)
            )
        return model, fit, model.batch_of(frame)

    def batch_of(self, part: Any) -> Batch:
        return as_batch(self.structure, part.values)

    def identity(self, part: Any) -> Batch:
        def numbers(column: Column) -> np.ndarray:
            if column.labels is None:
                return column.values
            checksums = [
                zlib.crc32(name_of(v).encode(errors="replace")) % HASHES for v in column.labels
            ]
            return np.array([*checksums, np.nan])[column.values]

        y, variables, *others = part.values
        columns = [*map(numbers, variables), *(field for field in others if field is not None)]
        largest = np.finfo(np.float32).max
        return unchecked(
            {
                "y": y.clip(-largest, largest),
                "x": np.stack([y, *columns], 1).clip(-largest, largest),
            }
        )

    def reconciled(self, fit: Fit, other: Any, added: Fit) -> tuple["Formula", Fit, Fit]:
        mine, theirs = self.structure, other.structure
        book = (mine or theirs) and (mine or theirs).book
        if mine and theirs and mine.book != theirs.book:
            book = mine.book.joined(theirs.book, self.specification.variables)
        model, fit = self._grown(fit, book)
        return model, fit, other._grown(added, model.structure and model.structure.book)[1]

    def points(self, data: Any, term: Any) -> tuple[dict[str, Any], int | None]:
        with self.pointing():
            return points_of(self, data, term)

    def remarks(self) -> list[str]:
        structure = self.structure
        pairs = (
            zip(self.specification.variables, structure.book.codings, strict=True)
            if structure
            else ()
        )
        return [
            f"{variable.label} has no level {variable.reference!r} so far, so its first level "
            f"is the reference. {nearest(str(variable.reference), levels.shown)}"
            for variable, levels in pairs
            if isinstance(levels, Levels) and variable.reference is not None
            if levels.code(variable.reference) < 0
        ]


@functools.lru_cache(32)
def _structure(text: str, notes: bytes) -> Structure | None:
    return Structure(parse(text), Codebook.from_data(json.loads(notes))) if notes else None


def _unlearned(text: str, equation: Equation, roles: Any, keep: int, warmup: int) -> Formula:
    """A constant stands in for the terms, until the first rows say what the variables are."""
    return Formula(
        equation=equation,
        warmup=warmup,
        keep=keep,
        text=text,
        roles=roles,
        notes=np.zeros(1, np.uint8),
        **no_fields(),
    )


@constructor
def formula(
    text: str,
    equation: Equation | None = None,
    *,
    weight: str | None = None,
    frequency: str | None = None,
    cluster: str | None = None,
    keep: int | None = None,
) -> Model:
    """The empty state of the model that a formula describes. It learns from data frames.

    Its levels and ranges grow as the rows come. docs/formulas.md has the terms.

    Args:
        text: such as "late ~ s(hour) + carrier + log(distance)".
        equation: one of `rwsjax.equations`; by default `mean()`.
        weight: the column of each row's weight.
        frequency: the column that says how many identical rows each stands for.
        cluster: the column whose values mark rows that are not independent of one another.
        keep: as for `parametric`.

    >>> state = rws.formula("y ~ g")
    >>> state = rws.update(state, {"g": ["b", "b"], "y": [4, 6]})
    >>> state = rws.update(state, {"g": ["a", "a"], "y": [1, 3]})
    >>> table = rws.tidy(state)
    >>> print(table["term"], table["estimate"].round(3))
    ['Intercept', 'g[T.b]'] [2. 3.]
    """
    if not isinstance(text, str):
        raise TypeError(f'text must be a formula such as "y ~ x + g"; got {type(text).__name__}.')
    parse(text)
    given = {"weight": weight, "frequency": frequency, "cluster": cluster}
    for role, name in given.items():
        if not isinstance(name, str | None):
            raise TypeError(f"{role} must be a column's name; got {type(name).__name__}.")
    options = common(equations.mean() if equation is None else equation, 0, None, keep)
    roles = tuple((role, name) for role, name in given.items() if name is not None)
    return _unlearned(text, options["equation"], roles, options["keep"], options["warmup"])
