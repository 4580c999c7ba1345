"""Where a warm formula's time goes: each compiled stage, waited for in turn."""

import sys
import time
from collections import Counter
from collections.abc import Callable
from functools import partial

import jax
from formulas import LINEAR, SMOOTH, ours, shuffled_flights
from jobs import row, table

_SHOWN = 6


def profile(job: Callable) -> tuple[Counter, Counter]:
    """The seconds and the calls of each function that is marked `@stage`."""
    seconds, calls, starts = Counter(), Counter(), []

    def hook(frame, event, result):
        if frame.f_code.co_qualname != "stage.<locals>.call":
            return
        if event == "call":
            starts.append(time.perf_counter())
        elif event == "return":
            jax.block_until_ready(result)
            name = frame.f_locals["nested"].__name__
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
    frame = shuffled_flights()
    for text in (LINEAR, SMOOTH):
        seconds, calls = profile(partial(ours, text, frame))
        table(f"`{text}`", "stage", "calls", "time", "share of all stages")
        for name, spent in seconds.most_common(_SHOWN):
            share = f"{spent / seconds.total():.0%}"
            row(f"`{name}`", str(calls[name]), f"{1000 * spent:,.0f} ms", share)
