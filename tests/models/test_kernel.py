import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special
from support import GRID, UNIT, curve, draw, feed, make, take, tally

import rwsjax as rws
from rwsjax import equations as eq

WINDOWS = {
    "gaussian": lambda u: np.exp(-(u**2) / 2),
    "epanechnikov": lambda u: np.maximum(1 - u**2, 0),
    "tricube": lambda u: np.maximum(1 - np.abs(u) ** 3, 0) ** 3,
}


def local_fit(data, at, h, degree, window="gaussian"):
    """Weighted least squares at one point: coefficients, by power then by [1, z], and errors."""
    distance = data["x"] - at
    weight = WINDOWS[window](distance / h) / h * data.get("weight", 1)
    linear = np.c_[np.ones(len(distance)), data.get("z", np.zeros((len(distance), 0)))]
    design = np.hstack([linear * distance[:, None] ** k for k in range(degree + 1)])
    smoother = np.linalg.solve(design.T * weight @ design, design.T * weight)
    y = data["y"] - data.get("offset", 0)
    value = smoother @ y
    return value, np.sqrt(smoother**2 @ (y - design @ value) ** 2)


@pytest.mark.parametrize("size", [4000, [1, 300, 17]])
@pytest.mark.float64
def test_degree_zero_is_nadaraya_watson_however_the_rows_are_split(rng, size):
    data = draw(rng, "kernel", "mean", 4000) | {"weight": rng.uniform(0.5, 2, 4000)}
    data["x"] = 1.2 * data["x"] - 0.1  # rows outside the domain count too
    state = feed(make("kernel", "mean", fixed=True, degree=0), data, size)
    full = np.array([local_fit(data, at, 0.05, 0) for at in GRID])[..., 0]
    fit = rws.predict(state, GRID)
    assert_allclose(fit.value, full[:, 0], atol=1e-9, rtol=0)
    assert_allclose(fit.stderr, full[:, 1], rtol=1e-6 if size == 4000 else 0.03)
    assert tally(state)["outside"] == np.sum((data["x"] < 0) | (data["x"] > 1))


@pytest.mark.parametrize(
    ("degree", "window", "h", "size"),
    [
        (1, "epanechnikov", 0.1, 500),
        (2, "tricube", 0.2, 500),
        (3, "gaussian", 0.1, 3000),
        (3, "gaussian", 0.02, 3000),
    ],
)
@pytest.mark.float64
def test_local_polynomials_and_their_derivatives(rng, degree, window, h, size):
    data = draw(rng, "kernel", "mean", 3000) | {"offset": rng.normal(size=3000)}
    state = feed(make("kernel", "mean", degree=degree, window=window, bandwidth=h), data, size)
    full = np.array([local_fit(data, at, h, degree, window) for at in GRID])
    fit, units = rws.predict(state, GRID, derivative=degree), special.factorial(degree)
    assert_allclose(fit.value, units * full[:, 0, degree], rtol=1e-6)
    assert_allclose(fit.stderr, units * full[:, 1, degree], rtol=0.1)


@pytest.mark.float64
def test_varying_coefficients(rng):
    x, z = rng.random(2000), rng.normal(5, 2, (2000, 2))
    data = {"x": x, "z": z, "y": x + curve(x) * z[:, 0] + 0.1 * rng.normal(size=2000)}
    state = feed(make("kernel", "mean", fixed=True, features=2), data)
    full = np.array([local_fit(data, at, 0.05, 1)[0] for at in GRID])
    assert_allclose(rws.predict(state, GRID, term=1).value, full[:, 1], atol=1e-9)
    assert_allclose(rws.predict(state, GRID, [[4, 6]]).value, full[:, :3] @ [1, 4, 6], atol=1e-9)


def _cubic(change):
    return change + 2 * change**3


@pytest.mark.parametrize("pull", [None, _cubic])
@pytest.mark.float64
def test_with_no_warmup_a_nonlinear_equation_follows_the_papers_rule(rng, pull):
    schedule = rws.bandwidths.power(0.4) if pull is None else optax.linear_schedule(0.2, 0.1, 400)
    state = make("kernel", "gamma_shape", degree=0, bandwidth=schedule, warmup=0, pull=pull)
    shape, information = np.zeros(len(GRID)), np.zeros(len(GRID))
    for k in range(1, 6):
        data, h = draw(rng, "kernel", "gamma_shape", 60), float(schedule(jnp.asarray(60.0 * k)))
        for g, at in enumerate(GRID):
            weight = WINDOWS["gaussian"]((data["x"] - at) / h) / h

            def rule(a, g=g, weight=weight, y=data["y"]):
                past = information[g] * (pull or float)(a - shape[g])
                return past - weight @ (np.log(y) - special.digamma(a))

            shape[g] = optimize.brentq(rule, 0.01, 50, xtol=1e-13)
            information[g] += weight.sum() * special.polygamma(1, shape[g])
        state = rws.update(state, rws.Batch(**data))
        assert_allclose(rws.predict(state, GRID).value, shape, rtol=1e-7)


@pytest.mark.float64
def test_a_derivative_is_on_the_response_scale(rng):
    data = draw(rng, "kernel", "poisson", 1000)
    state = feed(make("kernel", "poisson", fixed=True, warmup=0), data, 1000)
    fit = rws.predict(state, GRID, derivative=1)
    for k in (0, 7, 15):
        distance = data["x"] - GRID[k]
        weight = WINDOWS["gaussian"](distance / 0.05)
        glm = sm.GLM(
            data["y"], sm.add_constant(distance), sm.families.Poisson(), var_weights=weight
        )
        full = glm.fit(cov_type="HC0", tol=1e-13)
        gradient = np.exp(full.params[0]) * np.array([full.params[1], 1])
        assert_allclose(fit.value[k], gradient[0], rtol=1e-6)
        assert_allclose(fit.stderr[k] ** 2, gradient @ full.cov_params() @ gradient, rtol=1e-5)


@pytest.mark.parametrize("degree", [0, 1])
def test_cross_validation_finds_the_least_leave_one_out_error(rng, degree):
    data = draw(rng, "kernel", "mean", 300)

    def error(h):
        others = (take(data, np.arange(300) != i) for i in range(300))
        fits = [
            local_fit(rest, at, h, degree)[0][0] for rest, at in zip(others, data["x"], strict=True)
        ]
        return np.mean((data["y"] - fits) ** 2)

    found = float(rws.bandwidths.cross_validate(eq.mean(), rws.Batch(**data), degree=degree))
    assert error(found) < 1.005 * min(map(error, np.geomspace(0.01, 0.2, 15)))


@pytest.mark.float64
def test_the_automatic_bandwidth_decays_from_the_cross_validated_one(rng):
    data = draw(rng, "kernel", "mean", 8000)
    first = rws.bandwidths.cross_validate(eq.mean(), rws.Batch(**take(data, slice(1000))))
    state = feed(rws.kernel(eq.mean(), domain=UNIT, points=41), data)
    assert_allclose(rws.diagnostics(state).bandwidth, first * 8**-0.2, rtol=1e-6)


@pytest.mark.float64
def test_first_rows_that_look_flat_do_not_fix_a_huge_bandwidth(rng):
    state = feed(make("kernel", "mean"), {"x": np.linspace(0, 1, 1000), "y": np.arange(1000) % 2})
    assert_allclose(rws.diagnostics(state).bandwidth, 0.6 * 1000**-0.2)


def test_a_decaying_bandwidth_on_rows_sorted_by_x_warns(rng):
    data = draw(rng, "kernel", "mean", 20_000)
    state = feed(make("kernel", "mean"), take(data, np.argsort(data["x"])))
    with pytest.warns(RuntimeWarning, match="order of x.*binned"):
        rws.predict(state, GRID)


def test_a_merge_reports_the_bandwidth_that_its_rows_had(rng):
    empty = rws.kernel(eq.mean(), domain=UNIT, points=41, bandwidth=lambda n: 0.3 * n**-0.2)
    parts = [feed(empty, draw(rng, "kernel", "mean", 2000)) for _ in range(3)]
    assert_allclose(rws.diagnostics(rws.merge(*parts)).bandwidth, 0.3 * 2000**-0.2, rtol=1e-5)


def test_a_narrow_window_between_a_few_values_of_x_warns(rng):
    def fit(x):
        data = {"x": x, "y": curve(x) + 0.3 * rng.normal(size=len(x))}
        return feed(make("kernel", "mean", fixed=True), data)

    with pytest.warns(RuntimeWarning, match="gap between values of x.*binned"):
        rws.predict(fit(rng.integers(4, size=4000) / 3), GRID)
    # With closer values, or an empty end of the domain, the errors hold among the rows.
    for x in (rng.integers(11, size=4000) / 10, 0.6 * rng.random(4000)):
        assert (rws.predict(fit(x), GRID[:12]).stderr > 0).all()
