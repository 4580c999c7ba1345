"""The sums of rows whose θ is a design matrix times coefficients."""

from dataclasses import replace
from typing import Self

import chex
import jax.numpy as jnp
from jax import Array

from ..data.rows import Rows
from ..numerics.linalg import diagonal, dot
from ..numerics.trees import pytree
from ..numerics.xla.reductions import totals
from ..numerics.xla.stacks import stack_few
from .sparse import Design
from .sums import Expansion, summed


@pytree
class DesignSums(Expansion):
    pending_score: Array = summed()
    """The score of the rows since the last refit."""
    residual_squares: Array = summed(local=True)
    """ΣwU², for each component of θ."""
    curvature: Array = summed(local=True)
    """ΣwJ, for each component of θ."""
    log_residuals: Array = summed()
    """Σw·log|y − θ| and its Σw, for a scaled equation."""
    log_residual_weight: Array = summed()
    loss: Array = summed()
    """A family's Σw·loss."""
    baselines: Array = summed()
    """The same at θ = 0, and the saturated log-likelihood; each with its first two derivatives
    in a nuisance, if there is one."""
    totals: Array = summed()
    """What `family.WEIGHT` and the names beside it say."""

    def of_rows(self) -> Self:
        """With only the fields that a solver's pass over rows gives."""
        return replace(self, pending_score=None)  # type: ignore[arg-type]

    def shift(self, step: Array) -> Self:
        gain = super().shift(step)
        if self.loss is None:
            return gain
        gain = replace(gain, loss=-dot(step, gain.score + 2 * self.score))
        if self.baselines.shape[1] == 1:
            return gain
        move, (_, slope, bend) = step[len(self.curvature) - 1], self.baselines.T
        moved = stack_few([move * (slope + move * bend / 2), move * bend, 0 * bend], 1)
        return replace(gain, baselines=moved)


@pytree
class LeastSquaresSums(DesignSums):
    """Where U is y − θ, the residual sum of squares moves exactly."""

    def shift(self, step: Array) -> Self:
        gain = super().shift(step)
        return replace(gain, residual_squares=-dot(step, gain.score + 2 * self.score)[..., None])


def design_sums(
    like: DesignSums, design: Design, rows: Rows, score: Array, slope: Array, nuisance: int = 0
) -> DesignSums:
    """From each row's U and J."""
    chex.assert_equal_shape_prefix([design.dense, rows.weight, score, slope], 1)
    weight, own = rows.weight, rows.own_weight[:, None] * score
    squares, curvature = totals(*(weight[None] * v.T for v in (score**2, diagonal(slope))))
    score = weight[:, None] * score
    each = stack_few([weight[:, None, None] * slope, score[:, :, None] * own[:, None]], 1)
    information, meat = matrices(design, each, nuisance)[0]
    return like.only(
        score=vectors(design, score, nuisance)[0],
        information=information,
        meat=meat,
        residual_squares=squares,
        curvature=curvature,
    )


def vectors(
    design: Design, each: Array, nuisance: int, group: Array | None = None, groups: int = 1
) -> Array:
    """Σ X ⊗ v over each group's rows, from rows × dimension to groups × coefficients."""
    varying = each.shape[1] - nuisance
    sums = design.transposed(each[:, :varying], group, groups)
    if nuisance:
        constant = _constant(design).transposed(each[:, varying:], group, groups)
        sums = jnp.concatenate([sums, _first_of(design.width, constant, 1)], 2)
    return sums.reshape(groups, -1)


def matrices(
    design: Design, each: Array, nuisance: int, group: Array | None = None, groups: int = 1
) -> Array:
    """Σ XXᵀ ⊗ M over each group's rows, from rows × k × dimension × dimension to
    groups × k × coefficients × coefficients."""
    (rows, k, dimension, _), columns = each.shape, design.width
    varying = dimension - nuisance
    sums = design.gram(each[..., :varying, :varying].reshape(rows, -1), group, groups)
    sums = sums.reshape(groups, k, varying, varying, columns, columns)
    sums = sums.transpose(0, 1, 4, 2, 5, 3)
    if nuisance:
        # A nuisance's design is 1 in the first column, and its equation has a symmetric J.
        def summed_by(design: Design, part: Array) -> Array:
            found = design.transposed(part.reshape(rows, -1), group, groups)
            found = jnp.moveaxis(found.reshape(groups, -1, *part.shape[1:]), 1, 2)
            return _first_of(columns, found[..., None, :], 4)

        side = summed_by(design, each[..., :varying, varying:])
        corner = _first_of(columns, summed_by(_constant(design), each[..., varying:, varying:]), 2)
        top, bottom = [sums, side], [side.transpose(0, 1, 4, 5, 2, 3), corner]
        sums = jnp.concatenate([jnp.concatenate(top, 5), jnp.concatenate(bottom, 5)], 3)
    return sums.reshape(groups, k, columns * dimension, -1)


def _constant(design: Design) -> Design:
    return Design(jnp.ones((len(design.dense), 1)))


def _first_of(length: int, values: Array, axis: int) -> Array:
    """An axis of one entry, followed by zeros."""
    return jnp.pad(values, [(0, (length - 1) * (k == axis)) for k in range(values.ndim)])
