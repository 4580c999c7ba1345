"""Plots of a fitted state, by matplotlib. Names and levels are drawn as plain text, so a $ in one
does not start mathematics."""

import math
from typing import Any

import numpy as np

from ..engine.errors import Robust
from ..engine.hosting import hosted_for_formulas
from ..engine.state import State
from ..extras import require
from ..formulas.labels import as_number
from ..inference.reading import concrete_reading
from .formula_panels import FormulaPanels
from .marks import read_residuals
from .panels import Curves, Dots, Steps, Surface, array_panels
from .printing import printable

_PANEL_INCHES = (4.2, 3.4)
_MOST_ACROSS = 3

_MOST_NAMES = 24
"""In a panel with more dots than this, the dots are sorted by value and only some are labelled."""

_MOST_IN_A_LEGEND, _MOST_TICKS, _BARS = 12, 5, 40

_DENSITY_HEIGHT = 0.07
"""The height of the histogram of x, as a fraction of the panel's height."""

_LOWEST_BAR = 0.2
"""A bar with any rows has at least this share of the full height, so that a lone row shows."""

_MOST_TICKS_IN_A_RUG = 1000
"""A rug has at most one tick in each of this many equal parts of x's range."""

_MOST_PLACES = 3000
"""A surface shows where about this many of the rows lie, at most."""

_SHOWN_RESIDUALS = (0.005, 0.995)
"""The axis covers the partial residuals between these quantiles."""

_WIDE_INTERVAL = 3
"""An interval more than this many times as wide as the typical row's may run off the axis."""

_FENCE = 6
"""Among many dots, one may fall off the axis if it is this many spreads beyond the quartiles. A
spread is the dots' interquartile range plus the median width of their intervals."""


class _AxesArray(np.ndarray):
    """The array of axes for a kernel model with several panels. It forwards unknown attributes to
    the first axes, so that code written for a single axes works on it."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.flat[0], name)


@hosted_for_formulas
def plot(
    state: State,
    data: Any = None,
    *,
    ax: Any = None,
    term: int | str | None = None,
    names: Any = None,
    robust: Robust = True,
) -> Any:
    """Draws a panel for each term, with pointwise 95% intervals.

    A smooth is a curve over marks of where the rows lie, `te` is a heat map, and coefficients are
    dots. A formula's slopes share one panel. A factor of numbers, or of ordered levels, runs along
    the x axis. `fe` is drawn only if it is the `term`. A model with one curve shows it on the
    response scale, at z = 0. Returns the axes, or an array of them.

    Args:
        data: a frame for a formula, and otherwise a `Batch`. Its partial residuals are drawn: each
            term's value plus the row's residual, or their means in bins if the rows are many.
        ax: where to draw: one for each panel.
        term: draw one alone, as in `predict`.
        names: for the columns of x and then the features, or for a formula's terms; or a dict
            from the labels that would be shown to new ones.
        robust: as for `coefficients`.
    """
    pyplot = require("matplotlib.pyplot", "plot")
    reading = concrete_reading(state, "plot")
    model = reading.model
    if not np.asarray(reading.fit.size.rows) > 0:
        raise ValueError("state has no rows yet, so there is nothing to plot. Update it first.")
    rows, count = (
        None if data is None else read_residuals(reading, data),
        None if ax is None else np.size(ax),
    )
    if model.encoder:
        panels = FormulaPanels(reading, names, robust, rows).of(term, count)
    else:
        panels = array_panels(reading, term, names, robust, rows, single=count == 1)
    if ax is None:
        ax = _new_axes(pyplot, len(panels))
        ax = ax.view(_AxesArray) if len(panels) > 1 and len(model.layout.domains) == 1 else ax
    if np.size(ax) != len(panels):
        raise ValueError(f"ax must hold {len(panels)} axes, one for each panel; or pass term=.")
    for axes, panel in zip(np.ravel(ax), panels, strict=True):
        _DRAWERS[type(panel)](axes, panel)
        axes.set_title(_drawable(panel.title), parse_math=False, fontsize="medium", loc="center")
        axes.set_xlabel(_drawable(panel.across), parse_math=False)
        axes.set_ylabel(_drawable(getattr(panel, "up", "")), parse_math=False)
        axes.spines[["top", "right"]].set_visible(isinstance(panel, Surface))
    return ax


def _drawable(text: str) -> str:
    """Escapes the control characters that a figure's file cannot hold. Line breaks stay."""
    return "\n".join(map(printable, text.split("\n")))


def _new_axes(pyplot: Any, count: int) -> Any:
    """Makes a figure with `count` panels, and returns its one axes or a flat array of them."""
    if count == 1:
        return pyplot.subplots(layout="constrained")[1]
    down = -(-count // _MOST_ACROSS)
    across = -(-count // down)
    size = (_PANEL_INCHES[0] * across, _PANEL_INCHES[1] * down)
    figure = pyplot.figure(figsize=size, layout="constrained")
    return np.array([figure.add_subplot(down, across, k + 1) for k in range(count)])


def _show_dates(axis: Any, values: np.ndarray) -> None:
    """Gives `axis` date ticks if `values` are dates."""
    if values.dtype.kind == "M":
        dates = require("matplotlib.dates", "plot")
        axis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _draw_curves(ax: Any, panel: Curves) -> None:
    """Draws each curve with its band, among its residuals and above the marks of x."""
    handles = []
    for line in panel.lines:
        handles += ax.plot(panel.x, line.value)
        color = handles[-1].get_color()
        ax.fill_between(panel.x, line.lower, line.upper, color=color, alpha=0.25, linewidth=0)
    if 1 < len(handles) <= _MOST_IN_A_LEGEND:
        # matplotlib hides a label that starts with an underscore.
        legend = ax.legend(handles, [" "] * len(handles), frameon=False, fontsize="small")
        for text, line in zip(legend.get_texts(), panel.lines, strict=True):
            text.set(text=_drawable(line.name), parse_math=False)
    value, lower, upper = (
        np.concatenate(field) for field in list(zip(*panel.lines, strict=True))[1:]
    )
    step = max(len(handles) // max(len(panel.points), 1), 1)
    for points, handle in zip(panel.points, handles[::step], strict=False):
        ax.scatter(
            *points, color=handle.get_color() if step < len(handles) else "0.3", **_dust(points)
        )
    limits = _axis_limits(value, lower, upper, np.tile(panel.density, len(panel.lines)))
    if (limits := _with_residuals(limits, [points.y for points in panel.points])) is not None:
        low, high = limits
        ax.set_ylim(low - (high - low) * _DENSITY_HEIGHT, high)
    ax.margins(x=0.01)
    _show_dates(ax.xaxis, panel.x)
    _draw_marks(ax, panel)


def _dust(points: Any) -> dict[str, Any]:
    """Returns the style of some points, which are smaller and fainter the more there are."""
    many = len(points.x) > 200
    return {"s": 4 if many else 9, "alpha": 0.3 if many else 0.6, "linewidths": 0, "zorder": 1}


def _draw_marks(ax: Any, panel: Curves) -> None:
    """Draws a histogram of x, and a tick for each row if the rows are at hand."""
    edges, density = np.asarray(ax.convert_xunits(panel.x), float), panel.density
    if panel.rug is not None and len(panel.rug):
        x = np.asarray(ax.convert_xunits(panel.rug), float)
        parts = (x - x.min()) / (np.ptp(x) or 1) * _MOST_TICKS_IN_A_RUG
        ticks = x[np.unique(parts.astype(int), return_index=True)[1]]
        lines = require("matplotlib.collections", "plot").LineCollection
        segments = [[(own, 0), (own, _LOWEST_BAR * _DENSITY_HEIGHT * 2)] for own in ticks]
        style = {"color": "0.35", "linewidth": 0.5, "transform": ax.get_xaxis_transform()}
        ax.add_artist(lines(segments, **style))
        edges = np.linspace(edges[0], edges[-1], _BARS + 1)
        heights = np.histogram(x, edges)[0]
    else:
        heights = np.maximum(density[1:], density[:-1])
        heights = np.where(heights > 0, heights.clip(_LOWEST_BAR * heights.max()), 0)
    if (peak := heights.max()) > 0:
        patch = require("matplotlib.patches", "plot").StepPatch
        style = {"color": "0.7", "linewidth": 0, "zorder": 1, "transform": ax.get_xaxis_transform()}
        ax.add_artist(patch(_DENSITY_HEIGHT * heights / peak, edges, **style))


def _with_residuals(limits: Any, parts: list[np.ndarray]) -> tuple[float, float] | None:
    """Returns the limits of an axis, widened to show all but the farthest residuals."""
    if not sum(map(len, parts)):
        return limits
    values = np.concatenate(parts)
    low, high = (
        np.nanquantile(values, _SHOWN_RESIDUALS[0], method="lower"),
        np.nanquantile(values, _SHOWN_RESIDUALS[1], method="higher"),
    )
    low, high = low - (high - low) / 20, high + (high - low) / 20
    return (min(low, limits[0]), max(high, limits[1])) if limits else None


def _axis_limits(
    value: np.ndarray, lower: np.ndarray, upper: np.ndarray, rows: np.ndarray | None = None
) -> tuple[float, float] | None:
    """Axis limits that show the typical intervals, or None if no interval has a width. `rows`
    weighs the intervals.

    Very wide intervals, where rows are few, may be cut off so that they do not flatten the rest.
    """
    width = upper - lower
    if not (width > 0).any():
        return None
    weight = np.ones(len(width)) if rows is None or not rows[width > 0].any() else rows
    order = np.flatnonzero(width > 0)[np.argsort(width[width > 0])]
    mass = np.cumsum(weight[order])
    typical = width[order[np.searchsorted(mass, mass[-1] / 2)]]
    sure = width <= _WIDE_INTERVAL * typical
    low, high = lower[sure].min(), upper[sure].max()
    room = (high - low) / 2
    low, high = max(np.nanmin(lower), low - room), min(np.nanmax(upper), high + room)
    return low - (high - low) / 20, high + (high - low) / 20


def _draw_dots(ax: Any, panel: Dots) -> None:
    """Draws each coefficient as a labelled dot, with its interval as a horizontal bar."""
    count = len(panel.names)
    order = np.argsort(-panel.line.value) if count > _MOST_NAMES else np.arange(count)
    value, lower, upper = (np.asarray(field)[order] for field in panel.line[1:])
    many, place = count > _MOST_NAMES, np.arange(count)
    style = {"markersize": 2, "elinewidth": 0.6} if many else {"markersize": 4}
    drawn = ax.errorbar(value, place, xerr=np.abs([value - lower, upper - value]), fmt="o", **style)
    if points := panel.points:
        ax.scatter(
            points.y,
            np.argsort(order)[points.x.round().astype(int)] + 0.2,
            color="0.3",
            **_dust(points),
        )
    ax.axvline(0, color="0.7", linewidth=0.8, zorder=0)
    named = np.linspace(
        0, count - 1, math.ceil(count / max(math.ceil(count / _MOST_NAMES), 1)), dtype=int
    )
    size = "x-small" if count > _MOST_NAMES // 2 else None
    ax.set_yticks(
        named,
        [_drawable(panel.names[k]) for k in order[named]],
        parse_math=False,
        **{"fontsize": size} if size else {},
    )
    ax.set_ylim(count - 0.5 + many, -0.5 - many)
    ax.locator_params(axis="x", nbins=_MOST_TICKS)
    ax.xaxis.set_major_formatter("{x:g}")  # A common factor would print over the axis's label.

    framed = panel.framed[order] & np.isfinite(value)
    if framed.sum() > _MOST_NAMES // 2:
        first, third = np.quantile(value[framed], [0.25, 0.75])
        reach = _FENCE * (third - first + np.median(np.nan_to_num(upper - lower)[framed]))
        framed &= ~((value < first - reach) | (value > third + reach))
    if (limits := _axis_limits(value[framed], lower[framed], upper[framed])) is None:
        return
    if not many and count <= _MOST_NAMES // 2:
        limits = min(limits[0], value[framed].min()), max(limits[1], value[framed].max())
    limits = _with_residuals(limits, [points.y] if points else []) or limits
    low, high = min(limits[0], 0), max(limits[1], 0)
    ax.set_xlim(low := low - (high - low) / 30, high := high + (high - low) / 30)
    for k in np.flatnonzero((value >= low) & (value <= high) & panel.valued & (not many)):
        ax.annotate(
            f"{value[k]:.3g}",
            (value[k], k),
            (0, 4),
            textcoords="offset points",
            ha="center",
            fontsize="x-small",
        )
    # A dot beyond the limits is shown as an arrow at the edge, with its value if dots are few.
    for k in np.flatnonzero((value < low) | (value > high)):
        right = bool(value[k] > high)
        text = "" if many else f"{value[k]:.4g}"
        ax.text(
            float(right),
            k,
            f"{text} ▸" if right else f"◂ {text}",
            transform=ax.get_yaxis_transform(),
            ha="right" if right else "left",
            va="center",
            fontsize="small",
            color=drawn[0].get_color(),
        )


def _draw_steps(ax: Any, panel: Steps) -> None:
    """Draws each level's coefficient at its place on the x axis, with a vertical interval."""
    x, names, (_, value, lower, upper) = panel.x, panel.dots.names, panel.dots.line
    many = len(x) > _MOST_NAMES
    style = {"markersize": 2, "elinewidth": 0.6} if many else {"markersize": 4}
    ax.errorbar(x, value, yerr=np.abs([value - lower, upper - value]), fmt="o", **style)
    ax.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    if points := panel.dots.points:
        beside = x[points.x.round().astype(int)] + 0.2 * np.diff(np.sort(x)).min(initial=np.ptp(x))
        ax.scatter(beside, points.y, color="0.3", **_dust(points))
    if limits := _axis_limits(value, lower, upper):
        limits = min(limits[0], np.nanmin(value)), max(limits[1], np.nanmax(value))
        low, high = _with_residuals(limits, [points.y] if points else []) or limits
        ax.set_ylim(low - (high - low) / 30, high + (high - low) / 30)
    if not np.array_equal(x, list(map(as_number, names))):
        shown = slice(None, None, math.ceil(len(x) / _MOST_IN_A_LEGEND))
        slant = {"rotation": 35, "ha": "right"} if len("".join(names[shown])) > 30 else {}
        ax.set_xticks(x[shown], list(map(_drawable, names[shown])), parse_math=False, **slant)
    else:
        ax.locator_params(axis="x", integer=not (x % 1).any(), nbins=8)
        ax.xaxis.set_major_formatter("{x:.12g}")


def _draw_surface(ax: Any, panel: Surface) -> None:
    """Draws a smooth of two variables as a heat map, with colours symmetric about 0."""
    sizes = np.abs(panel.value[np.isfinite(panel.value)])
    reach = (np.quantile(sizes, 0.98) if sizes.size else 0) or 1
    mesh = ax.pcolormesh(
        panel.x, panel.y, panel.value, cmap="RdBu_r", vmin=-reach, vmax=reach, rasterized=True
    )
    if panel.points:
        shown = slice(None, None, 1 + len(panel.points.x) // _MOST_PLACES)
        ax.scatter(*(own[shown] for own in panel.points), s=2, color="0.2", linewidths=0)
    ax.set_facecolor("0.85")
    ax.locator_params(axis="x", nbins=4)
    bar = ax.figure.colorbar(mesh, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    bar.set_label(_drawable(panel.scale), parse_math=False)
    _show_dates(ax.xaxis, panel.x)
    _show_dates(ax.yaxis, panel.y)


_DRAWERS: dict[type, Any] = {
    Curves: _draw_curves,
    Dots: _draw_dots,
    Steps: _draw_steps,
    Surface: _draw_surface,
}
