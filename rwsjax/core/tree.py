"""Immutable pytrees, and branching that stays cheap under vmap."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field as part of the compiled program rather than a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass that JAX can flatten."""
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)(cls)
    return jax.tree_util.register_dataclass(cls)


def real() -> np.dtype:
    """The float type that JAX is set to."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def by_precision(*, single: float, double: float) -> float:
    return double if real() == np.float64 else single


def blank(*shape: int) -> Any:
    """Zeros that take no memory, so that a state can be costed before it is made."""
    return np.broadcast_to(np.zeros((), real()), shape)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def ratio(top: Any, bottom: Any, otherwise: Any = 0.0) -> Array:
    """top / bottom, with no NaN in the value or the gradient where bottom is 0."""
    zero = bottom == 0
    return jnp.where(zero, otherwise, top / jnp.where(zero, 1, bottom))


def widen(array: Array, ndim: int) -> Array:
    """Append axes of length 1, up to `ndim`."""
    return jnp.reshape(array, jnp.shape(array) + (1,) * (ndim - jnp.ndim(array)))


def select(condition: Array, yes: T, no: T) -> T:
    """`where` over pytrees. The condition lines up with the leading axes."""
    return jax.tree.map(
        lambda a, b: a if a is b else jnp.where(widen(condition, jnp.ndim(a)), a, b), yes, no
    )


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
        lambda: select(_in_this_lane(condition), costly(), otherwise),
        lambda: otherwise,
    )
