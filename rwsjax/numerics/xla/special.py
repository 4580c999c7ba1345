"""Special functions whose versions in JAX are slow on a CPU."""

import jax.numpy as jnp
from jax import Array

_STIRLING = (1 / 12, -691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12)


def digamma(a: Array) -> Array:
    """ψ(a) for a > 0, by recurrence and Stirling's series.

    The derivative of JAX's own goes through the zeta function.
    """
    far = a + 8
    series = jnp.zeros_like(a)
    for term in _STIRLING:
        series = (series + term) / far**2
    near = sum((2 * a + 7) / ((a + k) * (a + 7 - k)) for k in range(4))
    return jnp.log(far) - 0.5 / far - series - near
