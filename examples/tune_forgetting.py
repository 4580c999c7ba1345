"""Choose a forgetting factor with optax, by the gradient of the next-batch error through `trace`.

`forget` scales the past down. Scaling each new batch up comes to the same, and a weight is
something that `trace` can carry.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import rwsjax as rws

DAYS, ROWS = 120, 25
rng = np.random.default_rng(0)
slope = 1 + np.cumsum(rng.normal(0, 0.03, (DAYS, 1)), 0)  # it drifts from day to day
z = rng.normal(size=(DAYS, ROWS))
y = slope * z + rng.normal(size=(DAYS, ROWS))
empty = rws.parametric(rws.equations.mean(), features=1, warmup=0)


def squared_error(before: rws.State, batch: rws.Batch) -> jax.Array:
    return jnp.mean((batch.y - rws.predict(before, z=batch.z).value) ** 2)


@jax.jit
@jax.value_and_grad
def next_day_error(logit: jax.Array) -> jax.Array:
    weight = jnp.broadcast_to(jax.nn.sigmoid(logit) ** -jnp.arange(1, DAYS)[:, None], y[1:].shape)
    first = rws.update(empty, rws.Batch(z=z[0], y=y[0]))
    _, errors = rws.trace(first, rws.Batch(z=z[1:], y=y[1:], weight=weight), squared_error)
    return errors.mean()


optimiser = optax.adam(optax.cosine_decay_schedule(0.3, 100))
logit = jax.scipy.special.logit(jnp.asarray(0.99))
progress = optimiser.init(logit)
for _ in range(100):
    error, gradient = next_day_error(logit)
    step, progress = optimiser.update(gradient, progress)
    logit = optax.apply_updates(logit, step)

grid = jnp.linspace(0.8, 0.99, 20)
best = grid[np.argmin([next_day_error(jax.scipy.special.logit(factor))[0] for factor in grid])]
print(f"Forget by {jax.nn.sigmoid(logit):.2f} a day, for a mean squared error of {error:.3f}.")
print(f"For comparison, the best on a grid is {best:.2f}.")
