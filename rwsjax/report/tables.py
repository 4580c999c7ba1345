"""What a state holds, as Python numbers and text."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..engine import counts
from ..engine.state import State, on_host
from ..estimation.model import Model
from ..estimation.sample_size import SampleSize
from ..estimation.statistics import Statistics
from ..inference.critical import Level
from ..inference.points import shape_points
from ..inference.reading import Reading
from ..inference.verbs import labelled_coefficients, predicted
from ..numerics.xla.stages import stage


@dataclasses.dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """Exact counts, and the smoothing in use (None where it does not apply).

    Every row but padding is in exactly one of `rows`, `missing`, `invalid` and `outside`.

    Attributes:
        rows: rows used.
        batches: batches seen, empty ones included.
        missing: rows with NaN, None or NA.
        invalid: rows with an infinity, a negative weight, or a y that the equation forbids.
        outside: rows whose x is beyond the domain, or a stray.
        unconverged: batches after the warm-up whose solve stopped early.
        effective_rows: (Σf)²/Σf², where f is what `forget` has left of each row.
        approximation: the estimated largest distance from the full-data fit, in standard
            errors. It is 0 where the sums are exact. Reading warns above 2/3.
        bandwidth: what `predict` would use now; for `kernel`, the latest batch's.
        cell_width: of a model that smooths when it is read.
        penalty: a spline's λ; a list if there are several terms or components.
        edf: a spline's effective degrees of freedom.
        domain: (low, high), or a list of them for an additive model.
    """

    rows: int
    batches: int
    missing: int
    invalid: int
    outside: int
    unconverged: int
    effective_rows: float
    approximation: float = 0.0
    bandwidth: float | None = None
    cell_width: float | None = None
    penalty: Any = None
    edf: float | None = None
    domain: Any = None


@stage(light=True)
def _smoothing(model: Model, stats: Statistics, size: SampleSize, estimate: Any) -> dict[str, Any]:
    return model.smoothing(stats, size, estimate) | {"effective_rows": size.effective}


def diagnostics(state: State) -> Diagnostics:
    """The counts of rows and batches, and the smoothing in use."""
    return _diagnostics(Reading(*on_host(state, "diagnostics")))


def _diagnostics(reading: Reading) -> Diagnostics:
    model, fit = reading.model, reading.fit
    found = _smoothing(model, fit.stats, fit.size, reading.estimate if model.curves else None)
    found = {name: np.asarray(value).tolist() for name, value in found.items()}
    if not found["effective_rows"]:
        found = {"effective_rows": 0.0}
    if model.domains and model.domains[0]:
        found["domain"] = model.domains[0] if model.curves == 1 else list(model.domains)
    elif "domain" in found:
        found["domain"] = tuple(found["domain"])
    tally = zip(counts.NAMES, counts.to_integers(fit.counts).tolist(), strict=True)
    return Diagnostics(**dict(tally), **found, approximation=reading.approximation)


class _Text(str):
    """Shows as itself in a notebook or at the prompt."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def summary(state: State, names: Iterable[str] | None = None) -> str:
    """A printable table: counts, smoothing, coefficients, and a few points of the curve.

    Args:
        names: one for each feature, or one for each coefficient.
    """
    reading = Reading(*on_host(state, "summary"))
    model = reading.model
    found, labels = _diagnostics(reading), coefficient_labels(model, names)
    lines = [
        f"{model.name} model, equation {model.equation!r}",
        f"{found.rows:,} rows in {found.batches:,} batches; {found.missing:,} missing, "
        f"{found.invalid:,} invalid, {found.outside:,} outside, {found.unconverged:,} unconverged",
    ]
    shown = ["bandwidth", "cell_width", "penalty", "edf"]
    if abs(found.effective_rows - found.rows) > 0.01 * found.rows + found.outside:
        shown.append("effective_rows")
    settings = [
        f"{name.replace('_', ' ')} {' '.join(f'{v:.4g}' for v in np.ravel(value))}"
        for name in shown
        if (value := getattr(found, name)) is not None
    ]
    lines += [", ".join(settings)] if settings else []
    if found.effective_rows:
        lines.append(
            f"approximation: {found.approximation:.2f} standard errors from the full-data fit"
        )
    head = ["estimate", "std err", "[0.025", "0.975]"]
    if labels:
        values = np.stack(labelled_coefficients(reading, labels)[:5], 1)
        lines += ["", *_table(["", *head, "p"], labels, values)]
    if model.curves == 1 and found.effective_rows:
        grid = np.linspace(found.domain[0], found.domain[1], 5)
        points = shape_points(model, {"x": grid}, None)
        values = np.stack(predicted(reading, points, Level.of(0.95), False, None), -1).reshape(
            -1, 4
        )
        title = "x, at z = 0" if model.features else "x"
        lines += [
            "",
            *_table([title, *head], model.per_component([f"{x:.6g}" for x in grid]), values),
        ]
    if model.caveat():
        lines += ["", model.caveat()]
    return _Text("\n".join(lines))


def coefficient_labels(model: Model, names: Iterable[str] | None) -> list[str]:
    labels = model.labels([f"z{j}" for j in range(model.features)])
    if names is None:
        return labels
    given = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(given) not in (model.features, len(labels)):
        raise ValueError(
            f"names has {len(given)} entries. Give one for each of the {model.features} features, "
            f"or for each of the {len(labels)} coefficients."
        )
    return given if len(given) == len(labels) else model.labels(given)


def _table(head: list[str], labels: list[str], values: np.ndarray) -> list[str]:
    width = max(map(len, [head[0], *labels]))
    rows = [[label, *(f"{v:.5g}" for v in row)] for label, row in zip(labels, values, strict=True)]
    return [
        row[0].ljust(width) + "".join(cell.rjust(13) for cell in row[1:]) for row in [head, *rows]
    ]
