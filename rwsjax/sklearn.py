"""scikit-learn's estimators, as thin wrappers of a formula's state. They need the extra "sklearn".

>>> from rwsjax.sklearn import Regressor
>>> model = Regressor("x0 + I(x0 ** 2)").fit(np.arange(9.0)[:, None], np.arange(9.0) ** 2)
>>> print(model.predict([[10.0]]).round(6))
[100.]
"""

from typing import Any, Self

import numpy as np

from . import equations
from .engine.hosting import hosted
from .engine.state import State
from .equations.base import Equation
from .extras import require
from .formulas.model import formula
from .formulas.sources import is_frame
from .inference.alerts import warn_reader
from .inference.points import formula_points
from .inference.predictor import Predictor
from .inference.reading import reading_of
from .io.fitting import fit
from .models import check_equation
from .rows.warning import warn
from .verbs import update

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.utils import multiclass, validation  # noqa: E402

__all__ = ["Classifier", "Regressor"]


class _Estimator(BaseEstimator):
    """Gives the columns of X to a formula, with y and the weights under names of their own."""

    def __init__(self, formula: str | None = None, equation: Equation | None = None) -> None:
        self.formula, self.equation = formula, equation

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "state_")

    def _columns(self, X: Any, *, reset: bool) -> dict[str, Any]:
        """Returns the columns of X by name. A frame's keep their types, and any other X must hold
        finite numbers. If the fit had no names, they are x0, x1 and so on."""
        named = is_frame(X) and hasattr(X, "columns") and not hasattr(X, "column_names")
        if named := named and all(isinstance(name, str) for name in X.columns):
            validation.validate_data(self, X, reset=reset, skip_check_array=True)
        else:
            X = validation.validate_data(self, X, reset=reset, dtype=np.float64)
        names = getattr(self, "feature_names_in_", [f"x{k}" for k in range(self.n_features_in_)])
        return dict(zip(names, [X[name] for name in X.columns] if named else X.T, strict=True))

    def _learn(
        self, X: Any, y: np.ndarray, sample_weight: Any, equation: Equation, *, whole: bool
    ) -> None:
        """Fits the rows afresh if they are the `whole` data, and else adds them to the state.

        In scikit-learn a weight of 2 means the row twice, which here is called a frequency.
        """
        first = whole or not hasattr(self, "state_")
        columns = self._columns(X, reset=first)
        validation.check_consistent_length(X, y)
        response, weight = (_unused(name, columns) for name in ("y", "sample_weight"))
        data = columns | {response: y, weight: _weights(sample_weight, len(y))}
        if not first:
            self.state_: State = update(self.state_, data)
            return
        text = f"{response} ~ {self._terms(columns)}"
        if whole:
            state = fit(text, data, equation, frequency=weight, progress=False)
        else:
            state = update(formula(text, equation, frequency=weight), data)
        specification = state._model.encoder.specification
        parts = [*(own.expression for own in specification.variables), *specification.offsets]
        if read := {response, weight}.intersection(k for part in parts for k in part.columns):
            raise ValueError(f"formula reads {min(read)!r}, which is not a column of X.")
        if whole and hosted(reading_of)(state).is_empty:
            raise ValueError("None of the rows could be used. Each is missing or invalid.")
        self.state_ = state

    def _terms(self, columns: dict[str, Any]) -> str:
        """Returns the right-hand side of the formula."""
        if self.formula is None:
            if odd := [name for name in columns if "`" in name]:
                raise ValueError(f"A formula cannot name the column {odd[0]!r}. Rename it.")
            return " + ".join(f"`{name}`" for name in columns)
        if not isinstance(self.formula, str):
            raise TypeError(f'formula must be text such as "s(x) + g"; got {self.formula!r:.60}.')
        return self.formula.strip().removeprefix("~")

    def _response(self, X: Any) -> np.ndarray:
        """Returns the predictions for X, as rows × the components of the response."""
        validation.check_is_fitted(self)
        return _predict(self.state_, self._columns(X, reset=False))


def _unused(name: str, columns: dict[str, Any]) -> str:
    return _unused(name + "_", columns) if name in columns else name


def _weights(sample_weight: Any, rows: int) -> np.ndarray:
    if sample_weight is None:
        return np.ones(rows)
    weight = np.asarray(sample_weight, float)
    weight = weight if weight.ndim else np.full(rows, weight)
    if weight.shape != (rows,):
        raise ValueError(f"sample_weight has shape {weight.shape}, but there are {rows:,} rows.")
    if not (np.isfinite(weight).all() and (weight >= 0).all() and weight.any()):
        raise ValueError("sample_weight must be finite and at least 0, and not all zero.")
    return weight


@hosted
def _predict(state: State, columns: dict[str, Any]) -> np.ndarray:
    """Returns `predict(...).value` with no standard errors. As scikit-learn's linear models do, it
    gives a value even where the fit's columns were collinear and the row's are not."""
    reading = reading_of(state)
    if reading.is_empty:
        raise ValueError("No row so far could be used, so there is nothing to predict from.")
    theta, known = Predictor.of(reading).at(formula_points(reading.model, columns, None)[0])
    warn_reader(reading, {}, np.zeros(0))
    if guessed := (~known & np.isfinite(theta).all(1)).sum():
        warn(
            f"The data do not determine {guessed:,} of the predictions, since some columns were "
            "empty or collinear in the fit. Those columns are taken to have no effect."
        )
    equation = reading.layout.equation
    return equation.response(theta[:, : equation.reported] if equation.elementwise else theta)


class Regressor(RegressorMixin, _Estimator):
    """A formula for a number y, as an estimator. After a fit, `state_` is its `State`.

    Args:
        formula: the right-hand side, such as "s(age) + region". None is every column of X. An
            array's columns are called x0, x1 and so on.
        equation: one of `rwsjax.equations`; by default `mean()`.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits these rows afresh, as `rwsjax.fit` does."""
        return self._add(X, y, sample_weight, whole=True)

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Adds these rows to the fit, as `rwsjax.update` does."""
        return self._add(X, y, sample_weight, whole=False)

    def _add(self, X: Any, y: Any, sample_weight: Any, *, whole: bool) -> Self:
        equation = check_equation(equations.mean() if self.equation is None else self.equation)
        if not equation.elementwise and equation.responses > 1:
            raise ValueError(f"{equation.name} predicts classes. Use a Classifier.")
        y = validation.check_array(_target(y), ensure_2d=False, dtype=np.float64, input_name="y")
        self._learn(X, y, sample_weight, equation, whole=whole)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Returns each row's prediction of y, or NaN at a missing value or an unseen level."""
        return self._response(X)[:, 0]


class Classifier(ClassifierMixin, _Estimator):
    """A formula for a class y, as an estimator. After a fit, `state_` is its `State`, in which y is
    the class's position in `classes_`.

    Args:
        formula: as for `Regressor`.
        equation: for two classes, `equations.binomial` with any link. By default it is the logit,
            or `multinomial` for more classes.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits these rows afresh, as `rwsjax.fit` does."""
        y = _labels(y)
        return self._add(X, y, sample_weight, np.unique(y), whole=True)

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Adds these rows to the fit, as `rwsjax.update` does. The first call lists all the
        `classes`."""
        known = getattr(self, "classes_", None)
        if classes is None and known is None:
            raise ValueError("classes must be passed on the first call to partial_fit.")
        classes = known if classes is None else np.unique(classes)
        if known is not None and not np.array_equal(classes, known):
            raise ValueError(f"classes={classes} is not the same as before, which was {known}.")
        return self._add(X, _labels(y), sample_weight, classes, whole=False)

    def _add(self, X: Any, y: np.ndarray, weight: Any, classes: Any, *, whole: bool) -> Self:
        if len(classes) < 2:
            raise ValueError(f"A Classifier needs two classes or more; got {len(classes)} class.")
        if len(new := y[~np.isin(y, classes)]):
            raise ValueError(f"y holds {new[0]!r:.60}, which is not among the classes {classes}.")
        equation = self.equation
        if equation is None:
            equation = (
                equations.multinomial(len(classes)) if classes[2:].size else equations.binomial()
            )
        elif check_equation(equation).name != "binomial" or len(classes) > 2:
            raise ValueError(
                f"equation can only be equations.binomial(link), for two classes; got {equation!r} "
                f"for {len(classes)}. Leave it out to have the multinomial logit."
            )
        self._learn(X, np.searchsorted(classes, y), weight, equation, whole=whole)
        self.classes_ = classes
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Returns each class's chance, or NaN at a missing value or an unseen level."""
        chances = self._response(X)
        return np.hstack([1 - chances, chances]) if len(self.classes_) == 2 else chances

    def predict(self, X: Any) -> np.ndarray:
        """Returns each row's likeliest class. It raises if some row has no prediction."""
        chances = self.predict_proba(X)
        if unknown := np.isnan(chances).any(1).sum():
            raise ValueError(
                f"{unknown:,} rows have no class, for a missing value, an unseen level, or a "
                "level of fe whose rows all had one class. predict_proba gives NaN for them. "
                "A term re(g) can predict at any level of g."
            )
        return self.classes_[chances.argmax(1)]


def _target(y: Any) -> np.ndarray:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    return validation.column_or_1d(y, warn=True)


def _labels(y: Any) -> np.ndarray:
    y = validation.check_array(_target(y), ensure_2d=False, dtype=None, input_name="y")
    multiclass.check_classification_targets(y)
    return y
