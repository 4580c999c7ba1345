"""Print the tables of docs/speed.md. Run it on an otherwise idle machine."""

import argparse
import os
import sys
import warnings
from pathlib import Path

# Peers get their native BLAS kernel. This must come before NumPy is imported.
for variable in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(variable, None)
sys.path.insert(1, str(Path(__file__).parents[1]))

import formulas  # noqa: E402
import jax  # noqa: E402
import large  # noqa: E402
import limits  # noqa: E402
import peers  # noqa: E402
import profile_programs  # noqa: E402
import scaling  # noqa: E402
import scripts  # noqa: E402
import variants  # noqa: E402

PARTS = {
    "first-fits": scripts.first_fits,
    "edits": formulas.edits,
    "formulas": formulas.run,
    "profile": profile_programs.run,
    "scripts": scripts.cold,
    "memory": scripts.memory,
    "large": large.large,
    "formula-growth": formulas.growth,
    "start-up": scaling.start_up,
    "first-use": variants.first_uses,
    "release": variants.release,
    "workarounds": variants.workarounds,
    "peers": peers.run,
    "limits": limits.run,
    "vmap": scaling.replications,
    "growth": scaling.growth,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", FutureWarning)
    print(f"jax {jax.__version__}, {os.cpu_count()} cores, float64")
    for part in parser.parse_args().only:
        PARTS[part]()
