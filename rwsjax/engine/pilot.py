"""A start for Newton's method on a formula's long first batch, from a fit to a subsample of it.

It runs on the host, with the program that will solve the whole batch, and so compiles nothing. The
root does not depend on the start; only the number of passes does.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..data.transfer import aligned_zeros
from ..estimation.rounds import is_sensitive
from ..estimation.sample import spread_over
from ..numerics.floats import negligible
from .refit import Refit, solve_alone

_LEAST_ROWS, _SHARE = 100_000, 0.05
"""A batch of at least this many rows begins with this share of them."""

_LEAST_OF_A_LEVEL = 20
"""A level with fewer rows in the subsample needs as many passes as ever. The subsample is then
worth its cost only for choosing penalties."""

_PRIOR_ROWS = 4
"""A coefficient with no penalty is drawn toward the constant fit as if by this many rows. A rare
level may have no event in the subsample, and would then start further off than the constant is."""


def with_pilot_start(layout: Any, work: Refit) -> Refit:
    """Returns the refit with the centre and the penalties of a subsample, if that saves passes."""
    pool: Any = work.pool
    equation, phase, (part,) = layout.equation, work.phase, work.parts
    if layout.large or not (phase.fresh and equation.linked and int(pool.filled) >= _LEAST_ROWS):
        return work
    count, stats = int(_SHARE * int(pool.filled)), part.remainder.stats
    presence = np.asarray(stats.sums.presence)
    if (
        not layout.chooses
        and count * presence[presence > 0].min() < _LEAST_OF_A_LEVEL * presence[0]
    ):
        return work
    table = aligned_zeros(pool.table.shape, pool.table.dtype)
    table[:count] = np.asarray(pool.table)[spread_over(int(pool.filled), count)]
    share = np.asarray(_SHARE, table.dtype)

    def scaled(running: Any) -> Any:
        return jax.tree.map(lambda a: np.asarray(a) * share, running)

    size = replace(work.fit.size, running=scaled(work.fit.size.running))
    small = work._replace(
        pool=replace(pool, table=table, filled=np.int32(count)),
        fit=replace(work.fit, size=size),
        phase=phase._replace(first=phase.first & False),
    )
    rest = part.remainder._replace(stats=replace(stats, running=scaled(stats.running)))
    found = solve_alone(layout, small._replace(parts=[part._replace(remainder=rest)])).unpack()
    if found.failed or not found.size.rows:
        return work
    sums = found.stats.sums
    own = np.abs(np.diag(sums.information)).reshape(-1, equation.dimension)
    prior = _PRIOR_ROWS * np.abs(sums.curvature) / found.size.rows
    penalised = np.any(layout.columns.penalties.members, 0)[:, None]
    trust = np.where(penalised, 1, own / np.maximum(own + prior, negligible())).ravel()
    centre = stats.centre + trust * (found.stats.centre - stats.centre)
    stats = replace(stats.with_tuning(penalty=found.stats.tuning.penalty), centre=centre)
    part = part._replace(remainder=part.remainder._replace(stats=stats))
    # Unless the solve must be exact, a rough search for the penalties will do near the root.
    phase = phase._replace(first=phase.first & (phase.roomy | is_sensitive(layout)))
    return work._replace(parts=[part], phase=phase)
