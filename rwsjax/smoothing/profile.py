"""A fit over cells in which some coefficients vary with x and the rest are common.

The curve that goes with any value of the common coefficients β is α₀(x) − m(x)·β, where m
is the local regression of their columns on the curve's. Taking m out of β's equation
("profiling") leaves it insensitive to the curve's error. With nothing common, all of this
is one local polynomial.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..estimation.answers import Jet
from ..estimation.solution import Solution
from ..numerics.floats import ratio
from ..numerics.linalg import add_diagonal, apply, invert, sandwich
from ..numerics.xla.reductions import total, weigh
from .cell_sums import CellSums
from .local import Cells, nodes_near
from .selection import Evidence
from .widening import widened


class Profile(NamedTuple):
    """Each cell's step from its centre, the kernel weight there, and the common coefficients
    with their step from the first cell's centre."""

    step: Array
    support: Array
    common: Solution | None
    common_step: Array


@dataclass(frozen=True)
class Partition:
    """Of a cell's `columns` coefficients, those in `free` vary with x."""

    columns: int
    free: tuple[int, ...]
    symmetric: bool

    @property
    def common(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.columns), self.free)

    def shared(self, size: int) -> list[int]:
        """The components of θ that do not vary with x."""
        return [k for k in range(size) if k not in self.free]

    def cells(self, sums: CellSums, centre: Array) -> tuple[Cells, Array]:
        """The cells' equations for the free coefficients, less a level that keeps digits.

        The targets are for α₀, then m, then m of the transposed system if that differs.
        """
        free, common, weight = np.array(self.free), self.common, sums.weight
        level = centre[0, free] + ratio(
            weigh(weight, (centre - centre[:1])[:, free]), total(weight)
        )
        rows = sums.information[:, free]
        away = (centre - centre[:1]).at[:, free].set(centre[:, free] - level[None])
        targets = [(sums.score[:, free] + apply(rows, away))[..., None], rows[..., common]]
        if not self.symmetric:
            targets.append(sums.information.mT[:, free][..., common])
        target, meat = jnp.concatenate(targets, -1), sums.meat[:, free][..., free]
        return Cells(sums.places, weight, sums.weight_squared, rows[..., free], target, meat), level

    def evidence(self, sums: CellSums, centre: Array) -> tuple[Evidence, Array]:
        cells, level = self.cells(sums, centre)
        away = centre[:, np.array(self.free)] - level[None]
        cross, square = sums.meat_slopes()
        return Evidence(cells._replace(target=cells.target[..., :1]), away, cross, square), level

    def fit(
        self,
        sums: CellSums,
        centre: Array,
        bandwidth: Array,
        degree: int,
        ridge_prior: Array | None = None,
        *,
        widen: bool,
    ) -> Profile:
        """`ridge_prior` is information that ties the curve to its level, and β to 0."""
        free, common = np.array(self.free), self.common
        (cells, level), places = self.cells(sums, centre), sums.places
        own = widened(cells, places, bandwidth) if widen else None
        local = nodes_near(cells, places, bandwidth, exact=False, widened=own).moments(degree)
        smooth = local.fit(degree, ridge_prior)[0][:, 0]
        step = (centre[:1] - centre).at[:, free].set(level[None] + smooth[..., 0] - centre[:, free])
        if not common.size:
            return Profile(step, local.weight, None, jnp.zeros(0))

        def direction(m: Array) -> Array:
            """How a cell's coefficients move with β."""
            return (
                jnp.tile(jnp.eye(self.columns)[None, :, common], (len(m), 1, 1)).at[:, free].set(-m)
            )

        right, left = (
            direction(smooth[..., 1 : 1 + common.size]),
            direction(smooth[..., -common.size :]),
        )
        score = jnp.einsum("cdg,cd->g", left, sums.score - apply(sums.information, step))
        information = jnp.einsum("cdg,cde,ceh->gh", left, sums.information, right)
        meat = jnp.einsum("cdg,cde,ceh->gh", left, sums.meat, left)
        if ridge_prior is not None:
            score, information = (
                score - ridge_prior * centre[0, common],
                add_diagonal(information, ridge_prior),
            )
        inverse = invert(information)
        change = inverse.matrix @ score
        solution = Solution(centre[0, common] + change, sandwich(inverse.matrix, meat), inverse)
        return Profile(step + right @ change, local.weight, solution, change)

    def jet(
        self, fit: Profile, level: Array, local: Array, covariance: Array, design: Array, order: int
    ) -> tuple[Jet, Array]:
        """θ at one point, by power of the distance, from the local polynomial there."""
        free, orders, size = np.array(self.free), order + 1, self.columns // len(design)
        value = local[:orders, :, 0].at[0].add(level).T
        own = jnp.einsum(
            "isjs->sij", covariance.reshape(len(local), len(free), len(local), len(free))
        )
        value = jnp.zeros((size, orders)).at[free].set(value)
        covariance = jnp.zeros((size, orders, orders)).at[free].set(own[:, :orders, :orders])
        if fit.common is None:
            return Jet(value, covariance), jnp.ones(size, bool)
        direct = jnp.kron(design[None], jnp.eye(size))[:, self.common]
        through = local[:orders, :, 1 : 1 + self.common.size].swapaxes(0, 1)
        slope = jnp.zeros((size, orders, self.common.size)).at[free].set(-through)
        value = (value + slope @ fit.common_step).at[:, 0].add(direct @ fit.common.value)
        slope = slope.at[:, 0].add(direct)
        covariance += jnp.einsum("sig,gh,sjh->sij", slope, fit.common.covariance, slope)
        return Jet(value, covariance), fit.common.inverse.identifies(slope[:, -1])
