"""`binned`'s mean squared error, over that of the best fixed bandwidth in hindsight.

The rival is a local line on the full data, in NumPy, with the one bandwidth that has the least
true error over the replications. Errors are averaged over the distribution of x.
"""

import argparse

import jax
import numpy as np
from scipy import stats

import rwsjax as rws

SIZES, BINS = (1000, 10_000, 100_000, 1_000_000), 8000
UNIT = stats.uniform()

# The distribution of x, the curve, and the noise.
CURVES = {
    "sine": (
        stats.uniform(-3, 6),
        lambda x: np.sin(2 * x),
        lambda rng, x: rng.normal(0, 0.2, len(x)),
    ),
    "bump": (
        UNIT,
        lambda x: x + 2 * np.exp(-200 * (x - 0.5) ** 2),
        lambda rng, x: rng.normal(0, 0.5, len(x)),
    ),
    "chirp": (UNIT, lambda x: np.sin(20 * x**2), lambda rng, x: rng.normal(0, 0.5, len(x))),
    "skewed x": (
        stats.lognorm(0.5),
        lambda x: np.sin(2 * x),
        lambda rng, x: rng.normal(0, 0.5, len(x)),
    ),
    "heavy tails": (UNIT, lambda x: np.sin(6 * x), lambda rng, x: 0.3 * rng.standard_t(3, len(x))),
    "uneven noise": (UNIT, lambda x: np.sin(6 * x), lambda rng, x: rng.normal(0, 0.1 + x)),
}


def local_lines(
    counts: np.ndarray, totals: np.ndarray, distance: np.ndarray, h: float
) -> np.ndarray:
    """Fits (replications × points) from narrow bins, given the distances (bins × points)."""
    kernel = np.exp(-0.5 * np.minimum((distance / h) ** 2, 400))
    s0, s1, s2 = (counts @ (kernel * distance**k) for k in range(3))
    t0, t1 = (totals @ (kernel * distance**k) for k in range(2))
    with np.errstate(all="ignore"):
        return (s2 * t0 - s1 * t1) / (s0 * s2 - s1**2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--only", nargs="+", choices=CURVES, default=list(CURVES))
    arguments = parser.parse_args()
    replications = arguments.replications
    jax.config.update("jax_enable_x64", True)
    print(f"| curve | {' | '.join(f'n = {n:,}' for n in SIZES)} |\n{'| --- ' * 5}|")
    for name in arguments.only:
        law, curve, noise = CURVES[name]
        rng, grid = np.random.default_rng(3), law.ppf((np.arange(100) + 0.5) / 100)
        low, width = law.ppf(0), (law.ppf(1 - 1e-5) - law.ppf(0)) / BINS
        ours, counts, totals = [], [], []
        for _ in range(replications):
            x = law.rvs(SIZES[-1], random_state=rng)
            y, index = curve(x) + noise(rng, x), ((x - low) / width).astype(int)
            state, seen = rws.binned(rws.equations.mean()), 0
            for n in SIZES:
                for first in range(seen, n, 16_000):
                    rows = slice(first, min(first + 16_000, n))
                    state = rws.update(state, rws.Batch(x=x[rows], y=y[rows]))
                ours.append((np.asarray(rws.predict(state, grid).value) - curve(grid)) ** 2)
                counts.append(np.bincount(index[:n], minlength=BINS)[:BINS])
                totals.append(np.bincount(index[:n], y[:n], minlength=BINS)[:BINS])
                seen = n
        # A short sample can leave the far tail empty; neither side is judged there.
        known = ~np.isnan(ours)
        distance = low + width * (np.arange(BINS)[:, None] + 0.5) - grid
        bins = np.array(counts, float), np.array(totals), distance
        fixed = [
            np.mean((local_lines(*bins, h) - curve(grid)) ** 2, 1, where=known)
            for h in law.std() * np.geomspace(0.005, 0.6, 50)
        ]
        best = np.nanmin(np.reshape(fixed, (50, replications, -1)).mean(1), 0)
        ratios = np.reshape(np.mean(ours, 1, where=known), (replications, -1)).mean(0) / best
        print(f"| {name} | {' | '.join(f'{r:.2f}' for r in ratios)} |", flush=True)


if __name__ == "__main__":
    main()
