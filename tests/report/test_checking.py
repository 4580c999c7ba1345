"""Comparing nested fits, the scale of the link, and what a plot shows of the rows."""

import io
from xml.dom import minidom

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib import pyplot
from matplotlib.collections import PathCollection
from numpy.testing import assert_allclose
from scipy import stats
from scipy.interpolate import BSpline
from tables import LINEAR, LOGISTIC, chunks, frame

import rwsjax as rws
from rwsjax.report.marks import rows_by_piece
from rwsjax.report.plots import _axis_limits


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def scattered(ax):
    return next(c for c in ax.collections if isinstance(c, PathCollection)).get_offsets().T


def test_nested_least_squares_has_the_f_tests_of_statsmodels():
    d, texts = frame(), ("y ~ g", LINEAR)
    states, fits = [rws.fit(t, chunks(d)) for t in texts], [smf.ols(t, d).fit() for t in texts]
    found, want = pd.DataFrame(rws.anova(*states)), sm.stats.anova_lm(*fits)
    assert found.term.tolist() == list(texts) and found.edf.round(6).tolist() == [4, 7]
    assert_allclose(found[["deviance", "statistic", "p_value"]], want[["ssr", "F", "Pr(>F)"]], 1e-6)
    assert rws.glance(states[1])["r_squared"] == pytest.approx(fits[1].rsquared)
    with pytest.raises(ValueError, match="smallest fit first"):
        rws.anova(*states[::-1])
    with pytest.raises(ValueError, match="3,000 and 3,500 rows"):
        rws.anova(states[0], rws.update(states[1], d[:500]))
    with pytest.raises(ValueError, match="differ in their response"):
        rws.anova(states[0], rws.fit(LINEAR, chunks(d.assign(y=d.wave))))


def test_nested_glms_have_the_likelihood_ratio_and_predict_the_link():
    d, texts = frame(), ("event ~ x", LOGISTIC)
    states = [rws.fit(text, d, rws.equations.binomial()) for text in texts]
    small, large = (smf.logit(text, d).fit(disp=0) for text in texts)
    found, ratio = rws.anova(*states), 2 * (large.llf - small.llf)
    step = [found[name][1] for name in ("df", "statistic", "p_value")]
    assert_allclose(step, [5, ratio, stats.chi2.sf(ratio, 5)], rtol=1e-5)
    assert rws.glance(states[1])["r_squared"] == pytest.approx(large.prsquared)
    want = large.get_prediction(d[:5], which="linear")
    theta = rws.predict(states[1], d[:5], scale="link", robust=False)
    assert_allclose(theta[:2], [want.predicted, want.se], atol=1e-6)
    with pytest.raises(ValueError, match="takes no scale"):
        rws.predict(states[1], d[:5], scale="link", interval="observation")


def test_partial_residuals_are_the_term_plus_the_residual():
    d = frame()
    state, full = rws.fit(LINEAR, chunks(d)), smf.ols(LINEAR, d).fit()
    few = d[::10]
    slope, factor, _ = rws.plot(state, few)
    want = full.resid[few.index] + full.params["x"] * (few.x - few.x.mean())
    assert_allclose(scattered(slope), [few.x, want], atol=1e-6)
    effects = np.r_[0, full.params[["g[T.b]", "g[T.c]", "g[T.d]"]]]
    assert_allclose(
        scattered(factor)[0], full.resid[few.index] + effects[few.g.map("abcd".index)], atol=1e-6
    )
    # Many rows are averaged in bins, and so lie near the line.
    x, y = scattered(rws.plot(state, d, term="x"))
    assert len(x) == 60 and np.std(y - full.params["x"] * (x - d.x.mean())) < 0.2


def test_slopes_share_a_panel_unless_each_has_axes():
    d, text = frame(), "y ~ x + g + w"
    state, full = rws.fit(text, d), smf.ols(text, d).fit()
    slopes, _ = rws.plot(state)
    assert [label.get_text() for label in slopes.get_yticklabels()] == ["x", "w"]
    assert_allclose(np.array(slopes.lines[0].get_xdata(), float), full.params[["x", "w"]])
    assert [ax.get_title() for ax in rws.plot(state, ax=pyplot.subplots(3)[1])] == ["x", "g", "w"]


def test_the_sums_tell_which_pieces_have_rows(rng):
    for _ in range(20):
        used = rng.random(12) < 0.4
        inside = np.concatenate(
            [k + rng.uniform(0.05, 0.95, rng.choice([1, 5000])) for k in np.flatnonzero(used)]
        )
        for x in (inside, np.floor(inside)):
            basis = BSpline.design_matrix(x, np.arange(-3.0, 16), 3).toarray()
            assert ((rows_by_piece(basis.T @ basis, basis.sum(0), 3, False) > 0) == used).all()


def test_a_band_that_is_wide_where_no_rows_are_does_not_set_the_axis():
    x = np.linspace(0, 1, 101)
    value, width = np.sin(40 * x) * (x < 0.2), np.where(x < 0.2, 0.1, 100)
    low, high = _axis_limits(value, value - width, value + width, 1.0 * (x < 0.2))
    assert -3 < low < -1 and 1 < high < 3


def test_a_control_character_in_a_level_is_escaped():
    state = rws.fit(LINEAR, chunks(frame().replace({"g": {"d": "d\x1b"}})))
    rws.plot(state)[0].figure.savefig(file := io.BytesIO(), format="svg")
    minidom.parseString(file.getvalue())
    assert rws.plot(state, term="g").get_yticklabels()[-1].get_text() == r"d\x1b"
