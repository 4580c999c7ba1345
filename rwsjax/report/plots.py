"""Pictures of a state, by matplotlib."""

from typing import Any

import numpy as np

from ..data.arguments import whole
from ..engine.state import State, on_host
from ..extras import require
from ..inference.verbs import coefficients, predict
from .tables import coefficient_labels, diagnostics


def plot(state: State, *, ax: Any = None, term: int | None = None) -> Any:
    """Draw the curve at z = 0 with its pointwise 95% band, or else the coefficients.

    Returns the axes. An additive model gets a panel for each term, and returns an array of
    axes; pass one as `ax`, or pick a single `term` as in `predict`.
    """
    pyplot = require("matplotlib.pyplot", "plot")
    model, _ = on_host(state, "plot")
    if not (found := diagnostics(state)).effective_rows:
        raise ValueError("state has no rows yet, so there is nothing to plot. Update it first.")
    if model.curves > 1 and term is None:
        if ax is None:
            size = (3.6 * model.curves, 3.2)
            _, ax = pyplot.subplots(1, model.curves, figsize=size, layout="constrained")
        if np.size(ax) != model.curves:
            raise ValueError(f"ax must hold {model.curves} axes, one for each term; or pass term=.")
        for j, panel in enumerate(np.ravel(ax)):
            plot(state, ax=panel, term=j)
        return ax
    if ax is None:
        _, ax = pyplot.subplots(layout="constrained")

    if not model.curves:
        fit, labels = coefficients(state), coefficient_labels(model, None)
        ax.errorbar(
            np.asarray(fit.value),
            labels,
            xerr=np.asarray(fit.upper) - np.asarray(fit.value),
            fmt="o",
            capsize=3,
        )
        ax.axvline(0, color="0.7", linewidth=0.8, zorder=0)
        ax.set(xlabel="estimate, with 95% interval", ylim=(len(labels) - 0.5, -0.5))
        return ax

    additive = model.curves > 1
    domain = found.domain[whole("term", term, 0, model.curves - 1)] if additive else found.domain
    grid = np.linspace(domain[0], domain[1], 401)
    value, _, lower, upper = (
        np.asarray(a).reshape(len(grid), -1).T for a in predict(state, grid, term=term)
    )
    for k in range(len(value)):
        (line,) = ax.plot(grid, value[k], label=f"θ[{k}]" if len(value) > 1 else None)
        ax.fill_between(grid, lower[k], upper[k], color=line.get_color(), alpha=0.25, linewidth=0)
    if len(value) > 1:
        ax.legend()
    _frame_the_curve(ax, value, lower, upper)
    ax.set(xlabel=f"x[{term}]" if additive else "x")
    ax.set(ylabel=repr(model.equation) if term is None else f"term {term}")
    return ax


def _frame_the_curve(ax: Any, value: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    """Keep a band that flares where rows are few from flattening the curve."""
    if np.isnan(upper - lower).all():
        return
    low, high = np.nanmin(value), np.nanmax(value)
    room = (high - low) / 2 + 3 * np.nanmedian(upper - lower)
    if room > 0 and (np.nanmin(lower) < low - room or np.nanmax(upper) > high + room):
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, low - room), min(top, high + room))
