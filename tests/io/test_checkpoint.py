"""Saving, loading, streaming and resuming."""

import io
import json
import os
import stat
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from format_2.make import EARLIER, STATES, rows
from format_3.make import ARRAYS, FORMULAS, answers, frame
from numpy.testing import assert_allclose
from support import EACH_MODEL, assert_same, draw, feed, make, read, take, tally

import rwsjax as rws
from rwsjax import equations as eq
from rwsjax.io.checkpoint import VERSION

HERE = Path(__file__).parents[1]


@pytest.mark.parametrize("model", EACH_MODEL)
@pytest.mark.float64
def test_a_saved_state_goes_on_bit_for_bit(rng, tmp_path, model):
    data, state = draw(rng, model, "poisson", 2500), make(model, "poisson", fixed=True)
    unbroken = feed(state, data)
    for first in range(0, 2500, 500):
        rws.save(state, tmp_path / "state", rows=True)
        state = feed(rws.load(tmp_path / "state"), take(data, slice(first, first + 500)))
    assert_same(state, unbroken)
    assert os.listdir(tmp_path) == ["state"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "folder", "name"),
    [
        (made[0], folder, name)
        for folder, states in (("format_1", EARLIER), ("format_2", STATES), ("format_3", ARRAYS))
        for name, made in states.items()
    ],
)
@pytest.mark.float64
def test_files_of_every_format_still_open_and_learn(model, folder, name):
    expected = json.loads((HERE / folder / "expected.json").read_text())[name]
    state = rws.load(HERE / folder / f"{name}.rws")
    assert tally(state) == expected["counts"]
    assert_allclose(read(state, model).value, expected["saved"], rtol=1e-5, atol=1e-5)
    assert_allclose(read(feed(state, rows(name, 1)), model).value, expected["continued"], atol=2e-3)


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.float64
def test_saved_formulas_still_open_and_learn(name):
    expected = json.loads((HERE / "format_3" / "expected.json").read_text())[name]
    state = rws.load(HERE / "format_3" / f"{name}.rws")
    assert rws.tidy(state)["term"] == expected["terms"]
    assert_allclose(answers(state), expected["saved"], rtol=1e-5)
    assert_allclose(answers(rws.update(state, frame(1))), expected["continued"], rtol=2e-3)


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
@pytest.mark.float64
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


@pytest.mark.float64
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
    for length in (0, 3, len(whole) - 1, *rng.integers(len(whole), size=50)):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cut off or corrupt"):
            rws.load(path)
    for place, change in rng.integers((0, 1), (len(whole), 256), (600, 2)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ change]) + whole[place + 1 :])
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
    header = json.dumps({"format": "rwsjax state", "version": VERSION + 1}).encode()
    np.savez(tmp_path / "newer.npz", header=np.frombuffer(header, np.uint8))
    with pytest.raises(ValueError, match="Upgrade rwsjax"):
        rws.load(tmp_path / "newer.npz")


@pytest.mark.float64
def test_a_file_holds_no_row_unless_asked(rng, tmp_path):
    data, path = draw(rng, "parametric", "poisson", 3000), tmp_path / "state"
    state = feed(make("parametric", "poisson"), data)
    for asked in (True, False):
        rws.save(state, path, rows=asked)
        found = np.concatenate([array.ravel() for array in np.load(path).values()])
        assert np.isin(data["z"], found).sum() == (6000 if asked else 0)
    loaded = rws.load(path)
    assert_same(rws.coefficients(loaded), rws.coefficients(state))

    later = draw(rng, "parametric", "poisson", 3000)
    assert_allclose(*(rws.coefficients(feed(s, later)).value for s in (loaded, state)), atol=1e-3)
    with pytest.warns(RuntimeWarning, match="rows=True"):
        rws.coefficients(feed(loaded, later | {"y": 5 * later["y"]}))


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_permissions_and_syncing(rng, tmp_path, monkeypatch):
    state = feed(make("parametric", "poisson"), draw(rng, "parametric", "poisson", 1500))
    synced, umask = [], os.umask(0o022)
    monkeypatch.setattr(
        os, "fsync", lambda file: synced.append(stat.S_ISDIR(os.fstat(file).st_mode))
    )
    try:
        rws.save(state, tmp_path / "sums")
        rws.save(state, tmp_path / "rows", rows=True)
        rws.save(feed(make("parametric", "poisson"), rows("warming-up", 0)), tmp_path / "young")
        for name in ("old", "old with rows"):
            (tmp_path / name).touch(0o640)
            rws.save(state, tmp_path / name, rows=name != "old")
        rws.save(rws.fit("y ~ fe(g)", {"y": [1, 2], "g": [1, 2]}), tmp_path / "levels")
    finally:
        os.umask(umask)
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir()}
    assert modes == {"sums": 0o644, "young": 0o644, "old": 0o640} | dict.fromkeys(
        ["rows", "old with rows", "levels"], 0o600
    )
    assert synced == [False, True] * 6


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on memory")
def test_oversized_and_padded_files_are_refused_within_little_memory(tmp_path):
    import resource

    path = tmp_path / "state"
    rws.save(make("parametric", "mean"), path)
    whole, good = path.read_bytes(), dict(np.load(path))

    def rewritten(name, shape, megabytes):
        file = io.BytesIO()
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for own in good.keys() - {name}:
                with archive.open(f"{own}.npy", "w") as member:
                    np.save(member, good[own])
            with archive.open(f"{name}.npy", "w") as member:
                declared = {"descr": "<f8", "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(member, declared)
                for _ in range(megabytes):
                    member.write(bytes(2**20))
        return file.getvalue()

    def with_arguments(**arguments):
        header, file = json.loads(good["header"].tobytes()), io.BytesIO()
        header["model"]["arguments"] |= arguments
        np.savez(file, **good | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
        return file.getvalue()

    files = [
        rewritten("centre", (2**40,), 0),
        rewritten("centre", (3,), 1),
        *(rewritten(name, (100 * 2**17,), 100) for name in ("centre", "header", "extra")),
        whole + bytes(1000),
        whole[:4] + bytes(1000) + whole,
        with_arguments(features=10**9),
        with_arguments(features=100, warmup=10**6),
        with_arguments(features=[{}]),
    ]
    before = resource.getrlimit(resource.RLIMIT_AS)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 64 * 2**20, before[1]))
    try:
        for contents in files:
            path.write_bytes(contents)
            with pytest.raises(ValueError, match="cut off or corrupt"):
                rws.load(path)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def test_an_unknown_equation_is_named_and_not_called_corrupt(tmp_path, monkeypatch):
    rws.save(rws.parametric(rws.equations.poisson()), tmp_path / "state")
    monkeypatch.setattr(rws.equations, "__all__", ["mean"])
    with pytest.raises(ValueError, match="has the equation 'poisson'"):
        rws.load(tmp_path / "state")
