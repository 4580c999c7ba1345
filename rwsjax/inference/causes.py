"""Warnings of a regression whose inputs or terms leave its numbers without their usual meaning.

They are found on the host, from the sums.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..engine import counts
from ..equations.families import LogLink, Poisson
from ..equations.family import OFFSETS, SUMMANDS, WEIGHT
from ..regression.columns import DEGREE, Block
from ..regression.covariance import Lags
from ..regression.reml import weakest
from .reading import Reading

_FEW_CLUSTERS = 4

_LARGEST_LOG = 30
"""No exposure has a logarithm as large as this."""

_UNEVEN_EXPOSURES = 1.5
"""Offsets are suspect only if the log of the mean exposure exceeds their mean by this much."""

_MOST_ROWS = 0.5
"""A smooth is crowded if two adjacent B-splines have over this share of the rows."""

_NORMAL_RANGE = 10
"""A normal x, which is never called crowded, spans up to this many standard deviations."""

_NEARLY_FREE = 0.9
"""A smooth is at its limit if its edf is over this share of its B-splines that have rows."""

_COARSE = 80
"""It is also rough if its coefficients' fourth differences are this many standard errors. The
error of a cubic spline on its knots is from a thousandth to a hundredth of those differences."""

_TRACE = 1e-9
"""A B-spline with under this share of the rows has none, but for rounding."""

_UNEVEN_SPREAD = 6
"""A quantile's errors are off if the density at the fit differs between rows by this factor."""

_NOISY_DENSITY, _NOISIEST = 12, 4
"""With the first number of rows beyond the quantile for each coefficient, chance alone may double
that factor. It is multiplied by at most the second."""


def regression_warnings(reading: Reading) -> Iterator[str]:
    """Yields the warnings for a `Basis` that has rows."""
    layout = reading.layout
    if awaits_a_pass(reading) and layout.covariance.marks:
        wanted = layout.covariance.describe(0).partition(" (")[0]
        yield (
            f"One pass cannot give errors that are {wanted}, so these are "
            f"{errors_of_one_pass(reading)}. fit reads the rows again, and gives them."
        )
    elif 0 < (count := reading.clusters) <= _FEW_CLUSTERS:
        cure = "Cluster by a finer column, or make this one a factor instead."
        kind, units = "Clustered", "clusters"
        if isinstance(layout.covariance, Lags):
            kind, units, cure = "Newey-West", "periods", "Leave out lags, or cluster by unit."
        elif layout.large and not layout.covariance.marks:
            cure = "After one pass, the levels of fe are the clusters. Write C in its place."
        yield (
            f"{kind} errors rest on the spread between {units}, and there "
            f"{'is only 1' if count == 1 else f'are only {count}'}, which is too few to "
            f"measure it. {cure}"
        )
    if aside := describe_infinite_effects(reading):
        yield f"{aside}. Those rows say nothing of the other terms, and have no predictions."
    if name := _has_a_level_for_each_row(reading):
        yield (
            f"Every row has its own level of {name}, so the spread between levels cannot be told "
            "from the noise. That spread and its test mean nothing. Leave the term out."
        )
    if isinstance(layout.equation, LogLink) and _offset_is_not_logged(reading):
        yield (
            "The offset looks like an exposure, but it is added to the log of the mean. Give its "
            "logarithm, as in offset(log(t))."
        )
    one_width = layout.equation.spiky and not (layout.domains or reading.model.encoder)
    if one_width and _has_uneven_spread(reading):
        yield (
            "The spread of y differs greatly between groups of rows, or some have very few near "
            "the quantile. One smoothing width serves them all, so the estimates and errors may be "
            "off. Use a formula, or fit the quantile of log(y)."
        )
    if layout.chooses:
        for block, own in zip(
            reading.model.columns.blocks, reading.model.columns.places, strict=True
        ):
            if reading.model.columns.curves(block):
                yield from _smooth_warnings(reading, block, own)
            elif block.label and _is_at_the_floor(reading, block, own):
                yield (
                    f"The groups of {block.label} differ by so much more than their own errors "
                    f"that float64 cannot hold the ratio. So their spread, and the errors of "
                    f"what is constant within them, are too small. Make it a plain factor."
                )


def awaits_a_pass(reading: Reading) -> bool:
    """Tells whether the errors that were asked for need a last pass, which has not been made."""
    review: Any = reading.fit.stats.review
    return bool(reading.model.encoder and reading.layout.needs_a_pass and not review.has_meat)


def errors_of_one_pass(reading: Reading) -> str:
    """Says which errors the sums of a formula give."""
    encoder = reading.model.encoder
    if not reading.layout.sums_give_a_sandwich:
        return "model-based"
    if not reading.clusters:
        return "for independent rows"
    ways = encoder.ways or [encoder.specification.variables[encoder.book.large].label]
    return f"clustered by {ways[0]}"


def describe_infinite_effects(reading: Reading) -> str:
    """Says how many levels of the large terms have no finite effect, or returns "" if none."""
    effects = reading.fit.stats.effects
    if effects is None or effects.sums.off_bounds is None:
        return ""
    infinite, rows = (
        (np.asarray(effects.sums.off_bounds) > 0).sum(1) == 1,
        np.asarray(effects.sums.rows),
    )
    terms = zip(reading.model.encoder.structure.shape.large_terms, effects.places, strict=True)
    each = [
        f"{term.label} sets aside {infinite[own].sum():,} of its levels, "
        f"with {rows[own] @ infinite[own]:,.0f} rows"
        for term, own in terms
        if infinite[own].any()
    ]
    bound = "0" if np.isinf(reading.layout.equation.support[1]) else "0, or always 1"
    return f"{', and '.join(each)}, whose effect is infinite since y is always {bound}" * bool(each)


def _has_a_level_for_each_row(reading: Reading) -> str:
    """Names a random intercept with one row for each level, unless y is a count."""
    encoder, equation = reading.model.encoder, reading.layout.equation
    if not (encoder and reading.layout.penalised) or isinstance(equation, Poisson):
        return ""
    rows = round(reading.sizes.rows)
    if not 1 < rows == counts.by_name(reading.fit.counts)["rows"]:
        return ""
    variables, codings = encoder.specification.variables, encoder.book.codings
    random = (v for v in encoder.specification.groupings if variables[v].use == "random")
    return next((variables[v].label for v in random if len(codings[v]) == rows), "")


def _is_at_the_floor(reading: Reading, block: Block, own: slice) -> bool:
    """Tells whether a random intercept's penalty is the weakest that the precision allows."""
    layout, sums = reading.layout, reading.sums
    information = np.diag(sums.information)[:: layout.equation.dimension][own]
    penalty = np.asarray(reading.estimate.penalty)[reading.model.columns.random_penalties[block], 0]
    least = weakest(information.sum() / max(np.count_nonzero(information), 1))
    return bool(0 < penalty * reading.sizes.weight / reading.sizes.rows < 1.01 * least)


def _offset_is_not_logged(reading: Reading) -> bool:
    """Tells whether the offsets are too large for logarithms, or make a few rows carry nearly all
    the exposure in a Poisson fit that is then very poor."""
    sums = reading.sums
    if not (sums.totals[OFFSETS] > 0 and sums.totals[WEIGHT] > 0):
        return False
    if (typical := sums.totals[OFFSETS] / sums.totals[WEIGHT]) > _LARGEST_LOG:
        return True
    encoder = reading.model.encoder
    logged = encoder and all("log" in offset.text for offset in encoder.specification.offsets)
    if logged or not isinstance(reading.layout.equation, Poisson):
        return False
    events, exposure = sums.totals[SUMMANDS]
    uneven = exposure / sums.totals[WEIGHT] > math.exp(typical + _UNEVEN_EXPOSURES)
    return bool(uneven and sums.loss > max(events, 3 * sums.totals[WEIGHT]))


def _has_uneven_spread(reading: Reading) -> bool:
    """Tells whether the eigenvalues of J⁻¹M differ greatly, among the plain terms. A quantile's M
    is about the same for every row, and its J is the density of y at the fit."""
    layout, sums = reading.layout, reading.sums
    plain = np.array(reading.estimate.solution.inverse.kept)
    for block, own in zip(reading.model.columns.blocks, reading.model.columns.places, strict=True):
        plain[own] &= not block.label
    information, meat = (
        m[np.ix_(plain, plain)].astype(float) for m in (sums.information, sums.meat)
    )
    try:
        values = np.abs(np.linalg.eigvals(np.linalg.solve(information, meat)))
    except np.linalg.LinAlgError:
        return True
    noise = (
        _NOISY_DENSITY * len(values) / float(layout.equation.rows_beyond(reading.effective_rows))
    )
    allowed = _UNEVEN_SPREAD * min(1 + noise, _NOISIEST)
    return bool(len(values) and values.max() > allowed * values.min())


def _smooth_warnings(reading: Reading, block: Block, own: slice) -> Iterator[str]:
    """Yields a warning if a smooth's knots are too far apart for its rows, or too few."""
    layout, sums = reading.layout, reading.sums
    columns, step = reading.model.columns, layout.equation.dimension
    if sums.presence is not None:
        presence = sums.presence[own]
    else:
        presence = np.abs(columns.level @ sums.information[::step, ::step][:, own])
    presence = presence.reshape(columns.shape(block)) / max(presence.sum(), np.finfo(float).tiny)
    for k, a in enumerate(block.axes):
        # A spline's information stands in for its rows only if every row has as much.
        if _has_given_knots(reading, a) and (
            sums.presence is not None or not layout.equation.saturates
        ):
            margin = presence.sum(tuple(set(range(presence.ndim)) - {k}))
            if _is_crowded(margin):
                x = _variable_name(reading, a)
                cure = f"s(log({x}))" if reading.model.encoder else "log(x)"
                yield (
                    f"In {block.label}, most rows lie between a few of the knots of {x}, so the "
                    f"curve cannot follow them. Smooth a column that is spread more evenly, such "
                    f"as {cure}, or give knots= at its quantiles."
                )
                return
    shape = (columns.by_curve(block)[0], *(columns.axes[a].room for a in columns.curves(block)))
    estimate, first = reading.estimate, slice(own.start * step, own.stop * step, step)
    value, edf = (
        np.asarray(a)[first].reshape(shape) for a in (estimate.solution.value, estimate.edfs)
    )
    covariance = np.asarray(estimate.solution.covariance)[first, first]
    for k, present in enumerate(presence.reshape(shape)):
        there = present > _TRACE
        room = there.sum() - block.centred
        if room > 1 and edf[k].sum() > _NEARLY_FREE * (room - 1):
            place = slice(k * present.size, (k + 1) * present.size)
            if _is_rough(value[k], present, covariance[place, place]):
                cure = "a larger k" if reading.model.encoder else "more knots"
                yield (
                    f"{block.label} uses {edf[k].sum():.3g} of its {room} degrees of freedom, so "
                    f"it may be too stiff to follow the data. Give it {cure}."
                )
                return


def _has_given_knots(reading: Reading, axis: int) -> bool:
    """Tells whether an axis is a curve whose knots do not follow the rows."""
    if reading.model.columns.axes[axis].kind != "curve" or not (encoder := reading.model.encoder):
        return reading.model.columns.axes[axis].kind == "curve"
    return bool(encoder.specification.variables[[*encoder.structure.shape.axes][axis]].domain)


def _variable_name(reading: Reading, axis: int) -> str:
    if not (encoder := reading.model.encoder):
        return "x" if len(reading.layout.domains) == 1 else f"x[{axis}]"
    return str(encoder.specification.variables[[*encoder.structure.shape.axes][axis]].label)


def _is_crowded(shares: np.ndarray) -> bool:
    """Tells whether two adjacent B-splines have most of the rows, and more than a normal x would
    give them."""
    there = np.flatnonzero(shares > _TRACE)
    if len(there) < 2:
        return False
    spread = (there[-1] - there[0] + 1 - DEGREE) / _NORMAL_RANGE
    # A cubic B-spline adds its own variance, which is a third.
    normal = math.erf(1 / math.sqrt(2 * (spread**2 + 1 / 3)))
    return bool((shares[1:] + shares[:-1]).max() > max(_MOST_ROWS, normal))


def _is_rough(value: np.ndarray, present: np.ndarray, covariance: np.ndarray) -> bool:
    """Tells whether a curve bends so sharply between its knots that finer ones would change it by
    about its standard error. Without this, any curve with enough rows would be at its limit."""
    weight = (present / present.sum()).ravel()
    # Neighbouring coefficients err in opposite ways, and the curve averages them.
    centred = np.diag(covariance) - 2 * covariance @ weight + weight @ covariance @ weight
    variance, roughness = weight @ centred / 6, 0.0
    for axis in range(value.ndim):
        own, held = np.moveaxis(value, axis, 0), np.moveaxis(present, axis, 0)
        inner = np.min([held[k : max(len(held) - 4 + k, 0)] for k in range(5)], 0)
        if not (inner > _TRACE).any():
            return True
        roughness += np.average(np.diff(own, 4, 0) ** 2, weights=(inner > _TRACE) * held[2:-2])
    return bool(roughness > _COARSE**2 * variance)
