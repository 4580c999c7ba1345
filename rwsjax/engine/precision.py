"""float64 for formulas, whatever JAX's flag says.

A formula's columns are not whitened, and its penalties span many orders of magnitude, which float32
cannot resolve. So outside a transformation its verbs run in 64-bit mode, in the calling thread
alone, and its state holds float64 NumPy arrays. Those enter a float32 `jit` or `scan` quietly, and
what comes out is a float32 state, which stays one.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import numpy as np

from ..backend.floats import afresh, real
from ..backend.programs import is_eager
from ..backend.trees import is_traced
from .state import State, with_rounding

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_raised: ContextVar[bool] = ContextVar("raised", default=False)
"""Whether 64-bit mode is on only because of this module."""


def in_state_precision(verb: F) -> F:
    """Makes a verb run in float64 if its states are those of a formula, and all in float64."""

    @functools.wraps(verb)
    def call(*args: Any, **kwargs: Any) -> Any:
        states = [given for given in (*args, *kwargs.values()) if isinstance(given, State)]
        if states and all(state._is_formula_in_float64 for state in states):
            return run_in_float64(verb, *args, **kwargs)
        return verb(*args, **kwargs)

    return call  # type: ignore[return-value]


def in_float64(verb: F) -> F:
    """Makes a verb that begins a formula's state run in float64."""

    @functools.wraps(verb)
    def call(*args: Any, **kwargs: Any) -> Any:
        return run_in_float64(verb, *args, **kwargs)

    return call  # type: ignore[return-value]


def run_in_float64(verb: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Calls the verb in 64-bit mode, unless a transformation is under way. Its result is returned
    in a form that suits the caller's precision."""
    if real() == np.float64 or not is_eager():
        return verb(*args, **kwargs)
    with _switch(raised=True):
        result = verb(*args, **kwargs)
    return for_caller(result)


def as_caller() -> contextlib.AbstractContextManager[None]:
    """Returns a context that gives the user's own code, such as a source, the user's precision."""
    return _switch(raised=False) if _raised.get() else contextlib.nullcontext()


@contextlib.contextmanager
def _switch(*, raised: bool) -> Iterator[None]:
    """Turns 64-bit mode on or off in this thread, and notes that this module did so."""
    token = _raised.set(raised)
    try:
        with jax.enable_x64(raised):
            yield
    finally:
        _raised.reset(token)


def as_answer(arrays: T) -> T:
    """Returns what was read from a state as JAX arrays, in the user's precision."""
    if is_traced(arrays):
        return arrays
    arrays = jax.tree.map(np.asarray, arrays) if _raised.get() else arrays
    with as_caller(), np.errstate(over="ignore"):
        return jax.device_put(arrays)


def for_caller(result: Any) -> Any:
    """Converts what was computed in float64, for a caller in float32.

    A state keeps its numbers as NumPy arrays, in the structure of a float32 state. JAX arrays,
    alone or in tuples, are rounded. Anything else is left as it is.
    """
    if real() == np.float64:
        return result
    if isinstance(result, State):
        model, fit = jax.tree.map(lambda a: afresh(np.asarray(a)), (result._model, result._fit))
        return State(model, with_rounding(fit))
    if isinstance(result, tuple):
        return getattr(result, "_make", tuple)(map(for_caller, result))
    if isinstance(result, jax.Array) and result.dtype.itemsize > 4:
        with np.errstate(over="ignore"):
            return jax.device_put(np.asarray(result))
    return result
