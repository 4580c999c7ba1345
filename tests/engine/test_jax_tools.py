"""States inside JAX's own tools, and the caller's arrays after a verb has returned."""

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as orbax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import EACH_MODEL, draw, feed, make, read, take

import rwsjax as rws
from rwsjax import equations as eq


@pytest.mark.parametrize("model", EACH_MODEL)
def test_every_verb_traces_under_strict_promotion(rng, model):
    data, empty = draw(rng, model, "poisson", 300), make(model, "poisson")

    def everything(data):
        state = rws.forget(rws.update(rws.rewind(empty), rws.Batch(**data)), 0.9)
        return state, read(state, model)

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        state, fit = jax.eval_shape(everything, data)
    assert fit.value.shape == (21,)
    assert repr(state).startswith("<rwsjax.State") and "rows" not in repr(state)


@pytest.mark.slow
def test_gradients_merges_and_traces_under_strict_promotion():
    empty = rws.parametric(eq.quantile(0.3), warmup=0)

    def level(y):
        state, _ = rws.trace(empty, rws.batches(y=y, size=4), lambda s, b: b.y[0])
        return rws.coefficients(rws.merge_across(state, "lanes")).value[0]

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        both = jax.grad(lambda y: jax.vmap(level, axis_name="lanes")(y).sum())
        assert jax.eval_shape(both, np.ones((2, 10))).shape == (2, 10)
        with pytest.raises(ValueError, match="promot"):  # the user's own function is still checked
            rws.trace(empty, rws.batches(y=np.ones(4), size=4), lambda s, b: b.y * (b.y > 0))


@pytest.mark.parametrize("model", EACH_MODEL)
def test_healthy_data_pass_debug_nans_and_orbax(rng, tmp_path, model):
    data, empty = draw(rng, model, "poisson", 2000), make(model, "poisson", fixed=True)
    with jax.debug_nans(True):
        state = feed(empty, data)
        assert np.isfinite(read(state, model)).all()
    with orbax.StandardCheckpointer() as saver:
        saver.save(tmp_path / "state", state)
        saver.wait_until_finished()
        jax.tree.map(assert_array_equal, saver.restore(tmp_path / "state", empty), state)


def test_no_state_has_an_empty_array():
    states = [rws.parametric(eq.mean(), warmup=0), rws.binned(eq.huber(), keep=0)]
    assert all(leaf.size for leaf in jax.tree.leaves(states))


def test_donating_a_state_leaves_the_others_whole(rng):
    data = draw(rng, "kernel", "mean", 200)
    states = [make("kernel", "mean", fixed=True)]
    for k in range(3):
        states.append(feed(states[-1], take(data, slice(50 * k, 50 * k + 50))))
    copies = jax.tree.map(np.array, states)
    jax.jit(lambda s: rws.forget(s, 0.5), donate_argnums=0)(states[2])
    assert "donated" in repr(states[2])
    for k in (0, 1, 3):
        jax.tree.map(assert_array_equal, states[k], copies[k])

    equation = eq.quantile(0.3)
    jax.jit(lambda s: s, donate_argnums=0)(rws.parametric(equation))
    assert repr(equation) == "quantile(tau=0.3)"


@pytest.mark.slow
@pytest.mark.float64
def test_rows_sharded_over_a_mesh(rng):
    data, empty = draw(rng, "parametric", "poisson", 2000), make("parametric", "poisson")
    mesh = jax.make_mesh((4,), ("rows",))
    batch = rws.Batch(**jax.device_put(data, jax.NamedSharding(mesh, jax.P("rows"))))
    right = read(feed(empty, data, 2000), "parametric")
    with jax.set_mesh(mesh):
        inside = jax.jit(rws.update)(empty, batch)
        assert_allclose(read(inside, "parametric"), right, rtol=1e-6)
    assert jax.eval_shape(rws.update, empty, batch)


@pytest.mark.parametrize(
    "verb",
    [
        lambda s, y: rws.trace(s, rws.batches(y=y, size=1000), first_row)[0],
        lambda s, y: rws.replay(s, rws.batches(y=y, weight=jnp.ones(len(y)), size=1000)),
    ],
    ids=["trace", "replay"],
)
@pytest.mark.float64
def test_a_buffer_can_be_refilled_at_once(verb):
    raw, state = np.empty(400_008), rws.parametric(eq.mean(), warmup=0)
    buffer = raw[-raw.ctypes.data % 64 // 8 :][:400_000]  # aligned, so JAX need not copy it
    for k in range(10):
        buffer[:] = k
        state = verb(state, buffer)
    assert_allclose(rws.coefficients(state).value, 4.5)


def first_row(state, batch):
    return batch.y[0]
