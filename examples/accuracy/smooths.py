"""Each kind of smooth term against mgcv's bam, on rows sorted by x and with no domain given."""

import argparse
import sys
from pathlib import Path

import jax
import numpy as np
from scipy.special import expit

import rwsjax as rws

sys.path.insert(0, str(Path(__file__).parents[1]))
from rscript import has_r, run_r

ROWS, BATCH, POINTS = 12_000, 1000, 500

# Our term, mgcv's, the levels of g, and the truth on the scale of the link.
TERMS = {
    "s": ("s(x)", 's(x, bs="ps", k=20)', 1, lambda x, w, g: np.sin(x) + 0.1 * x - 0.5),
    "cyclic": (
        "s(x, period=10)",
        's(x, bs="cp", k=20)',
        1,
        lambda x, w, g: np.exp(np.cos(x * np.pi / 5)) - 1.3,
    ),
    "by": (
        "g + s(x, by=g)",
        'g + s(x, by=g, bs="ps", k=20)',
        3,
        lambda x, w, g: np.sin(x * (g + 1) / 3) + 0.3 * (g - 1),
    ),
    "te": (
        "te(x, w)",
        'te(x, w, bs="ps", k=8)',
        1,
        lambda x, w, g: 1.5 * np.sin(x / 2) * np.cos(2 * w),
    ),
    "re": ("s(x) + re(g)", 's(x, bs="ps", k=20) + s(g, bs="re")', 60, lambda x, w, g: np.sin(x)),
}

RATES = {
    "ripples": lambda x: 0.7 * np.sin(x) + 0.2 * np.sin(3 * x),
    "wave": lambda x: 2 + np.sin(x),
}

BAM = """
library(mgcv)
frames <- function(n, ...) split(data.frame(...), (seq_along(..1) - 1) %/% n)
rows <- frames({rows}, x=x, w=w, g=factor(g), y=y); at <- frames({points}, x=ax, w=aw, g=factor(ag))
fit <- function(d) bam(y ~ {term}, {family}(), d, knots={knots})
result <- mapply(function(d, at) {{ m <- fit(d); c(predict(m, at), sum(m$edf)) }}, rows, at)
"""


def by_bam(term, family, rows, at):
    knots = "list(x=c(0, 10))" if '"cp"' in term else "NULL"
    sizes = {"rows": rows["x"].shape[1], "points": POINTS}
    code = BAM.format(term=term, family=family, knots=knots, **sizes)
    found = run_r(code, **rows, **{f"a{k}": v for k, v in at.items()}).reshape(len(rows["x"]), -1)
    return found[:, :-1], found[:, -1].mean()


def by_rwsjax(term, equation, link, rows, at):
    """The estimate and its interval, on the scale of the link; and the mean edf."""
    fits, edf = [], []
    for k in range(len(rows["x"])):
        order = np.argsort(rows["x"][k])
        parts = [
            {n: v[k][own] for n, v in rows.items()} for own in np.array_split(order, ROWS // BATCH)
        ]
        state = rws.stream(rws.formula(f"y ~ {term}", equation), parts, progress=False)
        value, _, lower, upper = rws.predict(state, {n: v[k] for n, v in at.items()})
        fits.append(link(np.array([value, lower, upper])))
        edf.append(rws.diagnostics(state).edf)
    return *np.moveaxis(fits, 1, 0), np.mean(edf)


def draw(rng, count, size, levels, margin=0.0):
    x, w = (rng.uniform(margin, 1 - margin, (count, size)) * length for length in (10, 3))
    return {"x": x, "w": w, "g": rng.integers(levels, size=x.shape)}


def compare(name, term, peer, family, equation, link, rows, at, truth):
    value, lower, upper, edf = by_rwsjax(term, equation, link, rows, at)
    theirs, their_edf = by_bam(peer, family, rows, at)
    a, b = (np.mean((fit - truth) ** 2) for fit in (value, theirs))
    covered = np.mean((lower <= truth) & (truth <= upper))
    errors = f"{a:.2e} | {b:.2e} | {a / b:.2f}"
    print(f"| {name} | {errors} | {edf:.1f}, {their_edf:.1f} | {covered:.1%} |", flush=True)


def terms(names, count):
    for name in names:
        ours, peer, levels, curve = TERMS[name]
        ours = ours.replace("g +", "C(g) +").replace("by=g", "by=C(g)")
        for family in ("gaussian", "binomial"):
            rng = np.random.default_rng(0)
            rows, at = draw(rng, count, ROWS, levels), draw(rng, count, POINTS, levels, 0.002)
            effects = rng.normal(0, 0.4 * (name == "re"), (count, levels))
            theta, truth = (curve(**d) + np.take_along_axis(effects, d["g"], 1) for d in (rows, at))
            if family == "gaussian":
                rows["y"], given = rng.normal(theta), (rws.equations.mean(), lambda v: v)
            else:
                rows["y"] = rng.binomial(1, expit(theta))
                given = rws.equations.binomial(), lambda p: np.log(p / (1 - p))
            compare(f"{name}, {family}", ours, peer, family, *given, rows, at, truth)


def overdispersed(shape, count):
    """Counts with extra variance, fitted as Poisson here and as quasi-Poisson there."""
    noises = {
        "variance 4μ": lambda rng, mean: rng.poisson(rng.gamma(mean / 3, 3)),
        "variance μ + 2μ²": lambda rng, mean: rng.poisson(rng.gamma(0.5, 2 * mean)),
        "log-normal rates": lambda rng, mean: rng.poisson(
            mean * rng.lognormal(-1.125, 1.5, mean.shape)
        ),
    }
    for name, noise in noises.items():
        rng = np.random.default_rng(0)
        rows, at = draw(rng, count, ROWS, 1), draw(rng, count, POINTS, 1, 0.002)
        theta, truth = (RATES[shape](d["x"]) for d in (rows, at))
        rows["y"], given = noise(rng, np.exp(theta)), (rws.equations.poisson(), np.log)
        smooths = "s(x, k=40, domain=(0, 10))", 's(x, bs="ps", k=40)'
        compare(f"{shape}, {name}", *smooths, "quasipoisson", *given, rows, at, truth)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=40)
    parser.add_argument("--only", nargs="+", choices=[*TERMS, *RATES], default=[*TERMS, *RATES])
    options = parser.parse_args()
    if not has_r("mgcv"):
        raise SystemExit("This needs R with mgcv (Debian: r-cran-mgcv).")
    jax.config.update("jax_enable_x64", True)
    print("| case | rwsjax | bam | ratio | edf of each | coverage |\n" + "| --- " * 6 + "|")
    terms([name for name in options.only if name in TERMS], options.replications)
    for shape in filter(RATES.get, options.only):
        overdispersed(shape, options.replications)


if __name__ == "__main__":
    main()
