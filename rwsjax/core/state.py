"""The state: a model, and what it has learned."""

from typing import Any

import jax
import numpy as np
from jax import Array

from . import counts
from .model import Memory, Model
from .sums import Size
from .tree import blank, is_traced, pytree, real
from .warmup import Warmup

LIMITS = {"features": 1_000, "knots": 1_000, "cells": 65_536, "points": 4_001, "warmup": 10**6}
MAX_BYTES = 2**30


@pytree
class Learned:
    """`unchecked` counts rows since the last full solve; `failed` says how the last one ended."""

    memory: Memory
    size: Size
    warmup: Warmup
    counts: Array
    unchecked: Array
    failed: Array

    @staticmethod
    def none(model: Model) -> "Learned":
        failed: Any = np.zeros((), bool)
        return Learned(
            memory=model.empty(),
            size=Size.none(),
            warmup=Warmup.none(model),
            counts=counts.from_integers([0] * len(counts.NAMES)),  # type: ignore[arg-type]
            unchecked=blank(),
            failed=failed,
        )


@pytree
class State:
    """An immutable pytree of fixed size. Read it with the verbs: its fields are private."""

    _model: Model
    _learned: Learned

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
    return State(_model=model, _learned=learned)


def check_state(state: Any, *, stacked: bool = False) -> None:
    if not isinstance(state, State):
        raise TypeError(
            f"state must come from a model such as rwsjax.binned(...); got {type(state).__name__}."
        )
    if state._learned.counts.ndim > 2 and not stacked:
        raise ValueError(
            "state is a stack of states. Wrap the call in jax.vmap, or take one of them with "
            "jax.tree.map(lambda leaf: leaf[0], state)."
        )
    if (found := state._learned.unchecked.dtype) != real():
        raise ValueError(
            f"state is {found} but JAX is set to {real()}. Set jax_enable_x64 once, at "
            "start-up, before any state is made or loaded."
        )


def open_state(state: State) -> tuple[Model, Learned]:
    check_state(state)
    return state._model, state._learned


def new_state(model: Model, **sizes: int) -> State:
    """The empty state, unless it is beyond the limits."""
    learned = Learned.none(model)
    cost = sum(leaf.nbytes for leaf in jax.tree.leaves(learned))
    sizes |= {"features": model.features, "warmup": model.warmup}
    beyond = [f"{k}={n:,} (limit {LIMITS[k]:,})" for k, n in sizes.items() if n > LIMITS[k]]
    if beyond or cost > MAX_BYTES:
        asked = ", ".join(beyond or (f"{k}={n:,}" for k, n in sizes.items()))
        raise ValueError(
            f"This {model.name} model is too large: with {asked}, its state would take "
            f"{cost / 2**20:,.1f} MiB of memory (limit {MAX_BYTES // 2**20:,} MiB). Ask for fewer."
        )
    return close(model, jax.device_put(jax.tree.map(np.array, learned)))


def on_host(state: State, verb: str) -> tuple[Model, Learned]:
    if is_traced(state):
        raise TypeError(f"{verb} needs a concrete state. Call it outside jit, vmap and scan.")
    return open_state(state)
