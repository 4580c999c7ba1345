"""The bad-input rules: wrong shapes raise, and wrong values are left out and counted."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data.batch import Batch, given, unchecked
from ..data.rows import Rows
from ..estimation.model import Model
from ..numerics.floats import real
from ..numerics.trees import widen
from ..numerics.xla.control import rarely
from ..numerics.xla.reductions import count
from . import counts
from .reads_frames import ReadsFrames

_HEADROOM = 1e3
"""A value is invalid within this factor of the one whose square overflows."""
_ANY_X = 1e7
"""No sum has x's square, so x is scaled down until any finite one passes."""
_FEW_ROWS = 256
"""In a longer batch, the kinds of bad rows are counted only if there are any."""


def screen(model: Model, batch: Batch, own: Array | None = None) -> tuple[Rows, Array]:
    """The usable rows, and this batch's contribution to the counts.

    Rows that are not its `own` are padding.
    """
    fields = conform(model, batch)
    weight, frequency = fields.get("weight"), fields.get("frequency")
    if frequency is not None:
        # A negative one of either must leave the product negative.
        weight = frequency if weight is None else weight * jnp.where(weight < 0, 1, frequency)
    present = jnp.ones(len(fields["y"]), bool) if weight is None else weight != 0
    present = present if own is None else present & own
    bound = float(np.sqrt(np.finfo(real()).max)) / _HEADROOM

    # One sum tells both faults apart: it is NaN with any NaN, and large with any infinity.
    magnitude = jnp.zeros(len(present))
    for name, values in jax.lax.stop_gradient(fields).items():
        flat = jnp.abs(values).reshape(len(present), -1)
        summed = flat[:, 0] if flat.shape[1] == 1 else jnp.ones(flat.shape[1]) @ flat.T
        magnitude += (
            summed / bound / _ANY_X if name == "x" and model.x_shape is not None else summed
        )
    lacking = jnp.isnan(magnitude)
    allowed = jax.vmap(model.equation.allows)(unchecked(jax.lax.stop_gradient(fields)))
    valid = present & (magnitude <= bound) & allowed & (True if weight is None else weight > 0)
    inside = present if model.x_shape is None else model.inside(fields["x"])
    used = valid & (inside | model.uses_outside)

    clean = {name: jnp.where(widen(used, a.ndim), a, 1) for name, a in fields.items()}
    share = used.astype(real())
    rows = Rows(
        y=clean["y"],
        x=clean.get("x"),
        z=clean.get("z"),
        offset=clean.get("offset"),
        frequency=clean.get("frequency"),
        weight=share if weight is None else jnp.where(used, weight, 0),
        share=share,
        plain=weight is None,
    )

    def by_kind() -> Array:
        kinds = (valid & inside, present & lacking, present & ~valid & ~lacking, valid & ~inside)
        good, missing, invalid, outside = count(*kinds)
        return counts.of(rows=good, missing=missing, invalid=invalid, outside=outside)

    if len(rows) <= _FEW_ROWS:
        return rows, by_kind()
    faults = count(present & ~(valid & inside))[0]
    return rows, rarely(faults > 0, by_kind, counts.of(rows=rows.count))


def conform(model: Model, batch: Batch) -> dict[str, Array]:
    """The fields that the model reads, in its shapes and precision."""
    fields = {name: jnp.asarray(a).astype(real()) for name, a in given(batch).items()}
    for name in ("y", "weight", "offset", "frequency")[model.free_form :]:
        if name in fields:
            fields[name] = _one_column(name, fields[name])
    if model.free_form:
        return fields
    x, z = fields.pop("x", None), fields.pop("z", None)
    if encoded := isinstance(model, ReadsFrames):
        check_encoded(model, x, z)
    if model.x_shape is not None:
        fields["x"] = jnp.asarray(x) if encoded else conform_x(model, x, model.curves)
    if model.features or (z is not None and z.size):
        fields["z"] = conform_z(model, z)
    return fields


def check_encoded(model: Model, x: Any, z: Any) -> None:
    wanted = (model.x_shape, (model.features,) if model.features else None)
    if tuple(None if a is None else a.shape[1:] for a in (x, z)) != wanted:
        raise ValueError(
            "This Batch was not made for this formula's state. Give the frame itself, or use "
            "both results of state, batch = rwsjax.encode(state, frame)."
        )


def conform_x(model: Model, x: Any, columns: int) -> Array:
    if x is None:
        raise ValueError(f"x is missing: a {model.name} model is a curve in x. Pass x=.")
    if columns == 1:
        return _one_column("x", x)
    if x.shape[1:] != (columns,):
        raise ValueError(
            f"x has shape {_shape(x)}, but the model has {columns} domains. "
            f"Give x as rows × {columns}."
        )
    return x


def conform_z(model: Model, z: Any) -> Array:
    if z is None:
        raise ValueError(f"z is missing: the model has features={model.features}. Pass z=.")
    if z.ndim == 1 and model.features == 1:
        return z[:, None]
    if z.shape[1:] != (model.features,) or not model.features:
        raise ValueError(
            f"z has shape {_shape(z)}, but this {model.name} model has features={model.features}. "
            "Give z as rows × features, to a model made with that many features."
        )
    return z


def _one_column(name: str, values: Array) -> Array:
    if values.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"{name} has shape {_shape(values)}; give one value a row. Stacked batches go to "
            "replay, and single ones to update."
            + (" Several columns of x need an additive spline." if name == "x" else "")
        )
    return values.reshape(len(values))


def _shape(values: Array) -> str:
    """Without the number of rows, which padding may have changed."""
    return f"({', '.join(['rows', *map(str, values.shape[1:])])})"
