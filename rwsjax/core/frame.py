"""Working coordinates for the features.

Sums of products square the condition number of the columns. Whitening the columns undoes
that, and is done again whenever the rows outgrow it. Estimates do not depend on the frame.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .chunks import fold_live
from .control import rarely
from .linalg import diagonal
from .reductions import extremes, largest
from .rows import Rows
from .tree import blank, by_precision, pytree, ratio

_CHUNK = 2048
"""Rows go through the factorisation at least so many at a time."""

_WHITE = (0.4, 3.0)
"""The frame stays while the working columns' mean squares are in this range."""

_PAST_SHARE = 0.25
"""The weight at which earlier rows enter a new whitening. It is under 1, since the rows at hand
also stand for those that came between two refits."""

_ARITHMETIC_ROUNDINGS = 64
"""What the whitening's own arithmetic may lose, in roundings of a column's spread."""


@pytree
class Frame:
    """The working design is [1, z − origin]·whitening, with `whitening` upper triangular.

    A column that the earlier ones explain is left with rounding noise, of up to `blur`. That is
    set to exactly 0, until some row exceeds it. The other columns have no blur.

    `extent` is each working column's typical size, or 0 while it has been all zeros.
    """

    origin: Any
    """None with no features."""
    whitening: Array
    extent: Array
    blur: Array

    @staticmethod
    def none(features: int) -> "Frame":
        side = features + 1
        return Frame(
            origin=blank(features) if features else None,
            whitening=blank(side, side),
            extent=blank(side),
            blur=blank(side),
        )

    @staticmethod
    def plain(features: int) -> "Frame":
        side = features + 1
        extent = jnp.zeros(side).at[0].set(1)
        origin = jnp.zeros(features) if features else None
        return Frame(origin=origin, whitening=jnp.eye(side), extent=extent, blur=jnp.zeros(side))

    @staticmethod
    def about(rows: Rows, features: int, *, intercept: bool = True) -> "Frame":
        """A frame at the rows' mean, in which no column has been seen to vary."""
        frame = Frame.plain(features)
        if not features:
            return frame
        assert rows.z is not None
        frame = replace(frame, blur=jnp.where(frame.extent > 0, 0, least_blur()))
        if not intercept:
            return frame
        z, share = lax.stop_gradient((rows.z, ratio(rows.weight, rows.total)))
        # The bounds leave a constant column exactly 0.
        return replace(frame, origin=(share @ z).clip(*extremes(z, rows.live[:, None])))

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
        return (self.whitening[1:].T @ (z - self.origin[None]).T + self.whitening[:1].T).T

    def covering(
        self, rows: Rows, earlier: Sequence[tuple["Frame", Array]], *, intercept: bool = True
    ) -> "Frame":
        """The frame for these rows and for earlier ones: a weight that is white in some frame."""
        if self.origin is None:
            return self
        self, rows, earlier = lax.stop_gradient((self, rows, earlier))
        whole = rows.total + _PAST_SHARE * sum(weight for _, weight in earlier)
        rows = replace(rows, weight=ratio(rows.weight, whole), plain=False)
        used = jnp.ones_like(self.extent).at[0].set(intercept)

        def weighted(rows: Rows) -> Array:
            return self._columns(rows.z) * jnp.sqrt(rows.weight)[:, None] * used[None]

        parts = []
        for frame, weight in earlier:
            share = jnp.where(frame.extent > 0, ratio(_PAST_SHARE * weight, whole), 0)
            parts.append(frame.change_to(self) * jnp.sqrt(share)[:, None] * used[None])
        past = jnp.concatenate(parts)

        def measure(so_far: tuple[Array, Array], rows: Rows) -> tuple[Array, Array]:
            squares = jnp.ones(len(rows)) @ weighted(rows) ** 2
            return so_far[0] + squares, jnp.maximum(so_far[1], self._peaks(rows))

        start = (jnp.ones(len(past)) @ past**2, jnp.zeros_like(used))
        squares, peaks = fold_live(measure, start, rows, self._chunk)
        white = (squares >= _WHITE[0]) & (squares <= _WHITE[1])
        # An earlier part may vary where these rows do not.
        settled = jnp.where(self.blur > 0, (peaks < self.blur) & (squares <= self.blur**2), white)
        return rarely(
            largest(~settled[1:]),
            lambda: self._whitened(past, rows, weighted).stretched(rows),
            self._with_peaks(peaks),
        )

    @property
    def _chunk(self) -> int:
        return max(_CHUNK, 4 * len(self.extent))

    def stretched(self, rows: Rows) -> "Frame":
        """With `extent` grown to cover these rows, and no other change."""
        if self.origin is None:
            return self

        def grow(peaks: Array, rows: Rows) -> Array:
            return jnp.maximum(peaks, self._peaks(rows))

        return self._with_peaks(fold_live(grow, jnp.zeros_like(self.extent), rows, self._chunk))

    def _with_peaks(self, peaks: Array) -> "Frame":
        blur = jnp.where(peaks < self.blur, self.blur, 0)
        extent = jnp.where(blur > 0, 0, jnp.maximum(self.extent, peaks / 3))
        return replace(self, extent=extent.at[0].set(1), blur=blur)

    def _peaks(self, rows: Rows) -> Array:
        return extremes(jnp.abs(self._columns(rows.z)), rows.live[:, None])[1].clip(0)

    def _whitened(self, past: Array, rows: Rows, weighted: Callable[[Rows], Array]) -> "Frame":
        """By the QR factorisation of `past` and the weighted rows, both in the working design."""
        assert rows.z is not None
        z, live = rows.z, rows.live[:, None]
        spread = jnp.pad(extremes(jnp.abs(z - self.origin[None]), live)[1].clip(0), (1, 0))
        magnitude = jnp.where(spread > 0, spread + jnp.pad(jnp.abs(self.origin), (1, 0)), 0)
        rounding = jnp.finfo(z.dtype).eps * (
            by_precision(single=1, double=100) * magnitude + _ARITHMETIC_ROUNDINGS * spread
        )

        def blur_in(whitening: Array) -> Array:
            own = self.blur * jnp.abs(diagonal(whitening) / diagonal(self.whitening))
            return jnp.maximum(rounding @ jnp.abs(whitening), own).clip(least_blur())

        # A small ridge gives each explained column a direction of its own to reflect.
        blur = jnp.where(self.blur > 0, blur_in(self.whitening), 0)
        ridge = jnp.diag(blur.at[0].set(least_blur()) / 4)

        def reflect(stack: Array, rows: Rows) -> Array:
            factor = jnp.linalg.qr(jnp.concatenate([stack, weighted(rows)]), mode="r")
            return jnp.pad(factor, ((0, len(past)), (0, 0)))

        factor = fold_live(reflect, jnp.concatenate([ridge, past]), rows, self._chunk)[: len(ridge)]
        length = diagonal(factor)
        explained = (jnp.abs(length) < 2 * blur) | (length == 0)

        # Explained columns keep their own units, and take no part in the later ones.
        unit = jnp.where(spread > 0, spread * jnp.abs(diagonal(self.whitening)), 1)
        factor = jnp.where(explained[:, None], jnp.diag(unit), factor * jnp.sign(length)[:, None])
        factor = factor.at[0].set(factor[0] / factor[0, 0])
        whitening = lax.linalg.triangular_solve(factor, self.whitening)

        # The rounding in a column grows with the multiples of the others that it has lost.
        blur = blur_in(whitening)
        explained |= (self.blur > 0) & (blur > 1)
        blur = jnp.where(explained & (self.blur > 0), blur, 0)
        shrink = jnp.where(explained & (spread > 0), spread * jnp.abs(diagonal(whitening)), 1)
        return replace(
            self,
            whitening=whitening / shrink[None],
            extent=jnp.where(explained, 0, 1 / 3).astype(z.dtype),
            blur=jnp.where(blur > 0, (blur / shrink).clip(least_blur()), 0),
        )

    def to_user(self) -> Array:
        """The matrix that takes working coefficients to the intercept and slopes of z."""
        if self.origin is None:
            return self.whitening
        return self.whitening.at[0].add(-self.origin @ self.whitening[1:])

    def change_to(self, other: "Frame") -> Array:
        """R such that the other's design is this one's times R."""
        if self.origin is None:
            return jnp.ones((1, 1))
        shifted = other.whitening.at[0].add((self.origin - other.origin) @ other.whitening[1:])
        change = jax.scipy.linalg.solve_triangular(self.whitening, shifted)
        return jnp.where(self.differs_from(other), change, jnp.eye(len(change)))

    def dwarfed_by(self, later: "Frame") -> Array:
        """Whether a column has grown so much that the fourth powers in the meat span more than
        the floating-point type, which would lose the earlier rows."""
        if self.origin is None:
            return jnp.asarray(False)
        growth = jnp.abs(ratio(diagonal(self.whitening), diagonal(later.whitening)))
        return largest((self.blur == 0) & (growth > float(jnp.finfo(growth.dtype).max) ** 0.25))

    def differs_from(self, other: "Frame") -> Array:
        if self.origin is None:
            return jnp.asarray(False)
        return (self.whitening != other.whitening).any() | (self.origin != other.origin).any()

    def carried_to(self, other: "Frame") -> tuple[Array, Array]:
        """The maps that take sums, and coefficients, to the other's design."""
        return jnp.where(other.blur[None] > 0, 0, self.change_to(other)), other.change_to(self)


def least_blur() -> float:
    return by_precision(single=1e-30, double=1e-140)
