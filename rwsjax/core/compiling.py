"""How the verbs are compiled."""

import functools
from collections.abc import Callable
from typing import Any

import jax


def compiled(fn: Callable[..., Any], static: tuple[str, ...] = ()) -> Callable[..., Any]:
    """`jax.jit`, with full-precision products: accelerators round them by default."""

    @functools.wraps(fn)
    def precise(*args: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return fn(*args)

    return jax.jit(precise, static_argnames=static)
