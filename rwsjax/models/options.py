"""The arguments that constructors share."""

from typing import Any

import jax
import jax.numpy as jnp

from ..data.arguments import whole
from ..estimation.design import Pull
from ..estimation.equation import Equation
from ..estimation.sample import KEPT_ROWS
from ..smoothing.schedules import as_argument

_WARMUP, _WARMUP_FOR_A_FEATURE = 1000, 20
"""By default, so many rows are fitted exactly at the start: enough for a GLM to have a root."""


def common(
    equation: Any, features: Any, warmup: Any, keep: Any, *, sums_suffice: bool = False
) -> dict[str, Any]:
    """`sums_suffice` says that this model gains nothing from kept rows."""
    check_equation(equation)
    features = whole("features", features)
    warmup = (
        max(_WARMUP, _WARMUP_FOR_A_FEATURE * features)
        if warmup is None
        else whole("warmup", warmup)
    )
    if keep is None:
        needless = sums_suffice or equation.linear or not warmup
        keep = 0 if needless else max(KEPT_ROWS, warmup)
    return {
        "equation": equation,
        "features": features,
        "warmup": warmup,
        "keep": whole("keep", keep),
    }


def check_equation(equation: Any) -> Equation:
    if not isinstance(equation, Equation):
        hint = " Call it, as in mean(), or wrap it in from_score." if callable(equation) else ""
        raise TypeError(f"equation must come from rwsjax.equations; got {equation!r:.60}.{hint}")
    return equation


def checked_pull(pull: Any, keep: Any) -> Pull | None:
    if pull is None:
        return None
    if not callable(pull):
        raise TypeError(f"pull must be a function of one number; got {pull!r:.60}.")
    if keep:
        raise ValueError("pull replaces the sums' correction by kept rows. Leave keep out.")
    with jax.ensure_compile_time_eval():
        at_zero = pull(jnp.zeros(()))
    if not isinstance(at_zero, jax.core.Tracer) and not abs(at_zero) <= 1e-12:
        raise ValueError(f"pull(0) must be 0; got {at_zero}. For a distance, pass its derivative.")
    return pull


def semiparametric_arguments(model: Any, method: str) -> dict[str, Any]:
    """`Model.arguments`, for either method."""
    return {name: getattr(model, name) for name in ("domain", "features", "warmup", "keep")} | {
        "shared": model.partition.shared(model.equation.dimension),
        "method": method,
        "bandwidth": as_argument(model.schedule),
    }
