import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import GRID, UNIT, curve, feed, gap, make, take
from test_kernel import WINDOWS

import rwsjax as rws


def confounded(rng, n):
    x, z = rng.random(n), 0.5 * rng.normal(size=(n, 2))
    z[:, 0] += 2 * np.sin(3 * x) + x
    return {"x": x, "z": z, "y": curve(x) + z @ [1.5, -1] + 0.5 * rng.normal(size=n)}


def test_profiling_equals_the_full_data_estimator(rng):
    data = confounded(rng, 2500)
    distance = data["x"] - data["x"][:, None]
    weight = WINDOWS["gaussian"](distance / 0.05)
    s1, s2 = ((weight * distance**k).sum(1, keepdims=True) for k in (1, 2))
    smoother = weight * (s2 - s1 * distance)
    smoother /= smoother.sum(1, keepdims=True)
    z, y = (data[k] - smoother @ data[k] for k in "zy")
    influence = np.linalg.pinv(z)
    beta = influence @ y

    state = feed(make("profile", "mean", fixed=True), data)
    fit = rws.coefficients(state)
    assert gap(fit.value, beta, fit.stderr) < 0.05
    assert_allclose(fit.stderr, np.sqrt(influence**2 @ (y - z @ beta) ** 2), rtol=0.03)
    at = rws.predict(state, data["x"][:21], data["z"][:21])
    assert gap(at.value, (data["y"] - y + z @ beta)[:21], at.stderr) < 0.1


def test_intervals_cover_when_z_depends_on_x(rng):
    errors = []
    for _ in range(40):
        fit = rws.coefficients(
            feed(make("profile", "mean", fixed=True), confounded(rng, 3000), 1000)
        )
        errors.append((fit.value - np.array([1.5, -1])) / fit.stderr)
    assert np.abs(np.mean(errors, 0)).max() < 0.5
    assert 0.75 < np.std(errors) < 1.25


def test_two_step_on_shuffled_rows_is_told_to_profile(rng):
    state = feed(make("two-step", "mean", fixed=True), confounded(rng, 6000), 500)
    with pytest.warns(RuntimeWarning, match='may be .* method="profile"'):
        rws.coefficients(state)


@pytest.mark.filterwarnings("ignore:This fit may be")  # z depends on x, so the order matters
@pytest.mark.float64
def test_two_step_follows_the_papers_pair_of_equations(rng):
    data, sites = confounded(rng, 400), np.linspace(0, 1, 201)
    state = make("two-step", "mean", bandwidth=0.1, warmup=0)
    alpha, beta, local, linear = np.zeros(201), np.zeros(2), np.zeros((201, 3, 3)), np.zeros((2, 2))
    for first in range(0, 400, 100):
        batch = take(data, slice(first, first + 100))
        design, z = np.c_[np.ones(100), batch["z"]], batch["z"]
        weight = WINDOWS["gaussian"]((batch["x"] - sites[:, None]) / 0.1)
        past = np.einsum("gij,gj->gi", local, np.c_[alpha, np.tile(beta, (201, 1))])
        local += np.einsum("gn,ni,nj->gij", weight, design, design)
        alpha = np.linalg.solve(local, (past + weight * batch["y"] @ design)[..., None])[:, 0, 0]
        past, linear = linear @ beta, linear + z.T @ z
        beta = np.linalg.solve(
            linear, past + z.T @ (batch["y"] - np.interp(batch["x"], sites, alpha))
        )
        state = rws.update(state, rws.Batch(**batch))
        assert_allclose(rws.coefficients(state).value, beta, rtol=1e-7)
    assert_allclose(rws.predict(state, GRID).value, alpha[::10], atol=1e-7)
    assert "cannot be trusted" in rws.summary(state)


@pytest.mark.float64
@pytest.mark.slow
def test_a_mean_curve_with_one_variance(rng):
    x = rng.random(8000)
    noise = 0.3 * rng.normal(size=8000)
    state = rws.semiparametric(rws.equations.mean_variance(), domain=UNIT, shared=[1])
    state = feed(state, {"x": x, "y": curve(x) + noise}, 1000)
    variance, fit = rws.coefficients(state), rws.predict(state, GRID)
    assert abs(variance.value[0] - noise.var()) < 0.5 * variance.stderr[0]
    assert_allclose(variance.stderr, 0.09 * np.sqrt(2 / 8000), rtol=0.1)
    assert_allclose(fit.value[:, 1], variance.value[0])
    assert gap(fit.value[:, 0], curve(GRID), 1) < 0.03
