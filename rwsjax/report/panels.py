"""What each panel of a plot shows, as plain arrays, and the panels of the models of arrays."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backend.floats import real
from ..engine.errors import Robust
from ..equations.base import Equation
from ..inference.critical import Level
from ..inference.points import shape_points
from ..inference.reading import Reading
from ..inference.verbs import predict_at
from ..local.cells import Cells
from ..regression.basis import Basis
from ..rows.arguments import whole
from .diagnostics import read_diagnostics
from .marks import Points, Residuals, first_component, kept_places, mean_and_slope, rows_by_piece
from .summary import response_names
from .tidy import coefficient_labels, coefficient_table

CURVE_POINTS = 401

_BARS = 64
"""The density of the cells' rows is shown with about the detail of a histogram of this many
bars."""

TRACE = 1e-3
"""A B-spline with less than this share of a row has none, and nor has a kernel's window with less
than this share of the fullest one's."""


class Line(NamedTuple):
    name: str
    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Curves(NamedTuple):
    title: str
    across: str
    up: str
    x: np.ndarray
    lines: list[Line]
    density: np.ndarray
    """The density of the rows along x, in any unit. It is 0 in their gaps."""
    rug: np.ndarray | None = None
    """Each row's x, if the rows are at hand."""
    points: Sequence[Points] = ()
    """The partial residuals about each line, if there are data."""


class Dots(NamedTuple):
    title: str
    across: str
    names: list[str]
    line: Line
    framed: np.ndarray
    """Which of them the axis should fit."""
    points: Points | None = None
    """The partial residuals, against the index of their dot."""
    valued: bool = False
    """Whether each dot has its value written by it, since they have different units."""


class Steps(NamedTuple):
    """The dots of a factor whose levels have an order, which runs along the x axis."""

    title: str
    across: str
    up: str
    x: np.ndarray
    dots: Dots


class Surface(NamedTuple):
    title: str
    across: str
    up: str
    x: np.ndarray
    y: np.ndarray
    value: np.ndarray
    scale: str
    points: Points | None = None
    """Where the rows lie, if they are at hand."""


Panel = Curves | Dots | Steps | Surface


def read_lines(
    reading: Reading, points: dict[str, Any], term: int | None, robust: Robust, name: str = ""
) -> list[Line]:
    """Returns the fit and its 95% band at the points, as one line for each component of θ."""
    points = {k: np.asarray(v, real()) for k, v in points.items()}
    found = predict_at(reading, points, Level.of(0.95), False, term, robust=robust)
    value, _, lower, upper = (np.array(a, float).reshape(len(a), -1).T for a in found)
    parts = response_names(reading.model.layout.equation, alone=term is not None)
    names = [", ".join(filter(None, (name, part))) for part in parts] if len(value) > 1 else [name]
    return list(map(Line, names, value, lower, upper))


def table_dots(title: str, across: str, table: Mapping[str, Any], rows: Any) -> Dots:
    names = [table["term"][k] for k in rows]
    line = Line("", *(table[column][rows] for column in ("estimate", "conf_low", "conf_high")))
    return Dots(title, across, names, line, np.ones(len(names), bool))


def effect_label(equation: Equation, response: str) -> str:
    return (
        f"effect on {equation.scale_name} of {response}"
        if equation.scale_name
        else f"effect on {response}"
    )


def array_panels(
    reading: Reading, term: Any, names: Any, robust: Robust, rows: Residuals | None, *, single: bool
) -> list[Panel]:
    """Returns the panels of a model that takes arrays. With `single`, a kernel model shows its
    curve alone."""
    model = reading.model
    if not len(model.layout.domains):
        if rows:
            raise ValueError("data is drawn about curves and a formula's terms. Leave it out.")
        table = coefficient_table(reading, coefficient_labels(model, names), 0.95, robust)
        dots = table_dots("", "estimate, with 95% interval", table, np.arange(len(table["term"])))
        slopes = np.array(
            [not label.startswith("intercept") for label in coefficient_labels(model, None)]
        )
        return [dots._replace(framed=slopes) if slopes.any() else dots]
    varying = model.layout.terms - 1 if len(model.layout.domains) == 1 and model.layout.terms else 0
    xs = (
        ["x"]
        if len(model.layout.domains) == 1
        else [f"x[{j}]" for j in range(len(model.layout.domains))]
    )
    xs, zs = _column_names(names, xs, [f"z{j}" for j in range(model.layout.features)])
    terms: list[Any] = [None, *range(1, 1 if single else 1 + varying)]
    if term is not None:
        if not model.layout.terms:
            raise ValueError("term is for formulas, and for spline and kernel models.")
        terms = [whole("term", term, 0, model.layout.terms - 1)]
    elif len(model.layout.domains) > 1:
        terms = list(range(len(model.layout.domains)))
    domains = np.reshape(read_diagnostics(reading).domain, (-1, 2))
    panels: list[Panel] = []
    for own in terms:
        j = own if len(model.layout.domains) > 1 else 0
        grid = np.linspace(domains[j, 0], domains[j, 1], CURVE_POINTS)
        up = (
            repr(model.layout.equation) if own is None else effect_label(model.layout.equation, "y")
        )
        up = f"coefficient of {zs[own - 1]}" if varying and own else up
        lines = read_lines(reading, shape_points(model.layout, {"x": grid}, own), own, robust)
        panel = Curves("", xs[j], up, grid, lines, _density(reading, j, grid))
        if rows is None:
            panels.append(panel._replace(rug=kept_places(reading, j)))
            continue
        x = np.array(rows.points["x"], float).reshape(len(rows.working), -1)[:, j]
        points = [] if varying and own else [_about_a_curve(reading, rows, x, own)]
        panels.append(panel._replace(rug=x, points=points))
    return panels


def _about_a_curve(reading: Reading, rows: Residuals, x: np.ndarray, term: int | None) -> Points:
    """Returns the partial residuals of an array model's curve, on the scale that it is drawn on."""
    equation = reading.layout.equation
    curve = first_component(reading, shape_points(reading.layout, {"x": x}, term), term)
    if term is not None or not equation.linked:
        return rows.partial(x, curve)
    mean, slope = (np.array(a, float) for a in mean_and_slope(equation, curve.astype(real())))
    scaled = rows._replace(working=rows.working * slope, weight=rows.weight / slope)
    return scaled.partial(x, mean)


def _density(reading: Reading, curve: int, grid: np.ndarray) -> np.ndarray:
    """Returns the weight of the rows about each of a grid's values of one column of x."""
    layout, stats = reading.layout, reading.fit.stats
    if isinstance(layout, Basis):
        # A spline keeps no sums of the weights alone, so its information stands in.
        basis, step = layout.columns.axes[curve].functions, layout.equation.dimension
        own = layout.columns.places[curve]
        gram = reading.sums.information[::step, ::step][own, own].astype(float)
        low, high = basis.domain
        inner = basis.knots if isinstance(basis.knots, tuple) else None
        knots = np.array([low, *inner, high]) if inner else np.linspace(low, high, basis.pieces + 1)
        return on_pieces(grid, knots, rows_by_piece(gram, np.abs(gram.sum(0)), basis.degree, False))
    weight = np.asarray(stats.sums.weight)
    if not isinstance(layout, Cells):
        sites = np.linspace(layout.domain[0], layout.domain[1], layout.points)
        return np.interp(grid, sites, weight * (weight > TRACE * weight.max()))
    middles = stats.tuning.origin + stats.tuning.width * (np.arange(layout.cells) + 0.5)
    bars = np.convolve(weight, np.ones(max(layout.cells // _BARS, 1)), "same")
    return np.interp(grid, middles, bars)


def on_pieces(grid: np.ndarray, knots: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Returns the density at each of the grid's values, from the rows in each piece."""
    piece = np.searchsorted(knots[1:-1], grid, "right")
    return (rows[: len(knots) - 1] / np.diff(knots))[piece]


def _column_names(names: Any, xs: list[str], zs: list[str]) -> tuple[list[str], list[str]]:
    """Returns the names of the columns of x and of the features.

    `names` are for the features, or for the columns of x, or for both.
    """
    if names is None:
        return xs, zs
    if isinstance(names, Mapping):
        return [str(names.get(k, k)) for k in xs], [str(names.get(k, k)) for k in zs]
    given = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(given) == len(xs) + len(zs):
        return given[: len(xs)], given[len(xs) :]
    if len(given) not in (len(xs), len(zs)):
        raise ValueError(
            f"names has {len(given)} entries. Give one for each of the {len(xs)} columns of x, and "
            f"then for each of the {len(zs)} features."
        )
    return (xs, given) if len(given) == len(zs) and len(xs) == 1 else (given, zs)
