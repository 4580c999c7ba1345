"""Local likelihood from sufficient statistics.

When U = a(θ)·s − b(θ)·e, a cell's Σws and Σwe give its exact score and information at any θ. The
local polynomial can then be solved at prediction time, and does not depend on the rows' order.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..backend.floats import ratio
from ..backend.xla.control import repeat_while
from ..backend.xla.reductions import largest, total, totals
from ..equations.base import Equation
from .cell_sums import CellSums
from .local import Nodes
from .windows import powers

_MAX_STEPS = 50
"""The limit on Newton steps. It is reached only when the rows in a window are separated."""
_STEP_TOLERANCE = 1e-3
"""Newton's method stops once every step is below this many trust radii. The linear solve that the
caller makes on the returned nodes does the rest."""
_STEP_REACH = 2.0
"""A step's length is a bound on how far it moves the polynomial within this many bandwidths."""
_PRIOR_ROWS = 0.5
"""Starting values get a prior worth this many rows, so that they are finite with no events."""


def _multipliers(equation: Equation, theta: Array) -> tuple[tuple[Array, Array], ...]:
    """Returns the multipliers of (s, e) in U and in J, which are (a, −b) and (−a′, b′)."""
    (a, b), (da, db) = jax.jvp(equation.factors, (theta,), (jnp.ones_like(theta),))
    return (a, -b), (-da, db)


def exact_sums(equation: Equation, sums: CellSums, theta: Array) -> CellSums:
    """Returns each cell's score, information, meat, Σw²UJ and Σw²J² at its own `theta`. They are
    computed from the stored Σw·(s, e) and Σw²·(s², se, e²)."""
    score, slope = _multipliers(equation, theta)
    (observed, exposure), (ss, se, ee) = sums.sufficient.T, sums.products.T

    def product(u: tuple[Array, Array], v: tuple[Array, Array]) -> Array:
        return u[0] * v[0] * ss + (u[0] * v[1] + u[1] * v[0]) * se + u[1] * v[1] * ee

    # Where y barely varies, the meat's terms cancel. It is kept at least at their rounding error.
    rounding = jnp.finfo(theta.dtype).eps * score[0] ** 2 * ss
    return sums.only(
        score=(score[0] * observed + score[1] * exposure)[:, None],
        information=(slope[0] * observed + slope[1] * exposure)[:, None, None],
        meat=jnp.maximum(product(score, score), rounding)[:, None, None],
        cross=product(score, slope),
        square=product(slope, slope),
    )


def overall_level(equation: Equation, statistics: Array, rows: Array) -> Array:
    """Returns the constant θ that fits all the cells: the link of Σws/Σwe.

    If the equation saturates, a mean of exactly 0 or 1 is moved by half a row to keep θ finite.
    """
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
    """Solves the local likelihood at each point, for an equation with sufficient statistics.

    Returns the nodes, linearised about each point's fitted polynomial, and the fitted θ at each
    point. The polynomial and the nodes' targets are measured from `level`. If the equation
    saturates, a ridge worth `ridge_prior` rows keeps the fit finite where the rows are separated.
    """

    def linearise(equation: Equation, nodes: Nodes, level: Array, coefficients: Array) -> Nodes:
        """Adds the statistics' information and target at this polynomial to each node's sums."""
        terms = powers(nodes.distance, jnp.ones_like(nodes.distance), degree + 1)
        curve = sum(term * coefficients[:, k, None] for k, term in enumerate(terms))
        sums, (observed, exposure) = nodes.sums, nodes.sums.sufficient.swapaxes(0, 1)
        # An empty node may lie where the polynomial overflows.
        score, slope = _multipliers(equation, level + jnp.where(exposure > 0, curve, 0))
        information = slope[0] * observed + slope[1] * exposure
        target = score[0] * observed + score[1] * exposure + information * curve
        more = sums._replace(
            information=sums.information + information[:, None, None],
            target=sums.target + target[:, None, None],
        )
        return nodes._replace(sums=more)

    fixed = lax.stop_gradient((equation, nodes, level, mean_weight))
    coefficients = _newton(linearise, degree, ridge_prior, *fixed)
    return linearise(equation, nodes, level, coefficients), level + coefficients[:, 0]


def _newton(
    linearise: Any,
    degree: int,
    ridge_prior: float,
    equation: Equation,
    nodes: Nodes,
    level: Array,
    mean_weight: Array,
) -> Array:
    """Finds each point's polynomial coefficients (points × powers) by Newton's method.

    It starts from the local constant fit, shrunk toward `level`, and limits each step to two trust
    radii.
    """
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
        local = linearise(equation, nodes, level, coefficients).moments(degree)
        step = jnp.nan_to_num(local.fit(degree, ridge)[0][..., 0, 0] - coefficients)
        radius = equation.trust_radius(level + coefficients[:, 0], jnp.ones(()))
        length = total(jnp.abs(step) * _STEP_REACH ** jnp.arange(degree + 1)[None]) / radius
        # A window with no sufficient statistics is linear already, so it counts as converged.
        length = jnp.where(exposure > 0, length, 0)
        return coefficients + step / jnp.maximum(length / 2, 1)[:, None], largest(length), steps + 1

    start = jnp.pad((constant - level)[:, None], ((0, 0), (0, degree)))
    is_moving = lambda last: (last[1] > _STEP_TOLERANCE) & (last[2] < _MAX_STEPS)  # noqa: E731
    return repeat_while(is_moving, improve, (start, jnp.ones((), start.dtype), jnp.asarray(0)))[0]
