"""What a sum of terms keeps beside the usual sums."""

from dataclasses import replace
from typing import Self

from jax import Array

from ...estimation.design_sums import DesignSums, LeastSquaresSums
from ...estimation.penalised import PenaltyTuning
from ...estimation.sums import summed
from ...numerics.trees import optional, pytree


@pytree
class TermSums(DesignSums):
    presence: Array = summed()
    """Σw·X with every number taken as 1: how much data each level and each B-spline has."""
    group_score: Array = summed()
    """The score and the information of each group of clusters."""
    group_information: Array = summed(local=True)

    def of_rows(self) -> Self:
        return replace(super().of_rows(), group_score=None, group_information=None)  # type: ignore[arg-type]

    def shift(self, step: Array) -> Self:
        gain = super().shift(step)
        if self.group_score is None:
            return gain
        return replace(gain, group_score=-self.group_information @ step)

    def rebase(self, change: Array) -> Self:
        sums = super().rebase(change)
        if self.group_score is None:
            return sums
        information = change.T @ self.group_information @ change
        return replace(sums, group_score=self.group_score @ change, group_information=information)


@pytree
class LinearTermSums(TermSums, LeastSquaresSums):
    pass


@pytree
class TermTuning(PenaltyTuning):
    rarity: Array = optional()
    """Σw over `presence`, as of the last refit."""
