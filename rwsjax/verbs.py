"""The pure verbs that change a state."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from .data.arguments import number
from .data.batch import Batch, check_batch
from .data.transfer import before_refilling, from_table, padded_table, slabs
from .engine import ageing, counts, merging, updating
from .engine.feeding import feed
from .engine.fit import Fit, materialised
from .engine.one_pass import block_length
from .engine.reads_frames import ReadsFrames
from .engine.state import State, close, on_host, open_state
from .estimation.model import Model, check_alike
from .numerics.trees import is_traced, select
from .numerics.xla.lanes import lane_by_lane
from .numerics.xla.meshes import varying
from .numerics.xla.stages import as_the_user_set, compiled, driver, is_eager, stage

T = TypeVar("T")

_update = lane_by_lane(compiled(updating.update))
_replay = lane_by_lane(compiled(updating.replay))
_replay_slab = stage(updating.replay)
_merge, _rewind = driver(merging.merge), driver(ageing.rewind)


@partial(compiled, static=("fn",))
def _trace(model: Model, fit: Fit, batches: Batch, fn: Any) -> tuple[Fit, Any]:
    def step(fit: Fit, batch: Batch) -> tuple[Fit, Any]:
        return _update(model, fit, batch), as_the_user_set(fn)(close(model, fit), batch)

    return lax.scan(step, varying(fit), batches)


def _after(model: Model, fit: Fit) -> State:
    """A state that shares no buffer with an earlier one, so that either can be donated."""
    # A formula's notes stay concrete if they can, so that its coefficients can still be named.
    with jax.ensure_compile_time_eval():
        return close(jax.tree.map(lambda leaf: leaf.copy(), model), fit)


def encode(state: State, frame: Any) -> tuple[State, Batch]:
    """A formula's state with room for the frame's levels and ranges, and the frame as a `Batch`.

    Only this step can change a state's shapes, so the two can go on to `update`, `replay` and
    `predict` under jit, scan and vmap. The batch also suits any later state of the same stream.
    It does not suit a state of another stream, whose codes differ.

    >>> state, batch = rws.encode(rws.formula("y ~ g"), {"g": ["a", "b", "a"], "y": [1, 5, 3]})
    >>> import jax
    >>> print(rws.coefficients(jax.jit(rws.update)(state, batch)).value.round(3))
    [2. 3.]
    """
    model, fit = on_host(state, "encode")
    if not isinstance(model, ReadsFrames):
        raise TypeError(f"encode is for formulas. A {model.name} model takes a Batch as it is.")
    with jax.core.eval_context():
        model, grown, batch = model.encode(fit, frame)
        return _after(model, materialised(fit) if grown is fit else grown), batch


def update(state: State, batch: Any) -> State:
    """The state after one more batch. The old state stays valid.

    A formula's state also takes a data frame, outside a transformation.

    Outside a transformation, the batch is copied and padded to one of a few lengths, so any mix
    of sizes compiles only a few times. Bad rows are left out; `diagnostics` counts them.
    """
    model, fit = open_state(state)
    if isinstance(model, ReadsFrames) and not isinstance(batch, Batch):
        with jax.core.eval_context():
            model, fit, batch = model.encode(on_host(state, "update with a frame")[1], batch)
    check_batch("batch", batch, 1)
    if not is_traced(batch):
        table, layout = padded_table(batch)
        if is_eager():
            return _after(model, feed(model, fit, [table], layout))
        batch = from_table(table, layout)
    return _after(model, before_refilling(partial(_update, model, fit), batch, state))


def replay(state: State, batches: Batch) -> State:
    """The state after each of `batches` in turn, by one `lax.scan`."""
    model, fit = open_state(state)
    check_batch("batches", batches, 2)
    if not is_eager():
        replayed = before_refilling(lambda rows: _replay(model, fit, rows, 0), batches, state)
        return _after(model, replayed)
    for slab, skip in slabs(batches, block_length(model, batches.y.shape[1])):
        earlier, fit = fit, _replay_slab(model, fit, slab, skip)
        jax.block_until_ready(earlier)  # At most two slabs are ever on the device.
    # JAX may read the caller's arrays until the work is done.
    return _after(model, jax.block_until_ready(fit))


def trace(state: State, batches: Batch, fn: Callable[[State, Batch], T]) -> tuple[State, T]:
    """`replay`, and the stacked outputs of `fn(state_before, batch)`.

    >>> state = rws.parametric(rws.equations.mean())
    >>> data = rws.batches(y=[1, 3, 5, 7, 9, 11], size=2)
    >>> _, means = rws.trace(state, data, lambda s, batch: rws.coefficients(s).value[0])
    >>> print(means)
    [nan  2.  4.]
    """
    model, fit = open_state(state)
    check_batch("batches", batches, 2)
    if not callable(fn):
        raise TypeError(f"fn must be a function of (state, batch); got {type(fn).__name__}.")
    fn = fn if isinstance(fn, Hashable) else partial(fn)
    fit, outputs = before_refilling(lambda b: _trace(model, fit, b, fn), batches, state)
    return _after(model, fit), outputs


def merge(a: State, b: State, *more: State) -> State:
    """The state of all the states' rows together. They must come from equal constructor calls."""
    model, fit = open_state(a)
    for state in (b, *more):
        other, added = open_state(state)
        rule = "merge needs states made by equal calls"
        if not (is_traced((model, other)) or is_traced((fit, added))):
            check_alike(model.having_learned(None), other.having_learned(None), rule)
            if isinstance(model, ReadsFrames):
                with jax.core.eval_context():
                    model, fit, added = model.reconciled(fit, other, added)
                    other = model
        check_alike(model, other, rule)
        fit = _merge(model, fit, _if_coded_alike(model, other, added))
    return _after(model, fit)


def _if_coded_alike(model: Model, other: Model, added: Fit) -> Fit:
    """Traced codebooks cannot be reconciled. If they differ, the other's rows count as invalid."""
    if not (isinstance(model, ReadsFrames) and is_traced((model, other))):
        return added
    pairs = zip(jax.tree.leaves(model), jax.tree.leaves(other), strict=True)
    alike = jnp.stack([jnp.array_equal(a, b) for a, b in pairs]).all()
    refused = replace(Fit.none(model), counts=counts.all_invalid(added.counts))
    return select(alike, added, refused)


def merge_across(state: State, axis_name: Hashable) -> State:
    """Inside `jax.shard_map` or a named `vmap`: the merge of the axis's states, on every one."""
    model, fit = open_state(state)
    mine = jnp.arange(lax.axis_size(axis_name), dtype=jnp.int32) == lax.axis_index(axis_name)

    def gather(leaf: Any) -> Any:
        # Unlike all_gather's, a sum's result is known to be the same on every device.
        spread = jnp.where(
            mine.reshape(-1, *[1] * leaf.ndim), leaf[None], jnp.zeros_like(leaf[None])
        )
        return lax.psum(spread, axis_name).astype(leaf.dtype)

    models, parts = jax.tree.map(gather, (model, fit))
    model, first = jax.tree.map(lambda leaf: leaf[0], (models, parts))

    def take_in(fit: Fit, part: tuple[Model, Fit]) -> tuple[Fit, None]:
        return _merge(model, fit, _if_coded_alike(model, *part)), None

    rest = jax.tree.map(lambda leaf: leaf[1:], (models, parts))
    return _after(model, lax.scan(take_in, first, rest)[0])


def forget(state: State, factor: ArrayLike) -> State:
    """The state with every past row's weight multiplied by `factor`, from 0 to 1.

    Errors and automatic smoothing follow the effective number of rows. Counts stay as they are.
    """
    model, fit = open_state(state)
    factor = number("factor", factor, "from 0 to 1", lambda v: 0 <= v <= 1)
    return _after(model, ageing.forget(model, fit, factor))


def rewind(state: State) -> State:
    """A state with no rows, ready to see the same ones again.

    It stays at this state's estimate until as many rows have come, by any verb and in any order.
    That is an exact Newton step on all the data. After that it streams on as usual.

    >>> data = [rws.Batch(y=np.full(100, count)) for count in range(20)] * 10
    >>> state = rws.stream(rws.parametric(rws.equations.poisson()), data)
    >>> state = rws.stream(rws.rewind(state), data)
    >>> print(f"{rws.predict(state).value[0]:.3f}")
    9.500
    """
    model, fit = open_state(state)
    return _after(model, _rewind(model, fit))
