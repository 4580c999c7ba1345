"""The sums from which a state estimates its own distance from the full-data fit.

Moving the sums to a new centre errs in two ways. For rows that the sample stands for, the
error is sampling noise, which differences between halves of the sample imitate. For the
rest, it is of second order in how far the centre has moved since they came.
"""

from typing import Any

import jax
from jax import Array

from ..backend.arrays import xp
from ..backend.floats import blank
from ..backend.linalg import apply, in_basis
from ..backend.trees import optional, pytree, replace, widen


@pytree
class Replicates:
    """Copies of the error that sampling has left in the score and in the information.

    Each comes from its own part of the sample, so their squares add up to the variance.
    Their axis follows those for grid points or cells.
    """

    score: Array
    information: Array
    loss: Array = optional()
    """The same for the deviance, where a model asks for it."""

    def pick_from(self, sums: Any) -> "Replicates":
        """Picks out of some sums the fields that these replicates follow."""
        loss: Any = None if self.loss is None else sums.loss
        return Replicates(score=sums.score, information=sums.information, loss=loss)

    def __add__(self, other: "Replicates") -> "Replicates":
        return jax.tree.map(xp.add, self, other)

    def __sub__(self, other: "Replicates") -> "Replicates":
        return jax.tree.map(xp.subtract, self, other)


@pytree
class Audit:
    """The sums that follow both kinds of error. c is the centre, and b runs over the batches that
    no kept row stands for, which came at centres c_b."""

    unkept: Array
    """ΣJ_b"""
    lag: Array
    """ΣJ_b(c − c_b)"""
    travel: Array
    """Σ(c − c_b)ᵀJ_b(c − c_b), split by component of θ"""
    replicates: Replicates | None
    motion: Array
    """The centre's recent steps, added up with less weight on the older ones."""

    @staticmethod
    def none(sites: tuple[int, ...], columns: int, size: int, replicates: int) -> "Audit":
        """Returns a blank audit for `columns` coefficients at each site, and a θ of length
        `size`."""
        noise = Replicates(
            score=blank(*sites, replicates, columns),
            information=blank(*sites, replicates, columns, columns),
        )
        return Audit(
            unkept=blank(*sites, columns, columns),
            lag=blank(*sites, columns),
            travel=blank(*sites, size),
            replicates=noise if replicates else None,
            motion=blank(*sites, columns),
        )

    def __add__(self, other: "Audit") -> "Audit":
        return jax.tree.map(xp.add, self, other)

    def scale(self, factor: Array) -> "Audit":
        return jax.tree.map(lambda leaf: leaf * factor, self)

    def move(self, step: Array, shrinkage: Array | float = 1.0) -> "Audit":
        """Returns the audit after a step of the centre, before which the sample's error in J was
        multiplied by `shrinkage`."""
        pull = apply(self.unkept, step)
        gain = (step * (2 * self.lag + pull)).reshape(*step.shape[:-1], -1, self.travel.shape[-1])
        travel, motion = self.travel + gain.sum(-2), self.motion + step
        moved = replace(self, lag=self.lag + pull, travel=travel, motion=motion)
        if (noise := self.replicates) is None:
            return moved
        information = noise.information * widen(xp.asarray(shrinkage), noise.information.ndim)
        score = noise.score - apply(information, step[..., None, :])
        loss = None if noise.loss is None else noise.loss - (score + noise.score) @ step
        return replace(
            moved, replicates=Replicates(score=score, information=information, loss=loss)
        )

    def rebase(self, change: Array, back: Array) -> "Audit":
        """Returns the audit of the design X·change, whose coefficients are back·centre."""
        noise = self.replicates and replace(
            self.replicates,
            score=self.replicates.score @ change,
            information=in_basis(self.replicates.information, change),
        )
        return replace(
            self,
            unkept=in_basis(self.unkept, change),
            lag=self.lag @ change,
            replicates=noise,
            motion=self.motion @ back.T,
        )
