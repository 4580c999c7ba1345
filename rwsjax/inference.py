"""The pure verbs that read a state."""

from collections.abc import Callable
from functools import partial
from math import factorial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .core.alerts import warn_reader
from .core.arguments import positive, whole
from .core.columns import as_floats
from .core.control import compiled
from .core.critical import Level, critical_value
from .core.learned import Learned
from .core.model import Jet, Model, Query
from .core.points import padded_points, shape_points
from .core.state import State, open_state
from .core.tables import stack_few
from .core.tree import is_traced, widen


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
    model, learned = open_state(state)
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
    count, concrete = len(points["offset"]), not is_traced((state, points, level, bandwidth))
    points = padded_points(points) if concrete else points
    options = whole("derivative", derivative), bool(simultaneous), term
    if not count:
        shape = (0,) if model.equation.size == 1 else (0, model.equation.size)
        return Prediction(*[jnp.zeros(shape)] * 4)
    answer, concerns = _predict(model, learned, points, count, Level.of(level), bandwidth, *options)
    # Cut on the host, where a new length compiles nothing.
    answer = answer[:, :count] if is_traced(answer) else np.asarray(answer)[:, :count]
    warn_reader(model, learned, concerns, answer[0], bandwidth)
    return Prediction(*answer) if is_traced(answer) else jax.device_put(Prediction(*answer))


def coefficients(state: State, *, level: ArrayLike = 0.95, robust: bool = True) -> Coefficients:
    """The parametric part, on the scale of the link: the intercept, then one for each feature.

    Where a curve takes the intercept's place, there is none. With a vector θ, each of these
    has its components in turn. A coefficient that the data do not identify is NaN.

    Args:
        level: the intervals' coverage.
        robust: sandwich errors (HC0) if true; model-based ones if false.
    """
    return labelled_coefficients(state, None, level, robust)


def labelled_coefficients(
    state: State, labels: list[str] | None, level: ArrayLike = 0.95, robust: bool = True
) -> Coefficients:
    """`coefficients`, with warnings that use these names."""
    model, learned = open_state(state)
    if not model.labels([""] * model.features):
        raise ValueError(
            f"This {model.name} model has no parametric part. Read its curve with predict."
        )
    if model.only_robust and not robust:
        raise ValueError(f"robust=False is not available for {model.name} models.")
    answer, concerns = _coefficients(model, learned, Level.of(level), bool(robust))
    warn_reader(model, learned, concerns, answer.value, labels=labels)
    return answer


@partial(compiled, static=("derivative", "simultaneous", "term"))
def _predict(
    model: Model,
    learned: Learned,
    points: dict[str, Array],
    wanted: Array,
    level: Level,
    bandwidth: Array | None,
    derivative: int,
    simultaneous: bool,
    term: int | None,
) -> tuple[Array, dict[str, Array]]:
    """The fields of a `Prediction`, stacked, and the concerns. Points after the first `wanted`
    are padding."""
    count, size = len(points["offset"]), model.equation.size
    usable = model.inside(points["x"], term) if model.curves else jnp.ones(count, bool)
    for values in points.values():
        usable &= jnp.isfinite(values).reshape(count, -1).all(1)
    points = {name: jnp.where(widen(usable, v.ndim), v, 0) for name, v in points.items()}
    query = Query(points.get("x"), points.get("z"), count, derivative, term, bandwidth)
    curve = model.curve(learned.memory, learned.size, query)

    def shifted(jet: Jet) -> Jet:
        return jet._replace(value=jet.value.at[:, 0, 0].add(points["offset"]))

    link = model.equation.response if model.equation.linked and term is None else None
    value, stderr = _on_response_scale(link, shifted(curve.estimate))
    known = curve.known & usable[:, None] & (learned.size.rows > 0)
    freedom = curve.freedom * model.equation.steadiness(learned.size.effective)
    own = known & (jnp.arange(count) < wanted)[:, None]
    critical = critical_value(curve._replace(freedom=freedom, known=own), level, simultaneous)
    # An interval for the level is made on the link's scale, so that it respects the bounds.
    centre, spread = _on_response_scale(link if derivative else None, shifted(curve.corrected))
    margin = critical[:, None] * spread
    lower, upper = centre - margin, centre + margin
    if link and not derivative:
        lower, upper = link(lower), link(upper)
    measured = known & (curve.freedom >= 0.5)[:, None]
    errors = (stderr, jnp.minimum(lower, value), jnp.maximum(upper, value))
    answer = [jnp.where(known, value, jnp.nan), *(jnp.where(measured, e, jnp.nan) for e in errors)]
    return stack_few([a[:, 0] if size == 1 else a for a in answer]), curve.concerns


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


@partial(compiled, static=("robust",))
def _coefficients(
    model: Model, learned: Learned, level: Level, robust: bool
) -> tuple[Coefficients, dict[str, Array]]:
    part = model.linear(learned.memory, learned.size, robust)
    known = part.known & (learned.size.rows > 0)
    value = jnp.where(known, part.value, jnp.nan)
    covariance = jnp.where(known[:, None] & known[None], part.covariance, jnp.nan)
    stderr = _root(jnp.diagonal(covariance))
    margin = level.normal * stderr
    pvalue = lax.erfc(jnp.abs(value) / stderr / 2**0.5)
    answer = Coefficients(value, stderr, value - margin, value + margin, pvalue, covariance)
    return answer, part.concerns
