"""A state's summary, as text and as HTML."""

import html
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..backend.programs import program
from ..backend.reductions import dot
from ..engine.errors import Robust
from ..engine.hosting import hosted_for_formulas
from ..engine.state import Model, State
from ..equations.base import Equation
from ..inference.alerts import warn_reader
from ..inference.causes import describe_infinite_effects
from ..inference.critical import Level
from ..inference.points import shape_points
from ..inference.reading import Reading, concrete_reading
from ..inference.verbs import honour_robust, predict_at, read_coefficients
from ..regression.basis import Basis
from ..regression.random_terms import has_random_terms
from ..regression.standard_errors import has_many_rows, with_errors
from ..rows.arguments import fraction
from .diagnostics import Diagnostics, read_diagnostics
from .glance import fit_statistics
from .tidy import coefficient_labels, tabulate
from .variances import spreads
from .wald import smooth_tests

_LEAST_P = 1e-16
"""A smaller p-value is shown as under this."""

_POINTS = 5
"""The number of points at which a single curve is shown."""

_MARK = "†"
"""This marks a coefficient whose error the guard has made larger."""

_RAISED = 1e-3
"""A variance that has gained under this share is not marked."""


class _Table(NamedTuple):
    head: list[str]
    rows: list[list[str]]


class _Summary(str):
    """Shows as itself at the prompt, and as HTML in a notebook."""

    html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


@hosted_for_formulas
def summary(
    state: State, names: Iterable[str] | None = None, *, robust: Robust = True, level: float = 0.95
) -> str:
    """Returns a printable report: the rows, the coefficients, the smooths, and the fit's
    statistics.

    Args:
        names: one for each feature, or one for each coefficient.
        robust, level: as for `coefficients`.
    """
    reading, tail = concrete_reading(state, "summary"), (1 - float(fraction("level", level))) / 2
    model = reading.model
    found, labels = read_diagnostics(reading), coefficient_labels(model, names)
    robust = honour_robust(model.layout, robust)
    ends = [f"[{tail:.4g}", f"{1 - tail:.4g}]"]
    sections: list[Any] = [_heading(reading, found, robust)]
    if labels:
        fitted, inverse_df = read_coefficients(reading, labels, level, robust)
        table = tabulate(labels, fitted, inverse_df)
        name = "t" if np.asarray(inverse_df)[: len(labels)].any() else "z"
        rows = [
            [
                label,
                f"{value:.5g}",
                f"{stderr:.5g}",
                f"{z:.2f}" if abs(z) < 1e6 else f"{z:.2g}",
                _p(p),
                f"{low:.5g}",
                f"{high:.5g}",
            ]
            for label, value, stderr, z, p, low, high in zip(*table.values(), strict=True)
        ]
        guarded = _guarded(reading, robust)[: len(rows)] & np.isfinite(table["std_error"])
        marks = [[_MARK * int(mark)] if guarded.any() else [] for mark in guarded]
        head = ["", "estimate", "std err", name, "p", *ends, *[""] * len(marks[0])]
        sections.append(_Table(head, [row + mark for row, mark in zip(rows, marks, strict=True)]))
        if guarded.any():
            units = "clusters" if reading.clusters else "rows"
            sections.append(
                [f"{_MARK} rests on few {units}, so its error is at least partly model-based"]
            )
    elif len(model.layout.domains) != 1:
        warn_reader(reading, {}, np.zeros(0))
    if found.effective_rows and (tests := smooth_tests(reading, robust)):
        for kind, random in (("smooth", False), ("random term", True)):
            own = (t for t in tests if t.term.startswith("re(") == random)
            if rows := [[t.term, f"{t.df:.2f}", f"{t.statistic:.5g}", _p(t.p_value)] for t in own]:
                sections.append(_Table([kind, "edf", "χ²", "p"], rows))
    if len(model.layout.domains) == 1 and found.effective_rows:
        sections.append(_curve(reading, found.domain, level, ends, robust))
    sections += [
        lines for lines in (_groups(reading), _statistics(reading), _caveats(model)) if any(lines)
    ]
    text = _Summary("\n\n".join(map(_as_text, sections)))
    text.html = f"<div>{''.join(map(_as_html, sections))}</div>"
    return text


def _heading(reading: Reading, found: Diagnostics, robust: Robust) -> list[str]:
    """Returns the lines that name the model, count its rows and give its smoothing."""
    model = reading.model
    lines = [" ".join(model.encoder.text.split())] if model.encoder else []
    lines += model.encoder.describe() if model.encoder else []
    roles = dict(model.encoder.roles) if model.encoder else {}
    weights = "".join(
        f", {role} {roles[role]}" for role in ("weight", "frequency") if role in roles
    )
    batches = "1 batch" if found.batches == 1 else f"{found.batches:,} batches"
    lines += [
        f"{model.layout.name} model, equation {model.layout.equation!r}{weights}",
        f"{found.rows:,} rows in {batches}; {found.missing:,} missing, "
        f"{found.invalid:,} invalid, {found.outside:,} outside, {found.unconverged:,} unconverged",
    ]
    shown = [] if model.encoder else ["bandwidth", "cell_width", "penalty", "edf"]
    if abs(found.effective_rows - found.rows) > 0.01 * found.rows + found.outside:
        shown.append("effective_rows")
    settings = [
        f"{name.replace('_', ' ')} {' '.join(f'{v:.4g}' for v in np.ravel(value))}"
        for name in shown
        if (value := getattr(found, name)) is not None
    ]
    lines += [", ".join(settings)] if settings else []
    if not found.effective_rows:
        return lines
    kind = "robust (sandwich, HC0)" if robust else "model-based"
    if robust is True and isinstance(model.layout, Basis):
        kind = kind.replace("HC0", "HC1") if reading.large else kind
        kind += ", guarded where rows are few"
    if robust and reading.clusters:
        kind = _clustering(reading)
    return [
        *lines,
        f"standard errors: {kind}",
        f"approximation: {found.approximation:.2f} standard errors from the full-data fit",
    ]


def _guarded(reading: Reading, robust: Robust) -> np.ndarray:
    """Marks the coefficients whose errors the guard has made larger."""
    layout, stats = reading.layout, reading.fit.stats
    guards = robust is True and isinstance(layout, Basis) and not reading.is_empty
    if not guards or has_many_rows(layout, stats, reading.effective_rows):
        return np.zeros(len(reading.model.labels()), bool)
    return np.asarray(_is_raised(*reading.arguments_with(True)))


@program(light=True)
def _is_raised(layout: Basis, stats: Any, size: Any, estimate: Any) -> Any:
    errors = with_errors(layout, stats, size, estimate, True).errors
    functionals = layout.functionals(stats, estimate)
    variance = dot(functionals @ errors.covariance, functionals)
    return errors.allowance(functionals, variance)[0] > _RAISED * variance


def _clustering(reading: Reading) -> str:
    """Says by what the errors are clustered."""
    encoder = reading.model.encoder
    book, cluster = encoder.book, dict(encoder.roles).get("cluster")
    review = reading.fit.stats.review
    if book.clusters is not None:
        count = f"{len(book.clusters)} clusters"
    elif reading.large.staleness <= 1 if reading.large else review and review.has_meat:
        count = f"{reading.clusters:,} clusters"
    else:
        count = f"hashed to {book.groups} groups"
    if cluster:
        return f"clustered by {cluster} ({count})"
    name = encoder.specification.variables[book.large].label
    return f"clustered by {name} ({count}), since others need a second pass"


def _caveats(model: Model) -> list[str]:
    """Says why the model's intervals cannot be trusted, if they cannot."""
    settings = dict(model.settings)
    if settings.get("method") == "two-step":
        return [
            "The two-step intervals cannot be trusted: they ignore the curve's error, and the "
            'coefficients are biased when z depends on x. Prefer method="profile".'
        ]
    if settings.get("pull"):
        return ["The errors are those of the usual rule. They hold only if pull(u) ≈ u near 0."]
    return []


def _p(value: float) -> str:
    return f"<{_LEAST_P:g}" if value < _LEAST_P else f"{value:.3g}"


def _curve(
    reading: Reading, domain: tuple[float, float], level: float, ends: list[str], robust: Robust
) -> _Table:
    """Returns a table of a single curve at a few evenly spaced points."""
    model, grid = reading.model, np.linspace(*domain, _POINTS)
    points = shape_points(model.layout, {"x": grid}, None)
    found = predict_at(reading, points, Level.of(level), False, None, robust=robust)
    values = np.stack(found, -1).reshape(-1, 4)
    parts = response_names(model.layout.equation, alone=False)
    labels = [f"{x:.6g}" + f"[{part}]" * (len(parts) > 1) for x in grid for part in parts]
    rows = [[label, *(f"{v:.5g}" for v in row)] for label, row in zip(labels, values, strict=True)]
    return _Table(
        ["x, at z = 0" if model.layout.features else "x", "estimate", "std err", *ends], rows
    )


def response_names(equation: Equation, *, alone: bool) -> list[str]:
    """Names the columns of a prediction: of the response, or of one term `alone`."""
    if alone or equation.elementwise:
        return equation.component_names[: equation.reported]
    return [str(name) for name in equation.arguments()["classes"]]


def _groups(reading: Reading) -> list[str]:
    """Returns the lines for the spreads of the random terms, and for the levels of a large term."""
    model, large, lines = reading.model, reading.large, []
    if not model.encoder or reading.is_empty:
        return []
    shape = model.encoder.structure.shape
    levels = {shape.large_term.label: f"{np.count_nonzero(large.known):,} levels"} if large else {}
    if has_random_terms(model.layout):
        lines.append("random effects")
        for label, spread in spreads(reading).items():
            count = f", of {levels.pop(label)}" if label in levels else ""
            lines.append(f"{label}: standard deviation {spread:.4g}{count}")
    for label, count in levels.items():
        corrected = model.layout.equation.proportion and reading.sums.tilt.any()
        lines.append(
            f"{label}: {count}" + "; the coefficients are corrected for their bias" * int(corrected)
        )
    return [*lines, *filter(None, [describe_infinite_effects(reading)])]


def _statistics(reading: Reading) -> list[str]:
    """Returns the lines for the deviance and the likelihood, if the model has them."""
    if not isinstance(reading.layout, Basis):
        return []
    found = fit_statistics(reading)

    def line(**names: str) -> str:
        values = ((name, found[key]) for key, name in names.items() if found[key] is not None)
        return ", ".join(
            f"{k} {v:,.1f}" if 1e3 <= abs(v) < 1e12 else f"{k} {v:.4g}" for k, v in values
        )

    first = line(
        deviance="deviance",
        null_deviance="null deviance",
        r_squared="R²",
        edf="edf",
        dispersion="dispersion",
    )
    second = line(log_likelihood="log-likelihood", aic="AIC", bic="BIC")
    return [text for text in (first, second) if text and found["deviance"] is not None]


def _as_text(section: Any) -> str:
    """Lays out a summary as plain text."""
    if not isinstance(section, _Table):
        return "\n".join(map(printable, section))
    rows = [[printable(cell) for cell in row] for row in (section.head, *section.rows)]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = (
        row[0].ljust(first)
        + "".join(cell.rjust(width + 3) for cell, width in zip(row[1:], widths, strict=True))
        for row in rows
    )
    return "\n".join(map(str.rstrip, lines))


def printable(text: str) -> str:
    """Returns text that is safe to print. A level's name may hold a line break, or a terminal's
    control codes."""
    return (
        text
        if text.isprintable()
        else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    )


def _as_html(section: Any) -> str:
    """Lays out a summary as HTML."""
    if not isinstance(section, _Table):
        return f"<p>{'<br>'.join(map(_escape, section))}</p>"

    def row(cells: list[str], tag: str) -> str:
        others = "".join(f"<{tag}>{_escape(cell)}</{tag}>" for cell in cells[1:])
        return f'<tr><th style="text-align: left">{_escape(cells[0])}</th>{others}</tr>'

    body = "".join(row(cells, "td") for cells in section.rows)
    return f"<table><thead>{row(section.head, 'th')}</thead><tbody>{body}</tbody></table>"


def _escape(text: str) -> str:
    """Returns text that is safe in HTML, and in a notebook, which would take what lies between two
    dollar signs for mathematics."""
    return html.escape(printable(text)).replace("$", "<span>$</span>")
