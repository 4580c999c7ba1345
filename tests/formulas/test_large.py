"""One large term, `fe` or `re`, against dummies in statsmodels and against closed forms."""

import json
import re
from pathlib import Path

import dask.dataframe as dd
import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from format_4.large import make as released
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar

import rwsjax as rws
from rwsjax.formulas import large
from rwsjax.formulas.keys import KeyTable, keys_of_labels

TEXT, SLOPES = "y ~ x + w + k + fe(g)", ["x", "w", "k[T.b]", "k[T.c]"]
POISSON, BINOMIAL = rws.equations.poisson(), rws.equations.binomial()


def panel(levels, rows, seed=0):
    """Rows whose x goes with their level's effect. v is constant within levels."""
    rng = np.random.default_rng(seed)
    g, effect = rng.integers(0, levels, rows), rng.normal(size=levels)
    x, w, k = rng.normal(effect[g]), rng.normal(size=rows), rng.choice(list("abc"), rows)
    theta = 0.3 * x - 0.2 * w + 0.5 * (k == "b") + 0.7 * effect[g]
    columns = {"g": g, "town": g // 4, "x": x, "w": w, "k": k, "v": rng.normal(size=levels)[g]}
    return pd.DataFrame(columns).assign(
        y=rng.normal(theta, 1 + np.abs(w) / 2),
        count=rng.poisson(np.exp(theta - 1.5)),
        event=1 * (rng.random(rows) < 1 / (1 + np.exp(-theta))),
        size=rng.uniform(0.5, 2, rows),
    )


def pieces(frame, count):
    return [frame[k : k + len(frame) // count] for k in range(0, len(frame), len(frame) // count)]


def stream(text, frames, *arguments, **keywords):
    return rws.stream(rws.formula(text, *arguments, **keywords), frames)


def table(state, **keywords):
    return pd.DataFrame(rws.tidy(state, **keywords)).set_index("term")


def spread(state, term):
    return float(re.search(rf"re\({term}\): standard deviation ([\d.]+)", rws.summary(state))[1])


def dummies(frame, text="y ~ x + w + k + C(g)"):
    return smf.ols(text, frame)


def clustered(frame, by):
    """Errors clustered as fixest has them, which leaves nested effects out of the count."""
    options = {"groups": frame[by], "use_correction": False}
    plain = dummies(frame).fit(cov_type="cluster", cov_kwds=options).bse[SLOPES]
    count, rows = frame[by].nunique(), len(frame)
    return plain * np.sqrt(count / (count - 1) * (rows - 1) / (rows - len(SLOPES)))


DATA, MANY = panel(200, 2400), panel(600, 4800)


@pytest.fixture(scope="module")
def fitted():
    jax.config.update("jax_enable_x64", False)
    return rws.fit(TEXT, pieces(DATA, 3))


def test_fixed_effects_are_dummies(fitted):
    model, found = dummies(DATA), table(fitted)
    assert list(found.index) == SLOPES
    assert_allclose(found.estimate, model.fit().params[SLOPES], rtol=1e-9)
    for robust, kind in ((True, "HC1"), ("HC0", "HC0"), (False, "nonrobust")):
        expected = model.fit(cov_type=kind).bse[SLOPES]
        assert_allclose(table(fitted, robust=robust).std_error, expected, rtol=1e-8)
    fit, whole = model.fit(), rws.glance(fitted)
    assert_allclose([whole["aic"], whole["r_squared"]], [fit.aic, fit.rsquared])
    assert rws.anova(fitted)["term"] == ["x", "w", "k"]
    assert len(rws.summary(fitted).splitlines()) < 20


def test_predictions_and_contrasts_have_the_errors_of_dummies(fitted):
    fit, rows = dummies(DATA).fit(), DATA[:50]
    expected = fit.get_prediction(rows).summary_frame()
    assert_allclose(np.array(rws.predict(fitted, rows, robust=False)).T, expected.iloc[:, :4], 1e-4)
    effects = fit.get_prediction(rows.assign(x=0, w=0, k="a")).summary_frame()
    found = rws.predict(fitted, rows.g, term="fe(g)", robust=False)
    assert_allclose(np.array(found).T, effects.iloc[:, :4], rtol=1e-4)
    terms = sum(rws.predict(fitted, rows, term=k).value for k in range(4))
    assert_allclose(terms, expected["mean"], atol=1e-5)
    test = fit.t_test(fit.model.exog[:50].mean(0) - fit.model.exog[50:80].mean(0))
    found = rws.contrast(fitted, rows, DATA[50:80], robust=False)
    assert_allclose([found.value[0], found.stderr[0]], [test.effect[0], test.sd[0, 0]], rtol=1e-5)
    with pytest.warns(RuntimeWarning, match="never seen, such as 777"):
        assert np.isnan(rws.predict(fitted, rows.assign(g=777)).value).all()


def test_one_pass_clusters_by_the_levels_and_says_so():
    state = stream(TEXT, pieces(DATA.sort_values("g"), 3))
    assert "clustered by g (200 clusters)" in rws.summary(state)
    assert_allclose(table(state).std_error, clustered(DATA, "g"), rtol=1e-8)
    assert_allclose(table(state, robust=False).std_error, dummies(DATA).fit().bse[SLOPES])


def test_a_fit_that_goes_on_does_not_use_a_stale_meat(fitted):
    more = panel(200, 2400).assign(y=lambda d: d.y + np.sin(d.g))
    state, both = rws.update(fitted, more), pd.concat([DATA, more])
    assert "clustered by g" in rws.summary(state)
    assert_allclose(table(state).std_error, clustered(both, "g"), rtol=1e-8)


@pytest.mark.parametrize(("frame", "by"), [(DATA, "town"), (MANY, "g")])
def test_clusters_that_hold_the_levels_are_exact(frame, by):
    state = rws.fit(TEXT, pieces(frame, 3), cluster=by)
    # A last pass counts as fixest does: without the singletons, and with the constant.
    counted = frame if by == "town" else frame[frame.duplicated("g", keep=False)]
    spare = len(counted) - len(SLOPES)
    right = clustered(counted, by) * (1 if by == "town" else np.sqrt(spare / (spare - 1)))
    assert f"clustered by {by} ({counted[by].nunique()} clusters)" in rws.summary(state)
    assert_allclose(table(state).std_error, right, rtol=1e-7)


def test_what_is_constant_within_levels_is_aliased():
    state = rws.fit("y ~ v + x + w + k + fe(g)", DATA.assign(v=2000 + DATA.v))
    with pytest.warns(RuntimeWarning, match="aliased: v\\."):
        found = table(state)
    fit = dummies(DATA).fit(cov_type="HC1")
    assert_allclose(found.loc[SLOPES].iloc[:, :2].T, [fit.params[SLOPES], fit.bse[SLOPES]], 1e-7)
    predicted = rws.predict(state, DATA.assign(v=2000 + DATA.v)).value
    assert_allclose(predicted, fit.fittedvalues, atol=1e-5)


def test_merges_weights_and_forgetting_are_weighted_least_squares():
    first, second = DATA[DATA.g < 150][::2], DATA[DATA.g > 50][1::2].assign(x=lambda d: d.x + 50)
    named = second.assign(g=second.g.astype(str))
    a, b = (stream(TEXT, frame, weight="size") for frame in (first, named))
    both = pd.concat([first.assign(size=first["size"] / 4), second])
    expected = smf.wls("y ~ x + w + k + C(g)", both, weights=both["size"]).fit()
    state = rws.merge(rws.forget(a, 0.25), b)
    assert_allclose(table(state).estimate, expected.params[SLOPES], rtol=1e-7)
    assert_allclose(rws.predict(state, both).value, expected.fittedvalues, atol=1e-4)


@pytest.mark.parametrize("rows", [False, True])
def test_a_file_holds_the_levels(fitted, tmp_path, rows):
    rws.save(fitted, tmp_path / "a.rws", rows=rows)
    loaded, more = rws.load(tmp_path / "a.rws"), panel(300, 800, 1)
    assert rws.summary(loaded) == rws.summary(fitted)
    assert rws.summary(rws.update(loaded, more)) == rws.summary(rws.update(fitted, more))


@pytest.mark.parametrize("name", released.MODELS)
@pytest.mark.filterwarnings("ignore:This fit may be")
def test_released_files_open_and_learn(name):
    folder = Path(released.__file__).parent
    expected = json.loads((folder / "expected.json").read_text())[name]
    state = rws.load(folder / f"{name}.rws")
    assert_allclose(released.answers(state), expected["saved"], atol=1e-4)
    later = rws.update(state, released.frame(1))
    assert_allclose(released.answers(later), expected["continued"], atol=2e-3)


def test_a_damaged_table_of_keys_is_refused(fitted, tmp_path):
    rws.save(fitted, tmp_path / "a.rws")
    arrays = dict(np.load(tmp_path / "a.rws"))
    arrays["keys"][0] ^= 1
    np.savez(tmp_path / "b.npz", **arrays)
    with pytest.raises(ValueError, match="its coding of g is impossible"):
        rws.load(tmp_path / "b.npz")


def within(frame, columns):
    return frame[columns] - frame.groupby("g")[columns].transform("mean")


@pytest.mark.parametrize("name", [lambda g: g * 2**40 - 7, lambda g: g.map("user {}".format)])
def test_thousands_of_levels_arrive_merge_and_resume(name, tmp_path):
    frame = panel(3000, 9000).sort_values("g").assign(g=lambda d: name(d.g))
    centred, parts = within(frame, ["y", "x", "w"]), pieces(frame, 4)
    expected = np.linalg.lstsq(centred[["x", "w"]], centred.y)[0]
    text, path = "y ~ x + w + fe(g)", tmp_path / "run.rws"
    rws.stream(rws.formula(text), parts[:3], checkpoint=path)
    resumed = rws.stream(rws.formula(text), parts, checkpoint=path)
    merged = rws.merge(stream(text, frame[::2]), stream(text, frame[1::2][::-1]))
    assert rws.summary(resumed) == rws.summary(stream(text, parts))
    for state in (resumed, merged):
        assert_allclose(table(state).estimate, expected, rtol=1e-9)
        residuals = frame.y - rws.predict(state, frame).value
        assert_allclose(residuals, centred.y - centred[["x", "w"]] @ expected, atol=1e-4)


def test_keys_do_not_depend_on_a_column_s_type():
    numbers = [0, -5, 17, 2**63 - 1, -(2**63)]
    assert_array_equal(keys_of_labels(numbers), numbers)
    assert_array_equal(keys_of_labels(list(map(str, numbers))), numbers)
    assert_array_equal(keys_of_labels([17.0, "a"]), keys_of_labels(["17", "a", "longer"])[:2])
    odd = ["", "-", "017", "-0", "1-7", "+17", "１７", "17 ", "17", 2**64, 1.5, "a" * 99, "a" * 98]
    assert len(set(keys_of_labels(odd))) == len(odd)
    assert keys_of_labels(["a"]).view(np.uint64)[0] == 0xAF63DC4C8601EC8C  # FNV-1a's test vector


def test_a_table_of_keys_is_a_dictionary(rng):
    keys, codes = KeyTable(), {}
    for size in (1, 10, 300, 30, 5000, 100):
        new = rng.integers(-3000, 3000, size) << 40
        before, keys = keys, keys.extend(new, None)
        assert_array_equal(before.find(new), [codes.get(key, -1) for key in new])
        expected = [codes.setdefault(key, len(codes)) for key in new]
        assert_array_equal(keys.find(new), expected)


def test_poisson_sets_aside_the_levels_with_no_events():
    finite = DATA[DATA.groupby("g")["count"].transform("sum") > 0]
    model = smf.glm("count ~ x + w + k + C(g)", finite, family=sm.families.Poisson())
    expected, text = model.fit(tol=1e-12), "count ~ x + w + k + fe(g)"
    aside = f"sets aside {200 - finite.g.nunique()} of its levels, with {2400 - len(finite)} rows"
    for frames, tolerance in ((DATA, 1e-5), (pieces(DATA, 6), 0.02)):
        state = rws.fit(text, frames, POISSON)
        with pytest.warns(RuntimeWarning, match=aside):
            found, summary = table(state, robust=False), rws.summary(state)
            unknown = np.isnan(rws.predict(state, DATA).value)
        assert (
            np.abs((found.estimate - expected.params[SLOPES]) / found.std_error).max() < tolerance
        )
        assert_allclose(found.std_error, expected.bse[SLOPES], rtol=tolerance)
        assert re.search(aside, summary)
        assert_array_equal(unknown, ~DATA.g.isin(finite.g))
    once = stream(text, pieces(DATA, 6), POISSON)
    with pytest.warns(RuntimeWarning) as caught:
        error = (table(once).estimate - expected.params[SLOPES]) / expected.bse[SLOPES]
    assert any("few rows come" in str(warning.message) for warning in caught)
    assert 0.1 < np.abs(error).max() < rws.diagnostics(once).approximation


def reml(frame, columns):
    """Returns the coefficients, their errors, the spread and the effects of y ~ columns + re(g)."""
    x, y = sm.add_constant(frame[columns]), frame.y
    both, sizes = x.assign(y=y), frame.groupby("g").size().to_numpy()
    totals = both.groupby(frame.g).sum().to_numpy()

    def at(log_ridge):
        pivots = sizes + np.exp(log_ridge)
        gram = both.T.to_numpy() @ both.to_numpy() - totals.T / pivots @ totals
        beta = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
        phi = (gram[-1, -1] - beta @ gram[:-1, -1]) / (len(y) - len(beta))
        loss = (len(y) - len(beta)) * np.log(phi) + np.linalg.slogdet(gram[:-1, :-1])[1]
        errors = np.sqrt(phi * np.diag(np.linalg.inv(gram[:-1, :-1])))
        effects = (totals[:, -1] - totals[:, :-1] @ beta) / pivots
        found = beta, errors, np.sqrt(phi / np.exp(log_ridge)), effects
        return loss + (np.log(pivots) - log_ridge).sum(), found

    return at(minimize_scalar(lambda t: at(t)[0], bounds=(-10, 15)).x)[1]


def test_random_effects_are_reml_however_the_levels_come():
    text, (beta, errors, deviation, effects) = "y ~ x + v + re(g)", reml(MANY, ["x", "v"])
    whole, growing = rws.fit(text, MANY), stream(text, [MANY[MANY.g < 60], MANY[MANY.g >= 60]])
    for state in (whole, growing):
        found = table(state, robust=False)
        assert np.abs((found.estimate - beta) / errors).max() < 0.005
        assert_allclose(found.std_error, errors, rtol=1e-3)
        assert_allclose(spread(state, "g"), deviation, rtol=1e-3)
        own = rws.predict(state, np.unique(MANY.g), term="re(g)").value
        assert_allclose(own, effects, atol=1e-3)
    assert "clustered by g" in rws.summary(growing)
    assert_allclose(table(growing).std_error, table(whole).std_error, rtol=0.15)
    new = rws.predict(whole, {"x": 0, "v": 0, "g": [-1]}, robust=False)
    assert_allclose([new.value[0], new.stderr[0]], [beta[0], errors[0]], rtol=2e-3)
    assert rws.anova(whole)["p_value"][-1] < 1e-10
    assert rws.anova(rws.fit("w ~ x + v + re(g)", MANY))["p_value"][-1] > 0.01


@pytest.mark.slow
def test_a_large_logistic_term_is_the_same_model_as_a_small_one(monkeypatch):
    text = "event ~ s(x) + v + re(town) + re(g)"
    small = rws.fit(text, DATA, BINOMIAL)
    monkeypatch.setattr(large, "MANY_LEVELS", 100)
    state = rws.fit(text, pieces(DATA, 3), BINOMIAL)
    assert "of 200 levels" in rws.summary(state) and "levels" not in rws.summary(small)
    ours, theirs = (rws.predict(each, DATA, robust=False) for each in (state, small))
    assert np.abs((ours.value - theirs.value) / theirs.stderr).max() < 0.05
    assert_allclose(ours.stderr, theirs.stderr, rtol=0.03)
    assert_allclose(spread(state, "g"), spread(small, "g"), rtol=0.02)
    assert_allclose(*(rws.anova(each)["p_value"][2] for each in (state, small)), atol=0.05)
    assert_allclose(*(rws.diagnostics(each).penalty[2] for each in (state, small)), rtol=0.05)


def test_the_term_with_more_levels_takes_over(monkeypatch):
    monkeypatch.setattr(large, "MANY_LEVELS", 50)
    frame = DATA.assign(day=np.arange(len(DATA)) % 40).sort_values("g")
    text, fit = "y ~ x + fe(day) + fe(g)", dummies(frame, "y ~ x + C(day) + C(g)").fit()
    state = stream(text, [frame[:300], frame[300:]])
    assert "fe(g): 200 levels" in rws.summary(state)
    assert "fe(day): 40 levels" in rws.summary(stream(text, frame[:300]))
    found = table(state, robust=False)
    assert_allclose(found.iloc[:, :2].T, [[fit.params["x"]], [fit.bse["x"]]])
    terms = sum(rws.predict(state, frame, term=k).value for k in range(3))
    assert_allclose(terms, fit.fittedvalues, atol=1e-4)


def test_a_random_term_that_spans_clusters_goes_back_into_the_design(monkeypatch):
    text, frame = "y ~ x + re(g)", DATA[DATA.g < 30]
    frames = [frame[frame.g < 20], frame[frame.g >= 20], frame[:5].assign(town=7)]
    expected = stream(text, frames, cluster="town")
    monkeypatch.setattr(large, "MANY_LEVELS", 25)
    assert "of 30 levels" in rws.summary(stream(text, frames[:-1], cluster="town"))
    found = stream(text, frames, cluster="town")
    for robust in ("HC0", False):
        assert_allclose(table(found, robust=robust), table(expected, robust=robust), rtol=1e-6)
    # The guard counts a slope's clusters in the state's own whitening, which the two do not share.
    assert_allclose(table(found), table(expected), rtol=1e-4)


@pytest.mark.slow
def test_a_large_term_works_under_a_transformation():
    state, batch = rws.encode(rws.formula(TEXT), DATA)
    stacked = jax.tree.map(lambda a: a.reshape(6, -1, *a.shape[1:]), batch)

    @jax.jit
    def run(state, stacked):
        state = rws.replay(state, stacked)
        return rws.coefficients(state), rws.predict(state, batch).value

    (found, predicted), fit = run(state, stacked), dummies(DATA).fit()
    assert_allclose(found.value[:4], fit.params[SLOPES], atol=1e-4)
    assert_allclose(found.stderr[:4], clustered(DATA, "g"), rtol=1e-3)
    assert_allclose(predicted, fit.fittedvalues, atol=1e-3)


def test_dask_fits_and_reads_again(fitted):
    frame = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=3)
    state = rws.distributed.fit(rws.formula(TEXT), frame, passes=1)
    assert_allclose(table(state).std_error, clustered(DATA, "g"), rtol=1e-8)
    assert_allclose(table(rws.distributed.fit(rws.formula(TEXT), frame)), table(fitted), rtol=1e-6)
    again = rws.distributed.fit(rws.rewind(state), frame)
    assert_allclose(table(again), table(fitted), rtol=1e-6)


def test_fixed_effects_of_another_equation_stay_in_the_design():
    frame, median = DATA[DATA.g < 10], rws.equations.huber()
    expected = table(rws.fit("y ~ x + C(g)", frame, median)).loc[["x"]]
    assert_allclose(table(rws.fit("y ~ x + fe(g)", frame, median)), expected, rtol=1e-3)


def test_a_level_for_each_row_has_no_spread():
    state = rws.fit("y ~ x + v + re(g)", MANY[:1000].assign(g=np.arange(1000)))
    with pytest.warns(RuntimeWarning, match="Every row has its own level of g"):
        rws.tidy(state)


def test_too_many_levels_are_refused_with_a_cure():
    ids = {"y": np.ones(3000), "g": np.arange(3000), "h": np.arange(3000)}
    with pytest.raises(ValueError, match=r"re\(g\) or fe\(g\)"):
        rws.fit("y ~ C(g)", ids)
    for text, equation in (("y ~ fe(g) + re(h)", None), ("y ~ re(g)", rws.equations.huber())):
        with pytest.raises(ValueError, match=r"3,000 levels.*or else one re"):
            rws.fit(text, ids, equation)
    many = np.arange(2**21 + 1)
    with pytest.raises(ValueError, match="2,097,153 levels, and may have 2,097,152"):
        rws.fit("y ~ fe(g)", {"y": many, "g": many})
    with pytest.raises(ValueError, match="Their product may be at most"):
        rws.fit("y ~ C(h) + fe(g)", {"y": many[::9], "g": many[::9], "h": many[::9] % 1001})


def test_rows_from_before_a_term_was_large_have_their_share_of_the_errors(monkeypatch):
    monkeypatch.setattr(large, "MANY_LEVELS", 100)
    frame = DATA[DATA.g < 110].assign(y=lambda d: d.x + d.v + np.sin(d.index**2))
    state = stream("y ~ x + v + re(g)", [frame[frame.g < 100], frame[frame.g >= 100]])
    assert "clustered by g (110 clusters)" in rws.summary(state)
    assert_allclose(table(state).std_error, reml(frame, ["x", "v"])[1], rtol=0.2)


def test_the_plot_of_a_large_term_is_short(fitted):
    figure = rws.plot(fitted, term="fe(g)")
    assert figure.get_title() == "fe(g), at percentiles of 200 levels"
    effects = rws.predict(fitted, np.arange(200), term="fe(g)").value
    drawn = figure.lines[0].get_xdata()
    assert_allclose([drawn[0], drawn[-1], len(drawn)], [effects.max(), effects.min(), 101], 1e-5)


def test_skewed_amounts_do_not_pass_for_a_spread_between_many_levels(rng):
    """Under a true null, the p-values have a median near a half."""
    frames = ({"g": np.arange(2505) // 5, "y": rng.exponential(size=2505)} for _ in range(21))
    fits = (rws.fit("y ~ re(g)", frame, rws.equations.gamma()) for frame in frames)
    assert np.median([rws.anova(state)["p_value"][-1] for state in fits]) > 0.15


def test_laplaces_fit_from_dask_is_that_of_the_frame_and_goes_through_a_file(rng, tmp_path):
    g = np.arange(2400) // 4
    d = pd.DataFrame({"g": g, "x": rng.normal(size=2400)})
    d["y"] = rng.poisson(np.exp(d.x / 3 + rng.normal(0, 0.5, 600)[g]))
    whole, parts = (
        rws.fit("y ~ x + re(g)", source, rws.equations.poisson())
        for source in (d, dd.from_pandas(d, npartitions=2))
    )
    rws.save(parts, tmp_path / "a.rws")
    assert_allclose(table(rws.load(tmp_path / "a.rws")).iloc[:, :2], table(whole).iloc[:, :2], 0.01)
