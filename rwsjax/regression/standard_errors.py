"""The standard errors of a `Basis`: the sandwich, the model-based ones, and the guard between."""

from typing import Any, cast

import jax
import numpy as np
from jax import Array

from ..backend.arrays import xp
from ..backend.control import is_known
from ..backend.floats import by_precision, ratio
from ..backend.linalg import add_diagonal, diagonal, invert, sandwich
from ..backend.reductions import total
from ..engine.checks import NO_RESIDUALS
from ..engine.errors import MANY, Errors, Guard, Robust
from ..engine.layout import Statistics
from ..engine.solution import SPARE_ROWS
from ..engine.sums import SampleSize
from ..engine.whitening import PEAK_TO_TYPICAL
from .basis import Basis
from .covariance import Trials
from .dispersion import is_binary, is_counted, pearson_dispersion, unit_dispersion
from .estimate import Estimate
from .penalised_fit import groups_with_rows
from .ties import width_of

_KURTOSIS = 3
"""A normal column's slope rests on a third of the rows, since its squares vary so much."""

_BEYOND_THE_PEAK = 4 / 3
"""A column whose largest square is 1/m of their sum has m rows if it marks a category, and up to m²
if it has one long tail. The sums cannot tell which, so it counts as having m to this power."""

_ROWS_FOR_A_CLUSTER = 6
"""A column counts as having this many rows for each cluster that it is in, so that the guard ends
at ten clusters."""

_ROWS_AMONG_UNITS = 12
"""Where a column's clusters or periods cannot be counted, each of its rows counts as this many, so
that the guard ends at five rows."""

_PRIOR_ROWS, _ROWS_FOR_A_DF = 0.75, 4
"""Of the rows beyond a quantile, the first number for each coefficient weigh as much as an even
density does, and the second number give its intervals a degree of freedom."""

_UNEVEN = 3
"""That weight falls by a factor of e to this power for each unit of the log scales' deviation."""

_TIED_WIDTHS = 1.25
"""A coefficient's error is at least this many times the least width that ties in y allow. Without
ties that width is all but 0."""

_FITTED_EXACTLY = {"single": 1e-8, "double": 1e-12}
"""A column whose rows have under this share of the usual squared residual has none at all."""


def standard_errors(
    layout: Basis, stats: Statistics, size: SampleSize, estimate: Estimate, robust: Robust
) -> Errors:
    """Returns the guarded sandwich if `robust` is True, the plain one for "HC0", and else φ·J⁻¹.

    The covariance is NaN if no row is left to measure the noise by.
    """
    equation, fit, sums = layout.equation, estimate.solution, stats.sums
    robust = layout.has_a_sandwich(stats) and robust
    spare = xp.stop_gradient(layout.spare_rows(size, estimate))
    measured = spare > SPARE_ROWS
    of_spreads: Any = 0
    if (review := stats.review) and equation.drifts and not is_known(~review.has_spreads):
        of_spreads = review.has_spreads * (review.from_spreads @ review.from_spreads.T)
    plain = Errors(xp.where(measured, fit.covariance + of_spreads, xp.nan), xp.zeros(()))
    if large := estimate.large:
        phi = _dispersion(layout, stats, size, estimate, spare, bool(robust))[0]
        plain = plain._replace(dispersion=xp.where(measured, phi, xp.nan), robust=bool(robust))
    if robust == "HC0":
        return plain._replace(covariance=plain.covariance / large.inflation) if large else plain
    if equation.dimension > 1 and not equation.minimises:
        if robust:
            return plain
        raise ValueError(
            f"robust=False needs a likelihood or a loss, and {equation.name} has neither. "
            "Use the sandwich errors (robust=True)."
        )
    if equation.spiky and not layout.columns.penalty_count:
        plain = _with_steady_density(layout, stats, size, estimate, measured)
    inverse, unit = fit.inverse.matrix, unit_dispersion(layout.columns.level, sums, size)
    phi, inverse_df = _dispersion(layout, stats, size, estimate, spare, bool(robust))
    model = xp.where(measured, phi * inverse + of_spreads, xp.nan)
    if review and equation.drifts and set(layout.columns.is_random) == {True}:
        # Laplace's spreads were chosen under a φ of their own, which their prior keeps.
        of_prior = inverse - sandwich(inverse, estimate.information(stats))
        model = model + xp.where(review.has_spreads, review.dispersion - phi, 0) * of_prior
    if not robust:
        return plain._replace(covariance=model, inverse_df=xp.maximum(inverse_df, plain.inverse_df))
    edf = estimate.edf
    if large:  # The sandwich has allowed for the effects' degrees of freedom.
        places = cast(Any, layout).fixed_places
        edf = edf - large.edf - sum(estimate.edfs[own].sum() for own in places)
    rows = _column_rows(layout, stats, size, estimate, phi)
    most = _KURTOSIS * ratio(size.effective * equation.reported, edf)
    if _has_true_groups(layout) and (layout.large is None or layout.large.clustered):
        most = xp.full_like(most, MANY)
    elif review and isinstance(getattr(layout, "covariance", None), Trials):
        share = xp.where(review.has_meat, ratio(review.units, size.rows), 1)
        rows, most = xp.maximum(share * rows, 1), share * most
    elif layout.has_units and layout.covariance.marks:  # type: ignore[attr-defined]
        most = xp.where(clusters_behind(layout, stats, estimate) > 0, MANY, most)
    guard = Guard(
        covariance=model,
        inverse_df=inverse_df,
        rows=xp.stop_gradient(rows),
        information=xp.abs(diagonal(sums.information)),
        hat=inverse @ estimate.information(stats)
        if layout.columns.penalty_count or layout.has_prior
        else None,
        between=layout.between_groups(estimate),
        most=most,
        separated=equation.saturates * NO_RESIDUALS * ratio(unit, phi).clip(max=1),
    )
    guard = layout.recounted(stats, guard)
    if not layout.has_units:
        return plain._replace(guard=guard)
    clusters = clusters_behind(layout, stats, estimate)
    inverse_df = (clusters > 0) / xp.maximum(clusters - 1, 1)
    return plain._replace(inverse_df=xp.maximum(inverse_df, plain.inverse_df), guard=guard)


def with_errors(
    layout: Basis, stats: Statistics, size: SampleSize, estimate: Estimate, robust: Robust
) -> Estimate:
    """Returns the estimate with its `standard_errors`, unless it has some already. A quantile
    also takes its step onto any ties."""
    if estimate.errors is not None:
        return estimate
    errors = standard_errors(layout, stats, size, estimate, robust)
    estimate = estimate.with_errors(layout.with_dispersion(stats, size, estimate, errors))
    if (step := stats.tuning.to_ties) is None:
        return estimate
    value = estimate.solution.value + step * xp.stop_gradient(width_of(layout, stats))
    return estimate._replace(solution=estimate.solution._replace(value=value))


def _dispersion(
    layout: Basis,
    stats: Statistics,
    size: SampleSize,
    estimate: Estimate,
    spare: Array,
    robust: bool,
) -> tuple[Array, Array]:
    """Returns the φ of the model-based errors, and 1/df for its estimate. If they are to guard a
    `robust` sandwich, counts may be overdispersed."""
    equation, sums, inverse_df = layout.equation, stats.sums, 1 / xp.maximum(spare, 1)
    unit = unit_dispersion(layout.columns.level, sums, size)
    quasi = layout.quasi_likelihood
    if not robust and equation.likelihood and not quasi:
        return layout.stated_dispersion(stats, size), xp.zeros(())
    if equation.dimension > 1 and equation.likelihood:
        return unit, inverse_df * (not is_counted(equation))
    if equation.dimension > 1 and not layout.has_prior:
        scale = xp.sum(estimate.solution.inverse.matrix * sums.meat) * size.effective
        return ratio(scale, estimate.edf * spare), inverse_df
    if quasi:
        phi = pearson_dispersion(layout.columns, sums, stats.effects) * size.effective * inverse_df
    else:
        phi = layout.describe(stats, size, estimate)["dispersion"] * size.fade
    if not equation.likelihood:
        return phi, inverse_df
    binary = is_binary(equation, sums)
    if not robust and (review := stats.review) and layout.columns.is_random.all():
        # Laplace's estimates are those of the plain family.
        unit, binary = (
            xp.where(review.has_spreads, review.dispersion, unit),
            binary | review.has_spreads,
        )
    return xp.where(binary, unit, phi), xp.where(binary, 0, inverse_df)


def _with_steady_density(
    layout: Basis, stats: Statistics, size: SampleSize, estimate: Estimate, measured: Array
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
    sums, share = stats.sums, prior / (prior + beyond)
    if (spread := stats.tuning.log_spread) is not None:
        # A density that is known to be uneven is not drawn toward an even one.
        share = share * xp.exp(
            -_UNEVEN * xp.sqrt(xp.abs(ratio(spread @ sums.meat @ spread, sums.meat[0, 0])))
        )
    even = ratio(
        sums.curvature[0],
        sums.residual_squares[0] * unit_dispersion(layout.columns.level, sums, size),
    )
    change = (1 - share) * xp.eye(len(covariance)) + share * even * inverse.matrix @ sums.meat
    covariance = sandwich(invert(change, tolerance=0).matrix, covariance)
    # Smoothing moves a quantile off a value that many rows share, by about its width.
    tuning = stats.tuning
    width = _TIED_WIDTHS * layout.equation.width(tuning.least_scale, tuning.rows, layout.complexity)
    covariance = add_diagonal(covariance, xp.stop_gradient(width**2) * inverse.kept)
    inverse_df = xp.minimum(_ROWS_FOR_A_DF / beyond, 1 / 2)
    return Errors(xp.where(measured, covariance, xp.nan), xp.stop_gradient(inverse_df))


def has_many_rows(layout: Basis, stats: Statistics, rows: float) -> bool:
    """Tells, on the host, whether a model of slopes alone has many rows behind every column. Unless
    it is separated the guard then changes nothing, and need not be compiled."""
    if not layout.is_plain or layout.equation.spiky or layout.has_prior:
        return False
    sums = jax.tree.map(np.asarray, stats.sums)
    step, first = layout.equation.dimension, 1 - layout.columns.ones
    information, meat = (np.abs(np.diag(m))[::step] for m in (sums.information, sums.meat))
    peaks = PEAK_TO_TYPICAL * np.asarray(stats.whitening.extent)[first:]
    least = MANY ** (1 / _BEYOND_THE_PEAK) * abs(sums.curvature[0]) * peaks**2
    noise = meat / np.where(information > 0, information, 1)
    return bool(
        rows >= MANY * max(_KURTOSIS, len(peaks) * step / _KURTOSIS)
        and (rows * information >= least).all()
        and noise.min() > _FITTED_EXACTLY["single"] * noise.max()
    )


def count_clusters(sums: Any) -> Array:
    """Returns the number of groups of clusters that have rows."""
    return (sums.group_information[:, 0, 0] != 0).sum()


def _has_true_groups(layout: Basis) -> bool:
    """Tells whether there are groups, and each holds its clusters whole."""
    return layout.groups > 0 and layout.sums_give_a_sandwich


def clusters_behind(layout: Any, stats: Statistics, estimate: Estimate) -> Array:
    """Returns the number of periods, clusters or groups of them on which the sandwich rests. It is
    0 if that rests on rows."""
    review: Any = stats.review
    grouped = _has_true_groups(layout) and not estimate.large
    own = (
        count_clusters(stats.sums) if grouped else estimate.large.clusters if estimate.large else 0
    )
    return xp.where(review.has_meat, review.units * bool(layout.covariance.marks), own)


def _column_clusters(layout: Basis, stats: Statistics, estimate: Estimate) -> Array:
    """Returns the number of clusters that each working coefficient rests on.

    A level or a B-spline has those in which it has rows. A slope has all, unless a few clusters
    hold nearly all of its column's squares, as when only they are treated.
    """
    each, dimension = xp.abs(diagonal(stats.sums.group_information)), layout.equation.dimension
    squares = ratio(each, each[:, :1])
    lying = groups_with_rows(stats.sums).sum(0)
    carrying = _KURTOSIS * ratio(total(squares, 0) ** 2, total(squares**2, 0))
    slope = np.repeat(np.arange(layout.columns.count) < layout.columns.dense, dimension)
    groups, used = xp.where(slope, xp.minimum(carrying, lying), lying), count_clusters(stats.sums)
    # Where k clusters share g groups, they fill about g·(1 − exp(−k/g)) of them.
    clusters = clusters_behind(layout, stats, estimate)
    shared = -used * xp.log1p(-ratio(groups, used + 0.5))
    return xp.where(clusters > used, shared, groups)


def _column_rows(
    layout: Basis, stats: Statistics, size: SampleSize, estimate: Estimate, phi: Array
) -> Array:
    """Returns the number of rows behind each working coefficient, which is at least 1.

    A level or a B-spline has its share of all the rows. A slope has fewer, the more of its column's
    sum of squares lies in the largest entry.
    """
    sums, columns, dimension = stats.sums, layout.columns, layout.equation.dimension
    information, mass = xp.abs(diagonal(sums.information)), xp.abs(sums.curvature[0])
    peaks = stats.whitening.at_peaks().extent[1 - columns.ones :]
    own = xp.abs(diagonal(estimate.information(stats)))[::dimension][columns.dense_place]
    own = own * size.effective
    alike = ratio(own, mass * peaks**2, size.effective)
    rows = xp.minimum(alike**_BEYOND_THE_PEAK, size.effective / _KURTOSIS)
    rows = xp.where((np.arange(columns.dense) == 0) & columns.ones, size.effective, rows)
    if not layout.is_plain:
        whole = mass if sums.presence is None else size.weight
        present = size.effective * ratio(layout.presence(sums), whole)
        if sums.presence is not None:
            present = present * size.fade * ratio(sums.presence, sums.fading)
        rows = columns.with_dense(present, rows)
    rows = xp.repeat(rows, dimension)
    if _has_true_groups(layout):
        by_clusters = _ROWS_FOR_A_CLUSTER * _column_clusters(layout, stats, estimate)
        if layout.large and not layout.large.clustered:  # The user named no clusters.
            by_clusters = xp.where(estimate.large.clusters > 0, xp.fmin(rows, by_clusters), rows)
        rows = by_clusters
    elif layout.has_units:
        rows = rows * xp.where(clusters_behind(layout, stats, estimate) > 0, _ROWS_AMONG_UNITS, 1)
    # A row of great weight passes for many, but its own level leaves it no residual.
    exact = diagonal(sums.meat) < by_precision(**_FITTED_EXACTLY) * phi * information
    return xp.where(exact, 1, xp.maximum(rows, 1))
