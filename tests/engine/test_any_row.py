"""`extra`, a θ that is a dict, `args`, `ridge` and stacks of states."""

import runpy
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import expit
from support import UNIT, assert_same, slow, tally

import rwsjax as rws

E = rws.equations
WEIBULL = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "weibull.py"))["weibull"]


def lifetimes(rng, rows=12_000):
    z = np.column_stack([np.ones(rows), np.sort(rng.normal(size=rows))])
    life, seen = np.exp(z @ [1, -0.5]) * rng.weibull(2, rows), rng.exponential(6, rows)
    return {"y": np.minimum(life, seen), "z": z, "extra": {"died": life < seen}}


def part(data, first, last=None):
    return rws.Batch(**jax.tree.map(lambda a: a[first:last], data))


@pytest.mark.parametrize(
    "route", ["replay", *map(slow, ["scan", "files", "jit merge", "checkpoint"])]
)
def test_a_censored_weibull_fit_in_float32_is_the_maximum_of_its_likelihood(rng, route, tmp_path):
    data, empty, path = lifetimes(rng), rws.parametric(WEIBULL), tmp_path / "state"

    def loss(theta):
        error = (np.log(data["y"]) - data["z"] @ theta[:2]) / np.exp(theta[2])
        return np.mean(np.exp(error) - data["extra"]["died"] * (error - theta[2]))

    batches = rws.batches(**data, size=700)
    halves = [rws.update(empty, part(data, *ends)) for ends in ((0, 6000), (6000,))]
    if route == "replay":
        state = rws.replay(empty, batches)
    elif route == "scan":
        state = jax.lax.scan(lambda s, b: (rws.update(s, b), None), empty, batches)[0]
    elif route == "jit merge":
        state = jax.jit(rws.merge)(*halves)
    elif route == "files":
        rws.save(halves[0], path, rows=True)
        like = rws.parametric(E.from_loss(WEIBULL.fn, start=WEIBULL.arguments()["start"]))
        first = rws.load(path, like=like)
        rws.save(halves[1], path, rows=True)
        state = rws.merge(first, rws.load(path, like=like))
    else:
        source = [part(data, k, k + 1000) for k in range(0, 12_000, 1000)]
        rws.stream(empty, source[:10], checkpoint=path)
        assert_same(state := rws.stream(empty, source, checkpoint=path), rws.stream(empty, source))
    found = rws.tidy(state)
    assert found["term"] == ["beta[0]", "beta[1]", "log_scale"]
    right = minimize(loss, np.zeros(3), tol=1e-10).x
    assert (np.abs(found["estimate"] - right) < 0.05 * found["std_error"]).all()


class Marks(NamedTuple):
    scale: Any
    flipped: Any


def marked(theta, row):
    return jnp.where(row.extra.flipped, -row.y, row.y) / row.extra.scale[1] - jnp.exp(theta)


def plain(theta, row):
    return row.y - jnp.exp(theta)


@pytest.mark.parametrize(
    "make",
    [
        lambda e: rws.parametric(e, features=1, keep=1500),
        slow(lambda e: rws.spline(e, domain=UNIT, knots=4, features=1, keep=1500)),
        slow(lambda e: rws.kernel(e, domain=UNIT, points=11, features=1, keep=1500)),
        slow(lambda e: rws.binned(e, cells=32, keep=1500)),
        slow(lambda e: rws.semiparametric(e, domain=UNIT, features=1, keep=1500)),
        slow(lambda e: rws.semiparametric(e, domain=UNIT, features=1, method="two-step")),
    ],
)
@pytest.mark.float64
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_extra_reaches_the_equation_in_every_model(rng, make):
    """The marks undo what was done to y. They are wider than a state first has room for."""
    x, z, flipped = rng.random(4000), rng.normal(size=4000), rng.random(4000) < 0.5
    y, scale = rng.poisson(np.exp(x + z / 3)), 2.0 ** rng.integers(-2, 3, (4000, 12))
    extra = Marks(scale, flipped)
    found = []
    for fn, own in (
        (plain, {"y": y}),
        (marked, {"y": np.where(flipped, -y, y) * scale[:, 1], "extra": extra}),
    ):
        empty = make(E.from_score(fn, start=0.0))
        data = {"x": x, "z": z if empty._model.layout.features else None} | own
        halves = (
            rws.stream(empty, [part(data, 0, 1000), part(data, 1000, 2000)]),
            rws.update(empty, part(data, 2000)),
        )
        state = rws.merge(*halves)
        found.append(
            [
                *rws.predict(state, [0.3, 0.6], data["z"] if data["z"] is None else [0, 1]),
                rws.score_test(state, part(data, 0, 1000)).statistic,
            ]
        )
    for ours, theirs in zip(*found, strict=True):
        assert_allclose(ours, theirs, rtol=1e-6)


def test_extra_is_checked_counted_and_ignored_like_any_field():
    with pytest.raises(ValueError, match=r"extra\['a'\] has shape \(3,\)"):
        rws.Batch(y=[1, 2], extra={"a": [1, 2, 3]})
    batch = rws.Batch(y=[1, 2, 6], extra={"a": [1, None, 1]})
    own = rws.parametric(E.from_score(lambda theta, row: row.y * row.extra["a"] - theta))
    assert tally(rws.update(own, batch))["missing"] == 1
    assert rws.coefficients(rws.update(rws.parametric(E.mean()), batch)).value == pytest.approx([3])


@pytest.mark.slow
def test_a_model_with_no_features_takes_any_number_of_columns(rng):
    z = rng.normal(size=(600, 50))
    state = rws.parametric(E.from_score(lambda theta, row: row.z.sum() - theta))
    state = rws.merge(state, rws.replay(state, rws.batches(y=z[:, 0], z=z, size=200)))
    assert_allclose(rws.coefficients(state).value, z.sum(1).mean(), atol=1e-5)


@pytest.mark.slow
@pytest.mark.float64
def test_args_have_gradients_and_lanes_and_are_checked_in_a_file(rng, tmp_path):
    data = rws.batches(y=rng.gamma(2, size=3000), size=500)

    def score(theta, row, args):
        return {"level": jnp.tanh(args["slope"] * (row.y - theta["level"]))}

    def empty(slope):
        return rws.parametric(E.from_score(score, start={"level": 1.0}, args={"slope": slope}))

    def level(slope):
        return rws.coefficients(rws.replay(empty(slope), data)).value[0]

    below, above = jax.vmap(level)(jnp.array([0.7 - 1e-4, 0.7 + 1e-4]))
    assert_allclose(jax.grad(level)(0.7), (above - below) / 2e-4, rtol=2e-3)
    rws.save(state := rws.replay(empty(0.7), data), tmp_path / "state", rows=True)
    assert_same(rws.load(tmp_path / "state", like=empty(0.7)), state)
    with pytest.raises(ValueError, match="other values of args"):
        rws.load(tmp_path / "state", like=empty(0.8))


@pytest.mark.parametrize("intercept", [True, slow(False)])
def test_a_ridge_has_its_closed_form_from_before_the_first_row(rng, intercept, tmp_path):
    z, y = rng.normal(3, 2, size=(40, 6)), rng.normal(5, size=40)
    design = np.column_stack([np.ones(40), z])[:, 1 - intercept :]
    state = rws.parametric(E.mean(), features=6, intercept=intercept, ridge=2.0)
    for rows in (0, 1, 2, 3, 5, 40):
        state = rws.update(state, part({"z": z, "y": y}, tally(state)["rows"], rows))
        inverse = np.linalg.inv(design[:rows].T @ design[:rows] + 2 * np.eye(6 + intercept))
        beta = inverse @ design[:rows].T @ y[:rows]
        phi = y[:rows] @ (y - design @ beta)[:rows] / rows if rows else 1
        found = rws.coefficients(state, robust=False)
        assert_allclose(found.value, beta, atol=2e-4)
        assert_allclose(found.covariance, phi * inverse, atol=2e-3 * phi * inverse.max())
        assert np.isfinite(rws.predict(state, z=z[:2])).all()
    rws.save(state, tmp_path / "state", rows=True)
    assert_same(rws.load(tmp_path / "state"), state)


@pytest.mark.slow
def test_a_logistic_ridge_is_the_posterior_of_separated_rows_too(rng):
    design = np.column_stack([np.ones(30), rng.normal(size=(30, 4))])
    y = 1.0 * (design[:, 1] > 0)

    def posterior(ridge, weight):
        data = rws.batches(z=design[:, 1:], y=y, weight=weight, size=1)
        state = rws.replay(rws.parametric(E.binomial(), features=4, ridge=ridge), data)
        return rws.coefficients(state, robust=False)

    ridges, weights = np.array([0.5, 3.0]), 1.0 * (np.arange(30) < np.array([[2], [30]]))
    found = jax.vmap(posterior)(ridges, weights)
    for k, (ridge, weight) in enumerate(zip(ridges, weights, strict=True)):
        beta = np.zeros(5)
        for _ in range(30):
            mean = expit(design @ beta)
            inverse = np.linalg.inv(
                design.T * weight * mean * (1 - mean) @ design + ridge * np.eye(5)
            )
            beta += inverse @ (design.T @ (weight * (y - mean)) - ridge * beta)
        assert_allclose(found.value[k], beta, atol=0.01)
        assert_allclose(found.covariance[k], inverse, atol=0.03 * inverse.max())


@pytest.mark.parametrize("rows", [False, True])
def test_a_stack_is_checked_saved_and_loaded(rng, tmp_path, rows):
    ridges, weight = (
        np.arange(6.0).reshape(2, 3),
        np.arange(20) < np.arange(0, 18, 3).reshape(2, 3, 1),
    )
    data = rws.Batch(z=rng.normal(size=(2, 3, 20)), y=rng.normal(size=(2, 3, 20)), weight=weight)
    lanes = [
        rws.update(
            rws.parametric(E.mean(), features=1, ridge=np.asarray(ridges[k])),
            jax.tree.map(lambda a, k=k: a[k], data),
        )
        for k in np.ndindex(2, 3)
    ]
    stack = jax.tree.map(lambda *each: jnp.stack(each).reshape(2, 3, *each[0].shape), *lanes)
    assert_array_equal(rws.diagnostics(stack).rows, weight.sum(2))
    rws.save(stack, tmp_path / "stack", rows=rows)
    loaded = rws.load(tmp_path / "stack")
    assert jax.tree.structure(loaded) == jax.tree.structure(stack)
    for k, lane in zip(np.ndindex(2, 3), lanes, strict=True):
        own = jax.tree.map(lambda a, k=k: a[k], loaded)
        assert_array_equal(rws.coefficients(own).stderr, rws.coefficients(lane).stderr)
        assert not rows or assert_same(own, lane) is None


@pytest.mark.slow
@pytest.mark.parametrize("text", ["y ~ s(x)", "y ~ x + fe(g)"])
def test_a_stack_of_a_formula_goes_through_a_file(rng, tmp_path, text):
    d = {"x": rng.random(300), "g": np.arange(300) % 9, "y": rng.normal(size=300)}
    state, batch = rws.encode(rws.formula(text), d)
    stack = jax.vmap(rws.update, (None, 0))(
        state, jax.tree.map(lambda a: a.reshape(3, 100, *a.shape[1:]), batch)
    )
    rws.save(stack, tmp_path / "stack")
    found, right = (rws.diagnostics(own) for own in (rws.load(tmp_path / "stack"), stack))
    assert_array_equal(found.rows, [100] * 3)
    assert_allclose(found.effective_rows, right.effective_rows)
