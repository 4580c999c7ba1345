"""The standard errors of a `Basis`: the sandwich, the model-based ones, and the guard between."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..estimation.checks import NO_RESIDUALS
from ..estimation.errors import Errors, Guard, Robust, guard_strength
from ..estimation.layout import Statistics
from ..estimation.solution import SPARE_ROWS
from ..estimation.sums import SampleSize
from ..numerics.floats import by_precision, ratio
from ..numerics.linalg import diagonal, invert, sandwich
from ..numerics.xla.reductions import total
from .basis import Basis, Estimate
from .dispersion import is_binary, is_counted, pearson_dispersion, unit_dispersion
from .penalties import penalty_count

_KURTOSIS = 3
"""A normal column's slope rests on a third of the rows, since its squares vary so much."""

_BEYOND_THE_PEAK = 4 / 3
"""A column whose largest square is 1/m of their sum has m rows if it marks a category, and up to m²
if it has one long tail. The sums cannot tell which, so it counts as having m to this power."""

_ROWS_FOR_A_CLUSTER = 6
"""A column counts as having at most this many rows for each cluster that it is in."""

_PRIOR_ROWS, _ROWS_FOR_A_DF = 0.75, 4
"""Of the rows beyond a quantile, the first number for each coefficient weigh as much as an even
density does, and the second number give its intervals a degree of freedom."""

_FITTED_EXACTLY = {"single": 1e-8, "double": 1e-12}
"""A column whose rows have under this share of the usual squared residual has none at all."""


def standard_errors(
    layout: Basis, stats: Statistics, size: SampleSize, estimate: Estimate, robust: Robust
) -> Errors:
    """Returns the guarded sandwich if `robust` is True, the plain one for "HC0", and else φ·J⁻¹.

    The covariance is NaN if no row is left to measure the noise by.
    """
    equation, fit, sums = layout.equation, estimate.solution, stats.sums
    spare = lax.stop_gradient(size.effective - estimate.edf / equation.reported)
    measured, doubt = spare > SPARE_ROWS, 1 / jnp.maximum(spare, 1)
    plain = Errors(jnp.where(measured, fit.covariance, jnp.nan), jnp.zeros(()))
    if robust == "HC0":
        return plain
    if equation.dimension > 1 and not equation.minimises:
        if robust:
            return plain
        raise ValueError(
            f"robust=False needs a likelihood or a loss, and {equation.name} has neither. "
            "Use the sandwich errors (robust=True)."
        )
    if equation.spiky and not penalty_count(layout.columns):
        plain = _with_steady_density(layout, sums, size, estimate, measured)
    inverse, unit = fit.inverse.matrix, unit_dispersion(layout.columns.level, sums, size)
    # The penalty of a formula for counts is a prior only in units of the dispersion.
    quasi = layout.chooses and layout.encoding is not None and is_counted(equation)
    if equation.dimension > 1 and equation.likelihood:
        phi, doubt = unit, doubt * (not is_counted(equation))
    elif equation.dimension > 1:
        phi = ratio(jnp.sum(inverse * sums.meat) * size.effective, estimate.edf * spare)
    elif quasi:
        phi = pearson_dispersion(layout.columns, sums) * size.effective * doubt
    else:
        phi = layout.describe(stats, size, estimate)["dispersion"] * size.fade
    if not robust and equation.likelihood and not quasi:
        return Errors(jnp.where(measured, size.fade * inverse, jnp.nan), jnp.zeros(()))
    if equation.likelihood and equation.dimension == 1:
        binary = is_binary(equation, sums)
        phi, doubt = jnp.where(binary, unit, phi), jnp.where(binary, 0, doubt)
    model = jnp.where(measured, phi * inverse, jnp.nan)
    if not robust:
        return Errors(model, jnp.maximum(doubt, plain.doubt))

    guard = Guard(
        covariance=model,
        doubt=doubt,
        rows=lax.stop_gradient(_column_rows(layout, stats, size, phi)),
        information=jnp.abs(diagonal(sums.information)),
        hat=None if estimate.penalty is None else inverse @ sums.information,
        most=_KURTOSIS * ratio(size.effective * equation.reported, estimate.edf),
        separated=equation.saturates * NO_RESIDUALS * ratio(unit, phi).clip(max=1),
    )
    if not layout.groups:
        return plain._replace(guard=guard)
    clusters = count_clusters(sums).astype(doubt.dtype)
    doubt = guard_strength(clusters) / jnp.maximum(clusters - 1, 1)
    return Errors(plain.covariance, jnp.maximum(doubt, plain.doubt), guard)


def _with_steady_density(
    layout: Basis, sums: Any, size: SampleSize, estimate: Estimate, measured: Array
) -> Errors:
    """Returns a quantile's sandwich. Its J is the density of y at the fit, which rests on few rows.

    So J is shrunk toward one density for all the rows, for which it would be a multiple of the
    meat, and the intervals get Student's t for the noise that is left.
    """
    (_, covariance, inverse), beyond = (
        estimate.solution,
        layout.equation.rows_beyond(size.effective),
    )
    prior = _PRIOR_ROWS * estimate.edf
    share = prior / (prior + beyond)
    even = ratio(
        sums.curvature[0],
        sums.residual_squares[0] * unit_dispersion(layout.columns.level, sums, size),
    )
    change = (1 - share) * jnp.eye(len(covariance)) + share * even * inverse.matrix @ sums.meat
    covariance = sandwich(invert(change, tolerance=0).matrix, covariance)
    doubt = jnp.minimum(_ROWS_FOR_A_DF / beyond, 1 / 2)
    return Errors(jnp.where(measured, covariance, jnp.nan), lax.stop_gradient(doubt))


def count_clusters(sums: Any) -> Array:
    """Returns the number of groups of clusters that have rows."""
    return (sums.group_information[:, 0, 0] != 0).sum()


def _column_rows(layout: Basis, stats: Statistics, size: SampleSize, phi: Array) -> Array:
    """Returns the number of rows behind each working coefficient, which is at least 1.

    A level or a B-spline has its share of all the rows. A slope has fewer, the more of its column's
    sum of squares lies in the largest entry.
    """
    sums, columns, dimension = stats.sums, layout.columns, layout.equation.dimension
    information, mass = jnp.abs(diagonal(sums.information)), jnp.abs(sums.curvature[0])
    peaks = stats.whitening.at_peaks().extent[1 - columns.ones :]
    own = size.effective * information[::dimension][columns.dense_place]
    alike = ratio(own, mass * peaks**2, size.effective)
    rows = jnp.minimum(alike**_BEYOND_THE_PEAK, size.effective / _KURTOSIS)
    rows = jnp.where((np.arange(columns.dense) == 0) & columns.ones, size.effective, rows)
    if columns.blocks:
        whole = mass if sums.presence is None else size.weight
        present = size.effective * ratio(layout.presence(sums), whole)
        rows = present.at[columns.dense_place].set(rows)
    rows = jnp.repeat(rows, dimension)
    if layout.groups:
        each = jnp.abs(diagonal(sums.group_information))
        clusters = ratio(1.0, total(ratio(each, information[None]) ** 2, 0))
        rows = jnp.minimum(rows, _ROWS_FOR_A_CLUSTER * clusters)
    # A row of great weight passes for many, but its own level leaves it no residual.
    exact = diagonal(sums.meat) < by_precision(**_FITTED_EXACTLY) * phi * information
    return jnp.where(exact, 1, jnp.maximum(rows, 1))
