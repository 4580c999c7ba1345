"""From a design at some points to θ there, with its derivatives and their errors."""

import numpy as np
from jax import Array

from ..backend.arrays import xp
from ..backend.floats import ratio
from ..backend.linalg import add_diagonal
from ..engine.layout import Curve, Layout
from .columns import DEGREE, Columns, Focus
from .estimate import Estimate

PATH_POINTS = 6
"""The points in each piece at which a simultaneous band's path is measured."""


def check_derivative(columns: Columns, focus: Focus, derivative: int) -> None:
    """Refuses a derivative unless the focus has one curve, of at least that degree."""
    functions = columns.axes[focus.curves[0]].functions if focus.curves else None
    degree = getattr(functions, "degree", DEGREE)
    if derivative > degree or (derivative and len(focus.curves) != 1):
        raise ValueError(
            f"derivative must be at most the degree, {degree}, and a formula or an additive "
            f"model needs term= to name one smooth of one x; got {derivative}."
        )


def term_alone(columns: Columns, design: Array, focus: Focus, means: Array) -> Array:
    """Returns the focus's part of a design, with these `means` taken off its curves' B-splines."""
    index = np.arange(columns.count)[None]
    part = xp.where((focus.columns.start <= index) & (index < focus.columns.stop), design, 0)
    return part - columns.roles.over_curves(part) * means[None]


def curve_at(layout: Layout, estimate: Estimate, design: Array, length: Array | None) -> Curve:
    """Returns θ at a design of points × orders × columns."""
    fit, dimension, last = estimate.solution, layout.equation.dimension, design[:, -1]
    (jet, known), joint = fit.through(design), None
    functionals = last if dimension == 1 else xp.kron(last, xp.eye(dimension))
    allowance = estimate.errors.allowance(functionals, jet.covariance[..., -1, -1].ravel())
    extra, inverse_df = (a.reshape(-1, dimension) for a in allowance)
    highest = np.diag(np.arange(design.shape[1]) == design.shape[1] - 1)
    jet = jet._replace(covariance=jet.covariance + extra[..., None, None] * highest)
    varies = np.arange(dimension) < layout.equation.reported
    if layout.nuisance:
        own = slice(layout.equation.reported, layout.equation.dimension)
        jet = jet._replace(value=xp.at(jet.value)[:, own, 0].set(fit.value[own][None]))
    if not layout.equation.elementwise:
        joint = add_diagonal(fit.between_components(design[:, 0], layout.nuisance), extra * varies)
    df = ratio(1.0, inverse_df[:, : layout.equation.reported].max(1), xp.inf)
    return Curve(jet, jet, known, df, length, {}, joint)
