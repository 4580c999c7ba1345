"""θ = α(x), or α(x) + zᵀβ, smoothed from cells when it is read."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.arguments import interval, whole
from ..core.control import fold, rarely
from ..core.design import with_pseudo_event
from ..core.equation import Equation
from ..core.linalg import diagonal
from ..core.model import Curve, Findings, Jet, Memory, Model, Outcome, Phase, Query, Remainder
from ..core.reductions import count, largest, total
from ..core.remainder import gathered
from ..core.renewable import TETHER
from ..core.rows import Rows
from ..core.state import constructor
from ..core.sums import Ledger, Size, Sums, move
from ..core.tree import pytree, ratio, static
from ..smoothing.likelihood import at_the_local_fit, overall_level
from ..smoothing.local import Cells, fill_between, nodes_near
from ..smoothing.pooling import steadied
from ..smoothing.profile import Partition, Profile
from ..smoothing.schedules import Schedule, as_argument, as_schedule, evaluate
from ..smoothing.selection import bulk, risk, search
from ..smoothing.widening import in_a_gap, widened
from ..smoothing.windows import derivative_units, is_supported, roughness
from .cell_check import approximation
from .cellular import CURVE_COMPLEXITY, Cellular
from .options import check_equation, common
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
        names = ("domain", "degree", "cells", "warmup", "keep")
        return {name: getattr(self, name) for name in names} | {
            "bandwidth": as_argument(self.schedule)
        }

    def sizes(self) -> dict[str, int]:
        return {"cells": self.cells} | super().sizes()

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
            given = evaluate(self.schedule, size.final)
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

    def absorb(
        self, parts: Sequence[Remainder], rows: Rows | None, size: Size, phase: Phase
    ) -> Outcome:
        assert rows is not None
        if not (self.exact or self.sufficient):
            return local_scoring(self, parts, rows, size, phase)
        memory, trusts = parts[0].memory, [jnp.ones(self.cells)] * len(parts)
        # For its digits, a cell stays at the centre of a part that has rows there.
        for part in parts[1:]:
            own = self.occupied(parts[0].whole)[:, None]
            memory = replace(memory, centre=jnp.where(own, memory.centre, part.memory.centre))
        ledger = gathered(self, parts, memory, trusts)
        ledger = ledger.add(self.sums(memory, rows, size))
        if self.exact:
            # Each cell's own mean is the centre that loses the fewest digits.
            centre = memory.centre + ratio(ledger["score"], ledger["information"][..., 0])
            centre = fill_between(centre, self.occupied(ledger.sums))
            memory = replace(memory, centre=centre, ledger=ledger.move(centre - memory.centre))
            return Outcome(memory, jnp.asarray(True), trusts)
        # Only rows with offsets need a reference curve, and only they ask for another refit.
        linearised = ledger["square"] != 0
        allowance = jnp.where(linearised, jnp.finfo(ledger["weight"].dtype).max, 0)
        setup = {"allowance": allowance, "settled_score": self.by_stretch(ledger["score"])}
        memory = replace(memory, ledger=ledger, setup=memory.setup | lax.stop_gradient(setup))
        outcome = Outcome(memory, jnp.asarray(True), trusts)
        if self.equation.absorbs_offsets or not phase.shifted:
            return outcome
        return rarely(
            largest(linearised), lambda: local_scoring(self, parts, rows, size, phase), outcome
        )

    def reference(
        self, memory: Memory, size: Size, degree: int, given: Array | None = None
    ) -> tuple[Memory, Array]:
        """The memory about a curve near the fit, and the bandwidth in cells.

        Sufficient statistics have no such curve until they are read. Theirs is the local
        likelihood at a first bandwidth, which is chosen about a constant.
        """
        sums, automatic = memory.ledger.sums, self.schedule is None and given is None
        if not self.sufficient:
            return memory, self.choose(
                self.levelled(sums, memory, size), memory, size, degree, given
            )
        statistics, places = sums["statistics"], self.places(sums)
        level = lax.stop_gradient(overall_level(self.equation, statistics, size.effective))
        any_exact, any_linearised = largest(statistics[:, 1] > 0), largest(sums["square"] != 0)

        def about(centre: Array) -> Memory:
            moved = move(sums, centre - memory.centre)
            return replace(memory, centre=centre, ledger=Ledger.of(moved))

        def refine(last: tuple[Array, Array], turn: Array) -> tuple[Array, Array]:
            now = about(last[0])
            both = self.linearised(now.ledger.sums, now.centre)
            bandwidth = self.choose(both, now, size, degree, given)
            cells, own_level = self._cells(now, now.ledger.sums)
            own = widened(cells, places, bandwidth) if automatic else None
            nodes = nodes_near(cells, places, bandwidth, exact=False, widened=own)
            _, fitted = at_the_local_fit(
                self.equation, nodes, own_level[0], degree, size.mean_weight, TETHER
            )
            curve = jnp.where(self.occupied(sums), lax.stop_gradient(fitted), level)
            return jnp.where(any_exact, curve[:, None], memory.centre), bandwidth

        start = (jnp.where(any_linearised, memory.centre, level), jnp.ones(()))
        centre, bandwidth = fold(refine, start, jnp.arange(1 + automatic))
        return about(centre), bandwidth

    def _cells(self, memory: Memory, sums: Sums) -> tuple[Cells, Array]:
        cells, level = self.partition.cells(sums, memory.centre, self.places(sums))
        return cells._replace(statistics=sums["statistics"] if self.sufficient else None), level

    def fit(
        self, memory: Memory, size: Size, bandwidth: Array, degree: int, *, widen: bool
    ) -> tuple[Profile, Sums]:
        """The fit at every cell, and the sums with their meat moved there."""
        sums = self.levelled(self.linearised(memory.ledger.sums, memory.centre), memory, size)
        if self.equation.spiky and self.columns == 1:
            # A window may have no row near an outer quantile.
            sums = steadied(sums, size.mean_weight, 0.25)
        places = self.places(sums)
        fit = self.partition.fit(sums, memory.centre, places, bandwidth, degree, widen=widen)
        step = jnp.where(self.occupied(sums)[:, None], fit.step, 0)
        meat = move(sums, step)["meat"]
        return fit, (memory.ledger.sums if self.sufficient else sums) | {"meat": meat}

    def recentred(self, memory: Memory, size: Size) -> Memory:
        if self.exact or (self.sufficient and self.equation.absorbs_offsets):
            return memory
        near, bandwidth = self.reference(memory, size, self.degree)
        fit, sums = self.fit(near, size, bandwidth, self.degree, widen=self.schedule is None)
        reach = self.equation.reach(near.centre, 3 * near.setup.get("scale", jnp.ones(1))[:, None])
        step = jnp.nan_to_num(fit.step).clip(-2 * reach, 2 * reach)
        step = step.at[:, self.partition.common].set(
            fit.common_step.clip(-2 * jnp.min(reach), 2 * jnp.min(reach))[None]
        )
        return replace(memory, centre=fill_between(near.centre + step, self.occupied(sums)))

    def _last_fit(self, memory: Memory, size: Size, given: Array | None) -> tuple[Profile, Array]:
        """The fit at the bandwidth of the last refit, which needs no search, or at a given one."""
        widen = self.schedule is None and given is None
        if widen:
            # Exact sums, and those of an old file, have had no such refit.
            given = memory.setup.get("bandwidth", jnp.zeros(()))
            given = jnp.where(
                given > 0, given, memory.setup["width"] * self.cells / CURVE_COMPLEXITY
            )
        bandwidth = self.choose(memory.ledger.sums, memory, size, self.degree, given)
        return self.fit(memory, size, bandwidth, self.degree, widen=widen)[0], bandwidth

    def needs_check(self, memory: Memory) -> bool:
        if self.sufficient:
            return bool(np.any(np.asarray(memory.ledger["square"])))
        return super().needs_check(memory)

    def check(self, memory: Memory, size: Size, bandwidth: Array | None) -> Findings:
        none = jnp.zeros(0, bool)
        if self.exact:
            return Findings(jnp.zeros(()), none, none)
        fit, used = self._last_fit(memory, size, bandwidth)
        return Findings(approximation(self, memory, size, fit, used), none, none)

    def curve(self, memory: Memory, size: Size, query: Query) -> Curve:
        order = query.derivative
        if order > 3:
            raise ValueError(f"derivative must be at most 3 for a {self.name} model; got {order}.")
        automatic = self.schedule is None and query.bandwidth is None
        degree = max(self.degree, order + (automatic and order > 0))
        memory, bandwidth = self.reference(memory, size, degree, query.bandwidth)
        fit, sums = self.fit(memory, size, bandwidth, degree, widen=automatic)
        cells, level = self._cells(memory, sums)

        def read(at: Array, own: Array, design: Array) -> tuple[Jet, Jet, Array, Array]:
            wide = own[None] if automatic else None
            nodes = nodes_near(cells, at[None], bandwidth, exact=True, widened=wide)
            if self.sufficient:
                nodes, _ = at_the_local_fit(
                    self.equation, nodes, level[0], degree, size.mean_weight, TETHER
                )
            local = nodes.moments(degree + 2)
            units = derivative_units(own * memory.setup["width"], order + 1)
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
            jet, corrected = with_pseudo_event(
                self.equation, jets[0], jets[1], inverse.matrix[0, 0, 0], size
            )
            rows = ratio(local.weight[0], local.weight_squared[0]) * local.weight[0]
            freedom = jnp.minimum(rows, size.effective - self.partition.common.size)
            freedom -= inverse.kept.sum() / len(level)
            known &= is_supported(local.weight[0] / size.mean_weight, freedom, degree)
            return jet, corrected, known, freedom

        at, design = self.locate(memory, query.x), memory.frame.design(query.z, query.points)
        own = widened(cells, at, bandwidth) if automatic else jnp.full(len(at), bandwidth)
        if query.points <= 2048:
            jet, corrected, known, freedom = jax.vmap(read)(at, own, design)
        else:
            jet, corrected, known, freedom = lax.map(
                lambda a: read(*a), (at, own, design), batch_size=2048
            )

        span = self.span(memory)
        low, high = self.locate(memory, span.low), self.locate(memory, span.high)
        margin = jnp.maximum(jnp.minimum(bandwidth, (high - low) / 20), 1)
        known &= ((at >= low - margin) & (at <= high + margin))[:, None]
        if automatic:
            known &= ~((own > bandwidth) & in_a_gap(cells, at, own))[:, None]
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
            "bandwidth": self.reference(memory, size, self.degree)[1] * width,
            "cell_width": width,
            "domain": jnp.stack([span.low, span.high]),
        }


@constructor
def binned(
    equation: Equation,
    *,
    domain: Any = None,
    bandwidth: Any = "auto",
    degree: int = 1,
    cells: int = 1024,
    warmup: int | None = None,
    keep: int | None = None,
) -> Model:
    """The empty state of a curve θ = α(x) that is smoothed when it is read.

    Each row adds to one narrow cell of x. `predict` runs a Gaussian local polynomial over
    the cells, so the bandwidth suits the rows seen so far and can be changed at any time.

    Args:
        equation: one of `rwsjax.equations`.
        domain: (low, high). By default the range is learned, and grows with the data.
        bandwidth: a number; a function of the rows seen so far; or "auto", cross-validated
            at each reading and widened where rows are few.
        degree: of the local polynomial, from 0 to 3.
        cells: how many there are. A learned range occupies at least half of them.
        warmup, keep: as for `parametric`. The GLMs, like the mean, keep no rows by default:
            their cells are exact, except under an offset in `binomial`, `negative_binomial`
            or `gamma_shape`.

    >>> x = np.linspace(0, 1, 500)
    >>> state = rws.update(rws.binned(rws.equations.mean()), rws.Batch(x=x, y=2 * x))
    >>> print(f"{rws.predict(state, [0.25], bandwidth=0.1).value[0]:.3f}")
    0.500
    """
    return Binned(
        **common(equation, 0, warmup, keep, sums_suffice=check_equation(equation).sufficient),
        domain=None if domain is None else interval(domain),
        cells=whole("cells", cells, 16),
        degree=whole("degree", degree, 0, 3),
        schedule=as_schedule(bandwidth),
    )
