"""A renewable model with penalties, which are chosen again at each refit and each reading."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data.rows import Rows
from ..numerics.floats import ratio
from ..numerics.linalg import diagonal, held_fixed, with_ridge
from ..numerics.trees import optional, pytree
from ..numerics.xla.reductions import every, total
from ..numerics.xla.stages import fetched, stage
from .design import PRIOR_WITH_KEPT_ROWS, RIDGE_PRIOR, DesignTuning
from .equation import row_terms
from .model import CHUNK
from .renewable import Renewable
from .sample_size import SampleSize
from .solution import Solution
from .statistics import Statistics
from .whitening import Whitening

_SAME_PENALTY = 0.01
"""A new penalty that would move the fit by under this many times a row's noise needs no solve."""

_FIRST_STIFFNESS = 1 / 200
"""The penalty before REML has any sums to go by, as a share of the first rows' information."""

_ENTRIES_FOR_A_ROW = 4
"""Each chunk fills whole matrices, so it has a row for every so many of their entries."""

_LONGEST_CHUNK = 2**16


@pytree
class PenaltyTuning(DesignTuning):
    penalty: Array = optional()
    """penalties × components, as REML last chose them."""


class Smoothed(NamedTuple):
    solution: Solution
    edf: Array
    penalty: Array
    variance: Any = None
    """Of the prior that each penalty stands for, in a model that may have random intercepts."""


@pytree
class Penalised(Renewable):
    """A subclass gives `penalty`, `chosen` and `solved`. Strengths are for rows of weight 1."""

    refit_rows = 16

    @property
    def groups(self) -> int:
        """How many groups of clusters have matrices of their own."""
        return 0

    @property
    def chunk(self) -> int:
        entries = (1 + self.groups) * (self.columns * self.equation.dimension) ** 2
        wanted = 1 << (entries // _ENTRIES_FOR_A_ROW).bit_length()
        return min(max(wanted, CHUNK), _LONGEST_CHUNK)

    @property
    def chooses(self) -> bool:
        """Whether any penalty is left to REML."""
        raise NotImplementedError

    def chosen(self, stats: Statistics, size: SampleSize) -> Array:
        """The strengths that suit the sums as they stand. A stage."""
        raise NotImplementedError

    def solved(self, stats: Statistics, size: SampleSize, chosen: Array | None) -> Smoothed:
        """A stage."""
        raise NotImplementedError

    def smooth_terms(self) -> list["SmoothTerm"]:
        raise NotImplementedError

    @property
    def symmetric(self) -> bool:
        return self.equation.minimises and not self.equation.custom

    @property
    def tunes(self) -> bool:
        return self.chooses or super().tunes

    @property
    def ridge_prior(self) -> float:
        return PRIOR_WITH_KEPT_ROWS if self.keep else RIDGE_PRIOR

    def begin(self, rows: Rows, size: SampleSize, whitening: Whitening) -> tuple[Array, Any]:
        centre, tuning = super().begin(rows, size, whitening)
        if not self.chooses:
            return centre, tuning
        scale = tuning.scale.ravel()[0] if self.equation.scaled else jnp.ones(())
        width = self.equation.width(scale, size.effective, self.complexity)
        slope = row_terms(self.equation, tuning.start, rows, width)[1]
        stiffness = _FIRST_STIFFNESS * jnp.abs(total(diagonal(slope), 0))
        return centre, replace(tuning, penalty=jnp.tile(stiffness[None], (len(tuning.penalty), 1)))

    def tune(self, stats: Statistics, size: SampleSize) -> tuple[Any, Any]:
        tuning, settled = super().tune(stats, size)
        if not self.chooses:
            return tuning, settled
        penalty = self.chosen(stats, size)
        near = self._barely_moves(stats, size, penalty)
        return replace(tuning, penalty=penalty), fetched(settled) & fetched(near)

    @stage(light=True)
    def _barely_moves(self, stats: Statistics, size: SampleSize, penalty: Array) -> Array:
        """Whether the step that a new penalty asks for is small, in root mean square."""
        information = stats.sums.information
        new, old = (
            self.penalty(s, size, information) for s in (stats.tuned(penalty=penalty), stats)
        )
        assert new is not None and old is not None
        slope, pull = information + new, (old - new) @ stats.centre
        if (free := self.free(stats.sums)) is not None:
            slope, pull = held_fixed(slope, free), jnp.where(free, pull, 0)
        step = jnp.linalg.solve(with_ridge(slope), pull)
        moved = (step * (information @ step)).reshape(-1, self.equation.dimension).sum(0)
        noise = self.evidence(stats.sums, size)[1].clip(max=1 if self.equation.linked else None)
        return every(~(jnp.abs(ratio(moved, self.mass(stats.sums))) > (_SAME_PENALTY * noise) ** 2))

    def estimate(
        self, stats: Statistics, size: SampleSize, derivative: int = 0, bandwidth: Any = None
    ) -> Smoothed:
        return self.solved(stats, size, self.chosen(stats, size) if self.chooses else None)

    def solution(self, estimate: Smoothed) -> Solution:
        return estimate.solution

    def edf(self, estimate: Smoothed) -> Array:
        return estimate.edf

    def smoothing(self, stats: Statistics, size: SampleSize, estimate: Any) -> dict[str, Array]:
        return {"penalty": estimate.penalty.squeeze(), "edf": estimate.edf}


class SmoothTerm(NamedTuple):
    """A penalised term, as a test sees it."""

    label: str
    curves: list[np.ndarray]
    """The working columns of each of its curves."""
    centred: bool
    """Whether a curve's constant belongs to another term."""
    random: bool = False
    """Whether the penalty bears on all of it."""
