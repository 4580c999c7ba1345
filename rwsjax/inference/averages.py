"""Average predictions over rows, and their differences.

An average is a smooth function of the coefficients, so its variance is gᵀVg for its gradient g.
Both are sums over the rows, which can therefore come a piece at a time.
"""

import contextlib
import operator
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..backend.arrays import xp
from ..backend.floats import real, safe_root
from ..backend.programs import program
from ..backend.reductions import dot
from ..backend.trees import is_traced, widen
from ..engine.errors import Robust, check_robust
from ..engine.hosting import hosted_for_formulas
from ..engine.layout import Query, Statistics
from ..engine.state import Model, State
from ..engine.sums import SampleSize
from ..formulas.encoding import names_to_read
from ..formulas.parts import read_slabs
from ..formulas.sources import IfPresent, frame_slabs, read_frame
from ..regression.absorbed import Absorbed
from ..regression.basis import Basis
from ..regression.estimate import Estimate
from ..regression.large_term import FAR
from ..regression.slopes import Slopes
from ..regression.standard_errors import with_errors
from ..rows.batch import Batch, check_batch, given
from ..rows.warning import warn
from .alerts import warn_reader
from .anytime import Anytime
from .critical import Level
from .points import formula_points, in_pieces, shape_points
from .reading import Reading, reading_of
from .verbs import Prediction

_PIECE = 2**16
"""The most rows that are encoded at once."""


class _Totals(NamedTuple):
    """Sums over rows. The first two have an axis for the components of the response."""

    response: Any
    gradient: Any
    weight: Any
    missing: Any
    unknown: Any
    """The number of complete rows that have no prediction."""
    by_level: Any = None
    """The gradient in the effects of a large term."""


@hosted_for_formulas
def contrast(
    state: State,
    a: Any,
    b: Any = None,
    *,
    level: ArrayLike = 0.95,
    robust: Robust = True,
    anytime: ArrayLike | None = None,
) -> Prediction:
    """Returns the mean prediction over the rows of `a`, less that over the rows of `b`.

    The answer has one entry, on the response scale. Its standard error comes from the delta method,
    with the rows taken as fixed. Rows with a missing value are left out. If any other row has no
    prediction, as for a level that the fit has never seen, the answer is NaN.

    Args:
        a, b: for a formula, frames or sources of any length, in which a row counts as often as its
            frequency and its trials say, if they have those columns. Otherwise each is a `Batch`,
            whose y is ignored and whose weights weigh the mean, or a list or an iterator of them.
        level, robust, anytime: as for `coefficients`.

    >>> data = {"arm": ["a", "b"] * 100, "bought": [0, 1, 0, 0, 1, 1, 0, 1] * 25}
    >>> state = rws.fit("bought ~ arm", data, rws.equations.binomial())
    >>> lift = rws.contrast(state, {"arm": "b"}, {"arm": "a"})
    >>> print(f"{lift.value[0]:.3f} ± {lift.stderr[0]:.3f}")
    0.500 ± 0.061
    """
    reading, robust = reading_of(state), check_robust(robust)
    if not isinstance(reading.layout, Basis):
        raise ValueError(
            f"contrast needs the covariance between rows, which a {reading.layout.name} model does "
            "not keep. Use a spline or a formula."
        )
    checked = Level.of(level, Anytime.of(reading, anytime, curves=True))
    sides = [_add_up(reading, "a", a), *([] if b is None else [_add_up(reading, "b", b)])]
    found = _contrast(*reading.arguments_with(robust), sides, checked, robust)
    if not is_traced(found):
        warn_reader(reading, {}, np.zeros(0))
        for message in () if reading.is_empty else _remarks(sides):
            warn(message)
    return found


def _add_up(reading: Reading, name: str, source: Any) -> _Totals:
    """Returns the totals of a source's rows. Outside a transformation they are added in float64."""
    equation, columns = reading.layout.equation, len(reading.fit.stats.centre)
    width = equation.responses
    whole = _Totals(np.zeros(width), np.zeros((width, columns)), *np.zeros(3))
    if large := reading.layout.large:
        whole = whole._replace(by_level=np.zeros((width, large.room)))
    elif isinstance(reading.layout, Slopes):
        tables: Any = reading.fit.stats.tables
        whole = whole._replace(by_level=np.zeros_like(tables.fit.value))
    with contextlib.closing(_points(reading.model, name, source)) as each:
        for points in each:
            left = len(points["offset"])
            for piece in [points] if is_traced(points) else in_pieces(points, whole=False):
                part = _sum_piece(*reading.arguments_with("HC0"), piece, np.int32(left))
                part = part if is_traced(part) else jax.device_get(part)
                whole, left = jax.tree.map(operator.add, whole, part), left - len(piece["offset"])
            if not is_traced(whole) and whole.unknown:
                break
    return jax.tree.map(lambda total: total.astype(real()), whole)


def _points(model: Model, name: str, source: Any) -> Generator[dict[str, Any]]:
    """Yields a source's x, z, offset and weight, a bounded number of rows at a time."""
    if model.encoder and not isinstance(source, Batch):
        with model.encoder.locate_mistakes():
            yield from _frame_points(model, name, source)
        return
    for batch in source if isinstance(source, list | tuple | Iterator) else [source]:
        check_batch(name, batch, 1)
        step = max(len(batch.y), 1) if is_traced(batch) else _PIECE
        for first in range(0, len(batch.y), step):
            own = operator.itemgetter(slice(first, first + step))
            yield _batch_points(model, jax.tree.map(own, batch))


def _frame_points(model: Model, name: str, source: Any) -> Iterator[dict[str, Any]]:
    """Does the work of `_points` for a formula's source. It needs no column for y."""
    specification, frequency = (
        model.encoder.specification,
        dict(model.encoder.roles).get("frequency"),
    )
    parts = [
        *(specification.variables[v].expression for v in specification.predictors),
        *specification.offsets,
        *(specification.keyed if specification.correlated else ()),
    ]
    names = dict.fromkeys(column for part in parts for column in part.columns)
    wanted = names_to_read(specification, model.encoder.book, names)
    counts = [specification.response, specification.failures] if specification.failures else []
    counted = [column for part in counts for column in part.columns]
    optional = dict.fromkeys([*counted, *filter(None, [frequency])])
    wanted += [IfPresent(column) for column in optional if column not in wanted]
    for slab in read_slabs(source, wanted):
        if isinstance(slab, Batch):
            yield from _points(model, name, slab)
            continue
        for frame in frame_slabs(slab, wanted, _PIECE):
            points = formula_points(model, frame, None)[0]
            weight = np.ones(len(points["offset"]), real())
            if frequency and frequency in frame:
                weight *= read_frame(frame, [frequency])[frequency].numeric().values
            if counts and all(column in frame for column in counted):
                columns = read_frame(frame, counted, broadcast=True)
                weight *= sum(part.evaluate(columns).numeric().values for part in counts)
            if len(weight):
                yield points | {"weight": weight}


def _batch_points(model: Model, batch: Batch) -> dict[str, Any]:
    """Returns a batch's x, z, offset and weight."""
    library = xp if is_traced(batch) else np
    rows, weight = len(batch.y), np.ones(len(batch.y), real())
    for factor in (batch.weight, batch.frequency):
        if factor is not None:
            weight = weight * library.asarray(factor, real()).reshape(rows)
    if model.encoder:
        return formula_points(model, batch, None)[0] | {"weight": weight}
    fields = {name: values for name, values in given(batch).items() if name in ("x", "z", "offset")}
    return shape_points(model.layout, {"offset": np.zeros(rows)} | fields, None) | {
        "weight": weight
    }


@program
def _sum_piece(
    layout: Basis,
    stats: Statistics,
    size: SampleSize,
    estimate: Estimate,
    points: dict[str, Array],
    count: Any,
) -> _Totals:
    """Returns the totals of the first `count` points. The rest are padding."""
    length, equation = len(points["offset"]), layout.equation
    present = (xp.arange(length) < count) & (points["weight"] != 0)
    table = xp.concatenate([values.reshape(length, -1) for values in points.values()], 1)
    missing = present & xp.isnan(table).any(1)
    usable = present & xp.isfinite(table).all(1) & (points["weight"] > 0)
    usable = usable & (layout.inside(points["x"]) if layout.domains else True)
    points = {name: xp.where(widen(usable, v.ndim), v, 0) for name, v in points.items()}
    query = Query(points.get("x"), points.get("z"), length, 0, None, True)
    estimate = with_errors(layout, stats, size, estimate, "HC0")
    curve = layout.predict(stats, size, estimate, query)
    known = usable & curve.known[:, : equation.reported].all(1)
    read = slice(equation.responses if equation.elementwise else None)
    theta = xp.at(curve.estimate.value[:, read, 0])[:, 0].add(points["offset"])
    theta, weight = xp.where(known[:, None], theta, 0), points["weight"]
    if layout.large and stats.effects:
        # A level whose effect is infinite has its mean at the bound, whatever the other terms are.
        side = layout.large.at(stats.effects.infinite, points["x"]) * usable
        theta, known = xp.where(side[:, None] != 0, FAR * side[:, None], theta), known | (side != 0)
    # By the chain rule, the gradient is the sum of ∂response/∂θ times each point's design.
    slopes = (weight * known)[:, None, None] * equation.response_jacobian(theta)
    design, by_level = layout.design_of_points(stats, estimate, query), None
    gradient = xp.tensordot(slopes, layout.by_row_and_component(design)[:, read], ((0, 2), (0, 1)))
    if large := layout.large:
        by_level = large.sum_by_level(slopes[:, :, 0], points["x"]).T
    elif isinstance(layout, Slopes):
        by_level = layout.sum_by_group(stats, slopes[:, 0, 0], points["x"])
    counts = missing.sum(), (present & ~missing & ~known).sum()
    return _Totals(weight @ equation.response(theta), gradient, weight.sum(), *counts, by_level)


@program(static=("robust",), light=True)
def _contrast(
    layout: Basis,
    stats: Statistics,
    size: SampleSize,
    estimate: Estimate,
    sides: list[_Totals],
    level: Level,
    robust: Robust,
) -> Prediction:
    """Returns the first side's mean, less the second's if there is one, with its interval."""

    def mean(side: _Totals) -> Any:
        return jax.tree.map(
            lambda a: a / side.weight, (side.response, side.gradient, side.by_level)
        )

    means = list(map(mean, sides))
    value, gradient, by_level = means[0] if len(means) == 1 else jax.tree.map(xp.subtract, *means)
    errors = (estimate := with_errors(layout, stats, size, estimate, robust)).errors
    variance = dot(gradient @ errors.covariance, gradient)
    extra, inverse_df = errors.allowance(gradient, variance)
    if by_level is not None:
        grouped = cast(Absorbed | Slopes, layout)
        extra = extra + grouped.variance_of_effects(stats, estimate, by_level)
    stderr = safe_root(variance + extra)
    if level.anytime:
        margin = level.anytime.margin(level.miss, stderr, inverse_df)
    else:
        margin = level.student(xp.stop_gradient(inverse_df)) * stderr
    known = (size.rows > 0) & (sum(side.unknown for side in sides) == 0)
    answer = xp.where(known, xp.stack([value, stderr, value - margin, value + margin]), xp.nan)
    return Prediction(*(answer if len(value) == 1 else answer[:, None]))


def _remarks(sides: list[_Totals]) -> Iterator[str]:
    """Says why the answer is NaN, or may compare unlike rows."""
    for name, side in zip("ab", sides, strict=False):
        if side.unknown:
            yield (
                f"The contrast is NaN, since some rows of {name} have no prediction. They have an "
                "infinity, a negative weight, or a level or a value of which the fit knows nothing."
            )
        elif not side.weight:
            yield f"The contrast is NaN, since {name} has no complete row."
    whole = all(side.weight and not side.unknown for side in sides)
    if whole and sides[0].missing != sides[-1].missing:
        yield (
            f"{sides[0].missing:,.0f} rows of a and {sides[-1].missing:,.0f} of b were left out "
            "for a missing value. If the two are meant to be the same rows, drop those from both."
        )
