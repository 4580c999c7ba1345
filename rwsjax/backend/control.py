"""Branches and loops. In NumPy they are Python's own, and `xla/control.py` has them for JAX."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from .arrays import compiled_as
from .xla import control as xla

T = TypeVar("T")


def is_known(condition: Any) -> bool:
    """Tells whether a condition is known to hold. A traced one is not."""
    return not isinstance(condition, jax.core.Tracer) and bool(condition)


@compiled_as(xla.rarely)
def rarely(condition: Any, costly: Callable[[], T], otherwise: T) -> T:
    """Returns `costly()` if the condition holds, and else `otherwise`."""
    return costly() if condition else otherwise


@compiled_as(xla.when)
def when(condition: Array, change: Callable[[T], T], value: T) -> T:
    """Returns `change(value)` if the condition holds, and else `value`."""
    return change(value) if condition else value


@compiled_as(xla.repeat)
def repeat(step: Callable[[Any, T], T], start: T, times: Any, *, unroll: bool = False) -> T:
    """Applies `step(k, carry)` for k from 0 to `times` − 1, and returns the last carry."""
    for k in range(times):
        start = step(k, start)
    return start


@compiled_as(xla.repeat_while)
def repeat_while(going: Callable[[T], Any], step: Callable[[T], T], start: T) -> T:
    """Applies `step` while `going` holds. This loop has no reverse gradient."""
    while going(start):
        start = step(start)
    return start


@compiled_as(xla.iterate)
def iterate(going: Callable[[Any, T], Any], step: Callable[[Any, T], T], start: T, most: int) -> T:
    """Applies `step(k, carry)` while `going(k, carry)` holds, at most `most` times."""
    for k in np.arange(most, dtype=np.int32):
        if not going(k, start):
            break
        start = step(k, start)
    return start


@compiled_as(xla.fill_rows)
def fill_rows(tables: T, make: Callable[[Any], T], first: Any, end: Any, most: int) -> T:
    """Returns the tables with `make(slots)` in their rows from `first` up to `end`, which are at
    most `most`. JAX also asks `make` for other slots, and drops what it gives for them."""
    if first == end:
        return tables
    made = make(np.arange(first, end))
    return jax.tree.map(
        lambda a, b: np.concatenate([a[:first], b, a[end:]], dtype=a.dtype), tables, made
    )


@compiled_as(xla.apply_in_turn)
def apply_in_turn(fn: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """Returns `fn` of each of some pytrees that have the same shapes."""
    return [fn(item) for item in items]


@compiled_as(jax.lax.map)
def map_in_turn(fn: Callable[[Any], T], items: Array) -> T:
    """Returns `fn` of each item along the first axis, stacked."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(fn, items))


@compiled_as(lambda fn, items: jax.vmap(fn)(items))
def map_at_once(fn: Callable[[Any], T], items: Array) -> T:
    """Returns the same as `map_in_turn`, for a few items, which JAX takes side by side."""
    return map_in_turn(fn, items)
