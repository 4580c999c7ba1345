"""How the files of format 2 were made. They stand for users' files: never write them again."""

import json
from pathlib import Path

import jax
import numpy as np
from format_1.make import STATES as EARLIER
from support import draw, feed, make, read, tally

import rwsjax as rws

STATES = EARLIER | {
    "exact-cells": ("binned", "poisson", 1500, True),
    "with-rows": ("parametric", "poisson", 1500, True),
    "positions": ("parametric", "poisson", 1500, True),
    "rewound": ("parametric", "poisson", 1500, True),
}


def rows(name, part):
    model, equation, count, _ = STATES[name]
    return draw(np.random.RandomState(part), model, equation, count)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder, expected = Path(__file__).parent, {}
    for name, (model, equation, _, fixed) in STATES.items():
        empty, path = make(model, equation, fixed), folder / f"{name}.rws"
        state = feed(empty, rows(name, 0))
        if name == "rewound":
            state = feed(rws.rewind(state), {k: v[:500] for k, v in rows(name, 0).items()})
        if name == "positions":
            rws.stream(empty, [rws.Batch(**rows(name, 0))], checkpoint=path)
        else:
            rws.save(state, path, rows=name == "with-rows")
        state = rws.load(path)
        expected[name] = {
            "counts": tally(state),
            "saved": read(state, model).value.tolist(),
            "continued": read(feed(state, rows(name, 1)), model).value.tolist(),
        }
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
