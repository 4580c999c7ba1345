"""The pure verbs that read a state."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..backend.arrays import xp
from ..backend.floats import safe_root
from ..backend.linalg import diagonal
from ..backend.programs import program
from ..backend.trees import is_traced
from ..engine.errors import Robust, check_robust
from ..engine.hosting import as_answer, hosted_for_formulas
from ..engine.layout import Layout, Statistics
from ..engine.state import State
from ..engine.sums import SampleSize
from ..formulas.points import names_correlated_term
from ..local.cells import Cells
from ..regression.basis import Basis
from ..regression.standard_errors import has_many_rows, with_errors
from ..rows.arguments import one_of, positive, whole
from ..rows.numbers import as_floats
from .alerts import warn_reader
from .anytime import Anytime
from .critical import Level
from .observations import check_observable
from .points import formula_points, in_pieces, shape_points
from .reading import Reading, reading_of
from .responses import guard_covariance, predict_lightly, predict_optimised
from .slopes import predict_group_effects
from .student import two_sided_p
from .survival import predict_survival

_MANY_POINTS = 2**14
"""For more points than this, the program that predicts is worth optimising."""


class Prediction(NamedTuple):
    """An estimate on the response scale, its standard error, and a confidence interval."""

    value: Array
    stderr: Array
    lower: Array
    upper: Array


class Coefficients(NamedTuple):
    """The parametric part, with intervals and two-sided p-values against 0."""

    value: Array
    stderr: Array
    lower: Array
    upper: Array
    pvalue: Array
    covariance: Array


@hosted_for_formulas
def predict(
    state: State,
    x: Any = None,
    z: Any = None,
    *,
    offset: Any = None,
    level: ArrayLike = 0.95,
    derivative: int = 0,
    simultaneous: bool = False,
    bandwidth: ArrayLike | None = None,
    term: int | str | None = None,
    interval: str = "mean",
    scale: str = "response",
    robust: Robust = True,
    anytime: ArrayLike | None = None,
    time: Any = None,
) -> Prediction:
    """Returns θ at m points, on the response scale: shape (m,), or (m, size) for a vector θ.

    The answer is NaN where the data say nothing. For curves, `lower` and `upper` allow for
    smoothing bias, so they need not be symmetric about `value`.

    Args:
        x: where to read the curve. For a formula, a frame, or a batch from `encode`.
        z: the features, rows × features. Omitted means 0; one row serves every x.
        offset: added to θ before the inverse link.
        level: the intervals' coverage.
        derivative: which derivative in x to give.
        simultaneous: make the intervals a band that holds over the whole domain at once.
            With no single curve, it holds over the points given.
        bandwidth: for `binned`, overrides the state's own.
        term: read one curve alone, on the scale of the link. In a spline it is that column
            of x's term, centred; in a kernel model 0 is α(x), and j the jth feature's β(x).
            A formula's terms go by their labels too, and need only their own columns.
        interval: "observation" makes `lower` and `upper` an interval for a new y of weight 1.
        scale: "link" gives θ itself, such as the log odds.
        robust, anytime: as for `coefficients`.
        time: for Cox's model, gives the chance of surviving to this time, or to one for each row.
            Without it, the answer is the hazard relative to that at the rows' mean.
    """
    reading = reading_of(state)
    model, layout = reading.model, reading.layout
    plain = all(own is None for own in (z, offset, bandwidth, anytime))
    plain = plain and not (derivative or simultaneous) and interval == "mean"
    if time is not None:
        if not (plain and term is None and scale == "response"):
            raise ValueError("time takes only a frame, level and robust.")
        return Prediction(*predict_survival(reading, x, time, Level.of(level), robust))
    if model.encoder and term and names_correlated_term(model.encoder.specification, term):
        if not plain:
            raise ValueError(f"The term {term} takes only a frame, level and robust.")
        return Prediction(*predict_group_effects(reading, x, Level.of(level), robust))
    if bandwidth is not None:
        if not isinstance(layout, Cells):
            raise ValueError(
                f"bandwidth cannot be changed when this {layout.name} model is read. Use binned."
            )
        bandwidth = positive("bandwidth", bandwidth)
    linked = one_of("scale", scale, ("response", "link")) == "response"
    if observed := one_of("interval", interval, ("mean", "observation")) == "observation":
        check_observable(
            layout.equation, alone=term is None and not derivative and not simultaneous
        )
        if layout.equation.linked and not linked:
            raise ValueError('interval="observation" is for y, so it takes no scale="link".')
    if anytime is not None and (observed or simultaneous):
        raise ValueError('anytime cannot be combined with simultaneous or interval="observation".')
    if derivative and linked and term is None and not layout.equation.elementwise:
        raise ValueError(
            f"derivative needs term= or scale='link' with {layout.equation.name}, to read θ itself."
        )
    if model.encoder:
        if z is not None or offset is not None:
            raise ValueError("A formula takes z and its offset from the frame. Leave them out.")
        points, index = formula_points(model, x, term)
    else:
        points, index = _array_points(layout, x, z, offset, term)
    count, derivative = len(points["offset"]), whole("derivative", derivative)
    if not count:
        width = layout.equation.responses if linked and index is None else layout.equation.reported
        return Prediction(*[xp.zeros((0,) if width == 1 else (0, width))] * 4)
    if derivative or bandwidth is not None:
        reading = Reading(model, reading.fit, derivative, bandwidth)
    looks = Anytime.of(reading, anytime, curves=True)
    given = Level.of(level, looks), bool(simultaneous), index, observed
    return as_answer(predict_at(reading, points, *given, linked=linked, robust=robust))


def _array_points(layout: Layout, x: Any, z: Any, offset: Any, term: Any) -> tuple[Any, int | None]:
    """Checks `predict`'s arrays and `term`, and returns them in the layout's shapes."""
    if term is not None:
        if not layout.terms or z is not None or offset is not None:
            raise ValueError("term is for spline and kernel models, and takes no z or offset.")
        term = whole("term", term, 0, layout.terms - 1)
    named = (("x", x), ("z", z), ("offset", offset))
    points = {name: as_floats(name, values) for name, values in named if values is not None}
    return shape_points(layout, points, term), term


def predict_at(
    reading: Reading,
    points: dict[str, Any],
    level: Level,
    simultaneous: bool,
    term: int | None,
    observed: bool = False,
    *,
    linked: bool = True,
    robust: Robust = True,
) -> Prediction:
    """Does the work of `predict`, at points in the layout's shapes. Its arrays may be NumPy's."""
    count, automatic = len(points["offset"]), reading.bandwidth is None
    linked, robust = linked and term is None, _simplify_robust(reading, robust)
    layout, stats, size, estimate = reading.arguments_with(robust)
    options = (
        reading.derivative,
        simultaneous,
        reading.model.focus_on(term),
        automatic,
        observed,
        linked,
        robust,
    )
    costly = isinstance(layout, Cells) or observed or count > _MANY_POINTS
    read = predict_optimised if costly else predict_lightly
    parts = [
        read(layout, stats, size, estimate, part, count, level, *options)
        for part in ([points] if is_traced(points) else in_pieces(points, whole=simultaneous))
    ]
    # Cut on the host, where a new length compiles nothing.
    library = xp if is_traced(parts) else np
    answer = library.concatenate([library.asarray(part[0]) for part in parts], 1)[:, :count]
    warn_reader(reading, parts[0][1], answer[0])
    return Prediction(*answer)


def honour_robust(layout: Layout, robust: Any) -> Robust:
    """Returns the argument `robust` as this layout can honour it. A kernel or binned fit has only
    the sandwich, and refuses False."""
    if isinstance(layout, Basis):
        return check_robust(robust)
    if not check_robust(robust):
        raise ValueError(f"robust=False is not available for {layout.name} models.")
    return True


def _simplify_robust(reading: Reading, robust: Any) -> Robust:
    """Checks `robust`, and returns "HC0" for True if it can tell that the two are the same."""
    layout, stats, size, estimate = reading.arguments
    robust = honour_robust(layout, robust)
    if robust is True and isinstance(layout, Basis) and not is_traced((stats, size, estimate)):
        many = has_many_rows(layout, stats, reading.effective_rows)
        return "HC0" if many and not reading.separated.any() else True
    return robust


@hosted_for_formulas
def coefficients(
    state: State,
    *,
    level: ArrayLike = 0.95,
    robust: Robust = True,
    anytime: ArrayLike | None = None,
) -> Coefficients:
    """Returns the parametric part, on the scale of the link: the intercept, then one for each
    feature.

    Where a curve takes the intercept's place, there is none. With a vector θ, each of these
    has its components in turn. A coefficient that the data do not identify is NaN.

    A formula's are in the order of `tidy`. If its state is an argument of a jitted function, their
    number is not known there, and NaN fills the room that is left for more.

    Args:
        level: the intervals' coverage.
        robust: True gives sandwich errors (HC0). An estimate that rests on few rows gets the
            larger of those and the model-based ones, with Student's t. "HC0" gives the plain
            sandwich. False gives model-based errors, with t if a dispersion is estimated.
        anytime: a number of rows, fixed beforehand, at which the intervals are to span the fewest
            standard errors. Intervals and p-values then hold however often they are looked at.
            A state that has forgotten rows is refused or, under a transformation, gives NaN.
    """
    reading = reading_of(state)
    looks = Anytime.of(reading, anytime, curves=False)
    return as_answer(read_coefficients(reading, None, level, robust, looks)[0])


def read_coefficients(
    reading: Reading,
    labels: list[str] | None,
    level: ArrayLike = 0.95,
    robust: Robust = True,
    looks: Anytime | None = None,
) -> tuple[Coefficients, Array]:
    """Does the work of `coefficients`, with warnings that use these labels. It also returns 1/df
    for each coefficient's t, which is 0 for the normal distribution."""
    model, layout, named = reading.model, reading.layout, reading.model.labels()
    if not (named or model.encoder):
        raise ValueError(
            f"This {layout.name} model has no parametric part. Read its curve with predict."
        )
    robust = _simplify_robust(reading, robust)
    answer, inverse_df, concerns = _coefficients(
        *reading.arguments_with(robust), Level.of(level, looks), robust
    )
    if len(answer.value) > len(named):
        # A formula's spare room is cut off; on the host, where a new length compiles nothing.
        library = xp if is_traced(answer) else np
        answer = Coefficients(*(library.asarray(a)[(slice(len(named)),) * a.ndim] for a in answer))
    warn_reader(reading, concerns, answer.value, labels or named)
    return answer, inverse_df


@program(static=("robust",), light=True)
def _coefficients(
    layout: Layout, stats: Statistics, size: SampleSize, estimate: Any, level: Level, robust: Robust
) -> tuple[Coefficients, Array, dict[str, Array]]:
    """Returns the coefficients, 1/df for each one's t, and the concerns to warn of."""
    if isinstance(layout, Basis):
        estimate = with_errors(layout, stats, size, estimate, robust)
    part = layout.coefficients(stats, size, estimate, bool(robust))
    covariance, inverse_df = part.covariance, xp.zeros_like(part.value)
    normal = robust == "HC0" or not isinstance(layout, Basis)
    if isinstance(layout, Basis) and not normal:
        functionals = layout.functionals(stats, estimate)
        covariance, inverse_df = guard_covariance(estimate.errors, functionals, covariance)
    known = part.known & ((size.rows > 0) | layout.has_prior)
    value = xp.where(known, part.value, xp.nan)
    covariance = xp.where(known[:, None] & known[None], covariance, xp.nan)
    stderr = safe_root(diagonal(covariance))
    if level.anytime:
        margin = level.anytime.margin(level.miss, stderr, inverse_df)
        pvalue = level.anytime.p_value(
            xp.where(value == 0, 0, (value / stderr) ** 2), 1, inverse_df, xp
        )
    elif normal:
        margin, pvalue = level.normal * stderr, xp.erfc(xp.abs(value) / stderr / 2**0.5)
    else:
        margin, pvalue = level.student(inverse_df) * stderr, two_sided_p(value / stderr, inverse_df)
    answer = Coefficients(value, stderr, value - margin, value + margin, pvalue, covariance)
    return answer, inverse_df, part.concerns
