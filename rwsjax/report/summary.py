"""A state's summary, as text and as HTML."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..backend.programs import program
from ..backend.reductions import dot
from ..engine.errors import Robust
from ..engine.hosting import hosted_for_formulas
from ..engine.state import Model, State
from ..equations.base import Equation
from ..formulas.slopes import user_columns
from ..inference.alerts import warn_reader
from ..inference.causes import awaits_a_pass, describe_infinite_effects, errors_of_one_pass
from ..inference.critical import Level
from ..inference.points import shape_points
from ..inference.reading import Reading, concrete_reading
from ..inference.verbs import honour_robust, predict_at, read_coefficients
from ..regression.basis import Basis
from ..regression.standard_errors import has_many_rows, with_errors
from ..rows.arguments import fraction
from .diagnostics import Diagnostics, read_diagnostics
from .glance import fit_statistics
from .printing import Table, report_of
from .references import rare_references
from .tidy import coefficient_labels, tabulate
from .variances import correlated_spreads, is_mixed, spreads
from .wald import smooth_tests

_LEAST_P = 1e-16
"""A smaller p-value is shown as under this."""

_POINTS = 5
"""The number of points at which a single curve is shown."""

_MARK = "†"
"""This marks a coefficient whose error the guard has made larger."""

_RAISED = 1e-3
"""A variance that has gained under this share is not marked."""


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
        sections.append(Table(head, [row + mark for row, mark in zip(rows, marks, strict=True)]))
        if guarded.any():
            units = "clusters" if reading.clusters else "rows"
            sections.append(
                [f"{_MARK} rests on few {units}, so its error is at least partly model-based"]
            )
        sections += filter(None, [rare_references(reading)])
    elif len(model.layout.domains) != 1:
        warn_reader(reading, {}, np.zeros(0))
    if found.effective_rows and (tests := smooth_tests(reading, robust)):
        for kind, random in (("smooth", False), ("random term", True)):
            own = (t for t in tests if t.term.startswith("re(") == random)
            if rows := [[t.term, f"{t.df:.2f}", f"{t.statistic:.5g}", _p(t.p_value)] for t in own]:
                sections.append(Table([kind, "edf", "χ²", "p"], rows))
    if len(model.layout.domains) == 1 and found.effective_rows:
        sections.append(_curve(reading, found.domain, level, ends, robust))
    sections += [
        lines for lines in (_groups(reading), _statistics(reading), _caveats(model)) if any(lines)
    ]
    return report_of(sections)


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
    return [
        *lines,
        f"standard errors: {kind_of_errors(reading, robust)}",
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


def kind_of_errors(reading: Reading, robust: Robust) -> str:
    """Says which standard errors a fit has."""
    if not robust:
        return "model-based"
    if awaits_a_pass(reading):
        return f"{errors_of_one_pass(reading)}, since others need a second pass"
    if isinstance(reading.layout, Basis) and not reading.layout.has_a_sandwich(reading.fit.stats):
        return "model-based"
    if not reading.clusters:
        guarded = robust is True and isinstance(reading.layout, Basis)
        kind = f"robust (sandwich, HC{int(guarded and bool(reading.large))})"
        return kind + ", guarded where rows are few" * guarded
    review: Any = reading.fit.stats.review
    book, covariance = reading.model.encoder.book, reading.layout.covariance
    if review.has_meat:
        return covariance.describe(reading.clusters)
    if book.clusters is not None:
        count = f"{len(book.clusters)} clusters"
    elif reading.large and reading.large.staleness <= 1:
        count = f"{reading.clusters:,} clusters"
    else:
        count = f"hashed to {book.groups} groups"
    later = ", since others need a second pass" * (not covariance.marks)
    return f"{errors_of_one_pass(reading)} ({count}){later}"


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
) -> Table:
    """Returns a table of a single curve at a few evenly spaced points."""
    model, grid = reading.model, np.linspace(*domain, _POINTS)
    points = shape_points(model.layout, {"x": grid}, None)
    found = predict_at(reading, points, Level.of(level), False, None, robust=robust)
    values = np.stack(found, -1).reshape(-1, 4)
    parts = response_names(model.layout.equation, alone=False)
    labels = [f"{x:.6g}" + f"[{part}]" * (len(parts) > 1) for x in grid for part in parts]
    rows = [[label, *(f"{v:.5g}" for v in row)] for label, row in zip(labels, values, strict=True)]
    return Table(
        ["x, at z = 0" if model.layout.features else "x", "estimate", "std err", *ends], rows
    )


def response_names(equation: Equation, *, alone: bool) -> list[str]:
    """Names the columns of a prediction: of the response, or of one term `alone`."""
    return equation.component_names[: equation.reported] if alone else equation.response_names


def _groups(reading: Reading) -> list[str]:
    """Returns the lines for the spreads of the random terms, and for the levels of a large term."""
    model, lines = reading.model, []
    if not model.encoder or reading.is_empty:
        return []
    levels = {label: f"{count:,} levels" for label, count in level_counts(reading).items()}
    if is_mixed(model.layout):
        lines.append("random effects")
        correlations = correlated_spreads(reading)[1]
        for label, spread in spreads(reading).items():
            more = f", of {levels.pop(label)}" if label in levels else ""
            if np.isfinite(own := correlations.get(label, [])).any():
                each = ", ".join(f"{value:.3f}" for value in own)
                more += (
                    f", correlations {each} with those above"
                    if own[1:]
                    else f", correlation {each}"
                )
            lines.append(f"{label}: standard deviation {spread:.4g}{more}")
    for label, count in levels.items():
        corrected = model.layout.equation.proportion and reading.large and reading.sums.tilt.any()
        corrected = bool(corrected) and label == [*levels][-1]
        lines.append(
            f"{label}: {count}" + "; the coefficients are corrected for their bias" * int(corrected)
        )
    return [*lines, *filter(None, [describe_infinite_effects(reading)])]


def level_counts(reading: Reading) -> dict[str, int]:
    """Returns the number of levels of each `fe` and each large term, without any set aside."""
    structure, effects = reading.model.encoder.structure, reading.fit.stats.effects
    counts = {t.label: len(structure.coding(t.variables[0])) for t in structure.shape.fixed_terms}
    for term, own in zip(
        structure.shape.large_terms, effects.places if effects else (), strict=True
    ):
        counts[term.label] = int(reading.large.known[own].sum())
    if structure.specification.correlated:
        counts[next(iter(user_columns(structure)))] = len(reading.fit.stats.tables.parts.own)  # type: ignore[union-attr]
    return counts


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
        within_r_squared="within R²",
        edf="edf",
        dispersion="dispersion",
    )
    second = line(
        log_likelihood="log-likelihood", aic="AIC", bic="BIC", first_stage_f="first-stage F"
    )
    return [text for text in (first, second) if text and found["deviance"] is not None]
