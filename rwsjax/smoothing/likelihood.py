"""Local likelihood from sufficient statistics.

Where U = a(θ)·s − b(θ)·e, a cell's Σws and Σwe give its exact score and information at any θ.
So the local polynomial can be solved when it is read, whatever the order of the rows.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..estimation.equation import Equation
from ..numerics.floats import ratio
from ..numerics.xla.control import repeat_while
from ..numerics.xla.reductions import largest, total, totals
from .cell_sums import ScalarCellSums
from .local import Nodes
from .windows import powers

_MAX_STEPS = 50
"""Newton needs so many only where a window is separated."""
_NEAR = 1e-3
"""A step in θ, in trust radii, after which the reader's own linear step does the rest."""
_WINDOW = 2.0
"""Steps are bounded over this many bandwidths on each side."""
_PRIOR_ROWS = 0.5
"""At the start, so many rows at the overall mean keep a window with no events finite."""


def _loadings(equation: Equation, theta: Array) -> tuple[tuple[Array, Array], ...]:
    """What multiplies s and e in U, and in J."""
    (a, b), (da, db) = jax.jvp(equation.factors, (theta,), (jnp.ones_like(theta),))
    return (a, -b), (-da, db)


def exact_sums(equation: Equation, sums: ScalarCellSums, theta: Array) -> ScalarCellSums:
    """Each cell's sums at its θ, from Σw(s, e) and Σw²(s², se, e²)."""
    score, slope = _loadings(equation, theta)
    (observed, exposure), (ss, se, ee) = sums.sufficient.T, sums.products.T

    def product(u: tuple[Array, Array], v: tuple[Array, Array]) -> Array:
        return u[0] * v[0] * ss + (u[0] * v[1] + u[1] * v[0]) * se + u[1] * v[1] * ee

    # Where y barely varies the terms cancel, and their rounding is all that can be claimed.
    rounding = jnp.finfo(theta.dtype).eps * score[0] ** 2 * ss
    return sums.only(
        score=(score[0] * observed + score[1] * exposure)[:, None],
        information=(slope[0] * observed + slope[1] * exposure)[:, None, None],
        meat=jnp.maximum(product(score, score), rounding)[:, None, None],
        cross=product(score, slope),
        square=product(slope, slope),
    )


def overall_level(equation: Equation, statistics: Array, rows: Array) -> Array:
    """The constant θ that fits, with half an event and half a miss if there are none."""
    observed, exposure = total(statistics, 0)
    mean = ratio(observed, exposure, 0.5)
    if equation.saturates:
        margin = _PRIOR_ROWS / (1 + rows)
        mean = jnp.where(mean <= 0, margin, jnp.where(mean == 1, 1 - margin, mean))
    return equation.link(mean)


def at_the_local_fit(
    equation: Equation,
    nodes: Nodes,
    level: Array,
    degree: int,
    mean_weight: Array,
    ridge_prior: float,
) -> tuple[Nodes, Array]:
    """The nodes, linearised about each point's own local polynomial, and its value there.

    The polynomial and the nodes' targets are measured from `level`. A ridge of `ridge_prior` rows
    keeps the polynomial finite where the rows are separated.
    """

    def linearised(equation: Equation, nodes: Nodes, level: Array, coefficients: Array) -> Nodes:
        terms = powers(nodes.distance, jnp.ones_like(nodes.distance), degree + 1)
        curve = sum(term * coefficients[:, k, None] for k, term in enumerate(terms))
        sums, (observed, exposure) = nodes.sums, nodes.sums.sufficient.swapaxes(0, 1)
        # An empty node may lie where the polynomial overflows.
        score, slope = _loadings(equation, level + jnp.where(exposure > 0, curve, 0))
        information = slope[0] * observed + slope[1] * exposure
        target = score[0] * observed + score[1] * exposure + information * curve
        more = sums._replace(
            information=sums.information + information[:, None, None],
            target=sums.target + target[:, None, None],
        )
        return nodes._replace(sums=more)

    fixed = lax.stop_gradient((equation, nodes, level, mean_weight))
    coefficients = _newton(linearised, degree, ridge_prior, *fixed)
    return linearised(equation, nodes, level, coefficients), level + coefficients[:, 0]


def _newton(
    linearised: Any,
    degree: int,
    ridge_prior: float,
    equation: Equation,
    nodes: Nodes,
    level: Array,
    mean_weight: Array,
) -> Array:
    nodes = nodes._replace(sums=nodes.sums.for_fitting())
    statistics = nodes.sums.sufficient
    observed, exposure, weight = totals(
        *(nodes.kernel * v for v in (statistics[:, 0], statistics[:, 1], nodes.sums.weight))
    )
    a, b = equation.factors(level)
    prior = _PRIOR_ROWS * mean_weight / (weight + _PRIOR_ROWS * mean_weight)
    constant = equation.link((1 - prior) * ratio(observed, exposure, b / a) + prior * b / a)
    ridge = ridge_prior * mean_weight if equation.saturates else None

    def improve(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        coefficients, _, steps = last
        local = linearised(equation, nodes, level, coefficients).moments(degree)
        step = jnp.nan_to_num(local.fit(degree, ridge)[0][..., 0, 0] - coefficients)
        radius = equation.trust_radius(level + coefficients[:, 0], jnp.ones(()))
        length = total(jnp.abs(step) * _WINDOW ** jnp.arange(degree + 1)[None]) / radius
        # With no statistics there is nothing to linearise, and nothing to wait for.
        length = jnp.where(exposure > 0, length, 0)
        return coefficients + step / jnp.maximum(length / 2, 1)[:, None], largest(length), steps + 1

    start = jnp.pad((constant - level)[:, None], ((0, 0), (0, degree)))
    going = lambda last: (last[1] > _NEAR) & (last[2] < _MAX_STEPS)  # noqa: E731
    return repeat_while(going, improve, (start, jnp.ones((), start.dtype), jnp.asarray(0)))[0]
