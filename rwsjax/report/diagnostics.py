"""A state's counts and smoothing, as Python numbers."""

import dataclasses
from typing import Any

import numpy as np

from ..engine import counts
from ..engine.state import State, on_host
from ..estimation.model import Model
from ..estimation.penalised import Penalised
from ..estimation.sample_size import SampleSize
from ..estimation.statistics import Statistics
from ..inference.reading import Reading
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
        penalty: λ, of a spline or a formula; a list if there are several terms or components.
        edf: their effective degrees of freedom.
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
    return read_diagnostics(Reading(*on_host(state, "diagnostics")))


def read_diagnostics(reading: Reading) -> Diagnostics:
    model, fit = reading.model, reading.fit
    smooths = model.curves or (isinstance(model, Penalised) and model.chooses)
    found = _smoothing(model, fit.stats, fit.size, reading.estimate if smooths else None)
    found = {name: np.asarray(value).tolist() for name, value in found.items()}
    if not found["effective_rows"]:
        found = {"effective_rows": 0.0}
    if model.domains and model.domains[0]:
        found["domain"] = model.domains[0] if model.curves == 1 else list(model.domains)
    elif "domain" in found:
        found["domain"] = tuple(found["domain"])
    tally = zip(counts.NAMES, counts.to_integers(fit.counts).tolist(), strict=True)
    return Diagnostics(**dict(tally), **found, approximation=reading.approximation)
