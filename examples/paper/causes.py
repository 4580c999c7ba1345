"""Why the paper's full-data errors differ from ours: the error measure, not the estimator.

The Nadaraya-Watson bias and variance at the best bandwidth, by quadrature with no simulation,
are averaged in three ways and divided by the printed figure, for n from 10³ to 10⁶.
"""

from collections.abc import Callable

import numpy as np
from printed import BY_BATCH, BY_ROWS, PRINTED
from scipy.special import digamma, polygamma

import rwsjax as rws


def noise(x: np.ndarray) -> np.ndarray:
    return (np.exp(x) - 0.25) ** 2


def shape(x: np.ndarray) -> np.ndarray:
    return np.exp(np.cos(x) / 2)


# Half the domain, the mean and variance of what is smoothed, and the delta method's factor.
ESTIMANDS = {
    "sine": (3, lambda x: np.sin(2 * x), lambda x: 0.04, lambda x: 1),
    "mean": (1, lambda x: x + np.cos(np.pi * x), noise, lambda x: 1),
    "variance": (1, noise, lambda x: 2 * noise(x) ** 2, lambda x: 1),
    "shape": (
        1,
        lambda x: digamma(shape(x)),
        lambda x: polygamma(1, shape(x)),
        lambda x: polygamma(1, shape(x)) ** -2,
    ),
}
ROWS = np.array([n for n, _ in BY_ROWS])


def errors(
    half: float, mean: Callable, variance: Callable, factor: Callable, h: float, at: np.ndarray
) -> np.ndarray:
    """The mean squared error over the points, for each of ROWS."""
    x = half * ((np.arange(2000) + 0.5) / 1000 - 1)
    weight = np.exp(-0.5 * ((x - at[:, None]) / h) ** 2)
    weight /= weight.sum(1, keepdims=True)
    fit = weight @ mean(x)
    spread = np.sum(weight**2 * (variance(x) + (mean(x) - fit[:, None]) ** 2), 1) * len(x)
    return np.mean(((fit - mean(at)) ** 2 + spread / ROWS[:, None]) * factor(at), 1)


if __name__ == "__main__":
    print("| estimand | whole domain | 51 points, ends included | 21 points, ends included, × 2 |")
    print("| --- " * 4 + "|")
    for name, estimand in ESTIMANDS.items():
        half, bandwidths = estimand[0], np.geomspace(0.005, 0.3, 30)
        middles = half * ((np.arange(300) + 0.5) / 150 - 1)
        best = bandwidths[np.argmin([errors(*estimand, h, middles) for h in bandwidths], 0)]
        printed, cells = np.array(PRINTED[name])[len(BY_BATCH) :, 0], []
        for at, times in (
            (middles, 1),
            (np.linspace(-half, half, 51), 1),
            (np.linspace(-half, half, 21), 2),
        ):
            ratios = times * np.diag([errors(*estimand, h, at) for h in best]) / printed
            cells.append(", ".join(f"{ratio:.2f}" for ratio in ratios))
        print(f"| {name} | {' | '.join(cells)} |")

    rng, equation = np.random.default_rng(0), rws.equations.gamma_shape()
    first = (rws.Batch(x=x, y=rng.gamma(shape(x))) for x in rng.uniform(-1, 1, (200, 100)))
    found = np.array([rws.bandwidths.cross_validate(equation, batch, degree=0) for batch in first])
    print(f"\nGamma shape: {np.mean(found > 1):.0%} of first batches of 100 choose h > 1.")
