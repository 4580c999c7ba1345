"""Calibration: the kept rows' weights are adjusted so that their information matches the stream's.

Kept row i has the information Jᵢ and stands for cᵢ rows. The remainder's information,
E = J − Σ cᵢJᵢ, is the sample's error in a sum that is known. What the sample must estimate is how
the sums change as the centre moves, and that is closely related to Jᵢ. So weights that make E
smaller also make that estimate better. This is the regression estimator of survey sampling.
"""

from jax import Array

from ..backend.arrays import xp
from ..backend.control import rarely, repeat
from ..backend.floats import ratio
from ..backend.linalg import diagonal
from ..backend.programs import program
from ..backend.reductions import every, largest, total, totals
from ..rows.rows import Rows
from .chunks import map_chunks
from .layout import Layout, Remainder
from .pool import Pool
from .remainder import take_out
from .sums import SampleSize

_ROWS_FOR_AN_ENTRY = 4
"""With fewer kept rows than this for each entry of J, the weights would be overfitted."""

_CHUNK = 256
"""The rows whose terms are found at a time. A gradient stores the work arrays of all of them."""


def is_calibrated(layout: Layout, part: Remainder) -> bool:
    """Tells whether this model's weights are calibrated. They are not if J has too many entries;
    if the equation is linear, so that its score needs no correction; or if it has a scale, since
    its J then says little about rows far from the fit."""
    equation, entries = layout.equation, part.stats.sums.information.size
    return _ROWS_FOR_AN_ENTRY * entries <= layout.keep and not (equation.linear or equation.scaled)


@program
def calibrate_and_take_out(
    layout: Layout, part: Remainder, kept: Pool, since: Array, size: SampleSize
) -> tuple[Remainder, Pool]:
    """Calibrates the weights of the kept rows, from the index `since` on. Returns what `take_out`
    gives with the new weights, and the pool that has them."""

    # The rows come out twice, first to show E. As a loop, the two passes are compiled once.
    def step(_: Array, last: tuple[Remainder, Pool]) -> tuple[Remainder, Pool]:
        rest, pool = last
        shows_error = every(rest.noisy.ravel())
        pool = rarely(shows_error, lambda: _reweight(layout, rest, pool, since, size), pool)
        return take_out(layout, part, pool, since, size), pool

    return repeat(step, (part, kept), 2)


def _reweight(layout: Layout, rest: Remainder, kept: Pool, since: Array, size: SampleSize) -> Pool:
    """Returns the pool with weights that remove the error of one weighted sum of J's entries.

    That sum is ⟨Λ, J⟩, where Λ_jk = E_jk/(J_jj·J_kk), so the entries with the largest errors count
    most. Let sᵢ be cᵢ·⟨Λ, Jᵢ⟩ minus its mean, which comes off because the sample's size is fixed.
    The new weights are cᵢ + (cᵢ − 1)·λsᵢ, with λ = ⟨Λ, E⟩/Σ(1 − 1/cᵢ)sᵢ². So a row that stands only
    for itself keeps its weight.

    An E that asks for a large change is not sampling noise, but is left from a distant centre. So
    λ is divided by 1 + max(λsᵢ)², which also keeps every weight at 1 or more.
    """
    layout, rest, fixed, size = xp.stop_gradient((layout, rest, kept, size))
    error, scale = rest.stats.sums.information, xp.abs(diagonal(rest.whole.total.information))
    direction = ratio(ratio(error, scale[..., None]), scale[..., None, :])

    def contributions(rows: Rows) -> Array:
        return rows.only(rows.weight * layout.information_along(rest.stats, rows, size, direction))

    index, copies = xp.arange(len(kept), dtype=xp.int32), fixed.column("copies")
    free = xp.where((since <= index) & (index < kept.filled) & (copies > 1), 1 - 1 / copies, 0)
    terms = map_chunks(contributions, fixed, _CHUNK, at_once=0)
    terms = xp.where(free > 0, terms - ratio(*totals(free * terms, free)), 0)
    change = terms * ratio(total((direction * error).ravel()), total(free * terms**2))
    change = xp.nan_to_num(change / (1 + largest(xp.abs(change)) ** 2))
    return kept.with_column("copies", kept.column("copies") * (1 + free * change))
