import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import draw, feed, make

import rwsjax as rws


def test_summary_repr_and_plot_of_coefficients(rng):
    data = draw(rng, "parametric", "mean", 900)
    data["y"][:2] = np.nan
    state = feed(make("parametric", "mean"), data)
    assert repr(state) == "<rwsjax.State parametric(mean()): 898 rows, 2 batches, 2 missing>"
    fit, lines = rws.coefficients(state), rws.summary(state, ["age", "dose"]).splitlines()
    rows = [line.split() for line in lines if line.startswith(("intercept", "age", "dose"))]
    assert [row[0] for row in rows] == ["intercept", "age", "dose"]
    shown = np.array(rows[2])[[1, 2, 5, 6]].astype(float)
    assert_allclose(shown, [column[2] for column in fit[:4]], rtol=1e-4)
    assert_allclose(np.asarray(rws.plot(state).lines[0].get_xdata(), float), fit.value)
    with pytest.raises(ValueError, match="names has 1 entries"):
        rws.summary(state, ["age"])


def test_an_empty_state_has_a_summary_but_no_plot():
    state = make("parametric", "mean")
    assert "0 rows in 0 batches" in rws.summary(state)
    with pytest.raises(ValueError, match="no rows yet"):
        rws.plot(state)


def test_importing_sets_nothing_and_needs_no_extra():
    check = (
        "import sys, jax, rwsjax;"
        "assert not jax.config.jax_enable_x64 and not jax.live_arrays();"
        "assert not {'matplotlib', 'dask', 'tqdm', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", check], check=True, cwd=Path(__file__).parents[2])


def test_an_equation_with_no_derivative_warns_at_the_callers_line(rng):
    absolute = rws.equations.from_loss(lambda theta, row: abs(row.y - theta))
    state = rws.update(rws.parametric(absolute), rws.Batch(y=rng.normal(size=100)))
    with pytest.warns(RuntimeWarning) as caught:
        rws.summary(state)
    assert "derivative in θ is 0" in str(caught[0].message)
    assert {warning.filename for warning in caught} == {__file__}


def test_errors_describe_what_the_user_passed():
    with pytest.raises(ValueError, match=r"z has shape \(rows, 2\)"):
        batch = rws.Batch(z=np.ones((500, 2)), y=np.ones(500))
        rws.update(rws.parametric(rws.equations.mean(), features=3), batch)
    needs_x = rws.equations.from_loss(lambda theta, row: (row.y - theta * row.x) ** 2)
    with pytest.raises(TypeError, match="A field that the batch lacks"):
        rws.update(rws.parametric(needs_x), rws.Batch(y=[1, 2]))
