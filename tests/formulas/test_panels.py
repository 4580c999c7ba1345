"""Several large terms, instruments, and clusters and lags of any kind, against dense algebra."""

import dask.dataframe as dd
import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import qr
from scipy.sparse.linalg import lsqr
from statsmodels.sandbox.regression.gmm import IV2SLS

import rwsjax as rws
from rwsjax.engine import pairs
from rwsjax.formulas import large
from rwsjax.regression.covariance import in_steps

E = rws.equations
pytestmark = pytest.mark.filterwarnings("ignore:.*sets aside")


def panel(rows=2400, seed=0):
    rng = np.random.default_rng(seed)
    sizes = {"a": 120, "b": 60, "t": 30, "g": 25}
    d = pd.DataFrame({name: rng.integers(n, size=rows) for name, n in sizes.items()})
    first, second = rng.normal(size=(2, 120))
    z, v, u = rng.normal(size=(3, rows))
    d = d.assign(z=z, v=v, x=rng.normal(first[d.a]), w=rng.uniform(0.5, 2, rows), town=d.a // 4)
    d["d"] = rng.normal(z + v / 2 + u + second[d.b])
    d["y"] = d.x + d.d / 2 + first[d.a] + second[d.b] + u * (1 + abs(d.x)) + np.sin(d.t / 3)
    return d.assign(n=rng.poisson(np.exp(0.3 * d.x + first[d.a] / 3 + second[d.b] / 3)))


DATA = panel()


@pytest.fixture(autouse=True)
def few_levels_are_many(monkeypatch):
    monkeypatch.setattr(large, "MANY_LEVELS", 40)


def pieces(frame, count=5):
    return [frame.iloc[own] for own in np.array_split(np.arange(len(frame)), count)]


def table(state, **options):
    return pd.DataFrame(rws.tidy(state, **options)).set_index("term")


def dummies(d, effects):
    each = [pd.get_dummies(d[name], drop_first=True, dtype=float) for name in effects]
    return np.column_stack([np.ones(len(d)), *each])


def by_hand(d, slopes, effects, instruments=None, weight=None):
    """The slopes, and each row's influence on them, with a column for every level."""
    root = np.sqrt(d[weight].to_numpy() if weight else np.ones(len(d)))[:, None]
    x, z = (root * np.c_[d[own], dummies(d, effects)] for own in (slopes, instruments or slopes))
    y, fitted = root[:, 0] * d.y.to_numpy(), z @ np.linalg.lstsq(z, x, rcond=None)[0]
    bread = np.linalg.pinv(fitted, 1e-10)
    value = bread @ y
    return value[: len(slopes)], pd.DataFrame((bread * (y - x @ value)).T[:, : len(slopes)])


def squares(influence, *keys):
    return (influence.groupby([key.to_numpy() for key in keys]).sum() ** 2).sum().to_numpy()


def factor(rows, coefficients, units):
    return units / (units - 1) * (rows - 1) / (rows - coefficients)


def assert_fit(state, slopes, value, variance, rtol=1e-5):
    found = table(state, robust=True).loc[slopes]
    assert_allclose(found.estimate, value, rtol=1e-6)
    assert_allclose(found.std_error**2, variance, rtol=rtol)


@pytest.mark.parametrize("order", ["one frame", "sorted pieces", "iterator", "dask"])
def test_three_effects_are_the_fit_with_a_column_for_each_level(order):
    data = DATA.sort_values("b")
    source = {"sorted pieces": pieces(data), "iterator": iter(pieces(data))}.get(order, data)
    if order == "dask":
        source = pytest.importorskip("dask.dataframe").from_pandas(data, 4, sort=False)
    state = rws.fit("y ~ x + d | a + b + t", source, weight="w")
    value, influence = by_hand(data, ["x", "d"], "abt", weight="w")
    assert_fit(state, ["x", "d"], value, (influence**2).sum() * 2400 / (2400 - 210))
    full, bare = (
        sm.WLS(data.y, np.c_[data[own], dummies(data, "abt")], data.w).fit()
        for own in (["x", "d"], [])
    )
    assert_allclose(table(state, robust=False).std_error, full.bse[:2])
    assert_allclose(rws.glance(state)["within_r_squared"], 1 - full.ssr / bare.ssr)
    found, right = (
        rws.predict(state, data[:9], robust=False),
        full.get_prediction(full.model.exog[:9]),
    )
    assert_allclose([found.value, found.stderr], [right.predicted_mean, right.se_mean], 1e-5)
    assert all(f"fe({k}): {data[k].nunique()} levels" in rws.summary(state) for k in "abt")


def test_one_pass_goes_through_merges_files_and_forgetting(tmp_path):
    text, (old, new) = "y ~ x + fe(a) + fe(b)", pieces(DATA.sort_values("b"), 2)
    a, b = (rws.stream(rws.formula(text), pieces(own[::-1], 3)) for own in (old, new))
    assert not a._model.layout.needs_the_host
    whole = rws.merge(rws.forget(a, 0.5), b)
    rws.save(whole, tmp_path / "state")
    state = rws.merge(rws.update(rws.formula(text), DATA[::-1]), rws.load(tmp_path / "state"))
    both = pd.concat([old.assign(w=0.5), new.assign(w=1), DATA.assign(w=1)])
    assert_allclose(table(state).estimate, by_hand(both, ["x"], "ab", weight="w")[0])
    assert "model-based, since others need a second pass" in rws.summary(state)
    with pytest.raises(TypeError, match="several large terms"):
        jax.jit(rws.update)(*rws.encode(state, DATA))


@pytest.mark.parametrize(
    ("effects", "cluster", "counted"),
    [("a", "g", 121), ("ab", "town", 61), ("ab", "g:t", 180), ("at", "t", 121), ("", "g:t", 2)],
)
def test_clusters_may_cross_the_effects_or_be_pairs(effects, cluster, counted):
    state = rws.fit(f"y ~ x | {' + '.join(effects) or 0}", pieces(DATA), cluster=cluster)
    value, influence = by_hand(DATA, ["x"], effects)
    keys = [DATA[name] for name in cluster.split(":")]
    units = influence.groupby(keys).ngroups
    assert_fit(state, ["x"], value, squares(influence, *keys) * factor(2400, counted, units))


@pytest.mark.parametrize(("effects", "counted"), [("", 2), ("ab", 2), ("at", 31)])
def test_two_ways_are_each_less_their_pairs(effects, counted):
    text = f"y ~ x | {' + '.join(effects) or 0}"
    state = rws.fit(text, pieces(DATA), cluster=["a", "b"])
    value, influence = by_hand(DATA, ["x"], effects)
    each = [squares(influence, *keys) for keys in ([DATA.a], [DATA.b], [DATA.a, DATA.b])]
    assert_fit(state, ["x"], value, (each[0] + each[1] - each[2]) * factor(2400, counted, 60))
    with pytest.warns(
        RuntimeWarning, match="One pass cannot give errors that are clustered by a and b"
    ):
        rws.tidy(rws.update(state, DATA[:50]))


def test_clusters_that_cross_only_later_or_in_a_merge_are_noticed():
    start = rws.update(rws.formula("y ~ x | a", cluster="town"), DATA)
    later = DATA.assign(town=DATA.town + 1)
    for state in (
        rws.update(start, later[:1]),
        rws.merge(start, rws.update(rws.formula("y ~ x | a", cluster="town"), later)),
    ):
        with pytest.warns(RuntimeWarning, match="so these are model-based"):
            rws.tidy(state)


@pytest.mark.parametrize("dated", [False, True])
def test_lags_take_gaps_as_gaps_in_any_order(dated):
    data = DATA[~DATA.t.isin([4, 11, 12])].reset_index(drop=True)
    months = pd.date_range("1969-01-31", periods=30, freq="ME")
    state = rws.fit(
        "y ~ x | a", pieces(data.assign(t=months[data.t]) if dated else data), time="t", lags=3
    )
    value, influence = by_hand(data, ["x"], "a")
    kernel = (1 - abs(np.subtract.outer(data.t.to_numpy(), data.t.to_numpy())) / 4).clip(0)
    assert_fit(
        state, ["x"], value, influence[0] @ kernel @ influence[0] * factor(len(data), 121, 27)
    )


def test_a_series_has_the_errors_of_newey_and_west():
    noise = np.random.default_rng(1).normal(size=(2, 604))
    x, y = (np.convolve(own, np.ones(5), "valid") for own in noise)
    data = pd.DataFrame({"x": x, "y": y, "t": np.arange(600) - 300})
    right = sm.OLS(y, sm.add_constant(x)).fit(
        cov_type="HAC", cov_kwds={"maxlags": 6, "use_correction": True}
    )
    state = rws.fit("y ~ x", data.sample(frac=1, random_state=0), time="t", lags=6)
    assert_allclose(table(state).std_error, right.bse)


@pytest.mark.parametrize(
    ("times", "steps"),
    [([1990, 1995, 2005], [0, 1, 3]), ([0, 2, 5], [0, 2, 5]), ([7.25, 7.5, 8.25], [0, 1, 4])],
)
def test_the_step_of_time_is_found(times, steps):
    assert_allclose(in_steps(np.array(times, float)), steps)


@pytest.mark.parametrize(
    "text", ["y ~ x + [d ~ z + v]", "y ~ [d ~ z + v + x] + x", "y ~ x | d ~ z + v"]
)
def test_instruments_are_two_stage_least_squares(text):
    state, columns = rws.fit(text, pieces(DATA)), sm.add_constant(DATA[["x", "d", "z", "v"]])
    right = IV2SLS(DATA.y, columns[["const", "x", "d"]], columns.drop(columns="d")).fit()
    assert_allclose(table(state, robust=False).iloc[:, :2].T, [right.params, right.bse])
    assert_allclose(rws.predict(state, DATA[["x", "d"]]).value, right.fittedvalues)
    first = sm.OLS(DATA.d, columns.drop(columns="d")).fit().f_test("z = v = 0")
    assert_allclose(rws.glance(state)["first_stage_f"], first.fvalue)
    value, influence = by_hand(DATA, ["x", "d"], "", ["x", "z", "v"])
    assert_fit(state, ["x", "d"], value, (influence**2).sum())
    assert rws.anova(state)["term"] == ["x", "d"]


@pytest.mark.parametrize(("effects", "counted"), [("a", 2), ("ab", 62)])
def test_instruments_go_with_effects_weights_and_clusters(effects, counted, tmp_path):
    state = rws.fit(
        f"y ~ x | {' + '.join(effects)} | d ~ z + v", pieces(DATA), weight="w", cluster="town"
    )
    rws.save(state, tmp_path / "state")
    value, influence = by_hand(DATA, ["x", "d"], effects, ["x", "z", "v"], "w")
    variance = squares(influence, DATA.town) * factor(2400, counted, 30)
    assert_fit(rws.load(tmp_path / "state"), ["x", "d"], value, variance)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ [d + x ~ z]", "too few instruments: 1 for 2"),
        ("y ~ x + [d ~ x]", "too few instruments"),
        ("y ~ [d ~ town] | a", "too few instruments: 0 for 1"),
        ("y ~ d + x | z + x", r"x \+ \[d ~ z\]"),
        ("y ~ d | z", r"y ~ x \+ \[d ~ z\]"),
        ("y ~ d | log(w)", "For instruments"),
        ("y ~ x | d | z", "For instruments"),
        ("y ~ d + [d ~ z]", "d is endogenous"),
        ("y ~ [d ~ z] + [x ~ v]", "one bracket"),
    ],
)
def test_wrong_instruments_are_refused(text, message):
    with pytest.raises(ValueError, match=message):
        rws.fit(text, DATA)


def test_poisson_with_three_effects_sets_a_level_of_zeros_aside():
    data = DATA.assign(n=DATA.n * (DATA.b != 7))
    state, kept = rws.fit("n ~ x | a + b + t", pieces(data, 3), E.poisson()), data[data.b != 7]
    right = sm.GLM(kept.n, np.c_[kept.x, dummies(kept, "abt")], sm.families.Poisson()).fit(
        cov_type="HC0"
    )
    variance = right.bse.iloc[0] ** 2 * len(kept) / right.df_resid
    with pytest.warns(RuntimeWarning, match="fe.b. sets aside 1 of its levels"):
        assert_fit(state, ["x"], right.params.iloc[0], variance, 1e-3)  # J is a step behind.


def test_crossed_logistic_effects_are_corrected_for_their_bias():
    rng = np.random.default_rng(2)
    a, b, x = np.arange(8000) // 8, rng.permutation(8000) // 8, rng.normal(size=8000)
    effects = rng.normal(0, 0.5, (2, 1000))
    data = {"a": a, "b": b, "x": x, "y": rng.logistic(x + effects[0, a] + effects[1, b]) > 0}
    plain, corrected = (rws.fit("y ~ x | a + b", data, E.binomial(), passes=n) for n in (2, "auto"))
    assert table(plain).estimate["x"] > 1.3 and abs(table(corrected).estimate["x"] - 1) < 0.12


def test_singletons_go_in_turn_and_unlinked_levels_have_no_prediction():
    tail = pd.DataFrame({"a": [200, 200, 201, 201], "b": [0, 100, 100, 101], "x": 1.0, "y": 2.0})
    apart = DATA[:600].assign(a=DATA.a % 9 + 300, b=DATA.b % 7 + 300)
    core = pd.concat([DATA, apart])
    plain, state = (
        rws.fit("y ~ x | a + b", d, cluster="b") for d in (core, pd.concat([tail, core]))
    )
    assert_allclose(table(state), table(plain), atol=1e-9)
    found = rws.predict(state, {"a": [0, 300, 300], "b": [0, 300, 0], "x": 0}).value
    assert np.isnan(found).tolist() == [False, False, True]


def test_a_chain_of_firms_converges_or_says_that_it_did_not(monkeypatch):
    rng, a = np.random.default_rng(3), np.arange(6000) // 4
    b = a + np.arange(6000) % 2
    x = rng.normal(np.cumsum(rng.normal(size=1501))[b])
    data = {"a": a, "b": b, "x": x, "y": rng.normal(x + b / 10)}
    design = sparse.hstack([x[:, None], *(sparse.eye_array(1501).tocsr()[own] for own in (a, b))])
    right = lsqr(design, data["y"], atol=1e-14, btol=1e-14, iter_lim=10**5)[0][0]
    assert_allclose(table(rws.fit("y ~ x | a + b", data)).estimate, right, rtol=1e-7)
    monkeypatch.setattr(pairs, "_MOST_STEPS", 100)
    with pytest.raises(RuntimeError, match="did not converge"):
        rws.fit("y ~ x | a + b", data)


def test_a_smooth_and_an_aliased_slope_go_beside_crossed_terms(monkeypatch):
    text = "y ~ x + town + I(b ** 2) + s(d) | a + b"
    states = [rws.fit(text, pieces(DATA))]
    monkeypatch.setattr(large, "MANY_LEVELS", 500)
    states.append(rws.fit(text, pieces(DATA)))
    with pytest.warns(RuntimeWarning, match="aliased: town, I"):
        ours, columns = (rws.predict(state, DATA[:50]).value for state in states)
        assert_allclose(*(table(state).iloc[:, :2] for state in states), rtol=1e-3)
    assert_allclose(ours, columns, atol=1e-3)


def test_hypotheses_are_the_t_and_f_tests():
    data = DATA.assign(k=np.array(["p", "q r", "s"])[DATA.t % 3])
    state = rws.fit("y ~ x + d + k", data)
    right = sm.formula.ols("y ~ x + d + k", data).fit(cov_type="HC0")
    texts = "x + 2 * `k[T.q r]` = 1", "-(d - k[T.s]) / 2 == Intercept - 1e-1"
    rows, sides = np.array([[0, 2, 0, 1, 0], [-1, 0, 0.5, 0, -0.5]]), np.array([1, -0.1])
    found, each = rws.hypothesis(state, *texts), right.t_test((rows, sides))
    assert found["term"] == [*texts, "joint"]
    assert_allclose([found["estimate"][:2], found["std_error"][:2]], [each.effect - sides, each.sd])
    joint = right.wald_test((rows, sides), scalar=True)
    assert_allclose([found["statistic"][2], found["p_value"][2]], [joint.statistic, joint.pvalue])
    assert rws.hypothesis(state, "x", "2 * x")["p_value"][2] == pytest.approx(right.pvalues["x"])
    for wrong in ("x * d = 0", "x = d = 0", "1 = 2", "xx = 0", "x ** 2", "x / 0"):
        with pytest.raises(ValueError, match=r"linear in|Did you mean 'x'"):
            rws.hypothesis(state, wrong)


def test_compare_has_a_column_for_each_fit_and_escapes_names():
    fits = rws.fit("y ~ x", DATA), rws.fit("y ~ x | a + b | d ~ z", DATA, cluster="town")
    text = rws.compare(*fits, names=["<b>", "IV"])
    lines = {line.split("  ")[0]: line.split() for line in text.splitlines()}
    assert lines["x"][1:] == [f"{table(fit).estimate['x']:.4g}***" for fit in fits]
    assert lines["fe(b)"][1] == "60" and "IV standard errors: clustered by town" in text
    assert "&lt;b&gt;" in text._repr_html_()


def test_an_event_study_runs_along_the_x_axis_without_its_effects():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    state = rws.fit("y ~ C(since, reference=-1) | a + b", DATA.assign(since=DATA.t // 3 - 4))
    ax = rws.plot(state)
    x, y = ax.lines[0].get_data()
    assert list(x) == list(range(-4, 6))
    assert_allclose(np.array(y, float), np.insert(table(state).estimate, 3, 0))
    assert "fe(b)" in rws.plot(state, term="fe(b)").get_title()
    pyplot.close("all")


def finite_rows(d, y, effects):
    """Drops the levels whose y is always 0, or always 1 if it is binary, until none is left."""
    ends = [0, 1] if d[y].max() == 1 else [0]
    while (gone := sum(d.groupby(k)[y].transform("mean").isin(ends) for k in effects) > 0).any():
        d = d[~gone]
    return d


def test_skewed_counts_have_the_same_fit_in_any_order(rng):
    """The rows of a gravity model, whose flows differ by many powers of ten."""
    o, e, t = np.indices((12, 12, 4)).reshape(3, -1)
    size, pair = rng.normal(0, 2, 12), rng.normal(0, 1.5, 144)[12 * o + e]
    d = pd.DataFrame({"a": 12 * o + e, "b": 4 * o + t, "g": 4 * e + t, "x": rng.normal(size=576)})
    d["y"] = 1000 * np.floor(np.exp(size[o] + size[e] + pair + d.x / 5) * rng.gamma(2, 2, 576))
    kept = finite_rows(d, "y", "abg")
    x = np.c_[kept.x, independent(dummies(kept, "abg"))]
    right = sm.GLM(kept.y / 1000, x, sm.families.Poisson()).fit(tol=1e-10).params.iloc[0]
    sources = d, pieces(d, 3), pieces(d.sort_values("y"), 4), dd.from_pandas(d, npartitions=3)
    found = [table(rws.fit("y ~ x | a + b + g", s, E.poisson(), cluster="a")) for s in sources]
    for own in found:
        assert_allclose(own.estimate, right, atol=1e-3 * found[0].std_error.x)
        assert_allclose(own.std_error, found[0].std_error, rtol=0.005)


def independent(columns):
    """Returns as many of the columns as are independent."""
    return columns[:, qr(columns, mode="r", pivoting=True)[1][: np.linalg.matrix_rank(columns)]]


@pytest.mark.parametrize("levels", [30, 150])
def test_levels_that_only_infinite_ones_held_are_set_aside_too(rng, levels, monkeypatch):
    """With 30 levels, b would have columns but for its infinite effects."""
    d = pd.DataFrame({"a": rng.integers(200, size=1500), "x": rng.normal(size=1500)})
    d["b"] = (levels * rng.random(1500) ** 3).astype(int)
    d["y"] = 1 * (rng.logistic(d.x / 2 + rng.normal(-1, 2, 200)[d.a] - 9 * (d.b == 20)) > 0)
    kept = finite_rows(d, "y", "ab")
    with monkeypatch.context() as patch:
        patch.setattr(large, "MANY_LEVELS", 5)
        right = rws.fit("y ~ x | a + b", kept, E.binomial(), cluster="a")
    deviance = rws.glance(right)["deviance"]
    for source in (d, pieces(d.sort_values("b"), 3), dd.from_pandas(d, npartitions=3)):
        state = rws.fit("y ~ x | a + b", source, E.binomial(), cluster="a")
        assert_allclose(table(state).iloc[:, :2], table(right).iloc[:, :2], rtol=0.01)
        assert rws.glance(state)["deviance"] == pytest.approx(deviance, abs=0.1)
        assert d.index[np.isfinite(rws.predict(state, d).value)].equals(kept.index)


def test_many_effects_do_not_set_off_the_guard_of_few_clusters():
    state = rws.fit("y ~ x | a + t + g", DATA[:900], cluster="b")
    assert_allclose(table(state).std_error, table(state, robust="HC0").std_error)
    assert "†" not in rws.summary(state)


def test_faded_rows_have_the_errors_of_their_weights():
    d = DATA.sort_values("t").assign(faded=lambda d: 2 ** ((d.t - 29) / 5))
    right = table(rws.fit("y ~ x | a + b", d, weight="faded", cluster="g"))
    for source in (d, pieces(d)):
        state = rws.fit("y ~ x | a + b", source, time="t", half_life=5, cluster="g")
        assert_allclose(table(state), right, rtol=1e-5)
