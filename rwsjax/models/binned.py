"""θ = α(x), or α(x) + zᵀβ, smoothed from cells when it is read."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.arguments import interval, whole
from ..core.design import with_pseudo_event
from ..core.equation import Equation
from ..core.linalg import diagonal
from ..core.model import Curve, Jet, Memory, Outcome, Phase, Query
from ..core.reductions import count, total
from ..core.rows import Rows
from ..core.state import State, new_state
from ..core.sums import Size, Sums, move
from ..core.tree import pytree, ratio, static
from ..smoothing.local import fill_between, moments
from ..smoothing.pooling import steadied
from ..smoothing.profile import Partition, Profile
from ..smoothing.schedules import Schedule, as_argument, as_schedule, evaluate
from ..smoothing.selection import bulk, risk, search
from ..smoothing.windows import derivative_units, is_supported, roughness
from .cellular import Cellular
from .options import common
from .scoring import local_scoring

_CAUTION = 1.4
"""Cross-validation now and then undersmooths badly. This costs about 1% when it does not."""

_COARSE = (
    "The bandwidth is within two cells, so the cells limit the fit. Raise cells=, narrow "
    "domain=, or transform a skewed x (by its logarithm, say)."
)
_BLURRED = (
    "The floating-point type barely resolves the range of x. Subtract a fixed origin from x, "
    'or call jax.config.update("jax_enable_x64", True) at start-up.'
)


@pytree
class Binned(Cellular):
    degree: int = static()
    schedule: Schedule | None

    name = "binned"
    smooths_when_read = True

    @property
    def partition(self) -> Partition:
        return Partition(self.columns, tuple(range(self.equation.size)), self.equation.minimises)

    def arguments(self) -> dict[str, Any]:
        names = ("domain", "degree", "cells", "warmup")
        return {name: getattr(self, name) for name in names} | {
            "bandwidth": as_argument(self.schedule)
        }

    def choose(
        self,
        sums: Sums,
        memory: Memory,
        size: Size,
        degree: int,
        given: Array | None = None,
        *,
        rough: bool = False,
    ) -> Array:
        """The bandwidth, in cells."""
        if given is None and self.schedule is not None:
            given = evaluate(self.schedule, size.effective)
        if given is not None:
            return jnp.where(given > 0, given, jnp.nan) * ratio(1.0, memory.setup["width"], 1.0)
        if self.equation.erratic:
            sums = steadied(sums, size.mean_weight)
        sums, centre = lax.stop_gradient((sums, memory.centre))
        evidence, level = self.partition.evidence(sums, centre, self.places(sums))
        rounding = (100 * jnp.finfo(centre.dtype).eps * level) ** 2
        floor = rounding * ratio(
            jnp.abs(total(diagonal(evidence.cells.information), 0)), lax.stop_gradient(size.rows)
        )
        judges = bulk(evidence.cells)
        return search(
            lambda h: risk(evidence, h, degree, caution=_CAUTION, judges=judges),
            evidence.cells,
            floor,
            rough=rough,
        )

    def absorb(self, memory: Memory, rows: Rows, size: Size, phase: Phase) -> Outcome:
        memory, kept = self.admit(memory, rows, size)
        strays = rows.count - kept.count
        if not self.exact:
            return Outcome(*local_scoring(self, memory, kept, size, phase), strays)
        # Each cell's own mean is the centre that loses the fewest digits.
        ledger = memory.ledger.add(self.row_sums(memory, kept))
        centre = memory.centre + ratio(ledger["score"], ledger["information"][..., 0])
        centre = fill_between(centre, ledger["weight"] > 0)
        memory = replace(memory, centre=centre, ledger=ledger.move(centre - memory.centre))
        return Outcome(memory, jnp.asarray(True), strays)

    def fit(
        self, memory: Memory, size: Size, bandwidth: Array, degree: int
    ) -> tuple[Profile, Sums]:
        """The fit at every cell, and the sums with their meat moved there."""
        sums = memory.ledger.sums
        if self.equation.spiky and self.columns == 1:
            # A window may have no row near an outer quantile.
            sums = steadied(sums, size.mean_weight, 0.25)
        fit = self.partition.fit(sums, memory.centre, self.places(sums), bandwidth, degree)
        step = jnp.where(sums["weight"][:, None] > 0, fit.step, 0)
        return fit, sums | {"meat": move(sums, step)["meat"]}

    def curve(self, memory: Memory, size: Size, query: Query) -> Curve:
        order = query.derivative
        if order > 3:
            raise ValueError(f"derivative must be at most 3 for a {self.name} model; got {order}.")
        automatic = self.schedule is None and query.bandwidth is None
        degree = max(self.degree, order + (automatic and order > 0))
        bandwidth = self.choose(memory.ledger.sums, memory, size, degree, query.bandwidth)
        fit, sums = self.fit(memory, size, bandwidth, degree)
        cells, level = self.partition.cells(sums, memory.centre, self.places(sums))
        units = derivative_units(bandwidth * memory.setup["width"], order + 1)

        def read(at: Array, design: Array) -> tuple[Jet, Jet, Array, Array]:
            local = moments(cells, at[None], bandwidth, degree + 2, exact=True)
            jets, kept = [], []
            for used in (degree, degree + 2):
                coefficients, inverse = local.fit(used)
                covariance = local.covariance(used, inverse)[0]
                jet, known = self.partition.jet(
                    fit, level, coefficients[0], covariance, design, order
                )
                jets.append(
                    Jet(jet.value * units[None], jet.covariance * jnp.outer(units, units)[None])
                )
                kept.append((known & inverse.kept[0, order * len(level)], inverse))
            known, inverse = kept[0]
            corrected = with_pseudo_event(self.equation, jets[1], inverse.matrix[0, 0, 0], size)
            rows = ratio(local.weight[0], local.weight_squared[0]) * local.weight[0]
            freedom = jnp.minimum(rows, size.effective - self.partition.common.size)
            freedom -= inverse.kept.sum() / len(level)
            known &= is_supported(local.weight[0] / size.mean_weight, freedom, degree)
            return jets[0], corrected, known, freedom

        at, design = self.locate(memory, query.x), memory.frame.design(query.z, query.points)
        if query.points <= 2048:
            jet, corrected, known, freedom = jax.vmap(read)(at, design)
        else:
            jet, corrected, known, freedom = lax.map(
                lambda a: read(*a), (at, design), batch_size=2048
            )

        span = self.span(memory)
        low, high = self.locate(memory, span.low), self.locate(memory, span.high)
        margin = jnp.maximum(jnp.minimum(bandwidth, (high - low) / 20), 1)
        known &= ((at >= low - margin) & (at <= high + margin))[:, None]
        # The standardised error turns faster near each end, by about one radian a degree.
        length = roughness(degree + 2, order) * (high - low) / bandwidth + degree + 2
        return Curve(jet, corrected, known, freedom, length, self.concerns(memory, bandwidth))

    def concerns(self, memory: Memory, bandwidth: Array) -> dict[str, Array]:
        span = self.span(memory)
        rounding = jnp.finfo(span.low.dtype).eps * jnp.maximum(
            jnp.abs(span.low), jnp.abs(span.high)
        )
        return {
            _COARSE: (bandwidth < 2) & (count(memory.ledger["weight"] > 0)[0] > 1),
            _BLURRED: (span.high > span.low) & (span.high - span.low < 1024 * rounding),
        }

    def smoothing(self, memory: Memory, size: Size) -> dict[str, Array]:
        width, span = memory.setup["width"], self.span(memory)
        return {
            "bandwidth": self.choose(memory.ledger.sums, memory, size, self.degree) * width,
            "cell_width": width,
            "domain": jnp.stack([span.low, span.high]),
        }


def binned(
    equation: Equation,
    *,
    domain: Any = None,
    bandwidth: Any = "auto",
    degree: int = 1,
    cells: int = 1024,
    warmup: int | None = None,
) -> State:
    """The empty state of a curve θ = α(x) that is smoothed when it is read.

    Each row adds to one narrow cell of x. `predict` runs a Gaussian local polynomial over
    the cells, so the bandwidth suits the rows seen so far and can be changed at any time.

    Args:
        equation: one of `rwsjax.equations`.
        domain: (low, high). By default the range is learned, and grows with the data.
        bandwidth: a number; a function of the rows seen so far; or "auto", cross-validated
            at each reading.
        degree: of the local polynomial, from 0 to 3.
        cells: how many there are. A learned range occupies at least half of them.
        warmup: as for `parametric`.

    >>> x = np.linspace(0, 1, 500)
    >>> state = rws.update(rws.binned(rws.equations.mean()), rws.Batch(x=x, y=2 * x))
    >>> print(f"{rws.predict(state, [0.25], bandwidth=0.1).value[0]:.3f}")
    0.500
    """
    model = Binned(
        **common(equation, 0, warmup),
        domain=None if domain is None else interval(domain),
        cells=whole("cells", cells, 16),
        degree=whole("degree", degree, 0, 3),
        schedule=as_schedule(bandwidth),
    )
    return new_state(model, cells=model.cells)
