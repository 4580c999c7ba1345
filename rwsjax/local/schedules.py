"""Bandwidths as functions of the number of rows."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..backend.floats import real
from ..backend.trees import pytree, static
from ..rows.arguments import positive


@pytree
class Fixed:
    """A bandwidth that does not change with the number of rows."""

    value: Array

    def __call__(self, rows: Any) -> Array:
        return self.value


@pytree
class Power:
    """The bandwidth constant·n^(−1/5) after n rows."""

    constant: Array

    def __call__(self, rows: Any) -> Array:
        return self.constant * jnp.maximum(rows, 1) ** -0.2


@pytree
class Custom:
    """The bandwidth fn(n) after n rows, from a user's function."""

    fn: Callable[[Any], Any] = static()

    def __call__(self, rows: Any) -> Array:
        return jnp.asarray(self.fn(rows), real()).reshape(())


Schedule = Fixed | Power | Custom


def as_schedule(bandwidth: Any) -> Schedule | None:
    """Checks a user's `bandwidth` argument, and returns its schedule, or None for "auto"."""
    if isinstance(bandwidth, str):
        if bandwidth != "auto":
            raise ValueError(
                f'bandwidth must be a number, a function of the rows seen or "auto"; '
                f"got {bandwidth!r}."
            )
        return None
    if isinstance(bandwidth, Power):
        return bandwidth
    if callable(bandwidth):
        return Custom(fn=bandwidth)
    return Fixed(value=positive("bandwidth", bandwidth))


def as_argument(schedule: Schedule | None) -> Any:
    """Returns the `bandwidth` argument that gives this schedule: the inverse of `as_schedule`."""
    if isinstance(schedule, Fixed):
        return schedule.value
    return schedule.fn if isinstance(schedule, Custom) else schedule or "auto"


def evaluate(schedule: Schedule, rows: Array) -> Array:
    """Returns the bandwidth after `rows` rows, or NaN if it is not positive. A traced value cannot
    be checked in advance."""
    bandwidth = schedule(jnp.maximum(rows, 1))
    return jnp.where(bandwidth > 0, bandwidth, jnp.nan)
