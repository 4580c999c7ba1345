"""Checks on the numbers that constructors and verbs take."""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics.floats import real
from ..numerics.trees import is_traced


def number(name: str, value: Any, wanted: str, allowed: Callable[[float], bool]) -> Array:
    """A scalar leaf. Its range is checked unless it is being traced."""
    if isinstance(value, str | bytes) or value is None or callable(value) or np.ndim(value):
        raise TypeError(
            f"{name} must be one number, {wanted}; got {value!r}. "
            "To try several values, use jax.vmap."
        )
    if is_traced(value):
        return jnp.asarray(value).astype(real())
    if not (math.isfinite(value) and allowed(float(value))):
        raise ValueError(f"{name} must be {wanted}; got {value}.")
    return jax.device_put(np.array(value, real()))


def positive(name: str, value: Any) -> Array:
    return number(name, value, "above 0", lambda v: v > 0)


def fraction(name: str, value: Any) -> Array:
    return number(name, value, "strictly between 0 and 1", lambda v: 0 < v < 1)


def whole(name: str, value: Any, low: int = 0, high: float = math.inf) -> int:
    """A static integer from `low` to `high`."""
    try:
        value = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a Python integer; got {value!r}.") from None
    if not low <= value <= high:
        wanted = f"at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be {wanted}; got {value}.")
    return value


def one_of(name: str, value: Any, options: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")
    return value


def interval(domain: Any) -> tuple[float, float]:
    """A domain, as two Python floats that the working precision can tell apart."""
    try:
        low, high = map(float, () if isinstance(domain, str) else domain)
    except (TypeError, ValueError):
        raise TypeError(
            f"domain must be two plain numbers, (low, high); got {domain!r}. "
            "It fixes the state's layout, so it cannot be traced."
        ) from None
    if not (math.isfinite(high - low) and low < high):
        raise ValueError(f"domain {domain!r} is empty or endless. Give finite low < high.")
    if is_blurred(low, high):
        raise ValueError(f"{real()} cannot resolve domain {domain!r}. {blur_cure('x')}")
    return low, high


def is_blurred(low: float, high: float) -> bool:
    """Whether the working precision has under 4,096 values between the two."""
    return 0 < high - low < 4096 * float(np.finfo(real()).eps) * max(abs(low), abs(high))


def blur_cure(name: str) -> str:
    shift = f"Subtract a fixed origin from {name}"
    if real() == np.float64:
        return shift + "."
    return f'{shift}, or call jax.config.update("jax_enable_x64", True) at start-up.'
