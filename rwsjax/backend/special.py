"""Special functions whose versions in JAX are slow on a CPU."""

from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array


def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    """Returns the polynomial with these `coefficients`, highest power first, at x.

    Unlike `jnp.polyval`, this traces to plain arithmetic with no loop, which XLA can fuse.
    """
    return reduce(lambda value, term: value * x + term, coefficients, jnp.zeros_like(x))


_DIGAMMA_SERIES = (1 / 12, -691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12)
"""The coefficients of P in Stirling's series, ψ(a) ≈ log a − 1/(2a) − P(1/a²)/a²."""


def digamma(a: Array) -> Array:
    """Returns ψ(a) for a > 0: Stirling's series at a + 8, minus Σ 1/(a + k) for k = 0, ..., 7.

    The derivative of JAX's own digamma goes through the zeta function, which is slow.
    """
    far = a + 8
    inverse_square = 1 / far**2
    series = inverse_square * _horner(_DIGAMMA_SERIES, inverse_square)
    near = sum((2 * a + 7) / ((a + k) * (a + 7 - k)) for k in range(4))
    return jnp.log(far) - 0.5 / far - series - near


_ATANH_SERIES = tuple(1 / (2 * k + 1) for k in reversed(range(17)))
"""The coefficients of P in atanh s ≈ s·P(s²). They give double precision for s up to 1/3."""


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """Returns log(1 + exp x), from the series for log(1 + e) = 2 atanh(e/(2 + e)) at e = exp(−|x|).

    The series avoids a logarithm, which XLA does not vectorise in jax 0.10.
    """
    small = jnp.exp(-jnp.abs(x))
    s = small / (2 + small)
    series = _horner(_ATANH_SERIES, s**2)
    return jnp.where(x > 0, x + 2 * s * series, 2 * s * series)


softplus.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(x))


_SHORTFALL_SERIES = tuple(1 / (k + 1) for k in range(10, 0, -1))
"""The coefficients of P in log(1 + x)/x − 1 ≈ −x·P(−x)."""
_SMALL = 0.03
"""For |x| below this, that series gives double precision."""


def log_shortfall(x: Array) -> Array:
    """Returns log(1 + x)/x − 1. A series keeps the value and its derivatives accurate near x =
    0."""
    small = jnp.abs(x) < _SMALL
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = -near * _horner(_SHORTFALL_SERIES, -near)
    return jnp.where(small, series, jnp.log1p(far) / far - 1)


_SHIFT = 6
"""`log_rising` raises its base by this, through Γ(a + 1) = a·Γ(a), to make the series accurate."""
_LOG_GAMMA_SERIES = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
"""The coefficients of P in Stirling's series,
log Γ(a) ≈ (a − ½)·log a − a + ½·log 2π + P(1/a²)/a."""


def log_rising(base: Array | float, steps: Array) -> Array:
    """Returns log Γ(base + steps) − log Γ(base) − steps·log base, without cancellation at a large
    base.

    At base = 1 it is the logarithm of the factorial of `steps`.
    """

    def series(a: Array) -> Array:
        return _horner(_LOG_GAMMA_SERIES, 1 / a**2) / a

    far = jnp.asarray(base + _SHIFT, steps.dtype)
    # One logarithm serves two factors of the recurrence. A product of more could overflow.
    ratios = [steps / (base + k) for k in range(_SHIFT)]
    near = sum(jnp.log1p(a + b + a * b) for a, b in zip(ratios[::2], ratios[1::2], strict=True))
    main = (steps - 0.5) * jnp.log1p(steps / far) + steps * log_shortfall(steps / far)
    return main + steps * jnp.log1p(_SHIFT / base) + series(far + steps) - series(far) - near
