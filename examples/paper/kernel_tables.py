"""Tables 1 to 6: the kernel estimators, for a chunk of replications at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from feeding import segments, self_tuned
from scipy.special import digamma

import rwsjax as rws

_SHAPES = np.geomspace(1e-2, 1e2, 4001)
_BINS = 6000


@dataclass(frozen=True, eq=False)
class Study:
    """x is uniform on ±`half`. Each full-data estimator is `finish` of local means of `moments`."""

    equation: rws.Equation
    half: float
    points: int
    draw: Callable
    truth: Callable
    moments: Callable
    finish: Callable


STUDIES = {
    "sine": Study(
        rws.equations.mean(), 3, 48,
        draw=lambda rng, x: np.sin(2 * x) + 0.2 * rng.normal(size=x.shape),
        truth=lambda x: [np.sin(2 * x)],
        moments=lambda y: [y],
        finish=lambda m: m,
    ),
    "heteroscedastic": Study(
        rws.equations.mean_variance(), 1, 16,
        draw=lambda rng, x: x + np.cos(np.pi * x) + (np.exp(x) - 0.25) * rng.normal(size=x.shape),
        truth=lambda x: [x + np.cos(np.pi * x), (np.exp(x) - 0.25) ** 2],
        moments=lambda y: [y, y**2],
        finish=lambda m: jnp.stack([m[..., 0], m[..., 1] - m[..., 0] ** 2], -1),
    ),
    "gamma": Study(
        rws.equations.gamma_shape(), 1, 16,
        draw=lambda rng, x: rng.gamma(np.exp(np.cos(x) / 2)),
        truth=lambda x: [np.exp(np.cos(x) / 2)],
        moments=lambda y: [jnp.log(y)],
        finish=lambda m: jnp.interp(m, digamma(_SHAPES), _SHAPES),
    ),
}  # fmt: skip

_replay = jax.jit(jax.vmap(rws.replay))
_values = jax.jit(jax.vmap(lambda state, grid: rws.predict(state, grid).value, (0, None)))


def full_data(study: Study, x: np.ndarray, y: np.ndarray, at: np.ndarray, h: float) -> np.ndarray:
    """Without rwsjax. Beyond `_BINS` rows, each is moved to the mean x of its narrow bin."""
    columns = np.stack([np.ones_like(x), *study.moments(y)], 1)
    if len(x) > 2 * _BINS:
        index = ((x + study.half) / (2 * study.half) * _BINS).astype(int)
        columns = np.stack([np.bincount(index, column) for column in columns.T], 1)
        x = np.bincount(index, x) / np.maximum(columns[:, 0], 1)
    sums = np.exp(-0.5 * ((x - at[:, None]) / h) ** 2) @ columns
    return study.finish(sums[:, 1:] / sums[:, :1])


@partial(jax.jit, static_argnums=0)
def averaged(study: Study, x: jax.Array, y: jax.Array, at: jax.Array, h: float) -> jax.Array:
    """The mean of the fits to each of the batches × rows."""

    def fit(batch: tuple[jax.Array, jax.Array]) -> jax.Array:
        weights = jax.nn.softmax(-0.5 * ((batch[0] - at[:, None]) / h) ** 2)
        return study.finish(weights @ jnp.stack(study.moments(batch[1]), 1))

    return jax.lax.map(fit, (x, y), batch_size=min(len(x), 50)).mean(0)


def run(
    study: Study, rng: np.random.Generator, count: int, settings: list[tuple[int, int]]
) -> np.ndarray:
    """Squared errors: replications × settings × the five columns × components of θ.

    The integral over x is a mean over an even grid with a random shift. That is unbiased
    however few its points, even for the thin layer of bias at each end.
    """
    stops = sorted({n for n, _ in settings})
    x = rng.uniform(-study.half, study.half, (count, stops[-1]))
    y, spacing = study.draw(rng, x), 2 * study.half / study.points
    grid = -study.half + spacing * np.arange(study.points)
    shift = spacing * (rng.permutation(count) + rng.random())[:, None] / count
    truth = np.stack(study.truth(grid + shift), -1)

    def cross_validated(n: int) -> np.ndarray:
        # Short samples are padded to one length, to compile once.
        length = max(n, 1000)
        weight = 1.0 * (np.arange(length) < n)
        samples = (
            rws.Batch(x=a[:length], y=b[:length], weight=weight) for a, b in zip(x, y, strict=True)
        )
        return np.array(
            [rws.bandwidths.cross_validate(study.equation, s, degree=0) for s in samples]
        )

    def renewable(rule: Callable, constants: np.ndarray, n: int, size: int) -> np.ndarray:
        options = {"domain": (grid[0], grid[-1]), "points": study.points, "degree": 0, "warmup": 0}
        states = jax.vmap(lambda c: rws.kernel(study.equation, bandwidth=rule(c), **options))(
            constants
        )
        for segment in segments(x[:, :n] - shift, y[:, :n], size):
            states = jax.block_until_ready(_replay(states, segment))
        return _values(states, grid)

    tuned = [
        [rws.predict(s, grid + shift[r]).value for s in self_tuned(empty, x[r], y[r], stops)]
        for empty in [rws.binned(study.equation, domain=(-study.half, study.half))]
        for r in range(count)
    ]
    best, errors = {n: cross_validated(n) for n in {*stops, *(size for _, size in settings)}}, []
    for n, size in settings:
        lanes = list(zip(x[:, :n], y[:, :n], grid + shift, best[n], strict=True))
        wider = (n / size) ** 0.2
        columns = [
            [full_data(study, *lane) for lane in lanes],
            [
                averaged(study, a.reshape(-1, size), b.reshape(-1, size), at, h * wider)
                for a, b, at, h in lanes
            ],
            renewable(lambda h: h, best[n], n, size),
            renewable(rws.bandwidths.power, best[size] * size**0.2, n, size),
            [fits[stops.index(n)] for fits in tuned],
        ]
        errors.append(
            [np.mean((np.reshape(np.array(c), truth.shape) - truth) ** 2, 1) for c in columns]
        )
    return np.transpose(errors, (2, 0, 1, 3))
