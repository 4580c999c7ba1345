"""Thompson sampling in one `scan`. The ridge gives a posterior to draw from before any reward."""

import jax
import jax.numpy as jnp

import rwsjax as rws

ARMS, FEATURES, ROUNDS = 10, 4, 2000
truth = jnp.array([1.5, -1.0, 0.5, 0.0])


def play(state, key):
    """Pulls the arm that is best under one draw from the posterior, and learns its reward."""
    for_arms, for_draw, for_reward = jax.random.split(key, 3)
    arms = jax.random.normal(for_arms, (ARMS, FEATURES))
    posterior = rws.coefficients(state, robust=False)
    draw = jax.random.multivariate_normal(for_draw, posterior.value, posterior.covariance)
    arm, chances = jnp.argmax(arms @ draw), jax.nn.sigmoid(arms @ truth)
    reward = jax.random.bernoulli(for_reward, chances[arm])
    state = rws.update(state, rws.Batch(z=arms[arm][None], y=reward[None]))
    return state, chances.max() - chances[arm]


empty = rws.parametric(rws.equations.binomial(), features=FEATURES, intercept=False, ridge=1.0)
state, regret = jax.lax.scan(play, empty, jax.random.split(jax.random.key(0), ROUNDS))
early, late = regret[:50].mean(), regret[-500:].mean()
print(f"The regret a round fell from {early:.3f} to {late:.3f}.")
assert late < early / 5
