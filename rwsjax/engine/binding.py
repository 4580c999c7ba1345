"""Handing a batch's `extra` to an equation of the user's, and making room to keep it.

A state's structure must not depend on the rows, or an empty one could not be a `scan`'s carry. So
the `Form` of the extra is bound to the equation only for the length of one call.
"""

import math
from typing import Any

from ..backend.arrays import xp
from ..backend.packing import Packed, pack
from ..backend.trees import replace
from ..rows.batch import Batch, unchecked
from ..rows.extra import Form, as_matrix
from .layout import Layout
from .pool import FREE_FORM_COLUMNS
from .state import Fit, Model


def bind(layout: Layout, batch: Batch, axes: int = 1) -> tuple[Layout, Batch]:
    """Returns the layout with an equation that knows the form of the batch's extra, and the batch
    with that as one matrix. An equation that is not the user's gets none."""
    equation: Any = layout.equation
    if batch.extra is None or not equation.custom:
        return layout, batch if batch.extra is None else unchecked(vars(batch) | {"extra": None})
    form = Form.of(batch.extra, axes)
    if layout.free_form:
        shapes = (None if a is None else a.shape[axes:] for a in (batch.y, batch.x, batch.z))
        form = form._replace(others=tuple(shapes))
    equation.latest.form = form
    return with_form(layout, form), unchecked(vars(batch) | {"extra": as_matrix(batch.extra, axes)})


def with_form(layout: Layout, form: Form | None) -> Layout:
    return replace(layout, equation=replace(layout.equation, form=form)) if form else layout


def for_merge(layout: Layout, other: Layout) -> Layout:
    """Returns the layout with the form of the latest extra that either equation has been given."""
    if not layout.equation.custom:
        return layout
    return with_form(layout, layout.equation.latest.form or other.equation.latest.form)  # type: ignore[attr-defined]


def with_room_for(
    model: Model, fit: Packed[Fit], batch: Batch, axes: int = 1
) -> tuple[Model, Packed[Fit]]:
    """Returns a state's two parts with a table of kept rows that is wide enough for a batch."""
    if not (layout := model.layout).equation.custom:
        return model, fit
    wanted = 0 if batch.extra is None else Form.of(batch.extra, axes).width
    if layout.free_form:
        given = (a for a in (batch.y, batch.x, batch.z) if a is not None)
        wanted += sum(math.prod(a.shape[axes:]) for a in given) - FREE_FORM_COLUMNS
    return with_room(model, fit, wanted)


def with_room(model: Model, packed: Packed[Fit], room: int) -> tuple[Model, Packed[Fit]]:
    """Returns a state's two parts with at least this `Layout.extra_room`."""
    if (more := room - model.layout.extra_room) <= 0:
        return model, packed
    fit = packed.unpack()
    sample = fit.sample and replace(fit.sample, table=xp.pad(fit.sample.table, ((0, 0), (0, more))))
    return replace(model, layout=replace(model.layout, extra_room=room)), pack(
        replace(fit, sample=sample)
    )
