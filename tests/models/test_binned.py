"""`binned`, and the awkward inputs that the self-tuning models must take in their stride."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from support import EQUATIONS, GRID, curve, draw, feed, gap, make, tally
from test_kernel import local_fit

import rwsjax as rws
from rwsjax.local.local import Cells, Nodes


def noisy(rng, x):
    return {"x": x, "y": curve(x) + 0.3 * rng.normal(size=len(x))}


def test_a_given_bandwidth_is_the_full_data_local_line(rng):
    data = draw(rng, "binned", "mean", 5000) | {"weight": rng.uniform(0.5, 2, 5000)}
    state = feed(make("binned", "mean"), data)
    for h in (0.01, 0.06):
        fit = rws.predict(state, GRID, bandwidth=h)
        full = np.array([local_fit(data, at, h, 1) for at in GRID])
        assert gap(fit.value, full[:, 0, 0], fit.stderr) < 0.1
        assert_allclose(fit.stderr, full[:, 1, 0], rtol=0.1)


@pytest.mark.float64
def test_the_batch_size_does_not_matter(rng):
    data = draw(rng, "binned", "mean", 5000)
    fits = [
        rws.predict(feed(make("binned", "mean"), data, size), GRID) for size in (1000, [1, 90, 7])
    ]
    assert_allclose(*fits, rtol=1e-8)


def test_the_error_is_near_that_of_the_best_bandwidth_in_hindsight(rng):
    chosen, fixed = [], []
    for _ in range(30):
        data = draw(rng, "binned", "mean", 2000)
        state = feed(make("binned", "mean"), data, 1000)
        chosen.append(rws.predict(state, GRID).value)
        fixed.append(
            [[local_fit(data, at, h, 1)[0][0] for at in GRID] for h in (0.02, 0.027, 0.036, 0.05)]
        )
    best = np.mean((np.array(fixed) - curve(GRID)) ** 2, (0, 2)).min()
    assert np.mean((np.array(chosen) - curve(GRID)) ** 2) < 1.15 * best


def test_a_derivative(rng):
    fit = rws.predict(
        feed(make("binned", "mean"), draw(rng, "binned", "mean", 50_000), 1000), GRID, derivative=1
    )
    truth = 5 * np.cos(5 * GRID)
    assert np.abs(fit.value - truth)[2:-2].max() < 0.4
    assert np.mean((fit.lower < truth) & (truth < fit.upper)) > 0.8


@pytest.mark.parametrize("model", ["binned", "spline", "kernel"])
@pytest.mark.slow
def test_intervals_and_bands_cover(rng, model):
    points, bands = [], []
    for _ in range(60):
        state = feed(make(model, "mean"), draw(rng, model, "mean", 2000), 1000)
        for found, whole in ((points, False), (bands, True)):
            fit = rws.predict(state, GRID, simultaneous=whole)
            found.append((fit.lower < curve(GRID)) & (curve(GRID) < fit.upper))
    assert 0.92 < np.mean(points) < 0.99
    assert np.all(bands, 1).mean() > 0.85  # 3.5 Monte Carlo errors below 0.95


@pytest.mark.parametrize("model", ["binned", "spline"])
@pytest.mark.parametrize(
    "case",
    [
        "five values",
        pytest.param(
            "mostly one value", marks=pytest.mark.filterwarnings("ignore:.*most rows lie")
        ),
        "sorted",
        pytest.param("constant y", marks=pytest.mark.float64),
    ],
)
def test_awkward_data_need_no_tuning(rng, model, case):
    x = rng.random(20_000)
    if case == "five values":
        x = rng.integers(5, size=20_000) / 4
    if case == "mostly one value":
        x[rng.random(20_000) < 0.9] = 0.5
    data, truth = noisy(rng, np.sort(x) if case == "sorted" else x), curve(GRID)
    if case == "constant y":
        data["y"][:], truth[:] = 7.3, 7.3
    state = feed(make(model, "mean"), data)
    fit, seen = rws.predict(state, GRID), slice(None, None, 5 if case == "five values" else 1)
    assert np.isfinite(np.array(fit)).all()
    limit = {"constant y": 1e-9, "mostly one value": 0.05}.get(case, 0.02)
    assert gap(fit.value[seen], truth[seen], 1) < limit
    assert tally(state)["rows"] == 20_000


def test_intervals_between_a_few_values_of_x_survive_rounding(rng):
    for values in (3, 5, 5, 5, 5, 8):
        x = rng.integers(values, size=5000) / (values - 1)
        fit = rws.predict(feed(make("binned", "mean"), noisy(rng, x)), GRID)
        assert np.isfinite(np.array(fit)).all()


def test_the_sandwich_of_a_nearly_collinear_window_keeps_its_digits():
    u, ones = np.array([-1.0, 1.2, 4.6]), np.ones((1, 1, 1, 3), np.float32)
    sums = Cells(None, ones[0, 0], ones[0, 0], ones, ones, ones)
    nodes = Nodes(np.float32([u]), np.float32([np.exp(-(u**2) / 2)]), sums)

    def covariance(nodes):
        return nodes.covariance(2, nodes.moments(2).fit(2)[1])[0]

    # A parabola through three nodes interpolates them, whatever their weights.
    through = np.linalg.inv(np.vander(u, increasing=True))
    assert_allclose(jax.jit(covariance)(nodes), through @ through.T, rtol=1e-3)


@pytest.mark.parametrize("model", ["binned", "spline"])
@pytest.mark.slow
def test_a_sorted_stream_with_a_nonlinear_equation(rng, model):
    x = np.sort(rng.random(30_000))
    state = feed(make(model, "binomial"), {"x": x, "y": EQUATIONS["binomial"][1](rng, curve(x))})
    assert gap(rws.predict(state, GRID).value, expit(curve(GRID)), 1) < 0.02


@pytest.mark.float64
def test_timestamps(rng):
    data = draw(rng, "binned", "mean", 5000)
    plain = rws.predict(feed(make("binned", "mean"), data), GRID)
    data["x"] = (1.7e12 + 8.64e7 * data["x"]).astype(np.int64)
    fit = rws.predict(feed(make("binned", "mean"), data), 1.7e12 + 8.64e7 * GRID)
    assert gap(fit.value, plain.value, plain.stderr) < 0.3
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match="jax_enable_x64"):
            rws.Batch(**data)
        with pytest.raises(ValueError, match="jax_enable_x64"):
            rws.spline(rws.equations.mean(), domain=(1.7e12, 1.7e12 + 8.64e7))


@pytest.mark.parametrize("size", [1, 500])
@pytest.mark.parametrize("place", [0, 3, 2500])
@pytest.mark.float64
def test_a_stray_is_counted_and_harms_nothing(rng, place, size):
    data = draw(rng, "binned", "mean", 3000)
    plain = rws.predict(feed(make("binned", "mean"), data), GRID)
    data = {"x": np.insert(data["x"], place, 1e6), "y": np.insert(data["y"], place, 0)}
    state = feed(make("binned", "mean"), data, size)
    with pytest.warns(RuntimeWarning, match="1 rows were left out"):
        assert_allclose(rws.predict(state, GRID), plain, rtol=1e-6)
    assert (tally(state)["rows"], tally(state)["outside"]) == (3000, 1)


@pytest.mark.slow
def test_the_range_of_a_long_first_batch_is_that_of_all_its_rows(rng):
    x = rng.random(40_000)
    x[[11, 39_001]] = -0.2, 1.2
    found = rws.diagnostics(rws.update(make("binned", "mean"), rws.Batch(x=x, y=x)))
    assert found.outside == 0
    assert_allclose(found.domain, (-0.2, 1.2), atol=0.01)


def test_a_stream_that_moves_far_away_is_followed(rng):
    state = feed(make("binned", "mean"), draw(rng, "binned", "mean", 2000))
    state = feed(state, {"x": 20 + rng.random(2000), "y": 5 + 0.1 * rng.normal(size=2000)}, 1)
    found = rws.diagnostics(state)
    assert found.outside <= 9 and found.domain[1] > 20.9
    with pytest.warns(RuntimeWarning):
        value = rws.predict(state, 21 * GRID).value
    assert np.isnan(value[10]) and abs(value[-1] - 5) < 0.1


def test_cells_too_coarse_for_the_curve_give_a_warning(rng):
    x = rng.random(20_000)
    state = feed(
        make("binned", "mean"), {"x": x, "y": np.sin(400 * x) + 0.01 * rng.normal(size=20_000)}
    )
    with pytest.warns(RuntimeWarning, match="cells"):
        rws.predict(state, GRID)


@pytest.mark.parametrize(
    ("equation", "shift"),
    [(rws.equations.quantile(tau), stats.norm.ppf(tau)) for tau in (0.5, 0.9, 0.95)]
    # 1.140 is the 0.95 expectile of a standard normal.
    + [(rws.equations.expectile(0.95), 1.140)],
)
@pytest.mark.slow
def test_rows_with_little_information_do_not_collapse_the_bandwidth(rng, equation, shift):
    grid = np.linspace(0.05, 0.95, 21)
    for _ in range(6):
        x = rng.random(500)
        batch = rws.Batch(x=x, y=np.sin(10 * x) + 0.4 * rng.normal(size=500))
        fit = rws.predict(rws.update(rws.binned(equation), batch), grid)
        assert np.sqrt(np.mean((fit.value - np.sin(10 * grid) - 0.4 * shift) ** 2)) < 0.25


@pytest.mark.float64
def test_a_stretch_with_no_events_claims_no_precision(rng):
    x = rng.random(4000)
    data = {"x": x, "y": 1.0 * rng.poisson(2, 4000) * (x < 0.3)}
    fit = rws.predict(feed(make("binned", "poisson", fixed=True), data), GRID)
    assert (fit.value[14:] < 1e-3).all() and (fit.stderr[14:] > fit.value[14:] / 2).all()


@pytest.mark.parametrize("equation", [rws.equations.negative_binomial(), rws.equations.normal()])
@pytest.mark.slow
def test_a_likelihood_that_is_not_concave_at_one_row_finds_its_curve(rng, equation):
    x = np.sort(rng.random(4000))
    y = rng.poisson(rng.gamma(2, np.exp(1 + curve(x)) / 2))
    state = feed(rws.binned(equation), {"x": x, "y": y})
    value, stderr, _, _ = (
        np.reshape(a, (len(GRID), -1))[1:-1, 0] for a in rws.predict(state, GRID)
    )
    assert gap(value, np.exp(1 + curve(GRID[1:-1])), stderr) < 2
    assert tally(state)["rows"] == 4000
