"""The state: a model, and what it has learned."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from . import backlog, counts
from .learned import Learned
from .model import Model
from .tables import Layout
from .tree import is_traced, real

_LIMITS = {"features": 1_000, "knots": 1_000, "cells": 65_536, "points": 4_001, "warmup": 10**6}
_MAX_BYTES = 2**30


class _Waiting(NamedTuple):
    """Stands for `earlier` after one more batch; `depth` batches wait in all."""

    earlier: "State"
    table: np.ndarray
    depth: int


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class State:
    """An immutable pytree of fixed size. Read it with the verbs: its fields are private."""

    _model: Model
    _held: Learned | _Waiting
    _form: tuple[Any, ...] | None = None
    """The layout, shape and type of the last host batch, which are known to be accepted."""

    @property
    def _learned(self) -> Learned:
        held, tables = self._held, []
        while isinstance(held, _Waiting):
            tables.append(held.table)
            held = held.earlier._held
        if tables and self._form:
            with jax.core.eval_context():  # the reader may be inside a transformation
                held = backlog.clear(self._model, held, tables[::-1], self._form[0])
            vars(self)["_held"] = held
        return held

    def tree_flatten(self) -> tuple[tuple[Model, Learned], None]:
        return (self._model, self._learned), None

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        keys = map(jax.tree_util.GetAttrKey, ("_model", "_learned"))
        return list(zip(keys, self.tree_flatten()[0], strict=True)), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> Self:
        return cls(*children)

    def __reduce__(self) -> tuple[Any, ...]:
        return State, (self._model, self._learned)

    def __repr__(self) -> str:
        title = f"{self._model.name}({self._model.equation!r})"
        tally = self._learned.counts
        if is_traced(tally) or np.shape(tally)[-2:] != (2, len(counts.NAMES)):
            return f"<rwsjax.State {title}>"
        if np.ndim(tally) > 2:
            return f"<rwsjax.State {title}, a stack of shape {np.shape(tally)[:-2]}>"
        found = zip(counts.NAMES, counts.to_integers(tally), strict=True)
        shown = (f"{n:,} {name}" for name, n in found if n or name == "rows")
        return f"<rwsjax.State {title}: {', '.join(shown)}>"


def close(model: Model, learned: Learned) -> State:
    return State(model, learned)


def follow(state: State, table: np.ndarray, layout: Layout) -> State | None:
    """The state after a padded host batch, which may wait in a backlog. None for a traced state."""
    form = (layout, table.shape, table.dtype)
    if getattr(state, "_form", None) != form:
        model, learned = open_state(state)
        if is_traced(state):
            return None
        learned = backlog.clear(model, learned, [table], layout)
        return State(model, learned, None if is_traced(learned.counts) else form)
    depth = state._held.depth + 1 if isinstance(state._held, _Waiting) else 1
    later = State(state._model, _Waiting(state, table, depth), form)
    if depth >= backlog.capacity(table):
        return State(state._model, later._learned, form)
    return later


def open_state(state: State) -> tuple[Model, Learned]:
    if not isinstance(state, State):
        raise TypeError(
            f"state must come from a model such as rwsjax.binned(...); got {type(state).__name__}."
        )
    if state._learned.counts.ndim > 2:
        raise ValueError(
            "state is a stack of states. Take one with jax.tree.map(lambda leaf: leaf[0], state), "
            "or wrap a pure verb such as predict in jax.vmap."
        )
    if (found := state._learned.unchecked.dtype) != real():
        raise ValueError(
            f"state is {found} but JAX is set to {real()}. Set jax_enable_x64 once, at "
            "start-up, before any state is made or loaded."
        )
    return state._model, state._learned


def new_state(model: Model, **sizes: int) -> State:
    """The empty state, unless it is beyond the limits."""
    learned = Learned.none(model)
    cost = sum(leaf.nbytes for leaf in jax.tree.leaves(learned))
    sizes |= {"features": model.features, "warmup": model.warmup}
    beyond = [f"{k}={n:,} (limit {_LIMITS[k]:,})" for k, n in sizes.items() if n > _LIMITS[k]]
    if beyond or cost > _MAX_BYTES:
        asked = ", ".join(beyond or (f"{k}={n:,}" for k, n in sizes.items()))
        raise ValueError(
            f"This {model.name} model is too large: with {asked}, its state would take "
            f"{cost / 2**20:,.1f} MiB of memory (limit {_MAX_BYTES // 2**20:,} MiB). Ask for fewer."
        )
    return close(model, jax.device_put(jax.tree.map(np.array, learned)))


def on_host(state: State, verb: str) -> tuple[Model, Learned]:
    if is_traced(state):
        raise TypeError(f"{verb} needs a concrete state. Call it outside jit, vmap and scan.")
    return open_state(state)
