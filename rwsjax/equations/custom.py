"""Equations made from a user's score function or loss function."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ..backend.arrays import xp
from ..backend.control import map_at_once
from ..backend.floats import ratio, real
from ..backend.trees import is_traced, pytree, static
from ..rows.arguments import whole
from ..rows.batch import Batch, unchecked
from ..rows.extra import Form, as_extra, as_matrix
from ..rows.numbers import as_floats
from ..rows.rows import Rows
from .base import Equation, row_terms, scores_and_slopes

RowFunction = Callable[..., Any]

_MAX_SIZE = 2**14
"""The largest `size` accepted. No state has room for nearly this many components, so the limit only
makes an absurd size fail at once."""


class _Latest:
    """The form of the last `extra` that an equation was given, which `merge` has no batch to tell
    it. It is no part of the equation's identity."""

    form: Form | None = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Latest)

    def __hash__(self) -> int:
        return 0


@pytree
class FromScore(Equation):
    """The equation U = fn(θ, row). `first` is the user's starting θ, if one was given."""

    fn: RowFunction = static()
    first: Array | None
    args: Any = None
    tree: Form | None = static(default=None)
    """The structure of θ, if it is not a plain number or vector."""
    latest: _Latest = static()

    name = "from_score"
    minimises = False
    custom = erratic = True

    def score(self, theta: Array, row: Batch, width: Array) -> Array:
        return self._call(theta, row, self.dimension)

    def arguments(self) -> dict[str, Any]:
        start = self.tree.unflatten(self.first) if self.tree else self.first
        given = {"fn": self.fn, "size": self.dimension, "start": start}
        return given if self.args is None else given | {"args": self.args}

    @property
    def constant_names(self) -> list[str] | None:
        return self.tree and self.tree.names  # type: ignore[return-value]

    @property
    def component_names(self) -> list[str]:
        return self.constant_names or super().component_names

    def _call(self, theta: Array, row: Batch, wanted: int) -> Array:
        """Calls `fn` on one row, and checks that it returns `wanted` numbers."""
        if self.form:
            row = unchecked(vars(row) | {"extra": self.form.unflatten(row.extra)})
        given = self.tree.unflatten(theta.ravel()) if self.tree else theta
        try:
            value = self.fn(given, row, *[self.args] * (self.args is not None))
        except (TypeError, IndexError, AttributeError) as error:
            error.add_note(
                f"fn was given theta of shape {theta.shape} (set size= for a vector) and one row, "
                f"{row!r}. A field that the batch lacks, or that the model does not read, is None."
            )
            raise
        if self.tree and not self.minimises:
            if jax.tree.structure(value) != self.tree.structure:
                raise ValueError(
                    f"fn must return U with the structure of start, {self.tree.structure}."
                )
            value = as_matrix(jax.tree.map(xp.asarray, value), 0)
        if (value := xp.asarray(value)).size != wanted:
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


def _build(kind: type[FromScore], fn: RowFunction, size: int, start: Any, args: Any) -> Equation:
    """Checks the arguments of `from_score` or `from_loss`, and makes the equation."""
    if not callable(fn):
        raise TypeError(f"fn must be a function of (theta, row); got {type(fn).__name__}.")
    size = whole("size", size, 1, _MAX_SIZE)
    args, tree = jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.array(leaf), args), None
    if isinstance(start, dict) or hasattr(start, "_fields"):
        start = jax.tree.map(lambda leaf: as_floats("start", leaf), as_extra(start))
        tree = Form.of(start, 0)
        if size not in (1, tree.width) or not tree.width:
            raise ValueError(f"start has {tree.width} numbers, and size={size}. Leave size out.")
        size, start = tree.width, as_matrix(start, 0)
    if start is not None:
        start = as_floats("start", start)
        if start.shape not in ((), (size,)):
            raise ValueError(f"start has shape {start.shape}; give one number, or size={size}.")
        start = xp.broadcast_to(start.copy(), size).astype(real())
    return kind(fn=fn, dimension=size, first=start, args=args, tree=tree, latest=_Latest())


def from_score(fn: RowFunction, *, size: int = 1, start: Any = None, args: Any = None) -> Equation:
    """Returns the equation E fn(θ, row) = 0.

    Args:
        fn: returns U, with the shape of θ: a scalar if `size` is 1, else a vector. `row` is
            a `Batch` of one row. The library applies the weight and the offset.
        size: the length of θ.
        start: where Newton begins. By default, the best of a few guesses from y. If it is a dict
            of arrays, θ and U have that structure, and the coefficients are labelled by its keys.
        args: a pytree of arrays, for the call fn(θ, row, args). They are leaves of the state, so
            `grad` and `vmap` reach them.

    >>> geometric = rws.equations.from_score(lambda theta, row: xp.log(row.y) - theta)
    >>> state = rws.update(rws.parametric(geometric), rws.Batch(y=[1, 10, 100]))
    >>> print(f"{np.exp(rws.coefficients(state).value[0]):.3f}")
    10.000
    """
    return _build(FromScore, fn, size, start, args)


def from_loss(fn: RowFunction, *, size: int = 1, start: Any = None, args: Any = None) -> Equation:
    """Returns the equation whose root minimises E fn(θ, row). `fn` must have two derivatives almost
    everywhere.

    The arguments are those of `from_score`, but `fn` returns one number.

    >>> import optax
    >>> rws.equations.from_loss(lambda theta, row: optax.losses.log_cosh(theta, row.y))
    from_loss()
    """
    return _build(FromLoss, fn, size, start, args)
