"""The renewable sums and their algebra.

Past rows are a linearisation about a centre c: ΣU(θ) ≈ score − information·(θ − c), with
meat = ΣUUᵀ beside it for the sandwich. Any sum may have leading axes, for grid points or
cells. docs/file-format.md defines each by name.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .linalg import apply, dot
from .reductions import totals
from .rows import Rows
from .tree import blank, pytree, ratio, real

Sums = dict[str, Array]

QUADRATIC = frozenset(
    {"meat", "linear_meat", "cross", "square", "weight_squared", "rows_squared", "products"}
)
"""The sums in which a row's weight enters twice."""


@pytree
class Ledger:
    """Running sums. In float32 each keeps its rounding error (Kahan), so none stalls."""

    sums: Sums
    rounding: Sums

    @staticmethod
    def of(sums: Sums) -> "Ledger":
        single = real() == np.float32
        return Ledger(sums=sums, rounding={k: blank(*v.shape) for k, v in sums.items() if single})

    def __getitem__(self, name: str) -> Array:
        return self.sums[name]

    def add(self, more: Sums) -> "Ledger":
        sums, rounding = dict(self.sums), dict(self.rounding)
        for name, amount in more.items():
            if rounding:
                amount = amount + rounding[name]
            sums[name] = self[name] + amount
            if rounding:
                rounding[name] = amount - (sums[name] - self[name])
        return Ledger(sums=sums, rounding=rounding)

    def __add__(self, other: "Ledger") -> "Ledger":
        return self.add(other.sums)

    def times(self, factors: Sums) -> "Ledger":
        """With the sums named multiplied, each by its own factor."""
        sums, rounding = (
            {k: v * factors[k] if k in factors else v for k, v in d.items()}
            for d in (self.sums, self.rounding)
        )
        return Ledger(sums=sums, rounding=rounding)

    def scale(self, factor: Array) -> "Ledger":
        return Ledger(sums=scale(self.sums, factor), rounding=scale(self.rounding, factor))

    def cleared(self, name: str) -> "Ledger":
        sums, rounding = (
            {k: jnp.zeros_like(v) if k == name else v for k, v in d.items()}
            for d in (self.sums, self.rounding)
        )
        return Ledger(sums=sums, rounding=rounding)

    def move(self, step: Array, *, linear: bool = False) -> "Ledger":
        return self.add(shift(self.sums, step, linear=linear))


def scale(sums: Sums, factor: Array) -> Sums:
    return {k: v * (factor**2 if k in QUADRATIC else factor) for k, v in sums.items()}


def add(sums: Sums, more: Sums) -> Sums:
    return sums | {name: sums[name] + amount for name, amount in more.items()}


def shift(sums: Sums, step: Array, *, linear: bool = False) -> Sums:
    """What the sums gain when their centre moves by `step`."""
    pull = apply(sums["information"], step)
    gain = {"score": -pull}
    if linear and "misfit" in sums:
        gain["misfit"] = dot(step, pull - 2 * sums["score"])[..., None]
    if "cross" in sums:
        gain["cross"] = -step[..., 0] * sums["square"]
        gain["meat"] = (-step[..., 0] * (2 * sums["cross"] + gain["cross"]))[..., None, None]
    return gain


def move(sums: Sums, step: Array, *, linear: bool = False) -> Sums:
    return add(sums, shift(sums, step, linear=linear))


def rebase(sums: Sums, change: Array) -> Sums:
    """The sums of the design X·change, from those of X."""
    both = {k: change.T @ sums[k] @ change for k in ("information", "meat")}
    return sums | both | {"score": sums["score"] @ change}


@pytree
class Size:
    """How much data a state stands for, after forgetting."""

    ledger: Ledger
    expected: Array
    """How many rows a rewound state is to see again; else 0."""

    @staticmethod
    def none() -> "Size":
        ledger = Ledger.of({k: blank() for k in ("rows", "rows_squared", "weight")})
        return Size(ledger=ledger, expected=blank())

    def add(self, rows: Rows) -> "Size":
        count = squared = weight = rows.count.astype(rows.share.dtype)
        if not rows.plain:
            count, squared, weight = totals(rows.share, rows.share**2, rows.weight)
        ledger = self.ledger.add({"rows": count, "rows_squared": squared, "weight": weight})
        return Size(ledger=ledger, expected=self.expected)

    def join(self, other: "Size") -> "Size":
        expected = jnp.maximum(self.expected, other.expected)
        return Size(ledger=self.ledger + other.ledger, expected=expected)

    @property
    def weight(self) -> Array:
        return self.ledger["weight"]

    @property
    def final(self) -> Array:
        """The effective rows, or as many as a rewound state will have."""
        return jnp.maximum(self.effective, self.expected)

    @property
    def rows(self) -> Any:
        return self.ledger["rows"]

    @property
    def fade(self) -> Array:
        """The factor by which forgetting scales a model-based variance."""
        return ratio(self.ledger["rows_squared"], self.rows, 1.0)

    @property
    def effective(self) -> Array:
        """Kish's effective number of rows; with no forgetting, their count."""
        return self.rows / self.fade

    @property
    def mean_weight(self) -> Array:
        return ratio(self.ledger["weight"], self.rows, 1.0)
