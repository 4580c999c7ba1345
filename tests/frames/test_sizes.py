"""Formulas of one size class share their compiled programs, and padding changes no answer."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from support import compilations
from tables import LINEAR, LOGISTIC, distance, encoded, frame, table

import rwsjax as rws

PLAIN = [
    "y ~ x",
    "y ~ g",
    "wave ~ np.log(w) + h",
    "y ~ x + I(x ** 2) + g * h",
    "np.sqrt(visits) ~ x * g + year",
    "y ~ 0 + h + w",
]
PENALISED = ["y ~ s(w, k=8)", "wave ~ s(x) + s(w) + h", "wave ~ s(x, k=10, by=h)", "y ~ x + re(h)"]


def test_a_run_of_edits_compiles_only_for_the_first_of_each_class():
    d = frame()

    def read(text, rows):
        state = rws.fit(text, rows)
        rws.summary(state)
        rws.predict(state, rows[:3])
        return state

    read(LINEAR, d)
    read("wave ~ s(x) + re(g)", d)
    with compilations() as names:
        for text, step in zip(PLAIN, (1, 2, 3, 7, 20, 100), strict=True):
            assert distance(read(text, d[::step]), smf.ols(text, d[::step]).fit()) < 1e-6
        for step, text in enumerate(PENALISED, 1):
            read(text, d[::step])
        read(LINEAR, d.assign(g=d.c % 11).astype({"g": str}))
    assert names == []
    with compilations() as names:
        read("y ~ C(c)", d.assign(c=np.arange(len(d)) % 33))
    assert "_solve" in names


def test_a_new_level_in_a_stream_compiles_nothing():
    d = frame().assign(g=lambda d: (d.c % 14).astype(str)).sort_values("g")
    rws.fit(LINEAR, [part for _, part in d.groupby(d.g > "3")])
    rws.fit(LINEAR, [d[:200], d[:200]])
    with compilations() as names:
        state = rws.fit(LINEAR, [part for _, part in d.groupby("g")])
    assert names == [] and distance(state, smf.ols(LINEAR, d).fit()) < 1e-6


@pytest.mark.parametrize(
    "text", ["y ~ C(c)", "y ~ C(c) * h", "y ~ te(x, w) + re(c)", "y ~ C(c) * C(year)"]
)
def test_padding_adds_under_half_to_the_columns_beyond_the_least_class(text):
    assert encoded(LINEAR, frame())[0]._model.layout.columns.count == 32
    model = encoded(text, frame())[0]._model
    assert 1 <= model.layout.columns.count / model.columns.count < 1.5


def test_a_file_holds_no_padding(tmp_path):
    d = frame()
    state = rws.fit(LOGISTIC, d, rws.equations.binomial())
    rws.save(state, tmp_path / "state", rows=True)
    arrays = np.load(tmp_path / "state")
    # The intercept, x, and room for four levels of each factor; six scalars, y, g, h and x.
    assert arrays["sums/information"].shape == (10, 10) and arrays["kept/table"].shape[1] == 10
    np.testing.assert_allclose(table(rws.load(tmp_path / "state")), table(state), rtol=1e-12)
