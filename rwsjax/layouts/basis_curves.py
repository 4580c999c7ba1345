"""A `Basis` at new points: θ or one term, with its derivatives and their errors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..estimation.layout import (
    Curve,
    Query,
    Statistics,
)
from ..numerics.floats import ratio
from ..numerics.linalg import add_diagonal
from ..numerics.xla.reductions import total
from .columns import DEGREE
from .penalties import random_penalties

Basis = Any
Estimate = Any
"""These are defined in `basis.py`."""

_PATH_POINTS = 6
"""The points in each piece at which a simultaneous band's path is measured."""


def predict(layout: Basis, stats: Statistics, estimate: Estimate, query: Query) -> Curve:
    """Implements `Layout.predict`. For a formula's term that is not penalised, the query's z is
    its part of the user's design."""
    columns, encoding, term = layout.columns, layout.encoding, query.term
    block = None if term is None else layout.term_blocks[term]
    if term is not None and estimate.aliases is not None:
        estimate = estimate.project()
    axes: Any = (
        range(len(columns.axes))
        if term is None
        else ()
        if block is None
        else columns.blocks[block].axes
    )
    curves = [a for a in axes if columns.axes[a].smooth]
    _check_derivative(layout, query.derivative, curves, term)
    if term is not None and block is None:
        design = jnp.asarray(query.z) @ layout.to_user(stats)
        return _curve(layout, estimate, design[:, None], None)
    x = jnp.zeros((query.points, 0)) if not columns.axes else query.x.reshape(query.points, -1)
    x = x if encoding else jnp.broadcast_to(x, (query.points, len(columns.axes)))

    def with_derivatives(x: Array, z: Array | None) -> Array:
        orders = [lambda x: _query_design(layout, stats, x, z, block)]
        for _ in range(query.derivative):
            unit = encoding.lattices.unit[curves[0]] if encoding else 1.0
            along = jnp.zeros_like(x).at[:, curves[0]].set(1 / unit)
            orders.append(lambda x, f=orders[-1], t=along: jax.jvp(f, (x,), (t,))[1])  # type: ignore[misc]
        return jnp.stack([design(x) for design in orders], 1)

    length = None
    if len(axes) == len(curves) == 1 and not (encoding and term is None and layout.features):
        path = _path(layout, curves[0])
        z = None if query.z is None else jnp.tile(query.z[:1], (len(path), 1))
        length = estimate.solution.path_length(
            with_derivatives(jnp.tile(path[:, None], (1, x.shape[1])), z)[:, -1]
        )
    curve = _curve(layout, estimate, with_derivatives(x, query.z), length)
    if not encoding:
        return curve
    inside = columns.inside(x, encoding.lattices, encoding.lattices.used.max(initial=0), axes)
    jet = curve.estimate._replace(
        value=curve.estimate.value.at[:, 0, 0].add(encoding.origin * (term is None))
    )
    known, unseen = curve.known & inside[:, None], jnp.zeros(query.points)
    for random, k in random_penalties(columns).items():
        *by, group = random.axes
        spread = estimate.variance[k, 0] * (x[:, by[0]] ** 2 if by else 1)
        unseen += jnp.where(x[:, group] < 0, spread, 0)
    return curve._replace(estimate=jet, corrected=jet, known=known, between_groups=unseen)


def _check_derivative(layout: Basis, derivative: int, curves: list[int], term: int | None) -> None:
    """Refuses a derivative that the curves which are being read do not have."""
    if not derivative:
        return
    if layout.is_plain:
        raise ValueError(
            f"derivative is in x, and a {layout.name} model gives none. See coefficients."
        )
    degree = (
        getattr(layout.columns.axes[curves[0]].functions, "degree", DEGREE) if curves else DEGREE
    )
    if derivative > degree or len(curves) != 1 or (layout.encoding and term is None):
        raise ValueError(
            f"derivative must be at most the degree, {degree}, and a formula or an additive "
            f"model needs term= to name one smooth of one x; got {derivative}."
        )


def _path(layout: Basis, index: int) -> Array:
    """Returns evenly spaced values of x along the whole of one curve."""
    axis = layout.columns.axes[index]
    if not layout.encoding:
        pieces = getattr(axis.functions, "pieces", axis.room)
        low, high = axis.functions.domain
        return jnp.linspace(low, high, _PATH_POINTS * pieces + 1)
    start, spacing, pieces, _ = (field[index] for field in layout.encoding.lattices)
    return start + jnp.linspace(0, 1, _PATH_POINTS * axis.room) * spacing * pieces


def _query_design(
    layout: Basis, stats: Statistics, x: Array, z: Array | None, index: int | None
) -> Array:
    """Returns the full design at some points, or that of the block with this index alone."""
    z = z if index is None or not layout.features else jnp.zeros((len(x), layout.features))
    design = layout.design(layout.dense(stats.whitening, z, len(x)), x).full()
    if index is None:
        return design
    block, own = layout.columns.blocks[index], layout.columns.places[index]
    part = design[:, own].reshape(len(x), *layout.columns.by_curve(block))
    if block.centred or not layout.encoding:
        part -= total(part)[..., None] * layout.mean_weights(stats.sums, block, own)[None]
    return jnp.zeros_like(design).at[:, own].set(part.reshape(len(x), -1))


def _curve(layout: Basis, estimate: Estimate, design: Array, length: Array | None) -> Curve:
    """Returns θ at a design of points × orders × columns."""
    fit, dimension, last = estimate.solution, layout.equation.dimension, design[:, -1]
    (jet, known), joint = fit.through(design), None
    functionals = last if dimension == 1 else jnp.kron(last, jnp.eye(dimension))
    allowance = estimate.errors.allowance(functionals, jet.covariance[..., -1, -1].ravel())
    extra, doubt = (a.reshape(-1, dimension) for a in allowance)
    highest = np.diag(np.arange(design.shape[1]) == design.shape[1] - 1)
    jet = jet._replace(covariance=jet.covariance + extra[..., None, None] * highest)
    if layout.nuisance:
        own = slice(layout.equation.reported, layout.equation.dimension)
        jet = jet._replace(value=jet.value.at[:, own, 0].set(fit.value[own][None]))
    elif not layout.equation.elementwise:
        joint = add_diagonal(fit.between_components(design[:, 0]), extra)
    df = ratio(1.0, doubt[:, : layout.equation.reported].max(1), jnp.inf)
    return Curve(jet, jet, known, df, length, {}, joint)
