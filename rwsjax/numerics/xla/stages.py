"""Compiling in stages, so that only what runs is compiled, and only once.

XLA's time goes by the number of kernels in a program, whether or not their branch is taken. So
the long algorithms are *drivers*, which only choose and repeat (see `control`), and *stages*,
which do all the arithmetic. Under a transformation the two become one program. Outside one, a
driver runs in Python, and each stage is compiled when it is first reached, for every verb and
every batch length whose arguments it fits.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, TypeVar, overload

import jax
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state

from .meshes import replicated, varying_like

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_FEW_NUMBERS = 2**16
"""On arguments of up to this size, a light stage loses little by not being optimised."""
_FEW_ROWS = 2**19
"""The same for a seldom stage: the numbers in the kept rows and a batch, at about ten columns.
There, optimising them all takes as long as it saves in some 500 refits."""

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()

_promotion: ContextVar[tuple[Any, Any]] = ContextVar("promotion")


def is_eager() -> bool:
    """Whether no transformation, such as jit, vmap or grad, is under way."""
    return get_opaque_trace_state() == _UNTRANSFORMED


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """The package's own arithmetic, such as a mask times a number, whatever the user's checks."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def as_the_user_set(fn: Callable[..., T]) -> Callable[..., T]:
    """Inside `compiled`: `fn` under the promotion checks that held outside."""
    dtypes, ranks = _promotion.get()

    def checked(*args: Any) -> T:
        with jax.numpy_dtype_promotion(dtypes), jax.numpy_rank_promotion(ranks):
            return fn(*args)

    return checked


def _guarded(fn: Callable[..., T]) -> Callable[..., T]:
    """With full-precision products, which accelerators round, and no weak type in the result."""

    def strong(leaf: Any) -> Any:
        weak = isinstance(leaf, jax.Array) and jax.typeof(leaf).weak_type
        return lax.convert_element_type(leaf, leaf.dtype) if weak else leaf

    @functools.wraps(fn)
    def traced(*args: Any) -> T:
        checks = _promotion.set((jax.numpy_dtype_promotion.value, jax.numpy_rank_promotion.value))
        try:
            with jax.default_matmul_precision("highest"), standard_promotion(), varying_like(args):
                return jax.tree.map(strong, fn(*jax.tree.map(replicated, args)))
        finally:
            _promotion.reset(checks)

    return traced


def compiled(fn: F, static: tuple[str, ...] = ()) -> F:
    """`jax.jit`, for a whole program."""
    return jax.jit(_guarded(fn), static_argnames=static)  # type: ignore[return-value]


def driver(fn: F, static: tuple[str, ...] = ()) -> F:
    """What a verb calls: the driver itself, or under a transformation its one program."""
    program = compiled(fn, static)
    return lambda *args: (fn if is_eager() else program)(*args)  # type: ignore[return-value]


def compiler_options(*, optimise: bool) -> dict[str, Any]:
    """What makes XLA's CPU backend compile faster. The user's own flags come first."""
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {} if optimise else {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    return {k: v for k, v in options.items() if k not in os.environ.get("XLA_FLAGS", "")}


@overload
def stage(fn: F, *, static: tuple[str, ...] = (), light: bool = False) -> F: ...
@overload
def stage(
    *, static: tuple[str, ...] = (), light: bool = False, seldom: bool = False
) -> Callable[[F], F]: ...
def stage(
    fn: Any = None, *, static: tuple[str, ...] = (), light: bool = False, seldom: bool = False
) -> Any:
    """A function that a driver may call. It takes positional arguments.

    Args:
        static: the names of those that are part of the program.
        light: it does little with each number, so on small arguments it is not worth optimising.
        seldom: it passes over the rows once in a refit, so on few rows it is not worth it either.
    """
    if fn is None:
        return partial(stage, static=static, light=light, seldom=seldom)
    small = _FEW_ROWS if seldom else _FEW_NUMBERS if light else 0
    traced = _guarded(fn)
    nested = jax.jit(traced, static_argnames=static)

    @cache
    def alone(optimise: bool) -> Any:
        options = compiler_options(optimise=optimise)
        return jax.jit(traced, static_argnames=static, compiler_options=options)

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        if not is_eager():
            return nested(*args)
        return alone(not small or _numbers_in(args) > small)(*args)

    return call


def _numbers_in(tree: Any) -> int:
    return sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(tree))


def fetched(tree: T) -> T:
    """Flags and counts as NumPy's, outside a transformation, for a driver to combine."""
    return jax.tree.map(np.asarray, tree) if is_eager() else tree
