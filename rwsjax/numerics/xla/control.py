"""Branches and loops: Python's where the values are known, and else JAX's.

Use them in place of `lax.cond`, `lax.scan` and `lax.while_loop`.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..trees import is_traced, select
from .meshes import varying
from .stages import is_eager

T = TypeVar("T")


def fold(step: Callable[[T, Any], T], start: T, items: Any) -> T:
    """`lax.scan` with no outputs. Not for drivers."""
    last, _ = lax.scan(lambda old, item: (varying(step(old, item)), None), varying(start), items)
    return last


def repeat(step: Callable[[Any, T], T], start: T, times: Any, *, unroll: bool = False) -> T:
    if is_eager():
        return reduce(lambda carry, k: step(np.int32(k), carry), range(times), start)
    return lax.fori_loop(
        0, times, lambda k, carry: varying(step(k, carry)), varying(start), unroll=unroll
    )


def repeat_while(going: Callable[[T], Any], step: Callable[[T], T], start: T) -> T:
    if not is_eager():
        return lax.while_loop(going, lambda carry: varying(step(carry)), varying(start))
    while going(start):
        start = step(start)
    return start


def iterate(going: Callable[[T, Any], Any], step: Callable[[T, Any], T], start: T, most: int) -> T:
    """Up to `most` numbered steps. Unlike `repeat_while`, it has a reverse gradient."""
    rounds = np.arange(most, dtype=np.int32)
    if not is_eager():
        again = jax.checkpoint(lambda last, k: rarely(going(last, k), lambda: step(last, k), last))
        return fold(again, start, rounds)
    for k in rounds:
        if not going(start, k):
            break
        start = step(start, k)
    return start


def either(condition: Any, costly: Callable[[], T], usual: Callable[[], T]) -> T:
    """`rarely`, but outside a transformation the usual value is not computed in vain."""
    if not is_traced(condition):
        return costly() if condition else usual()
    return rarely(condition, costly, usual())


@jax.custom_batching.custom_vmap
def _in_any_lane(condition: Array) -> Array:
    return jnp.any(condition)


@_in_any_lane.def_vmap
def _across_lanes(lanes: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return _in_any_lane(condition), False


@jax.custom_batching.custom_vmap
def _in_this_lane(condition: Array) -> Array:
    """Inside a branch that was taken: true, unless vmap took it for another lane."""
    return jnp.ones_like(condition)


@_in_this_lane.def_vmap
def _by_lane(lanes: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return condition, batched[0]


def rarely(condition: Any, costly: Callable[[], T], otherwise: T) -> T:
    """`costly()` if the condition holds, else `otherwise`.

    Under vmap, `lax.cond` runs both branches. This skips `costly` unless some lane needs
    it and, unlike a `while_loop` of at most one trip, it has a reverse gradient.
    """
    if not is_traced(condition):
        return costly() if condition else otherwise
    return lax.cond(
        _in_any_lane(condition),
        lambda: varying(select(_in_this_lane(condition), costly(), otherwise)),
        lambda: varying(otherwise),
    )


def choose(condition: Array, yes: T, no: T) -> T:
    """`select` between large pytrees: a branch compiles no kernel, and a select one a leaf."""
    return select(condition, yes, no) if condition.ndim else rarely(condition, lambda: yes, no)
