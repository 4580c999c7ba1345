"""By simulation: the size of tests, and the coverage of clustered and of observation intervals."""

import argparse

import jax
import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import rwsjax as rws

eq = rws.equations


def table(*head):
    print(f"\n| {' | '.join(head)} |\n{'| --- ' * len(head)}|")


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def tests(count, n=2000):
    """Only x has an effect."""
    table("rejected at 5%", "factor, 5 levels", "s(w)", "re(h), 20 levels")
    for name, equation in (("Gaussian", eq.mean()), ("logistic", eq.binomial())):
        rng, found = np.random.default_rng(0), []
        for _ in range(count):
            x, w = rng.random((2, n))
            theta = np.sin(6 * x)
            y = rng.normal(theta) if equation.linear else rng.binomial(1, expit(theta))
            data = {
                "y": y,
                "x": x,
                "w": w,
                "g": rng.integers(5, size=n),
                "h": rng.integers(20, size=n),
            }
            found.append(
                rws.anova(rws.fit("y ~ C(g) + s(x) + s(w) + re(h)", data, equation))["p_value"]
            )
        row(name, *(f"{share:.1%}" for share in (np.array(found) < 0.05).mean(0)[[0, 2, 3]]))


def clustered(rng, clusters, n):
    """Both x and the noise are partly shared within a cluster, whose rows are scattered."""
    c = rng.integers(clusters, size=n)
    x = rng.normal(size=clusters)[c] + rng.normal(size=n)
    y = 0.5 * x + rng.normal(size=clusters)[c] + rng.normal(size=n)
    return pd.DataFrame(
        {"c": c, "x": x, "y": y, "g": rng.integers(3, size=n), "event": 1 * (y > 0)}
    )


def clusters(count):
    table("clusters", "largest difference from statsmodels' errors: Gaussian", "logistic")
    for size in (10, 50, 256):
        data, cells = clustered(np.random.default_rng(0), size, 20_000).sort_values("x"), []
        frames = [data[first : first + 1000] for first in range(0, len(data), 1000)]
        for y, equation, family in (
            ("y", eq.mean(), None),
            ("event", eq.binomial(), sm.families.Binomial()),
        ):
            state = rws.fit(f"{y} ~ x + C(g)", frames, equation, cluster="c", passes=1)
            full = smf.glm(f"{y} ~ x + C(g)", data, family=family)
            stderr = full.fit(cov_type="cluster", cov_kwds={"groups": data.c}).bse
            ours = pd.DataFrame(rws.tidy(state)).set_index("term").std_error
            cells.append(f"{(ours / stderr - 1).abs().max():.2%}")
        row(str(size), *cells)

    table("case", "coverage", "without `cluster`", "edf", "without")
    rng, covered = np.random.default_rng(0), []
    for _ in range(count):
        data = clustered(rng, 10_000, 50_000)
        fits = (rws.coefficients(rws.fit("y ~ x", data, cluster=c)) for c in ("c", None))
        covered.append(
            [
                np.mean((f.lower <= np.array([0, 0.5])) & (f.upper >= np.array([0, 0.5])))
                for f in fits
            ]
        )
    row("10,000 clusters: intercept and slope", *(f"{v:.1%}" for v in np.mean(covered, 0)), "", "")
    grid = np.linspace(0.02, 0.98, 49)
    for name, days, scattered in (
        ("s(day), 100 days", 100, False),
        ("s(day), 365 days", 365, False),
        ("s(x), 100 clusters across x", 100, True),
    ):
        found = []
        for _ in range(count // 5):
            c = rng.integers(days, size=10_000)
            x = rng.random(len(c)) if scattered else c / (days - 1)
            data = {
                "c": c,
                "x": x,
                "y": np.sin(6 * x) + rng.normal(0, 0.5, days)[c] + rng.normal(size=len(c)),
            }
            for cluster in ("c", None):
                state = rws.fit("y ~ s(x)", data, cluster=cluster)
                _, _, lower, upper = rws.predict(state, {"x": grid})
                hits = (lower <= np.sin(6 * grid)) & (np.sin(6 * grid) <= upper)
                found.append([np.mean(hits), rws.diagnostics(state).edf])
        coverage, edf = np.reshape(found, (-1, 2, 2)).mean(0).T
        row(name, *(f"{v:.1%}" for v in coverage), *(f"{v:.1f}" for v in edf))


def observations(count, n=1000, fresh=128):
    families = {
        "mean": (eq.mean(), lambda rng, t: rng.normal(t)),
        "normal": (eq.normal(), lambda rng, t: rng.normal(t, np.exp(t / 2))),
        "gamma": (eq.gamma(), lambda rng, t: rng.gamma(2, np.exp(t) / 2)),
        "Tweedie": (
            eq.tweedie(1.5),
            lambda rng, t: rng.gamma(rng.poisson(4 * np.exp(t / 2)) + 1e-300, np.exp(t / 2) / 4),
        ),
        "Poisson": (eq.poisson(), lambda rng, t: rng.poisson(20 * np.exp(t))),
        "negative binomial": (
            eq.negative_binomial(),
            lambda rng, t: rng.poisson(rng.gamma(2, 10 * np.exp(t))),
        ),
    }
    table("new observations", *families)
    cells = []
    for equation, draw in families.values():
        rng, covered = np.random.default_rng(0), []
        for _ in range(count // 5):
            old, new = ({"x": x, "y": draw(rng, 0.5 + x)} for x in map(rng.random, (n, fresh)))
            _, _, lower, upper = rws.predict(
                rws.fit("y ~ x", old, equation), new, interval="observation"
            )
            lower, upper = (np.reshape(end, (fresh, -1))[:, 0] for end in (lower, upper))
            covered.append((lower <= new["y"]) & (new["y"] <= upper))
        cells.append(f"{np.mean(covered):.1%}")
    row("coverage", *cells)


PARTS = {"tests": tests, "clusters": clusters, "observations": observations}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for part in options.only:
        PARTS[part](options.replications)
