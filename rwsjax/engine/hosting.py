"""Which array library runs a verb.

A formula's shapes change, its rows are on the host, and its penalties need float64. XLA suits none
of that, so its verbs run in NumPy unless something is traced. Models of arrays always run in JAX.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from ..backend.arrays import in_jax, is_on_host, on_host
from ..backend.programs import is_eager
from ..backend.threads import serial_blas
from ..backend.trees import is_traced
from .state import State

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_caller = threading.local()
"""Holds the user's own settings for NumPy's floating-point errors."""


def hosted(verb: F) -> F:
    """Makes a verb run in NumPy."""

    @functools.wraps(verb)
    def call(*args: Any, **kwargs: Any) -> Any:
        if is_on_host():
            return verb(*args, **kwargs)
        _caller.errors = np.geterr()
        with on_host(), serial_blas:
            return verb(*args, **kwargs)

    return call  # type: ignore[return-value]


def hosted_for_formulas(verb: F) -> F:
    """Makes a verb run in NumPy if its state is a formula's, and nothing is traced."""
    in_numpy = hosted(verb)

    @functools.wraps(verb)
    def call(*args: Any, **kwargs: Any) -> Any:
        given = (*args, *kwargs.values())
        model = next((state._model for state in given if isinstance(state, State)), None)
        if model is None or not model.encoder:
            return verb(*args, **kwargs)
        # A user's own equation may close over a traced value, which its arguments do not show.
        concrete = is_eager() or not (model.layout.equation.custom or is_traced(given))
        return (in_numpy if concrete else verb)(*args, **kwargs)

    return call  # type: ignore[return-value]


@contextlib.contextmanager
def as_caller() -> Iterator[None]:
    """Gives the user's own code, such as a source, the user's settings."""
    if not is_on_host():
        yield
        return
    with in_jax(), np.errstate(**_caller.errors), serial_blas.lifted():
        yield


def as_answer(arrays: T) -> T:
    """Returns what was read from a state as arrays of the library that read it."""
    return arrays if is_on_host() or is_traced(arrays) else jax.device_put(arrays)
