"""How often 95% intervals and simultaneous bands cover a curve: 4,000 rows in batches of 1,000."""

import argparse

import jax
import numpy as np
from scipy.special import expit
from scipy.stats import norm

import rwsjax as rws

ROWS, GRID = 4000, np.linspace(0, 1, 101)

# The equation, y given the signal, and the true response given the signal.
EQUATIONS = {
    "mean": (rws.equations.mean(), lambda rng, t: rng.normal(t, 0.3), lambda t: t),
    "binomial": (rws.equations.binomial(), lambda rng, t: rng.binomial(1, expit(t)), expit),
    "Poisson": (
        rws.equations.poisson(),
        lambda rng, t: rng.poisson(np.exp(t + 1)),
        lambda t: np.exp(t + 1),
    ),
    "0.75 quantile": (
        rws.equations.quantile(0.75),
        lambda rng, t: rng.normal(t, 0.3),
        lambda t: t + 0.3 * norm.ppf(0.75),
    ),
}
MODELS = {
    "binned": rws.binned,
    "spline": lambda equation: rws.spline(equation, domain=(0, 1)),
    "kernel": lambda equation: rws.kernel(equation, domain=(0, 1), points=101),
}


@jax.jit
def covered(state: rws.State, truth: jax.Array) -> tuple[jax.Array, jax.Array]:
    point, band = (rws.predict(state, GRID, simultaneous=whole) for whole in (False, True))
    inside = [(fit.lower <= truth) & (truth <= fit.upper) for fit in (point, band)]
    return inside[0].mean(), inside[1].all()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--equations", nargs="+", choices=EQUATIONS, default=list(EQUATIONS))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"| pointwise / band | {' | '.join(arguments.equations)} |")
    print("| --- " * (1 + len(arguments.equations)) + "|")
    for name in arguments.only:
        print(f"| `{name}` |", end="")
        for equation, draw, response in map(EQUATIONS.get, arguments.equations):
            rng, found = np.random.default_rng(1), []
            empty, truth = MODELS[name](equation), response(np.sin(6 * GRID))
            for _ in range(arguments.replications):
                x = rng.random(ROWS)
                state = rws.replay(empty, rws.batches(x=x, y=draw(rng, np.sin(6 * x)), size=1000))
                found.append(jax.device_get(covered(state, truth)))
            print(" {:.1%} / {:.1%} |".format(*np.mean(found, 0)), end="", flush=True)
        print()


if __name__ == "__main__":
    main()
