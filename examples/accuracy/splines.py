"""`spline`'s mean squared error against that of mgcv's bam, on the same data."""

import sys
from pathlib import Path

import jax
import numpy as np
from scipy.special import expit, logit

import rwsjax as rws

sys.path.insert(0, str(Path(__file__).parents[1]))
from rscript import has_r, run_r

BAM = """
library(mgcv)
frame <- function(v)
  setNames(as.data.frame(matrix(v, ncol={terms}, byrow=TRUE)), paste0("x", 1:{terms}))
rows <- cbind(frame(x), y=y); at <- frame(at)
model <- reformulate(sprintf('s(x%d, bs="ps", k=40)', 1:{terms}), "y")
result <- sapply(split(rows, (seq_along(y) - 1) %/% {n}),
  function(d) predict(bam(model, {family}(), d), at))
"""


def sine(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * x[..., 0])


def additive(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * x[..., 0]) + (x[..., 1] / 3) ** 2 - 0.2 * x[..., 2]


def main() -> None:
    if not has_r("mgcv"):
        raise SystemExit("This needs R with mgcv (Debian: r-cran-mgcv).")
    jax.config.update("jax_enable_x64", True)
    print("| model | n | replications | rwsjax | bam | ratio |\n" + "| --- " * 6 + "|")
    for truth, n, count in (
        (sine, 100, 100),
        (sine, 12_000, 50),
        (sine, 100_000, 20),
        (additive, 20_000, 10),
    ):
        rng, linear = np.random.default_rng(4), truth is sine
        terms, family = (1, "gaussian") if linear else (3, "binomial")
        x, at = rng.uniform(-3, 3, (count, n, terms)), rng.uniform(-3, 3, (1000, terms))
        y = rng.normal(truth(x), 0.2) if linear else rng.binomial(1, expit(truth(x)))
        equation = rws.equations.mean() if linear else rws.equations.binomial()
        empty = rws.spline(equation, domain=[(-3, 3)] * terms)
        states = (
            rws.replay(empty, rws.batches(x=a, y=b, size=100)) for a, b in zip(x, y, strict=True)
        )
        ours = np.array([rws.predict(state, at).value for state in states])
        theirs = run_r(BAM.format(terms=terms, n=n, family=family), x=x, y=y, at=at).reshape(
            count, -1
        )
        a, b = (
            np.mean((fit - truth(at)) ** 2) for fit in (ours if linear else logit(ours), theirs)
        )
        name = "sine" if linear else "three-term logistic"
        print(f"| {name} | {n:,} | {count} | {a:.2e} | {b:.2e} | {a / b:.2f} |", flush=True)


if __name__ == "__main__":
    main()
