"""rwsjax against itself: vmap, start-up, memory, and growth with rows and model size."""

import multiprocessing
import resource
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import jax
import numpy as np
from jobs import (
    BINOMIAL,
    DOMAIN,
    GRID,
    MEAN,
    MODELS,
    data_for,
    fit,
    logistic,
    row,
    sine,
    table,
    timed,
)

import rwsjax as rws


def replications() -> None:
    table("200 replications of 2,000 rows in batches of 500", "model", "vmap", "loop", "speed-up")
    for name in MODELS:
        a, b = _together_and_apart(name)
        row(f"`{name}`", f"{a:.2f} s", f"{b:.2f} s", f"{b / a:.2f}×")


def _together_and_apart(name: str) -> np.ndarray:
    data = {k: v.reshape(200, 4, 500, *v.shape[1:]) for k, v in data_for(name, 400_000).items()}
    empty, each = (
        MODELS[name](),
        [rws.Batch(**{k: v[r] for k, v in data.items()}) for r in range(200)],
    )
    jobs = (
        partial(jax.jit(jax.vmap(rws.replay, (None, 0))), empty, rws.Batch(**data)),
        lambda: [rws.replay(empty, one) for one in each],
    )
    # In turns, so that a change in the machine's speed falls on both. The first turn compiles.
    return np.median([[timed(job, 1, warm=False)[0] for job in jobs] for _ in range(4)][1:], 0)


def _first_use(name: str) -> list[float]:
    jax.config.update("jax_enable_x64", True)
    batch, state, compiling = rws.Batch(**data_for(name, 100)), MODELS[name](), []

    def listen(event: str, seconds: float, **_: object) -> None:
        if event.endswith("backend_compile_duration"):
            compiling.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    first, state = timed(partial(rws.update, state, batch), 1, warm=False)
    points = None if name == "parametric" else GRID
    second, _ = timed(partial(rws.predict, state, points), 1, warm=False)
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(state))
    return [first, second, first + second, sum(compiling), size / 2**10, _peak()]


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _one_large_batch() -> float:
    jax.config.update("jax_enable_x64", True)
    jax.block_until_ready(rws.update(MODELS["kernel"](), rws.Batch(**sine(10_000_000))))
    return _peak()


def start_up() -> None:
    columns = ("`update`", "`predict`", "both", "in XLA's compiler", "state", "peak memory")
    table("First use, in a new process", "model", *columns)
    # A fork server is small, so its children's peak memory is their own.
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("forkserver"), max_tasks_per_child=1
    ) as pool:
        for name in MODELS:
            *times, state, peak = np.median(list(pool.map(_first_use, [name] * 3)), 0)
            row(
                f"`{name}`", *(f"{t:.1f} s" for t in times), f"{state:,.0f} KiB", f"{peak:,.0f} MiB"
            )
        peak = pool.submit(_one_large_batch).result()
    clock = (
        "import jax, time; t = time.perf_counter(); import rwsjax; print(time.perf_counter() - t)"
    )
    seconds = np.median(
        [float(subprocess.check_output([sys.executable, "-c", clock])) for _ in range(3)]
    )
    print(f"\nImporting rwsjax after jax: {seconds:.2f} s.")
    print(
        f"One batch of 10 million rows in `kernel` peaks at {peak:,.0f} MiB; "
        f"rows × grid would be {1e7 * len(GRID) * 8 / 2**20:,.0f}."
    )


def _passes(state: rws.State, data: dict[str, np.ndarray], count: int) -> rws.State:
    for _ in range(count):
        state = rws.replay(state, rws.batches(**data, size=10_000))
    return state


def growth() -> None:
    table("Nanoseconds a row, in batches of 10,000", "model", "10⁵ rows", "10⁶", "10⁷", "10⁸")
    for name in MODELS:
        empty, data = MODELS[name](), data_for(name, 1_000_000)
        short = partial(_passes, empty, {k: v[:100_000] for k, v in data.items()}, 1)
        each = [timed(short, 5)[0] / 1e5]
        for count, repeats in ((1, 5), (10, 3), (100, 1)):
            job = partial(_passes, empty, data, count)
            each.append(timed(job, repeats, warm=count == 1)[0] / count / 1e6)
        row(f"`{name}`", *(f"{1e9 * seconds:.0f}" for seconds in each))

    table("Ten times the size, on 200,000 rows", "size", "usual", "ten times", "ratio")
    curve = sine(200_000)
    sizes = {
        "features, 9": lambda k: (
            rws.parametric(BINOMIAL, features=9 * k),
            logistic(200_000, 9 * k),
        ),
        "knots, 36": lambda k: (rws.spline(MEAN, domain=DOMAIN, knots=36 * k), curve),
        "cells, 1,024": lambda k: (rws.binned(MEAN, cells=1024 * k), curve),
    }
    for name, make in sizes.items():
        a, b = (timed(partial(fit, *make(k), 10_000), 3)[0] for k in (1, 10))
        row(name, f"{1000 * a:,.0f} ms", f"{1000 * b:,.0f} ms", f"{b / a:.1f}")
