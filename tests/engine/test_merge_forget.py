import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from support import EACH_MODEL, draw, feed, gap, make, read, slow, take, tally

import rwsjax as rws


def parts_of(empty, data, cuts):
    return [
        feed(empty, take(data, rows), 1000) for rows in np.split(np.arange(len(data["y"])), cuts)
    ]


@pytest.mark.parametrize("model", ["parametric", "kernel", "spline", "binned"])
@pytest.mark.float64
def test_merged_equals_sequential_for_the_mean(rng, model):
    """The parts are empty, warming up and warm, and cover different ranges of x."""
    data = draw(rng, model, "mean", 9000)
    data = take(data, np.argsort(data["x" if "x" in data else "z"].reshape(9000, -1)[:, 0]))
    empty = make(model, "mean", fixed=True)
    whole = feed(empty, data, 1000)
    parts = parts_of(empty, data, [0, 200, 500, 2500, 3300, 4000, 7000])
    for order in (range(8), rng.permutation(8)):
        merged = rws.merge(*(parts[k] for k in order))
        assert_allclose(read(merged, model).value, read(whole, model).value, atol=1e-9)
        assert_allclose(read(merged, model).stderr, read(whole, model).stderr, rtol=0.1)
        assert tally(merged) | {"batches": 0} == tally(whole) | {"batches": 0}
    for merged in (rws.merge(whole, empty), rws.merge(empty, whole)):
        jax.tree.map(assert_array_equal, merged, whole)
    young = rws.merge(parts[1], parts[2])
    assert_allclose(
        read(young, model), read(feed(empty, take(data, slice(500))), model), rtol=1e-5, atol=1e-7
    )


@pytest.mark.parametrize("model", EACH_MODEL)
def test_merged_is_near_sequential_for_a_nonlinear_equation(rng, model):
    data, empty = draw(rng, model, "poisson", 24_000), make(model, "poisson", fixed=True)
    whole = read(feed(empty, data, 1000), model)
    merged = rws.merge(*parts_of(empty, take(data, slice(20_000)), [300, 5000, 12_000]))
    fit = read(feed(merged, take(data, slice(20_000, None)), 1000), model)
    assert gap(fit.value, whole.value, whole.stderr) < 0.3
    assert_allclose(fit.stderr, whole.stderr, rtol=0.1)


@pytest.mark.slow
def test_sixty_four_parts(rng):
    z = rng.normal(size=(128_000, 9))
    data = {"z": z, "y": rng.logistic(size=128_000) < z @ np.linspace(-0.4, 0.4, 9) - 1}
    parts = parts_of(rws.parametric(rws.equations.binomial(), features=9), data, 64)
    fit = rws.coefficients(rws.merge(*parts))
    full = sm.GLM(data["y"], sm.add_constant(z), sm.families.Binomial()).fit()
    assert gap(fit.value, full.params, full.bse) < 0.3


@pytest.mark.slow
@pytest.mark.float64
def test_merge_across_four_devices_agrees_with_merge(rng):
    data, empty = draw(rng, "parametric", "poisson", 4096), make("parametric", "poisson")
    data["y"][:500] = np.nan  # one device is still warming up
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:4]), ("rows",))

    @jax.jit
    @jax.shard_map(mesh=mesh, in_specs=jax.P("rows"), out_specs=jax.P())
    def fit(batch):
        return rws.merge_across(rws.update(empty, batch), "rows")

    across = jax.device_get(fit(rws.Batch(**data)))
    merged = rws.merge(
        *(rws.update(empty, rws.Batch(**take(data, rows))) for rows in np.split(np.arange(4096), 4))
    )
    assert_allclose(read(across, "parametric"), read(merged, "parametric"), rtol=1e-8)
    assert tally(across) == tally(merged)


@pytest.mark.parametrize("n", [600, 5000])
@pytest.mark.float64
def test_forgetting_is_weighted_least_squares(rng, n):
    data, state = draw(rng, "parametric", "mean", n), make("parametric", "mean")
    for rows in np.split(np.arange(n), n // 200):
        state = feed(rws.forget(state, 0.8), take(data, rows))
    weight = np.repeat(0.8 ** np.arange(n // 200)[::-1], 200)
    full = sm.WLS(data["y"], sm.add_constant(data["z"]), weight).fit()
    assert_allclose(rws.coefficients(state).value, full.params, rtol=1e-9)
    assert_allclose(rws.coefficients(state).stderr, full.HC0_se, rtol=0.02)
    assert_allclose(rws.coefficients(state, robust=False).stderr, full.HC0_se, rtol=0.15)
    assert_allclose(rws.diagnostics(state).effective_rows, weight.sum() ** 2 / (weight @ weight))


@pytest.mark.parametrize("model", ["binned", "kernel"])
def test_automatic_smoothing_follows_the_effective_size(rng, model):
    kept = faded = make(model, "mean")
    for _ in range(60):
        data = draw(rng, model, "mean", 500)
        kept, faded = feed(kept, data), feed(rws.forget(faded, 0.5), data)
    assert 1.3 < rws.diagnostics(faded).bandwidth / rws.diagnostics(kept).bandwidth < 2.6  # 20^0.2


@pytest.mark.parametrize("model", ["parametric", slow("kernel"), slow("spline"), "binned"])
@pytest.mark.float64
def test_learns_again_after_forgetting_everything(rng, model):
    empty, data = make(model, "poisson", fixed=True), draw(rng, model, "poisson", 2000)
    state = feed(empty, data | {"y": 50 * data["y"]})
    state = jax.lax.fori_loop(
        0, 10_000 if model == "parametric" else 1000, lambda _, s: rws.forget(s, 0.9), state
    )
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))
    assert np.isnan(read(state, model).value).all()
    assert_allclose(read(feed(state, data), model), read(feed(empty, data), model))


@pytest.mark.float64
def test_counts_are_exact_beyond_32_bits():
    with jax.enable_x64(False):
        state = rws.update(
            rws.parametric(rws.equations.mean(), warmup=0), rws.Batch(y=[1, 2, None, 4])
        )
        for _ in range(35):
            state = rws.merge(state, state)
        found = rws.diagnostics(rws.update(state, rws.Batch(y=[1])))
    assert (found.rows, found.missing, found.batches) == (3 * 2**35 + 1, 2**35, 2**35 + 1)


@pytest.mark.float64
def test_float32_sums_do_not_stall():
    """A plain float32 sum at 2³⁴ ignores every batch of 100."""
    with jax.enable_x64(False):
        state = rws.update(rws.parametric(rws.equations.mean(), warmup=0), rws.Batch(y=[-1, 1]))
        for _ in range(33):
            state = rws.merge(state, state)
        for _ in range(3000):
            state = rws.update(state, rws.Batch(y=np.ones(100)))
        assert_allclose(rws.coefficients(state).value, 3e5 / (2**34 + 3e5), rtol=1e-6)
        assert_allclose(rws.diagnostics(state).effective_rows, 2**34 + 3e5, rtol=1e-6)


@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.parametrize("first", [0, 1e-4], ids=["constant", "tiny"])
def test_a_column_that_varies_in_one_part_alone_survives_a_merge_of_sums(rng, first, swapped):
    data = draw(rng, "parametric", "mean", 6000)
    data["z"][:3000, 1] *= first
    parts = [take(data, slice(k, k + 3000)) for k in ((3000, 0) if swapped else (0, 3000))]
    fit = rws.coefficients(rws.merge(*(feed(make("parametric", "mean"), part) for part in parts)))
    right = np.linalg.lstsq(np.c_[np.ones(6000), data["z"]], data["y"])[0]
    assert gap(fit.value, right, fit.stderr) < 0.05
