"""Intervals and p-values that hold however often a stream is looked at.

The evidence against a value is a likelihood ratio, averaged over a normal prior for the truth that
is worth g rows. By Ville's inequality it ever passes 1/α with a chance of at most α. After n rows,
with r = g/(g + n) and a Wald statistic W on d and ν degrees of freedom, the evidence is

    r^(d/2) · ((1 + W/ν)/(1 + rW/ν))^((ν + d)/2),   which for ν = ∞ is r^(d/2) · exp((1 − r)W/2).

This is the test of Lindon and others, "Anytime-valid linear models". With a sandwich it holds as
far as the estimate is normal. As in `student.py`, `inverse_df` is 1/ν.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..backend.arrays import xp
from ..backend.programs import program
from ..backend.trees import is_traced
from ..engine.errors import FEW
from ..engine.layout import Statistics
from ..engine.sums import SampleSize
from ..formulas.language.parsing import parse
from ..regression.basis import Basis
from ..regression.standard_errors import count_clusters
from ..rows.arguments import number
from ..rows.warning import warn
from .reading import Reading

_ROWS_FOR_A_PRIOR_ROW = 8
"""A 95% interval spans the fewest standard errors, 3.04, when n is this many times g."""

_UNFADED = 1 - 1e-6
"""If Σf²/Σf is under this, rows have been forgotten."""

_LEAST_INVERSE_DF = 1e-20
"""This stands in for 0, so that one formula serves for ν = ∞ too."""


class Anytime(NamedTuple):
    """The prior's `share`, r. At 1, the intervals are infinite and the p-values are 1."""

    share: Any

    @staticmethod
    def of(reading: Reading, anytime: Any, *, curves: bool) -> "Anytime | None":
        """Checks the argument `anytime`, and refuses or warns where the guarantee is not known to
        hold. `curves` says whether the answer depends directly on any smooth of the model."""
        if anytime is None:
            return None
        wanted = "the number of rows at which the intervals are to be narrowest"
        if isinstance(anytime, bool | np.bool_):
            raise TypeError(f"anytime must be {wanted}, such as 10_000; got {anytime}.")
        planned = number("anytime", anytime, f"at least 1: {wanted}", lambda rows: rows >= 1)
        layout, fit = reading.layout, reading.fit
        share, forgotten, clusters = _prior_share(layout, fit.stats, fit.size, planned)
        if layout.clock is not None or (not is_traced(forgotten) and forgotten):
            raise ValueError(
                "anytime does not hold after forget, or with a half-life: an estimate that forgets "
                "never settles, so in the end it leaves any interval. Use a state of all the rows."
            )
        if clusters is not None and not is_traced(clusters) and 0 < int(clusters) < FEW:
            warn(
                f"anytime needs {FEW} clusters, and there are only {int(clusters)}. Until then its "
                "intervals are infinite and its p-values are 1."
            )
        if doubtful := _not_shown_for(reading, curves):
            warn(f"anytime widens the intervals, but is not known to hold for {doubtful}.")
        return Anytime(share)

    def margin(self, miss: Array, stderr: Array, inverse_df: Array) -> Array:
        """Returns the distance from the estimate at which the evidence is 1/`miss`. For ν = ∞ that
        is √(log(1/(r·miss²))/(1 − r)) standard errors.

        It is infinite if no distance gives that much, or if the rows have not yet varied at all.
        """
        inverse_df = xp.maximum(xp.stop_gradient(inverse_df), _LEAST_INVERSE_DF)
        fall = -xp.expm1(xp.log(self.share * miss**2) * inverse_df / (1 + inverse_df))
        room = 1 - self.share - fall
        radius = xp.sqrt(fall / inverse_df / xp.where(room <= 0, 1, room))
        infinite = ((room <= 0) | (stderr == 0)) & ~xp.isnan(radius * stderr)
        return xp.where(infinite, xp.inf, radius * stderr)

    def p_value(self, statistic: Any, df: Any, inverse_df: Any, library: Any = np) -> Any:
        """Returns min(1, 1/evidence) for a Wald statistic, and 1 if that is infinite because the
        rows have not varied. `library` is NumPy or JAX's."""
        share, inverse_df = (
            library.asarray(self.share),
            library.maximum(inverse_df, _LEAST_INVERSE_DF),
        )
        scaled = inverse_df * library.where(library.isinf(statistic), 0, statistic)
        gain = (library.log1p(scaled) - library.log1p(share * scaled)) * (1 / inverse_df + df)
        return library.exp(-library.maximum(df * library.log(share) + gain, 0) / 2)


@program(light=True)
def _prior_share(
    layout: Any, stats: Statistics, size: SampleSize, planned: Array
) -> tuple[Array, Array, Array | None]:
    """Returns r, whether rows have been forgotten, and the number of clusters if there are any.

    r is 1 while rows or clusters are few. It is NaN where a concrete state would be refused.
    """
    clusters = count_clusters(stats.sums) if isinstance(layout, Basis) and layout.groups else None
    few = (size.rows if clusters is None else clusters) < FEW
    share = xp.where(few, 1, planned / (planned + _ROWS_FOR_A_PRIOR_ROW * size.rows))
    forgotten = size.fade < _UNFADED
    share = xp.where(forgotten | ~(planned >= 1), xp.nan, share)
    return xp.stop_gradient(share), forgotten, clusters


def _not_shown_for(reading: Reading, curves: bool) -> str:
    """Names what keeps the estimate from being a plain average of ever more rows, if anything."""
    layout, settings = reading.layout, dict(reading.model.settings)
    if settings.get("method") == "two-step" or settings.get("pull"):
        return "the two-step method or for a pull, whose errors are only a guide"
    smooth = not (isinstance(layout, Basis) and layout.is_plain)
    if encoder := reading.model.encoder:
        parsed = parse(encoder.text) if is_traced(encoder) else encoder.specification
        uses = {variable.use for variable in parsed.variables}
        smooth = "smooth" in uses
        if "random" in uses:
            return "random effects, whose errors follow the groups and not the rows. Try cluster="
        if "fixed" in uses:
            return "fixed effects, whose number may grow with the rows"
    return "a smooth curve, whose bias changes as rows come" if smooth and curves else ""
