"""Where a warm fit's time goes: each compiled program, waited for in turn."""

import sys
import time
from collections import Counter
from collections.abc import Callable
from functools import partial

import jax
from jobs import BANDWIDTH, BINOMIAL, DOMAIN, MEAN, MODELS, fit, row, sine, table
from peers import SIZE

import rwsjax as rws

_SHOWN = 4


def profile(job: Callable) -> tuple[Counter, Counter]:
    """The seconds and the calls of each function that is marked `@program`."""
    seconds, calls, starts = Counter(), Counter(), []

    def hook(frame, event, result):
        if frame.f_code.co_qualname != "program.<locals>.call":
            return
        if event == "call":
            starts.append(time.perf_counter())
        elif event == "return":
            jax.block_until_ready(result)
            name = frame.f_locals["fn"].__name__
            seconds[name] += time.perf_counter() - starts.pop()
            calls[name] += 1

    job()
    sys.setprofile(hook)
    try:
        job()
    finally:
        sys.setprofile(None)
    return seconds, calls


def run() -> None:
    curve = sine()
    events = curve | {"y": 1.0 * (curve["y"] > 0.5)}
    fixed = rws.binned(MEAN, domain=DOMAIN, bandwidth=BANDWIDTH)
    jobs = {
        "`binned`, fixed": partial(fit, fixed, curve, SIZE),
        "`binned`, automatic": partial(fit, MODELS["binned"](), curve, SIZE),
        "`binned(binomial())`": partial(fit, rws.binned(BINOMIAL), events, SIZE),
        "`spline`": partial(fit, MODELS["spline"](), curve, SIZE),
    }
    table("The costliest programs: calls, and share of all", "job", "all programs", *[""] * _SHOWN)
    for title, job in jobs.items():
        seconds, calls = profile(job)
        cells = [
            f"`{name}`: {calls[name]}, {spent / seconds.total():.0%}"
            for name, spent in seconds.most_common(_SHOWN)
        ]
        row(title, f"{1000 * seconds.total():,.0f} ms", *cells)
