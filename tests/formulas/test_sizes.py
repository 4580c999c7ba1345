"""Formulas of one size class share their compiled programs, and padding changes no answer."""

import jax
import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from support import GRID, compilations
from tables import LINEAR, LOGISTIC, chunks, distance, encoded, frame, table

import rwsjax as rws
from rwsjax.engine.renewal import Renewal
from rwsjax.regression import pilot

PLAIN = [
    "y ~ x",
    "y ~ g",
    "wave ~ np.log(w) + h",
    "y ~ x + I(x ** 2) + g * h",
    "np.sqrt(visits) ~ x * g + year",
    "y ~ 0 + h + w",
]
PENALISED = ["y ~ s(w, k=8)", "wave ~ s(x) + s(w) + h", "wave ~ s(x, k=10, by=h)", "y ~ x + re(h)"]


def test_a_run_of_edits_compiles_only_for_the_first_of_each_class():
    d = frame()

    def read(text, rows):
        state = rws.fit(text, rows)
        rws.summary(state)
        rws.predict(state, rows[:3])
        return state

    read(LINEAR, d)
    read("wave ~ s(x) + re(g)", d)
    with compilations() as names:
        for text, step in zip(PLAIN, (1, 2, 3, 7, 20, 100), strict=True):
            assert distance(read(text, d[::step]), smf.ols(text, d[::step]).fit()) < 1e-6
        for step, text in enumerate(PENALISED, 1):
            read(text, d[::step])
        read(LINEAR, d.assign(g=d.c % 11).astype({"g": str}))
        read("y ~ x + offset(w)", d)
        rws.tidy(rws.fit(LINEAR, d, weight="w", frequency="visits"))
    assert names == []
    with compilations() as names:
        read("y ~ C(c)", d.assign(c=np.arange(len(d)) % 33))
    assert "_solve" in names


def test_a_new_level_in_a_stream_compiles_nothing():
    d = frame().assign(g=lambda d: (d.c % 14).astype(str)).sort_values("g")
    rws.fit(LINEAR, [part for _, part in d.groupby(d.g > "3")])
    rws.fit(LINEAR, [d[:200], d[:200]])
    with compilations() as names:
        state = rws.fit(LINEAR, [part for _, part in d.groupby("g")])
    assert names == [] and distance(state, smf.ols(LINEAR, d).fit()) < 1e-6


@pytest.mark.parametrize(
    "text", ["y ~ C(c)", "y ~ C(c) * h", "y ~ te(x, w) + re(c)", "y ~ C(c) * C(year)"]
)
def test_padding_adds_under_half_to_the_columns_beyond_the_least_class(text):
    assert encoded(LINEAR, frame())[0]._model.layout.columns.count == 32
    model = encoded(text, frame())[0]._model
    assert 1 <= model.layout.columns.count / model.columns.count < 1.5


def test_a_file_holds_no_padding(tmp_path):
    d = frame()
    state = rws.fit(LOGISTIC, d, rws.equations.binomial())
    rws.save(state, tmp_path / "state", rows=True)
    arrays = np.load(tmp_path / "state")
    # The intercept, x, and room for four levels of each factor; six scalars, y, g, h and x.
    assert arrays["sums/information"].shape == (10, 10) and arrays["kept/table"].shape[1] == 10
    np.testing.assert_allclose(table(rws.load(tmp_path / "state")), table(state), rtol=1e-12)


@pytest.mark.slow
def test_a_long_frame_is_summed_once_near_its_root(monkeypatch):
    """The rows are sorted, and one level has ten of them."""
    d, passes, sums = frame(110_000), [], Renewal.sums
    d.loc[:9, ["h", "event"]] = [("rare", k % 2) for k in range(10)]

    def counted(problem, *args, **kwargs):
        jax.debug.callback(lambda rows: passes.append(int(rows)), problem.pool.filled)
        return sums(problem, *args, **kwargs)

    def fit(rows, text=LOGISTIC):
        passes.clear()
        state = rws.fit(text, rows, rws.equations.binomial(), keep=99)
        jax.effects_barrier()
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_long_batches_in_any_order_and_a_further_pass_reach_the_full_fit():
    d = frame(220_000).sort_values("event")
    parts, full = chunks(d, 110_000), smf.logit(LOGISTIC, d).fit(disp=0)
    state = rws.fit(LOGISTIC, parts, rws.equations.binomial())
    assert distance(state, full) < 0.1 and rws.diagnostics(state).rows == len(d)
