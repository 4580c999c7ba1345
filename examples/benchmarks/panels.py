"""Workers, firms and years in ten million rows of Parquet, beside fereg and hdfe-stream.

Usage: python panels.py [PYTHON], where PYTHON has the peers, if this one does not. Each fit is a
new process, and is timed after its imports.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

FITS = {
    "rwsjax": (
        "import rwsjax, pyarrow.dataset as ds",
        "t = rwsjax.tidy(rwsjax.fit(text, ds.dataset(path), cluster='worker'))\n"
        "found = t['estimate'][0], t['std_error'][0]",
    ),
    "fereg": (
        "import fereg, pandas",
        "m = fereg.feols(text, pandas.read_parquet(path), vcov={'CRV1': 'worker'})\n"
        "found = m.coef().iloc[0], m.se().iloc[0]",
    ),
    "hdfe-stream": (
        "from hdfe_stream import feols_stream",
        "m = feols_stream(text, path, workdir=path + '.work', vcov={'CRV1': 'worker'})\n"
        "found = m.coef()['x'], m.se()['x']",
    ),
}

SCRIPT = """{}
import sys, time
text, path = sys.argv[1:]
began = time.perf_counter()
{}
peak = int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) / 2**10
spent = time.perf_counter() - began
print(f'{{spent:.1f}} s, {{peak:,.0f}} MiB, {{found[0]:.5f}} ({{found[1]:.6f}})')
"""


def write_panel(path: Path, workers: int, rows: int = 10_000_000) -> None:
    """A fifth of the workers move once, between firms of which there is one for 20 workers."""
    rng, firms = np.random.default_rng(0), workers // 20
    worker, year = rng.permutation(rows) % workers, rng.integers(10, size=rows)
    first, second = rng.integers(firms, size=(2, workers))
    moved = (rng.random(workers) < 0.2)[worker] & (year >= rng.integers(1, 10, workers)[worker])
    firm = np.where(moved, second[worker], first[worker])
    effect = rng.normal(size=workers)[worker] + rng.normal(size=firms)[firm] + year / 10
    x, w = rng.normal(effect / 2), rng.normal(size=rows)
    columns = {"worker": worker, "firm": firm, "year": year, "x": x, "w": w}
    pq.write_table(pa.table(columns | {"y": rng.normal(x - w / 2 + effect)}), path)


def timed(name: str, text: str, path: Path, peers: str) -> str:
    command = [sys.executable if name == "rwsjax" else peers, "-c", SCRIPT.format(*FITS[name])]
    done = subprocess.run([*command, text, str(path)], capture_output=True, text=True)
    return (done.stderr if done.returncode else done.stdout).splitlines()[-1]


def run(peers: str = sys.executable) -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_panel(path := Path(folder) / "panel.parquet", 1_000_000)
        for text in ("y ~ x + w | worker + firm + year", "y ~ x + w | worker"):
            for name in FITS:
                print(f"{text}, {name}: {timed(name, text, path, peers)}", flush=True)
        write_panel(path, 100_000)
        print(
            "A tenth of the levels:",
            timed("rwsjax", "y ~ x + w | worker + firm + year", path, peers),
        )


if __name__ == "__main__":
    run(*sys.argv[1:])
