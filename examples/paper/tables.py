"""Tables 1 to 8 of the paper, beside its printed figures.

Each finished chunk of replications is kept in the output folder, so a second run resumes.
"""

import argparse
from functools import partial
from pathlib import Path

import jax
import kernel_tables
import numpy as np
import spline_tables
from printed import BY_BATCH, BY_ROWS, PRINTED
from tqdm import tqdm

STUDIES = {name: partial(kernel_tables.run, study) for name, study in kernel_tables.STUDIES.items()}
STUDIES |= {
    "spline": partial(spline_tables.run, (-3, 3)),
    "unit-spline": partial(spline_tables.run, (0, 1)),
}

# Title, study, component of θ, and the key of the printed figures.
TABLES = [
    ("Tables 1 and 2: sine", "sine", 0, "sine"),
    ("Tables 3 and 4: mean", "heteroscedastic", 0, "mean"),
    ("Tables 3 and 4: variance", "heteroscedastic", 1, "variance"),
    ("Tables 5 and 6: Gamma shape", "gamma", 0, "shape"),
    ("Tables 7 and 8: spline on [−3, 3]", "spline", 0, "spline"),
    ("Tables 7 and 8: spline on [0, 1]", "unit-spline", 0, "spline"),
]
COLUMNS = [
    "full data",
    "batch average",
    "RWS, tuned on full data",
    "RWS, tuned online",
    "self-tuning",
]


def short(value: float) -> str:
    return f"{value:.2e}".replace("e-0", "e-").replace("e+0", "e")


def cell(errors: np.ndarray, printed: float | None) -> str:
    """Ours ± its Monte Carlo error, and the paper's: in bold if they differ by over 1.5 times."""
    mean = errors.mean()
    text = f"{short(mean)} ±{errors.std(ddof=1) / len(errors) ** 0.5 / mean:.0%}"
    if printed is None:
        return text
    return (
        f"{text} ({short(printed)})"
        if 1 / 1.5 <= mean / printed <= 1.5
        else f"**{text} ({short(printed)})**"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 replications of one small setting")
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--out", type=Path, default=Path("paper-results"))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    everything = BY_BATCH + BY_ROWS
    settings, chunk = ([(1000, 100)], 2) if arguments.quick else (everything, 25)
    chunks = 1 if arguments.quick else -(-arguments.replications // chunk)
    folder = arguments.out / "quick" if arguments.quick else arguments.out
    folder.mkdir(parents=True, exist_ok=True)
    for k, name in tqdm(
        [(k, name) for name in arguments.only for k in range(chunks)], unit="chunk"
    ):
        if not (path := folder / f"{name}-{k}.npy").exists():
            rng = np.random.default_rng([list(STUDIES).index(name), k])
            np.save(draft := folder / f"{name}-draft.npy", STUDIES[name](rng, chunk, settings))
            draft.replace(path)

    for title, name, component, key in (table for table in TABLES if table[1] in arguments.only):
        errors = np.concatenate([np.load(folder / f"{name}-{k}.npy") for k in range(chunks)])
        if not np.isfinite(errors).all():
            raise SystemExit(f"{title}: an estimate is not finite.")
        print(f"\n### {title}\n\n| n | batch | {' | '.join(COLUMNS)} |\n{'| --- ' * 7}|")
        for row, (n, size) in enumerate(settings):
            printed = [*PRINTED[key][everything.index((n, size))], None]
            cells = map(cell, errors[:, row, :, component].T, printed)
            print(f"| {n:,} | {size:,} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
