"""The statistics of a whole fit."""

import math
from functools import partial
from typing import Any

import numpy as np

from ..backend.arrays import xp
from ..backend.floats import ratio, real
from ..backend.linalg import held_fixed, invert
from ..backend.programs import program
from ..engine import counts
from ..engine.hosting import hosted_for_formulas
from ..engine.layout import Layout, Statistics
from ..engine.state import State
from ..engine.sums import SampleSize
from ..equations.family import WEIGHT, Family, at_zero, null_loss, with_deviance
from ..inference.alerts import warn_reader
from ..inference.reading import Reading, concrete_reading
from ..regression.absorbed import Crossed
from ..regression.basis import Basis
from ..regression.marginal import Marginal, marginal
from ..regression.random_terms import has_random_terms
from ..regression.slopes import Slopes
from ..regression.spreads import times

_SAME_WEIGHT = 1e-4
"""The deviance is of all the rows if their weight is within this share of the state's."""


@hosted_for_formulas
def glance(state: State) -> dict[str, Any]:
    """Returns one fit's statistics as a dict of numbers, with None where one has no meaning.

    The keys are `rows`, `edf`, `deviance`, `null_deviance`, `r_squared`, `log_likelihood`, `aic`,
    `bic`, `dispersion`, `approximation`, `within_r_squared` and `first_stage_f`. docs/inference.md
    defines them.
    """
    reading = concrete_reading(state, "glance")
    warn_reader(reading, {}, np.zeros(0))
    return fit_statistics(reading)


def fit_statistics(reading: Reading) -> dict[str, Any]:
    """Does the work of `glance`."""
    layout, fit, equation = reading.layout, reading.fit, reading.layout.equation
    names = ("edf", "deviance", "null_deviance", "r_squared", "log_likelihood", "aic", "bic")
    tally = counts.by_name(fit.counts)
    result = {
        "rows": tally["rows"],
        **dict.fromkeys((*names, "dispersion")),
        "approximation": reading.approximation,
        **dict.fromkeys(("within_r_squared", "first_stage_f")),
    }
    if not (rows := float(fit.size.rows)) > 0:
        return result
    measured = _measures(*reading.arguments)
    found = {name: float(value) for name, value in measured.items()}
    if found.pop("fade") > 1 - _SAME_WEIGHT and not math.isclose(rows, tally["rows"], rel_tol=1e-6):
        result["rows"] = round(rows) - tally["outside"] * layout.uses_outside
    if "deviance" in found and abs(found.pop("covered") - 1) > _SAME_WEIGHT:
        found = {name: found[name] for name in ("edf", "dispersion") if name in found}
    if "deviance" in found:
        assert isinstance(equation, Family)
        # The loss of `normal` is a likelihood, with no perfect fit to be measured from.
        if 0 < found["null_deviance"] < math.inf and (equation.dispersed or equation.saturates):
            found["r_squared"] = 1 - found["deviance"] / found["null_deviance"]
        likelihood, free = _likelihood(reading, found, found.pop("saturated"))
        if likelihood is not None:
            found["log_likelihood"] = likelihood
            found["aic"], found["bic"] = (k * free - 2 * likelihood for k in (2, math.log(rows)))
    if isinstance(layout, Slopes):
        found |= _given_the_effects(reading, found)
    if equation.shows_constants and "edf" in found:
        found["edf"] += layout.nuisance
    if reading.model.encoder:
        found |= _of_a_panel(reading)
    return result | {name: float(value) for name, value in found.items() if math.isfinite(value)}


def _given_the_effects(reading: Reading, found: dict[str, float]) -> dict[str, float]:
    """Returns the deviance at the correlated effects, without their penalty, and the edf with
    theirs, as for any other random term."""
    layout, stats, _, estimate = reading.arguments
    blocks = layout.effects_at(stats, estimate.solution.value).tables
    (effects, shrunk, edf), parts = blocks.fit, blocks.parts
    scores = parts.score - parts.border @ (estimate.solution.value - stats.centre)
    deviance = found["deviance"] - np.vdot(effects, scores - times(parts.own, effects))
    border = parts.border - parts.own @ shrunk.means
    edf -= np.vdot(border @ estimate.solution.inverse.matrix, shrunk.means)
    explained = 1 - deviance / found["null_deviance"] if "r_squared" in found else math.nan
    return {"deviance": deviance, "edf": found["edf"] + edf, "r_squared": explained}


def _of_a_panel(reading: Reading) -> dict[str, float]:
    """Returns the share of what the fixed effects leave of y that the other terms explain, and the
    least F of the instruments, if the model has those."""
    layout, stats, estimate, found = reading.layout, reading.fit.stats, reading.estimate, {}
    if estimate.first_stage is not None:
        found["first_stage_f"] = float(estimate.first_stage.min(initial=math.inf))
    if layout.fixed and layout.equation.linear and layout.large and not layout.large.random:
        # The step to the fit of the fixed effects alone takes every other coefficient to 0.
        sums, information = estimate.sums_at_fit(stats), estimate.information(stats)
        fixed = xp.zeros(len(information), bool)
        for place in layout.fixed_places:
            fixed[place] = True
        step = -estimate.solution.value * ~fixed * (np.arange(len(fixed)) > 0)
        fixed &= layout.free(stats.sums, modes=False) & (stats.sums.information.diagonal() > 0)
        sizes = xp.where(fixed, stats.sums.information.diagonal(), 1)
        step += invert(held_fixed(information, fixed), sizes=sizes).matrix @ (
            fixed * (sums.score - information @ step)
        )
        left = sums.residual_squares[0]
        found["within_r_squared"] = float(
            1 - left / (left + step @ (information @ step - 2 * sums.score))
        )
    return found


def _likelihood(reading: Reading, found: dict[str, float], saturated: float) -> tuple[Any, float]:
    """Returns the log-likelihood, or None, and its number of parameters. With random terms those
    are the marginal ones, and as in lme4 a dispersion is counted too."""
    layout, family, phi = reading.layout, reading.layout.equation, found.get("dispersion", 1.0)
    of_deviance = partial(
        family.log_likelihood, saturated=saturated, rows=reading.sizes.rows, phi=phi
    )
    if reading.estimate.first_stage is not None:
        return None, math.nan
    if isinstance(layout, Slopes):
        return _with_slopes(reading, of_deviance)
    if not (reading.model.encoder and has_random_terms(layout)):
        return of_deviance(found["deviance"]), found["edf"] + layout.nuisance
    if (
        of_deviance(found["deviance"]) in (None, math.inf)
        or (family.dispersed and not math.isfinite(phi))
        or isinstance(layout, Crossed)
    ):
        return None, math.nan
    part = marginal(*reading.arguments)
    if family.linear:
        whole = of_deviance(found["deviance"] + part.gain)
    else:
        whole = of_deviance(found["deviance"]) - part.gain / (phi if family.dispersed else 1) / 2
    return whole - part.log_determinant / 2, part.fixed_df + part.variances + family.dispersed


def _with_slopes(reading: Reading, of_deviance: Any) -> tuple[Any, float]:
    """Does the work of `_likelihood` for correlated slopes. Least squares chooses their covariance
    again, to maximise the likelihood."""
    layout, stats, size, estimate = reading.arguments
    if layout.equation.linear:
        stats = layout.for_reading(reading.stored, size, restricted=False)
        estimate = layout.estimate(stats, size, 0, None)
    part = Marginal(0, 0, float(estimate.edf), 0)
    part = marginal(layout, stats, size, estimate) if has_random_terms(layout) else part
    sums, count = estimate.sums_at_fit(stats), len(layout.to_user_z)
    whole = of_deviance(
        float(sums.residual_squares[0] if layout.equation.linear else sums.loss) + part.gain
    )
    logs = stats.tables.fit.shrunk.log_determinant + part.log_determinant  # type: ignore[union-attr]
    free = part.fixed_df + part.variances + count * (count + 1) // 2 + layout.equation.linear
    return whole - logs / 2, free


@program(light=True)
def _measures(layout: Layout, stats: Statistics, size: SampleSize, estimate: Any) -> dict[str, Any]:
    """Returns those of the statistics that need the sums. `covered` is the share of the weight
    whose deviance is known, which is under 1 for a file of an early format."""
    equation, found = layout.equation, {"fade": size.fade}
    if isinstance(equation, Family) and equation.dispersed:
        found["dispersion"] = layout.describe(stats, size, estimate)["dispersion"]
    elif isinstance(equation, Family) and equation.discrete and not equation.nuisance:
        found["dispersion"] = equation.stated_dispersion(xp.zeros(1))
    if not isinstance(layout, Basis):
        return found
    value = estimate.solution.value
    found["edf"] = estimate.edf - layout.nuisance
    if not (family := with_deviance(equation)):
        return found
    sums, zero = estimate.sums_at_fit(stats), at_zero(family, value[: family.dimension])
    saturated, totals, null = (
        sums.baselines[1, 0],
        sums.totals,
        null_loss(family, sums, zero, real()),
    )
    if layout.nuisance:
        found["dispersion"] = family.stated_dispersion(zero)
    excess = 2 * saturated if layout.nuisance else 0
    deviance = sums.residual_squares[0].clip(0) if family.linear else sums.loss + excess
    return found | {
        "deviance": deviance,
        "null_deviance": null + excess,
        "saturated": saturated,
        "covered": ratio(totals[WEIGHT], size.weight),
    }
