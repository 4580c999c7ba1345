"""float32 against float64 after 100 million rows in batches of 100, and the peak memory.

Each model runs in a process of its own. The distance is the largest, in standard errors.
"""

import argparse
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import rwsjax as rws

SEGMENT, GRID = 1_000_000, np.linspace(0, 1, 21)
MEAN, BINOMIAL = rws.equations.mean(), rws.equations.binomial()
MODELS = {
    "parametric, binomial": lambda: rws.parametric(BINOMIAL, features=1),
    "binned, mean": lambda: rws.binned(MEAN, bandwidth=0.01),
    "binned, binomial": lambda: rws.binned(BINOMIAL, bandwidth=0.01),
    "spline, mean": lambda: rws.spline(MEAN, domain=(0, 1)),
    "semiparametric, mean": lambda: rws.semiparametric(
        MEAN, domain=(0, 1), features=1, bandwidth=0.01
    ),
    "kernel, mean": lambda: rws.kernel(MEAN, domain=(0, 1), points=21, bandwidth=0.05),
}


def run(name: str, double: bool, segments: int) -> tuple[np.ndarray, np.ndarray, list[float]]:
    jax.config.update("jax_enable_x64", double)
    rng, state, peaks = np.random.default_rng(6), MODELS[name](), []
    linear = "parametric" in name
    for _ in range(segments):
        x, z, noise = rng.random((3, SEGMENT), np.float32)
        signal = np.sin(6 * x) + linear * z
        y = noise < 1 / (1 + np.exp(-signal)) if "binomial" in name else 5 + signal + noise
        state = rws.replay(state, rws.batches(x=x, y=y, z=z if linear else None, size=100))
        jax.block_until_ready(state)
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    fit = rws.predict(state, GRID, GRID if linear else None)
    return np.asarray(fit.value), np.asarray(fit.stderr), peaks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, default=100)
    segments = parser.parse_args().millions
    print(
        "| model | distance | peak MiB after a tenth of the rows | after all |\n"
        + "| --- " * 4
        + "|"
    )
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for name in MODELS:
            single, double = pool.map(run, [name] * 2, (False, True), [segments] * 2)
            distance, peaks = np.max(np.abs(single[0] - double[0]) / double[1]), single[2]
            print(
                f"| {name} | {distance:.3f} | {peaks[segments // 10 - 1]:.0f} | {peaks[-1]:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
