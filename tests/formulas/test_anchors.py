"""Numbers that vary little within the levels of fixed effects, against the same fit in units that
lose no digits."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import rwsjax as rws

E = rws.equations


def visits(count=300):
    """Visits of a minute, which lie over three years. x goes with the date."""
    rng, g, step = (
        np.random.default_rng(0),
        np.repeat(np.arange(count), 7),
        np.tile(range(7), count),
    )
    d = pd.DataFrame({"g": g, "step": step, "days": step * 10 / 86_400, "town": g // 5})
    d["epoch"] = 1_640_995_200 + g * (10**8 // count) + step * 10
    d["when"], d["x"] = pd.to_datetime(d.epoch, unit="s"), rng.normal(g / count * 5)
    theta = rng.normal(size=count)[g] + 0.2 * step + 0.1 * d.x
    return d.assign(y=rng.normal(theta), n=rng.poisson(np.exp(2 + theta)))


def through_a_file(state, folder):
    rws.save(state, folder / "a.rws", rows=True)
    return rws.load(folder / "a.rws")


ROUTES = {
    "frame": lambda text, d, _, **k: rws.fit(text, d, **k),
    "sorted": lambda text, d, _, **k: rws.fit(text, [d[:5], d[5:1200], d[1200:]], **k),
    "waves": lambda text, d, _, **k: rws.merge(
        *(rws.update(rws.formula(text, **k), part) for _, part in d.groupby("step"))
    ),
    "halves": lambda text, d, folder, **k: rws.merge(
        through_a_file(rws.fit(text, d[d.step > 2], **k), folder),
        rws.fit(text, d[d.step <= 2], **k),
    ),
}


@pytest.mark.parametrize("cluster", [None, "town"])
@pytest.mark.parametrize("count", [300, 2500])
@pytest.mark.parametrize("route", ROUTES)
def test_a_slope_within_short_visits(route, count, cluster, tmp_path):
    d, fit = visits(count), ROUTES[route]
    found, right = (
        fit(f"y ~ x + {time} + fe(g)", d, tmp_path, cluster=cluster) for time in ("when", "days")
    )
    for name in ("estimate", "std_error"):
        assert_allclose(rws.tidy(found)[name], rws.tidy(right)[name], rtol=1e-5)
    assert_allclose(rws.predict(found, d[::50]), rws.predict(right, d[::50]), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("route", ["frame", "sorted"])
def test_counts_by_seconds_since_1970(route):
    found, right = (
        rws.tidy(ROUTES[route](f"n ~ {time} + fe(g)", visits(), None, equation=E.poisson()))
        for time in ("epoch", "I(10 * step)")
    )
    assert_allclose(found["estimate"], right["estimate"], rtol=1e-4)
    assert_allclose(found["std_error"], right["std_error"], rtol=5e-3)


def trends():
    rng, g, t = np.random.default_rng(0), np.repeat(np.arange(12), 8), np.tile(np.arange(8), 12)
    x = rng.normal(size=96)
    y = rng.normal(0.5 * x + rng.normal(size=12)[g] + rng.normal(0, 0.5, 12)[g] * (t - 3.5) ** 2)
    return pd.DataFrame({"y": y, "x": x, "g": g, "t": t, "step": t // 2, "year": t + 2001})


@pytest.mark.parametrize("route", ["frame", "waves", "halves"])
def test_a_parabola_for_each_unit_in_calendar_years(route, tmp_path):
    state = ROUTES[route]("y ~ x + fe(g) + C(g):poly(year, 2)", d := trends(), tmp_path)
    right = smf.ols("y ~ x + C(g) * (t + I(t ** 2))", d).fit()
    assert_allclose(rws.tidy(state, robust=False)["estimate"][0], right.params["x"], rtol=1e-6)
    assert_allclose(rws.tidy(state, robust=False)["std_error"][0], right.bse["x"], rtol=1e-5)
    assert_allclose(rws.glance(state)["edf"], 37, rtol=1e-6)
    assert_allclose(rws.predict(state, d).value, right.fittedvalues, atol=1e-5)


def test_the_effects_are_those_at_zero():
    state = rws.fit("y ~ x + fe(g) + C(g):year", d := trends())
    right = smf.ols("y ~ 0 + C(g) + x + C(g):year", d).fit()
    found = rws.predict(state, np.arange(12), term="fe(g)", robust=False)
    assert_allclose(found.value, right.params[:12], rtol=1e-6)
    assert_allclose(found.stderr, right.bse[:12], rtol=1e-5)


def test_anchors_go_when_another_term_becomes_the_large_one():
    rng, day = np.random.default_rng(0), np.arange(6000) // 20
    d = pd.DataFrame({"a": rng.integers(30, size=6000), "b": np.arange(6000) // 8})
    d["day"] = day + rng.integers(40, size=6000)
    d["when"], d["y"] = pd.to_datetime(d.day + 19_000, unit="D"), rng.normal(0.1 * d.day + d.a % 3)
    found = rws.fit("y ~ when + fe(a) + fe(b)", [d[:100], d[100:3000], d[3000:]], passes=1)
    right = rws.fit("y ~ day + fe(a) + fe(b)", d)
    assert_allclose(rws.tidy(found)["estimate"], rws.tidy(right)["estimate"], rtol=1e-8)


def test_float32_keeps_the_slope_within_visits():
    state, batch = rws.encode(rws.formula("y ~ when + fe(g)"), d := visits())
    found, right = jax.jit(rws.update)(state, batch), rws.fit("y ~ days + fe(g)", d)
    assert_allclose(rws.tidy(found)["estimate"], rws.tidy(right)["estimate"], rtol=1e-3)
