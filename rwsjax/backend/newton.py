"""Newton's method with step control, for any number of independent problems at once.

An estimating equation need have no loss, so a step is judged by what is left of the equation along
it. A step that stops short of the root is safe. One that overshoots is kept only if the way back
is short.
"""

from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
from jax import Array

from .arrays import compiled_as, is_on_host, xp
from .control import rarely, repeat_while
from .floats import blank, blank_like, by_precision, ratio
from .linalg import apply, diagonal
from .programs import program
from .reductions import dot, every, largest
from .trees import select

_MAX_PASSES = 80
"""This is enough to cross any distance, since the radius can grow eightfold in a pass."""

_MAX_LINEAR_PASSES = 3
"""A linear equation takes one step, and perhaps another to mend its rounding."""

_ROUNDINGS = 8
"""An equation counts as solved within this many roundings of its terms."""

_BARELY_BEGUN = 0.5
"""A step that leaves this share of the equation shows that the root is well beyond it."""

_GROWTH, _FAST_GROWTH, _SHRINKAGE = 2, 8, 4
"""The next radius is the last step times the first number if that was accepted, times the second
if it had barely begun, and divided by the third if it was refused."""


class Balance(NamedTuple):
    """An equation at a point: its value, minus its Jacobian, and the variance of its value."""

    value: Array
    slope: Array
    variance: Array


class Problem(Protocol):
    """An equation to solve, as a pytree that holds every array on which the root depends."""

    @property
    def linear(self) -> bool:
        """Whether one full step reaches the root."""

    @property
    def symmetric(self) -> bool:
        """Whether the equation is the gradient of a loss."""

    @property
    def fallback(self) -> Array:
        """The point to try if the equation is not finite at the start."""

    @property
    def radius(self) -> Array:
        """The longest first step."""

    def sums(self, point: Array, *, reuse: bool = False) -> Any:
        """Passes over the rows, and returns their sums at `point`. It must be traced only once.

        If it may `reuse` sums that it has for this very point, the result has no derivative.
        """

    def balance(self, point: Array, sums: Any) -> Balance:
        """Returns the equation at `point`, where the rows have these sums."""

    def step(self, balance: Balance, radius: Array | None) -> Array:
        """Returns Newton's step, which may be damped toward the radius."""

    def length(self, step: Array) -> Array:
        """Returns the size of a step, as one number for each problem, to compare with `radius`."""


class Root(NamedTuple):
    """A root, the rows' sums there, and what is left of the equation, in standard errors."""

    place: Array
    sums: Any
    error: Array


class _Search(NamedTuple):
    best: Root
    balance: Balance
    trial: Array
    probe: Array
    """The direction along which the trial is judged."""
    radius: Array
    started: Array
    """Whether the equation has been finite at some point."""
    done: Array
    finished: Array
    """Whether it is done, and the last pass was at the best point, so that the sums are from
    there."""
    passes: Array


def exact_tolerance() -> float:
    """Returns what an exact solve may leave of the equation, in standard errors."""
    return by_precision(single=3e-3, double=1e-8)


def no_root(problem: Problem, like: Array) -> Root:
    """Returns a `Root` of zeros, in the shapes of this problem's, to start a loop with."""
    shapes = None if is_on_host() else jax.eval_shape(partial(problem.sums, reuse=True), like)
    return Root(blank(*like.shape), blank_like(shapes), blank(*like.shape[:-1]))


def _search(problem: Problem, start: Array, tolerance: Any, held: Any, last: Root | None) -> Root:
    each, vector = blank(*start.shape[:-1]), blank(*start.shape)
    no = blank(*each.shape, dtype=bool)
    balance = Balance(vector, blank(*start.shape, start.shape[-1]), vector)
    first = _Search(no_root(problem, start), balance, start, vector, each, no, no, no, xp.int32(0))
    step = _linear_step if problem.linear else _newton_step
    most = xp.where(held, 1, _MAX_LINEAR_PASSES if problem.linear else _MAX_PASSES)

    def advance(search: _Search) -> _Search:
        trial, sum_up = search.trial, partial(problem.sums, search.trial, reuse=True)
        sums = sum_up() if last is None else rarely((trial != last.place).any(), sum_up, last.sums)
        balance = problem.balance(trial, sums)
        found = Root(trial, sums, xp.where(held, 0, remaining_error(trial, balance)))
        return step(problem, search, found, balance, tolerance)._replace(passes=search.passes + 1)

    def going(search: _Search) -> Array:
        return largest(~search.finished.ravel()) & (search.passes < most)

    return repeat_while(going, advance, first).best


_search_with_gradient = jax.custom_jvp(_search)


@compiled_as(_search_with_gradient)
def solve(problem: Problem, start: Array, tolerance: Any, held: Any, last: Root | None) -> Root:
    """Searches from `start` until it is within `tolerance` standard errors of the root.

    If `held`, it stays at the start. `last` is an earlier root for the same rows; starting there
    saves a pass. Gradients come from the implicit function theorem, and not from the iterations.
    """
    return _search(problem, start, tolerance, held, last)


@_search_with_gradient.defjvp
def _implicit_tangent(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Root, Root]:
    root = _solve_later(*primals)
    _, (place, sums) = jax.jvp(lambda p: _follow_root(p, root.place), primals[:1], tangents[:1])
    return root, Root(place, sums, xp.zeros_like(root.error))


# JAX traces a derivative's rule after the verb has returned, so the rule needs programs of its own.
_solve_later = program(lambda *arguments: solve(*arguments))


@program
def _follow_root(problem: Problem, root: Array) -> tuple[Array, Any]:
    """Returns the root and its sums, with the derivative of one Newton step from there."""
    balance = problem.balance(root, problem.sums(root))
    step = problem.step(balance._replace(slope=xp.stop_gradient(balance.slope)), None)
    place = root + (step - xp.stop_gradient(step))
    return place, problem.sums(place)


def remaining_error(place: Array, balance: Balance) -> Array:
    """Returns how far the equation is from solved: the largest |value| over its standard deviation,
    once what rounding could explain has been taken off."""
    rounding = xp.finfo(place.dtype).eps * apply(xp.abs(balance.slope), xp.abs(place))
    excess = xp.maximum(xp.abs(balance.value) - _ROUNDINGS * rounding, 0)
    noise = xp.sqrt(xp.abs(balance.variance))
    return largest(ratio(excess, noise, xp.where(excess > 0, xp.inf, 0)))


def _step_unless(solved: Array, problem: Problem, balance: Balance, radius: Array | None) -> Array:
    """Returns Newton's step, or 0 if every problem is solved, which saves an inversion."""
    step = lambda: xp.nan_to_num(problem.step(balance, radius))  # noqa: E731
    return rarely(largest(~solved.ravel()), step, xp.zeros_like(balance.value))


def _linear_step(
    problem: Problem, search: _Search, found: Root, balance: Balance, tolerance: Any
) -> _Search:
    done = found.error <= tolerance
    trial = select(done, found.place, found.place + _step_unless(done, problem, balance, None))
    return search._replace(best=found, trial=trial, done=done, finished=done)


def _newton_step(
    problem: Problem, search: _Search, found: Root, balance: Balance, tolerance: Any
) -> _Search:
    """Accepts or refuses the trial point, and chooses the next."""
    value, slope, variance = balance
    moved, before = found.place - search.best.place, dot(search.probe, search.balance.value)
    overshoot = -xp.sign(before) * dot(search.probe, value)
    way_back = xp.sign(before) * dot(search.probe, apply(slope, moved)) / 2
    safe = overshoot <= xp.clip(way_back, 0, xp.abs(before))
    finite = every(xp.isfinite(value + variance + diagonal(slope)))
    accept = finite & (safe | ~search.started) & ~search.done
    first = search.passes == 0
    new, old = (
        (found._replace(sums=None), balance),
        (search.best._replace(sums=None), search.balance),
    )
    best, balance = select(accept | first, new, old)

    length = problem.length(moved)
    growth = xp.where(-overshoot > _BARELY_BEGUN * xp.abs(before), _FAST_GROWTH, _GROWTH)
    radius = xp.where(accept, xp.maximum(search.radius, growth * length), length / _SHRINKAGE)
    radius = xp.where(search.started, radius, problem.radius)
    started = search.started | accept

    step = _step_unless(best.error <= tolerance, problem, balance, radius)
    value, noise = balance.value, xp.sqrt(xp.abs(balance.variance))
    probe = step if problem.symmetric else ratio(ratio(value, noise), noise, value)
    wanted = problem.length(step)
    trial = best.place + step * xp.where(wanted > radius, radius / wanted, 1)[..., None]
    solved = (best.error <= tolerance) | every(trial == best.place)
    done = search.done | xp.where(started, solved, ~first) | (search.passes >= _MAX_PASSES - 2)
    trial = select(done, best.place, select(started, trial, problem.fallback))
    best, finished = best._replace(sums=found.sums), done & (accept | first | search.done)
    return _Search(best, balance, trial, probe, radius, started, done, finished, search.passes)
