"""A start for Newton's method on a formula's long first batch, which it finds on the host.

1. Fit a weighted subsample, with the program that will solve the whole batch.
2. Take Newton steps with the score of all the rows, and the information of the subsample.

A pass for the score costs about a quarter of one for the matrices. The refit then begins so near
the root that it usually sums the information, the meat and the deviance once. The root does not
depend on the start; only the number of passes does.
"""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from ..backend.newton import remaining_error
from ..backend.packing import pack
from ..backend.programs import program
from ..engine.design import sum_vectors
from ..engine.layout import Statistics
from ..engine.refit import Refit, solve_alone
from ..engine.renewal import Renewal
from ..engine.rounds import NEAR, is_sensitive
from ..engine.sample import Pool, sum_in_chunks
from ..engine.sums import SampleSize
from ..equations.base import row_terms
from ..rows.rows import Rows
from ..rows.tables import split_columns

_LEAST_ROWS, _SUBSAMPLE = 100_000, 15_500
"""A batch of at least the first number of rows begins with about the second, which fit in whole
chunks."""

_SEED = 7_340_291_856
"""No user is likely to simulate with this seed. Data that were drawn with the same random numbers
as the subsample would decide which rows it takes."""

_MOST_STEPS = 6
"""Each step should cut the error about tenfold. If these are too few, the refit does the rest."""


def with_pilot_start(layout: Any, work: Refit) -> Refit:
    """Returns the refit with a centre near its root, and with penalties to suit."""
    pool: Any = work.pool
    phase, (part,) = work.phase, work.parts
    if layout.large or not (phase.fresh and layout.equation.linked and pool.filled >= _LEAST_ROWS):
        return work
    pilot = _fit_subsample(layout, work)
    pilot = _retune(layout, work, pilot) if pilot and layout.chooses else pilot
    if pilot is None or (centre := _approach_root(layout, pilot, pool, work.fit.size)) is None:
        return work
    stats = replace(part.remainder.stats.with_tuning(penalty=pilot.tuning.penalty), centre=centre)
    # Unless the solve must be exact, it goes on from this start as it would from an earlier batch.
    return _starting_from(work, stats, phase.first & (phase.has_room | is_sensitive(layout)))


def _starting_from(work: Refit, stats: Statistics, exactly: Any) -> Refit:
    """Returns the refit with these statistics for the rows before its pool."""
    (part,), phase = work.parts, work.phase._replace(fresh=exactly, first=exactly)
    part = part._replace(remainder=part.remainder._replace(stats=stats))
    return work._replace(parts=[part], phase=phase)


def _solve_head(layout: Any, work: Refit, rows: int) -> Statistics | None:
    """Returns the statistics at the root for the pool's first `rows`, or None if it has none."""
    work = work._replace(pool=replace(work.pool, filled=np.int32(rows)))  # type: ignore[type-var]
    found = jax.block_until_ready(solve_alone(layout, work)).unpack()
    # Sums that overflow are dropped, and the size is then the earlier one.
    return None if found.failed or found.size.rows != work.fit.size.rows else found.stats


def _fit_subsample(layout: Any, work: Refit) -> Statistics | None:
    """Returns the statistics of some rows that are weighted to stand for the whole pool."""
    pool: Any = work.pool
    importance = _importance(layout, split_columns(pool.table[:, : pool.filled], pool.shapes))
    chance = (importance * (_SUBSAMPLE / importance.sum())).clip(max=1)
    index = np.flatnonzero(np.random.default_rng(_SEED).random(len(chance)) < chance)
    # They borrow the head of the pool's table, since memory for a second one is slow to get.
    head = pool.table[:, : len(index)]
    own, head[:] = head.copy(), pool.table.take(index, 1)
    split_columns(head, pool.shapes)["copies"] /= chance[index]
    roughly = work.phase._replace(first=np.False_)  # type: ignore[arg-type]
    found = _solve_head(layout, work._replace(phase=roughly), len(index))
    head[:] = own
    return found


def _retune(layout: Any, work: Refit, pilot: Statistics) -> Statistics | None:
    """Returns the pilot solved again with the score of all the rows, for the sake of its penalties.
    Those of the subsample are too weak, since REML takes its noise for signal."""
    score = np.asarray(_newton_step(layout, pilot, work.pool, work.fit.size)[0])
    past = pilot.with_sums(replace(pilot.sums, score=score))
    return _solve_head(layout, _starting_from(work, past, np.False_), 0)


def _importance(layout: Any, fields: dict[str, np.ndarray]) -> np.ndarray:
    """Returns weight × leverage × (|y − ȳ| + its mean) for each row, so that rare levels, the thin
    ends of a curve and rare events all get their share of the subsample. The leverage adds up one
    over the number of rows in each of the row's levels and pieces."""
    y, columns = fields["y"], layout.columns
    leverage = np.full(len(y), 1 / len(y))
    start, spacing, used, _ = map(np.asarray, columns.lattices)
    for a in np.flatnonzero(np.asarray(columns.kinds)[1:].any(0)):
        cell = ((fields["x"][:, a] - start[a]) / spacing[a]).clip(0, used[a]).astype(np.intp)
        leverage += (1 / np.bincount(cell).clip(1))[cell]
    residual = np.abs(y - y.mean())
    return fields["weight"] * fields["frequency"] * leverage * (residual + (residual.mean() or 1))


def _approach_root(layout: Any, pilot: Statistics, pool: Pool, size: SampleSize) -> Any:
    """Returns a centre that should be within `NEAR` of the root, or else the best that it found.

    It returns None unless it comes within one standard error. A subsample that is separated, or
    that lacks part of a curve, can lead so far off that Newton's method never comes back.

    The information is only an estimate, so the steps are mixed, as in Anderson acceleration: the
    next centre is the mean of their ends, with the weights that make their own mean shortest.
    """
    trials: list[tuple[np.ndarray, ...]] = []
    centre: Any = np.asarray(pilot.centre)
    best, least = None, math.inf
    for _ in range(_MOST_STEPS):
        found = _newton_step(layout, replace(pilot, centre=centre), pool, size)
        _, value, step, error = map(np.asarray, found)
        if error < NEAR:
            return centre
        if not (error < least and 0 < value @ step < math.inf):
            break
        best = centre if error < 1 else None
        trials.append((value, step, centre + step))
        values, steps, ends = np.stack(trials, 1)
        weights = np.linalg.lstsq(steps @ values.T, np.ones(len(ends)))[0]
        centre = weights @ ends / weights.sum()
        if best is not None and len(trials) > 1 and error * (error / least) < NEAR:
            return centre  # This step should gain as much as the last, so it is not checked.
        least = float(error)
    return best


@program
def _newton_step(layout: Any, pilot: Statistics, pool: Any, size: SampleSize) -> tuple[Array, ...]:
    """Returns the score of all the pool's rows at the pilot's centre; the equation's value, which
    adds the penalty; Newton's step, from the pilot's information; and the error of that centre."""

    def score(rows: Rows) -> Array:
        design, theta, _ = layout.evaluate(pilot, rows)
        each = rows.weight[:, None] * row_terms(layout.equation, theta, rows, 1.0)[0]
        return sum_vectors(design, each, layout.nuisance)[0]

    sums = replace(pilot.sums, score=sum_in_chunks(score, pool, layout.chunk))
    problem = Renewal(layout=layout, stats=pilot.without_rows(), size=size)
    balance = problem.balance(pilot.centre, pack(sums))
    step, error = problem.step(balance, None), remaining_error(pilot.centre, balance)
    return sums.score, balance.value, step, error
