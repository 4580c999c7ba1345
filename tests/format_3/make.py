"""How the files of format 3 were made. They stand for users' files: never write them again."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from format_2.make import STATES, rows
from support import feed, make, read, tally

import rwsjax as rws

ARRAYS = {name: STATES[name] for name in ("parametric", "spline", "exact-cells", "with-rows")}
FORMULAS = {
    "terms": (
        "y ~ times * g + s(t, k=6) + s(x, period=1, k=5, by=g) + te(x, w, k=4) + re(h)",
        {"weight": "w"},
    ),
    "counts": (
        "n ~ x + g + offset(log(w))",
        {"equation": rws.equations.negative_binomial(), "frequency": "times", "cluster": "h"},
    ),
}


def frame(part, size=1500):
    """The second part has a new level, and later times."""
    rng = np.random.RandomState(part)
    x, w, days = rng.uniform(size=size), rng.uniform(1, 2, size), rng.uniform(0, 30, size)
    g, h = rng.choice(["b", "c", "a"][: 2 + part], size), rng.randint(30, size=size)
    theta = x + (g == "b") + np.sin(days / 5) / 2
    columns = {"x": x, "w": w, "g": g, "h": h, "times": rng.randint(1, 3, size)}
    columns |= {"y": rng.normal(theta), "n": rng.poisson(w * np.exp(theta))}
    return pd.DataFrame(columns | {"t": pd.to_datetime(days + 19_000 + 30 * part, unit="D")})


def answers(state):
    found = rws.predict(state, frame(0)[:10])
    return [*found.value.tolist(), *found.stderr.tolist(), rws.glance(state)["deviance"] / 1e4]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder, expected = Path(__file__).parent, {}
    for name, (model, equation, _, fixed) in ARRAYS.items():
        path = folder / f"{name}.rws"
        rws.save(feed(make(model, equation, fixed), rows(name, 0)), path, rows=name == "with-rows")
        state = rws.load(path)
        expected[name] = {
            "counts": tally(state),
            "saved": read(state, model).value.tolist(),
            "continued": read(feed(state, rows(name, 1)), model).value.tolist(),
        }
    for name, (text, options) in FORMULAS.items():
        path = folder / f"{name}.rws"
        rws.save(rws.update(rws.formula(text, **options), frame(0)), path, rows=True)
        state = rws.load(path)
        expected[name] = {
            "terms": rws.tidy(state)["term"],
            "saved": answers(state),
            "continued": answers(rws.update(state, frame(1))),
        }
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
