"""NumPy's primitives and the equations' closed forms agree with JAX's, and with autodiff."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import EQUATIONS

import rwsjax as rws
from rwsjax.backend import linalg, programs
from rwsjax.backend.arrays import in_jax, on_host
from rwsjax.equations.base import scores_and_slopes

eq = rws.equations
LINKS = {link: eq.binomial(link) for link in ("logit", "probit", "cloglog")}
BUILT_IN = {name: own[:2] for name, own in EQUATIONS.items() if not own[0].custom}
BUILT_IN |= {link: (own, EQUATIONS["binomial"][1]) for link, own in LINKS.items()}
BUILT_IN |= {"free": (eq.negative_binomial(), EQUATIONS["negative_binomial"][1])}


@pytest.mark.float64
@pytest.mark.parametrize("name", BUILT_IN)
def test_a_closed_form_is_the_derivative_of_the_score(rng, name):
    equation, draw = BUILT_IN[name]
    rows = rws.Batch(y=draw(rng, rng.normal(size=200)))
    theta = rng.uniform(-5, 5, (200, equation.dimension))
    if name == "free":
        theta[:50, 1] = rng.uniform(-25, -5, 50)  # nearly Poisson
    expected = jax.jit(scores_and_slopes)(equation, theta, rows, 1.5)
    with on_host():
        found = scores_and_slopes(jax.device_get(equation), theta, rows, 1.5)
    for ours, theirs in zip(found, expected, strict=True):
        assert isinstance(ours, np.ndarray)
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-11)


@pytest.mark.float64
@pytest.mark.parametrize("equation", [*LINKS.values(), eq.poisson()], ids=repr)
def test_the_slope_of_a_response_and_the_growth_of_its_information(equation):
    def log_information(theta):
        mean = equation.response(theta)
        variance = mean * (1 - mean * equation.proportion)
        return jax.numpy.log(jax.grad(equation.response)(theta) ** 2 / variance)

    theta, growth = np.linspace(-3, 2, 11), jax.grad(log_information)
    each = jax.grad(equation.response), growth, jax.grad(growth)
    expected = jax.jit(jax.vmap(lambda t: [fn(t) for fn in each]))(theta)
    with on_host():
        found = equation.response_slope(theta), *equation.information_growth(theta)
    assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.float64
@pytest.mark.parametrize("kind", ["positive", "negative", "asymmetric"])
def test_lapack_skips_the_columns_that_the_sweeps_skip(kind):
    sweep = jax.jit(linalg.invert)
    for rng in map(np.random.default_rng, range(20)):
        x = rng.normal(size=(60, 13))
        explained = rng.choice(np.arange(1, 13), rng.integers(5), replace=False)
        for k in np.sort(explained):
            x[:, k] = x[:, :k] @ rng.integers(-1, 2, k)
        x *= 10.0 ** rng.integers(-4, 5, 13)
        weight = np.eye(60) + (kind == "asymmetric") * rng.normal(0, 0.05, (60, 60))
        matrix = x.T @ weight @ x * (-1 if kind == "negative" else 1)
        with on_host():
            found = linalg.invert(matrix)
        assert_array_equal(np.flatnonzero(~found.kept), np.sort(explained))
        units, expected = np.outer(found.scale, found.scale), sweep(matrix)
        assert_allclose(found.matrix / units, expected.matrix / units, atol=1e-9)
        assert_allclose((x @ found.null) * found.scale, 0, atol=1e-9)


def test_the_library_is_put_back_after_an_error():
    with pytest.raises(KeyError), on_host():
        with in_jax():
            assert isinstance(linalg.diagonal(np.eye(2)), jax.Array)
        assert isinstance(linalg.diagonal(np.eye(2)), np.ndarray)
        raise KeyError
    assert isinstance(linalg.diagonal(np.eye(2)), jax.Array)


def test_a_process_keeps_a_bounded_amount_of_compiled_code(monkeypatch):
    monkeypatch.setattr(programs, "_OPERATIONS", (20, 60))
    monkeypatch.setattr(programs, "_kept", programs._Kept())
    traces = []
    double = programs.program(lambda x: traces.append(len(x)) or 2 * x + 1)

    def retraced(lengths):
        traces.clear()
        for length in lengths:
            assert_array_equal(double(np.ones(length, np.float32)), 3)
        return len(traces)

    assert retraced(range(1, 6)) == 5 and retraced(range(1, 6)) == 0
    assert retraced(range(6, 16)) == 10 and retraced([1]) == 1, "the early ones were dropped"
    assert [retraced(range(1, 16)) for _ in range(4)][-1] == 0, "room is made for those in use"
    assert retraced(range(100, 140)) == 40 and sum(programs._kept.operations.values()) < 65
