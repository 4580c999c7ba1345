"""Saving, loading, streaming and resuming."""

import json
import multiprocessing
import os
import random
import signal
import time
import zipfile
from pathlib import Path

import jax
import killable
import numpy as np
import pytest
from format_1.make import STATES, rows
from numpy.testing import assert_allclose, assert_array_equal
from support import MODELS, draw, feed, make, read, take, tally

import rwsjax as rws
from rwsjax import equations as eq

HERE = Path(__file__).parent


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    jax.tree.map(lambda u, v: assert_array_equal(u, v, strict=True), a, b)


@pytest.mark.parametrize("model", MODELS)
def test_a_saved_state_goes_on_bit_for_bit(rng, tmp_path, model):
    data, state = draw(rng, model, "poisson", 2500), make(model, "poisson", fixed=True)
    unbroken = feed(state, data)
    for first in range(0, 2500, 500):
        rws.save(state, tmp_path / "state")
        state = feed(rws.load(tmp_path / "state"), take(data, slice(first, first + 500)))
    assert_same(state, unbroken)
    assert os.listdir(tmp_path) == ["state"]


@pytest.mark.parametrize("name", STATES)
def test_files_of_format_1_still_open_and_learn(name):
    model = STATES[name][0]
    expected = json.loads((HERE / "format_1" / "expected.json").read_text())[name]
    state = rws.load(HERE / "format_1" / f"{name}.rws")
    assert tally(state) == expected["counts"]
    assert_allclose(read(state, model).value, expected["saved"], rtol=1e-5, atol=1e-5)
    assert_allclose(read(feed(state, rows(name, 1)), model).value, expected["continued"], atol=2e-3)


@pytest.mark.parametrize(
    "state",
    [
        lambda: rws.kernel(
            eq.tweedie(1.3), domain=(0, 2), bandwidth=rws.bandwidths.power(0.3), window="tricube"
        ),
        lambda: rws.spline(
            eq.quantile(0.1), domain=[(0, 1), (2, 3)], knots=[[0.2, 0.3], 4], penalty=[1, 2]
        ),
        lambda: rws.spline(eq.huber(), domain=(0, 1), knots=[0.5], degree=1),
        lambda: rws.binned(eq.expectile(0.3), domain=(0, 1), cells=64, degree=2, warmup=0),
        lambda: rws.semiparametric(
            eq.mean_variance(), domain=(0, 1), shared=[1], method="two-step"
        ),
        lambda: rws.parametric(eq.negative_binomial(2), features=3, intercept=False),
    ],
)
def test_every_argument_survives(tmp_path, state):
    rws.save(state(), tmp_path / "state")
    assert_same(rws.load(tmp_path / "state"), state())


def test_user_functions_come_from_like(tmp_path):
    path, empty = tmp_path / "state", make("kernel", "from_loss", bandwidth=lambda n: n**-0.2)
    rws.save(empty, path)
    with pytest.raises(ValueError, match="like="):
        rws.load(path)
    assert_same(rws.load(path, like=empty), empty)
    with pytest.raises(ValueError, match="differ in degree"):
        rws.load(path, like=make("kernel", "from_loss", bandwidth=lambda n: 1, degree=2))


def test_precision_is_never_lost(rng, tmp_path):
    data = draw(rng, "parametric", "mean", 2000)
    rws.save(feed(make("parametric", "mean"), data), tmp_path / "double")
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match="jax_enable_x64"):
            rws.load(tmp_path / "double")
        single = feed(make("parametric", "mean"), data)
        rws.save(single, tmp_path / "single")
        assert_same(rws.load(tmp_path / "single"), single)
    with pytest.raises(ValueError, match="jax_enable_x64"):
        rws.coefficients(single)
    widened, double = (rws.coefficients(rws.load(tmp_path / name)) for name in ("single", "double"))
    assert_allclose(widened.value, double.value, atol=1e-6)


def test_damaged_files_are_refused_or_read_right(rng, tmp_path):
    state, path = (
        feed(make("parametric", "mean"), draw(rng, "parametric", "mean", 2000)),
        tmp_path / "state",
    )
    rws.save(state, path)
    whole, refused = path.read_bytes(), 0
    for length in (0, 3, 100, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cut off or corrupt"):
            rws.load(path)
    for place in rng.integers(len(whole), size=300):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        try:
            assert_same(rws.load(path), state)  # some bytes of a zip file mean nothing
        except ValueError as error:
            assert str(path) in str(error)
            refused += 1
    assert refused > 100


def test_foreign_and_newer_files_are_refused(tmp_path):
    (tmp_path / "text").write_text("x,y\n1,2\n")
    np.savez(tmp_path / "arrays.npz", header=np.zeros(3))
    zipfile.ZipFile(tmp_path / "empty.zip", "w").close()
    for name in ("text", "arrays.npz", "empty.zip"):
        with pytest.raises(ValueError, match="not an rwsjax state"):
            rws.load(tmp_path / name)
    header = json.dumps({"format": "rwsjax state", "version": 2}).encode()
    np.savez(tmp_path / "newer.npz", header=np.frombuffer(header, np.uint8))
    with pytest.raises(ValueError, match="Upgrade rwsjax"):
        rws.load(tmp_path / "newer.npz")


def source(seed=0, count=30, fail_at=None, error=None):
    rng = np.random.default_rng(seed)
    for k in range(count):
        if k == fail_at:
            raise error
        yield rws.Batch(**draw(rng, "parametric", "poisson", rng.integers(129, 600)))


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_a_broken_stream_keeps_what_it_learned_and_resumes(tmp_path, capsys, error):
    empty, path = make("parametric", "poisson"), tmp_path / "state"
    with pytest.raises(error):
        rws.stream(empty, source(fail_at=11, error=error), checkpoint=path)
    assert tally(rws.load(path))["batches"] == 11
    for _ in range(2):
        resumed = rws.stream(empty, list(source()), checkpoint=path, progress=True)
        assert_same(resumed, rws.stream(empty, source()))
    assert "30/30" in capsys.readouterr().err


def test_a_checkpoint_is_not_resumed_with_other_data(tmp_path):
    empty, path = make("parametric", "poisson"), tmp_path / "state"
    rws.stream(empty, source(), checkpoint=path)
    for other in (source(seed=1), source(count=10)):
        with pytest.raises(ValueError, match="not made from this state and source"):
            rws.stream(empty, other, checkpoint=path)
    assert tally(rws.stream(rws.load(path), source(seed=1), checkpoint=path))["batches"] == 60


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_twenty_kills_end_bit_for_bit_where_an_unbroken_run_does(tmp_path):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["rwsjax"])

    def start(name, *pipe):
        worker = context.Process(target=killable.run, args=(tmp_path / name, *pipe))
        worker.start()
        return worker

    def finish(name):
        worker = start(name)
        worker.join()
        assert worker.exitcode == 0
        return dict(np.load(tmp_path / name))

    unbroken, chance, during_a_save, reached = finish("unbroken"), random.Random(0), 0, set()
    for k in range(20):
        ours, theirs = context.Pipe()
        worker = start("killed", theirs)
        for _ in range(chance.randint(3, 12)):
            assert ours.poll(120) and ours.recv()
        time.sleep(chance.uniform(0, 0.04) * (k % 2))
        worker.kill()
        worker.join()
        assert worker.exitcode == -signal.SIGKILL
        during_a_save += bool(list(tmp_path.glob(".killed.*")))
        reached.add(int(np.load(tmp_path / "killed")["counts/batches"]))
    assert during_a_save and len(reached) == 20
    jax.tree.map(assert_array_equal, finish("killed"), unbroken)
    assert sorted(os.listdir(tmp_path)) == ["killed", "unbroken"]
