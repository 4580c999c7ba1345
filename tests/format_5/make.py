"""How the files of format 5 were made. They stand for users' files: never write them again."""

import json
from pathlib import Path

import numpy as np

import rwsjax as rws

E = rws.equations
MODELS = {
    "clusters": ("size ~ x + g", E.gamma(), {"cluster": "c"}),
    "laplace": ("event ~ x + re(g)", E.binomial(), {}),
    "knots": ("y ~ s(size)", E.mean(), {}),
    "quantile": ("wide ~ g", E.quantile(0.8), {}),
    "cox": ("Surv(floor(size), event) ~ x + strata(g)", E.cox(), {}),
    "slopes": ("y ~ x + (x | c)", E.mean(), {}),
    "ordinal": ("floor(abs(sin(y)) * 4) ~ x", E.ordinal(), {}),
    "parts": (["wide ~ s(x, monotone='increasing')", "~ g"], E.normal(), {}),
}


def frame(part):
    rng = np.random.RandomState(part)
    x, g, size = rng.normal(size=1500), rng.randint(6, size=1500), rng.lognormal(0, 1.5, 1500)
    return {
        "x": x,
        "g": np.array(list("abcdef"))[g],
        "c": rng.randint(400, size=1500),
        "size": size,
        "event": rng.logistic(x + g / 3 - 1) > 0,
        "y": rng.normal(np.sin(np.log(size))),
        "wide": rng.normal(0, 2.0**g),
    }


def answers(state):
    found = rws.predict(state, {name: values[:10] for name, values in frame(0).items()})
    return [found.value.tolist(), found.stderr.tolist()]


if __name__ == "__main__":
    folder, expected = Path(__file__).parent, {}
    for name, (text, equation, roles) in MODELS.items():
        rws.save(
            rws.fit(text, frame(0), equation, keep=0 if roles else None, **roles),
            folder / f"{name}.rws",
        )
        state = rws.load(folder / f"{name}.rws")
        expected[name] = {
            "saved": answers(state),
            "continued": answers(rws.update(state, frame(1))),
        }
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
