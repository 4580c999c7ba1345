"""Smooths that may only rise, or only fall. It runs on the host.

A spline is monotone if its coefficients are. So the estimate is the least of the penalised
quadratic among the coefficients whose differences have the right sign. Further passes take the
quadratic again at that estimate. Its covariance stays that of the free fit, since a truth that is
monotone is no farther from it.
"""

from typing import Any

import numpy as np

from ..backend.linalg import Inverse
from .columns import DEGREE
from .estimate import Estimate

_MARGIN = 1e-9
"""Each difference is at least this share of its standard error, so that rounding keeps its sign."""


def monotone(layout: Any, stats: Any, free: Estimate) -> Estimate:
    """Returns the estimate that is nearest to the `free` one, among those with monotone smooths."""
    value, taken = nearest(layout, free.solution.value, free.solution.inverse)
    if not taken.size:
        return free
    edfs = free.edfs - np.einsum("ik,ik->i", taken, free.information(stats) @ taken)
    found = free.moved_to(value, layout, stats)
    return found._replace(edfs=edfs, edf=free.edf + edfs.sum() - free.edfs.sum())


def is_monotone(layout: Any, value: Any) -> bool:
    return not (_differences(layout) @ value < 0).any()


def nearest(layout: Any, value: Any, inverse: Inverse) -> tuple[Any, Any]:
    """Returns the monotone coefficients at which a quadratic is least, given its free least and its
    inverse; and a root of the part of that inverse which the constraint takes away."""
    from scipy.optimize import nnls  # It takes longer to import than a small fit does.

    differences = _differences(layout)
    # If another term shares a curve's straight part, any shape can be tilted to be monotone.
    differences = differences[inverse.identifies(differences)]
    if not (differences @ value < 0).any():
        return value, np.zeros((len(value), 0))
    variances, axes = np.linalg.eigh(inverse.matrix)
    root = axes * np.sqrt(variances.clip(0))
    spread = np.linalg.norm(differences @ root, axis=1)
    differences = differences[spread > 0] / spread[spread > 0, None]
    # The shortest u with rows·u ≥ least, by Lawson and Hanson's reduction.
    rows, least = differences @ root, -differences @ value
    unit = least.max()
    system = np.vstack([rows.T, least / unit + _MARGIN])
    held = nnls(system, np.eye(len(system))[-1], maxiter=100 * len(rows))[0]
    step = unit * rows.T @ held / (1 - system[-1] @ held)
    return value + root @ step, root @ np.linalg.qr(rows[held > 0].T)[0]


def _differences(layout: Any) -> Any:
    """Returns the functionals of the coefficients that must not be negative."""
    columns, dimension, found = layout.columns, layout.equation.dimension, []
    for block, place in zip(columns.blocks, columns.places, strict=True):
        if block.monotone:
            used = int(layout.lattices[block.axes[-1]].used) + DEGREE
            own = np.arange(place.start, place.stop).reshape(columns.by_curve(block))[:, :used]
            each = (own * dimension + block.part)[..., None] == np.arange(columns.count * dimension)
            found += list(block.monotone * np.diff(1.0 * each, axis=1))
    return np.concatenate(found)
