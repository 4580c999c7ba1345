"""Compiling, loops and branches that behave under vmap and shard_map.

Inside `jax.shard_map`, a loop's carry must vary over the same mesh axes at its start as at
its end. The loops here mark every carry as varying over all the axes that the verb's
arguments vary over.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .tree import select

T = TypeVar("T")

_mesh_axes: ContextVar[frozenset[Any]] = ContextVar("mesh_axes", default=frozenset())
_promotion: ContextVar[tuple[Any, Any]] = ContextVar("promotion")


def _axes_of(leaf: Any) -> frozenset[Any]:
    return jax.typeof(leaf).manual_axis_type.varying


def varying(tree: T) -> T:
    if not (axes := _mesh_axes.get()):
        return tree
    return jax.tree.map(
        lambda a: lax.pcast(jnp.asarray(a), tuple(axes - _axes_of(a)), to="varying"), tree
    )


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


def compiled(fn: Callable[..., Any], static: tuple[str, ...] = ()) -> Callable[..., Any]:
    """`jax.jit`, with full-precision products: accelerators round them by default."""

    @functools.wraps(fn)
    def traced(*args: Any) -> Any:
        leaves = [leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.Array)]
        axes = _mesh_axes.set(frozenset().union(*map(_axes_of, leaves)))
        checks = _promotion.set((jax.numpy_dtype_promotion.value, jax.numpy_rank_promotion.value))
        try:
            with jax.default_matmul_precision("highest"), standard_promotion():
                return fn(*jax.tree.map(_replicated, args))
        finally:
            _mesh_axes.reset(axes)
            _promotion.reset(checks)

    return jax.jit(traced, static_argnames=static)


def _replicated(leaf: Any) -> Any:
    """Rows go in in order, so an array split over explicit mesh axes is gathered first."""
    if not isinstance(leaf, jax.Array) or not any((sharding := jax.typeof(leaf).sharding).spec):
        return leaf
    return jax.sharding.reshard(leaf, jax.NamedSharding(sharding.mesh, jax.P()))


def fold(step: Callable[[T, Any], T], start: T, items: Any) -> T:
    """`lax.scan` with no outputs."""
    last, _ = lax.scan(lambda old, item: (varying(step(old, item)), None), varying(start), items)
    return last


def repeat(step: Callable[[Any, T], T], start: T, times: Any, *, unroll: bool = False) -> T:
    return lax.fori_loop(
        0, times, lambda k, carry: varying(step(k, carry)), varying(start), unroll=unroll
    )


def repeat_while(going: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
    return lax.while_loop(going, lambda carry: varying(step(carry)), varying(start))


@jax.custom_batching.custom_vmap
def _in_any_lane(condition: Array) -> Array:
    return jnp.any(condition)


@_in_any_lane.def_vmap
def _across_lanes(lanes: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return _in_any_lane(condition), False


@jax.custom_batching.custom_vmap
def _in_this_lane(condition: Array) -> Array:
    """Inside a branch that was taken: true, unless vmap took it for another lane."""
    return jnp.ones_like(condition)


@_in_this_lane.def_vmap
def _by_lane(lanes: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return condition, batched[0]


def rarely(condition: Array, costly: Callable[[], T], otherwise: T) -> T:
    """`costly()` if the condition holds, else `otherwise`.

    Under vmap, `lax.cond` runs both branches. This skips `costly` unless some lane needs
    it and, unlike a `while_loop` of at most one trip, it has a reverse gradient.
    """
    return lax.cond(
        _in_any_lane(condition),
        lambda: varying(select(_in_this_lane(condition), costly(), otherwise)),
        lambda: varying(otherwise),
    )
