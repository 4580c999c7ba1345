"""The paper's Theorem 2: standardised errors are near normal for any number of batches.

The Gamma shape at x = 0 by the literal rule, with 50,000 rows and a bandwidth small enough
that its bias is negligible.
"""

import jax
import numpy as np
from scipy import stats

import rwsjax as rws

ROWS = 50_000


def standardised_errors(batches: int, replications: int, rows: int = ROWS) -> np.ndarray:
    rng = np.random.default_rng(batches)
    options = {"domain": (0, 0.5), "points": 2, "degree": 0, "bandwidth": 0.05, "warmup": 0}
    empty = rws.kernel(rws.equations.gamma_shape(), **options)

    @jax.jit
    @jax.vmap
    def error(x: jax.Array, y: jax.Array) -> jax.Array:
        fit = rws.predict(rws.replay(empty, rws.batches(x=x, y=y, size=rows // batches)), 0.0)
        return (fit.value[0] - np.exp(0.5)) / fit.stderr[0]

    chunks = (rng.uniform(-1, 1, (250, rows)) for _ in range(replications // 250))
    return np.concatenate([error(x, rng.gamma(np.exp(np.cos(x) / 2))) for x in chunks])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(
        "| batches | mean | deviation | within ±1.96 | Kolmogorov-Smirnov p |\n"
        + "| --- " * 5
        + "|"
    )
    for batches in (10, 10_000):
        z = standardised_errors(batches, 1000)
        inside, p = np.mean(np.abs(z) < 1.96), stats.kstest(z, "norm").pvalue
        print(f"| {batches:,} | {z.mean():.2f} | {z.std():.2f} | {inside:.1%} | {p:.2f} |")
