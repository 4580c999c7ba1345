"""A state's counts and smoothing, as Python numbers."""

import dataclasses
from typing import Any

import numpy as np

from ..backend.programs import program
from ..engine import counts
from ..engine.hosting import hosted_for_formulas
from ..engine.layout import Layout, Statistics
from ..engine.stacks import lanes_of, stack_shape
from ..engine.state import State, check_concrete
from ..engine.sums import SampleSize
from ..inference.reading import Reading, reading_of
from ..regression.basis import Basis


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
        bandwidth: what `predict` would use now; for `kernel`, the latest batch's, or after a
            merge the mean of the parts' own.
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


@program(light=True)
def _smoothing(
    layout: Layout, stats: Statistics, size: SampleSize, estimate: Any
) -> dict[str, Any]:
    return {k: v for k, v in layout.describe(stats, size, estimate).items() if k != "dispersion"}


@hosted_for_formulas
def diagnostics(state: State) -> Diagnostics:
    """Returns the counts of rows and batches, and the smoothing in use. For a stack of states,
    each is an array with the stack's leading axes."""
    check_concrete(state, "diagnostics")
    if shape := stack_shape(state):
        each = [vars(read_diagnostics(reading_of(lane))) for lane in lanes_of(state)]
        return Diagnostics(
            **{name: _as_array([own[name] for own in each], shape) for name in each[0]}
        )
    return read_diagnostics(reading_of(state))


def _as_array(values: list[Any], shape: tuple[int, ...]) -> Any:
    """Returns the lanes' values as one array, with NaN for a lane that has none, or else None."""
    if (known := next((value for value in values if value is not None), None)) is None:
        return None
    filled = [np.full(np.shape(known), np.nan) if value is None else value for value in values]
    return np.reshape(filled, shape + np.shape(known))


def read_diagnostics(reading: Reading) -> Diagnostics:
    """Does the work of `diagnostics`."""
    layout, sizes, found = reading.layout, reading.fit.size.running.total, {}
    if not reading.is_empty and (
        layout.domains or (isinstance(layout, Basis) and layout.penalised)
    ):
        found = {k: np.asarray(v).tolist() for k, v in _smoothing(*reading.arguments).items()}
    if reading.model.encoder and "penalty" in found:
        own = np.asarray(reading.estimate.penalty)[: reading.model.columns.penalty_count]
        if reading.large and layout.large.random:
            terms = reading.model.encoder.structure.shape.terms
            earlier = terms[: terms.index(reading.model.encoder.structure.shape.large_term)]
            place = sum(
                b.label in [t.label for t in earlier] for b in reading.model.columns.penalised
            )
            own = np.insert(own, place, float(reading.large.ridge) * sizes.rows / sizes.weight, 0)
        found["penalty"] = own.squeeze().tolist()
    if layout.domains and layout.domains[0]:
        found["domain"] = layout.domains[0] if len(layout.domains) == 1 else list(layout.domains)
    elif "domain" in found:
        found["domain"] = tuple(found["domain"])
    found["effective_rows"] = (
        0.0 if reading.is_empty else float(sizes.rows * (sizes.rows / sizes.rows_squared))
    )
    return Diagnostics(
        **counts.by_name(reading.fit.counts), **found, approximation=reading.approximation
    )
