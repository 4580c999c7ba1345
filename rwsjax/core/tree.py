"""Immutable pytrees, and small operations on them."""

import dataclasses
import inspect
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field as part of the compiled program rather than a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass that JAX can flatten."""
    # JAX takes two dataclasses with like fields for the same structure, so add the class's name.
    cls.__annotations__ = inspect.get_annotations(cls) | {"_kind": str}
    cls._kind = static(default=cls.__name__)  # type: ignore[attr-defined]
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
