"""How 9f6ff9d made these files. They stand for users' files: never write them again."""

import json
from pathlib import Path

import jax
from format_3.make import frame

import rwsjax as rws

FORMULAS = {"smooth": "n ~ s(x, k=6) + g", "random": "n ~ x + re(g)"}


def answers(state):
    return rws.predict(state, frame(0)[:10]).value.tolist()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder, expected = Path(__file__).parent, {}
    for name, text in FORMULAS.items():
        state = rws.fit(text, frame(0), rws.equations.negative_binomial())
        rws.save(state, path := folder / f"{name}.rws")
        later = rws.update(rws.load(path), frame(1))
        expected[name] = {"saved": answers(state), "continued": answers(later)}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
