"""How the files of format 4 were made. They stand for users' files: never write them again."""

import json
from pathlib import Path

import numpy as np
from format_3.grammar.make import frame as base

import rwsjax as rws

FORMULAS = {
    "forms": (
        "won ~ I(x > 0 & a < 3) + I(t >= '2025-06-03') + I(g == 'good') + sin(pi * x)"
        " + poly(b, 2) + cut(a, [0, 1, 4]) + s(u, knots=[0.2, 0.3], domain=(0, 1))"
        " + (1 | a/b) + re(a, by=u)"
    ),
    "trials": "cbind(a, b) ~ x + g",
}


def frame(part):
    d, rng = base(part, 1500).drop(columns="pi"), np.random.RandomState(part)
    won = rng.logistic(d.y / 4 - 0.5) > 0
    return d.assign(won=np.where(won, "won", "lost"), u=rng.uniform(size=len(d)))


def answers(state):
    found = rws.predict(state, frame(0)[:20])
    return found.value.tolist()


if __name__ == "__main__":
    folder, expected = Path(__file__).parent, {}
    for name, text in FORMULAS.items():
        path = folder / f"{name}.rws"
        rws.fit(text, frame(0)[:1200], rws.equations.binomial(), checkpoint=path)
        state = rws.stream(rws.load(path), frame(0), checkpoint=path, rows=True)
        expected[name] = {
            "terms": rws.tidy(state)["term"],
            "saved": answers(state),
            "continued": answers(rws.update(state, frame(1))),
        }
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
