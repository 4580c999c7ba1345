"""How the files of format 1 were made. They stand for users' files: never write them again."""

import json
from pathlib import Path

import jax
import numpy as np
from support import draw, feed, make, read, tally

import rwsjax as rws

# Model, equation, rows, and whether the smoothing is fixed.
STATES = {
    model: (model, "poisson", 1500, True)
    for model in ("parametric", "kernel", "profile", "two-step")
}
STATES |= {
    "spline": ("spline", "mean", 1500, False),
    "binned": ("binned", "mean", 1500, False),
    "warming-up": ("parametric", "poisson", 500, True),
    "quantile": ("parametric", "quantile", 1500, True),
}


def rows(name, part):
    model, equation, count, _ = STATES[name]
    return draw(np.random.RandomState(part), model, equation, count)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder, expected = Path(__file__).parent, {}
    for name, (model, equation, _, fixed) in STATES.items():
        state = feed(make(model, equation, fixed), rows(name, 0))
        rws.save(state, folder / f"{name}.rws")
        expected[name] = {
            "counts": tally(state),
            "saved": read(state, model).value.tolist(),
            "continued": read(feed(state, rows(name, 1)), model).value.tolist(),
        }
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
