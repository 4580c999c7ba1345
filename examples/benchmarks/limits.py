"""What any pass must cost: reading the rows and, for the logistic model, XLA's products."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jobs import BINOMIAL, MODELS, fit, logistic, row, sine, table, timed

import rwsjax as rws

_CHUNK = 1000


def _scan(stage: Callable, chunks: jax.Array) -> Callable:
    """A job that sums `stage` over chunks that are already on the device."""
    zero = jnp.zeros_like(stage(chunks[0]))
    return partial(
        jax.jit(lambda c: jax.lax.scan(lambda s, z: (s + stage(z), None), zero, c)), chunks
    )


def _products(columns: jax.Array) -> jax.Array:
    return columns @ (columns[:2, None] * columns[None]).reshape(-1, _CHUNK).T


def run() -> None:
    curve, rows = sine(), logistic()
    chunks, whitening = jnp.asarray(rows["z"]).reshape(-1, _CHUNK, 9), jnp.eye(10, 9) + 0.1
    parts = np.split(rows["z"], 20)
    sums_only = rws.parametric(BINOMIAL, features=9, keep=0)
    jobs = {
        "NumPy reads a curve's rows": lambda: [a.sum() for a in curve.values()],
        "NumPy reads the logistic rows": lambda: [a.sum() for a in rows.values()],
        "JAX copies those in": lambda: [jax.device_put(p).block_until_ready().size for p in parts],
        "XLA whitens them": _scan(lambda z: whitening @ z.T, chunks),
        "XLA whitens them, and forms information and meat": _scan(
            lambda z: _products(whitening @ z.T), chunks
        ),
        "rwsjax's fit in batches of 10,000, with `keep=0`": partial(fit, sums_only, rows, 10_000),
        "the same with kept rows": partial(fit, MODELS["parametric"](), rows, 10_000),
    }
    table("Limits, for a million rows", "step", "time")
    for name, job in jobs.items():
        row(name, f"{1000 * timed(job, 15)[0]:.1f} ms")
