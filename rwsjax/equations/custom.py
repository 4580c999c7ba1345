"""Equations made from a user's score function or loss function."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from ..backend.arrays import xp
from ..backend.control import map_at_once
from ..backend.floats import ratio, real
from ..backend.trees import pytree, static
from ..rows.arguments import whole
from ..rows.batch import Batch
from ..rows.numbers import as_floats
from ..rows.rows import Rows
from .base import Equation, row_terms, scores_and_slopes

RowFunction = Callable[[Array, Batch], Any]

_MAX_SIZE = 2**14
"""The largest `size` accepted. No state has room for nearly this many components, so the limit only
makes an absurd size fail at once."""


@pytree
class FromScore(Equation):
    """The equation U = fn(θ, row). `first` is the user's starting θ, if one was given."""

    fn: RowFunction = static()
    first: Array | None

    name = "from_score"
    minimises = False
    custom = erratic = True

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return self._call(theta, row, self.dimension)

    def arguments(self) -> dict[str, Any]:
        return {"fn": self.fn, "size": self.dimension, "start": self.first}

    def _call(self, theta: Array, row: Batch, wanted: int) -> Array:
        """Calls `fn` on one row, and checks that it returns `wanted` numbers."""
        try:
            value = xp.asarray(self.fn(theta, row))
        except (TypeError, IndexError, AttributeError) as error:
            error.add_note(
                f"fn was given theta of shape {theta.shape} (set size= for a vector) and one row, "
                f"{row!r}. A field that the batch lacks, or that the model does not read, is None."
            )
            raise
        if value.size != wanted:
            raise ValueError(
                f"fn returned shape {value.shape} for one row, but {self.name} with "
                f"size={self.dimension} needs {wanted} number(s). Check size, and sum a loss."
            )
        return value.astype(theta.dtype).reshape(() if wanted == 1 else wanted)

    def _starting_guesses(self, *levels: Any) -> Array:
        """Returns candidates for the starting θ, along the first axis: the user's own if there is
        one, and otherwise vectors filled with 0, 1 and each of `levels`."""
        if self.first is not None:
            return self.first[None]
        fills = xp.stack(xp.broadcast_arrays(*(xp.asarray(v, real()) for v in (0, 1, *levels))))
        return xp.repeat(fills[..., None], self.dimension, -1)

    def allows(self, row: Batch) -> Array:
        """Tells whether each row's U is finite for at least one of the starting guesses."""

        def is_finite(theta: Array) -> Array:
            return xp.isfinite(scores_and_slopes(self, theta, row, 1.0)[0]).all(1)

        level = row.y.reshape(len(row.y), -1).mean(1)
        return map_at_once(is_finite, self._starting_guesses(0.5, level)).any(0)

    def start(self, rows: Rows) -> Array:
        """Returns the guess whose total score is smallest relative to its noise: the one that
        minimises (ΣwU)²/Σ(wU)², summed over the components."""
        level = rows.average(rows.y.reshape(len(rows), -1).mean(1))
        guesses = self._starting_guesses(0.5, level, xp.log(xp.where(level > 0, level, 1)))

        def distance(theta: Array) -> Array:
            score = row_terms(self, theta, rows, 1.0)[0] * rows.weight[:, None]
            return ratio(score.sum(0) ** 2, (score**2).sum(0), len(rows) * (level != theta)).sum()

        distances = map_at_once(distance, xp.stop_gradient(guesses))
        return guesses[xp.argmin(xp.where(xp.isnan(distances), xp.inf, distances))]


@pytree
class FromLoss(FromScore):
    """The equation U = −∂fn/∂θ, where fn(θ, row) is a loss."""

    name = "from_loss"
    minimises = True

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return -jax.grad(self._call)(theta, row, 1)


def _build(kind: type[FromScore], fn: RowFunction, size: int, start: Any) -> Equation:
    """Checks the arguments of `from_score` or `from_loss`, and makes the equation."""
    if not callable(fn):
        raise TypeError(f"fn must be a function of (theta, row); got {type(fn).__name__}.")
    size = whole("size", size, 1, _MAX_SIZE)
    if start is not None:
        start = as_floats("start", start)
        if start.shape not in ((), (size,)):
            raise ValueError(f"start has shape {start.shape}; give one number, or size={size}.")
        start = xp.broadcast_to(start.copy(), size).astype(real())
    return kind(fn=fn, dimension=size, first=start)


def from_score(fn: RowFunction, *, size: int = 1, start: Any = None) -> Equation:
    """Returns the equation E fn(θ, row) = 0.

    Args:
        fn: returns U, with the shape of θ: a scalar if `size` is 1, else a vector. `row` is
            a `Batch` of one row. The library applies the weight and the offset.
        size: the length of θ.
        start: where Newton begins. By default, the best of a few guesses from y.

    >>> geometric = rws.equations.from_score(lambda theta, row: xp.log(row.y) - theta)
    >>> state = rws.update(rws.parametric(geometric), rws.Batch(y=[1, 10, 100]))
    >>> print(f"{np.exp(rws.coefficients(state).value[0]):.3f}")
    10.000
    """
    return _build(FromScore, fn, size, start)


def from_loss(fn: RowFunction, *, size: int = 1, start: Any = None) -> Equation:
    """Returns the equation whose root minimises E fn(θ, row). `fn` must have two derivatives almost
    everywhere.

    The arguments are those of `from_score`, but `fn` returns one number.

    >>> import optax
    >>> rws.equations.from_loss(lambda theta, row: optax.losses.log_cosh(theta, row.y))
    from_loss()
    """
    return _build(FromLoss, fn, size, start)
