"""Running R's packages as peers."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np


def has_r(package: str) -> bool:
    command = ["Rscript", "-e", f"library({package})"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def run_r(code: str, **vectors: np.ndarray) -> np.ndarray:
    """Run the code with these numeric vectors defined, and return the numbers in its `result`."""
    with tempfile.TemporaryDirectory() as folder:
        lines = []
        for name, values in vectors.items():
            np.asarray(values, float).tofile(Path(folder) / name)
            lines.append(f"{name} <- readBin('{name}', 'double', {np.size(values)})")
        lines += [code, "writeBin(as.double(result), 'result')"]
        (Path(folder) / "peer.R").write_text("\n".join(lines))
        done = subprocess.run(["Rscript", "peer.R"], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr)
        return np.fromfile(Path(folder) / "result")
