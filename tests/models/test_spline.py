import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.interpolate import BSpline
from scipy.special import expit
from support import GRID, UNIT, curve, draw, feed, gap, make, take

import rwsjax as rws
from rwsjax import equations as eq
from rwsjax.regression.columns import Axis
from rwsjax.regression.penalties import modes_of


def basis(x):
    """The default basis, by SciPy."""
    return BSpline.design_matrix(x, np.arange(-3, 41) / 37, 3).toarray()


@pytest.mark.parametrize(("knots", "degree"), [(5, 3), ((0.1, 0.15, 0.7), 2)])
@pytest.mark.float64
def test_no_penalty_is_least_squares_on_truncated_powers(rng, knots, degree):
    places = np.linspace(0, 1, 7)[1:-1] if knots == 5 else np.array(knots)

    def design(x, z):
        return np.c_[np.vander(x, degree + 1), np.maximum(x[:, None] - places, 0) ** degree, z]

    data = draw(rng, "profile", "mean", 3000) | {"weight": rng.uniform(0.5, 2, 3000)}
    state = feed(make("spline", "mean", knots=knots, degree=degree, penalty=0, features=2), data)
    full = sm.WLS(data["y"], design(data["x"], data["z"]), data["weight"]).fit()
    fit, at = rws.coefficients(state, robust=False), design(GRID, np.ones((21, 2)))
    assert_allclose(fit.value, full.params[-2:], rtol=1e-9)
    assert_allclose(fit.stderr, full.bse[-2:], rtol=1e-9)
    fit = rws.predict(state, GRID, np.ones((21, 2)))
    assert_allclose(fit.value, at @ full.params, atol=1e-9)
    assert_allclose(fit.stderr, np.diag(at @ full.cov_HC0 @ at.T) ** 0.5, rtol=0.05)


@pytest.mark.float64
def test_a_given_penalty_and_a_derivative(rng):
    data = draw(rng, "spline", "mean", 3000)
    state = feed(make("spline", "mean", fixed=True), data)
    design, rough = basis(data["x"]), np.diff(np.eye(40), 2, axis=0)
    gamma = np.linalg.solve(design.T @ design + 20 * rough.T @ rough, design.T @ data["y"])
    full = BSpline(np.arange(-3, 41) / 37, gamma, 3)
    assert_allclose(rws.predict(state, GRID).value, full(GRID), atol=1e-9)
    assert_allclose(rws.predict(state, GRID, derivative=2).value, full(GRID, 2), atol=1e-6)


@pytest.mark.parametrize("n", [100, 10_000])
def test_the_automatic_penalty_is_reml(rng, n):
    data = draw(rng, "spline", "mean", n)
    design, rough, y = basis(data["x"]), np.diff(np.eye(40), 2, axis=0), data["y"]

    def solve(log_penalty):
        matrix = design.T @ design + np.exp(log_penalty) * rough.T @ rough
        gamma = np.linalg.solve(matrix, design.T @ y)
        deviance = y @ y - gamma @ design.T @ y
        return (n - 2) * np.log(deviance) + np.linalg.slogdet(matrix)[1] - 38 * log_penalty, gamma

    best = optimize.minimize_scalar(lambda v: solve(v)[0], bounds=(-5, 15)).x
    state = feed(make("spline", "mean"), data)
    fit = rws.predict(state, GRID)
    assert gap(fit.value, basis(GRID) @ solve(best)[1], fit.stderr) < 0.02
    assert_allclose(rws.diagnostics(state).penalty, np.exp(best), rtol=0.05)


@pytest.mark.parametrize("order", ["shuffled", "by x"])
def test_a_stream_that_fits_in_the_sample_has_the_penalised_fit_of_one_batch(rng, order):
    """The penalty changes at every refit, and most refits do not solve again for that."""
    data, empty = draw(rng, "spline", "binomial", 4000), make("spline", "binomial")
    data = take(data, np.argsort(data["x"])) if order == "by x" else data
    whole, streamed = (rws.predict(feed(empty, data, size), GRID) for size in (4000, 100))
    assert np.abs((streamed.value - whole.value) / whole.stderr).max() < 0.02
    assert_allclose(streamed.stderr, whole.stderr, rtol=0.05)


def test_penalised_functions_must_give_their_differences():
    with pytest.raises(TypeError, match="object needs `differences`"):
        modes_of(Axis("curve", 4, object()), 0)


@pytest.mark.slow
def test_an_additive_logistic_model_finds_each_term(rng):
    x, z = rng.random((30_000, 2)), rng.normal(size=30_000)
    terms = [curve, lambda x: 0.5 * x]
    p = expit(terms[0](x[:, 0]) + terms[1](x[:, 1]) + 0.4 * z)
    y = rng.random(30_000) < p
    state = rws.spline(eq.binomial(), domain=[UNIT, UNIT], knots=[12, 8], features=1)
    state = feed(state, {"x": x, "z": z, "y": y}, 1000)
    for j, term in enumerate(terms):
        fit = rws.predict(state, GRID, term=j)
        error = fit.value - term(GRID)
        assert np.abs(error - error.mean()).max() < 0.12
        assert abs(np.average(np.interp(x[:, j], GRID, fit.value), weights=p * (1 - p))) < 0.01
    wiggly, straight = rws.diagnostics(state).penalty
    assert straight > 10 * wiggly
    slope = rws.coefficients(state)
    assert abs(slope.value[0] - 0.4) < 3 * slope.stderr[0]
    assert [len(ax.lines) for ax in rws.plot(state)] == [1, 1]


@pytest.mark.float64
def test_many_knots_in_float32_still_find_a_straight_line(rng):
    x = rng.random(4000)
    data = {"x": x, "y": 2 * x + rng.normal(size=4000)}
    with jax.enable_x64(False):
        state = feed(make("spline", "mean", knots=300), data, 1000)
        fit = rws.predict(state, GRID)
        assert rws.diagnostics(state).edf < 4
    assert gap(fit.value, np.polyval(np.polyfit(x, data["y"], 1), GRID), fit.stderr) < 1
