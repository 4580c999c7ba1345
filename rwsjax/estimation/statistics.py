"""What a model has learned from the rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, Self, TypeVar

from jax import Array, lax

from ..numerics.trees import optional, pytree
from .audit import Audit
from .sums import Compensated, Expansion
from .whitening import Whitening

S = TypeVar("S", bound=Expansion)
T = TypeVar("T", bound="Tuning")


@pytree
class Tuning:
    """The settings that a refit finds from the data. These three are for scaled equations."""

    scale: Array = optional()
    """Of the residuals."""
    least_scale: Array = optional()
    rows: Array = optional()
    """The number of rows that U's width follows, as it stood at the last refit."""


@pytree
class Statistics(Generic[S, T]):
    """Sums about a centre, in whitened coordinates, and the tuning at which they were taken."""

    centre: Array
    running: Compensated[S]
    whitening: Whitening
    tuning: T
    audit: Audit | None
    """None where the sums are exact at any centre."""

    @property
    def sums(self) -> S:
        return self.running.total

    def with_sums(self, sums: S) -> Self:
        return replace(self, running=Compensated.of(sums))

    def tuned(self, **changes: Any) -> Self:
        return replace(self, tuning=replace(self.tuning, **changes))

    def add(self, more: S) -> Self:
        return replace(self, running=self.running.add(more))

    def move_to(self, centre: Array) -> Self:
        return replace(self.add(self.sums.shift(centre - self.centre)), centre=centre)

    def map_sums(self, linear: Callable[[S], S]) -> Self:
        return replace(self, running=self.running.map(linear))

    def scale(self, factor: Array) -> Self:
        audit = self.audit and self.audit.scale(lax.stop_gradient(factor))
        return replace(self.map_sums(lambda sums: sums.scale(factor)), audit=audit)

    def rebase(self, forward: Array, back: Array) -> Self:
        """For the design X·forward, whose coefficients are back·coefficients."""
        audit = self.audit and self.audit.rebase(*lax.stop_gradient((forward, back)))
        rebased = self.with_sums(self.sums.rebase(forward))
        return replace(rebased, centre=self.centre @ back.T, audit=audit)
