"""The estimators keep scikit-learn's contract, and give what the library's own verbs give."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import rwsjax as rws
from rwsjax.sklearn import Classifier, Regressor


@pytest.fixture
def table(rng):
    X = pd.DataFrame({"y": rng.uniform(0, 6, 600), "weight": rng.choice(["a", "b", "c"], 600)})
    return X, np.sin(X.y) + (X.weight == "b") + rng.normal(0, 0.3, 600)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # The checks' tiny data are separated and collinear.
@pytest.mark.parametrize("estimator", [Regressor(), Classifier()], ids=repr)
def test_every_check_of_scikit_learn_passes(estimator):
    results = check_estimator(estimator, on_fail=None)
    others = {r["check_name"]: r["exception"] for r in results if r["status"] != "passed"}
    others.pop("check_array_api_input", None)  # It is skipped unless SciPy has a flag set.
    assert len(results) > 50 and not others
    assert "failed" not in {r["status"] for r in results}


@pytest.mark.slow
def test_scikit_learn_is_imported_only_on_use():
    code = (
        "import sys, rwsjax; assert 'sklearn' not in sys.modules; sys.modules['sklearn'] = None\n"
        "try: rwsjax.sklearn\n"
        "except ImportError as error: print(error)\n"
        "del sys.modules['sklearn']; print(rwsjax.sklearn.Regressor())"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert '"sklearn" extra' in printed and "Regressor()" in printed


def test_arrays_give_the_fits_of_scikit_learn(rng):
    X, weight = rng.normal(size=(500, 3)), rng.uniform(0.2, 3, 500)
    noisy, exact = X[:, 0] + rng.normal(size=500), {"solver": "newton-cholesky", "tol": 1e-10}
    for ours, theirs, y in [
        (Regressor(), LinearRegression(), noisy),
        (Regressor(None, rws.equations.poisson()), PoissonRegressor(alpha=0, **exact), noisy**2),
        (Classifier(), LogisticRegression(C=np.inf, **exact), np.where(noisy > 0, "up", "down")),
        (Classifier(), LogisticRegression(C=np.inf, **exact), 7 * np.digitize(noisy, [-1, 1])),
    ]:
        ours, theirs = (model.fit(X, y, sample_weight=weight) for model in (ours, theirs))
        method = "predict_proba" if isinstance(ours, Classifier) else "predict"
        assert np.allclose(getattr(ours, method)(X), getattr(theirs, method)(X), 1e-4, 1e-5)
        assert method == "predict" or (ours.predict(X) == theirs.predict(X)).all()


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame])
def test_a_frame_keeps_its_names_and_types(table, library):
    X, y = table
    model = Regressor("s(y) + weight").fit(frame := library(X.to_dict("list")), y)
    expected = rws.predict(rws.fit("out ~ s(y) + weight", X.assign(out=y)), X).value
    assert np.allclose(model.predict(frame), expected)
    assert np.allclose(rws.predict(model.state_, X).value, expected)


def test_partial_fit_adds_up_to_fit(table):
    X, y = table
    regressor, classifier = Regressor(), Classifier()
    for rows in np.split(np.arange(600), 3):
        regressor.partial_fit(X.iloc[rows], y[rows])
        classifier.partial_fit(X.iloc[rows], y[rows] > 0.3, classes=[False, True])
    assert np.allclose(regressor.predict(X), Regressor().fit(X, y).predict(X))
    whole = Classifier().fit(X, y > 0.3)
    assert np.allclose(classifier.predict_proba(X), whole.predict_proba(X), atol=1e-3)
    with pytest.raises(ValueError, match="not among the classes"):
        classifier.partial_fit(X, np.full(600, 2))


def test_pipelines_and_searches(table):
    X, y = table
    search = GridSearchCV(Regressor(), {"formula": ["y", "y + weight", "s(y) + weight"]}, cv=3)
    assert search.fit(X, y).best_params_ == {"formula": "s(y) + weight"}
    links = [rws.equations.binomial(link) for link in ("logit", "probit")]
    grid = {"classifier__formula": ["1", "x0"], "classifier__equation": links}
    search = GridSearchCV(
        make_pipeline(StandardScaler(), Classifier()), grid, scoring="roc_auc", cv=2
    )
    assert search.fit(X[["y"]], y > 0.3).best_params_["classifier__formula"] == "x0"


def test_rows_with_no_prediction(table):
    X, y = table
    new = pd.DataFrame({"y": [1.0, 1.0, np.nan], "weight": ["a", "new", "a"]})
    with pytest.warns(RuntimeWarning, match="never seen"):
        assert np.isnan(Regressor().fit(X, y).predict(new)).tolist() == [False, True, True]
    with pytest.warns(RuntimeWarning), pytest.raises(ValueError, match="2 rows have no class"):
        Classifier().fit(X, y > 0.3).predict(new)


def test_collinear_columns_give_a_value_and_a_warning(rng):
    x = rng.normal(size=50)
    model = Regressor().fit(np.c_[x, 2 * x], 3 * x + rng.normal(0, 1e-6, 50))
    with pytest.warns(RuntimeWarning, match="do not determine 1 of"):
        assert np.allclose(model.predict([[1, 2], [1, 0]]), 3)


@pytest.mark.parametrize(
    ("estimator", "weight", "message"),
    [
        (Regressor("x0 + y"), None, "not a column of X"),
        (Regressor("y ~ x0"), None, "~"),
        (Regressor(), -np.ones(40), "at least 0"),
        (Regressor(None, rws.equations.multinomial(3)), None, "Use a Classifier"),
        (Classifier(None, rws.equations.binomial()), None, "two classes"),
    ],
)
def test_mistakes(rng, estimator, weight, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(rng.normal(size=(40, 1)), np.arange(40) % 3, sample_weight=weight)


def test_a_regressor_predicts_the_mean_of_counts_with_extra_zeros(rng):
    X, y = rng.normal(size=(500, 1)), rng.poisson(4, 500) * (rng.random(500) < 0.6)
    model = Regressor(equation=rws.equations.zero_inflated_poisson()).fit(X, y)
    assert model.predict(X).mean() == pytest.approx(y.mean(), rel=0.01)
