"""What a reader asks of a model, and what it answers."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Query(NamedTuple):
    """Finite points to predict at. `z` is None when it does not enter.

    `automatic` is false if the reader gave a bandwidth.
    """

    x: Any
    z: Array | None
    points: int
    derivative: int
    term: int | None
    automatic: bool


class Jet(NamedTuple):
    """θ and its derivatives in x (points × dimension × orders), with their covariance by order."""

    value: Array
    covariance: Array


class Curve(NamedTuple):
    """A model's answer to a query, on the scale of the link.

    Intervals come from `corrected`, which allows for smoothing bias, with `df` degrees of
    freedom. `length` is the length of the standardised error's path over the domain, which
    sets a simultaneous band; it is None where the points lie on no one path.
    `concerns` are warnings for the reader, each with whether it applies.
    """

    estimate: Jet
    corrected: Jet
    known: Array
    df: Array
    length: Array | None
    concerns: dict[str, Array]
    joint: Array | None = None
    """The covariance between θ's components at each point, if it is needed and known."""
    between_groups: Array | float = 0.0
    """The variance of the random intercepts of the levels that the fit has never seen."""

    @staticmethod
    def plain(jet: Jet, known: Array, length: Array | None = None) -> "Curve":
        """With normal intervals about the estimate itself."""
        df = jnp.full(len(known), jnp.inf)
        return Curve(estimate=jet, corrected=jet, known=known, df=df, length=length, concerns={})


class Linear(NamedTuple):
    """The parametric part."""

    value: Array
    covariance: Array
    known: Array
    concerns: dict[str, Array]
