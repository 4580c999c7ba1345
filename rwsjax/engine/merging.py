"""Two states as one."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..estimation.model import Model, Phase
from ..estimation.remainder import audited, remainder
from ..estimation.sample import Sample
from ..estimation.sample_size import SampleSize
from ..numerics.trees import select
from ..numerics.xla.control import either
from ..numerics.xla.stages import fetched, is_eager, stage
from . import counts
from .fit import Fit, layout_for, materialised
from .refit import Pool, pooled, refit, refit_length


def merge(model: Model, a: Fit, b: Fit) -> Fit:
    """The leading state takes in the other's sums and kept rows. A driver."""
    b_leads, any_rows = fetched(_compared(a.size, a.warming, b.size, b.warming))
    a, b = select(b_leads, b, a), select(b_leads, a, b)
    size, tally = _joined(a.size, a.counts, b.size, b.counts, b.strays)
    both = replace(a, size=size, counts=tally)

    def refitted() -> Fit:
        if model.free_form:
            return _of_sums(model, both.without_rows(), b.without_rows())
        kept = 1 if b.sample is None else len(b.sample)
        length = refit_length(model, kept) if is_eager() else kept
        pool = _pool(model, both, b, a.size.weight, a.counts, length)
        return refit(model, both, pool, b, shifted=True)

    return either(any_rows, refitted, lambda: materialised(replace(a, counts=tally)))


@stage(light=True)
def _compared(
    a: SampleSize, a_warming: Array, b: SampleSize, b_warming: Array
) -> tuple[Array, Array]:
    """Whether b leads, and whether the other has any rows."""
    first, second = 2 * (a.expected > 0) + ~a_warming, 2 * (b.expected > 0) + ~b_warming
    b_leads = jnp.where(first == second, b.rows > a.rows, second > first)
    return b_leads, jnp.where(b_leads, a.rows, b.rows) > 0


@stage(light=True)
def _joined(
    a: SampleSize, a_counts: Array, b: SampleSize, b_counts: Array, strays: Array
) -> tuple[SampleSize, Array]:
    # The refit judges the strays of a warm-up again.
    returned = counts.of(rows=strays, outside=-strays)
    return a.join(b), counts.add(counts.combine(a_counts, b_counts), returned)


@stage(static=("length",))
def _pool(model: Model, both: Fit, other: Fit, weight: Array, before: Array, length: int) -> Pool:
    sample = other.sample or Sample.none(1, model.row_columns)
    table, position = (
        jnp.pad(values, ((0, length - len(sample)), (0, 0)))
        for values in (sample.table, sample.position)
    )
    later = position.at[:, 0].add(counts.low_word(before, "batches"))
    rows = replace(sample, table=table, position=later).rows(layout_for(model))
    return pooled(model, both, rows, weight, other)


@stage
def _of_sums(model: Model, both: Fit, other: Fit) -> Fit:
    """A merge with no kept rows: the shapes of free-form rows are known only in `update`."""
    no, size = np.False_, both.size
    parts = [remainder(model, part.stats, None, no, size) for part in (both, other)]
    held = both.is_rewound()
    phase = Phase(fresh=no, warming=no, complete=no, exact=no, roomy=no, held=held, shifted=no)
    outcome = model.refit(parts, None, size, phase)
    return replace(
        both,
        stats=audited(model, outcome, parts, [None, None], size),
        failed=~outcome.converged,
        unchecked=jnp.zeros_like(both.unchecked),
    ).released()
