"""Columns that several terms of fixed effects explain together."""

import numpy as np
import pandas as pd
import pytest

import rwsjax as rws


@pytest.mark.filterwarnings("ignore:These coefficients are NaN")
def test_an_aliased_age_leaves_the_predictions_of_the_fit_without_it(rng):
    worker, year = np.divmod(np.arange(15_000), 5)
    home, other = rng.integers(700, size=3000)[worker], rng.integers(700, size=15_000)
    d = pd.DataFrame(
        {"w": worker, "t": year, "f": np.where(rng.random(15_000) < 0.08, other, home)}
    )
    d["age"], d["x"] = rng.integers(20, 60, 3000)[worker] + year, rng.normal(size=len(d))
    d["y"] = rng.normal(d.x)
    state = rws.fit("y ~ x + age | w + f + t", d)
    expected = rws.predict(rws.fit("y ~ x | w + f + t", d), d).value
    assert np.abs(rws.predict(state, d).value - expected).max() < 1e-6
    assert np.isnan(rws.predict(state, d[:20].assign(age=d.age + 1)).value).all()
