"""Only what is used is compiled, and only once."""

import json
import os
import subprocess
import sys
import weakref
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import compilations, draw, feed, make, read, slow

import rwsjax as rws

LATER_JAX = 1.25
"""The caps are for jax 0.10. jax 0.12 cuts the same programs into more kernels."""

FIRST_USE = """
import json, sys
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
import rwsjax as rws
from support import draw, make, read

model, equation = sys.argv[1:]
data = draw(np.random.default_rng(0), model, equation, 1500)
state = rws.update(make(model, equation), rws.Batch(**data))
fit = np.array(read(state, model))
rws.summary(state)
programs = [p.hlo_modules()[0] for p in jax.devices()[0].client.live_executables()]
# A custom fusion calls a library's product or sum, and so is not compiled.
count = lambda text: text.count(" fusion(") - text.count("kind=kCustom")
print(json.dumps([fit.tolist(), [[p.name, count(p.to_string())] for p in programs]]))
"""


@pytest.mark.parametrize(
    ("model", "equation", "most"),
    [
        ("parametric", "mean", 257),
        slow("parametric", "binomial", 335),
        slow("binned", "mean", 373),
        slow("spline", "binomial", 392),
        slow("kernel", "binomial", 499),
        slow("profile", "binomial", 631),
    ],
)
@pytest.mark.float64
def test_first_use_compiles_few_kernels_and_agrees_when_optimised(rng, model, equation, most):
    """In a new process with XLA's defaults, as a user runs it."""
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
    tests = Path(__file__).parents[1]
    plain["PYTHONPATH"] = os.pathsep.join([str(tests.parent), str(tests)])
    command = [sys.executable, "-c", FIRST_USE, model, equation]
    fit, programs = json.loads(subprocess.check_output(command, env=plain))
    most *= 1 if jax.__version_info__ < (0, 11) else LATER_JAX
    assert most / 2 < sum(kernels for _, kernels in programs) <= most

    names = [name for name, _ in programs]
    assert len(names) == len(set(names)), "each program serves update, predict and summary alike"
    assert len(names) <= 9 and not {"jit_take_out", "jit__audit", "jit__thin"} & set(names)
    state = feed(make(model, equation), draw(rng, model, equation, 1500), 1500)
    assert_allclose(fit, read(state, model), rtol=1e-6)


def test_a_new_batch_length_compiles_only_its_one_pass(rng):
    def batch(rows):
        return rws.Batch(y=rng.poisson(2, rows))

    state = rws.parametric(rws.equations.poisson(), warmup=77)
    for _ in range(40):
        state = jax.block_until_ready(rws.update(state, batch(1000)))
    with compilations() as names:
        for rows in rng.integers(1, 4000, 40):
            state = rws.update(state, batch(rows))
        state = rws.stream(state, [rws.Batch(y=rng.poisson(5, 3000))] * 3)
    assert sorted(names) == ["_add_until_due"] * len(names) and 1 <= len(names) <= 3


@pytest.mark.parametrize("model", ["parametric", "spline", "kernel", "binned"])
def test_a_linear_equation_traces_no_line_search_and_no_audit(rng, monkeypatch, model):
    for name in ("backend.newton._newton_step", "engine.refit.sampling_noise"):
        monkeypatch.setattr(f"rwsjax.{name}", lambda *_, name=name: pytest.fail(name))
    empty, batch = make(model, "mean", warmup=55), rws.Batch(**draw(rng, model, "mean", 60))
    assert jax.tree.structure(jax.eval_shape(rws.update, empty, batch)) == jax.tree.structure(empty)


@pytest.mark.parametrize("model", ["binned", "spline"])
@pytest.mark.float64
def test_the_readers_share_their_search_for_any_number_of_points(rng, model):
    state = feed(make(model, "mean"), draw(rng, model, "mean", 500))
    x = np.linspace(0.1, 0.9, 1000)
    whole = np.array(rws.predict(state, x))
    with compilations() as names:
        for count in (1, 5, 129, 777):
            assert_allclose(rws.predict(state, x[:count]), whole[:, :count], rtol=1e-12)
        rws.summary(state)
        rws.plot(state).figure.clear()
    assert set(names) <= {"_smoothing", "_posterior", "_measures"}


@pytest.mark.float64
def test_reading_under_vmap_compiles_once(rng):
    state = feed(make("spline", "mean"), draw(rng, "spline", "mean", 500))
    states, reader = (
        jax.tree.map(lambda a: np.stack([a, a]), state),
        jax.vmap(rws.predict, (0, None)),
    )
    assert_allclose(reader(states, 0.5).value[1], rws.predict(state, 0.5).value)
    with compilations() as names:
        reader(states, 0.6)
    assert not names


@pytest.mark.float64
def test_a_users_jit_traces_once_for_a_whole_stream(rng):
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(state, batch):
        return rws.forget(rws.update(state, batch), 0.99)

    states = [rws.parametric(rws.equations.mean(), warmup=30)] * 2
    for _ in range(6):
        batch = rws.Batch(y=rng.normal(size=20))
        # A state from outside the jit has the same types, too.
        states = [step(states[1], batch), rws.forget(rws.update(states[1], batch), 0.99)]
        chex.assert_trees_all_close(*map(rws.coefficients, states), rtol=1e-9)
        step(states[0], batch)


def test_a_formulas_predictions_choose_the_penalties_once_and_keep_no_state_alive(rng, monkeypatch):
    data = draw(rng, "spline", "mean", 300)
    state, new = rws.fit("y ~ s(x)", data), {"x": [0.2, 0.7]}
    first, later = rws.predict(state, new), rws.update(state, data | {"y": data["y"] + 2})
    assert_allclose(rws.predict(later, new).value, first.value + 1, atol=0.2)
    monkeypatch.setattr("rwsjax.inference.reading._estimate", lambda *_: pytest.fail("again"))
    np.testing.assert_array_equal(rws.predict(state, new), first)
    assert f"edf {rws.glance(state)['edf']:.4g}" in rws.summary(state)
    alive = weakref.ref(state)
    del state
    assert alive() is None


@pytest.mark.slow
def test_a_formula_stays_in_float64_after_a_float32_program_closed_over_it(rng):
    data = draw(rng, "spline", "mean", 300)
    state, batch = rws.encode(rws.fit("y ~ s(x, period=1)", data), data)
    batches = jax.tree.map(lambda a: a[None], batch)
    right = rws.tidy(rws.update(state, batch))["estimate"]

    def step(state, batch):
        return rws.update(state, batch), None

    alive = jax.make_jaxpr(lambda: jax.lax.scan(step, state, batches)[0])()
    for later in (rws.update(state, batch), rws.replay(state, batches)):
        assert_allclose(rws.tidy(later)["estimate"], right, rtol=1e-10)
    assert np.float64 not in [aval.dtype for aval in alive.out_avals]
