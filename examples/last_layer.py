"""A network whose last layer is a streaming regression, with optax training the layer before it.

Each step fits the last layer to some batches, and follows the gradient of its error on other rows.
"""

import jax
import jax.numpy as jnp
import optax

import rwsjax as rws

UNITS, STEPS = 8, 150
empty = rws.parametric(rws.equations.mean(), features=UNITS, ridge=0.1, warmup=0)


def draw(key, rows):
    for_x, for_noise = jax.random.split(key)
    x = jax.random.normal(for_x, (rows, 6))
    return x, jnp.sin(2 * x[:, 0] - x[:, 1]) + 0.1 * jax.random.normal(for_noise, (rows,))


def error(layer, key):
    (x, y), (new_x, new_y) = (draw(own, 512) for own in jax.random.split(key))
    z, new_z = (jnp.tanh(rows @ layer["weight"] + layer["bias"]) for rows in (x, new_x))
    state = rws.replay(empty, rws.batches(z=z, y=y, size=256))
    return jnp.mean((rws.predict(state, z=new_z, robust="HC0").value - new_y) ** 2)


def train(carry, key):
    layer, moments = carry
    value, gradient = jax.value_and_grad(error)(layer, key)
    step, moments = optimiser.update(gradient, moments)
    return (optax.apply_updates(layer, step), moments), value


first, *keys = jax.random.split(jax.random.key(0), 1 + STEPS)
layer = {"weight": 0.3 * jax.random.normal(first, (6, UNITS)), "bias": jnp.linspace(-1, 1, UNITS)}
optimiser = optax.adam(0.05)
_, errors = jax.lax.scan(train, (layer, optimiser.init(layer)), jnp.stack(keys))
print(f"The error on new rows fell from {errors[0]:.3f} to {errors[-10:].mean():.3f}.")
assert errors[-10:].mean() < errors[0] / 4
