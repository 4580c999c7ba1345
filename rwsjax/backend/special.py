"""Special functions whose usual versions are slow, or lose digits."""

from functools import reduce

import jax
from jax import Array

from .arrays import compiled_as, xp


def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    """Returns the polynomial with these `coefficients`, highest power first, at x.

    Unlike `jnp.polyval`, this traces to plain arithmetic with no loop, which XLA can fuse.
    """
    return reduce(lambda value, term: value * x + term, coefficients, xp.zeros_like(x))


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
    return xp.log(far) - 0.5 / far - series - near


_TRIGAMMA_SERIES = tuple(
    2 * k * term for k, term in zip(range(7, 0, -1), _DIGAMMA_SERIES, strict=True)
)
"""The coefficients of Q in the derivative of that series, ψ′(a) ≈ 1/a + 1/(2a²) + Q(1/a²)/a³."""


def trigamma(a: Array) -> Array:
    """Returns ψ′(a) for a > 0, as the derivative of `digamma`."""
    far = a + 8
    near = sum(1 / (a + k) ** 2 for k in range(8))
    return (1 + (0.5 + _horner(_TRIGAMMA_SERIES, 1 / far**2) / far) / far) / far + near


def polygamma_gains(a: Array, steps: Array) -> tuple[Array, Array]:
    """Returns ψ(a + steps) − ψ(a), and the same for ψ′, without cancellation at a large a."""
    low, high = a + 8, a + 8 + steps

    def series(b: Array, terms: tuple[float, ...], power: int) -> Array:
        return _horner(terms, 1 / b**2) / b**power

    gap = steps / (low * high)
    first = xp.log1p(steps / low) + gap / 2
    first = first + series(low, _DIGAMMA_SERIES, 2) - series(high, _DIGAMMA_SERIES, 2)
    second = -gap * (1 + (1 / low + 1 / high) / 2)
    second = second + series(high, _TRIGAMMA_SERIES, 3) - series(low, _TRIGAMMA_SERIES, 3)
    for k in range(8):
        near, far = 1 / (a + k), 1 / (a + k + steps)
        gap = steps * near * far
        first, second = first + gap, second - gap * (near + far)
    return first, second


_ATANH_SERIES = tuple(1 / (2 * k + 1) for k in reversed(range(17)))
"""The coefficients of P in atanh s ≈ s·P(s²). They give double precision for s up to 1/3."""


@jax.custom_jvp
def _softplus_by_series(x: Array) -> Array:
    """Returns log(1 + exp x), from the series for log(1 + e) = 2 atanh(e/(2 + e)) at e = exp(−|x|).

    The series avoids a logarithm, which XLA does not vectorise in jax 0.10.
    """
    small = xp.exp(-xp.abs(x))
    s = small / (2 + small)
    series = _horner(_ATANH_SERIES, s**2)
    return xp.where(x > 0, x + 2 * s * series, 2 * s * series)


_softplus_by_series.defjvps(lambda tangent, _, x: tangent * xp.sigmoid(x))


@compiled_as(_softplus_by_series)
def softplus(x: Array) -> Array:
    """Returns log(1 + exp x)."""
    return xp.maximum(x, 0) + xp.log1p(xp.exp(-xp.abs(x)))


_SHORTFALL_SERIES = tuple(1 / (k + 1) for k in range(10, 0, -1))
"""The coefficients of P in log(1 + x)/x − 1 ≈ −x·P(−x)."""
_SMALL = 0.03
"""For |x| below this, that series gives double precision."""


def log_shortfall(x: Array) -> Array:
    """Returns log(1 + x)/x − 1. A series keeps the value and its derivatives accurate near x =
    0."""
    small = xp.abs(x) < _SMALL
    near, far = xp.where(small, x, 0), xp.where(small, 1, x)
    series = -near * _horner(_SHORTFALL_SERIES, -near)
    return xp.where(small, series, xp.log1p(far) / far - 1)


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

    far = xp.asarray(base + _SHIFT, steps.dtype)
    # One logarithm serves two factors of the recurrence. A product of more could overflow.
    ratios = [steps / (base + k) for k in range(_SHIFT)]
    near = sum(xp.log1p(a + b + a * b) for a, b in zip(ratios[::2], ratios[1::2], strict=True))
    main = (steps - 0.5) * xp.log1p(steps / far) + steps * log_shortfall(steps / far)
    return main + steps * xp.log1p(_SHIFT / base) + series(far + steps) - series(far) - near
