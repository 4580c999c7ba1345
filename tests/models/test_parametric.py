from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from support import EQUATIONS, draw, feed, gap, make, optimised_replay, slow, take

import rwsjax as rws
from rwsjax import equations as eq

FAMILIES = {
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "negative_binomial": sm.families.NegativeBinomial(alpha=0.5),
    "tweedie": sm.families.Tweedie(var_power=1.5),
}


@pytest.mark.parametrize("size", [3000, [1, 100, 7]])
@pytest.mark.float64
def test_least_squares_with_weights_and_offsets(rng, size):
    data = draw(rng, "parametric", "mean", 3000)
    data |= {"weight": rng.uniform(0.2, 3, 3000), "offset": rng.normal(size=3000)}
    state = feed(make("parametric", "mean"), data, size)
    full = sm.WLS(data["y"] - data["offset"], sm.add_constant(data["z"]), data["weight"]).fit()
    plain = rws.coefficients(state, robust=False)
    assert_allclose(plain.value, full.params, rtol=1e-10)
    assert_allclose(plain.covariance, full.cov_params(), rtol=1e-9)
    robust, sandwich = (
        rws.coefficients(state, level=0.9),
        full.get_robustcov_results("HC0", use_t=False),
    )
    assert_allclose(robust.stderr, sandwich.bse, rtol=1e-8 if size == 3000 else 0.02)
    if size == 3000:
        assert_allclose(np.stack([robust.lower, robust.upper], 1), sandwich.conf_int(0.1))
        assert_allclose(robust.pvalue, sandwich.pvalues, rtol=1e-6)


@pytest.mark.float64
def test_badly_scaled_nearly_collinear_columns_keep_eight_digits(rng):
    base = rng.normal(size=2000)
    z = np.stack([1e6 * (50 + base), 1e-4 * (base + 1e-5 * rng.normal(size=2000))], 1)
    y = 3 + z @ [2e-6, 5e3] + 1e-3 * rng.normal(size=2000)
    design = np.vectorize(Fraction)(sm.add_constant(z))
    system = design.T @ np.c_[design, np.vectorize(Fraction)(y)]
    for k in range(3):  # exact elimination
        system[k] /= system[k, k]
        system -= np.outer(system[:, k] * (np.arange(3) != k), system[k])
    fit = rws.coefficients(feed(make("parametric", "mean"), {"z": z, "y": y}))
    assert_allclose(fit.value, system[:, 3].astype(float), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.float64
def test_glms_agree_with_statsmodels(rng, family):
    data = draw(rng, "parametric", family, 20_000)
    early, state = (feed(make("parametric", family), take(data, slice(n))) for n in (400, 20_000))
    glm = sm.GLM(data["y"][:400], sm.add_constant(data["z"][:400]), FAMILIES[family])
    assert_allclose(rws.coefficients(early).value, glm.fit(tol=1e-14).params, atol=1e-7)

    glm = sm.GLM(data["y"], sm.add_constant(data["z"]), FAMILIES[family])
    full, fit = glm.fit(cov_type="HC0"), rws.coefficients(state)
    assert gap(fit.value, full.params, full.bse) < 0.3
    assert_allclose(fit.stderr, full.bse, rtol=0.1)
    assert_allclose(rws.coefficients(state, robust=False).stderr, glm.fit().bse, rtol=0.1)


HARD = ["rare", "one class first", "thousands", "unscaled", "heavy tails"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "size"),
    [
        slow("one class first", 1),
        slow("rare", 20),
        slow("heavy tails", 20),
        *((case, 1000) for case in HARD),
    ],
)
def test_hard_glms_end_near_the_full_fit(rng, case, size):
    n = 20_000 if size == 1 else 60_000
    z = rng.standard_t(2.5, (n, 9)) if case == "heavy tails" else rng.normal(size=(n, 9))
    signal, family = z @ np.linspace(-0.4, 0.4, 9), "poisson" if case == "thousands" else "binomial"
    y = EQUATIONS[family][1](rng, signal + {"rare": -4.9, "thousands": 8}.get(case, 0)) * 1.0
    if case == "unscaled":
        z = z * 10.0 ** np.arange(-4, 5) + 10.0 ** np.arange(-2, 7)
    if case == "one class first":
        zeros = np.flatnonzero(y == 0)[: min(size, 100)]
        order = np.r_[zeros, np.setdiff1d(np.arange(n), zeros)]
        z, y = z[order], y[order]
    empty = rws.parametric(EQUATIONS[family][0], features=9)
    if size == 1:
        state = rws.replay(empty, rws.batches(z=z, y=y, size=1))
    else:
        state = feed(empty, {"z": z, "y": y}, size)
    scale = np.r_[1, np.abs(z).max(0)]
    design = sm.add_constant(z) / scale
    if family == "binomial":  # GLM's own Hessian divides by 0 where a probability rounds to 1
        full = sm.Logit(y, design).fit(disp=0, cov_type="HC0")
    else:
        full = sm.GLM(y, design, FAMILIES[family]).fit(cov_type="HC0")
    fit = rws.coefficients(state)
    assert gap(fit.value * scale, full.params, full.bse) < 0.3
    assert_allclose(fit.stderr * scale, full.bse, rtol=0.1)


@pytest.mark.slow
def test_recovers_from_a_warmup_of_one_class(rng):
    data = draw(rng, "parametric", "binomial", 40_000)
    data["y"] = 1.0 * (rng.random(40_000) < 0.002)
    data["y"][:1000] = 0
    state = feed(make("parametric", "binomial"), take(data, slice(1000)))
    with pytest.warns(RuntimeWarning, match="separated"):
        rws.coefficients(state)
    fit = rws.coefficients(feed(state, take(data, slice(1000, None)), 10))
    full = sm.GLM(data["y"], sm.add_constant(data["z"]), FAMILIES["binomial"]).fit()
    assert gap(fit.value, full.params, full.bse) < 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Maximum number of iterations")
@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
def test_quantile_regression_agrees_with_statsmodels(rng, tau, unit):
    z = rng.uniform(size=(20_000, 2))
    y = 1 + z @ [2, -1] + (0.3 + 1.5 * z[:, 0]) * rng.normal(size=20_000)
    full = sm.QuantReg(y, sm.add_constant(z)).fit(tau)
    fit = rws.coefficients(
        feed(rws.parametric(eq.quantile(tau), features=2), {"z": z, "y": y * unit})
    )
    assert gap(fit.value / unit, full.params, full.bse) < 0.3
    # statsmodels takes one density for all rows, so the errors are checked by their closed form.
    design, density = (
        sm.add_constant(z),
        stats.norm.pdf(stats.norm.ppf(tau)) / (0.3 + 1.5 * z[:, 0]),
    )
    bread = np.linalg.inv(design.T * density @ design)
    variance = tau * (1 - tau) * np.diag(bread @ design.T @ design @ bread)
    assert_allclose(fit.stderr / unit, variance**0.5, rtol=0.15)


def test_huber_resists_outliers_as_statsmodels_does(rng):
    data = draw(rng, "parametric", "mean", 10_000)
    data["y"][::50] += 1000
    full = sm.RLM(data["y"], sm.add_constant(data["z"]), sm.robust.norms.HuberT()).fit()
    fit = rws.coefficients(feed(make("parametric", "huber"), data))
    assert gap(fit.value, full.params, full.bse) < 0.5
    assert_allclose(fit.stderr, full.bse, rtol=0.1)


def _sinh_distance(change):
    return jnp.sinh(3 * change) / 3


@pytest.mark.filterwarnings("ignore:This fit may be")  # the counts drift
@pytest.mark.parametrize("pull", [None, _sinh_distance])
@pytest.mark.float64
def test_the_literal_rule_agrees_with_a_minimiser(rng, pull):
    """The paper's (1.1), with the distance whose derivative is the pull."""
    y, theta, information = rng.poisson(np.linspace(2, 9, 120)).reshape(6, 20), 0.0, 0.0
    distance = (lambda d: d**2 / 2) if pull is None else (lambda d: np.cosh(3 * d) / 9)
    state = rws.parametric(eq.poisson(), warmup=0, pull=pull)
    for rows in y:

        def objective(t, rows=rows, past=information, last=theta):
            return past * distance(t - last) + np.sum(np.exp(t) - rows * t)

        theta = optimize.minimize_scalar(objective, (0, 1), tol=1e-12).x
        information += len(rows) * np.exp(theta)
        state = rws.update(state, rws.Batch(y=rows))
        assert_allclose(rws.coefficients(state).value, theta, rtol=1e-7)


@pytest.mark.float64
def test_pull_acts_on_each_of_the_users_coefficients(rng):
    data = draw(rng, "parametric", "mean", 60)
    data["z"] = data["z"] * [5, 0.2] + 3
    design, y = sm.add_constant(data["z"]), data["y"]
    first = np.linalg.lstsq(design[:30], y[:30])[0]

    def rule(b):
        past = design[:30].T @ design[:30] @ np.asarray(_sinh_distance(b - first))
        return past - design[30:].T @ (y[30:] - design[30:] @ b)

    state = feed(make("parametric", "mean", warmup=0, pull=_sinh_distance), data, 30)
    assert_allclose(
        rws.coefficients(state).value, optimize.root(rule, first, tol=1e-13).x, rtol=1e-6
    )


def test_nonlinear_least_squares_reads_its_own_x(rng):
    x = rng.uniform(0, 3, 8000)
    y = 4 * np.exp(-1.5 * x) + 0.1 * rng.normal(size=8000)
    decay = eq.from_loss(
        lambda t, row: (row.y - t[0] * jnp.exp(-t[1] * row.x)) ** 2, size=2, start=[1, 0.1]
    )
    state = feed(rws.parametric(decay), {"x": x, "y": y})
    full, covariance = optimize.curve_fit(lambda x, a, b: a * np.exp(-b * x), x, y)
    fit = rws.coefficients(state, robust=False)
    assert gap(fit.value, full, fit.stderr) < 0.1
    assert_allclose(fit.covariance, covariance, rtol=0.05)


@pytest.mark.float64
def test_instruments_in_any_order(rng):
    z, shock = rng.normal(size=(5000, 2)), rng.normal(size=5000)
    x = z[:, ::-1] + shock[:, None]
    y = x @ [1, -2] + shock
    instruments = eq.from_score(lambda t, row: row.z * (row.y - row.x @ t), size=2)
    fit = rws.coefficients(feed(rws.parametric(instruments), {"x": x, "z": z, "y": y}))
    bread = np.linalg.inv(z.T @ x)
    scores = z * (y - x @ bread @ z.T @ y)[:, None]
    assert_allclose(fit.value, bread @ z.T @ y, rtol=1e-8)
    assert_allclose(fit.stderr, np.diag(bread @ scores.T @ scores @ bread.T) ** 0.5, rtol=0.02)


@pytest.mark.float64
def test_no_intercept_and_exposure(rng):
    z, exposure = rng.uniform(1, 2, (900, 2)), rng.uniform(1, 500, 900)
    y = rng.poisson(exposure * np.exp(z @ [0.5, -1]))
    state = rws.parametric(eq.poisson(), features=2, intercept=False)
    state = rws.update(state, rws.Batch(z=z, y=y, offset=np.log(exposure)))
    full = sm.GLM(y, z, FAMILIES["poisson"], exposure=exposure).fit()
    assert_allclose(rws.coefficients(state).value, full.params, rtol=1e-8)
    fit = rws.predict(state, z=z[:5], offset=np.log(exposure[:5]))
    assert_allclose(fit.value, full.fittedvalues[:5], rtol=1e-8)


@pytest.mark.parametrize("shape", [0.02, 1.0, 300.0])
@pytest.mark.float64
def test_gamma_shape_solves_the_digamma_equation(rng, shape):
    y = rng.gamma(shape, size=100)
    fit = rws.coefficients(
        rws.update(rws.parametric(eq.gamma_shape()), rws.Batch(y=y)), robust=False
    )
    assert_allclose(special.digamma(fit.value[0]), np.log(y).mean(), rtol=1e-10)
    assert_allclose(fit.stderr[0] ** -2, 100 * special.polygamma(1, fit.value[0]), rtol=1e-7)


@pytest.mark.slow
def test_streams_with_a_handful_of_early_events_stay_stable(rng):
    empty = rws.parametric(eq.binomial(), features=9)
    for _ in range(25):
        z = rng.normal(size=(20_000, 9))
        y = 1.0 * (rng.logistic(size=20_000) < z @ np.linspace(-0.1, 0.1, 9) - 6)
        full = sm.GLM(y, sm.add_constant(z), FAMILIES["binomial"]).fit()
        fit = rws.coefficients(optimised_replay(empty, rws.batches(z=z, y=y, size=20)))
        assert gap(fit.value, full.params, full.bse) < 0.5  # about 50 events in all
