"""Working coordinates for the features.

Sums of products square the condition number of the columns. Whitening the columns on the
first rows undoes that. Estimates do not depend on the frame.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from .control import rarely, repeat
from .reductions import extremes, total
from .rows import Rows
from .tree import blank, by_precision, pytree, ratio


@pytree
class Frame:
    """The working design is [1, z − origin]·whitening, with `whitening` upper triangular.

    `extent` is each working column's typical size, or 0 while it has been all zeros.
    """

    origin: Array
    whitening: Array
    extent: Array

    @staticmethod
    def none(features: int) -> "Frame":
        side = features + 1
        return Frame(origin=blank(features), whitening=blank(side, side), extent=blank(side))

    @staticmethod
    def plain(features: int) -> "Frame":
        extent = jnp.zeros(features + 1).at[0].set(1)
        return Frame(origin=jnp.zeros(features), whitening=jnp.eye(features + 1), extent=extent)

    @staticmethod
    def of(sample: Rows, features: int, *, intercept: bool = True) -> "Frame":
        """Gram-Schmidt on the sample, whose first row is live."""
        frame = Frame.plain(features)
        if not features:
            return frame
        assert sample.z is not None
        z, live = lax.stop_gradient(sample.z), sample.live[:, None]
        # An origin that is one of the rows leaves a constant column exactly 0.
        origin = z[0] if intercept else frame.origin
        ones = jnp.full((len(z), 1), float(intercept))
        columns = jnp.where(live, jnp.concatenate([ones, z - origin[None]], 1), 0)
        largest = extremes(jnp.abs(columns), live)[1].clip(0)
        unit = ratio(1.0, largest, 1.0)
        noise = unit * (largest + jnp.pad(jnp.abs(origin), (1, 0)))
        noise = noise * by_precision(single=1e-5, double=1e-13)
        columns = columns * unit[None] / jnp.sqrt(jnp.maximum(sample.count, 1).astype(z.dtype))

        def orthogonalise(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            whitening, done = carry
            own = jax.nn.one_hot(j, features + 1, dtype=z.dtype)
            recipe = own - whitening @ (columns[:, j] @ done)
            recipe = recipe - whitening @ ((columns @ recipe) @ done)
            left = columns @ recipe
            length = jnp.sqrt(total(left**2))
            # A column that the others explain stays as it is, for the solver to find.
            new = length > noise[j]
            whitening = whitening.at[:, j].set(jnp.where(new, ratio(recipe, length), own))
            return whitening, done.at[:, j].set(jnp.where(new, ratio(left, length), 0))

        start = (frame.whitening, jnp.zeros_like(columns))
        whitening, _ = repeat(orthogonalise, start, features + 1)
        return replace(frame, origin=origin, whitening=unit[:, None] * whitening)

    def design(self, z: Array | None, rows: int) -> Array:
        if z is None or not self.origin.size:
            return jnp.ones((rows, 1))
        # Built column by column, the layout in which the sums of products are fastest.
        return (self.whitening[1:].T @ (z - self.origin[None]).T + self.whitening[:1].T).T

    def stretched(self, rows: Rows) -> "Frame":
        """With `extent` grown to cover these rows."""
        if not self.origin.size:
            return self

        def grown() -> Array:
            sizes = jnp.abs(self.design(rows.z, len(rows)))
            return jnp.maximum(self.extent, extremes(sizes, rows.live[:, None])[1] / 3)

        return replace(self, extent=rarely(rows.count > 0, grown, self.extent))

    def to_user(self) -> Array:
        """The matrix that takes working coefficients to the intercept and slopes of z."""
        return self.whitening.at[0].add(-self.origin @ self.whitening[1:])

    def change_to(self, other: "Frame") -> Array:
        """R such that the other's design is this one's times R."""
        shifted = other.whitening.at[0].add((self.origin - other.origin) @ other.whitening[1:])
        return jax.scipy.linalg.solve_triangular(self.whitening, shifted)
