"""How these files of format 4 were made, at b0cf78e. They stand for users' files: never write them
again. Their levels have names that later rules would give otherwise."""

import datetime
from decimal import Decimal
from pathlib import Path

import numpy as np

import rwsjax as rws

MODELS = {
    "bytes": ("y ~ x + fe(blob)", None),
    "decimals": ("y ~ x + C(long)", None),
    "floats": ("y ~ x + C(dose)", None),
    "times": ("y ~ x + C(tick) + C(stamp)", None),
    "clusters": ("y ~ x", "zip"),
    "plain": ("y ~ x + town", "town"),
}


def frame(part):
    rng, start = np.random.RandomState(part), datetime.datetime(2025, 3, 3)
    g, h = rng.randint(8, size=(2, 1200))
    return {
        "x": rng.normal(g),
        "y": rng.normal(g + h),
        "blob": [int(k).to_bytes(2, "big") for k in g],
        "long": [Decimal(15 * 10**17 + 1001 * int(k)) for k in g],
        "dose": (g / 10).astype(np.float32),
        "tick": np.datetime64(start, "us") + (10_000 * g + 7).astype("timedelta64[us]"),
        "stamp": [start + datetime.timedelta(seconds=int(k), microseconds=7) for k in h],
        "zip": [f"{k:03}" for k in g],
        "town": [f"town {k}" for k in g],
    }


if __name__ == "__main__":
    folder = Path(__file__).parent
    for name, (text, cluster) in MODELS.items():
        rws.save(rws.fit(text, frame(0), cluster=cluster), folder / f"{name}.rws")
    empty = rws.formula("I(y > 7) ~ x + town", rws.equations.binomial(), keep=2000)
    rws.stream(empty, map(frame, range(3)), checkpoint=folder / "checkpoint.rws")
