"""Compiled programs: `jax.jit`, with the settings that this package's arithmetic needs."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar, overload

import jax
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state, jaxprs_in_params

from .arrays import in_jax, is_on_host
from .floats import afresh
from .xla.meshes import gather_shards, varying_like

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_FEW_NUMBERS = 2**19
"""On arguments with at most this many numbers, a light program is not worth optimising."""

_OPERATIONS = (50_000, 240_000)
"""The programs that are kept have about the first number of operations at most. That grows toward
the second as dropped ones are needed again. One model has about 9,000, which take 60 MB and 1,100
memory mappings."""

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()

_user_promotion: ContextVar[tuple[Any, Any]] = ContextVar("promotion")


def is_eager() -> bool:
    """Tells whether no transformation, such as jit, vmap or grad, is under way."""
    return get_opaque_trace_state() == _UNTRANSFORMED


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Allows arithmetic such as a mask times a number, even if the user has forbidden it."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def with_user_promotion(fn: Callable[..., T]) -> Callable[..., T]:
    """Wraps a user's function, inside a program, so that the user's promotion checks hold in it."""
    dtypes, ranks = _user_promotion.get()

    def checked(*args: Any) -> T:
        with jax.numpy_dtype_promotion(dtypes), jax.numpy_rank_promotion(ranks):
            return fn(*args)

    return checked


def compiler_options(*, optimise: bool) -> dict[str, Any]:
    """Returns the options that make XLA compile faster for a CPU. The user's own flags win.

    LLVM's first level of optimisation compiles a sixth faster than its default, and the code is
    nearly as fast. A kernel works on one chunk of rows, which is too little to gain from being
    split between threads.
    """
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {
        "xla_backend_optimization_level": int(optimise),
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    }
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    return {k: v for k, v in options.items() if k not in os.environ.get("XLA_FLAGS", "")}


class _Kept:
    """Bounds the compiled code that a process keeps.

    Each kernel holds memory mappings until its program is dropped, and Linux kills a process that
    has 65,530. JAX can drop only all of a function's programs, and every model shares those
    functions. So when the older programs have too many operations between them, they all go.
    """

    def __init__(self) -> None:
        self.operations: dict[Any, int] = {}
        """The operations in each function's programs."""
        self._most = _OPERATIONS[0]
        self._seen: set[int] = set()
        self._dropped: set[int] = set()

    def count(self, function: Any, args: Any) -> None:
        """Counts the program that `function` has just traced for these arguments."""
        jaxpr = function.trace(*args).jaxpr
        size = _count_operations(jaxpr.jaxpr, {})
        identity = hash((function, jax.tree.structure(args), *jaxpr.in_avals, size))
        if identity in self._dropped:
            self._most = min(self._most + size, _OPERATIONS[1])
        self._seen.add(identity)
        if sum(self.operations.values()) > self._most:
            # The new program stays if it can, since it is likely to be called again.
            spared = function if 2 * self.operations[function] < self._most else None
            for each in self.operations.keys() - {spared}:
                each.clear_cache()
                self.operations[each] = 0
            self._dropped = set(self._seen)
        self.operations[function] += size


def _count_operations(jaxpr: Any, known: dict[int, int]) -> int:
    if id(jaxpr) not in known:
        inner = (own for op in jaxpr.eqns for own in jaxprs_in_params(op.params))
        known[id(jaxpr)] = len(jaxpr.eqns) + sum(_count_operations(own, known) for own in inner)
    return known[id(jaxpr)]


_kept = _Kept()


@overload
def program(fn: F, *, static: tuple[str, ...] = (), light: bool = False) -> F: ...


@overload
def program(*, static: tuple[str, ...] = (), light: bool = False) -> Callable[[F], F]: ...
def program(fn: Any = None, *, static: tuple[str, ...] = (), light: bool = False) -> Any:
    """Compiles a function of positional arguments, except on the host, where it just runs.

    Its matrix products have full precision, which accelerators would round, and no result is
    weakly typed. Under a transformation it becomes part of the caller's program. Outside one it
    gets `compiler_options`, which jax 0.10 allows only at the top level.

    Args:
        static: the names of the arguments that are part of the program.
        light: it does little with each number, so on small arguments it is left unoptimised.
    """
    if fn is None:
        return functools.partial(program, static=static, light=light)

    traces = 0

    @functools.wraps(fn)
    def traced(*args: Any) -> Any:
        nonlocal traces
        traces += 1
        checks = jax.numpy_dtype_promotion.value, jax.numpy_rank_promotion.value
        token = _user_promotion.set(checks)
        try:
            with jax.default_matmul_precision("highest"), standard_promotion(), varying_like(args):
                return jax.tree.map(_drop_weak_type, fn(*gather_shards(args)))
        finally:
            _user_promotion.reset(token)

    @functools.cache
    def compiled(optimise: bool | None) -> Any:
        """Returns the function for the top level, or with None for use in a transformation."""
        options = None if optimise is None else compiler_options(optimise=optimise)
        function = jax.jit(traced, static_argnames=static, compiler_options=options)
        _kept.operations[function] = 0
        return function

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        if is_on_host():
            return fn(*args)
        if _user_promotion.get(None):  # It is a part of another program.
            return compiled(None)(*args)
        sizes = (getattr(leaf, "size", 1) for leaf in jax.tree.leaves(args)) if light else None
        optimise = (sizes is None or sum(sizes) > _FEW_NUMBERS) if is_eager() else None
        before, result = traces, compiled(optimise)(*args)
        if traces != before:
            _kept.count(compiled(optimise), args)
        return result

    return call


def _drop_weak_type(leaf: Any) -> Any:
    weak = isinstance(leaf, jax.Array) and jax.typeof(leaf).weak_type
    return lax.convert_element_type(leaf, leaf.dtype) if weak else leaf


def call_jax(fn: Callable[..., T], *args: Any) -> T:
    """Calls a function that needs JAX from the host, in float64, and returns NumPy arrays."""
    with in_jax(), jax.enable_x64(True), jax.core.eval_context():
        return jax.tree.map(np.asarray, fn(*jax.tree.map(afresh, args)))
