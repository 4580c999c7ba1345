"""Loops and branches under `jax.shard_map`, and arrays that are split over a mesh.

Inside `shard_map`, a loop's carry must vary over the same mesh axes at its start as at its end.
So every carry is marked as varying over all the axes that the compiled function's arguments do.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")

_axes: ContextVar[frozenset[Any]] = ContextVar("mesh_axes", default=frozenset())


def _axes_of(leaf: Any) -> frozenset[Any]:
    return jax.typeof(leaf).manual_axis_type.varying


@contextlib.contextmanager
def varying_like(arguments: Any) -> Iterator[None]:
    """Makes `varying` use the mesh axes over which any of these arguments varies."""
    leaves = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    token = _axes.set(frozenset().union(*map(_axes_of, leaves)))
    try:
        yield
    finally:
        _axes.reset(token)


def varying(tree: T) -> T:
    """Returns the tree, marked as varying over the mesh axes of the current program."""
    if not (axes := _axes.get()):
        return tree
    return jax.tree.map(
        lambda a: lax.pcast(jnp.asarray(a), tuple(axes - _axes_of(a)), to="varying"), tree
    )


def gather_shards(tree: T) -> T:
    """Rows go in in order, so arrays that are split over explicit mesh axes are gathered first. The
    others are put on the same mesh."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    split = [own for leaf in arrays if any((own := jax.typeof(leaf).sharding).spec)]
    if not split:
        return tree
    whole = jax.NamedSharding(split[0].mesh, jax.P())
    return jax.tree.map(
        lambda a: jax.sharding.reshard(a, whole) if isinstance(a, jax.Array) else a, tree
    )
