"""Working coordinates for the features.

Sums of products square the condition number of the columns. Whitening the columns undoes
that, and is done again whenever the rows outgrow it. Estimates do not depend on it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..data.chunks import fold_live
from ..data.rows import Rows
from ..numerics.floats import blank, by_precision, negligible, ratio, real
from ..numerics.linalg import diagonal
from ..numerics.trees import pytree
from ..numerics.xla.control import rarely
from ..numerics.xla.reductions import extremes, largest
from ..numerics.xla.stages import stage

_CHUNK = 2048
"""Rows go through the factorisation at least so many at a time."""

_WHITE = (0.4, 3.0)
"""The whitening stays while the working columns' mean squares are in this range."""

_PAST_SHARE = 0.25
"""The weight at which earlier rows enter a new whitening. It is under 1, since the rows at hand
also stand for those that came between two refits."""

_ARITHMETIC_ROUNDINGS = 64
"""What the whitening's own arithmetic may lose, in roundings of a column's spread."""

_INPUT_ROUNDINGS = {"single": 1, "double": 100}
"""What a column may have lost before it came. One that was computed in float64 has lost more."""

PEAK_TO_TYPICAL = 3
"""A column's largest size, over its typical one."""


@pytree
class Whitening:
    """The working design is [1, z − origin]·matrix, with `matrix` upper triangular.

    A column that the earlier ones explain is left with rounding noise, of up to `blur`. That is
    set to exactly 0, until some row exceeds it. The other columns have no blur.

    `extent` is each working column's typical size, or 0 while it has been all zeros.
    """

    origin: Any
    """None with no features."""
    matrix: Array
    extent: Array
    blur: Array

    @staticmethod
    def none(features: int) -> "Whitening":
        side = features + 1
        return Whitening(
            origin=blank(features) if features else None,
            matrix=blank(side, side),
            extent=blank(side),
            blur=blank(side),
        )

    @staticmethod
    def plain(features: int) -> "Whitening":
        unit: Any = np.eye(features + 1, dtype=real())
        return replace(Whitening.none(features), matrix=unit, extent=unit[0])

    @staticmethod
    def about(rows: Rows, features: int, intercept: bool) -> "Whitening":
        """At the rows' mean, with no column seen to vary. A driver."""
        plain = Whitening.plain(features)
        if not features:
            return plain
        origin = _mean_features(rows) if intercept else plain.origin
        return replace(plain, origin=origin, blur=(1 - plain.extent) * negligible())

    def design(self, z: Array | None, rows: int) -> Array:
        if z is None or self.origin is None:
            return jnp.ones((rows, 1))
        design = self._columns(z)
        return jnp.where(jnp.abs(design) < self.blur[None], 0, design)

    def hides(self, rows: Rows) -> Array:
        """Whether some row varies in a column that the others explained until now."""
        if self.origin is None:
            return jnp.asarray(False)
        blurred = self.blur > 0
        return rarely(
            largest(blurred),
            lambda: largest(blurred & (self._peaks(rows) >= self.blur)),
            jnp.asarray(False),
        )

    def _columns(self, z: Any) -> Array:
        # Built column by column, the layout in which the sums of products are fastest.
        return (self.matrix[1:].T @ (z - self.origin[None]).T + self.matrix[:1].T).T

    def covering(
        self, rows: Rows, earlier: Sequence[tuple["Whitening", Array]], *, intercept: bool
    ) -> "Whitening":
        """For these rows, and for earlier ones: weights that are white in their own. A driver."""
        if self.origin is None:
            return self
        used: Any = np.ones(len(self.extent), real())
        used[0] = intercept
        past, per_weight = _past_rows(self, rows.weight, earlier, used)

        def whitened() -> Whitening:
            new = _whitened(self, rows, past, per_weight, used)
            return _survey(new, rows, past, per_weight, used)[0]

        stretched, outgrown = _survey(self, rows, past, per_weight, used)
        return rarely(outgrown, whitened, stretched)

    @property
    def _chunk(self) -> int:
        return max(_CHUNK, 4 * len(self.extent))

    @stage
    def stretched(self, rows: Rows) -> "Whitening":
        """With `extent` grown to cover these rows, and no other change."""
        if self.origin is None:
            return self

        def grow(peaks: Array, rows: Rows) -> Array:
            return jnp.maximum(peaks, self._peaks(rows))

        return self._with_peaks(fold_live(grow, jnp.zeros_like(self.extent), rows, self._chunk))

    def _with_peaks(self, peaks: Array) -> "Whitening":
        blur = jnp.where(peaks < self.blur, self.blur, 0)
        extent = jnp.where(blur > 0, 0, jnp.maximum(self.extent, peaks / PEAK_TO_TYPICAL))
        return replace(self, extent=extent.at[0].set(1), blur=blur)

    def _peaks(self, rows: Rows) -> Array:
        return extremes(jnp.abs(self._columns(rows.z)), rows.live[:, None])[1].clip(0)

    def _weighted(self, rows: Rows, per_weight: Array, used: Array) -> Array:
        return self._columns(rows.z) * jnp.sqrt(rows.weight * per_weight)[:, None] * used[None]

    def at_peaks(self) -> "Whitening":
        """With each working column's largest size as its extent."""
        return replace(self, extent=(PEAK_TO_TYPICAL * self.extent).at[0].set(1))

    def to_user(self) -> Array:
        """The matrix that takes working coefficients to the intercept and slopes of z."""
        if self.origin is None:
            return self.matrix
        return self.matrix.at[0].add(-self.origin @ self.matrix[1:])

    def change_to(self, other: "Whitening") -> Array:
        """R such that the other's design is this one's times R."""
        if self.origin is None:
            return jnp.ones((1, 1))
        shifted = other.matrix.at[0].add((self.origin - other.origin) @ other.matrix[1:])
        change = jax.scipy.linalg.solve_triangular(self.matrix, shifted)
        return jnp.where(self.differs_from(other), change, jnp.eye(len(change)))

    def dwarfed_by(self, later: "Whitening") -> Array:
        """Whether a column has grown so much that the fourth powers in the meat span more than
        the floating-point type, which would lose the earlier rows."""
        if self.origin is None:
            return jnp.asarray(False)
        growth = jnp.abs(ratio(diagonal(self.matrix), diagonal(later.matrix)))
        return largest((self.blur == 0) & (growth > float(jnp.finfo(growth.dtype).max) ** 0.25))

    @stage(light=True)
    def differs_from(self, other: "Whitening") -> Array:
        return (self.matrix != other.matrix).any() | (self.origin != other.origin).any()

    def carried_to(self, other: "Whitening") -> tuple[Array, Array]:
        """The maps that take sums, and coefficients, to the other's design."""
        return jnp.where(other.blur[None] > 0, 0, self.change_to(other)), other.change_to(self)


@stage(seldom=True)
def _mean_features(rows: Rows) -> Array:
    assert rows.z is not None
    z, share = lax.stop_gradient((rows.z, ratio(rows.weight, rows.total)))
    # The bounds leave a constant column exactly 0.
    return (share @ z).clip(*extremes(z, rows.live[:, None]))


@stage(light=True)
def _past_rows(
    own: Whitening, weight: Array, earlier: Sequence[tuple[Whitening, Array]], used: Array
) -> tuple[Array, Array]:
    """A few rows of the working design that stand for all the earlier ones, and 1/Σw.

    `own` is the first of the earlier whitenings.
    """
    own, weight, earlier = lax.stop_gradient((own, weight, earlier))
    per_weight = ratio(1.0, weight.sum() + _PAST_SHARE * sum(weight for _, weight in earlier))
    parts = []
    for k, (whitening, past) in enumerate(earlier):
        share = jnp.where(whitening.extent > 0, _PAST_SHARE * past * per_weight, 0)
        change = whitening.change_to(own) if k else jnp.eye(len(share))
        parts.append(change * jnp.sqrt(share)[:, None] * used[None])
    return jnp.concatenate(parts), per_weight


@stage(seldom=True)
def _survey(
    own: Whitening, rows: Rows, past: Array, per_weight: Array, used: Array
) -> tuple[Whitening, Array]:
    """With `extent` grown to cover the rows, and whether some column is no longer white."""
    own, rows = lax.stop_gradient((own, rows))

    def measure(so_far: tuple[Array, Array], rows: Rows) -> tuple[Array, Array]:
        squares = jnp.ones(len(rows)) @ own._weighted(rows, per_weight, used) ** 2
        return so_far[0] + squares, jnp.maximum(so_far[1], own._peaks(rows))

    start = (jnp.ones(len(past)) @ past**2, jnp.zeros_like(used))
    squares, peaks = fold_live(measure, start, rows, own._chunk)
    white = (squares >= _WHITE[0]) & (squares <= _WHITE[1])
    # An earlier part may vary where these rows do not.
    settled = jnp.where(own.blur > 0, (peaks < own.blur) & (squares <= own.blur**2), white)
    return own._with_peaks(peaks), largest(~settled[1:])


def _whitened(own: Whitening, rows: Rows, past: Array, per_weight: Array, used: Array) -> Whitening:
    """By the QR factorisation of `past` and the weighted rows, both in the working design."""
    return _by_factor(own, *_factorised(own, rows, past, per_weight, used))


def _blur_in(own: Whitening, matrix: Array, spread: Array) -> Array:
    """The rounding in a working column grows with the multiples of the others that it has lost."""
    magnitude = jnp.where(spread > 0, spread + jnp.pad(jnp.abs(own.origin), (1, 0)), 0)
    rounding = by_precision(**_INPUT_ROUNDINGS) * magnitude + _ARITHMETIC_ROUNDINGS * spread
    carried = own.blur * jnp.abs(diagonal(matrix) / diagonal(own.matrix))
    eps = jnp.finfo(spread.dtype).eps
    return jnp.maximum(eps * rounding @ jnp.abs(matrix), carried).clip(negligible())


@stage(seldom=True)
def _factorised(
    own: Whitening, rows: Rows, past: Array, per_weight: Array, used: Array
) -> tuple[Array, Array, Array]:
    """The factor R, each column's largest distance from the origin, and its blur."""
    own, rows = lax.stop_gradient((own, rows))
    distance = jnp.abs(rows.z - own.origin[None])
    spread = jnp.pad(extremes(distance, rows.live[:, None])[1].clip(0), (1, 0))
    # A small ridge gives each explained column a direction of its own to reflect.
    blur = jnp.where(own.blur > 0, _blur_in(own, own.matrix, spread), 0)
    ridge = jnp.diag(blur.at[0].set(negligible()) / 4)

    def reflect(stack: Array, rows: Rows) -> Array:
        stack = jnp.concatenate([stack, own._weighted(rows, per_weight, used)])
        return jnp.pad(jnp.linalg.qr(stack, mode="r"), ((0, len(past)), (0, 0)))

    factor = fold_live(reflect, jnp.concatenate([ridge, past]), rows, own._chunk)
    return factor[: len(ridge)], spread, blur


@stage(light=True)
def _by_factor(own: Whitening, factor: Array, spread: Array, blur: Array) -> Whitening:
    own, length = lax.stop_gradient(own), diagonal(factor)
    explained = (jnp.abs(length) < 2 * blur) | (length == 0)

    # Explained columns keep their own units, and take no part in the later ones.
    unit = jnp.where(spread > 0, spread * jnp.abs(diagonal(own.matrix)), 1)
    factor = jnp.where(explained[:, None], jnp.diag(unit), factor * jnp.sign(length)[:, None])
    factor = factor.at[0].set(factor[0] / factor[0, 0])
    matrix = lax.linalg.triangular_solve(factor, own.matrix)

    blur = _blur_in(own, matrix, spread)
    explained |= (own.blur > 0) & (blur > 1)
    blur = jnp.where(explained & (own.blur > 0), blur, 0)
    shrink = jnp.where(explained & (spread > 0), spread * jnp.abs(diagonal(matrix)), 1)
    return replace(
        own,
        matrix=matrix / shrink[None],
        extent=jnp.where(explained, 0, 1 / PEAK_TO_TYPICAL).astype(matrix.dtype),
        blur=jnp.where(blur > 0, (blur / shrink).clip(negligible()), 0),
    )
