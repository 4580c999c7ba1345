"""`Batch`, the container in which users pass rows of data."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from .arguments import whole
from .extra import as_extra
from .numbers import as_floats

FIELDS = ("y", "x", "z", "weight", "offset", "frequency")
_LEAVES = (*FIELDS, "time", "extra")


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Batch:
    """Rows of data, as a pytree with the rows on the first axis.

    Takes JAX and NumPy arrays, lists, and pandas and polars columns and frames, of any
    numeric or boolean type. Rows and columns are matched by position, never by name. An array
    may be held without a copy, so use the batch before you change the array.

    Args:
        y: the response.
        x: the covariate with a smooth effect. An additive spline takes one column for each term.
        z: the covariates with linear effects, as rows × features.
        weight: each row's weight. 0 marks padding, which is neither used nor counted.
        offset: added to θ (to its first component), on the scale of the link.
        frequency: how many identical rows each row stands for. Unlike a weight, it adds to
            the sample size.
        extra: any pytree of arrays with the same rows, such as a dict of flags and instruments.
            An equation of your own reads one row of it as `row.extra`.

    >>> rws.Batch(x=[0.1, 0.2], y=[1, None])
    Batch(y=(2,), x=(2,))
    """

    y: Any
    x: Any
    z: Any
    weight: Any
    offset: Any
    frequency: Any
    extra = None
    time = None
    """Each row's time in half-lives. Only `encode` sets it, for a formula with a half-life."""

    def __init__(
        self,
        *,
        y: Any,
        x: Any = None,
        z: Any = None,
        weight: Any = None,
        offset: Any = None,
        frequency: Any = None,
        extra: Any = None,
    ) -> None:
        if y is None:
            raise TypeError("y is None. Every batch needs a response.")
        fields = vars(self)
        for name, values in zip(FIELDS, (y, x, z, weight, offset, frequency), strict=True):
            fields[name] = None if values is None else as_floats(name, values)
        if extra is not None and jax.tree.leaves(extra := as_extra(extra)):
            fields["extra"] = extra
        for name, array in arrays_of(self):
            if array.shape[:1] != self.y.shape[:1] and self.y.ndim:
                raise ValueError(
                    f"{name} has shape {array.shape} but y has shape {self.y.shape}. "
                    "Give each the same number of rows, on the first axis."
                )

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        fields = self.y, self.x, self.z, self.weight, self.offset, self.frequency
        return (*fields, self.time, self.extra), None

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _LEAVES], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> Self:
        batch = object.__new__(cls)
        vars(batch).update(zip(_LEAVES, children, strict=True))
        if batch.time is None:
            del vars(batch)["time"]
        if batch.extra is None:
            del vars(batch)["extra"]
        return batch

    def __repr__(self) -> str:
        shapes = (f"{name}={np.shape(values)}" for name, values in arrays_of(self))
        return f"Batch({', '.join(shapes)})"


def unchecked(fields: dict[str, Any]) -> Batch:
    """Makes a `Batch` from a dict of arrays, without converting or checking them."""
    return Batch.tree_unflatten(None, map(fields.get, _LEAVES))


def given(batch: Batch) -> dict[str, Any]:
    """Returns the fields of `batch` that are not None, by name."""
    return {name: values for name, values in vars(batch).items() if values is not None}


def arrays_of(batch: Batch) -> Iterable[tuple[str, Any]]:
    """Returns the name and the values of each array of a batch, with those of its extra."""
    fields = given(batch)
    if (extra := fields.pop("extra", None)) is not None:
        each = jax.tree.leaves_with_path(extra)
        fields |= {f"extra{jax.tree_util.keystr(path)}": values for path, values in each}
    return fields.items()


def batches(
    *,
    y: Any,
    x: Any = None,
    z: Any = None,
    weight: Any = None,
    offset: Any = None,
    frequency: Any = None,
    extra: Any = None,
    size: int,
) -> Batch:
    """Cuts rows into batches of `size`, stacked on a leading axis for `replay` and `trace`.

    The last batch is padded with rows of weight 0. Works under jit and vmap.

    >>> rws.batches(y=np.arange(10), size=4)
    Batch(y=(3, 4), weight=(3, 4))
    """
    size = whole("size", size, 1)
    fields = given(
        Batch(y=y, x=x, z=z, weight=weight, offset=offset, frequency=frequency, extra=extra)
    )
    if fields["y"].ndim == 0:
        raise ValueError("y is one number. Give an array with rows on the first axis.")
    rows = len(fields["y"])
    spare = -rows % size
    if spare:
        fields.setdefault("weight", np.ones(rows, fields["y"].dtype))

    def cut(values: Any) -> Any:
        if spare:
            pad = np.pad if isinstance(values, np.ndarray) else jnp.pad
            values = pad(values, [(0, spare)] + [(0, 0)] * (values.ndim - 1))
        return values.reshape((rows + spare) // size, size, *values.shape[1:])

    return jax.tree.map(cut, unchecked(fields))


def check_batch(name: str, batch: Any, axes: int) -> None:
    """Raises unless `batch` is a `Batch` whose fields agree on their first `axes` dimensions.

    `axes` is 1 for a single batch and 2 for a stack of batches.
    """
    if not isinstance(batch, Batch):
        maker = "Batch(x=x, y=y)" if axes == 1 else "batches(x=x, y=y, size=...), or see stream"
        raise TypeError(f"{name} must be a Batch; got {type(batch).__name__}. Use rwsjax.{maker}.")
    lead = batch.y.shape[:axes]
    for field, values in arrays_of(batch):
        if len(lead) < axes or values.shape[:axes] != lead:
            wanted = (
                "rows, so one row is [value]" if axes == 1 else "batches × rows; use rwsjax.batches"
            )
            raise ValueError(
                f"{name}.{field} has shape {values.shape}, but must start with {wanted}."
            )
