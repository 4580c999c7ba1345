"""How the files with a large term were made. They stand for users': never write them again."""

import json
from pathlib import Path

import numpy as np

import rwsjax as rws

MODELS = {
    "fixed": ("y ~ x + fe(user)", rws.equations.mean(), {"cluster": "shop"}),
    "random": ("won ~ x + re(shop)", rws.equations.binomial(), {}),
}


def frame(part):
    rng = np.random.RandomState(part)
    user, x = rng.randint(2400, size=6000), rng.normal(size=6000)
    y = x + np.sin(user // 4) + rng.logistic(size=6000)
    names = [f"usér {k}" if k % 2 else str(k) for k in user]
    return {"user": names, "shop": user // 4, "x": x, "y": y, "won": y > 0}


def answers(state):
    found = rws.predict(state, {name: values[:20] for name, values in frame(0).items()})
    return [found.value.tolist(), found.stderr.tolist()]


if __name__ == "__main__":
    folder, expected = Path(__file__).parent, {}
    for name, (text, equation, roles) in MODELS.items():
        rws.save(state := rws.fit(text, frame(0), equation, **roles), folder / f"{name}.rws")
        expected[name] = {
            "saved": answers(state),
            "continued": answers(rws.update(state, frame(1))),
        }
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
