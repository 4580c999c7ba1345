"""The paper's first simulation study, as one program: jit(vmap(scan)).

y = sin 2x + 0.2ε, with x uniform on (−3, 3). Each replication streams 12,000 rows in batches of 100
through the paper's kernel estimator, whose bandwidth is cross-validated on that replication's rows.
"""

import time

import jax
import jax.numpy as jnp

import rwsjax as rws

REPLICATIONS, BATCHES, SIZE = 100, 120, 100
DOMAIN, POINTS = (-3.0, 3.0), 101
PRINTED = 2.186e-4
"""The mean squared error in the paper's Table 1, for a bandwidth tuned on the full data."""

GRID = jnp.linspace(*DOMAIN, POINTS)
MEAN = rws.equations.mean()


def replicate(key: jax.Array) -> jax.Array:
    """Draws one stream, fits it a batch at a time, and returns the curve's mean squared error."""
    x_key, noise_key = jax.random.split(key)
    x = jax.random.uniform(x_key, (BATCHES, SIZE), minval=DOMAIN[0], maxval=DOMAIN[1])
    y = jnp.sin(2 * x) + 0.2 * jax.random.normal(noise_key, x.shape)
    bandwidth = rws.bandwidths.cross_validate(MEAN, rws.Batch(x=x.ravel(), y=y.ravel()), degree=0)
    empty = rws.kernel(MEAN, domain=DOMAIN, bandwidth=bandwidth, degree=0, points=POINTS, warmup=0)

    def step(state: rws.State, batch: rws.Batch) -> tuple[rws.State, None]:
        return rws.update(state, batch), None

    state, _ = jax.lax.scan(step, empty, rws.Batch(x=x, y=y))
    squares = (rws.predict(state, GRID).value - jnp.sin(2 * GRID)) ** 2
    return jnp.trapezoid(squares, GRID) / (DOMAIN[1] - DOMAIN[0])


def main() -> None:
    keys, began = jax.random.split(jax.random.key(0), REPLICATIONS), time.perf_counter()
    study = jax.jit(jax.vmap(replicate)).lower(keys).compile()
    compiled = time.perf_counter()
    errors = study(keys).block_until_ready()
    print(f"{compiled - began:.1f} s to compile, {time.perf_counter() - compiled:.1f} s to run")
    margin = errors.std() / REPLICATIONS**0.5
    print(f"Mean squared error: {errors.mean():.2e} ± {margin:.0e}")
    print(f"That is {errors.mean() / PRINTED:.1f} times the paper's {PRINTED:.2e}.")


if __name__ == "__main__":
    main()
