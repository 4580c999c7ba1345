"""Streams with checkpoints: resuming, and never dropping a new batch."""

import multiprocessing
import os
import random
import shutil
import signal
import time
from pathlib import Path

import jax
import killable
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import assert_same, draw, make, tally

import rwsjax as rws
from rwsjax import equations as eq


def source(seed=0, count=40, fail_at=None, error=None):
    rng = np.random.default_rng(seed)
    for k in range(count):
        if k == fail_at:
            raise error
        yield rws.Batch(**draw(rng, "parametric", "poisson", rng.integers(129, 600)))


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_a_broken_stream_keeps_what_it_learned_and_resumes(tmp_path, capsys, error):
    empty, path = make("parametric", "poisson"), tmp_path / "state"
    with pytest.raises(error):
        rws.stream(empty, source(fail_at=31, error=error), checkpoint=path)
    assert tally(rws.load(path))["batches"] == 31
    for _ in range(2):
        resumed = rws.stream(empty, list(source()), checkpoint=path, progress=True)
        assert_same(resumed, rws.stream(empty, source()))
    assert "40/40" in capsys.readouterr().err


def test_a_checkpoint_is_not_resumed_with_other_data(tmp_path):
    empty, path = make("parametric", "poisson"), tmp_path / "state"
    rws.stream(empty, source(), checkpoint=path)
    for other in (list(source(seed=1)), source(count=10)):
        with pytest.raises(ValueError, match="not made from this state and source"):
            rws.stream(empty, other, checkpoint=path)
    with pytest.raises(ValueError, match="resume=False"):
        rws.stream(rws.load(path), source(seed=1), checkpoint=path)
    assert tally(rws.stream(empty, source(seed=1), checkpoint=path, resume=False))["batches"] == 80


def test_a_resumed_run_finds_kept_rows_in_its_starting_state_too(tmp_path):
    start = rws.forget(rws.stream(make("parametric", "poisson"), source(seed=2)), 0.9)
    with pytest.raises(OSError):
        rws.stream(start, source(fail_at=20, error=OSError), checkpoint=tmp_path / "state")
    assert np.load(tmp_path / "state")["kept/table"].shape == (8192, 2)
    resumed = rws.stream(start, source(), checkpoint=tmp_path / "state", resume=True)
    assert_same(resumed, rws.stream(start, source()))


def polls(*batches):
    return (rws.Batch(y=np.array(y, float)) for y in batches)


def mean():
    return rws.parametric(eq.mean())


@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ([[], [1] * 99, [1] * 99, []], [[], [9] * 50, [9] * 60, [], [9]]),
        ([[1], [0], [1]], [[1], [1], [1], [0]]),
        ([[1], [0], [1]], [[1], [0]]),
        ([[1.7e9], [1.7e9 + 1]], [[1.7e9 + 2], [1.7e9 + 3], [1.7e9 + 4]]),
        ([[1, 2], [3]], []),
    ],
)
@pytest.mark.float64
def test_a_queue_loses_no_row(tmp_path, old, new, loaded):
    path = tmp_path / "state"
    rws.stream(mean(), polls(*old), checkpoint=path)
    state, queue = rws.load(path) if loaded else mean(), polls(*new)
    if new:
        with pytest.raises(ValueError, match="resume=False") as caught:
            rws.stream(state, queue, checkpoint=path)
        state = rws.stream(state, [*caught.value.batches, *queue], checkpoint=path, resume=False)
    else:
        state = rws.stream(state, queue, checkpoint=path)
    rows = np.concatenate(old + new)
    assert tally(state)["rows"] == tally(rws.load(path))["rows"] == len(rows)
    assert_allclose(rws.coefficients(state).value, rows.mean(), rtol=1e-12)


def test_resume_says_what_equal_batches_are(tmp_path):
    path, same = tmp_path / "state", [[1], [1], [0]]
    rws.stream(mean(), polls(*same), checkpoint=path)
    assert tally(rws.stream(mean(), polls(*same), checkpoint=path))["rows"] == 3
    assert (
        tally(rws.stream(rws.load(path), polls(*same), checkpoint=path, resume=True))["rows"] == 3
    )
    with pytest.raises(ValueError, match="by chance"):
        rws.stream(rws.load(path), polls(*same), checkpoint=path)
    assert tally(rws.stream(mean(), polls(*same), checkpoint=path, resume=False))["rows"] == 6
    faded = rws.forget(rws.load(path), 0.5)
    assert tally(rws.stream(faded, polls(*same), checkpoint=path, resume=False))["rows"] == 9
    with pytest.raises(ValueError, match="the source differs"):
        rws.stream(mean(), polls([5]), checkpoint=path, resume=True)


def test_another_starting_state_is_refused_before_any_batch_is_taken(tmp_path):
    rws.stream(mean(), polls([1], [2]), checkpoint=tmp_path / "state")
    queue = polls([1], [2])
    with pytest.raises(ValueError, match="began from another state"):
        rws.stream(rws.update(mean(), rws.Batch(y=[7])), queue, checkpoint=tmp_path / "state")
    assert len(list(queue)) == 2


def test_a_process_with_no_stderr_shows_no_bar(monkeypatch):
    monkeypatch.setattr("sys.stderr", None)
    assert tally(rws.fit("y ~ 1", {"y": [1, 2]}))["rows"] == 2


@pytest.mark.float64
def test_a_checkpoint_of_format_1_resumes(tmp_path):
    """The file was written by `stream` after 11 of these batches."""
    shutil.copy(Path(__file__).parents[1] / "format_1" / "stream.rws", tmp_path / "state")
    rows = np.random.RandomState(0).normal(size=(20, 100))
    state = rws.stream(mean(), polls(*rows), checkpoint=tmp_path / "state")
    assert tally(state)["rows"] == 2000
    assert_allclose(rws.coefficients(state).value, rows.mean())


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
@pytest.mark.slow
def test_ten_kills_end_bit_for_bit_where_an_unbroken_run_does(tmp_path):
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
    for k in range(10):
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
    assert during_a_save and len(reached) == 10
    jax.tree.map(assert_array_equal, finish("killed"), unbroken)
    assert sorted(os.listdir(tmp_path)) == ["killed", "unbroken"]
