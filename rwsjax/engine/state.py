"""The state: a model, and what it has learned."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array

from ..backend.arrays import is_on_host, xp
from ..backend.floats import blank, blank_like, real
from ..backend.packing import Loose, Packed, pack
from ..backend.trees import is_traced, pytree, replace, static
from ..rows.batch import Batch
from ..rows.extra import LEAST_SIGNATURE
from ..rows.tables import Shapes
from . import counts
from .importance import Importance
from .layout import Layout, Statistics
from .pool import FREE_FORM_COLUMNS, table_shapes
from .remainder import mark_unsampled
from .sample import KEPT_ROWS, Sample
from .sums import SampleSize

P = ParamSpec("P")
T = TypeVar("T")

_LIMITS = {
    "features": 1_000,
    "knots": 1_000,
    "cells": 65_536,
    "points": 4_001,
    "warmup": 10**6,
    "keep": 10**6,
}
_MAX_BYTES = 2**30

CONSTRUCTORS: dict[str, Callable[..., "Model"]] = {}
"""The function that makes each kind of model, by the name that files give it."""


@pytree
class Model:
    """A layout, with what the host needs to know of the call that made it."""

    layout: Layout
    settings: tuple[tuple[str, Any], ...] = static()
    """The constructor's keyword arguments. `bandwidth` and `penalty` are leaves of the layout."""

    @property
    def encoder(self) -> Any:
        """What turns frames into batches, which only a formula has."""
        return None

    @staticmethod
    def of(layout: Layout, **settings: Any) -> "Model":
        """Makes a model from a layout and the constructor's arguments, apart from `warmup` and
        `keep`."""
        settings |= {"warmup": layout.warmup, "keep": layout.keep}
        return Model(layout=layout, settings=tuple(settings.items()))

    def arguments(self) -> dict[str, Any]:
        """Returns the keyword arguments with which the constructor makes this model."""
        given, leaves = dict(self.settings), self.layout.leaf_arguments()
        return {name: leaves.get(name, value) for name, value in given.items()}

    @property
    def columns(self) -> Any:
        """The `Columns` of a `Basis`."""
        return self.layout.columns  # type: ignore[attr-defined]

    def open(self, fit: Any) -> tuple["Model", Packed["Fit"]]:
        """Returns the two parts of a state, in the form in which the verbs work on them."""
        if fit.floats.dtype != real():
            raise ValueError(
                f"state is {fit.floats.dtype} but JAX is set to {real()}. Set jax_enable_x64 once, "
                "at start-up, before any state is made or loaded."
            )
        return self, fit

    def close(self, fit: Packed["Fit"]) -> "State":
        """Returns the state that has this fit. It undoes `open`."""
        return State(self, fit)

    def restore(self, fit: "Fit", precision: Any) -> "Fit":
        """Returns a fit whose numbers have been held in this precision, ready to go on."""
        return fit

    def check_batch(self, batch: Batch, axes: int = 1) -> None:
        """Refuses a batch, with this many leading axes, that was encoded for another model."""

    def focus_on(self, term: int | None) -> Any:
        """Returns the layout's name for the term of this number. See `Query.term`."""
        return term

    def labels(self, names: list[str] | None = None) -> list[str]:
        """Returns a name for each coefficient, given one for each feature."""
        return self.layout.labels(names or [f"z{j}" for j in range(self.layout.features)])


@pytree
class Fit:
    """The part of a state that rows change."""

    stats: Statistics
    size: SampleSize
    unchecked: Array
    """The number of rows since the last refit."""
    sample: Sample | None
    importance: Importance | None
    counts: Array
    warming: Array
    """Whether there were fewer than `warmup` rows at the last refit, so that the next starts from
    scratch."""
    strays: Array
    """While `warming`, how many rows the last refit left out. The next may take them back."""
    failed: Array
    """Whether the last refit stopped short of the root."""

    @staticmethod
    def none(layout: Layout) -> "Fit":
        """Returns the fit of no rows, whose large arrays take no memory."""
        columns = 1 + layout.features + (0 if layout.x_shape is None else math.prod(layout.x_shape))
        capacity = max(layout.keep, layout.warmup)
        sample = Sample.none(
            capacity, (FREE_FORM_COLUMNS if layout.free_form else columns) + layout.extra_room
        )
        return Fit(
            stats=layout.empty(),
            size=SampleSize.none(),
            unchecked=blank(),
            sample=sample if capacity else None,
            importance=Importance.none(layout) if layout.keep else None,
            counts=blank(2, len(counts.NAMES), dtype=np.int32),
            warming=np.ones((), bool),  # type: ignore[arg-type]
            strays=blank(dtype=np.int32),
            failed=blank(dtype=bool),
        )

    @property
    def complete(self) -> Array:
        """Whether every row that the sums hold is among the kept rows."""
        return self.warming if self.sample is None else self.sample.complete

    def is_rewound(self, ignoring: Any = 0) -> Array:
        """Tells whether a rewound state still waits for rows, if its last `ignoring` are not
        counted."""
        expected = self.size.expected
        return (expected > 0) & (counts.as_float(self.counts, "rows") - ignoring < expected)

    def release(self) -> "Fit":
        """Returns the fit, marked as no longer rewound if all its rows have come again."""
        expected = xp.where(self.is_rewound(), self.size.expected, 0)
        return replace(self, size=replace(self.size, expected=expected))

    def has_other_rows(self, layout: Layout, signature: Any) -> Any:
        """Tells whether the kept rows are not those of this signature, so that the two cannot share
        the table. That can happen only with an equation of the user's."""
        if self.sample is None or not layout.equation.custom or layout.name == "formula":
            return False
        own = self.sample.signature
        matters = layout.free_form | (xp.maximum(own, signature) >= LEAST_SIGNATURE)
        return (self.sample.filled > 0) & (own != signature) & matters

    def without_rows(self) -> "Fit":
        """Returns the same sums with no kept rows. Rows that come later are kept as usual."""
        if self.sample is None:
            return self
        return replace(
            self,
            stats=self.stats if self.importance is None else mark_unsampled(self.stats),
            sample=blank_like(self.sample),
            importance=blank_like(self.importance),
            warming=blank(dtype=bool),
        )


def kept_shapes(layout: Layout) -> Shapes:
    """Returns the fields of the kept rows' table, for a layout that is not free-form or whose
    equation has a form."""
    shapes: Any = (), layout.x_shape, (layout.features,) if layout.features else None
    form = layout.equation.form
    y, x, z = (form and form.others) or shapes
    return table_shapes(y, x, z, form and (form.width,))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class State:
    """An immutable pytree of fixed size. Read it with the verbs: its fields are private."""

    _model: Model
    _fit: Packed[Fit]

    @staticmethod
    def _after(model: Model, queue: Any) -> "State":
        """Returns the state after a `Queue` of batches, which go in when its fit is first read."""
        state = object.__new__(State)
        vars(state).update(_model=model, _queue=queue)
        return state

    def __getattr__(self, name: str) -> Any:
        own = vars(self)
        if name == "_fit" and (queue := own.get("_queue")):
            own.setdefault(name, queue.result())
            own.pop("_queue", None)
        return object.__getattribute__(self, name)

    def __reduce__(self) -> Any:
        return State, (self._model, self._fit)

    @property
    def _stack_shape(self) -> tuple[int, ...]:
        """The leading axes of a stack of states, such as `vmap` makes."""
        fit: Any = self._fit
        return fit.tree.counts.shape[:-2] if isinstance(fit, Loose) else fit.floats.shape[:-1]

    def __repr__(self) -> str:
        layout, encoder = self._model.layout, self._model.encoder
        title = f"{layout.name}({f'{encoder.text!r}, ' if encoder else ''}{layout.equation!r})"
        leaves = jax.tree.leaves(self._fit)
        concrete = all(isinstance(a, jax.Array | np.ndarray | np.generic) for a in leaves)
        concrete = concrete and any(a.ndim for a in leaves)
        if not leaves or not concrete or is_traced(leaves):
            return f"<rwsjax.State {title}>"
        if any(isinstance(leaf, jax.Array) and leaf.is_deleted() for leaf in leaves):
            return f"<rwsjax.State {layout.name}, donated>"
        if stack := self._stack_shape:
            return f"<rwsjax.State {title}, a stack of shape {stack}>"
        found = counts.by_name(self._fit.unpack().counts).items()
        shown = (f"{n:,} {name}" for name, n in found if n or name == "rows")
        return f"<rwsjax.State {title}: {', '.join(shown)}>"


def to_device(fit: Fit) -> Packed[Fit]:
    """Packs a fit of NumPy arrays. In JAX each gets a buffer of its own, so that it can be
    donated."""
    return pack(fit) if is_on_host() else jax.device_put(jax.tree.map(np.array, pack(fit)))


def model_of(state: State) -> Model:
    """Returns a state's model, and refuses anything but a state."""
    if not isinstance(state, State):
        raise TypeError(
            f"state must come from a model such as rwsjax.binned(...); got {type(state).__name__}."
        )
    return state._model


def check_state(state: State) -> tuple[Model, Packed[Fit]]:
    """Returns the two parts of one state in the current precision, and refuses anything else."""
    model = model_of(state)
    if state._stack_shape:
        raise ValueError(
            "state is a stack of states. Take one with jax.tree.map(lambda leaf: leaf[0], state), "
            "or wrap a pure verb such as predict in jax.vmap."
        )
    return model.open(state._fit)


def open_state(state: State) -> tuple[Model, Fit]:
    """Returns a state's model, and its fit unpacked."""
    model, fit = check_state(state)
    return model, fit.unpack()


def check_concrete(state: State, verb: str) -> None:
    """Refuses a traced state, for a verb that cannot run under a transformation."""
    if is_traced(state):
        raise TypeError(f"{verb} needs a concrete state. Call it outside jit, vmap and scan.")


def open_concrete(state: State, verb: str) -> tuple[Model, Fit]:
    """Opens a state for a verb that cannot run under a transformation."""
    check_concrete(state, verb)
    return open_state(state)


def constructor(make: Callable[P, Model]) -> Callable[P, State]:
    """Turns a function that makes a model into the public one that makes its empty state."""

    @functools.wraps(make)
    def empty_state(*args: P.args, **kwargs: P.kwargs) -> State:
        model = check_limits(make(*args, **kwargs))
        return own_copy(model).close(to_device(Fit.none(model.layout)))

    CONSTRUCTORS[make.__name__] = make
    empty_state.__signature__ = inspect.signature(make).replace(return_annotation=State)  # type: ignore[attr-defined]
    return empty_state


def own_copy(tree: T) -> T:
    """Returns a copy of a model or an equation, with its numbers in the working precision."""

    def copy(leaf: Any) -> Any:
        if is_traced(leaf):
            return leaf.copy()
        leaf = np.array(leaf)
        if leaf.dtype.kind == "f":
            # By way of text, the float32 nearest to 0.8 becomes the float64 nearest to it.
            leaf = np.asarray(leaf if leaf.ndim else float(str(leaf)), real())
        return leaf if is_on_host() else jax.device_put(leaf)

    return jax.tree.map(copy, tree)


def check_limits(model: Model) -> Model:
    """Returns the model, or refuses it if it is too large. This allocates no large array."""
    layout = model.layout
    sizes = {name: value for name, value in model.settings if name in _LIMITS}
    if isinstance(sizes.get("knots"), tuple):
        sizes["knots"] = sum(k if isinstance(k, int) else len(k) for k in sizes["knots"])
    beyond = [f"{k}={n:,} (limit {_LIMITS[k]:,})" for k, n in sizes.items() if n > _LIMITS[k]]
    try:
        # The limit is on what the user asked for: not on the audit, or the default sample.
        fit = Fit.none(replace(layout, keep=layout.keep if layout.keep > KEPT_ROWS else 0))
        leaves = jax.tree.leaves((replace(fit.stats, audit=None), fit.sample))
        cost = sum(leaf.size * leaf.itemsize for leaf in leaves)
        amount = f"{cost / 2**20:,.1f}"
    except (ValueError, OverflowError):  # NumPy cannot even describe the arrays.
        cost, amount = 2**63, f"over {2**43:,}"
    if beyond or cost > _MAX_BYTES:
        named = ", ".join(beyond or (f"{k}={n:,}" for k, n in sizes.items()))
        raise ValueError(
            f"This {layout.name} model is too large: with {named}, its state would take "
            f"{amount} MiB of memory (limit {_MAX_BYTES // 2**20:,} MiB). Ask for fewer."
        )
    return model


def check_alike(a: Model, b: Model, rule: str) -> None:
    """Raises an error that starts with `rule` and names the difference, if two models differ."""

    def differs(a: Any, b: Any) -> bool:
        (left, shape), (right, other_shape) = jax.tree.flatten(a), jax.tree.flatten(b)
        pairs = zip(left, right, strict=True)
        return shape != other_shape or any(  # type: ignore[operator]
            not is_traced((u, v)) and not np.array_equal(u, v) for u, v in pairs
        )

    if not differs(*(replace(m, layout=replace(m.layout, extra_room=0)) for m in (a, b))):
        return
    first, second = (
        {"model": m.layout.name, "equation": m.layout.equation} | m.arguments() for m in (a, b)
    )
    name = next((k for k in first | second if differs(first.get(k), second.get(k))), "model")
    if name == "model" and a.layout.name == b.layout.name:
        raise ValueError(
            f"{rule}, and under a transformation with the same levels and ranges. Start every "
            "part from one state that has encoded all the frames."
        )
    raise ValueError(
        f"{rule}, but these differ in {name}: {first.get(name)} and {second.get(name)}. "
        "Start every part from one empty state."
    )
