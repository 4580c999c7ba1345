"""Ordered classes, by proportional odds: P(y ≤ class k) = expit(ζₖ − η).

θ is η − ζ₁, and then each later ζₖ − ζ₁. A class between the cuts l and u has the chance
expit(u)·expit(−l)·(1 − exp(l − u)), so its log-likelihood is a term for each cut and one for the
gap.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np
from jax import Array

from ..backend.arrays import xp
from ..backend.floats import ratio, real
from ..backend.special import softplus
from ..backend.trees import pytree, static
from ..rows.batch import Batch
from ..rows.rows import Rows
from .base import Equation
from .classes import binomial, check_classes
from .family import Likelihood

MOST_CLASSES = 50

_NARROWEST = 1e-4
"""Under this gap its term goes on as a parabola, so that thresholds out of order can come back."""

_STIFFNESS = 1e3
"""Every row resists a negative gap with this information. That holds a class with no rows shut."""


@pytree
class Ordinal(Likelihood):
    """With no `classes`, it waits for those of a formula's first rows."""

    classes: tuple[Any, ...] = static()
    given: bool = static()
    """Whether the user named the classes."""

    name, scale_name = "ordinal", "log odds"
    saturates = shows_constants = hides_intercept = True
    elementwise = False

    @property
    def nuisance(self) -> int:  # type: ignore[override]
        return self.dimension - 1

    @property
    def lacks_classes(self) -> bool:
        return not self.classes

    def with_classes(self, classes: tuple[Any, ...] | None) -> Equation:
        if self.given:
            return self
        names = check_classes(classes, 3, MOST_CLASSES) if classes else ()
        return Ordinal(classes=names, given=False, dimension=max(len(names) - 1, 2))

    def with_formulas(self) -> Equation:
        raise ValueError("ordinal takes one formula, since its thresholds are constants.")

    def arguments(self) -> dict[str, Any]:
        return {"classes": list(self.classes)} if self.given else {}

    @property
    def text_classes(self) -> tuple[Any, ...]:
        return self.classes if self.classes and isinstance(self.classes[0], str) else ()

    @property
    def responses(self) -> int:
        return self.dimension + 1

    @property
    def response_names(self) -> list[str]:
        return list(map(str, self.classes))

    @property
    def component_names(self) -> list[str]:
        return ["mean", *list(self.constants())[1:]]

    def constants(self) -> dict[str, Any]:
        labels = (f"{low}|{high}" for low, high in pairwise(self.classes))
        return dict(zip(labels, self._cuts, strict=False))

    @property
    def _cuts(self) -> np.ndarray:
        """The matrix that takes θ to each ζₖ − η."""
        cuts = np.eye(self.dimension, dtype=real())
        cuts[:, 0] = -1
        return cuts

    def _indicators(self, y: Array) -> Array:
        """Returns y's indicators, along a new last axis with an entry for each class."""
        values = self.classes if self.classes and not self.text_classes else range(self.responses)
        return (y[..., None] == np.array(values, real())).astype(real())

    def _terms(self, theta: Array, shares: Array) -> tuple[Array, Array]:
        """Returns U and J of rows that have these shares of the classes. Rows come first here."""
        cuts, steps = self._cuts, np.diff(self._cuts, axis=0)
        below, gap = xp.sigmoid(theta @ cuts.T), theta @ steps.T
        upper, lower, inner = shares[..., :-1], shares[..., 1:], shares[..., 1:-1]
        push = 1 / xp.expm1(xp.clip(gap, _NARROWEST, 50))
        bend, shut = push * (1 + push), _STIFFNESS * (gap < 0)
        push = inner * (push + bend * xp.maximum(_NARROWEST - gap, 0)) - shut * gap
        score = (upper * (1 - below) - lower * below) @ cuts + push @ steps
        both = np.concatenate([cuts, steps])
        each = xp.concatenate([(upper + lower) * below * (1 - below), inner * bend + shut], -1)
        slope = each @ (both[:, :, None] * both[:, None]).reshape(len(both), -1)
        return score, slope.reshape(*score.shape, -1)

    def score_and_slope(self, theta: Array, row: Batch, width: Any) -> tuple[Array, Array]:
        score, slope = self._terms(theta.T, self._indicators(row.y))
        return score.T, slope.T

    def inverse_information(self, theta: Array) -> Array:
        return xp.linalg.inv(self._terms(theta, self.response(theta))[1])

    def allows(self, row: Batch) -> Array:
        return self._indicators(row.y).any(-1) | self.lacks_classes

    def start(self, rows: Rows) -> Array:
        shares = ratio(rows.weight @ self._indicators(rows.y), rows.total) + rows.half_a_row
        below = xp.cumsum(shares)[:-1] / shares.sum()
        cuts = xp.log(below / (1 - below))
        offset = 0 if rows.offset is None else rows.average(rows.offset)
        return xp.concatenate([-cuts[:1] - offset, cuts[1:] - cuts[0]])

    def _log_chances(self, theta: Array) -> Array:
        cuts, edge = theta @ self._cuts.T, xp.zeros_like(theta[..., :1])
        gaps = xp.log(-xp.expm1(-xp.maximum(xp.diff(cuts), _NARROWEST**2)))
        parts = [-softplus(-cuts), edge], [edge, -softplus(cuts)], [edge, gaps, edge]
        upper, lower, gap = (xp.concatenate(own, -1) for own in parts)
        return upper + lower + gap

    def response(self, theta: Array) -> Array:
        """Returns the chance of every class, along the last axis."""
        return xp.softmax(self._log_chances(theta), axis=-1)

    def linked_responses(self, theta: Array) -> tuple[Array, Array]:
        """Returns each class's log odds against all the others."""
        cuts, edges = theta @ self._cuts.T, ((0, 0), (1, 1))
        below, above = (xp.pad(xp.sigmoid(sign * cuts), edges) for sign in (1, -1))
        chance, others = self.response(theta), below[:, :-1] + above[:, 1:]
        density = (below * above)[..., None] * np.pad(self._cuts, edges[::-1])
        slope = ratio(xp.diff(density, axis=1), (chance * others)[..., None])
        return xp.log(chance / others), slope

    def interval_link(self) -> Equation:
        return binomial()

    def loss(self, theta: Array, y: Array) -> Array:
        return -2 * (self._indicators(y) * self._log_chances(theta.T)).sum(-1)


def ordinal(classes: int | Iterable[Any] | None = None) -> Equation:
    """Returns the equation for ordered classes: logit P(y ≤ k) = ζₖ − η, as in R's `polr`.

    The thresholds ζ take the intercept's place in the tables. `predict` gives each class's chance.

    Args:
        classes: their number, where y runs from 0; or the values that y takes, lowest first. A
            formula needs none for an ordered categorical, or for numbers. Text is as for
            `multinomial`.
    """
    if classes is None:
        return Ordinal(classes=(), given=False, dimension=2)
    names = check_classes(classes, 3, MOST_CLASSES)
    return Ordinal(classes=names, given=True, dimension=len(names) - 1)
