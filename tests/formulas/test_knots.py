"""A smooth's knots follow its rows."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from tables import chunks

import rwsjax as rws
from rwsjax.formulas.knots import Knots, refinement

ROWS = 10_000
# With each, the error of mgcv's bs="cr" with k=20 on rows of this kind.
SHAPES = {
    "lognormal": (lambda r: r.lognormal(0, 1.5, ROWS), lambda x: np.sin(1.5 * np.log(x)), 0.11),
    "cauchy": (lambda r: r.standard_cauchy(ROWS), lambda x: np.sin(3 * np.arctan(x)), 0.032),
    "clusters": (lambda r: r.normal(100 * r.integers(2, size=ROWS)), lambda x: np.sin(2 * x), 0.15),
}


def draw(rng, shape):
    make, curve, _ = SHAPES[shape]
    d = pd.DataFrame({"x": make(rng)}).assign(truth=lambda d: curve(d.x))
    return d.assign(y=rng.normal(d.truth, 0.3))


def error(state, d):
    return np.sqrt(np.mean((rws.predict(state, d).value - d.truth) ** 2))


@pytest.mark.filterwarnings("ignore:.*too stiff")
@pytest.mark.parametrize("shape", SHAPES)
def test_a_crowded_x_needs_no_logarithm_however_its_rows_come(rng, shape):
    d, empty = draw(rng, shape), rws.formula("y ~ s(x)")
    whole = rws.fit("y ~ s(x)", d)
    merged = rws.merge(*(rws.update(empty, part) for part in chunks(d, 1000)))
    for state in (whole, merged, rws.stream(empty, chunks(d, 500))):
        assert error(state, d) < SHAPES[shape][2]
    in_order = rws.fit("y ~ s(x)", iter(chunks(d.sort_values("x"), 1000)))
    assert_allclose(rws.predict(in_order, d).value, rws.predict(whole, d).value, atol=1e-4)


def test_such_knots_pass_through_a_file_and_a_transformation(rng, tmp_path):
    d = draw(rng, "lognormal")
    state = rws.fit("y ~ s(x)", d)
    rws.save(state, tmp_path / "a.rws")
    assert_allclose(rws.predict(rws.load(tmp_path / "a.rws"), d), rws.predict(state, d), atol=1e-9)
    traced = jax.jit(rws.predict)(*rws.encode(state, d[:100]))
    assert_allclose(traced.value, rws.predict(state, d[:100]).value, atol=1e-2)


def test_a_far_x_is_used_and_does_not_spoil_the_curve(rng):
    d = pd.DataFrame({"x": np.append(rng.random(4999), 1e9)}).assign(
        truth=lambda d: np.sin(6 * d.x)
    )
    d["y"] = rng.normal(d.truth, 0.3)
    for state in (rws.fit("y ~ s(x)", d), rws.stream(rws.formula("y ~ s(x)"), chunks(d, 500))):
        assert rws.diagnostics(state).rows == 5000
        assert error(state, d[:-1]) < 0.03


def test_a_smooth_goes_on_straight_with_a_widening_interval(rng):
    x = rng.uniform(-2, 2, 2000)
    state = rws.fit("y ~ s(x)", {"x": x, "y": rng.normal(np.sin(x))})
    with pytest.warns(
        RuntimeWarning, match="3 of the predictions take the smooth to go on straight"
    ):
        found = rws.predict(state, {"x": [10, 510, 1010]})
    assert np.diff(found.value, 2)[0] == pytest.approx(0, abs=1e-6)
    assert (np.diff(found.stderr) > 0).all()


def test_splines_on_fewer_uneven_knots_are_sums_of_those_on_more(rng):
    def design(knots, x):
        breaks = knots.breaks
        before, after = (np.diff(breaks)[k] * np.arange(1, 4) for k in (0, -1))
        sequence = np.concatenate([breaks[0] - before[::-1], breaks, breaks[-1] + after])
        return BSpline.design_matrix(x, sequence, 3).toarray()

    old, new = Knots(0.0, 1.0, 5, (0.125, 0.25, 0.5, 3.5)), Knots(-2.0, 2.0, 6, (0.5, 1.0, 7.0))
    x = rng.uniform(0, 5, 200)
    assert_allclose(design(old, x) @ refinement(old, new), design(new, x), atol=1e-11)


def test_a_smooth_with_added_knots_goes_on_straight(rng):
    x = rng.lognormal(0, 1.5, 2000)
    state = rws.fit("y ~ s(x)", {"x": x, "y": x / 10 + rng.normal(0, 0.1, 2000)})
    beyond = np.array([2, 4]) * x.max()
    with pytest.warns(RuntimeWarning, match="go on straight"):
        assert np.allclose(rws.predict(state, {"x": beyond}).value, beyond / 10, rtol=0.05)
