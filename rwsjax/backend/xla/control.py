"""Branches and loops that work under `vmap`, `grad` and `shard_map` alike.

They stand in for `lax.cond`, `lax.scan` and `lax.while_loop`. Code that NumPy runs too calls them
through `backend/control.py`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..trees import is_traced, select
from .meshes import varying

T = TypeVar("T")

_WINDOW = 128
"""`fill_rows` makes this many rows at a time."""


def fold(step: Callable[[T, Any], T], start: T, items: Any) -> T:
    """Applies `step` to each item along the first axis, and returns the last carry."""
    last, _ = lax.scan(lambda old, item: (varying(step(old, item)), None), varying(start), items)
    return last


def repeat(step: Callable[[Any, T], T], start: T, times: Any, *, unroll: bool = False) -> T:
    """Applies `step(k, carry)` for k from 0 to `times` − 1, and returns the last carry."""
    return lax.fori_loop(
        0, times, lambda k, carry: varying(step(k, carry)), varying(start), unroll=unroll
    )


def repeat_while(going: Callable[[T], Any], step: Callable[[T], T], start: T) -> T:
    """Applies `step` while `going` holds. This loop has no reverse gradient."""
    return lax.while_loop(going, lambda carry: varying(step(carry)), varying(start))


def iterate(going: Callable[[Any, T], Any], step: Callable[[Any, T], T], start: T, most: int) -> T:
    """Applies `step(k, carry)` while `going(k, carry)` holds, at most `most` times.

    It runs as a `while_loop`. Only a derivative, which needs a loop of fixed length, runs as a
    scan.
    """
    carry = varying((np.int32(0), start))
    test, test_inputs = _expose(lambda carry: (carry[0] < most) & going(*carry), carry)
    body, body_inputs = _expose(lambda carry: varying((carry[0] + 1, step(*carry))), carry)

    def looped(tested: Any, used: Any, carry: Any) -> Any:
        return lax.while_loop(lambda c: test(tested, c), lambda c: body(used, c), carry)

    def scanned(tested: Any, used: Any, carry: Any) -> Any:
        @jax.checkpoint
        def advance(carry: Any, _: None) -> tuple[Any, None]:
            return rarely(test(tested, carry), lambda: body(used, carry), carry), None

        return lax.scan(advance, carry, length=most)[0]

    return _with_derivative_of(looped, scanned)(test_inputs, body_inputs, carry)[1]


def rarely(condition: Any, costly: Callable[[], T], otherwise: T) -> T:
    """Returns `costly()` if the condition holds, and else `otherwise`.

    Under vmap, `lax.cond` runs both branches. This skips `costly` unless some lane needs it.
    """
    if not is_traced(condition):
        return costly() if condition else otherwise
    return lax.cond(
        _in_any_lane(condition),
        lambda: varying(select(_in_this_lane(condition), costly(), otherwise)),
        lambda: varying(otherwise),
    )


def when(condition: Array, change: Callable[[T], T], value: T) -> T:
    """Returns `change(value)` if the condition holds, and else `value`, which is not copied.

    Under vmap on a CPU, the lanes that need the change make it one after another. Vectorised, all
    the lanes would pay for any one's change, and for the slowest one's iterations.
    """
    if jax.default_backend() != "cpu" or not is_traced(condition):
        return rarely(condition, lambda: change(value), value)
    condition, value = varying((condition, value))
    body, inputs = _expose(lambda value: varying(change(value)), value)

    @jax.custom_batching.custom_vmap
    def in_place(condition: Array, inputs: Any, value: T) -> T:
        once = lambda carry: (carry[0] & False, body(inputs, carry[1]))  # noqa: E731
        return lax.while_loop(lambda carry: carry[0], once, (condition, value))[1]

    @in_place.def_vmap
    def lane_by_lane(lanes: int, batched: Any, condition: Array, inputs: Any, value: T) -> Any:
        """Loops, under vmap, over the lanes whose condition holds."""

        def with_lanes(leaf: Array, has_lanes: bool) -> Array:
            return leaf if has_lanes else jnp.broadcast_to(leaf, (lanes, *leaf.shape))

        @jax.custom_batching.sequential_vmap
        def change_each(waiting: Array, inputs: Any, value: T) -> T:
            def change_next(carry: tuple[Array, T]) -> tuple[Array, T]:
                waiting, value = carry
                lane = jnp.argmax(waiting)
                own = jax.tree.map(lambda a, has: a[lane] if has else a, inputs, batched[1])
                new = body(own, jax.tree.map(lambda a: a[lane], value))
                put = lambda a, b: lax.dynamic_update_index_in_dim(a, b, lane, 0)  # noqa: E731
                return waiting & (jnp.arange(lanes) != lane), jax.tree.map(put, value, new)

            return lax.while_loop(lambda carry: carry[0].any(), change_next, (waiting, value))[1]

        value = jax.tree.map(with_lanes, value, batched[2])
        changed = change_each(with_lanes(condition, batched[0]), inputs, value)
        return changed, jax.tree.map(lambda _: True, changed)

    def branched(condition: Array, inputs: Any, value: T) -> T:
        # The loop gives every output lanes, so the derivative must too, or JAX misreads their
        # axes. This ties the condition to all the inputs, and XLA then removes the tie.
        always = jnp.stack([jnp.any(a) for a in jax.tree.leaves((inputs, value))]).any() | True
        return rarely(condition & always, lambda: body(inputs, value), value)

    return _with_derivative_of(in_place, branched)(condition, inputs, value)


def fill_rows(tables: T, make: Callable[[Any], T], first: Any, end: Any, most: int) -> T:
    """Returns the tables with `make(slots)` in their rows from `first` up to `end`, which are at
    most `most`. It writes a window at a time, so that few rows cost little."""
    room = len(jax.tree.leaves(tables)[0])

    def put(length: int, carry: tuple[Any, T]) -> tuple[Any, T]:
        top = jnp.minimum(carry[0], room - length)
        slots = top + jnp.arange(length, dtype=jnp.int32)
        wanted = (carry[0] <= slots) & (slots < end)

        def write(table: Array, rows: Array) -> Array:
            window = lax.dynamic_slice_in_dim(table, top, length, allow_negative_indices=False)
            window = jnp.where(wanted[:, None], rows, window)
            return lax.dynamic_update_slice_in_dim(
                table, window, top, 0, allow_negative_indices=False
            )

        return varying((carry[0] + length, jax.tree.map(write, carry[1], make(slots))))

    start, most = varying((first, tables)), min(most, room)
    step, inputs = whole, others = _expose(partial(put, most), start)
    if most > _WINDOW:
        step, inputs = _expose(partial(put, _WINDOW), start)

    def in_windows(inputs: Any, _: Any, end: Any, start: Any) -> Any:
        # A lane that has finished writes nothing, so vmap need not choose between whole tables.
        return lax.while_loop(lambda c: _in_any_lane(c[0] < end), partial(step, inputs), start)[1]

    def at_once(_: Any, others: Any, end: Any, start: Any) -> Any:
        return whole(others, start)[1]

    return _with_derivative_of(in_windows, at_once)(inputs, others, end, start)


def _expose(fn: Callable[[T], Any], like: T) -> tuple[Callable[[Any, T], Any], list[Any]]:
    """Traces `fn` once. Returns it as a function of the traced values that it closes over and of
    its own argument, together with those values. A custom rule must get them as arguments."""
    traced, shapes = jax.make_jaxpr(jax.jit(fn), return_shape=True)(like)

    def call(inputs: Any, value: T) -> Any:
        outputs = jax.core.eval_jaxpr(traced.jaxpr, inputs, *jax.tree.leaves(value))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call, list(traced.consts)


def _with_derivative_of(fast: Callable[..., T], smooth: Callable[..., T]) -> Callable[..., T]:
    """Returns `fast`, with the derivative of `smooth`, which must compute the same values."""

    def tangent(arguments: Any, changes: Any) -> Any:
        values, structure = jax.tree.flatten(arguments)
        each = enumerate(jax.tree.leaves(changes))
        moving = {k: t for k, t in each if not isinstance(t, SymbolicZero)}

        def of(moved: dict[int, Any]) -> T:
            return smooth(
                *jax.tree.unflatten(structure, [moved.get(k, v) for k, v in enumerate(values)])
            )

        return jax.jvp(of, ({k: values[k] for k in moving},), (moving,))

    rule = jax.custom_jvp(lambda *arguments: fast(*arguments))
    rule.defjvp(tangent, symbolic_zeros=True)
    return rule


@jax.custom_batching.custom_vmap
def _in_any_lane(condition: Array) -> Array:
    return jnp.any(condition)


@_in_any_lane.def_vmap
def _across_lanes(lanes: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return _in_any_lane(condition), False


@jax.custom_batching.custom_vmap
def _in_this_lane(condition: Array) -> Array:
    """Returns true inside a branch that was taken, unless vmap took it for another lane."""
    return jnp.ones_like(condition)


@_in_this_lane.def_vmap
def _by_lane(lanes: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return condition, batched[0]


def apply_in_turn(fn: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """Returns `fn` of each of some pytrees that have the same shapes. It is compiled once."""
    found = lax.map(fn, jax.tree.map(lambda *leaves: jnp.stack(leaves), *items))
    return [jax.tree.map(lambda a, k=k: a[k], found) for k in range(len(items))]
