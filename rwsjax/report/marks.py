"""What a plot shows of the rows: where they lie along a curve, and their partial residuals."""

from typing import Any, NamedTuple

import numpy as np

from ..backend.floats import real
from ..backend.programs import program
from ..engine.state import kept_shapes
from ..inference.critical import Level
from ..inference.points import formula_points, shape_points
from ..inference.reading import Reading
from ..inference.verbs import predict_at
from ..rows.batch import Batch

_MOST_POINTS, _BINS = 2000, 60
"""More rows than the first number are shown by their means in the second number of bins."""

_APART = 1e-12
"""B-splines whose inner product is under this share of their sizes have no row in common."""


class Points(NamedTuple):
    x: np.ndarray
    y: np.ndarray


class Residuals(NamedTuple):
    """The rows of a frame or a batch that have a fitted value."""

    points: dict[str, np.ndarray]
    """Their x, z and offset, as `predict_at` takes them."""
    variables: list[Any]
    """A formula's variables."""
    working: np.ndarray
    """(y − μ)/μ′, where μ′ is the derivative of the mean in θ."""
    weight: np.ndarray
    """With which to average them: the row's own weight, times μ′."""

    def partial(
        self, x: np.ndarray, term: np.ndarray, wanted: Any = slice(None), *, binned: bool = True
    ) -> Points:
        """Returns a term's value plus the residual, against x, for the `wanted` rows. If the rows
        are many, it returns the means in bins of about equal numbers, or unless `binned` at
        each x."""
        x, y, weight = x[wanted], (term + self.working)[wanted], self.weight[wanted]
        if len(self.working) <= _MOST_POINTS or not len(x):
            return Points(x, y)
        edges = np.unique(x)
        if binned and len(edges) > _BINS:
            edges = np.quantile(x, np.arange(_BINS) / _BINS)
        bins = np.unique(np.searchsorted(edges, x, "right"), return_inverse=True)[1]
        return Points(*(np.bincount(bins, weight * v) / np.bincount(bins, weight) for v in (x, y)))


@program(light=True)
def mean_and_slope(equation: Any, theta: Any) -> tuple[Any, Any]:
    """Returns the mean at each θ, and its derivative in θ."""
    return equation.response(theta), equation.response_slope(theta)


def first_component(reading: Reading, points: dict[str, Any], term: int | None) -> np.ndarray:
    """Returns θ's first component at the points, or one term's part of it."""
    found = predict_at(reading, points, Level.of(0.95), False, term, linked=False, robust="HC0")
    return np.array(found.value, float).reshape(len(found.value), -1)[:, 0]


def read_residuals(reading: Reading, data: Any) -> Residuals:
    """Returns the residuals of a frame for a formula, and otherwise of a `Batch`."""
    model, equation, variables = reading.model, reading.layout.equation, []
    if equation.hides_intercept or not (
        equation.locates or (equation.linked and equation.elementwise)
    ):
        raise ValueError(f"{equation.name} has no residual y − μ to draw. Leave out data.")
    if model.encoder:
        values = model.encoder.read(data, equation)
        batch, variables = model.encoder.batch_of(values), values.variables
        points, y = formula_points(model, batch, None)[0], values.y
    elif isinstance(data, Batch):
        given = {k: v for k in ("x", "z", "offset") if (v := getattr(data, k)) is not None}
        batch, points, y = data, shape_points(model.layout, given, None), np.array(data.y, float)
    else:
        raise TypeError(f"data must be a Batch for this model; got {type(data).__name__}.")
    weight = np.ones(len(y))
    for factor in (batch.weight, batch.frequency):
        weight = weight if factor is None else weight * np.asarray(factor)
    rows = np.arange(len(y))
    if model.encoder and model.encoder.specification.failures:
        # The successes and the failures of one row are drawn as their proportion.
        trials, rows = weight.reshape(-1, 2).sum(1), rows[::2]
        y, weight = weight[::2] / np.where(trials > 0, trials, 1), trials
    theta = first_component(reading, points, None)[rows] if len(rows) else np.zeros(0)
    mean, slope = theta, np.ones(len(rows))
    if equation.linked:
        mean, slope = (np.array(a, float) for a in mean_and_slope(equation, theta.astype(real())))
    with np.errstate(divide="ignore", invalid="ignore"):
        working = (y - mean) / slope
    used = np.isfinite(working) & (weight > 0)
    if not used.any():
        raise ValueError("data has no row with both a y and a fitted value.")
    points, variables = (
        {k: v[rows[used]] for k, v in points.items()},
        [v[rows[used]] for v in variables],
    )
    return Residuals(points, variables, working[used], (weight * slope)[used])


def kept_places(reading: Reading, axis: int) -> np.ndarray | None:
    """Returns one column of x, as it is encoded, if the state still has every row."""
    sample = reading.fit.sample
    if sample is None or not sample.complete:
        return None
    table, shapes = np.asarray(sample.table)[: int(sample.filled)], kept_shapes(reading.layout)
    names, sizes = [name for name, _ in shapes], [int(np.prod(shape)) for _, shape in shapes]
    copies, weight, x = (sum(sizes[: names.index(name)]) for name in ("copies", "weight", "x"))
    return table[(table[:, copies] > 0) & (table[:, weight] > 0), x + axis].astype(float)


def rows_by_piece(gram: np.ndarray, presence: np.ndarray, degree: int, cyclic: bool) -> np.ndarray:
    """Returns about how many rows lie between each pair of knots, and exactly 0 where none do.

    `gram` is the information of one curve's B-splines, and `presence` their sums over the rows. A
    piece has rows if its first and last B-splines have some in common. A row on its left knot is
    in the last but one, and not the last.
    """
    first = np.arange(len(gram) - degree * (not cyclic))
    there = presence > _APART * presence.sum()
    size = np.sqrt(np.abs(np.diag(gram))) * there

    def overlap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        a, b = a % len(gram), b % len(gram)
        return (np.abs(gram[a, b]) > _APART * size[a] * size[b]) & there[a] & there[b]

    inside = overlap(first, first + degree)
    before = np.roll(inside, 1) & (cyclic | (first > 0))
    on_knot = overlap(first, first + degree - 1) & ~before & (degree > 0)
    middle = sum(presence[(first + k) % len(gram)] for k in (degree // 2, (degree + 1) // 2)) / 2
    return np.where(inside | on_knot, middle, 0)
