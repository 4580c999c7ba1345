"""Checks on the scalar arguments of public functions."""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend.arrays import is_on_host
from ..backend.floats import real
from ..backend.trees import is_traced


def number(name: str, value: Any, wanted: str, allowed: Callable[[float], bool]) -> Array:
    """Returns `value` as a JAX scalar, after checking that it is finite and `allowed`.

    `wanted` describes the allowed values in the error message. A traced value cannot be inspected,
    so its range is not checked.
    """
    if isinstance(value, str | bytes) or value is None or callable(value) or np.ndim(value):
        raise TypeError(
            f"{name} must be one number, {wanted}; got {value!r}. "
            "To try several values, use jax.vmap."
        )
    if is_traced(value):
        return jnp.asarray(value).astype(real())
    if not (math.isfinite(value) and allowed(float(value))):
        raise ValueError(f"{name} must be {wanted}; got {value}.")
    value = np.array(value, real())
    return value if is_on_host() else jax.device_put(value)


def positive(name: str, value: Any) -> Array:
    return number(name, value, "above 0", lambda v: v > 0)


def fraction(name: str, value: Any) -> Array:
    return number(name, value, "strictly between 0 and 1", lambda v: 0 < v < 1)


def whole(name: str, value: Any, low: int = 0, high: float = math.inf) -> int:
    """Returns `value` as a Python int, after checking that low ≤ value ≤ high."""
    try:
        value = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a Python integer; got {value!r}.") from None
    if not low <= value <= high:
        wanted = f"at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be {wanted}; got {value}.")
    return value


def one_of(name: str, value: Any, options: Iterable[str]) -> str:
    """Returns `value`, after checking that it is one of the strings in `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")
    return value


def interval(domain: Any) -> tuple[float, float]:
    """Returns `domain` as Python floats low < high, if the working precision can resolve it."""
    try:
        low, high = map(float, () if isinstance(domain, str) else domain)
    except (TypeError, ValueError):
        raise TypeError(
            f"domain must be two plain numbers, (low, high); got {domain!r}. "
            "It fixes the state's layout, so it cannot be traced."
        ) from None
    if not (math.isfinite(high - low) and low < high):
        raise ValueError(f"domain {domain!r} is empty or endless. Give finite low < high.")
    if is_unresolvable(low, high):
        raise ValueError(f"{real()} cannot resolve domain {domain!r}. {precision_cure('x')}")
    return low, high


def is_unresolvable(low: float, high: float) -> bool:
    """Tells whether the working precision has too few values between `low` and `high`.

    The test is 0 < high − low < 4096 ε max(|low|, |high|), where ε is the machine epsilon.
    """
    return 0 < high - low < 4096 * float(np.finfo(real()).eps) * max(abs(low), abs(high))


def precision_cure(name: str) -> str:
    """Returns the advice for an error about a variable that `is_unresolvable`."""
    shift = f"Subtract a fixed origin from {name}"
    if real() == np.float64:
        return shift + "."
    return f'{shift}, or call jax.config.update("jax_enable_x64", True) at start-up.'
