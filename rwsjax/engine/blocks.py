"""The sums of correlated slopes, for each group. All of this runs on the host.

A row's θ is xᵀβ + zᵀb, where b are its group's effects. The sums are about b = 0: those of rows
that came at other effects have been moved there linearly.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from ..backend.trees import pytree, replace
from .keyed import Keyed, last_before


class Parts(NamedTuple):
    """Each group's ΣJzzᵀ, ΣJzxᵀ and ΣUz."""

    own: Any
    border: Any
    score: Any

    def as_sums(self) -> Any:
        whole = np.concatenate([self.own, self.border, self.score[..., None]], 2)
        return whole.reshape(len(whole), whole.shape[1] * whole.shape[2])

    def in_columns(self, change: Any) -> "Parts":
        """Returns those of the columns z·change."""
        return Parts(change.T @ self.own @ change, change.T @ self.border, self.score @ change)


@pytree
class Blocks:
    """The `Tables` of correlated slopes. A group's key is 0, and then its own."""

    table: Keyed
    spread: Any
    """Ψ, the covariance of a group's effects over the dispersion, for rows of weight 1, as it was
    last chosen."""
    fit: Any = None
    """While a state is read, its `Effects`."""

    @staticmethod
    def none(slopes: int, columns: int) -> "Blocks":
        return Blocks(
            table=Keyed.none(slopes * (slopes + columns + 1)), spread=np.zeros((slopes, slopes))
        )

    def _parts(self, sums: Any) -> Parts:
        slopes = len(self.spread)
        whole = sums.reshape(len(sums), slopes, sums.shape[1] // slopes)
        return Parts(whole[..., :slopes], whole[..., slopes:-1], whole[..., -1])

    @property
    def parts(self) -> Parts:
        return self._parts(self.table.settled.sums)

    def places(self, keys: Any) -> Any:
        """Returns the place of each of these groups, or −1 for one that has no rows here."""
        known = self.table.settled.keys
        found = last_before(known, np.column_stack([np.zeros(len(keys)), keys]))
        return np.where(known[found, 1] == keys, found, -1) if len(known) else found

    def _map(self, change: Any) -> Self:
        return replace(self, table=self.table.map(lambda sums: change(self._parts(sums)).as_sums()))

    def __add__(self, other: Self) -> Self:
        return replace(self, table=self.table + other.table)

    def follow(self, step: Any) -> Self:
        if not step.any():
            return self
        return self._map(lambda own: own._replace(score=own.score - own.border @ step))

    def scale(self, factor: Any) -> Self:
        return replace(self, table=self.table.map(lambda sums: factor * sums))

    def rebase(self, change: Any) -> Self:
        return self._map(lambda own: own._replace(border=own.border @ change))

    def in_columns(self, change: Any) -> Self:
        """Returns the sums of the columns z·change."""
        back = np.linalg.pinv(change)
        return replace(
            self._map(lambda own: own.in_columns(change)), spread=back @ self.spread @ back.T
        )

    def without_rows(self) -> Self:
        return replace(self, table=Keyed.none(self.table.sums.shape[1]))

    def settled(self) -> Self:
        return replace(self, table=self.table.settled)
