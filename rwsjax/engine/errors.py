"""A regression's standard errors, and how they are guarded where rows are few.

The sandwich takes an estimate's variance from the residuals of the rows that it rests on. If those
are few, it is too small and unsteady, and with one row it is 0. Such an estimate gets the larger of
the sandwich and the model-based variance, and Student's t. Any other keeps the plain sandwich.
"""

from typing import Any, Literal, NamedTuple

from jax import Array

from ..backend.arrays import xp
from ..backend.floats import ratio
from ..backend.reductions import dot, total

Robust = bool | Literal["HC0"]

FEW, MANY = 30, 60
"""The guard holds in full for an estimate that rests on up to the first number of rows, and fades
out by the second."""


def check_robust(robust: Any) -> Robust:
    """Returns the argument `robust` as True, False or "HC0"."""
    if not isinstance(robust, str):
        return bool(robust)
    if robust != "HC0":
        raise ValueError(f'robust must be True, False or "HC0"; got {robust!r}.')
    return "HC0"


def guard_strength(rows: Any) -> Any:
    """Returns 1 for few rows, 0 for many, and a straight line between."""
    return ((MANY - rows) / (MANY - FEW)).clip(0, 1)


class Guard(NamedTuple):
    """What tells how many rows an estimate rests on, and what stands in if they are few."""

    covariance: Array
    """The model-based covariance of the working coefficients."""
    inverse_df: Array
    """1/df for that covariance, and 0 if it needs no estimate of a dispersion."""
    rows: Array
    """The number of rows behind each working coefficient."""
    information: Array
    """The diagonal of J."""
    hat: Array | None
    """(J + penalty)⁻¹J, or None if there is no penalty."""
    most: Array
    """No estimate counts as resting on more rows than this, since every coefficient of the fit
    takes a little of every residual."""
    separated: Array
    """A sandwich under this share of the model-based variance comes of means at their bound."""
    between: Array | None = None
    """If there are random intercepts, the variance between groups for each of their coefficients
    and 0 for the others; and in a second row, that times 1/df for its estimate."""

    def inverse_df_between(self, functionals: Any, variance: Any) -> Any:
        """Returns the part of 1/df that comes of estimating the spread of a few groups, for
        functionals with this variance. By Satterthwaite's rule it is the spread's share, squared,
        over its degrees of freedom."""
        if self.between is None:
            return 0 * variance
        parts = (functionals - functionals @ self.hat) ** 2 @ self.between.T
        shares = parts / (variance + (variance <= 0))[:, None]
        return (shares[:, 0] * shares[:, 1]).clip(0, 1)

    def loadings(self, functionals: Any) -> Any:
        """Returns Σcx/√Σx² for each column x, where c is a row's influence on a linear functional
        of the coefficients. Its square is the variance that the column's rows account for."""
        reach = functionals if self.hat is None else functionals @ self.hat
        scale = (self.information > 0) / (self.information + (self.information <= 0)) ** 0.5
        return reach * scale[None]

    def rows_behind(self, functionals: Array) -> Array:
        """Returns the number of rows that each functional rests on, by Satterthwaite's rule:
        1/Σ(s²/n), where a column of n rows has the share s of the variance."""
        squares = self.loadings(functionals) ** 2
        shares = ratio(squares, total(squares)[:, None])
        return xp.minimum(ratio(1.0, total(shares**2 / self.rows[None]), MANY), self.most)


class Errors(NamedTuple):
    """One kind of standard errors for a fit."""

    covariance: Array
    """Of the working coefficients, before any guard."""
    inverse_df: Array
    """1/df for that covariance, and 0 for normal intervals."""
    guard: Guard | None = None
    dispersion: Array | None = None
    """With a large term, the φ of its model-based errors."""
    robust: Any = None
    """With a large term, whether a sandwich was asked for."""
    between: Array | None = None
    """With correlated slopes, the covariance of a group's effects."""
    of_groups: Array | None = None
    """With those, the part of `covariance` that is measured between groups, over the root of its
    degrees of freedom."""

    def inverse_df_of(self, functionals: Any) -> Any:
        """Returns 1/df for each of the linear functionals, by Satterthwaite's rule."""
        if self.of_groups is None:
            return xp.full(len(functionals), self.inverse_df)
        part, whole = (dot(functionals @ m, functionals) for m in (self.of_groups, self.covariance))
        return xp.maximum(ratio(part, whole) ** 2, self.inverse_df)

    def allowance(self, functionals: Array, variance: Array) -> tuple[Array, Array]:
        """Returns the variance to add to each of the linear functionals, whose own is `variance`,
        and 1/df for its interval."""
        if (guard := self.guard) is None:
            return xp.zeros_like(variance), self.inverse_df_of(functionals)
        model = dot(functionals @ guard.covariance, functionals)
        extra = xp.maximum(model - variance, 0)
        guard, functionals, variance, model = xp.stop_gradient(
            (guard, functionals, variance, model)
        )
        rows = guard.rows_behind(functionals)
        strength = xp.where(variance < guard.separated * model, 1, guard_strength(rows))
        # What the sandwich has beyond the model-based variance rests on these rows alone.
        own = ratio(variance - model, variance).clip(0, 1)
        inverse_df = (1 - own) ** 2 * guard.inverse_df + own**2 / xp.maximum(rows - 1, 1)
        inverse_df = xp.maximum(
            strength * inverse_df, guard.inverse_df_between(functionals, variance)
        )
        return strength * extra, xp.maximum(inverse_df, self.inverse_df)
