"""Newton's method with step control, for any number of independent problems at once.

An estimating equation need have no loss, so a step is judged by what is left of the
equation along it: a step that stops short of the root is safe, and one that overshoots is
kept only if the way back is short.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .floats import blank, by_precision, ratio, real
from .linalg import apply, diagonal, dot
from .trees import select
from .xla.control import choose, rarely, repeat_while
from .xla.reductions import every, largest
from .xla.stages import fetched, is_eager, stage, standard_promotion

_MAX_PASSES = 80
"""Enough to cross any distance, since the radius can grow eightfold in a pass."""
_MAX_LINEAR_PASSES = 3
"""A linear equation takes one step, and perhaps another to mend its rounding."""
_AT_THE_ROOT = {"single": 3e-3, "double": 1e-8}
"""What an exact solve may leave of the equation, in standard errors."""
_ROUNDINGS = 8
"""An equation within so many roundings of its terms counts as solved."""
_BARELY_BEGUN = 0.5
"""A step that leaves this share of the equation shows that the root is well beyond it."""
_GROWTH, _FAST_GROWTH, _SHRINKAGE = 2, 8, 4
"""The next radius, against the last step: if accepted, if barely begun, and if refused."""


class Balance(NamedTuple):
    """An equation at a point: its value, minus its Jacobian, and the variance of its value."""

    value: Array
    slope: Array
    variance: Array


class Problem(Protocol):
    """A pytree with every array on which the root depends, but for the rows."""

    @property
    def linear(self) -> bool: ...
    @property
    def symmetric(self) -> bool: ...
    @property
    def fallback(self) -> Array: ...
    @property
    def radius(self) -> Array: ...
    @property
    def no_sums(self) -> Any: ...
    def sums(self, point: Array, rows: Any) -> Any:
        """One pass over the rows. It must be a stage, or a driver."""

    def balance(self, point: Array, sums: Any) -> Balance: ...
    def step(self, balance: Balance) -> Array: ...
    def length(self, step: Array) -> Array: ...
    def damped(self, balance: Balance, radius: Array) -> Balance: ...


class Root(NamedTuple):
    """A root, the rows' sums there, and what is left of the equation in standard errors."""

    place: Array
    sums: Any
    error: Array


class _Search(NamedTuple):
    best: Root
    balance: Balance
    trial: Array
    probe: Array
    radius: Array
    started: Array
    done: Array
    passes: Array
    going: Array


def solve(
    problem: Problem, rows: Any, start: Array, tolerance: Any, held: Any, last: Root | None = None
) -> Root:
    """It stops within `tolerance` standard errors of the root, for a score to keep the remainder.

    If `held`, it stays at the start. Gradients come from the implicit function theorem, not
    from the iterations.

    Args:
        last: an earlier root for these rows, or `no_root`. Starting there saves a pass.
    """
    return (_search if is_eager() else _implicit)(problem, rows, start, tolerance, held, last)


def exact_tolerance() -> Any:
    return np.asarray(by_precision(**_AT_THE_ROOT), real())


def no_root(problem: Problem, like: Array) -> Root:
    nowhere: Any = np.full(like.shape, np.nan, like.dtype)
    return Root(nowhere, problem.no_sums, blank(*like.shape[:-1]))


def _search(
    problem: Problem, rows: Any, start: Array, tolerance: Any, held: Any, last: Root | None
) -> Root:
    each, vector = blank(*start.shape[:-1]), blank(*start.shape)
    no = blank(*each.shape, dtype=bool)
    first = _Search(
        best=Root(vector, problem.no_sums, each),
        balance=Balance(vector, blank(*start.shape, start.shape[-1]), vector),
        trial=start,
        probe=vector,
        radius=each,
        started=no,
        done=no,
        passes=blank(dtype=np.int32),
        going=np.ones((), bool),  # type: ignore[arg-type]
    )
    step = _linear_step if problem.linear else _newton_step

    def advance(search: _Search) -> _Search:
        if last is None:
            sums = problem.sums(search.trial, rows)
        else:
            elsewhere = (fetched(search.trial) != fetched(last.place)).any()
            sums = rarely(elsewhere, lambda: problem.sums(search.trial, rows), last.sums)
        return step(problem, search, sums, tolerance, held)

    return repeat_while(lambda search: search.going, advance, first).best


def _examine(problem: Problem, place: Array, sums: Any, held: Array) -> tuple[Root, Balance]:
    balance = problem.balance(place, sums)
    rounding = jnp.finfo(place.dtype).eps * apply(jnp.abs(balance.slope), jnp.abs(place))
    excess = jnp.maximum(jnp.abs(balance.value) - _ROUNDINGS * rounding, 0)
    noise = jnp.sqrt(jnp.abs(balance.variance))
    error = largest(ratio(excess, noise, jnp.where(excess > 0, jnp.inf, 0)))
    return Root(place, sums, jnp.where(held, 0, error)), balance


@stage(light=True)
def _linear_step(
    problem: Problem, search: _Search, sums: Any, tolerance: Any, held: Any
) -> _Search:
    new, balance = _examine(problem, search.trial, sums, held)
    done, passes = new.error <= tolerance, search.passes + 1
    trial = select(done, new.place, new.place + jnp.nan_to_num(problem.step(balance)))
    going = largest(~done.ravel()) & (passes < _MAX_LINEAR_PASSES)
    return search._replace(best=new, trial=trial, passes=passes, going=going)


@stage(light=True)
def _newton_step(
    problem: Problem, search: _Search, sums: Any, tolerance: Any, held: Any
) -> _Search:
    """Judge the trial point, and choose the next."""
    found = new, (value, slope, variance) = _examine(problem, search.trial, sums, held)
    moved, before = new.place - search.best.place, dot(search.probe, search.balance.value)
    overshoot = -jnp.sign(before) * dot(search.probe, value)
    way_back = jnp.sign(before) * dot(search.probe, apply(slope, moved)) / 2
    safe = overshoot <= jnp.clip(way_back, 0, jnp.abs(before))
    finite = every(jnp.isfinite(value + variance + diagonal(slope)))
    accept = finite & (safe | ~search.started) & ~search.done
    best, balance = choose(accept | (search.passes == 0), found, (search.best, search.balance))

    length = problem.length(moved)
    growth = jnp.where(-overshoot > _BARELY_BEGUN * jnp.abs(before), _FAST_GROWTH, _GROWTH)
    radius = jnp.where(accept, jnp.maximum(search.radius, growth * length), length / _SHRINKAGE)
    radius = jnp.where(search.started, radius, problem.radius)
    started = search.started | accept

    step = jnp.nan_to_num(problem.step(problem.damped(balance, radius)))
    value, noise = balance.value, jnp.sqrt(jnp.abs(balance.variance))
    probe = step if problem.symmetric else ratio(ratio(value, noise), noise, value)
    wanted = problem.length(step)
    trial = best.place + step * jnp.where(wanted > radius, radius / wanted, 1)[..., None]
    solved = (best.error <= tolerance) | every(trial == best.place)
    done, passes = search.done | jnp.where(started, solved, search.passes > 0), search.passes + 1
    trial = select(done, best.place, select(started, trial, problem.fallback))
    going = largest(~done.ravel()) & (passes < _MAX_PASSES) & ~held
    return _Search(best, balance, trial, probe, radius, started, done, passes, going)


_implicit = jax.custom_jvp(_search)


@_implicit.defjvp
def _tangent(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Root, Root]:
    def polished(problem: Problem, rows: Any) -> tuple[Array, Any]:
        balance = problem.balance(root.place, problem.sums(root.place, rows))
        step = problem.step(balance._replace(slope=lax.stop_gradient(balance.slope)))
        place = root.place + (step - lax.stop_gradient(step))
        return place, problem.sums(place, rows)

    with standard_promotion():  # JAX traces this rule later, outside the verb
        root = _implicit(*primals)
        _, (place, sums) = jax.jvp(polished, primals[:2], tangents[:2])
    return root, Root(place, sums, jnp.zeros_like(root.error))
