"""The same jobs on two versions of the code: beside a release, or without one workaround.

Each time is from a new process with no compilation cache, and the two versions take turns.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jobs import BANDWIDTH, DOMAIN, GRID, MEAN, MODELS, ROWS, data_for, fit, row, sine, table, timed

import rwsjax as rws

ROOT, RELEASE, FIRST_ROWS = Path(__file__).parents[2], "9f6ff9d", 2000

FIRST_USE = {
    "parametric": lambda e: rws.parametric(e, features=9),
    "binned": rws.binned,
    "spline": lambda e: rws.spline(e, domain=DOMAIN),
    "kernel": lambda e: rws.kernel(e, domain=DOMAIN),
    "semiparametric": lambda e: rws.semiparametric(e, domain=DOMAIN, features=1),
}


def first_use(model: str, equation: str) -> float:
    data = data_for(model, FIRST_ROWS)
    data["y"] = 1.0 * (data["y"] > 0.5)
    start = time.perf_counter()
    state = rws.update(FIRST_USE[model](getattr(rws.equations, equation)()), rws.Batch(**data))
    rws.predict(state, None if model == "parametric" else GRID)
    rws.summary(state)
    return time.perf_counter() - start


def replayed(model: str, size: int) -> float:
    fixed = model == "fixed"
    state = rws.binned(MEAN, domain=DOMAIN, bandwidth=BANDWIDTH) if fixed else MODELS[model]()
    data = data_for(model, ROWS)
    return timed(lambda: fit(state, data, size), 3 if model == "kernel" else 9)[0]


def small_batches(verb: str) -> float:
    data, empty = data_for("parametric", ROWS), MODELS["parametric"]()
    source = [
        rws.Batch(**{k: v[i : i + 100] for k, v in data.items()}) for i in range(0, ROWS, 100)
    ]

    def loop() -> rws.State:
        state = empty
        for batch in source:
            state = rws.update(state, batch)
        return state

    job = loop if verb == "update" else lambda: rws.stream(empty, source, progress=False)
    return timed(lambda: rws.coefficients(job()), 3)[0]


def lanes(model: str) -> float:
    data = rws.batches(**data_for(model, 200_000), size=500)
    data = jax.tree.map(lambda a: a.reshape(20, 20, *a.shape[1:]), data)
    job, empty = jax.jit(jax.vmap(rws.replay, (None, 0))), MODELS[model]()
    return timed(lambda: job(empty, data), 3)[0]


def gamma_shape() -> float:
    data = sine(ROWS)
    data = {"z": data["x"], "y": np.random.default_rng(0).gamma(5 + data["x"])}
    state = rws.parametric(rws.equations.gamma_shape(), features=1)
    return timed(lambda: fit(state, data, 10_000), 5)[0]


WARM = {
    "`binned`, fixed bandwidth": ["replayed", "fixed", 12_500],
    "`binned`, automatic": ["replayed", "binned", 12_500],
    "`spline`": ["replayed", "spline", 12_500],
    "`kernel`": ["replayed", "kernel", 12_500],
    "logistic, batches of 100": ["replayed", "parametric", 100],
    "logistic, batches of 10,000": ["replayed", "parametric", 10_000],
    "logistic, a loop of `update` on 100 rows": ["small_batches", "update"],
    "logistic, `stream` of the same": ["small_batches", "stream"],
}


def _one_at_a_time(arrays: list, starts: list, steps: list) -> tuple:
    plain = {jax.lax.add: jnp.sum, jax.lax.max: jnp.max, jax.lax.min: jnp.min}
    return tuple(plain[s](a, -1).astype(a.dtype) for a, s in zip(arrays, steps, strict=True))


def _in_every_lane(condition: jax.Array, change: Callable, value: object) -> object:
    from rwsjax.backend.xla.control import rarely

    return rarely(condition, lambda: change(value), value)


PLAIN = {
    "compiler_options": lambda **_: {},
    "_one_loop": _one_at_a_time,
    "stack_few": jnp.stack,
    "when": _in_every_lane,
    "digamma": jax.scipy.special.digamma,
    "softplus": jax.nn.softplus,
}
WORKAROUNDS = [
    ("compiler_options", "first use of `parametric`", ["first_use", "parametric", "binomial"]),
    ("_one_loop", "warm `binned`", ["replayed", "binned", 12_500]),
    ("stack_few", "warm `binned`", ["replayed", "binned", 12_500]),
    ("stack_few", "warm `binned`, fixed bandwidth", ["replayed", "fixed", 12_500]),
    ("when", "warm `vmap` of a logistic", ["lanes", "parametric"]),
    ("when", "warm `vmap` of `spline`", ["lanes", "spline"]),
    ("digamma", "warm `gamma_shape`", ["gamma_shape"]),
    ("softplus", "warm logistic", ["replayed", "parametric", 10_000]),
]


def _without(name: str) -> None:
    for module in [m for key, m in sys.modules.items() if key.startswith("rwsjax.")]:
        if name in PLAIN and hasattr(module, name):
            setattr(module, name, PLAIN[name])


def _in_turns(job: list, *versions: tuple[Path, str], turns: int) -> np.ndarray:
    def seconds(code: Path, without: str) -> float:
        settings = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
        command = [sys.executable, __file__, json.dumps(job), without]
        return float(subprocess.check_output(command, env=settings | {"PYTHONPATH": str(code)}))

    return np.median([[seconds(*version) for version in versions] for _ in range(turns)], 0)


def first_uses(turns: int = 1) -> None:
    table("First use, in a new process", "model", "`mean()`", "`binomial()`")
    for model in FIRST_USE:
        jobs = (["first_use", model, equation] for equation in ("mean", "binomial"))
        row(f"`{model}`", *(f"{_in_turns(job, (ROOT, ''), turns=turns)[0]:.1f} s" for job in jobs))


def release(turns: int = 3) -> None:
    with tempfile.TemporaryDirectory() as folder:
        packed = subprocess.check_output(["git", "archive", RELEASE, "rwsjax"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
            archive.extractall(folder, filter="data")
        versions = (ROOT, ""), (Path(folder), "")
        table("First use: seconds, and over the release's", "model", "`mean()`", "`binomial()`")
        for model in FIRST_USE:
            jobs = (["first_use", model, equation] for equation in ("mean", "binomial"))
            times = (_in_turns(job, *versions, turns=turns) for job in jobs)
            row(f"`{model}`", *(f"{now:.1f} s, {now / then:.2f}" for now, then in times))
        table("Warm, a million rows", "job", "time", "over the release's")
        for name, job in WARM.items():
            now, then = _in_turns(job, *versions, turns=turns)
            row(name, f"{1000 * now:,.0f} ms", f"{now / then:.2f}")


def workarounds(turns: int = 3) -> None:
    table("What each workaround saves", "workaround", "job", "saving")
    for name, title, job in WORKAROUNDS:
        ours, plain = _in_turns(job, (ROOT, ""), (ROOT, name), turns=turns)
        row(f"`{name}`", title, f"{1 - ours / plain:.0%}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.device_put(0.0).block_until_ready()
    name, *arguments = json.loads(sys.argv[1])
    _without(sys.argv[2])
    print(globals()[name](*arguments))
