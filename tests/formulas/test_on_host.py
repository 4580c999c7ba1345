"""A formula runs in NumPy, whatever its equation and terms, and as it does when it is traced."""

import itertools
import subprocess
import sys
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import EQUATIONS, assert_same, compilations, slow
from tables import LINEAR, chunks, distance, frame, table

import rwsjax as rws

eq = rws.equations
EVERY_EQUATION = {name: own[:2] for name, own in EQUATIONS.items()}
EVERY_EQUATION |= {k: (eq.binomial(k), EQUATIONS["binomial"][1]) for k in ("probit", "cloglog")}
EVERY_EQUATION |= {"free": (eq.negative_binomial(), EQUATIONS["negative_binomial"][1])}
TERMS = [
    "x * h",
    "s(x, k=6)",
    "s(x, k=5, by=h)",
    "s(x, k=5, period=20)",
    "s(x, domain=(0, 10), knots=[3, 4])",
    "te(x, w, k=4)",
    "x + re(c)",
    "x + re(g, by=w)",
    "x + fe(ten)",
]


def rows_for(name, count=600, seed=0):
    rng, d = np.random.default_rng(seed), frame(count, seed).sample(frac=1, random_state=0)
    return d.assign(
        ten=d.c % 10, y=EVERY_EQUATION[name][1](rng, d.x.to_numpy() / 10 - 0.5).astype(float)
    )


def numbers(state, d):
    found = rws.predict(state, d[:5], scale="link")
    return np.concatenate([np.ravel(a) for a in (*found, *rws.coefficients(state))])


@pytest.mark.parametrize("name", EVERY_EQUATION)
@pytest.mark.filterwarnings("ignore:.*(too stiff|spread of y)")
def test_every_equation_fits_saves_loads_and_reads_with_every_kind_of_term(name, tmp_path):
    equation, d = EVERY_EQUATION[name][0], rows_for(name)
    line = rws.predict(rws.fit("y ~ x", d, equation), d[:50], scale="link")
    for terms in TERMS[:: 4 if equation.custom else 1]:
        with compilations() as compiled:
            empty = rws.formula(f"y ~ {terms}", equation)
            state = rws.update(empty, d[:400])
            rws.save(state, tmp_path / "state", rows=True)
            loaded = rws.load(tmp_path / "state", like=empty)
            assert_allclose(numbers(loaded, d), numbers(state, d), rtol=1e-12, err_msg=terms)
            state = rws.update(loaded, d[400:])
            assert "600 rows" in rws.summary(state) and rws.diagnostics(state).unconverged == 0
            assert np.isfinite(
                [*rws.anova(state)["p_value"], *rws.contrast(state, d)[1].flat]
            ).all()
            found = rws.predict(state, d[:50], scale="link")
        # The truth is a line, which each of these terms holds or nearly holds.
        assert np.mean(((found.value - line.value) / found.stderr) ** 2) < 4, terms
        assert set(compiled) <= ({"_by_autodiff"} if equation.custom else set()), terms
        assert len(compiled) <= 1


def test_no_verb_compiles_for_a_formula_with_a_built_in_equation(tmp_path):
    d, text = frame(20_000), "event ~ s(x) + g + re(c)"
    with compilations() as compiled:
        state = rws.fit(text, chunks(d, 5000), eq.binomial(), checkpoint=tmp_path / "state")
        state = rws.forget(rws.merge(state, rws.update(rws.rewind(state), d)), 0.5)
        state, batch = rws.encode(state, d[:1000])
        state = rws.replay(state, jax.tree.map(lambda a: a.reshape(20, 50, *a.shape[1:]), batch))
        rws.predict(state, d[:9], interval="observation"), rws.score_test(state, d)
        rws.predict(state, d[:9], term="s(x)", derivative=1, simultaneous=True)
        rws.plot(state, d), rws.glance(state), rws.tidy(rws.fit(LINEAR, d), anytime=1000)
    assert compiled == []


@pytest.mark.parametrize("terms", ["s(x)", "x + re(g)", "te(x, w, k=4)"])
def test_a_negative_binomial_with_a_penalty_finds_its_mean_and_its_dispersion(rng, terms):
    x, w, g = *rng.normal(size=(2, 4000)), rng.integers(20, size=4000)
    d = {"x": x, "w": w, "g": g, "y": rng.negative_binomial(2, 2 / (2 + np.exp(x)))}
    state = rws.fit(f"y ~ {terms}", d, eq.negative_binomial())
    assert rws.predict(state, {"x": 0.0, "w": 0.0, "g": 0}).value == pytest.approx(1, rel=0.1)
    assert rws.glance(state)["dispersion"] == pytest.approx(0.5, rel=0.15)


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's peak memory")
@pytest.mark.slow
def test_sixty_kinds_of_model_fit_in_one_process_in_under_a_gigabyte():
    script = """
import itertools, re, warnings
from test_on_host import EVERY_EQUATION, TERMS, rows_for, rws
warnings.simplefilter("ignore")
for name, terms in itertools.product(EVERY_EQUATION, TERMS[1::2]):
    rws.summary(rws.fit(f"y ~ {terms}", rows_for(name), EVERY_EQUATION[name][0]))
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    command = [sys.executable, "-c", f"import sys; sys.path[:0] = {sys.path!r}{script}"]
    assert len(EVERY_EQUATION) * len(TERMS[1::2]) >= 60
    assert int(subprocess.check_output(command)) < 2**20


@pytest.mark.filterwarnings("ignore:.*sets aside")
def test_a_verb_changes_neither_its_state_nor_its_rows():
    d = frame().assign(id=lambda d: d.index % 700)
    for text, name in itertools.product(("s(x) + w", "x + fe(id)"), ("mean", "poisson")):
        state, batch = rws.encode(rws.fit(f"visits ~ {text}", d, EQUATIONS[name][0]), d)
        before = jax.tree.map(np.array, (state, batch))
        rws.stream(state, [batch, d, batch]), rws.merge(state, state), rws.summary(state)
        rws.update(rws.rewind(state), batch), rws.forget(state, 0.5), rws.predict(state, batch)
        assert_same(before, jax.tree.map(np.asarray, (state, batch)))


@pytest.mark.float64
@pytest.mark.parametrize(
    ("name", "terms", "options"),
    [
        ("mean", "s(x, k=6, by=h) + x:g + re(c)", {"weight": "w"}),
        slow("binomial", "x + g + offset(w / 9)", {"keep": 1024}),
        slow("mean", "te(x, w, k=4) + s(year, k=4, period=7)", {}),
        slow("poisson", "x + h", {"cluster": "c"}),
        slow("quantile", "s(x, domain=(0, 10), knots=[3, 4]) + h", {}),
        slow("binomial", "x + re(g)", {}),
        slow("free", "x", {}),
        slow("multinomial", "x + h", {}),
        slow("poisson", "x + w + fe(c)", {}),
        slow("from_loss", "x + h", {}),
    ],
)
def test_numpy_gives_what_the_traced_run_gives(name, terms, options):
    """One program serves each seed, since the batches have one shape and the codes are leaves."""

    def run(state, stacked, batch):
        halves = (jax.tree.map(lambda a, k=k: a[k::2], stacked) for k in range(2))
        state = rws.forget(rws.merge(*(rws.replay(state, half) for half in halves)), 0.9)
        return state, rws.predict(state, batch), rws.contrast(state, batch)

    traced, equation = jax.jit(run), EVERY_EQUATION[name][0]
    for seed in range(3):
        empty = rws.formula(f"y ~ {terms}", equation, **options)
        state, batch = rws.encode(empty, rows_for(name, 3000, seed))
        given = state, jax.tree.map(lambda a: a.reshape(6, 500, *a.shape[1:]), batch), batch
        with warnings.catch_warnings(action="ignore"):
            (ours, *found), (theirs, *expected) = run(*given), traced(*given)
            assert_allclose(table(ours), table(theirs), rtol=0.02, atol=2e-3)
        kinds = (jax.tree.map(lambda a: (np.shape(a), a.dtype), s) for s in (ours, theirs))
        assert jax.tree.leaves(next(kinds)) == jax.tree.leaves(next(kinds))
        # Rounding may change which rows are kept, once the sample is full.
        within = 0.2 if "keep" in options else 1e-4 if equation.linear else 0.02
        for a, b in zip(found, expected, strict=True):
            assert np.abs((np.array(a) - b) / a.stderr).max() < within


@pytest.mark.float64
@pytest.mark.slow
def test_a_gradient_through_a_formula_is_that_of_numpy_by_differences(rng):
    state, batch = rws.encode(rws.formula("y ~ x + h", eq.poisson()), rows_for("poisson"))
    direction = rng.random(len(batch.y))

    def slope(step):
        rows = rws.Batch(x=batch.x, z=batch.z, y=batch.y + step * direction)
        return rws.coefficients(rws.update(state, rows)).value[1]

    assert jax.grad(slope)(0.1) == pytest.approx((slope(0.1001) - slope(0.0999)) / 2e-4, rel=1e-5)


@pytest.mark.slow
def test_a_cubic_in_the_year_loses_no_term_in_a_float32_jit(rng):
    t = rng.uniform(1990, 2020, 20_000)
    d = pd.DataFrame({"t": t, "y": 0.001 * (t - 2005) ** 3 + rng.normal(size=len(t))})
    points, update = {"t": [1990.5, 1998, 2019.5]}, jax.jit(rws.update)
    right = rws.predict(rws.fit("y ~ poly(t, 3)", d), points)
    for before, traced in ((0, 100), (0, 10_000), (5000, 15_000)):
        state = rws.update(rws.formula("y ~ poly(t, 3)"), d[:before])
        state = rws.update(update(*rws.encode(state, d[before:traced])), d[traced:])
        found = rws.predict(state, points)
        assert np.abs((found.value - right.value) / right.stderr).max() < 0.1


@pytest.mark.parametrize(
    "terms", ["x + twice + g + h + either", "x + within + fe(c)", "x + one + g"]
)
@pytest.mark.filterwarnings("ignore:.*aliased")
def test_columns_that_are_aliased_stay_so_after_float32(terms):
    d = frame(6000).sample(frac=1, random_state=0)
    d = d.assign(twice=2.1 * d.x + 0.3, either=d.g < "c", within=np.sqrt(d.c), one=0.7)
    state = rws.update(rws.formula(f"y ~ {terms}"), d[:3000])
    expected = table(rws.update(state, d[3000:]))
    assert expected.estimate.isna().sum() >= 1
    assert_allclose(table(rws.update(jax.device_put(state), d[3000:])), expected, atol=2e-3)


def test_large_predictions_are_not_rounded_together():
    d = frame().assign(y=lambda d: 1.7e9 + d.y)
    found, full = rws.predict(rws.fit("y ~ x", d), d[:9]), smf.ols("y ~ x", d).fit()
    assert_allclose(found.value - 1.7e9, full.fittedvalues[:9] - 1.7e9, atol=1e-4)
    assert (found.upper - found.lower > 0.05).all()


def test_a_formula_is_read_whatever_the_flag_was_when_it_was_fitted():
    with jax.enable_x64(True):
        state = rws.fit(LINEAR, frame())
    assert distance(state, smf.ols(LINEAR, frame()).fit()) < 1e-9
    assert_same(state, rws.fit(LINEAR, frame()))
