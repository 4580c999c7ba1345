"""Predict each batch before learning from it, and flag the batch where the stream changes."""

import jax
import jax.numpy as jnp
import numpy as np

import rwsjax as rws

rng = np.random.default_rng(0)
z = rng.normal(size=(40_000, 2))
y = z @ [1.0, -0.5] + rng.normal(size=40_000) + 0.5 * (np.arange(40_000) >= 30_000)


def surprise(state: rws.State, batch: rws.Batch) -> jax.Array:
    """The batch's mean residual in standard errors; NaN for the first, which has no past."""
    fit = rws.predict(state, z=batch.z)
    residual = batch.y - fit.value
    return residual.mean() / jnp.sqrt(residual.var() / len(residual) + jnp.mean(fit.stderr**2))


state = rws.parametric(rws.equations.mean(), features=2)
state, scores = rws.trace(state, rws.batches(z=z, y=y, size=200), surprise)
print(f"The stream changed at batch 150. First alarm: batch {np.argmax(np.abs(scores) > 4.5)}.")
