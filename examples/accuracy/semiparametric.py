"""β when z depends on x, against a full-data GLM with a spline in x: 4,000 rows."""

import argparse
import warnings

import jax
import numpy as np
import statsmodels.api as sm
from scipy.interpolate import BSpline
from scipy.special import expit

import rwsjax as rws

ROWS = 4000

# The equation, statsmodels' family, β, and y given the signal.
CASES = {
    "mean": (rws.equations.mean(), sm.families.Gaussian(), 1.5, lambda rng, t: rng.normal(t, 0.5)),
    "binomial": (
        rws.equations.binomial(),
        sm.families.Binomial(),
        0.5,
        lambda rng, t: rng.binomial(1, expit(t - 1)),
    ),
    "Poisson": (
        rws.equations.poisson(),
        sm.families.Poisson(),
        0.5,
        lambda rng, t: rng.poisson(np.exp(t - 1)),
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--two-step", type=int, default=100, help="its replications")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", ".*The two-step method")
    jax.config.update("jax_enable_x64", True)
    print("| equation | method | batch | error ÷ full fit's | coverage |\n" + "| --- " * 5 + "|")
    for name, (equation, family, beta, draw) in CASES.items():
        rng, samples, full = np.random.default_rng(2), [], []
        for _ in range(arguments.replications):
            x = rng.random(ROWS)
            z = 2 * np.sin(3 * x) + x + 0.5 * rng.normal(size=ROWS)
            y = draw(rng, np.sin(2 * np.pi * x) + beta * z)
            design = np.c_[z, BSpline.design_matrix(x, np.arange(-3, 11) / 7, 3).toarray()]
            samples.append({"x": x, "z": z, "y": y})
            full.append(sm.GLM(y, design, family).fit().params[0] - beta)
        for method, count in (
            ("profile", arguments.replications),
            ("two-step", arguments.two_step),
        ):
            empty = rws.semiparametric(equation, domain=(0, 1), features=1, method=method)
            for size in (50, 500):
                states = (
                    rws.replay(empty, rws.batches(**rows, size=size)) for rows in samples[:count]
                )
                value, _, lower, upper = np.array([rws.coefficients(s)[:4] for s in states])[
                    ..., 0
                ].T
                ratio = np.linalg.norm(value - beta) / np.linalg.norm(full[:count])
                coverage = np.mean((lower < beta) & (beta < upper))
                print(f"| {name} | {method} | {size} | {ratio:.2f} | {coverage:.1%} |", flush=True)


if __name__ == "__main__":
    main()
