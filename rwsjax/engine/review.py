"""What only a last pass over all the rows can tell, once the estimate is known.

`fit` makes that pass for a formula. Its findings hold until the state's rows change, and reading
then falls back on the sums.
"""

from typing import Self

from jax import Array

from ..backend.floats import blank
from ..backend.linalg import in_basis
from ..backend.trees import pytree, replace


@pytree
class Review:
    """The findings of a last pass. Each is 0 if the pass had no need to seek it."""

    current: Array
    """Whether the state still has just the rows that were reviewed."""
    pearson: Array
    """Σw(y − μ)²/V(μ)"""
    units: Array
    """The number of independent units: clusters, periods or rows."""
    meat: Array | None
    """Σssᵀ over the units' scores s, times `inflation`. It is None if the sums always give that.
    With correlated slopes and no `units`, it is what the error of their spreads adds instead."""
    inflation: Array
    """The factor that allows for few units, and for the coefficients' degrees of freedom."""
    dispersion: Array
    """The φ under which Laplace's approximation chose the λ below."""
    strengths: Array
    """The λ of each penalty."""
    ridge: Array
    edf: Array
    """The λ and the degrees of freedom of a large term."""
    from_spreads: Array
    """A matrix S, such that the error of those λ adds SSᵀ to the coefficients' covariance."""

    @staticmethod
    def none(coefficients: int, penalties: int, *, has_units: bool) -> "Review":
        """Returns no findings. There is room for a meat only if the model `has_units`."""
        return Review(
            current=blank(dtype=bool),
            meat=blank(coefficients, coefficients) if has_units else None,
            from_spreads=blank(coefficients, penalties + 1),
            strengths=blank(penalties),
            **dict.fromkeys(
                ("pearson", "units", "inflation", "dispersion", "ridge", "edf"), blank()
            ),
        )

    @property
    def has_pearson(self) -> Array:
        return self.current & (self.pearson > 0)

    @property
    def has_meat(self) -> Array:
        return self.current & (self.units > 0)

    @property
    def has_spreads(self) -> Array:
        return self.current & (self.dispersion > 0)

    def only_if(self, unchanged: Array | bool) -> Self:
        """Returns the review, which stays current only if the rows are `unchanged`."""
        return replace(self, current=self.current & unchanged)

    def rebase(self, forward: Array, back: Array) -> Self:
        """Returns the review of the design X·forward, whose coefficients are `back` times these."""
        meat = None if self.meat is None else in_basis(self.meat, forward)
        return replace(self, meat=meat, from_spreads=back @ self.from_spreads)
