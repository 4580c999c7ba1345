"""A long frame starts from a subsample, and is summed on all the cores."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from support import GRID, assert_same
from tables import LOGISTIC, chunks, distance, frame
from threadpoolctl import threadpool_limits

import rwsjax as rws
from rwsjax.backend import threads
from rwsjax.engine.renewal import Renewal
from rwsjax.regression import pilot


def test_a_long_frame_is_summed_once_near_its_root(monkeypatch):
    """The rows are sorted, and one level has ten of them."""
    d, passes, sums = frame(110_000), [], Renewal.sums
    d.loc[:9, ["h", "event"]] = [("rare", k % 2) for k in range(10)]

    def counted(problem, *args, **kwargs):
        passes.append(problem.pool and problem.pool.filled)
        return sums(problem, *args, **kwargs)

    def fit(rows, text=LOGISTIC):
        passes.clear()
        state = rws.fit(text, rows, rws.equations.binomial(), keep=99)
        return state, passes.count(len(rows))

    monkeypatch.setattr(Renewal, "sums", counted)
    (state, whole), full = fit(d), smf.logit(LOGISTIC, d).fit(disp=0, cov_type="HC0")
    assert whole == 1 and distance(state, full) < 0.01
    errors = rws.tidy(state, robust="HC0")["std_error"]
    np.testing.assert_allclose(np.sort(errors), np.sort(full.bse), rtol=0.01)
    assert fit(d[:90_000])[1] > 2, "a shorter frame has no subsample"

    # One row keeps these from being separated, and the subsample is unlikely to have it.
    d = d.assign(event=1 * (d.x > 5))
    d.loc[d.x.sub(6).abs().idxmin(), "event"] = 0
    assert distance(fit(d, "event ~ x")[0], smf.logit("event ~ x", d).fit(disp=0)) < 0.05


@pytest.mark.parametrize("seed", [0, pilot._SEED], ids=["a user's seed", "the subsample's seed"])
def test_a_long_frame_is_fitted_even_if_its_subsample_is_useless(seed, monkeypatch):
    """With the subsample's own random numbers as x, it holds only the rows with the least x."""
    rng, starts, approach = np.random.default_rng(seed), [], pilot._approach_root
    x = rng.random(300_000)
    rows = {"x": x, "y": rng.binomial(1, expit(np.sin(6 * x)))}
    monkeypatch.setattr(
        pilot, "_approach_root", lambda *a: starts.append(approach(*a)) or starts[0]
    )
    fit = rws.predict(rws.fit("y ~ s(x, k=20)", rows, rws.equations.binomial()), {"x": GRID})
    np.testing.assert_allclose(fit.value, expit(np.sin(6 * GRID)), atol=0.03)
    assert any(start is not None for start in starts) == (seed == 0)


def test_a_long_frame_counts_its_bad_rows_and_keeps_a_sample_that_stands_for_it():
    d = frame(110_000).astype({"event": float})
    d.loc[::1000, "x"], d.loc[len(d) - 3 :, "event"] = np.nan, 2
    used = d[d.x.notna() & (d.event < 2)]
    state = rws.fit(LOGISTIC, d, rws.equations.binomial())
    with pytest.warns(RuntimeWarning, match="3 invalid rows"):
        assert distance(state, smf.logit(LOGISTIC, used).fit(disp=0)) < 0.01
    found = rws.diagnostics(state)
    assert (found.rows, found.missing, found.batches) == (len(used), 110, 1)
    sample = state._fit.unpack().sample
    (copies, *_, y), place = sample.table[: sample.filled, :7].T, sample.position[: sample.filled]
    np.testing.assert_array_equal(y, d.event[place[:, 1]])
    np.testing.assert_allclose([copies.sum(), copies @ y], [len(used), used.event.sum()], rtol=0.03)


def test_long_batches_in_any_order_and_a_further_pass_reach_the_full_fit():
    d = frame(220_000).sort_values("event")
    parts, full = chunks(d, 110_000), smf.logit(LOGISTIC, d).fit(disp=0)
    state = rws.fit(LOGISTIC, parts, rws.equations.binomial())
    assert distance(state, full) < 0.1 and rws.diagnostics(state).rows == len(d)


@pytest.mark.parametrize("text", ["event ~ s(x) + g + re(c)", "y ~ x + w + fe(c)"])
def test_any_number_of_cores_gives_the_same_bits(text, monkeypatch):
    d, states = frame(110_000), []
    equation = rws.equations.binomial() if "event" in text else None
    for cores in (1, 2, 5):
        monkeypatch.setattr(threads, "CORES", cores)
        with threadpool_limits(cores):
            states.append(rws.fit(text, d, equation))
    assert_same(states[0], states[1])
    assert_same(states[0], states[2])
