"""`xp`, the array library against which the mathematics is written once.

It is `jax.numpy`, except inside `on_host()`, where it is NumPy in float64. Code that uses it must
suit both. So it never changes an array in place, as `+=` would, and it reads no index out of range.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special
from jax import lax

from . import host

F = TypeVar("F", bound=Callable[..., Any])

_SPECIAL = (
    "betainc erfc gammainc gammaincc gammaln log_ndtr log_softmax logsumexp ndtr ndtri softmax"
)

_PRIMITIVES: dict[str, tuple[Any, Any]] = {
    "at": (lambda array: jnp.asarray(array).at, host.At),
    "nan_to_num": (jnp.nan_to_num, host.nan_to_num),
    "pad": (jnp.pad, host.pad),
    "rsqrt": (lax.rsqrt, lambda x: 1 / np.sqrt(x)),
    "segment_sum": (jax.ops.segment_sum, host.segment_sum),
    "sigmoid": (jax.nn.sigmoid, lambda x: 1 / (1 + np.exp(-x))),
    "solve_triangular": (jax.scipy.linalg.solve_triangular, host.solve_triangular),
    "stop_gradient": (lax.stop_gradient, lambda tree: tree),
} | {
    name: (getattr(jax.scipy.special, name), getattr(scipy.special, name))
    for name in _SPECIAL.split()
}
"""What `xp` has beside NumPy's names, or in place of them: for JAX, and for NumPy."""


class _Mode(threading.local):
    on_host = False


class _Library(threading.local):
    """Finds each name in this thread's library, and remembers it until that changes."""

    def __getattr__(self, name: str) -> Any:
        if name in _PRIMITIVES:
            found = _PRIMITIVES[name][_mode.on_host]
        else:
            found = getattr(np if _mode.on_host else jnp, name)
        setattr(self, name, found)
        return found


_mode = _Mode()
xp: Any = _Library()


def is_on_host() -> bool:
    """Tells whether `xp` is NumPy in this thread."""
    return _mode.on_host


@contextlib.contextmanager
def _switch(on_host: bool) -> Iterator[None]:
    before, _mode.on_host = _mode.on_host, on_host
    vars(xp).clear()
    try:
        yield
    finally:
        _mode.on_host = before
        vars(xp).clear()


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Makes `xp` NumPy in this thread. As in JAX, a NaN or an overflow then passes in silence."""
    with _switch(True), np.errstate(all="ignore"):
        yield


def in_jax() -> contextlib.AbstractContextManager[None]:
    """Makes `xp` JAX's again."""
    return _switch(False)


def compiled_as(compiled: Callable[..., Any]) -> Callable[[F], F]:
    """Marks a primitive's NumPy version, and gives the one to call in JAX."""

    def choose(plain: F) -> F:
        @functools.wraps(plain)
        def call(*args: Any, **kwargs: Any) -> Any:
            return (plain if _mode.on_host else compiled)(*args, **kwargs)

        return call  # type: ignore[return-value]

    return choose
