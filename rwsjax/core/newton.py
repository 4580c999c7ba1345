"""Newton's method with step control, for any number of independent problems at once.

An estimating equation need have no loss, so a step is judged by what is left of the
equation along it: a step that stops short of the root is safe, and one that overshoots is
kept only if the way back is short.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from .control import rarely, repeat_while, standard_promotion
from .linalg import apply, diagonal, dot
from .reductions import every, largest
from .sums import Sums
from .tree import by_precision, ratio, select

_MAX_PASSES = 80
_NEAR = 3e-3
"""In standard errors: near enough to the root for a linear step to do the rest."""
_BARELY_BEGUN = 0.95
"""A step that leaves this share of the equation shows that the root is far off."""


class Balance(NamedTuple):
    """An equation at a point: its value, minus its Jacobian, and the variance of its value."""

    value: Array
    slope: Array
    variance: Array


class Problem(Protocol):
    """A pytree that holds every array on which the root depends."""

    @property
    def symmetric(self) -> bool: ...
    @property
    def fallback(self) -> Array: ...
    @property
    def radius(self) -> Array: ...
    def sums(self, point: Array) -> Sums: ...
    def balance(self, point: Array, sums: Sums) -> Balance: ...
    def step(self, balance: Balance) -> Array: ...
    def length(self, step: Array) -> Array: ...
    def damped(self, balance: Balance, radius: Array) -> Balance: ...


class _Point(NamedTuple):
    place: Array
    sums: Sums
    balance: Balance
    error: Array


class _Search(NamedTuple):
    best: _Point
    trial: Array
    probe: Array
    radius: Array
    started: Array
    done: Array
    passes: Array


def _examine(problem: Problem, place: Array) -> _Point:
    sums = problem.sums(place)
    balance = problem.balance(place, sums)
    rounding = 8 * jnp.finfo(place.dtype).eps * apply(jnp.abs(balance.slope), jnp.abs(place))
    excess = jnp.maximum(jnp.abs(balance.value) - rounding, 0)
    noise = jnp.sqrt(jnp.abs(balance.variance))
    error = largest(ratio(excess, noise, jnp.where(excess > 0, jnp.inf, 0)))
    return _Point(place, sums, balance, error)


def _advance(problem: Problem, search: _Search, tolerance: Array) -> _Search:
    best, probe = search.best, search.probe
    new = _examine(problem, search.trial)
    moved, (value, slope, variance) = new.place - best.place, new.balance
    before = dot(probe, best.balance.value)
    sign = jnp.sign(before)
    overshoot = -sign * dot(probe, value)
    way_back = sign * dot(probe, apply(slope, moved)) / 2
    safe = overshoot <= jnp.clip(way_back, 0, jnp.abs(before))
    finite = every(jnp.isfinite(value + variance + diagonal(slope)))
    accept = finite & (safe | ~search.started) & ~search.done

    better = accept | (search.passes == 0)
    # A branch compiles to no kernel, and a select to one for each leaf.
    best = select(better, new, best) if better.ndim else rarely(better, lambda: new, best)
    length = problem.length(moved)
    growth = jnp.where(-overshoot > _BARELY_BEGUN * jnp.abs(before), 8, 2)
    radius = jnp.where(accept, jnp.maximum(search.radius, growth * length), length / 4)
    radius = jnp.where(search.started, radius, search.radius)
    started = search.started | accept

    step = jnp.nan_to_num(problem.step(problem.damped(best.balance, radius)))
    value, noise = best.balance.value, jnp.sqrt(jnp.abs(best.balance.variance))
    probe = step if problem.symmetric else ratio(ratio(value, noise), noise, value)
    wanted = problem.length(step)
    trial = best.place + step * jnp.where(wanted > radius, radius / wanted, 1)[..., None]
    solved = (best.error <= tolerance) | every(trial == best.place)
    done = search.done | jnp.where(started, solved, search.passes > 0)
    trial = select(done, best.place, select(started, trial, problem.fallback))
    return _Search(best, trial, probe, radius, started, done, search.passes + 1)


@jax.custom_jvp
def solve(problem: Problem, start: Array, exactly: Array, held: Array) -> tuple[Array, Sums, Array]:
    """The root, the rows' sums there, and what is left of the equation in standard errors.

    Unless asked to solve `exactly`, it stops near the root, for a score to keep the remainder.
    If `held`, it stays at the start. Gradients come from the implicit function theorem, not
    from the iterations.
    """
    shapes = jax.eval_shape(lambda: _examine(problem, start))
    nothing = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
    no = jnp.zeros(start.shape[:-1], bool)
    radius = jnp.broadcast_to(problem.radius, no.shape).astype(start.dtype)
    tolerance = jnp.where(exactly, by_precision(single=_NEAR, double=1e-8), _NEAR)
    most = jnp.where(held, 1, _MAX_PASSES)
    best = repeat_while(
        lambda search: largest(~search.done.ravel()) & (search.passes < most),
        lambda search: _advance(problem, search, tolerance),
        _Search(nothing, start, jnp.zeros_like(start), radius, no, no, jnp.asarray(0, jnp.int32)),
    ).best
    return best.place, best.sums, jnp.where(held, 0, best.error)


@solve.defjvp
def _implicit(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    # JAX traces this rule later, outside the verb.
    with standard_promotion():
        return _differentiated(primals, tangents)


def _differentiated(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    root, sums, error = solve(*primals)

    def polished(problem: Problem) -> tuple[Array, Sums]:
        balance = problem.balance(root, problem.sums(root))
        step = problem.step(balance._replace(slope=lax.stop_gradient(balance.slope)))
        place = root + (step - lax.stop_gradient(step))
        return place, problem.sums(place)

    _, changes = jax.jvp(polished, primals[:1], tangents[:1])
    return (root, sums, error), (*changes, jnp.zeros_like(error))
