"""A Weibull model of censored lifetimes, whose flag of an event rides in each row's `extra`."""

import jax.numpy as jnp
import numpy as np

import rwsjax as rws


def loss(theta, row):
    """The negative log-likelihood, when log T is z·beta plus a scaled Gumbel error."""
    error = (jnp.log(row.y) - row.z @ theta["beta"]) * jnp.exp(-theta["log_scale"])
    return jnp.exp(error) - jnp.where(row.extra["died"], error - theta["log_scale"], 0)


weibull = rws.equations.from_loss(loss, start={"beta": np.zeros(2), "log_scale": 0.0})

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    z = np.column_stack([np.ones(20_000), rng.normal(size=20_000)])
    life, seen = np.exp(z @ [1, -0.5]) * rng.weibull(2, 20_000), rng.exponential(6, 20_000)
    data = rws.batches(y=np.minimum(life, seen), z=z, extra={"died": life < seen}, size=500)
    print(rws.summary(rws.replay(rws.parametric(weibull), data)))
    print(f"The truth is 1, -0.5 and {np.log(1 / 2):.3f}.")
