"""A loop of `update` lets its batches wait. Nothing may show that."""

import pickle

import jax
import numpy as np
import pytest

import rwsjax as rws
from rwsjax.engine import queue
from rwsjax.local.grid import Grid

RNG = np.random.default_rng(0)
Z = RNG.normal(size=(6000, 2))
Y = RNG.poisson(np.exp(Z @ [0.3, -0.2]))
BATCHES = [rws.Batch(z=Z[k : k + 50], y=Y[k : k + 50]) for k in range(0, 6000, 50)]


def empty():
    return rws.parametric(rws.equations.poisson(), features=2, keep=1500)


def loop(batches, look=lambda state: None):
    states = [empty()]
    for batch in batches:
        states.append(rws.update(states[-1], batch))
        look(states[-1])
    return states


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


def test_every_state_of_a_loop_has_the_same_bits_whenever_it_is_read():
    for late, early in zip(loop(BATCHES)[::-1], loop(BATCHES, jax.tree.leaves)[::-1], strict=True):
        assert_same(late, early)


def test_donating_earlier_states_leaves_a_later_one_whole():
    *earlier, last = loop(BATCHES[:40])
    for state in earlier:
        for leaf in jax.tree.leaves(state):
            leaf.delete()
    assert_same(last, rws.stream(empty(), BATCHES[:40]))


def test_a_waiting_batch_is_a_copy_and_goes_in_under_any_transformation():
    y = np.array(Y[:50], np.float32)
    states = [rws.update(loop(BATCHES[:5])[-1], rws.Batch(z=Z[:50], y=y)) for _ in range(3)]
    y[:] = 99
    right = rws.stream(empty(), [*BATCHES[:5], BATCHES[0]])
    jax.jit(lambda: rws.coefficients(states[0]))()
    with jax.enable_x64(not jax.enable_x64.value):
        jax.tree.leaves(states[1])
    for state in (*states[:2], pickle.loads(pickle.dumps(states[2]))):
        assert_same(state, right)


@pytest.mark.slow
@pytest.mark.parametrize("equation", [rws.equations.mean(), rws.equations.poisson()])
def test_a_long_sorted_batch_goes_into_a_kernel_in_pieces_as_if_whole(equation, monkeypatch):
    x = np.sort(RNG.random(60_000))
    batch = rws.Batch(x=x, y=np.where(x < 0.01, np.nan, RNG.poisson(np.exp(np.sin(6 * x)))))
    start = rws.kernel(equation, domain=(0, 1), bandwidth=rws.bandwidths.power(0.3), points=21)
    whole = rws.update(start, batch)
    monkeypatch.setattr(Grid, "longest_batch", 20_000)
    monkeypatch.setattr(queue, "_PIECE", 16_384)
    pieces = rws.update(start, batch)
    ours, right = (rws.predict(s, np.linspace(0.1, 0.9, 9)) for s in (pieces, whole))
    np.testing.assert_allclose((ours.value - right.value) / right.stderr, 0, atol=0.05)
    np.testing.assert_allclose(ours.stderr, right.stderr, rtol=0.05)
    found = rws.diagnostics(pieces)
    assert (found.batches, found.rows) == (1, (x >= 0.01).sum())
