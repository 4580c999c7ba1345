"""From θ at some points to the response there, with its error and its interval."""

from math import factorial
from typing import Any

import jax
from jax import Array

from ..backend.arrays import xp
from ..backend.floats import ratio, safe_root
from ..backend.linalg import diagonal, sandwich
from ..backend.programs import program
from ..backend.reductions import every, stack_few
from ..backend.trees import widen
from ..engine.errors import Errors, Robust
from ..engine.layout import Layout, Query, Statistics
from ..engine.solution import Jet
from ..engine.sums import SampleSize
from ..equations.base import Equation
from ..equations.family import Family
from ..local.windows import LEAST_DF
from ..regression.basis import Basis
from ..regression.standard_errors import with_errors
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
    term: Any,
    automatic: bool,
    observed: bool,
    linked: bool,
    robust: Robust,
) -> tuple[Array, dict[str, Array]]:
    """Returns the fields of a `Prediction`, stacked, and the concerns. Points after the first
    `wanted` are padding. Unless `linked`, the answer is on the scale of the link."""
    count, dimension = len(points["offset"]), layout.equation.dimension
    usable = layout.inside(points["x"], term) if layout.domains else xp.ones(count, bool)
    for values in points.values():
        usable = usable & xp.isfinite(values).reshape(count, -1).all(1)
    points = {name: xp.where(widen(usable, v.ndim), v, 0) for name, v in points.items()}
    query = Query(
        points.get("x"), points.get("z"), count, derivative, term, automatic, simultaneous
    )
    if isinstance(layout, Basis):
        estimate = with_errors(layout, stats, size, estimate, robust)
    curve = layout.predict(stats, size, estimate, query)
    assert curve.estimate.value.shape == (count, dimension, derivative + 1)
    assert curve.known.shape == (count, dimension)

    def shifted(jet: Jet) -> Jet:
        return jet._replace(value=xp.at(jet.value)[:, 0, 0].add(points["offset"]))

    equation = layout.equation
    shown = slice(equation.responses if linked and equation.elementwise else equation.reported)
    if (own := getattr(term, "component", None)) is not None:
        shown = slice(own, own + 1)
    plain, corrected = shifted(curve.estimate), shifted(curve.corrected)
    known = curve.known[:, shown] & usable[:, None] & ((size.rows > 0) | layout.has_prior)
    link = equation if equation.linked and linked else None
    if link and not equation.elementwise:
        plain, corrected = (_as_responses(equation, jet, curve.joint) for jet in (plain, corrected))
        link, shown = equation.interval_link(), slice(None)
        known = xp.tile(every(known)[:, None], (1, equation.responses))
    value, stderr = (a[:, shown] for a in _on_response_scale(link, plain))
    local = not isinstance(layout, Basis)
    df = curve.df * equation.steadiness(size.effective) if local else curve.df
    own = known & (xp.arange(count) < wanted)[:, None]
    critical = critical_value(curve._replace(df=df, known=own), level, simultaneous, local=local)
    if robust == "HC0" and not simultaneous:
        critical = xp.full(count, level.normal)
    # An interval for the level is made on the link's scale, so that it respects the bounds.
    centre, spread = (
        a[:, shown] for a in _on_response_scale(link if derivative else None, corrected)
    )
    margin = critical[:, None] * spread
    if level.anytime:
        margin = level.anytime.margin(level.miss, spread, 1 / df.clip(1)[:, None])
        # A term is 0 by definition at its reference level.
        margin = margin if term is None else xp.where(spread == 0, 0, margin)
    lower, upper = centre - margin, centre + margin
    if link and not derivative:
        lower, upper = link.response(lower), link.response(upper)
    lower, upper = xp.minimum(lower, value), xp.maximum(upper, value)
    if observed:
        assert isinstance(equation, Family)
        phi = (
            layout.describe(stats, size, estimate)["dispersion"]
            if equation.dispersed
            else xp.ones(())
        )
        new = shifted(curve.estimate)
        new = new._replace(covariance=xp.at(new.covariance)[:, 0, 0, 0].add(curve.between_groups))
        # A local fit counts as a line.
        spare = size.effective - (2 if local else estimate.edf)
        ends = observation_interval(equation, new, phi, level, spare)
        # The interval is for y. A second component, such as log σ, keeps its own.
        lower, upper = xp.at(lower)[:, 0].set(ends[0]), xp.at(upper)[:, 0].set(ends[1])
    measured = known & (curve.df >= LEAST_DF * local)[:, None]
    errors = (stderr, lower, upper)
    answer = [xp.where(known, value, xp.nan), *(xp.where(measured, e, xp.nan) for e in errors)]
    return stack_few([a[:, 0] if a.shape[1] == 1 else a for a in answer]), curve.concerns


_OPTIONS = ("derivative", "simultaneous", "term", "automatic", "observed", "linked", "robust")
predict_optimised = program(_predict, static=_OPTIONS)
predict_lightly = program(_predict, static=_OPTIONS, light=True)


def guard_covariance(errors: Errors, functionals: Array, covariance: Array) -> tuple[Array, Array]:
    """Returns the `covariance` of some linear functionals, raised for those that rest on few rows,
    and 1/df for each. What is added has the model-based correlations."""
    extra, inverse_df = errors.allowance(functionals, diagonal(covariance))
    if errors.guard is None:
        return covariance, inverse_df
    model = sandwich(functionals, errors.guard.covariance)
    share = safe_root(ratio(extra, diagonal(model)))
    return covariance + share[:, None] * model * share[None], inverse_df


def _on_response_scale(link: Equation | None, jet: Jet) -> tuple[Array, Array]:
    """Returns the highest derivative in x of the response, and its standard error by the delta
    method."""
    if link is None:
        return jet.value[..., -1], safe_root(jet.covariance[..., -1, -1])
    if jet.value.shape[-1] == 1:
        theta, stderr = jet.value[..., 0], safe_root(jet.covariance[..., 0, 0])
        return link.response(theta), link.response_slope(theta) * stderr

    def highest(theta: Array) -> Array:
        def along(t: Array) -> Array:
            return link.response(sum(d * t**k / factorial(k) for k, d in enumerate(theta)))  # type: ignore[arg-type]

        for _ in theta[1:]:
            along = jax.grad(along)
        return along(xp.zeros(()))

    value, gradient = jax.vmap(jax.vmap(jax.value_and_grad(highest)))(jet.value)
    return value, safe_root(xp.einsum("msi,msij,msj->ms", gradient, jet.covariance, gradient))


def _as_responses(equation: Equation, jet: Jet, joint: Array | None) -> Jet:
    """Returns `Equation.linked_responses`, with their variances by the delta method."""
    value, jacobian = equation.linked_responses(theta := jet.value[..., 0])
    if joint is None:
        # A local fit keeps each component's variance alone. Their correlation is that of J⁻¹.
        joint = equation.inverse_information(theta)
        scale = safe_root(jet.covariance[..., 0, 0] / diagonal(joint))
        joint = joint * (scale[:, :, None] * scale[:, None])
    return Jet(value[..., None], diagonal(sandwich(jacobian, joint))[..., None, None])
