"""Updates the codebook from a frame's columns, and encodes those columns as a `Batch`."""

import datetime
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..equations.base import Equation
from ..rows.batch import Batch, unchecked
from .anchors import from_anchors, with_first_anchors
from .codebook import Codebook, Coding, response_origin
from .columns import Column
from .factors import check_factor, is_factor
from .fading import Clock
from .faults import LARGEST, describe_invalid
from .hashes import cluster_hashes, hash_together
from .keys import Keys
from .labels import NAMING
from .language.comparisons import occurs
from .language.parsing import Specification, Variable
from .levels import Levels
from .marks import MOST_NAMED, Strata, marks_of, named_strata
from .ranges import Range, Scale, first_range, origin_and_unit, power_of_two
from .responses import Outcomes, check_classes, ordered_classes, response_of
from .sources import IfPresent, read_frame
from .spellings import Spellings, check_digits, kinds_in
from .structure import Structure, shape_of
from .times import as_dates


class Notes(NamedTuple):
    """What some rows tell the fields of these names in a `Codebook`."""

    constants: tuple[str, ...] = ()
    outcomes: Outcomes | None = None
    unmatched: tuple[tuple[str, str], ...] = ()
    spellings: Spellings = ()
    invalid: str = ""
    classes: tuple[Any, ...] = ()
    strata: Strata = ()


class Values(NamedTuple):
    """A formula's response, variables and other inputs, evaluated on some rows.

    Factors are columns with labels, and all else is float64 in the user's units. `cluster` holds
    the clusters' hashes, and `time` is in half-lives.
    """

    y: np.ndarray
    variables: list[Column]
    offset: np.ndarray | None
    weight: np.ndarray | None
    frequency: np.ndarray | None
    cluster: np.ndarray | None
    marks: np.ndarray | None
    """rows × those of `Covariance.marks` that `cluster` is not, and then `Specification.marks`."""
    time: Column | None = None
    notes: Notes = Notes()

    @property
    def columns(self) -> list[Column]:
        """The variables, and the time if there is one."""
        return self.variables if self.time is None else [*self.variables, self.time]

    def take(self, rows: Any) -> "Values":
        """Returns the values of the selected `rows`."""

        def cut(field: Any) -> Any:
            return [column[rows] for column in field] if isinstance(field, list) else field[rows]

        *fields, notes = self
        return Values._make([*(None if field is None else cut(field) for field in fields), notes])

    def usable(self) -> np.ndarray:
        """Returns which rows are complete and not too large, with a positive weight and
        frequency."""
        usable = np.ones(len(self.y), bool)
        numbers = [column.values for column in self.columns if column.labels is None]
        for values in (self.y, *numbers, self.offset, self.weight, self.frequency, self.cluster):
            usable &= True if values is None else np.abs(values) < LARGEST
        usable &= True if self.marks is None else (np.abs(self.marks) < LARGEST).all(1)
        for column in self.columns:
            usable &= True if column.labels is None else column.values >= 0
        for values in (self.weight, self.frequency):
            usable &= True if values is None else values > 0
        return usable


def names_to_read(
    specification: Specification, book: Codebook | None, names: Iterable[str]
) -> list[str]:
    """Returns those of the formula's `names` that are columns, or may be until rows have come."""
    if book is None:
        return [IfPresent(name) if name in specification.constants else name for name in names]
    return [name for name in names if name not in book.constants]


def columns_of(
    frame: Any, book: Codebook | None, wanted: list[str], *, broadcast: bool = False
) -> dict[str, Column]:
    """Reads a frame's `wanted` columns. Grammar 1 compares all times in UTC."""
    columns = read_frame(frame, wanted, broadcast=broadcast)
    if book and book.naming == 1:
        columns = {name: column.as_earlier() for name, column in columns.items()}
    if book and book.grammar == 1:
        return {name: replace(column, zone=datetime.UTC) for name, column in columns.items()}
    return columns


def _periods(column: Column) -> np.ndarray:
    """Returns the times for `lags`. Dates are whole microseconds, so that equal gaps stay equal."""
    return (column.values * 86_400e6).round() if column.kind == "time" else column.values


def evaluate(
    specification: Specification,
    equation: Equation,
    book: Codebook | None,
    columns: Mapping[str, Column],
    roles: Mapping[str, Column],
    ways: list[list[Column]],
) -> Values:
    """Evaluates the formula on `columns`. `roles` has any weight, frequency, time and period, and
    `ways` the columns of each way of clusters."""
    response, failures = specification.response.evaluate(columns), specification.failures
    outcomes, naming = (book.outcomes, book.naming) if book else (None, NAMING)
    y, outcomes = (
        (response.numeric().values, None) if failures else response_of(response, equation, outcomes)
    )
    if book and book.classes:
        check_classes(response, y, book.classes)
    codings = book.codings if book else [None] * len(specification.variables)
    if not book:
        _check_random_slopes(specification, columns)
        _check_effects(specification, columns)
    hashes = [hash_together([cluster_hashes(own, naming) for own in way]) for way in ways]
    marks = [_periods(roles["period"].numeric())] if "period" in roles else hashes[1:]
    marks += marks_of(specification, columns, len(y))
    sought = (
        pair for pair in (book.unmatched if book else specification.texts) if pair[0] in columns
    )
    values = Values(
        y=y,
        variables=[
            variable_of(variable, columns, coding)
            for variable, coding in zip(specification.variables, codings, strict=True)
        ],
        offset=offset_of(specification, columns),
        weight=roles["weight"].numeric().values if "weight" in roles else None,
        frequency=roles["frequency"].numeric().values if "frequency" in roles else None,
        cluster=hashes[0] if hashes else None,
        marks=np.stack(marks, 1) if marks else None,
        time=roles.get("time"),
        notes=Notes(
            tuple(name for name in specification.constants if name not in columns),
            outcomes,
            tuple((name, text) for name, text in sought if not occurs(text, columns[name])),
            strata=named_strata(specification, columns, marks[-1])
            if marks and not (book and book.strata[MOST_NAMED - 1 :])
            else (),
        ),
    )
    levels = _columns_of_levels(specification, values, columns, ways)
    for column in levels if naming > 1 else ():
        check_digits(column)
    spellings = tuple(sorted({(own.name, kind) for own in levels for kind in kinds_in(own)}))
    whole = _as_trials(values, failures.evaluate(columns).numeric().values) if failures else values
    classes = ordered_classes(response[values.usable()]) if equation.lacks_classes else ()
    invalid = ""
    if not ((book and book.invalid) or (usable := usable_rows(equation, whole)).all()):
        invalid = describe_invalid(specification, equation, values, ~usable, columns, roles)
    return whole._replace(
        notes=values.notes._replace(spellings=spellings, invalid=invalid, classes=classes)
    )


def _columns_of_levels(
    specification: Specification,
    values: Values,
    columns: Mapping[str, Column],
    ways: list[list[Column]],
) -> list[Column]:
    """Returns the columns whose own values name the levels of a factor, or the clusters."""
    found = {own.name: own for way in ways for own in way}
    found |= {
        k: columns[k] for own in specification.keyed for k in own.level_columns if k in columns
    }
    for variable, column in zip(specification.variables, values.variables, strict=True):
        if column.labels is not None or column.kind == "key":
            found |= {k: columns[k] for k in variable.expression.level_columns if k in columns}
    return list(found.values())


def _check_random_slopes(specification: Specification, columns: Mapping[str, Column]) -> None:
    """Raises if a random slope is of a factor, even one whose labels are numbers."""
    for term in specification.terms:
        own = [specification.variables[v] for v in term.variables]
        if len(own) == 2 and own[1].use == "random":
            column = own[0].expression.evaluate(columns)
            if column.kind != "boolean" and is_factor(column) and not column.missing.all():
                raise ValueError(
                    f"{own[0].label} is a factor, and a random slope needs a number. For an effect "
                    f"of each of its levels in a group, write re({own[1].label}:{own[0].label}), "
                    f"or for correlated ones ({own[0].label} | {own[1].label})."
                )


def _check_effects(specification: Specification, columns: Mapping[str, Column]) -> None:
    """Raises if a column after a | holds measurements, and so is likely to be an instrument."""
    for variable in (specification.variables[v] for v in specification.after_bar):
        column = variable.expression.evaluate(columns)
        if column.labels is None and column.kind == "number" and (column.values % 1 > 0).any():
            raise ValueError(
                f"{variable.label} follows a |, which gives it a fixed effect for each value, but "
                f"it holds fractions. If that is meant, write fe({variable.label}). If it is an "
                f"instrument of d, write y ~ x + [d ~ {variable.label}]."
            )


def _as_trials(values: Values, failures: np.ndarray) -> Values:
    """Returns two rows for each: y = 1 with the successes as its frequency, and then y = 0.

    `values.y` is the successes. A row that must be left out is counted only once.
    """
    counts = np.stack([values.y, failures], 1)
    # A negative count makes the row invalid.
    counts[(counts < 0).any(1) & ~np.isnan(counts).any(1)] = np.inf
    with np.errstate(invalid="ignore"):
        counts *= 1 if values.frequency is None else values.frequency[:, None]
        trials = counts.sum(1)
    lost = ~values._replace(frequency=trials).usable()
    counts[lost, 0], counts[lost, 1] = trials[lost], 0
    doubled = values.take(np.repeat(np.arange(len(counts)), 2))
    weight = (
        doubled.weight if doubled.weight is None else np.where(counts.ravel(), doubled.weight, 0)
    )
    return doubled._replace(
        y=np.tile([1.0, 0.0], len(counts)), frequency=counts.ravel(), weight=weight
    )


def variable_of(variable: Variable, frame: Mapping[str, Column], coding: Coding | None) -> Column:
    """Evaluates `variable` on `frame`, as labels if it is a factor and otherwise as numbers.

    `coding` is what earlier rows made of the variable, or None if there were none. A variable
    cannot change between numbers and times.
    """
    column = variable.expression.evaluate(frame)
    if coding is None and variable.use == "either":
        factor = is_factor(column)
    else:
        factor = isinstance(coding, Levels) or variable.use in ("factor", "random", "fixed")
    if (
        isinstance(coding, Keys)
        and coding.named is None
        and column.labels is None
        and column.values.dtype.kind == "i"
    ):
        return replace(column, kind="key")
    if factor:
        return column.as_labels()
    column = column.numeric()
    time = getattr(coding, "time", column.kind == "time")
    if time != (column.kind == "time") and not column.missing.all():
        value = column.values[~column.missing][:1]
        now = f"the number {value[0]:g}" if time else f"the time {as_dates(value)[0]}"
        raise ValueError(
            f"{column.name} began as {'times' if time else 'numbers'}, but now holds {now}. "
            "Give it one type in every frame."
        )
    return column


def offset_of(specification: Specification, frame: Mapping[str, Column]) -> np.ndarray | None:
    """Returns the sum of the formula's offsets in each row, or None if it has no offset."""
    parts = [offset.evaluate(frame).numeric().values for offset in specification.offsets]
    with np.errstate(invalid="ignore"):
        return reduce(np.add, parts) if parts else None


def rows_to_use(specification: Specification, equation: Equation, values: Values) -> np.ndarray:
    """Marks the usable rows that lie in the domain of every smooth which was given one."""
    usable = usable_rows(equation, values)
    for variable, column in zip(specification.variables, values.variables, strict=True):
        if variable.domain and not variable.period:
            usable &= (variable.domain[0] <= column.values) & (column.values <= variable.domain[1])
    return usable


def usable_rows(equation: Equation, values: Values) -> np.ndarray:
    """Marks the rows that are complete, and whose y the equation allows."""
    usable = values.usable()
    if not equation.custom:  # The user's own may read x and z, which do not exist yet.
        usable &= equation.allows(unchecked({"y": values.y}))
    return usable


def learn(
    specification: Specification,
    equation: Equation,
    book: Codebook | None,
    values: Values,
    usable: np.ndarray,
    absorbed: tuple[int, ...],
) -> Codebook | None:
    """Returns `book` extended with the levels, ranges, times and clusters of the `usable` rows.

    Both `book` and the result are None until there has been such a row. `absorbed` has the
    variables of the large terms.
    """
    book = book and book.with_notes(values.notes)
    if not usable.any():
        return book
    values = values if usable.all() else values.take(usable)
    variables = specification.variables
    codings: list[Any] = list(book.codings) if book else _first_codings(specification, values)
    if not book:
        codings = [Keys(named=Levels()) if v in absorbed else own for v, own in enumerate(codings)]
    if len(absorbed) == 1 and not book:
        factors = frozenset(v for v, own in enumerate(codings) if isinstance(own, Levels | Keys))
        shape = shape_of(specification, factors, absorbed)
        codings = with_first_anchors(shape, codings, values.variables)
    columns = values.variables
    for large in absorbed:
        numbers = [columns[v].values for v in codings[large].anchored]
        anchors = np.stack(numbers, 1) if numbers else None
        keys = codings[large] = codings[large].extend(columns[large], values.cluster, anchors)
        columns = from_anchors(keys, keys.codes(columns[large]), columns) if numbers else columns
    for v, (variable, column) in enumerate(zip(variables, columns, strict=True)):
        if isinstance(codings[v], Scale):
            codings[v] = codings[v].include(column.values)
        elif isinstance(codings[v], Range):
            codings[v] = codings[v].admit(variable, column.values)
        elif isinstance(codings[v], Levels):
            grouping = variable.use in ("random", "fixed")
            before, codings[v] = codings[v], codings[v].extend(column, grouping=grouping)
            if variable.use == "either":
                check_factor(before, codings[v], column)
    if book is None:
        factors = frozenset(
            v for v, coding in enumerate(codings) if isinstance(coding, Levels | Keys)
        )
        centred = equation.locates and frozenset() in shape_of(specification, factors).components
        origin = response_origin(values.y[:: 1 + len(values.y) // 4096]) if centred else 0.0
        book = Codebook((), origin, **values.notes._asdict())
    book = replace(book, codings=tuple(codings))
    if values.cluster is not None and absorbed and book.nested:
        first, column = codings[absorbed[0]], values.variables[absorbed[0]]
        book = replace(book, nested=first.table.lie_within(first.codes(column), values.cluster))
    book = book if values.time is None else book.with_clock(Clock.of(values.time))
    if values.cluster is None or book.clusters is None:
        return book
    return book.with_clusters(np.unique(values.cluster).astype(int).tolist(), book.groups)


def _first_codings(specification: Specification, values: Values) -> list[Coding]:
    """Chooses each variable's coding from the first usable rows.

    A number is centred only where that leaves the model unchanged.
    """
    factors = frozenset(v for v, column in enumerate(values.variables) if column.labels is not None)
    shape, codings = shape_of(specification, factors), []
    for v, (variable, column) in enumerate(
        zip(specification.variables, values.variables, strict=True)
    ):
        coding: Coding = Levels()
        if variable.use == "smooth":
            coding = first_range(variable, column.values, column.kind == "time")
        elif v not in factors:
            origin, unit = origin_and_unit(column.values)
            if not shape.can_centre(v):
                origin, unit = 0.0, power_of_two(max(abs(origin), unit))
            coding = Scale(origin, unit, column.kind == "time")
        codings.append(coding)
    return codings


def encode_variables(
    structure: Structure, columns: Mapping[int, Column], *, reading: bool
) -> dict[int, np.ndarray]:
    """Encodes some variables, each as level codes for a factor, or else as (value − origin) / unit.

    `reading` is true for predictions, which may lie beyond a smooth's learned range.
    """

    def encode(v: int, column: Column) -> np.ndarray:
        coding = structure.coding(v)
        if isinstance(coding, Range):
            return coding.encode(
                structure.specification.variables[v], column.values, reading=reading
            )
        is_factor = isinstance(coding, Levels | Keys)
        return coding.codes(column) if is_factor else coding.encode(column.values)

    encoded = {v: encode(v, column) for v, column in columns.items()}
    if (large := structure.book.large) in encoded and structure.book.anchored:
        every = [columns.get(v) for v in range(len(structure.book.codings))]
        counted = from_anchors(structure.coding(large), encoded[large], every)
        encoded |= {v: encode(v, counted[v]) for v in structure.book.anchored if v in columns}
    return encoded


def x_and_z(
    structure: Structure, encoded: Mapping[int, np.ndarray], rows: int, marks: list[Any]
) -> dict[str, np.ndarray]:
    """Assembles a batch's x and z from the `encoded` variables. Any that are absent count as 0.

    x has a column for each of `Shape.axes`, and then the `marks`. z has a column
    for each of `Shape.slopes`, which is the product of that slope's variables. One that has
    no columns is left out.
    """
    shape = structure.shape
    with np.errstate(over="ignore", invalid="ignore"):
        fields = {
            "x": [encoded.get(v, 0) for v in shape.axes] + marks,
            "z": [_product([encoded.get(v, 0) for v in slope]) for slope in shape.slopes],
        }
    tables = {name: np.empty((len(parts), rows)) for name, parts in fields.items() if parts}
    for name, table in tables.items():
        for line, part in zip(table, fields[name], strict=True):
            line[:] = part
    return {name: table.T for name, table in tables.items()}


def _product(parts: list[Any]) -> Any:
    """Multiplies `parts` row by row. ∞ × 0 gives ∞, since such a row is invalid, not missing."""
    if len(parts) == 1:
        return parts[0]
    missing = reduce(np.logical_or, map(np.isnan, parts))
    return np.where(missing, np.nan, np.nan_to_num(reduce(np.multiply, parts), nan=np.inf))


def as_batch(structure: Structure | None, values: Values) -> Batch:
    """Encodes `values` as a `Batch`.

    If `structure` is None, no row has been usable yet. Then y is NaN in rows with a missing value
    and ∞ in the others, so that they are counted as missing or invalid.
    """
    rows, y = len(values.y), values.y
    fields: dict[str, Any] = {k: getattr(values, k) for k in ("weight", "offset", "frequency")}
    if structure is None:
        missing = reduce(np.logical_or, [c.missing for c in values.columns], np.isnan(y))
        missing |= False if values.cluster is None else np.isnan(values.cluster)
        missing |= False if values.marks is None else np.isnan(values.marks).any(1)
        y = np.where(missing, np.nan, np.inf)
    else:
        encoded = encode_variables(structure, dict(enumerate(values.variables)), reading=False)
        marks = [] if values.cluster is None else [values.cluster]
        fields |= x_and_z(
            structure, encoded, rows, marks if values.marks is None else [*marks, *values.marks.T]
        )
        y = y - structure.book.origin
        if values.time is not None and (clock := structure.book.clock):
            fields["time"] = values.time.values - clock.origin
    return unchecked(fields | {"y": y})
