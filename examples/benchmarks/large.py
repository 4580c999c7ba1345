"""A large term: whole scripts in new processes, beside pyfixest."""

import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from jobs import row, table
from scripts import measured

_MILLIONS, _SLOPES, _RUNS = 20, "x0 + x1 + x2 + x3 + x4", 3

OURS = """
import pyarrow.dataset, rwsjax as rws
data = pyarrow.dataset.dataset({path!r})
print(rws.summary(rws.fit("y ~ {slopes} + fe(g)", data, passes={passes!r})))
"""
PYFIXEST = """
import pandas, pyfixest
print(pyfixest.feols("y ~ {slopes} | g", pandas.read_parquet({path!r}), vcov="hetero").tidy())
"""
LOGISTIC = """
import numpy as np, rwsjax as rws
rng = np.random.default_rng(0)
g, x = rng.integers(1900, size=50_000), rng.normal(size=50_000)
y = rng.logistic(x + rng.normal(size=1900)[g]) > 0
print(rws.summary(rws.fit("y ~ x + re(g)", {"y": y, "x": x, "g": g}, rws.equations.binomial())))
"""


def write_panel(path: str, levels: int) -> None:
    """Rows in random order, whose slopes' columns go with their level's effect."""
    rng = np.random.default_rng(0)
    effect, names = rng.normal(size=levels), _SLOPES.split(" + ")
    schema = pa.schema({"g": pa.int64()} | dict.fromkeys(["y", *names], pa.float64()))
    with pq.ParquetWriter(path, schema) as writer:
        for _ in range(_MILLIONS):
            g = rng.integers(levels, size=10**6)
            x = rng.normal(effect[g] / 2, size=(5, len(g)))
            y = rng.normal(effect[g] + np.arange(1, 6) / 10 @ x)
            writer.write_table(pa.table([10**9 + 7919 * g, y, *x], schema=schema))


def large() -> None:
    table("A large term: time and peak memory", "job", "levels", "each run", "peak")
    with tempfile.TemporaryDirectory() as folder:
        many, few = (str(Path(folder) / f"{name}.parquet") for name in ("many", "few"))
        write_panel(many, 10**6)
        write_panel(few, 10**5)
        jobs = {
            ("`fit`", 10**6): OURS.format(path=many, slopes=_SLOPES, passes="auto"),
            ("pyfixest", 10**6): PYFIXEST.format(path=many, slopes=_SLOPES),
            ("one pass", 10**6): OURS.format(path=many, slopes=_SLOPES, passes=1),
            ("`fit`", 10**5): OURS.format(path=few, slopes=_SLOPES, passes="auto"),
            ("logistic `re`, 50,000 rows", 1900): LOGISTIC,
        }
        if not find_spec("pyfixest"):
            del jobs["pyfixest", 10**6]
        runs = [[measured(sys.executable, "-c", s) for s in jobs.values()] for _ in range(_RUNS)]
        for (name, levels), (seconds, peaks) in zip(
            jobs, np.transpose(runs, (1, 2, 0)), strict=True
        ):
            times = ", ".join(f"{each:.1f}" for each in seconds)
            row(name, f"{levels:,}", f"{times} s", f"{peaks.max():,.0f} MiB")
