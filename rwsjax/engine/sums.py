"""Sums over rows, and their algebra.

Past rows are a linearisation about a centre c: ΣU(θ) ≈ score − information·(θ − c), with
meat = ΣUUᵀ beside it for the sandwich. Any sum may have leading axes, for grid points or cells.
docs/file-format.md defines each.
"""

import dataclasses
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, Generic, Self, TypeVar

import jax
import numpy as np
from jax import Array

from ..backend.arrays import is_on_host, xp
from ..backend.floats import blank, blank_like, ratio, real
from ..backend.linalg import apply, in_basis
from ..backend.packing import Packed, pack
from ..backend.reductions import dot, stack_few, totals
from ..backend.trees import pytree, replace, static, widen
from ..rows.rows import Rows

S = TypeVar("S", bound="Sums")


def summed(*, power: int = 1, local: bool = False) -> Any:
    """Declares a field of `Sums`.

    Args:
        power: how many times a row's weight enters it.
        local: it holds only near the centre, and goes stale when the centre moves far.
    """
    return dataclasses.field(default=None, metadata={"power": power, "local": local})


@cache
def _fields_of(kind: Any) -> dict[str, Mapping[str, Any]]:
    return {f.name: f.metadata for f in dataclasses.fields(kind) if "power" in f.metadata}


def _fields(sums: Any) -> dict[str, Mapping[str, Any]]:
    return _fields_of(sums.__class__)


@pytree
class Sums:
    """ΣwU, ΣwJ and Σw²UUᵀ at the centre, and whatever a subclass adds.

    A field is None where a layout has no such sum or, in an increment, where it gains nothing.
    """

    score: Array = summed()
    information: Array = summed(local=True)
    meat: Array = summed(power=2, local=True)

    def only(self, **fields: Any) -> Self:
        """Returns an increment to these sums that has only the given fields."""
        nothing: dict[str, Any] = dict.fromkeys(_fields(self))
        return replace(self, **nothing | fields)

    def blank(self) -> Self:
        """Returns sums of no rows, with the same fields."""
        given = ((name, getattr(self, name)) for name in _fields(self))
        return replace(self, **{name: blank(*a.shape) for name, a in given if a is not None})

    def combine(self, other: Self, operation: Callable[[Array, Array], Array]) -> Self:
        """Applies the operation to the fields that both have, and leaves the rest as they are."""
        ours, theirs, combined = vars(self), vars(other), {}
        for name in _fields(self):
            if (b := theirs[name]) is not None and (a := ours[name]) is not None:
                assert a.shape == b.shape, f"The two {name} have different shapes."
                combined[name] = operation(a, b)
        return replace(self, **combined)

    def __add__(self, other: Self) -> Self:
        return self.combine(other, xp.add)

    def overwrite(self, other: Self) -> Self:
        """Returns these sums with the other's value in each field that both have."""
        return self.combine(other, lambda _, value: value)

    def fixed_part(self) -> Self:
        """Returns only the sums that do not depend on the centre, such as Σw. The other fields are
        None. A refit leaves these as they are."""
        return self.only()

    def scale(self, factor: Array) -> Self:
        """Returns the sums with every row's weight multiplied by the factor."""
        return self._multiply(factor, "power")

    def shrink(self, factor: Array) -> Self:
        """Returns the sums with those that hold only near the centre, such as the information and
        the meat, multiplied by the factor."""
        return self._multiply(factor, "local")

    def _multiply(self, factor: Array, exponent: str) -> Self:
        own = ((k, getattr(self, k), int(kind[exponent])) for k, kind in _fields(self).items())
        return replace(
            self, **{k: v * widen(factor**p, v.ndim) for k, v, p in own if p and v is not None}
        )

    def shift(self, step: Array) -> Self:
        """Returns what the sums gain when their centre moves by `step`."""
        return self.only(score=-apply(self.information, step))

    def move(self, step: Array) -> Self:
        """Returns the sums about the centre plus `step`."""
        return self + self.shift(step)

    def rebase(self, change: Array) -> Self:
        """Returns the sums of the design X·change, from those of X."""
        information, meat = (in_basis(m, change) for m in (self.information, self.meat))
        return replace(self, score=self.score @ change, information=information, meat=meat)


@pytree
class RegressionSums(Sums):
    """The sums of rows whose θ is a design matrix X times coefficients."""

    least_squares: bool = static(default=False)
    """U is y − θ, so that `residual_squares` moves exactly with the centre."""
    pending_score: Array = summed()
    """The score of the rows that have come since the last refit."""
    residual_squares: Array = summed(local=True)
    """ΣwU², for each component of θ."""
    curvature: Array = summed(local=True)
    """ΣwJ, for each component of θ."""
    log_residuals: Array = summed()
    """Σw·log|y − θ|, for an equation with a scale."""
    log_residual_weight: Array = summed()
    """The Σw that goes with it."""
    loss: Array = summed()
    """A family's Σw·loss."""
    baselines: Array = summed()
    """The loss at θ = 0, and the saturated log-likelihood. If θ has a nuisance, each is followed
    by its first two derivatives in that."""
    totals: Array = summed()
    """See `family.WEIGHT`."""
    presence: Array = summed()
    """ΣwX with every number taken as 1: how much data each level and each B-spline has."""
    fading: Array = summed(power=2)
    """The same with each row times its share once more. Over `presence`, it is a column's own
    `SampleSize.fade`."""
    tilt: Array = summed()
    """What `regression/laplace.py` has added to the score."""
    moved_squares: Array = summed()
    """For least squares, how much moves of the centre have changed ΣwU²."""
    group_score: Array = summed()
    """The score of each group of clusters."""
    group_information: Array = summed(local=True)

    def fixed_part(self) -> Self:
        moves = self.baselines is not None and self.baselines.shape[1] > 1
        baselines = None if moves else self.baselines
        fixed = {name: getattr(self, name) for name in ("totals", "presence", "fading", "tilt")}
        return self.only(baselines=baselines, **fixed)

    def shift(self, step: Array) -> Self:
        """Returns what the sums gain when their centre moves by `step`, to first order in the
        scores and to second order in the losses."""
        gain = super().shift(step)
        quadratic = -dot(step, gain.score + 2 * self.score)
        if self.least_squares:
            gain = replace(gain, residual_squares=quadratic[..., None])
        if self.group_score is not None:
            gain = replace(gain, group_score=-self.group_information @ step)
        if self.loss is not None:
            gain = replace(gain, loss=quadratic)
        if self.baselines is None or self.baselines.shape[1] == 1:
            return gain
        move, (_, slope, bend) = step[len(self.curvature) - 1], self.baselines.T
        moved = stack_few([move * (slope + move * bend / 2), move * bend, 0 * bend], 1)
        return replace(gain, baselines=moved)

    def rebase(self, change: Array) -> Self:
        sums = super().rebase(change)
        if self.tilt is not None:
            sums = replace(sums, tilt=self.tilt @ change)
        if self.group_score is None:
            return sums
        information = in_basis(self.group_information, change)
        return replace(sums, group_score=self.group_score @ change, group_information=information)


@pytree
class Running(Generic[S]):
    """Sums that rows are added to. In float32 each keeps its rounding error (Kahan's method), so
    that a large sum does not stall."""

    packed: Packed[S]
    rounding: Packed[S] | None

    @staticmethod
    def of(sums: S) -> "Running[S]":
        packed = pack(sums)
        return Running(packed=packed, rounding=blank_like(packed) if real() == np.float32 else None)

    @property
    def total(self) -> S:
        return self.packed.unpack()

    def add(self, more: S) -> Self:
        """Returns these sums plus `more`, whose fields that are None count as 0."""
        if is_on_host():
            return replace(self, packed=pack(self.total + more))
        return self.add_packed(pack(blank_like(self.packed).unpack().overwrite(more)))

    def add_packed(self, more: Packed[S]) -> Self:
        """Returns these sums plus others that are packed in the same form."""
        if self.rounding is None:
            return replace(self, packed=jax.tree.map(xp.add, self.packed, more))
        more = jax.tree.map(xp.add, more, self.rounding)
        total = jax.tree.map(xp.add, self.packed, more)
        lost = jax.tree.map(lambda a, new, old: a - (new - old), more, total, self.packed)
        return replace(self, packed=total, rounding=lost)

    def map(self, linear: Callable[[S], S]) -> Self:
        """Applies a linear map to the sums, and to their rounding errors."""
        rounding = self.rounding and pack(linear(self.rounding.unpack()))
        return replace(self, packed=pack(linear(self.total)), rounding=rounding)


@pytree
class RowSums(Sums):
    """Σf, Σf² and Σw, where f is the share of each row that forgetting has left."""

    rows: Array = summed()
    rows_squared: Array = summed(power=2)
    weight: Array = summed()


@pytree
class SampleSize:
    """How much data a state stands for, after forgetting."""

    running: Running[RowSums]
    expected: Array
    """The number of rows that a rewound state is to see again, and else 0."""

    @staticmethod
    def none() -> "SampleSize":
        sums = RowSums(rows=blank(), rows_squared=blank(), weight=blank())
        return SampleSize(running=Running.of(sums), expected=blank())

    def add(self, rows: Rows) -> Self:
        """Returns the size with these rows counted too."""
        count = squared = weight = rows.count.astype(rows.share.dtype)
        if not rows.plain:
            each = rows.share if rows.frequency is None else rows.share * rows.frequency
            count, squared, weight = totals(each, each * rows.share, rows.weight)
        more = RowSums(rows=count, rows_squared=squared, weight=weight)
        return replace(self, running=self.running.add(more))

    def join(self, other: Self) -> Self:
        """Returns the size of the rows of both."""
        expected = xp.maximum(self.expected, other.expected)
        return replace(self, running=self.running.add(other.running.total), expected=expected)

    def scale(self, factor: Array) -> Self:
        return replace(self, running=self.running.map(lambda sums: sums.scale(factor)))

    @property
    def rows(self) -> Array:
        return self.running.total.rows

    @property
    def weight(self) -> Array:
        return self.running.total.weight

    @property
    def mean_weight(self) -> Array:
        return ratio(self.weight, self.rows, 1.0)

    @property
    def fade(self) -> Array:
        """Σf²/Σf: the factor by which forgetting scales a model-based variance."""
        return ratio(self.running.total.rows_squared, self.rows, 1.0)

    @property
    def effective(self) -> Array:
        """Kish's effective number of rows, (Σf)²/Σf². With no forgetting, it is their count."""
        return self.rows / self.fade

    @property
    def final(self) -> Array:
        """The effective rows, or the number that a rewound state will have in the end."""
        return xp.maximum(self.effective, self.expected)
