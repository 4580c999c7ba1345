"""A start for Newton's method on a formula's long first batch, which it finds on the host.

1. Fit a weighted subsample, as the whole batch will be solved.
2. Take Newton steps with the score of all the rows, and the information of the subsample.

A pass for the score costs about a quarter of one for the matrices. The refit then begins so near
the root that it usually sums the information, the meat and the deviance once. The root does not
depend on the start; only the number of passes does.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array

from ..backend.arrays import xp
from ..backend.newton import remaining_error
from ..backend.packing import pack
from ..backend.trees import replace
from ..engine import rounds
from ..engine.chunks import map_chunks, sum_in_chunks
from ..engine.design import sum_vectors
from ..engine.layout import Phase, Remainder, Statistics
from ..engine.pool import HostPool, Pool
from ..engine.renewal import Renewal
from ..engine.rounds import NEAR, is_sensitive
from ..engine.sums import SampleSize
from ..equations.base import row_terms
from ..rows.rows import Rows
from .basis import Basis

_LEAST_ROWS, _SUBSAMPLE = 100_000, 15_500
"""A batch of at least the first number of rows begins with about the second."""

_SEED = 7_340_291_856
"""No user is likely to simulate with this seed. Data that were drawn with the same random numbers
as the subsample would decide which rows it takes."""

_ROUGHLY = 1.0
"""The subsample's own root is several standard errors off, so it is found only within this many."""

_MOST_STEPS = 6
"""Each step should cut the error about tenfold. If these are too few, the refit does the rest."""


def with_pilot_start(
    layout: Basis,
    parts: Sequence[Remainder],
    pool: Any,
    size: SampleSize,
    phase: Phase,
    leverage: Callable[[Rows], Array],
) -> tuple[Sequence[Remainder], Phase]:
    """Returns the parts and the phase with which to solve: from a centre near the root, and with
    penalties to suit. `leverage` gives about each row's."""
    if len(parts) > 1 or not (
        phase.fresh and layout.equation.linked and pool.filled >= _LEAST_ROWS
    ):
        return parts, phase
    part, no = parts[0], xp.asarray(False)
    pilot = _solve(layout, part, _subsample(layout, pool, leverage), size, phase._replace(first=no))
    if pilot and layout.chooses:
        # The subsample's penalties are too weak, since REML takes its noise for signal.
        past = pilot.with_sums(replace(pilot.sums, score=_score(layout, pilot, pool)))
        later = phase._replace(fresh=no, first=no)
        pilot = _solve(layout, part._replace(stats=past), None, size, later)
    if pilot is None or (centre := _approach_root(layout, pilot, pool, size)) is None:
        return parts, phase
    stats = replace(part.stats.with_tuning(penalty=pilot.tuning.penalty), centre=centre)
    # Unless the solve must be exact, it goes on from this start as it would from an earlier batch.
    exactly = phase.first & (phase.has_room | is_sensitive(layout))
    return [part._replace(stats=stats)], phase._replace(fresh=exactly, first=exactly)


def _solve(
    layout: Basis, part: Remainder, pool: Pool | None, size: SampleSize, phase: Phase
) -> Statistics | None:
    """Returns the statistics at the root, or None if there is none."""
    outcome = rounds.solve(layout, [part], pool, size, phase, _ROUGHLY)
    return outcome.stats if outcome.converged and np.isfinite(outcome.stats.centre).all() else None


def _subsample(layout: Basis, pool: HostPool, leverage: Callable[[Rows], Array]) -> Pool:
    """Returns some rows that are weighted to stand for the whole pool.

    A row's chance goes as weight × leverage × (|y − ȳ| + its mean), so that rare levels, the thin
    ends of a curve and rare events all get their share.
    """
    y = pool.rows().y
    spread = np.abs(y - (mean := y.mean())).mean() or 1

    def importance(rows: Rows) -> Array:
        return rows.weight * leverage(rows) * (np.abs(rows.y - mean) + spread)

    chance: Any = map_chunks(importance, pool, layout.chunk)
    chance *= _SUBSAMPLE / chance.sum()
    index = np.flatnonzero(np.random.default_rng(_SEED).random(len(chance)) < chance)
    fields = {k: a if a is None else a.T[..., index].T for k, a in pool.table.items()}
    chosen = HostPool.of(
        fields | {"copies": 1 / chance[index].clip(max=1)}, pool.position[index], pool.shapes
    )
    return replace(chosen, settled=np.int32(0))


def _approach_root(layout: Basis, pilot: Statistics, pool: Pool, size: SampleSize) -> Any:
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
        value, step, error = _newton_step(layout, replace(pilot, centre=centre), pool, size)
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


def _score(layout: Basis, stats: Statistics, pool: Pool) -> Array:
    """Returns the score of all the pool's rows at the centre."""

    def add_up(rows: Rows) -> Array:
        design, theta, _ = layout.evaluate(stats, rows)
        each = rows.weight[:, None] * row_terms(layout.equation, theta, rows, 1.0)[0]
        return sum_vectors(design, each, layout.nuisance)[0]

    return sum_in_chunks(add_up, pool, layout.chunk)


def _newton_step(layout: Basis, pilot: Statistics, pool: Pool, size: SampleSize) -> tuple[Any, ...]:
    """Returns the equation's value for all the pool's rows at the pilot's centre; Newton's step,
    from the pilot's information; and the error of that centre."""
    sums = replace(pilot.sums, score=_score(layout, pilot, pool))
    problem = Renewal(layout=layout, stats=pilot.without_rows(), size=size)
    balance = problem.balance(pilot.centre, pack(sums))
    return balance.value, problem.step(balance, None), remaining_error(pilot.centre, balance)
