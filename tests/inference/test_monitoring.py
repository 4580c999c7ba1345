"""`anytime`, `score_test` and `contrast`, against closed forms and statsmodels."""

import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import integrate, stats
from support import MODELS, draw, feed, make, slow

import rwsjax as rws
from rwsjax import equations as eq

TEXT = "y ~ x + g"


def table(rng, n, levels="abc"):
    x, g = rng.normal(size=n), rng.choice(list(levels), n)
    signal = 0.1 * x + 0.2 * (g == "b")
    event = rng.random(n) < 1 / (1 + np.exp(-signal))
    return pd.DataFrame({"x": x, "g": g, "y": signal + rng.normal(size=n), "event": 1 * event})


def plain(rng, n=2000, model="parametric", equation="mean"):
    return feed(make(model, equation), draw(rng, model, equation, n))


def radius(n, planned, miss=0.05):
    r = planned / (planned + 8 * n)
    return np.sqrt(np.log(1 / (r * miss**2)) / (1 - r))


def p_value(wald, df, n, planned):
    r = planned / (planned + 8 * n)
    return np.minimum(r ** (-df / 2) * np.exp((r - 1) * wald / 2), 1)


# anytime


@pytest.mark.parametrize(("planned", "level"), [(2000, 0.95), (100, 0.99), (10**6, 0.8)])
def test_anytime_intervals_and_p_values(rng, planned, level):
    state = plain(rng)
    usual, found = rws.coefficients(state), rws.coefficients(state, level=level, anytime=planned)
    wanted = radius(2000, planned, 1 - level)
    assert_allclose(found.upper - usual.value, wanted * usual.stderr, 1e-4)
    wald = np.array(usual.value / usual.stderr, float) ** 2
    assert_allclose(found.pvalue, p_value(wald, 1, 2000, planned), 1e-3, 1e-30)
    at = rws.predict(state, z=[[1, 2]], level=level, anytime=planned)
    assert_allclose(at.value - at.lower, wanted * at.stderr, 1e-4)


def test_with_an_estimated_variance_the_evidence_is_a_mixture_of_likelihood_ratios(rng):
    y = rng.normal(0.6, size=40)
    found = rws.tidy(rws.fit("y ~ 1", {"y": y}), robust=False, anytime=80)

    def mixture(t):
        """The noncentral t against the central one, for an effect size with a prior of 10 rows."""
        each = lambda d: stats.nct.pdf(t, 39, d * 40**0.5) * stats.norm.pdf(d, 0, 10**-0.5)  # noqa: E731
        return integrate.quad(each, -2, 2)[0] / stats.t.pdf(t, 39)

    assert found["p_value"][0] == pytest.approx(1 / mixture(stats.ttest_1samp(y, 0)[0]), 1e-4)
    assert mixture((found["conf_high"][0] - y.mean()) / stats.sem(y)) == pytest.approx(20, 1e-4)


def test_anytime_in_tables(rng):
    state = rws.fit(TEXT, table(rng, 2000))
    usual, found = rws.anova(state), rws.anova(state, anytime=500)
    wanted = p_value(usual["statistic"], usual["df"], 2000, 500)
    assert_allclose(found["p_value"], wanted, 1e-6)
    assert rws.tidy(state, anytime=500)["p_value"][1] == pytest.approx(found["p_value"][0])
    assert (found["p_value"] > usual["p_value"]).all() and found["p_value"].min() < 1


@pytest.mark.slow
def test_anytime_holds_over_many_looks_where_plain_intervals_do_not(rng):
    def misses(state, _):
        each = (rws.coefficients(state, anytime=planned) for planned in (None, 10_000))
        return [(found.lower > 0) | (found.upper < 0) for found in each]

    def watch(y):
        return rws.trace(rws.parametric(eq.mean()), rws.Batch(y=y), misses)[1]

    found = jax.jit(jax.vmap(watch))(rng.normal(size=(400, 200, 50)))
    usual, always = (missed.any(1).mean() for missed in found)
    assert usual > 0.3 and always < 0.05


def test_anytime_cannot_tell_from_few_rows_few_clusters_or_no_variation(rng):
    def tells_nothing(found):
        return np.isposinf(found.upper).all() and (found.pvalue == 1).all()

    assert tells_nothing(rws.coefficients(plain(rng, 20), anytime=20))
    assert tells_nothing(rws.coefficients(rws.fit("y ~ 1", {"y": np.ones(99)}), anytime=99))
    assert np.isnan(rws.coefficients(make("parametric", "mean"), anytime=99)[:5]).all()
    state = rws.fit(TEXT, table(rng, 500).assign(id=np.arange(500) % 12), cluster="id")
    with pytest.warns(RuntimeWarning, match="needs 30 clusters, and there are only 12"):
        assert tells_nothing(rws.coefficients(state, anytime=500))


def test_anytime_is_refused_where_it_cannot_hold(rng):
    state = plain(rng)
    faded = rws.fit(TEXT, table(rng, 500).assign(t=0), time="t", half_life=1)
    for forgetful in (rws.forget(state, 0.999), faded):
        with pytest.raises(ValueError, match="does not hold after forget"):
            rws.tidy(forgetful, anytime=100)
    read = jax.jit(lambda state, planned: rws.coefficients(state, anytime=planned)[2:5])
    assert np.isnan([read(rws.forget(state, 0.9), 100.0), read(state, -1.0)]).all()
    assert_allclose(read(state, 100.0), rws.coefficients(state, anytime=100)[2:5], 1e-4, 1e-30)
    for bad in (True, False, "100", [100], 0, 0.05, np.inf, np.nan):
        with pytest.raises((TypeError, ValueError), match="anytime must be"):
            rws.coefficients(state, anytime=bad)
    for options in ({"simultaneous": True}, {"interval": "observation"}):
        with pytest.raises(ValueError, match="cannot be combined"):
            rws.predict(state, anytime=100, **options)
    with pytest.raises(ValueError, match="for one fit"):
        rws.anova(state, state, anytime=100)


@pytest.mark.parametrize("model", ["spline", slow("binned"), slow("two-step")])
def test_anytime_warns_for_a_curve(rng, model):
    state = plain(rng, model=model)
    with pytest.warns(RuntimeWarning, match="not known to hold"):
        found = rws.predict(state, [0.3, 0.6], anytime=2000)
    assert (
        found.upper - found.lower > 1.5 * np.diff(rws.predict(state, [0.3, 0.6])[2:], 1, 0)
    ).all()


def test_anytime_warns_for_random_effects_under_jit_too(rng):
    state = rws.fit("y ~ x + re(g)", table(rng, 500))
    read = lambda state: rws.coefficients(state, anytime=500)  # noqa: E731
    for each in (read, jax.jit(read).trace):
        with pytest.warns(RuntimeWarning, match="not known to hold for random effects"):
            each(state)


# score_test


def score_by_hand(fit, new, groups=None):
    """Uᵀ(M + JVJᵀ)⁻¹U for least squares."""
    design = smf.ols(TEXT, new).exog
    each = design * np.array(new.y - fit.predict(new))[:, None]
    each = each if groups is None else pd.DataFrame(each).groupby(groups).sum().to_numpy()
    score, information = each.sum(0), design.T @ design
    variance = each.T @ each + information @ fit.cov_params().to_numpy() @ information
    return score @ np.linalg.solve(variance, score)


def test_score_test_is_the_textbook_statistic_and_ignores_new_levels(rng):
    past, new = table(rng, 1000), table(rng, 600)
    state, wanted = rws.fit(TEXT, past), score_by_hand(smf.ols(TEXT, past).fit(cov_type="HC0"), new)
    strange = table(rng, 100, "z").assign(y=100)
    mixed = pd.concat([new, strange, new[:5].assign(x=np.nan)])
    for given in ((state, new), (state, pl.from_pandas(mixed)), rws.encode(state, mixed)):
        assert_allclose(rws.score_test(*given), (wanted, 4, stats.chi2.sf(wanted, 4)), 1e-5)
    assert rws.score_test(state, new[new.g == "b"]).df == 2
    assert rws.score_test(state, new.assign(y=new.y + 0.4 * new.x)).p_value < 1e-6
    for few in (new[:12], new[:0], strange):
        assert np.isnan(rws.score_test(state, few)).all()
    for young in (rws.formula(TEXT), rws.fit(TEXT, past[:8])):
        assert np.isnan(rws.score_test(young, new)).all()
    with pytest.raises(TypeError, match="must be a Batch"):
        rws.score_test(plain(rng), new)


def test_score_test_allows_for_clusters(rng):
    def clustered(first, effects):
        rows, ids = table(rng, 1000), np.arange(1000) % 50
        return rows.assign(id=first + ids, y=rows.y + effects[ids])

    effects = 3 * rng.normal(size=(2, 50))
    state = rws.fit(TEXT, past := clustered(0, effects[0]), cluster="id")
    assert np.isnan(rws.score_test(state, past.assign(id=1))).all()
    # The state's own clusters bring the same effects again, so a small shift stands out.
    again = clustered(0, effects[0])
    assert rws.score_test(state, again).p_value > 0.01
    assert rws.score_test(state, again.assign(y=again.y + 0.5)).p_value < 0.01
    # New ones have a design effect of about 18, which the test must not take for a change.
    others = clustered(100, effects[1] - effects[1].mean() + effects[0].mean() + 0.6)
    assert rws.score_test(rws.fit(TEXT, past), others).p_value < 0.01
    assert rws.score_test(state, others).p_value > 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "equation"), [(TEXT, eq.mean()), ("event ~ x + g", eq.binomial())]
)
def test_a_young_state_is_no_cause_for_alarm(rng, text, equation):
    """Each level has about 15 rows in the state, and far more in the batch."""
    state, found = rws.formula(text, equation), []
    with warnings.catch_warnings(action="ignore"):
        for _ in range(150):
            past, new = (
                table(rng, n, "aaabcdef").eval("event = event * (g == 'a' or y > 0.5)")
                for n in (120, 2000)
            )
            found.append(rws.score_test(rws.update(state, past), new).p_value)
    assert np.isfinite(found).mean() > 0.9 and np.mean(np.array(found) < 0.05) < 0.1


def test_a_batch_with_no_event_is_no_alarm_if_few_are_expected(rng):
    z = rng.normal(size=(5000, 2))
    state = feed(make("parametric", "binomial"), {"z": z, "y": rng.random(5000) < 0.01})
    assert rws.score_test(state, rws.Batch(z=z[:200], y=np.zeros(200))).p_value > 0.2
    assert rws.score_test(state, rws.Batch(z=z, y=np.zeros(5000))).p_value < 1e-4


@pytest.mark.parametrize(
    ("model", "equation"),
    [("parametric", "mean"), ("spline", "mean")]
    + [slow(model, "mean") for model in MODELS if model not in ("parametric", "spline")]
    + [slow("parametric", e) for e in ("quantile", "mean_variance", "from_score", "multinomial")],
)
def test_score_test_of_every_kind_of_model(rng, model, equation):
    # The tests are independent only because the state learns each batch after it is tested.
    state, found = plain(rng, 2000, model, equation), []
    for _ in range(100):
        rows = draw(rng, model, equation, 500)
        found.append(rws.score_test(state, rws.Batch(**rows)))
        state = feed(state, rows)
    assert 0.6 < np.mean([test.statistic / test.df for test in found]) < 1.4
    changed = rows | {"y": rng.permutation(rows["y"])}
    changed["y"][:150] = changed["y"].max()
    assert rws.score_test(state, rws.Batch(**changed)).p_value < 1e-6


@pytest.mark.slow
def test_score_test_under_trace(rng):
    data = draw(rng, "parametric", "mean", 2000)
    _, found = rws.trace(make("parametric", "mean"), rws.batches(**data, size=500), rws.score_test)
    past = feed(make("parametric", "mean"), {k: v[:1500] for k, v in data.items()})
    last = rws.score_test(past, rws.Batch(**{k: v[1500:] for k, v in data.items()}))
    assert np.isnan(found.p_value[0])
    assert_allclose(np.array(found)[:, -1], last, 1e-3)


# contrast


def test_contrast_matches_statsmodels_average_effects(rng):
    rows, text = table(rng, 2000, "ab"), "event ~ x + g"
    state = rws.fit(text, rows, eq.binomial())
    theirs = smf.logit(text, rows).fit(cov_type="HC0", disp=0).get_margeff(dummy=True)
    found = rws.contrast(state, rows.assign(g="b"), {"g": "a", "x": rows.x})
    wanted = theirs.margeff[0], theirs.margeff_se[0], *theirs.conf_int()[0]
    assert_allclose(np.array(found)[:, 0], wanted, 1e-3)
    slope = rws.contrast(state, rows.assign(x=rows.x + 0.005), rows.assign(x=rows.x - 0.005))
    assert_allclose(
        100 * np.array(slope[:2])[:, 0], (theirs.margeff[1], theirs.margeff_se[1]), 1e-3
    )
    wide = rws.contrast(state, rows.assign(g="b"), rows.assign(g="a"), anytime=2000)
    assert_allclose(wide.upper - wide.value, radius(2000, 2000) * found.stderr, 1e-5)


def test_contrast_reads_any_source_in_pieces(rng):
    past, rows = table(rng, 500).eval("y = y + 1e6"), table(rng, 70_000)[["x", "g"]]
    state = rws.fit(TEXT, past)
    assert_allclose(rws.contrast(state, rows[:1]), rws.predict(state, rows[:1]), 1e-6)
    wanted = rws.contrast(state, rows, rows[:1])
    by_hand = smf.ols(TEXT, past).fit().predict(rows)
    assert_allclose(wanted.value, by_hand.mean() - by_hand[0], 1e-5)
    pieces = (rows[k : k + 9999] for k in range(0, 80_000, 9999))
    encoded = rws.encode(state, rows.assign(y=0))[1]
    for source in (pieces, pl.from_pandas(rows).lazy(), encoded):
        assert_allclose(rws.contrast(state, source, rows[:1]), wanted, 1e-5)


def test_contrast_of_arrays_with_weights_and_offsets(rng):
    data = draw(rng, "parametric", "poisson", 1000)
    state, design = feed(make("parametric", "poisson"), data, 1000), sm.add_constant(data["z"])
    weight, offset = rng.integers(0, 3, 1000), rng.normal(size=1000)
    fit = sm.GLM(data["y"], design, sm.families.Poisson()).fit(cov_type="HC0")
    each = np.exp(design @ fit.params + offset) * weight / weight.sum()
    wanted = each.sum(), np.sqrt(each @ design @ fit.cov_params() @ design.T @ each)
    batch = rws.Batch(y=np.full(1000, np.nan), z=data["z"], weight=weight, offset=offset)
    for read in (rws.contrast, jax.jit(rws.contrast)):
        assert_allclose(np.array(read(state, batch)[:2])[:, 0], wanted, 1e-3)


def test_contrast_says_what_it_leaves_out(rng):
    rows = table(rng, 500).assign(n=rng.integers(1, 4, 500))
    state = rws.fit(TEXT, rows, frequency="n")
    repeated = rows.loc[rows.index.repeat(rows.n), ["x", "g"]]
    assert_allclose(rws.contrast(state, rows), rws.contrast(state, repeated), 1e-6)
    gaps = rows.assign(g=rows.g.mask(rows.index < 7))
    assert_allclose(rws.contrast(state, gaps), rws.contrast(state, rows[7:]), 1e-6)
    with pytest.warns(RuntimeWarning, match="0 rows of a and 7 of b were left out"):
        rws.contrast(state, rows, gaps)
    with pytest.warns(RuntimeWarning, match="never seen|rows of b have no prediction"):
        assert np.isnan(rws.contrast(state, rows, gaps.fillna("new"))).all()
    with pytest.warns(RuntimeWarning, match="a has no complete row"):
        assert np.isnan(rws.contrast(state, rows[:0])).all()
    assert np.isnan(rws.contrast(rws.formula(TEXT), rows)).all()
    with pytest.raises(ValueError, match="no column 'x'"):
        rws.contrast(state, {"g": "a"})
    with pytest.raises(ValueError, match="Use a spline or a formula"):
        rws.contrast(make("binned", "mean"), rws.Batch(x=[0], y=[0]))
