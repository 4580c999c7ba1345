"""From θ at some points to the response there, with its error and its interval."""

from collections.abc import Callable
from math import factorial
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array

from ..backend.floats import ratio
from ..backend.linalg import add_diagonal, diagonal, sandwich
from ..backend.programs import program
from ..backend.trees import widen
from ..backend.xla.reductions import every, stack_few
from ..engine.errors import Errors, Robust
from ..engine.layout import Layout, Query, Statistics
from ..engine.solution import Jet
from ..engine.sums import SampleSize
from ..equations.base import Equation
from ..equations.family import Family
from ..local.windows import LEAST_DF
from ..regression.basis import Basis
from ..regression.standard_errors import standard_errors
from .critical import Level, critical_value
from .observations import observation_interval


def _predict(
    layout: Layout,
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
    observed: bool,
    linked: bool,
    robust: Robust,
) -> tuple[Array, dict[str, Array]]:
    """Returns the fields of a `Prediction`, stacked, and the concerns. Points after the first
    `wanted` are padding. Unless `linked`, the answer is on the scale of the link."""
    count, dimension = len(points["offset"]), layout.equation.dimension
    usable = layout.inside(points["x"], term) if layout.domains else jnp.ones(count, bool)
    for values in points.values():
        usable &= jnp.isfinite(values).reshape(count, -1).all(1)
    points = {name: jnp.where(widen(usable, v.ndim), v, 0) for name, v in points.items()}
    query = Query(points.get("x"), points.get("z"), count, derivative, term, automatic)
    if isinstance(layout, Basis):
        estimate = estimate.with_errors(standard_errors(layout, stats, size, estimate, robust))
    curve = layout.predict(stats, size, estimate, query)
    chex.assert_shape(
        [curve.estimate.value, curve.corrected.value], (count, dimension, derivative + 1)
    )
    chex.assert_shape(curve.known, (count, dimension))

    def shifted(jet: Jet) -> Jet:
        return jet._replace(value=jet.value.at[:, 0, 0].add(points["offset"]))

    equation, shown = layout.equation, slice(layout.equation.reported)
    plain, corrected = shifted(curve.estimate), shifted(curve.corrected)
    known = curve.known[:, shown] & usable[:, None] & (size.rows > 0)
    link: Any = equation.response if equation.linked and linked else None
    if link and not equation.elementwise:
        plain, corrected = (_as_log_odds(equation, jet, curve.joint) for jet in (plain, corrected))
        link, shown = jax.nn.sigmoid, slice(None)
        known = jnp.tile(every(known)[:, None], (1, dimension + 1))
    value, stderr = (a[:, shown] for a in _on_response_scale(link, plain))
    local = not isinstance(layout, Basis)
    df = curve.df * equation.steadiness(size.effective) if local else curve.df
    own = known & (jnp.arange(count) < wanted)[:, None]
    critical = critical_value(curve._replace(df=df, known=own), level, simultaneous, local=local)
    if robust == "HC0" and not simultaneous:
        critical = jnp.full(count, level.normal)
    # An interval for the level is made on the link's scale, so that it respects the bounds.
    centre, spread = (
        a[:, shown] for a in _on_response_scale(link if derivative else None, corrected)
    )
    margin = critical[:, None] * spread
    if level.anytime:
        margin = level.anytime.margin(level.miss, spread, 1 / df.clip(1)[:, None])
        # A term is 0 by definition at its reference level.
        margin = margin if term is None else jnp.where(spread == 0, 0, margin)
    lower, upper = centre - margin, centre + margin
    if link and not derivative:
        lower, upper = link(lower), link(upper)
    lower, upper = jnp.minimum(lower, value), jnp.maximum(upper, value)
    if observed:
        assert isinstance(equation, Family)
        phi = (
            layout.describe(stats, size, estimate)["dispersion"]
            if equation.dispersed
            else jnp.ones(())
        )
        new = plain._replace(covariance=plain.covariance.at[:, 0, 0, 0].add(curve.between_groups))
        # A local fit counts as a line.
        spare = size.effective - (2 if local else estimate.edf)
        ends = observation_interval(equation, new, phi, level, spare)
        # The interval is for y. A second component, such as log σ, keeps its own.
        lower, upper = lower.at[:, 0].set(ends[0]), upper.at[:, 0].set(ends[1])
    measured = known & (curve.df >= LEAST_DF * local)[:, None]
    errors = (stderr, lower, upper)
    answer = [jnp.where(known, value, jnp.nan), *(jnp.where(measured, e, jnp.nan) for e in errors)]
    return stack_few([a[:, 0] if a.shape[1] == 1 else a for a in answer]), curve.concerns


_OPTIONS = ("derivative", "simultaneous", "term", "automatic", "observed", "linked", "robust")
predict_optimised = program(_predict, static=_OPTIONS)
predict_lightly = program(_predict, static=_OPTIONS, light=True)


def safe_root(variance: Array) -> Array:
    """Returns a square root whose gradient is finite at 0. A variance that rounding has left
    negative gives NaN."""
    flat = variance <= 0
    root = jnp.sqrt(jnp.where(flat, 1, variance))
    return jnp.where(flat, jnp.where(variance < 0, jnp.nan, 0), root)


def guard_covariance(errors: Errors, functionals: Array, covariance: Array) -> tuple[Array, Array]:
    """Returns the `covariance` of some linear functionals, raised for those that rest on few rows,
    and 1/df for each. What is added has the model-based correlations."""
    extra, inverse_df = errors.allowance(functionals, diagonal(covariance))
    if errors.guard is None:
        return covariance, inverse_df
    model = sandwich(functionals, errors.guard.covariance)
    share = safe_root(ratio(extra, diagonal(model)))
    return covariance + share[:, None] * model * share[None], inverse_df


def _on_response_scale(link: Callable[[Array], Array] | None, jet: Jet) -> tuple[Array, Array]:
    """Returns the highest derivative of link(θ(x)), and its standard error by the delta method."""
    if link is None:
        return jet.value[..., -1], safe_root(jet.covariance[..., -1, -1])

    def highest(theta: Array) -> Array:
        def along(t: Array) -> Array:
            return link(sum(d * t**k / factorial(k) for k, d in enumerate(theta)))  # type: ignore[arg-type]

        for _ in theta[1:]:
            along = jax.grad(along)
        return along(jnp.zeros(()))

    value, gradient = jax.vmap(jax.vmap(jax.value_and_grad(highest)))(jet.value)
    return value, safe_root(jnp.einsum("msi,msij,msj->ms", gradient, jet.covariance, gradient))


def _as_log_odds(equation: Equation, jet: Jet, joint: Array | None) -> Jet:
    """Returns each class's log odds against all the others, from θ's log odds against the first."""

    def log_odds(theta: Array) -> Array:
        logits = jnp.pad(theta, (1, 0))
        others = jnp.where(jnp.eye(len(logits), dtype=bool), -jnp.inf, logits[None])
        return logits - jax.nn.logsumexp(others, 1)

    theta = jet.value[..., 0]
    if joint is None:
        # A local fit keeps each component's variance alone. Their correlation is that of J⁻¹.
        rarity = 1 / equation.response(theta).clip(jnp.finfo(theta.dtype).eps)
        joint = add_diagonal(
            jnp.broadcast_to(rarity[:, :1, None], (*theta.shape, theta.shape[1])), rarity[:, 1:]
        )
        scale = safe_root(jet.covariance[..., 0, 0] / diagonal(joint))
        joint *= scale[:, :, None] * scale[:, None]
    variance = diagonal(sandwich(jax.vmap(jax.jacfwd(log_odds))(theta), joint))
    return Jet(jax.vmap(log_odds)(theta)[..., None], variance[..., None, None])
