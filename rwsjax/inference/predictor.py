"""A formula's fit as plain coefficients, which give θ at any rows with no standard errors."""

from typing import Any, NamedTuple

import numpy as np

from ..formulas.structure import Structure
from ..regression.absorbed import Crossed
from ..regression.hazard import Hazard
from ..regression.nonzeros import FARTHEST, lies_on
from ..regression.slopes import Slopes
from ..rows.rows import Rows
from .reading import Reading

OPEN, OPEN_FOR_A_UNIT = 1e-6, 1e-9
"""A row has no prediction if it moves along `Predictor.open` by more than the first number, plus
the second times the sizes of its encoded numbers. That allows for rounding at a far x."""

_ROUNDING = 1e-13
"""An entry of an open direction that is under this share of the largest is 0 but for rounding."""


class Linear(NamedTuple):
    """A function of a row: its working design times `coefficients`, plus its levels' `effects`."""

    coefficients: np.ndarray
    """columns × components."""
    effects: np.ndarray | None
    """A number for each level of the large terms, if there are any."""


class Predictor(NamedTuple):
    """What `predict` reads for its `value`. It is made and used on the host."""

    reading: Reading
    theta: Linear
    """θ without the offset. A level that has no finite effect has NaN."""
    open: Linear | None
    """A mixture of the directions that the data leave open, if there are any."""

    @staticmethod
    def of(reading: Reading) -> "Predictor":
        """Returns the predictor of a formula's fit."""
        layout = reading.layout
        # The estimate of a quantile takes its step onto any ties along with its errors.
        estimate = reading.arguments_with("HC0")[3] if layout.equation.spiky else reading.estimate
        large, shape = estimate.large, (layout.columns.count, layout.equation.dimension)
        coefficients = estimate.solution.value.reshape(shape).copy()
        coefficients[0, 0] += layout.origin
        if isinstance(layout, Hazard):
            coefficients[0] -= layout.mean_design(reading.fit.stats) @ coefficients
        effects = large and np.where(large.known | layout.large.random, large.value, np.nan)
        null = estimate.solution.inverse.null
        if not (null := null[:, null.any(0)]).size:
            return Predictor(reading, Linear(coefficients, effects), None)
        null = null / np.abs(null).max(0)
        # Weights with no simple ratios keep one direction from cancelling another at any row.
        weights = 2 + np.sin(1 + np.arange(null.shape[1]))
        mixed = (np.where(np.abs(null) < _ROUNDING, 0, null) @ weights).reshape(shape)
        mixed = mixed[:, : layout.equation.reported]
        along = Linear(mixed, large and -large.means @ mixed[:, 0])
        return Predictor(reading, Linear(coefficients, effects), along)

    @property
    def structure(self) -> Structure:
        return self.reading.model.encoder.structure

    def at(self, points: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """Returns θ at some points, as rows × components, and which of them the data determine.

        θ is NaN at a value that is missing or out of bounds, and at an unseen level. At the other
        points that are not determined, it is that of the fit with its aliased columns left out.
        """
        layout, stats, count = self.reading.layout, self.reading.fit.stats, len(points["offset"])
        usable = np.ones(count, bool)
        for values in points.values():
            usable &= np.isfinite(values).reshape(count, -1).all(1)
        for a, own in enumerate(zip(layout.columns.axes, layout.lattices, strict=True)):
            usable &= lies_on(*own, points["x"][:, a], FARTHEST)
        x: Any = points.get("x")
        z: Any = points.get("z")
        if not usable.all():
            x, z = (None if a is None else np.where(usable[:, None], a, 0) for a in (x, z))
        ones: Any = np.ones(count)
        rows = Rows(y=ones, x=x, z=z, offset=None, weight=ones, share=ones, all_live=True)
        design = layout.design(stats.whitening, rows)

        def along(linear: Linear) -> np.ndarray:
            found = design.times(linear.coefficients)
            if linear.effects is not None:
                found[:, 0] += layout.large.at(linear.effects, x)
            return found

        theta = along(self.theta)
        theta[:, 0] += points["offset"]
        if isinstance(layout, Crossed):
            effects: Any = stats.effects
            usable &= effects.are_linked([term.codes_at(x) for term, _ in layout.large.parts])
        if isinstance(layout, Slopes):
            theta[:, 0] += layout.effects_of(stats, self.reading.estimate.solution.value, x)
        theta[~usable] = np.nan
        known = np.isfinite(theta).all(1)
        if self.open:
            axes = enumerate(layout.columns.axes)
            numbers = [x[:, a] for a, axis in axes if axis.smooth or axis.kind == "number"]
            size = sum(map(np.abs, [*numbers, *(() if z is None else z.T)]))
            known &= np.abs(along(self.open)).max(1) <= OPEN + OPEN_FOR_A_UNIT * size
        return theta, known
