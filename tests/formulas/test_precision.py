"""With JAX's flag off, a formula is fitted in float64, and the user's code still sees float32."""

import itertools
import re

import dask.dataframe as dd
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.formula.api as smf
from tables import LINEAR, chunks, distance, frame, table
from threadpoolctl import threadpool_info, threadpool_limits

import rwsjax as rws
import rwsjax.distributed


def test_every_verb_keeps_digits_that_float32_has_not(tmp_path):
    """The groups differ by a million times the noise."""
    d = frame().assign(y=lambda d: d.y + 1e6 * (d.h == "v"))
    full, empty, (early, late) = smf.ols(LINEAR, d).fit(), rws.formula(LINEAR), chunks(d, 1500)
    whole = rws.fit(LINEAR, chunks(d))
    rws.save(rws.update(empty, early), tmp_path / "early")
    states = {
        "fit": whole,
        "files and update": rws.update(rws.load(tmp_path / "early"), late),
        "merge": rws.merge(*(rws.stream(empty, chunks(part)) for part in (early, late))),
        "forget": rws.forget(whole, 0.3),
        "rewind": rws.stream(rws.rewind(whole), chunks(d)),
        "Dask": rws.distributed.fit(empty, dd.from_pandas(d, npartitions=3)),
    }
    for name, state in states.items():
        assert distance(state, full) < 1e-6, name
    answers = rws.predict(whole, d[:3]), rws.coefficients(whole), rws.contrast(whole, d[:3])
    for array in itertools.chain(*answers, rws.score_test(whole, d)):
        assert isinstance(array, np.ndarray | np.generic) and array.dtype == np.float64


def test_the_users_settings_hold_in_their_source_and_after_an_error():
    def settings():
        threads = [blas["num_threads"] for blas in threadpool_info() if blas["user_api"] == "blas"]
        batch = rws.Batch(y=[1, 2])
        return jnp.asarray(np.zeros(1)).dtype, batch.y.dtype, np.geterr(), threads

    def source():
        yield frame()
        seen.append(settings())
        raise OSError

    with threadpool_limits(2), np.errstate(over="raise"):
        before, seen = settings(), []
        with pytest.raises(OSError):
            rws.fit(LINEAR, source())
        assert seen == [before] == [settings()] and before[:2] == (np.float32, np.float32)


def test_a_spread_is_right_or_a_warning_says_that_the_precision_caps_it(rng):
    g = np.repeat(np.arange(4), 500)
    means, noise = np.array([-3, -1, 0, 4.0]), rng.normal(size=len(g))
    state = rws.fit("y ~ re(g)", {"g": g, "y": 100 * means[g] + noise})
    shown = re.search(r"standard deviation (\S+)", str(rws.summary(state)))[1]
    assert float(shown) == pytest.approx(100 * means.std(ddof=1), rel=2e-3)
    again = re.search(r"standard deviation (\S+)", str(rws.summary(jax.device_put(state))))[1]
    assert float(again) == pytest.approx(float(shown), rel=2e-3)
    with pytest.warns(RuntimeWarning, match="float64 cannot hold the ratio.*plain factor\\.$"):
        rws.tidy(rws.fit("y ~ re(g)", {"g": g, "y": 1e4 * means[g] + noise}))


def test_a_variance_that_comes_out_negative_gives_nan_and_not_0(tmp_path):
    rws.save(rws.fit(LINEAR, frame()), path := tmp_path / "state")
    arrays = dict(np.load(path))
    with open(path, "wb") as file:
        np.savez(file, **arrays | {"sums/meat": -arrays["sums/meat"]})
    found = table(state := rws.load(path), robust="HC0")
    assert found.estimate.notna().all() and found[["std_error", "p_value"]].isna().all(axis=None)
    assert np.isnan(rws.predict(state, frame()[:2], robust="HC0").stderr).all()
