"""The statistics of a whole fit."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..engine import counts
from ..engine.state import State, on_host
from ..estimation.family import OFFSETS, SUMMANDS, WEIGHT, Family, at_zero, with_deviance
from ..estimation.model import Model
from ..estimation.renewable import Renewable
from ..estimation.sample_size import SampleSize
from ..estimation.statistics import Statistics
from ..inference.alerts import warn_reader
from ..inference.reading import Reading
from ..numerics.floats import ratio
from ..numerics.xla.stages import stage

_SAME_WEIGHT = 1e-4
"""The deviance is of all the rows if their weight is within this share of the state's."""

_ROUNDINGS = 2e4
"""A null deviance within so many roundings of the sums that it is the difference of is not given.
Those sums can be 20 roundings off, which would then be over 0.1% of it."""


def glance(state: State) -> dict[str, Any]:
    """One fit's statistics, as a dict of numbers, with None where one has no meaning.

    The keys are `rows`, `edf`, `deviance`, `null_deviance`, `log_likelihood`, `aic`, `bic`,
    `dispersion` and `approximation`. docs/inference.md defines them.
    """
    reading = Reading(*on_host(state, "glance"))
    warn_reader(reading, {}, np.zeros(0))
    return fit_statistics(reading)


def fit_statistics(reading: Reading) -> dict[str, Any]:
    model, fit, equation = reading.model, reading.fit, reading.model.equation
    names = ("edf", "deviance", "null_deviance", "log_likelihood", "aic", "bic", "dispersion")
    tally = dict(zip(counts.NAMES, counts.to_integers(fit.counts).tolist(), strict=True))
    result = {"rows": tally["rows"], **dict.fromkeys(names), "approximation": reading.approximation}
    if not (rows := float(fit.size.rows)) > 0:
        return result
    measured = _measures(model, fit.stats, fit.size, reading.estimate)
    found = {name: float(value) for name, value in measured.items()}
    if found.pop("fade") > 1 - _SAME_WEIGHT and not math.isclose(rows, tally["rows"], rel_tol=1e-6):
        result["rows"] = round(rows) - tally["outside"] * model.uses_outside
    if "deviance" in found and abs(found.pop("covered") - 1) > _SAME_WEIGHT:
        found = {name: found[name] for name in ("edf", "dispersion") if name in found}
    if "deviance" in found:
        assert isinstance(equation, Family)
        given = found["deviance"], found.pop("saturated"), rows, found.get("dispersion", 1.0)
        if (likelihood := equation.log_likelihood(*given)) is not None:
            free = found["edf"] + model.nuisance
            found["log_likelihood"] = likelihood
            found["aic"], found["bic"] = (k * free - 2 * likelihood for k in (2, math.log(rows)))
    return result | {name: value for name, value in found.items() if math.isfinite(value)}


@stage(light=True)
def _measures(model: Model, stats: Statistics, size: SampleSize, estimate: Any) -> dict[str, Any]:
    equation, found = model.equation, {"fade": size.fade}
    regression = isinstance(model, Renewable) and not model.local
    if isinstance(equation, Family) and equation.dispersed:
        found["dispersion"] = model.dispersion(stats, size, estimate)
    elif isinstance(equation, Family) and equation.discrete and not equation.nuisance:
        found["dispersion"] = equation.stated_dispersion(jnp.zeros(1))
    if not (isinstance(model, Renewable) and regression):
        return found
    value = model.solution(estimate).value
    found["edf"] = model.edf(estimate) - model.nuisance
    if not (family := with_deviance(equation)):
        return found
    sums, zero = stats.sums.move(value - stats.centre), at_zero(family, value[: family.dimension])
    (at_nothing, saturated), totals = sums.baselines[:, 0], sums.totals
    null = at_nothing - family.null_gain(totals[SUMMANDS], zero)
    lost = jnp.abs(null) < _ROUNDINGS * jnp.finfo(null.dtype).eps * jnp.abs(at_nothing)
    null = jnp.where(lost | ((totals[OFFSETS] > 0) & (not family.null_has_offsets)), jnp.inf, null)
    if model.nuisance:
        found["dispersion"] = family.stated_dispersion(zero)
    excess = 2 * saturated if model.nuisance else 0
    deviance = sums.residual_squares[0].clip(0) if family.linear else sums.loss + excess
    return found | {
        "deviance": deviance,
        "null_deviance": null + excess,
        "saturated": saturated,
        "covered": ratio(totals[WEIGHT], size.weight),
    }
