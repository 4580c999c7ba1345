"""The fast paths change no answer: grouped batches, chunks and lanes."""

import copy
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from support import draw, make, take, tally

import rwsjax as rws


def small_batches(rng, count=70):
    data = draw(rng, "parametric", "poisson", 60 * count)
    data["y"][::41] = np.nan
    return [rws.Batch(**take(data, slice(60 * k, 60 * k + 60))) for k in range(count)]


def states_after_each(batches):
    states = [make("parametric", "poisson")]
    for batch in batches:
        states.append(rws.update(states[-1], batch))
    return states


def assert_same_bits(a, b):
    jax.tree.map(assert_array_equal, a, b)


def test_no_bit_depends_on_how_stream_groups_the_batches(rng):
    batches = small_batches(rng)
    batches.insert(40, rws.Batch(**draw(rng, "parametric", "poisson", 500)))
    streamed = rws.stream(make("parametric", "poisson"), batches)
    assert_same_bits(streamed, states_after_each(batches)[-1])
    assert tally(streamed)["batches"] == 71


def test_a_state_can_branch_and_its_rows_buffer_be_reused(rng):
    batches = small_batches(rng, 8)
    expected, trunk = states_after_each(batches)[-1], states_after_each(batches[:5])[-1]
    z, y = np.empty((60, 2)), np.empty(60)
    state, branch = trunk, rws.update(trunk, batches[0])
    for batch in batches[5:]:
        z[:], y[:] = batch.z, batch.y
        state = rws.update(state, rws.Batch(z=z, y=y))
    z[:] = y[:] = 0
    assert_same_bits(state, expected)
    assert_same_bits(branch, states_after_each([*batches[:5], batches[0]])[-1])


@pytest.mark.parametrize(
    "first_use",
    [
        copy.deepcopy,
        lambda state: pickle.loads(pickle.dumps(state)),
        jax.jit(lambda state: state),
        lambda state: jax.jit(lambda: state)(),
    ],
)
def test_a_state_is_an_ordinary_pytree(rng, first_use):
    batches = small_batches(rng, 5)
    state, expected = (states_after_each(batches)[-1] for _ in range(2))
    assert_same_bits(first_use(state), expected)
    assert_same_bits(state, expected)
    with pytest.raises(dataclasses.FrozenInstanceError):
        state.rows = 0


def test_a_wrong_batch_raises_at_once_and_those_before_it_are_saved(rng, tmp_path):
    batches = [*small_batches(rng, 5), rws.Batch(z=np.ones((60, 3)), y=np.ones(60))]
    with pytest.raises(ValueError, match="features=2"):
        rws.stream(make("parametric", "poisson"), batches, checkpoint=tmp_path / "state", rows=True)
    assert_same_bits(rws.load(tmp_path / "state"), states_after_each(batches[:5])[-1])


@pytest.mark.float64
def test_chunks_that_overlap_count_each_row_once(rng):
    """5,003 rows make no whole number of chunks, and 7 batches no whole number of slabs."""
    z = rng.normal(size=(7 * 5003, 2))
    y = z @ [1, -1] + rng.normal(size=len(z))
    y[::7], z[3::49] = np.nan, np.inf
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rwsjax.rows.transfer._SLAB_BYTES", 400_000)
        state = rws.replay(make("parametric", "mean"), rws.batches(z=z, y=y, size=5003))
    assert all(leaf.is_ready() for leaf in jax.tree.leaves(state))  # so z and y may be refilled
    good = np.isfinite(y + z[:, 0])
    expected = {"rows": good.sum(), "missing": 5003, "invalid": len(z[3::49]), "batches": 7}
    assert tally(state).items() >= expected.items()
    with pytest.warns(RuntimeWarning, match="invalid"):
        found = rws.coefficients(state).value
    assert_allclose(found, sm.OLS(y[good], sm.add_constant(z[good])).fit().params, atol=1e-12)


@pytest.mark.float64
def test_vmap_reaches_a_value_that_an_equation_closes_over(rng):
    y = rng.normal(size=300)

    def fit(factor):
        scaled = rws.equations.from_score(lambda theta, row: factor * row.y - theta)
        state = rws.replay(rws.parametric(scaled), rws.batches(y=jnp.asarray(y), size=100))
        return rws.coefficients(state).value[0]

    assert_allclose(jax.vmap(fit)(jnp.array([1.0, 3.0])), y.mean() * np.array([1, 3]))


@pytest.mark.slow
@pytest.mark.float64
def test_a_gradient_passes_through_vmap(rng):
    empty = rws.parametric(rws.equations.mean(), warmup=0)

    def mean(y):
        return rws.coefficients(rws.replay(empty, rws.batches(y=y, size=10))).value[0]

    gradient = jax.jit(jax.grad(lambda y: jax.vmap(mean)(y) @ jnp.array([1.0, 2.0])))
    assert_allclose(gradient(rng.normal(size=(2, 40))), np.repeat([[1], [2]], 40, 1) / 40)
