"""The bad-input rules: wrong shapes raise, and wrong values are left out and counted."""

from functools import reduce
from typing import Any

import numpy as np
from jax import Array

from ..backend.arrays import is_on_host, xp
from ..backend.control import is_known, rarely
from ..backend.floats import by_precision, real
from ..backend.reductions import count
from ..backend.trees import widen
from ..rows.batch import Batch, given, unchecked
from ..rows.rows import Rows
from . import counts
from .layout import Layout

_HEADROOM = 1e3
"""A value is invalid within this factor of the one whose square overflows."""
_ANY_X = 1e7
"""No sum has x's square, so x is scaled down until any finite one passes."""
_FEW_ROWS = 8192
"""In a longer batch, the kinds of bad rows are counted only if there are any."""
_FEW_COLUMNS = 16
"""Up to this many columns are added one by one, which reads each row once."""
_OLDEST = {"single": 40, "double": 100}
"""A row counts as at most this many half-lives old, so that its weight's square is not 0."""


def screen(layout: Layout, batch: Batch) -> tuple[Rows, Array]:
    """Returns the batch's rows, with weight 0 for those that are left out, and their counts."""
    fields = conform(layout, batch)
    weight, frequency = fields.get("weight"), fields.get("frequency")
    if frequency is not None:
        # A negative one of either must leave the product negative.
        weight = frequency if weight is None else weight * xp.where(weight < 0, 1, frequency)
    present = xp.ones(len(fields["y"]), bool) if weight is None else weight != 0
    lacking, moderate = _judge_magnitudes(layout, xp.stop_gradient(fields))
    allowed = layout.equation.allows(unchecked(xp.stop_gradient(fields)))
    valid = present & moderate & allowed & (True if weight is None else weight > 0)
    inside = present if layout.x_shape is None else layout.inside(fields["x"])
    used = valid & (inside | layout.uses_outside)

    clean, all_live = fields, is_known(used.all())
    if not all_live:
        clean = {name: xp.where(widen(used, a.ndim).T, a.T, 1).T for name, a in fields.items()}
    share = used.astype(real())
    if layout.clock is not None:
        share = share * share_left(layout.clock, clean.get("time"))
        weight = share if weight is None else weight * share
    rows = Rows(
        y=clean["y"],
        x=clean.get("x"),
        z=clean.get("z"),
        offset=clean.get("offset"),
        extra=clean.get("extra"),
        frequency=clean.get("frequency"),
        weight=share if weight is None else xp.where(used, weight, 0),
        share=share,
        plain=weight is None,
        all_live=all_live,
        memo={} if is_on_host() else None,
    )

    def by_kind() -> Array:
        kinds = (valid & inside, present & lacking, present & ~valid & ~lacking, valid & ~inside)
        good, missing, invalid, outside = count(*kinds)
        return counts.of(rows=good, missing=missing, invalid=invalid, outside=outside)

    if len(rows) <= _FEW_ROWS:
        return rows, by_kind()
    faults = count(present & ~(valid & inside))[0]
    return rows, rarely(faults > 0, by_kind, counts.of(rows=rows.count))


def _judge_magnitudes(layout: Layout, fields: dict[str, Array]) -> tuple[Array, Array]:
    """Marks the rows that have a NaN, and those in which no value is so large as to overflow."""
    bound, rows = float(np.sqrt(np.finfo(real()).max)) / _HEADROOM, len(fields["y"])
    if is_on_host() and sum(a.size * max(a.max(), -a.min()) for a in fields.values()) <= bound:
        return xp.zeros(rows, bool), xp.ones(rows, bool)
    # One sum tells both faults apart: it is NaN with any NaN, and large with any infinity.
    magnitude = xp.zeros(rows)
    for name, values in fields.items():
        flat = xp.abs(values).reshape(rows, -1)
        few = 0 < flat.shape[1] <= _FEW_COLUMNS
        summed = (
            reduce(xp.add, xp.unstack(flat, axis=1)) if few else xp.ones(flat.shape[1]) @ flat.T
        )
        is_place = name == "x" and layout.x_shape is not None
        magnitude = magnitude + (summed / bound / _ANY_X if is_place else summed)
    return xp.isnan(magnitude), magnitude <= bound


def share_left(clock: Any, time: Any) -> Array:
    """Returns 2^(−age) for rows at these times, which like the clock are in half-lives."""
    if time is None:
        raise ValueError(
            "This state has a half-life, and the Batch has no times. Give the frame itself, or the "
            "Batch from rwsjax.encode(state, frame), which jax.tree.map can cut or stack."
        )
    return xp.exp2(xp.clip(time - clock, -by_precision(**_OLDEST), 0))


def conform(layout: Layout, batch: Batch) -> dict[str, Array]:
    """Returns the fields that the layout reads, in its shapes and precision."""
    fields = {name: xp.asarray(xp.asarray(a), real()) for name, a in given(batch).items()}
    for name in ("y", "weight", "offset", "frequency")[layout.free_form :]:
        if name in fields:
            fields[name] = _one_column(name, fields[name])
    if layout.free_form:
        return fields
    x, z = fields.pop("x", None), fields.pop("z", None)
    if layout.x_shape is not None:
        fields["x"] = conform_x(layout, x, len(layout.domains)) if layout.domains else xp.asarray(x)
    if layout.features or (z is not None and z.size):
        fields["z"] = conform_z(layout, z)
    return fields


def conform_x(layout: Layout, x: Any, columns: int) -> Array:
    """Returns x as one column, or as rows × `columns`, and refuses any other shape."""
    if x is None:
        raise ValueError(f"x is missing: a {layout.name} model is a curve in x. Pass x=.")
    if columns == 1:
        return _one_column("x", x)
    if x.shape[1:] != (columns,):
        raise ValueError(
            f"x has shape {_shape(x)}, but the model has {columns} domains. "
            f"Give x as rows × {columns}."
        )
    return x


def conform_z(layout: Layout, z: Any) -> Array:
    """Returns z as rows × features, and refuses any other shape."""
    if z is None:
        raise ValueError(f"z is missing: the model has features={layout.features}. Pass z=.")
    if z.ndim == 1 and layout.features == 1:
        return z[:, None]
    if z.shape[1:] != (layout.features,) or not layout.features:
        raise ValueError(
            f"z has shape {_shape(z)}, but this {layout.name} model has "
            f"features={layout.features}. Give z as rows × features, to a model made with that "
            "many features."
        )
    return z


def _one_column(name: str, values: Array) -> Array:
    """Returns a vector or a one-column matrix as a vector, and refuses any other shape."""
    if values.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"{name} has shape {_shape(values)}; give one value a row. Stacked batches go to "
            "replay, and single ones to update."
            + (" Several columns of x need an additive spline." if name == "x" else "")
        )
    return values.reshape(len(values))


def _shape(values: Array) -> str:
    """Shows a shape without the number of rows, which padding may have changed."""
    return f"({', '.join(['rows', *map(str, values.shape[1:])])})"
