"""How a `Basis` with a large term learns: its sums for each level, and Newton's method.

A sample of rows says little about a million levels, so no rows are kept. Least squares only adds
up. Any other equation solves the renewable rule for each batch.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..backend import host
from ..backend.arrays import compiled_as, on_host, xp
from ..backend.control import repeat_while
from ..backend.floats import by_precision, ratio
from ..backend.reductions import stack_few
from ..backend.trees import replace, select
from ..engine.checks import second_order
from ..engine.chunks import fold_chunks
from ..engine.effects import FAR, Effects
from ..engine.layout import Outcome, Phase, Remainder, Statistics, sum_rows
from ..engine.pool import Pool
from ..engine.renewal import Renewal
from ..engine.sums import SampleSize
from ..equations.base import Equation, row_terms
from ..equations.family import with_deviance
from ..rows.rows import Rows
from .elimination import choose_penalties, reciprocal
from .terms import Terms, WithLargeTerm

AddUp = Callable[[Callable[[Rows], Any]], Any]
"""Makes a pass over the rows, and returns the sum of a function of each batch."""

_CHUNK_NUMBERS, _LEAST_CHUNK = 2**15, 1024
"""Rows are added to their levels with their zeros, this many numbers or rows at a time."""

_PRIOR = 0.5
"""The information that draws a fixed effect's centre toward 0 after the first batch. A level's
first few rows are best linearised nearer to the other levels than their own fit is."""

_SLACK = {"single": 1e-4, "double": 1e-8}
"""Every level is held by this share of its information, which tells it from the intercept."""

_NEAR, _EXACT = 1e-2, {"single": 1e-3, "double": 1e-6}
"""A search ends with a step that would leave this error, in standard errors, if it were linear."""

_MAX_PASSES, _GROWTH = 60, 4
"""A step's limit is multiplied by the second number after a success, and the step divided by it
after a failure."""


def can_absorb(equation: Equation) -> bool:
    """Tells whether a model with this equation can have a large term."""
    return equation.dimension == 1 and with_deviance(equation) is not None


def add_to_levels(
    layout: WithLargeTerm, stats: Statistics, source: Pool | Rows, *, in_place: bool = False
) -> Effects:
    """Returns the effects with the rows added to the sums of their levels, at the centre.
    `in_place` lets NumPy overwrite those that are not read-only."""
    effects, large = stats.effects, layout.large
    equation: Any = layout.equation
    assert effects is not None

    def add(effects: Effects, rows: Rows) -> Effects:
        design, theta, _ = layout.evaluate(stats, rows)
        score, slope = (a.ravel() for a in row_terms(equation, theta, rows, 1.0))
        sums, weight, each = effects.sums, rows.weight, rows.share * rows.multiplicity
        gains = {"score": weight * score, "rows": each, "rows_squared": each * rows.share}
        if bounded := sums.off_bounds is not None:
            low, high = equation.support
            inside = stack_few([rows.y > low, rows.y < high], 1)
            counted = large.rows_that_count(effects.centre, rows)
        borders = {"information": weight * slope}
        if sums.scores is not None:
            borders["scores"] = gains["score"]
        if sums.meat is not None:
            borders["meat"] = weight * rows.own_weight * score**2
        for k, (term, own) in enumerate(large.parts):
            codes = term.codes(rows) + np.int32(own.start)
            if bounded:
                gains["off_bounds"] = (weight * counted[k])[:, None] * inside
            sums = replace(
                sums,
                **{k: _add_at(getattr(sums, k), codes, v) for k, v in gains.items()},
                **{k: design.add_by_group(getattr(sums, k), v, codes) for k, v in borders.items()},
            )
        return replace(effects, sums=sums).with_pairs_of(large, rows, borders["information"])

    chunk = max(_CHUNK_NUMBERS // layout.columns.count, _LEAST_CHUNK)
    start = jax.tree.map(
        lambda a: a if in_place and a.flags.writeable else xp.asarray(a).copy(), effects.sums
    )
    return fold_chunks(add, replace(effects, sums=start), source, chunk)


@compiled_as(lambda table, codes, rows: table.at[codes].add(rows, mode="promise_in_bounds"))
def _add_at(table: Any, codes: Any, rows: Any) -> Any:
    """Adds each row to the table's row at its code. NumPy does so in place."""
    return host.add_rows(table, codes, rows)


def _move(layout: WithLargeTerm, stats: Statistics, centre: Array, effects: Array) -> Any:
    """Returns the statistics about these coefficients and effects."""
    assert stats.effects is not None
    return stats.move_to(centre).move_effects(effects - stats.effects.centre, layout.level_groups)


def _with_rows(
    layout: WithLargeTerm, stats: Statistics, pool: Pool, size: SampleSize, *, stored: bool
) -> Any:
    """Returns the statistics with the pool's rows added at their centre."""
    more = sum_rows(layout, stats, pool, size, stored).unpack()
    return replace(stats.add(more), effects=add_to_levels(layout, stats, pool))


def solve(
    layout: WithLargeTerm, parts: Sequence[Remainder], pool: Pool, size: SampleSize, phase: Phase
) -> Outcome:
    """Implements `Layout.solve`."""
    each: list[Any] = [part.stats for part in parts]
    past, found = reduce(lambda a, b: _join(layout, a, b), each), xp.asarray(True)
    if not layout.equation.linear:
        search = _search_with_pool(*xp.stop_gradient((layout, past, pool, size, phase)))
        found, past = search.done, _move(layout, past, *search.point)
        # Rows that came while their level's effect was infinite have left nothing in the sums.
        revived = xp.abs(search.point[1]) < FAR
        lost = sum((xp.abs(s.effects.centre) == FAR) * revived @ s.effects.sums.rows for s in each)
        travel = past.effects.travel + lost * size.mean_weight
        effects = replace(past.effects, centre=search.point[1], travel=travel, penalty=search.ridge)
        past = replace(past, tuning=search.tuning, effects=effects)
    stats = _with_rows(layout, past, pool, size, stored=True)
    stats = stats.with_tuning(sensitivity=xp.zeros_like(stats.tuning.sensitivity))
    return Outcome(stats, found, [xp.ones(())] * len(parts))


def _join(layout: WithLargeTerm, a: Any, b: Any) -> Any:
    """Returns the statistics of the rows of both. A level takes the centre that knows more."""
    theirs = b.effects.sums.diagonal > a.effects.sums.diagonal
    theirs = theirs | (a.effects.sums.rows == 0) & (b.effects.sums.rows > 0)
    centre = xp.where(theirs, b.effects.centre, a.effects.centre)
    a, b = (_move(layout, part, a.centre, centre) for part in (a, b))
    return replace(a.add(b.sums), effects=replace(a.effects.join(b.effects), centre=centre))


class _Search(NamedTuple):
    """The state of Newton's method. A point or a step is a pair, for β and for the effects."""

    point: Any
    step: Any
    """The step that led to the point."""
    expected: Array
    """The equation along that step, before it was taken."""
    radius: Array
    tuning: Any
    ridge: Array
    done: Array
    passes: Array


def _search_with_pool(
    layout: WithLargeTerm, past: Any, pool: Pool, size: SampleSize, phase: Phase
) -> _Search:
    with_rows = partial(_with_rows, layout, pool=pool, size=size, stored=False)
    levels = _prepare_levels(layout, past, pool, size, phase)
    return _search(layout, past, with_rows, size, *levels, fresh=phase.fresh, held=phase.held)


def root_of_all_rows(layout: WithLargeTerm, stats: Any, size: SampleSize, add_up: AddUp) -> Any:
    """Returns the coefficients and the effects that the rows of `stats` would give as one batch. It
    starts from a constant θ, and reads the rows at each step."""
    start = layout.coordinates(stats).start, np.zeros_like(stats.effects.centre)
    past = stats.without_rows().centred_at(*start)
    with_rows: Any = partial(with_all_rows, layout, size=size, add_up=add_up)
    infinite = with_rows(past).effects.infinite
    levels = FAR * infinite, infinite != 0, 0
    return _search(layout, past, with_rows, size, *levels, fresh=np.True_, held=np.False_).point


def with_all_rows(layout: Terms, stats: Any, size: SampleSize, add_up: AddUp) -> Statistics:
    """Returns statistics of no rows with all the rows added at their centre."""
    sums, levels = add_up(partial(_all_sums, layout, stats, size))
    return replace(stats.add(sums), effects=levels and levels.effects.settled())


class _Levels:
    """Effects as one leaf of a tree, so that those of several batches can be added."""

    def __init__(self, effects: Effects) -> None:
        self.effects = effects

    def __add__(self, other: "_Levels") -> "_Levels":
        with on_host():  # Dask adds them outside any verb.
            return _Levels(self.effects.join(other.effects))


def _all_sums(layout: Terms, stats: Statistics, size: SampleSize, rows: Rows) -> tuple[Any, Any]:
    effects = layout.add_to_levels(stats, rows)
    return sum_rows(layout, stats, rows, size, True).unpack(), effects and _Levels(effects)


def _search(
    layout: WithLargeTerm,
    past: Any,
    with_rows: Callable[[Any], Any],
    size: SampleSize,
    start: Array,
    frozen: Array,
    prior: Any,
    *,
    fresh: Any,
    held: Any,
) -> _Search:
    """Solves the past rows' linearised equation together with that of the rows which `with_rows`
    adds, by Newton's method. The effects begin at `start`, the `frozen` ones stay there, and
    `prior` draws the others toward 0. `fresh` and `held` are as in `Phase`.

    As in `newton.py`, a step that overshoots is kept only if the way back is short.
    """
    first = Renewal(layout=layout, stats=past, size=size)
    tolerance = xp.where(fresh, by_precision(**_EXACT), _NEAR)
    if layout.chooses or layout.large.random:
        tolerance = xp.maximum(tolerance, _EXACT["single"])

    def equations(stats: Any, tuning: Any, ridge: Array) -> Any:
        """Returns the restrained equations and slopes of β and of the effects, and what is free."""
        sums, levels = stats.sums, stats.effects.sums
        problem = replace(first, stats=replace(stats, tuning=tuning))
        value, slope, free = problem.restrain(stats.centre, sums.score, sums.information, sums)
        hold = ridge * size.mean_weight + prior + by_precision(**_SLACK) * levels.diagonal
        own = xp.where(frozen, 0, levels.score - hold * stats.effects.centre)
        return (value, own), (slope, levels.diagonal + hold), free

    def go_on(last: _Search, stats: Any) -> _Search:
        """Chooses the penalties at a point that was accepted, and takes the next step."""
        effects, border = replace(stats.effects, penalty=last.ridge), stats.effects.sums.information
        stats = replace(stats, tuning=last.tuning, effects=effects)
        chosen = choose_penalties(layout, stats, size, roughly=True)
        tuning, ridge = last.tuning, chosen.ridge / size.mean_weight
        if layout.chooses:
            tuning = replace(tuning, penalty=chosen.strengths[:, None] / size.mean_weight)
        values, (slope, pivots), free = equations(stats, tuning, ridge)
        # This damping holds each effect's step to the radius, and vanishes with its equation.
        inverse = xp.where(frozen, 0, reciprocal(pivots + xp.abs(values[1]) / first.radius))
        levels = effects.solve(inverse, values[1], roughly=True)
        slope = slope - xp.where(free[:, None] & free[None], levels.taken, 0)
        step = first.divide(slope, xp.where(free, values[0] - levels.step @ border, 0))
        whole = step, levels.step - levels.means @ step
        share = xp.minimum(ratio(last.radius, first.length(step), 1.0), 1)
        taken = jax.tree.map(lambda a: share * a, whole)
        noise = (stats.sums.residual_squares[0] + size.mean_weight) * size.mean_weight
        return last._replace(
            point=jax.tree.map(xp.add, last.point, taken),
            step=taken,
            expected=_inner(taken, values),
            radius=_GROWTH * last.radius,
            tuning=tuning,
            ridge=ridge,
            done=second_order(_inner(whole, values), noise, first.radius / 2) <= tolerance,
        )

    def go_back(last: _Search) -> _Search:
        """Tries a shorter step in place of the last."""
        shorter = jax.tree.map(lambda a: a / _GROWTH, last.step)
        return last._replace(
            point=jax.tree.map(lambda a, old, new: a - old + new, last.point, last.step, shorter),
            step=shorter,
            expected=last.expected / _GROWTH,
            radius=xp.maximum(first.length(shorter[0]), first.radius / _GROWTH**2),
        )

    def advance(last: _Search) -> _Search:
        """Passes over the rows at the latest point, and accepts or refuses it."""
        stats = past.move_to(last.point[0]).move_effects(last.point[1] - past.effects.centre)
        stats = with_rows(stats)
        border, (step, own_step) = stats.effects.sums.information, last.step
        values, (slope, pivots), _ = equations(stats, last.tuning, last.ridge)
        pull = pivots * own_step + stats.effects.between_levels(own_step)
        bend = step @ slope @ step + own_step @ (2 * border @ step + pull)
        overshoot, ahead = -_inner(last.step, values), go_on(last, stats)
        safe = overshoot <= xp.minimum(bend / 2, last.expected)
        accept = safe & xp.isfinite(bend + ahead.expected)
        return select(accept, ahead, go_back(last))._replace(passes=last.passes + 1)

    point, penalties = (past.centre, start), (past.tuning, past.effects.penalty)
    still = jax.tree.map(xp.zeros_like, point), xp.zeros(())
    search = _Search(point, *still, first.radius, *penalties, held, xp.int32(0))
    return repeat_while(lambda last: ~last.done & (last.passes < _MAX_PASSES), advance, search)


def _inner(a: Any, b: Any) -> Array:
    return a[0] @ b[0] + a[1] @ b[1]


def _prepare_levels(
    layout: WithLargeTerm, past: Any, pool: Pool, size: SampleSize, phase: Phase
) -> tuple[Array, Array, Any]:
    """Returns where the effects start, which of them stay there, and the prior of each.

    With all the rows at hand, a fixed effect has no prior, and an infinite one is set aside.
    """
    centre, before = past.effects.centre, past.effects.sums
    if layout.large.random:
        return centre, xp.zeros(len(centre), bool), 0
    after = add_to_levels(layout, past, pool)
    touched, infinite = after.sums.rows > before.rows, after.infinite
    aside = (infinite != 0) & (phase.fresh | ((xp.abs(centre) == FAR) & ~touched))
    start = xp.where(aside, FAR * infinite, xp.where(xp.abs(centre) == FAR, 0, centre))
    prior = _PRIOR * size.mean_weight * (touched & ~phase.fresh)
    return xp.where(phase.held, centre, start), aside, prior


def recentre(layout: WithLargeTerm, stats: Any, size: SampleSize, estimate: Any) -> Statistics:
    """Implements `Layout.recentre`. Long steps are cut short, and infinite effects set aside."""
    effects, found = stats.effects, estimate.large
    step, own = estimate.solution.value - stats.centre, found.value - effects.centre
    if not layout.equation.linear:
        problem = Renewal(layout=layout, stats=stats, size=size)
        # The mean θ of each level's rows is what must not move far.
        means = effects.sums.information * reciprocal(effects.sums.diagonal)[:, None]
        means = means if layout.large.random else found.means
        mean = (own + means @ step).clip(-problem.radius, problem.radius)
        short = step / xp.maximum(problem.length(step) / problem.radius, 1)
        # Crossed effects may take long steps that cancel, which to cut short would undo.
        near = xp.abs(effects.sums.score) <= problem.radius * effects.sums.diagonal
        whole = (near | ~effects.finite).all() & (len(layout.large.parts) > 1)
        step, own = select(whole, (step, own), (short, mean - means @ short))
    centre = xp.where(effects.infinite == 0, effects.centre + own, FAR * effects.infinite)
    moved = replace(stats, centre=stats.centre + step, effects=replace(effects, centre=centre))
    moved = select(xp.isfinite(step.sum() + centre.sum()), moved, stats)
    return replace(moved, effects=replace(moved.effects, reread=xp.asarray(True)))
