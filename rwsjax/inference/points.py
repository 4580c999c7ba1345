"""The points at which a state is read."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..backend.arrays import is_on_host
from ..backend.floats import real
from ..backend.trees import is_traced
from ..engine.layout import Layout
from ..engine.screen import conform_x, conform_z
from ..engine.state import Model
from ..formulas.points import points_of
from ..rows.batch import Batch
from ..rows.transfer import padded_length

_PIECE, _FEW = 128, 1024
"""Up to the second number of points are read in pieces of the first."""


_LONGEST = 8192
"""More points than this are read in turn, to bound the memory."""


def formula_points(model: Model, data: Any, term: Any) -> tuple[dict[str, Any], int | None]:
    """Returns the points of a frame, or of a batch that `encode` made, and the term's number."""
    if not isinstance(data, Batch):
        with model.encoder.locate_mistakes():
            points, term = points_of(model.encoder, data, term)
        with np.errstate(over="ignore"):
            return {k: v.astype(real(), copy=False) for k, v in points.items()}, term
    if term is not None:
        raise ValueError("term needs a frame, not an encoded Batch.")
    model.check_batch(data)
    offset = np.zeros(len(data.y), real()) if data.offset is None else data.offset
    points = {"x": data.x, "z": data.z, "offset": offset}
    xp: Any = jnp if is_traced(points) else np
    return {name: xp.array(v, real()) for name, v in points.items() if v is not None}, None


def shape_points(layout: Layout, points: dict[str, Any], term: int | None) -> dict[str, Any]:
    """Returns x, z and the offset in the layout's shapes, each with a row for every point."""
    xp: Any = jnp if is_traced(points) else np
    points = {name: xp.array(values, real()) for name, values in points.items()}
    x, z = points.get("x"), points.get("z")
    if layout.free_form and (x is not None or z is not None):
        raise ValueError(
            "x and z cannot be used: this model's θ is one constant, and only your equation "
            "knows what it means for a row. Read θ with coefficients."
        )
    if layout.domains:
        columns = 1 if term is not None else len(layout.domains)
        if x is not None:
            x = xp.atleast_1d(x) if columns == 1 else xp.atleast_2d(x)
        points["x"] = conform_x(layout, x, columns)
    elif x is not None:
        if layout.features and z is None:
            raise ValueError(
                "x was given, but a parametric model reads z. Pass the features as z=."
            )
        points["x"] = xp.zeros(len(xp.atleast_1d(x)))
    if z is not None:
        points["z"] = conform_z(
            layout, xp.atleast_2d(z) if layout.features > 1 else xp.atleast_1d(z)
        )
    elif layout.features:
        points["z"] = xp.zeros((1, layout.features))
    points["offset"] = points.get("offset", xp.zeros(1)).reshape(-1)
    lengths = {name: len(values) for name, values in points.items() if len(values) != 1}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"x, z and offset need equally many rows, or one each; got {lengths}.")
    count = next(iter(lengths.values()), 1)
    return {name: xp.broadcast_to(v, (count, *v.shape[1:])) for name, v in points.items()}


def in_pieces(points: dict[str, Any], *, whole: bool) -> list[dict[str, Any]]:
    """Cuts concrete points into pieces, to bound the memory. For JAX they are padded to a few
    lengths, so that few compilations serve all."""
    count = len(points["offset"])
    if is_on_host():
        length = max(count, 1) if whole else _LONGEST
        firsts = range(0, count, length)
        return [{name: a[k : k + length] for name, a in points.items()} for k in firsts]
    length = _PIECE if count <= _PIECE or (count <= _FEW and not whole) else padded_length(count)
    length = length if whole else min(length, _LONGEST)
    # Repeats of the last point give no NaN of their own for `jax_debug_nans` to find.
    index = np.minimum(np.arange(-(-count // length) * length), count - 1).reshape(-1, length)
    return [{name: values[own] for name, values in points.items()} for own in index]
