"""Models in which θ is a design matrix times coefficients.

Coefficients are laid out by column of the design, then by component of θ.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..data.chunks import sum_in_chunks
from ..data.rows import Rows
from ..numerics.floats import blank, ratio
from ..numerics.linalg import diagonal
from ..numerics.trees import optional, pytree, static
from ..numerics.xla.reductions import weigh
from ..numerics.xla.stages import stage
from .design_sums import DesignSums, LeastSquaresSums, design_sums
from .equation import row_terms
from .family import blank_goodness, goodness_sums, with_deviance
from .model import Model
from .sample_size import SampleSize
from .scale import first_scale, log_residuals
from .sparse import Design
from .statistics import Statistics, Tuning
from .sums import Compensated
from .whitening import Whitening

Pull = Callable[[Array], Array]

RIDGE_PRIOR = 0.05
"""The information, in rows, that ties the centre to the start for saturating equations.

Separated rows would send the centre to infinity, where they carry no information and are
lost. The prior moves only the centre: the score keeps the remainder, and reading undoes it.
"""
PRIOR_WITH_KEPT_ROWS = RIDGE_PRIOR / 5
"""Kept rows mend a long step later, so the centre may go nearer to separation."""


@pytree
class DesignTuning(Tuning):
    start: Array = optional()
    """A constant θ near the root."""
    noise: Array = optional()
    """The mean |U| there."""
    sensitivity: Array = optional()
    """The matrix that turns the pending score into the pending step."""


@pytree
class DesignModel(Model):
    """A small model needs only `columns`, `design` and `level`. The last columns are for z."""

    pull: Pull | None = static(default=None)

    exact_with_all_rows: ClassVar[bool] = True
    """Whether the ridge prior is slack while every row is kept."""
    local: ClassVar[bool] = False
    """Whether it is many fits, one at each point of a grid."""

    @property
    def nuisance(self) -> int:
        return 0 if self.local else self.equation.nuisance

    @property
    def stores_more(self) -> bool:
        """Whether the sums that are stored differ from those that the solver needs."""
        return self.equation.spiky

    @property
    def columns(self) -> int:
        """The width of the design."""
        return 1 + self.features

    def design(self, x: Any, z: Array) -> Array:
        """rows × columns, from the rows' x and their whitened features (rows × features)."""
        raise NotImplementedError

    def level(self) -> Array:
        """The coefficients that give the constant 1. By default, the first column is 1."""
        return jnp.zeros(self.columns).at[0].set(1)

    def lift(self, matrix: Array) -> Array:
        own = self.columns - self.features
        slopes = jnp.outer(self.level(), matrix[0, 1:]).at[own:].set(matrix[1:, 1:])
        return jnp.concatenate([jnp.eye(self.columns, own), slopes], 1)

    def to_user(self, stats: Statistics) -> Array:
        """The matrix that takes working coefficients to the user's."""
        return self.lift(stats.whitening.to_user())

    def reported(self, matrix: Array) -> Array:
        """A map from the design's coefficients, applied to each component that users see."""
        dimension = self.equation.dimension
        if dimension == 1:
            return matrix
        return jnp.kron(matrix, jnp.eye(dimension - self.nuisance, dimension))

    def user_peaks(self, stats: Statistics) -> Array:
        """The largest size of each of the user's columns."""
        peak = self.extent(stats.whitening.at_peaks())
        to_working = jax.scipy.linalg.solve_triangular(self.to_user(stats), jnp.eye(len(peak)))
        return (jnp.abs(to_working) * peak[:, None]).max(0)

    def extent(self, whitening: Whitening) -> Array:
        """The typical size of each column of the design."""
        return diagonal(self.lift(jnp.diag(whitening.extent)))

    def penalty(self, stats: Statistics, size: SampleSize, information: Array) -> Array | None:
        return None

    def free(self, sums: Any) -> Array | None:
        """If the columns overlap by design, which coefficients the solver may move."""
        return None

    @property
    def ridge_prior(self) -> float:
        return RIDGE_PRIOR

    def prior_share(self, sums: Any, size: SampleSize) -> Array | float:
        """How much of that prior each coefficient gets."""
        return 1.0

    def prior_mean(self, stats: Statistics) -> Array:
        """The start, as coefficients."""
        first = jnp.zeros((self.columns, 1)).at[0].set(1)
        varies = np.arange(self.equation.dimension) < self.equation.dimension - self.nuisance
        design = jnp.where(varies, self.level()[:, None], first)
        constant = (design * stats.tuning.start[None]).ravel()
        return jnp.broadcast_to(constant, stats.centre.shape)

    @property
    def literal(self) -> bool:
        """Whether every batch is solved exactly, as in the paper."""
        return self.pull is not None or not (self.warmup or self.keep or self.equation.linear)

    @property
    def accumulates(self) -> bool:
        return not self.literal

    @property
    def can_keep(self) -> bool:
        return self.pull is None

    def arguments(self) -> dict[str, Any]:
        return {k: v for k, v in super().arguments().items() if k != "pull"}

    def empty(self) -> Statistics:
        return self.blank_statistics(self.blank_sums(), DesignTuning())

    def blank_sums(self) -> DesignSums:
        kind = LeastSquaresSums if self.equation.linear else DesignSums
        each = blank(self.equation.dimension)
        more = blank_goodness(family) if (family := with_deviance(self.equation)) else {}
        return kind(residual_squares=each, curvature=each, **more)

    def blank_statistics(
        self,
        sums: DesignSums,
        tuning: DesignTuning,
        sites: tuple[int, ...] = (),
        scales: tuple[int, ...] = (),
    ) -> Statistics:
        """With the fields that every design has, for one at each of `sites`."""
        each, length = blank(self.equation.dimension), self.columns * self.equation.dimension
        vector, matrix = blank(*sites, length), blank(*sites, length, length)
        sums = replace(sums, score=vector, information=matrix, meat=matrix, pending_score=vector)
        tuning = replace(tuning, start=each, noise=each, sensitivity=matrix)
        if self.equation.scaled:
            sums = replace(sums, log_residuals=blank(*scales), log_residual_weight=blank(*scales))
            tuning = replace(tuning, scale=blank(*scales), rows=blank(), least_scale=blank())
        return Statistics(
            centre=vector,
            running=Compensated.of(sums),
            whitening=Whitening.none(self.features),
            tuning=tuning,
            audit=self.new_audit(sites, length),
        )

    def begin(self, rows: Rows, size: SampleSize, whitening: Whitening) -> tuple[Array, Any]:
        stats = self.empty().tuned(start=self.equation.start(rows).reshape(self.equation.dimension))
        start, width = stats.tuning.start, jnp.ones(())
        if self.equation.scaled:
            scale = first_scale(start[0], rows)
            stats = stats.tuned(scale=jnp.full(stats.tuning.scale.shape, scale))
            width = self.equation.width(scale, size.effective, self.complexity)
        score = lax.stop_gradient(row_terms(self.equation, start, rows, width)[0])
        noise = ratio(weigh(rows.weight, jnp.abs(score)), rows.total)
        return self.prior_mean(stats), replace(stats.tuning, noise=noise)

    @property
    def complexity(self) -> int:
        """Roughly how many free coefficients there are."""
        return self.columns

    def widths(
        self, stats: Statistics, scale: Array | None, stored: bool = True
    ) -> tuple[Array, Array | None]:
        """The widths for U and, if it differs, for the J that is stored."""
        if scale is None:
            return jnp.ones(()), None
        given = (scale, stats.tuning.rows, self.complexity)
        broad = self.equation.broadened(*given) if stored and self.equation.spiky else None
        return self.equation.width(*given), broad

    def working_design(self, stats: Statistics, x: Any, z: Array | None, rows: int) -> Array:
        design = self.design(x, stats.whitening.design(z, rows)[:, 1:])
        chex.assert_shape(design, (rows, self.columns), custom_message="See DesignModel.design.")
        return design

    def row_design(self, stats: Statistics, rows: Rows) -> Design:
        """The working design, by its nonzeros if it has many zeros."""
        return Design(self.working_design(stats, rows.x, rows.z, len(rows)))

    def theta(self, design: Design, point: Array) -> Array:
        coefficients = point.reshape(-1, self.equation.dimension)
        if not self.nuisance:
            return design.times(coefficients)
        theta = design.times(coefficients[:, : -self.nuisance])
        constant = jnp.tile(coefficients[:1, -self.nuisance :], (len(theta), 1))
        return jnp.concatenate([theta, constant], 1)

    def scale_at(self, stats: Statistics, rows: Rows) -> Array | None:
        """The scale of the residuals at each row, or once for all."""
        return stats.tuning.scale

    def scale_sums(self, rows: Rows, logs: Array) -> Array:
        """Σw·logs, at each place where a scale is kept."""
        return rows.weight @ logs

    def fitted(self, stats: Statistics, rows: Rows) -> tuple[Array, Array, Array | None]:
        theta = self.theta(self.row_design(stats, rows), stats.centre)
        return theta, *self.widths(stats, self.scale_at(stats, rows))

    def row_sums(
        self, stats: Statistics, point: Array, rows: Rows, size: SampleSize, stored: bool
    ) -> Any:
        """One chunk's sums at `point`: to be stored, or else only to solve with."""
        design, scale = self.row_design(stats, rows), self.scale_at(stats, rows)
        theta = self.theta(design, point)
        score, slope = row_terms(self.equation, theta, rows, *self.widths(stats, scale, stored))
        if stored and self.equation.spiky:
            slope /= self.crowding(stats)
        sums = design_sums(stats.sums, design, rows, score, slope, self.nuisance)
        if family := with_deviance(self.equation):
            sums = replace(sums, **goodness_sums(family, theta, rows))
        if scale is not None:
            logs = log_residuals(theta[..., 0], rows, scale)
            logs, weight = (self.scale_sums(rows, v) for v in (logs, jnp.ones_like(logs)))
            sums = replace(sums, log_residuals=logs, log_residual_weight=weight)
        return self.with_own_sums(sums, design, rows, (score, slope), stored)

    def crowding(self, stats: Statistics) -> Array | float:
        return self.equation.crowding(stats.tuning.rows, self.complexity)

    def with_own_sums(
        self, sums: Any, design: Design, rows: Rows, terms: tuple[Array, Array], stored: bool
    ) -> Any:
        """With any further sums that a model keeps, from each row's U and J."""
        return sums

    def sums_at(
        self, stats: Statistics, point: Array, rows: Rows, size: SampleSize, stored: bool
    ) -> Any:
        """`row_sums` for any number of rows. A driver."""
        return _in_chunks(self, stats, point, rows, size, stored and self.stores_more)

    def sums(self, stats: Statistics, rows: Rows, size: SampleSize) -> Any:
        return self.sums_at(stats, stats.centre, rows, size, stored=True)

    def evidence(self, sums: Any, size: SampleSize) -> tuple[Array, Array]:
        """The effective rows, and one row's noise in units of each component of θ."""
        spread = jnp.sqrt(jnp.abs(sums.residual_squares)) * jnp.sqrt(size.weight)
        return size.effective, ratio(spread, jnp.abs(sums.curvature))

    def informed(self, sums: Any, size: SampleSize) -> Array:
        """Which problems have enough data to be worth solving."""
        return jnp.asarray(True)

    def mass(self, sums: Any) -> Array:
        """ΣwJ, for each component of θ."""
        return sums.curvature

    def judged(self, stats: Statistics) -> Array:
        """The combinations of coefficients whose distance from the full-data fit is measured."""
        return jnp.concatenate([self.judged_own(), self.reported(self.to_user(stats))])

    def judged_own(self) -> Array:
        """The first of those: each working coefficient, with a row of zeros for a nuisance's."""
        return jnp.diag(self.reported(jnp.ones((1, self.columns))).sum(0))


@stage(static=("stored",))
def _in_chunks(
    model: DesignModel, stats: Statistics, point: Array, rows: Rows, size: SampleSize, stored: bool
) -> Any:
    return sum_in_chunks(
        lambda part: model.row_sums(stats, point, part, size, stored), rows, model.chunk
    )
