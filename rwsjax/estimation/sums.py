"""Sums over rows, and their algebra.

Past rows are a linearisation about a centre c: ΣU(θ) ≈ score − information·(θ − c), with
meat = ΣUUᵀ beside it for the sandwich. Any sum may have leading axes, for grid points or
cells. docs/file-format.md defines each.
"""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Generic, Self, TypeVar

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics.floats import blank_like, real
from ..numerics.linalg import apply
from ..numerics.trees import pytree, widen

S = TypeVar("S", bound="Sums")


def summed(*, power: int = 1, local: bool = False) -> Any:
    """A field of `Sums`.

    Args:
        power: how many times a row's weight enters it.
        local: it holds only near the centre, and goes stale when that moves far.
    """
    return dataclasses.field(default=None, metadata={"power": power, "local": local})


def _fields(sums: Any) -> dict[str, Mapping[str, Any]]:
    return {f.name: f.metadata for f in dataclasses.fields(sums) if f.name != "_kind"}


@pytree
class Sums:
    """A field is None where a model has no such sum or, in an increment, where it gains nothing."""

    def only(self, **fields: Any) -> Self:
        """An increment to these sums."""
        return replace(self, **dict.fromkeys(_fields(self)) | fields)

    def combine(self, other: Self, operation: Callable[[Array, Array], Array]) -> Self:
        """With the operation applied to the fields that both have."""
        pairs = {k: (getattr(self, k), getattr(other, k)) for k in _fields(self)}
        pairs = {k: (a, b) for k, (a, b) in pairs.items() if a is not None and b is not None}
        for pair in pairs.values():
            chex.assert_equal_shape(pair)
        return replace(self, **{k: operation(a, b) for k, (a, b) in pairs.items()})

    def __add__(self, other: Self) -> Self:
        return self.combine(other, jnp.add)

    def __sub__(self, other: Self) -> Self:
        return self.combine(other, jnp.subtract)

    def _times(self, factor: Array, power: Callable[[Mapping[str, Any]], int]) -> Self:
        own = ((k, getattr(self, k), power(kind)) for k, kind in _fields(self).items())
        return replace(
            self, **{k: v * widen(factor**p, v.ndim) for k, v, p in own if p and v is not None}
        )

    def scale(self, factor: Array) -> Self:
        """With every row's weight multiplied by the factor."""
        return self._times(factor, lambda kind: kind["power"])

    def discount(self, trust: Array) -> Self:
        """With the sums that go stale multiplied by `trust`."""
        return self._times(trust, lambda kind: kind["local"])


@pytree
class Expansion(Sums):
    """ΣwU, ΣwJ and Σw²UUᵀ, at the centre."""

    score: Array = summed()
    information: Array = summed(local=True)
    meat: Array = summed(power=2, local=True)

    def shift(self, step: Array) -> Self:
        """What the sums gain when their centre moves by `step`."""
        return self.only(score=-apply(self.information, step))

    def move(self, step: Array) -> Self:
        return self + self.shift(step)

    def rebase(self, change: Array) -> Self:
        """The sums of the design X·change, from those of X."""
        information, meat = (change.T @ m @ change for m in (self.information, self.meat))
        return replace(self, score=self.score @ change, information=information, meat=meat)


@pytree
class Compensated(Generic[S]):
    """Running sums. In float32 each keeps its rounding error (Kahan), so none stalls."""

    total: S
    rounding: S | None

    @staticmethod
    def of(sums: S) -> "Compensated[S]":
        return Compensated(total=sums, rounding=blank_like(sums) if real() == np.float32 else None)

    def add(self, more: S) -> Self:
        if self.rounding is None:
            return replace(self, total=self.total + more)
        more = more + self.rounding
        total = self.total + more
        lost = more - (total - self.total)
        return replace(self, total=total, rounding=self.rounding.combine(lost, lambda _, v: v))

    def map(self, linear: Callable[[S], S]) -> Self:
        rounding = None if self.rounding is None else linear(self.rounding)
        return replace(self, total=linear(self.total), rounding=rounding)
