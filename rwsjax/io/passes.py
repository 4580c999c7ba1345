"""The passes after the first, which take a fit to that of all its rows.

1. If the codebook is not what all the rows together would give, mend it and start again.
2. While the sums are too far from those at the estimate, rewind the state and learn the rows again.
   If fixed effects do not settle so, seek them from the start.
   With counts or 0/1 rows in groups, solve for Laplace's estimate instead.
3. Review the rows at the estimate, for what no sum holds.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np

from ..backend.packing import pack
from ..backend.trees import replace
from ..engine import counts
from ..engine.state import Fit, State, open_state
from ..formulas import large, placing
from ..formulas.growth import make_large
from ..formulas.model import with_codebook
from ..inference.alerts import NOTABLE
from ..inference.reading import reading_of
from ..regression import laplace, large_term, last_pass, separation, slopes_laplace, survival
from ..regression.absorbed import Crossed
from ..regression.hazard import Hazard
from ..regression.monotone import is_monotone
from ..regression.tabled import Tabled
from ..rows.arguments import one_of, whole
from ..rows.rows import Rows
from ..rows.warning import warn
from ..verbs import rewind
from .nearness import NEAR_ENOUGH, error_of, error_of_effects, wants_a_meat

_STALLED = 0.05
"""A pass that changes the error by under this share is the last."""

_LOST = 10 / NEAR_ENOUGH
"""Fixed effects with more than this error, or with one that grows, are sought from the start."""

_MOST_TILTS = 20
"""The most rounds, of two passes each, that correct crossed terms for their bias."""

_MOST_PASSES, _WITH_A_LARGE_TERM = 8, 14
"""Each one is a Newton step, so more are needed only where the root is at infinity, or to reach
the effects of levels with few rows."""


class Rereadable(Protocol):
    """Rows that can be read again. Both methods raise `Changed` if they cannot after all."""

    def learn(self, start: State) -> State:
        """Returns a rewound state with all the rows added."""

    def add_up(self, state: State, fn: Callable[[Rows], Any]) -> Any:
        """Returns the sum of `fn` over the batches, which are encoded and screened for a state."""


class Changed(Exception):
    """A source did not give the same rows again. The message is a sentence that says so."""


def check_passes(passes: int | str) -> int | None:
    """Returns the argument `passes` as a number, or None for "auto"."""
    if isinstance(passes, str):
        one_of("passes", passes, ["auto"])
        return None
    return whole("passes", passes, 1)


def rows_read(state: State) -> int:
    tally = counts.by_name(open_state(state)[1].counts)
    return int(sum(tally[name] for name in ("rows", "missing", "invalid", "outside")))


def complete(state: State, source: Rereadable, passes: int | None) -> State:
    """Returns the fit after its further passes: `passes` in all, or with None those that it needs.
    If a pass fails, it warns and returns the fit before that one."""
    model, fit = open_state(state)
    most = passes or (_MOST_PASSES if fit.stats.effects is None else _WITH_A_LARGE_TERM)
    automatic, last = passes is None, math.nan
    if not fit.size.rows > 0:
        return state
    try:
        if automatic and model.encoder:
            state = _with_codebook_of_all_rows(state, source)
            state = _with_infinite_effects_set_aside(state, source)
            state = _from_a_constant(state, source) if _effects_are_off(state, _LOST) else state
        if isinstance(_layout(state), Tabled):
            return _with_tables(state, source) if most > 1 else state
        tilted = automatic and _has_a_tilt(state, source)
        reviewed = bool(model.encoder) and (automatic or (most > 1 and _layout(state).needs_a_pass))
        best = state
        for _ in range(0 if tilted else most - 1 - (reviewed and not automatic)):
            if automatic:
                error = error_of(reading_of(state))
                if error <= 1 or math.isclose(error, last, rel_tol=_STALLED):
                    break
                if error > last and _effects_are_off(state, 1):
                    break
                last = error
            state = _learn_again(state, source, _rewind(state))
            if automatic and _follows_a_constraint(state):
                best = min(best, state, key=lambda own: reading_of(own).approximation)
        # Far from the free root, J may be indefinite, and Newton's steps then lead away.
        if automatic and _follows_a_constraint(state) and reading_of(state).approximation > NOTABLE:
            state = best
        if automatic and not tilted and _effects_are_off(state, 1):
            state = _from_a_constant(state, source)
        if tilted:
            state = _by_laplace(state, source)
        if automatic and isinstance(_layout(state), Crossed) and model.layout.equation.proportion:
            state = _without_bias(state, source)
        if reviewed:
            state = _review(state, source)
    except Changed as error:
        warn(f"{error} This is the fit before that pass. Pass passes=1 to read them only once.")
    return state


def _layout(state: State) -> Any:
    return state._model.layout


def _batches(state: State) -> int:
    return counts.by_name(open_state(state)[1].counts)["batches"]


def _follows_a_constraint(state: State) -> bool:
    return getattr(_layout(state), "follows_the_constraint", False)


def _rewind(state: State) -> State:
    """Returns the state rewound. A centre that is not monotone takes its whole step, which leads
    away from the extremes of the free fit."""
    layout, stats, _, estimate = reading_of(state).arguments
    if not _follows_a_constraint(state) or is_monotone(layout, stats.centre):
        return rewind(state)
    return _rewound_at(state, estimate.solution.value, estimate.large and estimate.large.value)


def _rewound_at(state: State, coefficients: Any, effects: Any) -> State:
    """Returns the state rewound, so that its next pass is summed at these values."""
    model, start = open_state(rewind(state))
    return model.close(pack(replace(start, stats=start.stats.centred_at(coefficients, effects))))


def _learn_again(state: State, source: Rereadable, start: State) -> State:
    again = source.learn(start)
    if (found := rows_read(again)) != rows_read(state):
        raise Changed(f"The data had {rows_read(state):,} rows, but {found:,} when read again.")
    return again


def _with_codebook_of_all_rows(state: State, source: Rereadable) -> State:
    """Returns the fit with the knots that its rows would have had as one batch, with the true
    cluster of each level of a large term, and with the first rows after any leap in time."""
    model, fit = open_state(state)
    if _batches(state) == 1:
        return state
    book = (structure := model.encoder.structure).book
    if placing.may_be_misplaced(model, fit):
        values = source.add_up(state, partial(placing.values_of, structure))
        book = placing.with_knots(structure.specification, book, lambda v: [values[v]])
    if large.has_groups_for_clusters(model):
        book = large.with_true_clusters(
            book, source.add_up(state, partial(large.sum_hashes, model.layout))
        )
    if (clock := book.clock) and clock.aside is not None and clock.aside <= clock.latest:
        book = replace(book, clock=clock._replace(aside=None), invalid="")
    if book == structure.book:
        return state
    model = with_codebook(model, book)
    return _learn_again(state, source, model.close(pack(Fit.none(model.layout))))


def _with_infinite_effects_set_aside(state: State, source: Rereadable) -> State:
    """Returns the fit with all its terms of fixed effects as large ones, if a small one has a level
    whose effect is infinite. Only a large term can set that aside."""
    model, fit = open_state(state)
    if not separation.may_have_infinite_levels(layout := model.layout, fit.stats):
        return state
    counts = source.add_up(state, partial(separation.count_off_bounds, layout))
    if not any(((own > 0).sum(0) == 1).any() for own in counts):
        return state
    fixed = sorted(term.variables[0] for term in model.encoder.structure.shape.fixed_terms)
    model, packed = make_large(model, pack(fit), tuple(fixed))
    return _from_a_constant(model.close(packed), source)


def _effects_are_off(state: State, error: float) -> bool:
    """Tells whether several batches have left fixed effects with more than this `error_of`."""
    layout = _layout(state)
    if not layout.large or layout.large.random or layout.equation.linear:
        return False
    return _batches(state) > 1 and not error_of_effects(reading_of(state)) <= error


def _from_a_constant(state: State, source: Rereadable) -> State:
    """Returns the fit that the rows would give as one batch. Sorted rows can leave fixed effects
    too far off for plain Newton steps."""
    layout, stats, size, _ = reading_of(state).arguments
    root = large_term.root_of_all_rows(layout, stats, size, partial(source.add_up, state))
    return _learn_again(state, source, _rewound_at(state, *root))


def _with_tables(state: State, source: Rereadable) -> State:
    """Returns the fit of all the rows, for Cox's model or for correlated slopes."""
    (model, fit), layout, add_up = open_state(state), _layout(state), partial(source.add_up, state)
    if not layout.equation.linear:
        solve: Any = survival.of_all_rows if isinstance(layout, Hazard) else slopes_laplace.solve
        stats, converged = solve(layout, fit.stats, fit.size, add_up)
        state = model.close(pack(replace(fit, stats=stats, failed=np.asarray(not converged))))
    return state if isinstance(layout, Hazard) else _review(state, source)


def _has_a_tilt(state: State, source: Rereadable) -> bool:
    reading = reading_of(state)
    add_up = partial(source.add_up, state)
    return bool(reading.model.encoder) and laplace.applies(reading.layout, reading.sums, add_up)


def _by_laplace(state: State, source: Rereadable) -> State:
    reading = reading_of(state)
    stats, converged = laplace.solve(*reading.arguments, partial(source.add_up, state))
    fit = replace(
        reading.fit, stats=stats, unchecked=np.zeros(()), failed=np.asarray(not converged)
    )
    return reading.model.close(pack(fit))


def _without_bias(state: State, source: Rereadable) -> State:
    """Returns a logistic fit with crossed terms, corrected for the leading term of its bias."""
    if not laplace.has_a_likelihood(
        _layout(state), reading_of(state).sums, partial(source.add_up, state)
    ):
        return state
    for _ in range(_MOST_TILTS):
        layout, stats, _, estimate = (reading := reading_of(state)).arguments
        fit, large = estimate.solution, estimate.large
        at_fit = stats.centred_at(fit.value, large.value)
        tilt = source.add_up(state, partial(laplace.tilt_of_crossed_terms, layout, at_fit, large))
        change = tilt - stats.sums.tilt
        far = change @ fit.inverse.matrix @ change > NEAR_ENOUGH**2 * reading.fit.size.mean_weight
        if not (far or reading.approximation > NEAR_ENOUGH):
            break
        state = _with_tilt(_learn_again(state, source, rewind(_with_tilt(state, tilt))), tilt)
    return state


def _with_tilt(state: State, tilt: Any) -> State:
    model, fit = open_state(state)
    return model.close(
        pack(replace(fit, stats=fit.stats.with_sums(replace(fit.stats.sums, tilt=tilt))))
    )


def _review(state: State, source: Rereadable) -> State:
    """Returns a formula's state with what it needs of a last pass."""
    model, fit = open_state(state)
    layout, stats = _layout(state), fit.stats
    dispersed = getattr(layout.equation, "dispersed", False) and not layout.equation.linear
    if not (dispersed or wants_a_meat(model) or layout.instruments):
        return state
    estimate = reading_of(state).estimate
    jobs: dict[str, Any] = {}
    if dispersed:
        at_fit = stats.centred_at(estimate.solution.value, estimate.large and estimate.large.value)
        jobs["pearson"] = partial(last_pass.pearson, layout, at_fit)
    if wants_a_meat(model):
        read = reading_of(state).fit.stats
        read = layout.effects_at(read, estimate.solution.value) if read.tables else read
        jobs["meat"] = (sandwich := last_pass.Sandwich(layout, read, fit.size, estimate)).add_up
    found = source.add_up(state, partial(_do_each, jobs)) if jobs else {}
    findings = sandwich.findings(found.pop("meat")) if "meat" in jobs else {}
    findings = {name: np.asarray(own, float) for name, own in (findings | found).items()}
    stats = replace(stats, review=replace(stats.review, current=np.asarray(True), **findings))
    return model.close(pack(replace(fit, stats=stats)))


def _do_each(jobs: dict[str, Any], rows: Rows) -> dict[str, Any]:
    return {name: job(rows) for name, job in jobs.items()}
