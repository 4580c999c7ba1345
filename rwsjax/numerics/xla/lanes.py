"""`vmap` as a loop over the lanes, on a CPU.

Vectorised lanes all pay for every solve that any one of them needs, and for the slowest one's
iterations. An accelerator has the width to absorb that; a CPU does not.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero


def lane_by_lane(fn: Callable[..., Any]) -> Callable[..., Any]:
    """The jitted function `fn`, with that rule for `vmap`."""

    @jax.jit
    def call(*args: Any) -> Any:
        if jax.default_backend() != "cpu":
            return fn(*args)
        # A user's equation may close over traced values. Custom rules need them as arguments.
        program, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
        hidden = len(program.consts)

        def flat(*values: Any) -> list[Any]:
            outputs = jax.core.eval_jaxpr(program.jaxpr, values[:hidden], *values[hidden:])
            # The loop gives every output lanes, so the derivative must too, or JAX misreads
            # their axes. This ties each to all the inputs, and XLA then removes it.
            always = jnp.stack([jnp.any(value) for value in values]).any() | True
            return [jax.lax.select(always, output, output) for output in outputs]

        outputs = _sequential(flat)(*program.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call


def _sequential(flat: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
    """`sequential_vmap` has no reverse gradient, so derivatives go around it."""
    looped = jax.custom_batching.sequential_vmap(flat)
    rule = jax.custom_jvp(lambda *values: looped(*values))

    def tangent(values: Any, changes: Any) -> Any:
        moving = {k: t for k, t in enumerate(changes) if not isinstance(t, SymbolicZero)}

        def of(moved: dict[int, Any]) -> list[Any]:
            return flat(*(moved.get(k, value) for k, value in enumerate(values)))

        return jax.jvp(of, ({k: values[k] for k in moving},), (moving,))

    rule.defjvp(tangent, symbolic_zeros=True)
    return rule
