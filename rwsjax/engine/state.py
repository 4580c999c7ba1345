"""The state: a model, and what it has learned."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
import numpy as np
from jax import Array

from ..estimation.model import Model
from ..estimation.sample import KEPT_ROWS
from ..numerics.floats import real
from ..numerics.trees import is_traced
from . import counts
from .fit import Fit

P = ParamSpec("P")

_LIMITS = {
    "features": 1_000,
    "knots": 1_000,
    "cells": 65_536,
    "points": 4_001,
    "warmup": 10**6,
    "keep": 10**6,
}
_MAX_BYTES = 2**30

CONSTRUCTORS: dict[str, Callable[..., Model]] = {}
"""What makes each kind of model, by the name that files give it."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class State:
    """An immutable pytree of fixed size. Read it with the verbs: its fields are private."""

    _model: Model
    _fit: Fit

    def __repr__(self) -> str:
        text = f"{self._model.text!r}, " if hasattr(self._model, "text") else ""
        title = f"{self._model.name}({text}{self._model.equation!r})"
        tally = self._fit.counts
        concrete = isinstance(tally, jax.Array | np.ndarray) and not is_traced(tally)
        if not concrete or tally.shape[-2:] != (2, len(counts.NAMES)):
            return f"<rwsjax.State {title}>"
        if isinstance(tally, jax.Array) and tally.is_deleted():
            return f"<rwsjax.State {self._model.name}, donated>"
        if tally.ndim > 2:
            return f"<rwsjax.State {title}, a stack of shape {tally.shape[:-2]}>"
        found = zip(counts.NAMES, counts.to_integers(tally), strict=True)
        shown = (f"{n:,} {name}" for name, n in found if n or name == "rows")
        return f"<rwsjax.State {title}: {', '.join(shown)}>"


def close(model: Model, fit: Fit) -> State:
    return State(model, fit)


def open_state(state: State) -> tuple[Model, Fit]:
    if not isinstance(state, State):
        raise TypeError(
            f"state must come from a model such as rwsjax.binned(...); got {type(state).__name__}."
        )
    if state._fit.counts.ndim > 2:
        raise ValueError(
            "state is a stack of states. Take one with jax.tree.map(lambda leaf: leaf[0], state), "
            "or wrap a pure verb such as predict in jax.vmap."
        )
    if (found := state._fit.unchecked.dtype) != real():
        raise ValueError(
            f"state is {found} but JAX is set to {real()}. Set jax_enable_x64 once, at "
            "start-up, before any state is made or loaded."
        )
    return state._model, state._fit


def on_host(state: State, verb: str) -> tuple[Model, Fit]:
    if is_traced(state):
        raise TypeError(f"{verb} needs a concrete state. Call it outside jit, vmap and scan.")
    return open_state(state)


def constructor(make: Callable[P, Model]) -> Callable[P, State]:
    """From a function that makes a model, the public one that makes its empty state."""

    @functools.wraps(make)
    def empty_state(*args: P.args, **kwargs: P.kwargs) -> State:
        model = within_limits(make(*args, **kwargs))
        # Every leaf gets a buffer of its own, so that the state can be donated.
        own = jax.tree.map(_own_copy, model)
        return close(own, jax.device_put(jax.tree.map(np.array, Fit.none(model))))

    CONSTRUCTORS[make.__name__] = make
    empty_state.__signature__ = inspect.signature(make).replace(return_annotation=State)  # type: ignore[attr-defined]
    return empty_state


def _own_copy(leaf: Any) -> Array:
    if isinstance(leaf, Array) or np.asarray(leaf).dtype == np.uint8:
        return leaf.copy()
    return jax.device_put(np.array(leaf, real()))


def within_limits(model: Model) -> Model:
    """The model, unless it is too large. This allocates nothing."""
    sizes = model.sizes()
    beyond = [f"{k}={n:,} (limit {_LIMITS[k]:,})" for k, n in sizes.items() if n > _LIMITS[k]]
    # The limit is on what the user asked for: not on the audit, or the default sample.
    asked = dataclasses.replace(model, keep=model.keep if model.keep > KEPT_ROWS else 0)
    try:
        fit = Fit.none(asked)
        leaves = jax.tree.leaves((dataclasses.replace(fit.stats, audit=None), fit.sample))
        cost = sum(leaf.size * leaf.itemsize for leaf in leaves)
        amount = f"{cost / 2**20:,.1f}"
    except (ValueError, OverflowError):  # NumPy cannot even describe the arrays
        cost, amount = 2**63, f"over {2**43:,}"
    if beyond or cost > _MAX_BYTES:
        named = ", ".join(beyond or (f"{k}={n:,}" for k, n in sizes.items()))
        raise ValueError(
            f"This {model.name} model is too large: with {named}, its state would take "
            f"{amount} MiB of memory (limit {_MAX_BYTES // 2**20:,} MiB). Ask for fewer."
        )
    return model
