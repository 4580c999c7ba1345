"""What every equation and every model must do. RWSJAX_ALL_PAIRS=1 runs every pair."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    EACH_MODEL,
    EQUATIONS,
    FIXED,
    MODELS,
    draw,
    feed,
    gap,
    make,
    read,
    slow,
    take,
    tally,
    where,
)

import rwsjax as rws

SMOOTH = ["binned", "kernel", "spline", "profile"]
PAIRS = [(SMOOTH[k % 4], name) for k, name in enumerate(EQUATIONS)]
PAIRS[4:] = [slow(*pair) for pair in PAIRS[4:]]  # The quick run fits each equation as a formula.
PAIRS += [(model, "mean") for model in MODELS if model not in SMOOTH]
TRANSFORMED = [
    (model, "poisson") if model in EACH_MODEL else slow(model, "poisson") for model in MODELS
]
if os.environ.get("RWSJAX_ALL_PAIRS"):
    PAIRS = [(model, name) for model in MODELS for name in EQUATIONS]
    TRANSFORMED += [(model, name) for model in MODELS for name in ("mean", "quantile")]


def test_every_equation_is_in_the_suite():
    """But for Cox's, which needs a formula and has tests of its own."""
    assert {*EQUATIONS, "cox"} == set(rws.equations.__all__)


@pytest.mark.parametrize(("model", "equation"), PAIRS)
def test_learns_the_truth_in_a_state_of_fixed_shape(rng, model, equation):
    empty = make(model, equation)
    before = jax.tree.map(np.array, empty)
    assert np.isnan(read(empty, model).value).all()

    data = draw(rng, model, equation, 6000)
    early = feed(empty, take(data, slice(300)))
    state = feed(early, take(data, slice(300, None)))
    truth = EQUATIONS[equation][2](where(model)[1])
    for fit in (read(early, model), read(state, model)):
        value, stderr, lower, upper = (np.reshape(a, (len(truth), -1))[:, 0] for a in fit)
        assert np.median(np.abs(value - truth) / stderr) < 2.5
        assert (lower <= value).all() and (value <= upper).all()
    assert np.median(stderr) < 0.05 * np.ptp(truth)
    assert tally(state) == dict.fromkeys(tally(state), 0) | {"rows": 6000, "batches": 13}

    assert jax.tree.structure(state) == jax.tree.structure(empty)
    assert jax.tree.map(jax.typeof, jax.tree.leaves(state)) == jax.tree.map(
        jax.typeof, jax.tree.leaves(empty)
    )
    jax.tree.map(assert_array_equal, empty, before)


@pytest.mark.parametrize(("model", "equation"), TRANSFORMED)
@pytest.mark.float64
def test_jit_scan_and_vmap_agree_with_a_loop(rng, model, equation):
    """One vmap covers both the data and the tuning number."""
    scales, sets = np.array([1.0, 1.5]), [draw(rng, model, equation, 2800) for _ in range(2)]
    sets[1]["y"][:700] = np.nan  # the lanes leave the warm-up at different batches

    def start(scale):
        return make(model, equation, **{k: v * scale for k, v in FIXED[model].items()})

    @jax.jit
    @jax.vmap
    def run(scale, data):
        return read(rws.replay(start(scale), rws.batches(**data, size=500)), model)

    together = run(scales, jax.tree.map(lambda *a: np.stack(a), *sets))
    for k, data in enumerate(sets):
        alone = read(feed(start(scales[k]), data), model)
        assert_allclose(np.array(together)[:, k], np.array(alone), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(("model", "equation"), TRANSFORMED)
@pytest.mark.float64
def test_padding_and_the_scale_of_weights_change_nothing(rng, model, equation):
    data = draw(rng, model, equation, 2500) | {"weight": rng.uniform(0.5, 2, 2500)}
    empty = make(model, equation, fixed=True)
    plain = feed(empty, data)

    padded = {k: np.repeat(v, 2, axis=0) for k, v in data.items()}
    for name, values in padded.items():
        values[::2] = 0 if name == "weight" else np.nan
    padded["weight"] *= 100
    state = feed(empty, padded, 1000)
    assert_allclose(read(state, model), read(plain, model), rtol=1e-6, atol=1e-8)
    assert tally(state) == tally(plain)


@pytest.mark.parametrize(("model", "equation"), TRANSFORMED)
@pytest.mark.slow
@pytest.mark.float64
def test_float32_agrees_with_float64(rng, model, equation):
    data = draw(rng, model, equation, 4000)
    double = read(feed(make(model, equation, fixed=True), data), model)
    with jax.enable_x64(False):
        again = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), EQUATIONS[equation][0])
        single = read(feed(MODELS[model](again, **FIXED[model]), data), model)
    assert single.value.dtype == np.float32
    assert gap(single.value, double.value, double.stderr) < 0.05
    assert_allclose(single.stderr, double.stderr, rtol=0.03)


@pytest.mark.parametrize(
    ("model", "equation"),
    [("kernel", "mean"), slow("kernel", "gamma"), ("binned", "gamma"), ("parametric", "gamma")],
)
@pytest.mark.slow
@pytest.mark.float64
def test_gradients_agree_with_finite_differences(rng, model, equation):
    data = draw(rng, model, equation, 600)

    @jax.jit
    @jax.value_and_grad
    def prediction(inputs):
        y, bandwidth = inputs
        options = dict.fromkeys(FIXED[model], bandwidth) | {"keep": 400 * (model == "parametric")}
        state = make(model, equation, warmup=200, **options)
        return read(rws.replay(state, rws.batches(**data | {"y": y}, size=100)), model).value[7]

    y, step, direction = data["y"], 1e-6, data["y"] * rng.normal(size=600)
    by_y, by_bandwidth = prediction((y, 0.081))[1]
    along_y = (
        prediction((y + step * direction, 0.081))[0] - prediction((y - step * direction, 0.081))[0]
    )
    along_h = prediction((y, 0.081 + step))[0] - prediction((y, 0.081 - step))[0]
    assert_allclose(by_y @ direction, along_y / (2 * step), rtol=2e-3)
    assert_allclose(by_bandwidth, along_h / (2 * step), rtol=2e-3, atol=1e-9)


@pytest.mark.slow
@pytest.mark.float64
def test_a_small_sample_is_the_same_under_vmap_and_with_padding(rng):
    empty = make("parametric", "poisson", warmup=100, keep=300)
    data = draw(rng, "parametric", "poisson", 3000) | {"weight": rng.uniform(0.5, 2, 3000)}
    padded = {name: np.repeat(values, 2, axis=0) for name, values in data.items()}
    padded["weight"][::2] = 0
    lanes = jax.tree.map(lambda a: np.stack([a, a[::-1]]), padded)
    states = jax.jit(jax.vmap(lambda d: rws.replay(empty, rws.batches(**d, size=1000))))(lanes)
    for k, rows in enumerate((data, take(data, slice(None, None, -1)))):
        lane, alone = jax.tree.map(lambda leaf, k=k: leaf[k], states), feed(empty, rows)
        assert 150 < alone._fit.unpack().sample.filled <= 300
        assert_allclose(
            lane._fit.unpack().sample.table, alone._fit.unpack().sample.table, rtol=1e-6
        )
        assert_allclose(read(lane, "parametric"), read(alone, "parametric"), rtol=1e-6)


def test_tuning_numbers_are_leaves():
    def structure(v):
        states = [
            rws.kernel(rws.equations.quantile(v), domain=(0, 1), bandwidth=rws.bandwidths.power(v)),
            rws.spline(rws.equations.tweedie(1 + v), domain=(0, 1), penalty=v),
            rws.binned(rws.equations.negative_binomial(v), bandwidth=v),
        ]
        return jax.tree.structure(states)

    assert structure(0.2) == structure(0.7)


@pytest.mark.parametrize(("model", "equation"), [("parametric", "poisson"), ("binned", "mean")])
@pytest.mark.slow
@pytest.mark.float64
def test_replay_in_blocks_and_slabs_agrees_with_a_loop(rng, monkeypatch, model, equation):
    monkeypatch.setattr("rwsjax.rows.transfer._SLAB_BYTES", 300_000)
    data, empty = draw(rng, model, equation, 41_007), make(model, equation)
    data["y"][::97] = np.nan
    replayed, looped = rws.replay(empty, rws.batches(**data, size=20)), feed(empty, data, 20)
    assert_allclose(read(replayed, model), read(looped, model), rtol=1e-8)
    assert tally(replayed) == tally(looped)


@pytest.mark.float64
@pytest.mark.slow
def test_trace_reads_a_self_tuning_state_before_each_batch(rng):
    data, state = draw(rng, "binned", "mean", 1500), make("binned", "mean")
    last, fits = rws.trace(state, rws.batches(**data, size=500), lambda s, _: read(s, "binned"))
    for k in range(3):
        assert_allclose(np.array(fits)[:, k], read(state, "binned"), rtol=1e-8)
        state = feed(state, take(data, slice(500 * k, 500 * k + 500)))
    assert_allclose(read(last, "binned"), read(state, "binned"), rtol=1e-8)


@pytest.mark.parametrize("model", EACH_MODEL)
def test_every_model_traces_inside_shard_map(rng, model):
    mesh, empty = jax.sharding.Mesh(np.array(jax.devices()[:4]), ("rows",)), make(model, "quantile")

    @jax.shard_map(mesh=mesh, in_specs=jax.P("rows"), out_specs=jax.P())
    def fit(data):
        return read(
            rws.merge_across(rws.replay(empty, rws.batches(**data, size=100)), "rows"), model
        )

    assert jax.eval_shape(fit, draw(rng, model, "quantile", 800)).value.shape == (21,)
