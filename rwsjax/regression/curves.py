"""A `Basis` at new points: θ or one term, with its derivatives and their errors."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend.floats import by_precision, ratio
from ..backend.linalg import add_diagonal
from ..engine.layout import Curve, Query, Statistics
from ..engine.solution import Jet
from .columns import DEGREE, Columns, Focus
from .estimate import Estimate
from .large_estimate import effect_variance
from .padded import Padded

Basis = Any
"""This is defined in `basis.py`."""

_PATH_POINTS = 6
"""The points in each piece at which a simultaneous band's path is measured."""


_SAME_AS_MEAN = {"single": 1e-5, "double": 1e-11}
"""A working column that is nearer than this to its level's mean is equal to it."""


def predict(layout: Basis, stats: Statistics, estimate: Estimate, query: Query) -> Curve:
    """Implements `Layout.predict`. A formula's term is given by the `focus` of its columns or, if
    it is not penalised, by the query's z, which is then its part of the user's design."""
    columns, term, padded = layout.columns, query.term, isinstance(layout.columns, Padded)
    if term is not None and estimate.aliases is not None:
        estimate = estimate.project()
    if padded and term is not None and query.z is not None:
        return _curve(layout, estimate, (query.z @ layout.to_user(stats))[:, None], None)
    if padded:
        focus, unit = columns.focus, columns.lattices.unit
    else:
        focus, unit = columns.focus_on(term), 1.0
        check_derivative(layout, columns, focus, query.derivative, term)
    axes = len(focus.axes)
    x = query.x.reshape(query.points, -1) if axes else jnp.zeros((query.points, 0))
    x = jnp.broadcast_to(x, (query.points, axes))

    def with_derivatives(x: Array, z: Array | None) -> Array:
        orders = [lambda x: _query_design(layout, stats, x, z, None if term is None else focus)]
        for _ in range(query.derivative):
            along = jnp.broadcast_to(focus.along / unit, x.shape).astype(x.dtype)
            orders.append(lambda x, f=orders[-1], t=along: jax.jvp(f, (x,), (t,))[1])  # type: ignore[misc]
        return jnp.stack([design(x) for design in orders], 1)

    length = None
    if columns.penalty_count if padded else focus.alone:
        path = _path(columns, focus)
        z = None if query.z is None else jnp.tile(query.z[:1], (len(path), 1))
        design = with_derivatives(jnp.tile(path[:, None], (1, axes)), z)
        length = estimate.solution.path_length(design[:, -1])
        if padded:
            # A formula's points may differ in z too.
            alone = focus.alone & ((columns.sizes[0] == 1) | (term is not None))
            length = jnp.where(alone, length, -1)
    design = with_derivatives(x, query.z)
    if not padded:
        return _curve(layout, estimate, design, length)
    if term is not None and layout.encoding.constant is not None:
        design += focus.constant * layout.to_user(stats, layout.encoding.constant)[None]
    if layout.large:
        curve = _with_effects(layout, stats, estimate, design, x, length)
    else:
        curve = _curve(layout, estimate, design, length)
    inside = columns.inside(x, columns.lattices.used.max(), focus.axes)
    origin = layout.encoding.origin * (True if term is None else focus.constant)
    jet = curve.estimate._replace(value=curve.estimate.value.at[:, 0, 0].add(origin))
    group, by = columns.penalties.groups
    spread = estimate.variance[:, 0] * jnp.where(by < 0, 1, x[:, by] ** 2)
    unseen = curve.between_groups + jnp.where((group >= 0) & (x[:, group] < 0), spread, 0).sum(1)
    known = curve.known & inside[:, None]
    return curve._replace(estimate=jet, corrected=jet, known=known, between_groups=unseen)


def _with_effects(
    layout: Basis, stats: Any, estimate: Estimate, design: Array, x: Array, length: Array | None
) -> Curve:
    """Does the work of `_curve` beside a large term. It writes θ as (x − m)ᵀβ + r, where m is the
    level's shrunken mean of x, since those two parts have uncorrelated errors."""
    large, axis = estimate.large, layout.large.axis
    unseen, read = x[:, axis] < 0, layout.columns.focus.axes[axis]
    # A term that does not read the large one has no level.
    pick = partial(layout.large.at, x=jnp.where(read, x, -1))
    within = design[:, 0] - pick(stats.effects.sums.information) * pick(large.inverse)[:, None]
    # For a column that is constant within levels, only rounding is left.
    within = jnp.where(jnp.abs(within) < by_precision(**_SAME_AS_MEAN), 0, within)
    curve = _curve(layout, estimate, design.at[:, 0].set(within), length)
    jet = Jet(
        curve.estimate.value.at[:, 0, 0].add(pick(large.intercepts)),
        curve.estimate.covariance.at[:, 0, 0, 0].add(
            effect_variance(layout, stats, estimate, pick)
        ),
    )
    known = curve.known & (pick(large.known) | layout.large.random | ~read)[:, None]
    return curve._replace(estimate=jet, known=known, between_groups=unseen * large.spread)


def check_derivative(
    layout: Basis, columns: Columns, focus: Focus | None, derivative: int, term: int | None
) -> None:
    """Refuses a derivative that the curves in the focus do not have."""
    if not derivative:
        return
    if layout.is_plain:
        raise ValueError(
            f"derivative is in x, and a {layout.name} model gives none. See coefficients."
        )
    read = zip(columns.axes, focus.axes if focus else (), strict=False)
    curves = [axis for axis, marked in read if marked and axis.smooth]
    degree = getattr(curves[0].functions, "degree", DEGREE) if curves else DEGREE
    if derivative > degree or len(curves) != 1 or (layout.encoding and term is None):
        raise ValueError(
            f"derivative must be at most the degree, {degree}, and a formula or an additive "
            f"model needs term= to name one smooth of one x; got {derivative}."
        )


def _path(columns: Columns | Padded, focus: Focus) -> Array:
    """Returns evenly spaced values of x along the whole of the curve in the focus."""
    if isinstance(columns, Padded):
        start, spacing, pieces, _ = (field @ focus.along for field in columns.lattices)
        most = len(columns.penalties.rotations[0][1])
        return start + jnp.linspace(0, 1, _PATH_POINTS * most) * spacing * pieces
    axis = columns.axes[focus.along.argmax()]
    pieces = getattr(axis.functions, "pieces", axis.room)
    low, high = axis.functions.domain
    return jnp.linspace(low, high, _PATH_POINTS * pieces + 1)


def _query_design(
    layout: Basis, stats: Statistics, x: Array, z: Array | None, term: Focus | None
) -> Array:
    """Returns the full design at some points, or that of one term alone."""
    z = z if term is None or not layout.features else jnp.zeros((len(x), layout.features))
    design = layout.design(layout.dense(stats.whitening, z, len(x)), x).full()
    if term is None:
        return design
    roles, part = layout.columns.roles, jnp.where(term.columns[None], design, 0)
    means = layout.mean_weights(stats.sums) * (roles.centred if layout.encoding else 1)
    return part - part @ jnp.asarray(roles.same_curve, part.dtype) * means[None]


def _curve(layout: Basis, estimate: Estimate, design: Array, length: Array | None) -> Curve:
    """Returns θ at a design of points × orders × columns."""
    fit, dimension, last = estimate.solution, layout.equation.dimension, design[:, -1]
    (jet, known), joint = fit.through(design), None
    functionals = last if dimension == 1 else jnp.kron(last, jnp.eye(dimension))
    allowance = estimate.errors.allowance(functionals, jet.covariance[..., -1, -1].ravel())
    extra, inverse_df = (a.reshape(-1, dimension) for a in allowance)
    highest = np.diag(np.arange(design.shape[1]) == design.shape[1] - 1)
    jet = jet._replace(covariance=jet.covariance + extra[..., None, None] * highest)
    if layout.nuisance:
        own = slice(layout.equation.reported, layout.equation.dimension)
        jet = jet._replace(value=jet.value.at[:, own, 0].set(fit.value[own][None]))
    elif not layout.equation.elementwise:
        joint = add_diagonal(fit.between_components(design[:, 0]), extra)
    df = ratio(1.0, inverse_df[:, : layout.equation.reported].max(1), jnp.inf)
    return Curve(jet, jet, known, df, length, {}, joint)
