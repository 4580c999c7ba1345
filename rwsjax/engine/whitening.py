"""Working coordinates for the features.

Sums of products square the condition number of the columns. Whitening the columns undoes that, and
is done again whenever the rows outgrow it. Estimates do not depend on it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array, lax

from ..backend.arrays import compiled_as, is_on_host, xp
from ..backend.control import is_known, rarely, repeat_while
from ..backend.floats import blank, by_precision, negligible, ratio, real
from ..backend.linalg import diagonal
from ..backend.reductions import extremes, largest, total
from ..backend.trees import pytree, replace
from ..rows.rows import Rows
from .chunks import fold_chunks
from .pool import Pool

_CHUNK, _MOST_CHUNKS = 512, 128
"""The factorisation takes at least the first number of rows at a time, in at most the second
number of steps."""

_FEW_FEATURES = 16
"""Up to this many, adding the features' terms one by one is quicker than a matrix product."""

_WHITE = (0.4, 3.0)
"""The whitening stays while the working columns' mean squares are in this range."""

_PAST_SHARE = 0.25
"""The weight at which earlier rows enter a new whitening. It is under 1, since the rows at hand
also stand for those that came between two refits."""

_ARITHMETIC_ROUNDINGS = 64
"""What the whitening's own arithmetic may lose, in roundings of a column's spread."""

_INPUT_ROUNDINGS = {"single": 1, "double": 100}
"""The roundings that a column may have lost before it came. One computed in float64 has lost
more."""

_ROUND_ORIGIN, _ROUND_CONSTANT = 2.0**-20, 1 / 8
"""For float32, an origin is a multiple of about the first share of its feature's size, and a
working column's constant is a multiple of the second number."""

PEAK_TO_TYPICAL = 3
"""A column's largest size divided by its typical size."""


@pytree
class Whitening:
    """The map to the working design, [1, z − origin]·matrix, where `matrix` is upper triangular."""

    origin: Any
    """None if there are no features."""
    matrix: Array
    extent: Array
    """Each working column's typical size, or 0 while it has been all zeros."""
    noise_floor: Array
    """The rounding noise left in a column that the earlier ones explain, and 0 for other columns.
    Entries under it are set to exactly 0, until some row exceeds it."""

    @staticmethod
    def none(features: int) -> "Whitening":
        side, origin = features + 1, blank(features) if features else None
        return Whitening(
            origin=origin, matrix=blank(side, side), extent=blank(side), noise_floor=blank(side)
        )

    @staticmethod
    def identity(features: int) -> "Whitening":
        unit: Any = np.eye(features + 1, dtype=real())
        return replace(Whitening.none(features), matrix=unit, extent=unit[0])

    @staticmethod
    def unvaried(features: int) -> "Whitening":
        """Returns the identity, with every feature marked as constant so far."""
        plain = Whitening.identity(features)
        return replace(plain, noise_floor=(1 - plain.extent) * negligible())

    @staticmethod
    def first(rows: Rows, features: int, intercept: bool) -> "Whitening":
        """Returns the whitening to start from, in which every feature is marked as constant so far.
        With an intercept, its origin is the rows' mean of z."""
        plain = Whitening.unvaried(features)
        if not (features and intercept):
            return plain
        assert rows.z is not None
        z, share = xp.stop_gradient((rows.z, ratio(rows.weight, rows.total)))
        # The bounds leave a constant column exactly 0.
        return replace(plain, origin=(share @ z).clip(*extremes(z, rows.live[:, None])))

    @property
    def is_blank(self) -> Array:
        """Whether no rows have chosen it yet."""
        return self.matrix[0, 0] == 0

    def design(self, z: Array | None, rows: int) -> Array:
        """Returns the working design of [1, z], as rows × (1 + features)."""
        if z is None or self.origin is None:
            return xp.ones((rows, 1))
        design = self._columns(z)
        if is_known(~self.noise_floor.any()):
            return design
        return xp.where(xp.abs(design) < self.noise_floor[None], 0, design)

    def design_of(self, rows: Rows) -> Array:
        """Returns the working design of some rows."""
        return rows.remember("whitened", (self,), lambda: self.design(rows.z, len(rows)))

    def hides(self, rows: Rows) -> Array:
        """Tells whether this whitening would lose part of some row: one that varies in a column
        which was constant, or collinear with the others, until now. That calls for a refit."""
        if self.origin is None:
            return xp.asarray(False)

        def shows() -> Array:
            found = (self.design(rows.z, len(rows)) != 0) & (self.noise_floor > 0)[None]
            return largest((found & rows.live[:, None]).ravel())

        return rarely(self.noise_floor.any(), shows, xp.asarray(False))

    def _columns(self, z: Any) -> Array:
        """Returns the working design, before its rounding noise is set to 0."""
        # Built column by column, which is the order in which the sums of products are fastest.
        matrix, origin = xp.stop_gradient((self.matrix, self.origin))
        if len(origin) > _FEW_FEATURES or (is_on_host() and len(origin) > 1):
            return (matrix[1:].T @ (z - origin[None]).T + matrix[:1].T).T
        terms = ((z[:, k] - origin[k])[None] * matrix[1 + k, :, None] for k in range(len(origin)))
        return sum(terms, matrix[:1].T).T

    def _peaks(self, rows: Rows) -> Array:
        return extremes(xp.abs(self._columns(rows.z)), rows.live[:, None])[1].clip(0)

    def stretch(self, rows: Rows) -> "Whitening":
        """Returns the same whitening, with `extent` grown to cover these rows."""
        return self if self.origin is None else self.with_peaks(self._peaks(rows))

    def with_peaks(self, peaks: Array) -> "Whitening":
        """Returns the same whitening, for working columns that reach these sizes too."""
        noise_floor = xp.where(peaks < self.noise_floor, self.noise_floor, 0)
        extent = xp.where(noise_floor > 0, 0, xp.maximum(self.extent, peaks / PEAK_TO_TYPICAL))
        return replace(
            self, extent=xp.where(np.arange(len(extent)) == 0, 1, extent), noise_floor=noise_floor
        )

    def at_peaks(self) -> "Whitening":
        """Returns the same whitening, with each working column's largest size as its extent."""
        return replace(self, extent=xp.at(PEAK_TO_TYPICAL * self.extent)[0].set(1))

    def for_float32(self) -> "Whitening":
        """Returns about the same whitening, on the host, in numbers that float32 holds exactly.

        Its constants are made round too. Adding a finer one to large terms would round every row
        the same way, which no number of rows averages out.
        """
        grain = _ROUND_ORIGIN * 2 ** np.ceil(np.log2(np.abs(self.origin) + self._spread()))
        origin = np.where(grain > 0, np.round(self.origin / grain) * grain, 0)
        first = self.matrix[0] + (origin - self.origin) @ self.matrix[1:]
        first = np.where(
            self.extent > 0, np.round(first / _ROUND_CONSTANT) * _ROUND_CONSTANT, first
        )
        matrix = np.vstack([first, self.matrix[1:]]).astype(np.float32).astype(float)
        return replace(self, origin=origin, matrix=matrix).with_float32_floors()

    def with_float32_floors(self) -> "Whitening":
        """Returns the whitening with the floors of its explained columns raised to float32's
        rounding, on the host."""
        size, single = (
            2 * np.abs(self.origin) + _ARITHMETIC_ROUNDINGS * self._spread(),
            np.finfo("f"),
        )
        floor = single.eps * size @ np.abs(self.matrix[1:]) + single.tiny / single.eps
        return replace(self, noise_floor=np.maximum(self.noise_floor, floor) * (self.extent == 0))

    def _spread(self) -> Array:
        """Returns about each feature's largest distance from the origin."""
        back = xp.solve_triangular(self.matrix, np.eye(len(self.matrix)))
        return self.at_peaks().extent[1:] @ xp.abs(back[1:, 1:])

    def to_user(self) -> Array:
        """Returns the matrix that takes working coefficients to the intercept and z's slopes."""
        if self.origin is None:
            return self.matrix
        return xp.at(self.matrix)[0].add(-self.origin @ self.matrix[1:])

    def change_to(self, other: "Whitening") -> Array:
        """Returns R such that the other's design is this one's times R. It is exactly I if the two
        are the same."""
        return xp.where(
            self.differs_from(other), self._solve_for(other), xp.eye(len(self.noise_floor))
        )

    def maps_to(self, other: "Whitening") -> tuple[Array, Array]:
        """Returns the maps that take sums, and coefficients, to the other's design."""
        return xp.where(other.noise_floor[None] > 0, 0, self._solve_for(other)), other._solve_for(
            self
        )

    def _solve_for(self, other: "Whitening") -> Array:
        shift = xp.pad(self.origin - other.origin, (1, 0)) @ other.matrix
        first = np.arange(len(shift))[:, None] == 0
        return xp.solve_triangular(self.matrix, other.matrix + first * shift[None])

    def differs_from(self, other: "Whitening") -> Array:
        return largest(xp.append(self.matrix != other.matrix, self.origin != other.origin))

    def is_outgrown_by(self, later: "Whitening") -> Array:
        """Tells whether a column has grown so much that the fourth powers in the meat span more
        than the floating-point type, which would lose the earlier rows."""
        if self.origin is None:
            return xp.asarray(False)
        growth = xp.abs(ratio(diagonal(self.matrix), diagonal(later.matrix)))
        return largest(
            (self.noise_floor == 0) & (growth > float(xp.finfo(growth.dtype).max) ** 0.25)
        )


def whiten(
    earlier: Sequence[Whitening], weights: Sequence[Array], pool: Pool, intercept: bool
) -> Whitening:
    """Returns the first of the earlier whitenings, made anew if its columns are no longer white.

    They must be white over the pool's recent rows together with the earlier rows, which have these
    weights and were white in their own coordinates.
    """
    earlier, weights, pool = xp.stop_gradient((earlier, weights, pool))
    own = earlier[0]
    if own.origin is None:
        return own
    side = len(own.extent)
    used, chunk = (
        (np.arange(side) > 0) | intercept,
        max(_CHUNK, 4 * side, len(pool) // _MOST_CHUNKS),
    )

    def stand_ins(k: int) -> Array:
        """Returns a few rows of the first working design that stand for all of a part's rows."""
        share = xp.where(earlier[k].extent > 0, _PAST_SHARE * weights[k], 0)
        change = earlier[k].change_to(own) if k else xp.eye(side)
        return change * xp.sqrt(share)[:, None] * used[None]

    past = xp.concatenate([stand_ins(k) for k in range(len(earlier))])

    def factorise(spread: Array, per_weight: Array) -> Whitening:
        """Returns the whitening from a QR factorisation of the weighted rows, old and new."""
        # A small ridge gives each explained column a direction of its own to reflect.
        noise_floor = xp.where(own.noise_floor > 0, _rounding_in(own, own.matrix, spread), 0)
        ridge = xp.diag(xp.where(np.arange(side) == 0, negligible(), noise_floor) / 4)

        def reflect(stack: Array, rows: Rows) -> Array:
            weighted = (
                own._columns(rows.z) * xp.sqrt(rows.weight * per_weight)[:, None] * used[None]
            )
            factor = xp.linalg.qr(xp.concatenate([stack, weighted]), mode="r")
            return xp.pad(factor, ((0, len(past)), (0, 0)))

        start = xp.concatenate([ridge, past * xp.sqrt(per_weight)])
        return _divide_by_factor(
            own, fold_chunks(reflect, start, pool, chunk)[:side], spread, noise_floor
        )

    def survey(carry: tuple[Whitening, Any, Array, Array]) -> tuple[Whitening, Any, Array, Array]:
        """Makes one pass over the rows. Round 0 measures the recent rows. If they are not white,
        round 1 measures the spread of all the rows, unless round 0 did. Round 2 whitens them and
        measures their peaks."""
        _, measured, _, rounds = carry
        current = rarely(rounds == 2, lambda: factorise(*measured), own)

        def measure(so_far: tuple[Array, Array], rows: Rows) -> tuple[Array, Array]:
            columns = current._columns(rows.z)
            sizes = xp.abs(xp.concatenate([columns, rows.z - own.origin[None]], 1))
            peaks = extremes(sizes, rows.live[:, None])[1]
            return so_far[0] + rows.weight @ columns**2, xp.maximum(so_far[1], peaks)

        # The first column is 1, so its sum of squares is the weight.
        start = xp.where(np.arange(side) == 0, _PAST_SHARE * sum(weights), total(past**2, 0))
        first = xp.where(rounds == 0, pool.recent, 0)
        squares, peaks = fold_chunks(measure, (start, xp.zeros(2 * side - 1)), pool, chunk, first)
        measured = xp.pad(peaks[side:], (1, 0)), ratio(1.0, squares[0])
        squares, peaks = ratio(squares, squares[0]), peaks[:side]
        white = (squares >= _WHITE[0]) & (squares <= _WHITE[1])
        # An earlier part may vary where these rows do not.
        settled = xp.where(
            own.noise_floor > 0, (peaks < own.noise_floor) & (squares <= own.noise_floor**2), white
        )
        again = (rounds == 1) | ((rounds == 0) & largest(~settled[1:]))
        return current.with_peaks(peaks), measured, again, xp.where(first > 0, 1, xp.int32(2))

    start = own, (xp.zeros(side), xp.zeros(())), xp.asarray(True), xp.int32(0)
    new = repeat_while(lambda carry: carry[2], survey, start)[0]
    for part, weight in zip(earlier[1:], weights[1:], strict=True):
        # Rows that are not in the pool still count toward each column's largest size.
        peaks = (part.at_peaks().extent[:, None] * xp.abs(part.change_to(new))).max(0)
        new = new.with_peaks(xp.where((weight > 0) & (new.noise_floor == 0), peaks, 0))
    return new


def _rounding_in(own: Whitening, matrix: Array, spread: Array) -> Array:
    """Returns the rounding noise in each working column under `matrix`. It grows with the multiples
    of the other columns that have been subtracted. `spread` is each column's largest |z −
    origin|."""
    magnitude = xp.where(spread > 0, spread + xp.pad(xp.abs(own.origin), (1, 0)), 0)
    rounding = by_precision(**_INPUT_ROUNDINGS) * magnitude + _ARITHMETIC_ROUNDINGS * spread
    carried = own.noise_floor * xp.abs(diagonal(matrix) / diagonal(own.matrix))
    eps = xp.finfo(spread.dtype).eps
    return xp.maximum(eps * rounding @ xp.abs(matrix), carried).clip(negligible())


def _divide_by_factor(
    own: Whitening, factor: Array, spread: Array, noise_floor: Array
) -> Whitening:
    """Returns the whitening whose design is the old one times R⁻¹, where R is the QR factor."""
    length = diagonal(factor)
    explained = (xp.abs(length) < 2 * noise_floor) | (length == 0)
    # Explained columns keep their own units, and take no part in the later ones.
    unit = xp.where(spread > 0, spread * xp.abs(diagonal(own.matrix)), 1)
    factor = xp.where(explained[:, None], xp.diag(unit), factor * xp.sign(length)[:, None])
    factor = xp.where(np.arange(len(factor))[:, None] == 0, factor / factor[0, 0], factor)
    # The old columns' largest sizes are carried along, since their rows may be gone.
    both = xp.concatenate([own.matrix, xp.diag(own.extent)])
    matrix, extents = xp.split(_divide_from_the_right(factor, both), 2)
    extent = xp.abs(extents[1:]).max(0).clip(1 / PEAK_TO_TYPICAL)
    noise_floor = _rounding_in(own, matrix, spread)
    explained = explained | (own.noise_floor > 0) & (noise_floor > 1)
    noise_floor = xp.where(explained & (own.noise_floor > 0), noise_floor, 0)
    shrink = xp.where(explained & (spread > 0), spread * xp.abs(diagonal(matrix)), 1)
    return replace(
        own,
        matrix=matrix / shrink[None],
        extent=xp.where(explained, 0, extent),
        noise_floor=xp.where(noise_floor > 0, (noise_floor / shrink).clip(negligible()), 0),
    )


@compiled_as(lax.linalg.triangular_solve)
def _divide_from_the_right(upper: Array, matrix: Array) -> Array:
    return xp.solve_triangular(upper, matrix.T, trans=1).T
