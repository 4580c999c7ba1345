"""The pure verbs that change a state."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from .backend.arrays import is_on_host
from .backend.floats import real
from .backend.packing import Packed, pack
from .backend.programs import is_eager, program, with_user_promotion
from .backend.trees import is_traced, select
from .backend.xla.control import fold
from .backend.xla.meshes import varying
from .engine import algebra, binding, counts
from .engine import update as path
from .engine.hosting import hosted, hosted_for_formulas
from .engine.queue import Queue
from .engine.state import (
    Fit,
    Model,
    State,
    check_alike,
    check_concrete,
    check_state,
    model_of,
)
from .formulas import crossing, growth
from .formulas import model as formulas
from .inference.reading import reading_of
from .regression.terms import Terms
from .rows.arguments import number
from .rows.batch import Batch, check_batch
from .rows.transfer import before_refilling, from_table, padded_table, slabs

T = TypeVar("T")


def _next_state(model: Model, fit: Packed[Fit]) -> State:
    return _unshared(model).close(fit)


def _unshared(model: Model) -> Model:
    """Returns a model that shares no buffer of JAX's with this one, so that the state of either can
    be donated."""
    if is_on_host() or not jax.tree.leaves(model):
        return model
    # A formula's notes stay concrete if they can, so that its coefficients can still be named.
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda leaf: leaf.copy(), model)


def _check_rows(model: Model, name: str, batch: Any, axes: int) -> Batch:
    check_batch(name, batch, axes)
    model.check_batch(batch, axes)
    return batch


def encode(state: State, frame: Any) -> tuple[State, Batch]:
    """Returns a formula's state with room for the frame's levels and ranges, and the frame as a
    `Batch`.

    Only this step can change a state's shapes, so the two can go on to `update`, `replay` and
    `predict` under jit, scan and vmap. The batch also suits any later state of the same stream.
    It does not suit a state of another stream, whose codes differ.

    >>> state, batch = rws.encode(rws.formula("y ~ g"), {"g": ["a", "b", "a"], "y": [1, 5, 3]})
    >>> import jax
    >>> fit = rws.coefficients(jax.jit(rws.update)(state, batch))
    >>> print(np.asarray(fit.value).round(3))
    [2. 3.]
    """
    check_concrete(state, "encode")
    if not (model := model_of(state)).encoder:
        raise TypeError(
            f"encode is for formulas. A {model.layout.name} model takes a Batch as it is."
        )
    return _encode(state, frame, single=real() == np.float32)


@hosted
def _encode(state: State, frame: Any, *, single: bool) -> tuple[State, Batch]:
    model, fit, batch = growth.encode(*check_state(state), frame)
    fit = crossing.whiten_for(cast(Terms, model.layout), fit, batch, single=single)
    return model.close(fit), jax.tree.map(np.array, batch)


@hosted_for_formulas
def update(state: State, batch: Any) -> State:
    """Returns the state after one more batch. The old state stays valid.

    A formula's state also takes a data frame, outside a transformation.

    For a model of arrays, a concrete batch is copied and padded to one of a few lengths, so any mix
    of sizes compiles only a few times. Bad rows are left out; `diagnostics` counts them.
    """
    if not model_of(state).encoder and is_eager():
        return _add_to_queue(state, batch)
    model, fit = check_state(state)
    if model.encoder and not isinstance(batch, Batch):
        if not is_on_host():
            check_concrete(state, "update with a frame")
            return update(*encode(state, batch))
        model, fit, batch = growth.encode(model, fit, batch)
    else:
        batch = _check_rows(model, "batch", batch, 1)
    if is_on_host():
        return model.close(path.update(model.layout, fit, batch))
    model, fit = binding.with_room_for(model, fit, batch)
    layout, batch = binding.bind(model.layout, batch)
    if not is_traced(batch):
        batch = from_table(*padded_table(batch))
    return _next_state(model, before_refilling(partial(path.update, layout, fit), batch, state))


def _add_to_queue(state: State, batch: Any) -> State:
    """Does the work of `update` for a model of arrays, outside a transformation."""
    queue = vars(state).get("_queue")
    if queue is None or queue.double != jax.enable_x64.value:
        model, fit = check_state(state)
        queue = Queue.of(_unshared(model), fit)
    queue = queue.add(_check_rows(queue.model, "batch", batch, 1))
    return State._after(_unshared(queue.model), queue)


@hosted_for_formulas
def replay(state: State, batches: Batch) -> State:
    """Returns the state after each of `batches` in turn. A model of arrays takes them in one
    compiled loop."""
    model, fit = check_state(state)
    model, fit = binding.with_room_for(model, fit, _check_rows(model, "batches", batches, 2), 2)
    layout, batches = binding.bind(model.layout, batches, 2)
    if is_on_host():
        return model.close(path.replay(layout, fit, jax.tree.map(np.asarray, batches), 0))
    if not is_eager():
        fit = before_refilling(lambda rows: path.replay(layout, fit, rows, 0), batches, state)
        return _next_state(model, fit)
    for slab, skip in slabs(batches, path.block_length(layout, batches.y.shape[1])):
        earlier, fit = fit, path.replay(layout, fit, slab, skip)
        jax.block_until_ready(earlier)  # At most two slabs are ever on the device.
    # JAX may read the caller's arrays until the work is done.
    return _next_state(model, jax.block_until_ready(fit))


def trace(state: State, batches: Batch, fn: Callable[[State, Batch], T]) -> tuple[State, T]:
    """Returns the state that `replay` gives, and the stacked outputs of `fn(state_before, batch)`.

    >>> state = rws.parametric(rws.equations.mean())
    >>> data = rws.batches(y=[1, 3, 5, 7, 9, 11], size=2)
    >>> _, means = rws.trace(state, data, lambda s, batch: rws.coefficients(s).value[0])
    >>> print(means)
    [nan  2.  4.]
    """
    model, fit = check_state(state)
    _check_rows(model, "batches", batches, 2)
    if not callable(fn):
        raise TypeError(f"fn must be a function of (state, batch); got {type(fn).__name__}.")
    model, fit = binding.with_room_for(model, fit, batches, 2)
    fn = fn if isinstance(fn, Hashable) else partial(fn)
    fit, outputs = before_refilling(lambda b: _trace(model, fit, b, fn), batches, state)
    return _next_state(model, fit), outputs


@program(static=("fn",))
def _trace(model: Model, fit: Packed[Fit], batches: Batch, fn: Any) -> tuple[Packed[Fit], Any]:
    def step(fit: Packed[Fit], batch: Batch) -> tuple[Packed[Fit], Any]:
        layout, rows = binding.bind(model.layout, batch)
        later = path.update(layout, fit, rows)
        return later, with_user_promotion(fn)(model.close(fit), batch)

    return lax.scan(step, varying(fit), batches)


@hosted_for_formulas
def merge(a: State, b: State, *more: State) -> State:
    """Returns the state of all the states' rows together. They must come from equal constructor
    calls."""
    model, fit = check_state(a)
    for state in (b, *more):
        rule = "merge needs states made by equal calls"
        if type(model_of(state)) is not type(model):
            check_alike(model, model_of(state), rule)
        other, added = check_state(state)
        if is_on_host():
            model, fit = growth.with_room_for_rows(model, fit, other)
            other, added = growth.with_room_for_rows(other, added, model)
            check_alike(
                formulas.with_codebook(model, None), formulas.with_codebook(other, None), rule
            )
            model, fit, added = growth.reconcile(model, fit, other, added)
        else:
            check_alike(model, other, rule)
        model, fit = binding.with_room(model, fit, other.layout.extra_room)
        added = _if_coded_alike(model, *binding.with_room(other, added, model.layout.extra_room))
        layout = binding.for_merge(model.layout, other.layout)
        fit = (algebra.merge if is_eager() else _merge)(layout, fit, added)
    return _next_state(model, fit)


_merge = program(algebra.merge)


def _if_coded_alike(model: Model, other: Model, added: Packed[Fit]) -> Packed[Fit]:
    """Returns `added`, or else counts its rows as invalid if the codebooks are traced and differ,
    since those cannot be reconciled."""
    if not (model.encoder and is_traced((model, other))):
        return added
    pairs = zip(jax.tree.leaves(model), jax.tree.leaves(other), strict=True)
    alike = jnp.stack([jnp.array_equal(a, b) for a, b in pairs]).all()
    tally = counts.all_invalid(jnp.asarray(added.unpack().counts))
    return select(alike, added, pack(replace(Fit.none(model.layout), counts=tally)))


def merge_across(state: State, axis_name: Hashable) -> State:
    """Returns the merge of an axis's states on each of them, inside `jax.shard_map` or a named
    `vmap`."""
    model, fit = check_state(state)
    mine = jnp.arange(lax.axis_size(axis_name), dtype=jnp.int32) == lax.axis_index(axis_name)

    def gather(leaf: Any) -> Any:
        # Unlike all_gather's, a sum's result is known to be the same on every device.
        spread = jnp.where(
            mine.reshape(-1, *[1] * leaf.ndim), leaf[None], jnp.zeros_like(leaf[None])
        )
        return lax.psum(spread, axis_name).astype(leaf.dtype)

    models, parts = jax.tree.map(gather, (model, fit))
    model, first = jax.tree.map(lambda leaf: leaf[0], (models, parts))

    def take_in(fit: Packed[Fit], part: tuple[Model, Packed[Fit]]) -> Packed[Fit]:
        return _merge(
            binding.for_merge(model.layout, model.layout), fit, _if_coded_alike(model, *part)
        )

    return _next_state(
        model, fold(take_in, first, jax.tree.map(lambda leaf: leaf[1:], (models, parts)))
    )


@hosted_for_formulas
def forget(state: State, factor: ArrayLike) -> State:
    """Returns the state with every past row's weight multiplied by `factor`, from 0 to 1.

    Errors and automatic smoothing follow the effective number of rows. Counts stay as they are.
    """
    model, fit = check_state(state)
    factor = number("factor", factor, "from 0 to 1", lambda v: 0 <= v <= 1)
    return _next_state(model, algebra.forget(model.layout, fit, factor))


@hosted_for_formulas
def rewind(state: State) -> State:
    """Returns a state with no rows, ready to see the same ones again.

    It stays at this state's estimate until as many rows have come, by any verb and in any order.
    That is an exact Newton step on all the data. After that it streams on as usual.

    >>> data = [rws.Batch(y=np.full(100, count)) for count in range(20)] * 10
    >>> state = rws.stream(rws.parametric(rws.equations.poisson()), data)
    >>> state = rws.stream(rws.rewind(state), data)
    >>> print(f"{rws.predict(state).value[0]:.3f}")
    9.500
    """
    model, fit = check_state(state)
    return _next_state(model, algebra.rewind(model.layout, fit, reading_of(state).estimate))
