"""A spline's arguments, as one basis and one penalty for each term."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data.arguments import interval, number, whole
from ...smoothing.bsplines import Basis


def as_bases(domain: Any, knots: Any, degree: int) -> tuple[Basis, ...]:
    if not (_is_list(domain) and len(domain) and _is_list(domain[0])):
        return (_basis(domain, knots, degree),)
    each = zip(domain, _per_term("knots", knots, len(domain)), strict=True)
    return tuple(_basis(*pair, degree) for pair in each)


def as_strengths(penalty: Any, terms: int) -> Array | None:
    """None stands for "auto"."""
    if isinstance(penalty, str) and penalty == "auto":
        return None
    given = _per_term("penalty", penalty, terms)
    return jnp.stack(
        [number("penalty", v, '"auto" or at least 0', lambda v: v >= 0) for v in given]
    )


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value) > 0


def _per_term(name: str, value: Any, terms: int) -> list[Any]:
    values = list(value) if _is_list(value) else [value] * terms
    if len(values) != terms:
        raise ValueError(
            f"{name} has {len(values)} entries for {terms} domains. Give one, or one each."
        )
    return values


def _basis(domain: Any, knots: Any, degree: int) -> Basis:
    low, high = interval(domain)
    if not _is_list(knots):
        return Basis((low, high), whole("knots", knots), degree)
    places = tuple(map(float, knots))
    if not (np.diff([low, *places, high]) > 0).all():
        raise ValueError(f"knots must increase, strictly inside the domain ({low:g}, {high:g}).")
    return Basis((low, high), places, degree)
