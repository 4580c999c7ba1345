"""By simulation, in JAX's default float32: the size of `anova` and the coverage of intervals where
rows are few, and the coverage of quantiles whose spread differs between groups."""

import argparse
import warnings

import numpy as np
from scipy.stats import norm

import rwsjax as rws

eq = rws.equations

GROUPS = {
    "2 of 3": [3] * 2,
    "6 of 5": [5] * 6,
    "20 of 3": [3] * 20,
    "4 of 60": [60] * 4,
    "20 of 50": [50] * 20,
    "4 of 500": [500] * 4,
    "3, 500": [3, 500],
    "500, 500, 3, 3": [500, 500, 3, 3],
    "3, 10, 30, 100, 500": [3, 10, 30, 100, 500],
    "500, and 15 of 3": [500] + [3] * 15,
}


def table(*head):
    print(f"\n| {' | '.join(head)} |\n{'| --- ' * len(head)}|")


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def sizes(count):
    table("groups", "Gaussian", "logistic, 30% events")
    for name, counts in GROUPS.items():
        rng, g = np.random.default_rng(0), np.repeat(np.arange(len(counts)), counts)
        draws = rng.normal(size=(count, len(g))), 1.0 * (rng.random((count // 2, len(g))) < 0.3)
        cells = []
        for equation, responses in zip((eq.mean(), eq.binomial()), draws, strict=True):
            empty, batch = rws.encode(
                rws.formula("y ~ C(g)", equation), {"g": g, "y": responses[0]}
            )
            states = (rws.update(empty, rws.Batch(x=batch.x, y=y)) for y in responses)
            p_values = np.array([rws.anova(state)["p_value"][0] for state in states])
            assert np.isfinite(p_values).all()
            cells.append(f"{np.mean(p_values < 0.05):.1%}")
        row(name, *cells)


def arrays(count):
    """The worst coverage among the coefficients, or among the points of a curve."""
    table("95% intervals", "default", '`"HC0"`')
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 11)
    columns = {
        "`parametric`, 10 rows": lambda: rng.normal(size=(10, 2)),
        "a category of 2 in 1,000 rows": lambda: np.c_[rng.normal(size=1000), np.arange(1000) < 2],
        "one x at 100 among 1,000": lambda: np.r_[[[100, 0]], rng.normal(size=(999, 2))],
        "a log-normal x, 200 rows": lambda: rng.lognormal(0, 1.5, (200, 2)),
    }
    places = {
        "`spline`, 30 rows": lambda: np.r_[0, 1, rng.random(28)],
        "a lone x beyond 500": lambda: np.r_[1, rng.random(500) * 0.6],
    }
    for name, draw in (columns | places).items():
        covered = []
        for _ in range(count):
            x = draw()
            if name in columns:
                batch, truth = rws.Batch(z=x, y=rng.normal(size=len(x))), 0
                state = rws.update(rws.parametric(eq.mean(), features=2), batch)
                found = [rws.coefficients(state, robust=r) for r in (True, "HC0")]
            else:
                batch, truth = rws.Batch(x=x, y=rng.normal(np.sin(6 * x), 0.3)), np.sin(6 * grid)
                state = rws.update(rws.spline(eq.mean(), domain=(0, 1)), batch)
                found = [rws.predict(state, grid, robust=r) for r in (True, "HC0")]
            covered.append(
                [(np.array(f.lower) < truth) & (truth < np.array(f.upper)) for f in found]
            )
        row(name, *(f"{share:.1%}" for share in np.mean(covered, 0).min(1)))


def quantiles(count):
    """Three groups, of which one has a larger spread. The coverage is the worst coefficient's."""
    table("rows", "τ", "equal spreads: covers, warns", "3 times", "10 times", "100 times")
    for n, tau in ((300, 0.5), (300, 0.1), (3000, 0.5), (3000, 0.1), (3000, 0.02)):
        rng, cells = np.random.default_rng(0), []
        for times in (1, 3, 10, 100):
            truth, covered, warned = norm.ppf(tau) * np.array([1, times - 1, 0]), [], []
            for _ in range(count):
                g = rng.integers(3, size=n)
                y = rng.normal(size=n) * np.where(g == 1, times, 1)
                state = rws.fit("y ~ C(g)", {"g": g, "y": y}, eq.quantile(tau))
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    found = rws.tidy(state)
                covered.append((found["conf_low"] < truth) & (truth < found["conf_high"]))
                warned.append(bool(caught))
            cells.append(f"{np.mean(covered, 0).min():.0%}, {np.mean(warned):.0%}")
        row(f"{n:,}", f"{tau}", *cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--only", choices=["sizes", "arrays", "quantiles"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)  # Small groups of 0 and 1 are often separated.
    for part, share in ((sizes, 1), (arrays, 1), (quantiles, 10)):
        if arguments.only in (None, part.__name__):
            part(arguments.replications // share)
