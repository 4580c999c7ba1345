import re
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import EACH_MODEL, GRID, UNIT, draw, feed, make, read, slow, take, tally

import rwsjax as rws
from rwsjax import equations as eq
from rwsjax.engine.state import Model, check_limits, open_state

FAULTS = {
    "nan y": ("y", np.nan, "missing"),
    "nan weight": ("weight", np.nan, "missing"),
    "nan input": (None, np.nan, "missing"),
    "infinite y": ("y", np.inf, "invalid"),
    "huge y": ("y", 1e300, "invalid"),
    "infinite input": (None, -np.inf, "invalid"),
    "negative count": ("y", -1.0, "invalid"),
    "negative weight": ("weight", -2.0, "invalid"),
}


@pytest.mark.filterwarnings("ignore:.*invalid rows")
@pytest.mark.parametrize("model", EACH_MODEL)
@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(
    faults=st.dictionaries(st.integers(0, 2399), st.sampled_from(list(FAULTS)), max_size=40),
    cuts=st.lists(st.integers(0, 2400), max_size=4),
    seed=st.integers(0, 1000),
)
@pytest.mark.float64
def test_bad_rows_are_counted_and_the_good_ones_give_their_own_fit(model, faults, cuts, seed):
    rng = np.random.default_rng(seed)
    data = draw(rng, model, "poisson", 2400) | {"weight": rng.uniform(0.5, 2, 2400)}
    expected, good = {"missing": 0, "invalid": 0}, np.ones(2400, bool)
    for row, fault in faults.items():
        column, value, kind = FAULTS[fault]
        data[column or ("z" if "z" in data else "x")][row] = value
        expected[kind], good[row] = expected[kind] + 1, False

    dirty = clean = make(model, "poisson", fixed=True)
    for rows in np.split(np.arange(2400), sorted([*cuts, 800, 1600])):
        # Padded to one length, only to share the compiled code.
        for part in (rows, rows[good[rows]]):
            batch = take(data, np.r_[part, np.zeros(900 - len(part), int)])
            batch["weight"][len(part) :] = 0
            if part is rows:
                dirty = rws.update(dirty, rws.Batch(**batch))
            else:
                clean = rws.update(clean, rws.Batch(**batch))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(dirty))
    assert tally(dirty) == tally(clean) | expected
    assert tally(dirty)["rows"] == good.sum()
    assert_allclose(read(dirty, model), read(clean, model), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("model", ["parametric", "binned"])
def test_empty_and_all_missing_batches_change_only_the_counts(rng, model):
    data = draw(rng, model, "mean", 1500)
    empty, missing = rws.Batch(**take(data, slice(0))), take(data, slice(100)) | {"y": [None] * 100}
    state = plain = make(model, "mean")
    for first in (0, 500, 1000):
        state = rws.update(rws.update(state, empty), rws.Batch(**missing))
        state, plain = (feed(s, take(data, slice(first, first + 500))) for s in (state, plain))
    assert_array_equal(read(state, model), read(plain, model))
    assert tally(state) == tally(plain) | {"batches": 9, "missing": 300}


@pytest.mark.parametrize(
    ("model", "equation", "options"),
    [
        slow("kernel", "poisson", {"bandwidth": 0.02}),
        ("binned", "poisson", {"bandwidth": 0.02}),
        ("spline", "mean", {"penalty": 0.0}),
    ],
)
def test_a_gap_in_x_is_nan_there_until_rows_come(rng, model, equation, options):
    data = draw(rng, model, equation, 12_000)
    late = np.abs(data["x"] - 0.5) < 0.2
    state = feed(make(model, equation, **options), take(data, ~late))
    # A grid extrapolates into the gap until float32 runs out of digits, and says so.
    with pytest.warns(RuntimeWarning, match="In a gap") if model == "kernel" else nullcontext():
        value = np.array(read(state, model).value)
    assert np.isnan(value[9:12]).all() and np.isfinite(np.delete(value, range(6, 15))).all()
    fit = read(feed(state, take(data, late)), model)
    ordered = read(feed(make(model, equation, **options), data), model)
    assert np.abs((fit.value - ordered.value) / ordered.stderr).max() < 1


@pytest.mark.parametrize("constant", [0.0, 3.7])
@pytest.mark.parametrize("equation", ["mean", "poisson"])
@pytest.mark.filterwarnings("ignore:These coefficients are NaN")
def test_a_column_that_is_constant_at_first(rng, equation, constant):
    data = draw(rng, "parametric", equation, 6000)
    data["z"][:2000, 1] = constant
    state = feed(make("parametric", equation), take(data, slice(2000)))
    assert np.isnan(rws.coefficients(state).value).tolist() == [constant != 0, False, True]
    z = np.stack([GRID, np.where(GRID < 0.5, constant, 1)], 1)
    assert_array_equal(np.isnan(rws.predict(state, z=z).value), GRID >= 0.5)

    fit = rws.coefficients(feed(state, take(data, slice(2000, None))))
    shuffled = rws.coefficients(
        feed(make("parametric", equation), take(data, rng.permutation(6000)))
    )
    assert np.abs((fit.value - shuffled.value) / fit.stderr).max() < 0.3


@pytest.mark.float64
def test_collinear_columns_are_nan_but_their_predictions_are_not(rng):
    data = draw(rng, "parametric", "mean", 3000)
    data["z"][:, 1] = 0.3 * data["z"][:, 0]
    state = feed(make("parametric", "mean"), data)
    assert np.isnan(rws.coefficients(state).value).tolist() == [False, True, True]
    line = np.polyfit(data["z"][:, 0], data["y"], 1)
    assert_allclose(rws.predict(state, z=np.c_[GRID, 0.3 * GRID]).value, np.polyval(line, GRID))


def test_rows_and_points_beyond_the_domain(rng):
    data = draw(rng, "spline", "mean", 1000)
    data["x"][:3], data["y"][3] = 1.5, np.inf
    state, at = feed(make("spline", "mean"), data), np.r_[-0.1, np.nan, 1.1, GRID[3:]]
    with pytest.warns(RuntimeWarning) as caught:
        value = rws.predict(state, at).value
    assert [str(w.message)[:11] for w in caught] == ["1 invalid r", "3 rows were"]
    assert_array_equal(np.isnan(value), np.arange(21) < 3)


def test_rows_that_overflow_together_lose_nothing_already_learned(rng):
    data = draw(rng, "parametric", "mean", 2000)
    state = feed(make("parametric", "mean"), data)
    after = feed(state, {"z": np.full((500, 2), 1e140), "y": np.linspace(-1e140, 1e140, 500)})
    assert tally(after) == tally(state) | {"batches": 5, "invalid": 500}
    with pytest.warns(RuntimeWarning, match="500 invalid"):
        assert_array_equal(rws.coefficients(after).value, rws.coefficients(state).value)


def test_an_equation_with_no_root_warns():
    state = rws.parametric(eq.from_score(lambda t, row: 2 + jnp.sin(t) * row.y), warmup=0)
    state = rws.update(state, rws.Batch(y=np.linspace(0.5, 1, 50)))
    assert tally(state)["unconverged"] == 1
    with pytest.warns(RuntimeWarning, match="did not converge"):
        rws.coefficients(state)


@pytest.mark.float64
def test_rows_at_which_a_users_equation_is_nan_are_invalid():
    state = rws.parametric(eq.from_score(lambda t, row: jnp.log(row.y) - t))
    state = rws.update(state, rws.Batch(y=[1, -5, np.e**2]))
    with pytest.warns(RuntimeWarning, match="1 invalid"):
        assert_allclose(rws.coefficients(state).value, 1)


MEAN, ROWS = eq.mean(), rws.Batch(x=[0.1, 0.2], y=[1, 2])
DATES = pd.date_range("2020", periods=2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: rws.Batch(y=["1", "2"]), "y must hold real numbers"),
        (lambda: rws.Batch(y=[1, 2], x=pd.Series(DATES)), "x must hold real numbers"),
        (lambda: rws.Batch(y=[1, 2], z=pl.DataFrame({"a": DATES, "b": [1, 2]})), "z must hold"),
        (
            lambda: rws.Batch(y=[1, 2], z=pd.DataFrame({"a": ["u", "v"], "b": [1, 2]})),
            "z must hold",
        ),
        (lambda: rws.Batch(y=[1j]), "y must hold real numbers"),
        (lambda: rws.Batch(y=[1, 2], z=[[1], [1, 2]]), "z is ragged"),
        (lambda: rws.Batch(y=[1, 2], x=[1]), "x has shape (1,)"),
        (lambda: rws.batches(y=[1], size=0), "size must be at least 1"),
        (lambda: rws.update(rws.binned(MEAN), rws.Batch(y=[1])), "x is missing"),
        (lambda: rws.update(rws.binned(MEAN), rws.Batch(y=1, x=1)), "one row is [value]"),
        (lambda: rws.update(rws.binned(MEAN), ([1], [2])), "batch must be a Batch"),
        (
            lambda: rws.update(rws.binned(MEAN), rws.batches(x=[1, 2], y=[1, 2], size=2)),
            "go to replay",
        ),
        (lambda: rws.update(rws.parametric(MEAN, features=2), ROWS), "z is missing"),
        (lambda: rws.update(rws.parametric(MEAN), rws.Batch(y=[1], z=[[1]])), "features=0"),
        (lambda: rws.update(ROWS, ROWS), "state must come from a model"),
        (lambda: rws.replay(rws.binned(MEAN), ROWS), "use rwsjax.batches"),
        (lambda: rws.binned(eq.mean), "Call it"),
        (lambda: rws.binned(MEAN, bandwidth=0), "bandwidth must be above 0"),
        (lambda: rws.binned(MEAN, bandwidth="cv"), "bandwidth must be a number"),
        (lambda: rws.binned(MEAN, bandwidth=[1, 2]), "use jax.vmap"),
        (lambda: rws.kernel(MEAN, domain=(1, 1)), "is empty"),
        (lambda: rws.kernel(MEAN, domain=UNIT, window="box"), "window must be one of"),
        (lambda: rws.kernel(MEAN, domain=UNIT, degree=4), "degree must be from 0 to 3"),
        (lambda: rws.spline(MEAN, domain=UNIT, knots=[0.5, 0.2]), "knots must increase"),
        (lambda: rws.spline(MEAN, domain=UNIT, penalty=-1), "penalty must be"),
        (lambda: rws.semiparametric(MEAN, domain=UNIT), "Use binned"),
        (lambda: rws.parametric(MEAN, pull=jnp.cos), "pull(0) must be 0"),
        (lambda: eq.quantile(1), "tau must be strictly between"),
        (lambda: rws.predict(rws.binned(MEAN)), "x is missing"),
        (lambda: rws.predict(rws.binned(MEAN), [0], level=95), "level must be"),
        (lambda: rws.predict(rws.kernel(MEAN, domain=UNIT), [0], bandwidth=1), "Use binned"),
        (lambda: rws.predict(rws.kernel(MEAN, domain=UNIT), [0], derivative=2), "degree=2"),
        (lambda: rws.predict(rws.parametric(MEAN, features=1), [0]), "Pass the features as z="),
        (lambda: rws.coefficients(rws.binned(MEAN)), "no parametric part"),
        (lambda: rws.forget(rws.binned(MEAN), 1.1), "factor must be from 0 to 1"),
        (lambda: rws.merge(rws.binned(MEAN), rws.binned(eq.poisson())), "differ in equation"),
        (
            lambda: rws.merge(rws.binned(MEAN, bandwidth=1), rws.binned(MEAN, bandwidth=2)),
            "differ in bandwidth",
        ),
        (lambda: jax.jit(rws.diagnostics)(rws.binned(MEAN)), "concrete state"),
        (lambda: rws.parametric(MEAN, features=10**5), "MiB"),
        (lambda: rws.spline(MEAN, domain=UNIT, knots=10**6), "MiB"),
        (lambda: rws.binned(MEAN, cells=10**9), "MiB"),
        (lambda: rws.parametric(MEAN, features=10**9), "features=1,000,000,000 (limit 1,000)"),
        (lambda: rws.spline(MEAN, domain=UNIT, knots=10**30), "(limit 1,000)"),
        (
            lambda: rws.semiparametric(MEAN, domain=UNIT, features=10**12, method="two-step"),
            "(limit 1,000)",
        ),
        (lambda: rws.parametric(MEAN, keep=10**7), "keep=10,000,000 (limit 1,000,000)"),
        (lambda: rws.parametric(MEAN, keep=-1), "keep must be at least 0"),
        (lambda: rws.parametric(MEAN, keep=9, pull=jnp.sin), "Leave keep out"),
        (lambda: rws.binned(MEAN, warmup=10**10), "MiB"),
        (
            lambda: check_limits(Model.of(open_state(rws.parametric(MEAN))[0].layout, knots=2000)),
            "knots=2,000 (limit 1,000)",
        ),
        (lambda: rws.kernel(MEAN, domain=UNIT, features=900), "MiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes_get_a_message_that_names_the_cause(call, words):
    with pytest.raises((ValueError, TypeError), match=re.escape(words)):
        call()
