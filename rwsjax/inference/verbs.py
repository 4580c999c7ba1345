"""The pure verbs that read a state."""

from collections.abc import Callable
from math import factorial
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..data.arguments import positive, whole
from ..data.columns import as_floats
from ..engine.state import State, open_state
from ..estimation.answers import Jet, Query
from ..estimation.model import Model
from ..estimation.sample_size import SampleSize
from ..estimation.statistics import Statistics
from ..numerics.trees import is_traced, widen
from ..numerics.xla.stacks import stack_few
from ..numerics.xla.stages import stage
from ..smoothing.windows import LEAST_DF
from .alerts import warn_reader
from .critical import Level, critical_value
from .points import in_pieces, shape_points
from .reading import Reading


class Prediction(NamedTuple):
    """An estimate on the response scale, its standard error, and a confidence interval."""

    value: Array
    stderr: Array
    lower: Array
    upper: Array


class Coefficients(NamedTuple):
    """The parametric part, with normal intervals and two-sided p-values against 0."""

    value: Array
    stderr: Array
    lower: Array
    upper: Array
    pvalue: Array
    covariance: Array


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
    term: int | None = None,
) -> Prediction:
    """θ at m points, on the response scale: shape (m,), or (m, size) for a vector θ.

    The answer is NaN where the data say nothing. For curves, `lower` and `upper` allow for
    smoothing bias, so they need not be symmetric about `value`.

    Args:
        x: where to read the curve.
        z: the features, rows × features. Omitted means 0; one row serves every x.
        offset: added to θ before the inverse link.
        level: the intervals' coverage.
        derivative: which derivative in x to give.
        simultaneous: make the intervals a band that holds over the whole domain at once.
            With no single curve, it holds over the points given.
        bandwidth: for `binned`, overrides the state's own.
        term: read one curve alone, on the scale of the link. In a spline it is that column
            of x's term, centred; in a kernel model 0 is α(x), and j the jth feature's β(x).
    """
    model, fit = open_state(state)
    if bandwidth is not None:
        if not model.smooths_when_read:
            raise ValueError(
                f"bandwidth cannot be changed when this {model.name} model is read. Use binned."
            )
        bandwidth = positive("bandwidth", bandwidth)
    if term is not None:
        if not model.terms or z is not None or offset is not None:
            raise ValueError("term is for spline and kernel models, and takes no z or offset.")
        term = whole("term", term, 0, model.terms - 1)
    named = (("x", x), ("z", z), ("offset", offset))
    points = {name: as_floats(name, values) for name, values in named if values is not None}
    points = shape_points(model, points, term)
    count, derivative = len(points["offset"]), whole("derivative", derivative)
    if not count:
        shape = (0,) if model.equation.dimension == 1 else (0, model.equation.dimension)
        return Prediction(*[jnp.zeros(shape)] * 4)
    reading, options = Reading(model, fit, derivative, bandwidth), (bool(simultaneous), term)
    return predicted(reading, points, Level.of(level), *options)


def predicted(
    reading: Reading, points: dict[str, Any], level: Level, simultaneous: bool, term: int | None
) -> Prediction:
    """`predict`, at points in the model's shapes."""
    model, fit, count = reading.model, reading.fit, len(points["offset"])
    options = reading.derivative, simultaneous, term, reading.bandwidth is None
    read = _smoothed if model.smooths_when_read else _evaluated
    parts = [
        read(model, fit.stats, fit.size, reading.estimate, part, count, level, *options)
        for part in ([points] if is_traced(points) else in_pieces(points, whole=simultaneous))
    ]
    # Cut on the host, where a new length compiles nothing.
    xp: Any = jnp if is_traced(parts) else np
    answer = xp.concatenate([xp.asarray(part[0]) for part in parts], 1)[:, :count]
    warn_reader(reading, parts[0][1], answer[0])
    return Prediction(*answer) if is_traced(answer) else jax.device_put(Prediction(*answer))


def coefficients(state: State, *, level: ArrayLike = 0.95, robust: bool = True) -> Coefficients:
    """The parametric part, on the scale of the link: the intercept, then one for each feature.

    Where a curve takes the intercept's place, there is none. With a vector θ, each of these
    has its components in turn. A coefficient that the data do not identify is NaN.

    Args:
        level: the intervals' coverage.
        robust: sandwich errors (HC0) if true; model-based ones if false.
    """
    return labelled_coefficients(Reading(*open_state(state)), None, level, robust)


def labelled_coefficients(
    reading: Reading, labels: list[str] | None, level: ArrayLike = 0.95, robust: bool = True
) -> Coefficients:
    """`coefficients`, with warnings that use these names."""
    model, fit = reading.model, reading.fit
    if not model.labels([""] * model.features):
        raise ValueError(
            f"This {model.name} model has no parametric part. Read its curve with predict."
        )
    if model.only_robust and not robust:
        raise ValueError(f"robust=False is not available for {model.name} models.")
    answer, concerns = _coefficients(
        model, fit.stats, fit.size, reading.estimate, Level.of(level), bool(robust)
    )
    warn_reader(reading, concerns, answer.value, labels)
    return answer


def _predict(
    model: Model,
    stats: Statistics,
    size: SampleSize,
    estimate: Any,
    points: dict[str, Array],
    wanted: Any,
    level: Level,
    derivative: int,
    simultaneous: bool,
    term: int | None,
    automatic: bool,
) -> tuple[Array, dict[str, Array]]:
    """The fields of a `Prediction`, stacked, and the concerns. Points after the first `wanted`
    are padding."""
    count, dimension = len(points["offset"]), model.equation.dimension
    usable = model.inside(points["x"], term) if model.curves else jnp.ones(count, bool)
    for values in points.values():
        usable &= jnp.isfinite(values).reshape(count, -1).all(1)
    points = {name: jnp.where(widen(usable, v.ndim), v, 0) for name, v in points.items()}
    query = Query(points.get("x"), points.get("z"), count, derivative, term, automatic)
    curve = model.curve(stats, size, estimate, query)
    chex.assert_shape(
        [curve.estimate.value, curve.corrected.value], (count, dimension, derivative + 1)
    )
    chex.assert_shape(curve.known, (count, dimension))

    def shifted(jet: Jet) -> Jet:
        return jet._replace(value=jet.value.at[:, 0, 0].add(points["offset"]))

    link = model.equation.response if model.equation.linked and term is None else None
    value, stderr = _on_response_scale(link, shifted(curve.estimate))
    known = curve.known & usable[:, None] & (size.rows > 0)
    df = curve.df * model.equation.steadiness(size.effective)
    own = known & (jnp.arange(count) < wanted)[:, None]
    critical = critical_value(curve._replace(df=df, known=own), level, simultaneous)
    # An interval for the level is made on the link's scale, so that it respects the bounds.
    centre, spread = _on_response_scale(link if derivative else None, shifted(curve.corrected))
    margin = critical[:, None] * spread
    lower, upper = centre - margin, centre + margin
    if link and not derivative:
        lower, upper = link(lower), link(upper)
    measured = known & (curve.df >= LEAST_DF)[:, None]
    errors = (stderr, jnp.minimum(lower, value), jnp.maximum(upper, value))
    answer = [jnp.where(known, value, jnp.nan), *(jnp.where(measured, e, jnp.nan) for e in errors)]
    return stack_few([a[:, 0] if dimension == 1 else a for a in answer]), curve.concerns


_OPTIONS = ("derivative", "simultaneous", "term", "automatic")
_smoothed, _evaluated = (stage(_predict, static=_OPTIONS, light=light) for light in (False, True))


def _root(variance: Array) -> Array:
    """A square root whose gradient is finite at 0, where rounding may also leave −0."""
    flat = variance <= 0
    return jnp.where(flat, 0, jnp.sqrt(jnp.where(flat, 1, variance)))


def _on_response_scale(link: Callable[[Array], Array] | None, jet: Jet) -> tuple[Array, Array]:
    """The highest derivative of link(θ(x)), and its standard error by the delta method."""
    if link is None:
        return jet.value[..., -1], _root(jet.covariance[..., -1, -1])

    def highest(theta: Array) -> Array:
        def along(t: Array) -> Array:
            return link(sum(d * t**k / factorial(k) for k, d in enumerate(theta)))  # type: ignore[arg-type]

        for _ in theta[1:]:
            along = jax.grad(along)
        return along(jnp.zeros(()))

    value, gradient = jax.vmap(jax.vmap(jax.value_and_grad(highest)))(jet.value)
    return value, _root(jnp.einsum("msi,msij,msj->ms", gradient, jet.covariance, gradient))


@stage(static=("robust",), light=True)
def _coefficients(
    model: Model, stats: Statistics, size: SampleSize, estimate: Any, level: Level, robust: bool
) -> tuple[Coefficients, dict[str, Array]]:
    part = model.linear(stats, size, estimate, robust)
    known = part.known & (size.rows > 0)
    value = jnp.where(known, part.value, jnp.nan)
    covariance = jnp.where(known[:, None] & known[None], part.covariance, jnp.nan)
    stderr = _root(jnp.diagonal(covariance))
    margin = level.normal * stderr
    pvalue = lax.erfc(jnp.abs(value) / stderr / 2**0.5)
    answer = Coefficients(value, stderr, value - margin, value + margin, pvalue, covariance)
    return answer, part.concerns
