"""Smooths that may only rise, or only fall."""

import functools

import numpy as np
import pandas as pd
import pytest
from sklearn.isotonic import IsotonicRegression
from statsmodels.duration.hazard_regression import PHReg
from tables import chunks

import rwsjax as rws
from rwsjax import equations

GRID = np.linspace(0.01, 0.99, 2001)
RISING = "s(x, monotone='increasing')"


@pytest.mark.parametrize("truth", [lambda x: np.tanh(12 * x - 6), lambda x: 3 * (x - 0.6).clip(0)])
def test_a_true_constraint_lowers_the_error_and_keeps_the_coverage(rng, truth):
    errors, covered = np.zeros(2), []
    for x in rng.random((20, 500)):
        d = {"x": x, "y": rng.normal(truth(x), 0.5)}
        held, free = (rws.predict(rws.fit(f"y ~ {t}", d), {"x": GRID}) for t in (RISING, "s(x)"))
        assert (np.diff(held.value) >= 0).all()
        errors += [np.mean((own.value - truth(GRID)) ** 2) for own in (held, free)]
        covered += [(held.lower <= truth(GRID)) & (truth(GRID) <= held.upper)]
    assert errors[0] < errors[1]
    assert np.mean(covered) > 0.9


@pytest.mark.parametrize(
    ("text", "equation"),
    [
        ("y ~ {} + fe(g)", None),
        ("y ~ {} + (w | g)", None),
        ("y ~ {}", equations.quantile(0.3)),
        ("count ~ {} + w", equations.poisson()),
        ("Surv(time, event) ~ {} + w", None),
    ],
)
def test_a_stream_and_its_file_fall_where_the_truth_does_not(rng, text, equation, tmp_path):
    x = rng.random(3000)
    theta = np.sin(9 * x) / 2 - x
    d = pd.DataFrame({"x": x, "w": rng.normal(size=3000), "g": rng.integers(0, 600, 3000)})
    d = d.assign(y=rng.normal(theta), count=rng.poisson(np.exp(theta)), event=1)
    d["time"] = rng.exponential(np.exp(-theta))
    empty = rws.formula(text.format(term := "s(x, monotone='decreasing')"), equation)
    state = functools.reduce(rws.update, chunks(d), empty)
    rws.save(state, tmp_path / "a.rws")
    for own in (state, rws.load(tmp_path / "a.rws")):
        curve = rws.predict(own, GRID, term=term).value
        assert (np.diff(curve) <= 0).all()
        assert curve[0] - curve[-1] > 0.5


@pytest.mark.parametrize("term", ["x", "poly(x, 2)", "log(x)", "g:x", "cut(x, [0, 0.5, 1])"])
def test_a_plain_term_that_could_turn_the_curve_is_refused(term):
    with pytest.raises(ValueError, match="the curve in x would not be monotone"):
        rws.formula(f"y ~ {term} + {RISING}")
    rws.formula([f"y ~ {RISING} + sin(x) + C(x % 7)", f"~ {term}"], equations.normal())


def test_a_straight_part_that_another_column_shares_costs_no_fit(rng):
    x = rng.random(500)
    d = {"x": x, "copy": 2 * x, "y": rng.normal(9 * x**2, 0.5)}
    with pytest.warns(RuntimeWarning, match="straight part"):
        found = rws.tidy(state := rws.fit(f"y ~ copy + {RISING}", d))
    assert np.isfinite(found["estimate"]).all()
    assert rws.glance(state)["deviance"] <= np.polyfit(x, d["y"], 2, full=True)[1][0] * 1.02


def with_a_bump(rng, n=2000):
    x = rng.random(n)
    theta = 1.5 * np.sin(7 * x) + x
    d = pd.DataFrame({"x": x, "g": rng.integers(0, 20, n), "many": np.arange(n) % 600})
    return d.assign(
        won=1 * (rng.logistic(size=n) < theta),
        count=1 + rng.poisson(np.exp(theta)),
        y=rng.normal(theta),
        time=rng.exponential(np.exp(-theta)),
        event=1,
    )


@pytest.mark.parametrize("rest", ["", "+ re(g)"])
def test_a_binding_logistic_fit_has_the_deviance_of_its_predictions(rng, rest):
    d = with_a_bump(rng)
    state = rws.fit(f"won ~ {RISING} {rest}", chunks(d), equations.binomial())
    found, chance = rws.glance(state), rws.predict(state, d).value

    def deviance(chance):
        return -2 * np.log(np.where(d.won, chance, 1 - chance)).sum()

    assert found["deviance"] == pytest.approx(deviance(chance), abs=0.01)
    assert found["approximation"] < 0.01
    assert chance.mean() == pytest.approx(d.won.mean(), abs=1e-3)
    assert found["deviance"] < 1.01 * deviance(IsotonicRegression().fit_transform(d.x, d.won))


def test_a_binding_fit_with_a_large_term_has_each_levels_total(rng):
    d = with_a_bump(rng)
    state = rws.fit(f"count ~ {RISING} | many", d, equations.poisson())
    left = (d["count"] - rws.predict(state, d).value).groupby(d.many).sum()
    assert (left.abs() / np.sqrt(d["count"].groupby(d.many).sum())).max() < 0.005
    assert rws.glance(state)["approximation"] < 0.01


def test_a_binding_hazard_has_the_likelihood_of_its_predictions(rng):
    d = with_a_bump(rng, 500)
    state = rws.fit(f"Surv(time, event) ~ {RISING}", d)
    theta = np.log(rws.predict(state, d).value)
    expected = PHReg(d.time, theta[:, None], d.event).loglike(np.ones(1))
    assert rws.glance(state)["log_likelihood"] == pytest.approx(expected, abs=0.01)


def test_a_binding_quantile_is_not_called_far_from_its_own_fit(rng):
    state = rws.fit(f"y ~ {RISING}", with_a_bump(rng), equations.quantile(0.5))
    assert rws.glance(state)["approximation"] < 0.01


def test_a_logistic_fit_keeps_its_coverage(rng):
    covered, truth = [], 3 * (GRID - 0.6).clip(0)
    for x in rng.random((30, 800)):
        d = {"x": x, "won": rng.logistic(size=800) < 3 * (x - 0.6).clip(0)}
        state = rws.fit(f"won ~ {RISING}", d, equations.binomial())
        found = rws.predict(state, {"x": GRID}, scale="link")
        covered += [(found.lower <= truth) & (truth <= found.upper)]
    assert np.mean(covered) > 0.9
