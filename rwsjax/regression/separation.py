"""Finds the infinite effects of the terms `fe` that have columns. It runs on the host."""

from typing import Any

import numpy as np

from ..rows.rows import Rows

_FAINT = 0.2
"""A level may have an infinite effect if its rows have under this share of the usual J."""


def may_have_infinite_levels(layout: Any, stats: Any) -> bool:
    """Tells whether it is worth a pass to count such levels."""
    if not (layout.large and not layout.large.random and layout.equation.saturates):
        return False
    information, weight = stats.sums.information.diagonal(), stats.sums.presence
    faint = information * weight[0] < _FAINT * information[0] * weight
    return any(faint[own].any() for own in layout.fixed_places)


def count_off_bounds(layout: Any, rows: Rows) -> list[Any]:
    """Returns, for each such term, its levels' rows whose y is above its lower bound, and below its
    upper one. Rows that the large term sets aside count too."""
    (low, high), found = layout.equation.support, []
    for axis, room in layout.fixed_axes:
        if axis != layout.large.axis:
            codes = rows.place[:, axis].astype(np.intp).clip(0, room - 1)
            each = (rows.live & own for own in (rows.y > low, rows.y < high))
            found.append(np.array([np.bincount(codes, own, room) for own in each]))
    return found
