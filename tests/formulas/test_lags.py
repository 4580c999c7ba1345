"""The step of time behind `lags`."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import rwsjax as rws

MONTHS = pd.Series(pd.date_range("1960", periods=300, freq="MS"))
TIMES = {
    "months": (MONTHS, 1e-9),
    "27 days late": (MONTHS.mask(MONTHS.index == 99, MONTHS + pd.Timedelta("27D")), 0.01),
    "some are 15 days late": (
        MONTHS.mask(MONTHS.index % 25 == 9, MONTHS + pd.Timedelta("15D")),
        0.01,
    ),
    "microseconds": (pd.date_range("2020", periods=300, freq="us"), 1e-9),
    "long numbers": (2.0**52 + np.arange(300), 1e-9),
    "negative numbers": (np.arange(300) / 4 - 50, 1e-9),
}


@pytest.fixture
def series(rng):
    return pd.DataFrame({k: np.convolve(rng.normal(size=304), np.ones(5), "valid") for k in "xy"})


@pytest.mark.parametrize(("times", "tolerance"), TIMES.values(), ids=TIMES)
@pytest.mark.parametrize("gap", [0, 24])
def test_odd_gaps_leave_the_step_and_true_gaps_stay(series, times, tolerance, gap):
    there = ~series.index.isin([*range(150, 150 + gap), *range(200, 200 + gap // 12)])
    # A row of zeros has no score, and holds the place of one that is left out.
    right = sm.OLS(series.y * there, sm.add_constant(series.x).mul(there, axis=0))
    expected = right.fit(cov_type="HAC", cov_kwds={"maxlags": 7}).bse
    found = rws.tidy(rws.fit("y ~ x", series.assign(t=times)[there], time="t", lags=7))
    rows = there.sum()
    assert_allclose(found["std_error"], expected * np.sqrt(rows / (rows - 2)), tolerance)


@pytest.mark.parametrize("unit", "MQW")
def test_a_period_is_refused_with_its_cure(series, unit):
    with pytest.raises(ValueError, match=r"to_timestamp\(\) does.$"):
        rws.fit("y ~ x", series.assign(t=MONTHS.dt.to_period(unit)), time="t", lags=7)


def test_few_periods_are_not_called_clusters(rng):
    d = {"g": np.arange(1200) // 2, "t": np.arange(1200) % 2}
    d |= {name: rng.normal(size=1200) for name in "xy"}
    with pytest.warns(RuntimeWarning, match=r"between periods, and there are only 2.*out lags"):
        rws.tidy(rws.fit("y ~ x | g + t", d, time="t", lags=1))
