"""Contrasts, alarms, half-lives and quantiles on rows that are rare, uneven or counted."""

import numpy as np
import pandas as pd
import pytest
from tables import chunks, table

import rwsjax as rws

E = rws.equations


def test_a_contrast_counts_each_trial():
    d = pd.DataFrame({"arm": list("aabb"), "shop": list("pqpq"), "n": [90_000, 400] * 2})
    d["k"] = [9000, 40, 9900, 20]
    state = rws.fit("cbind(k, n - k) ~ arm * shop", d, E.binomial())
    found = rws.contrast(state, d.assign(arm="b"), d.assign(arm="a"))
    assert found.value[0] == pytest.approx(880 / 90_400, abs=1e-5)


@pytest.mark.filterwarnings("ignore:fe.g. sets aside")
def test_a_contrast_takes_a_level_of_zeros_to_have_a_mean_of_zero(rng):
    d = pd.DataFrame({"g": np.repeat(np.arange(100), 6), "x": rng.normal(size=600)})
    d["y"] = rng.poisson(np.exp(0.3 * d.x + rng.normal(size=100)[d.g] - 0.5))
    state = rws.fit("y ~ x + fe(g)", d, E.poisson())
    right = np.expm1(table(state).estimate["x"]) * d.y.mean()
    assert rws.contrast(state, d.assign(x=d.x + 1), d).value[0] == pytest.approx(right, rel=1e-4)


def test_a_level_that_has_faded_keeps_the_error_of_its_own_rows(rng):
    t = np.arange(3000) / 10
    c = np.where(t < 60, np.tile(list("abc"), 1000), np.tile(list("bc"), 1500))
    d, w = pd.DataFrame({"t": t, "c": c, "y": rng.normal(c == "c")}), 2 ** (t / 30)
    right = sum((w[c == k] ** 2).sum() / w[c == k].sum() ** 2 for k in "ac") ** 0.5
    state = rws.stream(rws.formula("y ~ c", time="t", half_life=30), chunks(d, 500))
    assert table(state).std_error["c[T.c]"] == pytest.approx(right, rel=0.2)


@pytest.mark.parametrize("events", [1, 5])
def test_an_alarm_after_few_events_rings_for_a_leap_and_not_for_chance(events):
    state = rws.fit("y ~ 1", {"y": np.arange(5000) < events}, E.binomial())
    assert rws.score_test(state, {"y": np.arange(500) < 250}).p_value < 1e-6
    assert rws.score_test(state, {"y": np.arange(100_000) < 60}).p_value > 0.05


def test_a_quiet_group_has_its_own_quantile_beside_a_noisy_one(rng):
    g = np.arange(4000) % 2 > 0
    y = np.where(g, 100, 1) * rng.exponential(size=4000)
    found = table(rws.fit("y ~ g", {"g": g, "y": y}, E.quantile(0.9)))
    # The error of an exponential's 0.9 quantile is √(0.09/n)/0.1.
    assert found.estimate.iloc[0] == pytest.approx(np.quantile(y[~g], 0.9), abs=0.067)
    assert list(found.std_error) == pytest.approx([0.067, 6.7], rel=0.25)


@pytest.mark.parametrize("tau", [0.3, 0.5, 0.65])
def test_the_interval_of_a_quantile_among_zeros_holds_zero(rng, tau):
    y = np.where(rng.random(20_000) < 0.7, 0, rng.lognormal(6, 1, 20_000))
    found = table(rws.fit("y ~ g", {"y": y, "g": np.arange(20_000) % 2 > 0}, E.quantile(tau)))
    assert ((found.conf_low <= 0) & (found.conf_high >= 0)).all()
    assert (found.conf_high - found.conf_low < 0.05 * np.exp(6)).all()


@pytest.mark.parametrize("size", [30_000, 2000])
def test_the_quantile_of_counts_is_a_count(rng, size):
    d = pd.DataFrame({"g": np.arange(30_000) % 3, "x": rng.random(30_000)})
    d["y"] = rng.poisson(np.array([1.2, 3.5, 7.5])[d.g])
    parts = [d[k : k + size] for k in range(0, len(d), size)]
    state = rws.fit("y ~ 0 + C(g) + x", parts, E.quantile(0.8), passes=1)
    right = [*d.groupby("g").y.quantile(0.8), 0]
    assert list(table(state).estimate) == pytest.approx(right, abs=0.005)


@pytest.mark.slow
def test_quantile_intervals_cover_with_spreads_a_hundred_times_apart(rng):
    truth, covered = np.log(10) * np.array([1, 99]), []
    for _ in range(200):
        g = rng.random(2000) < 0.5
        d = {"g": g, "y": np.where(g, 100, 1) * rng.exponential(size=2000)}
        found = table(rws.fit("y ~ g", d, E.quantile(0.9)))
        covered.append((found.conf_low <= truth) & (truth <= found.conf_high))
    assert (np.mean(covered, 0) >= 0.9).all()
