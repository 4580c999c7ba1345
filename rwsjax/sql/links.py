"""Writes an equation's inverse link. θ is long, so each link holds it only once."""

import math

import numpy as np
from scipy.special import erfcx

from ..equations.base import Equation
from ..equations.classes import Binomial, ComplementaryLogLog, Probit
from ..equations.families import Gamma, GammaShape, Poisson, Tweedie
from ..equations.inflated import VaryingZeroInflatedPoisson, ZeroInflatedPoisson
from ..equations.location import Expectile, Huber, Mean, Quantile
from ..equations.overdispersed import (
    FreeNegativeBinomial,
    NegativeBinomial,
    VaryingNegativeBinomial,
)
from ..equations.proportions import Beta, VaryingBeta
from ..equations.scored import Scored
from ..equations.survival import Cox
from .syntax import cannot, case, number

_LINKS: dict[type, str] = {
    **dict.fromkeys((Mean, Expectile, Huber, Quantile, GammaShape), "{}"),
    **dict.fromkeys((Poisson, Gamma, Tweedie, NegativeBinomial, FreeNegativeBinomial), "exp({})"),
    **dict.fromkeys((VaryingNegativeBinomial, Cox), "exp({})"),
    **dict.fromkeys((Binomial, Beta, VaryingBeta), "(1e0 / (1e0 + exp(-{})))"),
    **dict.fromkeys(
        (ZeroInflatedPoisson, VaryingZeroInflatedPoisson), "(exp({}) / (1e0 + exp({})))"
    ),
    # This is 1 − exp(−exp θ), in a form that keeps the digits of a small chance.
    ComplementaryLogLog: "(2e0 / (1e0 + pow(tanh(exp({}) / 2e0), -1e0)))",
}

_SCALE, _DEGREE = 4.0, 18
"""Φ(−t)·exp(t²/2)·(t + `_SCALE`) is a polynomial of this degree in (t − `_SCALE`)/(t + `_SCALE`),
to 11 digits."""


def _link(equation: Equation) -> str:
    return _LINKS.get(
        type(equation).__bases__[-1] if isinstance(equation, Scored) else type(equation), ""
    )


def check_link(equation: Equation) -> None:
    """Raises unless the equation's prediction is one number, by a link that is known here."""
    if _link(equation) or type(equation) is Probit:
        return
    if equation.custom:
        raise cannot(f"a fit of your own equation, {equation.name}")
    if equation.reported > 1 or not equation.elementwise:
        raise cannot(f"the equation {equation.name}, whose prediction is several numbers")
    raise cannot(f"the equation {equation.name}, whose link it does not know")


def response(equation: Equation, theta: list[str], spare: str) -> str:
    """Returns the prediction at θ's components. `spare` is a name that no column has."""
    if type(equation) is not Probit:
        return _link(equation).format(*theta)
    return f"(SELECT {_normal(spare)} FROM (SELECT {theta[0]} AS {spare}) AS link)"


def _normal(t: str) -> str:
    """Returns the normal distribution function at t, which neither database has."""

    def smooth_part(u: np.ndarray) -> np.ndarray:
        size = _SCALE * (1 + u) / (1 - u)
        return erfcx(size / math.sqrt(2)) / 2 * (size + _SCALE)

    series = np.polynomial.Chebyshev.interpolate(smooth_part, _DEGREE)
    found, *lower = map(number, np.polynomial.chebyshev.cheb2poly(series.coef)[::-1])
    shifted = f"(abs({t}) + {number(_SCALE)})"
    for coefficient in lower:
        found = f"({found} * (1e0 - {number(2 * _SCALE)} / {shifted}) + {coefficient})"
    tail = f"exp(-{t} * {t} / 2e0) * {found} / {shifted}"
    return case([(f"{t} < 0", tail)], f"1e0 - {tail}")
