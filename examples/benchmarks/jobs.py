"""The data, rwsjax's side of each job, and the clock."""

import time
from collections.abc import Callable

import jax
import numpy as np
from scipy.special import expit

import rwsjax as rws

ROWS, BANDWIDTH, DOMAIN = 1_000_000, 0.025, (-3, 3)
GRID = np.linspace(*DOMAIN, 401)
BETA = np.linspace(-0.5, 0.5, 10)
MEAN, BINOMIAL = rws.equations.mean(), rws.equations.binomial()

MODELS = {
    "parametric": lambda: rws.parametric(BINOMIAL, features=9),
    "binned": lambda: rws.binned(MEAN),
    "spline": lambda: rws.spline(MEAN, domain=DOMAIN),
    "kernel": lambda: rws.kernel(MEAN, domain=DOMAIN, bandwidth=BANDWIDTH),
    "semiparametric": lambda: rws.semiparametric(MEAN, domain=DOMAIN, features=1),
}


def sine(rows: int = ROWS) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    x = rng.uniform(*DOMAIN, rows)
    return {"x": x, "y": np.sin(2 * x) + 0.2 * rng.normal(size=rows)}


def logistic(rows: int = ROWS, features: int = 9) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    z = rng.normal(size=(rows, features))
    return {"z": z, "y": 1.0 * (rng.random(rows) < expit(BETA[0] + z[:, :9] @ BETA[1:]))}


def data_for(model: str, rows: int) -> dict[str, np.ndarray]:
    if model == "parametric":
        return logistic(rows)
    return sine(rows) | ({"z": logistic(rows)["z"][:, :1]} if model == "semiparametric" else {})


def fit(state: rws.State, data: dict[str, np.ndarray], size: int) -> np.ndarray:
    """From NumPy arrays to the estimate, with its standard errors computed too."""
    state = rws.replay(state, rws.batches(**data, size=size))
    return np.asarray((rws.predict(state, GRID) if "x" in data else rws.coefficients(state)).value)


def timed(job: Callable, repeats: int = 15, *, warm: bool = True) -> tuple[float, object]:
    """The median seconds, and the result."""
    times = []
    for _ in range(repeats + warm):
        start = time.perf_counter()
        result = jax.block_until_ready(job())
        times.append(time.perf_counter() - start)
    return float(np.median(times[warm:])), result


def table(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)
