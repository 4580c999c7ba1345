"""Sums over a design matrix, and estimates read back through one."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from .equation import Equation
from .frame import Frame
from .linalg import Inverse, apply, diagonal, dot, invert, sandwich
from .model import Jet, Memory, Model
from .reductions import totals
from .rows import Rows
from .sums import Ledger, Size, Sums, move
from .tables import stack_few
from .tree import blank, ratio

Shapes = Mapping[str, tuple[int, ...]]


def blank_memory(
    model: Model,
    columns: int,
    *,
    sites: tuple[int, ...] = (),
    scales: tuple[int, ...] = (),
    sums: Shapes | None = None,
    setup: Shapes | None = None,
) -> Memory:
    """An empty memory for a design of so many columns at each of `sites`."""
    equation, size = model.equation, model.equation.size
    vector, matrix = (*sites, columns * size), (*sites, columns * size, columns * size)
    own = {"misfit": (size,), "curvature": (size,)} if sums is None else sums
    sums = {"score": vector, "information": matrix, "meat": matrix, "drift": vector, **own}
    setup = {"start": (size,), "noise": (size,), "alarm": matrix, **(setup or {})}
    if equation.scaled:
        sums |= {"spread": scales, "spread_weight": scales}
        setup |= {"scale": scales, "rows": (), "least_scale": ()}
    return Memory(
        centre=blank(*vector),
        ledger=Ledger.of({name: blank(*shape) for name, shape in sums.items()}),
        frame=Frame.none(model.features),
        audit=model.new_audit(sites, columns * size),
        setup={name: blank(*shape) for name, shape in setup.items()},
    )


def dispersion_sums(weight: Array, score: Array, slope: Array) -> Sums:
    misfit, curvature = totals(*(weight[None] * v.T for v in (score**2, diagonal(slope))))
    return {"misfit": misfit, "curvature": curvature}


def design_sums(design: Array, rows: Rows, score: Array, slope: Array) -> Sums:
    """The sums of rows whose θ is design·coefficients, from each row's U and J."""
    sums, own = dispersion_sums(rows.weight, score, slope), rows.own_weight[:, None] * score
    score, slope = rows.weight[:, None] * score, rows.weight[:, None, None] * slope
    if score.shape[1] == 1:
        # One product for both matrices: at this width, XLA spends most of its time packing.
        columns = design.T
        factors = stack_few([slope[:, 0, 0], score[:, 0] * own[:, 0]])
        both = columns @ (factors[:, None] * columns[None]).reshape(-1, len(design)).T
        information, meat = jnp.split(both, 2, 1)
        return sums | {"score": columns @ score[:, 0], "information": information, "meat": meat}
    scores, owns = (
        (design[:, :, None] * v[:, None]).reshape(len(design), -1) for v in (score, own)
    )
    meat = scores.T @ owns
    information = jnp.einsum("np,nab,nq->paqb", design, slope, design).reshape(meat.shape)
    return sums | {"score": scores.sum(0), "information": information, "meat": meat}


class Solution(NamedTuple):
    """Working coefficients, with their covariance and the inverse information."""

    value: Array
    covariance: Array
    inverse: Inverse

    def through(self, design: Array) -> tuple[Jet, Array]:
        """θ at a design of points × orders × columns, and where the data determine it."""
        points, _, columns = design.shape
        size = self.value.size // columns
        value = jnp.einsum("mkp,ps->msk", design, self.value.reshape(columns, size))
        own = jnp.einsum("psqs->spq", self.covariance.reshape(columns, size, columns, size))
        half = jnp.einsum("mkp,spq->mskq", design, own)
        covariance = dot(half[:, :, :, None], design[:, None, None])
        last = design[:, -1]
        known = self.inverse.identifies(last if size == 1 else jnp.kron(last, jnp.eye(size)))
        return Jet(value, covariance), known.reshape(points, size)

    def path_length(self, design: Array) -> Array:
        """How far the standardised error travels along a design of points × columns."""
        size = self.value.size // design.shape[1]
        half = design @ self.covariance[::size, ::size]
        deviation = jnp.sqrt(jnp.maximum(dot(half, design), 0))
        correlation = ratio(dot(half[1:], design[:-1]), deviation[1:] * deviation[:-1], 1.0)
        return stop_gradient(jnp.arccos(stop_gradient(correlation).clip(-1, 1)).sum())

    def mapped(self, matrix: Array) -> tuple[Array, Array, Array]:
        """matrix·coefficients, its covariance, and which entries the data determine."""
        return (
            matrix @ self.value,
            sandwich(matrix, self.covariance),
            self.inverse.identifies(matrix),
        )


def solve_sums(equation: Equation, memory: Memory) -> Solution:
    """The root of the stored linearisation, with its sandwich covariance."""
    score, information = memory.ledger["score"], memory.ledger["information"]
    inverse = invert(information, pivot=equation.needs_pivoting)
    value = memory.centre + apply(inverse.matrix, score)
    return Solution(value, sandwich(inverse.matrix, memory.ledger["meat"]), inverse)


def model_based(
    equation: Equation, memory: Memory, size: Size, fit: Solution, fitted: Array
) -> Array:
    """φ·J⁻¹, for a fit with so many effective coefficients."""
    sums, inverse = memory.ledger.sums, fit.inverse.matrix
    if equation.likelihood:
        return size.fade * inverse
    spare = 1 - fitted / size.effective
    if equation.size == 1:
        misfit = move(sums, fit.value - memory.centre, linear=equation.linear)["misfit"][0]
        per_row = ratio(jnp.maximum(misfit, 0), sums["curvature"][0]) * size.mean_weight * size.fade
    elif equation.minimises:
        per_row = ratio(jnp.sum(inverse * sums["meat"]), fitted)
    else:
        raise ValueError(
            f"robust=False needs a likelihood or a loss, and {equation.name} has neither. "
            "Use the sandwich errors (robust=True)."
        )
    return per_row / spare * inverse


def with_pseudo_event(
    equation: Equation, estimate: Jet, corrected: Jet, inverse: Array, size: Size
) -> tuple[Jet, Jet]:
    """A window with no event would claim to know its rate. So the interval's meat gains half an
    event, and the standard error's has at least that."""
    if not equation.saturates:
        return estimate, corrected
    half = (size.mean_weight * inverse) ** 2 / 2
    return (
        estimate._replace(covariance=estimate.covariance.at[..., 0, 0].max(half)),
        corrected._replace(covariance=corrected.covariance.at[..., 0, 0].add(half)),
    )
