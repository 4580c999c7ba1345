"""Streamed and merged regressions against statsmodels' full fits, with 10 coefficients.

The distance is the root mean square over coefficients, in standard errors. Each figure is the
mean, then the worst, of 10 data sets.
"""

import warnings

import jax
import numpy as np
import statsmodels.api as sm
from scipy.special import expit

import rwsjax as rws

SLOPES = np.linspace(-0.4, 0.4, 9)
BINOMIAL = rws.equations.binomial()


def logistic(rng: np.random.Generator, z: np.ndarray, intercept: float) -> tuple:
    y = rng.binomial(1, expit(intercept + z @ SLOPES))
    return z, y, sm.GLM(y, sm.add_constant(z), sm.families.Binomial()).fit(cov_type="HC0")


def counts(rng: np.random.Generator, z: np.ndarray) -> tuple:
    y = rng.poisson(np.exp(8 + z @ SLOPES))
    return z, y, sm.GLM(y, sm.add_constant(z), sm.families.Poisson()).fit(cov_type="HC0")


def quantiles(rng: np.random.Generator, z: np.ndarray, tau: float) -> tuple:
    y = z @ SLOPES + (0.3 + 1.5 * z[:, 0]) * rng.normal(size=len(z))
    with warnings.catch_warnings(action="ignore"):
        return z, y, sm.QuantReg(y, sm.add_constant(z)).fit(tau)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rng, shape = np.random.default_rng(5), (64_000, 9)

    more = np.random.default_rng(6)

    def dummies() -> np.ndarray:
        return 1.0 * (rng.random(shape) < np.linspace(0.05, 0.5, 9))

    # Name, equation, data, the number of parts, and the rows kept.
    cases = [
        ("logistic", BINOMIAL, lambda: logistic(rng, rng.normal(size=shape), 0), 1, None),
        ("1% events", BINOMIAL, lambda: logistic(rng, rng.normal(size=shape), -4.9), 1, None),
        ("1% events, 0/1 columns", BINOMIAL, lambda: logistic(rng, dummies(), -4.6), 1, None),
        ("the same, `keep=0`", BINOMIAL, lambda: logistic(rng, dummies(), -4.6), 1, 0),
        (
            "counts in the thousands",
            rws.equations.poisson(),
            lambda: counts(rng, rng.normal(size=shape)),
            1,
            None,
        ),
        *(
            (
                f"logistic, {parts} parts merged",
                BINOMIAL,
                lambda: logistic(rng, rng.normal(size=shape), -1),
                parts,
                None,
            )
            for parts in (2, 64)
        ),
        *(
            (
                f"{tau} quantile, uneven noise",
                rws.equations.quantile(tau),
                lambda tau=tau: quantiles(rng, rng.random((20_000, 9)), tau),
                1,
                None,
            )
            for tau in (0.1, 0.5, 0.9)
        ),
        (
            "logistic, 64 parts of 4,000 rows",
            BINOMIAL,
            lambda: logistic(more, more.normal(size=(256_000, 9)), -1),
            64,
            None,
        ),
    ]
    print("| case | distance | largest error in a standard error |\n" + "| --- " * 3 + "|")
    for name, equation, draw, parts, keep in cases:
        empty, found = rws.parametric(equation, features=9, keep=keep), []
        for _ in range(10):
            z, y, full = draw()
            pieces = zip(np.split(z, parts), np.split(y, parts), strict=True)
            states = (rws.replay(empty, rws.batches(z=a, y=b, size=20)) for a, b in pieces)
            fit = rws.coefficients(rws.merge(empty, *states))
            distance = np.sqrt(np.mean(((fit.value - full.params) / full.bse) ** 2))
            found.append([distance, np.abs(fit.stderr / full.bse - 1).max()])
        (a, b), (worst_a, worst_b) = np.mean(found, 0), np.max(found, 0)
        # QuantReg's errors take one density for all rows, so they are no reference here.
        errors = "" if "quantile" in name else f"{b:.0%}, {worst_b:.0%}"
        print(f"| {name} | {a:.2f}, {worst_a:.2f} | {errors} |", flush=True)


if __name__ == "__main__":
    main()
