"""Several fits side by side, as a journal prints them."""

import math
from collections.abc import Iterable

from ..engine.hosting import hosted_for_formulas
from ..engine.state import State
from ..inference.reading import concrete_reading
from .glance import fit_statistics
from .printing import Table, report_of
from .summary import kind_of_errors, level_counts
from .tidy import coefficient_table
from .variances import spreads
from .wald import smooth_tests

_STARS = (0.05, 0.01, 0.001)

_STATISTICS = {
    "rows": ("rows", ",d"),
    "r_squared": ("R²", ".3f"),
    "within_r_squared": ("within R²", ".3f"),
    "first_stage_f": ("first-stage F", ",.1f"),
    "aic": ("AIC", ",.1f"),
}

_Cells = dict[tuple[int, str], list[str]]
"""A fit's cells, by their section and their label."""


def compare(*states: State, names: Iterable[str] | None = None) -> str:
    """Returns a printable table with a column for each fit, which is HTML in a notebook.

    Each coefficient has its standard error below it. Then come the smooths, the random terms and
    the fixed effects, and the fit's statistics.

    Args:
        names: a heading for each fit.
    """
    if not states:
        raise TypeError("compare needs at least one state.")
    given = [names] if isinstance(names, str) else names
    heads = [f"({k + 1})" for k in range(len(states))] if given is None else list(map(str, given))
    if len(heads) != len(states):
        raise ValueError(
            f"names has {len(heads)} entries. Give one for each of the {len(states)} fits."
        )
    columns, kinds = zip(*map(_column, states), strict=True)
    rows = []
    for key in sorted(dict.fromkeys(key for own in columns for key in own), key=lambda key: key[0]):
        cells = [own.get(key, ["", ""]) for own in columns]
        for line in range(max(len(own[key]) for own in columns if key in own)):
            rows.append([key[1] * (not line), *(cell[line] for cell in cells)])
    notes = [f"{head} standard errors: {kind}" for head, kind in zip(heads, kinds, strict=True)]
    notes = notes if len(set(kinds)) > 1 else [f"standard errors: {kinds[0]}"]
    stars = ", ".join(f"{'*' * k} p < {p}" for k, p in enumerate(_STARS, 1))
    return report_of([Table(["", *heads], rows), [*notes, stars]])


@hosted_for_formulas
def _column(state: State) -> tuple[_Cells, str]:
    """Returns one fit's cells, and the kind of its errors."""
    reading = concrete_reading(state, "compare")
    encoder, labels, cells = reading.model.encoder, reading.model.labels(), {}
    if encoder:
        cells[0, "response"] = [encoder.text.partition("~")[0].strip()]
    cells[0, "equation"] = [reading.layout.equation.name]
    table = coefficient_table(reading, labels, 0.95, True) if labels else None
    for k, label in enumerate(labels):
        value, stderr, p = (table[name][k] for name in ("estimate", "std_error", "p_value"))  # type: ignore[index]
        stars = "*" * sum(int(p < level) for level in _STARS)
        cells[1, label] = (
            ["NaN", ""] if math.isnan(value) else [f"{value:.4g}{stars}", f"({stderr:.3g})"]
        )
    if encoder and not reading.is_empty:
        cells |= {(2, test.term): [f"edf {test.df:.1f}"] for test in smooth_tests(reading, True)}
        cells |= {
            (3, label): [f"{n:,} levels"]
            for label, n in level_counts(reading).items()
            if label.startswith("fe(")
        }
        cells |= {
            (2, label): [f"sd {own:.4g}"]
            for label, own in spreads(reading).items()
            if label != "Residual"
        }
    found = fit_statistics(reading)
    for k, (name, (label, form)) in enumerate(_STATISTICS.items(), 4):
        if found[name] is not None:
            cells[k, label] = [format(found[name], form)]
    return cells, kind_of_errors(reading, True)
