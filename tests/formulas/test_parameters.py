"""Penalised fits with a formula for each parameter."""

import numpy as np
import pandas as pd
import pytest

import rwsjax as rws
from rwsjax import equations


@pytest.mark.parametrize("scale", [1e-3, 1, 100])
def test_equal_weights_of_any_size_give_the_spread_of_reml(rng, scale):
    d = pd.DataFrame({"g": np.arange(120) // 3, "w": scale})
    d["y"] = rng.normal(rng.normal(0, 3, 40)[d.g])
    state = rws.fit(["y ~ re(g)", "~ 1"], d, equations.normal(), weight="w")
    within = d.groupby("g").y.var().mean()  # In a balanced design, REML's is the pooled variance.
    assert np.exp(2 * rws.tidy(state)["estimate"][-1]) == pytest.approx(within, rel=0.02)


@pytest.mark.parametrize("equation", [equations.normal(), equations.beta()], ids=repr)
def test_scaling_the_weights_changes_no_estimate_and_no_error(rng, equation):
    d = pd.DataFrame({"x": rng.normal(size=300), "w": rng.uniform(0.3, 3, 300)})
    d["y"] = rng.beta(5 * np.exp(0.3 * d.x), 5)
    given, scaled = (
        rws.tidy(rws.fit(["y ~ s(x)", "~ x"], d.assign(w=w), equation, weight="w"))
        for w in (d.w, d.w / d.w.sum())
    )
    for name in ("estimate", "std_error"):
        np.testing.assert_allclose(scaled[name], given[name], rtol=1e-3)
