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
    for name, make in MODELS.items():
        stacked = {
            k: v.reshape(200, 4, 500, *v.shape[1:]) for k, v in data_for(name, 400_000).items()
        }
        empty, together = make(), jax.jit(jax.vmap(rws.replay, (None, 0)))
        each = [rws.Batch(**{k: v[r] for k, v in stacked.items()}) for r in range(200)]
        rws.replay(empty, each[0])
        a = timed(partial(together, empty, rws.Batch(**stacked)), 1)[0]
        b = timed(
            lambda empty=empty, each=each: [rws.replay(empty, one) for one in each], 1, warm=False
        )[0]
        row(f"`{name}`", f"{a:.2f} s", f"{b:.2f} s", f"{b / a:.2f}×")


def _first_use(name: str) -> list[float]:
    jax.config.update("jax_enable_x64", True)
    batch, state = rws.Batch(**data_for(name, 100)), MODELS[name]()
    first, state = timed(partial(rws.update, state, batch), 1, warm=False)
    second = timed(
        partial(rws.predict, state, None if name == "parametric" else GRID), 1, warm=False
    )[0]
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(state))
    return [first, second, size / 2**10, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024]


def _one_large_batch() -> float:
    jax.config.update("jax_enable_x64", True)
    jax.block_until_ready(rws.update(MODELS["kernel"](), rws.Batch(**sine(10_000_000))))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def start_up() -> None:
    table("First use, in a new process", "model", "`update`", "`predict`", "state", "peak memory")
    # A fork server is small, so its children's peak memory is their own.
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("forkserver"), max_tasks_per_child=1
    ) as pool:
        for name in MODELS:
            first, second, state, peak = pool.submit(_first_use, name).result()
            row(
                f"`{name}`",
                f"{first:.1f} s",
                f"{second:.1f} s",
                f"{state:,.0f} KiB",
                f"{peak:,.0f} MiB",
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
    for name in ("parametric", "binned", "spline"):
        empty, data, cells = MODELS[name](), data_for(name, 1_000_000), []
        cells.append(
            timed(partial(_passes, empty, {k: v[:100_000] for k, v in data.items()}, 1), 3)[0] / 1e5
        )
        for count in (1, 10, 100):
            cells.append(
                timed(partial(_passes, empty, data, count), 1, warm=count == 1)[0] / count / 1e6
            )
        row(f"`{name}`", *(f"{1e9 * cell:.0f}" for cell in cells))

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
