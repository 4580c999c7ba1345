"""Tables 7 and 8: cubic splines. The knot count differs between replications, so these loop."""

from functools import cache

import numpy as np
from feeding import segments, self_tuned
from scipy.interpolate import BSpline

import rwsjax as rws

KNOTS = (0, 1, 2, 4, 7, 10, 14, 20, 28)
GRID = (np.arange(200) + 0.5) / 200
_BINS = 4000


def basis(u: np.ndarray, knots: int) -> np.ndarray:
    sequence = np.arange(-3, knots + 5) / (knots + 1)
    return BSpline.design_matrix(u, sequence, 3, extrapolate=True).toarray()


@cache
def _on_grid(knots: int) -> np.ndarray:
    return basis(GRID, knots)


def cross_validated(u: np.ndarray, y: np.ndarray) -> tuple[int, np.ndarray]:
    """The knot count with the least leave-one-out error, and its curve, without rwsjax.

    In a long sample, each row is moved to the mean x of its narrow bin.
    """
    count, total, squares = np.ones_like(u), y, y**2
    if len(u) > _BINS:
        index = (u * _BINS).astype(int)
        count, place, total, squares = (np.bincount(index, v) for v in (count, u, total, squares))
        u = place / np.maximum(count, 1)
    found = []
    for knots in (k for k in KNOTS if k + 4 <= count.sum() / 2):
        design = basis(u, knots)
        inverse = np.linalg.pinv(design.T * count @ design, hermitian=True)
        gamma = inverse @ (total @ design)
        fit, leverage = design @ gamma, np.sum(design @ inverse * design, 1).clip(0, 1 - 1e-6)
        error = np.sum(
            np.maximum(squares - 2 * fit * total + count * fit**2, 1e-12 * count)
            / (1 - leverage) ** 2
        )
        found.append((error, knots, _on_grid(knots) @ gamma))
    return min(found, key=lambda entry: entry[0])[1:]


def averaged(u: np.ndarray, y: np.ndarray, size: int, knots: int) -> np.ndarray:
    design = basis(u, knots).reshape(-1, size, knots + 4)
    gram = design.mT @ design + 1e-10 * np.eye(knots + 4)
    return _on_grid(knots) @ np.linalg.solve(gram, design.mT @ y.reshape(-1, size, 1)).mean(0)[:, 0]


def renewable(u: np.ndarray, y: np.ndarray, size: int, knots: int) -> np.ndarray:
    state = rws.spline(rws.equations.mean(), domain=(0, 1), knots=knots, penalty=0, warmup=0)
    for segment in segments(u, y, size):
        state = rws.replay(state, segment)
    return rws.predict(state, GRID).value


def run(
    domain: tuple[float, float],
    rng: np.random.Generator,
    count: int,
    settings: list[tuple[int, int]],
) -> np.ndarray:
    """Squared errors: replications × settings × the five columns × 1."""
    stops, errors = sorted({n for n, _ in settings}), []

    def truth(u: np.ndarray) -> np.ndarray:
        return np.sin(2 * (domain[0] + (domain[1] - domain[0]) * u))

    for _ in range(count):
        u = rng.random(stops[-1])
        y = truth(u) + 0.2 * rng.normal(size=len(u))
        best = {n: cross_validated(u[:n], y[:n]) for n in {*stops, *(size for _, size in settings)}}
        states = self_tuned(rws.spline(rws.equations.mean(), domain=(0, 1)), u, y, stops)
        tuned = {n: rws.predict(state, GRID).value for n, state in zip(stops, states, strict=True)}
        for n, size in settings:
            (knots, full), first, rows = best[n], best[size][0], (u[:n], y[:n], size)
            columns = [
                full,
                averaged(*rows, first),
                renewable(*rows, knots),
                renewable(*rows, first),
                tuned[n],
            ]
            errors.append(np.mean((np.array(columns) - truth(GRID)) ** 2, 1))
    return np.reshape(errors, (count, len(settings), 5, 1))
