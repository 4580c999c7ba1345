"""A frame, and a few formulas, that the tests share."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import rwsjax as rws

LINEAR, LOGISTIC = "y ~ x + g + h", "event ~ x + g + h"


@cache
def frame(rows=3000, seed=0):
    """Sorted by g in reverse, so that the reference level comes last."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(
        {
            "x": rng.uniform(0, 10, rows),
            "w": rng.uniform(1, 3, rows),
            "year": rng.integers(1970, 2000, rows),
            "g": rng.choice(list("abcd"), rows),
            "h": rng.choice(["u", "v", "w"], rows),
            "c": rng.integers(40, size=rows),
        }
    )
    theta = 0.1 * d.x - 0.5 + 0.5 * (d.g == "b") - 0.4 * (d.h == "v")
    shared = rng.normal(0, 0.3, 40)[d.c]
    d = d.assign(
        y=rng.normal(theta + shared),
        event=1 * (rng.random(rows) < expit(theta + shared)),
        visits=rng.poisson(rng.gamma(2, np.exp(theta) / 2)),
        wave=rng.normal(np.sin(d.x) + theta, 0.5),
    )
    return d.sort_values("g", ascending=False, kind="stable", ignore_index=True)


def chunks(d, rows=500):
    return [d[first : first + rows] for first in range(0, len(d), rows)]


def table(state, **options):
    return pd.DataFrame(rws.tidy(state, **options)).set_index("term")


def distance(state, full):
    """From a statsmodels fit with the same labels, in its standard errors."""
    found = table(state).estimate
    assert set(found.index) == set(full.params.index)
    return ((found - full.params) / full.bse).abs().max(skipna=False)


def encoded(text, *frames, **options):
    """The state after `encode` alone, and the last batch."""
    state = rws.formula(text, **options)
    for part in frames:
        state, batch = rws.encode(state, part)
    return state, batch


def labels(text, *frames):
    return encoded(text, *frames)[0]._model.labels()
