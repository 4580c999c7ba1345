"""How well a fit predicts some rows, which may be new."""

import collections
import contextlib
from typing import Any, cast

import numpy as np

from ..backend.arrays import on_host
from ..engine.hosting import hosted_for_formulas
from ..engine.state import State, own_copy
from ..equations.base import Equation
from ..equations.classes import Multinomial
from ..equations.family import with_deviance
from ..equations.location import Quantile
from ..equations.overdispersed import Overdispersed
from ..equations.ratings import Ordinal
from ..equations.survival import Cox
from ..inference.alerts import warn_reader
from ..inference.held_out import Piece, pieces_of
from ..inference.reading import concrete_reading
from ..rows.batch import unchecked
from ..rows.warning import warn
from .ranking import Ranking

_MEANS = ("mean_deviance", "rmse", "mae", "mean_y", "mean_prediction", "loss")

_FAULTS = {
    "missing": "for a missing value",
    "invalid": "as invalid (an infinity, a negative weight or count, or a y that is not allowed)",
    "unknown": "for having no prediction (an unseen level, or a value of which the fit knows "
    "nothing)",
}


@hosted_for_formulas
def evaluate(state: State, data: Any) -> dict[str, Any]:
    """Returns how well the fit predicts the rows of `data`, as a dict of numbers.

    The keys are `rows`, `mean_deviance`, `rmse`, `mae`, `mean_y`, `mean_prediction`, the pinball
    `loss` of a quantile, and the `auc` of 0/1 data. One that has no meaning is None. Means are
    weighted, and `rows` counts frequencies and trials. Rows that are missing, invalid or have no
    prediction are left out, with a warning that counts them. The rows are read once, in pieces.

    Args:
        data: for a formula, any source that `fit` takes, with the fit's weight and frequency.
            Otherwise it is a `Batch`, or an iterable of them.

    >>> state = rws.fit("y ~ g", {"g": ["a", "a", "b", "b"] * 9, "y": [1, 3, 4, 6] * 9})
    >>> found = rws.evaluate(state, {"g": ["a", "b"], "y": [3, 2]})
    >>> print(found["rows"], round(found["mae"], 6))
    2 2.0
    """
    reading = concrete_reading(state, "evaluate")
    if reading.layout.equation.custom or isinstance(reading.layout.equation, Cox):
        raise ValueError(
            f"evaluate does not know how the equation {reading.layout.equation.name} predicts y. "
            "Compare predict(...).value with y yourself."
        )
    if reading.is_empty:
        raise ValueError("evaluate needs a fit, and this state has no rows yet.")
    with on_host():
        totals = _Totals(own_copy(reading.layout.equation))
    with contextlib.closing(pieces_of(reading, data)) as pieces:
        for piece in pieces:
            with on_host():
                totals.add(piece)
    warn_reader(reading, {}, np.zeros(0))
    if faults := [f"{n:,} {_FAULTS[kind]}" for kind, n in totals.left_out.items() if n]:
        warn(f"evaluate left out some rows: {'; '.join(faults)}.")
    elif not totals.weight:
        warn("evaluate was given no rows, or only ones of weight 0.")
    return totals.result()


class _Totals:
    """Weighted sums over the rows so far, and the counts of those that were left out."""

    def __init__(self, equation: Equation) -> None:
        self.equation, self.rows, self.weight, self.ranking = equation, 0.0, 0.0, Ranking()
        self.sums: dict[str, float] = collections.defaultdict(float)
        self.left_out = dict.fromkeys(_FAULTS, 0)

    def add(self, piece: Piece) -> None:
        used = self._screen(piece)
        y, theta, weight, frequency = (a if used.all() else a[used] for a in piece[:4])
        if piece.failures is not None:
            # As in the fit, a row of trials is two rows of 0/1 data, with their frequencies.
            counts = np.concatenate([y * frequency, piece.failures[used] * frequency])
            y, theta, weight, frequency = (
                a[counts > 0]
                for a in (
                    np.repeat([1.0, 0.0], len(y)),
                    np.tile(theta, (2, 1)),
                    np.tile(weight, 2),
                    counts,
                )
            )
        if not len(y):
            return
        weight = weight * frequency
        self.rows, self.weight = self.rows + frequency.sum(), self.weight + weight.sum()
        each = _deviance(self.equation, theta, y)
        if not isinstance(self.equation, Multinomial | Ordinal):
            prediction: Any = self.equation.response(cast(Any, theta))[:, 0]
            each |= _errors(self.equation, prediction, y)
            self.ranking.add(y, prediction, weight)
        for name, values in each.items():
            self.sums[name] += float(weight @ values)

    def _screen(self, piece: Piece) -> np.ndarray:
        """Marks the rows to use, and counts the others. Those of weight 0 are only padding."""
        present = (piece.weight != 0) & (piece.frequency != 0)
        counts = [piece.weight, piece.frequency]
        allowed: Any = True
        if piece.failures is None:
            allowed = self.equation.allows(unchecked({"y": piece.y}))
        else:
            counts += [piece.y, piece.failures]
            present &= (piece.y != 0) | (piece.failures != 0)
        size = np.abs(piece.y) + piece.inputs + sum(map(np.abs, counts))
        valid = present & np.isfinite(size) & allowed & np.all([a >= 0 for a in counts], 0)
        used, missing = valid & np.isfinite(piece.theta).all(1), present & np.isnan(size)
        for kind, own in zip(
            _FAULTS, (missing, present & ~valid & ~missing, valid & ~used), strict=True
        ):
            self.left_out[kind] += int(own.sum())
        return used

    def result(self) -> dict[str, Any]:
        means = {name: float(total / self.weight) for name, total in self.sums.items()}
        if "rmse" in means:
            means["rmse"] **= 0.5
        found = {name: means.get(name) for name in _MEANS}
        return {"rows": round(self.rows), **found, "auc": self.ranking.area()}


def _deviance(equation: Equation, theta: Any, y: Any) -> dict[str, Any]:
    """Returns each row's deviance as `glance` counts it, if the equation has one."""
    if isinstance(equation, Overdispersed):
        return {"mean_deviance": equation.deviance(theta.T, y)}
    if family := with_deviance(equation):
        return {"mean_deviance": family.loss(theta.T, y) - family.least_loss(y)}
    return {}


def _errors(equation: Equation, prediction: np.ndarray, y: np.ndarray) -> dict[str, Any]:
    """Returns each row's terms of the means that compare y with its prediction."""
    error = y - prediction
    found = {"rmse": error**2, "mae": np.abs(error), "mean_y": y, "mean_prediction": prediction}
    if isinstance(equation, Quantile):
        found["loss"] = error * (equation.tau - (error < 0))
    return found
