"""Roughness penalties for additive splines, and their choice by REML."""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.control import repeat_while
from ..core.linalg import diagonal, dot, invert_positive, with_ridge
from ..core.sums import Sums
from ..core.tree import by_precision, ratio
from .bsplines import Basis

_MAX_STEPS = 60


@dataclass(frozen=True)
class Roughness:
    """The penalties on a design of these bases followed by `features` free columns.

    Strengths are terms × components of θ.
    """

    bases: tuple[Basis, ...]
    features: int

    @cached_property
    def membership(self) -> np.ndarray:
        """terms × columns: 1 where the column belongs to the term."""
        own = np.repeat(np.eye(len(self.bases)), [basis.size for basis in self.bases], axis=1)
        return np.pad(own, ((0, 0), (0, self.features)))

    @cached_property
    def differences(self) -> np.ndarray:
        rows = [np.zeros((len(b.differences), self.membership.shape[1])) for b in self.bases]
        for block, basis, own in zip(rows, self.bases, self.membership, strict=True):
            block[:, own > 0] = basis.differences
        return np.concatenate(rows)

    @cached_property
    def ranks(self) -> np.ndarray:
        return np.array([len(basis.differences) for basis in self.bases])

    def by_term(self, values: Array) -> Array:
        """Sums of one value for each coefficient, as terms × components."""
        return dot(self.membership[:, None], values.reshape(self.membership.shape[1], -1).T[None])

    def typical(self, information: Array) -> Array:
        """The mean information of one coefficient, with its sign."""
        return self.by_term(diagonal(information)) / self.membership.sum(1)[:, None]

    def matrix(self, strengths: Array, information: Array) -> Array:
        """The penalty. It also pins the constant that each later term shares with the first."""
        typical = self.typical(information)
        signed = self.membership.T @ (strengths * jnp.where(typical < 0, -1, 1))
        blocks = (self.differences.T @ self.differences)[..., None] * signed[:, None]
        for own, level in zip(self.membership[1:], typical[1:], strict=True):
            blocks += (np.outer(own, own) / own.sum())[..., None] * level[None, None]
        size = strengths.shape[1]
        return (blocks[:, None] * jnp.eye(size)[None, :, None]).reshape(information.shape)

    def dispersion(self, information: Array, meat: Array, spare: Array) -> Array:
        """Σw²U²/ΣwJ for each component; the first term's basis sums to 1 at every row."""
        size, own = len(meat) // self.membership.shape[1], self.membership[0]

        def summed(matrix: Array) -> Array:
            blocks = jnp.einsum("psqs->spq", matrix.reshape(len(own), size, len(own), size))
            return dot(blocks.reshape(size, -1), np.outer(own, own).reshape(1, -1))

        return ratio(summed(meat), jnp.abs(summed(information)) * spare)

    def reml(self, centre: Array, sums: Sums, rows: Array, symmetric: bool) -> Array:
        """The strengths that maximise the restricted likelihood of the linearised model.

        The Fellner-Schall iteration needs one factorisation a step and no step size.
        """
        centre, sums, rows = lax.stop_gradient((centre, sums, rows))
        score, information, meat = sums["score"], sums["information"], sums["meat"]
        typical = jnp.abs(self.typical(information))
        low = typical * by_precision(single=1e-5, double=1e-9)
        high = typical * by_precision(single=1e4, double=1e8)
        owner = np.repeat(np.eye(len(self.bases)), self.ranks, axis=1)
        pinned = self.matrix(jnp.zeros_like(typical), information)

        def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            strengths, _, steps = carry
            penalty = self.matrix(strengths, information)
            total = with_ridge(information + penalty)
            inverse = invert_positive(total) if symmetric else jnp.linalg.inv(total)
            value = centre + inverse @ (score - penalty @ centre)
            fitted = dot(inverse.ravel(), information.T.ravel()) / strengths.shape[1]
            dispersion = self.dispersion(
                information, meat, jnp.maximum(1 - ratio(fitted, rows), 0.05)
            )
            free = self.ranks[:, None] - self.by_term(dot(inverse, penalty - pinned))
            bends = self.differences @ value.reshape(-1, strengths.shape[1])
            rough = dot(owner[:, None], bends.T[None] ** 2)
            new = ratio(dispersion[None] * jnp.maximum(free, 1e-4), rough, jnp.inf)
            new = jnp.where(jnp.isnan(new), 10 * strengths, new).clip(low, high)
            change = jnp.abs(jnp.log(ratio(new, strengths, 1.0))) * jnp.clip(free, 0.05, 1)
            return new, change.max(), steps + 1

        start = (0.1 * typical, jnp.ones((), centre.dtype), jnp.asarray(0))
        return repeat_while(lambda c: (c[1] > 2e-3) & (c[2] < _MAX_STEPS), improve, start)[0]
