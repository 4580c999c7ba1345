"""The score test of whether a new batch agrees with a state.

If it does, the batch's score U at the state's estimate is only noise. That has two sources: the
batch's own rows, whose meat is M, and the estimate's error, whose covariance V reaches U through
the batch's information J. So Uᵀ(M + JVJᵀ)⁻¹U is χ².

U is taken along some *directions*, which are functions of x and z. For a regression they are the
columns of its design. For a local fit they are a few stretches of x, and the features.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..backend.arrays import is_on_host, xp
from ..backend.floats import by_precision, ratio
from ..backend.linalg import diagonal, eigh, in_basis, sandwich
from ..backend.programs import program
from ..backend.reductions import dot
from ..backend.trees import is_traced, replace
from ..engine.binding import bind
from ..engine.chunks import sum_in_chunks
from ..engine.errors import FEW
from ..engine.hosting import hosted_for_formulas
from ..engine.layout import Curve, Layout, Query, Statistics, by_component
from ..engine.screen import screen
from ..engine.state import State
from ..engine.sums import SampleSize
from ..equations.base import row_terms
from ..regression.basis import Basis
from ..regression.estimate import Estimate
from ..regression.standard_errors import count_clusters, with_errors
from ..rows.batch import Batch, check_batch
from ..rows.rows import Rows
from ..rows.transfer import before_refilling, from_table, padded_table
from .alerts import warn_reader
from .reading import reading_of
from .responses import guard_covariance

_LEAST_ROWS, _ROWS_FOR_A_DF = 10, 2
"""A test needs the first number of rows or clusters, and the second for each degree of freedom. A
row is tested only if the state's estimate there rests on the first number too."""

_LEAST_EVENTS = 5
"""A log rate or log odds has a variance of about 1/events. With fewer, it is far from normal, and
is judged at the rate of the new rows if that is higher."""

_STRETCHES = 8
"""A local fit is tested in this many stretches of x, which hold equal shares of its rows."""

_LEFT_TO_THE_DATA = 0.75
"""A direction is tested if the penalty leaves it at least this share of a degree of freedom."""

_TOO_QUIET = 0.3
"""A batch with under this share of the noise that the state expects has too few events to measure
it by, so the expected noise stands in."""

_SINGULAR = {"single": 1e-4, "double": 1e-9}
"""An eigenvalue of a correlation matrix under this is rounding."""

_CHUNK = 1024


class ScoreTest(NamedTuple):
    """A χ² statistic, its degrees of freedom and its p-value. All are NaN if there is no test."""

    statistic: Array
    df: Array
    p_value: Array


class _Sums(NamedTuple):
    """A batch's sums along the directions, at the state's estimate."""

    score: Array
    information: Array
    meat: Array
    expected: Array
    """The meat that the state expects of these rows."""
    rows: Array


@hosted_for_formulas
def score_test(state: State, batch: Any) -> ScoreTest:
    """Tests whether rows that the state has not seen agree with it, and returns `statistic`, `df`
    and `p_value`.

    A small p-value says that y now depends on x and z in another way. Rows of which the state can
    say nothing, such as those of a new level, are left out. All three are NaN if the rows or
    clusters that remain number under 10 + 2·df.

    Args:
        batch: a `Batch` or, for a formula, a frame.

    >>> noise = np.random.default_rng(0).normal(size=(3, 100))
    >>> state = rws.update(rws.parametric(rws.equations.mean()), rws.Batch(y=noise[0]))
    >>> for y in (noise[1], noise[2] + 1):
    ...     print(rws.score_test(state, rws.Batch(y=y)).p_value < 0.01)
    False
    True
    """
    reading = reading_of(state)
    if reading.fit.stats.effects is not None or getattr(reading.layout, "needs_the_host", False):
        raise ValueError(
            "score_test is not available with fe, an re of very many levels, correlated slopes, "
            "instruments, monotone smooths or Surv. To watch such a fit, compare each batch with "
            "its predictions."
        )
    if (encoder := reading.model.encoder) and not isinstance(batch, Batch):
        values = encoder.read(batch, reading.layout.equation)
        batch = encoder.batch_of(values)
    else:
        check_batch("batch", batch, 1)
        reading.model.check_batch(batch)
    layout, batch = bind(reading.layout, batch)
    if not (is_on_host() or is_traced(batch)):
        batch = from_table(*padded_table(batch))
    if not len(batch.y):
        return ScoreTest(*xp.full(3, xp.nan))
    found = before_refilling(
        lambda rows: _score_test(layout, *reading.arguments_with(True)[1:], rows), batch, state
    )
    if not is_traced(found):
        warn_reader(reading, {}, np.zeros(0))
    return found


@program
def _score_test(
    layout: Layout, stats: Statistics, size: SampleSize, estimate: Any, batch: Batch
) -> ScoreTest:
    """Does the work of `score_test`, for a batch in the layout's shapes."""
    layout, stats, size, estimate, batch = xp.stop_gradient((layout, stats, size, estimate, batch))
    rows, _ = screen(replace(layout, clock=None, uses_outside=False), batch)
    along: Any = _along_columns if isinstance(layout, Basis) else _along_stretches
    statistic, df, units = along(layout, stats, size, estimate, rows)
    told = (df > 0) & (units >= _LEAST_ROWS + _ROWS_FOR_A_DF * df)
    p_value = xp.gammaincc(xp.maximum(df, 1) / 2, statistic / 2)
    return ScoreTest(*(xp.where(told, value, xp.nan) for value in (statistic, df, p_value)))


def _along_columns(
    layout: Basis, stats: Statistics, size: SampleSize, estimate: Estimate, rows: Rows
) -> tuple[Array, Array, Array]:
    """Returns a regression's statistic, its df, and the number of independent units behind it."""
    fit, own = estimate.solution, stats.sums
    errors = (estimate := with_errors(layout, stats, size, estimate, True)).errors
    inverse, at_fit = fit.inverse.matrix, replace(stats, centre=fit.value)
    meat, information = sandwich(inverse, own.meat), sandwich(inverse, own.information)

    def add_up(rows: Rows) -> tuple[_Sums, _Sums | None, Array | None]:
        design = layout.by_row_and_component(layout.design(stats.whitening, rows).full())
        curve, first = _predict(layout, stats, size, estimate, rows), design[:, 0]
        behind = errors.guard.rows_behind(first) if errors.guard else size.effective
        known = curve.known.all(1) & (curve.between_groups == 0) & (behind >= _LEAST_ROWS)
        rows = rows.keep(known)
        # The state's sandwich over its model-based variance is its dispersion at each row.
        phi = ratio(dot(first @ meat, first), dot(first @ information, first) * size.fade)
        sums = _sum_rows(layout, at_fit, rows, design, None, phi / size.mean_weight, 1)
        rare = None
        if layout.equation.saturates:
            few = ~(curve.estimate.covariance[..., 0, 0].max(1) < 1 / _LEAST_EVENTS)
            rare = _sum_rows(layout, at_fit, rows.keep(few), design, None, xp.ones(len(rows)), 1)
        return (
            sums,
            rare,
            layout.sums(at_fit, rows, size, True).group_score if layout.groups else None,
        )

    sums, rare, groups = sum_in_chunks(add_up, rows, _CHUNK)
    reach = sums.information
    if rare is not None:
        # As in a comparison of two counts, JVJᵀ grows with the ratio of the new rate to the old.
        excess = ratio(diagonal(rare.meat), diagonal(rare.expected)).max().clip(1)
        reach = reach + (xp.sqrt(excess) - 1) * rare.information
    error = guard_covariance(errors, reach, sandwich(reach, errors.covariance))[0]
    observed, expected, units = sums.meat + error, sums.expected + error, sums.rows
    if groups is not None:
        # A cluster with rows in both the state and the batch errs in the same way in each.
        past = own.move(fit.value - stats.centre).group_score @ (sums.information @ inverse).T
        observed = (groups - past).T @ (groups - past) + error - past.T @ past
        expected = sums.expected
        units = xp.where(count_clusters(own) < FEW, 0, groups.any(1).sum())
    directions = xp.diag(diagonal(inverse) != 0).astype(inverse.dtype)
    if estimate.penalty is not None and estimate.penalty.size:
        root = _whiten(inverse)[1]
        shares, axes = eigh(in_basis(own.information, root))
        directions = root @ xp.where(xp.abs(shares)[None] >= _LEFT_TO_THE_DATA, axes, 0)
    variances = in_basis(observed, directions), in_basis(expected, directions)
    return *_quadratic_form(sums.score @ directions, *variances), units


def _along_stretches(
    layout: Layout, stats: Statistics, size: SampleSize, estimate: Any, rows: Rows
) -> tuple[Array, Array, Array]:
    """Returns a local fit's statistic, its df, and the number of rows behind it.

    Over a whole stretch, the curve errs as the mean of the state's rows there does. So its error
    adds to M in the ratio of the batch's rows to the state's.
    """
    sites = getattr(estimate, "sums", stats.sums)
    share = ratio(sites.weight, sites.weight.sum())
    stretches = (_STRETCHES * (xp.cumsum(share) - share / 2)).astype(xp.int32)
    stretches = jax.nn.one_hot(stretches.clip(0, _STRETCHES - 1), _STRETCHES)

    def stretch_of(rows: Rows) -> Array:
        site = len(share) * layout.leverage(stats, rows)[1][0]
        return stretches[site.clip(0, len(share) - 1).astype(xp.int32)]

    new = (rows.share * rows.multiplicity) @ stretch_of(rows)
    inflation = 1 + ratio(new, size.effective * share @ stretches)
    squares = ratio(sites.meat[:, 0, 0] @ stretches, sites.weight_squared @ stretches)
    phi = ratio(squares * (sites.weight @ stretches), sites.information[:, 0, 0] @ stretches)

    def add_up(rows: Rows) -> _Sums:
        curve = _predict(layout, stats, size, estimate, rows)
        rows, marks = rows.keep(curve.known.all(1) & (curve.df >= _LEAST_ROWS)), stretch_of(rows)
        columns = xp.concatenate([marks, stats.whitening.design(rows.z, len(rows))[:, 1:]], 1)
        design = by_component(columns, layout).reshape(len(rows), layout.equation.dimension, -1)
        theta = curve.corrected.value[..., 0]
        return _sum_rows(layout, stats, rows, design, theta, marks @ phi, marks @ inflation)

    sums = sum_in_chunks(add_up, rows, _CHUNK)
    return *_quadratic_form(sums.score, sums.meat, sums.expected), sums.rows


def _predict(
    layout: Layout, stats: Statistics, size: SampleSize, estimate: Any, rows: Rows
) -> Curve:
    z = rows.z if layout.features else None
    return layout.predict(stats, size, estimate, Query(rows.x, z, len(rows), 0, None, True))


def _sum_rows(
    layout: Layout,
    stats: Statistics,
    rows: Rows,
    design: Array,
    theta: Array | None,
    phi: Array,
    inflation: Any,
) -> _Sums:
    """Sums rows along a `design` of rows × components × directions, at θ or else at the centre.

    The state expects each row's U² to be `phi` times its J. Both meats count a row `inflation`
    times.
    """
    equation, (at_centre, width, broad) = layout.equation, layout.theta(stats, rows)
    score, slope = row_terms(equation, at_centre if theta is None else theta, rows, width, broad)
    expected = xp.abs(phi)[:, None, None] * (slope if equation.dimension > 1 else xp.abs(slope))
    if equation.spiky:
        expected = xp.full_like(slope, equation.rows_beyond(rows.number) / rows.number.clip(2))
    # Only for counts and classes does one dispersion serve several components.
    shown = np.arange(equation.dimension) < equation.reported
    expected = expected * (
        np.outer(shown, shown)[None] * (equation.dimension == 1 or equation.saturates)
    )

    def gram(weight: Array, each: Array) -> Array:
        return xp.tensordot(design, (weight[:, None, None] * each) @ design, ((0, 1), (0, 1)))

    weight, spread = rows.weight, rows.weight * inflation
    return _Sums(
        score=xp.einsum("nap,na->p", design, weight[:, None] * score),
        information=gram(weight, slope),
        meat=gram(spread * rows.own_weight, score[:, :, None] * score[:, None]),
        expected=gram(spread * ratio(rows.total, rows.number), expected),
        rows=rows.number,
    )


def _whiten(matrix: Array) -> tuple[Array, Array]:
    """Returns W and R such that Wᵀ·matrix·W is the identity and RRᵀ is the matrix, for a matrix
    that is definite. If it is singular, both have columns of 0 for its null space."""
    scale = xp.sqrt(xp.abs(diagonal(matrix)))
    values, axes = eigh(ratio(matrix, xp.outer(scale, scale)))
    root = xp.sqrt(xp.where(xp.abs(values) > by_precision(**_SINGULAR), xp.abs(values), 0))
    return ratio(axes, xp.outer(scale, root)), axes * xp.outer(scale, root)


def _quadratic_form(score: Array, observed: Array, expected: Array) -> tuple[Array, Array]:
    """Returns scoreᵀ·observed⁻¹·score and its rank, with the `expected` variance in the directions
    where the observed one is too small to believe."""
    white = _whiten(observed + expected)[0]
    # Along these axes the two variances are uncorrelated, and add up to 1.
    own, axes = eigh(in_basis(observed, white))
    variance = xp.where(own < _TOO_QUIET * (1 - own), 1 - own, own)
    return ((score @ white @ axes) ** 2 / variance).sum(), white.any(0).sum().astype(score.dtype)
