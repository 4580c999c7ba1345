"""A fit over cells in which some coefficients vary with x and the rest, β, are common to all x.

For any β, the fitted curve is α₀(x) − m(x)·β, where α₀ is the curve at β = 0 and m is the local
regression of β's columns on the curve's columns. Substituting this into β's equation ("profiling")
makes β insensitive to the curve's error. With no β, the fit is a plain local polynomial.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend.floats import ratio
from ..backend.linalg import add_diagonal, apply, invert, sandwich
from ..backend.trees import widen
from ..backend.xla.reductions import total, weigh
from ..engine.solution import Jet, Solution
from .cell_sums import CellSums
from .local import Cells, nodes_near
from .selection import Evidence
from .widening import widen_bandwidths


class Profile(NamedTuple):
    """The result of `Partition.fit`.

    `step` is each cell's fitted coefficients minus its centre, and `support` is the kernel-weighted
    Σw around the cell. `common` is the solution for β, or None if there is no β. `common_step` is β
    minus its value in the first cell's centre.
    """

    step: Array
    support: Array
    common: Solution | None
    common_step: Array


@dataclass(frozen=True)
class Partition:
    """Splits a cell's `columns` coefficients into the `free` ones, which vary with x, and the
    common ones, β. `symmetric` says whether J is symmetric."""

    columns: int
    free: tuple[int, ...]
    symmetric: bool

    @property
    def common(self) -> np.ndarray:
        """The indices of the coefficients that do not vary with x."""
        return np.setdiff1d(np.arange(self.columns), self.free)

    def with_free(self, whole: Array, values: Array) -> Array:
        """Returns `whole`, with `values` for its free coefficients, which lie along axis 1."""
        for k, own in zip(self.free, jnp.unstack(values, axis=1), strict=True):
            is_own = widen(np.arange(self.columns) == k, values.ndim - 1)[None]
            whole = jnp.where(is_own, own[:, None], whole)
        return whole

    def cells(self, sums: CellSums, centre: Array) -> tuple[Cells, Array]:
        """Returns the cells' equations for the free coefficients, and the level they start from.

        The level is the weighted mean of the centres, and is subtracted to avoid losing digits. The
        targets are those of α₀, then of m, then of m for the transposed J if J is not symmetric.
        """
        free, common, weight = np.array(self.free), self.common, sums.weight
        level = centre[0, free] + ratio(
            weigh(weight, (centre - centre[:1])[:, free]), total(weight)
        )
        rows = sums.information[:, free]
        away = self.with_free(centre - centre[:1], centre[:, free] - level[None])
        targets = [(sums.score[:, free] + apply(rows, away))[..., None], rows[..., common]]
        if not self.symmetric:
            targets.append(sums.information.mT[:, free][..., common])
        target, meat = jnp.concatenate(targets, -1), sums.meat[:, free][..., free]
        return Cells(sums.places, weight, sums.weight_squared, rows[..., free], target, meat), level

    def evidence(self, sums: CellSums, centre: Array) -> tuple[Evidence, Array]:
        """Returns the inputs of the bandwidth search at a fixed β, and the level of `cells`."""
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
        """Fits the local polynomial at every cell, and then solves the profiled equation for β.

        `ridge_prior` is added to the information, and pulls the curve toward its level and β toward
        0. With `widen`, windows that hold few rows are widened.
        """
        free, common = np.array(self.free), self.common
        (cells, level), places = self.cells(sums, centre), sums.places
        own = widen_bandwidths(cells, bandwidth) if widen else None
        local = nodes_near(cells, places, bandwidth, exact=False, widened=own).moments(degree)
        smooth = local.fit(degree, ridge_prior)[0][:, 0]
        step = self.with_free(centre[:1] - centre, level[None] + smooth[..., 0] - centre[:, free])
        if not common.size:
            return Profile(step, local.weight, None, jnp.zeros(0))

        def direction(m: Array) -> Array:
            """Returns the derivative in β of each cell's coefficients: −m if free, and I if
            common."""
            return self.with_free(jnp.asarray(np.eye(self.columns)[None, :, common]), -m)

        right = direction(smooth[..., 1 : 1 + common.size])
        left = right if self.symmetric else direction(smooth[..., -common.size :])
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
        """Returns θ at one point with its covariance, and which components the data identify.

        `local` and `covariance` are the local polynomial's coefficients there and their covariance,
        and `design` is the point's row of the design. θ is given as the coefficients of the powers
        0 to `order` of the distance in bandwidths. Its covariance includes the uncertainty in β.
        """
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
