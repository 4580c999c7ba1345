"""Special functions whose versions in JAX are slow on a CPU."""

from functools import reduce

import jax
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


_ATANH_TERMS = 17
"""So many give all the digits of atanh s, for s up to 1/3."""


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + exp x), from log(1 + e) = 2 atanh(e/(2 + e)).

    In jax 0.10, XLA takes logarithms one at a time.
    """
    small = jnp.exp(-jnp.abs(x))
    s = small / (2 + small)
    series = jnp.zeros_like(x)
    for k in reversed(range(_ATANH_TERMS)):
        series = series * s**2 + 1 / (2 * k + 1)
    return jnp.where(x > 0, x + 2 * s * series, 2 * s * series)


softplus.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(x))


_SHIFT = 6
_LOG_STIRLING = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


_SMALL, _POWERS = 0.03, 10
"""Under this x, so many terms of a series give all the digits of `log_shortfall`."""


def log_shortfall(x: Array) -> Array:
    """log(1 + x)/x − 1, with a derivative that keeps its digits near 0."""
    small = jnp.abs(x) < _SMALL
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = reduce(lambda rest, k: -near * (1 / (k + 1) + rest), range(_POWERS, 0, -1), 0 * near)
    return jnp.where(small, series, jnp.log1p(far) / far - 1)


def log_rising(base: Array | float, steps: Array) -> Array:
    """log Γ(base + steps) − log Γ(base) − steps·log base, which loses no digits at a large base."""

    def series(a: Array) -> Array:
        return reduce(lambda value, term: value / a**2 + term, _LOG_STIRLING, jnp.zeros_like(a)) / a

    far = jnp.asarray(base + _SHIFT, steps.dtype)
    # Two factors at a time: more could overflow.
    ratios = [steps / (base + k) for k in range(_SHIFT)]
    near = sum(jnp.log1p(a + b + a * b) for a, b in zip(ratios[::2], ratios[1::2], strict=True))
    main = (steps - 0.5) * jnp.log1p(steps / far) + steps * log_shortfall(steps / far)
    return main + steps * jnp.log1p(_SHIFT / base) + series(far + steps) - series(far) - near
