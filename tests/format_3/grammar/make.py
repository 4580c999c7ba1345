"""How release 9f6ff9d made these files, in formula grammar 1. Never write them again."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import rwsjax as rws

FORMULAS = {
    "misread": "y ~ I(x > 0 & a < 3) + I(`g` == 'good') + I(pi * x) + re(a/b) - offset(x)",
    "dates": "y ~ x + I(t >= '2025-06-03')",
    "stream": "y ~ x + g",
}


def frame(part, size=400):
    rng = np.random.RandomState(part)
    x, pi, noise = rng.normal(size=(3, size))
    a, b = rng.randint(1, 5, (2, size))
    start = pd.Timestamp("2025-06-02", tz="America/Denver")
    t = start + pd.to_timedelta(rng.randint(48, size=size), "h")
    y = (x > 0) + pi * x + a / b + 2 * (t >= "2025-06-03") + noise
    g = rng.choice(["good", "bad"], size)
    return pd.DataFrame({"y": y, "x": x, "pi": pi, "a": a, "b": b, "g": g, "t": t})


def answers(state):
    return rws.predict(state, frame(0)[:40]).value.tolist()


if __name__ == "__main__":
    folder, expected = Path(__file__).parent, {}
    for name, text in FORMULAS.items():
        path = folder / f"{name}.rws"
        if name == "stream":
            rws.fit(text, [frame(0)], checkpoint=path)
        else:
            rws.save(rws.fit(text, frame(0)), path)
        state = rws.load(path)
        expected[name] = {
            "terms": rws.anova(state)["term"],
            "saved": answers(state),
            "continued": answers(rws.update(state, frame(1))),
        }
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
