"""Data and models that the tests share, so that they share compiled code too."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats
from scipy.special import expit

import rwsjax as rws
from rwsjax import equations as eq
from rwsjax.engine import counts

GRID = np.linspace(0, 1, 21)
UNIT = (0.0, 1.0)
BETA = np.array([0.3, -0.2])


def log_cosh(theta, row):
    return optax.losses.log_cosh(theta, row.y)


def log_mean(theta, row):
    return jnp.exp(theta) - row.y  # the opposite sign to the built-in ones


def _normal(rng, t):
    return t + 0.3 * rng.normal(size=t.shape)


def _compound(rng, t):
    return rng.gamma(rng.poisson(2 * np.exp(t)) + 1e-300, 0.5)


def _three_classes(rng, t):
    return (rng.gumbel(size=(len(t), 3)) + np.outer(t, [0, 1, 1])).argmax(1)


def _same(t):
    return t


# For each equation: the equation, y given a signal, and the true response given the signal.
EQUATIONS = {
    "mean": (eq.mean(), _normal, _same),
    "mean_variance": (eq.mean_variance(), _normal, _same),
    "binomial": (eq.binomial(), lambda rng, t: rng.random(t.shape) < expit(t), expit),
    "poisson": (eq.poisson(), lambda rng, t: rng.poisson(np.exp(t)), np.exp),
    "gamma": (eq.gamma(), lambda rng, t: rng.gamma(3, np.exp(t) / 3), np.exp),
    "gamma_shape": (eq.gamma_shape(), lambda rng, t: rng.gamma(t + 4), lambda t: t + 4),
    "negative_binomial": (
        eq.negative_binomial(0.5),
        lambda rng, t: rng.poisson(rng.gamma(2, np.exp(t) / 2)),
        np.exp,
    ),
    "tweedie": (eq.tweedie(1.5), _compound, np.exp),
    "huber": (eq.huber(), lambda rng, t: t + 0.3 * rng.standard_t(2, t.shape), _same),
    # 0.5492 is the 0.8 expectile of a standard normal.
    "expectile": (eq.expectile(0.8), _normal, lambda t: t + 0.3 * 0.5492),
    "quantile": (eq.quantile(0.8), _normal, lambda t: t + 0.3 * stats.norm.ppf(0.8)),
    "from_loss": (
        eq.from_loss(log_cosh),
        lambda rng, t: 900 + 20 * _normal(rng, t),
        lambda t: 900 + 20 * t,
    ),
    "from_score": (eq.from_score(log_mean), lambda rng, t: rng.poisson(np.exp(t)), _same),
    "multinomial": (eq.multinomial(3), _three_classes, lambda t: 1 / (1 + 2 * np.exp(t))),
    "normal": (eq.normal(), _normal, _same),
    "beta": (eq.beta(), lambda rng, t: rng.beta(12 * expit(t), 12 * expit(-t)), expit),
    "ordinal": (
        eq.ordinal(3),
        lambda rng, t: np.digitize(t + rng.logistic(size=t.shape), [-0.7, 0.7]),
        lambda t: expit(-0.7 - t),
    ),
    "zero_inflated_poisson": (
        eq.zero_inflated_poisson(),
        lambda rng, t: rng.poisson(4 * np.exp(t)) * (rng.random(t.shape) < 0.7),
        lambda t: 2.8 * np.exp(t),
    ),
}

MODELS = {
    "parametric": lambda e, **k: rws.parametric(e, features=2, **k),
    "kernel": lambda e, **k: rws.kernel(e, domain=UNIT, points=41, **k),
    "spline": lambda e, **k: rws.spline(e, domain=UNIT, **k),
    "binned": lambda e, **k: rws.binned(e, **k),
    "profile": lambda e, **k: rws.semiparametric(e, domain=UNIT, features=2, **k),
    "two-step": lambda e, **k: rws.semiparametric(
        e, domain=UNIT, features=2, method="two-step", **k
    ),
}
FIXED = {name: {"bandwidth": 0.05} for name in MODELS} | {
    "parametric": {},
    "spline": {"penalty": 20.0},
}
WITH_Z = ("parametric", "profile", "two-step")


def curve(x):
    return np.sin(5 * x)


def make(model, equation, fixed=False, **options):
    return MODELS[model](EQUATIONS[equation][0], **(FIXED[model] if fixed else {}) | options)


def draw(rng, model, equation, n):
    """Columns for `Batch`."""
    x, z = rng.random(n), rng.normal(size=(n, 2))
    data, signal = {}, np.zeros(n)
    if model != "parametric":
        data["x"], signal = x, signal + curve(x)
    if model in WITH_Z:
        data["z"], signal = z, signal + z @ BETA
    return data | {"y": EQUATIONS[equation][1](rng, signal).astype(float)}


def where(model):
    """The arguments of `predict`, and the signal there."""
    if model == "parametric":
        z = np.stack([GRID, 1 - 2 * GRID], 1)
        return {"z": z}, z @ BETA
    return {"x": GRID}, curve(GRID)


def read(state, model):
    return rws.predict(state, **where(model)[0])


def take(data, index):
    return {name: values[index] for name, values in data.items()}


def feed(state, data, size=500):
    """A plain loop of updates. `size` may be a list of sizes, used in turn."""
    first, sizes = 0, np.atleast_1d(size)
    for k in range(len(data["y"])):
        if first >= len(data["y"]):
            break
        last = first + sizes[k % len(sizes)]
        state, first = rws.update(state, rws.Batch(**take(data, slice(first, last)))), last
    return state


optimised_replay = jax.jit(rws.replay, compiler_options={"xla_backend_optimization_level": 1})
"""For the few tests that spend their time running and not compiling."""


def gap(a, b, stderr):
    """The root mean square difference, in standard errors."""
    return float(np.sqrt(np.mean(((np.asarray(a) - np.asarray(b)) / np.asarray(stderr)) ** 2)))


def tally(state):
    """The counts, without the compilation that `diagnostics` needs for the smoothing."""
    return counts.by_name(state._fit.unpack().counts)


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    jax.tree.map(lambda u, v: np.testing.assert_array_equal(u, v, strict=True), a, b)


def slow(*values):
    """One case of a parametrised test that takes long."""
    return pytest.param(*values, marks=pytest.mark.slow)


EACH_MODEL = [model if model in ("parametric", "binned") else slow(model) for model in MODELS]
"""For a property of the engine: the quick run tries one regression and one model of cells."""


@contextlib.contextmanager
def compilations():
    """The names of the programs that XLA compiles, or fetches from its cache, meanwhile."""
    names = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name.removeprefix("jit(").removesuffix(")"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
