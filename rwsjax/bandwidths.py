"""Bandwidth rules for `kernel`, `binned` and `semiparametric`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .backend.programs import program
from .engine.layout import Layout
from .engine.screen import screen
from .engine.whitening import Whitening
from .equations.base import Equation
from .local.schedules import Power
from .local.selection import cross_validate_rows
from .local.windows import MAX_DEGREE
from .models import check_equation, common_fields
from .rows.arguments import positive, whole
from .rows.batch import Batch, check_batch
from .rows.transfer import before_refilling

__all__ = ["cross_validate", "power"]


def power(c: ArrayLike) -> Callable[[Any], Array]:
    """Returns the schedule h = c·n^(−1/5), where n is the number of rows seen.

    >>> print(f"{rws.bandwidths.power(2.0)(32):.3f}")
    1.000
    """
    return Power(constant=positive("c", c))


def cross_validate(equation: Equation, batch: Batch, *, degree: int = 1) -> Array:
    """Returns the Gaussian bandwidth with the least leave-one-out error on this batch.

    It smooths the rows' scores at a constant θ: for the mean and the GLMs, y itself. Bad rows
    are left out, and the answer is NaN if x has under two values. Works under jit and vmap.
    """
    check_equation(equation)
    check_batch("batch", batch, 1)
    degree = whole("degree", degree, 0, MAX_DEGREE)
    return before_refilling(lambda rows: _cross_validate(equation, rows, degree), batch, equation)


@program(static=("degree",))
def _cross_validate(equation: Equation, batch: Batch, degree: int) -> Array:
    """Returns the cross-validated bandwidth of a batch, or NaN if it has no rows or only one x."""
    if not len(batch.y):
        return jnp.asarray(jnp.nan)
    curve = Layout(**common_fields("binned", equation, 0, 0, 0), domains=(None,), x_shape=())
    found = cross_validate_rows(
        equation, screen(curve, batch)[0], len(batch.y), Whitening.identity(0), degree
    )
    return jnp.where(found > 0, found, jnp.nan)
