"""Immutable pytrees, and small operations on them."""

import dataclasses
import inspect
from typing import Any, TypeVar, dataclass_transform

import jax
from jax import Array

from .arrays import is_on_host, xp

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Marks a field as part of the compiled program, and so not a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


def optional() -> Any:
    """Marks a field that is None in the layouts that have no use for it."""
    return dataclasses.field(default=None)


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Makes a class a frozen dataclass that JAX can flatten."""
    # JAX takes two dataclasses with like fields for the same structure, so add the class's name.
    cls.__annotations__ = inspect.get_annotations(cls) | {"_kind": str}
    cls._kind = static(default=cls.__name__)  # type: ignore[attr-defined]
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)(cls)
    return jax.tree_util.register_dataclass(cls)


def replace(tree: T, /, **changes: Any) -> T:
    """Returns a copy of a `pytree` with some fields changed. `dataclasses.replace` would take a
    third of a small fit's time."""
    copy = object.__new__(type(tree))
    fields = copy.__dict__
    fields.update(tree.__dict__)
    fields.update(changes)
    return copy


def is_traced(tree: Any) -> bool:
    if is_on_host():
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def widen(array: Array, ndim: int) -> Array:
    """Appends axes of length 1 until the array has `ndim` axes."""
    return xp.reshape(array, xp.shape(array) + (1,) * (ndim - xp.ndim(array)))


def select(condition: Any, yes: T, no: T) -> T:
    """Applies `where` to each pair of leaves. The condition lines up with the leading axes."""
    if not (isinstance(condition, jax.core.Tracer) or getattr(condition, "shape", None)):
        return yes if condition else no
    return jax.tree.map(
        lambda a, b: a if a is b else xp.where(widen(condition, xp.ndim(a)), a, b), yes, no
    )
